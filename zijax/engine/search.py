"""The solver: Newton from one start or several, keeping the best.

`begin` and `advance` never touch the data. `run` drives them inside jit for data on the device.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zijax.engine.corner_starts import corner_starts
from zijax.engine.derivatives import Evaluation, evaluate
from zijax.engine.mixing import evaluate_freed, runs_away_in, widening_for
from zijax.engine.newton import RUNNING, Climb, Point, begin_climb, choose, update
from zijax.engine.rows import Rows
from zijax.engine.starts import (
    AUTOMATIC,
    MOST_AIMED,
    WORTH_A_PAIR,
    WORTH_A_SEARCH,
    Aimed,
    Layout,
    blind_start,
    in_parts,
    largest_error,
    like_best,
    part_slice,
    patience,
    suspect_coefficients,
)
from zijax.engine.status import Status
from zijax.engine.survey import Survey, column_sizes, default_start, statistic_means, survey
from zijax.engine.table_starts import find_cells, table_starts
from zijax.models.base import Model
from zijax.numerics.loops import only_if

MAX_STEPS = 2000
_TRAILING_STEPS = 200  # For a start that has not passed the best so far.
_MOST_STARTS = 150  # Blind ones, unless the user asks for more.
_MOST_LOOKS = 4  # At the rows, for aimed starts.
# The first start is usually near the maximum, and a long step from it would overshoot.
_FIRST_RADIUS, _LATER_RADIUS = 0.7, 2.0


class Settings(NamedTuple):
    """What the caller decides, in internal coordinates. None of it causes recompilation."""

    free: Bool[Array, " p"]
    penalty: Float[Array, "p p"]
    start: Float[Array, " p"]
    """NaN asks for the default."""
    starts: Int[Array, ""] | int = AUTOMATIC
    max_steps: Int[Array, ""] | int = MAX_STEPS


class Plan(NamedTuple):
    """The starts that a search has tried, and those that it has in hand."""

    aimed: Aimed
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


class Search(NamedTuple):
    """The state of a fit. Values are per `_unit` of weight."""

    climb: Climb
    origin: Float[Array, " p"]
    best: Point
    status: Int[Array, ""]
    attempts: Int[Array, ""]
    plan: Plan
    steps: Int[Array, ""]
    paused: Bool[Array, ""]
    """The search is waiting for `aim`."""
    done: Bool[Array, ""]

    @property
    def trial(self) -> Float[Array, " p"]:
        """Where `advance` needs the data evaluated."""
        return self.climb.trial


class Optimum(NamedTuple):
    """A finished fit, in internal coordinates. Its inverse information is B diag(1/λ) Bᵀ/`unit`."""

    coefficients: Float[Array, " p"]
    llf: Float[Array, ""]
    """Without the penalty."""
    basis: Float[Array, "p p"]
    eigenvalues: Float[Array, " p"]
    unit: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    starts: Int[Array, ""]
    drift: Float[Array, " p"]
    """The way from the default start to the estimate."""
    widening: Float[Array, "p p"]
    """The identity, but for a mixture that has run out of extra zeros: see `mixing`."""


def begin(model: Model, totals: Survey, settings: Settings) -> Search:
    """The state before the first evaluation. It is done at once if the data are invalid."""
    origin = default_start(model, totals)
    invalid = (
        (totals.faults != 0) | ~(totals.weight > 0) | model.degeneracy(statistic_means(totals))
    )
    climb = begin_climb(jnp.where(jnp.isnan(settings.start), origin, settings.start), _FIRST_RADIUS)
    zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    aimed = Aimed(jnp.zeros((MOST_AIMED, len(origin)), origin.dtype), zero)
    plan = Plan(aimed, zero, zero, no, no, zero, zero, no, no)
    status = zero + Status.INVALID.code
    return Search(climb, origin, climb.point, status, zero, plan, zero, no, invalid)


def _size(totals: Survey) -> Float[Array, ""]:
    """About the sum of the absolute terms of the log-likelihood, on which its rounding depends."""
    return totals.weight + jnp.abs(totals.constant)


def _unit(totals: Survey) -> Float[Array, ""]:
    """The weight that the tolerances count as one observation.

    It is 1, so that whole weights act as repeated rows, unless the weights are smaller than that
    on average or so large that rounding would swamp the tolerances.
    """
    return jnp.minimum(totals.weight / totals.rows, jnp.maximum(1, 2e-8 * _size(totals)))


def _objective(data: Evaluation, at: Array, totals: Survey, settings: Settings) -> Evaluation:
    """The penalised log-likelihood, scaled so that the tolerances hold for any size of weights."""
    pull = (settings.penalty * at).sum(axis=1)
    per_unit = 1 / _unit(totals)
    # Idle columns get a curvature that keeps them out of every test.
    idle = jnp.diag(jnp.where(settings.free, 0, 1e3).astype(at.dtype))
    return Evaluation(
        (data.value - 0.5 * (pull * at).sum()) * per_unit,
        (data.score - pull) * per_unit,
        (data.information + settings.penalty) * per_unit + idle,
    )


def _widths(model: Model, totals: Survey) -> dict[str, int]:
    return {part: totals.columns[part].shape[0] for part in model.parts}


def _layout(model: Model, totals: Survey, settings: Settings) -> Layout:
    level = jnp.concatenate([totals.columns[part] for part in model.parts]) / totals.weight
    return Layout(level, settings.free, settings.penalty, _unit(totals))


def can_aim(model: Model, widths: Mapping[str, int]) -> bool:
    """Whether a look at the rows can suggest starts: one part mixes, and it has covariates."""
    return len(model.mixing_parts) == 1 and widths[model.mixing_parts[0]] > 1


def _next_climb(
    model: Model, search: Search, totals: Survey, settings: Settings, *, has_rows: bool
) -> Search:
    """Between climbs: begin another, pause for `aim`, or finish."""
    widths, layout, plan = _widths(model, totals), _layout(model, totals, settings), search.plan
    nonzero = totals.rows * (1 - statistic_means(totals).get("zero", 0))
    suspect = suspect_coefficients(model, widths, settings.free, nonzero)
    # A table's aimed starts have covered its mixing part.
    unsearched = suspect & ~(plan.is_table & in_parts(widths, model.mixing_parts))
    error, error_left = (
        largest_error(search.best, chosen, totals.weight / totals.rows / layout.unit)
        for chosen in (suspect, unsearched)
    )
    failed = search.status > Status.UNIDENTIFIED.code
    automatic, more_asked = settings.starts == AUTOMATIC, search.attempts < settings.starts

    # After a user's start comes the default one, unless the fit is beyond doubt.
    is_clear = (search.status == Status.CONVERGED.code) & (error <= WORTH_A_PAIR)
    is_clear = ~failed if model.concave else is_clear
    wants_default = (search.attempts == 1) & ~jnp.isnan(settings.start).all()
    wants_default &= jnp.where(automatic, ~is_clear, more_asked)
    wants_aimed = (plan.taken < plan.aimed.count) & (automatic | more_asked)

    # A better fit changes a table's approximation, which is then worth another look.
    stale = (plan.looks == 0) | (plan.is_table & plan.improved_since_look)
    paused = jnp.where(automatic, (error > WORTH_A_SEARCH) | plan.improved, more_asked)
    paused &= stale & (plan.looks < _MOST_LOOKS) & ~(failed | wants_default | wants_aimed)
    paused &= has_rows and can_aim(model, widths)

    doubtful = failed | (error_left > WORTH_A_SEARCH) | (plan.improved & ~plan.is_table)
    enough = jnp.where(error_left > WORTH_A_PAIR, 2, 0)
    enough = jnp.where(doubtful, patience(layout, widths, totals.rows), enough)
    wants_blind = (plan.failures < enough) & (plan.blind < _MOST_STARTS)
    wants_blind = jnp.where(automatic, wants_blind, more_asked)
    wants_blind &= ~(wants_default | wants_aimed | paused)

    start = blind_start(plan.blind, search.origin, layout, widths)
    if can_aim(model, widths):
        start = jnp.where(wants_aimed, plan.aimed.starts.at[plan.taken].get(mode="clip"), start)
    start = jnp.where(wants_default, search.origin, start)
    plan = plan._replace(
        taken=plan.taken + wants_aimed,
        blind=plan.blind + wants_blind,
        failures=plan.failures + wants_blind,
        began_near=wants_aimed & plan.is_table,
    )
    return search._replace(
        climb=begin_climb(start, _LATER_RADIUS),
        plan=plan,
        paused=paused,
        done=~(wants_default | wants_aimed | wants_blind | paused),
    )


def _is_beaten(climb: Climb, search: Search) -> Bool[Array, ""]:
    """Whether an extra start has levelled off no higher than the best fit so far.

    What is left to gain is half the decrement near a finite maximum, and all of it on the way to
    infinity. A blind start may yet cross a plateau, so it gets longer.
    """
    point, shortfall = climb.point, search.best.value - climb.point.value
    near = (point.decrement < 0.5) & (1.5 * point.decrement < shortfall + 5e-4) & (climb.steps > 1)
    blind = (point.decrement < 1e-4) & (3 * point.decrement < shortfall + 1e-5)
    beaten = jnp.where(search.plan.began_near, near, blind)
    beaten &= search.status <= Status.UNIDENTIFIED.code
    return beaten | ((climb.steps >= _TRAILING_STEPS) & (shortfall > 0))


def advance(
    model: Model,
    search: Search,
    data: Evaluation,
    totals: Survey,
    settings: Settings,
    *,
    has_rows: bool,
) -> Search:
    """Take one step, given the data's evaluation at `search.trial`.

    A caller that `has_rows`, all of them at once, must answer a paused search with `aim`.
    """
    objective = _objective(data, search.trial, totals, settings)
    magnitude = jnp.abs(objective.value) + _size(totals) / _unit(totals)
    noise = 8 * jnp.finfo(magnitude.dtype).eps * magnitude
    sizes, max_steps = column_sizes(model, totals), jnp.asarray(settings.max_steps)
    climb = update(search.climb, objective, search.origin, sizes, noise, max_steps)

    point, finished, plan = climb.point, climb.status != RUNNING, search.plan
    ended = finished | _is_beaten(climb, search)
    # Between equal values the earlier fit stays, unless it was cut short.
    margin = jnp.where(search.status > Status.UNIDENTIFIED.code, -1, 1) * (1e-7 + noise)
    better = finished & (point.value > search.best.value + margin)
    improved = better & (point.value > search.best.value + 1e-4) & (search.attempts > 0)
    best, status = choose(better, (point, climb.status), (search.best, search.status))
    search = search._replace(
        climb=climb,
        best=best,
        status=status,
        plan=plan._replace(
            improved=plan.improved | improved,
            improved_since_look=plan.improved_since_look | improved,
            failures=jnp.where(improved, 0, plan.failures),
        ),
        attempts=search.attempts + ended,
        steps=search.steps + 1,
    )
    return choose(ended, _next_climb(model, search, totals, settings, has_rows=has_rows), search)


def aim(
    model: Model,
    search: Search,
    rows: Rows,
    totals: Survey,
    settings: Settings,
    used: Int[Array, ""] | int | None = None,
) -> Search:
    """Look at the rows for promising starts, and resume a paused search."""
    (part,), widths, layout = model.mixing_parts, _widths(model, totals), _layout(model, totals, settings)
    present = rows.weights > 0
    if used is not None:
        present &= (jnp.arange(len(present)) < used)[:, None]
    cells = find_cells(rows, part, settings.free[part_slice(widths, part)], present)
    best, plan = search.best.coefficients, search.plan
    near = like_best(best, search.origin, widths)
    aimed = only_if(
        cells.is_table,
        lambda _: table_starts(model, rows, used, cells, best, near, layout),
        plan.aimed,
    )
    aimed = only_if(~cells.is_table, lambda _: corner_starts(model, rows, used, near, layout), aimed)
    plan = plan._replace(
        aimed=aimed,
        taken=jnp.zeros_like(plan.taken),
        looks=plan.looks + 1,
        is_table=cells.is_table,
        improved_since_look=jnp.zeros_like(plan.improved),
    )
    return _next_climb(model, search._replace(plan=plan), totals, settings, has_rows=True)


def conclude(search: Search, totals: Survey, settings: Settings) -> Optimum:
    """The best point found."""
    best, unit = search.best, _unit(totals)
    at = best.coefficients
    # The last step of a converged fit is too small to need checking, and squares the error.
    at = jnp.where(search.status == Status.CONVERGED.code, at + best.step, at)
    llf = best.value * unit + 0.5 * ((settings.penalty * at).sum(axis=1) * at).sum()
    invalid = search.status == Status.INVALID.code
    return Optimum(
        jnp.where(invalid, jnp.nan, at),
        jnp.where(invalid, jnp.nan, llf + totals.constant),
        best.basis,
        best.eigenvalues,
        unit,
        search.status,
        search.steps,
        search.attempts,
        at - search.origin,
        jnp.eye(len(at), dtype=at.dtype),
    )


def needs_widening(model: Model, optimum: Optimum, totals: Survey) -> Bool[Array, ""]:
    """Whether a mixing part has run away, so that `widen` may change the standard errors."""
    mixing = jnp.asarray(in_parts(_widths(model, totals), model.mixing_parts))
    at_limit = optimum.status == Status.BOUNDARY.code
    at_limit |= optimum.status == Status.UNIDENTIFIED.code
    return at_limit & runs_away_in(optimum.basis, optimum.eigenvalues, mixing)


def widen(
    model: Model,
    optimum: Optimum,
    freed: tuple[Evaluation, Array],
    totals: Survey,
    settings: Settings,
) -> Optimum:
    """The optimum with its `widening`, given the result of `evaluate_freed` there."""
    data, vanished = freed
    information = _objective(data, optimum.coefficients, totals, settings).information
    widening = widening_for(optimum.basis, optimum.eigenvalues, information)
    applies = needs_widening(model, optimum, totals) & (vanished > 0)
    return optimum._replace(widening=jnp.where(applies, widening, optimum.widening))


def proceed(
    model: Model,
    search: Search,
    rows: Rows,
    totals: Survey,
    settings: Settings,
    used: Int[Array, ""] | int | None = None,
    combine: Callable | None = None,
) -> Search:
    """Take steps until the search is done or paused."""

    def step(search: Search) -> Search:
        data = evaluate(model, rows, search.trial, used)
        data = data if combine is None else combine(data)
        return advance(model, search, data, totals, settings, has_rows=combine is None)

    return jax.lax.while_loop(lambda search: ~(search.done | search.paused), step, search)


def run(
    model: Model,
    rows: Rows,
    settings: Settings,
    used: Int[Array, ""] | int | None = None,
    combine: Callable | None = None,
) -> Optimum:
    """Fit. `combine` adds up sums over rows, if some rows are held on other devices."""
    add_up = combine or (lambda sums: sums)
    totals = add_up(survey(model, rows, used))

    def climb(search: Search) -> Search:
        return proceed(model, search, rows, totals, settings, used, combine)

    def aim_and_climb(search: Search) -> Search:
        aimed = only_if(search.paused, lambda s: aim(model, s, rows, totals, settings, used), search)
        return climb(aimed)

    def widened(optimum: Optimum) -> Optimum:
        freed = add_up(evaluate_freed(model, rows, optimum.coefficients, used))
        return widen(model, optimum, freed, totals, settings)

    search = begin(model, totals, settings)
    if combine is None and can_aim(model, _widths(model, totals)):
        search = jax.lax.while_loop(lambda search: ~search.done, aim_and_climb, search)
    else:
        search = climb(search)
    optimum = conclude(search, totals, settings)
    if not model.mixing_parts:
        return optimum
    return only_if(needs_widening(model, optimum, totals), widened, optimum)
