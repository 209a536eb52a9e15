"""Following the profile likelihood outwards from an estimate, until a test would reject.

Any coefficients with a small enough deviance prove that their value is accepted, however they were
found. A rejection proves nothing, since the fit behind it may be a lower maximum. So a path moves
on from the outermost accepted fit, and believes an end only when the full search agrees.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize

from zijax.engine.status import Status, reached_maximum
from zijax.inference.refits import (
    SAME_MAXIMUM,
    RestrictedFit,
    best_of,
    climb_from,
    climbs_from,
    fit_restricted,
    is_doubtful,
    release,
)
from zijax.inference.restrictions import Restriction, to_internal
from zijax.results.fitted import Fitted

_AGREEMENT = 1e-3  # In the root of the deviance, between an end and the critical value.
_PRECISION = 1e-5  # Of an end, in units of the first guess.
_MOST_GROWTH = 3.0  # Of the distance, in one step. A longer step could lose the maximum.
_MOST_FAILURES = 8  # Halvings of a step whose fit fails.
_MOST_ROUNDS = 30  # Each moves on from a better maximum, and there are seldom more than a few.
_PROBES = (1.0, 10.0)  # Strides beyond an end, at which to look for other maxima.

# Doubts, each with a place for the names of what it concerns.
_SEVERAL = (
    "The likelihood has several maxima along the profile of {names}. The result spans every "
    "accepted value that was found, but may hold rejected ones, and one that was missed would "
    "widen it."
)
_UNCONFIRMED = (
    "At an end for {names}, the search that lr_test makes does not confirm the profile's deviance, "
    "so the two may disagree near it."
)
_LOCAL = (
    "The profile of {names} passes a higher log-likelihood than the fit's, so the fit is only a "
    "local maximum. Refit with starts=200."
)


@dataclass(eq=False)
class Path:
    """The restrictions matrix · β = matrix · estimate + distance × direction."""

    fitted: Fitted
    matrix: np.ndarray
    direction: np.ndarray
    level: float
    """The root of the critical deviance."""
    guess: float
    """Where the end may be."""
    far: float
    """Beyond this, a profile that has stopped rising has no end."""
    furthest: float
    """Beyond this, none has."""
    doubts: list[str] = field(default_factory=list)
    _accepted: dict[float, RestrictedFit] = field(default_factory=dict)
    _doubtful: bool = False

    def __post_init__(self) -> None:
        fitted = self.fitted
        llf, coefficients = fitted.llf, fitted.coefficients
        self._accepted[0.0] = RestrictedFit(llf, coefficients, fitted.status)
        self._doubtful = is_doubtful(fitted)

    def _doubt(self, doubt: str) -> None:
        if doubt not in self.doubts:
            self.doubts.append(doubt)

    def _restriction(self, distance: float) -> Restriction:
        values = self.matrix @ self.fitted.coefficients + distance * self.direction
        return Restriction.on_coefficients(self.fitted, self.matrix, values, "the profile")

    def _height(self, fit: RestrictedFit) -> float:
        """The root of a fit's deviance. It is NaN for a failed fit that would be rejected."""
        loss = self.fitted.llf - fit.llf
        if loss < -SAME_MAXIMUM:
            self._doubt(_LOCAL)
        height = math.sqrt(2 * max(loss, 0)) if math.isfinite(loss) else math.nan
        return height if height < self.level or reached_maximum(fit.status) else math.nan

    def _record(self, distance: float, fit: RestrictedFit) -> float:
        """A fit's height, after keeping the fit if it is accepted."""
        if (height := self._height(fit)) < self.level:
            self._accepted[distance] = best_of([fit, self._accepted.get(distance, fit)])
        return height

    def _climbs(self, distance: float) -> Iterator[RestrictedFit]:
        """Fits at a distance, from the nearest accepted ones, the likeliest first."""
        fitted, restriction = self.fitted, self._restriction(distance)
        *inner, last = sorted(each for each in self._accepted if each <= distance)
        nearest = self._accepted[last].coefficients
        if inner:
            heading = (nearest - self._accepted[inner[-1]].coefficients) / (last - inner[-1])
            start = nearest + (distance - last) * heading
            yield climb_from(fitted, restriction, to_internal(fitted) @ start)
        yield from climbs_from(fitted, restriction, nearest)

    def _follow(self, distance: float, *, thorough: bool = False) -> float:
        """The height at a distance, from as few climbs as the doubts allow."""
        fits = []
        for fit in self._climbs(distance):
            fits.append(fit)
            is_firm = fit.status == Status.CONVERGED and len(fits) == 1 and not thorough
            if is_firm or not (self._doubtful or math.isnan(self._height(fit))):
                break
        if math.isnan(self._height(best_of(fits))):
            fits.append(fit_restricted(self.fitted, self._restriction(distance)))
        return self._record(distance, best_of(fits))

    def _crossing(self) -> float:
        """Where the profile next reaches the level, going on from the outermost accepted fit."""
        low = max(self._accepted)
        heights = {low: self._height(self._accepted[low])}

        def excess(distance: float) -> float:
            if distance not in heights:
                heights[distance] = self._follow(distance)
            return heights[distance] - self.level

        def step_from(distance: float) -> float:
            # The root of the deviance is nearly straight, so aim just past where it would cross.
            growth = min(max(1.05 * self.level / (heights[distance] + 1e-9), 1.1), _MOST_GROWTH)
            return min(distance * growth or self.guess, self.furthest)

        high, failures = step_from(low), 0
        while not excess(high) >= 0:
            if math.isnan(heights[high]):
                failures, high = failures + 1, (low + high) / 2
                if failures > _MOST_FAILURES:
                    return math.nan
                continue
            rise = heights[high] ** 2 - heights[low] ** 2
            if high >= self.furthest or (high >= self.far and abs(rise) < SAME_MAXIMUM):
                return math.inf
            low, high = high, step_from(high)
        tolerance = _PRECISION * self.guess
        try:
            found: Any = optimize.brentq(excess, low, high, xtol=tolerance, disp=False)
        except ValueError:  # A fit on the way failed.
            return math.nan
        return float(found)

    def _search(self, distance: float) -> tuple[RestrictedFit, float]:
        """The fit that `lr_test` would use at a distance, and its height."""
        fit = fit_restricted(self.fitted, self._restriction(distance))
        self._doubtful |= fit.doubtful
        return fit, self._record(distance, fit)

    def _next_end(self) -> tuple[float, bool]:
        """The first crossing that the full search cannot better, and whether it agrees there."""
        found = math.nan
        for _ in range(_MOST_ROUNDS):
            before, found = found, self._crossing()
            if math.isinf(found) and self._doubtful:
                return found, self._search(max(self._accepted))[1] < self.level
            if not math.isfinite(found):
                return found, True
            # The search's fit is kept only afterwards, so that the two are independent.
            followed, searched = self._follow(found, thorough=True), self._search(found)[1]
            if searched < min(followed, self.level) - _AGREEMENT:
                self._doubt(_SEVERAL)
            elif abs(followed - self.level) < _AGREEMENT:
                return found, abs(searched - self.level) < _AGREEMENT
            elif found <= before + _PRECISION * self.guess:
                break  # A jump is no crossing, but this one is still there on a second approach.
        return found, False

    def _finds_more(self, end: float, distance: float) -> bool:
        """Whether a search at a distance shows that something beyond an end is accepted."""
        fit, height = self._search(distance)
        if height < self.level:
            return True
        if not np.isfinite(fit.coefficients).all():
            return False
        # Every stretch of accepted values holds a maximum, to which a rejected fit may lead.
        return self._is_accepted_beyond(end, release(self.fitted, fit.coefficients))

    def _is_accepted_beyond(self, end: float, peak: RestrictedFit) -> bool:
        """Whether an unrestricted maximum lies beyond an end, and is accepted. If so it is kept."""
        moved = self.matrix @ (peak.coefficients - self.fitted.coefficients)
        place = float(moved @ self.direction / (self.direction @ self.direction))
        return place > end and self._record(place, peak) < self.level

    def _look_for_a_gap(self, distance: float) -> None:
        """A path can step over rejected values, from one maximum to another."""
        if self._search(distance)[1] > self.level + _AGREEMENT:
            self._doubt(_SEVERAL)

    def end(
        self, *, probe: float | None = None, maxima: Callable[[], list[RestrictedFit]] = list
    ) -> float:
        """The distance at which the profile reaches the level: infinite if never, NaN if unknown.

        With `probe`, a doubtful profile is also searched at that distance, beyond its end, and
        among the likelihood's other `maxima`.
        """
        found, agrees = self._next_end()
        for _ in range(_MOST_ROUNDS):
            if probe is None or not self._doubtful:
                break
            # An estimate that runs away is at no special place, so distances from it mean little.
            stride = min(found, max(abs(found - probe), self.guess))
            places = [probe, *(found + stride * each for each in _PROBES)]
            beyond = sorted(each for each in places if found < each < self.furthest)
            peaks = [self._is_accepted_beyond(found, each) for each in maxima()]
            if not any(peaks) and not any(self._finds_more(found, each) for each in beyond):
                break
            self._doubt(_SEVERAL)
            found, agrees = self._next_end()
        if probe is not None and self._doubtful and 0 < probe < found:
            self._look_for_a_gap(probe)
        if not agrees:
            self._doubt(_UNCONFIRMED)
        return found
