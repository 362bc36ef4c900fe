"""The moves of a population. Each is a rule, as a user could write one."""

from ais_jax.moves.base import Move
from ais_jax.moves.hamiltonian import Hamiltonian
from ais_jax.moves.metropolis import Metropolis
from ais_jax.moves.newton import Newton
from ais_jax.moves.resampling import GlobalResampling, LocalResampling

__all__ = ["GlobalResampling", "Hamiltonian", "LocalResampling", "Metropolis", "Move", "Newton"]
