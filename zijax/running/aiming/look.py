"""Answering the solver when it pauses for aimed starts."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from zijax.engine.problem import Problem
from zijax.engine.search import Search
from zijax.families.base import role_of
from zijax.models.base import Model
from zijax.numerics.arrays import AnyArray
from zijax.running.aiming.corners import corner_starts
from zijax.running.aiming.tables import find_cells, table_starts
from zijax.running.aiming.view import Proposals, View
from zijax.terms.rows import Rows, dense_terms, scalar_parts
from zijax.terms.scaling import Scaling

_FARTHEST = 3.0  # From the default start. Newton cannot bring back a dispersion that is far out.
_VALUES_AT_ONCE = 1 << 16  # Fits times rows. More would leave the cache.


def _view(
    model: Model,
    block: Problem,
    scalings: Mapping[str, Scaling],
    fits: np.ndarray,
    best: np.ndarray,
    units: Mapping[str, np.ndarray],
) -> View:
    """Some of a block's fits, which share their designs and weights."""

    def shared(values: AnyArray, rank: int) -> np.ndarray:
        return values if values.ndim == rank else values[fits[0]]

    weights = shared(block.weights, 1)
    rows = np.flatnonzero(weights > 0)
    # Multiplying every weight would not change which maxima there are.
    unit = weights[rows].mean()

    def each_fit(values: AnyArray) -> np.ndarray:
        return values[rows] if values.ndim == 1 else values[np.ix_(fits, rows)]

    designs = {part: shared(design, 2)[rows] for part, design in block.designs.items()}
    terms = dense_terms(designs, model.parts, scalar_parts(block.constant, block.offsets))
    offsets = {
        part: shared(offset, 1)[rows] if part in model.mixing_parts else each_fit(offset)
        for part, offset in block.offsets.items()
    }
    trials = None if block.trials is None else each_fit(block.trials)
    given = Rows(each_fit(block.y), terms, offsets, weights[rows] / unit, trials)
    return View(
        model,
        given.in_basis({part: shared(scalings[part].to_user, 2) for part in model.parts}),
        {part: shared(scalings[part].penalty, 2) / unit for part in model.parts},
        best,
        {part: each[fits] for part, each in units.items()},
    )


def _whole_starts(view: View, proposals: Proposals, origin: np.ndarray) -> np.ndarray:
    """(fits, starts, p): the proposed mixing parts, with the others near the best fit's."""
    parts, origins = {}, view.by_part(origin)
    for part, drift in view.by_part(view.best - origin).items():
        if role_of(part) != "base":
            length = np.linalg.norm(drift, axis=1, keepdims=True)
            drift = drift * _FARTHEST / np.maximum(length, _FARTHEST)
        near = np.repeat((origins[part] + drift)[:, None], proposals.mixing.shape[1], axis=1)
        parts[part] = near + proposals.shifts.get(part, 0)
    return np.concatenate(list((parts | {view.part: proposals.mixing}).values()), axis=2)


def _resume(
    state: Search, fits: np.ndarray, starts: np.ndarray, counts: np.ndarray, *, is_table: bool
) -> None:
    """Set some fits climbing from the first of their starts, in place."""
    # With no start to try, a fit takes one step at its best point. The solver then moves on.
    nothing = counts == 0
    starts[nothing, 0] = state.best.coefficients[fits[nothing]]
    plan: Any = state.plan
    plan.aimed[fits], plan.aimed_count[fits], plan.taken[fits] = starts, counts, 1
    plan.is_table[fits] = plan.began_near[fits] = is_table
    plan.looks[fits] += 1
    plan.improved_since_look[fits] = False
    writable: Any = state
    writable.climb.point.coefficients[fits] = starts[:, 0]
    writable.attempts[fits] -= nothing
    writable.paused[fits] = False


def aim(model: Model, block: Problem, scalings: Mapping[str, Scaling], state: Search) -> Search:
    """A block's states, with the paused ones given their starts."""
    block, scalings = jax.device_get((block, scalings))
    state, paused = jax.tree.map(np.array, state), np.flatnonzero(state.paused)
    mixing_offset = block.offsets.get(model.mixing_parts[0], block.weights)
    is_shared = all(design.ndim == 2 for design in block.designs.values())
    is_shared &= block.weights.ndim == mixing_offset.ndim == 1
    together = max(_VALUES_AT_ONCE // block.y.shape[1], 1) if is_shared else 1
    for fits in np.array_split(paused, -(-len(paused) // together)):
        best = np.asarray(state.best.coefficients[fits])
        view = _view(model, block, scalings, fits, best, state.units.of_part)
        # A start that is not finite is harmless: the solver rejects it.
        with np.errstate(all="ignore"):
            cells = find_cells(view)
            looks = np.asarray(state.plan.looks[fits])
            proposals = corner_starts(view, looks) if cells is None else table_starts(view, cells)
            starts = _whole_starts(view, proposals, np.asarray(state.origin[fits]))
        _resume(state, fits, starts, proposals.counts, is_table=cells is not None)
    return state
