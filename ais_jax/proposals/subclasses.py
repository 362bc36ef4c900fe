"""When a shortcut for a family may be taken for a user's subclass of it."""

from typing import Any, TypeGuard

from ais_jax.proposals.elliptical import Elliptical

# Everything between the standard law and the draws or their density.
_DERIVED = (
    *("sample", "draw", "place", "whiten", "squared_radius"),
    *("log_prob", "log_prob_columns", "log_prob_at_radius"),
)


def is_elliptical(proposal: Any) -> TypeGuard[Elliptical]:
    """Whether its law follows from ``loc``, ``root``, ``standard`` and ``log_radial`` alone."""
    return isinstance(proposal, Elliptical) and all(
        getattr(type(proposal), name) is getattr(Elliptical, name) for name in _DERIVED
    )
