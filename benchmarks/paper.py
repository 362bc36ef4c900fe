"""Figures 1 and 2 of Delyon and Portier (2018): the error in the mean of N(5, I)."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import ais_jax as aj
from ais_jax.kernels.noise import normal
from benchmarks.common import header, row
from benchmarks.problems import paper_density

BUDGET, DIMS = 100_000, (2, 4, 8, 16)


def paper_method(preset, dim):
    """A Student(3) of covariance 5I, whose location alone adapts, and for wAIS eq. (12)."""
    start, rule = aj.StudentT(np.zeros(dim), 5 / 3, 3), aj.MomentMatching(scale=False, guard=False)
    return preset(start, rule, aj.weightings.PublishedWeightedAIS() if preset is aj.wais else None)


def squared_errors(means):
    return np.sum((np.asarray(means) - 5) ** 2, axis=-1)


def running_errors(runs, weighted):
    """The squared error of each replicate after each stage, from the history."""
    history = runs.history
    log_z, ess, size = (np.asarray(x) for x in (history.log_z.value, history.ess, history.size))
    means, errors = np.asarray(history.mean.value), []
    for end in range(1, size.shape[1] + 1):
        log_shares = log_z[:, :end]
        if weighted:
            stages = aj.weightings.Stages(size, log_z, ess / size)
            # Stages still to come are blanked rather than cut, so that this compiles once.
            so_far = stages.replace(
                size=np.where(np.arange(size.shape[1]) < end, size, 0.0),
                log_z=np.where(np.arange(size.shape[1]) < end, log_z, -np.inf),
            )
            log_shares = log_shares + np.asarray(_log_alphas(so_far))[:, :end]
        shares = np.exp(log_shares - log_shares.max(axis=1, keepdims=True))
        shares /= shares.sum(axis=1, keepdims=True)
        errors.append(squared_errors(np.einsum("rt,rtd->rd", shares, means[:, :end])))
    return np.stack(errors, axis=1)


_log_alphas = jax.jit(jax.vmap(aj.weightings.PublishedWeightedAIS().log_alpha))


def adaptive(key, dim, stages, replicates):
    """AIS and wAIS, which share their draws."""
    schedule = [BUDGET // stages] * stages
    runs = aj.replicate(key, paper_density, paper_method(aj.wais, dim), schedule, replicates)
    weighted = running_errors(runs, weighted=True)
    np.testing.assert_allclose(weighted[:, -1], squared_errors(runs.mean.value), rtol=1e-6)
    return running_errors(runs, weighted=False), weighted


def oracle(key, dim, replicates):
    """A fixed Student(3) with the target's mean and covariance."""
    method = aj.Method(aj.StudentT(np.full(dim, 5.0), 1 / 3, 3))
    runs = aj.replicate(key, paper_density, method, [BUDGET // 50] * 50, replicates)
    return running_errors(runs, weighted=False)


@functools.partial(jax.jit, static_argnums=1)
def _metropolis(key, dim):
    """Haario, Saksman and Tamminen (2001), with the paper's settings."""

    def step(chain, noise):
        x, log_p, count, mean, scatter = chain
        root = jnp.linalg.cholesky(2.4**2 / dim * (scatter / count + 0.05 * jnp.eye(dim)))
        candidate = x + jnp.where(count > 1000, root @ noise[0], noise[0])
        log_candidate = paper_density(candidate)
        accept = -noise[1] < log_candidate - log_p
        x, log_p = jnp.where(accept, candidate, x), jnp.where(accept, log_candidate, log_p)
        moved = mean + (x - mean) / (count + 1)
        return (x, log_p, count + 1, moved, scatter + jnp.outer(x - mean, x - moved)), None

    def stretch(chain, key):
        moves, tests = jax.random.split(key)
        size = BUDGET // 50
        noise = normal(moves, (size, dim)), jax.random.exponential(tests, (size,))
        chain, _ = jax.lax.scan(step, chain, noise)
        return chain, chain[3]

    start = jnp.zeros(dim)
    chain = start, paper_density(start), 1.0, start, jnp.zeros((dim, dim))
    return jax.lax.scan(stretch, chain, jax.random.split(key, 50))[1]


def metropolis(key, dim, replicates):
    return squared_errors([_metropolis(key, dim) for key in jax.random.split(key, replicates)])


def curves(dim, replicates, chains):
    """For each method, the squared error of every replicate as the budget is spent."""
    keys = jax.random.split(jax.random.key(dim), 3)
    found = {}
    for stages in (5, 20, 50):
        plain, weighted = adaptive(keys[0], dim, stages, replicates)
        found |= {f"AIS, T={stages}": plain, f"wAIS, T={stages}": weighted}
    found["oracle"] = oracle(keys[1], dim, replicates)
    found["adaptive Metropolis"] = metropolis(keys[2], dim, chains)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--chains", type=int, default=100)
    arguments = parser.parse_args()
    results = [curves(dim, arguments.replicates, arguments.chains) for dim in DIMS]
    header("ln mean / ln median squared error", *(f"d={dim}" for dim in DIMS))
    for name in results[0]:
        finals = [errors[name][:, -1] for errors in results]
        row(name, *(f"{np.log(e.mean()):.2f} / {np.log(np.median(e)):.2f}" for e in finals))
