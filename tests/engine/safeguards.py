"""A switch for each of the solver's safeguards, and a way to fit that obeys the switches at once.

Only a model's derivatives in each row are compiled, once for any data. The solver's own `begin`,
`advance` and `conclude` run in NumPy, so that a patched tolerance or function needs no compiling.
"""

import contextlib
import functools
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from zijax.engine import climb, objective, search, starts, totals, units, verdict
from zijax.engine.estimates import estimates_of
from zijax.engine.line_search import LineSearch, is_acceptable, is_finite
from zijax.engine.search import _unit
from zijax.engine.status import Status
from zijax.engine.step import _damped, positive, squared_lengths
from zijax.engine.tolerances import DAMPING, LATER_RADIUS, TAIL_STRIDE
from zijax.models.resolve import make_model
from zijax.terms.rows import Rows, dense_terms
from zijax.terms.scaling import bases_of, internal_start, join_scalings, scale_design
from zijax.terms.spreads import measure_spread

_accepted = LineSearch.accepted


def _never(*_):
    return np.False_


def _always(*_):
    return np.True_


def _has_finite_value(found):
    return np.isfinite(found.value)


def _always_damped(local, weak, damping):
    return _damped(
        local, weak, np.where(damping > 0, damping, DAMPING * squared_lengths(local.basis))
    )


def _radius_held_by(bound):
    def accepted(line, move):
        return (new := _accepted(line, move))._replace(radius=bound(line.radius, new.radius))

    return accepted


def _stalling_fails(*arguments, stalled, **effort):
    code = verdict.verdict(*arguments, stalled=np.False_, **effort)
    return np.where(stalled & (code == verdict.RUNNING), Status.MAX_STEPS.code, code)


# For each safeguard, what to replace in `zijax.engine` to be without it.
SWITCHES = {
    "equilibration": {"step._equilibration": lambda matrix: np.ones(len(matrix))},
    "equilibration floor": {"tolerances.EQUILIBRATION_FLOOR": 1e-200},
    "absolute eigenvalues": {"step.positive": lambda values: np.copysign(positive(values), values)},
    "eigenvalue floor": {"step.positive": np.abs},
    "damping": {"tolerances.DAMPING": 0},
    "no damping deep in a tail": {"step._damped": _always_damped},
    "stretching by 3": {"tolerances.TAIL_STRIDE": 1},
    "stretching by 6": {"tolerances.FAR_TAIL_STRIDE": TAIL_STRIDE},
    "stretching only on a tail": {"tolerances.TAIL_GAIN": -np.inf},
    "saddle push": {"step._off_saddle": lambda local, moves, _: moves},
    "trust radius": {"step._within": lambda moves, _: moves},
    "short first radius": {"tolerances.FIRST_RADIUS": LATER_RADIUS},
    "radius growth": {"line_search.LineSearch.accepted": _radius_held_by(np.minimum)},
    "radius cut": {"line_search.LineSearch.accepted": _radius_held_by(np.maximum)},
    "radius floor": {"tolerances.LEAST_RADIUS": 0},
    "backtracking": {"climb.is_acceptable": lambda found, *_: is_finite(found)},
    "noise allowance": {"climb.is_acceptable": lambda found, old, _: is_acceptable(found, old, 0)},
    "finite derivatives": {
        "line_search.is_finite": _has_finite_value,
        "climb.is_finite": _has_finite_value,
    },
    "giving up a line search": {"tolerances.SHORTEST_LENGTH": 0},
    "stalling with no gain left": {"climb.verdict": _stalling_fails},
    "recession by sliding": {"tolerances.RECEDING_CURVATURE": -np.inf},
    "recession by a steady step": {"verdict._keeps_its_stride": _never},
    "recession by distance": {"verdict._has_gone_far": _never},
    "several quiet steps": {"tolerances.QUIET_STEPS": 1},
    "a growing decrement is not quiet": {"verdict._leaves_plateau": _never},
    "a saddle is not quiet": {"verdict._is_saddle": _never},
    "ridge condition": {"verdict.is_off_ridge": _always},
    "curvature above rounding": {"verdict._is_resolved": _always},
    "rest in a null direction": {"verdict._rests_in_null_space": _never},
    "settled decrement follows the noise": {"tolerances.SETTLED_NOISES": np.inf},
    "cap on the coefficient scale": {"tolerances.LARGEST_SCALE": np.inf},
    "column sizes": {"search.column_sizes": lambda *_: 1.0},
    "patience for an unnamed runaway": {"verdict._is_unnamed_runaway": _never},
    "plateaus": {"verdict._has_plateaus": _never},
    "least curvature": {"objective.with_least_curvature": lambda derivatives: derivatives},
    "strides": {"search.find_strides": lambda model, sums, free: np.ones(len(free))},
    "units": {"search.find_units": lambda *_: units.NO_UNITS},
    "scaling up small weights": {"search._unit": lambda sums: np.maximum(_unit(sums), 1)},
    "scaling down large weights": {"tolerances.WEIGHT_RESOLUTION": 0},
    "idle curvature": {"tolerances.IDLE_CURVATURE": 0.0},
    "creeping": {"verdict._creeps": _never},
    "still rising": {"search.is_still_rising": _never},
    "final step": {"search.final_coefficients": lambda point, _: point.coefficients},
}

# These act only among several starts.
SEARCH_SWITCHES = {
    "giving up a beaten start": {"tolerances.BEATEN_BLIND": (0, 0, 0)},
    "giving up a trailing start": {"tolerances.TRAILING_STEPS": np.inf},
    "ties keep the earlier fit": {"tolerances.TIE": 0},
}


@contextlib.contextmanager
def switched_off(*names):
    """The solver without some safeguards."""
    with pytest.MonkeyPatch.context() as patch:
        for name in names:
            for target, value in (SWITCHES | SEARCH_SWITCHES)[name].items():
                patch.setattr(f"zijax.engine.{target}", value)
        yield


_CHUNK = 200


@functools.cache
def _compiled(family, inflation):
    model = make_model(family, inflation)

    def summands(y, trials):
        return model.log_constant(y, trials), model.start_statistics(y, trials)

    derivatives = functools.partial(objective.row_derivatives, model)
    return model, jax.jit(summands), jax.jit(lambda means: model.start(means)), jax.jit(derivatives)


def _by_chunks(function, y, *others):
    """A compiled function of each row, on any number of rows."""
    chunks = np.resize(np.arange(len(y)), (-(-len(y) // _CHUNK), _CHUNK))
    found = [function(*jax.tree.map(lambda a, at=at: a[at], (y, *others))) for at in chunks]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(y)], *found)


class Answer(NamedTuple):
    status: str
    llf: float
    params: np.ndarray
    bse: np.ndarray
    passes: int
    still_rising: bool


class Case:
    """A model with its data. Parts other than the base and the zero are constant."""

    def __init__(self, family, inflation, y, X=None, Z=None, *, trials=None, weights=None):
        model, summands, start, derivatives = _compiled(family, inflation)
        y, ones = np.asarray(y, float), np.ones((len(y), 1))
        weights = np.ones(len(y)) if weights is None else np.asarray(weights, float)
        given = {part: design for part, design in (("base", X), ("zero", Z)) if design is not None}
        designs = {part: np.asarray(given.get(part, ones), float) for part in model.parts}
        self.scalings = {
            part: scale_design(measure_spread(design, weights), 0.0)
            for part, design in designs.items()
        }
        rows = Rows(y, dense_terms(designs, model.parts), {}, weights, trials)
        self.rows = rows.in_basis(bases_of(self.scalings))

        constant, statistics = _by_chunks(summands, y, trials)
        columns = {term.part: term.columns for term in self.rows.dense_terms}
        self.totals = totals.Totals(
            weight=weights.sum(),
            rows=np.float64(len(y)),
            faults=np.float64(0),
            constant=weights @ constant,
            statistics={name: weights @ each for name, each in statistics.items()},
            columns={part: each @ weights for part, each in columns.items()},
            offsets={},
            squares={part: (each**2).sum(axis=1) for part, each in columns.items()},
        )
        levels = jax.device_get(start(totals.statistic_means(self.totals)))
        traits = ("parts", "mixing_parts", "single_peaked_parts", "concave")
        self.model = SimpleNamespace(
            start=lambda _: levels, degeneracy=_never, **{k: getattr(model, k) for k in traits}
        )
        self._derivatives, self._evaluations = derivatives, {}

    def _evaluate(self, trial):
        """Remembered, since a switch leaves most of a climb as it was."""
        key = trial.tobytes(), objective.with_least_curvature
        if key not in self._evaluations:
            per_row = _by_chunks(self._derivatives, self.rows.y, self.rows.predictors(trial))
            per_row = objective.with_least_curvature(per_row)
            self._evaluations[key] = objective.sum_derivatives(self.rows, per_row)
        return self._evaluations[key]

    def fit(self, *, start=None, starts=1, max_steps=climb.MAX_STEPS):
        """The solver's answer, by default from its first climb alone."""
        scaling = join_scalings(list(self.scalings.values()))
        begin = internal_start(self.scalings, {k: np.array(v) for k, v in (start or {}).items()})
        settings = search.Settings(scaling.free, scaling.penalty, begin, starts, max_steps)
        with _in_numpy(starts), np.errstate(all="ignore"):
            state = search.begin(self.model, self.totals, settings)
            while not state.done:
                data = self._evaluate(state.trial)
                state = search.advance(self.model, state, data, self.totals, settings)
            end = search.conclude(state, self.totals, settings)
            found = estimates_of(end, scaling)
            bse = np.where(found.estimable, np.linalg.norm(found.root, axis=1), np.nan)
        status, rising = str(Status.from_code(end.status)), bool(end.still_rising)
        return Answer(status, float(end.llf), found.coefficients, bse, int(end.steps), rising)


@contextlib.contextmanager
def _in_numpy(count):
    next_climb = search._next_climb

    def between_climbs(model, state, *others):
        if count == 1:
            return state._replace(done=np.True_)
        plan = state.plan._replace(aimed=jnp.asarray(state.plan.aimed))  # It is indexed by `.at`.
        return next_climb(model, state._replace(plan=plan), *others)

    with pytest.MonkeyPatch.context() as patch:
        for module in (objective, search, starts, totals, units):
            patch.setattr(module, "jnp", np)
        patch.setattr(search, "_next_climb", between_climbs)
        yield


class Formula:
    """A log-likelihood in closed form, as a function of its coefficients, climbed from zero."""

    def __init__(self, function, width):
        derivatives = function, jax.grad(function), jax.hessian(lambda at: -function(at))
        self._evaluate, self.width = jax.jit(lambda at: [each(at) for each in derivatives]), width

    def fit(self, *, max_steps=climb.MAX_STEPS):
        """The end of the climb. It has no standard errors."""
        *_, end = climb.ascend(
            lambda state: self._evaluate(state.trial), self.width, 1.0, max_steps=max_steps
        )
        status, point = str(Status.from_code(end.status)), end.point
        bse, rising = np.full(self.width, np.nan), bool(search.is_still_rising(point))
        return Answer(status, float(point.value), point.coefficients, bse, int(end.steps), rising)
