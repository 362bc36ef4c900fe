"""The one way in which the library calls a user's log-density, integrand or score.

A function that JAX can trace becomes a :class:`Program`, and is compiled with the code around it.
A ``BlackBox`` is called from Python. Either way the caller hands over columns and gets ``Values``.
"""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ais_jax._compiling import Jitted, compiled
from ais_jax._data import AS_VERSION_1, trace_with_data
from ais_jax._device import AXIS
from ais_jax._layout import Layout
from ais_jax._pytree import Partition, Pytree, is_traced, static
from ais_jax.functions.black_box import BlackBox
from ais_jax.functions.gradients import evaluate_twice, refusing_jumps
from ais_jax.functions.jaxprs import largest_array
from ais_jax.functions.outputs import EXTRAS, Form, TreeBox, as_pair, with_extras
from ais_jax.functions.program import NotRealError, Program, as_tree, at_columns
from ais_jax.functions.system import System
from ais_jax.functions.target import Target, Values, args_for, require_one_number
from ais_jax.proposals.base import dimension, draw_dtype

NEEDS_PYTHON = "A BlackBox runs in Python, so it cannot be used inside jit, vmap or grad."
_NUMBER = Layout.of(0.0)


class Boxed(NamedTuple):
    """A ``BlackBox``, and how it is called."""

    box: BlackBox
    layout: Layout
    args: Any


Function = Program | Boxed


class Coordinates(Protocol):
    """The space in which a solver works, as a pytree."""

    def locate(self, columns: Array) -> tuple[Array, Any]:
        """The user's point for each column, and what :meth:`read` needs, such as a Jacobian."""

    @property
    def read(self) -> Callable[..., Any]:
        """``read(points, that, values, *more)`` is what the solver makes of the user's values."""


class Evaluator(Pytree):
    """The user's functions with their data. Without a black box it passes through ``jit``.

    Attributes:
        output: The layout of the integrand's value. A black box's is a number until it is probed.
        is_complex: Whether the integrand's rows hold the real parts and then the imaginary ones.
        ends_in_score: Whether the score is the last row of ``integrand``. The two are then traced
            as one function, so that XLA computes once what they share.
        mesh: The devices among which each batch is shared.
        with_aux: A traced log-density followed by its extras, whose ``form`` is beside it. Those
            come back in the place of an integrand.
        system: Makes one score of a vector, whose components also come back in that place.
    """

    log_density: Function | None = None
    integrand: Function | None = None
    score: Function | None = None
    output: Layout | None = static(default=None)
    is_complex: bool = static(default=False)
    ends_in_score: bool = static(default=False)
    mesh: Mesh | None = static(default=None)
    with_aux: Program | None = None
    form: Form | None = static(default=None)
    system: System | None = None

    @classmethod
    def of(cls, target: Target, layout: Layout, dtype: Any) -> Self:
        """Trace afresh whatever can be traced, on a point of this layout."""
        log_density = _bind(target.log_density, target.args, layout, dtype, "log_density")
        integrand = _bind(target.integrand, target.args, layout, dtype, "integrand")
        output = integrand.output if isinstance(integrand, Program) else integrand and _NUMBER
        return cls(log_density, integrand, output=output)

    @classmethod
    def of_pair(cls, target: Target, layout: Layout, dtype: Any) -> Self:
        """A log-density that returns its value and extras."""
        function, forms = target.log_density, list[Form]()
        assert function is not None
        if isinstance(function, BlackBox):
            box = function if function.has_aux else TreeBox(function, EXTRAS, has_aux=True)
            return cls(Boxed(box, layout, target.args))
        alone = target.replace(log_density=lambda *given: as_pair(function(*given))[0])
        evaluator = cls.of(alone, layout, dtype)
        both = Program(with_extras(function, forms), target.args, layout, dtype, "log_density")
        return evaluator.replace(with_aux=both, form=forms[-1])

    @classmethod
    def of_score(cls, score: Callable[..., Any], args: Any, layout: Layout, dtype: Any) -> Self:
        """A score alone."""
        return cls(score=_bind(score, args, layout, dtype, "score"))

    @classmethod
    def of_system(
        cls, score: Callable[..., Any], args: Any, layout: Layout, dtype: Any, system: System
    ) -> Self:
        """A score for each component of a system."""
        if isinstance(score, BlackBox):
            box = TreeBox(score, "The components of score", has_aux=False)
            return cls(score=Boxed(box, layout, args), system=system)
        program = Program(score, args, layout, dtype, "score")
        _check("score", _NUMBER, program.trace.jaxpr.outvars[0].aval.dtype)
        system.needed(program.output.size)
        return cls(score=program, system=system)

    @classmethod
    def of_integrand(cls, target: Target, layout: Layout, dtype: Any) -> Self:
        """An integrand alone, which may be complex."""
        try:
            return cls.of(target, layout, dtype)
        except NotRealError:
            assert target.integrand is not None
            point = layout.unflatten(jnp.zeros(layout.size, dtype))

            def shape(function: Callable[..., Any], data: Partition) -> Any:
                return jax.eval_shape(lambda x: as_tree(function(x, *data.join())), point)

            value = trace_with_data(shape, target.integrand, target.args, "integrand")
            if not jax.tree.leaves(value):
                raise
        parts = target.replace(integrand=functools.partial(_in_parts, target.integrand))
        return cls.of(parts, layout, dtype).replace(output=Layout.of(value), is_complex=True)

    @classmethod
    def for_proposal(cls, target: Target, proposal: Any, score: Any = None) -> Self:
        """A target, and a method's score if it has one, at the draws of this proposal."""
        layout, dtype = Layout.vector(dimension(proposal)), draw_dtype(proposal)
        try:
            if score is None:
                return cls.of(target, layout, dtype)
            return cls._with_score(target, score, layout, dtype)
        except (TypeError, ValueError, IndexError) as error:
            # JAX has no class of error for shapes that do not fit.
            if not re.search("broadcast|contracting|to unpack|out of bounds|reshape", str(error)):
                raise
            raise ValueError(
                f"The target fails on a point of the proposal's dimension, {layout.size}. Do the "
                f"dimensions of target and proposal agree? It raised: {error}"
            ) from error

    @classmethod
    def _with_score(cls, target: Target, score: Any, layout: Layout, dtype: Any) -> Self:
        if target.log_density is None:
            raise ValueError(
                "A method with a score needs the nominal distribution as the target's log_density."
            )
        args, integrand = args_for(score, target.args, "score"), target.integrand
        if isinstance(score, BlackBox) and not isinstance(integrand, BlackBox | None):
            # An integrand that calls a black box is one too.
            try:
                with contextlib.nullcontext() if AS_VERSION_1.get() else score.remembering():
                    Program(integrand, target.args, layout, dtype, "integrand")
            except TypeError:
                target = target.replace(integrand=BlackBox(integrand))
        own = _bind(score, args, layout, dtype, "score")
        if (evaluator := cls.of(target, layout, dtype).replace(score=own)).is_black_box:
            return evaluator
        if integrand is not None:

            def both(x: Array, *data: Any) -> Any:
                return integrand(x, *data), score(x, *data[: len(args)])

            own = Program(both, target.args, layout, dtype, "integrand")
        return evaluator.replace(integrand=own, score=None, ends_in_score=True)

    @property
    def functions(self) -> dict[str, Function]:
        """Those that it has, by name."""
        named = {"log_density": self.log_density, "integrand": self.integrand, "score": self.score}
        return {name: function for name, function in named.items() if function is not None}

    @property
    def aux(self) -> Form | None:
        """The form of the log-density's extras. A black box's is known once it has been called."""
        return self.log_density.box.form if isinstance(self.log_density, Boxed) else self.form

    @property
    def components(self) -> Layout | None:
        """The layout of a system's scores. A black box's is known once it has been called."""
        if self.system is None or self.score is None:
            return None
        return self.score.box.form.layout if isinstance(self.score, Boxed) else self.score.output

    def keeping_aux(self) -> Self:
        """The evaluator whose values include the extras."""
        return self if self.with_aux is None else self.replace(log_density=self.with_aux)

    @property
    def is_black_box(self) -> bool:
        """Whether it must be called from Python."""
        return Boxed in map(type, (self.log_density, self.integrand, self.score))

    def size(self, width: int) -> int:
        """The entries of the largest array that it computes for this many draws."""
        traced = (it for it in self.functions.values() if isinstance(it, Program))
        return width * max((largest_array(program.trace) for program in traced), default=0)

    def __call__(self, points: Array, count: int | None = None) -> Values:
        """The values at each column, as they came. A black box gets only the first ``count``."""
        if self.is_black_box:
            seen, values = self._from_python(points, count, may_be_complex=self.is_complex)
            if seen.output is not None and self.output and seen.output.size != self.output.size:
                raise ValueError("integrand must return the same shape at every point.")
            return values
        if self.mesh is not None:
            return self._on_every_device(points, self.mesh)
        traced: dict[str, Any] = self.functions
        return self._values({name: it.at_columns(points) for name, it in traced.items()}, points)

    def probe(
        self, points: Array, count: int | None = None, *, may_be_complex: bool = False
    ) -> tuple[Self, Values]:
        """A first call of a black box, after which the evaluator knows what it returns."""
        return self._from_python(points, count, may_be_complex)

    def through(
        self, space: Coordinates, columns: Array, *more: Any, memory: "Memory | None" = None
    ) -> Any:
        """Evaluate in a solver's space. From Python a traced function makes one compiled call."""
        if not self.is_black_box:
            width = columns.shape[1]
            call = self._remember(
                f"width {width}", lambda: Jitted(_through, size=self.size(width), around=self)
            )
            return call(self, space, columns, *more)
        points, note = _locate(space, columns)
        values = self(points) if memory is None else memory.values(self, points)
        return _read(space, points, note, values, *more)

    def _values(self, rows: dict[str, Array], points: Array) -> Values:
        rows = {name: _as_float(it) for name, it in rows.items()}
        integrand, scores = rows.get("integrand"), rows["score"][0] if "score" in rows else None
        if self.ends_in_score and integrand is not None:
            scores, integrand = integrand[-1], None if self.output is None else integrand[:-1]
        if self.system is not None:
            scores, integrand = self.system.score(rows["score"].astype(float)), rows["score"]
        flat = rows["log_density"][0] if "log_density" in rows else jnp.zeros(points.shape[1])
        if len(rows.get("log_density", ())) > 1:
            integrand = rows["log_density"][1:]
        return Values(flat, integrand, scores)

    def _on_every_device(self, points: Array, mesh: Mesh) -> Values:
        """Each device evaluates its part of the columns, and all get every value."""

        def evaluate(alone: Evaluator, part: Array) -> Any:
            return jax.tree.map(
                lambda x: lax.all_gather(x, AXIS, axis=x.ndim - 1, tiled=True), alone(part)
            )

        width, whole = points.shape[1], PartitionSpec()
        padded = jnp.pad(points, ((0, 0), (0, -width % mesh.size)), mode="edge")
        specs = whole, PartitionSpec(None, AXIS)
        shared = jax.shard_map(
            evaluate, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False
        )
        gathered = shared(self.replace(mesh=None), padded)
        values: Values = jax.tree.map(lambda x: x[..., :width], gathered)
        return values

    def _from_python(
        self, points: Array, count: int | None, may_be_complex: bool
    ) -> tuple[Self, Values]:
        if is_traced((points, self)):
            raise TypeError(NEEDS_PYTHON)
        draws, rows, seen = np.asarray(points).T[:count], {}, self
        with contextlib.ExitStack() as stack:
            # The score goes first, so that an integrand that calls it is answered from its values.
            for name in sorted(self.functions, key=lambda name: name != "score"):
                function = self.functions[name]
                if isinstance(function, Program):
                    rows[name] = at_columns(function, points)
                    continue
                answers = function.box.evaluate(draws, function.layout, function.args, name)
                form = function.box.form
                output = Layout.of(np.zeros(answers.shape[1:])) if form is None else form.layout
                is_tree = function.box.has_aux or self.system is not None
                dtype = np.result_type(*form.dtypes) if self.system else answers.dtype
                _check(name, _NUMBER if is_tree else output, dtype)
                if name == "score":
                    stack.enter_context(function.box.remembering(draws, function.args, answers))
                if name == "integrand":
                    is_complex = may_be_complex and (self.is_complex or np.iscomplexobj(answers))
                    seen = self.replace(output=output, is_complex=is_complex)
                    answers = np.stack([answers.real, answers.imag], 1) if is_complex else answers
                rows[name] = _as_columns(answers, points.shape[1], name)
        return seen, self._values(rows, points)


@dataclasses.dataclass
class Memory:
    """A black box's log-densities, so that a search pays once for a point that it meets again.

    ``saved`` counts the calls that were not needed.
    """

    known: dict[bytes, Any] = dataclasses.field(default_factory=dict)
    saved: int = 0

    def values(self, evaluator: Evaluator, points: Array) -> Values:
        """As ``evaluator(points)``."""
        rows = np.asarray(points).T
        names = [row.tobytes() for row in rows]
        new = {name: number for number, name in enumerate(names) if name not in self.known}
        self.saved += len(names) - len(new)
        if new:
            columns: Any = rows[[*new.values()]].T
            self.known.update(zip(new, np.asarray(evaluator(columns).log_density), strict=True))
        return Values(jnp.asarray(np.array([self.known[name] for name in names])))


def has_gradient(evaluator: Evaluator, dim: int, dtype: Any) -> bool:
    """Whether JAX can differentiate the functions. A ``while_loop`` or a callback prevents it."""
    if evaluator.is_black_box:
        return False
    leaves, structure = jax.tree.flatten(evaluator)
    shapes = tuple(jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in leaves)
    return _has_gradient(structure, shapes, dim, dtype)


@functools.lru_cache(maxsize=64)
def _has_gradient(structure: Any, shapes: tuple[Any, ...], dim: int, dtype: Any) -> bool:
    def slope(evaluator: Evaluator, point: Array) -> Any:
        def total(x: Array) -> Array:
            log_density, integrand, _ = evaluator(x[:, None])
            return log_density[0] + (0 if integrand is None else integrand.sum())

        return jax.grad(total)(point)

    try:
        jax.eval_shape(slope, structure.unflatten(shapes), jax.ShapeDtypeStruct((dim,), dtype))
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def at_draws(
    f: Callable[..., Any], args: Any, layout: Layout, points: Array, log_weights: Array, name: str
) -> tuple[Array, Layout]:
    """A further function at weighted draws, as columns, and the layout of its value."""
    function = _bind(f, args, layout, points.dtype, name)
    if isinstance(function, Program):
        pair = (function, None) if name == "log_ratio" else (None, function)
        values = at_columns(function, points)
        return refusing_jumps(values, pair, points, name, log_factors=log_weights), function.output
    # A black box is not asked where the weight is zero.
    asked: Any = slice(None) if is_traced(points) else np.flatnonzero(log_weights > -jnp.inf)
    seen, (_, columns, _) = Evaluator(integrand=function).probe(points[:, asked])
    assert columns is not None
    assert seen.output is not None
    return jnp.zeros((len(columns), points.shape[1])).at[:, asked].set(columns), seen.output


def _bind(function: Any, args: Any, layout: Layout, dtype: Any, name: str) -> Function | None:
    if function is None or isinstance(function, BlackBox):
        return None if function is None else Boxed(function, layout, args)
    program = Program(function, args, layout, dtype, name)
    _check(name, program.output, program.trace.jaxpr.outvars[0].aval.dtype)
    return program


def _check(name: str, output: Layout, dtype: Any) -> None:
    if name in ("log_density", "score"):
        require_one_number(output, name)
    if name == "score" and dtype == np.bool_:
        raise TypeError(
            "score returns booleans, which do not say how near a point is to the event. Return "
            "the number that is compared, and pass what it is compared with as threshold."
        )


def _as_columns(answers: np.ndarray, width: int, name: str) -> Array:
    if answers.dtype.kind not in "biuf":
        raise NotRealError(f"{name} must return real numbers; got dtype {answers.dtype}.")
    columns = answers.reshape(len(answers), -1).T.astype(float)
    return jnp.asarray(np.pad(columns, ((0, 0), (0, width - len(answers)))))


def _as_float(values: Array) -> Array:
    return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)


def _in_parts(function: Callable[..., Any], x: Any, *args: Any) -> Any:
    value = as_tree(function(x, *args))
    return jax.tree.map(jnp.real, value), jax.tree.map(jnp.imag, value)


def _through(evaluator: Evaluator, space: Coordinates, columns: Array, *more: Any) -> Any:
    points, note = space.locate(columns)
    if evaluator.score is not None:  # A score is never differentiated.
        return space.read(points, note, evaluator(points), *more)
    (name,), pair = evaluator.functions, (evaluator.log_density, evaluator.integrand)
    values = evaluate_twice(evaluator, points)[0]
    watched: Any = {name: refusing_jumps(getattr(values, name), pair, points, name)}
    return space.read(points, note, values._replace(**watched), *more)


@compiled()
def _locate(space: Coordinates, columns: Array) -> tuple[Array, Any]:
    return space.locate(columns)


@compiled()
def _read(space: Coordinates, points: Array, note: Any, values: Values, *more: Any) -> Any:
    return space.read(points, note, values, *more)
