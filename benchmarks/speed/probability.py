"""The time of `probability` to a relative error of 5%, beside six methods of OpenTURNS."""

import functools

import jax
import numpy as np

import ais_jax as aj
from benchmarks.rare_events import ADAPTIVE, peer_event
from benchmarks.reliability import STANDARD as EVENTS
from benchmarks.speed.harness import STANDARD
from benchmarks.speed.ladder import Climb, race
from benchmarks.speed.tables import Ratio, duration, table
from benchmarks.speed.timing import inside_jit, read, timed

TOLERANCE, SEEDS, PEER_SECONDS, BLOCK = 0.05, 20, 3.0, 125
METHODS = *ADAPTIVE, "FORM-IS", "directional", "Monte Carlo"
# Problems of one dimension share most of their compiled code, and so a process.
GROUPS = ("four branches", "max > 6", "min > 6", "RP22", "RP28", "RP111"), ("RP107", "PERT")


def _library(event):
    nominal, verdicts = event.nominal, []

    def error_of(budget, seed):
        result = aj.probability(
            jax.random.key(seed),
            event.score,
            nominal,
            event.threshold,
            budget,
            dtype=jax.numpy.result_type(float),
        )
        answer = read(result, "estimate")
        verdicts.append(answer["reliable"])
        return answer["estimate"] / event.probability - 1

    found = race([Climb(error_of, 2000 * 2 ** np.arange(4), TOLERANCE, SEEDS, compiles=True)])
    return found | {"reliable": np.sum(verdicts[-SEEDS:])}


def library(*names):
    return [_library(EVENTS[name]) for name in names]


def jitted(name, budget):
    event = EVENTS[name]
    problem = event.score, event.nominal, event.threshold, budget
    return inside_jit(lambda key: aj.probability(key, *problem), "estimate")


def _algorithm(ot, method, event):
    if method in ADAPTIVE:
        return getattr(ot, ADAPTIVE[method])(event)
    if method == "directional":
        return ot.DirectionalSampling(event)
    if method == "Monte Carlo":
        return ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
    try:
        form = _form(ot, ot.AbdoRackwitz(), event)
    except (RuntimeError, TypeError):
        # The faster solver needs a slope at the mean.
        form = _form(ot, ot.Cobyla(), event)
    return ot.PostAnalyticalImportanceSampling(form)


def _form(ot, solver, event):
    solver.setStartingPoint(event.getAntecedent().getDistribution().getMean())
    form = ot.FORM(solver, event)
    form.run()
    return form.getResult()


def _peer_error(ot, method, event, truth, size, seed):
    """One run with this many draws, or this many at each level. A run that raises counts as 0."""
    ot.RandomGenerator.SetSeed(seed)
    try:
        algorithm = _algorithm(ot, method, event)
        block = 1 if method == "directional" else max(BLOCK, int(size) // 64)
        algorithm.setBlockSize(block)
        algorithm.setMaximumOuterSampling(int(size) // block)
        algorithm.setMaximumCoefficientOfVariation(-1.0)
        algorithm.setMaximumTimeDuration(PEER_SECONDS)
        seconds, _ = timed(algorithm.run)
        value = algorithm.getResult().getProbabilityEstimate()
    except (RuntimeError, TypeError, ValueError):
        return -1.0
    return np.nan_to_num(value) / truth - 1 if seconds < PEER_SECONDS else None


def openturns(name):
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    climbs = {}
    for method in METHODS:
        event, _ = peer_event(name, method)
        error_of = functools.partial(_peer_error, ot, method, event, EVENTS[name].probability)
        climbs[method] = Climb(error_of, BLOCK * 2 ** np.arange(18), TOLERANCE, SEEDS)
    for methods in (ADAPTIVE, METHODS):
        race([climbs[method] for method in methods], PEER_SECONDS)
    return {method: climb.found for method, climb in climbs.items()}


def compare(bench, names, setting=STANDARD):
    """For each problem, the library's figures and those of each method."""
    ours = bench.measure(library, *names, setting=setting)
    peers = [bench.measure(openturns, name, setting=setting.for_peer) for name in names]
    return dict(zip(names, zip(ours, peers, strict=True), strict=True))


def report(bench):
    groups = bench.each(GROUPS, lambda names: compare(bench, names[:1] if bench.quick else names))
    rows, details = [], []
    for name, (ours, peers) in (item for group in groups.values() for item in group.items()):
        best = Ratio.of(ours, *peers.values())
        adaptive = Ratio.of(ours, *(peers[method] for method in ADAPTIVE))
        figures = f"{ours['size']:,}", f"{ours['rmse']:.1%}", f"{ours['reliable']}/{SEEDS}"
        rows.append([name, EVENTS[name].dim, *figures, duration(ours["seconds"]), best, adaptive])
        whole = bench.measure(jitted, name, int(ours["size"]))
        compiled = Ratio.of(whole, *peers.values())
        rows[-1] += [duration(whole["seconds"]), compiled, duration(whole["first"])]
        details.append([name, *(duration(p["seconds"], p["is_bound"]) for p in peers.values())])
    names = "problem", "d", "budget", "RMSE", "reliable", "`probability`"
    ratio_names = "ratio to the best", "to the best adaptive method"
    ratio_names += "inside `jax.jit`", "its ratio to the best", "its first call"
    return [table([*names, *ratio_names], rows), table(["OpenTURNS", *METHODS], details)]
