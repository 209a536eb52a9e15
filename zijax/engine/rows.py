"""Data laid out for the fast path: column-major chunks that stay in cache."""

from collections.abc import Callable, Container, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from zijax.families.base import role_of

Total = TypeVar("Total")


class Rows(eqx.Module):
    """A stack of equal chunks of rows, or one chunk of it. Padding has zero weight."""

    y: Float[Array, "..."]
    designs: dict[str, Float[Array, "*chunks _terms rows"]]
    offsets: dict[str, Float[Array, "*chunks rows"]]
    weights: Float[Array, "*chunks rows"]
    trials: Float[Array, "*chunks rows"] | None = None
    constant: tuple[str, ...] = eqx.field(static=True, default=())
    """Parts whose design is one column with one value, padding included."""


def chunk_rows() -> int:
    """The rows in a chunk: few enough for a CPU's cache, or enough to fill an accelerator."""
    # Columns a power of two apart would compete for the same sets of the cache.
    return 1000 if jax.default_backend() == "cpu" else 1 << 18


def scalar_parts(constant: Iterable[str], offsets: Container[str]) -> tuple[str, ...]:
    """Of the parts with a constant design, those to mark as `Rows.constant`.

    The saving is in the special functions of a dispersion. Marking the other parts would only
    multiply the programs to compile.
    """
    return tuple(k for k in constant if k not in offsets and role_of(k) not in ("base", "zero"))


def sum_over_chunks(
    function: Callable[[Rows], Total], rows: Rows, used: Int[Array, ""] | int | None = None
) -> Total:
    """Add up a function of one chunk over the first `used` chunks, or all of them.

    A traced `used` lets one program serve every number of rows up to the stack's capacity.
    """

    def chunk(index: Any) -> Rows:
        return jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, index, 0, False), rows)

    capacity = rows.weights.shape[0]
    if capacity == 1:
        return function(jax.tree.map(lambda leaf: leaf[0], rows))
    # jit makes the shape query and the loop share one trace.
    traced_once = jax.jit(function, inline=True)
    shapes = traced_once.eval_shape(chunk(0))
    return jax.lax.fori_loop(
        0,
        capacity if used is None else used,
        lambda index, total: jax.tree.map(jnp.add, total, traced_once(chunk(index))),
        jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes),
    )
