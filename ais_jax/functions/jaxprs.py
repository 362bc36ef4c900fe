"""Questions about a traced function, and a way to evaluate it one operation at a time."""

import functools
import math
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ais_jax._closures import Opaque
from ais_jax._pytree import is_traced

_LAPACK = frozenset(
    {"cholesky", "eig", "eigh", "geqrf", "householder_product", "lu", "qr", "schur", "svd"}
    | {"hessenberg", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)
CALLS = frozenset(
    {"checkpoint", "closed_call", "custom_jvp_call", "custom_vjp_call", "jit", "remat2"}
)
# Custom derivatives are compared up to a Hessian.
_ORDERS = 2
# JAX traces a jitted function once, so the rules inside it need tracing only once too.
_BODIES: WeakKeyDictionary[Any, dict[int, Hashable]] = WeakKeyDictionary()

# What a loop of unknown length is taken to run for.
_USUAL_TRIPS = 16
# A product's arithmetic is this much cheaper than that of an operation that writes its result.
_PRODUCTS_PER_NUMBER = 8


class Trace:
    """A jaxpr that equals any other with the same operations.

    Its inputs are the point, what the function closes over, and its arguments. From JAX 0.11 a
    jaxpr holds the values of its constants, which the caches of compiled code would keep alive.
    Custom derivatives are compared too, which is slow, unless it will never be differentiated.
    """

    def __init__(self, closed: Any, *, is_differentiated: bool = True) -> None:
        jaxpr, self.num_consts = closed.jaxpr, len(closed.consts)
        inputs = [jaxpr.invars[0], *jaxpr.constvars, *jaxpr.invars[1:]]
        self.jaxpr = jaxpr.replace(constvars=[], invars=inputs)
        self._key = _first_equal(_fingerprint(self.jaxpr, _ORDERS if is_differentiated else 0))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and self._key == other._key


@functools.lru_cache(maxsize=16)
def _first_equal(key: Hashable) -> Hashable:
    """Every compiled call compares traces, which is quick only if their keys are one object."""
    return key


def _fingerprint(jaxpr: Any, orders: int) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Hashable:
        if isinstance(variable, core.Literal):
            return variable.aval, np.asarray(variable.val).tobytes()
        return variable.aval, numbers.setdefault(variable, len(numbers))

    def describe(equation: Any) -> Hashable:
        parameters = dict(equation.params)
        # A custom derivative that closes over data would go stale, so it is never shared.
        if equation.primitive.name == "custom_jvp_call" and not parameters["num_consts"]:
            parameters["jvp_jaxpr_fun"] = (
                _derivative(jaxpr, equation, orders) if orders and not _is_watch(equation) else None
            )
        described = tuple((key, _describe_parameter(it, orders)) for key, it in parameters.items())
        arrays = tuple(map(name, [*equation.invars, *equation.outvars]))
        return equation.primitive, arrays, described

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(describe, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _is_watch(equation: Any) -> bool:
    """Whether this is the library's own check for jumps, which is long and changes no value."""
    return bool(equation.params["call_jaxpr"].jaxpr.debug_info.func_name == "_watch_for_jumps")


def _derivative(jaxpr: Any, equation: Any, orders: int) -> Hashable:
    """The operations of a custom rule, which is no part of a jaxpr until it is differentiated."""
    inputs = variables(equation.invars)
    alone = jaxpr.replace(constvars=[], invars=inputs, outvars=equation.outvars, eqns=[equation])
    floats = [k for k, it in enumerate(inputs) if jnp.issubdtype(it.aval.dtype, jnp.inexact)]

    def push_forward(values: list[Any]) -> Any:
        def evaluate(*varied: Any) -> Any:
            given = dict(enumerate(values)) | dict(zip(floats, varied, strict=True))
            return jax.core.eval_jaxpr(alone, [], *given.values())

        varied = [values[k] for k in floats]
        return jax.jvp(evaluate, varied, varied)

    try:
        closed = jax.make_jaxpr(push_forward)([it.aval for it in inputs])
    except Exception as error:
        # A rule that raises gives no gradient to go stale, unless it is told of zero tangents.
        return object() if equation.params["symbolic_zeros"] else type(error)
    if is_traced(closed.consts):
        return object()
    return _fingerprint(closed.jaxpr, orders - 1), Opaque([np.asarray(it) for it in closed.consts])


def _describe_parameter(value: Any, orders: int) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        known = _BODIES.setdefault(value, {})
        if orders not in known:
            # Unlike a tuple, a frozen set remembers its hash, and a solver's body is long.
            known[orders] = frozenset([_fingerprint(value.jaxpr, orders)])
        return known[orders], Opaque(list(value.consts))
    if isinstance(value, core.Jaxpr):
        return _fingerprint(value, orders)
    if isinstance(value, tuple | list):
        return tuple(_describe_parameter(item, orders) for item in value)
    try:
        hash(value)
    except TypeError:
        return Opaque(value)
    hashable: Hashable = value
    return hashable


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in bodies_on_cpu(equation):
            yield from _equations(inner)


def constants(closed: Any) -> list[np.ndarray]:
    """The numbers that are known while tracing, at any depth."""
    found = list(closed.consts)
    for equation in _equations(closed.jaxpr):
        found += [it.val for it in equation.invars if isinstance(it, core.Literal)]
        found += [it for body in equation.params.values() for it in getattr(body, "consts", ())]
    numbers = (it for it in found if jnp.issubdtype(jnp.result_type(it), jnp.number))
    return [np.asarray(it) for it in numbers if not is_traced(it)]


@functools.lru_cache(maxsize=16)
def largest_array(trace: Trace) -> int:
    """The size of the largest array that it computes."""
    made = (array.aval for equation in _equations(trace.jaxpr) for array in equation.outvars)
    return max((getattr(array, "size", 0) for array in made), default=0)


def has_open_loop(jaxpr: Any) -> bool:
    """Whether it has a loop of unknown length."""
    return any(equation.primitive.name == "while" for equation in _equations(jaxpr))


def multiplies_integers(jaxpr: Any) -> bool:
    """Whether it has a product or a power of integers, which Python's own would not overflow."""
    return any(
        equation.primitive.name in ("integer_pow", "mul", "pow", "shift_left")
        and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.signedinteger)
        for equation in _equations(jaxpr)
    )


@functools.lru_cache(maxsize=16)
def factorises_batches(jaxpr: Any) -> bool:
    """Whether it calls LAPACK on a batch of matrices.

    Such a call blocks a thread of XLA's pool until the other threads have done its parts. As many
    of them at once as there are threads wait for each other for ever.
    """
    return any(
        equation.primitive.name in _LAPACK and equation.invars[0].aval.ndim > 2
        for equation in _equations(jaxpr)
    )


def refuse_missing_entries(closed: Any, name: str) -> None:
    """JAX reads ``x[5]`` of a shorter vector as its last entry, which would hide a mistake."""
    indices = {}
    values = dict(zip(map(id, closed.jaxpr.constvars), closed.consts, strict=True))
    for equation in closed.jaxpr.eqns:
        inputs = equation.invars
        # A constant index reaches the slice through the selection that wraps negative ones.
        if equation.primitive.name == "select_n" and isinstance(inputs[1], core.Literal):
            indices[id(equation.outvars[0])] = inputs[1].val
        if equation.primitive.name == "dynamic_slice" and inputs[0].aval.ndim == 1:
            index, (size,) = indices.get(id(inputs[1]), 0), inputs[0].aval.shape
            # Where constants are folded, it comes with the wrapping done.
            if not is_traced(wrapped := values.get(id(inputs[1]))) and wrapped is not None:
                index = int(wrapped) - size * (int(wrapped) < 0)
            if not -size <= index < size:
                raise IndexError(f"{name} reads entry {index} of {size}, which is out of bounds.")


def variables(atoms: Iterable[Any]) -> list[Any]:
    """Those that are not literals, each once."""
    return list(dict.fromkeys(atom for atom in atoms if isinstance(atom, core.Var)))


def bodies_on_cpu(equation: Any) -> list[Any]:
    """The jaxprs inside an equation, without the branches that are for other platforms."""
    bodies = list(core.jaxprs_in_params(equation.params))
    platforms = equation.params.get("branches_platforms") or ()
    return [bodies[platforms.index(("cpu",))]] if ("cpu",) in platforms else bodies


def called_body(equation: Any) -> Any:
    """What one of the ``CALLS`` runs."""
    return equation.params.get("call_jaxpr") or equation.params["jaxpr"]


def scan_cuts(equation: Any) -> tuple[int, int]:
    """Where the carry starts and ends among a scan's operands. JAX's own counts are private."""
    body = equation.params["jaxpr"].jaxpr

    # What is scanned over has one more axis outside the body.
    def count_whole(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    end = count_whole(equation.invars, body.invars)
    return end - count_whole(equation.outvars, body.outvars), end


def interpret(
    jaxpr: Any, inputs: Sequence[Any], step: Callable[[Any, list[Any]], list[Any]]
) -> list[Any]:
    """The outputs for these constants and inputs, with ``step(equation, operands)`` for each."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        outputs = step(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def apply(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The outputs of one operation."""
    inputs = [core.Var(atom.aval) for atom in equation.invars]
    equations = [equation.replace(invars=inputs)]
    alone = _empty().replace(invars=inputs, outvars=equation.outvars, eqns=equations)
    outputs: list[Any] = jax.core.eval_jaxpr(alone, [], *operands)
    return outputs


@functools.cache
def _empty() -> Any:
    return jax.make_jaxpr(lambda: None)().jaxpr


def is_array(atom: Any) -> bool:
    """Whether an operand has a dtype, as a token has not."""
    return hasattr(atom.aval, "dtype")


def has_float32(jaxpr: Any) -> bool:
    """Whether any operation, at any depth, gives a float32."""
    return any(
        any(is_array(it) and it.aval.dtype == np.float32 for it in equation.outvars)
        or any(map(has_float32, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


class Cost(NamedTuple):
    """The most bytes that are in use at once, without the inputs, and the numbers computed."""

    memory: float
    work: float


_KNOWN: weakref.WeakKeyDictionary[Any, Cost] = weakref.WeakKeyDictionary()


def cost_of(jaxpr: Any) -> Cost:
    """The cost of one call. It counts every array, of which XLA fuses many away."""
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
