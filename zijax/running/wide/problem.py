"""A wide dataset in working coordinates, and the Schur complement that takes its levels out.

With information [[A, Bᵀ], [B, D]] about the outer and inner coefficients, D is block-diagonal. The
information about the outer ones alone is A − BᵀD⁻¹B, and the inner maximum moves by −D⁻¹B.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from zijax.engine.objective import Evaluation, weigh
from zijax.engine.totals import Totals, statistic_means
from zijax.engine.units import part_units
from zijax.errors import InputError
from zijax.families.base import Values
from zijax.frames.dataset import Dataset, Design, map_shared, response_of
from zijax.frames.deferred import is_sparse, sparse
from zijax.frames.limits import MAX_COEFFICIENTS, MAX_PER_LEVEL, check_size
from zijax.frames.wide import SparseMatrix, as_array
from zijax.models.base import Model
from zijax.models.pseudo import response_unit
from zijax.running.packing import with_idle_columns
from zijax.running.rowwise import over_rows
from zijax.running.smooth_penalties import spline_columns
from zijax.running.specification import Options
from zijax.running.threads import ThreadPool
from zijax.running.wide.coordinates import (
    LevelWeights,
    PartCoordinates,
    inner_places,
    part_coordinates,
    scattered,
)
from zijax.running.wide.levels import Effects, LevelRows, LevelSums
from zijax.running.wide.partition import LevelPartition, find_partition
from zijax.terms.designs import Dense, Grouped, Sparse, Term
from zijax.terms.rows import ByPair, ByPart, Rows, split_coefficients
from zijax.terms.scaling import Scaling, join_scalings, scale_design
from zijax.terms.spreads import Spread

_ROUNDED_PRODUCTS = 1e-11  # An eigenvalue of the columns' cosines that rounding could have made.
_COPIES = 8  # Of the matrix that says how every coefficient moves with each outer one.
_FULL_ENOUGH = 0.1  # Of a sparse matrix, for BLAS to multiply it sooner.


class Reduction(NamedTuple):
    """A quadratic in the outer working coefficients, with the inner ones at their maximum."""

    evaluation: Evaluation
    slopes: Any
    """(inner, outer): how that maximum moves. It may be sparse."""


def block_diagonal(blocks: Float[np.ndarray, "levels slots slots"]) -> SparseMatrix:
    """A matrix over the inner coefficients, which run slot by slot."""
    places = inner_places(*blocks.shape[:2])
    return scattered(blocks, places[:, :, None], places[:, None], (places.size, places.size))


def _level_cross(slot: Grouped, weights: np.ndarray, term: Term) -> Any:
    if not isinstance(term, Sparse):
        return slot.cross(weights, term)
    starts, shape = np.arange(len(weights) + 1), (slot.levels, len(weights))
    return (
        sparse.csc_array((weights * slot.values, slot.codes, starts), shape).tocsr() @ term.matrix
    )


@dataclass(frozen=True, eq=False)
class WideRows:
    """All the parts' coordinates. Outer and inner coefficients each run in the parts' order."""

    parts: dict[str, PartCoordinates]
    rows: Rows
    """With the outer terms."""
    levels: LevelRows
    """With no outer predictors yet."""

    def joined(self, name: str) -> SparseMatrix:
        """One of the maps of `PartCoordinates`, for all the parts."""
        return sparse.csr_array(sparse.block_diag([getattr(k, name) for k in self.parts.values()]))

    @cached_property
    def _centres(self) -> SparseMatrix | None:
        return self.joined("centres") if self.levels.penalty.any() else None

    def by_level(self, inner: np.ndarray) -> Effects:
        """A vector of inner coefficients, with a row for each level."""
        return inner.reshape(self.levels.free.T.shape).T

    def given(self, outer: np.ndarray) -> LevelRows:
        """The levels' problem at some outer working coefficients."""
        levels = replace(self.levels, outer=self.rows.predictors(outer))
        if self._centres is None:
            return levels
        return replace(levels, centres=self.by_level(self._centres @ outer))

    def _outer_information(self, weights: ByPair) -> np.ndarray:
        terms = self.rows.terms
        blocks = [[np.zeros((a.width, b.width)) for b in terms] for a in terms]
        for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(terms), 2):
            if (a.part, b.part) in weights:
                blocks[i][j] = as_array(a.cross(weights[a.part, b.part], b))
                blocks[j][i] = blocks[i][j].T
        return np.block(blocks)

    def _cross_information(self, weights: ByPair) -> Any:
        weights = {**weights, **{(b, a): each for (a, b), each in weights.items()}}
        terms, count = self.rows.terms, len(self.levels.totals)

        def block(slot: Grouped, term: Term) -> Any:
            if (slot.part, term.part) not in weights:
                return sparse.csr_array((count, term.width))
            return _level_cross(slot, weights[slot.part, term.part], term)

        blocks = [[block(slot, term) for term in terms] for slot in self.levels.slots]
        if not blocks:
            return np.zeros((0, sum(term.width for term in terms)))
        if all(isinstance(term, Dense) for term in terms):
            return np.block([[*map(as_array, band)] for band in blocks])
        whole: SparseMatrix = sparse.block_array(
            [[*map(sparse.csr_array, band)] for band in blocks], format="csr"
        )
        return whole.toarray() if whole.nnz > _FULL_ENOUGH * np.prod(whole.shape) else whole

    def reduce(
        self, first: ByPart, weights: ByPair, sums: LevelSums, root: np.ndarray, away: Effects
    ) -> Reduction:
        """Take the levels out, given the rows' weighted scores and information, and their sums.

        `root` is that of D⁻¹, and `away` is the way from where the levels' penalty is 0.
        """
        with ThreadPool(1) as pool:  # The two take about as long as each other.
            pending = pool.submit(np.errstate(all="ignore")(self._outer_information), weights)
            score, cross = self.rows.column_sums(first), self._cross_information(weights)
        outer = pending.result()
        if (centres := self._centres) is not None:
            pulled = block_diagonal(self.levels.penalty) @ centres
            score = score + pulled.T @ away.T.ravel()
            outer, cross = outer + as_array(centres.T @ pulled), cross - pulled
        half = block_diagonal(root)
        cross, rest = half.T @ cross, half.T @ sums.score.T.ravel()
        value, information = sums.value.sum() + rest @ rest / 2, outer - as_array(cross.T @ cross)
        return Reduction(Evaluation(value, score - cross.T @ rest, information), -(half @ cross))

    def least_squares(self, targets: ByPart) -> tuple[Reduction, Effects]:
        """The same for fitting each predictor to a target, and the levels' fit on their own."""
        levels, weights = self.levels, self.levels.weights
        first = {part: weights * target for part, target in targets.items()}
        score = np.zeros(levels.free.shape)
        for own, slot in zip(score.T, levels.slots, strict=True):
            own[:] = slot.transposed_times(first[slot.part])
        root = np.eye(len(levels.slots)) * (levels.free / np.sqrt(levels.totals)[:, None])[:, None]
        sums, pairs = LevelSums(0 * levels.totals, score, root), {(k, k): weights for k in targets}
        return self.reduce(first, pairs, sums, root, 0 * score), score / levels.totals[:, None]


@dataclass(frozen=True, eq=False)
class WideProblem:
    """What the search needs. The solver's coordinates are orthonormal once the levels are out."""

    model: Model
    rows: WideRows
    totals: Totals
    scalings: dict[str, Scaling]
    """Between the outer working coefficients and the solver's."""
    projection: Any
    """(inner, outer): how the levels' least-squares fit moves with the outer coefficients."""
    origin: Effects
    """The levels' default start, where the outer coefficients are 0."""

    @cached_property
    def scaling(self) -> Scaling:
        """Of all the parts, end to end."""
        return join_scalings(list(self.scalings.values()))

    def default_effects(self, outer: np.ndarray) -> Effects:
        """The levels' default start, at some outer working coefficients."""
        return self.origin + self.rows.by_level(self.projection @ outer)


def _row_totals(model: Model, rows: tuple[Values, Values, Values | None]) -> Any:
    y, weights, trials = rows
    terms = model.log_constant(y, trials), model.start_statistics(y, trials)
    return jax.tree.map(lambda each: weigh(weights, each), terms)


def _totals(model: Model, dataset: Dataset) -> Totals:
    """Those that need no design. The responses have been checked."""
    rows = response_of(dataset), dataset.row_weights, dataset.trials
    constant, statistics = jax.tree.map(np.sum, over_rows(_row_totals, model, rows=rows))
    counts = map(np.float64, (dataset.nobs, dataset.size, 0))
    return Totals._make((*counts, constant, statistics, {}, {}, {}))


def _by_column(design: Design) -> Design:
    if not is_sparse(design):
        return design
    columns = design.tocsc(copy=True)
    columns.eliminate_zeros()
    return columns


def _check_outer(dataset: Dataset, partition: LevelPartition) -> None:
    outer = dataset.width - sum(np.count_nonzero(k >= 0) for k in partition.columns.values())
    advice = (
        "Merge levels of the smaller factor, or make it a group term in a fit with no wide one."
    )
    if outer > MAX_COEFFICIENTS:
        raise InputError(
            f"The model has {outer:,} coefficients beside its widest factor's, and the limit "
            f"is {MAX_COEFFICIENTS:,}. Only columns that lie within one level of one factor are "
            f"not counted, up to {MAX_PER_LEVEL} for each level. {advice}"
        )
    subject = f"The covariance of {dataset.width:,} coefficients with {outer:,} of them"
    check_size(dataset.width * int(outer), subject, advice, copies=_COPIES)


def _wide_rows(model: Model, dataset: Dataset, options: Options, totals: Totals) -> WideRows:
    units, means = part_units(model, totals), statistic_means(totals)
    scale = 1.0 if model.has_likelihood else min(float(response_unit(means)), 1.0)
    designs = map_shared(_by_column, dataset.designs)
    # The choice of smoothness reads the information about a spline's coefficients.
    eligible = split_coefficients(
        ~np.isin(np.arange(dataset.width), spline_columns(dataset)), dataset.widths
    )
    partition = find_partition({k: x for k, x in designs.items() if is_sparse(x)}, eligible)
    _check_outer(dataset, partition)
    weights, none = np.ascontiguousarray(dataset.row_weights), np.empty((partition.levels, 0), int)
    by_level, parts = LevelWeights.of(partition, weights), {}
    for part, design in designs.items():
        columns, penalty = (
            partition.columns.get(part, none),
            options.penalty.get(part, np.zeros(())),
        )
        parts[part] = part_coordinates(part, design, columns, by_level, penalty)

    slots = tuple(slot for each in parts.values() for slot in each.inner.slots)
    penalty, first = np.zeros((partition.levels, len(slots), len(slots))), 0
    for each in parts.values():
        own = slice(first, first := first + len(each.inner.slots))
        penalty[:, own, own] = each.inner_penalty
    counts = np.maximum(np.bincount(partition.codes, minlength=partition.levels), 1)
    y, terms = response_of(dataset), tuple(term for each in parts.values() for term in each.outer)
    levels = LevelRows(
        model,
        y,
        weights,
        {},
        partition.codes,
        slots,
        np.array([float(units.get(slot.part, 1)) for slot in slots]),
        np.hstack([each.inner.free for each in parts.values()]),
        by_level.totals,
        np.minimum(by_level.totals / counts, 1) * scale,
        penalty,
        np.zeros(penalty.shape[:2]),
        scale,
    )
    return WideRows(parts, Rows(y, terms, dataset.offsets, weights, dataset.trials), levels)


def _outer_scaling(own: PartCoordinates, products: np.ndarray, rows: Rows) -> Scaling:
    """Given the products of a part's outer columns once the levels are out of them."""
    to_user, total = own.from_outer[own.places].toarray(), rows.weights.sum()
    penalty = (to_user.T * own.ridge[own.places]) @ to_user
    # The rounding is in proportion to each column's length before the levels were taken out.
    squares = [np.full(own.outer[0].width, total)]
    squares += [k.matrix.power(2).T @ rows.weights for k in own.outer if isinstance(k, Sparse)]
    lengths = np.sqrt(np.concatenate(squares) + np.diagonal(penalty))
    cosines = (products + penalty) / lengths / lengths[:, None]
    values, vectors = np.linalg.eigh(cosines)
    root = np.sqrt(np.where(values > _ROUNDED_PRODUCTS, values, 0))[:, None] * vectors.T
    root *= np.where(np.diagonal(cosines) > _ROUNDED_PRODUCTS, lengths, 0) / np.sqrt(total)
    scaling = scale_design(Spread(total, 0 * lengths, root), np.zeros(()))
    # The solver's coordinates follow the user's order, as they do in a dense fit.
    order = np.argsort(own.places)
    basis, back = scaling.to_user[:, order], scaling.to_internal[order]
    return Scaling(basis, back, scaling.aliased, scaling.free[order], basis.T @ penalty @ basis)


def wide_problem(model: Model, dataset: Dataset, options: Options) -> WideProblem:
    """Find a dataset's levels, and scale its designs."""
    totals = _totals(model, dataset)
    rows = _wide_rows(model, dataset, options, totals)
    start = model.start(statistic_means(totals))
    targets = {k: float(start[k]) - dataset.offsets.get(k, 0.0) for k in model.parts}
    ((_, sums, products), projection), origin = rows.least_squares(targets)
    ones = rows.least_squares(dict.fromkeys(model.parts, 1.0))[0].evaluation.score

    widths = {part: len(each.places) for part, each in rows.parts.items()}
    places = split_coefficients(np.arange(len(sums)), widths)
    scalings = {
        part: _outer_scaling(rows.parts[part], products[np.ix_(own, own)], rows.rows)
        for part, own in places.items()
    }
    scalings = with_idle_columns(scalings, ())
    columns = {k: ones[own] @ scalings[k].to_user for k, own in places.items()}
    totals = totals._replace(
        columns=columns,
        offsets={
            k: float(start[k]) * columns[k] - sums[own] @ scalings[k].to_user
            for k, own in places.items()
        },
        squares={k: np.full(len(each), totals.rows) for k, each in columns.items()},
    )
    return WideProblem(model, rows, totals, scalings, projection, origin)
