"""Logarithms that vectorise. Before JAX 0.12, XLA calls the C library for each float64 element."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

_OLDER_JAX = jax.__version_info__ < (0, 12)
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@jax.jit  # Traced and lowered once, however many derivative rules call it.
def _log(x: Array, less_one: Array) -> Array:
    """log x = e log 2 + 2 atanh((m − 1)/(m + 1)), where x = 2ᵉm and m is within √2 of 1."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    excess = jnp.where(exponent == 0, less_one, mantissa - 1)
    ratio = excess / (2 + excess)
    square, series = ratio * ratio, 2 / 21
    for odd in range(19, 1, -2):
        series = series * square + 2 / odd
    value = exponent.astype(x.dtype) * math.log(2) + (excess - ratio * (excess - square * series))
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


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))
