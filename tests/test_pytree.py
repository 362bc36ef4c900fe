import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ais_jax._closures import Opaque
from ais_jax._pytree import Partition, Pytree, static

pytestmark = pytest.mark.core


class Doubler(Pytree):
    x: jax.Array

    def apply(self):
        return 2 * self.x


class Tripler(Pytree):
    x: jax.Array

    def apply(self):
        return 3 * self.x


class Power(Pytree):
    x: jax.Array
    exponent: int = static(default=2)


class Checked(Pytree):
    def __init__(self, x, label):
        if x.min() < 0:
            raise ValueError("x must not be negative")
        self.x, self.label = x, label


def test_look_alike_classes_never_share_a_compiled_program():
    apply = jax.jit(lambda node: node.apply())
    results = [float(apply(kind(np.ones(())))) for kind in (Doubler, Tripler) * 100]
    assert results == [2, 3] * 100


def test_only_a_new_static_value_traces_again():
    traced = []

    @jax.jit
    def evaluate(node):
        traced.append(node.exponent)
        return node.x**node.exponent

    nodes = Power(2.0), Power(3.0), Power(2.0, 3), Power(4.0, 2)
    assert [evaluate(node) for node in nodes] == [4, 9, 8, 16]
    assert traced == [2, 3]
    [(path, leaf)] = jax.tree.leaves_with_path(Power(5.0))
    assert (jax.tree_util.keystr(path), leaf) == (".x", 5)


def test_transformations_skip_init_and_keep_other_attributes():
    node = Checked(np.arange(3.0), "name")
    slopes = jax.jit(jax.vmap(jax.grad(lambda node: -(node.x**2))))(node)
    assert (type(slopes), slopes.label) == (Checked, "name")
    np.testing.assert_array_equal(slopes.x, [0, -2, -4])


def test_replace_copies_and_forgets_what_was_remembered():
    node = Power(2.0)
    assert node._remember("value", lambda: 1) == node._remember("value", lambda: 2) == 1
    assert jax.tree.structure(node) == jax.tree.structure(Power(2.0))
    changed = node.replace(x=3.0)
    assert changed._remember("value", lambda: 2) == 2
    assert (repr(node), changed.x) == ("Power(x=2.0, exponent=2)", 3)
    with pytest.raises(TypeError, match="Power has no field 'y'"):
        node.replace(y=1)


def test_a_tracer_is_not_remembered():
    node = Power(2.0)
    jax.eval_shape(lambda x: node._remember("value", lambda: x), 1.0)
    assert node._remember("value", lambda: 7) == 7


def test_partition_traces_arrays_and_fixes_the_rest():
    seen = []

    @jax.jit
    def evaluate(parts):
        tree = parts.join()
        seen.append((tree["how"], tree["times"], tree["nothing"]))
        return getattr(jnp, tree["how"])(tree["data"]) * tree["times"]

    def call(how, data):
        return evaluate(
            Partition({"how": how, "data": np.array(data), "times": 2, "nothing": None})
        )

    assert [call("sum", [1, 2]), call("sum", [3, 4]), call("max", [3, 4])] == [6, 14, 8]
    assert seen == [("sum", 2, None), ("max", 2, None)]


def test_opaque_compares_plain_data_by_value_and_type():
    first, second = (Opaque([1, "a", {"b": np.ones(2)}]) for _ in range(2))
    assert first == second
    assert hash(first) == hash(second)
    assert len({Opaque(value) for value in (1, 1.0, True, [1], (1,))}) == 5


def test_opaque_notices_a_changed_object():
    model = types.SimpleNamespace(scale=1, data=np.zeros(2))
    model.itself = model
    versions = [Opaque(model), Opaque(model)]
    model.scale = 2
    versions.append(Opaque(model))
    model.data[0] = 1
    versions.append(Opaque(model))
    assert versions[0] == versions[1]
    assert len(set(versions)) == 3
