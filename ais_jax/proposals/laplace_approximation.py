"""The Laplace approximation at a mode."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from ais_jax._data import trace_with_data
from ais_jax._inputs import as_args, as_finite, as_function
from ais_jax._pytree import Partition, is_traced, select
from ais_jax.kernels.linalg import matmul
from ais_jax.proposals.elliptical import Gaussian, StudentT

_MOST_STEPS = 1000
_DESCENTS = 3
_NEWTON_STEPS = 4

# In the order of the checks in _fit.
_FAULTS = (
    "log_density and its gradient must be finite at init; got init = {init}.",
    "The Hessian of −log_density is not positive definite at {point}, where the search for a "
    "mode ended. The target may be flat or improper in some direction, or this is a saddle point.",
    "No mode of log_density was found: its gradient is not zero at {point}, where the search "
    "ended. The mode may lie on the edge of the support.",
    "The Hessian of −log_density is not positive definite at the mode: it keeps changing as the "
    "search closes in on {point}. The peak may be flat, or lie at infinity.",
)


def laplace(
    log_density: Callable[..., Any], init: Any, *, df: Any = None, args: tuple[Any, ...] = ()
) -> Gaussian | StudentT:
    """A proposal at a mode of the target, with the inverse Hessian there as its scale matrix.

    L-BFGS climbs from ``init``, and a few Newton steps finish. The result is differentiable in
    ``args``. See Tierney and Kadane (1986).

    Args:
        log_density: Called as ``log_density(x, *args)`` on one point, and twice differentiable.
        init: A point of shape ``(d,)`` where the density is positive.
        df: The degrees of freedom of a ``StudentT``. The default gives a ``Gaussian``.
        args: Data for ``log_density``.

    Raises:
        ValueError: If no mode is found, or the Hessian there is not positive definite. Under
            ``jit`` the proposal is NaN instead.
    """
    as_function(log_density, "log_density")
    init = jnp.atleast_1d(as_finite(init, "init"))
    if init.ndim != 1 or init.size == 0:
        raise ValueError(f"init must be a vector; got shape {init.shape}.")
    point, cov, passed = _fit(problem_of(log_density, args, init), init)
    if is_traced(passed):
        point, cov = (jnp.where(passed.all(), value, jnp.nan) for value in (point, cov))
    elif not np.all(np.asarray(passed)):
        shown = {"init": init, "point": lax.stop_gradient(point)}
        raise ValueError(_FAULTS[np.argmin(np.asarray(passed))].format(**shown))
    return Gaussian(point, cov) if df is None else StudentT(point, cov, df)


def problem_of(log_density: Callable[..., Any], args: Any, point: Array) -> Partition:
    """The function and its data, in a form that can be traced at such a point."""

    def trace(function: Callable[..., Any], data: Partition) -> Partition:
        jax.eval_shape(lambda x, data: function(x, *data.join()), point, data)
        return Partition((function, data))

    return trace_with_data(trace, log_density, as_args(args), "log_density")


def energy_of(problem: Partition) -> Callable[[Array], Array]:
    """``−log_density`` at one point, from the function and its ``args``. NaN counts as +∞."""
    log_density, data = problem.join()

    def energy(x: Array) -> Array:
        value = jnp.asarray(log_density(x, *data.join()), x.dtype)
        if value.size != 1:
            raise ValueError(
                f"log_density must return one number; got shape {value.shape}. Is a sum missing?"
            )
        return jnp.where(jnp.isnan(value), jnp.inf, -value).reshape(())

    return energy


def _descend(energy: Callable[[Array], Array], init: Array) -> Array:
    """L-BFGS until it stops gaining, which is a rule without a scale."""
    import optax

    optimizer = optax.lbfgs(
        linesearch=optax.scale_by_zoom_linesearch(60, initial_guess_strategy="one")
    )
    value_and_grad = optax.value_and_grad_from_state(energy)

    def step(carry: tuple[Array, Array, Any, Array]) -> tuple[Array, Array, Any, Array]:
        count, x, state, _ = carry
        value, grad = value_and_grad(x, state=state)
        move, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=energy)
        gained = energy(x + move) < value
        return count + 1, jnp.where(gained, x + move, x), state, gained

    start = jnp.int32(0), init, optimizer.init(init), jnp.asarray(True)
    return lax.while_loop(lambda carry: (carry[0] < _MOST_STEPS) & carry[3], step, start)[1]


def _search(problem: Partition, init: Array) -> Array:
    """Descend a few times, each in the units that the curvature at its start suggests."""
    energy = energy_of(problem)

    def descend_from(_: Array, start: Array) -> Array:
        units = lax.rsqrt(jnp.abs(jax.hessian(energy)(start).diagonal()))
        units = jnp.where((units > 0) & (units < np.inf), units, 1)
        return start + units * _descend(lambda y: energy(start + units * y), jnp.zeros_like(start))

    found: Array = lax.fori_loop(0, _DESCENTS, descend_from, init)
    return found


@jax.jit
def _fit(problem: Partition, init: Array) -> tuple[Array, Array, Array]:
    """The mode, the inverse Hessian, and whether each check passed."""
    energy, identity = energy_of(problem), jnp.eye(len(init), dtype=init.dtype)
    found = lax.stop_gradient(_search(*lax.stop_gradient((problem, init))))

    def newton(x: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        grad, hessian = jax.grad(energy)(x), jax.hessian(energy)(x)
        cov = cho_solve((lax.linalg.cholesky(hessian), True), identity)
        move = -matmul(cov, grad)
        moved = select(jnp.isfinite(energy(x + move)), x + move, x)
        return moved, (x, hessian, cov, -matmul(grad, move))

    _, (points, hessians, covs, decrements) = lax.scan(newton, found, length=_NEWTON_STEPS)
    before, hessian = lax.stop_gradient(hessians[-2:])
    # Scaled to a unit diagonal, so that coordinates in different units are not mistaken for a
    # singular matrix.
    units = lax.rsqrt(hessian.diagonal())
    units = units * units[:, None]
    least_curvature = jnp.linalg.eigvalsh(hessian * units)[0]
    value, grad = jax.value_and_grad(energy)(init)
    passed = [
        jnp.isfinite(value) & jnp.isfinite(grad).all(),
        least_curvature > 4 * len(init) * np.finfo(init.dtype).eps,
        # The squared distance to the mode, in standard deviations.
        decrements[-1] < 1e-2,
        jnp.abs(jnp.sum(covs[-1] * (before - hessian))) < 0.1,
    ]
    return points[-1], (covs[-1] + covs[-1].T) / 2, jnp.stack(passed)
