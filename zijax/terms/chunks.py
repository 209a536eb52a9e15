"""Rows packed for the fast path: a stack of column-major chunks, each of which stays in cache."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from zijax.numerics.arrays import AnyArray, namespace
from zijax.numerics.devices import has_cpu_shapes
from zijax.terms.designs import Dense, Grouped, Term
from zijax.terms.rows import ByPart, Rows

Total = TypeVar("Total")
State = TypeVar("State")
Allocate = Callable[[tuple[int, ...]], np.ndarray]
UsedChunks = Int[Array, ""] | int | None


class Shape(NamedTuple):
    """The capacity of a stack of chunks."""

    chunks: int
    rows: int

    @property
    def capacity(self) -> int:
        """The most rows that it holds."""
        return self.chunks * self.rows


def chunk_rows() -> int:
    """The rows in a chunk: few enough for a CPU's cache, or enough to fill an accelerator."""
    # Columns a power of two apart would compete for the same sets of the cache.
    return 1000 if has_cpu_shapes() else 1 << 18


def _stack(values: AnyArray, shape: Shape, empty: Allocate | None, pad: float | None) -> AnyArray:
    """(chunks, rows, …), padded with a given value or else with the last row."""
    count, trailing = values.shape[0], values.shape[1:]  # `len` refuses a symbolic shape.
    if empty is None:
        padding = [(0, shape.capacity - count)] + [(0, 0)] * len(trailing)
        how = {"mode": "edge"} if pad is None else {"constant_values": pad}
        return namespace(values).pad(values, padding, **how).reshape(*shape, *trailing)
    stack = empty((shape.capacity, *trailing))
    stack[:count] = values
    stack[count : math.ceil(count / shape.rows) * shape.rows] = values[-1] if pad is None else pad
    return stack.reshape(*shape, *trailing)


def _stack_design(
    design: AnyArray, basis: AnyArray | None, shape: Shape, empty: Allocate | None
) -> AnyArray:
    """(chunks, columns, rows): a (rows, columns) design times a basis, if it has one."""
    if empty is None:
        stack = _stack(design, shape, None, None)
        return jnp.einsum("cnp,pq->cqn", stack, basis, precision="highest")

    def fill(target: np.ndarray, rows: np.ndarray) -> None:
        # Scaling and transposing are one product, and one call, which leaves other threads the GIL.
        if basis is None:
            target[...] = rows
        else:  # BLAS is slow on a single column.
            (np.multiply if design.shape[1] == 1 else np.matmul)(rows, basis, out=target)

    stack = empty((shape.chunks, (design if basis is None else basis).shape[1], shape.rows))
    by_row, (whole, rest) = stack.transpose(0, 2, 1), divmod(len(design), shape.rows)
    fill(by_row[:whole], design[: whole * shape.rows].reshape(whole, shape.rows, design.shape[1]))
    if rest:
        fill(by_row[whole, :rest], design[-rest:])
        by_row[whole, rest:] = by_row[whole, rest - 1]
    return stack


def pack(
    rows: Rows, bases: ByPart, shape: Shape, empty: Allocate | None = None, cut: slice = slice(None)
) -> Rows:
    """A `cut` of the rows as a stack of chunks, with the dense terms in their bases.

    Padding is the last row again with no weight, so it is finite wherever the data are. Given a
    way to allocate, this fills NumPy arrays in a single copy, and leaves spare chunks unfilled.
    """
    done: list[tuple[AnyArray, AnyArray, AnyArray]] = []

    def stack(values: AnyArray, pad: float | None = None) -> AnyArray:
        return _stack(values[cut], shape, empty, pad)

    def pack_term(term: Term) -> Term:
        if isinstance(term, Grouped):
            codes = _stack(term.codes[cut].astype(np.int32), shape, None, None)
            return replace(term, codes=codes, values=jax.tree.map(stack, term.values))
        assert isinstance(term, Dense)
        basis: AnyArray = bases.get(term.part)
        for columns, other, packed in done if empty else ():
            if columns is term.columns and np.array_equal(basis, other):
                return replace(term, columns=packed)
        done.append((term.columns, basis, _stack_design(term.columns.T[cut], basis, shape, empty)))
        return replace(term, columns=done[-1][2])

    y, offsets, trials = jax.tree.map(stack, (rows.y, rows.offsets, rows.trials))
    return Rows(y, tuple(map(pack_term, rows.terms)), offsets, stack(rows.weights, 0), trials)


def sum_over_chunks(
    function: Callable[[Rows], Total], rows: Rows, used: UsedChunks = None
) -> Total:
    """Add up a function of one chunk over the first `used` chunks, or all of them.

    A traced `used` lets one program serve every number of rows up to the stack's capacity.
    """
    return update_over_chunks(lambda chunk, _: (function(chunk), None), rows, None, used)[0]


def update_over_chunks(
    function: Callable[[Rows, State], tuple[Total, State]],
    rows: Rows,
    states: State,
    used: UsedChunks = None,
) -> tuple[Total, State]:
    """`sum_over_chunks`, for a function that also renews some state of each chunk's own."""

    def chunk(index: Int[Array, ""] | int, states: State) -> tuple[Rows, State]:
        own = functools.partial(jax.lax.dynamic_index_in_dim, index=index, keepdims=False)
        return jax.tree.map(own, (rows, states))

    capacity = rows.weights.shape[0]
    if capacity == 1:
        total, state = function(*jax.tree.map(lambda leaf: leaf[0], (rows, states)))
        return total, jax.tree.map(lambda leaf: leaf[None], state)
    # jit makes the shape query and the loop share one trace.
    traced_once = jax.jit(function, inline=True)

    def add(index: Int[Array, ""], so_far: tuple[Total, State]) -> tuple[Total, State]:
        totals, states = so_far
        total, state = traced_once(*chunk(index, states))
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(jnp.add, totals, total), jax.tree.map(put, states, state)

    shapes, _ = traced_once.eval_shape(*chunk(0, states))
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return jax.lax.fori_loop(0, capacity if used is None else used, add, (zeros, states))
