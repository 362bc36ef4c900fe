"""The base class that makes an object a JAX pytree, and helpers that act on whole trees."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike

from ais_jax._closures import Opaque, forget_stale_code
from ais_jax._device import device

T = TypeVar("T")

_CACHE = "_cache"
# On a GPU a reduction is a kernel of its own, and a few terms written out are not.
_MOST_WRITTEN_OUT = 32


with jax.ensure_compile_time_eval():
    _TOP_LEVEL = get_opaque_trace_state()


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that is part of the structure: hashable, and a new value recompiles."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(field_specifiers=(static, dataclasses.field), eq_default=False)
class Pytree:
    """Subclass this, annotate the fields, and instances pass through ``jit`` and ``vmap``.

    A subclass gets a dataclass's ``__init__`` unless it has its own. JAX rebuilds instances
    without calling ``__init__``, so checks there run once, on what the user gave. Treat
    instances as immutable and use :meth:`replace`.
    """

    def __init_subclass__(cls) -> None:
        if any("ClassVar" not in str(kind) for kind in inspect.get_annotations(cls).values()):
            dataclasses.dataclass(cls, eq=False, repr=False, init="__init__" not in vars(cls))
        _register(cls)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        if unknown := changes.keys() - vars(self).keys():
            fields = ", ".join(name for name in vars(self) if not name.startswith("_"))
            raise TypeError(
                f"{type(self).__name__} has no field {sorted(unknown)[0]!r}. It has: {fields}."
            )
        changed = copy.copy(self)
        vars(changed).pop(_CACHE, None)
        vars(changed).update(changes)
        return changed

    def _remember(self, name: str, compute: Callable[[], T]) -> T:
        """Compute once. A tracer is never kept, since it would outlive its trace."""
        cache: dict[str, T] = vars(self).setdefault(_CACHE, {})
        if name in cache:
            return cache[name]
        value = compute()
        if not is_traced(value):
            cache[name] = value
        return value

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"


def _register(cls: type) -> None:
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    is_static = {field.name: field.metadata.get("static", False) for field in fields}
    traced = tuple(sorted(name for name in is_static if not is_static[name]))
    untraced = sorted(name for name in is_static if is_static[name])
    usual = {*is_static}, {*is_static, _CACHE}

    def split(node: Any) -> tuple[list[Any], Hashable]:
        # Every compiled call comes here for each node, and most nodes hold just their fields.
        if (held := vars(node)).keys() in usual:
            constants = tuple([(name, held[name]) for name in untraced])
            return [held[name] for name in traced], (cls, traced, constants)
        names, children, fixed = [], [], []
        for name, value in sorted(vars(node).items()):
            if name == _CACHE:
                continue
            if is_static[name] if name in is_static else not _holds_only_arrays(value):
                fixed.append((name, value if name in is_static else Opaque(value)))
            else:
                names.append(name)
                children.append(value)
        # The class is in the structure because JAX 0.10 can confuse look-alike classes in
        # its jit cache.
        return children, (cls, tuple(names), tuple(fixed))

    def split_with_keys(node: Any) -> tuple[list[tuple[Any, Any]], Hashable]:
        children, structure = split(node)
        keys = map(jax.tree_util.GetAttrKey, structure[1])  # type: ignore[index]
        return list(zip(keys, children, strict=True)), structure

    def join(structure: Any, children: Any) -> Any:
        node: Any = object.__new__(cls)
        vars(node).update(zip(structure[1], children, strict=True))
        vars(node).update((k, v if k in is_static else v.content) for k, v in structure[2])
        return node

    jax.tree_util.register_pytree_with_keys(cls, split_with_keys, join, split)


def _holds_only_arrays(tree: Any) -> bool:
    return all(isinstance(leaf, Array | np.ndarray) for leaf in jax.tree.leaves(tree))


class Partition(Pytree):
    """A tree whose arrays are traced while its other leaves, such as strings, are fixed."""

    arrays: list[Array | None]
    structure: Any = static()
    others: Opaque = static()

    def __init__(self, tree: Any) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        numeric = [_is_numeric_array(leaf) for leaf in leaves]
        self.arrays = [leaf if keep else None for leaf, keep in zip(leaves, numeric, strict=True)]
        self.others = Opaque([None if k else leaf for leaf, k in zip(leaves, numeric, strict=True)])

    def join(self) -> Any:
        """The tree as it was given."""
        pairs = zip(self.arrays, self.others.content, strict=True)
        return jax.tree.unflatten(self.structure, [b if a is None else a for a, b in pairs])


def up_to_date(tree: T) -> T:
    """The tree, with a new structure if a function or an object in it has changed since."""
    forget_stale_code(jax.tree.structure(tree))
    nodes, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Partition))
    has_changed = False
    for number, node in enumerate(nodes):
        if isinstance(node, Partition) and (now := Opaque(node.others.content)) != node.others:
            nodes[number], has_changed = node.replace(others=now), True
    return jax.tree.unflatten(structure, nodes) if has_changed else tree


def _is_numeric_array(leaf: Any) -> bool:
    is_numpy = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
    return isinstance(leaf, Array) or (is_numpy and fits(leaf))


def fits(leaf: Any) -> bool:
    """Whether JAX would at most round these numbers. In 32 bits it wraps, overflows and flushes."""
    if not isinstance(leaf, int | float | complex | np.ndarray | np.generic):
        return True
    if np.ma.is_masked(leaf):
        return False
    array = np.asarray(leaf)
    if array.dtype.kind not in "iufc" or not array.size:
        return True
    if (narrow := np.dtype(jax.dtypes.canonicalize_dtype(array.dtype))) == array.dtype:
        return True
    if narrow.kind in "iu":
        return bool(np.iinfo(narrow).min <= array.min() and array.max() <= np.iinfo(narrow).max)
    # An entry that underflows beside larger ones is only rounded.
    largest, limits = np.abs(array).max(where=np.isfinite(array), initial=0), np.finfo(narrow)
    return bool(largest == 0 or limits.tiny <= largest <= limits.max)


def is_traced(tree: Any) -> bool:
    """Whether any value is unknown until the compiled code runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """Whether this call is inside a transformation, even if all its arguments are constants."""
    return bool(get_opaque_trace_state() != _TOP_LEVEL)


def held_fixed(tree: T) -> T:
    """The tree as a constant to differentiation."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


def select(condition: ArrayLike, chosen: T, other: T) -> T:
    """``where`` on every leaf. A Python bool is settled while tracing."""
    if isinstance(condition, bool):
        return chosen if condition else other
    result: T = jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
    return result


def when(condition: ArrayLike, change: Callable[[T], T], value: T) -> T:
    """``change(value)`` if the condition holds, without computing it otherwise."""
    if isinstance(condition, bool):
        return change(value) if condition else value
    result: T = lax.cond(condition, change, lambda same: same, value)
    return result


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    result: T = jax.tree.map(lambda leaf: leaf[index], tree)
    return result


def put(tree: T, index: ArrayLike, row: T) -> T:
    """Set one row of every leaf."""
    result: T = jax.tree.map(
        lambda rows, new: overwrite(rows, jnp.asarray(new, rows.dtype)[None], index, 0),
        tree,
        row,
    )
    return result


def stack(trees: Sequence[T]) -> T:
    """One tree whose leaves have a new leading axis."""
    result: T = jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
    return result


def repeat(tree: T, count: int) -> T:
    """``count`` copies, stacked."""
    result: T = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), tree)
    return result


def all_finite(tree: Any) -> Array:
    """Whether no leaf holds NaN or an infinity."""
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)]
    if not device().is_cpu and sum(map(len, leaves)) <= _MOST_WRITTEN_OUT:
        flags = (flag for leaf in leaves for flag in jnp.unstack(jnp.isfinite(leaf)))
        return functools.reduce(jnp.logical_and, flags, jnp.asarray(True))
    return jnp.isfinite(jnp.concatenate(leaves)).all() if leaves else jnp.asarray(True)


def overwrite(array: Array, part: Array, start: ArrayLike, axis: int) -> Array:
    """The array with ``part`` from ``start`` on along one axis."""
    starts = [jnp.int32(start if k == axis else 0) for k in range(array.ndim)]
    return overwrite_at(array, part, starts)


def overwrite_at(array: Array, part: Array, starts: list[Array]) -> Array:
    """``lax.dynamic_update_slice``.

    ``vmap`` turns that into a scatter, whose check of the bounds takes a GPU three more kernels.
    """
    written: Array = (_plain if device().is_cpu else _differentiable)(array, part, starts)
    return written


def _plain(array: Array, part: Array, starts: list[Array]) -> Array:
    return lax.dynamic_update_slice(array, part, starts, allow_negative_indices=False)


_batchable = jax.custom_batching.custom_vmap(_plain)


@_batchable.def_vmap
def _of_many(count: int, is_batched: Any, *inputs: Any) -> tuple[Array, bool]:
    if any(is_batched[2]):
        axes = jax.tree.map(lambda batched: 0 if batched else None, is_batched)
        return jax.vmap(_plain, tuple(axes))(*inputs), True
    array, part = (
        it if batched else lax.broadcast(it, (count,))
        for it, batched in zip(inputs[:2], is_batched, strict=False)
    )
    return _batchable(array, part, [jnp.int32(0), *inputs[2]]), True


_differentiable = jax.custom_jvp(lambda *inputs: _batchable(*inputs))
_differentiable.defjvp(lambda inputs, tangents: jax.jvp(_plain, inputs, tangents))


def keys_as_words(tree: T) -> T:
    """NumPy cannot hold a random key, such as one in ``args``, but it can hold its words."""
    plain: T = jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, tree)
    return plain


def with_keys_of(like: T, plain: T) -> T:
    """Undo :func:`keys_as_words`, where ``like`` has keys."""

    def restore(old: Any, leaf: Any) -> Any:
        if not is_key(old):
            return leaf
        return jax.random.wrap_key_data(leaf, impl=_implementation(old))

    tree: T = jax.tree.map(restore, like, plain)
    return tree


def _implementation(key: Any) -> Any:
    """That of a key, or of its shape alone."""
    found = []
    jax.eval_shape(lambda it: found.append(jax.random.key_impl(it)), key)
    return found[0]


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
