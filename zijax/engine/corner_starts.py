"""Starts for a mixture that put all the extra zeros in one corner of the covariates.

If a plane cuts off some zeros from every other response, the likelihood has a maximum at infinity
that makes those zeros certain. Newton finds it only from close by. But what it gains is just the
sum of those zeros' surprises, so thousands of planes can be scored for the price of a few climbs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from zijax.engine.derivatives import part_widths, predictors, weigh
from zijax.engine.rows import Rows, chunk_at, sum_over_chunks
from zijax.engine.starts import Aimed, Layout, best_distinct, part_slice, random_directions
from zijax.models.base import Model

# In each round, every lineage tries some new directions near its own, and keeps the best.
_LINEAGES, _TRIES = 16, 16
_SPREADS = (10.0, 10.0, 1.0, 0.6, 0.4, 0.4, 0.3, 0.2, 0.2, 0.15, 0.1, 0.05)
_CERTAIN = 25.0  # A γ at which every response is an extra zero, or at minus which none is.
_NEAR = 0.3  # Zeros this close to being cut off earn a little, to lead a search towards them.


class _Corners(NamedTuple):
    """For each direction, the rows beyond the last one that cannot be an extra zero."""

    edge: Float[Array, " directions"]
    gain: Float[Array, " directions"]
    depth: Float[Array, " directions"]
    """How far beyond the edge they lie, on average."""
    merit: Float[Array, " directions"]
    """The gain, and a little for near misses."""


def _surprises(model: Model, rows: Rows, coefficients: Array) -> Float[Array, "chunks rows"]:
    """What each row gains by being a certain extra zero. It is negative if the row is not zero."""
    (part,) = model.mixing_parts

    def of_chunk(chunk: Rows) -> Array:
        at = predictors(model, chunk, coefficients)
        certain, never = (
            model.log_kernel(chunk.y, {**at, part: jnp.full_like(at[part], gamma)})
            for gamma in (_CERTAIN, -_CERTAIN)
        )
        return weigh(chunk.weights, certain - never)

    return jax.lax.map(of_chunk, rows)


def corner_starts(
    model: Model,
    rows: Rows,
    used: Int[Array, ""] | int | None,
    like_best: Float[Array, " p"],
    layout: Layout,
) -> Aimed:
    """Starts at the best corners found, with the other parts as in `like_best`."""
    (part,) = model.mixing_parts
    own = part_slice(part_widths(model, rows), part)
    # The search only ranks starts, so single precision serves.
    design, level = rows.designs[part].astype(jnp.float32), layout.level[own].astype(jnp.float32)
    surprises = (_surprises(model, rows, like_best) / layout.unit).astype(jnp.float32)
    chunks = len(design) if used is None else used

    def measure(directions: Float[Array, "directions q"]) -> _Corners:
        def raise_edge(index: Array, edge: Array) -> Array:
            columns, surprise = chunk_at((design, surprises), index)
            heights = columns.T @ directions.T
            return jnp.maximum(edge, jnp.where(surprise[:, None] < 0, heights, -1e9).max(axis=0))

        edge = jax.lax.fori_loop(0, chunks, raise_edge, jnp.full(len(directions), -1e9, level.dtype))

        def sum_chunk(_: Rows, columns: Array, surprise: Array) -> tuple[Array, Array, Array]:
            beyond, gains = columns.T @ directions.T - edge, jnp.maximum(surprise, 0)
            near = jnp.clip(1 + beyond / _NEAR, 0, 1)
            return gains @ (beyond > 1e-4).astype(gains.dtype), gains @ jnp.maximum(beyond, 0), gains @ near

        gain, depths, near = sum_over_chunks(sum_chunk, rows, used, design, surprises)
        return _Corners(edge, gain, depths / (gain + 1e-9), gain + 0.05 * near)

    def evolve(state: tuple[Array, _Corners], plan: tuple[Array, Array]) -> tuple[tuple, None]:
        (directions, _), (number, spread) = state, plan
        numbers = number * _LINEAGES * _TRIES + np.arange(_LINEAGES * _TRIES, dtype=np.int32)
        noise = jnp.where(layout.free[own], random_directions(numbers, len(level)), 0)
        noise -= (noise @ level)[:, None] * level
        noise *= spread * jax.lax.rsqrt((noise**2).sum(axis=1, keepdims=True) + 1e-12)
        # Each lineage's first try is the direction that it already has.
        tries = directions[:, None] + noise.reshape(_LINEAGES, _TRIES, -1).at[:, 0].multiply(0)
        tries = tries.reshape(noise.shape)
        tries *= jax.lax.rsqrt((tries**2).sum(axis=1, keepdims=True) + 1e-12)
        corners = measure(tries)
        best = corners.merit.reshape(_LINEAGES, _TRIES).argmax(axis=1)
        best += _TRIES * np.arange(_LINEAGES)
        return jax.tree.map(lambda each: each[best], (tries, corners)), None

    nothing = jnp.zeros(_LINEAGES, jnp.float32)
    (directions, corners), _ = jax.lax.scan(
        evolve,
        (jnp.zeros((_LINEAGES, len(level)), jnp.float32), _Corners(*[nothing] * 4)),
        (np.arange(len(_SPREADS), dtype=np.int32), np.array(_SPREADS, np.float32)),
    )
    gain = corners.gain
    chosen, count = best_distinct(gain, gain > 0, lambda k: jnp.abs(gain - gain[k]) <= 1e-4 * gain)
    # A typical zero in the corner starts as more likely extra than not, and the edge as less.
    steepness = jnp.clip(3 / corners.depth[chosen], 4, 300)[:, None]
    zero_part = steepness * (directions[chosen] - corners.edge[chosen, None] * level) - level
    starts = jnp.tile(like_best, (len(chosen), 1))
    return Aimed(starts.at[:, own].set(zero_part.astype(starts.dtype)), count)
