"""The demo: Rubin's (1981) eight schools, with error bars, the evidence and a verdict."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import cauchy, norm

import ais_jax as aj

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def log_density(x: dict[str, Array]) -> Array:
    """School j has the effect ``mu + tau · z[j]``, and ``tau`` has a half-Cauchy prior."""
    prior = norm.logpdf(x["mu"], 0, 5) + cauchy.logpdf(x["tau"], 0, 5) + jnp.log(2)
    likelihood = norm.logpdf(EFFECTS, x["mu"] + x["tau"] * x["z"], ERRORS)
    return prior + jnp.sum(norm.logpdf(x["z"]) + likelihood)


def main() -> None:
    """Fit the model and print the result."""
    init = {"mu": 0.0, "tau": 1.0, "z": np.zeros(8)}
    posterior = aj.sample(jax.random.key(0), log_density, init, bounds={"tau": (0, None)})
    print("Eight schools: posterior means and log Z, with their Monte Carlo errors\n")
    print(posterior.summary())


if __name__ == "__main__":
    main()
