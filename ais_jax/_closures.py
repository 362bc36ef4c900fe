"""What a user's Python code reads, so that once that changes it never gets an old answer.

A target is simply traced again. This is for code that JAX holds in a pytree's structure, and for
black boxes, which cannot be traced.
"""

import contextlib
import dis
import functools
import sys
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

# Their globals hold caches, and none of a user's numbers.
_LIBRARIES = (sys.stdlib_module_names - {"__main__"}) | {
    *("ais_jax", "jax", "jaxlib", "numpy", "scipy", "optax"),
    *("distrax", "equinox", "flowjax", "numpyro", "pandas", "paramax"),
}
# How many objects deep attributes are followed.
_DEPTH = 3


class Opaque:
    """Any object as part of a pytree's structure. It compares unequal once it is changed.

    So does a function, once a variable that it reads is changed.
    """

    def __init__(self, content: Any) -> None:
        self.content = content
        self._key = _snapshot(content, _DEPTH, set())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and self._key == other._key


# What each class or function in a pytree's structure read when it was last seen.
_LAST_SEEN: weakref.WeakKeyDictionary[Any, Opaque] = weakref.WeakKeyDictionary()


def forget_stale_code(structure: Any) -> None:
    """Drop JAX's caches if a user's code in this structure reads something that has changed.

    JAX knows a class or a static function by its identity alone. A version in the structure would
    not reach other libraries' pytrees, and would set apart instances that a rule builds afresh.
    """
    now = {code: Opaque(_runs_with(code)) for code in set(_code_within(structure))}
    if any(_LAST_SEEN.get(code, own) != own for code, own in now.items()):
        jax.clear_caches()
    _LAST_SEEN.update(now)


def holds_users_code(structure: Any) -> bool:
    """Whether a pytree of this structure may run code that is no library's."""
    return any(True for _ in _code_within(structure, opaque=True))


def _code_within(part: Any, opaque: bool = False) -> Iterator[Any]:
    if isinstance(part, jax.tree_util.PyTreeDef):
        part = part.node_data(), *part.children()
    if isinstance(part, tuple | list):
        for item in part:
            yield from _code_within(item, opaque)
    elif isinstance(part, Opaque):
        yield from [part] * opaque
    elif isinstance(part, type | types.FunctionType) and not is_library(part.__module__):
        yield part


def is_library(module: str | None) -> bool:
    """Whether a module of this name belongs to Python or to a library that we know."""
    return (module or "").partition(".")[0] in _LIBRARIES


def variables_within(root: Any) -> list[Any]:
    """The NumPy arrays and numbers, and the functions, that a function reads or calls."""
    found, seen, queue = [], {}, [(root, _DEPTH)]
    for value, depth in queue:
        if isinstance(value, int | float | str | Array | types.ModuleType) or id(value) in seen:
            continue
        seen[id(value)] = value
        if isinstance(value, np.ndarray | np.generic):
            found.append(value)
        elif is_pandas(value):
            columns = [value] if value.ndim == 1 else [column for _, column in value.items()]
            found += [column.to_numpy() for column in columns]
        elif isinstance(value, list | tuple | dict):
            queue += [(it, depth) for it in (value.values() if isinstance(value, dict) else value)]
        else:
            found += [value] if callable(value) else []
            queue += [(it, depth) for it in _runs_with(value)]
            if depth and not isinstance(value, type) and hasattr(value, "__dict__"):
                queue.append((vars(value), depth - 1))
    return found


def is_pandas(value: Any) -> bool:
    """Whether this is a Series or a DataFrame. The package never imports pandas."""
    return hasattr(type(value), "iloc")


def _snapshot(value: Any, depth: int, seen: set[tuple[int, int]]) -> Any:
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        return type(value), value
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, hash(value.tobytes())
    if isinstance(value, tuple):
        return type(value), tuple(_snapshot(item, depth, seen) for item in value)
    if isinstance(value, Array) or (id(value), depth) in seen:
        return _Identity(value)
    seen.add((id(value), depth))
    if isinstance(value, list):
        return type(value), _snapshot(tuple(value), depth, seen)
    if isinstance(value, dict):
        return tuple((name, _snapshot(item, depth, seen)) for name, item in [*value.items()])
    parts = _snapshot(_runs_with(value), depth, seen)
    if depth == 0 or isinstance(value, type | types.ModuleType) or not hasattr(value, "__dict__"):
        return _Identity(value), parts
    return _Identity(value), parts, _snapshot(vars(value), depth - 1, seen)


def _runs_with(value: Any) -> tuple[Any, ...]:
    """What calling this, or one of its methods, depends on beside its own attributes."""
    if isinstance(value, types.FunctionType):
        read = (it for _, it in read_by(value, is_library, "LOAD_GLOBAL", "LOAD_NAME"))
        return *read, value.__defaults__, value.__kwdefaults__
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    kind = value if isinstance(value, type) else type(value)
    return tuple(member for _, member in members(kind, is_library))


def members(kind: type, is_fixed: Callable[[str], bool]) -> Iterator[tuple[str, Any]]:
    """The methods and constants of a class by name, but for those from modules that are fixed."""
    for base in (it for it in kind.__mro__ if not is_fixed(it.__module__)):
        for name, member in vars(base).items():
            if name == "__call__" or not name.startswith(("__", "_abc_")):
                inner = getattr(member, "fget", None) or getattr(member, "__func__", member)
                yield f"{base.__name__}.{name}", inner


def read_by(
    function: types.FunctionType, is_fixed: Callable[[str], bool], *loads: str
) -> list[tuple[str, Any]]:
    """By name, what it closes over, the globals that it loads, and what it names in their modules.

    Modules that are fixed are not entered. ``loads`` are the instructions that count.
    """
    found, scope = [], function.__globals__
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The cell is empty.
            found.append((f"{function.__name__}'s {name}", cell.cell_contents))
    if is_fixed(scope.get("__name__", "")):
        return found
    global_names, names = _names(function.__code__, loads)
    found += [(name, scope.get(name)) for name in global_names]
    entered = set()
    # The list grows, as for ``package.module.constant``.
    for _, item in found:
        if (
            isinstance(item, types.ModuleType)
            and item not in entered
            and not is_fixed(item.__name__)
        ):
            entered.add(item)
            found += [(f"{item.__name__}.{name}", vars(item).get(name)) for name in names]
    return found


@functools.lru_cache(maxsize=1024)
def _names(outer: types.CodeType, loads: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """The globals that it reads, and all its names, which include those of attributes."""
    codes = [outer]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
    steps = (step for code in codes for step in dis.get_instructions(code))
    read = [step.argval for step in steps if step.opname in loads]
    return read, [name for code in codes for name in code.co_names]


class _Identity:
    """Compares by identity, and keeps the object alive so that its address is not reused."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __hash__(self) -> int:
        return id(self.content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.content is other.content
