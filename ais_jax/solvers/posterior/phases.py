"""The phases of ``sample``, in order: search, learn, draw the final sample, conclude."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ais_jax._compiling import compiled
from ais_jax._layout import Layout
from ais_jax._pytree import Partition
from ais_jax.engine.result import finish
from ais_jax.engine.steps import Question, cut_short
from ais_jax.estimation.verdict import Finding
from ais_jax.functions.rounding import with_rounding
from ais_jax.functions.target import HostTarget, Programs
from ais_jax.runtime.loop import Loop, phase_keys
from ais_jax.solvers.posterior import checks
from ais_jax.solvers.posterior.allocation import Allocation
from ais_jax.solvers.posterior.final_sample import FinalSample, Tolerance
from ais_jax.solvers.posterior.learning import Learning
from ais_jax.solvers.posterior.model import Memory, Model
from ais_jax.solvers.posterior.posterior import Posterior, as_posterior
from ais_jax.solvers.posterior.search import Modes, find_modes
from ais_jax.solvers.posterior.space import Space
from ais_jax.solvers.stopping import short_of_tolerance, stopped_early


@dataclasses.dataclass
class Job:
    """One call of ``sample``. It remembers each phase, so that an interrupted call has a result."""

    key: Array
    model: Model
    args: Partition
    layout: Layout
    allocation: Allocation
    on_nan: str
    modes: Modes | None = None
    learning: Learning | None = None
    far_values: Array | None = None
    memory: Memory = dataclasses.field(default_factory=Memory)

    def run(self, given: Array, prior: Any, loop: Loop, tolerance: Tolerance | None) -> Posterior:
        """Every phase."""
        plan, (search_key, learning_key, final_key) = self.allocation, phase_keys(self.key, 3)
        probing = self._probing()
        # A resumed call replays a black box's search, so that it remembers as much.
        search_loop = loop.unsaved() if isinstance(probing.function, HostTarget) else loop
        self.modes = find_modes(search_key, probing, given, prior, plan, search_loop)
        space = self.model.space.windowed(self.modes.points, self.modes.roots, self.modes.shares)
        self.model = dataclasses.replace(self.model, space=space)
        # Only the final sample is differentiated: its draws are held fixed.
        model, fixed = self.model, self.model.held_fixed()

        def learn(learning: Learning) -> Learning:
            points, log_proposal = learning.ask()
            told: Learning = learning.tell(fixed.space, points, log_proposal, fixed.values(points))
            return told

        learning = Learning.start(learning_key, self.modes, plan.rounds, plan.width)
        self.learning = loop.repeat(learn, learning, plan.rounds, plan.width)
        self.far_values = self._probing().values(checks.far_probes(self.learning))

        def draw(sample: FinalSample) -> FinalSample:
            question = sample.ask()
            values = model.values(question.points)
            return loop.in_place(lambda: sample.tell(model.space, question, values))

        sample = FinalSample.start(
            final_key, self.learning.proposal, plan.sets, plan.set_size, self.on_nan
        )
        if tolerance is None:
            return self._conclude(loop.repeat(draw, sample, plan.sets, plan.set_size), None)
        sample = loop.repeat(draw, sample, plan.sets, plan.set_size, until=tolerance.is_met)
        note = short_of_tolerance(not tolerance.is_met(sample), "stderr or ess")
        return self._conclude(_cut(sample), note)

    def _probing(self) -> Model:
        """The model for points that are chosen, and not drawn."""
        return dataclasses.replace(
            self.model.held_fixed(), memory=self.memory, raises_on_nan=self.on_nan == "raise"
        )

    def so_far(self, latest: Any, cause: str) -> Posterior | None:
        """The result of a call that was stopped, given the last complete state of any phase."""
        note = stopped_early(
            cause, int(latest.state.batch) if isinstance(latest, FinalSample) else 0
        )
        if isinstance(latest, FinalSample):
            return self._conclude(_cut(latest), note)
        if not isinstance(latest, Learning):
            return None
        self.learning, (points, log_proposal, values) = latest, latest.latest
        sample = FinalSample.start(
            self.key, latest.proposal, 1, latest.width, self.on_nan, "independent"
        )
        # The engine cuts a wide round into batches.
        width = sample.state.setup.plan.width
        for start in range(0, latest.width, width):
            part = slice(start, start + width)
            question = Question(points[:, part], log_proposal[part], jnp.int32(width))
            sample = sample.tell(self.model.space, question, values[part])
        posterior = self._conclude(sample, note)
        return posterior.replace(num_evaluations=posterior.num_evaluations - latest.width)

    def _conclude(self, sample: FinalSample, note: Finding | None) -> Posterior:
        assert self.modes is not None
        assert self.learning is not None
        posterior: Posterior = compiled(static=6, once=True)(_conclude)(
            self.model.space,
            self.modes,
            self.learning,
            self.far_values,
            sample,
            note,
            self.layout,
        ).replace(_args=self.args)
        if isinstance(function := self.model.function, Programs):
            assert posterior._record.past is not None
            points = posterior._record.past.points
            posterior = with_rounding(posterior, function.log_density, points)
        if not self.memory.saved:
            return posterior
        return posterior.replace(num_evaluations=posterior.num_evaluations - self.memory.saved)


def _cut(sample: FinalSample) -> FinalSample:
    done = int(sample.state.batch)
    return (
        sample
        if done == sample.state.num_batches
        else sample.replace(state=cut_short(sample.state, done))
    )


def _conclude(
    space: Space,
    modes: Modes,
    learning: Learning,
    far_values: Array | None,
    sample: FinalSample,
    note: Finding | None,
    layout: Layout,
) -> Posterior:
    state = sample.state
    result = finish(state.replace(faults=learning.faults.followed_by(state.faults)))
    spent = result.num_evaluations + modes.num_evaluations + learning.round * learning.width
    findings = [modes.finding, checks.lost_mass(learning, result.log_z)]
    if far_values is not None:
        findings.insert(0, checks.improper(space, learning, far_values))
        spent += len(far_values)
    findings += [] if space.bounds is None else [checks.coarse_near_bounds(space, result)]
    findings += [] if note is None else [note]
    nan_share = sample.nan_mass / state.num_batches
    result = result.replace(num_evaluations=spent)
    return as_posterior(result, layout, findings, nan_share, space.periods)
