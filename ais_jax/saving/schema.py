"""Version 2 of the format: the kinds of object that a file can hold, and the fields of each.

The names on the left are the format's, and never change. Those on the right say where the library
keeps each field today, so its classes can be renamed and rearranged. A field with a default can be
added freely. Any other change needs a new ``archive.VERSION``, and a reader for the old one.
"""

import dataclasses
import string
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ais_jax import proposals
from ais_jax._layout import LabelledLayout, Layout
from ais_jax._pytree import Partition
from ais_jax.engine.early_draws import Abandoned
from ais_jax.engine.ledger import Draws, PackedRows, Tails, entry_shapes
from ais_jax.engine.method import Setup
from ais_jax.engine.plan import Plan, as_schedule
from ais_jax.engine.record import Record
from ais_jax.engine.result import Result
from ais_jax.estimation.estimate import Chance, Estimate
from ais_jax.estimation.tails import TailFit
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.faults import Faults
from ais_jax.interop.distributions import Distribution
from ais_jax.interop.flows import Flow
from ais_jax.proposals import tabulating
from ais_jax.proposals.base import Foreign
from ais_jax.proposals.constant import Constant
from ais_jax.proposals.located import Located
from ais_jax.proposals.marginals import Naming
from ais_jax.proposals.tabulated import Tabulated
from ais_jax.solvers.census import Census
from ais_jax.solvers.integral.mixture_training import Winner
from ais_jax.solvers.integral.peak_mixture import PeakMixture
from ais_jax.solvers.integral.published.beta_mixture import BetaMixture
from ais_jax.solvers.integral.published.cells import Cells
from ais_jax.solvers.integral.published.split_vegas import MappedCells
from ais_jax.solvers.integral.result import Integral, IntegralHistory
from ais_jax.solvers.integral.space import Box, OnBox
from ais_jax.solvers.paths.result import PathResult
from ais_jax.solvers.posterior.annealed import transport
from ais_jax.solvers.posterior.modes import Hills
from ais_jax.solvers.posterior.proposal import DefensiveMixture
from ais_jax.solvers.posterior.result import Posterior
from ais_jax.solvers.rare_event.checks import Clues
from ais_jax.solvers.rare_event.design_points import DesignPoints
from ais_jax.solvers.rare_event.proposal import LayeredMixture
from ais_jax.solvers.rare_event.result import RareEvent
from ais_jax.solvers.rare_event.shifted import ShiftedNormals
from ais_jax.tuning.result import Amortized, Tuned, TuningHistory

_MOST_BATCHES = 10**8
_MOST_COORDINATES = 2**31


class Kind(NamedTuple):
    """A class, the names of its fields in a file, and how to take it apart and put it together."""

    cls: type
    fields: tuple[str, ...]
    split: Callable[[Any], dict[str, Any]]
    join: Callable[[dict[str, Any]], Any]
    optional: frozenset[str] = frozenset()


def attributes(value: Any) -> dict[str, Any]:
    """Those of a ``Pytree`` or a named tuple."""
    if isinstance(value, tuple):
        return dict(value._asdict())  # type: ignore[attr-defined]
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    held = {name: item for name, item in vars(value).items() if name != "_cache"}
    return {it.name: getattr(value, it.name) for it in fields if it.name not in held} | held


def assemble(cls: type, given: dict[str, Any]) -> Any:
    """An instance with these attributes, made without running its code."""
    given = _defaults(cls) | given
    if issubclass(cls, tuple):
        return tuple.__new__(cls, [given[name] for name in cls._fields])  # type: ignore[attr-defined]
    value: Any = object.__new__(cls)
    vars(value).update(given)
    return value


def _defaults(cls: type) -> dict[str, Any]:
    if not dataclasses.is_dataclass(cls):
        return dict(getattr(cls, "_field_defaults", {}))
    fields = dataclasses.fields(cls)
    return {it.name: it.default for it in fields if it.default is not dataclasses.MISSING}


def _plain(cls: type, fields: str, check: Callable[[Any], None] = lambda _: None) -> Kind:
    """A kind whose fields are attributes, each given as ``name`` or ``name=attribute``."""
    where = {word.partition("=")[0]: word.rpartition("=")[2] for word in fields.split()}

    def split(value: Any) -> dict[str, Any]:
        held = attributes(value)
        # Better an error now than a file that cannot be read.
        if extra := held.keys() - set(where.values()):
            raise TypeError(f"The attribute {extra.pop()!r} of a {cls.__name__} cannot be saved.")
        return {name: held[attribute] for name, attribute in where.items()}

    def join(given: dict[str, Any]) -> Any:
        check(value := assemble(cls, {where[name]: it for name, it in given.items()}))
        return value

    optional = frozenset(name for name in where if where[name] in _defaults(cls))
    return Kind(cls, tuple(where), split, join, optional)


_RUN = """
    schedule batch_size num_batches noise min_draws buffered extended_at
    dim dtype integrand aim is_adaptive keep_draws on_nan has_score
    stage_sums total_sums log_alpha first_settled largest_terms fault_counts fault_points
    points live log_weights denominator proposals updates figures findings tails misses_target
    abandoned sweep
"""
_RUN_DEFAULTS = {"abandoned": None, "sweep": 1}


def _split_run(record: Record) -> dict[str, Any]:
    setup, recipe, draws = record.setup, record.setup.plan.recipe, record.draws
    values = (
        *(recipe["sizes"], recipe["width"], setup.plan.num_batches),
        *(recipe[name] for name in ("noise", "min_draws", "buffered", "pauses")),
        *(setup.dim, setup.dtype, setup.output, setup.aim, setup.is_adaptive),
        *(setup.keep_draws, setup.on_nan, setup.has_score),
        *(record.sums.matrix, record.totals.matrix, record.log_alpha, record.first_settled),
        *(record.tails.maxima, record.faults.counts, record.faults.points),
        *(draws and getattr(draws, it) for it in ("points", "live", "log_weights", "denominator")),
        *(record.proposals, record.updates, record.figures, record.findings),
        record.allowed_tails and attributes(record.allowed_tails),
        record.misses_target,
        record.abandoned,
        recipe["sweep"],
    )
    return dict(zip(_RUN.split(), values, strict=True))


def _join_run(fields: dict[str, Any]) -> Record:
    run = types.SimpleNamespace(**_RUN_DEFAULTS | fields)
    sizes = as_schedule(run.schedule)
    if not 0 < run.batch_size < 2**31 or np.sum(-(-sizes // run.batch_size)) > _MOST_BATCHES:
        raise ValueError("it declares an absurd size for a schedule")
    if run.sweep < 1 or run.batch_size % run.sweep or np.any(sizes % run.sweep):
        raise ValueError("its stages are not whole sweeps")
    recipe = run.noise, run.min_draws, run.buffered, run.extended_at, run.sweep
    plan = Plan(sizes, run.batch_size, *recipe)
    plan = plan if run.num_batches == plan.num_batches else plan.first(run.num_batches)
    options = run.aim, run.is_adaptive, run.keep_draws, run.on_nan, run.has_score
    setup = Setup(plan, run.dim, run.dtype, run.integrand, *options)
    entry = entry_shapes(setup)
    if Layout.of(entry).size != run.total_sums.shape[-1]:
        raise ValueError("its sums have the wrong length")
    draws = Draws(run.points, run.live, log_weights=run.log_weights, denominator=run.denominator)
    return Record(
        sums=PackedRows(run.stage_sums, Layout.of((entry, 0))),
        totals=PackedRows(run.total_sums, Layout.of(entry)),
        log_alpha=run.log_alpha,
        first_settled=run.first_settled,
        tails=Tails(run.largest_terms),
        faults=Faults(run.fault_counts, run.fault_points),
        draws=None if run.points is None else draws,
        proposals=run.proposals,
        updates=run.updates,
        figures=run.figures,
        findings=run.findings,
        setup=setup,
        allowed_tails=run.tails and TailFit(**run.tails),
        misses_target=run.misses_target,
        abandoned=run.abandoned,
    )


def _split_layout(layout: Layout) -> dict[str, Any]:
    numbered = jax.tree.unflatten(layout.structure, range(len(layout.shapes)))
    return {"tree": numbered, "shapes": layout.shapes}


def _join_layout(fields: dict[str, Any]) -> Layout:
    layout = Layout(jax.tree.structure(fields["tree"]), fields["shapes"])
    lengths = [length for shape in layout.shapes for length in shape]
    if not all(isinstance(n, int) for n in lengths) or layout.size > _MOST_COORDINATES:
        raise ValueError("it declares an absurd size for a point")
    return layout


def _check_template(finding: Finding) -> None:
    """``str.format`` would follow attributes, and pad to any width."""
    for _, name, form, _ in string.Formatter().parse(finding.template):
        digits = sum(map(str.isdigit, form or ""))
        if name is not None and (not name.isidentifier() or "{" in (form or "") or digits > 3):
            raise ValueError("a warning asks for more than a figure")


def _drop_absent_naming(copula: proposals.GaussianCopula) -> None:
    """A copula without names has no such attribute."""
    if copula._naming is None:
        del copula._naming


_RESULT = """
    mean=_mean log_z ess num_evaluations proposal=_proposal run=_record args=_args layout=_layout
"""
_SOLVED = f"{_RESULT} findings=_findings"

KINDS: dict[str, Kind] = {
    # Results.
    "result": _plain(Result, _RESULT),
    "posterior": _plain(
        Posterior,
        f"{_SOLVED} nan_share=_nan_share sampled=_sampled periods=_periods "
        "is_reweighted=_is_reweighted hills=_hills census=_census is_fixed=_is_fixed aux",
    ),
    "rare_event": _plain(
        RareEvent,
        f"{_SOLVED} scores threshold=_threshold normals=_normals clues=_clues census=_census "
        "constants=_constants design_points=_design component_shares=_shares by_set=_by_set",
    ),
    "integral": _plain(
        Integral,
        f"{_SOLVED} chi2_per_dof rows=_rows answer=_answer stages=_stages pareto_k=_pareto_k "
        "output=_output census=_census stray=_stray unfollowed=_unfollowed",
    ),
    "path_result": _plain(
        PathResult,
        "estimate log_estimate ess mean_steps num_unfinished tilt history findings=_findings",
    ),
    "tuned": _plain(Tuned, "proposal=_proposal history"),
    # Their parts.
    "run": Kind(Record, tuple(_RUN.split()), _split_run, _join_run, frozenset(_RUN_DEFAULTS)),
    "amortized": _plain(Amortized, "parts"),
    "abandoned": _plain(Abandoned, "mass point elite"),
    "estimate": _plain(Estimate, "value stderr covariance df diverges"),
    "chance": _plain(Chance, "value stderr covariance df diverges log"),
    "finding": _plain(Finding, "raised fatal figures template", _check_template),
    "census": _plain(Census, "starts found once twice rare_share spent"),
    "hills": _plain(Hills, "peaks centres inverse_roots log_heights is_mode bounds labels"),
    "transport": _plain(transport.Transport, "marginals affine layers units centre rotation"),
    "transport_marginals": _plain(transport.Marginals, "terms"),
    "transport_affine": _plain(transport.Affine, "axes stretches scales loc"),
    "transport_layer": _plain(transport.Conditionals, "parents slopes intercepts"),
    "integral_stages": _plain(IntegralHistory, "num_evaluations size ess integral settled"),
    "tuning_history": _plain(TuningHistory, "loss ess log_z tempered skipped num_unusable"),
    "rare_event_clues": _plain(Clues, "log_nan log_uncovered is_late"),
    "design_points": _plain(DesignPoints, "normals points beta factors at_limit is_cut"),
    "box": _plain(Box, "low high is_finite layout"),
    "quantile_table": _plain(tabulating.Table, "z x start end bend least"),
    "layout": Kind(Layout, ("tree", "shapes"), _split_layout, _join_layout),
    "labelled_layout": Kind(
        LabelledLayout,
        ("labels",),
        lambda it: {"labels": it.labels},
        lambda fields: LabelledLayout.of_labels(fields["labels"]),
    ),
    "naming": _plain(Naming, "layout written"),
    "data": Kind(
        Partition, ("tree",), lambda it: {"tree": it.join()}, lambda it: Partition(it["tree"])
    ),
    # Proposals.
    "beta": _plain(proposals.Beta, "a b"),
    "beta_mixture": _plain(BetaMixture, "shapes shares"),
    "binomial": _plain(proposals.Binomial, "n p"),
    "categorical": _plain(proposals.Categorical, "probs"),
    "cells": _plain(Cells, "low high counts slots"),
    "constant": _plain(Constant, "value"),
    "defensive_mixture": _plain(DefensiveMixture, "locs roots inverse_roots weights heavy_shares"),
    "distribution": _plain(Distribution, "parts point_shape"),
    "exponential": _plain(proposals.Exponential, "scale"),
    "flow": _plain(Flow, "trainable fixed point_shape"),
    "foreign": _plain(Foreign, "parts"),
    "gamma": _plain(proposals.Gamma, "a scale"),
    "gaussian": _plain(proposals.Gaussian, "loc root"),
    "gaussian_copula": _plain(
        proposals.GaussianCopula, "marginals scores naming=_naming", _drop_absent_naming
    ),
    "kernel_density": _plain(proposals.KernelDensity, "kernel log_weights offsets"),
    "layered_mixture": _plain(LayeredMixture, "locs axes variances shares shell count is_nominal"),
    "located": _plain(Located, "standard loc scale power ends"),
    "map_or_mixture": _plain(Winner, "grid mixture is_mixture"),
    "mapped_cells": _plain(MappedCells, "low high counts slots maps spare"),
    "mixture": _plain(proposals.Mixture, "groups weights sizes num_coordinates"),
    "on_box": _plain(OnBox, "on_cube box"),
    "peak_mixture": _plain(PeakMixture, "locs roots inverse_roots counts slots"),
    "poisson": _plain(proposals.Poisson, "rate"),
    "population": _plain(proposals.Population, "groups weights sizes num_coordinates counts"),
    "product": _plain(proposals.Product, "marginals dims"),
    "shifted_normals": _plain(ShiftedNormals, "locs shares"),
    "split_t": _plain(proposals.SplitT, "student left right"),
    "student_t": _plain(proposals.StudentT, "loc root traced_df whole_df"),
    "tabulated": _plain(Tabulated, "tables has_density is_count"),
    "transformed": _plain(proposals.Transformed, "base functions"),
    "transport_mixture": _plain(transport.TransportMixture, "maps"),
    "truncated_exponential": _plain(proposals.TruncatedExponential, "low high theta"),
    "uniform": _plain(proposals.Uniform, "low high"),
    "vegas_map": _plain(proposals.VegasMap, "edges shares smooth strata"),
}

NAMES = {kind.cls: name for name, kind in KINDS.items()}
