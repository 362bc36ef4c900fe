"""The numbers on the figures, and the tables of a notebook.

The solvers' results are the files of the format's tests, which cost no compiling to make.
"""

import functools
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ais_jax as aj
from ais_jax import plot
from ais_jax._layout import LabelledLayout, Layout
from ais_jax.engine import report
from ais_jax.plot import _corner
from ais_jax.studies import table
from ais_jax.studies.table import Study
from tests.checks import SIGMAS

pytestmark = pytest.mark.slow

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
plt = pytest.importorskip("matplotlib.pyplot")

KEY, COUNT = jax.random.key(0), 20_000
# The saved result is in float32, and its second and third stages share a proposal.
FLOAT32, ROUNDS = 1e-5, [0, 1, 3]
WIDE = aj.Gaussian(np.zeros(2), 4.0)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@functools.cache
def saved(name):
    return aj.load(Path(__file__).parent / "saving" / "version_1" / f"{name}.npz")


def bell(x, centre, height):
    return height - jnp.sum((x - centre) ** 2) / 2


def test_a_curve_counts_the_evaluations_of_the_moves():
    result = aj.load(Path(__file__).parent / "saving" / "version_2" / "population.npz")
    line = plot.convergence(result, "mean").lines[0]
    np.testing.assert_allclose(line.get_xdata(), [154, 252, 454])


@functools.cache
def sampled(centre=0.5, height=0.0):
    """A unit normal from a wide one. Far from the origin, one draw has nearly all the weight."""
    return aj.importance_sample(KEY, aj.Target(bell, args=(centre, height)), WIDE, COUNT)


@functools.cache
def amis():
    return aj.run(KEY, aj.Target(bell, args=(3.0, 0.0)), aj.amis(WIDE), [200] * 4)


def notes(*axes):
    return " | ".join(text.get_text() for ax in axes for text in ax.texts)


def band_at(ax, x):
    corners = np.concatenate([path.vertices for path in ax.collections[0].get_paths()])
    heights = corners[corners[:, 0] == x, 1]
    return heights.min(), heights.max()


def own_log_weights(result, log_density):
    """For each stage, under its own proposal, which is a Gaussian or a Student."""
    proposals, ends = result.history.proposal, np.asarray(result.history.num_evaluations)
    parts = np.split(np.asarray(result.draws), ends[:-1])
    laws = map(
        stats.multivariate_t, np.asarray(proposals.loc), np.asarray(proposals.shape), [5] * 9
    )
    return parts, [log_density(x) - law.logpdf(x) for x, law in zip(parts, laws, strict=False)]


def test_the_corner_shows_the_target_and_not_the_proposal():
    result = sampled()
    grid = plot.corner(result)
    assert (grid[1, 0].get_xlabel(), grid[1, 0].get_ylabel()) == ("x[0]", "x[1]")
    assert not notes(*grid.flat)
    # No bin's weights are more uneven than the largest weight allows.
    largest = special.softmax(result.log_weights).max()
    x, heights = grid[1, 1].lines[0].get_data()
    exact = np.diff(stats.norm.cdf(x[::2], 0.5))
    assert np.all(
        abs(heights[1:-1:2] * np.diff(x[::2]) - exact) < SIGMAS * (exact * largest) ** 0.5
    )
    for contour, mass in zip(grid[1, 0].collections[-1].get_paths(), (0.9, 0.5), strict=True):
        radius = np.median(np.linalg.norm(contour.vertices - 0.5, axis=1))
        assert (
            abs(stats.chi2.cdf(radius**2, 2) - mass) < SIGMAS * (mass * (1 - mass) * largest) ** 0.5
        )


def test_a_corner_says_how_much_its_limits_cut_off():
    result = sampled()
    ax = plot.corner(result, "x[1]", limits={"x": (0, 9)})[0, 0]
    outside = special.softmax(result.log_weights) @ (np.asarray(result.draws)[:, 1] < 0)
    assert (ax.get_xlim(), notes(ax)) == ((0, 9), f"{outside:.1%} outside")


def test_heavy_tails_do_not_stretch_the_axes_but_a_second_mode_does():
    levels = (np.arange(10_000) + 0.5) / 10_000
    weights, normal = np.full(10_000, 1e-4), stats.norm.ppf(levels)
    assert 6.3 < _corner.span_of(stats.cauchy.ppf(levels), weights)[1] < 20
    assert _corner.span_of(normal + 100 * (np.arange(10_000) % 10 == 0), weights)[1] > 102


@pytest.mark.parametrize(
    "values",
    [np.zeros(500), np.full(500, 0.3), np.arange(500.0) % 3, np.r_[np.nan, np.inf, 0.5:498]],
    ids=["zero", "constant", "counts", "not finite"],
)
def test_odd_coordinates_get_bins_that_hold_them(values):
    weights, (_, ax) = np.full(500, 1 / 500), plt.subplots()
    span = _corner.span_of(values, weights)
    edges = _corner.edges_of(values, span, 20)
    assert np.histogram(values, edges)[0].sum() == np.isfinite(values).sum()
    assert np.array_equal(edges, [-0.5, 0.5, 1.5, 2.5]) == (len(set(values)) == 3)
    _corner.draw_joint(ax, values, values, weights, [span, span], color="k", linestyle="-")
    assert ax.collections


def test_fifty_named_parameters_in_float32(float32):
    proposal = aj.Gaussian(np.zeros(50, np.float32), 1.0)
    result = aj.importance_sample(KEY, lambda x: -jnp.sum(x**2) / 2, proposal, 500)
    result = result.replace(_layout=Layout.of({"_a$^$": 0, "b_c": np.zeros(2), "z": np.zeros(47)}))
    assert result.log_weights.dtype == np.float32
    assert "the first 6 of 50 parameters" in notes(plot.corner(result)[0, -1])
    grid = plot.corner(result, ["b_c", 0], label="_$^$")
    assert [ax.get_xlabel() for ax in grid[-1]] == ["b_c[0]", "b_c[1]", r"_a\$^\$"]
    assert len(grid[0, -1].get_legend().texts) == 1
    # As a formula, $^$ would raise.
    grid[0, 0].figure.draw_without_rendering()


def test_convergence_of_one_stage_is_the_running_mean_of_its_draws():
    result = sampled()
    ax = plot.convergence(result, level=0.9)
    x, y = ax.lines[0].get_data()
    weights = np.exp(np.asarray(result.log_weights))
    np.testing.assert_allclose(y, np.log(weights.cumsum()[x.astype(int) - 1] / x))
    half = weights[: COUNT // 2]
    reach = stats.norm.ppf(0.95) * stats.sem(half) / half.mean()
    np.testing.assert_allclose(band_at(ax, COUNT // 2), np.log(half.mean()) + np.r_[-reach, reach])


def test_convergence_of_an_integral_pools_the_settled_stages():
    result = saved("result")
    parts, logs = own_log_weights(result, lambda x: -np.sum((x - 1) ** 2, axis=1))
    terms = [np.exp(log) * (x[:, 1] - 1) for x, log in zip(parts, logs, strict=True)]
    first = int(np.argmax(result.history.settled))
    assert first > 0
    expected = [np.concatenate(terms[first : k + 1]).mean() for k in range(first, len(terms))]
    ax = plot.convergence(result, component="integral[1]")
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), [150, 247, 447, 578])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [np.nan] * first + expected, atol=FLOAT32)


@pytest.mark.parametrize(
    ("make", "quantity"),
    [
        (amis, "mean"),
        (lambda: saved("result"), "mean"),
        (lambda: saved("posterior"), "log_z"),
        (lambda: saved("rare_event"), "estimate"),
    ],
    ids=["amis", "wais", "sample", "probability"],
)
def test_convergence_ends_at_the_results_own_estimate_and_interval(make, quantity):
    result = make()
    estimate, ax = getattr(result, quantity), plot.convergence(result, quantity)
    end = result.num_evaluations, np.ravel(estimate.value)[0]
    rounding = FLOAT32 if result.ess.dtype == np.float32 else 1e-7
    np.testing.assert_allclose(ax.lines[0].get_xydata()[-1], end, rounding)
    interval = [np.ravel(x)[0] for x in estimate.interval()]
    np.testing.assert_allclose(band_at(ax, end[0]), interval, rounding)
    assert "line:" not in notes(ax)


def test_a_curve_that_ends_elsewhere_says_so():
    result = amis().replace(_record=amis()._record.replace(draws=None))
    ax = plot.convergence(result, "mean", 1)
    assert ax.lines[0].get_ydata()[-1] != ax.lines[1].get_ydata() == result.mean.value[1]
    assert "line: each draw under its own proposal" in notes(ax)


def test_convergence_of_integrate_averages_its_final_sets():
    result = saved("integral")
    sets = np.asarray(result.history.integral.value)[np.asarray(result.history.settled)]
    ax = plot.convergence(result)
    x, y = (it[-len(sets) :] for it in ax.lines[0].get_data())
    np.testing.assert_allclose(y, sets.cumsum() / np.arange(1, len(sets) + 1))
    assert (x[-1], ax.lines[1].get_ydata()) == (result.num_evaluations, result.estimate.value)
    assert len(plot.stages(result)) == 1


def test_many_runs():
    runs = saved("replicates")
    ends = [line.get_ydata()[-1] for line in plot.convergence(runs).lines[::2]]
    np.testing.assert_allclose(ends, runs.log_z.value)
    steps = plot.stages(runs)[0].lines[0].get_ydata()[::2]
    np.testing.assert_allclose(steps, np.mean(runs.history.ess, axis=0))
    ax = plot.tail(runs)
    assert len(ax.lines) == 2
    assert "running maxima" in notes(ax)


def test_stages_shows_what_the_draws_of_each_stage_hold():
    result = saved("result")
    _, logs = own_log_weights(result, lambda x: -np.sum((x - 1) ** 2, axis=1))
    top, bottom = plot.stages(result)
    sizes = [1 / np.sum(special.softmax(log) ** 2) for log in logs]
    np.testing.assert_allclose(top.lines[0].get_ydata()[::2], sizes, FLOAT32)
    shares = np.add.reduceat(special.softmax(result.log_weights), [0, 150, 247, 447])
    np.testing.assert_allclose(bottom.lines[0].get_ydata()[::2], shares, FLOAT32)


def test_the_tail_is_the_largest_weights_and_passes_a_pareto_law_through_them():
    result = sampled(5.0)
    seen, fit, limit = (line.get_ydata() for line in plot.tail(result).lines)
    weights = np.sort(COUNT * special.softmax(result.log_weights))[::-1]
    np.testing.assert_allclose(seen, weights[: 1 + int(np.ceil(3 * COUNT**0.5))])
    chances = (np.arange(len(fit)) + 0.5) / len(fit)
    for curve, k in ((fit, float(result.pareto_k)), (limit, 0.5)):
        excess = (chances**-k - 1) / (2**k - 1) * np.median(seen[:-1] - seen[-1])
        np.testing.assert_allclose(curve, seen[-1] + excess)


def test_the_path_runs_from_the_start_through_each_proposal():
    result = saved("result")
    ax = plot.proposal_path(result, ["x[1]", "x[0]"])
    assert ax.get_xlabel() == "x[1]"
    proposals = result.history.proposal
    locs, shapes = np.asarray(proposals.loc)[ROUNDS], np.asarray(proposals.shape)[ROUNDS]
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [(0, 0), *locs[1:, ::-1]])
    for line, loc, shape in zip(ax.lines[1:], locs, shapes, strict=True):
        ring = line.get_xydata()[:, ::-1] - loc
        np.testing.assert_allclose(np.sum(ring @ np.linalg.inv(shape) * ring, axis=1), 1, FLOAT32)


def test_the_path_of_another_family_is_that_of_its_draws():
    result = saved("result")
    result = result.replace(_record=result._record.replace(proposals={"rate": jnp.ones(3)}))
    ax = plot.proposal_path(result)
    means = [part.mean(axis=0) for part in np.split(np.asarray(result.draws, float), [150, 447])]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), means)
    assert "each stage's draws" in notes(ax)


@pytest.mark.parametrize("draw", [plot.corner, plot.convergence, plot.stages, plot.tail])
def test_only_an_unreliable_run_is_marked(draw):
    assert "NOT RELIABLE" not in notes(*np.ravel(draw(sampled())))
    assert "NOT RELIABLE" in notes(*np.ravel(draw(sampled(30.0))))


def test_one_dominant_weight_gives_neither_contours_nor_a_narrow_band():
    result = sampled(30.0)
    assert result.ess < 2
    (dots,) = plot.corner(result)[1, 0].collections
    heaviest = result.draws[np.argmax(result.log_weights)]
    np.testing.assert_array_equal(dots.get_offsets()[dots.get_sizes().argmax()], heaviest)
    ax = plot.convergence(result)
    low, high = band_at(ax, COUNT)
    assert low < min(ax.get_ylim()) < max(ax.get_ylim()) < high


def record(method, schedule, evaluations, mse, reliable=np.nan):
    labels = {"target": "target", "method": method, "schedule": schedule, "quantity": "mean"}
    figures = {"mse": mse, "mse_stderr": mse / 10, "variance": 1.0, "reliable": reliable}
    unknown = dict.fromkeys(
        ["bias", "bias_stderr", "median_squared_error", "coverage", "seconds"], np.nan
    )
    return labels | figures | unknown | {"num_evaluations": evaluations, "final": reliable >= 0}


STUDY = Study(
    [
        record("<i>", "long", 100, np.inf),
        record("<i>", "long", 200, 0.5),
        record("<i>", "long", 400, 0.2, 1.0),
        record("_solver", 900, 890, 0.01, 1.0),
        record("_solver", 300, 290, 0.1, 0.5),
    ]
)


def test_errors_joins_a_solvers_budgets_and_hides_no_failure():
    ax = plot.errors(STUDY)
    method, solver, _ = ax.lines
    np.testing.assert_array_equal(method.get_xydata(), [(100, np.nan), (200, 0.5), (400, 0.2)])
    np.testing.assert_array_equal(solver.get_xydata(), [(290, 0.1), (890, 0.01)])
    np.testing.assert_allclose(ax.collections[1].get_segments()[0], [(290, 0.08), (290, 0.12)])
    assert (method.get_linestyle(), solver.get_linestyle()) == ("-", "--")
    assert ax.get_legend().texts[1].get_text() == " _solver (50% reliable)"
    assert "1 of 5 points left out" in notes(ax)


@pytest.mark.parametrize(
    ("figure", "value"), [("mse", 7), ("median_squared_error", 4), ("variance", 7 / 3)]
)
def test_errors_reads_the_figures_that_a_study_computes(figure, value):
    runs = np.array([1.0, 2, 4])[:, None, None] + np.array([[0], [-1], [1]])
    records = [record("m", "s", 10, np.nan) | table.accuracy(runs, np.zeros(1))]
    np.testing.assert_allclose(plot.errors(records, figure=figure).lines[0].get_ydata(), value)


def test_the_path_of_a_mixture_leaves_out_a_dead_component():
    result, locs = saved("result"), np.arange(12.0).reshape(3, 2, 2)
    weights = [[1, 1], [1, 1], [1, 0]]
    mixtures = [
        aj.Mixture([aj.Gaussian(loc, 1.0) for loc in pair], shares)
        for pair, shares in zip(locs, weights, strict=True)
    ]
    proposals = jax.tree.map(lambda *leaves: np.stack(leaves), *mixtures)
    ax = plot.proposal_path(result.replace(_record=result._record.replace(proposals=proposals)))
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), locs[:, 0])
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), [*locs[:2, 1], [np.nan] * 2])


def test_the_figures_draw_on_the_axes_given():
    _, (one, two) = plt.subplots(2)
    assert plot.convergence(sampled(), ax=one) is one
    assert list(plot.stages(sampled(), axes=(one, two))) == [one, two]
    grid = plot.corner(sampled(), label="near")
    assert plot.corner(sampled(5.0), label="far", axes=grid)[1, 0] is grid[1, 0]
    assert grid[1, 0].get_xlim()[0] < -2 < 6 < grid[1, 0].get_xlim()[1]
    assert len(plt.get_fignums()) == 2


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: plot.corner(sampled(0.5, -np.inf)), "No draw has weight"),
        (lambda: plot.tail(sampled(0.5, -np.inf)), "No draw has weight"),
        (lambda: plot.convergence(sampled(0.5, -np.inf)), "No draw has weight"),
        (lambda: plot.corner(saved("replicates")), r"result\[0\]"),
        (lambda: plot.corner(jax.device_get(saved("replicates"))[0]), "keep_draws=True"),
        (lambda: plot.corner(saved("integral")), "integrate keeps none"),
        (lambda: plot.tail(saved("integral")), "pareto_k"),
        (lambda: plot.corner(sampled(), "y"), r"chosen from x\[0\], x\[1\]"),
        (lambda: plot.corner(sampled(), [2]), "index below 2"),
        (lambda: plot.corner(sampled(), limits={0: (1, 0)}), "low < high"),
        (lambda: plot.corner(sampled(), axes=plt.gca()), r"shape \(2, 2\)"),
        (lambda: plot.convergence(sampled(), "estimate"), "'log_z', 'mean'"),
        (lambda: plot.convergence(sampled(), "mean", "x"), "one element"),
        (lambda: plot.convergence(sampled(), level=95), "between 0 and 1"),
        (lambda: plot.convergence(STUDY), "use plot.errors"),
        (lambda: plot.tail(sampled(), ax=plt.gcf()), "one matplotlib Axes"),
        (lambda: plot.proposal_path(sampled()), "no path"),
        (lambda: plot.proposal_path(saved("posterior")), "no path"),
        (lambda: plot.proposal_path(amis().replace(_layout=Layout.vector(1))), "two dimensions"),
        (lambda: plot.proposal_path(amis(), (0, 0)), "two different"),
        (lambda: plot.errors(STUDY, figure="median_squared_error"), 'figure="variance"'),
        (lambda: plot.errors(saved("replicates")), "must come from ais_jax.study"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_the_cause(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_matplotlib_is_optional():
    script = """
import sys
import ais_jax as aj
assert "matplotlib" not in sys.modules

class Absent:
    def find_spec(name, *_):
        if name == "matplotlib":
            raise ModuleNotFoundError(name=name)

sys.meta_path.insert(0, Absent)
fields = "target method schedule quantity num_evaluations mse variance reliable"
fields += " median_squared_error"
aj.plot.errors([dict.fromkeys(fields.split(), 1) | {"quantity": "mean"}])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr.strip().endswith("pip install matplotlib"), done.stderr


class Page(HTMLParser):
    def __init__(self, shown):
        super().__init__()
        self.tags, self.words = set(), []
        self.feed(shown._repr_html_())

    def handle_starttag(self, tag, _):
        self.tags.add(tag)

    def handle_data(self, data):
        self.words += data.split()


@pytest.mark.parametrize(
    "name", ["result", "replicates", "posterior", "rare_event", "integral", "paths", "study"]
)
def test_the_table_in_a_notebook_says_what_the_text_says(name):
    shown = STUDY if name == "study" else saved(name)
    page = Page(shown)
    assert page.words == [word for word in repr(shown).split() if word != "-"]
    assert "table" in page.tags
    assert "i" not in page.tags


def test_names_and_warnings_stay_text():
    name, table = "<script>&amp;", report.EstimateTable()
    estimate = aj.Estimate({name: np.array([1.0])}, {name: np.array([0.25])})
    assert Page(estimate).words == ["value", "stderr", f"{name}[0]", "1.00", "0.25"]
    table.add([name], estimate, Layout.vector(1))
    page = Page(report.Report.of(table, [name], SimpleNamespace(reliable=False, warnings=[name])))
    assert page.words[2:] == [name, "1.00", "0.25", f"{name}:", "NOT", "RELIABLE", name]


def test_a_summary_is_text_that_shows_as_a_table():
    summary = saved("posterior").summary()
    assert Page(summary).words == [word for word in summary.split() if word != "-"]


def test_what_has_no_numbers_falls_back_to_text():
    assert jax.eval_shape(lambda x: x, saved("result"))._repr_html_() is None
    assert aj.Estimate(np.zeros(1000), np.ones(1000))._repr_html_() is None


def marks(ax):
    """Where the vertical and the horizontal lines of true values lie."""
    lines = [it.get_xydata() for it in ax.lines if it.get_gid() == "truth"]
    lines = [ends for ends in lines if len(ends) == 2]
    return [[a[k] for a, b in lines if a[k] == b[k]] for k in (0, 1)]


def test_truths_are_marked_in_every_panel_and_in_view():
    grid = plot.corner(sampled(), [1, 0], truths=[0.25, 40], label="fit")
    assert [marks(ax) for ax in (grid[0, 0], grid[1, 1])] == [[[40], []], [[0.25], []]]
    assert marks(grid[1, 0]) == [[40], [0.25]]
    for ax in grid[:, 0]:
        assert ax.get_xlim()[0] < -2 < 40 < ax.get_xlim()[1] < 45
    assert grid[0, 1].get_legend().legend_handles[0].get_color() == grid[0, 0].lines[0].get_color()
    assert plot.corner(sampled(), [1, 0], axes=grid)[0, 0].get_xlim()[1] > 40
    grid = plot.corner(sampled(), truths=[-30, -40], limits={0: (-1, 1)})
    assert (grid[1, 0].get_xlim(), grid[1, 0].get_ylim()[0] < -40) == ((-1, 1), True)


NESTED = Layout.of({"a": {"mu": 0.0}, "b": np.zeros(1)})


@pytest.mark.parametrize(
    ("layout", "truths"),
    [
        (Layout.vector(2), [None, 3]),
        (Layout.vector(2), jnp.array([np.nan, 3])),
        (Layout.vector(2), {"x[1]": 3}),
        (Layout.of((0.0, np.zeros(1))), (None, [3])),
        (NESTED, {"b": [3]}),
        (NESTED, {"a": {"mu": None}, "b[0]": 3}),
        (LabelledLayout.of_labels(["z", "y"]), [np.nan, 3]),
        (LabelledLayout.of_labels(["z", "y"]), "series"),
    ],
)
def test_truths_take_the_form_of_init_and_may_be_unknown(layout, truths):
    if isinstance(truths, str):
        truths = pytest.importorskip("pandas").Series({"y": 3, "z": None})
    grid = plot.corner(sampled().replace(_layout=layout), truths=truths)
    assert [marks(grid[it]) for it in ((0, 0), (1, 0), (1, 1))] == [[[], []], [[], [3]], [[3], []]]


@pytest.mark.parametrize(
    ("truths", "error", "message"),
    [
        ({"c": 1}, ValueError, r"a\.mu, b\[0\]; got 'c'"),
        ([1, 2], ValueError, "form of init"),
        ({"b": [1, 2]}, ValueError, r"truths\['b'\] must have shape \(1,\)"),
        ({"b": "1"}, TypeError, "real numbers"),
        ({"a": {"mu": np.inf}}, ValueError, "finite"),
    ],
)
def test_bad_truths_are_refused_before_a_figure_is_made(truths, error, message):
    with pytest.raises(error, match=message):
        plot.corner(sampled().replace(_layout=NESTED), truths=truths)
    assert not plt.get_fignums()
