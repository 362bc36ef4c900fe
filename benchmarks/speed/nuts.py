"""The effective draws a second of `sample`, beside NumPyro's and BlackJAX's NUTS."""

import statistics
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import ais_jax as aj
from benchmarks import problems
from benchmarks.posteriors import load_posteriors
from benchmarks.speed.harness import STANDARD, UnavailableError
from benchmarks.speed.tables import Ratio, duration, number, table
from benchmarks.speed.timing import cores, read, repeated, timed

WARM_UP, DRAWS, MOST_SECONDS_OF_WARM_UP = 1000, 2000, 20
PEERS, NORMAL_DIM = ("NumPyro", "BlackJAX"), 4


def load(name, folder):
    """A real posterior, or else a normal or a banana, which need no data and work in float32."""
    if name == "normal":
        return SimpleNamespace(dim=NORMAL_DIM, log_density=problems.paper_density)
    if name != "banana":
        return load_posteriors(folder)[name]()
    banana = problems.banana(5)
    return SimpleNamespace(
        dim=5,
        log_density=lambda x: banana.log_density(x, *banana.args),
        constrain=lambda x: x,
        mean=banana.mean,
        sd=np.sqrt(banana.cov.diagonal()),
    )


def worst_error(model, draws, weights=None):
    """The largest error of a mean, in posterior standard deviations."""
    means = np.average(jax.jit(jax.vmap(model.constrain))(draws), axis=0, weights=weights)
    return np.max(np.abs(means - model.mean) / model.sd)


def library(name, folder):
    model = load(name, folder)

    def work(seed):
        fit = aj.sample(
            jax.random.key(seed),
            model.log_density,
            np.zeros(model.dim),
            dtype=jax.numpy.result_type(float),
        )
        return read(fit, "mean", "log_z")["reliable"], float(fit.ess), fit

    times, answers = repeated(work, 1)
    reliable, ess, (*_, fit) = zip(*answers, strict=True)
    error = worst_error(model, fit.draws, np.exp(fit.log_weights - np.max(fit.log_weights)))
    return times | {"ess": np.median(ess[1:]), "reliable": np.all(reliable), "error": error}


def numpyro_steps(model, dense=True):
    """`start(key)`, `warm_up(state)` and `draw(state)`. The last two give a state and draws."""
    from numpyro.infer import NUTS

    kernel = NUTS(potential_fn=lambda x: -model.log_density(x), dense_mass=dense)

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, state.z

    # The kernel knows when its warm-up ends, so one compiled loop serves both phases.
    def advance(state):
        return jax.lax.scan(step, state, length=WARM_UP)

    return lambda key: kernel.init(key, WARM_UP, jnp.zeros(model.dim)), advance, advance


def _blackjax(model):
    import blackjax

    def warm_up(key):
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, model.log_density, is_mass_matrix_diagonal=False
        )
        key, next_key = jax.random.split(key)
        (state, parameters), _ = adaptation.run(key, jnp.zeros(model.dim), WARM_UP)
        return (next_key, state, parameters), None

    def draw(chain):
        key, state, parameters = chain
        kernel = blackjax.nuts(model.log_density, **parameters)

        def step(state, key):
            state, _ = kernel.step(key, state)
            return state, state.position

        keys = jax.random.split(key, WARM_UP + 1)
        state, draws = jax.lax.scan(step, state, keys[1:])
        return (keys[0], state, parameters), draws

    return lambda key: key, warm_up, draw


def nuts(peer, name, folder):
    return chains(
        {"NumPyro": numpyro_steps, "BlackJAX": _blackjax}[peer], lambda: load(name, folder)
    )


def chains(steps, make_model, seed=0, **options):
    """One chain on each core, compiled ahead of time, so that no timed step can compile."""
    from numpyro.diagnostics import effective_sample_size

    jax.config.update("jax_num_cpu_devices", cores())
    start, warm_up, draw = steps(model := make_model(), **options)

    def compiled(function, state):
        return timed(lambda: jax.pmap(function).lower(state).compile())

    def run(function, state):
        return timed(lambda: jax.block_until_ready(function(state)))

    starting, state = run(jax.pmap(start), jax.random.split(jax.random.PRNGKey(seed), cores()))
    compiling, advance = compiled(warm_up, state)
    try:
        task = ThreadPoolExecutor(1).submit(run, advance, state)
        warming, (state, _) = task.result(MOST_SECONDS_OF_WARM_UP)
    except TimeoutError:
        first = starting + compiling + MOST_SECONDS_OF_WARM_UP
        return {"first": first, "warm_up": MOST_SECONDS_OF_WARM_UP, "is_bound": True}
    more_compiling, advance = (0, advance) if draw is warm_up else compiled(draw, state)
    drawing, chunks = 0, []
    for _ in range(DRAWS // WARM_UP):
        seconds, (state, chunk) = run(advance, state)
        drawing += seconds
        chunks.append(np.asarray(chunk))
    draws = np.concatenate(chunks, axis=1)
    return {
        "first": starting + compiling + warming + more_compiling + drawing,
        "warm_up": warming,
        "drawing": drawing,
        "ess": effective_sample_size(draws).min(),
        "is_bound": False,
    } | (
        {"error": worst_error(model, draws.reshape(-1, model.dim))}
        if hasattr(model, "constrain")
        else {}
    )


def compare(bench, name, setting=STANDARD, peers=PEERS):
    """The library's figures, then each peer's, with its `seconds` to the library's ESS."""
    folder = str(bench.posteriors and bench.posteriors.resolve())
    sides = [bench.measure(library, name, setting=setting, folder=folder)]
    for peer in peers:
        run = bench.measure(nuts, peer, name, setting=setting.for_peer, folder=folder)
        drawing = 0 if run["is_bound"] else run["drawing"] * sides[0]["ess"] / run["ess"]
        sides.append(run | {"seconds": run["warm_up"] + drawing})
    return sides


def report(bench):
    if not (bench.posteriors and (bench.posteriors / "posteriors.py").exists()):
        raise UnavailableError(f"{bench.posteriors} has no posteriors.py. Set POSTERIORS.")
    found = bench.each(load_posteriors(bench.posteriors), lambda name: compare(bench, name))
    rates, firsts = [], []
    for name, (ours, *peers) in found.items():
        sides = *peers, ours
        speeds = ["≤ " * s.get("is_bound", 0) + number(ours["ess"] / s["seconds"]) for s in sides]
        errors = [f"{side['error']:.3f}" if "error" in side else "–" for side in sides]
        name += " (not reliable)" * (not ours["reliable"])
        rates.append([name, *speeds, Ratio.of(ours, *peers), " / ".join(errors)])
        times = [duration(side["first"], side.get("is_bound", False)) for side in sides]
        sizes = " / ".join(number(s["ess"]) if "ess" in s else "–" for s in sides)
        firsts.append([name, *times, Ratio(peers[0]["first"] / ours["first"]), sizes])
    for rows in rates, firsts:
        mean = statistics.geometric_mean(row[-2].value for row in rows)
        rows.append(["geometric mean", "", "", "", number(mean), ""])
    names = *PEERS, "`sample`"
    return [
        table(["effective draws a second", *names, "ratio", "worst mean of each, in sd"], rates),
        table(["first call", *names, "ratio to NumPyro", "ESS of each"], firsts),
    ]
