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
from zijax.fitting.aiming.view import Proposals, View, best_distinct, unit_length
from zijax.models.base import Model

# In each round, every lineage tries some directions near its own, and keeps the best.
_LINEAGES, _TRIES = 16, 16
_SPREADS = (10.0, 10.0, 1.0, 0.6, 0.4, 0.4, 0.3, 0.2, 0.2, 0.15, 0.1, 0.05)
_CERTAIN = 25.0  # A γ at which every response is an extra zero, and at minus which none is.
_NEAR = 0.3  # Zeros this close to being cut off earn a little, to lead the search towards them.
_ROWS_AT_ONCE = 512


class _Corners(NamedTuple):
    """For each direction, the zeros that lie beyond the last response that is not zero."""

    edge: Float[np.ndarray, " directions"]
    gain: Float[np.ndarray, " directions"]
    depth: Float[np.ndarray, " directions"]
    """How far beyond the edge they lie, on average."""
    merit: Float[np.ndarray, " directions"]
    """The gain, and a little for near misses."""


def _surprise(model: Model, y: Values, at: Predictors) -> Values:
    """What each row gains by being a certain extra zero. It is negative if the row is not zero."""
    (part,) = model.mixing_parts
    certain, never = (
        model.log_kernel(y, {**at, part: jnp.full_like(at[part], gamma)})
        for gamma in (_CERTAIN, -_CERTAIN)
    )
    return certain - never


def _measure(
    directions: np.ndarray, others: np.ndarray, zeros: np.ndarray, surprises: np.ndarray
) -> _Corners:
    def blocks(rows: np.ndarray) -> list[slice]:
        return [slice(k, k + _ROWS_AT_ONCE) for k in range(0, len(rows), _ROWS_AT_ONCE)]

    edge = np.max([(others[rows] @ directions.T).max(axis=0) for rows in blocks(others)], axis=0)
    gain, depths, near = np.zeros((3, len(directions)))
    for rows in blocks(zeros):
        beyond = zeros[rows] @ directions.T - edge
        # Few zeros come near any edge, so only those are kept.
        row, direction = np.divmod(np.flatnonzero(beyond > -_NEAR), len(directions))
        surprise, beyond = surprises[rows][row], beyond[row, direction]
        shares = beyond > 1e-4, np.maximum(beyond, 0), np.minimum(1 + beyond / _NEAR, 1)
        for total, share in zip((gain, depths, near), shares, strict=True):
            total += np.bincount(direction, surprise * share, len(directions))
    return _Corners(edge, gain, depths / (gain + 1e-9), gain + 0.05 * near)


def _evolve(
    design: np.ndarray, surprises: np.ndarray, noise: Float[np.ndarray, "rounds lineages tries q"]
) -> tuple[Float[np.ndarray, "lineages q"], _Corners]:
    """Each lineage's best direction for one fit, and its corner."""
    is_zero = surprises >= 0
    rows = design[~is_zero], design[is_zero], surprises[is_zero]
    directions = np.zeros((_LINEAGES, design.shape[1]), design.dtype)
    for changes in noise:
        tries = unit_length(directions[:, None] + changes).reshape(-1, design.shape[1])
        merits = _measure(tries, *rows).merit.reshape(_LINEAGES, _TRIES)
        directions = tries[merits.argmax(axis=1) + _TRIES * np.arange(_LINEAGES)]
    return directions, _measure(directions, *rows)


def corner_starts(view: View) -> Proposals:
    """Starts at the best distinct corners found."""
    noise = view.random_slopes(len(_SPREADS) * _LINEAGES * _TRIES, seed=2)
    noise = noise.reshape(len(_SPREADS), _LINEAGES, _TRIES, -1) * np.reshape(
        _SPREADS, (-1, 1, 1, 1)
    )
    noise[1:, :, 0] = 0  # A lineage may keep the direction that it has.
    # The search only ranks starts, so single precision serves.
    design, noise = view.designs[view.part].astype(np.float32), noise.astype(np.float32)
    surprises = view.for_each_row(_surprise) * view.weights
    directions, corners = zip(*(_evolve(design, each, noise) for each in surprises), strict=True)
    edge, gain, depth, _ = np.moveaxis(np.array(corners), 1, 0)

    fits = np.arange(len(gain))
    chosen, counts = best_distinct(gain, gain > 0, lambda k: np.isclose(gain, gain[fits, k, None]))
    picked = fits[:, None], chosen
    # A typical zero in the corner starts as more likely extra than not, and the edge as less.
    steepness = 3 / np.clip(depth[picked], 0.01, 0.75)[..., None]
    planes = np.array(directions)[picked] - edge[picked][..., None] * view.level
    return Proposals(steepness * planes - view.level, {}, counts)
