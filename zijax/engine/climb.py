"""The one optimiser: a safeguarded Newton ascent from one start, as a state machine.

The caller evaluates the objective at `climb.trial` and hands it to `update`, which asks the line
search, the step and the verdict in turn. A rejected trial and an accepted one take the same path,
so a program holds one copy of the pass over the rows, and a fit can be paused, vmapped, or fed by
sums over devices or a stream. Given NumPy arrays, the same code runs with nothing compiled.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from zijax.engine import tolerances
from zijax.engine.line_search import LineSearch, is_acceptable, is_finite, shows_tail, value_noise
from zijax.engine.objective import Evaluation
from zijax.engine.status import Status
from zijax.engine.step import Point, propose
from zijax.engine.verdict import RUNNING, Evidence, Terrain, after_step, progress, verdict
from zijax.numerics.arrays import AnyArray, choose, namespace

MAX_STEPS = 2000

Proposer = Callable[[AnyArray, Evaluation, AnyArray, AnyArray, AnyArray], tuple[Point, AnyArray]]
"""`step.propose`, or what takes its place in an objective that has corners."""


class Climb(NamedTuple):
    """An ascent from one start."""

    point: Point
    """The last that was accepted."""
    line: LineSearch
    evidence: Evidence
    steps: AnyArray
    status: AnyArray

    @property
    def trial(self) -> AnyArray:
        """Where the objective is needed next."""
        return self.point.coefficients + self.line.length * self.point.step

    def noise(self, trial_value: AnyArray, size: AnyArray) -> AnyArray:
        """The rounding error of the value. A trial that has fallen, perhaps to −∞, is no guide."""
        return value_noise(abs(namespace(trial_value).fmax(trial_value, self.point.value)) + size)


def begin_climb(start: AnyArray, radius: float) -> Climb:
    """A climb whose first trial is `start`, and whose first step is bounded by `radius`."""
    xp, dtype = namespace(start), start.dtype
    real, count, zeros = xp.zeros((), dtype), xp.zeros((), xp.int32), xp.zeros_like(start)
    point = Point(start, real - xp.inf, xp.eye(len(start), dtype=dtype), zeros, zeros, real)
    evidence = Evidence(count, count > 0, count > 0, xp.zeros(2, dtype))
    return Climb(point, LineSearch(real + 1, real + radius), evidence, count, count + RUNNING)


def update(
    climb: Climb,
    objective: Evaluation,
    terrain: Terrain,
    noise: AnyArray,
    max_steps: AnyArray,
    propose: Proposer = propose,
) -> Climb:
    """Accept or reject the trial, given the objective there and the rounding error of its value."""
    old, xp = climb.point, namespace(objective.score)
    accepted = is_acceptable(objective, old.value, noise)
    on_tail = shows_tail(climb.line, old, objective.value)
    # LAPACK must not see a NaN, even for a point that is then discarded.
    objective = choose(is_finite(objective), objective, jax.tree.map(xp.zeros_like, objective))

    line = climb.line.accepted(old.step / terrain.strides)
    point, receding = propose(climb.trial, objective, terrain.strides, line.radius, on_tail)
    evidence = climb.evidence._replace(receding=climb.evidence.receding | receding)
    advanced = point, line, after_step(evidence, old, point, terrain, noise)
    point, line, evidence = choose(accepted, advanced, (old, climb.line.rejected(), climb.evidence))

    halfway = xp.where(2 * climb.steps <= max_steps, progress(point, terrain), evidence.halfway)
    evidence, steps = evidence._replace(halfway=halfway), climb.steps + 1
    effort = {"stalled": line.stalled, "steps": steps, "max_steps": max_steps}
    return Climb(point, line, evidence, steps, verdict(point, evidence, terrain, noise, **effort))


def ascend(
    objective: Callable[[Climb], Evaluation],
    width: int,
    size: float,
    *,
    column_sizes: np.ndarray | None = None,
    max_steps: int = MAX_STEPS,
    start: np.ndarray | None = None,
    origin: np.ndarray | None = None,
    propose: Proposer = propose,
) -> Iterator[Climb]:
    """Each state of a climb in NumPy, whose coordinates should be well scaled.

    `objective` evaluates a climb's `trial`. `size` is about the sum of its absolute terms. A run to
    infinity is measured from the `origin`, which is by default zero, and the default `start`.
    """
    ones, origin = np.ones(width), np.zeros(width) if origin is None else origin
    terrain = Terrain(origin, ones if column_sizes is None else column_sizes, ones)
    climb = begin_climb(origin if start is None else start, tolerances.LATER_RADIUS)
    while climb.status == RUNNING:
        with np.errstate(all="ignore"):  # A trial may overflow, and is then rejected.
            found = Evaluation._make(map(np.asarray, objective(climb)))
            noise = climb.noise(found.value, size)
            climb = update(climb, found, terrain, noise, max_steps, propose)
        yield climb


def final_coefficients(point: Point, status: AnyArray) -> AnyArray:
    """The last step of a converged climb is too small to need checking, and squares the error."""
    converged = status == Status.CONVERGED.code
    return point.coefficients + namespace(point.step).where(converged, point.step, 0)
