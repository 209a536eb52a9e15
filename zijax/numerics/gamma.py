"""Ratios of gamma functions.

A difference of `gammaln`s cancels at large arguments, and its second derivative costs ten times
as much as the rest of a likelihood. Stirling's series for the ratio has neither fault.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from zijax.numerics.elementary import Values, horner
from zijax.numerics.logarithm import log, log1p
from zijax.numerics.promotion import standard_promotion
from zijax.numerics.saddlepoint import HALF_LOG_TWO_PI, stirling_plan


def _define_slopes(function: jax.custom_jvp, *slopes: Callable[..., Values]) -> None:
    """Give a function its partial derivatives. Those that nobody asks for are never computed."""

    @standard_promotion()
    def rule(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
        terms = [
            slope(*primals) * tangent
            for slope, tangent in zip(slopes, tangents, strict=True)
            if not isinstance(tangent, SymbolicZero)
        ]
        return function(*primals), sum(terms[1:], terms[0])

    function.defjvp(rule, symbolic_zeros=True)


def _rising(x: Values, count: int) -> tuple[Values, Values, Values]:
    """x(x + 1)…(x + count − 1) and its first two derivatives.

    Sums of reciprocals are ratios of these, so they take one division in place of `count`.
    """
    # Multiplied out it takes half the arithmetic, and no coefficient is negative, so none cancels.
    product = np.poly(-np.arange(count))
    value, slope, bend = (horner(x, np.polyder(product, k)[::-1].tolist()) for k in range(3))
    return value, slope, bend


@jax.jit  # Traced and lowered once, however many derivative rules call it.
def _remainders(x: Values) -> tuple[Values, Values, Values, Values]:
    """With s the shift: log Γ(x + s) less its leading terms, 1/(x(x + 1)…(x + s − 1)),
    ψ(x) − log(x + s), and ψ′(x) − 1/(x + s). The compiler drops whichever a caller does not use."""
    shift, terms = stirling_plan(x)
    inverse = 1 / (x + shift)
    square = inverse * inverse
    value, slope, bend = _rising(x, shift)
    reciprocal = 1 / value
    harmonic = slope * reciprocal
    first = [(2 * k + 1) * term for k, term in enumerate(terms)]
    second = [(2 * k + 2) * term for k, term in enumerate(first)]
    digamma = -inverse * (0.5 + inverse * horner(square, first)) - harmonic
    trigamma = square * (0.5 + inverse * horner(square, second))
    trigamma += harmonic * harmonic - bend * reciprocal
    return inverse * horner(square, terms), reciprocal, digamma, trigamma


def _log_growth(y: Values, theta: Values) -> Values:
    """log((θ + s + y) / (θ + s))."""
    return log1p(y * (1 / (theta + stirling_plan(theta)[0])))


@jax.custom_jvp
@jax.jit
def _digamma_gap(y: Values, theta: Values) -> Values:
    """ψ(θ + y) − ψ(θ)."""
    return _log_growth(y, theta) + (_remainders(theta + y)[2] - _remainders(theta)[2])


def _trigamma(x: Values) -> Values:
    return 1 / (x + stirling_plan(x)[0]) + _remainders(x)[3]


def _trigamma_gap(y: Values, theta: Values) -> Values:
    """ψ′(θ + y) − ψ′(θ), with the leading terms subtracted exactly."""
    shift = stirling_plan(theta)[0]
    leading = -y * (1 / (theta + shift)) * (1 / (theta + y + shift))
    return leading + (_remainders(theta + y)[3] - _remainders(theta)[3])


_define_slopes(_digamma_gap, lambda y, theta: _trigamma(theta + y), _trigamma_gap)


@jax.custom_jvp
@jax.jit
def _scaled_ratio(y: Values, log_theta: Values) -> Values:
    theta = jnp.exp(log_theta)
    shift = stirling_plan(theta)[0]
    (high, reciprocal, *_), low = _remainders(theta + y), _remainders(theta)[0]
    main = (theta + shift + y - 0.5) * _log_growth(y, theta) - y + y * jnp.log1p(shift / theta)
    value = main + (high - low) + log(reciprocal * _rising(theta, shift)[0])
    return jnp.where(y == 0, 0, value)


_define_slopes(
    _scaled_ratio,
    lambda y, log_theta: jax.scipy.special.digamma(jnp.exp(log_theta) + y) - log_theta,
    lambda y, log_theta: jnp.exp(log_theta) * _digamma_gap(y, jnp.exp(log_theta)) - y,
)


def log_rising_ratio(y: Values, log_theta: Values) -> Values:
    """log of Γ(θ + y) / (Γ(θ) θʸ) for whole y ≥ 0 and any log θ. It tends to 0 as θ grows."""
    bound = 40.0 if log_theta.dtype == jnp.float64 else 25.0
    below, above = log_theta < -bound, log_theta > bound
    inside = jnp.where(below, -bound, jnp.where(above, bound, log_theta))
    # Beyond the bounds the ratio is (y − 1)! θ^(1−y), or 1 + y(y − 1)/2θ, to rounding.
    value = _scaled_ratio(y, inside) + jnp.where(below & (y > 0), (y - 1) * (inside - log_theta), 0)
    return value * jnp.exp(jnp.where(above, bound - log_theta, 0))


def log_factorial(y: Values) -> Values:
    """log y! for y ≥ 0. `gammaln` spends most of its time on the reflection for negative values."""
    shift, terms = stirling_plan(y)
    small = y < shift
    x = y + 1 + jnp.where(small, shift, 0)
    undo = jnp.where(small, _rising(jnp.where(small, y, 0) + 1, shift)[0], 1)
    series = horner(1 / (x * x), terms) / x + HALF_LOG_TWO_PI
    value = (x - 0.5) * log(x) - x + series - log(undo)
    # Exactly 0 at 0 and 1, with the slope left as it is.
    return value - jax.lax.stop_gradient(jnp.where((y == 0) | (y == 1), value, 0))
