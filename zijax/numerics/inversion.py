"""Exact draws by inverting a cdf, in bounded time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.numerics.elementary import Values

_MOST_STEPS = 100


def bracketed_levels(
    key: PRNGKeyArray, mean: Values, variance: Values
) -> tuple[Values, Values, Values]:
    """Uniform levels, and bounds on their quantiles from Cantelli's inequality."""
    eps = float(jnp.finfo(mean.dtype).eps)
    level = jax.random.uniform(key, mean.shape, mean.dtype, eps, 1 - eps)
    # Doubled, and padded, to allow for rounding in the moments.
    spread = 2 * jnp.sqrt(jnp.maximum(variance, 0) + 16 * eps * mean * mean)
    odds = jnp.sqrt(level / (1 - level))
    return level, mean - spread / odds, mean + spread * odds


def invert_counts(
    cdf: Callable[[Values], Values], level: Values, low: Values, high: Values
) -> Values:
    """The least count in [low, high] at which `cdf` reaches `level`."""

    def middle(below: Values, above: Values) -> Values:
        return jnp.floor(below / 2 + above / 2)

    def is_open(bounds: tuple[Values, Values]) -> Values:
        return (bounds[0] < middle(*bounds)) & (middle(*bounds) < bounds[1])

    def halve(bounds: tuple[Values, Values]) -> tuple[Values, Values]:
        guess, moving = middle(*bounds), is_open(bounds)
        reached = cdf(jnp.maximum(guess, 0)) >= level
        below, above = bounds
        return jnp.where(moving & ~reached, guess, below), jnp.where(moving & reached, guess, above)

    bounds = jnp.maximum(jnp.floor(low), 0) - 1, jnp.ceil(high)
    return jax.lax.while_loop(lambda bounds: is_open(bounds).any(), halve, bounds)[1]


def invert_smooth(
    cdf_and_density: Callable[[Values], tuple[Values, Values]],
    level: Values,
    guess: Values,
    low: Values,
    high: Values,
) -> Values:
    """Where a continuous cdf reaches `level`: Newton on its logit, or bisection if that stalls."""
    tolerance = float(jnp.finfo(level.dtype).eps) ** 0.75
    target = jax.scipy.special.logit(level)

    def improve(state: tuple) -> tuple:
        steps, done, x, low, high, last_move, earlier_move = state
        value, density = cdf_and_density(x)
        low, high = jnp.where(value < level, x, low), jnp.where(value < level, high, x)
        newton = x + (target - jax.scipy.special.logit(value)) * value * (1 - value) / density
        usable = (low < newton) & (newton < high) & (jnp.abs(newton - x) < earlier_move / 2)
        moved = jnp.where(usable, newton, low / 2 + high / 2)
        done |= ~(jnp.abs(value - level) > tolerance) | (moved == x)
        return steps + 1, done, jnp.where(done, x, moved), low, high, jnp.abs(moved - x), last_move

    start = (0, jnp.zeros(level.shape, bool), guess, low, high, high - low, high - low)
    return jax.lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & ~s[1].all(), improve, start)[2]


def invert_by_bits(
    cdf: Callable[[Values], Values], level: Values, low: Values, high: Values
) -> Values:
    """The least float in [low, high] at which `cdf` reaches `level`. An end may be infinite.

    Floats are in the order of their bits, so halving the bits needs no scale, and finds any mass.
    """
    limits = jnp.finfo(level.dtype)
    integer = jnp.dtype(f"int{limits.bits}")

    def rank(y: Values) -> Values:
        size = jax.lax.bitcast_convert_type(jnp.minimum(jnp.abs(y), limits.max), integer)
        return jnp.broadcast_to(jnp.where(y < 0, -size, size), level.shape)

    def value(place: Values) -> Values:
        size = jax.lax.bitcast_convert_type(jnp.abs(place), level.dtype)
        return jnp.where(size < limits.tiny, 0, jnp.where(place < 0, -size, size))

    def halve(_: Values, bounds: tuple[Values, Values]) -> tuple[Values, Values]:
        below, above = bounds
        middle = (below >> 1) + (above >> 1) + (below & above & 1)  # Their sum could overflow.
        reached = (cdf(value(middle)) >= level) & (middle > below)
        return jnp.where(reached, below, middle), jnp.where(reached, middle, above)

    return value(jax.lax.fori_loop(0, limits.bits, halve, (rank(low) - 1, rank(high)))[1])
