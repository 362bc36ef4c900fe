"""OpenTURNS's distributions, read through their methods: the package is never imported."""

from typing import Any

import numpy as np

from ais_jax.proposals.tabulating import TAILS, Floats, ScalarLaw


def is_openturns(law: Any) -> bool:
    """Whether this is of one of OpenTURNS's classes."""
    return any(kind.__module__.partition(".")[0] == "openturns" for kind in type(law).__mro__)


def descriptions(laws: Any) -> list[str] | None:
    """The names of the coordinates of a distribution or a list of them, if they all differ."""
    each = laws if isinstance(laws, list | tuple) else [laws]
    if not all(map(is_openturns, each)):
        return None
    names = [name for law in each for name in law.getDescription()]
    return names if all(names) and len(set(names)) == len(names) else None


def taken_apart(law: Any, name: str) -> tuple[list[Any], Floats]:
    """The marginals, each a ``ScalarLaw`` or a number, and the correlation of their scores."""
    if not hasattr(law, "getCopula"):
        raise TypeError(
            f"{name} must be a distribution; got OpenTURNS's {type(law).__name__}. Call its "
            "getDistribution(), or wrap a PythonDistribution in ot.Distribution."
        )
    correlation, dim = _correlation(law, name), law.getDimension()
    if dim == 1:
        return [_marginal(law, name)], correlation
    return [_marginal(law.getMarginal(k), f"{name}[{k}]") for k in range(dim)], correlation


def _unwrapped(law: Any) -> tuple[Any, str]:
    """The object behind a ``Distribution``, and the name of its class."""
    inner = law.getImplementation() if hasattr(law, "getImplementation") else law
    return inner, inner.getClassName()


def _correlation(law: Any, name: str) -> Floats:
    """Copulas are known by their classes alone, so that no other is taken for one of these."""
    from scipy.linalg import block_diag

    (law, kind), dim = _unwrapped(law), law.getDimension()
    if dim == 1 or kind in ("IndependentCopula", "Dirac"):
        return np.eye(dim)
    if kind == "NormalCopula":
        return np.array(law.getShapeMatrix())
    if kind == "BlockIndependentCopula":
        blocks = law.getCopulaCollection()
    elif kind == "BlockIndependentDistribution":
        blocks = law.getDistributionCollection()
    elif kind == "Normal":
        blocks = [law.getCopula()]
    elif kind == "JointDistribution" and law.getCore().isCopula():
        blocks = [law.getCore()]
    else:
        kind = _unwrapped(law.getCore())[1] if kind == "JointDistribution" else kind
        raise TypeError(
            f"{name} has the dependence of OpenTURNS's {kind}, and only independent and normal "
            "copulas, or blocks of them, can be read. Give standard normals as the inputs, and "
            "apply its getInverseIsoProbabilisticTransformation() within a BlackBox if its "
            "standard space is normal."
        )
    return np.asarray(block_diag(*(_correlation(block, name) for block in blocks)))


def _marginal(law: Any, name: str) -> ScalarLaw | float:
    (law, kind), is_discrete = _unwrapped(law), law.isDiscrete()
    if kind == "Dirac":
        return float(law.getSupport()[0, 0])
    if not is_discrete and not law.isContinuous():
        raise TypeError(f"{name} must be continuous or discrete, and this {kind} is partly each.")
    # An end that is not marked as finite is only where OpenTURNS stops integrating.
    box = law.getRange()
    low = box.getLowerBound()[0] if box.getFiniteLowerBound()[0] else -np.inf
    high = box.getUpperBound()[0] if box.getFiniteUpperBound()[0] else np.inf
    atoms = None
    if is_discrete and (np.isfinite(high - low) or not law.isIntegral()):
        values = np.unique(np.array(law.getSupport()))
        atoms = values, np.array(law.computePDF(values[:, None])).ravel()

    def bound(method: Any) -> Any:
        def at(x: Any) -> Floats:
            column = np.array(x, float).reshape(-1, 1)
            return np.reshape(np.array(method(column)) if column.size else column, np.shape(x))

        return at

    def quantile(p: Floats) -> Floats:
        return np.sort([*_quantiles(law, p), *(() if is_discrete else law.getSingularities())])

    functions = map(bound, (law.computeLogPDF, law.computeCDF, law.computeComplementaryCDF))
    density, below, above = functions
    # The object can be changed in place, and its text rounds the parameters.
    probes = quantile(np.array([1e-6, 0.2, 0.5, 0.9, 1 - 1e-6]))
    key = repr(law), low, high, np.r_[probes, density(probes), *(atoms or ())].tobytes()
    return ScalarLaw(key, is_discrete, lambda: (low, high), density, below, above, quantile, atoms)


def _quantiles(law: Any, p: Floats) -> list[float]:
    """Those of a mixture reach into the tails of each component, which may be a narrow spike."""
    law, kind = _unwrapped(law)
    if kind != "Mixture":
        return [law.computeQuantile(float(it))[0] for it in p]
    p = np.r_[TAILS, p, 1 - TAILS]
    return [x for part in law.getDistributionCollection() for x in _quantiles(part, p)]
