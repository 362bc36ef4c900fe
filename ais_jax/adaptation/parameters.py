"""The parameters of any proposal that an optimiser may move."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp

from ais_jax.proposals.base import Proposal

Names = tuple[str, ...]


def as_frozen(frozen: Any) -> Names:
    """One name or several, in a form that can be compiled in."""
    is_several = isinstance(frozen, Iterable) and not isinstance(frozen, str)
    names = tuple(frozen) if is_several else (frozen,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f'frozen must be a name or names, such as "scale"; got {frozen!r}.')
    return tuple(sorted(set(names)))


def names_along(path: Any) -> set[str]:
    """The dictionary keys and attributes that lead to a leaf."""
    keys = (getattr(entry, "key", getattr(entry, "name", None)) for entry in path)
    return {key for key in keys if isinstance(key, str)}


def _unconstrained(proposal: Any) -> Any:
    return proposal.unconstrained() if isinstance(proposal, Proposal) else proposal


def free_parameters(proposal: Any, frozen: Names) -> Any:
    """``proposal.unconstrained()``, with ``None`` for each leaf that is frozen or not a float."""

    def unless_fixed(path: Any, leaf: Any) -> Any:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return leaf if is_float and names_along(path).isdisjoint(frozen) else None

    return jax.tree.map_with_path(unless_fixed, _unconstrained(proposal))


def with_parameters(proposal: Any, free: Any) -> Any:
    """The proposal with these free parameters, and its own frozen ones."""
    parameters = jax.tree.map(
        lambda new, old: old if new is None else new,
        free,
        _unconstrained(proposal),
        is_leaf=lambda leaf: leaf is None,
    )
    return proposal.constrained(parameters) if isinstance(proposal, Proposal) else parameters


def count_free(proposal: Any, frozen: Names) -> int:
    """The number of free parameters."""
    free = jax.eval_shape(lambda q: free_parameters(q, frozen), proposal)
    return sum(leaf.size for leaf in jax.tree.leaves(free))


def check_free(proposal: Any, frozen: Names, who: str) -> None:
    """Raise unless every frozen name is known and some parameter is left."""
    kind = type(proposal).__name__
    leaves = jax.tree.leaves_with_path(jax.eval_shape(lambda q: free_parameters(q, ()), proposal))
    if not leaves:
        raise TypeError(
            f"{who} needs parameters to move, but proposal, a {kind}, has none. Use a family "
            "such as StudentT, or a Proposal whose fields are arrays."
        )
    known = set().union(*(names_along(path) for path, _ in leaves))
    if unknown := sorted(set(frozen) - known):
        raise ValueError(
            f"frozen has {unknown[0]!r}, but the parameters of this {kind} are "
            f"{', '.join(map(repr, sorted(known)))}."
        )
    if not any(names_along(path).isdisjoint(frozen) for path, _ in leaves):
        raise ValueError(f"frozen leaves {who} no parameter of this {kind} to move.")
