"""Makes leaves of the traced values that a nominal law's functions close over."""

from typing import Any

import jax
from jax import Array

from ais_jax._closures import holds_users_code
from ais_jax._inputs import float_dtype
from ais_jax._layout import Layout
from ais_jax._pytree import Partition, is_traced, repeat
from ais_jax.functions.program import Program
from ais_jax.kernels.refusals import without_derivative
from ais_jax.proposals.mixture import Mixture
from ais_jax.proposals.transformed import Transformed
from ais_jax.solvers.rare_event.nominal import Nominal

_HIDDEN = (
    "The gradient is refused: nominal holds what is differentiated inside a function or an object "
    "that is no pytree. Make it an annotated field of the Proposal, or use Transformed."
)


def with_closures_as_leaves(nominal: Nominal) -> Nominal:
    """The same law. A traced value that stays out of sight refuses its derivative."""
    if not holds_users_code(jax.tree.structure(nominal)):
        return nominal
    nominal = nominal.replace(law=_opened(nominal.law, ()))
    normals = jax.ShapeDtypeStruct((nominal.dim, 1), nominal.dtype)
    without_derivative(
        jax.make_jaxpr(lambda *it: Nominal.place(*it))(nominal, normals).consts, _HIDDEN
    )
    return nominal


def _opened(tree: Any, stacked: tuple[int, ...]) -> Any:
    """``stacked`` holds the leading axes that mixtures have given to the leaves."""

    def visit(node: Any) -> Any:
        if isinstance(node, Mixture):
            pairs = zip(node.groups, node.sizes, strict=True)
            return node.replace(groups=tuple(_opened(it, (size, *stacked)) for it, size in pairs))
        if not isinstance(node, Transformed):
            return node
        node = node.replace(base=_opened(node.base, stacked))
        # Functions that are pytrees have shown their values already.
        if stacked and jax.tree.leaves(node.functions):
            return node
        layout, dtype = Layout.vector(node.dim), float_dtype(node.base)
        programs = tuple(
            None if it is None else Program(it, (), layout, dtype, "Transformed's function")
            for it in node.functions.join()
        )
        if not is_traced(programs):
            return node
        functions = Partition(tuple(it and jax.tree_util.Partial(_call, it) for it in programs))
        for size in stacked:
            functions = repeat(functions, size)
        return node.replace(functions=functions)

    return jax.tree.map(visit, tree, is_leaf=lambda it: isinstance(it, Mixture | Transformed))


def _call(program: Program, point: Array) -> Any:
    return program.output.unflatten(program(point))
