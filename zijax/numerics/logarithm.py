"""Logarithms that vectorise. Before JAX 0.12, XLA calls the C library for each float64 element.

They rest on log(1 + x) = 2 atanh(s) = 2s + s³P(s²), where s = x/(2 + x).
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

_OLDER_JAX = jax.__version_info__ < (0, 12)
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD

# P's interpolants at Chebyshev points, the constant first. Each leaves a relative error of 5e-18
# in the logarithm: the first where 1 + x is within √2 of 1, and the second where 0 ≤ x ≤ 1.
# fmt: off
_NEAR_ONE = (
    0.666666666666667, 0.39999999999899505, 0.28571428625975487, 0.2222221113479508,
    0.18182889125261723, 0.15331721600556042, 0.14616449685043406,
)
_UP_TO_TWO = (
    0.6666666666666666, 0.40000000000014585, 0.2857142856710876, 0.22222222717427864,
    0.18181789436132859, 0.15385570064958623, 0.13314144209654935, 0.12001072809590713,
    0.08800738486144674, 0.1616404561194353,
)
# fmt: on


def _estrin(x: Array, coefficients: Sequence) -> Array:
    """A polynomial, with its terms paired off. Horner's rule would make each wait for the last."""
    while len(coefficients) > 1:
        evens, odds = coefficients[::2], coefficients[1::2]
        pairs = [even + odd * x for even, odd in zip(evens, odds, strict=False)]
        coefficients, x = [*pairs, *evens[len(odds) :]], x * x
    return coefficients[0]


def _series(x: Array, coefficients: Sequence[float]) -> Array:
    """log(1 + x). Since 2s = x − sx, the leading term has no rounding."""
    s = x / (2 + x)
    square = s * s
    return x - s * (x - square * _estrin(square, coefficients))


@jax.jit  # Traced and lowered once, however many derivative rules call it.
def _log(x: Array, less_one: Array) -> Array:
    """log x = e log 2 + log m, where x = 2ᵉm and m is within √2 of 1."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    excess = jnp.where(exponent == 0, less_one, mantissa - 1)
    value = exponent.astype(x.dtype) * math.log(2) + _series(excess, _NEAR_ONE)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


def _is_slow_in_xla(x: Array) -> bool:
    return _OLDER_JAX and x.dtype == jnp.float64 and x.ndim > 0


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log`."""
    return _log(x, x - 1) if _is_slow_in_xla(x) else jnp.log(x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """`jnp.log1p`."""
    return _log(1 + x, x) if _is_slow_in_xla(x) else jnp.log1p(x)


@jax.custom_jvp
def log1p_of_fraction(x: Array) -> Array:
    """`jnp.log1p` for 0 ≤ x ≤ 1, in half the arithmetic."""
    return _series(x, _UP_TO_TWO) if x.dtype == jnp.float64 and x.ndim > 0 else jnp.log1p(x)


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))
log1p_of_fraction.defjvps(lambda tangent, _, x: tangent / (1 + x))
