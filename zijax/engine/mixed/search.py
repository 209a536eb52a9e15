"""The solver for a mixed model: the usual search, under finer and finer quadrature.

It is a state machine like `engine.search`, which it wraps. Once a search has ended, one pass with
the next rule checks it. If that changes the fit, the search goes on under that rule. A mixture on a
boundary then takes one more pass, for its standard errors.

Two sets of modes are kept beside the state: those of the last accepted point, and those of the best
fit so far. Each pass starts from one of them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from zijax.engine import search, tolerances
from zijax.engine.mixed.marginal import Modes, Request, Sums, evaluate_marginal, no_modes
from zijax.engine.mixed.quadrature import Rules
from zijax.engine.mixing import runs_away_in
from zijax.engine.objective import Evaluation
from zijax.engine.search import Optimum, Search, Settings
from zijax.engine.status import Status, reached_maximum
from zijax.engine.step import positive, squared_lengths
from zijax.engine.totals import VARIANCES, Totals
from zijax.engine.units import part_units
from zijax.models.base import Model
from zijax.numerics.arrays import AnyArray, choose, matmul, namespace
from zijax.numerics.loops import only_if
from zijax.numerics.matrices import inverse
from zijax.terms.rows import ByPart, Rows
from zijax.terms.scaling import Scaling, internal_start
from zijax.terms.structure import Structure
from zijax.terms.variances import internal_variances, without_vanished

_CLIMBING, _CHECKING, _WIDENING, _DONE = range(4)


class Accuracy(NamedTuple):
    """How the effects were integrated out, and how far a better way would move the fit."""

    nodes: Int[AnyArray, ""]
    """For each effect. Laplace's approximation has 1."""
    value: Float[AnyArray, ""]
    """The change in the log-likelihood. It is NaN if nothing was checked."""
    estimates: Float[AnyArray, ""]
    """The most that any combination of the estimates would move, in its standard errors."""

    @property
    def unsettled(self) -> Bool[AnyArray, ""]:
        """Whether quadrature ran out of nodes while more would still have moved the fit."""
        large_value = abs(self.value) > tolerances.UNSETTLED * tolerances.SAME_VALUE
        far = self.estimates > tolerances.UNSETTLED * tolerances.SAME_ESTIMATES
        return (self.nodes > 1) & (large_value | far)

    @property
    def poor_laplace(self) -> Bool[AnyArray, ""]:
        """Whether Laplace's approximation was checked, and its error matters."""
        return (self.nodes == 1) & self.matters

    @property
    def matters(self) -> Bool[AnyArray, ""]:
        """Whether a user's conclusions could change."""
        large_value = abs(self.value) > tolerances.NOTED_VALUE
        return large_value | (self.estimates > tolerances.NOTED_ESTIMATES)


class MixedSearch(NamedTuple):
    """The state of a fit."""

    search: Search
    settings: Settings
    """Those of the present rule's search."""
    stage: Int[Array, ""]
    rule: Int[Array, ""]
    accuracy: Accuracy
    unresolved: Bool[Array, " p"]
    """As in `Optimum`."""
    freed: Sums
    steps: Int[Array, ""]
    latest_at: Float[Array, " p"]
    best_at: Float[Array, " p"]
    """The parameters of the two sets of modes."""


class Order(NamedTuple):
    """What the caller is to do with the modes of the pass that has ended, and then next."""

    keep_latest: Bool[Array, ""]
    """They are now the latest."""
    keep_best: Bool[Array, ""]
    """And then the latest are the best."""
    done: Bool[Array, ""]
    from_best: Bool[Array, ""]
    """The next pass starts from the best modes, and not from the latest."""
    request: Request


class MixedOptimum(NamedTuple):
    """A finished fit, in internal coordinates."""

    optimum: Optimum
    accuracy: Accuracy
    units: Float[Array, " effects"]
    shift: Float[Array, " p"]
    """From the parameters of the best modes to the optimum."""

    @property
    def at_modes(self) -> tuple[Float[Array, " p"], Float[Array, " effects"]]:
        """The parameters of the best modes, and the units."""
        return self.optimum.coefficients - self.shift, self.units


def _effect_units(
    structure: Structure, of_part: ByPart, dtype: DTypeLike
) -> Float[Array, " effects"]:
    return jnp.stack([jnp.asarray(of_part.get(part, 1), dtype) for part in structure.parts])


def _units(structure: Structure, state: Search) -> Float[Array, " effects"]:
    return _effect_units(structure, state.units.of_part, state.origin.dtype)


def internal_mixed_start(
    model: Model,
    structure: Structure,
    totals: Totals,
    scalings: Mapping[str, Scaling],
    effect_basis: Float[AnyArray, "effects effects"],
    start: Mapping[str, AnyArray],
) -> Float[AnyArray, " p"]:
    """`internal_start`, where any standard deviations and correlations are under `VARIANCES`."""
    if VARIANCES in start:
        units = _effect_units(structure, part_units(model, totals), effect_basis.dtype)
        # An aliased effect has a column of zeros.
        to_user = effect_basis * units + jnp.diag(~effect_basis.any(axis=0))
        start = {
            **start,
            VARIANCES: internal_variances(structure, start[VARIANCES], inverse(to_user)),
        }
    return internal_start(scalings, start)


def _order(structure: Structure, state: MixedSearch, keep_latest: Array, keep_best: Array) -> Order:
    inner, climbing = state.search, state.stage == _CLIMBING
    parameters = jnp.where(climbing, inner.trial, inner.best.coefficients)
    from_best = ~climbing | (inner.climb.steps == 0)
    shift = parameters - jnp.where(from_best, state.best_at, state.latest_at)
    afresh = from_best & ~(jnp.abs(inner.units.divide(shift)).max() < tolerances.NEARBY)
    request = Request(
        parameters,
        jnp.where(afresh, jnp.nan, shift),
        _units(structure, inner),
        state.rule + (state.stage == _CHECKING),
        state.stage == _WIDENING,
    )
    return Order(keep_latest, keep_best, state.stage == _DONE, from_best, request)


def begin(
    model: Model, structure: Structure, totals: Totals, settings: Settings
) -> tuple[MixedSearch, Order]:
    """The state before the first pass."""
    inner = search.begin(model, totals, settings)
    origin, zero = inner.origin, jnp.zeros((), jnp.int32)
    unknown, nothing = jnp.full((), jnp.nan, origin.dtype), jnp.zeros_like(origin)
    settings = settings._replace(starts=zero + settings.starts)
    state = MixedSearch(
        inner,
        settings,
        stage=zero + jnp.where(inner.done, _DONE, _CLIMBING).astype(jnp.int32),
        rule=zero,
        accuracy=Accuracy(zero + 1, unknown, unknown),
        unresolved=nothing > 0,
        freed=Sums(Evaluation(nothing[0], nothing, jnp.diag(nothing)), nothing[0]),
        steps=zero,
        latest_at=nothing + unknown,
        best_at=nothing + unknown,
    )
    return state, _order(structure, state, zero > 0, zero > 0)


def distance_to_maximum(optimum: Optimum, score: AnyArray) -> AnyArray:
    """How far Newton's method would go with another score, in standard errors."""
    slopes = (score[:, None] * optimum.basis).sum(axis=0)
    gains = slopes**2 / (positive(optimum.eigenvalues) * optimum.unit)
    return (gains * ~optimum.in_null_space).sum() ** 0.5


def with_laplace_error(found: MixedOptimum, error: AnyArray, slope: AnyArray) -> MixedOptimum:
    """The fit with the result of `laplace_error` as its accuracy, if it is at a maximum."""
    xp, applies = namespace(error), reached_maximum(found.optimum.status)
    changes = error, distance_to_maximum(found.optimum, slope)
    value, estimates = (xp.where(applies, each, xp.nan) for each in changes)
    return found._replace(accuracy=Accuracy(found.accuracy.nodes, value, estimates))


def _compare_curvatures(
    structure: Structure, optimum: Optimum, finer: Float[Array, "p p"]
) -> tuple[Bool[Array, " p"], Bool[Array, " p"]]:
    """The directions in which a finer rule changes the curvature, and those of them that are flat.

    A rule's error gives a flat ridge a little curvature, which the next rule does not share.
    """
    basis, curvatures, own = optimum.basis, optimum.eigenvalues, slice(-structure.width, None)
    change = jnp.abs((matmul(finer, basis) * basis).sum(axis=0) - curvatures)
    lengths = squared_lengths(optimum.units.divide(basis))
    # No standard error depends on the curvature in the entries of Λ that have vanished.
    vanished = without_vanished(structure, optimum.coefficients[own]) == 0
    counts = 2 * squared_lengths(jnp.where(vanished[:, None], basis[own], 0)) < lengths
    counts &= ~optimum.in_null_space & reached_maximum(optimum.status)
    flat = counts & (change > tolerances.FALSE_CURVATURE * curvatures)
    flat &= curvatures < tolerances.WEAK_CURVATURE * lengths
    return counts & (change > tolerances.SAME_CURVATURE * curvatures), flat


def _check(
    structure: Structure, state: MixedSearch, finer: Evaluation, totals: Totals
) -> tuple[MixedSearch, Array]:
    """What a finer rule makes of the best fit, and whether that is as good as no change."""
    inner, optimum = state.search, search.conclude(state.search, totals, state.settings)
    objective = search.objective_of(finer, inner.best.coefficients, totals, state.settings)
    changed, flat = _compare_curvatures(structure, optimum, objective.information)
    optimum = optimum._replace(unresolved=flat)
    value = (objective.value - inner.best.value) * optimum.unit
    distance = distance_to_maximum(optimum, objective.score * optimum.unit)
    # A coarse rule can be why a climb failed. If two have failed at one value, it is not.
    hopeless = ~reached_maximum(inner.status) & (state.rule > 0)
    same_estimates = (distance < tolerances.SAME_ESTIMATES) & ~(changed & ~flat).any()
    accuracy = state.accuracy._replace(value=value, estimates=distance)
    return (
        state._replace(accuracy=accuracy, unresolved=flat),
        (jnp.abs(value) < tolerances.SAME_VALUE) & (hopeless | same_estimates),
    )


def _stalled_if_blocked(state: Search, value: Array) -> Search:
    """Ends a climb at the edge of a flat mode, where backtracking would take a hundred passes."""
    line = state.climb.line
    blocked = jnp.isnan(value) & (line.length < tolerances.SPIKE_LENGTH)
    line = line._replace(length=jnp.where(blocked, 0, line.length))
    return state._replace(climb=state.climb._replace(line=line))


def advance(
    model: Model,
    structure: Structure,
    rules: Rules | None,
    state: MixedSearch,
    sums: Sums,
    totals: Totals,
    asked: Settings,
) -> tuple[MixedSearch, Order]:
    """Take one step, given the result of the pass that was last ordered."""
    count = 1 if rules is None else len(rules.counts)
    state = state._replace(steps=state.steps + 1)
    widened = state.stage == _WIDENING
    if count > 1:
        checked, same = _check(structure, state, sums.evaluation, totals)
        state = choose(state.stage == _CHECKING, checked, state)
        refine = (state.stage == _CHECKING) & ~same & (state.rule + 2 < count)
        # Other starts are tried again only if the coarser rule could have misranked them.
        is_close = (jnp.abs(state.accuracy.value) < tolerances.NOTED_VALUE) & reached_maximum(
            state.search.status
        )
        settings = state.settings._replace(
            start=state.search.best.coefficients,
            starts=jnp.where(is_close, 1, asked.starts).astype(jnp.int32),
        )
        # The check was at the new search's start, and so is its first evaluation.
        restarted = state._replace(
            search=search.begin(model, totals, settings),
            settings=settings,
            stage=jnp.int32(_CLIMBING),
            rule=state.rule + 1,
        )
        state = choose(refine, restarted, state)

    climbing, before = state.stage == _CLIMBING, state.search
    if rules is None:
        before = _stalled_if_blocked(before, sums.evaluation.value)
    after = search.advance(
        model, before, sums.evaluation, totals, state.settings, has_spikes=rules is None
    )
    after = choose(climbing, after, before)
    # A rejected trial shortens the line search.
    keep_latest = climbing & (after.climb.line.length == 1) & jnp.isfinite(sums.evaluation.value)
    keep_best = after.best.value != before.best.value
    latest_at = jnp.where(keep_latest, before.trial, state.latest_at)

    unchecked = climbing & (count > 1) & (after.status != Status.INVALID.code)
    unwidened = ~widened & bool(model.mixing_parts)
    unwidened &= search.needs_widening(
        model, search.conclude(after, totals, state.settings), totals
    )
    stage = jnp.select(
        [~after.done, unchecked, unwidened], [_CLIMBING, _CHECKING, _WIDENING], _DONE
    )
    state = state._replace(
        search=after,
        stage=stage.astype(jnp.int32),
        freed=choose(widened, sums, state.freed),
        latest_at=latest_at,
        best_at=jnp.where(keep_best, latest_at, state.best_at),
    )
    return state, _order(structure, state, keep_latest, keep_best)


def _only_drifted(structure: Structure, optimum: Optimum) -> Bool[Array, ""]:
    """Whether the null space holds only variance parameters, which are still near their start.

    Their ridges are curved, and the last steps along one can look like a run to infinity.
    """
    basis, count = optimum.units.divide(optimum.basis), len(optimum.coefficients)
    is_variance = jnp.arange(count) >= count - structure.width
    is_near = jnp.abs(optimum.units.divide(optimum.drift)) < tolerances.FAR_DISTANCE
    in_variances, in_others = (
        runs_away_in(basis, optimum.eigenvalues, flags) for flags in (is_variance, ~is_variance)
    )
    return in_variances & ~in_others & (is_near | ~is_variance).all() & ~optimum.still_rising


def conclude(
    model: Model, structure: Structure, rules: Rules | None, state: MixedSearch, totals: Totals
) -> MixedOptimum:
    """The best point found. If the finest rule still moves it much, it is no maximum."""
    optimum, accuracy = search.conclude(state.search, totals, state.settings), state.accuracy
    if model.mixing_parts:
        optimum = only_if(
            state.freed.vanished > 0,
            lambda optimum: search.widen(model, optimum, state.freed, totals, state.settings),
            optimum,
        )
    if rules is not None:
        accuracy = accuracy._replace(nodes=jnp.asarray(rules.counts)[state.rule])
    on_ridge = state.unresolved.any() & (optimum.status == Status.CONVERGED.code)
    on_ridge |= (optimum.status == Status.BOUNDARY.code) & _only_drifted(structure, optimum)
    status = jnp.where(on_ridge, Status.UNIDENTIFIED.code, optimum.status)
    status = jnp.where(accuracy.matters, Status.MAX_STEPS.code, status).astype(jnp.int32)
    return MixedOptimum(
        optimum._replace(status=status, steps=state.steps, unresolved=state.unresolved),
        accuracy,
        _units(structure, state.search),
        optimum.coefficients - state.best_at,
    )


class Loop(NamedTuple):
    """What a compiled loop carries from one pass to the next."""

    state: MixedSearch
    order: Order
    latest: Modes
    best: Modes


def begin_loop(
    model: Model, rows: Rows, structure: Structure, totals: Totals, settings: Settings
) -> Loop:
    """Before the first pass."""
    modes = no_modes(rows, structure, len(settings.free))
    return Loop(*begin(model, structure, totals, settings), modes, modes)


def take_pass(
    model: Model,
    rows: Rows,
    structure: Structure,
    rules: Rules | None,
    totals: Totals,
    settings: Settings,
    loop: Loop,
) -> Loop:
    """Make the pass that was last ordered, and take the step that follows."""
    state, order, latest, best = loop
    known = choose(order.from_best, best, latest)
    sums, modes = evaluate_marginal(model, rows, structure, rules, order.request, known)
    state, order = advance(model, structure, rules, state, sums, totals, settings)
    latest = choose(order.keep_latest, modes, latest)
    return Loop(state, order, latest, choose(order.keep_best, latest, best))
