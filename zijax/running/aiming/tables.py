"""Starts for a mixture whose mixing part is a table of factors.

One pass gives a quadratic approximation to the log-likelihood in every cell's rate of extra zeros,
t = −log(1 − σ(γ)), with the other parts following. It has a term for each cell and none for each
row, so it is cheap to climb from many places.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from zijax.engine.mixing import mixing_link, on_rate_scale, resolvable
from zijax.engine.objective import row_derivatives
from zijax.families.base import Predictors, Values
from zijax.families.links import LOGIT, ChanceLink
from zijax.frames.deferred import linalg, special
from zijax.models.base import Model
from zijax.running.aiming.view import Proposals, View, best_distinct
from zijax.terms.designs import Grouped
from zijax.terms.rows import split_coefficients

_MOST_CELLS = 300
_FEW_ROWS = 5  # If a quarter of the cells have fewer, chance leaves corners of zeros among them.
_HIGHEST_GAMMA = 3.0  # The quadratic cannot follow a cell of zeros to an infinite rate.
_CLIMBS_FROM_CELLS, _RANDOM_CLIMBS, _STEPS = 20, 12, 40
# A maximum of the quadratic is climbed if it could be a gain, allowing this much error, and this
# share of the cubic term that the quadratic leaves out. More would find more, at a higher cost.
_ERROR, _CUBIC_ERROR = 0.3, 0.06
_FEW, _CROWDED, _CERTAIN = -4.0, 3.0, 10.0  # The γ for few extra zeros, nearly all, and all.
_SAME_FIT = 0.45  # Two fits are alike if no cell differs by this share of their highest chance.


class Cells(NamedTuple):
    """The distinct rows of the mixing part."""

    codes: Int[np.ndarray, " rows"]
    design: Float[np.ndarray, "cells q"]
    offset: Float[np.ndarray, " cells"]


class _Quadratic(NamedTuple):
    """The gain from changing the cells' rates by d: score·d − ½ (curvature·d² − |d·coupling|²)."""

    score: Float[np.ndarray, "fits 1 cells"]
    curvature: Float[np.ndarray, "fits 1 cells"]
    coupling: Float[np.ndarray, "fits cells others"]
    """What the other parts win back by following, in standard errors of their coefficients."""

    def slope(self, changes: Float[np.ndarray, "fits climbs cells"]) -> np.ndarray:
        """The gradient after some changes in the rates."""
        return self.score - self.curvature * changes + changes @ self.coupling @ self.coupling.mT


def find_cells(view: View) -> Cells | None:
    """The cells, or None unless the mixing part is a well-filled table of factors."""
    design = view.design
    offset = np.broadcast_to(view.rows.offsets.get(view.part, 0.0), len(design))
    # Rows that differ have different heights along a random direction.
    heights = design @ view.random_slopes(1, seed=0)[0] + offset
    order = np.argsort(heights)
    begins = np.diff(heights[order], prepend=-np.inf) > 1e-9
    # Factors with k columns beside the intercept make at most 2ᵏ cells.
    by_factors = 2.0 ** min(design.any(axis=0).sum() - 1, 30)
    if begins.sum() > min(by_factors, _MOST_CELLS):
        return None
    sizes = np.diff(np.flatnonzero(begins), append=len(design))
    if np.quantile(sizes, 0.25) < _FEW_ROWS:
        return None
    codes = np.empty(len(design), np.intp)
    codes[order] = np.cumsum(begins) - 1
    return Cells(codes, design[order[begins]], offset[order[begins]])


def _rate_derivatives(model: Model, y: Values, at: Predictors) -> Any:
    (part,) = model.mixing_parts
    link = mixing_link(model, part)
    gamma = jnp.minimum(resolvable(link, at[part]), link.level(_HIGHEST_GAMMA))
    derivatives = row_derivatives(model, y, {**at, part: gamma})
    _, first, second = on_rate_scale(derivatives, part, link, gamma)
    return first[part], second


def _rates(link: ChanceLink, gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """t and dt/dγ, in NumPy."""
    if link.name == "probit":
        rate = -special.log_ndtr(-gamma)
        return rate, np.exp(rate - gamma * gamma / 2) / math.sqrt(2 * math.pi)
    if link.name == "loglog":
        falling = np.exp(np.minimum(-gamma, 6))
        chance, rest = np.exp(-falling), -np.expm1(-falling)
        return -np.log1p(-chance), falling * chance / rest
    odds = np.exp(gamma)
    return (np.log1p(odds), odds / (1 + odds)) if link is LOGIT else (odds, odds)


def _stride(link: ChanceLink) -> float:
    """The move in γ that does what 1 does in a logit, over the usual chances of an extra zero."""
    return (link.level(0.0) - link.level(_FEW)) / -_FEW


def _other_units(view: View) -> Float[np.ndarray, "fits others"]:
    """The unit of each coefficient outside the mixing part."""
    units = view.by_part(np.ones_like(view.best))
    for part, unit in view.units.items():
        units[part] *= unit[:, None]
    return np.hstack([each for part, each in units.items() if part != view.part])


def _approximate(view: View, cells: Cells) -> tuple[_Quadratic, np.ndarray]:
    """The quadratic, and the map from `coupling`'s standard errors to the other coefficients.

    Those are in their units.
    """
    part, others = view.part, [k for k in view.model.parts if k != view.part]
    score, second = view.for_each_row(_rate_derivatives)
    weights, rows = view.rows.weights, view.rows.only(others)
    curvatures = {pair: -weights * each for pair, each in second.items()}
    # For many fits, one product with every pair of columns is the quicker way.
    many = len(score) >= max(rows.widths.values())
    information = (rows.with_products() if many else rows).cross_products(curvatures)
    information += linalg.block_diag(*(view.penalties[k] for k in others))
    units = _other_units(view)
    information *= units[:, None] * units[:, :, None]
    values, vectors = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
    # The added information holds still whatever has run away in the other parts.
    root = vectors / np.sqrt(np.abs(values) + 0.1)[:, None]
    by_cell = Grouped(part, cells.codes, len(cells.design))
    curvatures |= {(right, left): each for (left, right), each in curvatures.items()}
    crossed = np.dstack([by_cell.cross(curvatures[part, term.part], term) for term in rows.terms])
    slope, bend = map(by_cell.transposed_times, (weights * score, curvatures[part, part]))
    return _Quadratic(slope[:, None], bend[:, None], crossed * units[:, None] @ root), root


def _first_guesses(view: View, cells: Cells, quadratic: _Quadratic, link: ChanceLink) -> np.ndarray:
    """Mixing parts that peak at the cells with the most excess zeros, and in random directions."""
    excess = (quadratic.score / np.sqrt(np.abs(quadratic.curvature) + 1))[:, 0]
    towards = view.as_slopes(cells.design)[np.argsort(-excess)[:, :_CLIMBS_FROM_CELLS]]
    random = np.tile(view.random_slopes(_RANDOM_CLIMBS, seed=1), (len(excess), 1, 1))
    slopes = 3 * _stride(link) * np.concatenate([towards, random], axis=1)
    peaks = (slopes @ cells.design.T + cells.offset).max(axis=2, keepdims=True)
    return slopes - (peaks - link.level(-1.0)) * view.level


def _climb(
    quadratic: _Quadratic,
    cells: Cells,
    link: ChanceLink,
    penalty: np.ndarray,
    rates: np.ndarray,
    guesses: np.ndarray,
) -> Float[np.ndarray, "fits climbs q"]:
    """Climb the quadratic, whose changes are measured from `rates`, from every guess at once."""
    (fits, climbs, width), count = guesses.shape, len(cells.design)
    hessian = quadratic.coupling @ quadratic.coupling.mT - quadratic.curvature * np.eye(count)
    slope_at_none = quadratic.slope(-rates)
    # The climbs only rank starts, so single precision serves. Each column is a climb.
    design, offset, penalty, hessian, slope_at_none, coefficients = (
        np.ascontiguousarray(each, np.float32)
        for each in (
            cells.design,
            cells.offset[:, None],
            penalty,
            hessian,
            np.repeat(slope_at_none[:, 0].T, climbs, axis=1),
            guesses.reshape(-1, width).T,
        )
    )

    def by_fit(values: np.ndarray) -> Float[np.ndarray, "fits cells climbs"]:
        return values.reshape(count, fits, climbs).swapaxes(0, 1)

    heading, slope = np.zeros_like(coefficients), np.empty_like(slope_at_none)
    lowest, highest = link.level(-20.0), link.level(_HIGHEST_GAMMA)
    # Steps of a set length, with momentum, cross the flat tails that would stall a gradient.
    for length in _stride(link) * np.linspace(1.8, 0.3, _STEPS, dtype=np.float32):
        gamma = design @ coefficients + offset
        rate, rise = _rates(link, gamma.clip(lowest, highest))
        np.matmul(hessian, by_fit(rate), out=by_fit(slope))
        pull = (slope + slope_at_none) * rise * (gamma < highest)
        gradient = design.T @ pull - penalty @ coefficients
        heading = 0.7 * heading + 0.3 / np.sqrt((gradient**2).sum(axis=0) + 1e-18) * gradient
        coefficients += length * heading
    return coefficients.T.reshape(guesses.shape).astype(float)


def table_starts(view: View, cells: Cells) -> Proposals:
    """The quadratic's best distinct maxima, other than the present fit."""
    if len(cells.design) <= cells.design.any(axis=0).sum():
        # With a coefficient for each cell, no choice of cells rules out another.
        return Proposals.none(view)
    quadratic, root = _approximate(view, cells)
    link = mixing_link(view.model, view.part)
    present, penalty = view.by_part(view.best)[view.part][:, None], view.penalties[view.part]

    def rates_of(coefficients: np.ndarray) -> np.ndarray:
        gamma = coefficients @ cells.design.T + cells.offset
        return _rates(link, np.minimum(gamma, link.level(_HIGHEST_GAMMA)))[0]

    def cost_of(coefficients: np.ndarray) -> np.ndarray:
        return 0.5 * (coefficients @ penalty * coefficients).sum(axis=2)

    guesses = _first_guesses(view, cells, quadratic, link)
    found = _climb(quadratic, cells, link, penalty, rates_of(present), guesses)
    changes = rates_of(found) - rates_of(present)
    gains = 0.5 * (changes * (quadratic.score + quadratic.slope(changes))).sum(axis=2)
    gains -= cost_of(found) - cost_of(present)
    chances, fits = -np.expm1(-rates_of(found)), np.arange(len(found))

    def is_like(other: np.ndarray) -> np.ndarray:
        highest = np.maximum(chances.max(axis=2), other.max(axis=2))
        return np.abs(chances - other).max(axis=2) <= _SAME_FIT * highest + 1e-3

    gains += _ERROR + np.minimum(_CUBIC_ERROR * np.abs(quadratic.curvature * changes**3).sum(2), 6)
    wanted = (gains > 0) & ~is_like(-np.expm1(-rates_of(present)))
    chosen, counts = best_distinct(gains, wanted, lambda k: is_like(chances[fits, k, None]))
    # A linear forecast of the other parts is no guide beyond about one unit of a predictor.
    shifts = np.clip(-changes[fits[:, None], chosen] @ quadratic.coupling @ root.mT, -1, 1)
    shifts *= _other_units(view)[:, None]
    widths = {part: width for part, width in view.rows.widths.items() if part != view.part}
    starts = found[fits[:, None], chosen]

    # Where nearly all of a cell's responses are extra zeros, a far lower mean may serve instead.
    # That is beyond the quadratic's reach, so one more start has few extra zeros anywhere.
    gamma = present[:, 0] @ cells.design.T + cells.offset
    is_crowded = (gamma > link.level(_CROWDED)) & (gamma < link.level(_CERTAIN))
    crowded = np.flatnonzero(is_crowded.any(axis=1))
    counts[crowded] = np.minimum(counts[crowded] + 1, starts.shape[1])
    last = crowded, counts[crowded] - 1
    starts[last], shifts[last] = link.level(_FEW) * view.level, 0
    return Proposals(starts, split_coefficients(shifts, widths), counts)
