"""A posterior whose rows are evaluated in float32, and how far that is from the exact one.

Three things keep the digits that a sampler's energies need:

- The rows' values are added up in float64.
- Each predictor is its value at the mode plus a move, so large coefficients do not cancel.
- Those values are dithered. Rows with equal predictors, as under a constant dispersion, would
  otherwise round alike, and their error would grow with their number and not with its square root.

What is left is measured, as the standard deviation over the posterior of the log-density's error.
To first order, no posterior mean moves by more than that many of its own standard deviations.
"""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from zijax.bayes.chains import natural_draws
from zijax.bayes.density import (
    Origin,
    Standardising,
    Target,
    likelihood_and_score,
    without_variances,
)
from zijax.bayes.layout import pack_rows
from zijax.engine.rough import in_float32
from zijax.errors import InputError
from zijax.frames import Dataset
from zijax.running.programs import plainly_compiled
from zijax.terms.chunks import Shape

_DOUBTFUL_ERROR, _LARGEST_ERROR = 0.05, 0.2
_PROBES, _CHECKED_DRAWS = 16, 64
# The dither spans thousands of float32's steps, but only a share of a predictor's own uncertainty.
_WIDEST_DITHER, _DITHER_SHARE, _DITHER_PROBES = 2e-4, 0.1, 4
_CAUSES = "Large counts, large weights and a covariate that is far from centred can cause this."

_pass = plainly_compiled(likelihood_and_score)


def _likelihoods(target: Target, points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
    return np.array([float(_pass(target, point)[0]) for point in points])


def _probes(exact: Target, whitening: Standardising, random: np.random.Generator) -> np.ndarray:
    """The mode, then draws from the normal approximation, drawn in if they hit a wall."""
    white = random.standard_normal((1 + _PROBES, len(whitening.centre)))
    white[0] = 0
    points = natural_draws(exact, whitening, white[None])[0]
    floor = _likelihoods(exact, points[:1])[0] - 4 * white.shape[1] - 10
    doubted = np.arange(1, len(points))
    for _ in range(40):
        doubted = doubted[~(_likelihoods(exact, points[doubted]) > floor)]
        points[doubted] = (points[doubted] + points[0]) / 2
    return points


def _measured_from(dataset: Dataset, points: np.ndarray, random: np.random.Generator) -> Dataset:
    """The rows, with their dithered predictors at the first point as their offsets."""
    effects = sum(len(each.levels) for each in dataset.groups)
    variances = points.shape[1] - dataset.width - effects
    origin, *others = without_variances(points[: 1 + _DITHER_PROBES], dataset.width, variances)
    at, moves = dataset.predictors(origin), dataset.as_rows().moves(np.array(others) - origin)
    offsets = {}
    for part, move in moves.items():
        width = np.minimum(_DITHER_SHARE * np.abs(move).mean(axis=0), _WIDEST_DITHER)
        offsets[part] = at[part] + width * random.uniform(-1, 1, dataset.size)
    return replace(dataset, offsets=dataset.offsets | offsets)


class Rounded:
    """The float32 `target` for an exact one, whose rows are those of `dataset`."""

    def __init__(self, exact: Target, dataset: Dataset, whitening: Standardising) -> None:
        # The user's generator is left alone, so that a seed starts alike in either precision.
        random = np.random.default_rng(0)
        self._exact, self._points = exact, _probes(exact, whitening, random)
        shape, origin = Shape(*exact.rows.weights.shape), self._points[0]
        rows = pack_rows(_measured_from(dataset, self._points, random), shape).rows
        model, rows = in_float32((exact.model, rows))
        target = replace(exact, model=model, rows=rows, origin=Origin(origin, 0 * origin))
        try:
            score = np.asarray(_pass(target, origin)[1])
        except TypeError as error:
            raise InputError(
                f"The model ({model.name}) cannot be evaluated in float32: {error} Make its "
                "functions follow their arguments' dtype, or leave out dtype=."
            ) from error
        # This undoes, to first order, both the dither and the rounding of the data.
        tilt = np.asarray(_pass(exact, origin)[1]) - score
        if not np.isfinite(tilt).all():
            raise InputError(
                "In float32 the log-density's gradient is not finite at the mode. Some value may "
                "be beyond its range, or may round to the edge of the support. Leave out dtype=."
            )
        self.target = replace(target, origin=jax.device_put(Origin(origin, tilt)))

    def error(self, points: Float[np.ndarray, "n d"]) -> float:
        """The standard deviation of the log-density's error, over some natural points."""
        with np.errstate(all="ignore"):
            errors = _likelihoods(self.target, points) - _likelihoods(self._exact, points)
            return float(np.nan_to_num(errors.std(ddof=1), nan=np.inf, posinf=np.inf))

    def tolerable_error(self) -> float:
        """The error about the mode, unless it is too large for sampling to be worth starting."""
        if (error := self.error(self._points[1:])) > _LARGEST_ERROR:
            raise InputError(
                f"float32 is too coarse for this posterior: it rounds the log-density by about "
                f"{error:.2g}, and the limit is {_LARGEST_ERROR}. {_CAUSES} Leave out dtype=."
            )
        return error

    def notes(self, draws: Float[np.ndarray, "chains draws d"]) -> list[str]:
        """A doubt, if the error is large over the draws themselves."""
        flat = draws.reshape(-1, draws.shape[-1])
        places = np.linspace(0, len(flat) - 1, min(_CHECKED_DRAWS, len(flat))).astype(int)
        if (error := self.error(flat[places])) <= _DOUBTFUL_ERROR:
            return []
        return [
            f"float32 rounded the log-density by about {error:.2g}, so a posterior mean may be off "
            f"by that many standard deviations. {_CAUSES} Leave out dtype=."
        ]
