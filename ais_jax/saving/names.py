"""The only classes that a file can ask for, under names that never change.

A class may move or be renamed, but its name here stays. Its fields are part of the format too. One
with a default can be added freely. For any other change, raise ``archive.VERSION`` and convert the
older descriptions in ``files.load``.
"""

from ais_jax import proposals
from ais_jax._layout import LabelledLayout, Layout
from ais_jax._pytree import Partition
from ais_jax.engine.plan import Plan
from ais_jax.engine.record import Record
from ais_jax.engine.result import Result
from ais_jax.engine.setup import Setup
from ais_jax.engine.storage import Columns, Table, Tails
from ais_jax.estimation.estimate import Chance, Estimate
from ais_jax.estimation.sums import Average, Entry, Tally
from ais_jax.estimation.tail_fit import TailFit
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.faults import Faults
from ais_jax.interop.distributions import Distribution
from ais_jax.interop.flows import Flow
from ais_jax.proposals import tabulating
from ais_jax.proposals.base import Foreign
from ais_jax.proposals.tabulated import Tabulated
from ais_jax.solvers.integral.box import Box, OnBox
from ais_jax.solvers.integral.integral import Integral, IntegralHistory
from ais_jax.solvers.integral.peak_mixture import PeakMixture
from ais_jax.solvers.integral.published.beta_mixture import BetaMixture
from ais_jax.solvers.integral.published.cells import Cells
from ais_jax.solvers.integral.published.split_vegas import MappedCells
from ais_jax.solvers.integral.trial import Winner
from ais_jax.solvers.paths.result import PathResult
from ais_jax.solvers.posterior.cushioned import CushionedMixture
from ais_jax.solvers.posterior.posterior import Posterior
from ais_jax.solvers.rare_event.checks import Clues
from ais_jax.solvers.rare_event.layered import LayeredMixture
from ais_jax.solvers.rare_event.rare_event import RareEvent
from ais_jax.tuning import Tuned, TuningHistory

CLASSES: dict[str, type] = {
    # Results.
    "integral": Integral,
    "path_result": PathResult,
    "posterior": Posterior,
    "rare_event": RareEvent,
    "result": Result,
    "tuned": Tuned,
    # Their parts.
    "average": Average,
    "box": Box,
    "chance": Chance,
    "columns": Columns,
    "data": Partition,
    "entry": Entry,
    "estimate": Estimate,
    "faults": Faults,
    "finding": Finding,
    "integral_stages": IntegralHistory,
    "labelled_layout": LabelledLayout,
    "layout": Layout,
    "plan": Plan,
    "quantile_table": tabulating.Table,
    "rare_event_clues": Clues,
    "record": Record,
    "setup": Setup,
    "table": Table,
    "tail_fit": TailFit,
    "tails": Tails,
    "tally": Tally,
    "tuning_history": TuningHistory,
    # Proposals.
    "beta": proposals.Beta,
    "beta_mixture": BetaMixture,
    "binomial": proposals.Binomial,
    "categorical": proposals.Categorical,
    "cells": Cells,
    "cushioned_mixture": CushionedMixture,
    "distribution": Distribution,
    "exponential": proposals.Exponential,
    "flow": Flow,
    "foreign": Foreign,
    "gamma": proposals.Gamma,
    "gaussian": proposals.Gaussian,
    "gaussian_copula": proposals.GaussianCopula,
    "kernel_density": proposals.KernelDensity,
    "layered_mixture": LayeredMixture,
    "map_or_mixture": Winner,
    "mapped_cells": MappedCells,
    "mixture": proposals.Mixture,
    "on_box": OnBox,
    "peak_mixture": PeakMixture,
    "poisson": proposals.Poisson,
    "product": proposals.Product,
    "split_t": proposals.SplitT,
    "student_t": proposals.StudentT,
    "tabulated": Tabulated,
    "transformed": proposals.Transformed,
    "truncated_exponential": proposals.TruncatedExponential,
    "uniform": proposals.Uniform,
    "vegas_map": proposals.VegasMap,
}

NAMES = {kind: name for name, kind in CLASSES.items()}
