"""When a solver may stop before its budget is spent, and what its verdict then says."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike

from ais_jax.estimation.verdict import Finding
from ais_jax.functions.black_box import BlackBox
from ais_jax.functions.faults import Faults
from ais_jax.runtime.checkpoint import refuse_while_tracing

# With fewer sets, stopping when the error happens to look small would favour lucky error bars.
LEAST_SETS_TO_STOP = 10
# The spread of fewer sets is no error bar.
_LEAST_SETS = 4


def stopped_early(cause: str, sets: int) -> Finding:
    """The note on a run that was interrupted after this many sets of its final sample."""
    return Finding(True, f"The run was {cause} before it had finished.", fatal=sets < _LEAST_SETS)


def short_of_tolerance(
    missed: ArrayLike, names: str, advice: str = "", *, ran_out: bool = True
) -> Finding:
    """The note on a tolerance that the answer does not meet."""
    if ran_out:
        return Finding(
            missed,
            f"The budget ran out before the requested {names} was reached. "
            f"Raise the budget{advice}.",
            fatal=False,
        )
    return Finding(
        missed,
        f"The run stopped at {names}, but its final error bar is wider. Ask for less error.",
        fatal=False,
    )


def raise_on_nan(values: Any, points: Any) -> None:
    """``on_nan="raise"`` for values that no state records. The last axes count the points."""
    values, rows = np.asarray(values), np.asarray(points).T
    is_nan = (values != values).reshape(-1, len(rows)).any(axis=0)
    counts: Any = np.array([is_nan.sum(), 0, 0])
    Faults(counts, rows[[is_nan.argmax()] * 3]).raise_on_nan()  # type: ignore[arg-type]


def refuse_python_options(function: Any, checkpoint: Any, on_nan: str, **tolerances: Any) -> None:
    """Inside a transformation a solver cannot stop, save or call Python."""
    refuse_while_tracing(checkpoint)
    has_tolerance = any(value is not None for value in tolerances.values())
    if isinstance(function, BlackBox) or on_nan == "raise" or has_tolerance:
        raise ValueError(
            f'A BlackBox, {", ".join(tolerances)} and on_nan="raise" need a loop in Python, so '
            "they cannot be used inside jit, vmap or grad."
        )
