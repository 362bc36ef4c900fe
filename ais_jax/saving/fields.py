"""Taking an object apart into named fields, and putting it together without running its code."""

import dataclasses
import string
from typing import Any

import jax
import numpy as np

from ais_jax._layout import LabelledLayout, Layout
from ais_jax._pytree import Partition
from ais_jax.engine.plan import Plan
from ais_jax.engine.schedule import as_schedule
from ais_jax.estimation.verdict import Finding

# These hold compiled structures or derived tables, so a file has what they are made from.
_RECIPES: dict[type, tuple[str, ...]] = {
    LabelledLayout: ("labels",),
    Layout: ("shapes", "tree"),
    Partition: ("tree",),
    Plan: ("buffered", "min_draws", "noise", "num_batches", "pauses", "sizes", "width"),
}
_MOST_BATCHES = 10**8
_MOST_COORDINATES = 2**31


def field_names(kind: type) -> tuple[str, ...]:
    """The fields that a file has for one of the library's classes."""
    if kind in _RECIPES:
        return _RECIPES[kind]
    if dataclasses.is_dataclass(kind):
        return tuple(sorted(field.name for field in dataclasses.fields(kind)))
    return tuple(sorted(getattr(kind, "_fields", ())))


def defaults_of(kind: type) -> dict[str, Any]:
    """The fields that a file may lack, because it was written before they were added."""
    if kind in _RECIPES or not dataclasses.is_dataclass(kind):
        return dict(getattr(kind, "_field_defaults", {}))
    fields = dataclasses.fields(kind)
    return {it.name: it.default for it in fields if it.default is not dataclasses.MISSING}


def fields_of(value: Any) -> dict[str, Any]:
    """The fields of a ``Pytree``, a named tuple or one of the library's other classes."""
    if isinstance(value, LabelledLayout):
        return {"labels": value.labels}
    if isinstance(value, Layout):
        numbered = jax.tree.unflatten(value.structure, range(len(value.shapes)))
        return {"tree": numbered, "shapes": value.shapes}
    if isinstance(value, Partition):
        return {"tree": value.join()}
    if isinstance(value, Plan):
        return value.recipe | {"num_batches": value.num_batches}
    if isinstance(value, tuple):
        return dict(value._asdict())  # type: ignore[attr-defined]
    held = {name: item for name, item in vars(value).items() if name != "_cache"}
    # A field that is held is not read as an attribute, which may compute something.
    names = field_names(type(value))
    return {name: held[name] if name in held else getattr(value, name) for name in names} | held


def assemble(kind: type, fields: dict[str, Any]) -> Any:
    """The inverse of :func:`fields_of`."""
    fields = defaults_of(kind) | fields
    if kind is LabelledLayout:
        return LabelledLayout.of_labels(fields["labels"])
    if kind is Layout:
        layout = Layout(jax.tree.structure(fields["tree"]), fields["shapes"])
        lengths = [length for shape in layout.shapes for length in shape]
        if not all(isinstance(n, int) for n in lengths) or layout.size > _MOST_COORDINATES:
            raise ValueError("it declares an absurd size for a point")
        return layout
    if kind is Partition:
        return Partition(fields["tree"])
    if kind is Plan:
        return _plan(**fields)
    if issubclass(kind, tuple):
        return tuple.__new__(kind, [fields[name] for name in kind._fields])  # type: ignore[attr-defined]
    if kind is Finding:
        _check_template(fields["template"])
    value: Any = object.__new__(kind)
    vars(value).update(fields)
    return value


def _plan(sizes: np.ndarray, width: int, num_batches: int, **options: Any) -> Plan:
    sizes = as_schedule(sizes)
    if not 0 < width < 2**31 or np.sum(-(-sizes // width)) > _MOST_BATCHES:
        raise ValueError("it declares an absurd size for a schedule")
    plan = Plan(sizes, width, **options)
    return plan if num_batches == plan.num_batches else plan.first(num_batches)


def _check_template(template: str) -> None:
    """``str.format`` would follow attributes, and pad to any width."""
    for _, name, form, _ in string.Formatter().parse(template):
        digits = sum(map(str.isdigit, form or ""))
        if name is not None and (not name.isidentifier() or "{" in (form or "") or digits > 3):
            raise ValueError("a warning asks for more than a figure")
