"""The file under ``save`` and under checkpoints: an ``.npz`` of arrays and one JSON description."""

import contextlib
import glob
import json
import math
import os
import secrets
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

VERSION = 2

Arrays = dict[str, np.ndarray]

_MARK = "ais_jax"
_HEADERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}
# What zipfile, NumPy and a decoder raise when the contents are not what was written.
_SYMPTOMS = (
    *(zipfile.BadZipFile, EOFError, OSError, RuntimeError),
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError),
)


class FileError(ValueError):
    """A file cannot be used, and has been left as it is."""


def as_path(path: Any, name: str) -> Path:
    """The file itself, so that neither a link nor a change of directory redirects a write."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a string or a Path; got {type(path).__name__}.")
    resolved = Path(os.path.realpath(os.path.expanduser(path)))
    if resolved.exists() and not resolved.is_file():
        kind = IsADirectoryError if resolved.is_dir() else OSError
        raise kind(f"{name} must name an ordinary file, which {resolved} is not.")
    return resolved


def write(path: Path, description: dict[str, Any], arrays: Arrays) -> None:
    """Replace the file in one step, so that a crash leaves either the old one or the new."""
    text = np.frombuffer(json.dumps(description, allow_nan=False).encode(), np.uint8)
    members: dict[str, Any] = {"format": _MARK, "version": VERSION, "description": text, **arrays}
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with draft.open("xb") as file:
            with contextlib.suppress(OSError):
                draft.chmod(path.stat().st_mode)
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        kept = " The file that was there is whole." if os.path.exists(path) else ""
        reason = error.strerror or error
        raise OSError(error.errno, f"Cannot write {path}: {reason}.{kept}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    # This makes the renaming survive a power cut, where directories can be opened.
    with contextlib.suppress(OSError):
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def remove_drafts(path: Path) -> None:
    """Delete what processes left that were killed while writing this file."""
    for draft in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.partial"):
        with contextlib.suppress(OSError):
            draft.unlink()


def read(path: Path) -> tuple[int, dict[str, Any], Arrays]:
    """The version, the description and the arrays. It never allocates more than the file's size."""
    foreign = FileError(f"{path} is not a file that ais_jax wrote.")
    with path.open("rb") as file, decoding(path):
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        with zipfile.ZipFile(file) as archive:
            members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
            if not {"format", "version"} <= members.keys():
                raise foreign
            if any(info.compress_type != zipfile.ZIP_STORED for info in members.values()):
                raise FileError(f"{path} is compressed, which no file of ais_jax is.")
            declared = sum(info.file_size for info in members.values())
            _refuse_absurd(path, declared, os.fstat(file.fileno()).st_size)

            def array(name: str) -> np.ndarray:
                with archive.open(info := members.pop(name)) as member:
                    return _read_array(path, member, info.file_size)

            if array("format").item() != _MARK:
                raise foreign
            if (version := int(array("version").item())) > VERSION:
                raise FileError(
                    f"{path} has format version {version}, which is newer than this release's, "
                    f"{VERSION}. Upgrade ais_jax."
                )
            description = dict(json.loads(array("description").tobytes()))
            return version, description, {name: array(name) for name in list(members)}


def _read_array(path: Path, member: IO[bytes], size: int) -> np.ndarray:
    shape, _, dtype = _HEADERS[np.lib.format.read_magic(member)](member)
    if dtype.hasobject:
        raise FileError(f"{path} holds pickled objects, which ais_jax neither writes nor loads.")
    declared = math.prod(shape) * max(dtype.itemsize, 1)
    _refuse_absurd(path, declared, size)
    # Only a member that is read to its end has its checksum compared.
    if declared != size - member.tell():
        raise ValueError("an array has the wrong length")
    member.seek(0)
    array: np.ndarray = np.lib.format.read_array(member, allow_pickle=False)
    return array


def _refuse_absurd(path: Path, declared: int, held: int) -> None:
    if declared > held:
        raise FileError(
            f"{path} is damaged: it declares an array size of {declared:,} bytes in {held:,}."
        )


@contextlib.contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Blame the file for whatever goes wrong in making sense of it."""
    try:
        yield
    except FileError:
        raise
    except _SYMPTOMS as error:
        raise FileError(f"{path} is truncated or damaged: {error}") from error


def pack(leaf: Any, arrays: Arrays, name: str | None = None) -> dict[str, Any]:
    """Add an array or a number to ``arrays``, and return the note from which to restore it."""
    note: dict[str, Any] = {"array": name or f"a{len(arrays)}", "as": "python"}
    if isinstance(leaf, np.ndarray | np.generic):
        note["as"] = "numpy" if isinstance(leaf, np.ndarray) else "scalar"
    elif isinstance(leaf, Array):
        note["as"] = "weak" if getattr(leaf, "weak_type", False) else "jax"
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            note["key"], leaf = str(jax.random.key_impl(leaf)), jax.random.key_data(leaf)
    array = np.asarray(leaf)
    if array.dtype.isbuiltin == 2:  # Such as bfloat16, for which .npy has no name.
        note["dtype"], array = array.dtype.name, array.view(f"u{array.itemsize}")
    arrays[note["array"]] = array
    return note


def unpack(note: dict[str, Any], array: np.ndarray) -> Any:
    """What :func:`pack` was given."""
    if "dtype" in note:
        array = array.view(jnp.dtype(note["dtype"]))
    if note["as"] in ("python", "scalar", "numpy"):
        return (
            array.item()
            if note["as"] == "python"
            else array
            if note["as"] == "numpy"
            else array[()]
        )
    if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        raise FileError(
            f"The file holds {array.dtype} arrays, which JAX would round. First call "
            'jax.config.update("jax_enable_x64", True).'
        )
    if note["as"] == "weak":
        return jnp.full(array.shape, array.dtype.type(0).item()).at[...].set(array)
    # On a CPU, JAX may share NumPy's memory, which a compiled step must not then reuse.
    own = jax.device_put(array, may_alias=False)
    return jax.random.wrap_key_data(own, impl=note["key"]) if "key" in note else own
