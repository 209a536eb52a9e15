"""Starts for a mixture that put all the extra zeros in one corner of the covariates.

If a plane cuts off some zeros from every other response, the likelihood has a maximum at infinity
that makes those zeros certain. Newton finds it only from close by. But what it gains is just the
sum of those zeros' surprises, so thousands of planes can be scored for the price of a few climbs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from zijax.families.base import Predictors, Values
from zijax.models.base import Model
from zijax.running.aiming.view import Proposals, View, best_distinct, unit_length

_CERTAIN = 25.0  # A γ at which every response is an extra zero, and at minus which none is.
_MOST_ROWS = 4000  # Of zeros, and of other rows. Corners lie among the outermost.
_THINNEST = 2e-5  # A narrower gap could be rounding.

# Planes are first turned by gradient steps, while their edges are made ever sharper.
_PLANES_PER_COLUMN, _MOST_PLANES = 20, 160
_SHARPNESS = np.geomspace(2.5, 150, 40, dtype=np.float32)

_ANGLES = 256  # With two covariates, these take the place of that.

# The best are then jiggled, by moves from each of these lengths down to a fiftieth of it.
_FINALISTS, _TRIES = 16, 16
_LONGEST_MOVES = (0.5, 0.3, 0.3, 0.1, 0.1, 0.05)
_NEAR = 0.3  # Zeros this close to being cut off earn a little, to lead the jiggling towards them.


class _Outermost(NamedTuple):
    """Rows of the mixing part's design. They only rank starts, so single precision serves."""

    zeros: Float[np.ndarray, "zeros q"]
    surprises: Float[np.ndarray, " zeros"]
    others: Float[np.ndarray, "others q"]


def _surprise(model: Model, y: Values, at: Predictors) -> Values:
    """What each row gains by being a certain extra zero. It is negative if the row is not zero."""
    (part,) = model.mixing_parts
    certain, never = (
        model.log_kernel(y, {**at, part: jnp.full_like(at[part], gamma)})
        for gamma in (_CERTAIN, -_CERTAIN)
    )
    return certain - never


def _outermost(slopes: np.ndarray, surprises: np.ndarray) -> _Outermost:
    order = np.argsort(-(slopes**2).sum(axis=1))
    zeros, others = (order[kind[order]][:_MOST_ROWS] for kind in (surprises > 0, surprises < 0))
    arrays = slopes[zeros], surprises[zeros], slopes[others]
    return _Outermost(*(each.astype(np.float32) for each in arrays))


def _merits(points: _Outermost, directions: np.ndarray) -> Float[np.ndarray, " directions"]:
    """The surprise of the zeros beyond all the other rows, and a little for near misses."""
    beyond = points.zeros @ directions.T - (points.others @ directions.T).max(axis=0)
    near = np.maximum(1 + beyond / np.float32(_NEAR), 0)
    return points.surprises @ np.where(beyond > _THINNEST, 1, np.float32(0.05) * near)


def _turn(points: _Outermost, directions: np.ndarray) -> np.ndarray:
    """Turn each plane towards the zeros near its edge, and away from the rows that set the edge."""
    heading = np.zeros_like(directions)
    for sharpness in _SHARPNESS:
        heights = points.others @ (sharpness * directions.T)
        edge = heights.max(axis=0)
        blocking = np.exp(np.maximum(heights - edge, -30))
        odds = np.exp(np.clip(points.zeros @ (sharpness * directions.T) - edge + 0.5, -30, 30))
        # The slope of a logistic curve, which stands in for being cut off or not.
        pull = (odds / (1 + odds) ** 2).T * points.surprises
        share = pull.sum(axis=1) / blocking.sum(axis=0)
        gradient = pull @ points.zeros - share[:, None] * (blocking.T @ points.others)
        gradient -= (gradient * directions).sum(axis=1, keepdims=True) * directions
        heading = 0.6 * heading + 0.4 * unit_length(1e6 * gradient)
        directions = unit_length(directions + 0.3 * (_SHARPNESS[0] / sharpness) ** 0.7 * heading)
    return directions


def _from_zeros(points: _Outermost, noise: np.ndarray) -> np.ndarray:
    """The best of planes that begin by facing a zero, most often a surprising one far out."""
    odds = np.cumsum(points.surprises * (points.zeros**2).sum(axis=1) ** 2, dtype=float)
    faced = np.searchsorted(odds, odds[-1] * (np.arange(len(noise)) + 0.5) / len(noise))
    turned = _turn(points, unit_length(unit_length(points.zeros[faced]) + 0.5 * noise))
    return turned[np.argsort(-_merits(points, turned))[: _FINALISTS - 2]]


def _around_circle(points: _Outermost, axes: np.ndarray, seed: int) -> np.ndarray:
    """The same for two covariates, whose directions are few enough to be scored all round."""
    angles = (np.arange(_ANGLES, dtype=np.float32) + 1 / seed) * np.float32(2 * np.pi / _ANGLES)
    directions = np.column_stack([np.cos(angles), np.sin(angles)]) @ axes
    merits = _merits(points, directions)
    # Peaks come first, or the finalists would all be neighbours at one corner.
    is_peak = (merits > np.roll(merits, 1)) & (merits >= np.roll(merits, -1))
    return directions[np.lexsort((-merits, ~is_peak))[: _FINALISTS - 2]]


def _jiggle(points: _Outermost, directions: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """In each round, try some directions near each one, and keep the best."""
    lengths = np.r_[0, np.geomspace(0.02, 1, _TRIES - 1)].astype(np.float32)[:, None]
    rounds = noise.reshape(len(_LONGEST_MOVES), _FINALISTS, _TRIES, -1)
    for longest, changes in zip(_LONGEST_MOVES, rounds, strict=True):
        tries = unit_length(directions[:, None] + longest * lengths * changes)
        merits = _merits(points, tries.reshape(-1, tries.shape[2])).reshape(_FINALISTS, _TRIES)
        directions = tries[np.arange(_FINALISTS), merits.argmax(axis=1)]
    return directions


def _search(
    view: View, surprises: np.ndarray, present: np.ndarray, seed: int
) -> Float[np.ndarray, "finalists q"]:
    """The directions of one fit's best corners. `present` is that of its best fit so far."""
    design, level = view.design, view.level
    if len(axes := view.slope_axes) == 1:  # One covariate has only its two ends.
        return np.vstack([axes, -axes])
    points = _outermost(design - np.outer(design @ level, level), surprises)
    count = min(_PLANES_PER_COLUMN * (design.any(axis=0).sum() - 1), _MOST_PLANES)
    noise = view.random_slopes(count + len(_LONGEST_MOVES) * _FINALISTS * _TRIES, seed)
    noise, present = noise.astype(np.float32), present.astype(np.float32)
    if len(axes) == 2:
        best = _around_circle(points, axes.astype(np.float32), seed)
    else:
        best = _from_zeros(points, noise[:count])
    return _jiggle(points, np.vstack([best, present, present]), noise[count:]).astype(float)


def _starts_at(
    view: View, surprises: np.ndarray, directions: np.ndarray
) -> tuple[Float[np.ndarray, "starts q"], int]:
    """One fit's starts at its best distinct corners, and their number."""
    heights = view.design @ directions.T
    edge = heights[surprises < 0].max(axis=0)
    beyond = heights - edge
    is_cut_off = beyond > _THINNEST
    gain = (surprises @ is_cut_off)[None]
    (chosen,), (count,) = best_distinct(gain, gain > 0, lambda k: np.isclose(gain, gain[0, k]))
    gap = beyond.min(axis=0, where=is_cut_off, initial=1)
    depth = beyond.sum(axis=0, where=is_cut_off) / np.maximum(is_cut_off.sum(axis=0), 1)

    def start(steepness: np.ndarray, middle: np.ndarray) -> np.ndarray:
        return steepness[:, None] * (directions - middle[:, None] * view.level)

    # A sharp start holds on to the whole corner, whatever the offsets. A soft one leaves Newton
    # free to better it.
    largest_offset = np.abs(view.rows.offsets.get(view.part, 0.0)).max()
    sharp = start((10 + 2 * largest_offset) / gap, edge + gap / 2)
    softness = np.clip(depth / 3, 0.003, 0.25)
    soft = start(1 / softness, edge + softness)
    in_turn = np.stack([sharp[chosen], soft[chosen]], axis=1).reshape(-1, directions.shape[1])
    return in_turn[: len(chosen)], min(2 * count, len(chosen))


def corner_starts(view: View, looks: np.ndarray) -> Proposals:
    """Starts at the best corners found. Each of a fit's `looks` tries other directions."""
    present = view.as_slopes(view.by_part(view.best)[view.part])
    starts, _, counts = Proposals.none(view)
    for fit, surprises in enumerate(view.for_each_row(_surprise) * view.rows.weights):
        if (surprises > 0).any() and (surprises < 0).any():
            directions = _search(view, surprises, present[fit], seed=2 + int(looks[fit]))
            starts[fit], counts[fit] = _starts_at(view, surprises, directions)
    return Proposals(starts, {}, counts)
