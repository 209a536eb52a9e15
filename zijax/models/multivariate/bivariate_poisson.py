"""The common-shock bivariate Poisson base."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from zijax.families import Poisson
from zijax.families.base import Predictors, Values
from zijax.families.family import ZeroMass, untruncated_mean
from zijax.models.multivariate.base import JointFamily, Moments, by_response
from zijax.numerics.elementary import capped_exp, logaddexp, sigmoids
from zijax.numerics.gamma import log_factorial
from zijax.numerics.quadrature import log_sum, series_nodes

_OWN = ("base:0", "base:1")


def _mass(part: str, at: Predictors) -> ZeroMass:
    return Poisson().zero_mass({"base": at[part]})


def _log_series(first: Values, second: Values, log_ratio: Values) -> Values:
    """log Σ rⁱ a! b! / (i! (a − i)! (b − i)!), over the i events that the counts a and b share."""
    first, second, log_ratio = jnp.broadcast_arrays(first, second, log_ratio)
    # The terms peak where r(a − i)(b − i) = i. Scaling by r/(1 + r) keeps that finite.
    r, one = sigmoids(jax.lax.stop_gradient(log_ratio))
    root = jnp.sqrt((r * (first - second)) ** 2 + 2 * r * one * (first + second) + one * one)
    both = first * second
    centre = jnp.where(both > 0, 2 * r * both / (r * (first + second) + one + root), 0)
    room = [centre + 1, jnp.maximum(first - centre, 0) + 1, jnp.maximum(second - centre, 0) + 1]
    variance = 1 / (1 / room[0] + 1 / room[1] + 1 / room[2])
    i, log_weights = series_nodes(centre, variance, 1.0, 0.0, jnp.minimum(first, second))
    ways = log_factorial(first) - log_factorial(first - i) - log_factorial(i)
    ways += log_factorial(second) - log_factorial(second - i)
    return log_sum(log_weights + ways + jnp.where(i > 0, i * log_ratio, 0))


class BivariatePoisson(JointFamily):
    """A `family=` of two counts, X₀ + S and X₁ + S, that share a shock S.

    X₀, X₁ and S are independent Poisson counts with means λ₀, λ₁ and ν:

        π_y = Σ Poisson(i; ν) Poisson(y₀ − i; λ₀) Poisson(y₁ − i; λ₁)        over i ≤ min(y₀, y₁)
        E[Y_j] = Var[Y_j] = λ_j + ν        Cov[Y₀, Y₁] = ν

    The parts `base:0`, `base:1` and `shock` are log λ₀, log λ₁ and log ν. It takes
    `inflation="multiplicative"` (an ω for each response), `"none"` or `Patterns`.

    Examples:
        The probability of the pair (1, 2), for λ₀ = 1, λ₁ = 2 and ν = 0.5:

        >>> import numpy as np
        >>> import zijax as zj
        >>> model = dict(family=zj.models.BivariatePoisson(), inflation="none")
        >>> eta, parts = (0.0, np.log(2)), {"shock": np.log(0.5)}
        >>> log_prob = zj.logpmf(np.array([1, 2]), eta, parts=parts, **model)
        >>> print(f"{np.exp(log_prob):.3f}")
        0.091
    """

    @property
    def size(self) -> int:
        return 2

    @property
    def name(self) -> str:
        return "bivariate poisson"

    @property
    def parts(self) -> tuple[str, ...]:
        return (*_OWN, "shock")

    def link_name(self, part: str) -> str | None:
        return "log"

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        first, second = y[..., 0], y[..., 1]
        series = _log_series(first, second, at["shock"] - at["base:0"] - at["base:1"])
        total = sum(capped_exp(at[part]) for part in self.parts)
        return first * at["base:0"] + second * at["base:1"] - total + series

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return -log_factorial(y).sum(axis=-1)

    def _log_ways(self, at: Predictors) -> tuple[Values, Values]:
        """Both counts are positive through a shock, or without one."""
        first, second, shock = (_mass(part, at) for part in self.parts)
        return shock.l1, shock.l0 + first.l1 + second.l1

    def log_patterns(self, at: Predictors) -> Values:
        first, second, shock = (_mass(part, at) for part in self.parts)
        unshocked = [first.l0 + second.l1, first.l1 + second.l0, first.l0 + second.l0]
        return jnp.stack([logaddexp(*self._log_ways(at)), *(shock.l0 + x for x in unshocked)])

    def mean(self, at: Predictors) -> Values:
        return by_response([jnp.exp(at[part]) + jnp.exp(at["shock"]) for part in _OWN])

    def _weights(self, log_shares: Values, at: Predictors) -> tuple[Values, Values, Values]:
        """The chances that each count is 0, its own positive count, or X + S given S > 0."""
        shares = jnp.exp(log_shares)
        with_shock, without = self._log_ways(at)
        shocked, unshocked = (shares[0] * part for part in sigmoids(with_shock - without))
        zero = by_response([shares[1] + shares[3], shares[2] + shares[3]])
        return zero, by_response([unshocked + shares[2], unshocked + shares[1]]), shocked[..., None]

    def _rates(self, at: Predictors) -> tuple[Predictors, Predictors]:
        return {"base": by_response([at[part] for part in _OWN])}, {"base": at["shock"][..., None]}

    def moments(self, log_shares: Values, at: Predictors) -> Moments:
        zero, alone, shocked = self._weights(log_shares, at)
        own, shock = self._rates(at)
        alone_mean, alone_variance = Poisson().nonzero_moments(own)
        sum_mean, sum_variance = (
            jnp.exp(own["base"]) + x for x in Poisson().nonzero_moments(shock)
        )
        mean = alone * alone_mean + shocked * sum_mean
        variance = zero * mean**2 + alone * (alone_variance + (alone_mean - mean) ** 2)
        return Moments(mean, variance + shocked * (sum_variance + (sum_mean - mean) ** 2))

    def cdf(self, y: Values, log_shares: Values, at: Predictors) -> Values:
        zero, alone, shocked = self._weights(log_shares, at)
        own, shock = self._rates(at)
        poisson = Poisson()
        # A rarer shock would be lost in the subtraction, and is a single event to that accuracy.
        shock = {"base": jnp.maximum(shock["base"], jnp.log(jnp.finfo(y.dtype).eps) / 2)}
        none, some = (jnp.exp(log_mass) for log_mass in poisson.zero_mass(shock))
        total = poisson.cdf(y, {"base": jnp.logaddexp(own["base"], shock["base"])})
        with_shock = (total - none * poisson.cdf(y, own)) / some
        return (
            jnp.where(y >= 0, zero, 0) + alone * poisson.cdf_nonzero(y, own) + shocked * with_shock
        )

    def sample(self, key: PRNGKeyArray, zeros: Bool[Array, "... size"], at: Predictors) -> Values:
        coin_key, positive_key, own_key = jax.random.split(key, 3)
        with_shock, without = self._log_ways(at)
        shocked = jax.random.bernoulli(coin_key, sigmoids(with_shock - without)[0])
        shocked = (shocked & ~zeros.any(axis=-1))[..., None]
        rates = by_response([at[part] for part in self.parts])
        positive = Poisson().sample_positive(positive_key, {"base": rates})
        summed = Poisson().sample(own_key, {"base": rates[..., :2]}) + positive[..., 2:]
        return jnp.where(shocked, summed, jnp.where(zeros, 0, positive[..., :2]))

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        totals = [
            untruncated_mean({"y": means[f"y:{j}"], "zero": means[f"zero:{j}"]}) for j in range(2)
        ]
        shock = jnp.minimum(*totals) / 4
        own = {part: jnp.log(total - shock) for part, total in zip(_OWN, totals, strict=True)}
        return {**own, "shock": jnp.log(shock)}

    def limit(self, part: str, upward: bool) -> str | None:
        if part != "shock" or upward:
            return None
        return (
            "The counts show no positive dependence beyond their zeros, so the shock vanishes. "
            'Use Independent(["poisson", "poisson"]).'
        )
