"""A costly function of each row, evaluated only in the rows that need it, with its derivatives.

The function may hold a `while_loop`. All its derivatives up to some order come from one run of
that loop in forward mode, so it can be differentiated any number of times, in either mode.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from zijax.numerics.elementary import Values
from zijax.numerics.loops import Arguments
from zijax.numerics.promotion import standard_promotion

RowFunction = Callable[[Arguments, Arguments], Values]
"""Of the free arguments, which it has derivatives in, and the fixed ones."""

Derivatives = tuple[Values, ...]
"""The value, the gradient, the Hessian and so on. Their axes of free arguments come first."""

_MOST_BLOCKS, _SMALLEST_BLOCK = 8, 32


def call_where(
    needed: Bool[Array, "..."], function: RowFunction, free: Arguments, fixed: Arguments
) -> Values:
    """`function(free, fixed)` where it is needed, and 0 elsewhere.

    The function is elementwise, is a pytree, and closes over no traced value.
    """
    return _derivatives(function, 0, free, fixed, needed)[0]


def _differentiate(
    function: RowFunction, order: int, free: Arguments, fixed: Arguments
) -> Derivatives:
    names, dtype = sorted(free), jnp.result_type(*free.values())

    def up_to(order: int, shifts: Values) -> Derivatives:
        if order == 0:
            return (function({k: free[k] + shifts[i] for i, k in enumerate(names)}, fixed),)

        def along(direction: Values) -> Any:
            return jax.jvp(lambda shifts: up_to(order - 1, shifts), (shifts,), (direction,))

        lower, changes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(names), dtype=dtype))
        return *lower, changes[-1]

    return up_to(order, jnp.zeros(len(names), dtype))


@eqx.filter_custom_jvp
@eqx.filter_jit
@standard_promotion()
def _derivatives(
    function: RowFunction, order: int, free: Arguments, fixed: Arguments, needed: Array
) -> Derivatives:
    shape = jnp.broadcast_shapes(*(each.shape for each in jax.tree.leaves((free, fixed, needed))))
    count, dtype = math.prod(map(int, shape)), jnp.result_type(*free.values())
    size = max(-(-count // _MOST_BLOCKS), min(count, _SMALLEST_BLOCK))

    def flat(values: Array) -> Array:
        return jnp.broadcast_to(values, shape).ravel()

    # The last block is filled up with the first row that is needed.
    needed = flat(needed)
    (places,) = jnp.nonzero(needed, size=count + size, fill_value=needed.argmax())

    def add_block(block: Array, found: Derivatives) -> Derivatives:
        rows = jax.lax.dynamic_slice_in_dim(places, block * size, size)
        # A scalar stays one, so that what depends on it alone is computed once.
        own = {name: flat(each)[rows] if each.ndim else each for name, each in free.items()}
        given = {name: flat(each)[rows] for name, each in fixed.items()}
        values = _differentiate(function, order, own, given)
        return tuple(old.at[..., rows].set(new) for old, new in zip(found, values, strict=True))

    zeros = tuple(jnp.zeros((len(free),) * k + (count,), dtype) for k in range(order + 1))
    found = jax.lax.fori_loop(0, -(-needed.sum() // size), add_block, zeros)
    return tuple(each.reshape(*each.shape[:-1], *shape) for each in found)


@_derivatives.def_jvp
@standard_promotion()
def _chain_rule(primals: tuple, tangents: tuple) -> tuple[Derivatives, Derivatives]:
    function, order, free, fixed, needed = primals
    if jax.tree.leaves(tangents[0]):
        raise TypeError("A summed series has derivatives in its predictors, but not in its fields.")
    found = _derivatives(function, order + 1, free, fixed, needed)
    changes = [
        (i, tangents[2][k]) for i, k in enumerate(sorted(free)) if tangents[2][k] is not None
    ]
    return found[:-1], tuple(
        sum((slopes[i] * change for i, change in changes), jnp.zeros_like(slopes[0]))
        for slopes in found[1:]
    )
