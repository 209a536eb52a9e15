"""The inverse Gaussian family."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Predictors, Values
from zijax.families.continuous.base import Density, information_matrix
from zijax.families.family import positive_mean
from zijax.numerics.elementary import capped_exp, logaddexp
from zijax.numerics.saddlepoint import HALF_LOG_TWO_PI
from zijax.numerics.tails import capped_expm1, log_complement, log_mills, normal_log_tails


def _arguments(u: Values, at: Predictors) -> tuple[Values, Values]:
    """a and b in P(Y ≤ y) = Φ(a) + φ(a) M(b), where M is Mills' ratio."""
    scale, excess = capped_exp(-(u + at["dispersion"]) / 2), capped_expm1(u - at["base"])
    return scale * excess, scale * (excess + 2)


def _log_terms(u: Values, at: Predictors) -> tuple[Values, Values, Values, Values]:
    """log Φ(a), log Φ(−a), and the log of φ(a) M(b) over each."""
    a, b = _arguments(u, at)
    lower, upper = normal_log_tails(a)
    # Over the smaller tail φ(a) cancels exactly.
    over_smaller = log_mills(b) - log_mills(jnp.where(a < 0, -a, a))
    extra = log_mills(b) - a * a / 2 - HALF_LOG_TWO_PI
    return (
        lower,
        upper,
        jnp.where(a < 0, over_smaller, extra - lower),
        jnp.where(a < 0, extra - upper, over_smaller),
    )


class InverseGaussian(Density):
    """The inverse Gaussian family, `family="invgauss"`, for positive amounts.

        π(y) = exp(−(y − μ)² / (2φμ²y)) / √(2πφy³)        y > 0
        E[Y] = μ        Var[Y] = φμ³

    The part `base` is log μ, and `dispersion` is log φ. It has no zeros of its own: use
    `inflation="hurdle"` or `zijax.models.Threshold` for data with zeros, and `"none"` for data
    without.

    Examples:
        The density at 0.5, 1 and 3, for μ = 2 and φ = 0.5:

        >>> import numpy as np
        >>> import zijax as zj
        >>> family = zj.families.InverseGaussian()
        >>> model = dict(family=family, inflation="none", dispersion=np.log(0.5))
        >>> print(np.exp(zj.logpmf(np.array([0.5, 1, 3]), np.log(2), **model)).round(3))
        [0.518 0.439 0.1  ]
    """

    @property
    def name(self) -> str:
        return "invgauss"

    def log_bell(self, u: Values, at: Predictors) -> Values:
        return -0.5 * (_arguments(u, at)[0] ** 2 + u + at["dispersion"]) - HALF_LOG_TWO_PI

    def peak(self, at: Predictors) -> Values:
        return at["base"] - jnp.arcsinh(capped_exp(at["base"] + at["dispersion"]) / 2)

    def log_tails(self, u: Values, at: Predictors) -> tuple[Values, Values]:
        lower, upper, over_lower, over_upper = _log_terms(u, at)
        return logaddexp(lower, lower + over_lower), upper + log_complement(over_upper)

    def tail_moments(self, u: Values, upper: bool, at: Predictors) -> tuple[Values, Values]:
        *_, over_lower, over_upper = _log_terms(u, at)
        mean = self.mean(at)
        first = mean / jnp.tanh(-over_upper / 2) if upper else mean * jnp.tanh(-over_lower / 2)
        edge = 2 * jnp.exp(u) * self.signed_hazard(u, upper, at)
        second = mean * mean * (1 + jnp.exp(at["dispersion"]) * (first + edge))
        # The sum cancels far down the lower tail, where these bounds are tight.
        return first, second if upper else jnp.clip(second, first * first, first * jnp.exp(u))

    def variance(self, at: Predictors) -> Values:
        return jnp.exp(3 * at["base"] + at["dispersion"])

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        # Michael, Schucany and Haas: a χ² draw has two roots, μe^∓gap, and a coin picks one.
        noise_key, coin_key = jax.random.split(key)
        spread = jnp.exp((at["base"] + at["dispersion"]) / 2)
        noise = jax.random.normal(noise_key, spread.shape, spread.dtype)
        gap = 2 * jnp.arcsinh(jnp.abs(noise) * spread / 2)
        larger = jax.random.bernoulli(coin_key, jax.nn.sigmoid(-gap))
        return self.response(at["base"] + jnp.where(larger, gap, -gap))

    def information(self, at: Predictors) -> Values:
        return information_matrix(jnp.exp(-at["base"] - at["dispersion"]), 0.0, 0.5)

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        inverse = jnp.where(y > 0, 1 / jnp.where(y > 0, y, 1), 0)
        return {**super().start_statistics(y, trials), "inverse": inverse}

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        mean = positive_mean(means, "y")
        phi = jnp.maximum(positive_mean(means, "inverse") - 1 / mean, 1e-6 / mean)
        return {"base": jnp.log(mean), "dispersion": jnp.log(phi)}
