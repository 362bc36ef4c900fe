"""What the adapters of NumPyro and PyMC share: a model as a target of ``sample``."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ais_jax._inputs import as_reals
from ais_jax._pytree import is_traced
from ais_jax.solvers.posterior.api import sample
from ais_jax.solvers.posterior.result import Posterior

Values = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Unconstrained:
    """A model in the space where it is sampled.

    Attributes:
        log_density: Of an unconstrained point and ``args``.
        constrain: From the same to the model's variables.
        unconstrain: From the latent variables to an unconstrained point.
        init: An unconstrained point.
        shapes: The shape of each latent variable in its own support.
        args: The data of the first two functions.
    """

    log_density: Callable[..., Any]
    constrain: Callable[..., Values]
    unconstrain: Callable[[Values], Values]
    init: Values
    shapes: dict[str, tuple[int, ...]]
    args: tuple[Any, ...]

    def sample(self, key: Array, starts: Any, draws: Any, method: Any, **options: Any) -> Posterior:
        """The posterior of the model's variables, in which ``starts`` and ``draws`` are given."""
        if isinstance(starts, Mapping) or not all(isinstance(it, Mapping) for it in starts):
            raise TypeError(
                "starts must be a list of dicts, each with a value for every latent variable."
            )
        options["starts"] = [self._start(start) for start in starts]
        if draws is not None:
            options["draws"] = self._draws(draws)
        if method is not None:
            options["method"] = method
        posterior = sample(key, self.log_density, self.init, args=self.args, **options)
        return posterior.transform(self.constrain)

    def _start(self, start: Mapping[str, Any]) -> Values:
        for name, shape in self.shapes.items():
            if name not in start or np.shape(start[name]) != shape:
                raise ValueError(f"Each of starts needs a value of shape {shape} for {name!r}.")
        free = self.unconstrain({name: as_reals(start[name], "starts") for name in self.shapes})
        return _inside(free, "starts")

    def _draws(self, draws: Any) -> Values:
        if not isinstance(draws, Mapping):
            raise TypeError(
                "draws must be a dict with an array for every latent variable; got "
                f"{type(draws).__name__}."
            )
        if absent := [name for name in self.shapes if name not in draws]:
            raise ValueError(f"draws needs every latent variable, and lacks {absent[0]!r}.")
        values = {name: as_reals(draws[name], "draws") for name in self.shapes}
        count: Sequence[int] = next(iter(values.values())).shape[:1]
        for name, shape in self.shapes.items():
            if not count or values[name].shape != (*count, *shape):
                raise ValueError(
                    f"draws[{name!r}] has shape {values[name].shape}. It needs one axis of draws, "
                    f"as long as the others' and with the chains joined, before the shape {shape}."
                )
        free = jax.vmap(self.unconstrain)(values)
        # A sampler's rounding can put a rare draw on a bound.
        rows = (np.isfinite(it).reshape(len(it), -1).all(axis=1) for it in free.values())
        if np.mean(is_inside := np.all([*rows], axis=0)) > 0.99:
            free = {name: it[is_inside] for name, it in free.items()}
        return _inside(free, "draws")


def _inside(free: Values, argument: str) -> Values:
    for name, value in free.items():
        if not is_traced(value) and not np.isfinite(value).all():
            raise ValueError(f"{argument} has a value of {name!r} that is not inside its support.")
    return free
