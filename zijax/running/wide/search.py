"""The usual search, run from the host on the profile likelihood of a wide design."""

from typing import NamedTuple

import jax
import numpy as np

from zijax.engine import search, tolerances
from zijax.engine.search import Optimum, Settings
from zijax.engine.starts import AUTOMATIC
from zijax.engine.status import Status, has_null_space, reached_maximum
from zijax.numerics.devices import current_platform
from zijax.running.programs import compiled
from zijax.running.specification import Options
from zijax.running.wide.levels import Effects
from zijax.running.wide.problem import WideProblem
from zijax.running.wide.profile import Profile, better_effects, freed_profile, profile_at
from zijax.terms.scaling import internal_start


class WideOptimum(NamedTuple):
    """The outer coefficients' optimum, whose status takes no account of the levels, and those."""

    optimum: Optimum
    profile: Profile


def _given_start(problem: WideProblem, options: Options) -> tuple[np.ndarray, Effects | None]:
    """The user's start, as the solver's coefficients and as effects. NaN asks for the default."""
    parts = problem.rows.parts
    outer = {k: parts[k].to_outer @ start for k, start in options.start.items()}
    coefficients = internal_start(problem.scalings, outer)
    if not outer:
        return coefficients, None
    # The levels take up whatever an aliased column's start would have added.
    kept = {k: (own := problem.scalings[k]).to_user @ own.to_internal @ v for k, v in outer.items()}
    lost = [kept[k] - outer[k] if k in outer else 0.0 * each.places for k, each in parts.items()]
    inner = [
        each.to_inner @ options.start[k] if k in outer else np.full(each.inner.free.size, np.nan)
        for k, each in parts.items()
    ]
    effects = problem.rows.by_level(
        np.concatenate(inner) + problem.projection @ np.concatenate(lost)
    )
    return coefficients, np.where(np.isnan(effects), problem.origin, effects)


def _search(
    problem: WideProblem, settings: Settings, effects: Effects | None
) -> tuple[Optimum, Profile | None]:
    """The optimum, and the highest profile on the way. Data with nothing to fit have none."""
    model, totals = problem.model, problem.totals
    begin, advance, conclude = (
        compiled(each, current_platform(), "small")
        for each in (search.begin, search.advance, search.conclude)
    )
    state, near, best, highest = begin(model, totals, settings), effects, None, -np.inf
    while not state.done:
        trial = jax.tree.map(np.asarray, state.climb).trial
        profile = profile_at(problem, trial, near)
        value = profile.evaluation.value - trial @ settings.penalty @ trial / 2
        if best is None or value > highest:
            best, highest = profile, np.fmax(value, highest)
        state = advance(model, state, profile.evaluation, totals, settings)
        # The levels follow the accepted points of one climb, so that a wild trial leaves no trace.
        if state.climb.steps == 0:
            near = None
        elif state.climb.line.length == 1:
            near = profile
    return jax.device_get(conclude(state, totals, settings)), best


def maximise_profile(problem: WideProblem, options: Options) -> WideOptimum | None:
    """The optimum, or None if the data leave nothing to fit. It needs float64."""
    scaling, (start, effects) = problem.scaling, _given_start(problem, options)
    effort = map(np.int32, (options.starts or AUTOMATIC, options.max_steps, 0))
    settings = Settings._make((scaling.free, scaling.penalty, start, *effort))
    optimum, profile = _search(problem, settings, effects)
    if profile is None:
        return None
    for _ in range(tolerances.LEVEL_ROUNDS):
        profile = profile_at(problem, np.nan_to_num(optimum.coefficients), profile)
        if not reached_maximum(optimum.status):
            break
        if (effects := better_effects(problem, profile)) is None:
            break
        onward = settings._replace(start=optimum.coefficients, starts=np.int32(1))
        later, found = _search(problem, onward, effects)
        # A run to infinity that is already over would look like a flat direction.
        has_run = (
            optimum.status == Status.BOUNDARY.code and later.status == Status.UNIDENTIFIED.code
        )
        status = optimum.status if has_run else later.status
        optimum = later._replace(
            status=status, steps=optimum.steps + later.steps, starts=optimum.starts
        )
        profile = found or profile
    else:
        profile = profile_at(problem, np.asarray(optimum.coefficients), profile)
        optimum = optimum._replace(status=np.int32(Status.MAX_STEPS.code))
    model = problem.model
    if model.mixing_parts and has_null_space(optimum.status):
        widen = compiled(search.widen, current_platform(), "small")
        freed = freed_profile(problem, profile)
        optimum = jax.device_get(widen(model, optimum, freed, problem.totals, settings))
    return WideOptimum(optimum, profile)
