"""The time of `sample` to log Z within 0.02, beside nautilus and BlackJAX's tempered SMC.

All three get the same prior and likelihood, and know nothing else.
"""

import functools
import multiprocessing

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import ais_jax as aj
from benchmarks.problems import LOG_2PI
from benchmarks.reliability import over_normal
from benchmarks.speed.ladder import Climb, race
from benchmarks.speed.tables import Ratio, duration, table
from benchmarks.speed.timing import cores, inside_jit, read

TOLERANCE, SEEDS, DIM, PRIOR_SD = 0.02, 10, 5, 5.0
NAUTILUS_SECONDS, SMC_SECONDS = 30, 25


def _log_normal(x, sd, xp):
    return -0.5 * xp.sum((x / sd) ** 2 + LOG_2PI + 2 * np.log(sd), axis=-1)


def log_prior(x):
    return _log_normal(x, PRIOR_SD, jnp)


def two_modes(x, xp):
    low, high = (_log_normal(x - centre, 0.5, xp) for centre in (-2, 2))
    return xp.logaddexp(np.log(0.3) + low, np.log(0.7) + high)


def banana(x, xp):
    straight = x[..., 1:2] - (x[..., :1] ** 2 - 4) / 4
    return (
        _log_normal(x[..., :1], 2, xp)
        + _log_normal(straight, 1, xp)
        + _log_normal(x[..., 2:], 1, xp)
    )


LIKELIHOODS = {"two modes": two_modes, "banana": banana}


def exact_log_z(name):
    if name == "two modes":
        return DIM * stats.norm.logpdf(2, scale=np.hypot(PRIOR_SD, 0.5))
    blurred = stats.norm(scale=np.hypot(PRIOR_SD, 1))
    bend = over_normal(lambda z: stats.norm.pdf(2 * z, scale=PRIOR_SD) * blurred.pdf(z * z - 1))
    return np.log(bend) + (DIM - 2) * blurred.logpdf(0)


def _problem(name):
    def log_density(x):
        return log_prior(x) + LIKELIHOODS[name](x, jnp)

    return log_density, aj.Gaussian(np.zeros(DIM), PRIOR_SD**2)


def jitted(name, budget):
    problem = _problem(name)
    return inside_jit(lambda key: aj.sample(key, *problem, budget), "log_z")


def library(name):
    (log_density, prior), exact, verdicts = _problem(name), exact_log_z(name), []

    def error_of(budget, seed):
        answer = read(aj.sample(jax.random.key(seed), log_density, prior, budget), "log_z")
        verdicts.append(answer["reliable"])
        return answer["log_z"] - exact

    found = race([Climb(error_of, 4000 * 2 ** np.arange(5), TOLERANCE, SEEDS, compiles=True)])
    return found | {"reliable": np.sum(verdicts[-SEEDS:])}


def nautilus(name):
    """Its defaults are the top of the ladder, which scales the live points and the ESS together."""
    from nautilus import Sampler

    # It trains its networks in the pool. JAX has not started, so forking is safe.
    pool = multiprocessing.get_context("fork").Pool(cores()) if cores() > 1 else None
    exact, likelihood = exact_log_z(name), functools.partial(LIKELIHOODS[name], xp=np)

    def error_of(live, seed):
        sampler = Sampler(
            lambda u: PRIOR_SD * special.ndtri(u), likelihood, DIM, int(live),
            vectorized=True, pool=(None, pool), seed=seed,
        )  # fmt: skip
        is_done = sampler.run(n_eff=5 * live, discard_exploration=True, timeout=NAUTILUS_SECONDS)
        return sampler.log_z - exact if is_done else None

    return race([Climb(error_of, (500, 1000, 2000), TOLERANCE, SEEDS)], NAUTILUS_SECONDS / 3)


def smc(name):
    """Adaptive tempering and HMC moves, whose mass is tuned from the particles at every step.

    The step size, the number of leaps and the ESS were the best of a small grid on both problems.
    """
    import blackjax
    from blackjax.smc import extend_params, resampling

    def parameters(particles):
        return extend_params({"inverse_mass_matrix": jnp.var(particles, axis=0)})

    hmc = functools.partial(blackjax.hmc.build_kernel(), step_size=0.3, num_integration_steps=3)

    @functools.partial(jax.jit, static_argnums=1)
    def log_z(key, count):
        key, first = jax.random.split(key)
        particles = PRIOR_SD * jax.random.normal(first, (count, DIM))
        sampler = blackjax.inner_kernel_tuning(
            blackjax.adaptive_tempered_smc,
            log_prior,
            functools.partial(LIKELIHOODS[name], xp=jnp),
            hmc,
            blackjax.hmc.init,
            resampling.systematic,
            lambda _, state, __: parameters(state.particles),
            parameters(particles),
            num_mcmc_steps=1,
            target_ess=0.75,
        )

        def step(carry):
            key, state, total = carry
            key, now = jax.random.split(key)
            state, info = sampler.step(now, state)
            return key, state, total + info.log_likelihood_increment

        start = key, sampler.init(particles), 0.0
        return jax.lax.while_loop(lambda c: c[1].sampler_state.tempering_param < 1, step, start)[2]

    exact = exact_log_z(name)

    def error_of(count, seed):
        return float(log_z(jax.random.key(seed), int(count))) - exact

    ladder = 4000 * 2 ** np.arange(6)
    return race([Climb(error_of, ladder, TOLERANCE, SEEDS, compiles=True)], SMC_SECONDS)


def report(bench):
    sides = {
        "`sample`": (library, "evaluations"),
        "nautilus": (nautilus, "live points"),
        "BlackJAX's SMC": (smc, "particles"),
    }
    found = bench.each(
        LIKELIHOODS, lambda name: [bench.measure(f, name) for f, _ in sides.values()]
    )
    rows = []
    for name, runs in found.items():
        for (sampler, (_, unit)), run in zip(sides.items(), runs, strict=True):
            is_ours = run is runs[0]
            size = f"{run['size']:,} {unit}"
            error = f"{run['rmse']:.3f} ({run['runs']})" if run["runs"] else "–"
            error += f", {run['reliable']} reliable" if is_ours else ""
            ratio = "" if is_ours else Ratio.of(runs[0], run)
            first = duration(run["first"]) if "first" in run else "–"
            rows.append(
                [
                    name,
                    sampler,
                    size,
                    error,
                    duration(run["seconds"], run["is_bound"]),
                    ratio,
                    first,
                ]
            )
        whole = bench.measure(jitted, name, int(runs[0]["size"]))
        times = duration(whole["seconds"]), "", duration(whole["first"])
        rows.append([name, "`sample` inside `jax.jit`", "the same", "", *times])
    names = "likelihood", "sampler", "size", "RMSE (runs)", "time", "ratio", "first call"
    return [table(names, rows)]
