"""The fits of a block that are waiting for a step.

They are kept in stacks, so taking some and putting them back costs nothing for the others. Lanes
share a precision, so if passes may be rough there is a stack for each, and the taller goes next.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from zijax.numerics.arrays import AnyArray


def count_next(running: Bool[AnyArray, " fits"], rough: Bool[AnyArray, " fits"] | None) -> int:
    """On the host, the height of the stack that would go next."""
    total, wanting = running.sum(), 0 if rough is None else (running & rough).sum()
    return int(max(wanting, total - wanting))


class Waiting(NamedTuple):
    """Stacks of fits' numbers. Any second one holds the fits whose next pass may be rough."""

    stacks: Int[Array, "stacks block"]
    heights: Int[Array, " stacks"]

    @classmethod
    def of(cls, running: Bool[Array, " block"], rough: Bool[Array, " block"] | None) -> "Waiting":
        """A block's running fits, with the first on top."""
        shape = (1 if rough is None else 2, len(running))
        empty = cls(jnp.zeros(shape, jnp.int32), jnp.zeros(shape[0], jnp.int32))
        return empty.push(jnp.arange(len(running), dtype=jnp.int32), running, rough)

    def pop(self, lanes: int) -> tuple["Waiting", Int[Array, " lanes"], Int[Array, ""]]:
        """The rest, a fit for each lane, and the number of busy lanes.

        An idle lane repeats the first: an invalid fit's data could make a family's loops long.
        """
        is_rough = len(self.heights) > 1 and self.heights[1] >= self.heights[0]
        stack = jnp.asarray(is_rough, jnp.int32)
        height, depth = self.heights[stack], jnp.arange(lanes, dtype=jnp.int32)
        places = height - 1 - jnp.where(depth < height, depth, 0)
        fits, busy = self.stacks.at[stack, places].get(mode="clip"), jnp.minimum(height, lanes)
        return self._replace(heights=self.heights.at[stack].add(-busy)), fits, busy

    def push(
        self, fits: Int[Array, " n"], running: Bool[Array, " n"], rough: Bool[Array, " n"] | None
    ) -> "Waiting":
        """Put the running ones among some fits on top, with the first uppermost."""
        joins = jnp.stack([running] if rough is None else [running & ~rough, running & rough])
        order = jnp.cumsum(joins, axis=1, dtype=jnp.int32)
        heights, nowhere = self.heights + order[:, -1], self.stacks.shape[1]
        places = jnp.where(joins, heights[:, None] - order, nowhere)
        stack = jnp.arange(len(heights), dtype=jnp.int32)[:, None]
        return Waiting(self.stacks.at[stack, places].set(fits[None], mode="drop"), heights)
