"""A digest of a problem that is the same in every process."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import functools
import hashlib
import io
import logging
import os
import random
import re
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from ais_jax._closures import Opaque, members, read_by
from ais_jax._pytree import Partition
from ais_jax.functions.program import Program

_DEEPEST = 100
_PLAIN = (bool, int, float, complex, str, bytes, range, slice, os.PathLike, np.dtype)
# The state of these says nothing of the problem, and may differ at every call.
_INCIDENTAL = (
    *(np.random.Generator, np.random.RandomState, random.Random),
    *(logging.Logger, io.IOBase, concurrent.futures.Executor),
)

_DEEPEST_NAMED = 20
_COLLECTIONS = (list, tuple, set, frozenset, collections.deque)


@dataclasses.dataclass
class WithoutData:
    """Stands for a program's operations, where its data have a digest of their own."""

    program: Program


def fingerprint(*values: Any, stand_in: Callable[[Any], Any] = lambda it: it) -> str:
    """Of arrays, programs, objects and functions, with the variables that those read.

    ``stand_in`` gives what each object within them is taken for.
    """
    return _digests(values, stand_in)[id(values)][1].hex()[:32]


def floats_within(value: Any) -> list[str]:
    """The fingerprints of the float arrays that can be reached from a value, sorted."""
    arrays = (it for it in _digests(value).values() if isinstance(it[0], Array | np.ndarray))
    return sorted({own.hex()[:32] for it, own in arrays if jnp.issubdtype(it.dtype, jnp.floating)})


def _digests(
    root: Any, stand_in: Callable[[Any], Any] = lambda it: it
) -> dict[int, tuple[Any, bytes]]:
    """Everything that can be reached, with its digest, by its address."""
    seen: dict[int, tuple[Any, bytes]] = {}

    def visit(value: Any, depth: int) -> bytes:
        if id(value) in seen or depth > _DEEPEST:
            return seen.get(id(value), (None, b""))[1]
        # The value is kept so that its address is not reused.
        seen[id(value)] = value, b""
        own = hashlib.sha256()
        try:
            parts = list(_parts(stand_in(value)))
        except Exception:
            # Anything can be among a function's variables, such as a handle that is closed.
            if isinstance(value, core.ClosedJaxpr | core.Jaxpr | Program | WithoutData | Array):
                raise
            parts = [type(value)]
        for part in parts:
            own.update(hashlib.sha256(part).digest() if _is_raw(part) else visit(part, depth + 1))
        seen[id(value)] = value, own.digest()
        return own.digest()

    visit(root, 0)
    return seen


def _is_raw(part: Any) -> bool:
    return isinstance(part, bytes | memoryview)


def _parts(value: Any) -> Iterator[Any]:
    if value is None or isinstance(value, _PLAIN):
        yield repr(value).encode()
    elif isinstance(value, types.ModuleType):
        yield value.__name__.encode()
    elif isinstance(value, type):
        yield value.__name__, [it for _, it in members(value, _is_installed)]
    elif isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield jax.random.key_data(value)
    elif hasattr(type(value), "__array__"):
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}".encode()
        yield array.tolist() if array.dtype.hasobject else array.ravel().view(np.uint8).data
    elif isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        yield from _operations(value)
    elif isinstance(value, list | tuple | collections.deque):
        yield from value
    elif isinstance(value, dict):
        yield from sorted(value.items(), key=lambda item: _without_address(item[0]))
    elif isinstance(value, set | frozenset):
        yield sorted(map(_without_address, value))
    elif isinstance(value, Program | WithoutData):
        program = value if isinstance(value, Program) else value.program
        yield from _operations(program.trace.jaxpr, program.data[: program.trace.num_consts])
        yield program.output, data_in_order_of_use(program) if program is value else []
    elif isinstance(value, Partition):
        yield [value.join()]
    elif isinstance(value, Opaque):
        yield [value.content]
    elif isinstance(value, jax.tree_util.PyTreeDef):
        yield value.node_data(), value.children()
    elif isinstance(value, types.CodeType):
        yield value.co_code, value.co_consts, value.co_names
    elif isinstance(value, types.FunctionType):
        read = [it for _, it in read_by(value, _is_installed, "LOAD_GLOBAL")]
        yield value.__code__, value.__defaults__, value.__kwdefaults__, read
    elif isinstance(value, types.MethodType):
        yield value.__func__, value.__self__
    elif isinstance(value, functools.partial):
        yield value.func, value.args, value.keywords
    else:
        yield from _attributes(value)


def _attributes(value: Any) -> Iterator[Any]:
    kind = type(value)
    yield kind, getattr(value, "__name__", None) if callable(value) else None
    if isinstance(value, _INCIDENTAL):
        return
    # Such as a jitted or cached function.
    if callable(value) and hasattr(value, "__wrapped__") and not any(members(kind, _is_installed)):
        yield value.__wrapped__
        return
    slots = (name for base in kind.__mro__ for name in vars(base).get("__slots__", ()))
    state = {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
    state |= getattr(value, "__dict__", {})
    # A cache and a pool of workers change no value.
    state = {name: item for name, item in state.items() if name not in ("_cache", "_workers")}
    yield state if hasattr(value, "__dict__") or state else _without_address(value)


def _is_installed(name: str) -> bool:
    """Whether the module of this name is installed, and so no part of the user's own code."""
    if (module := sys.modules.get(name)) is None or name == "__main__":
        return False
    package, file = module.__name__.partition(".")[0], vars(module).get("__file__") or ""
    return package == "ais_jax" or package in sys.stdlib_module_names or "-packages" in file


def data_in_order_of_use(program: Program) -> list[Any]:
    """A program's arrays, whose order as its inputs may differ between processes."""
    jaxpr = program.trace.jaxpr
    data = dict(zip(jaxpr.invars[1:], program.data, strict=True))
    uses = [*(it for equation in jaxpr.eqns for it in equation.invars), *jaxpr.outvars]
    return [data.pop(it) for it in uses if not isinstance(it, core.Literal) and it in data]


def _operations(jaxpr: Any, closure: list[Any] | None = None) -> Iterator[Any]:
    """Printing would leave out constants, and put in names and addresses.

    ``closure`` holds the constants of a program's own jaxpr, which has them as inputs.
    """
    is_outermost = closure is not None
    if isinstance(jaxpr, core.ClosedJaxpr):
        yield closure if is_outermost else list(jaxpr.consts)
        jaxpr = jaxpr.jaxpr
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Any:
        if isinstance(variable, core.Literal):
            return np.asarray(variable.val)
        return f"{numbers.setdefault(variable, len(numbers))}{variable.aval}"

    def parameter(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return list(map(parameter, value))
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr | np.ndarray):
            return value
        return getattr(value, "callback_func", None) if callable(value) else _without_address(value)

    yield list(map(name, jaxpr.invars[:1] if is_outermost else [*jaxpr.constvars, *jaxpr.invars]))
    for equation in jaxpr.eqns:
        params = equation.params.items()
        given = {k: parameter(v) for k, v in params if k != "name" and not _is_thunk(v)}
        yield equation.primitive.name, list(map(name, [*equation.invars, *equation.outvars])), given
    yield list(map(name, jaxpr.outvars))


def _is_thunk(value: Any) -> bool:
    return type(value).__name__ == "WrappedFun"


def _without_address(value: Any) -> str:
    return re.sub("0x[0-9a-f]{6,}", "", repr(value))


def variables_of(**roots: Any) -> dict[str, str]:
    """A digest of each number, array and word that can be reached through a user's own code.

    They are kept by name, so that a black box's variables can be told from its code.
    """
    found: dict[str, dict[str, None]] = {}
    seen: dict[int, Any] = {}

    def visit(name: str, value: Any, depth: int) -> None:
        if _is_data(value):
            # Two closures of one function have variables of the same name.
            found.setdefault(name, {})[fingerprint(value)] = None
        elif id(value) not in seen and depth < _DEEPEST_NAMED:
            seen[id(value)] = value
            # Anything can be among a function's variables, such as a handle that is closed.
            with contextlib.suppress(Exception):
                for inner, part in list(_named_parts(name, value)):
                    visit(inner, part, depth + 1)

    for name, root in roots.items():
        visit(name, root, 0)
    return {name: "".join(digests) for name, digests in found.items()}


def _is_data(value: Any, depth: int = 0) -> bool:
    if isinstance(value, str):
        # A path may lead to a scratch folder that is new in each process.
        return "/" not in value and os.sep not in value
    if isinstance(value, _COLLECTIONS) and not hasattr(value, "_fields"):
        return depth < _DEEPEST_NAMED and all(_is_data(item, depth + 1) for item in value)
    return np.isscalar(value) or isinstance(value, range) or hasattr(type(value), "__array__")


def _named_parts(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, types.FunctionType):
        code, defaults = value.__code__, (value.__defaults__ or ())[::-1]
        given = dict(zip(code.co_varnames[: code.co_argcount][::-1], defaults, strict=False))
        for key, default in (given | (value.__kwdefaults__ or {})).items():
            yield f"{value.__name__}'s {key}", default
        yield from dict(read_by(value, _is_installed, "LOAD_GLOBAL")).items()
    elif isinstance(value, types.MethodType):
        yield from ((name, value.__func__), (name, value.__self__))
    elif isinstance(value, functools.partial):
        yield from ((name, value.func), (f"{name}.args", value.args), (name, value.keywords))
    elif isinstance(value, dict):
        yield from ((f"{name}[{k!r}]", it) for k, it in value.items() if isinstance(k, str | int))
    elif isinstance(value, list | tuple):
        yield from ((f"{name}[{k}]", it) for k, it in enumerate(value))
    elif isinstance(value, type):
        yield from members(value, _is_installed)
    elif not _is_installed(type(value).__module__) or isinstance(value, types.SimpleNamespace):
        slots = (key for base in type(value).__mro__ for key in vars(base).get("__slots__", ()))
        state = {key: getattr(value, key, None) for key in slots} | getattr(value, "__dict__", {})
        yield from ((f"{name}.{key}", it) for key, it in state.items() if key != "_cache")
        yield name, type(value)
    elif callable(value):
        yield name, getattr(value, "__wrapped__", None)
