"""One part's design in working coordinates, and the maps between those and the user's.

Each level's columns are made orthonormal over its own rows. The dense outer columns are then
measured from their projections on those, which is the "within" transformation, and are made
orthonormal in turn. So no digits cancel when the levels are profiled out. Sparse outer columns
stay as they are, since that would fill them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.frames.dataset import Design
from zijax.frames.deferred import is_sparse, sparse
from zijax.frames.wide import SparseMatrix, sparse_identity
from zijax.running.wide.partition import LevelPartition
from zijax.terms.designs import Dense, Grouped, Sparse, Term
from zijax.terms.scaling import column_penalties, negligible_deviations, scale_design
from zijax.terms.spreads import design_spread

_DENSE_SHARE = 1 / 8  # Of the rows. A column with more entries is quicker as a dense one.
_SPANNED = 1e-10  # Of a column's length. A remainder that is shorter is only rounding.


class LevelBasis(NamedTuple):
    """A part's inner columns, orthonormal in each level, with any ridge penalty as further rows."""

    slots: tuple[Grouped, ...]
    to_user: Float[np.ndarray, "levels slots slots"]
    to_internal: Float[np.ndarray, "levels slots slots"]
    free: Bool[np.ndarray, "levels slots"]


class PartCoordinates(NamedTuple):
    """Outer working coefficients are the dense and then the sparse; inner ones run slot by slot."""

    outer: tuple[Term, ...]
    places: Int[np.ndarray, " outer"]
    """Of the outer columns in the user's design."""
    inner: LevelBasis
    from_outer: SparseMatrix
    """(user, outer)."""
    from_inner: SparseMatrix
    to_outer: SparseMatrix
    """(outer, user)."""
    to_inner: SparseMatrix
    in_levels: Bool[np.ndarray, " user"]
    """The inner columns, but for those that stand for the last level's."""
    aliased: Bool[np.ndarray, " user"]
    """Among the inner columns."""
    ridge: Float[np.ndarray, " user"]
    inner_penalty: Float[np.ndarray, "levels slots slots"]
    """The Hessian of the ridge penalty in each level."""
    centres: SparseMatrix
    """(inner, outer): to the inner working coefficients at which the user's are 0."""


class LevelWeights(NamedTuple):
    """The rows' levels and weights, by which columns are compared within each level."""

    codes: Int[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    totals: Float[np.ndarray, " levels"]
    """A level with no rows has 1."""

    @classmethod
    def of(cls, partition: LevelPartition, weights: np.ndarray) -> "LevelWeights":
        totals = np.bincount(partition.codes, weights, partition.levels)
        return cls(partition.codes, weights, np.where(totals > 0, totals, 1))

    def means(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean in each level."""
        return np.bincount(self.codes, self.weights * values, len(self.totals)) / self.totals

    def root_mean_square(self, values: np.ndarray) -> float:
        """Over all the rows. Scaling first keeps the squares in range."""
        largest = max(values.max(), -values.min(), np.finfo(float).tiny)
        return largest * np.sqrt(np.average((values / largest) ** 2, weights=self.weights))

    def remainder(self, column: np.ndarray, basis: LevelBasis) -> tuple[np.ndarray, np.ndarray]:
        """A column less its projection on the inner ones, and that as (levels, slots)."""
        shares = np.empty(basis.free.shape)
        for share, slot in zip(shares.T, basis.slots, strict=True):
            share[:] = self.means(column * slot.values)
        for share, slot in zip(shares.T, basis.slots, strict=True):
            column = column - slot.times(share)
        return column, shares


def _orthonormal(
    part: str, rows: LevelWeights, values: np.ndarray, ridge: np.ndarray
) -> LevelBasis:
    """Gram–Schmidt in every level at once, given (slots, n) values and (levels, slots) weights."""
    (levels, width), ridge = ridge.shape, ridge / rows.totals[:, None]
    to_user, to_internal = np.zeros((2, levels, width, width))
    slots: list[Grouped] = []

    def product(x: np.ndarray, a: np.ndarray, z: np.ndarray, b: np.ndarray) -> np.ndarray:
        return rows.means(x * z) + (ridge * a * b).sum(axis=1)

    for k, column in enumerate(values):
        size = np.abs(column).max() or 1.0
        column, own = column / size, np.tile(np.eye(width)[k] / size, (levels, 1))
        whole = np.sqrt(product(column, own, column, own))
        # A second sweep removes what the rounding of the first has left.
        for j, earlier in 2 * list(enumerate(slots)):
            share = product(column, own, earlier.values, to_user[:, :, j])
            column, own = column - earlier.times(share), own - share[:, None] * to_user[:, :, j]
            to_internal[:, j, k] += share * size
        length = np.sqrt(product(column, own, column, own)) if k else whole
        length = np.where(length > _SPANNED * whole, length, 0)
        scale = 1 / np.where(length > 0, length, np.inf)
        to_user[:, :, k], to_internal[:, k, k] = own * scale[:, None], length * size
        slots.append(Grouped(part, rows.codes, levels, column * scale[rows.codes]))
    return LevelBasis(tuple(slots), to_user, to_internal, to_internal.diagonal(0, 1, 2) > 0)


def _slot_values(design: SparseMatrix, columns: np.ndarray) -> np.ndarray:
    """(slots, n): in each row, the value of its level's column."""
    values = np.zeros((columns.shape[1], design.shape[0]))
    for target, own in zip(values, columns.T, strict=True):
        chosen = design[:, own[own >= 0]]
        target[chosen.indices] = chosen.data
    return values


def _stand_ins(
    rows: LevelWeights, basis: LevelBasis, dense: np.ndarray, allowed: np.ndarray
) -> dict[int, np.ndarray]:
    """The dense columns that stand for the last level's own, with their coefficients in the others.

    Under treatment coding, the intercept less all the indicators is the reference's indicator.
    Solving for that makes the reference a level like any other, even if it lies at infinity.
    """
    last, found = rows.codes == len(rows.totals) - 1, {}
    for k in np.flatnonzero(allowed & dense[:, last].any(axis=1)).tolist():
        if len(found) == len(basis.slots):
            break
        rest, shares = rows.remainder(np.where(last, 0, dense[k]), basis)
        if rows.root_mean_square(rest) > _SPANNED * rows.root_mean_square(dense[k]):
            continue
        own = dense[[*found, k]][:, last]
        own = own / np.abs(own).max(axis=1, keepdims=True)
        if np.linalg.matrix_rank(own, 10 * _SPANNED * np.sqrt(own.shape[1])) > len(found):
            found[k] = np.einsum("lab,lb->la", basis.to_user, shares)
    return found


def scattered(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> SparseMatrix:
    """A matrix from its entries, whose places broadcast. A place of −1 is left out."""
    values, rows, columns = np.broadcast_arrays(values, rows, columns)
    kept = (values != 0) & (rows >= 0) & (columns >= 0)
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape)


def inner_places(levels: int, slots: int) -> Int[np.ndarray, "levels slots"]:
    """The place of each level's coefficients in a vector that runs slot by slot."""
    return np.arange(levels * slots).reshape(slots, levels).T


def ridge_weights(design: Design, weights: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """The weight of each column, from a vector, or from a number that spares an intercept."""
    if np.ndim(penalty) or not penalty:
        return np.broadcast_to(penalty, design.shape[1])
    if not is_sparse(design):
        return column_penalties(design_spread(design, weights), penalty)
    ridge = np.full(design.shape[1], penalty)
    full = np.flatnonzero((design != 0).sum(axis=0) == design.shape[0])
    ridge[full] = ridge_weights(design[:, full].toarray(), weights, penalty)
    return ridge


def _split(design: Design, is_outer: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places of the dense outer columns, their (columns, n) values, and the sparse ones'."""
    if not is_sparse(design):
        return np.arange(design.shape[1]), design.T, np.arange(0)
    is_dense = np.diff(design.indptr) > _DENSE_SHARE * design.shape[0]
    dense = np.flatnonzero(is_outer & is_dense)
    return dense, design[:, dense].toarray("F").T, np.flatnonzero(is_outer & ~is_dense)


def _within(
    rows: LevelWeights, basis: LevelBasis, dense: np.ndarray, inner_ridge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The remainders of some columns, which are 0 if the levels span them; and the shares."""
    shares = np.zeros((basis.free.size, len(dense)))
    if not basis.slots:
        return dense, shares
    within, total = np.empty_like(dense), rows.weights.sum()
    for k, column in enumerate(dense):
        within[k], own = rows.remainder(column, basis)
        shares[:, k], left = own.T.ravel(), rows.root_mean_square(within[k])
        if inner_ridge.any():
            held = inner_ridge * np.einsum("lab,lb->la", basis.to_user, own) ** 2
            left = np.hypot(left, np.sqrt(held.sum() / total))
        mean = np.average(column, weights=rows.weights)
        if left <= 2 * negligible_deviations(rows.root_mean_square(column - mean), mean):
            within[k] = 0
    return within, shares


def part_coordinates(
    part: str, design: Design, columns: np.ndarray, rows: LevelWeights, penalty: np.ndarray
) -> PartCoordinates:
    """Of a dense design, or of compressed columns with a partition's (levels, slots) `columns`."""
    ridge, width = ridge_weights(design, rows.weights, penalty), design.shape[1]
    in_levels = np.zeros(width, bool)
    in_levels[columns[columns >= 0]] = True
    places, dense, others = _split(design, ~in_levels)
    values, inner_ridge = _slot_values(design, columns), np.append(ridge, 0)[columns]
    basis = _orthonormal(part, rows, values, inner_ridge)

    # A penalty is on the differences from the reference, and would tie every level to it.
    stand_ins = _stand_ins(rows, basis, dense, (ridge[places] == 0) & ~inner_ridge.any())
    shift, identity = sparse.csr_array((width, width)), sparse_identity(width)
    for k, coefficients in stand_ins.items():
        shift += scattered(coefficients, columns, places[k], (width, width))
    if own := list(stand_ins):
        columns, last = columns.copy(), rows.codes == len(columns) - 1
        columns[-1, : len(own)], values[: len(own), last] = places[own], dense[:, last][own]
        basis = _orthonormal(part, rows, values, inner_ridge)
        places, dense = np.delete(places, own), np.delete(dense, own, axis=0)

    within, shares = _within(rows, basis, dense, inner_ridge)
    scaling = scale_design(design_spread(within.T, rows.weights), ridge[places])
    terms: list[Term] = [Dense(part, within).in_basis(scaling.to_user)]
    if len(others):
        terms.append(Sparse(part, design[:, others].tocsr()))

    outer, inner = np.concatenate([places, others]), inner_places(*columns.shape)
    from_levels = scattered(basis.to_user, columns[:, :, None], inner[:, None], (width, inner.size))
    to_levels = scattered(
        basis.to_internal, inner[..., None], columns[:, None], (inner.size, width)
    )
    chosen = identity[outer]
    shared = sparse.csr_array(shares) @ identity[places]
    to_user, to_internal = (
        sparse.block_diag([sparse.csr_array(each), sparse.eye_array(len(others))], "csr")
        for each in (scaling.to_user, scaling.to_internal)
    )
    aliased = np.zeros(width, bool)
    aliased[columns[(columns >= 0) & ~basis.free]] = True
    return PartCoordinates(
        tuple(terms),
        outer,
        basis,
        (identity - shift) @ (identity - from_levels @ shared) @ chosen.T @ to_user,
        (identity - shift) @ from_levels,
        to_internal @ chosen,
        (to_levels + shared) @ (identity + shift),
        in_levels,
        aliased,
        ridge,
        basis.to_user.mT @ (inner_ridge[:, :, None] * basis.to_user),
        shared @ chosen.T @ to_user,
    )
