"""The variables that a black box reads, by name, so that they can be told from its code."""

import collections
import contextlib
import dis
import functools
import os
import sys
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from ais_jax.functions.fingerprint import fingerprint, is_library

_DEEPEST = 20
_COLLECTIONS = (list, tuple, set, frozenset, collections.deque)


def variables_of(**roots: Any) -> dict[str, str]:
    """A digest of each number, array and word that can be reached through a user's own code."""
    found: dict[str, dict[str, None]] = {}
    seen: dict[int, Any] = {}

    def visit(name: str, value: Any, depth: int) -> None:
        if _is_data(value):
            # Two closures of one function have variables of the same name.
            found.setdefault(name, {})[fingerprint(value)] = None
        elif id(value) not in seen and depth < _DEEPEST:
            seen[id(value)] = value
            # Anything can be among a function's variables, such as a handle that is closed.
            with contextlib.suppress(Exception):
                for inner, part in list(_parts(name, value)):
                    visit(inner, part, depth + 1)

    for name, root in roots.items():
        visit(name, root, 0)
    return {name: "".join(digests) for name, digests in found.items()}


def _is_data(value: Any, depth: int = 0) -> bool:
    if isinstance(value, str):
        # A path may lead to a scratch folder that is new in each process.
        return "/" not in value and os.sep not in value
    if isinstance(value, _COLLECTIONS) and not hasattr(value, "_fields"):
        return depth < _DEEPEST and all(_is_data(item, depth + 1) for item in value)
    return np.isscalar(value) or isinstance(value, range) or hasattr(type(value), "__array__")


def _parts(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, types.FunctionType):
        yield from _read_by(value)
    elif isinstance(value, types.MethodType):
        yield from ((name, value.__func__), (name, value.__self__))
    elif isinstance(value, functools.partial):
        yield from ((name, value.func), (f"{name}.args", value.args), (name, value.keywords))
    elif isinstance(value, dict):
        yield from ((f"{name}[{k!r}]", it) for k, it in value.items() if isinstance(k, str | int))
    elif isinstance(value, list | tuple):
        yield from ((f"{name}[{k}]", it) for k, it in enumerate(value))
    elif isinstance(value, type):
        for base in filter(_is_own, value.__mro__):
            for key, member in vars(base).items():
                if not key.startswith(("__", "_abc_")) or key == "__call__":
                    inner = getattr(member, "fget", None) or getattr(member, "__func__", member)
                    yield f"{base.__name__}.{key}", inner
    elif _is_own(type(value)) or isinstance(value, types.SimpleNamespace):
        slots = (key for base in type(value).__mro__ for key in vars(base).get("__slots__", ()))
        state = {key: getattr(value, key, None) for key in slots} | getattr(value, "__dict__", {})
        yield from ((f"{name}.{key}", it) for key, it in state.items() if key != "_cache")
        yield name, type(value)
    elif callable(value):
        yield name, getattr(value, "__wrapped__", None)


def _is_own(kind: type) -> bool:
    return not is_library(sys.modules.get(kind.__module__))


def _read_by(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    code, scope = function.__code__, function.__globals__
    own = dict(zip(code.co_varnames[: code.co_argcount][::-1], (function.__defaults__ or ())[::-1]))  # noqa: B905
    for key, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # An empty cell.
            own[key] = cell.cell_contents
    for key, value in (own | (function.__kwdefaults__ or {})).items():
        yield f"{function.__name__}'s {key}", value
    if is_library(sys.modules.get(scope.get("__name__", ""))):
        return
    codes = [code]
    for outer in codes:
        codes += [inner for inner in outer.co_consts if isinstance(inner, types.CodeType)]
    steps = (step for it in codes for step in dis.get_instructions(it))
    found = [(it.argval, scope.get(it.argval)) for it in steps if it.opname == "LOAD_GLOBAL"]
    # The list grows, as for ``package.module.constant``.
    followed = set()
    for _, item in found:
        if isinstance(item, types.ModuleType) and item not in followed and not is_library(item):
            followed.add(item)
            keys = (key for it in codes for key in it.co_names)
            found += [(f"{item.__name__}.{key}", vars(item).get(key)) for key in keys]
    yield from dict(found).items()
