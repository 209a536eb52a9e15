"""H = I + ΛᵀZᵀWZΛ, the curvature in the standardised effects: its solves and its determinant.

The factor with the most effects in all gives H a block diagonal, which is eliminated level by
level. What is left for the other factors is a dense Schur complement.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zijax.engine import tolerances
from zijax.numerics import matrices, stacks
from zijax.numerics.arrays import matmul
from zijax.numerics.loops import only_if
from zijax.terms.factors import Blocks, ByFactor, Factors

Roots = tuple[stacks.Matrices, ...]
"""Λ for each factor, as a stack of 1."""


def times_roots(roots: Roots, vectors: ByFactor) -> ByFactor:
    """Λu."""
    return tuple(map(stacks.times, roots, vectors))


def times_transposed_roots(roots: Roots, vectors: ByFactor) -> ByFactor:
    """Λᵀg."""
    return times_roots(tuple(map(stacks.transposed, roots)), vectors)


def precision_of(roots: Roots, second: Blocks) -> Blocks:
    """H, from the second derivatives of the log-likelihood in the effects, which are −ZᵀWZ."""
    precision = {}
    for (f, g), block in second.items():
        block = stacks.product(stacks.transposed(roots[f]), stacks.product(block, roots[g]))
        identity = jnp.eye(len(block), dtype=block.dtype)[..., None] if f == g else 0
        precision[f, g] = identity - block
    return precision


def _order(factors: Factors) -> tuple[int, list[int]]:
    """The factor to eliminate, and the others."""
    sizes = [math.prod(shape) for shape in factors.shapes]
    finest = int(np.argmax(sizes))
    return finest, [f for f in range(len(sizes)) if f != finest]


def _dense(factors: Factors, precision: Blocks, f: int, g: int) -> Float[Array, "q levels m"]:
    """The part of H between two factors. Within a factor, the levels vary fastest."""
    (size, levels), (other_size, other_levels) = factors.shapes[f], factors.shapes[g]
    blocks = precision[f, g] if f <= g else stacks.transposed(precision[g, f])
    if f == g:
        whole = blocks[..., None] * jnp.eye(levels, dtype=blocks.dtype)
    else:
        rows, columns = (factors.indicators[each].codes for each in (f, g))
        whole = jnp.zeros((size, other_size, levels, other_levels), blocks.dtype)
        whole = whole.at[:, :, rows, columns].add(blocks, mode="promise_in_bounds")
    return whole.transpose(0, 2, 1, 3).reshape(size, levels, -1)


@jax.custom_jvp
def _gram(matrix: Float[Array, "n m"]) -> Float[Array, "m m"]:
    return matmul(matrix.T, matrix)


@_gram.defjvp
def _gram_jvp(primals: tuple, tangents: tuple) -> tuple:
    # One product in place of two. These are nearly all the arithmetic of a crossed model.
    half = matmul(primals[0].T, tangents[0])
    return _gram(*primals), half + half.T


class BlockElimination(NamedTuple):
    """H = [[D, B], [Bᵀ, C]], with the block diagonal D eliminated. One factor has only D."""

    root: Float[Array, "q q levels"]
    """N, with NᵀN = D⁻¹."""
    log_determinants: Float[Array, " levels"]
    """Of the blocks of D."""
    coupling: Float[Array, "q*levels m"] | None = None
    """NB."""
    schur: Float[Array, "m m"] | None = None
    """C − BᵀD⁻¹B."""

    @property
    def least_pivot(self) -> Float[Array, ""]:
        """Of D."""
        return jnp.diagonal(self.root).max() ** -2

    @property
    def log_determinant(self) -> Float[Array, ""]:
        """Of H. It is NaN unless H is positive definite."""
        total = self.log_determinants.sum()
        return total if self.schur is None else total + matrices.log_determinant(self.schur)


def eliminate(
    factors: Factors, precision: Blocks, pivot: stacks.Pivot = lambda each: each
) -> BlockElimination:
    """Factorise the block diagonal, and form the Schur complement."""
    finest, others = _order(factors)
    root, logs = stacks.inverse_root(precision[finest, finest], pivot)
    if not others:
        return BlockElimination(root, logs)

    def band(f: int) -> Array:
        return jnp.concatenate([_dense(factors, precision, f, g) for g in others], axis=-1)

    across = band(finest)
    coupling = sum(root[:, k, :, None] * across[k] for k in range(len(root)))
    coupling = jnp.reshape(coupling, (-1, across.shape[-1]))
    corner = jnp.concatenate([band(f).reshape(-1, across.shape[-1]) for f in others])
    return BlockElimination(root, logs, coupling, corner - _gram(coupling))


def _solve(
    factors: Factors, parts: BlockElimination, inverse: Array | None, rhs: ByFactor
) -> ByFactor:
    finest, others = _order(factors)
    half, solution = stacks.times(parts.root, rhs[finest]), list(rhs)
    if parts.coupling is not None:
        leading = half.shape[:-2]
        rest = jnp.concatenate([rhs[f].reshape(*leading, -1) for f in others], axis=-1)
        rest = matmul(rest - matmul(half.reshape(*leading, -1), parts.coupling), inverse)
        half = half - matmul(rest, parts.coupling.T).reshape(half.shape)
        sizes = [math.prod(factors.shapes[f]) for f in others]
        for f, piece in zip(others, jax.lax.split(rest, sizes, axis=rest.ndim - 1), strict=True):
            solution[f] = piece.reshape(rhs[f].shape)
    solution[finest] = stacks.times(stacks.transposed(parts.root), half)
    return tuple(solution)


def solve(factors: Factors, parts: BlockElimination, rhs: ByFactor) -> ByFactor:
    """H⁻¹ times some vectors."""
    inverse = None if parts.schur is None else matrices.inverse(parts.schur)
    return _solve(factors, parts, inverse, rhs)


def _positive(pivots: Array) -> Array:
    return jnp.maximum(jnp.abs(pivots), tolerances.FLAT_MODE)


def uphill_step(factors: Factors, precision: Blocks, slopes: ByFactor) -> ByFactor:
    """Newton's step. A mixture's H can be indefinite, and a positive matrix then stands in."""
    parts, inverse = eliminate(factors, precision, _positive), None
    if (schur := parts.schur) is not None:

        def by_eigenvalues(_: Array) -> Array:
            values, vectors = matrices.eigh(schur)
            return matmul(vectors / _positive(values), vectors.T)

        inverse = matrices.positive_inverse(schur)
        indefinite = ~jnp.isfinite(inverse).all() & jnp.isfinite(schur).all()
        inverse = only_if(indefinite, by_eigenvalues, inverse)
    return _solve(factors, parts, inverse, slopes)
