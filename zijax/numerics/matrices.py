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
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Float

from zijax.numerics.jacobi import stacked_eigh
from zijax.numerics.promotion import standard_promotion

_Spectrum = tuple[Float[Array, " p"], Float[Array, "p p"]]

# With fewer matrices a CPU's vectors are not filled, and with wider ones LAPACK does less work.
_FEWEST_FOR_JACOBI, _WIDEST_FOR_JACOBI = 16, 12


def never_stacked(function: Callable) -> Callable:
    """The function, which `vmap` turns into a loop on a CPU. Other devices take the stack whole."""

    looped = sequential_vmap(standard_promotion()(function))

    @functools.wraps(function)
    def wrapped(*arrays: Any) -> Any:
        return jax.lax.platform_dependent(*arrays, cpu=looped, default=function)

    return wrapped


def _library_eigh(matrix: Float[Array, "p p"]) -> _Spectrum:
    """The eigenvalues of a finite symmetric matrix, and its eigenvectors in columns."""
    vectors, values = jax.lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


eigh = never_stacked(_library_eigh)
_eigh_on_cpu = custom_vmap(_library_eigh)


@_eigh_on_cpu.def_vmap
@standard_promotion()
def _eigh_of_stack(stack: int, _: list[bool], matrices: Array) -> tuple[Any, tuple[bool, bool]]:
    is_long = isinstance(stack, int) and stack >= _FEWEST_FOR_JACOBI  # It may be symbolic.
    suits_jacobi = is_long and 0 < matrices.shape[-1] <= _WIDEST_FOR_JACOBI
    found = stacked_eigh(matrices) if suits_jacobi else jax.lax.map(_eigh_on_cpu, matrices)
    return found, (True, True)


def unordered_eigh(matrix: Float[Array, "p p"]) -> _Spectrum:
    """`eigh` in any order, which on a CPU is quicker for many small matrices under `vmap`."""
    return jax.lax.platform_dependent(matrix, cpu=_eigh_on_cpu, default=_library_eigh)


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
