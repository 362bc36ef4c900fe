"""What the adaptation rules and `tune` achieve. Nothing here is timed.

python -m benchmarks.rules [oracle] [toy] [optimum] [gaussian] [flow] [gradient]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm
from scipy import optimize, stats

import ais_jax as aj
from ais_jax.adaptation import GeneralizedMoments, KullbackLeibler, RyuBoyd, Variance
from benchmarks.common import header, row
from benchmarks.problems import banana, modes

KEY = jax.random.key(0)

SKEWED = modes([[-1.0], [2.0]], [0.6, 1.0], [0.3, 0.7])
FIRST, SPREAD = -0.5, 4.0
GRID = np.linspace(-12, 14, 5201)
DENSITY = 0.3 * stats.norm.pdf(GRID, -1, 0.6) + 0.7 * stats.norm.pdf(GRID, 2)
SCHEDULES = {
    "constant": [100] * 40,
    "growing": aj.growing_schedule(23, 16),
    "one draw": [1] * 4000,
}


def variance_at(loc):
    """The variance of one weight under N(loc, SPREAD), by quadrature."""
    return np.trapezoid(DENSITY**2 / stats.norm.pdf(GRID, loc, SPREAD**0.5), GRID) - 1


def cube(x):
    return x**3


def mean_cube(proposal):
    return proposal.loc**3 + 3 * SPREAD * proposal.loc


def rules_and_limits():
    """Each rule, and the location that it tends to. The target is not in the family."""
    third = np.trapezoid(GRID**3 * DENSITY, GRID)
    by_moment = optimize.brentq(lambda loc: loc**3 + 3 * SPREAD * loc - third, -5, 5)
    least = optimize.minimize_scalar(variance_at, bounds=(-1, 3)).x
    return {
        "moments of x³": (GeneralizedMoments(cube, mean_cube, frozen="scale"), by_moment),
        "KL": (KullbackLeibler(frozen="scale"), SKEWED.mean[0]),
        "variance": (Variance(frozen="scale"), least),
        "KL, unguarded": (KullbackLeibler(frozen="scale", guard=False), SKEWED.mean[0]),
        "Ryu–Boyd": (RyuBoyd((-3, 3), 0.1), least),
    }


def oracle_ratio(rule, limit, schedule, replicates):
    """n times the mean squared error of Z, over the oracle's variance, and its standard error."""
    target = aj.Target(SKEWED.log_density, args=SKEWED.args)
    runs = aj.replicate(KEY, target, aj.ais(aj.Gaussian(FIRST, SPREAD), rule), schedule, replicates)
    errors = np.expm1(runs.log_normalizer(stages="all").value)
    ratios = sum(schedule) * errors**2 / variance_at(limit)
    return ratios.mean(), ratios.std() / replicates**0.5


def oracle():
    header("rule", "oracle's variance", "first proposal / oracle", *SCHEDULES)
    for name, (rule, limit) in rules_and_limits().items():
        ratios = (oracle_ratio(rule, limit, schedule, 1000) for schedule in SCHEDULES.values())
        best = variance_at(limit)
        cells = (f"{ratio:.3f} ± {error:.3f}" for ratio, error in ratios)
        row(name, f"{best:.4f}", f"{variance_at(FIRST) / best:.2f}", *cells)


class Toy(aj.Adaptation):
    """Owen's toy: for f = exp(Ax) the best proposal is N(√(2 log μ), 1)."""

    online = True

    def update(self, state, proposal, lesson):
        return state, proposal.replace(loc=jnp.sqrt(2 * jnp.maximum(lesson.log_z, 0))[None])


def tilted_normal(x, slope):
    return jnp.exp(slope * x[0] + norm.logpdf(x[0]))


def toy_errors(slope, replicates):
    """log₁₀ of the relative error of each of 10 stages of 20 draws, in each run."""
    target = aj.Target(integrand=tilted_normal, args=(slope,))
    runs = aj.replicate(KEY, target, aj.ais(aj.Gaussian(0.0, 1.0), Toy()), [20] * 10, replicates)
    errors = np.abs(np.asarray(runs.history.integral.value) / np.exp(slope**2 / 2) - 1)
    return np.log10(np.maximum(errors, 1e-16))


def toy():
    header("A", "median log₁₀ error, step 1", "step 5", "step 10", "slope", "theory")
    for slope in (0.1, 0.5, 1.0, 2.0, 3.0, 5.0):
        first, fifth, tenth = np.median(toy_errors(slope, 4000), axis=0)[[0, 4, 9]]
        theory = -(np.log(slope * 20**0.5) + 0.635) / np.log(10)
        row(slope, *(f"{x:.2f}" for x in (first, fifth, tenth, (tenth - fifth) / 5, theory)))


OPTIMUM_RULES = {
    "Ryu–Boyd, 10,000 × 1": (RyuBoyd((-5, 5)), [1] * 10_000),
    "Ryu–Boyd, the paper's, 10,000 × 1": (RyuBoyd((-5, 5), 0.005, normalize=False), [1] * 10_000),
    "variance, 20 × 500": (Variance(frozen="scale"), [500] * 20),
}


def final_locations(rule, schedule, replicates):
    target = aj.Target(integrand=tilted_normal, args=(2.0,))
    runs = aj.replicate(KEY, target, aj.ais(aj.Gaussian(0.0, 1.0), rule), schedule, replicates)
    return np.asarray(runs.proposal.loc)[:, 0]


def optimum():
    header("rule", "θ for f = exp(2x): 5%", "median", "95%")
    for name, (rule, schedule) in OPTIMUM_RULES.items():
        row(name, *np.quantile(final_locations(rule, schedule, 200), [0.05, 0.5, 0.95]).round(3))


def gaussian():
    target = aj.Gaussian([3.0, -2.0], [[2.0, -0.9], [-0.9, 0.6]])
    start, adam = (
        aj.Gaussian([0.0, 0.0], 4 * np.eye(2)),
        optax.adam(optax.cosine_decay_schedule(0.1, 500)),
    )
    header("objective", "pathwise", "worst error of 20 runs: mean", "covariance")
    for objective in ("forward_kl", "reverse_kl", "variance"):
        for pathwise in (True, False):
            fits = [
                aj.tune(key, target.log_prob, start, adam, objective, pathwise=pathwise).proposal
                for key in jax.random.split(KEY, 20)
            ]
            errors = [
                (abs(q.mean - target.mean).max(), abs(q.cov - target.cov).max()) for q in fits
            ]
            row(objective, pathwise, *(f"{error:.1e}" for error in np.max(errors, axis=0)))


FLOW_ADAM = optax.chain(
    optax.clip_by_global_norm(1), optax.adam(optax.cosine_decay_schedule(0.01, 600))
)


def small_flow(key):
    from flowjax.distributions import Normal
    from flowjax.flows import coupling_flow

    from ais_jax.interop import Flow

    base = Normal(jnp.zeros(2), jnp.full(2, 2.0))
    return Flow(coupling_flow(key, base_dist=base, flow_layers=4, nn_width=16))


def flow():
    problem = banana(2)
    target = aj.Target(problem.log_density, args=problem.args)
    header("objective", "ESS / n of 20,000 fresh draws, in each of 5 runs")
    for objective in ("forward_kl", "reverse_kl"):
        shares = []
        for build, fit, check in jax.random.split(KEY, (5, 3)):
            tuned = aj.tune(fit, target, small_flow(build), FLOW_ADAM, objective, 600)
            shares.append(aj.importance_sample(check, target, tuned.proposal, 20_000).ess / 20_000)
        row(objective, ", ".join(f"{share:.3f}" for share in shares))


def gradient():
    """x ~ N(m, 1) and y | x ~ N(x, 1), at y = 1.5 and m = 0.2, with x above an edge."""

    def joint(x, m, edge):
        return jnp.where(x[0] > edge, norm.logpdf(x[0], m) + norm.logpdf(1.5, x[0]), -jnp.inf)

    def exact(m, edge):
        return norm.logpdf(1.5, m, 2**0.5) + norm.logcdf((m + 1.5 - 2 * edge) / 2**0.5)

    def log_z(m, edge, key, pathwise):
        target, method = aj.Target(joint, args=(m, edge)), aj.wais(aj.StudentT(0.0, 4.0, 4))
        return aj.run(key, target, method, [1000] * 10, pathwise=pathwise).log_z.value

    slope = jax.jit(jax.grad(log_z), static_argnums=3)
    header("support", "pathwise", "∂ log Z / ∂m: exact", "mean of 200 runs", "sd of one")
    for name, edge in (("all x", -1e3), ("x > 0", 0.0)):
        # At an edge the pathwise gradient is refused.
        for pathwise in (False, True) if edge else (False,):
            slopes = np.array([slope(0.2, edge, k, pathwise) for k in jax.random.split(KEY, 200)])
            mean = f"{slopes.mean():.4f} ± {slopes.std() / 200**0.5:.4f}"
            row(name, pathwise, f"{jax.grad(exact)(0.2, edge):.4f}", mean, f"{slopes.std():.4f}")


if __name__ == "__main__":
    studies = {f.__name__: f for f in (oracle, toy, optimum, gaussian, flow, gradient)}
    for name in sys.argv[1:] or studies:
        studies[name]()
