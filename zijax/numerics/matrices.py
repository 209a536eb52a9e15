"""Matrix factorisations that cannot deadlock on a CPU.

Given a stack of matrices, jaxlib shares them among XLA's threads and waits. The call may itself be
running on one of those threads, so a few such calls at once can occupy them all, and wait for
ever. A single matrix is factorised in place. So every factorisation that can end up under `vmap`
goes through `never_stacked`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from zijax.numerics.promotion import standard_promotion


def never_stacked(function: Callable) -> Callable:
    """The function, which `vmap` turns into a loop on a CPU. Other devices take the stack whole."""

    looped = sequential_vmap(standard_promotion()(function))

    @functools.wraps(function)
    def wrapped(*arrays: Any) -> Any:
        return jax.lax.platform_dependent(*arrays, cpu=looped, default=function)

    return wrapped


@never_stacked
def eigh(matrix: Float[Array, "p p"]) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """The eigenvalues of a finite symmetric matrix, and its eigenvectors in columns."""
    vectors, values = jax.lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


@jax.custom_jvp
def inverse(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The inverse. Its derivatives take products, and no further factorisation."""
    return never_stacked(jnp.linalg.inv)(matrix)


inverse.defjvps(lambda tangent, inverted, _: -inverted @ tangent @ inverted)


@never_stacked
def positive_inverse(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The inverse of a symmetric matrix, or NaN if it is not positive definite."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), identity)


@jax.custom_jvp
def log_determinant(matrix: Float[Array, "p p"]) -> Float[Array, ""]:
    """Of a symmetric matrix, or NaN if it is not positive definite."""
    return 2 * jnp.log(jnp.diagonal(never_stacked(jnp.linalg.cholesky)(matrix))).sum()


log_determinant.defjvps(lambda tangent, _, matrix: (inverse(matrix) * tangent).sum())
