"""The normal and log-normal families."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Predictors, Values
from zijax.families.continuous.base import Density, information_matrix, unit_key
from zijax.families.family import positive_mean
from zijax.numerics.elementary import capped_exp
from zijax.numerics.saddlepoint import HALF_LOG_TWO_PI
from zijax.numerics.tails import normal_log_tails


class _Gaussian(Density):
    """A family whose coordinate is normal, with log standard deviation `dispersion`."""

    def _standardised(self, u: Values, at: Predictors) -> Values:
        return (u - self.peak(at)) * capped_exp(-at["dispersion"])

    def log_bell(self, u: Values, at: Predictors) -> Values:
        return -0.5 * self._standardised(u, at) ** 2 - at["dispersion"] - HALF_LOG_TWO_PI

    def log_tails(self, u: Values, at: Predictors) -> tuple[Values, Values]:
        return normal_log_tails(self._standardised(u, at))

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        centre = self.peak(at)
        noise = jax.random.normal(key, centre.shape, centre.dtype)
        return self.response(centre + jnp.exp(at["dispersion"]) * noise)


def _rounding_of(square: Values) -> Values:
    """The least variance that can be told from a mean square."""
    return jnp.where(square > 0, 16 * jnp.finfo(square.dtype).eps * square, 1)


def _log_deviation(mean: Values, square: Values) -> Values:
    """The log standard deviation, kept finite where all the values are equal."""
    return 0.5 * jnp.log(jnp.maximum(square - mean * mean, _rounding_of(square)))


class Normal(_Gaussian):
    """Real values with mean `base` and log standard deviation `dispersion`."""

    @property
    def positive(self) -> bool:
        return False

    def peak(self, at: Predictors) -> Values:
        return at["base"]

    def tail_moments(self, u: Values, upper: bool, at: Predictors) -> tuple[Values, Values]:
        variance = self.variance(at)
        shift = variance * self.signed_hazard(u, upper, at)
        mean = at["base"] + shift
        return mean, variance + at["base"] * mean + u * shift

    def mean(self, at: Predictors) -> Values:
        return at["base"]

    def log_mean(self, at: Predictors) -> Values:
        return jnp.log(at["base"])

    def variance(self, at: Predictors) -> Values:
        return jnp.exp(2 * at["dispersion"])

    def information(self, at: Predictors) -> Values:
        return information_matrix(jnp.ones_like(at["base"]) / self.variance(at), 0.0, 2.0)

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        mean, square = positive_mean(means, "y"), positive_mean(means, "square")
        log_sigma = _log_deviation(mean, square)
        # Values that are all equal have no spread to measure by, but they have a size.
        varies = square - mean * mean > _rounding_of(square)
        unit = jnp.where(varies | (square == 0), jnp.exp(log_sigma), jnp.sqrt(square))
        return {"base": mean, "dispersion": log_sigma, unit_key("base"): unit}


class LogNormal(_Gaussian):
    """Positive values with log mean `base`. `dispersion` is the log of σ, the deviation of log Y.

    The mean of log Y is `base` − σ²/2.
    """

    def peak(self, at: Predictors) -> Values:
        return at["base"] - 0.5 * capped_exp(2 * at["dispersion"])

    def tail_moments(self, u: Values, upper: bool, at: Predictors) -> tuple[Values, Values]:
        z, sigma = self._standardised(u, at), jnp.exp(at["dispersion"])
        area, first, second = (normal_log_tails(z - power * sigma)[upper] for power in range(3))
        return (
            jnp.exp(at["base"] + first - area),
            jnp.exp(2 * at["base"] + sigma * sigma + second - area),
        )

    def variance(self, at: Predictors) -> Values:
        return jnp.exp(2 * at["base"]) * jnp.expm1(jnp.exp(2 * at["dispersion"]))

    def information(self, at: Predictors) -> Values:
        square = jnp.exp(2 * at["dispersion"])
        return information_matrix(jnp.ones_like(at["base"]) / square, -1.0, 2 + square)

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        u = self.coordinate(y)
        return {**super().start_statistics(y, trials), "log": u, "log_square": u * u}

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        centre = positive_mean(means, "log")
        log_sigma = _log_deviation(centre, positive_mean(means, "log_square"))
        return {"base": centre + 0.5 * jnp.exp(2 * log_sigma), "dispersion": log_sigma}
