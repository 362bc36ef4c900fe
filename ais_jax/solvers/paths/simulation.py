"""A user's sequential simulation, weighted step by step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ais_jax._compiling import compiled, make_room_to_compile
from ais_jax._inputs import as_args, as_count, as_finite, as_key, float_dtype
from ais_jax._layout import Layout
from ais_jax._pytree import Pytree, static
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.black_box import BlackBox
from ais_jax.functions.program import Program
from ais_jax.functions.target import require_one_number
from ais_jax.kernels.noise import fold_in
from ais_jax.kernels.weights import divide, log_sum, scaled_weights
from ais_jax.proposals import base
from ais_jax.proposals.noise import Noise
from ais_jax.runtime.loop import Loop
from ais_jax.solvers.paths.result import Mean, PathResult

_REMEDY = "Use more paths, or a proposal nearer to the law of the paths that matter."


class Paths(Pytree):
    """Paths as columns. One whose state or weight became NaN has ended, with a weight of NaN."""

    states: Array
    log_weights: Array
    steps: Array
    running: Array

    def summarise(self, payoffs: Array, log_prospects: Array) -> PathResult:
        """``log_prospects`` is what each path might yet earn, weighted, if it is unfinished."""
        count = len(payoffs)
        counted = ~self.running & (self.log_weights != -jnp.inf)
        log_terms = jnp.where(counted, self.log_weights + jnp.log(jnp.abs(payoffs)), -jnp.inf)
        broken = ~(log_terms < jnp.inf)
        log_terms = jnp.where(broken, -jnp.inf, log_terms)
        steps = self.steps.astype(log_terms.dtype).mean()
        mean = Mean.of(log_terms, jnp.where(payoffs < 0, -1, 1), steps)
        log_missing = log_sum(jnp.where(self.running, log_prospects, -jnp.inf)) - jnp.log(count)
        fault = Finding(
            broken.any(),
            "The state, the weight or the payoff of {count} paths was NaN or infinite, so they "
            "count as zero. One ended at {point}. Check the functions and the laws' parameters.",
            count=broken.sum(),
            point=self.states[:, broken.argmax()],
        )
        unfinished = self.running.sum()
        findings = [fault, *mean.findings(count, unfinished, log_missing, _REMEDY)]
        return PathResult(
            mean.estimate(), mean.log_estimate(), mean.ess, steps, unfinished, findings
        )


def walk(
    key: Array,
    states: Array,
    move: Callable[[Array, Array], tuple[Array, Array]],
    stops: Callable[[Array], Array],
    max_steps: int,
) -> Paths:
    """Run from these states. ``move(key, states)`` gives the next, and each log(p/q)."""

    def step(carry: tuple[Array, Paths]) -> tuple[Array, Paths]:
        number, old = carry
        moved, log_ratios = move(fold_in(key, number), old.states)
        log_weights = old.log_weights + log_ratios.astype(states.dtype)
        # A step that the nominal law cannot take is no fault, wherever it leads.
        is_lost = jnp.isnan(moved).any(axis=0) & (log_weights > -jnp.inf)
        log_weights = jnp.where(is_lost, jnp.nan, log_weights)
        new = Paths(
            jnp.where(old.running, moved.astype(states.dtype), old.states),
            jnp.where(old.running, log_weights, old.log_weights),
            old.steps + old.running,
            old.running & jnp.isfinite(log_weights) & ~stops(moved),
        )
        return number + 1, new

    def all_stopped(carry: tuple[Array, Paths]) -> Any:
        return ~carry[1].running.any()

    zeros = jnp.zeros(states.shape[1], states.dtype)
    first = Paths(states, zeros, zeros.astype(jnp.int32), ~stops(states))
    return Loop().repeat("walk", step, (jnp.int32(0), first), max_steps, until=all_stopped)[1]


def simulate(
    key: Array,
    start: Any,
    update: Callable[..., Any],
    stop: Callable[..., Any],
    nominal: Any,
    proposal: Any = None,
    *,
    payoff: Callable[..., Any] | None = None,
    num_paths: int = 10_000,
    max_steps: int = 100_000,
    args: tuple[Any, ...] = (),
) -> PathResult:
    """Estimate E[payoff at the stopping time], where a path that never stops earns nothing.

    Each step draws x from ``proposal`` and multiplies the path's weight by ``nominal`` over
    ``proposal`` at x. Every function is about one path, and is also given ``args``.

    Args:
        key: A JAX random key.
        start: The first state: a number, an array or a pytree.
        update: ``update(state, x)`` is the next state. ``x`` has shape ``(d,)``.
        stop: ``stop(state)`` says whether the path has ended. It is asked at the start too.
        nominal: The true law of x: a proposal, or a function from the state to one.
        proposal: The law to draw from, likewise. It must be able to take every step that
            ``nominal`` can take towards a payoff. The default is ``nominal``.
        payoff: ``payoff(state)`` of the last state. The default, 1, gives the chance of stopping.
        num_paths: The number of paths.
        max_steps: Where a path is cut off. Such paths are counted and reported.
        args: Data. New values of the same shape never recompile.
    """
    key, count = as_key(key), as_count(num_paths, "num_paths", least=2)
    make_room_to_compile()
    model = _Model(start, update, stop, nominal, proposal, payoff, args)
    return _simulate(key, model, count, as_count(max_steps, "max_steps"))


class _Model(Pytree):
    """The user's functions, traced on a flat state. A law is a proposal or a ``Program``."""

    start: Array
    update: Program
    stop: Program
    payoff: Program | None
    nominal: Any
    proposal: Any
    dtype: Any = static()

    def __init__(
        self,
        start: Any,
        update: Any,
        stop: Any,
        nominal: Any,
        proposal: Any,
        payoff: Any,
        args: Any,
    ) -> None:
        laws = {"nominal": nominal, "proposal": nominal if proposal is None else proposal}
        fixed = {name: base.as_proposal(q, name) for name, q in laws.items() if not _is_rule(q)}
        dtype = self.dtype = float_dtype(start, fixed)
        layout, args = Layout.of(start), as_args(args)
        self.start = layout.flatten(jax.tree.map(lambda x: as_finite(x, "start", dtype), start))
        # Counters and flags are held as floats, and shown to the user as they were given.
        kinds = jax.tree.map(lambda x: jnp.result_type(x) if _is_whole(x) else dtype, start)

        def trace(function: Any, name: str, *like: Any) -> Program:
            if isinstance(function, BlackBox) or not callable(function):
                raise TypeError(
                    f"{name} must be a function that JAX can trace; got {type(function).__name__}."
                )

            def typed(inputs: Any, *args: Any) -> Any:
                types = (kinds, *(x.dtype for x in like))
                return function(*jax.tree.map(jnp.astype, inputs, types), *args)

            return Program(typed, args, Layout.of((start, *like)), dtype, name)

        self.nominal, self.proposal = (
            fixed[name] if name in fixed else trace(law, name) for name, law in laws.items()
        )
        p, q = (jax.eval_shape(lambda name=name: _draw_at_start(self, name)) for name in laws)
        if p.shape != q.shape:
            raise ValueError(
                f"nominal and proposal must have one dimension; got {p.size} and {q.size}."
            )
        self.update = trace(_keeping_types(update) if _is_plain(update) else update, "update", q)
        self.stop = trace(stop, "stop")
        self.payoff = None if payoff is None else trace(payoff, "payoff")
        require_one_number(self.stop.output, "stop")
        if self.stop.trace.jaxpr.outvars[0].aval.dtype != np.bool_:
            raise TypeError("stop must return a boolean, such as state >= level.")
        if self.payoff is not None:
            require_one_number(self.payoff.output, "payoff")

    def move(self, key: Array, states: Array) -> tuple[Array, Array]:
        """The next states, and the log of each step's weight."""
        if isinstance(self.proposal, Program):

            def draw(key: Array, state: Array) -> tuple[Array, Array]:
                x, log_q = base.draw(_law_at(self.proposal, state), Noise(key, 1, self.dtype))
                return x[:, 0], log_q[0]

            keys = jax.random.split(key, states.shape[1])
            x, log_q = jax.vmap(draw, (0, 1), (1, 0))(keys, states)
        else:
            x, log_q = base.draw(self.proposal, Noise(key, states.shape[1], self.dtype))
        if isinstance(self.nominal, Program):

            def log_prob(state: Array, x: Array) -> Array:
                return base.log_prob_columns(_law_at(self.nominal, state), x[:, None])[0]

            log_p = jax.vmap(log_prob, 1)(states, x)
        else:
            log_p = base.log_prob_columns(self.nominal, x)
        moved = self.update.at_columns(jnp.concatenate([states, x.astype(self.dtype)]))
        return moved.astype(self.dtype), log_p - log_q


def _is_rule(law: Any) -> bool:
    return callable(law) and not hasattr(law, "log_prob")


def _is_plain(function: Any) -> bool:
    return callable(function) and not isinstance(function, BlackBox)


def _is_whole(leaf: Any) -> bool:
    return not jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _law_at(law: Any, state: Array) -> Any:
    return law.output.unflatten(law(state)) if isinstance(law, Program) else law


def _draw_at_start(model: _Model, name: str) -> Array:
    law = base.as_proposal(_law_at(getattr(model, name), model.start), f"what {name} returns")
    return base.draw(law, Noise(jax.random.key(0), 1, model.dtype))[0][:, 0]


def _keeping_types(update: Callable[..., Any]) -> Callable[..., Any]:
    """Check that a state keeps its form. A number may come back in shape ``(1,)``."""

    def checked(state: Any, x: Array, *args: Any) -> Any:
        new = update(state, x, *args)
        olds, news = jax.tree.leaves(state), jax.tree.leaves(new)
        is_alike = Layout.of(new).structure == Layout.of(state).structure
        if not is_alike or list(map(jnp.size, news)) != list(map(jnp.size, olds)):
            raise ValueError(
                f"update must return a state like start, {jax.tree.map(jnp.shape, state)}; "
                f"got {jax.tree.map(jnp.shape, new)}."
            )
        if any(_is_whole(a) and not _is_whole(b) for a, b in zip(olds, news, strict=True)):
            raise TypeError("start has an integer where update returns a float: write 0.0 for 0.")
        return new

    return checked


@compiled(static=(2, 3))
def _simulate(key: Array, model: _Model, count: int, max_steps: int) -> PathResult:
    states = jnp.broadcast_to(model.start[:, None], (len(model.start), count))
    paths = walk(key, states, model.move, lambda at: model.stop.at_columns(at)[0], max_steps)
    payoffs = jnp.ones(count, model.dtype)
    if model.payoff is not None:
        payoffs = model.payoff.at_columns(paths.states)[0].astype(model.dtype)
    # An unfinished path may earn the largest payoff seen. Its weight may also be about to grow,
    # so it counts for no less than a typical term of the sum.
    sizes = jnp.where(jnp.isfinite(payoffs), jnp.abs(payoffs), 0)
    earned = ~paths.running & jnp.isfinite(paths.log_weights)
    terms, peak = scaled_weights(jnp.where(earned, paths.log_weights + jnp.log(sizes), -jnp.inf))
    log_typical = peak + jnp.log(divide(jnp.vdot(terms, terms), terms.sum()))
    log_prospects = jnp.maximum(paths.log_weights + jnp.log(sizes.max()), log_typical)
    return paths.summarise(payoffs, log_prospects)
