"""The published methods. Each is only a choice of pieces.

The default adaptation suits the proposal: ``MomentMatching`` for a Gaussian or a Student,
``MixtureEM`` for a mixture, ``Vegas`` for a VEGAS map, and ``KullbackLeibler`` for any other,
such as a ``Population``, whose weights are fixed.
"""

import os
from typing import Any

from jax import Array

from ais_jax._inputs import as_choice, as_count, as_number, as_positive, require
from ais_jax.adaptation import (
    Adaptation,
    KullbackLeibler,
    MixtureEM,
    MomentMatching,
    PopulationMeans,
    Vegas,
)
from ais_jax.adaptation.cross_entropy import CrossEntropy, movable
from ais_jax.engine.annealing import Annealed
from ais_jax.engine.method import Method
from ais_jax.engine.result import Result
from ais_jax.engine.run import run
from ais_jax.estimation.reweightings import DeterministicMixture
from ais_jax.estimation.weightings import DiscardEarly, LastStage, Pooled, WeightedAIS, Weighting
from ais_jax.moves import GlobalResampling, LocalResampling, Metropolis, Newton
from ais_jax.proposals.elliptical import Elliptical
from ais_jax.proposals.mixture import Mixture
from ais_jax.proposals.population import Population, has_unequal_weights
from ais_jax.proposals.vegas_map import VegasMap


def ais(
    proposal: Any,
    adaptation: Adaptation | None = None,
    weighting: Weighting | None = None,
    *,
    aim: str | None = None,
) -> Method:
    """Algorithm 1 of Delyon and Portier (2018): adapt on, and estimate from, the pooled stages.

    ``wais``, ``amis``, ``mamis`` and ``mpmc`` take the same arguments.

    Args:
        proposal: Where to start.
        adaptation: How it moves. The default is ``MomentMatching`` for a Gaussian or a Student,
            ``MixtureEM`` for a mixture, ``Vegas`` for a map, and otherwise ``KullbackLeibler``.
        weighting: Replaces the method's weighting of the stages in its estimates.
        aim: What adaptation aims at, as for ``Method``.
    """
    return Method(proposal, _rule(adaptation, proposal), weighting, Pooled(), aim=aim)


def wais(
    proposal: Any,
    adaptation: Adaptation | None = None,
    weighting: Weighting | None = None,
    *,
    aim: str | None = None,
) -> Method:
    """Weighted AIS (Delyon and Portier, 2018): as :func:`ais`, but poor early stages count less."""
    return ais(proposal, adaptation, weighting or WeightedAIS(), aim=aim)


def amis(
    proposal: Any,
    adaptation: Adaptation | None = None,
    weighting: Weighting | None = None,
    *,
    aim: str | None = None,
) -> Method:
    """Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012).

    Every draw is weighted against the mixture of all the proposals, to adapt and to estimate.
    """
    mixture = DeterministicMixture()
    return Method(proposal, _rule(adaptation, proposal), weighting or mixture, mixture, aim=aim)


def mamis(
    proposal: Any,
    adaptation: Adaptation | None = None,
    weighting: Weighting | None = None,
    *,
    aim: str | None = None,
) -> Method:
    """Modified AMIS (Marin, Pudlo and Sedki, 2019): adapt on the last stage, then reweight."""
    weighting = weighting or DeterministicMixture()
    return Method(proposal, _rule(adaptation, proposal), weighting, LastStage(), aim=aim)


def mpmc(
    proposal: Any,
    adaptation: Adaptation | None = None,
    weighting: Weighting | None = None,
    *,
    aim: str | None = None,
) -> Method:
    """Mixture population Monte Carlo (Cappé, Douc, Guillin, Marin and Robert, 2008).

    Each stage teaches the next mixture by one step of EM. By default the estimates pool the second
    half of the stages.
    """
    weighting = weighting or DiscardEarly()
    return Method(proposal, _rule(adaptation, proposal), weighting, LastStage(), aim=aim)


def population(mixture: Mixture, move: Adaptation, weighting: Weighting | None = None) -> Method:
    """N components give equal numbers of draws, and move after each stage.

    Each draw is weighted against the whole population of its stage.

    Args:
        mixture: A ``Population``, or a ``Mixture`` of equal weights. N must divide every stage.
        move: One of ``ais_jax.moves``, or your own.
        weighting: Combines the stages in the estimates. The default pools them.
    """
    return Method(Population.of(mixture), move, weighting, LastStage())


def pmc(
    mixture: Mixture,
    resampling: str = "local",
    *,
    guard: bool = True,
    weighting: Weighting | None = None,
) -> Method:
    """Deterministic-mixture population Monte Carlo (Elvira, Martino, Luengo and Bugallo, 2017).

    It is a :func:`population` whose centres are resampled by weight.

    Args:
        resampling: ``"local"``, each from its own draws, or ``"global"``, from all of the stage's.
        guard: Whether local resampling lets its poorer components explore for four stages, and by
            default drops the first tenth of the stages. Without it the method is the paper's.
    """
    if as_choice(resampling, "resampling", ("local", "global")) == "global":
        return population(mixture, GlobalResampling(), weighting)
    if not guard:
        return population(mixture, LocalResampling(), weighting)
    return population(mixture, LocalResampling(warm_up=4), weighting or DiscardEarly(0.1))


def lais(mixture: Mixture, step: Any = None, *, weighting: Weighting | None = None) -> Method:
    """Layered adaptive importance sampling (Martino, Elvira, Luengo and Corander, 2017).

    It is a :func:`population` whose centres are Metropolis chains. By default the estimates pool
    the second half of the stages, after the chains' burn-in.

    Args:
        step: The standard deviation of the random walk, or one for each coordinate. By default
            the steps vary, from a fraction of a component's scale to 16 times it.
    """
    start = Population.of(mixture)
    if step is not None:
        step = as_positive(step, "step", start.weights.dtype)
        if step.shape not in ((), (start.dim,)):
            raise ValueError(f"step must have shape () or ({start.dim},); got {step.shape}.")
    return population(start, Metropolis(step), weighting or DiscardEarly())


def gramis(
    mixture: Mixture,
    repulsion: float = 3.0,
    decay: float = 0.7,
    *,
    weighting: Weighting | None = None,
) -> Method:
    """The gradient-based sampler GRAMIS (Elvira, Chouzenoux, Akyildiz and Martino, 2023).

    It is a :func:`population` whose centres take Newton steps and repel each other, and whose
    scales follow the Hessian. By default the estimates pool the second half of the stages.

    Args:
        repulsion: Its strength after the first stage, in units of the components' first scale.
        decay: What that is multiplied by at each later stage.
    """
    start = Population.of(mixture).with_matrices()
    strength = as_number(repulsion, "repulsion", start.weights.dtype)
    factor = as_number(decay, "decay", start.weights.dtype)
    move = Newton(
        require(strength, lambda x: x >= 0, "repulsion must not be negative"),
        require(factor, lambda x: (x > 0) & (x <= 1), "decay must be above 0 and at most 1"),
    )
    return population(start, move, weighting or DiscardEarly())


def apis(mixture: Mixture, every: int = 1) -> Method:
    """Adaptive population importance sampling (Martino, Elvira, Luengo and Corander, 2015).

    It is a :func:`population` in which, after ``every`` stages, each component moves to the
    weighted mean of its own draws. If the weights are unequal, draws pick components at random.
    """
    start = mixture if has_unequal_weights(mixture) else Population.of(mixture)
    return Method(start, PopulationMeans(every))


def annealed(proposal: Any, num_temperatures: int = 32, *, num_steps: int = 5) -> Method:
    """Annealed importance sampling (Neal, 2001): each draw is carried to the target along a path.

    The moves are Hamiltonian if JAX can differentiate the target, and otherwise a random walk. A
    pilot of 64 further paths sets the temperatures and the steps, which are then frozen.

    Args:
        proposal: Where the paths start. Its support must hold the target's.
        num_temperatures: The densities on the way, of which the target is the last.
        num_steps: The evaluations at each: the leapfrog steps of one move, or the moves of a walk.
    """
    counts = as_count(num_temperatures, "num_temperatures"), as_count(num_steps, "num_steps")
    return Annealed(proposal, *counts)


def cross_entropy(
    proposal: Any,
    score: Any = None,
    threshold: Any = None,
    *,
    elite: float = 0.01,
    scale: bool = False,
    smoothing: float = 0.0,
) -> Method:
    """The textbook cross-entropy method (Rubinstein, 1997). It can miss a region of the event.

    Each stage fits the next proposal to its own draws, weighted by integrand times target.

    Args:
        proposal: The first proposal, often the nominal distribution.
        score: Makes the method climb to the event ``score(x) >= threshold`` through the rising
            levels in ``result.history.level``. Without an integrand, that event is one.
        threshold: Where the event begins.
        elite: The share of a stage that lies above its level.
        scale: Whether covariances and shapes are fitted, as well as means.
        smoothing: The share of the old parameters in the new ones.
    """
    proposal = movable(proposal)
    rule = CrossEntropy(proposal, score, threshold, elite, scale, smoothing)
    return Method(proposal, rule, LastStage())


def vegas(
    bounds: Any, *, bins: int = 64, strata: int = 1, alpha: float = 0.5, beta: float = 0.75
) -> Method:
    """VEGAS (Lepage, 1978), on a finite box. Each stage moves the bins of the next.

    The estimates pool the second half of the stages. Weighting stages by their own variances, as
    Lepage does, biases the answer. For the options see ``VegasMap`` and ``adaptation.Vegas``.
    """
    return Method(VegasMap(bounds, bins=bins, strata=strata), Vegas(alpha, beta), DiscardEarly())


def importance_sample(
    key: Array,
    target: Any,
    proposal: Any,
    num_draws: int,
    *,
    keep_draws: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    on_nan: str = "warn",
    noise: str = "independent",
) -> Result:
    """Importance sampling from a fixed proposal.

    ``keep_draws``, ``checkpoint``, ``on_nan`` and ``noise`` are as for ``run``.
    """
    schedule = [as_count(num_draws, "num_draws")]
    return run(key, target, Method(proposal), schedule, keep_draws, checkpoint, on_nan, noise=noise)


def _rule(adaptation: Adaptation | None, proposal: Any) -> Adaptation:
    if adaptation is not None:
        return adaptation
    if isinstance(proposal, Mixture) and not isinstance(proposal, Population):
        return MixtureEM()
    if isinstance(proposal, VegasMap):
        return Vegas()
    return MomentMatching() if isinstance(proposal, Elliptical) else KullbackLeibler()
