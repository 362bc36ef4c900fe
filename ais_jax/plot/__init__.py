"""Figures of results. They need matplotlib.

Each function draws on the axes that it is given, or on a new figure, and returns the axes. A
figure of a run that failed its checks says so.
"""

from ais_jax.plot._convergence import convergence
from ais_jax.plot._corner import corner
from ais_jax.plot._design_points import design_points
from ais_jax.plot._errors import errors
from ais_jax.plot._proposal_path import proposal_path
from ais_jax.plot._weights import stages, tail

__all__ = ["convergence", "corner", "design_points", "errors", "proposal_path", "stages", "tail"]
