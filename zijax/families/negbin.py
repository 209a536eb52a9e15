"""The negative binomial family."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Predictors, Values, ZeroMass, positive_mean, untruncated_mean
from zijax.families.classical import Classical, negbin_log_tails
from zijax.numerics import sampling
from zijax.numerics.elementary import capped_exp, exponent_limit, log1mexp, log_softplus, softplus
from zijax.numerics.gamma import log_factorial, log_rising_ratio


def _log_theta(at: Predictors) -> Values:
    """log θ, held where θ would overflow. The distribution is the Poisson long before."""
    limit = exponent_limit(at["dispersion"])
    return jnp.where(at["dispersion"] > limit, limit, at["dispersion"])


class NegativeBinomial(Classical):
    """Counts with log mean `base` and variance μ + μ²/θ, where `dispersion` is log θ."""

    @property
    def name(self) -> str:
        return "negbin"

    @property
    def parts(self) -> tuple[str, ...]:
        return ("base", "dispersion")

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        eta, log_theta = at["base"], _log_theta(at)
        spread = (y + jnp.exp(log_theta)) * softplus(eta - log_theta)
        return log_rising_ratio(y, log_theta) + y * eta - spread

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return -log_factorial(y)

    def zero_mass(self, at: Predictors) -> ZeroMass:
        log_theta = _log_theta(at)
        log_ratio = at["base"] - log_theta
        rate = jnp.exp(log_theta) * softplus(log_ratio)
        return ZeroMass(-rate, log1mexp(rate, log_theta + log_softplus(log_ratio)))

    def log_mean(self, at: Predictors) -> Values:
        return at["base"]

    def mean(self, at: Predictors) -> Values:
        return jnp.exp(at["base"])

    def variance(self, at: Predictors) -> Values:
        return self.mean(at) + capped_exp(2 * at["base"] - at["dispersion"])

    def log_tails(self, count: Values, at: Predictors) -> tuple[Values, Values]:
        theta = jnp.exp(_log_theta(at))
        return negbin_log_tails(count, capped_exp(at["base"]) / theta, theta)

    def sample_positive(self, key: PRNGKeyArray, at: Predictors) -> Values:
        # A Poisson process with a gamma rate. Its first event raises the gamma's shape to θ + 1,
        # which keeps the draw from underflowing however small θ is.
        first_key, gamma_key, rest_key = jax.random.split(key, 3)
        log_theta = _log_theta(at)
        theta, log_growth = jnp.exp(log_theta), softplus(at["base"] - log_theta)
        left = sampling.time_left(first_key, theta * log_growth)
        shape = jnp.broadcast_to(theta + 1, left.shape)
        rate = shape * jnp.expm1(left * log_growth) * sampling.relative_gamma(gamma_key, shape)
        return 1 + sampling.poisson(rest_key, rate)

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        # E[Y(Y − 1)] / E[Y] = μ(1 + 1/θ), whatever happens to the zeros.
        mean = untruncated_mean(means)
        size_biased = positive_mean(means, "square") / positive_mean(means, "y") - 1
        excess = jnp.clip(size_biased / mean - 1, 0.1, 2.0)
        return {"base": jnp.log(mean), "dispersion": -jnp.log(excess)}

    def limit(self, part: str, upward: bool) -> str | None:
        if part != "dispersion":
            return None
        if upward:
            return (
                "The counts show no overdispersion, so θ runs to infinity: this is the Poisson "
                'limit, and the other estimates are the Poisson fit\'s. Use family="poisson".'
            )
        return (
            "θ runs to 0, where the positive counts follow a logarithmic series. The base mean "
            "is then not identified, though ratios of means are."
        )
