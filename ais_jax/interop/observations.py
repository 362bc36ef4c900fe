"""What a model says of its data, on the way from its adapter to ``to_arviz``."""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from ais_jax._pytree import is_traced
from ais_jax.engine.result import Result


@dataclasses.dataclass(frozen=True)
class Observations:
    """A model's observed variables.

    Attributes:
        log_likelihood: From the model's variables to the pointwise values, by name.
        data: The observed values, by name.
        latent: The shape of each variable that ``log_likelihood`` reads.
        masked: The variables of which a mask may hide some points.
        dims: The names of each variable's axes.
        coords: The labels along those axes.
    """

    log_likelihood: Callable[[dict[str, Any]], dict[str, Any]]
    data: dict[str, np.ndarray]
    latent: dict[str, tuple[int, ...]]
    masked: frozenset[str] = frozenset()
    dims: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    coords: dict[str, Any] = dataclasses.field(default_factory=dict)


# A result holds no code, so that it can be saved, pickled and stacked. Its model is kept here, for
# as long as its record of draws lives.
_ORIGINS: weakref.WeakKeyDictionary[Any, tuple[Any, Callable[[], Observations]]]
_ORIGINS = weakref.WeakKeyDictionary()


def remember(result: Result, model: Any, observe: Callable[[], Observations]) -> None:
    """Note that the result comes from this model."""
    if not is_traced(result):
        _ORIGINS[result._record] = model, observe


def recall(result: Result, model: Any) -> Observations | None:
    """Those that the result was fitted to, unless they are forgotten or ``model`` is another."""
    own, observe = _ORIGINS.get(result._record, (None, None))
    return observe() if observe and (model is None or model is own) else None
