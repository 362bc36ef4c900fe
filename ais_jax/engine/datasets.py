"""Data sets for ``replicate``: one row of each array for each run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ais_jax._data import readings, widened
from ais_jax._inputs import refuse_mask
from ais_jax._pytree import is_traced

_USUAL_REPLICATES = 100


def as_datasets(datasets: Any, num_replicates: Any) -> tuple[tuple[Any, ...], Any]:
    """The data as arrays that share their leading axis, and the number of runs."""
    if not isinstance(datasets, tuple):
        raise TypeError(
            f"datasets must be a tuple, like args; got {type(datasets).__name__}. For one array "
            "with a row for each data set, write datasets=(array,)."
        )
    data = jax.tree.map(_as_rows, datasets, is_leaf=lambda node: isinstance(node, list))
    lengths = {len(rows) for rows in jax.tree.leaves(data)}
    if not lengths:
        return (), _USUAL_REPLICATES if num_replicates is None else num_replicates
    if len(lengths) > 1:
        raise ValueError(
            "Every array of datasets must have one row for each data set; got lengths "
            f"{sorted(lengths)}. Data that all runs share belong in args."
        )
    if num_replicates not in (None, count := lengths.pop()):
        raise ValueError(f"num_replicates is {num_replicates}, but there are {count} data sets.")
    return data, count


def _as_rows(given: Any) -> Any:
    try:
        rows = jnp.asarray(given) if is_traced(given) else np.ma.asanyarray(given)
    except ValueError:
        raise ValueError(
            "The data sets must have one shape. Pad the shorter ones, and add to datasets an "
            "array that tells the function which entries count."
        ) from None
    if rows.dtype.kind not in "biufc" or not rows.ndim or not len(rows):
        raise ValueError(
            "datasets must hold arrays of numbers with a row for each data set; got one of dtype "
            f"{rows.dtype} and shape {rows.shape}."
        )
    if is_traced(rows):
        return rows
    refuse_mask(rows, "datasets")
    return widened(readings(np.asarray(rows), "datasets")[0])
