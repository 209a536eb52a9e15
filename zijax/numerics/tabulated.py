"""Costly elementwise functions that supply their own first and second derivatives.

Autodiff through a sum of many terms makes a large program, which passes over the terms again for
each derivative. Here one pass, outside autodiff, fills a table, and autodiff only reads it. A third
or higher derivative is that of the table's second, in forward mode, so the pass may be a loop.
"""

import functools
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from zijax.numerics.elementary import Values
from zijax.numerics.fusion import in_one_loop
from zijax.numerics.logarithm import log
from zijax.numerics.promotion import standard_promotion

Index = tuple[int, ...]
"""The positions of the arguments in which a derivative is taken, in order. The value's is ()."""

Table = dict[Index, Values]
"""A function's value, and its first and second derivatives. They share a shape.

It may leave out the last of the free arguments, if derivatives in those are rarely wanted.
"""

Tabulate = Callable[..., Table]
"""Of the free arguments, and then the fixed ones. It is hashable, and closes over no array."""


def indices(count: int) -> list[Index]:
    """The keys of a table in this many arguments."""
    return [key for order in range(3) for key in combinations_with_replacement(range(count), order)]


def _along(function: Callable, position: int) -> Callable:
    """The function's result, and the derivative of that in one argument."""

    def with_slope(*arguments: Values) -> tuple[Any, Any]:
        x, before, after = arguments[position], arguments[:position], arguments[position + 1 :]
        return jax.jvp(lambda x: function(*before, x, *after), (x,), (jnp.ones_like(x),))

    return with_slope


def by_autodiff(function: Callable[..., Values], *free: Values) -> Table:
    """The table of a function that is cheap, such as one term of a sum."""
    table = {}
    for i, j in combinations_with_replacement(range(len(free)), 2):
        (value, slope), (_, table[i, j]) = _along(_along(function, i), j)(*free)
        table = {(): value, (i,): slope} | table
    return table


def add_terms(term: Callable[[Values], Table], first: int, stop: Any, total: Table) -> Table:
    """`total`, plus the terms numbered from `first` to just before `stop`."""

    def add(k: Any, total: Table) -> Table:
        return in_one_loop(jax.tree.map(jnp.add, total, term(jnp.asarray(k, total[()].dtype))))

    return jax.lax.fori_loop(first, stop, add, total)


def log_sum_terms(log_term: Callable[[Values], Table], most: int, zeros: Table) -> Table:
    """log Σ exp of up to `most` terms, numbered from 0. It stops once they have died out.

    The terms must be finite, and must not rise again. The sum's slope is the mean of theirs, and
    its curvature is the mean of theirs plus the variance of their slopes. Both are kept as running
    means, in which nothing cancels.
    """
    limits = jnp.finfo(zeros[()].dtype)

    def add(state: tuple) -> tuple:
        k, (_, old_peak, sums) = state
        term = in_one_loop(log_term(k))
        peak = jax.lax.stop_gradient(jnp.maximum(old_peak, term[()]))
        old, new = sums[()] * jnp.exp(old_peak - peak), jnp.exp(term[()] - peak)
        inverse = 1 / (old + new)
        kept, share = old * inverse, new * inverse
        means = {key: kept * sums[key] + share * term[key] for key in term if key}
        for key in (key for key in means if len(key) == 2):
            left, right = (term[i,] - sums[i,] for i in key)
            means[key] += (kept * left) * (share * right)
        return k + 1, in_one_loop((share, peak, {(): old + new, **means}))

    _, (_, peak, sums) = jax.lax.while_loop(
        lambda state: (state[0] < most) & (state[1][0] > float(limits.eps) / 64).any(),
        add,
        (jnp.zeros((), limits.dtype), (zeros[()] + 1, zeros[()] + limits.min, zeros)),
    )
    return sums | {(): peak + log(sums[()])}


class _TableAt(NamedTuple):
    table: Table
    fixed: Sequence[Any]


@functools.partial(jax.jit, static_argnums=(0, 1))
@standard_promotion()
def _differentiated(tabulate: Tabulate, index: Index, *arguments: Any) -> Table:
    if not index:
        return tabulate(*arguments)
    return _along(functools.partial(_differentiated, tabulate, index[1:]), index[0])(*arguments)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _entry(tabulate: Tabulate, index: Index, free: Sequence[Values], point: _TableAt) -> Values:
    if index in point.table:
        return point.table[index]
    held = tuple(position for position in index if (position,) in point.table)
    others = (*held[:-2], *index[len(held) :])
    return _differentiated(tabulate, others, *free, *point.fixed)[held[-2:]]


@standard_promotion()
def _chain_rule(tabulate: Tabulate, index: Index, primals: tuple, tangents: tuple) -> tuple:
    value = _entry(tabulate, index, *primals)
    terms = [
        _entry(tabulate, tuple(sorted((*index, position))), *primals) * change
        for position, change in enumerate(tangents[0])
        if not isinstance(change, SymbolicZero)
    ]
    return value, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)


_entry.defjvp(_chain_rule, symbolic_zeros=True)


def table_at(tabulate: Tabulate, *free: Values, fixed: Sequence[Any] = ()) -> Table:
    """The table, as a constant to autodiff."""
    return _differentiated(tabulate, (), *jax.lax.stop_gradient((*free, *fixed)))


def from_table(
    tabulate: Tabulate, *free: Values, fixed: Sequence[Any] = (), known: Table | None = None
) -> Values:
    """The function's value, with derivatives of any order in the free arguments, in either mode.

    `known` is the result of `table_at` for the same arguments, if the caller has it.
    """
    table = known or table_at(tabulate, *free, fixed=fixed)
    return _entry(tabulate, (), free, _TableAt(table, jax.lax.stop_gradient(fixed)))
