"""The eigenvectors of many small symmetric matrices at once, by Jacobi's rotations.

LAPACK takes one matrix at a time, and on a small one spends most of its time deciding what to do.
Jacobi's method does the same arithmetic to every matrix, so a CPU's vectors can run across them.

In a round, indices 0 and 1, 2 and 3, and so on are paired, and each pair is rotated to remove the
entry between them. The indices then move as the players of a round-robin tournament do. After a
sweep of n − 1 rounds every pair has met, and all are back in their places.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zijax.numerics.arrays import picked
from zijax.numerics.fusion import in_one_loop
from zijax.numerics.promotion import standard_promotion

_MOST_SWEEPS = 30  # Convergence is quadratic, and takes about five.

_Triangle = Float[Array, "entries stack"]
_Vectors = Float[Array, "n n stack"]
"""By eigenvector, and then by its elements."""


def _next_seats(size: int) -> np.ndarray:
    """Where each index comes from in the next round. The first stays, and the others circle."""
    circle = np.r_[2:size:2, size - 1 : 0 : -2]
    source = np.arange(size)
    source[circle] = np.roll(circle, 1)
    return source


def _rotation(first: Array, second: Array, between: Array, least: float) -> tuple[Array, Array]:
    """The cosine and sine of the smaller angle that removes an entry, unless it is negligible."""
    gap, twice = second - first, 2 * between
    longest = gap + jnp.copysign(jnp.sqrt(gap * gap + twice * twice), gap)
    tangent = jnp.where(jnp.abs(between) > least, twice / longest, 0)
    cosine = 1 / jnp.sqrt(1 + tangent * tangent)
    return in_one_loop((cosine, tangent * cosine))


@standard_promotion()
def stacked_eigh(
    matrices: Float[Array, "stack p p"],
) -> tuple[Float[Array, "stack p"], Float[Array, "stack p p"]]:
    """Each finite matrix's eigenvalues in no order, and its eigenvectors in columns.

    Rounds that a matrix no longer needs leave it exactly as it is, so its results do not depend on
    the others in the stack.
    """
    (stack, width, _), dtype = matrices.shape, matrices.dtype
    size = width + width % 2
    padded = jnp.pad(matrices, [(0, 0), (0, size - width), (0, size - width)])
    rows, columns = np.tril_indices(size)
    place = np.zeros((size, size), np.int32)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    triangle = picked(padded.reshape(stack, -1).T, rows * size + columns)
    # A power of two scales without rounding, and keeps the squares in range.
    scale = jnp.ldexp(jnp.ones((), dtype), jnp.frexp(jnp.abs(triangle).max(axis=0))[1])
    least = float(jnp.finfo(dtype).eps) / 4
    evens, seats = np.arange(0, size, 2), _next_seats(size)

    def rotate(_: Array, state: tuple[_Triangle, _Vectors]) -> tuple[_Triangle, _Vectors]:
        triangle, vectors = state

        def entry(i: np.ndarray, j: np.ndarray) -> Array:
            return picked(triangle, place[i, j])

        odds = evens + 1
        cosine, sine = _rotation(entry(evens, evens), entry(odds, odds), entry(evens, odds), least)

        def shares(i: np.ndarray) -> tuple[Array, Array]:
            """Of an index itself, and of its partner, i ^ 1."""
            sign = np.where(i % 2, 1, -1).astype(dtype)[:, None]
            return picked(cosine, i // 2), sign * picked(sine, i // 2)

        i, j = seats[rows], seats[columns]
        (own_i, other_i), (own_j, other_j) = shares(i), shares(j)
        in_row = own_j * entry(i, j) + other_j * entry(i, j ^ 1)
        in_partner = own_j * entry(i ^ 1, j) + other_j * entry(i ^ 1, j ^ 1)
        own, other = (each[:, None] for each in shares(seats))
        return (
            own_i * in_row + other_i * in_partner,
            own * picked(vectors, seats) + other * picked(vectors, seats ^ 1),
        )

    def goes_on(state: tuple[Array, tuple[_Triangle, _Vectors]]) -> Array:
        sweeps, (triangle, _) = state
        is_left = (jnp.abs(triangle) > least) & (rows != columns)[:, None]
        return is_left.any() & (sweeps < _MOST_SWEEPS)

    def sweep(state: tuple[Array, tuple[_Triangle, _Vectors]]) -> tuple:
        return state[0] + 1, jax.lax.fori_loop(0, size - 1, rotate, state[1])

    identity = jnp.broadcast_to(jnp.eye(size, width, dtype=dtype)[..., None], (size, width, stack))
    first = jnp.int32(0), (triangle / scale, identity)
    _, (triangle, vectors) = jax.lax.while_loop(goes_on, sweep, first)
    return (picked(triangle, np.diagonal(place)[:width]) * scale).T, vectors[:width].T
