"""The normal and log-normal families."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Predictors, Values, unit_key
from zijax.families.continuous.base import Density, information_matrix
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
    """The normal family, `family="normal"`, for tobit and two-part models.

        π(y) = exp(−(y − μ)² / (2σ²)) / (σ√(2π))
        E[Y] = μ        Var[Y] = σ²

    The part `base` is μ itself, and `dispersion` is log σ. It has no mass at zero: use
    `inflation="hurdle"` or `zijax.models.Threshold` for data with one, and `"none"` for data
    without.

    Examples:
        The density at 0.5, 1 and 3, for μ = 2 and σ = 3:

        >>> import numpy as np
        >>> import zijax as zj
        >>> family = zj.families.Normal()
        >>> model = dict(family=family, inflation="none", dispersion=np.log(3))
        >>> print(np.exp(zj.logpmf(np.array([0.5, 1, 3]), 2.0, **model)).round(3))
        [0.117 0.126 0.126]
    """

    @property
    def positive(self) -> bool:
        return False

    def link_name(self, part: str) -> str | None:
        return "identity" if part == "base" else super().link_name(part)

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
    """The log-normal family, `family="lognormal"`, for positive amounts.

        π(y) = exp(−(log y − log μ + σ²/2)² / (2σ²)) / (yσ√(2π))        y > 0
        E[Y] = μ        Var[Y] = μ²(exp(σ²) − 1)

    The part `base` is log μ, which is σ²/2 above the mean of log Y. `dispersion` is log σ, for σ
    the standard deviation of log Y. It has no zeros of its own: use `inflation="hurdle"` or
    `zijax.models.Threshold` for data with zeros, and `"none"` for data without.

    Examples:
        The density at 0.5, 1 and 3, for μ = 2 and σ = 0.8:

        >>> import numpy as np
        >>> import zijax as zj
        >>> family = zj.families.LogNormal()
        >>> model = dict(family=family, inflation="none", dispersion=np.log(0.8))
        >>> print(np.exp(zj.logpmf(np.array([0.5, 1, 3]), np.log(2), **model)).round(3))
        [0.41  0.447 0.11 ]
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
