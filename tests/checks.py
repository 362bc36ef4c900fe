"""Statistical assertions. Each fails by chance about once in 100,000 runs, or less."""

import contextlib

import jax
import numpy as np
from scipy import stats

SIGMAS = 4.5


def assert_right(estimate, truth, useful):
    """The truth is within the error bar, and the error bar is below `useful`."""
    value, stderr = np.asarray(estimate.value), np.asarray(estimate.stderr)
    assert np.all(stderr <= useful), f"stderr {stderr} is above {useful}"
    df = np.inf if estimate.df is None else np.min(estimate.df)
    limit = stats.t.isf(stats.norm.sf(SIGMAS), df)
    assert np.all(np.abs(value - truth) <= limit * stderr), f"{value} ± {stderr}, not {truth}"


def assert_mean(samples, truth):
    """Independent samples, along the first axis, have this mean."""
    samples = np.asarray(samples, dtype=float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    limit = stats.t.isf(stats.norm.sf(SIGMAS), len(samples) - 1)
    assert np.all(np.abs(samples.mean(axis=0) - truth) <= limit * error), (
        f"{samples.mean(axis=0)} ± {error}, not {truth}"
    )


def assert_rate(hits, low, high=1.0):
    """Independent trials are consistent with a rate of success between `low` and `high`."""
    count, trials = int(np.sum(hits)), np.size(hits)
    assert stats.binom.cdf(count, trials, low) > 1e-5, f"{count} of {trials} is below {low}"
    assert stats.binom.sf(count - 1, trials, high) > 1e-5, f"{count} of {trials} is above {high}"


def covers(estimate, truth):
    """Whether each 95% interval holds the truth."""
    low, high = estimate.interval()
    return (np.asarray(low) <= truth) & (truth <= np.asarray(high))


def warning_about(result, words):
    """The one warning that holds these words."""
    found = [warning for warning in result.warnings if words in warning]
    assert len(found) == 1, f"{words!r} in {result.warnings}"
    return found[0]


@contextlib.contextmanager
def count_compilations():
    """Yields a list that gets one entry for each program compiled."""
    events = []

    def listen(event, _duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
