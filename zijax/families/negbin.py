"""The negative binomial family."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Predictors, Values, broadcast_predictors, slopes
from zijax.families.classical import Classical, negbin_log_tails
from zijax.families.family import (
    LogLinked,
    ZeroMass,
    log_variance_ratio,
    positive_mean,
    untruncated_mean,
)
from zijax.numerics import sampling
from zijax.numerics.elementary import (
    capped_exp,
    capped_exponent,
    horner,
    log1mexp,
    log_softplus,
    sigmoids,
    softplus,
)
from zijax.numerics.gamma import log_factorial, log_rising_ratio


def _size_information(eta: Values, log_theta: Values) -> Values:
    """The expected information about log θ, at a cost that does not grow with the mean.

    The score is a sum of orthogonal (Meixner) polynomials, so its variance is
    θ² Σ (k − 1)! pᵏ / (k θ(θ + 1)…(θ + k − 1)) over k ≥ 2, with p = μ/(μ + θ). That series is slow
    as p nears 1, but it equals θ² ∫ (1 − t)^(θ − 1) (−log(1 − pt) − pt) dt/t over (0, 1), and
    with 1 − t = exp(−eˣ/θ) the trapezoid rule in x is good to seven digits or more.
    """
    p, q = sigmoids(eta - log_theta)
    theta, lowest, nodes = jnp.exp(log_theta), jnp.clip(log_theta - 18, -37, -18), 256
    step = (4 - lowest) / nodes

    def add(index: Values, total: Values) -> Values:
        x = lowest + step * jnp.asarray(index, eta.dtype)
        decay = jnp.exp(x - log_theta)
        t = -jnp.expm1(-decay)
        z = p * t
        series = z * horner(z, [1 / (j + 2) for j in range(12)])
        excess = jnp.where(z < 0.05, series, -jnp.log(q + p * jnp.exp(-decay)) / z - 1)
        return total + jnp.exp(x - jnp.exp(x)) * excess

    total = jax.lax.fori_loop(jnp.int32(0), jnp.int32(nodes), add, jnp.zeros_like(p))
    return theta * p * step * total


class NegativeBinomial(Classical, LogLinked):
    """The negative binomial with a quadratic variance (NB2), `family="negbin"`.

        π_y = Γ(y + θ) / (Γ(θ) y!) · (θ/(θ + μ))^θ · (μ/(θ + μ))ʸ        y = 0, 1, 2, …
        E[Y] = μ        Var[Y] = μ + μ²/θ

    The part `base` is log μ, and `dispersion` is log θ. It tends to the Poisson as θ → ∞.

    Examples:
        The probabilities of 0 to 3 at μ = 2 and θ = 3:

        >>> import numpy as np
        >>> import zijax as zj
        >>> family = zj.families.NegativeBinomial()
        >>> model = dict(family=family, inflation="none", dispersion=np.log(3))
        >>> print(np.exp(zj.logpmf(np.arange(4), np.log(2), **model)).round(3))
        [0.216 0.259 0.207 0.138]
    """

    @property
    def name(self) -> str:
        return "negbin"

    @property
    def parts(self) -> tuple[str, ...]:
        return ("base", "dispersion")

    @property
    def single_peaked(self) -> bool:
        return True

    def log_size(self, at: Predictors) -> Values:
        """log θ."""
        return at["dispersion"]

    def _log_theta(self, at: Predictors) -> Values:
        """log θ, held where θ would overflow. The distribution is the Poisson long before."""
        return capped_exponent(self.log_size(at))

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        eta, log_theta = at["base"], self._log_theta(at)
        spread = (y + jnp.exp(log_theta)) * softplus(eta - log_theta)
        return log_rising_ratio(y, log_theta) + y * eta - spread

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return -log_factorial(y)

    def zero_mass(self, at: Predictors) -> ZeroMass:
        log_theta = self._log_theta(at)
        log_ratio = at["base"] - log_theta
        rate = jnp.exp(log_theta) * softplus(log_ratio)
        return ZeroMass(-rate, log1mexp(rate, log_theta + log_softplus(log_ratio)))

    def variance(self, at: Predictors) -> Values:
        return self.mean(at) + capped_exp(2 * at["base"] - self.log_size(at))

    def log_tails(self, count: Values, at: Predictors) -> tuple[Values, Values]:
        theta = jnp.exp(self._log_theta(at))
        return negbin_log_tails(count, capped_exp(at["base"]) / theta, theta)

    def sample_positive(self, key: PRNGKeyArray, at: Predictors) -> Values:
        # A Poisson process with a gamma rate. Its first event raises the gamma's shape to θ + 1,
        # which keeps the draw from underflowing however small θ is.
        first_key, gamma_key, rest_key = jax.random.split(key, 3)
        log_theta = self._log_theta(at)
        theta, log_growth = jnp.exp(log_theta), softplus(at["base"] - log_theta)
        left = sampling.time_left(first_key, theta * log_growth)
        shape = jnp.broadcast_to(theta + 1, left.shape)
        rate = shape * jnp.expm1(left * log_growth) * sampling.relative_gamma(gamma_key, shape)
        return 1 + sampling.poisson(rest_key, rate)

    def information(self, at: Predictors) -> Values:
        at = broadcast_predictors(at)
        log_theta, changes = slopes(self._log_theta, at, self.parts)
        changes = jnp.moveaxis(changes, 0, -1)
        # The log mean and log θ are orthogonal.
        for_mean = jnp.exp(at["base"] - softplus(at["base"] - log_theta))
        for_size = _size_information(at["base"], log_theta)[..., None, None]
        return (
            (for_size * changes[..., :, None] * changes[..., None, :]).at[..., 0, 0].add(for_mean)
        )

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


class NegativeBinomial1(NegativeBinomial):
    """The negative binomial with a linear variance (NB1), `family="negbin1"`.

        π_y = Γ(y + μ/α) / (Γ(μ/α) y!) · αʸ / (1 + α)^(y + μ/α)        y = 0, 1, 2, …
        E[Y] = μ        Var[Y] = μ(1 + α)

    The part `base` is log μ, and `dispersion` is log α. It tends to the Poisson as α → 0.

    Examples:
        The probabilities of 0 to 3 at μ = 2 and α = 3:

        >>> import numpy as np
        >>> import zijax as zj
        >>> family = zj.families.NegativeBinomial1()
        >>> model = dict(family=family, inflation="none", dispersion=np.log(3))
        >>> print(np.exp(zj.logpmf(np.arange(4), np.log(2), **model)).round(3))
        [0.397 0.198 0.124 0.083]
    """

    @property
    def name(self) -> str:
        return "negbin1"

    def log_size(self, at: Predictors) -> Values:
        return at["base"] - at["dispersion"]

    def _spreads_when_rare(self, at: Predictors) -> Values | bool:
        return True  # As a logarithmic series.

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        excess = jnp.maximum(jnp.expm1(log_variance_ratio(means)), 0.1)
        return {"base": jnp.log(untruncated_mean(means)), "dispersion": jnp.log(excess)}

    def limit(self, part: str, upward: bool) -> str | None:
        if part != "dispersion" or upward:
            return None
        return (
            "The counts show no overdispersion, so α runs to 0: this is the Poisson limit, and "
            'the other estimates are the Poisson fit\'s. Use family="poisson".'
        )
