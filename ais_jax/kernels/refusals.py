"""Errors for derivatives that would read 0, or too little, where the true ones do not."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ais_jax._pytree import is_traced


def without_derivative(tree: Any, message: str) -> Any:
    """The tree, with a ``TypeError`` for any attempt to differentiate through it."""
    return jax.tree.map(lambda leaf: _refuse(message, leaf) if is_traced(leaf) else leaf, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse(message: str, value: Array) -> Array:
    return value


@_refuse.defjvp
def _(message: str, *_: Any) -> Any:
    raise TypeError(message)


def chosen_by(tree: Any, cause: Array, message: str) -> Any:
    """A tree that changes in steps with ``cause``, so that its gradient in that is a ``TypeError``.

    It may still be computed beside a gradient that does not read it.
    """
    if not is_traced(cause):
        return tree
    zero = _zero(message, cause)
    return jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), tree)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _zero(message: str, cause: Array) -> Array:
    return jnp.zeros((), cause.dtype)


def _backward(message: str, _: None, cotangent: Any) -> tuple[None]:
    if not isinstance(cotangent, SymbolicZero):
        raise TypeError(message)
    return (None,)


_zero.defvjp(lambda message, it: (_zero(message, it.value), None), _backward, symbolic_zeros=True)


def unknown_tangent(tangent: Array, message: str) -> Array:
    """A number's tangent for a custom rule to give to the outputs that have no derivative.

    In forward mode it is NaN. In reverse mode it is an error, if the gradient reads it. Unlike
    :func:`chosen_by`, it lets the other outputs be differentiated in both modes.
    """

    def refuse(is_read: Any) -> Any:
        # Under vmap both sides of a branch are run.
        if np.any(is_read):
            raise TypeError(message)
        return is_read

    def backward(_: Any, cotangent: Array) -> Array:
        is_read, flag = jnp.abs(cotangent) > 0, jax.ShapeDtypeStruct((), bool)
        is_refused = lax.cond(
            is_read,
            lambda: jax.pure_callback(refuse, flag, is_read, vmap_method="broadcast_all"),
            lambda: is_read,
        )
        return jnp.where(is_refused, jnp.nan, cotangent)

    # Of JAX's documented operations, only this one takes a transpose of the caller's choice.
    unknown: Array = lax.custom_linear_solve(
        lambda it: it, tangent, lambda _, it: it * jnp.nan, backward
    )
    return unknown
