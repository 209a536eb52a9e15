"""Making XLA compute several results in one loop."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


@jax.custom_jvp
def in_one_loop(tree: PyTree[Array]) -> Any:
    """The same arrays, which must share a shape, computed together and stored.

    On a CPU, XLA gives each result a loop of its own, and repeats in each all the arithmetic that
    they share. Only a reduction may have several results, so each is written as a sum of itself
    and zero. An `optimization_barrier` would not serve: it is dropped before loops are formed.
    """
    leaves, structure = jax.tree.flatten(tree)
    first = jax.lax.broadcasted_iota(jnp.int32, (2, *leaves[0].shape), 0) == 0
    sums = jax.lax.reduce(
        [jnp.where(first, leaf, 0) for leaf in leaves],
        [jnp.zeros((), leaf.dtype) for leaf in leaves],
        lambda a, b: jax.tree.map(jax.lax.add, a, b),
        (0,),
    )
    return structure.unflatten(sums)


in_one_loop.defjvp(lambda primals, tangents: (in_one_loop(*primals), *tangents))
