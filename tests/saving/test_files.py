import errno
import io
import os
import zipfile
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ais_jax as aj
from ais_jax.proposals import Transformed
from tests.saving.examples import EXAMPLES, KEY, METHOD, SCHEDULE, assert_same, rewrite


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.npz"


@pytest.fixture(scope="module")
def result():
    return EXAMPLES["result"]()


def test_a_result_comes_back_whole_with_its_data(path, result):
    aj.save(path, result)
    assert_same(loaded := aj.load(path), result)
    assert np.array_equal(
        loaded.expect(lambda x, a: a * x).value, result.expect(lambda x, a: a * x).value
    )
    assert os.listdir(path.parent) == [path.name]
    with np.load(path, allow_pickle=False) as file:
        assert file["version"] == 2
        assert file["content.log_z.value"] == result.log_z.value


def test_a_run_that_was_cut_short_comes_back(path, result):
    state = aj.engine.steps.cut_short(
        aj.engine.init(KEY, METHOD, SCHEDULE, integrand_shape=(2,)), 2
    )
    short = result.replace(_record=result._record.replace(setup=state.setup))
    aj.save(path, short)
    assert_same(aj.load(path), short)


def test_the_tables_of_a_scipy_law_come_back_without_it(path):
    aj.save(path, law := aj.GaussianCopula([stats.gumbel_r()] * 2, [[1, 0.5], [0.5, 1]]))
    assert_same(aj.load(path), law)


class Shifted(aj.Proposal):
    shift: jax.Array
    power: int = aj.static(default=1)


class Data(NamedTuple):
    centre: jax.Array
    extras: dict


def test_users_classes_come_from_like_and_their_contents_from_the_file(path):
    extras = {1: np.arange(3), 2: jnp.ones(2, jnp.bfloat16), 3: jnp.full(2, 1.0), 4: np.inf}
    aj.save(path, proposal := Shifted(Data(jnp.ones(2), extras), power=3))
    for like in (Shifted(Data(0, 0)), [Shifted, Data]):
        assert_same(aj.load(path, like), proposal)
    with pytest.raises(ValueError, match=r"needs your Data.*like was not given"):
        aj.load(path)
    with pytest.raises(ValueError, match=r"needs your Shifted.*like has none"):
        aj.load(path, like=Data)


def test_functions_are_matched_by_their_place(path):
    def build(mean):
        return Transformed(aj.Gaussian([mean], 1.0), lambda z: 2 * z, lambda x: x / 2)

    aj.save(path, aj.Mixture([saved := build(3.0), aj.Gaussian([0.0], 1.0)]))
    like = build(0.0)
    loaded = aj.load(path, like).groups[0]
    assert loaded.functions.join() == like.functions.join()
    np.testing.assert_array_equal(loaded.base.loc.ravel(), saved.base.loc)


def test_another_librarys_pytree_is_refilled(path):
    normal = pytest.importorskip("numpyro.distributions").Normal
    aj.save(path, aj.interop.Distribution(normal(3.0, 2.0)))
    loaded = aj.load(path, like=aj.interop.Distribution(normal(0.0, 1.0)))
    np.testing.assert_allclose(loaded.log_prob(np.array([3.0])), -np.log(8 * np.pi) / 2)


@pytest.mark.slow
def test_arrays_that_cannot_be_replaced_never_come_from_like_in_silence(path):
    normal = pytest.importorskip("distrax").MultivariateNormalDiag
    saved, shifted, other = (
        aj.interop.Distribution(normal(jnp.full(2, loc), jnp.full(2, scale)))
        for loc, scale in [(1.0, 1.0), (2.0, 1.0), (1.0, 2.0)]
    )
    aj.save(path, saved)
    np.testing.assert_allclose(aj.load(path, shifted).log_prob(np.ones(2)), -np.log(2 * np.pi))
    with pytest.raises(ValueError, match="keeps arrays in its structure"):
        aj.load(path, like=other)


def test_a_field_that_was_added_later_gets_its_default(path, result):
    aj.save(path, result)
    rewrite(path, ('"covariance": null, ', ""))
    assert_same(aj.load(path), result)


def test_precision_is_kept_and_never_lost_in_silence(path):
    aj.save(path, aj.Gaussian(np.full(2, 1 + 1e-12), 1.0))
    with jax.enable_x64(False):
        assert np.all(aj.load(path).loc - 1 > 9e-13)
        aj.save(path, aj.Gaussian(np.zeros(2), 1.0))
    assert aj.load(path).loc.dtype == np.float32


def declare_a_petabyte(path):
    header = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (10**14,)}
    np.lib.format.write_array_header_1_0(header, description)
    with zipfile.ZipFile(path, "a") as file:
        file.writestr("huge.npy", header.getvalue())


def compress(path):
    with np.load(path) as file:
        members = dict(file)
    np.savez_compressed(path, **members)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(np.asarray(aj.load(path).ess).tobytes())] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-900]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (flip_a_bit, "damaged"),
        (lambda path: path.write_text("x,y\n1,2\n"), "not a file that ais_jax wrote"),
        (lambda path: np.savez_compressed(path, x=np.ones(3)), "not a file that ais_jax wrote"),
        (lambda path: rewrite(path, version=3), "version 3, which is newer"),
        (lambda path: rewrite(path, extra=np.array([print])), "pickled"),
        (compress, "compressed"),
        (declare_a_petabyte, "declares an array size"),
        (
            lambda path: rewrite(path, ('"batch_size": ', '"batch_size": 99999999999')),
            "absurd size",
        ),
        (lambda path: rewrite(path, ('"student_t"', '"os.getcwd"')), "class 'os.getcwd'"),
        (lambda path: rewrite(path, ('"ess":', '"expect":')), "other fields"),
        (lambda path: rewrite(path, **{"content.ess": np.ones(3)}), r"ess has shape \(3,\)"),
        (lambda path: rewrite(path, **{"content.mean.value": 1.0}), r"saved with \(2,\)"),
    ],
)
def test_a_wrong_file_is_refused_with_the_reason(path, result, spoil, message):
    aj.save(path, result)
    spoil(path)
    with pytest.raises(ValueError, match=message):
        aj.load(path)


def test_a_full_disk_leaves_the_old_file(path, result, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    aj.save(path, METHOD.proposal)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*is whole"):
        aj.save(path, result)
    assert_same(aj.load(path), METHOD.proposal)
    assert os.listdir(path.parent) == [path.name]


def test_bad_arguments(path, result):
    with pytest.raises(TypeError, match="path must be a string"):
        aj.save(result, path)
    with pytest.raises(TypeError, match="a result or a proposal"):
        aj.save(path, METHOD)
    with pytest.raises(IsADirectoryError):
        aj.save(path.parent, result)
    with pytest.raises(FileNotFoundError, match="Cannot write"):
        aj.save(path / "below", result)
    with pytest.raises(FileNotFoundError):
        aj.load(path)
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(lambda it: aj.save(path, it))(METHOD.proposal)
