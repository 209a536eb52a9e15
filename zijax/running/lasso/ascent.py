"""The maximum under a lasso penalty that a start leads to.

A climb moves only a *working set* of the coefficients: those that are selected, and those whose
score comes near their weight. The other scores are checked where it ends, and the set is widened
until none would enter. So the work follows the number of selected columns, however many there are.
"""

import functools
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from zijax.engine import tolerances
from zijax.engine.climb import Climb, ascend, final_coefficients
from zijax.engine.lasso_step import Flags, Vector, is_selected, propose_under_lasso, would_enter
from zijax.engine.objective import Evaluation
from zijax.engine.status import Status, reached_maximum
from zijax.engine.step import Point, null_directions
from zijax.running.lasso.coordinates import Weights
from zijax.running.lasso.likelihoods import Likelihood

_NEAR = 0.85  # A score that is this share of its weight may well pass it during the climb.
_FEWEST_CANDIDATES = 30  # Beyond this many, a working set at most doubles at a time.


class LassoMaximum(NamedTuple):
    """Where an ascent ended."""

    parameters: Vector
    """The likelihood's own."""
    llf: float
    value: float
    """The same, less the penalty."""
    status: Status
    n_params: float
    steps: int


def status_after(earlier: Status, status: Status) -> Status:
    """The status of a climb that began where another ended.

    Only the way there tells a runaway from a flat direction, and the later climb has not seen it.
    """
    return earlier if (earlier, status) == (Status.BOUNDARY, Status.UNIDENTIFIED) else status


def _count(point: Point, status: Status, selected: Flags, ridge: Vector) -> float:
    """The selected coefficients, less those that are unidentified and what a ridge shrinks away."""
    null = null_directions(point.basis, point.eigenvalues) & (status != Status.CONVERGED)
    shrinkage = (ridge * selected) @ point.basis[:, ~null] ** 2 / point.eigenvalues[~null]
    return float(selected.sum() - null.sum() * (status == Status.UNIDENTIFIED) - shrinkage.sum())


@dataclass(frozen=True, eq=False)
class LassoAscent:
    """What the climbs under any weights share."""

    likelihood: Likelihood
    origin: Vector
    """The default start, in which every lasso coefficient is 0."""
    max_steps: int

    @functools.cached_property
    def unit(self) -> float:
        """The weight that the tolerances count as one observation."""
        weights = self.likelihood.weights
        return weights.sum() / np.count_nonzero(weights)

    @functools.cached_property
    def _free(self) -> Flags:
        free = self.likelihood.coordinates.scaling.free
        return np.concatenate([free, np.ones(len(self.origin) - len(free), bool)])

    def internal_weights(self, weights: Weights) -> Weights:
        """The user's weights, on the likelihood's parameters."""
        own = self.likelihood.coordinates.internal_weights(weights)
        variances = np.zeros(len(self.origin) - len(own.l1))
        return Weights._make(np.concatenate([each, variances]) for each in own)

    def _widened(self, working: Flags, score: Vector, l1: Vector) -> Flags:
        candidates = np.flatnonzero(self._free & ~working & (np.abs(score) > _NEAR * l1))
        order = np.argsort(-np.abs(score[candidates]) / l1[candidates], kind="stable")
        wider = working.copy()
        wider[candidates[order[: max(_FEWEST_CANDIDATES, int(working.sum()))]]] = True
        return wider

    def _climb(self, start: Vector, working: Flags, weights: Weights, max_steps: int) -> Climb:
        likelihood, unit = self.likelihood, self.unit
        own = Weights._make(each[working] / unit for each in weights)

        def objective(climb: Climb) -> Evaluation:
            trial, parameters = climb.trial, np.zeros_like(start)
            parameters[working] = trial
            value, score, information = likelihood.evaluate(parameters, working)
            return Evaluation(
                value / unit - own.cost(trial),
                score / unit - own.ridge * trial,
                information / unit + np.diag(own.ridge),
            )

        climbs = ascend(
            objective,
            len(own.l1),
            (likelihood.weights.sum() + abs(likelihood.constant)) / unit,
            max_steps=max_steps,
            start=start[working],
            origin=self.origin[working],
            propose=functools.partial(propose_under_lasso, own.l1),
        )
        return deque(climbs, maxlen=1).pop()

    @np.errstate(all="ignore")
    def climb(
        self, start: Vector, weights: Weights, status: Status = Status.CONVERGED
    ) -> LassoMaximum:
        """From one start, under the user's weights. `status` is of any fit that ended there."""
        weights, parameters, steps = self.internal_weights(weights), start * self._free, 0
        working = self._free & is_selected(parameters, weights.l1)
        value, score = self.likelihood.value_and_score(parameters)
        while True:
            working = self._widened(working, score, weights.l1)
            end = self._climb(parameters, working, weights, self.max_steps - steps)
            status = status_after(status, Status.from_code(end.status))
            steps += int(end.steps)
            parameters = np.zeros_like(start)
            parameters[working] = final_coefficients(end.point, end.status)
            value, score = self.likelihood.value_and_score(parameters)
            left_out = would_enter(parameters, score, weights.l1) & self._free & ~working
            if not (reached_maximum(status) and left_out.any()):
                break
        selected = is_selected(parameters, weights.l1)[working]
        count = _count(end.point, status, selected, weights.ridge[working] / self.unit)
        llf = value + self.likelihood.constant
        return LassoMaximum(parameters, llf, llf - weights.cost(parameters), status, count, steps)

    def is_better(self, new: LassoMaximum, old: LassoMaximum) -> bool:
        """Between equal maxima the old one stays, unless it was cut short or missed a runaway."""
        stays = reached_maximum(old.status) and status_after(new.status, old.status) == old.status
        margin = tolerances.TIE * self.unit * (1 if stays else -1)
        return bool(new.value > old.value + margin or np.isnan(old.value))

    def best_of(self, found: Iterable[LassoMaximum]) -> LassoMaximum:
        """The highest maximum."""
        return functools.reduce(lambda old, new: new if self.is_better(new, old) else old, found)

    def is_in_doubt(self, found: LassoMaximum) -> bool:
        """Whether to climb from the default start too.

        A part that has run away has no score left, and so would never come back by itself.
        """
        is_concave = self.likelihood.model.concave and reached_maximum(found.status)
        return not (is_concave or found.status == Status.CONVERGED)
