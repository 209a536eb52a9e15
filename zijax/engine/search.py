"""The solver: Newton from one start or several, keeping the best.

`begin` and `advance` never touch the data. `proceed` drives them inside jit for data on the device.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zijax.engine import tolerances
from zijax.engine.climb import MAX_STEPS, Climb, begin_climb, final_coefficients, update
from zijax.engine.mixing import evaluate_freed, runs_away_in, widening_for
from zijax.engine.objective import Evaluation, evaluate
from zijax.engine.starts import (
    AUTOMATIC,
    Asked,
    StartsPlan,
    choose_start,
    empty_plan,
    in_parts,
    layout_of,
    weigh_doubt,
)
from zijax.engine.status import Status, has_null_space, reached_maximum
from zijax.engine.step import Point, null_directions
from zijax.engine.totals import (
    Totals,
    column_sizes,
    default_start,
    solved_parts,
    statistic_means,
    sum_totals,
)
from zijax.engine.units import NO_UNITS, Units, find_strides, find_units
from zijax.engine.verdict import RUNNING, Terrain, is_still_rising
from zijax.models.base import Model
from zijax.models.pseudo import LOG_RESPONSE, response_unit
from zijax.numerics.arrays import choose
from zijax.numerics.loops import only_if
from zijax.terms.chunks import UsedChunks
from zijax.terms.rows import Rows


class Settings(NamedTuple):
    """What the caller decides, in internal coordinates. None of it causes recompilation."""

    free: Bool[Array, " p"]
    penalty: Float[Array, "p p"]
    start: Float[Array, " p"]
    """NaN asks for the default."""
    starts: Int[Array, ""] | int = AUTOMATIC
    max_steps: Int[Array, ""] | int = MAX_STEPS
    looks: Int[Array, ""] | int = 0
    """The most times that the search may pause. A caller that allows any must resume it."""


class Search(NamedTuple):
    """The state of a fit. Values are per `_unit` of weight."""

    climb: Climb
    origin: Float[Array, " p"]
    best: Point
    status: Int[Array, ""]
    on_spike: Bool[Array, ""]
    """The best point is only where a climb stalled, in an objective that has spikes."""
    attempts: Int[Array, ""]
    plan: StartsPlan
    steps: Int[Array, ""]
    paused: Bool[Array, ""]
    """The search is waiting for aimed starts."""
    done: Bool[Array, ""]
    units: Units
    strides: Float[Array, " p"]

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
    """The identity, but for a mixture that has run out of extra zeros (see `mixing`), and for a
    pseudo-likelihood (see `sandwich`)."""
    units: Units = NO_UNITS
    still_rising: Bool[Array, ""] | bool = False
    """The fit is on a boundary, but too slow a way for its limit to have been reached."""
    unresolved: Bool[Array, " p"] | bool = False
    """Flags for the basis's columns whose curvature is only the error of a quadrature."""

    @property
    def in_null_space(self) -> Bool[Array, " p"]:
        """Flags for the basis's columns along which the data say next to nothing."""
        return null_directions(self.units.divide(self.basis), self.eigenvalues) | self.unresolved


def begin(model: Model, totals: Totals, settings: Settings) -> Search:
    """The state before the first evaluation. It is done at once if the data are invalid."""
    origin = default_start(model, totals)
    invalid = (
        (totals.faults != 0) | ~(totals.weight > 0) | model.degeneracy(statistic_means(totals))
    )
    climb = begin_climb(
        jnp.where(jnp.isnan(settings.start), origin, settings.start), tolerances.FIRST_RADIUS
    )
    zero = jnp.zeros((), jnp.int32)
    status = zero + Status.INVALID.code
    plan, lengths = empty_plan(origin), (model, totals, settings.free)
    return Search(
        climb,
        origin,
        climb.point,
        status,
        on_spike=zero > 0,
        attempts=zero,
        plan=plan,
        steps=zero,
        paused=zero > 0,
        done=invalid,
        units=find_units(*lengths),
        strides=find_strides(*lengths),
    )


def _size(totals: Totals) -> Float[Array, ""]:
    """About the sum of the absolute terms of the log-likelihood, on which its rounding depends."""
    if LOG_RESPONSE in totals.statistics:
        return totals.weight * response_unit(statistic_means(totals)) + jnp.abs(totals.constant)
    return totals.weight + jnp.abs(totals.constant)


def _unit(totals: Totals) -> Float[Array, ""]:
    """The weight that the tolerances count as one observation.

    It is 1, so that whole weights act as repeated rows, unless the weights are smaller than that
    on average or so large that rounding would swamp the tolerances. A pseudo-likelihood is in the
    units of its response, which count as a weight does.
    """
    if LOG_RESPONSE in totals.statistics:
        return totals.weight / totals.rows * response_unit(statistic_means(totals))
    return jnp.minimum(
        totals.weight / totals.rows, jnp.maximum(1, tolerances.WEIGHT_RESOLUTION * _size(totals))
    )


def value_scale(totals: Totals) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """About the sum of the objective's absolute terms, and the log-likelihood that counts as 1."""
    return _size(totals) / _unit(totals), _unit(totals)


def objective_of(
    data: Evaluation, coefficients: Array, totals: Totals, settings: Settings
) -> Evaluation:
    """The penalised log-likelihood, scaled so that the tolerances hold for any size of weights."""
    pull = (settings.penalty * coefficients).sum(axis=1)
    per_unit = 1 / _unit(totals)
    idle = jnp.diag(jnp.where(settings.free, 0, tolerances.IDLE_CURVATURE).astype(pull.dtype))
    return Evaluation(
        (data.value - 0.5 * (pull * coefficients).sum()) * per_unit,
        (data.score - pull) * per_unit,
        (data.information + settings.penalty) * per_unit + idle,
    )


def _convert(point: Point, convert: Callable[[Array], Array]) -> Point:
    """A point in other units."""
    return point._replace(
        coefficients=convert(point.coefficients),
        basis=convert(point.basis),
        step=convert(point.step),
    )


def _information_in(units: Units, information: Float[Array, "p p"]) -> Float[Array, "p p"]:
    return units.multiply(units.multiply(information).T).T


def _update_in_units(
    search: Search, objective: Evaluation, sizes: Array, noise: Array, max_steps: Array
) -> Climb:
    """The climb's `update`, which sees each predictor as a number of its units."""
    units = search.units
    climb = update(
        search.climb._replace(point=_convert(search.climb.point, units.divide)),
        Evaluation(
            objective.value,
            units.multiply(objective.score),
            _information_in(units, objective.information),
        ),
        Terrain(units.divide(search.origin), sizes, search.strides),
        noise,
        max_steps,
    )
    return climb._replace(point=_convert(climb.point, units.multiply))


def _next_climb(model: Model, search: Search, totals: Totals, settings: Settings) -> Search:
    """Between climbs: begin another, pause for aimed starts, or finish."""
    layout = layout_of(model, totals, settings.free, search.units.multiply(search.strides))
    row_weight = totals.weight / totals.rows / _unit(totals)
    best = _convert(search.best, search.units.divide)
    doubt = weigh_doubt(model, best, search.status, search.plan, layout, row_weight)
    asked = Asked(settings.starts, settings.looks, ~jnp.isnan(settings.start).all())
    choice = choose_start(model, search.plan, search.attempts, search.origin, doubt, asked, layout)
    return search._replace(
        climb=begin_climb(choice.start, tolerances.LATER_RADIUS),
        plan=choice.plan,
        paused=choice.paused,
        done=choice.done,
    )


def _is_beaten(climb: Climb, search: Search) -> Bool[Array, ""]:
    """Whether an extra start has levelled off no higher than the best fit so far."""
    decrement, shortfall = climb.point.decrement, search.best.value - climb.point.value
    near, blind = (
        (decrement < level) & (hope * decrement < shortfall + margin)
        for level, hope, margin in (tolerances.BEATEN_NEAR, tolerances.BEATEN_BLIND)
    )
    beaten = jnp.where(search.plan.began_near, near, blind) & reached_maximum(search.status)
    return beaten | ((climb.steps >= tolerances.TRAILING_STEPS) & (shortfall > 0))


def advance(
    model: Model,
    search: Search,
    data: Evaluation,
    totals: Totals,
    settings: Settings,
    *,
    has_spikes: bool = False,
) -> Search:
    """Take one step, given the data's evaluation at `search.trial`.

    In an objective that `has_spikes`, a climb that stalls counts for less than its value.
    """
    objective = objective_of(data, search.trial, totals, settings)
    noise = search.climb.noise(objective.value, value_scale(totals)[0])
    sizes, max_steps = column_sizes(model, totals), jnp.asarray(settings.max_steps)
    climb = _update_in_units(search, objective, sizes, noise, max_steps)

    point, finished, plan = climb.point, climb.status != RUNNING, search.plan
    ended = finished | _is_beaten(climb, search)
    # Between equal values the earlier fit stays, unless it was cut short.
    margin = jnp.where(reached_maximum(search.status), 1, -1) * (tolerances.TIE + noise)
    on_spike = has_spikes & (climb.status == Status.MAX_STEPS.code) & climb.line.stalled
    if has_spikes:
        margin += tolerances.SPIKE * (on_spike.astype(margin.dtype) - search.on_spike)
    better = finished & (point.value > search.best.value + margin)
    improved = (
        better
        & (point.value > search.best.value + tolerances.MATERIAL_GAIN)
        & (search.attempts > 0)
        & ~on_spike
    )
    best, status = choose(better, (point, climb.status), (search.best, search.status))
    search = search._replace(
        climb=climb,
        best=best,
        status=status,
        on_spike=jnp.where(better, on_spike, search.on_spike),
        plan=plan._replace(
            improved=plan.improved | improved,
            improved_since_look=plan.improved_since_look | improved,
            failures=jnp.where(improved, 0, plan.failures),
        ),
        attempts=search.attempts + ended,
        steps=search.steps + 1,
    )
    return choose(ended, _next_climb(model, search, totals, settings), search)


def conclude(search: Search, totals: Totals, settings: Settings) -> Optimum:
    """The best point found."""
    best, unit = search.best, _unit(totals)
    found = final_coefficients(best, search.status)
    llf = best.value * unit + 0.5 * ((settings.penalty * found).sum(axis=1) * found).sum()
    invalid = search.status == Status.INVALID.code
    return Optimum(
        jnp.where(invalid, jnp.nan, found),
        jnp.where(invalid, jnp.nan, llf + totals.constant),
        best.basis,
        best.eigenvalues,
        unit,
        search.status,
        search.steps,
        search.attempts,
        found - search.origin,
        jnp.eye(len(found), dtype=found.dtype),
        search.units,
        (search.status == Status.BOUNDARY.code) & is_still_rising(best),
    )


def needs_widening(model: Model, optimum: Optimum, totals: Totals) -> Bool[Array, ""]:
    """Whether a mixing part has run away, so that `widen` may change the standard errors."""
    widths = {part: len(totals.columns[part]) for part in solved_parts(model, totals)}
    mixing = jnp.asarray(in_parts(widths, model.mixing_parts))
    basis = optimum.units.divide(optimum.basis)
    return has_null_space(optimum.status) & runs_away_in(basis, optimum.eigenvalues, mixing)


def widen(
    model: Model,
    optimum: Optimum,
    freed: tuple[Evaluation, Array],
    totals: Totals,
    settings: Settings,
) -> Optimum:
    """The optimum with its `widening`, given the result of `evaluate_freed` there."""
    data, vanished = freed
    information = objective_of(data, optimum.coefficients, totals, settings).information
    basis = optimum.units.divide(optimum.basis)
    information = _information_in(optimum.units, information)
    widening = widening_for(basis, optimum.eigenvalues, information)
    applies = needs_widening(model, optimum, totals) & (vanished > 0)
    return optimum._replace(widening=jnp.where(applies, widening, optimum.widening))


def proceed(
    model: Model,
    search: Search,
    rows: Rows,
    totals: Totals,
    settings: Settings,
    used: UsedChunks = None,
    combine: Callable = lambda sums: sums,
) -> Search:
    """Take steps until the search is done or paused."""

    def step(search: Search) -> Search:
        data = combine(evaluate(model, rows, search.trial, used))
        return advance(model, search, data, totals, settings)

    return jax.lax.while_loop(lambda search: ~(search.done | search.paused), step, search)


def run(
    model: Model,
    rows: Rows,
    settings: Settings,
    used: UsedChunks = None,
    combine: Callable = lambda sums: sums,
) -> Optimum:
    """Fit, with blind starts alone. `combine` adds up sums over rows held on other devices."""
    totals = combine(sum_totals(model, rows, used))
    search = proceed(model, begin(model, totals, settings), rows, totals, settings, used, combine)
    optimum = conclude(search, totals, settings)
    if not model.mixing_parts:
        return optimum

    def widened(optimum: Optimum) -> Optimum:
        freed = combine(evaluate_freed(model, rows, optimum.coefficients, used))
        return widen(model, optimum, freed, totals, settings)

    return only_if(needs_widening(model, optimum, totals), widened, optimum)
