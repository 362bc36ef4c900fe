"""A verdict is a list of findings. Compiled code raises flags, and the host puts them in words."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ais_jax._pytree import Pytree, is_traced, is_tracing, static

# Fewer effective draws than this say nothing about their own error.
LEAST_ESS = 100


class Finding(Pytree):
    """One check of a run.

    Args:
        raised: Whether the check failed.
        template: Says what was seen and what to try; ``str.format`` fills in the figures.
        fatal: Whether a failure makes the run unreliable, rather than being worth a note.
        figures: Numbers for the template. One called ``coordinate`` is shown by its name,
            ``others`` counts further coordinates, and ``inputs`` is a point shown with its names.
    """

    raised: Array
    fatal: Array
    figures: dict[str, Array]
    template: str = static()

    def __init__(
        self, raised: ArrayLike, template: str, *, fatal: ArrayLike = True, **figures: ArrayLike
    ) -> None:
        as_array: Any = jnp.asarray if is_tracing() else _on_host
        self.raised, self.template = as_array(raised), template
        self.fatal = as_array(self.raised & as_array(fatal))
        self.figures = {name: as_array(figure) for name, figure in figures.items()}

    def unless(self, is_explained: ArrayLike) -> "Finding":
        """The finding, except where a fatal one gives its cause, and so the better advice."""
        is_news = jnp.logical_not(is_explained)
        return self.replace(raised=self.raised & is_news, fatal=self.fatal & is_news)

    def sentence(self, names: list[str]) -> str | None:
        """The warning, if any. Over many runs it counts those affected and quotes the first."""
        raised = np.asarray(self.raised)
        if not raised.any():
            return None
        first = np.unravel_index(raised.argmax(), raised.shape)
        figures: dict[str, Any] = {k: np.asarray(v)[first] for k, v in self.figures.items()}
        if "coordinate" in figures:
            figures["coordinate"] = names[int(figures["coordinate"])]
        if "others" in figures:
            figures["others"] = f" (and of {figures['others']} more)" * bool(figures["others"])
        if "point" in figures:
            figures["point"] = np.array2string(
                figures["point"], precision=6, threshold=12, separator=", "
            )
        if np.shape(figures.get("inputs", 0)) == (len(names),):
            figures["inputs"] = _with_names(figures["inputs"], names)
        text = self.template.format(**figures)
        return f"In {raised.sum()} of {raised.size} runs: {text}" if raised.ndim else text


def _on_host(value: ArrayLike) -> np.ndarray:
    """As ``jnp.asarray``, which would compile a program for each shape."""
    return np.asarray(value, jax.dtypes.canonicalize_dtype(np.asarray(value).dtype))


def _with_names(point: np.ndarray, names: list[str]) -> str:
    if names == [f"x[{k}]" for k in range(len(point))]:
        return np.array2string(point, precision=6, threshold=12, separator=", ")
    shown = [f"{name} = {value:.6g}" for name, value in zip(names[:12], point, strict=False)]
    return f"({', '.join(shown)}{', ...' * (len(point) > 12)})"


def too_few(ess: Array, enough: ArrayLike) -> Array:
    """Whether an effective sample size is too small. A short sample needs only ``enough``."""
    return ess < jnp.clip(enough, LEAST_ESS / 5, LEAST_ESS)


def few_draws(raised: ArrayLike, ess: Array, remedy: str, **figures: ArrayLike) -> Finding:
    """The finding of :func:`too_few`. The ``figures`` are for the remedy."""
    return Finding(
        raised,
        "The effective sample size is only {ess:.1f}, too few for the error bars to hold. "
        + remedy,
        ess=ess,
        **figures,
    )


def only_nan(raised: ArrayLike, source: str, args: Iterable[Any] = ()) -> list[Finding]:
    """The findings for a function that gave NaN and nothing else, with the data to blame."""
    spoilt = jnp.isnan(jnp.array([*map(nan_mark, args), 0]))
    return [
        Finding(
            raised & spoilt.any(),
            f"The {source} is NaN wherever it was tried, and args[{{index}}] holds NaN. Drop "
            "the missing values from the data, or fill them in.",
            index=spoilt.argmax(),
        ),
        Finding(
            raised & ~spoilt.any(),
            f"The {source} is NaN wherever it was tried. Look for missing values in the data. If "
            "there are none, look for the log or the root of a negative number there.",
        ),
    ]


def nan_mark(data: Any, runs: tuple[int, ...] = ()) -> Any:
    """For each run, NaN if the data hold NaN, and otherwise 0. NumPy compiles nothing for it."""
    xp: Any = jnp if is_traced(data) else np
    found = np.zeros(runs, bool)
    for leaf in jax.tree.leaves(data):
        is_number = isinstance(leaf, Array | np.ndarray | float)
        if is_number and jnp.issubdtype(getattr(leaf, "dtype", float), jnp.floating):
            is_nan = xp.isnan(xp.asarray(leaf))
            is_shared = is_nan.shape[: len(runs)] != runs
            found = found | is_nan.any(None if is_shared else tuple(range(len(runs), is_nan.ndim)))
    return xp.where(found, np.nan, 0).astype(np.float32)


def may_not_exist(diverges: Array, quantity: str, remedy: str) -> Finding:
    """The note that a moment of some coordinates may not exist. The last axis is theirs."""
    return Finding(
        diverges.any(axis=-1),
        f"The {quantity} of {{coordinate}}{{others}} may not exist: its sum is still growing at "
        f"the most extreme draws, so its error is infinite. {remedy}",
        fatal=False,
        coordinate=diverges.argmax(axis=-1),
        others=diverges.sum(axis=-1) - 1,
    )


def is_reliable(findings: Iterable[Finding]) -> Array:
    """Whether no finding is fatal."""
    return ~jnp.stack([finding.fatal for finding in findings]).any(axis=0)


def sentences(findings: list[Finding], names: list[str]) -> list[str]:
    """The warnings, in the order of the checks."""
    if is_traced(findings):
        raise TypeError(
            "warnings are text, which compiled code cannot make. Return the Result from the "
            "traced function and read them outside, or use result.reliable."
        )
    return [text for finding in findings if (text := finding.sentence(names)) is not None]
