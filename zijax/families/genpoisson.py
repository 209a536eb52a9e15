"""The generalised Poisson family."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp

from zijax.families.base import Predictors, Values
from zijax.families.family import LogLinked, ZeroMass, log_variance_ratio
from zijax.numerics.elementary import capped_exp, log1mexp, log_sigmoids, logaddexp
from zijax.numerics.gamma import log_factorial
from zijax.numerics.logarithm import log, log1p
from zijax.numerics.tabulated import Table, add_terms, from_table, indices

# A support that reaches this count has a total of 1 to rounding, for any λ ≥ −1.
_SHORT = 24
_LOG_FACTORIALS = tuple(math.lgamma(k + 1) for k in range(_SHORT))


def _short_sum(theta: Values, lam: Values, power: Values | int) -> Table:
    """Σ (k − 1)^`power` π_k/π₁ over k > 1, where λ < 0 ends the support before `_SHORT`.

    The terms are relative to that at 1, so that θ can underflow. The loop stops at the end of the
    longest support, so it costs nothing if no row is under-dispersed.
    """

    def term(k: Values) -> Table:
        log_divisor = jnp.asarray(_LOG_FACTORIALS, k.dtype)[k.astype(int)]
        inside = theta + lam * k > 0
        rate = jnp.where(inside, theta + lam * k, 1)
        value = jnp.where(inside, jnp.exp((k - 1) * (log(rate) - lam) - log_divisor), 0)
        # The term is a power of the rate, times exp(−λ(k − 1)).
        value, inverse = value * (k - 1) ** power, 1 / rate
        slope = (k - 1) * value * inverse
        bend = (k - 2) * slope * inverse
        return {
            (): value,
            (0,): slope,
            (1,): k * slope - (k - 1) * value,
            (0, 0): bend,
            (0, 1): k * bend - (k - 1) * slope,
            (1, 1): k * k * bend - (k - 1) * (2 * k * slope - (k - 1) * value),
        }

    longest = jnp.where(lam < 0, theta / -lam, 0).max(initial=0)
    stop = jnp.minimum(longest + 1, _SHORT).astype(int)
    return add_terms(term, 2, stop, dict.fromkeys(indices(2), jnp.zeros_like(theta)))


class _Parameters(NamedTuple):
    """Consul's θ and λ."""

    log_theta: Values
    theta: Values
    lam: Values

    def log_term(self, y: Values) -> Values:
        """log of θ(θ + λy)^(y − 1) e^(−θ − λy), which is 0 once y > 1 and θ + λy ≤ 0."""
        rate = self.theta + self.lam * y
        power = (y - 1) * log(jnp.where((y > 1) & (rate > 0), rate, 1))
        value = jnp.where(y > 0, self.log_theta + power, 0) - rate
        return jnp.where((y > 1) & (rate <= 0), -jnp.inf, value)

    @property
    def short(self) -> Values:
        return self.theta + _SHORT * self.lam < 0

    def _short_sum(self, power: int) -> Values:
        # Any other row stands in as one whose support ends at 1.
        theta, lam = jnp.where(self.short, self.theta, 1), jnp.where(self.short, self.lam, -1)
        return from_table(_short_sum, theta, lam, fixed=(power,))

    def _log_short_total(self) -> Values:
        """Of the terms at y > 0, in a short support."""
        first = self.log_theta - jnp.where(self.short, self.theta + self.lam, 0)
        return first + log1p(self._short_sum(0))

    def short_moments(self) -> tuple[Values, Values]:
        """The mean and the variance of the positive counts, in a short support."""
        rest, first, second = map(self._short_sum, range(3))
        excess = first / (1 + rest)
        return 1 + excess, second / (1 + rest) - excess * excess

    def log_total(self) -> Values:
        """The log of the sum of all the terms."""
        total = jnp.where(self.short, logaddexp(-self.theta, self._log_short_total()), 0)
        return jnp.where(self.lam >= -1, total, jnp.nan)

    def log_positive(self) -> Values:
        """The log of the sum of the terms at y > 0."""
        total = jnp.where(self.short, self._log_short_total(), log1mexp(self.theta, self.log_theta))
        return jnp.where(self.lam >= -1, total, jnp.nan)


def _shape(at: Predictors) -> _Parameters:
    log_theta = at["base"] - at["dispersion"] / 2
    return _Parameters(log_theta, capped_exp(log_theta), -jnp.expm1(-at["dispersion"] / 2))


class GeneralizedPoisson(LogLinked):
    """Consul's generalised Poisson, `family="genpoisson"`, for over- or under-dispersion.

    With θ = μ/√φ and λ = 1 − 1/√φ,

        π_y = θ (θ + λy)^(y − 1) exp(−θ − λy) / y!        y = 0, 1, 2, …
        E[Y] = μ        Var[Y] = φμ

    The part `base` is log μ, and `dispersion` is log φ. It is the Poisson at φ = 1, and NaN for φ <
    ¼.

    With φ < 1 the support ends where θ + λy reaches 0. The probabilities are then rescaled to sum
    to 1, and the mean and variance are those of the rescaled distribution.

    Examples:
        The probabilities of 0 to 3 at μ = 2 and φ = 4:

        >>> import numpy as np
        >>> import zijax as zj
        >>> family = zj.families.GeneralizedPoisson()
        >>> model = dict(family=family, inflation="none", dispersion=np.log(4))
        >>> print(np.exp(zj.logpmf(np.arange(4), np.log(2), **model)).round(3))
        [0.368 0.223 0.135 0.086]
    """

    @property
    def name(self) -> str:
        return "genpoisson"

    @property
    def parts(self) -> tuple[str, ...]:
        return ("base", "dispersion")

    @property
    def range_note(self) -> str:
        return (
            "The generalised Poisson needs a variance of at least a quarter of its mean, and has a "
            'largest count when under-dispersed. family="compoisson" has neither limit.'
        )

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        shape = _shape(at)
        return shape.log_term(y) - shape.log_total()

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return -log_factorial(y)

    def zero_mass(self, at: Predictors) -> ZeroMass:
        shape = _shape(at)
        return ZeroMass(*log_sigmoids(-shape.theta - shape.log_positive()))

    def log_mean(self, at: Predictors) -> Values:
        shape = _shape(at)
        rescaled = self.zero_mass(at).l1 + jnp.log(shape.short_moments()[0])
        return jnp.where(shape.short | (shape.lam < -1), rescaled, at["base"])

    def variance(self, at: Predictors) -> Values:
        shape, (l0, l1) = _shape(at), self.zero_mass(at)
        mean, variance = shape.short_moments()
        rescaled = jnp.exp(l1) * (variance + jnp.exp(l0) * mean * mean)
        return jnp.where(shape.short, rescaled, self.mean(at) * jnp.exp(at["dispersion"]))

    def _spreads_when_rare(self, at: Predictors) -> Values | bool:
        return at["dispersion"] > 0  # As a Borel distribution.

    def nonzero_probability(self, at: Predictors) -> Callable[[Values], Values]:
        shape = _shape(at)
        log_total = shape.log_positive()
        return lambda count: jnp.exp(shape.log_term(count) - log_factorial(count) - log_total)

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        # Over-dispersed, so that every count starts inside the support.
        return {**super().start(means), "dispersion": jnp.clip(log_variance_ratio(means), 0.1, 8)}
