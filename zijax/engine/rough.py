"""A search whose passes run in float32 wherever that cannot change what it decides.

The solver's state and its steps stay in float64. A pass in float32 is *rough*: its score and
information are good to about six digits, and its value only to within a known error. That serves
while a climb has far to go, and near a maximum that is firm in every direction. It does not serve
on a tail or a ridge, whose curvature is lost in rounding. A rough pass that lands there, or whose
value leaves a decision open, is thrown away and repeated in float64. No estimate, standard error,
log-likelihood or status ever comes from one.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zijax.engine import search, tolerances
from zijax.engine.climb import Climb
from zijax.engine.line_search import is_finite, value_noise
from zijax.engine.objective import Evaluation
from zijax.engine.search import Search, Settings
from zijax.engine.step import squared_lengths
from zijax.engine.totals import Totals
from zijax.families.base import role_of
from zijax.models.base import Model
from zijax.numerics.arrays import AnyArray, Tree, choose

_FIRM_CURVATURE, _FIRM_EIGENVALUE = 10 * tolerances.WEAK_CURVATURE, 1e-3
"""Above both, no safeguard of the step is near acting, and float32 gives it three digits."""

_FIRM_DECREMENT = 1e-3
"""From a firm point below this, the next pass is likely to be the last."""

_CLEAR_NOISES, _TAIL_DECAY = 10, 3
"""Elsewhere the decrement must be this many times the value's error above that of a tail. A step
on a tail divides it by about the second."""

_DOUBTED_LENGTH = 0.01
"""If even this share of a step is rejected, a rough value may be to blame."""

_MOST_SPELLS = 3
"""The runs of rough passes in one climb. Two precisions that disagree could take turns for ever."""


class Precision(NamedTuple):
    """What a search remembers of its precision."""

    wanted: Bool[AnyArray, "*fits"]
    """The next pass may be rough."""
    at_point: Bool[AnyArray, "*fits"]
    """The climb's point came from a rough pass. Its value is then a lower bound."""
    spells: Int[AnyArray, "*fits"]
    """The runs of rough passes that have ended in this climb."""
    passes: Int[AnyArray, "*fits"]
    """The rough ones, with any that were thrown away."""
    repeats: Int[AnyArray, "*fits"]
    """Those that were."""


def first_precision(fits: int) -> Precision:
    """Before any pass."""
    return Precision(np.ones(fits, bool), np.zeros(fits, bool), *np.zeros((3, fits), np.int32))


def in_float32(tree: Tree) -> Tree:
    """The floating arrays of some rows or a model, rounded."""
    return jax.tree.map(lambda x: x.astype(jnp.float32) if eqx.is_inexact_array(x) else x, tree)


def _is_firm(state: Search) -> Bool[Array, ""]:
    point = state.climb.point
    least = _FIRM_CURVATURE * squared_lengths(state.units.divide(point.basis))
    return (point.eigenvalues > jnp.maximum(least, _FIRM_EIGENVALUE)).all()


def _with_value(climb: Climb, value: Array) -> Climb:
    return climb._replace(point=climb.point._replace(value=value))


def _rough_error(state: Search, value: Array, size: Array) -> Float[Array, ""]:
    """A bound on the error of a rough value of the objective."""
    magnitude = abs(jnp.fmax(value, state.climb.point.value)) + size
    return value_noise(magnitude.astype(jnp.float32)).astype(value.dtype)


def _at_own_point(state: Search) -> Search:
    """The state whose next trial is its own point, which it will accept whatever the value."""
    climb = _with_value(state.climb, jnp.full_like(state.climb.point.value, -jnp.inf))
    line = climb.line._replace(length=jnp.zeros_like(climb.line.length))
    return state._replace(climb=climb._replace(line=line))


def _least_decrement(model: Model, state: Search, totals: Totals, error: Array) -> Array:
    """Above this, a point that is not firm may be rough."""
    least = tolerances.TAIL_DECREMENT + _CLEAR_NOISES * error
    with_covariates = [part for part in model.parts if len(totals.columns[part]) > 1]
    if any(role_of(part) == "dispersion" for part in with_covariates):
        # It has many limits, and which of them any climb reaches turns on the least error.
        return jnp.full_like(least, jnp.inf)
    if not any(part in model.mixing_parts for part in with_covariates):
        return least
    # Aimed starts depend on just where the first climb ends, and one that runs away never forgets
    # an error in its path. So it is rough only at firm points.
    return jnp.where(state.attempts == 0, jnp.inf, least)


def advance(
    model: Model,
    is_rough: Bool[Array, ""],
    before: Search,
    precision: Precision,
    data: Evaluation,
    totals: Totals,
    settings: Settings,
) -> tuple[Search, Precision]:
    """`search.advance`, given a pass in either precision as float64."""
    objective = search.objective_of(data, before.trial, totals, settings)
    (size, unit), old = search.value_scale(totals), before.climb.point
    gain, error = objective.value - old.value, _rough_error(before, objective.value, size)
    # At the top of its range, a rough value cannot wrongly reject a step or give up a start.
    raised = data.value + jnp.where(is_rough, error * unit, 0)
    after = search.advance(model, before, data._replace(value=raised), totals, settings)
    ended, accepted = after.attempts > before.attempts, after.climb.line.length == 1
    is_best, new = after.best.value != before.best.value, after.climb.point
    moved_roughly = is_rough & accepted & ~ended
    lowered = new.value - jnp.where(moved_roughly, 2 * error, 0)
    after = after._replace(climb=_with_value(after.climb, lowered))

    is_clear, is_firm = (gain > 2 * error) | (gain < -error), _is_firm(after)
    least = _least_decrement(model, before, totals, error)
    is_sound = is_finite(objective) & (is_clear | _is_firm(before)) & ~is_best
    is_stalling = before.climb.line.length < _DOUBTED_LENGTH
    is_sound &= ended | ~accepted | is_firm | (new.decrement > least)
    is_kept = ~is_rough | (is_sound & ~is_stalling)

    # No climb may end at a rough point, or stall because its value was wrong.
    is_doubted = precision.at_point & ~(is_finite(objective) & (gain >= 0))
    is_doubted &= is_best | is_stalling

    # With large counts the score's own rounding keeps the decrement from falling.
    advances = is_clear | (new.decrement < old.decrement / _TAIL_DECAY)
    is_far = new.decrement > jnp.where(is_firm, _FIRM_DECREMENT, _TAIL_DECAY * least)
    is_taken = is_kept & ~is_doubted
    wanted = is_taken & (ended | (advances & is_far & (precision.spells < _MOST_SPELLS)))
    at_point = jnp.where(is_kept & accepted, moved_roughly, precision.at_point)
    return (
        choose(is_doubted, _at_own_point(before), choose(is_kept, after, before)),
        Precision(
            wanted=wanted,
            at_point=at_point & ~is_doubted,
            spells=jnp.where(is_taken & ended, 0, precision.spells + (is_rough & ~wanted)),
            passes=precision.passes + is_rough,
            repeats=precision.repeats + ~is_taken,
        ),
    )
