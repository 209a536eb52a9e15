"""The maximum in each level's own coefficients, given the outer ones. All the levels step at once.

The safeguards are those of `engine.step`, for many small problems. A level that has finished is
dropped from the rows, so the few that run away cost little.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.engine import tolerances
from zijax.engine.line_search import value_noise
from zijax.engine.objective import RowDerivatives, row_derivatives, weigh, with_least_curvature
from zijax.engine.step import positive
from zijax.families.base import Predictors, Values
from zijax.models.base import Model
from zijax.numerics.fusion import in_one_loop
from zijax.running.rowwise import over_rows
from zijax.terms.designs import Grouped

Effects = Float[np.ndarray, "levels slots"]

_WORTH_DROPPING = 0.7  # Finished levels are taken out once the rest are this share or less.


def _weighted(model: Model, rows: tuple[Values, Predictors, Values]) -> RowDerivatives:
    y, at, weights = rows
    derivatives = with_least_curvature(row_derivatives(model, y, at))
    return in_one_loop(jax.tree.map(lambda leaf: weigh(weights, leaf), derivatives))


class LevelSums(NamedTuple):
    """Each level's penalised log-likelihood, with its derivatives."""

    value: Float[np.ndarray, " levels"]
    score: Effects
    information: Float[np.ndarray, "levels slots slots"]

    @property
    def finite(self) -> Bool[np.ndarray, " levels"]:
        return np.isfinite(self.value + self.score.sum(axis=1) + self.information.sum(axis=(1, 2)))


class LevelCurvature(NamedTuple):
    """Each level's inverse information is B diag(1/λ) Bᵀ."""

    basis: Float[np.ndarray, "levels slots slots"]
    eigenvalues: Effects
    lengths: Effects
    """Of the basis's columns, in the predictors' units."""
    null: Bool[np.ndarray, "levels slots"]
    """Flags for the columns in the null space."""

    @property
    def roots(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the inverse information: over the determined directions, and over the null space."""
        whole = self.basis / np.sqrt(positive(self.eigenvalues))[:, None]
        return whole * ~self.null[:, None], whole * self.null[:, None]

    def take(self, levels: np.ndarray) -> "LevelCurvature":
        return self._make(each[levels] for each in self)


@dataclass(frozen=True, eq=False)
class LevelRows:
    """Rows in levels, with their predictors apart from the levels' own coefficients."""

    model: Model
    y: np.ndarray
    weights: Float[np.ndarray, " n"]
    outer: dict[str, Float[np.ndarray, " n"]]
    codes: Int[np.ndarray, " n"]
    slots: tuple[Grouped, ...]
    units: Float[np.ndarray, " slots"]
    """Of each slot's predictor."""
    free: Bool[np.ndarray, "levels slots"]
    totals: Float[np.ndarray, " levels"]
    """Of the weights."""
    row_weight: Float[np.ndarray, " levels"]
    """The mean weight, or 1 if that is more."""
    penalty: Float[np.ndarray, "levels slots slots"]
    centres: Effects
    """Where the penalty is 0."""
    response_unit: float = 1.0
    """Under 1 for a pseudo-likelihood of small responses. `row_weight` has it as a factor."""

    def among(self, chosen: Bool[np.ndarray, " levels"]) -> "LevelRows":
        """The rows of some levels, which are numbered anew."""
        if chosen.all():
            return self
        rows, count = np.flatnonzero(chosen[self.codes]), int(chosen.sum())
        codes = (np.cumsum(chosen) - 1)[self.codes[rows]]
        by_level = ("free", "totals", "row_weight", "penalty", "centres")
        return replace(
            self,
            y=self.y[rows],
            weights=self.weights[rows],
            outer={name: each[rows] for name, each in self.outer.items()},
            codes=codes,
            slots=tuple(Grouped(each.part, codes, count, each.values[rows]) for each in self.slots),
            **{name: getattr(self, name)[chosen] for name in by_level},
        )

    def predictors(self, effects: Effects) -> dict[str, np.ndarray]:
        at = dict(self.outer)
        for slot, own in zip(self.slots, np.ascontiguousarray(effects.T), strict=True):
            at[slot.part] = at[slot.part] + slot.times(own)
        return at

    def derivatives(self, effects: Effects) -> RowDerivatives:
        """Of each row, times its weight."""
        at = self.predictors(effects)
        return over_rows(_weighted, self.model, rows=(self.y, at, self.weights), threaded=True)

    def sums(self, effects: Effects, derivatives: RowDerivatives | None = None) -> LevelSums:
        """At some coefficients, whose rows' derivatives may be known."""
        values, first, second = derivatives or self.derivatives(effects)
        away = effects - self.centres
        pull = np.einsum("lab,lb->la", self.penalty, away)
        score, information = -pull, self.penalty.copy()
        for a, slot in enumerate(self.slots):
            score[:, a] += slot.transposed_times(first[slot.part])
            for b, other in enumerate(self.slots[: a + 1]):
                curvatures = second[other.part, slot.part] * other.values
                information[:, a, b] -= slot.transposed_times(curvatures)
                information[:, b, a] = information[:, a, b]
        value = np.bincount(self.codes, values, len(effects)) - 0.5 * (pull * away).sum(axis=1)
        return LevelSums(value, score, information)

    def noise(self, value: np.ndarray) -> np.ndarray:
        """By how much each level's value may be out through rounding."""
        return tolerances.MODE_NOISES * value_noise(
            np.abs(value) + self.totals * self.response_unit
        )

    def curvature(self, information: np.ndarray) -> LevelCurvature:
        """`engine.step.decompose` for each level. An idle slot has a direction of no length."""
        information = np.where(np.isfinite(information), information, 0)
        floor = tolerances.EQUILIBRATION_FLOOR * self.row_weight[:, None] / self.units**2
        scale = self.free / np.sqrt(np.abs(information.diagonal(0, 1, 2)) + floor)
        scaled = information * scale[:, None] * scale[:, :, None]
        scaled += tolerances.IDLE_CURVATURE * ~self.free[:, None] * np.eye(len(self.slots))
        if len(self.slots) == 1:
            eigenvalues, vectors = scaled[:, 0], np.ones_like(scaled)
        else:
            eigenvalues, vectors = np.linalg.eigh(scaled)
        basis = vectors * scale[:, :, None]
        lengths = np.sqrt(((basis / self.units[:, None]) ** 2).sum(axis=1))
        least = tolerances.LEVEL_NULL_CURVATURE * self.row_weight[:, None] * lengths**2
        null = np.abs(eigenvalues) < np.maximum(least, tolerances.flat_eigenvalue(basis.dtype))
        return LevelCurvature(basis, eigenvalues, lengths, null)


class _LevelClimbs(NamedTuple):
    """An ascent in each level."""

    effects: Effects
    value: np.ndarray
    step: Effects
    decrement: np.ndarray
    length: np.ndarray
    radius: np.ndarray
    settled: Bool[np.ndarray, " levels"]
    """The step is the last, and needs no checking."""


class LevelMaxima(NamedTuple):
    """Where each level's ascent ended."""

    effects: Effects
    value: Float[np.ndarray, " levels"]
    """−∞ if the start had no likelihood."""
    finished: Bool[np.ndarray, " levels"]
    """Whether nothing was left to gain."""


def _propose(
    rows: LevelRows, effects: Effects, sums: LevelSums, radius: np.ndarray, on_tail: np.ndarray
) -> _LevelClimbs:
    """The climbs from some points, with their steps."""
    basis, eigenvalues, lengths, null = rows.curvature(sums.information)
    slopes = np.einsum("lab,la->lb", basis, sums.score)
    moves, weight = slopes / positive(eigenvalues), rows.row_weight[:, None]
    gains, distances = slopes * moves, np.abs(moves) * lengths
    least_gain = tolerances.LEVEL_GAIN * weight + 1e-3 * value_noise(np.abs(sums.value))[:, None]
    spent = null & (gains < least_gain)
    # At a saddle the score vanishes, and Newton's step with it.
    is_convex = ~null & (eigenvalues < tolerances.saddle_eigenvalue(basis.dtype))
    distances = np.where(is_convex, np.maximum(distances, tolerances.SADDLE_PUSH), distances)
    distances = np.where(spent, 0, distances)
    sliding = (distances > tolerances.SLIDING_STEP) & (
        gains < tolerances.DEEP_TAIL_DECREMENT * weight
    )
    sliding &= on_tail[:, None] & (
        np.abs(eigenvalues) < tolerances.WEAK_CURVATURE * weight * lengths**2
    )
    distances = np.minimum(
        np.where(sliding, tolerances.TAIL_STRIDE, 1) * distances, radius[:, None]
    )
    moves = np.copysign(distances, slopes) / np.where(lengths > 0, lengths, 1)
    settled = np.asarray((distances < tolerances.LEVEL_STEP).all(axis=1))
    step = np.einsum("lab,lb->la", basis, moves)
    return _LevelClimbs(
        effects, sums.value, step, gains.sum(axis=1), np.ones(len(step)), radius, settled
    )


def _advance(rows: LevelRows, climbs: _LevelClimbs) -> _LevelClimbs:
    """One pass, after which each level has accepted or rejected its trial."""
    step = climbs.length[:, None] * climbs.step
    sums = rows.sums(climbs.effects + step)
    gain = sums.value - climbs.value
    accepted = sums.finite & (gain >= -rows.noise(sums.value))
    moved, is_whole = np.sqrt(((step / rows.units) ** 2).sum(axis=1)), climbs.length == 1
    grown, cut = np.maximum(climbs.radius, 2 * moved), np.maximum(moved, tolerances.LEAST_RADIUS)
    on_tail = is_whole & (gain > tolerances.TAIL_GAIN * climbs.decrement)
    ahead = _propose(rows, climbs.effects + step, sums, np.where(is_whole, grown, cut), on_tail)
    back = climbs._replace(length=climbs.length * tolerances.BACKTRACK)
    return climbs._make(np.where(accepted, a.T, b.T).T for a, b in zip(ahead, back, strict=True))


def climb_levels(rows: LevelRows, start: Effects, home: Effects | None = None) -> LevelMaxima:
    """Ascend in every level. One that comes near its `home`, a known maximum, is given up."""
    count = len(start)
    found = LevelMaxima(start.copy(), np.full(count, -np.inf), np.zeros(count, bool))
    places, running, ones = np.arange(count), np.ones(count, bool), np.ones(count)
    radius = tolerances.MODE_RADIUS * ones
    climbs = _LevelClimbs(start, -np.inf * ones, 0 * start, np.inf * ones, ones, radius, ~running)
    for passes in range(1, tolerances.LEVEL_PASSES + 1):
        climbs = _advance(rows, climbs)
        ahead, stalled = climbs.effects + climbs.step, climbs.length < tolerances.SHORTEST_LENGTH
        ended = climbs.settled | stalled | (climbs.value == -np.inf)
        if home is not None:
            ended |= (np.abs(ahead - home[places]) < tolerances.LEVEL_HOME * rows.units).all(axis=1)
        ended = running & (ended | (passes == tolerances.LEVEL_PASSES))
        vanished = tolerances.VANISHING_DECREMENT * rows.row_weight + rows.noise(climbs.value)
        own, settled = places[ended], climbs.settled
        found.effects[own] = np.where(settled[:, None], ahead, climbs.effects)[ended]
        found.value[own] = (climbs.value + np.where(settled, climbs.decrement / 2, 0))[ended]
        found.finished[own] = (settled | (climbs.decrement < vanished))[ended]
        running &= ~ended
        if not running.any():
            break
        if running.mean() <= _WORTH_DROPPING:
            rows, places = rows.among(running), places[running]
            climbs, running = climbs._make(each[running] for each in climbs), running[running]
    return found


def null_axes(
    rows: LevelRows, curvature: LevelCurvature
) -> Float[np.ndarray, "levels slots slots"]:
    """Columns that span each null space and are orthonormal in units, and then columns of zeros."""
    axes, some = np.zeros_like(curvature.basis), np.asarray(curvature.null.any(axis=1))
    if some.any():
        basis, _, lengths, null = curvature.take(some)
        spanning = basis / rows.units[:, None] * (null / np.where(null, lengths, 1))[:, None]
        wanted = np.arange(null.shape[1]) < null.sum(axis=1, keepdims=True)
        axes[some] = np.linalg.svd(spanning)[0] * wanted[:, None] * rows.units[:, None]
    return axes * rows.free[:, :, None]


def null_runs(rows: LevelRows, axes: np.ndarray, way: Effects) -> tuple[Effects, np.ndarray]:
    """The share of each level's way from its start that lies in its null space, and its length."""
    along = np.einsum("lab,la->lb", axes, way / rows.units**2)
    return np.einsum("lab,lb->la", axes, along), np.linalg.norm(along, axis=1)
