"""Fitting under a lasso penalty: its climbs choose the columns, and the tangent fit checks them."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from zijax.engine import tolerances
from zijax.engine.lasso_step import Vector
from zijax.engine.status import Status, reached_maximum
from zijax.engine.totals import VARIANCES
from zijax.results.fitted import Fitted
from zijax.results.lasso.tangent import TangentFit, fit_tangent
from zijax.results.maximum import maximum_of
from zijax.running.lasso.ascent import LassoAscent, LassoMaximum, status_after
from zijax.running.lasso.coordinates import Weights, penalty_weights
from zijax.running.lasso.likelihoods import Likelihood, MarginalLikelihood, likelihood_of
from zijax.running.programs import blas_on_one_thread
from zijax.running.specification import Specification

_MOST_ROUNDS = 6
_SAME_COEFFICIENT = 1e-6  # In its effect on a predictor.
_FEW_CELLS = 2_000_000  # In the designs. BLAS's threads slow products that are smaller.


def _parameters(likelihood: Likelihood, coefficients: Vector, variances: np.ndarray) -> Vector:
    to_internal = likelihood.coordinates.scaling.to_internal
    return np.concatenate([to_internal @ coefficients[: len(to_internal)], variances])


def _resume_from(likelihood: Likelihood, tangent: TangentFit) -> Vector:
    """A tangent fit's parameters. The likelihood takes on its rule of integration."""
    if isinstance(likelihood, MarginalLikelihood) and tangent.fitted.groups is not None:
        likelihood.use_nodes(int(tangent.fitted.groups.accuracy.nodes))
    return _parameters(likelihood, tangent.fitted.coefficients, tangent.variances)


class _LassoRound(NamedTuple):
    """A tangent fit, and what a climb from it came to."""

    fitted: Fitted
    found: LassoMaximum
    has_moved: bool
    gain: float


@dataclass(frozen=True, eq=False)
class Lasso:
    """A model and its rows, ready to be fitted under any weights on the same columns."""

    specification: Specification
    ascent: LassoAscent
    empty: TangentFit
    """The fit in which every lasso coefficient is 0."""
    empty_parameters: Vector

    def coefficients(self, parameters: Vector) -> Vector:
        """The user's coefficients, and then any standard deviations and correlations."""
        likelihood = self.ascent.likelihood
        to_user = likelihood.coordinates.scaling.to_user
        own = to_user @ parameters[: len(to_user)] + 0.0  # Adding 0 takes the sign from −0.
        if isinstance(likelihood, MarginalLikelihood):
            return np.concatenate([own, likelihood.variances(parameters)])
        return own

    def _first_climbs(self, weights: Weights) -> Iterator[LassoMaximum]:
        ascent, empty, given = self.ascent, self.empty, self.specification.options.start
        if given.keys() - {VARIANCES}:
            parts = empty.fitted.by_part(empty.fitted.coefficients)
            start = np.concatenate([given.get(part, each) for part, each in parts.items()])
            start = _parameters(ascent.likelihood, start, empty.variances)
            yield ascent.climb(start, weights, empty.fitted.status)
            if self.specification.options.starts == 1:
                return
        yield (found := ascent.climb(self.empty_parameters, weights, empty.fitted.status))
        if ascent.is_in_doubt(found) or empty.fitted.status != Status.CONVERGED:
            yield ascent.climb(ascent.origin, weights)

    def _tangent_at(self, found: LassoMaximum, weights: Weights) -> TangentFit:
        specification, coefficients = self.specification, self.coefficients(found.parameters)
        own, variances = np.split(coefficients, [specification.dataset.width])
        start = self.empty.fitted.by_part(own) | ({VARIANCES: variances} if len(variances) else {})
        # One step from one start only evaluates that start.
        effort = {} if reached_maximum(found.status) else {"starts": 1, "max_steps": 1}
        options = replace(specification.options, start=start, **effort)
        return fit_tangent(replace(specification, options=options), weights, own)

    def _check(self, found: LassoMaximum, weights: Weights) -> _LassoRound:
        """The tangent fit at a maximum, and then a climb from that fit."""
        tangent = self._tangent_at(found, weights)
        fitted = replace(tangent.fitted, status=status_after(found.status, tangent.fitted.status))
        if not reached_maximum(found.status):
            fitted = replace(fitted, status=found.status)
        if not reached_maximum(fitted.status):
            return _LassoRound(fitted, found._replace(steps=0), has_moved=False, gain=0.0)
        start = _resume_from(self.ascent.likelihood, tangent)
        found = self.ascent.climb(start, weights, fitted.status)
        internal = self.ascent.internal_weights(weights)
        before, after = start[internal.l1 > 0], found.parameters[internal.l1 > 0]
        changed = ((before == 0) != (after == 0)) | (abs(after - before) > _SAME_COEFFICIENT)
        gain = found.value - (fitted.llf - internal.cost(start))
        return _LassoRound(fitted, found, bool(changed.any()), gain / self.ascent.unit)

    def fit(self, weights: Weights) -> Fitted:
        """The best fit found, once a climb from the tangent fit leaves it where it is."""
        climbs = list(self._first_climbs(weights))
        rounds = [self._check(self.ascent.best_of(climbs), weights)]
        while rounds[-1].has_moved and len(rounds) < _MOST_ROUNDS:
            rounds.append(self._check(rounds[-1].found, weights))
        fitted, found, has_moved, gain = rounds[-1]
        steps = sum(each.steps for each in climbs)
        steps += sum(each.fitted.trail.steps + each.found.steps for each in rounds)
        is_unfinished = has_moved and gain > tolerances.MATERIAL_GAIN
        return replace(
            fitted,
            options=self.specification.options,
            status=Status.MAX_STEPS if is_unfinished else fitted.status,
            n_params=found.n_params,
            trail=fitted.trail._replace(steps=steps),
        )


def fit_empty(specification: Specification, weights: Weights) -> TangentFit:
    """The fit in which every lasso coefficient is 0. It needs float64."""
    options = specification.options
    start = {part: each for part, each in options.start.items() if part == VARIANCES}
    specification = replace(specification, options=replace(options, start=start))
    return fit_tangent(specification, weights, np.zeros_like(weights.l1))


@contextlib.contextmanager
def lasso_from(
    specification: Specification, weights: Weights, empty: TangentFit
) -> Iterator[Lasso]:
    """The lasso whose `empty` fit is not invalid. It needs float64."""
    dataset, options, trail = specification.dataset, specification.options, empty.fitted.trail
    is_small = dataset.size * dataset.width < _FEW_CELLS
    with (
        blas_on_one_thread() if is_small else contextlib.nullcontext(),
        likelihood_of(specification.model, dataset, options, weights.penalised, trail.units) as own,
    ):
        origin = _parameters(own, empty.fitted.coefficients - trail.drift, empty.first_variances)
        ascent = LassoAscent(own, origin, options.max_steps)
        yield Lasso(specification, ascent, empty, _resume_from(own, empty))


def fit_lasso(specification: Specification) -> Fitted:
    """Fit the specification's own dataset, under its lasso and ridge weights. It needs float64."""
    options = specification.options
    weights = penalty_weights(specification.dataset, options)
    if not weights.l1.any():  # A number has found only intercepts.
        with maximum_of(replace(specification, options=replace(options, l1={}))) as maximum:
            return maximum.fitted
    empty = fit_empty(specification, weights)
    if empty.fitted.status == Status.INVALID:
        return replace(empty.fitted, options=options)
    with lasso_from(specification, weights, empty) as lasso:
        return lasso.fit(weights)
