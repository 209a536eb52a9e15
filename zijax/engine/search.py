"""The solver: Newton from one start or several, keeping the best.

`begin` and `advance` never touch the data. `run` drives them inside jit for data on the device.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zijax.engine.derivatives import Evaluation, evaluate
from zijax.engine.newton import RUNNING, Climb, Point, begin_climb, choose, update
from zijax.engine.rows import Rows
from zijax.engine.starts import (
    AUTOMATIC,
    WORTH_A_PAIR,
    WORTH_A_SEARCH,
    Layout,
    extra_start,
    largest_error,
    patience,
)
from zijax.engine.status import Status
from zijax.engine.survey import Survey, column_sizes, default_start, statistic_means, survey
from zijax.models.base import Model

MAX_STEPS = 2000
_TRAILING_STEPS = 200  # For a start that has not passed the best so far.
_MOST_STARTS = 100  # Unless the user asks for more.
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


class Search(NamedTuple):
    """The state of a fit. Values are per `_unit` of weight."""

    climb: Climb
    origin: Float[Array, " p"]
    best: Point
    status: Int[Array, ""]
    attempts: Int[Array, ""]
    improved: Int[Array, ""]
    """The last attempt to raise the best value materially."""
    steps: Int[Array, ""]
    done: Bool[Array, ""]

    @property
    def trial(self) -> Float[Array, " p"]:
        """Where `advance` needs the data evaluated."""
        return self.climb.trial


class Optimum(NamedTuple):
    """A finished fit, in internal coordinates. The covariance is B diag(1/λ) Bᵀ times `unit`⁻¹."""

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


def begin(model: Model, totals: Survey, settings: Settings) -> Search:
    """The state before the first evaluation. It is done at once if the data are invalid."""
    origin = default_start(model, totals)
    invalid = (
        (totals.faults != 0) | ~(totals.weight > 0) | model.degeneracy(statistic_means(totals))
    )
    climb = begin_climb(jnp.where(jnp.isnan(settings.start), origin, settings.start), _FIRST_RADIUS)
    zero = jnp.zeros((), jnp.int32)
    return Search(climb, origin, climb.point, zero + Status.INVALID.code, zero, zero, zero, invalid)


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


def advance(
    model: Model, search: Search, data: Evaluation, totals: Survey, settings: Settings
) -> Search:
    """Take one step, given the data's evaluation at `search.trial`."""
    objective = _objective(data, search.trial, totals, settings)
    magnitude = jnp.abs(objective.value) + _size(totals) / _unit(totals)
    noise = 8 * jnp.finfo(magnitude.dtype).eps * magnitude
    sizes, max_steps = column_sizes(model, totals), jnp.asarray(settings.max_steps)
    climb = update(search.climb, objective, search.origin, sizes, noise, max_steps)

    point, best = climb.point, search.best
    # An extra start that has levelled off below the best so far is not worth finishing.
    beaten = (point.decrement < 1e-4) & (point.value + 3 * point.decrement < best.value + 1e-6)
    beaten &= search.status <= Status.UNIDENTIFIED.code
    beaten |= (climb.steps >= _TRAILING_STEPS) & (point.value < best.value)
    ended = (climb.status != RUNNING) | beaten
    # Between equal values the earlier fit stays, unless it was cut short.
    margin = jnp.where(search.status > Status.UNIDENTIFIED.code, -1, 1) * (1e-7 + noise)
    better = (climb.status != RUNNING) & (point.value > best.value + margin)
    best, status = choose(better, (point, climb.status), (best, search.status))
    attempts = search.attempts + ended.astype(jnp.int32)
    improved = jnp.where(
        better & (point.value > search.best.value + 1e-4), attempts, search.improved
    )

    level = jnp.concatenate([totals.columns[part] for part in model.parts]) / totals.weight
    layout = Layout(level, settings.free)
    widths = {part: totals.columns[part].shape[0] for part in model.parts}
    given_start = (~jnp.isnan(settings.start).all()).astype(jnp.int32)
    enough = improved + given_start + patience(layout, widths, totals.rows)
    enough = jnp.minimum(enough, _MOST_STARTS)
    if model.concave:
        automatic = jnp.where(status > Status.UNIDENTIFIED.code, enough, 1)
    else:
        error = largest_error(best, totals.weight / totals.rows / _unit(totals))
        doubtful = (status != Status.CONVERGED.code) | (error > WORTH_A_SEARCH) | (improved > 1)
        probes = jnp.where(error > WORTH_A_PAIR, 3 + given_start, 1)
        automatic = jnp.where(doubtful, enough, probes)
    wanted = jnp.where(settings.starts == AUTOMATIC, automatic, settings.starts)

    # After a user's start comes the default one.
    number = attempts - 1 - given_start
    start = jnp.where(number < 0, search.origin, extra_start(number, search.origin, layout, widths))
    return search._replace(
        climb=choose(ended, begin_climb(start, _LATER_RADIUS), climb),
        best=best,
        status=status,
        attempts=attempts,
        improved=improved,
        steps=search.steps + 1,
        done=ended & (attempts >= wanted),
    )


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
    )


def run(
    model: Model,
    rows: Rows,
    settings: Settings,
    used: Int[Array, ""] | int | None = None,
    combine: Callable = lambda totals: totals,
) -> Optimum:
    """Fit. `combine` adds up sums over rows that are held on other devices."""
    totals = combine(survey(model, rows, used))

    def step(search: Search) -> Search:
        data = combine(evaluate(model, rows, search.trial, used))
        return advance(model, search, data, totals, settings)

    search = jax.lax.while_loop(lambda search: ~search.done, step, begin(model, totals, settings))
    return conclude(search, totals, settings)
