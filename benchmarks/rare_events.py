"""``probability`` on known problems, and beside OpenTURNS at equal evaluations.

python -m benchmarks.rare_events            # accuracy and honesty
python -m benchmarks.rare_events default    # the same at the default budget
python -m benchmarks.rare_events rugged     # many regions and hidden islands, at both budgets
python -m benchmarks.rare_events many       # hundreds of regions, and systems
python -m benchmarks.rare_events subset     # method="subset"
python -m benchmarks.rare_events peer       # needs the extra `bench`, as the next two do
python -m benchmarks.rare_events oscillator # beside OpenTURNS's subset sampling
python -m benchmarks.rare_events portal     # design points beside its FORM
"""

import sys
import time

import jax
import numpy as np

import ais_jax as aj
from benchmarks import pert
from benchmarks.common import header, row
from benchmarks.reliability import (
    MECHANISMS,
    STANDARD,
    further,
    many_regions,
    oscillator,
    portal_frame,
    rugged,
)

RUNS = 100
# Each of the peer's methods gets this long on each problem, but at least three runs.
PEER_SECONDS = 8
ADAPTIVE = {
    "cross-entropy": "StandardSpaceCrossEntropyImportanceSampling",
    "NAIS": "NAIS",
    "subset": "SubsetSampling",
}


def study(event, runs=RUNS, **options):
    """For each run: the relative error, that in standard errors, coverage, verdict and cost."""
    nominal, rows = event.nominal, []
    for key in jax.random.split(jax.random.key(0), runs):
        result = aj.probability(
            key, event.score, nominal, event.threshold, event.budget, system=event.system, **options
        )
        value = float(result.estimate.value)
        low, high = result.estimate.interval()
        sigmas = (value - event.probability) / float(result.estimate.stderr)
        covers = low <= event.probability <= high
        rows.append(
            [value / event.probability - 1, sigmas, covers, result.reliable, result.num_evaluations]
        )
    return np.array(rows, float).T


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def accuracy(events, runs=RUNS, **options):
    header(
        "problem", "d", "probability", "evaluations", "RMSE", "coverage", "reliable", "and wrong"
    )
    totals = []
    for name, event in events.items():
        errors, sigmas, covers, reliable, spent = study(event, runs, **options)
        totals.append([covers.mean(), reliable.mean(), np.mean(reliable * (abs(sigmas) > 5))])
        size = event.dim, f"{event.probability:.2g}", f"{round(spent.mean(), -3):,.0f}"
        row(name, *size, f"{rms(errors):.1%}", *(f"{x:.0%}" for x in totals[-1]))
    row("all", "", "", "", "", *(f"{x:.1%}" for x in np.mean(totals, axis=0)))


def unlimited(events):
    """The same problems with the default budget."""
    return {name: event._replace(budget=None) for name, event in events.items()}


def formulas():
    """The scores in the peer's own compiled language."""

    def total(indices, power=""):
        return "+".join(f"x{k}{power}" for k in indices)

    def end(task):
        earlier = [end(k) for k in pert.PREDECESSORS[task]]
        return f"x{task}+max(0,{','.join(earlier)})" if earlier else f"x{task}"

    return {
        "max > 6": "max(x0,x1)",
        "min > 6": "min(x0,x1)",
        "PERT": end(9),
        "four branches": "-min(3+0.1*(x0-x1)^2-abs(x0+x1)/sqrt(2),7/sqrt(2)-abs(x0-x1))",
        "RP22": "(x0+x1)/sqrt(2)-0.1*(x0-x1)^2",
        "RP28": "-(78064+11710*x0)*(0.0104+0.00156*x1)",
        "RP53": "((x0+1.5)^2+4)*(x1+1.5)/20-sin(2.5*(x0+1.5))",
        "RP107": f"({total(range(10))})/sqrt(10)",
        "RP111": "abs(x0*x1)",
        "RP54": f"-({total(range(20))})",
        "RP63": f"x0-0.1*({total(range(1, 100), '^2')})",
    }


def peer_event(name, method):
    """The event as that method of the peer takes it, and its score."""
    import openturns as ot

    event, formula = STANDARD[name], formulas()[name]
    score = ot.SymbolicFunction([f"x{k}" for k in range(event.dim)], [formula])
    point = np.linspace(0.5, 2, event.dim)
    assert np.isclose(score(point)[0], event.score(point))
    law = ot.Normal(event.dim)
    if event.marginals:
        law = ot.JointDistribution([ot.Exponential(1 / it.mean()) for it in event.marginals])
    if event.marginals and method == "NAIS":
        # It takes only unbounded inputs.
        to_marginals = law.getInverseIsoProbabilisticTransformation()
        score, law = ot.ComposedFunction(score, to_marginals), ot.Normal(event.dim)
    output = ot.CompositeRandomVector(score, ot.RandomVector(law))
    return ot.ThresholdEvent(output, ot.Greater(), event.threshold), score


def peer_run(method, name, size):
    """One run with this many draws at each level: its estimate and its evaluations."""
    import openturns as ot

    event, score = peer_event(name, method)
    algorithm = getattr(ot, ADAPTIVE[method])(event)
    algorithm.setMaximumOuterSampling(max(size // 10, 1))
    algorithm.setBlockSize(10)
    algorithm.setMaximumTimeDuration(PEER_SECONDS)
    algorithm.setStopCallback(lambda: score.getEvaluationCallsNumber() > 5 * STANDARD[name].budget)
    try:
        algorithm.run()
        value = algorithm.getResult().getProbabilityEstimate()
    except (RuntimeError, TypeError, ValueError):
        value = 0.0
    return np.nan_to_num(value), score.getEvaluationCallsNumber()


def peer_study(method, name):
    """The RMSE and the evaluations, with levels sized by pilots so as to spend the budget."""
    event = STANDARD[name]
    size = event.budget // 10
    for _ in range(2):
        spent = peer_run(method, name, size)[1]
        size = int(np.clip(size * event.budget / spent, 100, event.budget))
    runs, start = [], time.perf_counter()
    while len(runs) < 3 or (len(runs) < RUNS and time.perf_counter() - start < PEER_SECONDS):
        runs.append(peer_run(method, name, size))
    values, spent = np.transpose(runs)
    return rms(values / event.probability - 1), spent.mean()


def beside_openturns():
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    header("problem", "RMSE", *ADAPTIVE, "evaluations of the best")
    ratios = []
    for name, event in STANDARD.items():
        ours, peers = rms(study(event)[0]), [peer_study(method, name) for method in ADAPTIVE]
        best_error, spent = min(peers)
        ratios.append(ours / best_error)
        row(name, f"{ours:.1%}", *(f"{error:.1%}" for error, _ in peers), f"{spent:,.0f}")
    print(f"\nOver OpenTURNS {ot.__version__}'s best: RMSE {np.exp(np.log(ratios).mean()):.3f}.")


def oscillator_beside_openturns(runs=40, peer_runs=20):
    """Its subset sampling gets as many evaluations as ``probability`` takes by default."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    event, rows = many_regions()["oscillator"], oscillator()
    errors, _, covers, reliable, spent = study(event, runs)
    peers = []
    for _ in range(peer_runs):
        score = ot.PythonFunction(
            event.dim, 1, func_sample=lambda x: np.abs(np.asarray(x) @ rows.T).max(1)[:, None]
        )
        output = ot.CompositeRandomVector(score, ot.RandomVector(ot.Normal(event.dim)))
        algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Greater(), event.threshold))
        # With its default of a tenth at each level, it takes five levels, and now and then six.
        algorithm.setBlockSize(100)
        algorithm.setMaximumOuterSampling(int(np.ceil(spent.max() / 500)))
        algorithm.run()
        error = algorithm.getResult().getProbabilityEstimate() / event.probability - 1
        peers.append((error, score.getEvaluationCallsNumber()))
    peer_errors, peer_spent = np.transpose(peers)
    header("", "runs", "evaluations", "RMSE", "coverage", "reliable")
    rates = (f"{it.mean():.0%}" for it in (covers, reliable))
    row("`probability`", runs, f"{spent.mean():,.0f}", f"{rms(errors):.1%}", *rates)
    row("OpenTURNS", peer_runs, f"{peer_spent.mean():,.0f}", f"{rms(peer_errors):.1%}", "", "")


def form(mechanism):
    """OpenTURNS's β and importance factors for one mechanism of the portal frame."""
    import openturns as ot

    marginals = [ot.LogNormal(np.log(150), 0.15)] * 5 + [ot.Gumbel(6, 36), ot.Gamma(25, 0.5)]
    copula = ot.NormalCopula(ot.CorrelationMatrix(portal_frame()[1].tolist()))
    law, names = ot.JointDistribution(marginals, copula), [f"x{k}" for k in range(7)]
    formula = "+".join(f"({c})*{name}" for c, name in zip(mechanism, names, strict=True))
    output = ot.CompositeRandomVector(ot.SymbolicFunction(names, [formula]), ot.RandomVector(law))
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(law.getMean())
    algorithm = ot.FORM(solver, ot.ThresholdEvent(output, ot.Greater(), 0))
    algorithm.run()
    result = algorithm.getResult()
    return result.getHasoferReliabilityIndex(), np.array(result.getImportanceFactors())


def portal_beside_openturns(runs=40):
    """The largest gaps to FORM, over every mechanism and run."""
    betas, factors = map(np.array, zip(*sorted(map(form, MECHANISMS)), strict=True))
    nominal = aj.GaussianCopula(*portal_frame())
    box = aj.BlackBox(lambda x: x @ MECHANISMS.T, vectorized=True)
    scores = {
        "one score": (lambda x: (MECHANISMS @ x).max(), None),
        "a system": (lambda x: MECHANISMS @ x, "series"),
        "a system in a black box": (box, "series"),
    }
    header("given as", "runs with all three", "gap in β", "gap in an importance factor")
    for name, (score, system) in scores.items():
        keys = jax.random.split(jax.random.key(0), runs)
        lists = [
            aj.probability(key, score, nominal, 0, system=system).design_points for key in keys
        ]
        whole = [it for it in lists if len(it) == len(betas)]
        gaps = (
            np.abs([[getattr(point, field) for point in points] for points in whole] - truth).max()
            for field, truth in (("beta", betas), ("importance_factors", factors))
        )
        row(name, len(whole), *(f"{gap:.1g}" for gap in gaps))


def by_subsets():
    """Problems of several kinds for ``method="subset"``."""
    events = STANDARD | further() | many_regions()
    names = "four branches", "PERT", "RP63", "deceptive", "two of ten", "oscillator"
    return unlimited({name: events[name] for name in names})


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["peer"]:
            beside_openturns()
        case ["oscillator"]:
            oscillator_beside_openturns()
        case ["portal"]:
            portal_beside_openturns()
        case ["default"]:
            accuracy(unlimited(further()), 40)
        case ["rugged"]:
            accuracy(rugged(), 40)
            accuracy(unlimited(rugged()), 20)
        case ["many"]:
            accuracy({k: it for k, it in many_regions().items() if k != "oscillator"}, 40)
        case ["subset"]:
            accuracy(by_subsets(), 40, method="subset")
        case _:
            accuracy(STANDARD)
            accuracy(further(), 40)
