"""When one start is not enough, and where the others go.

Starts are of two kinds. Blind ones follow a fixed recipe, and serve every model. Aimed ones come
from a look at a mixture's rows, for which the solver pauses: see `running.aiming`.
"""

from collections.abc import Container, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zijax.engine import tolerances
from zijax.engine.status import Status, reached_maximum
from zijax.engine.step import Point
from zijax.engine.totals import VARIANCES, Totals, solved_parts, statistic_means
from zijax.families.base import role_of
from zijax.models.base import Model

AUTOMATIC = 0
"""The value of `starts` that leaves their number to the solver."""

MOST_LOOKS, MOST_AIMED = 4, 6
"""The most looks at the rows, and the most starts from each."""

_MOST_BLIND = 150  # Unless the user asks for more.

# A higher maximum is likelier the less well a fit is determined. Above the first of these standard
# errors one opposite pair of starts is tried, and above the second the whole search.
_WORTH_A_PAIR, _WORTH_A_SEARCH = 0.35, 0.5

# With fewer non-zero responses than either, in all and for each coefficient of the family, even
# a family that usually has one maximum can have several.
_ENOUGH_COUNTS, _ENOUGH_FOR_EACH = 40, 5

# The blind starts in a row that must fail: a few, more for each slope of a part that inflates, and
# as many again if rows are few. A mixture has the most maxima, and so the higher cap.
_LEAST_PATIENCE, _PATIENCE_PER_SLOPE, _FEW_ROWS = 4, 12, 100
_MOST_PATIENCE, _MOST_PATIENCE_IN_MIXTURE = 32, 64

# (shift of the predictor, length of the slopes) for the parts that inflate. Steep slopes about a
# low level find the fits in which only one corner of the covariates has extra zeros.
_RECIPES = np.array([(-2, 2), (2, 0.5), (-6, 4), (-12, 6), (-24, 14), (-27, 9), (-4, 4), (-40, 18)])


class CoefficientLayout(NamedTuple):
    """What the starts need to know of the internal coefficients, and of the data."""

    widths: dict[str, int]
    level: Float[Array, " p"]
    """The coefficients that make each predictor 1."""
    free: Bool[Array, " p"]
    rows: Float[Array, ""]
    nonzero: Float[Array, ""]
    """About the number of rows whose response is not zero."""
    lengths: Float[Array, " p"]
    """What counts as a move of 1 in each coefficient."""


class StartsPlan(NamedTuple):
    """The starts that a search has tried, and those that it has in hand."""

    aimed: Float[Array, "starts p"]
    """From the last look at the rows, the most promising first."""
    aimed_count: Int[Array, ""]
    taken: Int[Array, ""]
    """How many of `aimed` have been used."""
    looks: Int[Array, ""]
    is_table: Bool[Array, ""]
    """A look has shown that the mixing part is a table of factors."""
    began_near: Bool[Array, ""]
    """The present climb began close to a maximum."""
    blind: Int[Array, ""]
    failures: Int[Array, ""]
    """The blind starts since the best value last rose materially."""
    improved: Bool[Array, ""]
    """A later start has beaten the first, which shows that there are several maxima."""
    improved_since_look: Bool[Array, ""]


class Asked(NamedTuple):
    """What the caller wants of the search."""

    starts: Int[Array, ""] | int
    looks: Int[Array, ""] | int
    gave_start: Bool[Array, ""]


class Doubt(NamedTuple):
    """How likely the best fit so far is to be bettered."""

    failed: Bool[Array, ""]
    """It reached no maximum."""
    converged: Bool[Array, ""]
    error: Float[Array, ""]
    """The largest standard error in a part that may hide a better maximum."""
    unsearched_error: Float[Array, ""]
    """The same, leaving out a table that has enough data for its aimed starts to cover it."""


class NextStart(NamedTuple):
    """What follows a climb. The start means nothing if the search is paused or done."""

    start: Float[Array, " p"]
    plan: StartsPlan
    paused: Bool[Array, ""]
    done: Bool[Array, ""]


def empty_plan(origin: Float[Array, " p"]) -> StartsPlan:
    """The plan before the first climb."""
    zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    aimed = jnp.zeros((MOST_AIMED, len(origin)), origin.dtype)
    return StartsPlan(aimed, zero, zero, zero, no, no, zero, zero, no, no)


def layout_of(
    model: Model, totals: Totals, free: Bool[Array, " p"], lengths: Float[Array, " p"]
) -> CoefficientLayout:
    """The layout, from the sums over rows."""
    columns = {part: totals.columns[part] for part in solved_parts(model, totals)}
    level = jnp.concatenate(list(columns.values())) / totals.weight
    nonzero = totals.rows * (1 - statistic_means(totals).get("zero", 0))
    widths = {part: len(each) for part, each in columns.items()}
    return CoefficientLayout(widths, level, free, totals.rows, nonzero, lengths)


def in_parts(widths: Mapping[str, int], parts: Container[str]) -> np.ndarray:
    """Whether each coefficient belongs to one of the parts."""
    return np.repeat([part in parts for part in widths], list(widths.values()))


def _suspect_coefficients(model: Model, layout: CoefficientLayout) -> Bool[Array, " p"]:
    """The coefficients whose running away, or being ill determined, may hide a better maximum."""
    widths, free = layout.widths, layout.free
    if model.concave:
        # The variances of group terms can still trade with each other.
        return jnp.asarray(in_parts(widths, [VARIANCES]))
    suspect = jnp.asarray(~in_parts(widths, model.single_peaked_parts))
    for part in (part for part in widths if role_of(part) == "dispersion"):
        # A dispersion with covariates can single out a corner of zeros, as a mixture can.
        own = in_parts(widths, [part])
        suspect |= own & ((free & own).sum() > 1)
    return suspect | _is_scarce(layout)


def _is_scarce(layout: CoefficientLayout) -> Bool[Array, ""]:
    in_family = (layout.free & (_describe(layout.widths)[2] != "zero")).sum()
    return layout.nonzero < jnp.maximum(_ENOUGH_COUNTS, _ENOUGH_FOR_EACH * in_family)


def _largest_error(
    point: Point, chosen: Bool[Array, " p"], row_weight: Float[Array, ""]
) -> Float[Array, ""]:
    """The largest standard error that any one direction gives the chosen coefficients' predictors.

    Repeating every row would not change which maxima there are, so it is per distinct row.
    """
    squares = jnp.where(chosen[:, None], point.basis**2, 0).sum(axis=0)
    curvatures = jnp.maximum(point.eigenvalues, tolerances.eigenvalue_floor(squares.dtype))
    return jnp.sqrt(jnp.max(row_weight * squares / curvatures, initial=0))


def _describe(widths: dict[str, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each coefficient's part, as a number, its position within the part, and its role."""
    part = np.repeat(np.arange(len(widths)), list(widths.values()))
    column = np.concatenate([np.arange(width) for width in widths.values()])
    return part, column, np.array([role_of(name) for name in widths])[part]


def _patience(model: Model, layout: CoefficientLayout) -> Int[Array, ""]:
    """How many blind starts in a row must fail to improve a doubtful fit before the search ends.

    Maxima multiply with the covariates of the parts that inflate, and as rows grow scarce.
    """
    _, column, roles = _describe(layout.widths)
    inflating = (roles == "zero") & ~in_parts(layout.widths, model.single_peaked_parts)
    slopes = (layout.free & inflating & (column > 0)).sum(dtype=jnp.int32)
    patience = _LEAST_PATIENCE + _PATIENCE_PER_SLOPE * (slopes + (layout.rows < _FEW_ROWS))
    return jnp.minimum(
        patience, _MOST_PATIENCE_IN_MIXTURE if model.mixing_parts else _MOST_PATIENCE
    )


def _blind_start(
    number: Int[Array, ""], origin: Float[Array, " p"], layout: CoefficientLayout
) -> Float[Array, " p"]:
    """The start with this number, from 0. Consecutive pairs have opposite slopes."""
    dtype = origin.dtype
    part, column, roles = _describe(layout.widths)
    same_part = (part[:, None] == part).astype(dtype)

    pair, sign = number // 2, (1 - 2 * (number % 2)).astype(dtype)
    # A hash of the position within the part, so that padding columns change nothing. Its numbers
    # are arbitrary.
    phase = (pair + 1).astype(dtype) * (column * 1.618 + part * 0.414 + 0.7).astype(dtype) ** 2
    direction = jnp.where(layout.free, jnp.sin(97 * phase), 0)
    direction -= layout.level * (same_part * direction * layout.level).sum(axis=1)
    direction *= sign / jnp.sqrt((same_part * direction**2).sum(axis=1) + 1e-6)

    shift, steepness = jnp.asarray(_RECIPES, dtype)[pair % len(_RECIPES)]
    inflating = shift * layout.level + steepness * direction
    # The base part and a dispersion move less: most often the default start suits them.
    level = np.where(roles == "base", 0.25, 1.0).astype(dtype) * sign * layout.level
    others = (level + 0.5 * direction) * ((pair + 1) % 3).astype(dtype)
    return origin + layout.lengths * jnp.where(roles == "zero", inflating, others)


def weigh_doubt(
    model: Model,
    best: Point,
    status: Int[Array, ""],
    plan: StartsPlan,
    layout: CoefficientLayout,
    row_weight: Float[Array, ""],
) -> Doubt:
    """The doubt about the best fit so far."""
    suspect = _suspect_coefficients(model, layout)
    searched = plan.is_table & ~_is_scarce(layout) & in_parts(layout.widths, model.mixing_parts)
    return Doubt(
        ~reached_maximum(status),
        status == Status.CONVERGED.code,
        _largest_error(best, suspect, row_weight),
        _largest_error(best, suspect & ~searched, row_weight),
    )


def choose_start(
    model: Model,
    plan: StartsPlan,
    attempts: Int[Array, ""],
    origin: Float[Array, " p"],
    doubt: Doubt,
    asked: Asked,
    layout: CoefficientLayout,
) -> NextStart:
    """The first that is wanted of: the default start, an aimed one, a look, and a blind start."""

    def wanted(if_automatic: Array | bool) -> Bool[Array, ""]:
        return jnp.where(asked.starts == AUTOMATIC, if_automatic, attempts < asked.starts)

    # A user's start may have been far out on a plateau, which the default one is not.
    is_clear = ~doubt.failed if model.concave else doubt.converged & (doubt.error <= _WORTH_A_PAIR)
    default = asked.gave_start & (attempts == 1) & wanted(~is_clear)
    aimed = (plan.taken < plan.aimed_count) & wanted(True)

    mixing = layout.free & in_parts(layout.widths, model.mixing_parts)
    can_look = (len(model.mixing_parts) == 1) & (mixing.sum() > 1) & (plan.looks < asked.looks)
    # Aimed starts depend on the best fit, so a better one is worth another look.
    look = can_look & ~doubt.failed & ((plan.looks == 0) | plan.improved_since_look)
    look &= wanted((doubt.error > _WORTH_A_SEARCH) | plan.improved) & ~(default | aimed)

    doubtful = doubt.failed | (doubt.unsearched_error > _WORTH_A_SEARCH)
    doubtful |= plan.improved & ~plan.is_table
    probes = jnp.where(doubt.unsearched_error > _WORTH_A_PAIR, 2, 0)
    enough = jnp.where(doubtful, _patience(model, layout), probes)
    blind = wanted((plan.failures < enough) & (plan.blind < _MOST_BLIND))
    blind &= ~(default | aimed | look)

    start = jnp.where(default, origin, _blind_start(plan.blind, origin, layout))
    if model.mixing_parts:
        start = jnp.where(aimed, plan.aimed.at[plan.taken].get(mode="clip"), start)
    plan = plan._replace(
        taken=plan.taken + aimed,
        blind=plan.blind + blind,
        failures=plan.failures + blind,
        began_near=aimed & plan.is_table,
    )
    return NextStart(start, plan, paused=look, done=~(default | aimed | look | blind))
