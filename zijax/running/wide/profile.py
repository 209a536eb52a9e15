"""The profile log-likelihood of the outer coefficients, and better maxima within the levels."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from zijax.engine import tolerances
from zijax.engine.mixing import rare_rows, vanished_weight, with_rates_freed
from zijax.engine.objective import Evaluation, RowDerivatives, weigh
from zijax.families.base import Predictors, Values
from zijax.models.base import Model
from zijax.running.rowwise import over_rows
from zijax.running.wide.levels import (
    Effects,
    LevelCurvature,
    LevelRows,
    climb_levels,
    null_axes,
    null_runs,
)
from zijax.running.wide.problem import Reduction, WideProblem


class Profile(NamedTuple):
    """The levels at their maximum, given the outer coefficients."""

    outer: Float[np.ndarray, " outer"]
    """In working coordinates."""
    effects: Effects
    evaluation: Evaluation
    """In the solver's coordinates. The levels' own penalty has been taken from it."""
    slopes: Any
    """(inner, outer): how the effects move."""
    values: Float[np.ndarray, " levels"]
    curvature: LevelCurvature
    finished: Bool[np.ndarray, " levels"]


def _reduced(
    problem: WideProblem, rows: LevelRows, effects: Effects, derivatives: RowDerivatives
) -> tuple[Reduction, np.ndarray, LevelCurvature]:
    """In the solver's coordinates, with each level's value and curvature."""
    _, first, second = derivatives
    sums = rows.sums(effects, derivatives)
    curvature, weights = rows.curvature(sums.information), {k: -v for k, v in second.items()}
    (value, score, information), slopes = problem.rows.reduce(
        first, weights, sums, curvature.roots[0], effects - rows.centres
    )
    basis = problem.scaling.to_user
    evaluation = Evaluation(value, score @ basis, basis.T @ information @ basis)
    return Reduction(evaluation, slopes), sums.value, curvature


def _predicted(
    problem: WideProblem, near: Profile, outer: np.ndarray, units: np.ndarray
) -> Effects:
    """The effects, to first order. What the curvature adds to least squares is held to a radius."""
    change = outer - near.outer
    plain, whole = (problem.rows.by_level(k @ change) for k in (problem.projection, near.slopes))
    longest = tolerances.MODE_PREDICTION * units
    added = np.where(near.curvature.null.all(axis=1, keepdims=True), 0, whole - plain)
    return near.effects + plain + np.clip(np.nan_to_num(added), -longest, longest)


@np.errstate(all="ignore")  # A trial may overflow, and is then rejected.
def profile_at(
    problem: WideProblem, coefficients: np.ndarray, near: Profile | Effects | None
) -> Profile:
    """At the solver's coefficients. The levels start from a profile nearby, or from effects."""
    outer = problem.scaling.to_user @ coefficients
    rows, default = problem.rows.given(outer), problem.default_effects(outer)
    start = _predicted(problem, near, outer, rows.units) if isinstance(near, Profile) else near
    effects, value, finished = climb_levels(rows, default if start is None else start)
    if start is not None and (failed := value == -np.inf).any():
        effects[failed], _, finished[failed] = climb_levels(rows.among(failed), default[failed])
    reduction, value, curvature = _reduced(problem, rows, effects, rows.derivatives(effects))
    return Profile(outer, effects, *reduction, value, curvature, finished)


def _freed(model: Model, rows: tuple[Values, Predictors, Values]) -> RowDerivatives:
    y, at, weights = rows
    derivatives = with_rates_freed(model, y, at, rare_rows(model, at))
    return jax.tree.map(lambda leaf: weigh(weights, leaf), derivatives)


@np.errstate(all="ignore")
def freed_profile(problem: WideProblem, profile: Profile) -> tuple[Evaluation, np.ndarray]:
    """`engine.mixing.evaluate_freed`, with the levels taken out."""
    rows = problem.rows.given(profile.outer)
    at = rows.predictors(profile.effects)
    derivatives = over_rows(_freed, rows.model, rows=(rows.y, at, rows.weights))
    evaluation = _reduced(problem, rows, profile.effects, derivatives)[0].evaluation
    return evaluation, np.asarray(vanished_weight(rows.model, at, rows.weights))  # pyright: ignore[reportArgumentType]


def _other_starts(
    rows: LevelRows, profile: Profile, default: Effects
) -> Iterator[tuple[np.ndarray, Effects]]:
    """Flags for some levels, and another start for each level.

    One that ran away under earlier outer coefficients may now be stranded on a plateau, whose
    slope is too small to follow. It starts again from where the slope still shows.
    """
    run, length = null_runs(rows, null_axes(rows, profile.curvature), profile.effects - default)
    kept = np.fmin(tolerances.FAR_DISTANCE / length, 0.5)
    yield length > tolerances.LEVEL_RUN, profile.effects - run * (1 - kept)[:, None]
    model = rows.model
    is_plain = all(slot.part in model.single_peaked_parts for slot in rows.slots)
    if is_plain and not model.mixing_parts:
        return
    # A mixture's level can explain its zeros by a low mean or by extra zeros, and so has two peaks.
    moves = np.eye(len(rows.slots))
    moves = np.vstack([moves, moves.sum(axis=0)]) if len(moves) > 1 else moves
    for move in (*moves, *-moves):
        shift = tolerances.LEVEL_PROBE * move * rows.units * rows.free
        yield np.asarray(shift.any(axis=1)), profile.effects - run + shift


@np.errstate(all="ignore")
def better_effects(problem: WideProblem, profile: Profile) -> Effects | None:
    """The effects after other starts in each level, if any has found a higher maximum."""
    if problem.model.concave:
        return None
    rows, effects, best = (
        problem.rows.given(profile.outer),
        profile.effects.copy(),
        profile.values.copy(),
    )
    margin = tolerances.TIE * rows.row_weight + rows.noise(best)
    for chosen, start in _other_starts(rows, profile, problem.default_effects(profile.outer)):
        if not chosen.any():
            continue
        found = climb_levels(rows.among(chosen), start[chosen], effects[chosen])
        better = found.finished & (found.value > (best + margin)[chosen])
        places = np.flatnonzero(chosen)[better]
        effects[places], best[places] = found.effects[better], found.value[better]
    return effects if (best > profile.values).any() else None
