"""Invariances, on generated values. The values are traced, so each property compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import ais_jax as aj
from ais_jax.estimation.sums import Entry
from tests.saving.examples import assert_same

SCHEDULE, SIZE, PARTS = [300] * 6, 24, 4
PRESETS = {"wais": aj.wais, "amis": aj.amis}

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    phases=[Phase.generate, Phase.shrink],
)


def numbers(low, high):
    return st.floats(low, high, allow_subnormal=False)


def vectors(shape, elements):
    return arrays(float, shape, elements=elements, fill=st.nothing())


seeds = st.integers(0, 2**31 - 1)
offsets = numbers(-1e5, 1e5)
shifts = vectors(2, numbers(-100, 100))
# A proposal's draws go through its Cholesky factor, so these are the maps that carry the draws of
# one problem to those of the other.
triangles = st.builds(
    lambda logs, slant: 10 ** logs[:, None] * np.array([[1, 0], [slant, 1]]),
    vectors(2, numbers(-2, 2)),
    numbers(-5, 5),
)


def close(actual, expected, tolerance=1e-7):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, equal_nan=False)


def skewed(y, offset, inverse, shift):
    x = inverse @ (y - shift)
    return offset + jnp.sum(3 * x - jnp.exp(x))


def fit(preset, seed, offset=0.0, matrix=((1.0, 0.0), (0.0, 1.0)), shift=(0.0, 0.0)):
    """The target and the first proposal are those of x, carried to ``matrix @ x + shift``."""
    matrix, shift = np.array(matrix), np.array(shift)
    target = aj.Target(skewed, args=(np.array(offset), np.linalg.inv(matrix), shift))
    method = PRESETS[preset](aj.StudentT(shift, matrix @ matrix.T, 5))
    return aj.run(jax.random.key(seed), target, method, SCHEDULE)


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
@seeded
@given(seed=seeds, offset=offsets)
def test_shifting_the_log_density_moves_only_log_z(preset, seed, offset):
    plain, moved = fit(preset, seed), fit(preset, seed, offset)
    close(moved.log_z.value - offset, plain.log_z.value)
    close(moved.log_weights - offset, plain.log_weights)
    close(moved.log_z.stderr, plain.log_z.stderr)
    for name in "mean", "ess", "draws", "proposal":
        close(getattr(moved, name), getattr(plain, name))


@pytest.mark.parametrize("preset", PRESETS)
@seeded
@given(seed=seeds, matrix=triangles, shift=shifts)
def test_an_affine_map_of_the_problem_maps_the_answer(preset, seed, matrix, shift):
    plain, mapped = fit(preset, seed), fit(preset, seed, 0.0, matrix, shift)
    inverse = np.linalg.inv(matrix)
    close(inverse @ (mapped.mean.value - shift), plain.mean.value)
    close((mapped.draws - shift) @ inverse.T, plain.draws)
    close(inverse @ mapped.proposal.shape @ inverse.T, plain.proposal.shape)
    close(mapped.log_z.value - np.log(np.linalg.det(matrix)), plain.log_z.value)
    close((mapped.log_z.stderr, mapped.ess), (plain.log_z.stderr, plain.ess))


@pytest.mark.slow
@settings(seeded, max_examples=10)
@given(seed=seeds, logs=numbers(-6, 6), shift=numbers(-100, 100))
def test_an_affine_map_of_the_box_scales_the_integral(seed, logs, shift):
    def integral(low, width):
        def integrand(x, low, width):
            return jnp.exp((x[0] - low) / width)

        bounds, args = (low, low + width), (np.array(low), np.array(width))
        return aj.integrate(jax.random.key(seed), integrand, bounds, args=args).estimate.value

    width = 10**logs
    close(integral(shift * width, width) / width, integral(0.0, 1.0), 1e-10)


@pytest.mark.slow
@settings(seeded, max_examples=10)
@given(seed=seeds, matrix=triangles, shift=shifts)
def test_an_affine_map_of_the_inputs_keeps_the_probability(seed, matrix, shift):
    def chance(matrix, shift):
        def score(y, inverse, shift):
            return jnp.sum(inverse @ (y - shift))

        nominal, args = aj.Gaussian(shift, matrix @ matrix.T), (np.linalg.inv(matrix), shift)
        return aj.probability(
            jax.random.key(seed), score, nominal, 5, 10_000, args=args
        ).log_estimate

    close(chance(matrix, shift).value, chance(np.eye(2), np.zeros(2)).value)


@jax.jit
def whole_and_merged(draws, log_weights, labels):
    """The figures of all the draws at once, and from the parts that the labels make."""

    def summarise(live):
        masked = jnp.where(live, log_weights, -jnp.inf)
        entry = Entry.of(draws.T, masked, jnp.sin(draws.T), live, unit=1)
        return entry, aj.kernels.weighted_moments(draws, masked)

    def figures(entry, moments):
        mass, integral = entry.mass, entry.integral
        return {
            "log Z": mass.log_scale + jnp.log(mass.tally.mean),
            "error of Z": mass.tally.scatter,
            "counts": (mass.count, mass.ess, integral.ess),
            "points": entry.points,
            "values": entry.values,
            "integral": integral.tally.rescale(jnp.exp(integral.log_scale - mass.log_scale)),
            "moments": moments,
        }

    entries, parts = jax.vmap(summarise)(labels == jnp.arange(PARTS)[:, None])
    moments, *rest = (jax.tree.map(lambda x, k=k: x[k], parts) for k in range(PARTS))
    for part in rest:
        moments = aj.kernels.merge_moments(moments, part)
    merged = figures(entries.combine(jnp.zeros(PARTS)), moments)
    return figures(*summarise(jnp.ones(SIZE, bool))), merged


@settings(seeded, max_examples=100)
@given(
    draws=vectors((SIZE, 2), numbers(-100, 100)),
    log_weights=vectors(SIZE - 1, numbers(-3, 3) | numbers(-800, 0) | st.just(-np.inf)),
    offset=offsets,
    labels=arrays(int, SIZE - PARTS, elements=st.integers(0, PARTS - 1)),
)
def test_merging_batches_in_any_split_gives_the_same_sums(draws, log_weights, offset, labels):
    # As in a run, every part has a draw. A part may have no weight, but the whole has some.
    labels = np.append(np.arange(PARTS), labels)
    whole, merged = whole_and_merged(draws, offset + np.append(log_weights, 0), labels)
    close(merged, whole)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "saved.npz"


@seeded
@given(seed=seeds, offset=offsets, matrix=triangles, shift=shifts)
def test_saving_and_loading_a_result_loses_nothing(path, seed, offset, matrix, shift):
    aj.save(path, result := fit("wais", seed, offset, matrix, shift))
    assert_same(loaded := aj.load(path), result)
    np.testing.assert_array_equal(loaded.log_weights, result.log_weights)


@seeded
@given(data=st.data(), dtype=st.sampled_from([np.float32, np.float64]))
def test_saving_and_loading_keeps_every_bit_of_any_float(path, data, dtype):
    """NaN, infinities, negative zeros and subnormal numbers too."""
    values = data.draw(arrays(dtype, 5))
    aj.save(path, aj.Gaussian(np.zeros(5), 1.0).replace(loc=jnp.asarray(values)))
    assert np.asarray(aj.load(path).loc).tobytes() == values.tobytes()
