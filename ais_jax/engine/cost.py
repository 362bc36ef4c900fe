"""What a traced function will cost, known before it is compiled.

The figures take every array to be made, so they err on the high side: XLA fuses many away.
"""

import math
import weakref
from typing import Any, NamedTuple

from jax.extend import core

# What a loop of unknown length is taken to run for.
_USUAL_TRIPS = 16
# A product's arithmetic is this much cheaper than that of an operation that writes its result.
_PRODUCTS_PER_NUMBER = 8


class Cost(NamedTuple):
    """The most bytes that are in use at once, without the inputs, and the numbers computed."""

    memory: float
    work: float


_KNOWN: weakref.WeakKeyDictionary[Any, Cost] = weakref.WeakKeyDictionary()


def cost_of(jaxpr: Any) -> Cost:
    """The cost of one call."""
    if jaxpr not in _KNOWN:
        _KNOWN[jaxpr] = _walk(jaxpr)
    return _KNOWN[jaxpr]


def _walk(jaxpr: Any) -> Cost:
    reads = [*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars]
    last_read = {v: k for k, names in enumerate(reads) for v in names if isinstance(v, core.Var)}
    freed = [0.0] * len(reads)
    held = peak = work = 0.0
    for number, equation in enumerate(jaxpr.eqns):
        made = 0.0
        for array in equation.outvars:
            made += (size := _bytes(array.aval))
            freed[last_read.get(array, number)] += size
        own = _of_equation(equation)
        peak, work = max(peak, held + made + own.memory), work + own.work
        held += made - freed[number]
    return Cost(peak, work)


def _of_equation(equation: Any) -> Cost:
    name, inputs = equation.primitive.name, [array.aval for array in equation.invars]
    if bodies := list(map(cost_of, core.jaxprs_in_params(equation.params))):
        trips = _USUAL_TRIPS if name == "while" else equation.params.get("length", 1)
        return Cost(max(it.memory for it in bodies), trips * sum(it.work for it in bodies))
    if name == "dynamic_update_slice" or name.startswith("scatter"):  # These work in place.
        return Cost(0, sum(map(_size, inputs[1:])))
    work: float = sum(_size(array.aval) for array in equation.outvars)
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        work *= 1 + math.prod(inputs[0].shape[axis] for axis in summed) / _PRODUCTS_PER_NUMBER
    return Cost(0, work)


def _size(aval: Any) -> int:
    return math.prod(getattr(aval, "shape", ()))


def _bytes(aval: Any) -> int:
    return _size(aval) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
