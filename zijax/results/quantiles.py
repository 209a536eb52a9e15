"""Quantiles of the response: the least y with F(y) ≥ q, for any model's cdf F.

The search reads nothing but values of F. So it serves masses, gaps and negative values, and an F
that is averaged over group effects or over a posterior's draws.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from zijax.errors import InputError
from zijax.families.base import excludes
from zijax.frames.deferred import special
from zijax.frames.limits import listed_numbers
from zijax.models.base import Model
from zijax.models.limited import unlimited, without_limits
from zijax.models.pseudo import require_likelihood
from zijax.results.averaging import cdf_at
from zijax.results.group_predictors import Moments, pairs_in
from zijax.running.rowwise import quantity

_LARGEST_LEVEL = 1 - 1e-9  # Beyond it, rounding in F leaves few digits of the upper tail.
_TIE = 1e-12  # Of the smaller tail. An F this near to q has reached it.
_ROUNDING = 16 * np.finfo(float).eps
_WIDTH = 1e-13  # Relative, of a bracket that has closed.
_TINY = 1e-300  # XLA takes a subnormal number for 0.
_GROWTH = 4  # Of the step, until a quantile is bracketed.


def checked_levels(q: Any) -> np.ndarray:
    """The `q=` argument as an array, which has no axes if it is one number."""
    if q is None:
        raise InputError('which="quantile" needs q=, such as 0.5 or [0.05, 0.95].')
    levels = listed_numbers(q, "q=")
    is_list = levels.dtype.kind in "iuf" and levels.ndim <= 1 and levels.size
    if not (is_list and ((levels > 0) & (levels <= _LARGEST_LEVEL)).all()):
        raise InputError(f"q= takes probabilities above 0 and at most 1 - 1e-9, not {q!r}.")
    return levels.astype(float)


class _Brackets:
    """A bracket (low, high] around each row's quantile, which every value of F narrows."""

    def __init__(
        self, cdf: Callable[[np.ndarray, np.ndarray], np.ndarray], level: np.ndarray
    ) -> None:
        self._cdf, self._level, count = cdf, level, len(level)
        self._tie = _TIE * np.minimum(level, 1 - level) + _ROUNDING * level
        self.low, self.high = np.full(count, -np.inf), np.full(count, np.inf)
        self.points, self.misses = np.full((2, 2, count), np.nan)
        """The last two values of y, the latest first, and F − q at them."""
        self.reached, self.tied = np.zeros((2, count), bool)

    def probe(self, rows: np.ndarray, y: Any) -> None:
        """Evaluate F in some rows, inside their brackets."""
        if not len(rows):
            return
        y = np.broadcast_to(y, rows.shape)
        miss = self._cdf(rows, y) - self._level[rows]
        reached = self.reached[rows] = miss >= -self._tie[rows]
        self.tied[rows] = np.abs(miss) <= self._tie[rows]
        self.high[rows[reached]], self.low[rows[~reached]] = y[reached], y[~reached]
        self.points[:, rows] = y, self.points[0, rows]
        self.misses[:, rows] = miss, self.misses[0, rows]

    def _between_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The next count to try in each row, and whether there is any left."""
        middle = np.floor(self.low / 2 + self.high / 2)
        return middle, np.isinf(self.high) | ((self.low < middle) & (middle < self.high))

    def _between_amounts(self, halved: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Likewise: by a secant while that makes progress, or else by halving on a log scale."""
        low, high, (y, earlier), (miss, before) = self.low, self.high, self.points, self.misses
        near, far = np.sort(np.abs([low, high]), axis=0)
        # From an end at 0 there is no geometric mean, so the other end falls ever faster.
        falling = far * np.clip(np.minimum(far, np.abs(y / earlier)) ** 2, 1e-8, 0.25)
        middle = np.sign(low + high) * np.where(near > _TINY, near**0.5 * far**0.5, falling)
        secant = y - miss * (y - earlier) / (miss - before)
        usable = (low < secant) & (secant < high) & (halved | (np.abs(miss) < np.abs(before) / 2))
        is_open = np.isinf(far) | ((far - near > _WIDTH * far) & (far > 1e9 * _TINY))
        return np.where(usable, secant, middle), is_open & ~self.tied, ~usable

    @np.errstate(all="ignore")
    def run(self, centre: np.ndarray, spread: np.ndarray, *, whole: bool) -> np.ndarray:
        """The quantiles, from a rough centre and spread of each distribution."""
        self.probe(np.arange(len(centre)), 0.0)
        if whole:
            self.low[self.reached] = -1
        else:
            self.probe(np.flatnonzero(self.reached & ~self.tied), -_TINY)
        start = centre + special.ndtri(self._level) * spread
        start, step = (np.floor(start), np.ceil(spread / 2)) if whole else (start, spread / 2)
        rows = np.flatnonzero((self.low < start) & (start < self.high) & ~self.tied)
        self.probe(rows, start[rows])
        halved = np.ones(len(centre), bool)
        while True:
            if whole:
                guess, is_open = self._between_counts()
            else:
                guess, is_open, halved = self._between_amounts(halved)
            further = np.where(self.reached, self.high - step, self.low + step)
            guess = np.where(self.high - self.low > 2 * step, further, guess)
            # A step can be lost in rounding beside a vast mean, or overflow.
            is_open &= np.isfinite(guess) & np.isfinite(step)
            if not is_open.any():
                break
            rows = np.flatnonzero(is_open & (self.low < guess) & (guess < self.high))
            self.probe(rows, guess[rows])
            step = step * _GROWTH
        # A bracket that has closed around a whole number has found a mass there.
        has_mass = ~self.tied & (np.floor(self.high) > self.low)
        return np.where(has_mass, np.floor(self.high), self.high)


def are_counts(model: Model) -> np.ndarray:
    """For each response, whether it takes only whole values."""
    flags = model.discrete | (excludes(model, 1e6 + 0.5, 2e6) & ~excludes(model, 1e6, 2e6))
    return np.broadcast_to(flags, model.event_shape or 1)


def quantiles(model: Model, levels: np.ndarray, at: Moments, draws: int = 1) -> np.ndarray:
    """(rows, levels, responses).

    `at` holds each row's `draws` in turn, and F is the average over them.
    """
    require_likelihood(model, "A quantile")
    model, at = unlimited(model), without_limits(at)  # As for every other prediction.
    count, width = len(at[model.parts[0]]) // draws, max(model.event_shape, default=1)
    plain = {name: each for name, each in at.items() if name not in pairs_in(at)}
    mean, variance = (
        np.median(quantity(model, which, plain).reshape(count, draws, width), axis=1)
        for which in ("mean", "variance")
    )
    centre = np.where(np.isfinite(mean), mean, 1)
    spread = np.where(np.isfinite(variance) & (variance > 0), variance, 1) ** 0.5
    is_count: list[bool] = are_counts(model).tolist()
    has_predictors = ~np.isnan(at[model.parts[0]].reshape(count, draws)).any(axis=1)
    known, found = np.flatnonzero(has_predictors), np.full((count, levels.size, width), np.nan)
    for place, response in np.ndindex(levels.size, width):

        def cdf(rows: np.ndarray, y: np.ndarray, own: int = response) -> Any:
            cells = (known[rows, None] * draws + np.arange(draws)).ravel()
            y = np.repeat(y, draws * width).reshape(len(cells), *model.event_shape)
            values = cdf_at(model, y, {name: each[cells] for name, each in at.items()})
            return values.reshape(len(rows), draws, width)[..., own].mean(axis=1)

        search = _Brackets(cdf, np.full(len(known), levels.flat[place]))
        guides = centre[known, response], spread[known, response]
        found[known, place, response] = search.run(*guides, whole=is_count[response])
    return found


def chances_beside(model: Model, values: np.ndarray, at: Moments) -> np.ndarray:
    """(2, rows, levels, responses): F just below some `quantiles`, and at them."""
    model, at = unlimited(model), without_limits(at)
    below = values - np.where(are_counts(model), 1, 1e3 * _WIDTH * np.abs(values) + _TINY)
    found = np.full((2, *values.shape), np.nan)
    for side, place in np.ndindex(2, values.shape[1]):
        known = np.isfinite(values[:, place]).all(axis=1)
        y = (below, values)[side][known, place].reshape(known.sum(), *model.event_shape)
        chances = cdf_at(model, y, {name: each[known] for name, each in at.items()})
        found[side, known, place] = chances.reshape(len(y), values.shape[2])
    return found
