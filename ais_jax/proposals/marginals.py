"""Reads the user's laws and constants, alone, in lists or in dicts, as independent proposals."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ais_jax._closures import is_pandas
from ais_jax._inputs import float_dtype
from ais_jax._layout import LabelledLayout, Layout
from ais_jax.proposals.base import as_proposal, dimension
from ais_jax.proposals.constant import Constant, is_constant
from ais_jax.proposals.elliptical import Gaussian
from ais_jax.proposals.located import Located, has_traced_parameters
from ais_jax.proposals.openturns_laws import descriptions, is_openturns, taken_apart
from ais_jax.proposals.product import Product
from ais_jax.proposals.tabulated import Tabulated
from ais_jax.proposals.tabulating import ScalarLaw, is_scipy, scalar_laws


class Naming(NamedTuple):
    """The form of a point.

    Attributes:
        layout: In it a dict is sorted by its keys, as JAX has it.
        written: The layout's number for each coordinate, in the order that the user wrote them.
    """

    layout: Layout
    written: tuple[int, ...]


def as_marginals(laws: Any, name: str) -> tuple[list[Any], Naming | None]:
    """Proposals in the order of a point's layout, with its naming unless it is a plain vector."""
    laws = _plain(laws, name)
    reader = _Reader(float_dtype([it for it in jax.tree.leaves(laws) if not is_scipy(it)]))
    places = reader.entry(laws, name)
    parts, written = reader.parts(), tuple(_as_written(places))
    if all(isinstance(part, Constant) for part in parts):
        raise ValueError(f"{name} must hold at least one distribution, and holds only constants.")
    if isinstance(places, dict):
        return parts, Naming(Layout.of(places), written)
    if labels := descriptions(laws):
        return parts, Naming(LabelledLayout.of_labels(labels), written)
    return parts, _naming(laws)


def joined(parts: list[Any]) -> Any:
    """One proposal from independent ones."""
    return parts[0] if len(parts) == 1 else Product(parts)


def as_law(law: Any, name: str) -> Any:
    """One proposal on vectors from one law."""
    if is_constant(law) or isinstance(law, Mapping):
        raise _not_a_law(law, name)
    reader = _Reader(float_dtype([] if is_scipy(law) else law))
    reader.vector(law, name)
    return joined(reader.parts())


def constant_coordinates(law: Any) -> list[bool]:
    """Whether each coordinate of a proposal is a constant."""
    if isinstance(law, Product | _copula()):
        flags = [flag for part in law.marginals for flag in constant_coordinates(part)]
        return flags if (naming := _naming(law)) is None else [flags[k] for k in naming.written]
    return [isinstance(law, Constant)] * dimension(law)


def _copula() -> Any:
    # A copula reads its marginals here, and may itself be one of the laws.
    from ais_jax.proposals.copula import GaussianCopula

    return GaussianCopula


def _naming(law: Any) -> Naming | None:
    return law._naming if isinstance(law, _copula()) else None


def _plain(laws: Any, name: str) -> Any:
    """With dicts for mappings and labelled Series, and lists for other collections of laws."""
    if is_pandas(laws):
        if laws.ndim > 1 or list(laws.index) == list(range(len(laws))):
            laws = laws.to_numpy()
        elif laws.index.is_unique:
            laws = dict(laws.items())
        else:
            raise ValueError(f"{name} must not repeat a label; got {list(laws.index)}.")
    if isinstance(laws, np.ndarray) and laws.dtype.hasobject:
        laws = laws.tolist()
    if isinstance(laws, list | tuple):
        return [_plain(law, f"{name}[{k}]") for k, law in enumerate(laws)]
    if not isinstance(laws, Mapping):
        return laws
    try:
        sorted(laws)
    except TypeError:
        raise TypeError(f"{name} must have keys of one type; got {list(laws)}.") from None
    return {key: _plain(law, f"{name}[{key!r}]") for key, law in laws.items()}


def _as_written(places: Any) -> list[int]:
    if isinstance(places, dict):
        return [k for part in places.values() for k in _as_written(part)]
    return [*map(int, np.ravel(places))]


class _Reader:
    """Collects the laws. Each method returns the numbers of their coordinates, in their form."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.size = dtype, 0
        self.found: list[tuple[str, Any]] = []

    def parts(self) -> list[Any]:
        """The proposals. Neighbours that are tabulated share one table."""
        parts: list[Any] = []
        for is_scalar, run in itertools.groupby(self.found, lambda it: type(it[1]) is ScalarLaw):
            named = [*run]
            parts += [Tabulated(named, self.dtype)] if is_scalar else [law for _, law in named]
        return parts

    def entry(self, laws: Any, name: str) -> Any:
        """A place where names may stand."""
        if isinstance(laws, dict) and laws:
            places = {key: self.entry(laws[key], f"{name}[{key!r}]") for key in sorted(laws)}
            return {key: places[key] for key in laws}
        if (naming := _naming(laws)) is not None:
            return naming.layout.unflatten(self._add(name, [laws._unnamed()]))
        return self.vector(laws, name)

    def vector(self, laws: Any, name: str) -> np.ndarray:
        """A place for an array."""
        if isinstance(laws, list | dict) and not laws:
            raise ValueError(f"{name} must hold at least one distribution.")
        if isinstance(laws, dict):
            raise TypeError(f"{name} is a dict within a list. Make the whole a dict.")
        if is_constant(laws):
            shape = (len(laws),) if isinstance(laws, list) else np.shape(laws)
            return self._add(name, [Constant(laws, name, self.dtype)]).reshape(shape)
        if isinstance(laws, list):
            rows = [self.vector(law, f"{name}[{k}]") for k, law in enumerate(laws)]
            are_rows = all(isinstance(it, list) or is_constant(it) for it in laws)
            if are_rows and len({row.shape for row in rows}) == 1:
                return np.stack(rows)
            return np.concatenate(rows, axis=None)
        places = self._add(name, self._read(laws, name))
        return places.reshape(()) if len(places) == 1 and not _has_vectors(laws) else places

    def _add(self, name: str, laws: list[Any]) -> np.ndarray:
        self.found += [(name, law) for law in laws]
        first = self.size
        self.size += sum(1 if type(law) is ScalarLaw else dimension(law) for law in laws)
        return np.arange(first, self.size)

    def _read(self, law: Any, name: str) -> list[Any]:
        if type(law) is ScalarLaw:
            return [law]
        if is_openturns(law):
            return self._from_openturns(law, name)
        if is_scipy(law, "multivariate_normal_frozen"):
            return [Gaussian(np.asarray(law.mean, self.dtype), np.asarray(law.cov, self.dtype))]
        if has_traced_parameters(law):
            return [Located(law, name, self.dtype)]
        if is_scipy(law):
            return scalar_laws(law, name)
        if not hasattr(law, "log_prob"):
            raise _not_a_law(law, name)
        return [as_proposal(law, name)]

    def _from_openturns(self, law: Any, name: str) -> list[Any]:
        marginals, correlation = taken_apart(law, name)
        is_random = [type(it) is ScalarLaw for it in marginals]
        correlation = correlation[np.ix_(is_random, is_random)]
        if np.any(np.triu(correlation, 1)):
            return [_copula()(marginals, correlation)]
        return [it if type(it) is ScalarLaw else Constant(it, name, self.dtype) for it in marginals]


def _has_vectors(law: Any) -> bool:
    given = (*law.args, *law.kwds.values()) if is_scipy(law, "rv_frozen") else ()
    return any(len(it) == 1 for it in given if isinstance(it, list | tuple) or np.ndim(it))


def _not_a_law(law: Any, name: str) -> TypeError:
    return TypeError(
        f"{name} must be a proposal, such as Gaussian(mean, cov), or a frozen SciPy "
        f"distribution, such as stats.norm(0, 1); got {type(law).__name__}."
    )
