"""The log of the normal cdf and its inverse, with derivatives that hold far into the tails."""

import math

import jax
import jax.numpy as jnp

from zijax.numerics.elementary import Values
from zijax.numerics.expansions import HALF_LOG_TWO_PI, MILLS, horner


def _log_cdf_and_slope(x: Values) -> tuple[Values, Values]:
    """log Φ(x) and φ(x)/Φ(x)."""
    far = x < (-20 if x.dtype == jnp.float64 else -7)
    out, near = jnp.where(far, -x, 20), jnp.where(far, 0, x)
    slope = out / horner(1 / (out * out), MILLS[:9])
    tail = 0.5 * jax.lax.erfc(jnp.where(near > 0, near, -near) / math.sqrt(2))
    log_cdf = jnp.where(near > 0, jnp.log1p(-tail), jnp.log(jnp.where(near > 0, 1, tail)))
    return (
        jnp.where(far, -0.5 * out * out - HALF_LOG_TWO_PI - jnp.log(slope), log_cdf),
        jnp.where(far, slope, jnp.exp(-0.5 * near * near - HALF_LOG_TWO_PI - log_cdf)),
    )


def log_normal_cdf(x: Values) -> Values:
    """log Φ(x)."""
    return _log_cdf_and_slope(x)[0]


@jax.custom_jvp
def normal_quantile(log_p: Values) -> Values:
    """The x at which log Φ(x) is `log_p`, for p up to about ½."""
    square = -2 * (log_p + HALF_LOG_TWO_PI)
    asymptote = -jnp.sqrt(square - jnp.log(square))
    central = math.sqrt(2) * jax.lax.erf_inv(2 * jnp.exp(log_p) - 1)

    def newton(_: int, x: Values) -> Values:
        log_cdf, slope = _log_cdf_and_slope(x)
        return x - (log_cdf - log_p) / slope

    return jax.lax.fori_loop(0, 3, newton, jnp.where(log_p < -10, asymptote, central))


normal_quantile.defjvps(lambda tangent, x, _: tangent / _log_cdf_and_slope(x)[1])
