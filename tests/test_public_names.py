"""Programs are written against ``public_names.txt``, which says what an edit to it may do."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import pytest

import ais_jax as aj
from ais_jax.solvers.integral.result import IntegralHistory
from ais_jax.solvers.posterior.modes import Mode
from ais_jax.solvers.rare_event.design_points import DesignPoint
from ais_jax.solvers.rare_event.regions import Region
from ais_jax.tuning.result import TuningHistory

pytestmark = pytest.mark.core


def read_pinned():
    """For each module, each name's line and the lines of its members."""
    modules = {}
    for line in Path(__file__).with_name("public_names.txt").read_text().splitlines():
        if line.startswith("["):
            names = modules[line.strip("[]")] = {}
        elif line.startswith(" "):
            names[next(reversed(names))].append(line.strip())
        elif line and not line.startswith("#"):
            names[name_in(line)] = [line]
    return modules


def name_in(line):
    return re.match(r"(?:class |module )?(\w+)", line)[1]


def parameters(function):
    """The signature without its annotations and without ``self``."""
    given = inspect.signature(function).parameters.values()
    bare = [it.replace(annotation=it.empty) for it in given if it.name != "self"]
    return str(inspect.Signature(bare)).replace(repr(dataclasses.MISSING), "...")


def describe(module, name, is_built):
    """The line of a name. Only a class that users build has a public constructor."""
    value = getattr(module, name)
    if inspect.ismodule(value):
        assert importlib.import_module(f"{module.__name__}.{name}") is value
        return f"module {name}"
    if module is not aj and getattr(aj, name, None) is value:
        return f"{name} = ais_jax.{name}"
    if not inspect.isclass(value):
        return name + parameters(value)
    bases = [kind.__name__ for kind in value.__mro__[1:] if is_public(kind)]
    constructor = parameters(value) if is_built else ""
    return f"class {name}{constructor}" + "".join(f" < {base}" for base in bases[:1])


def is_public(kind):
    return kind in (list, RuntimeError) or kind in [getattr(aj, name) for name in aj.__all__]


def describe_member(kind, name):
    """The line of a method or an attribute, or ``None`` if there is none."""
    if inspect.isroutine(member := getattr(kind, name, None)):
        return name + parameters(member)
    is_field = any(name in inspect.get_annotations(base) for base in kind.__mro__)
    is_set = inspect.isfunction(kind.__init__) and name in kind.__init__.__code__.co_names
    return name if hasattr(kind, name) or is_field or is_set else None


PINNED = read_pinned()
RETURNED = "what calls return"


def test_every_public_module_is_pinned():
    inner = {f"ais_jax.{name}" for name in aj.__all__ if inspect.ismodule(getattr(aj, name))}
    assert set(PINNED) == {"ais_jax", RETURNED, *inner}


@pytest.mark.parametrize("path", [path for path in PINNED if path != RETURNED])
def test_names_and_signatures(path):
    module = importlib.import_module(path)
    assert sorted(module.__all__) == sorted(PINNED[path])
    for name, (line, *members) in PINNED[path].items():
        assert describe(module, name, "(" in line) == line
        assert [describe_member(getattr(module, name), name_in(it)) for it in members] == members


def test_the_members_of_classes_that_have_no_public_name():
    kinds = {
        kind.__name__: kind for kind in (DesignPoint, IntegralHistory, Mode, Region, TuningHistory)
    }
    assert set(kinds) == set(PINNED[RETURNED])
    for name, (_, *members) in PINNED[RETURNED].items():
        assert [describe_member(kinds[name], name_in(it)) for it in members] == members
