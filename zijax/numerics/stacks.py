"""Algebra on many small matrices at once, stacked along the *last* axis.

A matrix is (…, rows, columns, stack) and a vector is (…, rows, stack). A stack of 1 is shared. The
loops over rows and columns are unrolled, so each operation runs along the stack in vector
instructions, and needs no LAPACK.
"""

from collections.abc import Callable
from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Matrices = Float[Array, "... rows columns stack"]
Vectors = Float[Array, "... rows stack"]
Pivot = Callable[[Array], Array]


def transposed(matrices: Matrices) -> Matrices:
    return jnp.swapaxes(matrices, -3, -2)


def times(matrices: Matrices, vectors: Vectors) -> Vectors:
    """Each matrix times its vector."""
    columns = range(vectors.shape[-2])
    return reduce(add, (matrices[..., k, :] * vectors[..., None, k, :] for k in columns))


def product(left: Matrices, right: Matrices) -> Matrices:
    """Each matrix times its partner."""
    inner = range(right.shape[-3])
    return reduce(add, (left[..., k, None, :] * right[..., None, k, :, :] for k in inner))


def dot(left: Vectors, right: Vectors) -> Float[Array, "... stack"]:
    """Each vector's inner product with its partner."""
    return reduce(add, (left[..., k, :] * right[..., k, :] for k in range(left.shape[-2])))


def inverse_root(
    matrices: Float[Array, "q q stack"], pivot: Pivot = lambda each: each
) -> tuple[Float[Array, "q q stack"], Float[Array, " stack"]]:
    """For symmetric H, the lower triangle N with NᵀN = H⁻¹, and log det H, by Cholesky's method.

    `pivot` may change each pivot, which gives those of a nearby matrix. A negative one gives NaN.
    """
    size, rows, logs = len(matrices), [], []
    remainder = jnp.eye(size, dtype=matrices.dtype)[..., None]
    for k in range(size):
        diagonal = pivot(matrices[k, k])
        scale = jax.lax.rsqrt(diagonal)
        column, row = matrices[:, k] * scale, remainder[k] * scale
        matrices = matrices - column[:, None] * column[None]
        remainder = remainder - column[:, None] * row[None]
        rows.append(row)
        logs.append(jnp.log(diagonal))
    return jnp.stack(rows), reduce(add, logs)
