"""A prior that is given apart from the likelihood."""

import dataclasses
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._inputs import as_count, as_function, float_dtype
from ais_jax._layout import Layout
from ais_jax._pytree import is_traced
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.black_box import BlackBox
from ais_jax.functions.outputs import EXTRAS, TreeBox, as_pair
from ais_jax.functions.program import Program, as_tree, at_columns
from ais_jax.proposals import Gaussian, Product, Uniform, base
from ais_jax.proposals.marginals import as_law, constant_coordinates
from ais_jax.proposals.tabulated import Tabulated
from ais_jax.proposals.tabulating import is_scipy, scalar_laws
from ais_jax.solvers.attempts import noting
from ais_jax.solvers.posterior.result import Posterior

# SciPy's laws are tabulated out to a normal score of about 37.
_FARTHEST_SCORE = 30


@dataclasses.dataclass(frozen=True)
class FromUnitCube:
    """A prior as nested sampling has it: the law of ``transform(u)``, with ``u`` uniform.

    Args:
        transform: From a vector in the unit cube to the parameters, as an array or a pytree. If JAX
            cannot trace it, it is called from Python, and no gradient is used.
        dim: The length of ``u``.
    """

    transform: Callable[..., Any]
    dim: int

    def __post_init__(self) -> None:
        as_function(self.transform, "transform")
        as_count(self.dim, "dim")


class Prior(NamedTuple):
    """The law of the points that are sampled.

    Attributes:
        support: A row ``(low, high)`` for each coordinate.
        transform: From those points to the likelihood's, if they differ.
    """

    law: Any
    layout: Layout
    support: Any
    transform: Any = None

    @classmethod
    def of(cls, prior: Any) -> Self:
        """Check the user's argument."""
        law: Any
        if isinstance(prior, FromUnitCube):
            law, layout = Uniform(np.zeros(prior.dim), np.ones(prior.dim)), Layout.vector(prior.dim)
            return cls(law, layout, base.support(law), _traced_or_boxed(prior.transform, layout))
        is_named = isinstance(prior, dict)
        paths, structure = jax.tree.flatten_with_path(prior, lambda it: not isinstance(it, dict))
        parts = [_parts(law, f"prior{jax.tree_util.keystr(path)}") for path, law in paths]
        if not parts or not all(parts):
            raise ValueError("prior must hold at least one distribution.")
        laws, supports = zip(*(it for each in parts for it in each), strict=True)
        law = laws[0] if len(laws) == 1 else Product(laws)
        sizes = [sum(len(ends) for _, ends in each) for each in parts]
        shapes = tuple(() if is_named and size == 1 else (size,) for size in sizes)
        numpy: Any = jnp if is_traced(supports) else np
        return cls(law, Layout(structure, shapes), numpy.concatenate(supports))

    def times(self, likelihood: Any, args: Any, has_aux: bool) -> Any:
        """The log-density of the sampled points."""
        if isinstance(self.transform, BlackBox) and not isinstance(likelihood, BlackBox):
            self.transform.evaluate(
                np.full((1, self.layout.size), 0.5), self.layout, (), "transform"
            )
            # This raises the usual error if JAX cannot trace it either.
            Program(likelihood, args, self.transform.form.layout, float, "log_density")
            likelihood = BlackBox(_for_many(likelihood), vectorized=True)
        if isinstance(likelihood, BlackBox):
            is_ready = likelihood.has_aux or not has_aux
            box = likelihood if is_ready else TreeBox(likelihood, EXTRAS, has_aux=True)
            return _Joint(box, self)

        def log_density(x: Any, *args: Any) -> Any:
            log_prior = base.log_prob_columns(self.law, self.layout.flatten(x)[:, None])[0]
            output = likelihood(x if self.transform is None else self.transform(x), *args)
            value, extras = as_pair(output) if has_aux else (output, None)
            total = jnp.where(log_prior > -jnp.inf, log_prior + _number(value), -jnp.inf)
            return (total, extras) if has_aux else total

        return log_density

    def concluded(self, posterior: Posterior) -> Posterior:
        """The result in the likelihood's coordinates, or with a check of the prior's tables."""
        if self.transform is not None:
            # The transform is not given the likelihood's data.
            changed = posterior.replace(_args=None).transform(self.transform)
            return changed.replace(_args=posterior._args)
        scores = _tabulated_scores(self.law, posterior._record.weighted.points.mean[:, None])
        beyond = Finding(
            scores.max() > _FARTHEST_SCORE,
            "The posterior of {coordinate} lies so far in the tail of its prior that the prior's "
            "table ends there. Check the units, or write that prior into the log-density.",
            coordinate=scores.argmax(),
        )
        noted: Posterior = noting(posterior, beyond)
        return noted


def _number(value: Any) -> Any:
    if isinstance(value, tuple) and len(value) == 2:
        raise TypeError("log_density returned a pair. To keep its extras, pass has_aux=True.")
    return as_tree(value)


def _parts(law: Any, name: str) -> list[tuple[Any, Any]]:
    """The independent parts of a law, or of a list of them, each with its support."""
    if isinstance(law, list | tuple):
        return [it for k, each in enumerate(law) for it in _parts(each, f"{name}[{k}]")]
    if callable(law) and not is_scipy(law) and not hasattr(law, "log_prob"):
        raise TypeError(
            f"{name} must be a distribution. Give a transform from the unit cube as "
            "ais_jax.FromUnitCube(transform, dim), and add a log-prior to log_density itself."
        )
    # Normals have no need of a table, and come in hundreds.
    if (
        is_scipy(law, "rv_frozen")
        and law.dist.name == "norm"
        and np.ndim(law.mean()) < 2
        and np.isfinite(law.var()).all()
    ):
        law = Gaussian(np.atleast_1d(law.mean()), np.atleast_1d(law.var()))
    if any(constant_coordinates(part := as_law(law, name))):
        raise TypeError(f"{name} holds a constant, which has no density. Give it in args.")
    is_count = isinstance(part, Tabulated) and not part.has_density
    if is_count or not jnp.issubdtype(base.draw_dtype(part), jnp.floating):
        raise TypeError(f"{name} is discrete, and sample needs continuous parameters. Sum it out.")
    if isinstance(part, Tabulated) and is_scipy(law):
        return [(part, np.array([it.support() for it in scalar_laws(law, name)], float))]
    return [(part, base.support(part))]


def _traced_or_boxed(transform: Any, layout: Layout) -> Any:
    if not isinstance(transform, BlackBox):
        try:
            Program(transform, (), layout, float, "transform")
        except TypeError:
            transform = BlackBox(transform)
        else:
            return lambda u: as_tree(transform(u))
    return TreeBox(transform, "The values of transform", has_aux=False)


def _for_many(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda points, *args: jax.vmap(lambda x: function(x, *args))(points)


def _tabulated_scores(law: Any, point: Array) -> Array:
    if isinstance(law, Product):
        pairs = law._shared_out(point, base.dimension)
        return jnp.concatenate([_tabulated_scores(*it) for it in pairs])
    return jnp.abs(_scores(law, point)) if isinstance(law, Tabulated) else jnp.zeros(len(point))


@compiled(once=True)
def _scores(law: Tabulated, point: Array) -> Array:
    return law.scores(point)[0][:, 0]


_log_prob = compiled()(base.log_prob_columns)


class _Joint(BlackBox):
    """A black box times a prior. The box is not asked where the prior is zero."""

    _shape: tuple[int, ...] = ()

    def __init__(self, box: BlackBox, prior: Prior) -> None:
        self.fn, self.vectorized, self.has_aux = box.fn, box.vectorized, box.has_aux
        self._box, self._prior, self._workers = box, prior, None

    def _pieces(
        self, rows: np.ndarray, chosen: np.ndarray, layout: Layout, args: Any, name: str
    ) -> Generator[tuple[int, Any]]:
        if not len(chosen):
            return
        (law, _, _, transform), points = self._prior, rows[chosen]
        # Few shapes are compiled, however the batches vary.
        padded: Any = np.resize(points, (1 << (len(points) - 1).bit_length(), layout.size)).T
        log_prior = np.asarray(_log_prob(law, padded))[: len(points)]
        if isinstance(transform, BlackBox):
            points = transform.evaluate(points, layout, (), "transform")
            layout = transform.form.layout
        elif transform is not None:
            program = Program(transform, (), layout, float_dtype(law), "transform")
            points, layout = np.asarray(at_columns(program, padded)).T, program.output
        inside = np.flatnonzero(log_prior > -np.inf)
        for first, values in self._box._pieces(points, inside, layout, args, name):
            self.form = self._box.form
            for place, value in zip(inside[first:], values, strict=False):
                total = np.array(_number(value) if isinstance(value, tuple) else value, float)
                total.flat[0] += log_prior[place]
                self._shape = total.shape
                yield place, total[None]
        nothing = np.full(self._shape, np.nan)
        nothing.flat[0] = -np.inf
        for place in np.setdiff1d(np.arange(len(chosen)), inside):
            yield place, nothing[None]
