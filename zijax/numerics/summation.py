"""Sums over the counts 1, 2, 3, …, for a family that has no closed form.

Each runs until every element is done, and gives NaN for one that needs more than `MAX_TERMS`.
A tail that starts far out may take more.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from zijax.numerics.elementary import Values

MAX_TERMS = 100_000
_SMALL_TAIL = 1e-3  # Taking a smaller one from 1 would lose over three digits.
_LONG_SUM, _SMALL_LONG_TAIL = 1000, 1e-6  # After so many terms, lose six rather than go on.
_TAIL_REACH = 6  # A smaller tail dies out within this many times the count at which it starts.

State = TypeVar("State")

Probability = Callable[[Values], Values]
"""The probability of one count, for every element. They add up to 1."""


def _walk(
    step: Callable[[Values, State], tuple[State, Bool[Array, "..."]]],
    start: State,
    going: Bool[Array, "..."],
    first: int,
    last: int | Values = MAX_TERMS,
) -> State:
    """Apply `step(k, state)` for k = first, first + 1, …, until it says that an element is done."""

    def advance(carry: tuple) -> tuple:
        k, state, going = carry
        following, further = step(k, state)
        state = jax.tree.map(lambda new, old: jnp.where(going, new, old), following, state)
        return k + 1, state, going & further

    _, state, going = jax.lax.while_loop(
        lambda carry: carry[2].any() & (carry[0] <= last),
        advance,
        (jnp.full((), first, jax.tree.leaves(start)[0].dtype), start, going),
    )

    def unless_unfinished(value: Array) -> Array:
        return value if value.dtype == bool else jnp.where(going, jnp.nan, value)

    return jax.tree.map(unless_unfinished, state)


def _mass_remains(total: Values, term: Values) -> Bool[Array, "..."]:
    """Whether to go on. The total is 1 only to rounding, so the terms must have died out too."""
    eps = float(jnp.finfo(total.dtype).eps)
    return (total < 1 - 16 * eps**0.5) | (term > eps / 64)


def cumulate(probability: Probability, y: Values) -> Values:
    """The probability of 1, 2, …, y. `y` has the full shape."""

    def step(k: Values, total: Values) -> tuple:
        term = probability(k)
        return total + term, (k + 1 <= y) & _mass_remains(total + term, term)

    return jnp.minimum(_walk(step, jnp.zeros_like(y), y >= 1, 1), 1)


def invert(probability: Probability, u: Values) -> Values:
    """The first count from 1 up at which the cumulative probability reaches `u`."""

    def step(k: Values, state: tuple) -> tuple:
        term = probability(k)
        total = state[0] + term
        count = jnp.where(jnp.isnan(total), jnp.nan, jnp.where(term > 0, k, state[1]))
        return (total, count), (total < u) & _mass_remains(total, term)

    return _walk(step, (jnp.zeros_like(u), jnp.ones_like(u)), u == u, 1)[1]


def log_sum_between(
    log_probability: Callable[[Values], Values], low: Values, high: Values, first: int
) -> Values:
    """The log of the probability of low, …, high, for a law of the counts from `first` up.

    A tail that is not small is 1 less the counts below it. Any other range is summed term by term,
    as multiples of its largest term, so that nothing cancels or underflows.
    """
    limits = jnp.finfo(low.dtype)

    def step(k: Values, state: tuple) -> tuple:
        below, inside, log_unit, _ = state
        log_term, is_below = log_probability(k), k < low
        largest = jnp.maximum(log_unit, jax.lax.stop_gradient(log_term))
        largest = jnp.where(is_below, log_unit, largest)
        term = jnp.exp(log_term - jnp.where(is_below, 0, largest))
        below = below + jnp.where(is_below, term, 0)
        inside = inside * jnp.exp(log_unit - largest) + jnp.where(is_below, 0, term)
        remains = is_below | _mass_remains(below + inside * jnp.exp(largest), term)
        is_large = (below < 1 - _SMALL_TAIL) | ((k >= _LONG_SUM) & (below < 1 - _SMALL_LONG_TAIL))
        by_complement = (k + 1 >= low) & (high == jnp.inf) & is_large
        is_done = (k + 1 > high) | by_complement
        return (below, inside, largest, by_complement), remains & ~is_done

    zeros, is_whole = jnp.zeros_like(low), (low <= first) & (high == jnp.inf)
    going = (jnp.maximum(low, first) <= high) & ~is_whole
    farthest = jnp.minimum(jnp.where(going, low, 0).max(initial=0), MAX_TERMS)
    start = (zeros, zeros, zeros + limits.min / 2, is_whole)
    below, inside, log_unit, by_complement = _walk(
        step, start, going, first, MAX_TERMS + _TAIL_REACH * farthest
    )
    is_empty = inside == 0
    summed = jnp.where(is_empty, -jnp.inf, log_unit + jnp.log(jnp.where(is_empty, 1, inside)))
    rest = jnp.log1p(-jnp.where(by_complement, below, 0))
    return jnp.where(by_complement, rest, summed)


def expect_products(
    log_prob_and_values: Callable[[Values], tuple[Values, Values]], size: int, mean: Values
) -> Values:
    """E[f fᵀ] over 0, 1, 2, …, for `size` values f on a leading axis. The result's axes trail."""

    def step(k: Values, state: tuple) -> tuple:
        log_prob, values = log_prob_and_values(k)
        term = jnp.exp(log_prob)
        products = jnp.where(term == 0, 0, term * values[:, None] * values[None, :])
        total = state[0] + term
        # Where nearly all the mass is at zero, the information still comes from the rest.
        matters = jnp.trace(products) > float(jnp.finfo(mean.dtype).eps) * jnp.trace(state[1])
        return (total, state[1] + products), _mass_remains(total, term) | matters

    start = (jnp.zeros_like(mean), jnp.zeros((size, size, *mean.shape), mean.dtype))
    in_reach = mean < MAX_TERMS
    products = jnp.where(in_reach, _walk(step, start, in_reach, 0)[1], jnp.nan)
    return jnp.moveaxis(products, (0, 1), (-2, -1))
