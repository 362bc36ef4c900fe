"""Float64 for the solvers and their results, whatever precision JAX has been left in."""

from ais_jax._pytree import Pytree


class KeepsPrecision(Pytree):
    """An object whose public methods compute in the precision of its own arrays."""
