"""A few rows again on one core, in float32 and on JAX 0.10, one change at a time."""

from benchmarks.speed import amis, integrate, mpmc, nuts, probability, wais
from benchmarks.speed.harness import STANDARD, Setting
from benchmarks.speed.tables import Ratio, duration, table

SETTINGS = {
    "standard": STANDARD,
    "one core": Setting(cores=1),
    "float32": Setting(dtype="float32"),
    "JAX 0.10": Setting(oldest=True),
}


def _probability(bench, setting):
    [(ours, peers)] = probability.compare(bench, ["four branches"], setting).values()
    return ours, *peers.values()


# Each gives the library's figures, and then its peers'.
ROWS = {
    "100 wAIS replicates, d=4, beside NumPy": lambda b, s: wais.compare(b, 4, setting=s),
    "AMIS, d=4, beside NumPy": lambda b, s: amis.compare(b, 4, s),
    "`mpmc`, d=4, beside pypmc": lambda b, s: mpmc.compare(b, 4, s),
    "`integrate`, smooth, d=4, 10⁶, beside `vegas`": (
        lambda b, s: integrate.compare(b, "smooth", 4, 10**6, s)
    ),
    "`sample`, a banana, d=5, beside NumPyro": (
        lambda b, s: nuts.compare(b, "banana", s, ["NumPyro"])
    ),
    "`probability`, four branches, beside OpenTURNS": _probability,
}


def report(bench):
    settings = dict(SETTINGS)
    if not (bench.oldest and bench.oldest.exists()):
        print("There is no environment with JAX 0.10, so its column is left out.")
        del settings["JAX 0.10"]
    columns = [bench.each(ROWS, lambda row, s=s: ROWS[row](bench, s)) for s in settings.values()]

    def cells(show):
        rows = [row for row in ROWS if any(row in column for column in columns)]
        return [[row, *(show(*c[row]) if row in c else "–" for c in columns)] for row in rows]

    ratios = table(["ratio", *settings], cells(Ratio.of))
    firsts = [
        [row.partition(", beside")[0], *times]
        for row, *times in cells(lambda ours, *_: duration(ours["first"]))
    ]
    return [ratios, table(["first call", *settings], firsts)]
