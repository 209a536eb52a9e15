"""The incomplete beta function, which is the cdf of the classical count families.

`jax.scipy.special.betainc` cancels when either shape is large, so it misses the Poisson limit, and
it has no derivative in the shapes.
"""

import jax
import jax.numpy as jnp

from zijax.numerics.elementary import Values
from zijax.numerics.loops import Arguments, call_elementwise
from zijax.numerics.saddlepoint import log_beta_weight

_MAX_STEPS = 100_000


def _fraction(given: Arguments) -> Values:
    """pᵃqᵇ / (B(a, b) I_p(a, b)): DiDonato and Morris's continued fraction, by Steed's method."""
    a, b, p, gap = jnp.broadcast_arrays(given["a"], given["b"], given["p"], given["gap"])
    eps = float(jnp.finfo(a.dtype).eps)
    # Every term is scaled by `unit`, which is about the size of the result, against overflow.
    unit = 1 / (1 + jnp.abs(gap))

    def terms(m: Values | int) -> tuple[Values, Values]:
        """The mth numerator without its factor (b − m)p, and the mth denominator."""
        width = a + (2 * m - 1)
        above = m * ((a + (m - 1)) / width) * ((a + b + (m - 1)) * p * unit / width) * unit
        below = m + m * (b - m) * p / width + (a + m) / (width + 2) * (gap + 1 + m * (2 - p))
        return above, below * unit

    def unfinished(state: tuple) -> Values:
        return state[4] > eps * jnp.abs(state[1])

    def step(state: tuple) -> tuple:
        m, total, inverse, change, bound = state
        above, below = terms(m)
        following = 1 / (below + above * (b - m) * p * inverse)
        factor = above * p * inverse * following
        change = -factor * (b - m) * change
        # A whole b ends the fraction, but not its derivative in b.
        bound = bound * jnp.abs(factor) * jnp.maximum(jnp.abs(b - m), 1)
        going = unfinished(state)
        change, bound = jnp.where(going, change, 0), jnp.where(going, bound, 0)
        return m + 1, total + change, jnp.where(going, following, 0), change, bound

    above, below = terms(1)
    change = above * (b - 1) * p / below
    bound = jnp.abs(above * p / below) * jnp.maximum(jnp.abs(b - 1), 1)
    total = a / (a + 1) * (gap + 1) * unit + change
    state = jax.lax.while_loop(
        lambda state: unfinished(state).any() & (state[0] < _MAX_STEPS),
        step,
        (jnp.full((), 2, a.dtype), total, 1 / below, change, bound),
    )
    return jnp.where(unfinished(state), jnp.nan, state[1] / unit)


def log_beta_tails(a: Values, b: Values, p: Values, q: Values) -> tuple[Values, Values]:
    """log I_p(a, b) and log(1 − I_p(a, b)), where q = 1 − p."""
    tiny = float(jnp.finfo(p.dtype).tiny)
    p, q = jnp.maximum(p, tiny), jnp.maximum(q, tiny)
    gap = a * q - b * p
    direct = gap > p - q
    oriented = {
        "a": jnp.where(direct, a, b),
        "b": jnp.where(direct, b, a),
        "p": jnp.where(direct, p, q),
        "gap": jnp.where(direct, gap, -gap),
    }
    near = log_beta_weight(a, b, p, q, gap) - jnp.log(call_elementwise(_fraction, oriented))
    far = jnp.log(jnp.maximum(-jnp.expm1(near), tiny))
    return jnp.where(direct, near, far), jnp.where(direct, far, near)
