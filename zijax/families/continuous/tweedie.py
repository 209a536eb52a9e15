"""The Tweedie family with 1 < p < 2: a Poisson number of gamma amounts."""

import math
import numbers
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.errors import InputError
from zijax.families.base import Predictors, Values
from zijax.families.family import LogLinked, ZeroMass
from zijax.families.poisson import Poisson
from zijax.numerics.elementary import capped_exp, exponent_limit, log_sigmoids, logaddexp
from zijax.numerics.fusion import in_one_loop
from zijax.numerics.logarithm import log, log1p
from zijax.numerics.quadrature import series_grid
from zijax.numerics.saddlepoint import (
    HALF_LOG_TWO_PI,
    stirling_remainder,
    stirling_remainder_slopes,
)
from zijax.numerics.tabulated import Table, from_table, indices, log_sum_terms
from zijax.numerics.tails import both_tails, capped_expm1, gamma_log_tails

_MOST_CDF_TERMS = 20_000
_FARTHEST_TAIL = 12.0  # No tail is sought at over e¹² times the usual number of amounts.

# The rounding of the series' second derivative grows with the number of amounts, and the error of
# Laplace's method falls with its square. They cross at about eps to this power: 24,000 in float64.
_MANY_AMOUNTS = -0.28
_SMOOTH_VARIANCE = 9.0  # Of the number of amounts, above which their sum is its integral.
# Once 2 − p is eps to this power, a density is the gamma's, and its slope in p would be rounding.
_GAMMA_LIMIT = 0.75


class _VariancePower(NamedTuple):
    """p − 1, 2 − p and its log, and the log of α = (2 − p)/(p − 1), the shape of one amount."""

    above_one: Values
    below_two: Values
    log_below_two: Values
    log_shape: Values


def _power(at: Predictors) -> _VariancePower:
    log_above, log_below = log_sigmoids(at["power"])
    return _VariancePower(jnp.exp(log_above), jnp.exp(log_below), log_below, -at["power"])


def _log_rate(log_mean: Values, at: Predictors) -> Values:
    """log λ, for λ = μ^(2−p) / (φ(2 − p)) amounts on average."""
    power = _power(at)
    return power.below_two * log_mean - at["dispersion"] - power.log_below_two


def _log_series(log_count: Values, power: _VariancePower) -> Values:
    """log(y f(y)) where the mean is y itself, and so m = exp(`log_count`) amounts are expected.

    Each term is a Poisson probability times a gamma density, both written with Stirling's
    remainder δ so that nothing large cancels:

        √α / 2π · exp(−(j log(j/m) + m − j)/(p − 1) − δ(j) − δ(jα))
    """
    log_count = jnp.minimum(log_count, exponent_limit(log_count))
    log_many = _MANY_AMOUNTS * math.log(float(jnp.finfo(log_count.dtype).eps))
    many = (log_count > log_many) & (jnp.exp(log_count) * power.above_one > _SMOOTH_VARIANCE)
    by_laplace = _log_laplace(jnp.where(many, log_count, log_many), power)
    return jnp.where(many, by_laplace, _log_summed(jnp.where(many, 0, log_count), power))


def _log_laplace(log_count: Values, power: _VariancePower) -> Values:
    """The series as an integral over log j, with an error of order 1/m²."""
    inverse = jnp.exp(-log_count)
    variance, log_shape = inverse * power.above_one, log_count + power.log_shape
    # δ(jα) is averaged over one deviation of log j on either side.
    deviation = jnp.exp((log_sigmoids(-power.log_shape)[0] - log_count) / 2)
    sides = jnp.stack([log_shape - deviation, log_shape + deviation])
    below, above = from_table(_remainder_table, sides)
    leading = (log_count + power.log_below_two - math.log(2 * math.pi)) / 2
    return leading + logaddexp(-below, -above) - math.log(2) - inverse / 12 - variance / 24


def _remainder_table(log_x: Values) -> Table:
    return dict(
        zip(indices(1), in_one_loop(stirling_remainder_slopes(capped_exp(log_x))), strict=True)
    )


def _log_summed(log_count: Values, power: _VariancePower) -> Values:
    """The series, from the terms about its largest."""
    count = jax.lax.stop_gradient(jnp.exp(log_count))
    # Expanding about a constant leaves δ(jα) as the only costly term with a derivative.
    anchor = jnp.maximum(count, 1)
    shift = log_count - log(anchor)
    total = from_table(_log_terms, shift, power.log_shape, fixed=(count, power.above_one))
    shared = anchor / power.above_one * (jnp.expm1(shift) - shift)
    return total - shared + power.log_shape / 2 - math.log(2 * math.pi)


def _log_terms(shift: Values, log_shape: Values, count: Values, above_one: Values) -> Table:
    """The log of the sum, less what its terms share. `shift` is log m − log max(`count`, 1)."""
    first, stride, most = series_grid(count, count * above_one, above_one, 1.0, math.inf)
    anchor, shape = jnp.maximum(count, 1), jnp.exp(log_shape)

    def log_term(index: Values) -> Table:
        j = first + stride * index
        distance = j - anchor
        deviance = j * log1p(distance / anchor) - distance - distance * shift
        remainder, slope, bend = stirling_remainder_slopes(j * shape)
        return {  # 1/(p − 1) is 1 + α.
            (): -(1 + shape) * deviance - stirling_remainder_slopes(j)[0] - remainder,
            (0,): (1 + shape) * distance,
            (1,): -shape * deviance - slope,
            (0, 0): jnp.zeros_like(j),
            (0, 1): shape * distance,
            (1, 1): -shape * deviance - bend,
        }

    total = log_sum_terms(log_term, most, dict.fromkeys(indices(2), jnp.zeros_like(stride)))
    return total | {(): total[()] + log(stride)}


def _checked_power(power: object) -> float | None:
    if power is None:
        return None
    if not (isinstance(power, numbers.Real) and 1 < float(power) < 2):
        raise InputError(
            f"power= is a number strictly between 1 and 2, or None to estimate it, not {power!r}. "
            'For 1 use family="pseudopoisson", for 2 "gamma", and for 3 "invgauss".'
        )
    return float(power)


class Tweedie(LogLinked):
    """The Tweedie family with 1 < p < 2, `family="tweedie"`: exact zeros and positive amounts.

    Y is the sum of a Poisson number of gamma amounts. With λ = μ^(2 − p) / (φ(2 − p)) amounts on
    average, each of shape α = (2 − p)/(p − 1) and scale s = φ(p − 1)μ^(p − 1),

        π₀ = exp(−λ)
        π(y) = Σ Poisson(j; λ) · Gamma(y; shape jα, scale s)        over j ≥ 1, for y > 0
        E[Y] = μ        Var[Y] = φμᵖ

    The part `base` is log μ, `dispersion` is log φ, and `power` is logit(p − 1), as in glmmTMB.
    Since π₀ > 0, it takes every type of inflation.

    Args:
        power: A number between 1 and 2 fixes p, and there is then no part `power`. By default p is
            estimated.

    Raises:
        InputError: If the power is neither None nor strictly between 1 and 2.

    Examples:
        π₀, and the density at 1 and 3, for μ = 2, φ = 3 and p = 1.5:

        >>> import numpy as np
        >>> import zijax as zj
        >>> family = zj.families.Tweedie()
        >>> model = dict(family=family, inflation="none", dispersion=np.log(3), parts={"power": 0})
        >>> print(np.exp(zj.logpmf(np.array([0, 1, 3]), np.log(2), **model)).round(3))
        [0.39  0.134 0.077]
    """

    power: float | None = eqx.field(
        static=True, default=None, kw_only=True, converter=_checked_power
    )

    @property
    def name(self) -> str:
        return super().name if self.power is None else f"{super().name}({self.power:g})"

    @property
    def _fixed_predictor(self) -> float | None:
        """logit(p − 1), if p is fixed."""
        return None if self.power is None else math.log((self.power - 1) / (2 - self.power))

    def _with_power(self, at: Predictors) -> Predictors:
        if self._fixed_predictor is None:
            return at
        return {**at, "power": jnp.full_like(at["dispersion"], self._fixed_predictor)}

    @property
    def discrete(self) -> bool:
        return False

    @property
    def has_zero_mass(self) -> bool:
        return True

    @property
    def parts(self) -> tuple[str, ...]:
        return ("base", "dispersion", "power") if self.power is None else ("base", "dispersion")

    def link_name(self, part: str) -> str | None:
        return "logit" if part == "power" else super().link_name(part)

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        at = self._with_power(at)
        highest = -_GAMMA_LIMIT * math.log(float(jnp.finfo(at["power"].dtype).eps))
        capped = {**at, "power": jnp.minimum(at["power"], highest)}
        power, log_y = _power(capped), log(jnp.where(y > 0, y, 1))
        log_count, gap = _log_rate(log_y, capped), at["base"] - log_y
        deviance = capped_expm1(power.below_two * gap)
        deviance += jnp.exp(power.log_shape) * capped_expm1(-power.above_one * gap)
        positive = _log_series(log_count, power) - capped_exp(log_count) * deviance
        return jnp.where(y > 0, positive, self.zero_mass(at).l0)

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return -jnp.log(jnp.where(y > 0, y, 1))

    def zero_mass(self, at: Predictors) -> ZeroMass:
        return Poisson().zero_mass({"base": _log_rate(at["base"], self._with_power(at))})

    def variance(self, at: Predictors) -> Values:
        at = self._with_power(at)
        return jnp.exp(at["dispersion"] + (1 + _power(at).above_one) * at["base"])

    def log_tails_nonzero(self, y: Values, at: Predictors) -> tuple[Values, Values]:
        """log P(Y ≤ y) and log P(Y > y) given that Y ≠ 0, for a finite y > 0."""
        at = self._with_power(at)
        power, log_rate = _power(at), _log_rate(at["base"], at)
        log_nonzero, log_y = (
            self.zero_mass(at).l1,
            jnp.log(jnp.where((y > 0) & (y < jnp.inf), y, 1)),
        )
        log_ratio = log_y - at["base"]
        is_lower = log_ratio < -log_nonzero
        # The tail away from the mean comes from about as many amounts as the density at y does.
        # As there, a wide sum is its integral. The terms vary on the scale √(m(p − 1)).
        log_count = jnp.minimum(_log_rate(log_y, at), log_rate + _FARTHEST_TAIL - log_nonzero)
        count, above_one = jax.lax.stop_gradient((jnp.exp(log_count), power.above_one))
        reach = 12 + jnp.sqrt(144 + 72 * count)
        first = jnp.maximum(jnp.floor(count - reach), 1)
        stride = jnp.where(first > 1, jnp.maximum(jnp.sqrt(count * above_one) / 2, 1), 1)
        needed = (count + reach - first) / stride + 1
        too_many = ~(needed <= _MOST_CDF_TERMS)

        def log_term(index: Values) -> Values:
            j = first + index.astype(count.dtype) * stride
            log_j = jnp.log(j)
            gap = log_rate - log_j
            log_poisson = -j * (capped_expm1(gap) - gap) - stirling_remainder(log_j) - log_j / 2
            below, above = gamma_log_tails(log_ratio + gap, log_j + power.log_shape)
            return log_poisson + jnp.where(is_lower, below, above)

        terms = jnp.where(too_many, 0, needed).max(initial=0).astype(jnp.int32)
        nothing = jnp.zeros_like(log_ratio + count) + jnp.finfo(count.dtype).min / 2
        total = jax.lax.fori_loop(
            jnp.int32(0), terms, lambda index, total: jnp.logaddexp(total, log_term(index)), nothing
        )
        log_tail = jnp.minimum(total + jnp.log(stride) - HALF_LOG_TWO_PI - log_nonzero, 0)
        return both_tails(jnp.where(too_many, jnp.nan, log_tail), is_lower)

    def cdf_nonzero(self, y: Values, at: Predictors) -> Values:
        value = jnp.exp(self.log_tails_nonzero(y, at)[0])
        return jnp.where(jnp.isnan(y), y, jnp.where(y <= 0, 0, jnp.where(y == jnp.inf, 1, value)))

    def _total(self, key: PRNGKeyArray, count: Values, at: Predictors) -> Values:
        """The sum of `count` amounts."""
        log_shape = _power(at).log_shape
        shape = jnp.maximum(count, 1) * jnp.exp(log_shape)
        log_scale = at["base"] - _log_rate(at["base"], at) - log_shape
        total = jnp.exp(jax.random.loggamma(key, shape, dtype=shape.dtype) + log_scale)
        return jnp.where(count == 0, 0, jnp.maximum(total, jnp.finfo(total.dtype).tiny))

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        at = self._with_power(at)
        count_key, amount_key = jax.random.split(key)
        count = Poisson().sample(count_key, {"base": _log_rate(at["base"], at)})
        return self._total(amount_key, count, at)

    def sample_positive(self, key: PRNGKeyArray, at: Predictors) -> Values:
        at = self._with_power(at)
        count_key, amount_key = jax.random.split(key)
        count = Poisson().sample_positive(count_key, {"base": _log_rate(at["base"], at)})
        return self._total(amount_key, count, at)

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        # Var[Y]/μ² = 1/(λ(2 − p)). The positive values give λ, whatever happens to the zeros.
        below_two = 0.5 if self.power is None else 2 - self.power
        positive = 1 - means["zero"]
        spread = jnp.maximum(means["square"] * positive / means["y"] ** 2 - 1, 1e-6)
        rate = jnp.maximum(1 / below_two / spread - 1.5, 0.7)
        log_mean = jnp.log(means["y"] / positive * -jnp.expm1(-rate))
        log_phi = log_mean * below_two - jnp.log(rate * below_two)
        start = {"base": log_mean, "dispersion": log_phi, "power": jnp.zeros_like(log_mean)}
        return {part: value for part, value in start.items() if part in self.parts}

    def limit(self, part: str, upward: bool) -> str | None:
        if part != "power":
            return None
        if upward:
            return 'The power runs to 2, which is the gamma limit. Use family="gamma".'
        return (
            "On counts, or any lattice, the Tweedie likelihood is unbounded as the power runs to "
            '1, so it has no maximum. For counts use a count family, such as "negbin".'
        )
