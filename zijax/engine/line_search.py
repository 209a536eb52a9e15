"""Whether a trial is accepted, and how far the next may go. NumPy or JAX."""

from typing import NamedTuple

from zijax.engine import tolerances
from zijax.engine.objective import Evaluation
from zijax.engine.step import Point
from zijax.numerics.arrays import AnyArray, namespace


class LineSearch(NamedTuple):
    """Backtracking along a step, within a trust region."""

    length: AnyArray
    """The share of the step that is under trial."""
    radius: AnyArray
    """The longest move along any one eigenvector."""

    @property
    def stalled(self) -> AnyArray:
        """Whether no share of the step has gone uphill."""
        return self.length < tolerances.SHORTEST_LENGTH

    def rejected(self) -> "LineSearch":
        """The search after a trial that went downhill."""
        return self._replace(length=self.length * tolerances.BACKTRACK)

    def accepted(self, step: AnyArray) -> "LineSearch":
        """The search from the new point.

        A full step raises the radius to twice its length. A cut one sets it to the length moved.
        """
        xp = namespace(step)
        moved = self.length * xp.sqrt((step * step).sum())
        grown, cut = xp.maximum(self.radius, 2 * moved), xp.maximum(moved, tolerances.LEAST_RADIUS)
        return LineSearch(xp.ones_like(self.length), xp.where(self.length == 1, grown, cut))


def value_noise(magnitude: AnyArray) -> AnyArray:
    """The rounding error of a sum whose absolute terms add up to this."""
    return tolerances.NOISE_ULPS * namespace(magnitude).finfo(magnitude.dtype).eps * magnitude


def is_finite(objective: Evaluation) -> AnyArray:
    """Whether the value and all its derivatives are."""
    total = objective.value + objective.score.sum() + objective.information.sum()
    return namespace(total).isfinite(total)


def is_acceptable(objective: Evaluation, old_value: AnyArray, noise: AnyArray) -> AnyArray:
    """Whether a trial is finite, and has not fallen by more than rounding could explain."""
    return is_finite(objective) & (objective.value - old_value >= -noise)


def shows_tail(search: LineSearch, old: Point, value: AnyArray) -> AnyArray:
    """Whether a full step from a point gained more than a quadratic would, as a tail does."""
    is_late = (old.decrement < tolerances.TAIL_DECREMENT) & (old.value > -float("inf"))
    gained_more = value - old.value > tolerances.TAIL_GAIN * old.decrement
    return (search.length == 1) & is_late & gained_more
