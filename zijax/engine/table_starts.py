"""Starts for a mixture whose zero part is a table of factors.

Its maxima differ in which cells have extra zeros. One pass gives a quadratic approximation to the
log-likelihood in every cell's rate of extra zeros, with the other parts following. That has a term
for each cell and none for each row, so it is cheap to climb from many places.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zijax.engine.derivatives import (
    part_widths,
    predictors,
    row_derivatives,
    sum_derivatives,
    weigh_derivatives,
)
from zijax.engine.mixing import on_rate_scale, resolvable
from zijax.engine.rows import Rows, sum_over_chunks
from zijax.engine.starts import Aimed, Layout, best_distinct, part_slice, random_directions
from zijax.models.base import Model
from zijax.numerics.matrices import eigh

_MOST_CELLS = 256
_FEW_CELLS = 32  # Up to this many cells, the approximation is climbed in smaller arrays.
_LEAST_ROWS_PER_CELL = 8  # On average. With fewer, it is too rough to rely on.
_HIGHEST_GAMMA = 3.0  # The quadratic cannot follow a cell of zeros to an infinite rate.
_CLIMBS, _CLIMBS_FROM_CELLS, _STEPS = 32, 20, 40
_WORST_LOSS = 1.5  # The approximation errs by about 1, so a smaller predicted loss may be a gain.
_SAME_FIT = 0.35  # Two fits are alike if no cell differs by this share of their highest chance.


class Cells(NamedTuple):
    """The distinct rows of a part's design."""

    codes: Int[Array, "chunks rows"]
    count: Int[Array, ""]
    is_table: Bool[Array, ""]
    """They are as few as factors would make them. If not, the codes mean nothing."""


class _Quadratic(NamedTuple):
    """The gain from changing the cells' rates by d: score·d − ½ (curvature·d² − |coupling d|²)."""

    design: Float[Array, "cells q"]
    offset: Float[Array, " cells"]
    gamma: Float[Array, " cells"]
    """At the present fit."""
    score: Float[Array, " cells"]
    curvature: Float[Array, " cells"]
    coupling: Float[Array, "cells others"]
    """What the other parts win back by following, in standard errors of their coefficients."""
    filled: Bool[Array, " cells"]


def _capacity(width: int) -> int:
    """Factors with k columns beside the intercept make at most 2ᵏ cells."""
    return min(_MOST_CELLS, 1 << max(width - 1, 0))


def find_cells(rows: Rows, part: str, free: Bool[Array, " q"], present: Array) -> Cells:
    """Number the distinct rows among those `present`, by the order of a random projection."""
    design = rows.designs[part]
    projection = random_directions(np.arange(1), design.shape[1])[0].astype(design.dtype)
    heights = (design * projection[:, None]).sum(axis=1) + rows.offsets.get(part, 0)
    heights = jnp.where(present, heights, jnp.inf)
    rounding = 100 * float(jnp.finfo(design.dtype).eps) ** 0.75
    most = jnp.minimum(2.0 ** (free.sum() - 1), present.sum() / _LEAST_ROWS_PER_CELL)
    most = jnp.minimum(most, _capacity(design.shape[1]))

    def next_cell(state: tuple) -> tuple:
        codes, count, lowest = state
        above = heights > lowest + rounding * (1 + jnp.abs(lowest))
        return jnp.where(above, count + 1, codes), count + 1, heights.min(where=above, initial=jnp.inf)

    codes, count, lowest = jax.lax.while_loop(
        lambda state: (state[2] < jnp.inf) & (state[1] + 1 <= most),
        next_cell,
        (jnp.zeros(heights.shape, jnp.int32), jnp.int32(0), heights.min()),
    )
    return Cells(codes, count, lowest == jnp.inf)


def _approximate(
    model: Model,
    rows: Rows,
    used: Int[Array, ""] | int | None,
    cells: Cells,
    at_best: Float[Array, " p"],
    layout: Layout,
) -> tuple[_Quadratic, Float[Array, "others others"]]:
    """The quadratic, and the map from `coupling`'s standard errors to the other coefficients."""
    (part,), widths = model.mixing_parts, part_widths(model, rows)
    own, capacity = part_slice(widths, part), _capacity(widths[part])
    others = np.delete(np.arange(len(at_best)), own)

    def sum_chunk(chunk: Rows, codes: Array) -> tuple[Array, Array]:
        at = dict(predictors(model, chunk, at_best))
        at[part] = jnp.minimum(resolvable(at[part]), _HIGHEST_GAMMA)
        derivatives = on_rate_scale(row_derivatives(model, chunk.y, at), part, at[part])
        values, first, second = weigh_derivatives(chunk, derivatives)
        crossed = {a if b == part else b: each for (a, b), each in second.items() if part in (a, b)}
        present = (chunk.weights > 0).astype(values.dtype)
        offset = jnp.where(present > 0, chunk.offsets.get(part, 0), 0)
        columns = [jnp.stack([present, offset, first[part], -crossed[part]])]
        columns += [chunk.designs[part] * present]
        columns += [-chunk.designs[k] * crossed[k] for k in model.parts if k != part]
        by_cell = jax.ops.segment_sum(jnp.concatenate(columns).T, codes, capacity)
        sums = sum_derivatives(model, chunk, (values, first, second))
        return by_cell, sums.information[np.ix_(others, others)]

    by_cell, information = sum_over_chunks(sum_chunk, rows, used, cells.codes)
    (size, offset, score, curvature), design, crossed = (
        by_cell[:, :4].T,
        by_cell[:, 4 : 4 + widths[part]],
        by_cell[:, 4 + widths[part] :],
    )
    design, offset = design / jnp.maximum(size, 1)[:, None], offset / jnp.maximum(size, 1)
    information = (information + layout.penalty[np.ix_(others, others)]) / layout.unit
    values, vectors = eigh(jnp.where(jnp.isfinite(information), information, 0))
    # The added information holds still whatever has run away in the other parts.
    root = vectors * jax.lax.rsqrt(jnp.abs(values) + 0.1)
    gamma = jnp.minimum(design @ at_best[own] + offset, _HIGHEST_GAMMA)
    per_unit = (each / layout.unit for each in (score, curvature, crossed @ root))
    return _Quadratic(design, offset, gamma, *per_unit, size > 0), root


def _first_guesses(quadratic: _Quadratic, level: Array, free: Array) -> Float[Array, "climbs q"]:
    """Zero parts that peak at the cells with the most excess zeros, and in random directions."""
    design, count = quadratic.design, min(_CLIMBS_FROM_CELLS, len(quadratic.filled))
    excess = quadratic.score * jax.lax.rsqrt(jnp.abs(quadratic.curvature) + 1)
    chosen = jax.lax.top_k(jnp.where(quadratic.filled, excess, -jnp.inf), count)[1]
    slopes = random_directions(np.arange(1, 1 + _CLIMBS), len(level)).astype(design.dtype)
    towards = jnp.where(quadratic.filled[chosen, None], design[chosen], slopes[:count])
    slopes = jnp.where(free, jnp.concatenate([towards, slopes[count:]]), 0)
    slopes -= (slopes @ level)[:, None] * level
    slopes *= 3 * jax.lax.rsqrt((slopes**2).sum(axis=1, keepdims=True) + 1e-6)
    heights = slopes @ design.T + quadratic.offset
    peaks = heights.max(axis=1, where=quadratic.filled, initial=-jnp.inf)
    return slopes - (1 + peaks)[:, None] * level


def _climb(
    quadratic: _Quadratic, level: Array, free: Array, penalty: Array, at_best: Array
) -> tuple[Aimed, Float[Array, "starts others"]]:
    """The best distinct maxima of the quadratic, and how the other parts follow them."""
    design, offset, gamma, score, curvature, coupling, filled = quadratic
    present_rates = jax.nn.softplus(gamma)

    def predict(coefficients: Array) -> tuple[Array, Array, Array]:
        """Each cell's chance of an extra zero, the change in its rate, and the slope in that."""
        odds = jnp.exp(jnp.minimum(coefficients @ design.T + offset, _HIGHEST_GAMMA))
        change = jnp.log1p(odds) - present_rates
        slope = score - curvature * change + (change @ coupling) @ coupling.T
        return odds / (1 + odds), change, slope

    def step(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Steps of a set length, with momentum, cross the flat tails that would stall a gradient.
        coefficients, heading = state
        chance, _, slope = predict(coefficients)
        below_cap = chance < 0.9999 / (1 + float(np.exp(-_HIGHEST_GAMMA)))
        gradient = jnp.where(below_cap, slope * chance, 0) @ design - coefficients @ penalty
        gradient *= jax.lax.rsqrt((gradient**2).sum(axis=1, keepdims=True) + 1e-18)
        heading = 0.7 * heading + 0.3 * gradient
        length = 1.5 - 1.2 * number.astype(heading.dtype) / _STEPS
        return coefficients + length * heading, heading

    guesses = _first_guesses(quadratic, level, free)
    found, _ = jax.lax.fori_loop(jnp.int32(0), jnp.int32(_STEPS), step, (guesses, 0 * guesses))
    chances, changes, slopes = predict(found)
    gains = 0.5 * (changes * (score + slopes)).sum(axis=1)
    gains -= 0.5 * (((found @ penalty) * found).sum(axis=1) - at_best @ penalty @ at_best)
    chances = jnp.where(filled, chances, 0)

    def is_like(chance: Array) -> Array:
        highest = jnp.maximum(chances.max(axis=1), chance.max())
        return jnp.abs(chances - chance).max(axis=1) <= _SAME_FIT * highest + 1e-3

    wanted = (gains > -_WORST_LOSS) & ~is_like(jnp.where(filled, jax.nn.sigmoid(gamma), 0))
    chosen, count = best_distinct(gains, wanted, lambda index: is_like(chances[index]))
    return Aimed(found[chosen], count), -changes[chosen] @ coupling


def table_starts(
    model: Model,
    rows: Rows,
    used: Int[Array, ""] | int | None,
    cells: Cells,
    at_best: Float[Array, " p"],
    like_best: Float[Array, " p"],
    layout: Layout,
) -> Aimed:
    """Starts that might beat the best fit. Their other parts are measured from `like_best`."""
    own = part_slice(part_widths(model, rows), model.mixing_parts[0])
    quadratic, root = _approximate(model, rows, used, cells, at_best, layout)
    penalty = layout.penalty[own, own] / layout.unit
    # The climbs only rank starts, so single precision serves.
    quadratic, *rest = jax.tree.map(
        lambda each: each if each.dtype == bool else each.astype(jnp.float32),
        (quadratic, layout.level[own], layout.free[own], penalty, at_best[own]),
    )
    if len(quadratic.filled) > _FEW_CELLS:
        few = jax.tree.map(lambda each: each[:_FEW_CELLS], quadratic)
        aimed, following = jax.lax.cond(
            cells.count <= _FEW_CELLS, lambda: _climb(few, *rest), lambda: _climb(quadratic, *rest)
        )
    else:
        aimed, following = _climb(quadratic, *rest)
    # A linear forecast of the other parts is no guide beyond about one unit of a predictor.
    shifts = jnp.clip(following.astype(root.dtype) @ root.T, -1, 1)
    others = np.delete(np.arange(len(at_best)), own)
    starts = jnp.tile(like_best, (len(shifts), 1)).at[:, others].add(shifts)
    return aimed._replace(starts=starts.at[:, own].set(aimed.starts.astype(root.dtype)))
