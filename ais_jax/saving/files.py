"""``save`` and ``load``."""

import os
from typing import Any

import numpy as np

from ais_jax._precision import in_float64
from ais_jax._pytree import is_traced
from ais_jax.engine.result import Result
from ais_jax.saving import archive, version_1
from ais_jax.saving.description import Reader, describe
from ais_jax.solvers.paths.result import PathResult
from ais_jax.tuning import Tuned


def save(path: str | os.PathLike[str], result: Any) -> None:
    """Write a result or a proposal to an ``.npz`` file that every later release can read.

    The file is replaced in one step, so a crash leaves either the old one or the new. It holds
    the target's ``args`` if the result has draws, and never any code.
    """
    file = archive.as_path(path, "path")
    is_proposal = all(callable(getattr(result, name, None)) for name in ("sample", "log_prob"))
    if not is_proposal and not isinstance(result, Result | PathResult | Tuned):
        raise TypeError(f"result must be a result or a proposal; got {type(result).__name__}.")
    if is_traced(result):
        raise TypeError("save writes a file, so it cannot be used inside jit, vmap or grad.")
    arrays: archive.Arrays = {}
    content = describe(result, arrays)
    if "like" in content and not arrays:
        raise TypeError(
            f"A {type(result).__name__} is not a pytree of arrays, so nothing of it can be saved. "
            "Subclass ais_jax.Proposal."
        )
    shapes = {name: array.shape for name, array in arrays.items()}
    archive.write(file, {"kind": "object", "content": content, "shapes": shapes}, arrays)


def load(path: str | os.PathLike[str], like: Any = None) -> Any:
    """Read what :func:`save` wrote. No code is run from the file.

    Args:
        path: The file. One that is damaged, foreign or of a newer format is a ``ValueError``.
        like: Supplies your own functions and classes, if the object had any: an object built in
            the same way, the proposal that it started from, or a list of them. The arrays come
            from the file.
    """
    file = archive.as_path(path, "path")
    version, description, arrays = archive.read(file)
    if description.get("kind") == "checkpoint":
        raise archive.FileError(
            f"{file} is a checkpoint. For its result, repeat the call that made it."
        )
    reader = Reader(arrays, like)
    with archive.decoding(file):
        # The first files did not list their shapes.
        for name, shape in description.get("shapes", {}).items():
            if (found := arrays[name].shape) != tuple(shape):
                raise ValueError(f"{name} has shape {found}, and was saved with {tuple(shape)}")
        content = description["content"]
        content = version_1.content(content, arrays) if version == 1 else content
        if any(array.dtype == np.float64 for array in arrays.values()):
            return in_float64(lambda: reader.build(content), like)
        return reader.build(content)
