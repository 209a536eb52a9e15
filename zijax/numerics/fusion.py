"""Making XLA compute several results in one loop."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


@jax.custom_jvp
def in_one_loop(tree: PyTree[Array]) -> PyTree[Array]:
    """The same floating arrays, which must share a shape, computed together and stored.

    On a CPU, XLA gives each result a loop of its own, and repeats in each all the arithmetic that
    they share. Only a reduction may have several results, so each is written as the larger of two
    copies of itself. An `optimization_barrier` is dropped before loops are formed.
    """
    leaves, structure = jax.tree.flatten(tree)
    stored = jax.lax.reduce(
        [jnp.broadcast_to(leaf, (2, *leaf.shape)) for leaf in leaves],
        [jnp.full((), -jnp.inf, leaf.dtype) for leaf in leaves],
        lambda a, b: jax.tree.map(jax.lax.max, a, b),
        (0,),
    )
    return structure.unflatten(stored)


in_one_loop.defjvp(lambda primals, tangents: (in_one_loop(*primals), *tangents))
