"""Elementary functions whose derivatives of every order stay finite and accurate in the tails.

They branch with `where` alone. `abs` and `maximum` would give wrong derivatives at their kinks.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

Values = Float[Array, "..."]


def exponent_limit(x: Values) -> float:
    """An exponent whose exponential can be squared, with room to spare, in the dtype of x."""
    return 0.42 * math.log(float(jnp.finfo(x.dtype).max))


def capped_exp(x: Values) -> Values:
    """exp(x), continued along its tangent where it nears overflow (e²⁹⁸, or e³⁷ in float32).

    An infinite mean would turn the zero derivative of a term that ignores it into NaN.
    """
    limit = exponent_limit(x)
    over = x > limit
    return jnp.exp(jnp.where(over, limit, x)) * jnp.where(over, 1 + (x - limit), 1)


def log_sigmoids(x: Values) -> tuple[Values, Values]:
    """log σ(x) and log σ(−x), for the price of one."""
    positive = x > 0
    shared = jnp.log1p(jnp.exp(jnp.where(positive, -x, x)))
    return jnp.where(positive, 0, x) - shared, jnp.where(positive, -x, 0) - shared


def softplus(x: Values) -> Values:
    """log(1 + eˣ)."""
    return -log_sigmoids(x)[1]


def log_softplus(x: Values) -> Values:
    """log log(1 + eˣ), which tends to x as x falls."""
    far = x < math.log(float(jnp.finfo(x.dtype).eps))
    return jnp.where(far, x, jnp.log(jnp.where(far, 1, softplus(x))))


def logaddexp(a: Values, b: Values) -> Values:
    """log(eᵃ + eᵇ). Either may be −∞."""
    first = a > b
    high, low = jnp.where(first, a, b), jnp.where(first, b, a)
    return high + jnp.log1p(jnp.exp(low - jnp.where(high == -jnp.inf, 0, high)))


def log1mexp(x: Values, log_x: Values) -> Values:
    """log(1 − e⁻ˣ) for x ≥ 0. `log_x` keeps it right where x has underflowed."""
    tiny = x < float(jnp.finfo(x.dtype).eps) ** 0.5
    return jnp.where(tiny, log_x - x / 2, jnp.log(-jnp.expm1(-jnp.where(tiny, 1, x))))
