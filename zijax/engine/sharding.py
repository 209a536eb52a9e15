"""One fit whose rows lie on several devices. Only sums over rows pass between them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from zijax.engine.problem import Problem
from zijax.errors import InputError
from zijax.numerics.frozen_tree import FrozenTree, static
from zijax.terms.spreads import Spread, merge_stacked_spreads


class Devices(FrozenTree):
    """The axes of the mesh that rows are shared along. A single device has none."""

    axes: tuple[str, ...] = static(default=())

    def add(self, sums: Any) -> Any:
        """The total of every device's sums."""
        return jax.lax.psum(sums, self.axes) if self.axes else sums

    def merge(self, spread: Spread) -> Spread:
        """The spread of every device's rows together."""
        if not self.axes or not spread.mean.size:
            return spread
        return merge_stacked_spreads(jax.lax.all_gather(spread, self.axes))


def check_mesh(mesh: Any) -> None:
    """Refuse a `mesh=` that is neither a mesh nor None."""
    if mesh is not None and not (isinstance(mesh, Mesh) and mesh.axis_names):
        raise InputError(
            'mesh= takes a jax.sharding.Mesh, such as Mesh(jax.devices(), "rows"), '
            f"not {type(mesh).__name__}."
        )


def on_each_device(function: Callable, mesh: Mesh, split: Any, *shared: Any) -> Any:
    """`function(devices, piece, *shared)`, which must give every device the same result.

    Each array in `split` is cut along its first axis, into a piece for each device.
    """
    by_row, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    arrays, rest = eqx.partition(shared, eqx.is_array)
    if AxisType.Explicit in mesh.axis_types:
        split = jax.sharding.reshard(split, NamedSharding(mesh, by_row))

    def local(piece: Any, arrays: Any) -> Any:
        return function(Devices(mesh.axis_names), piece, *eqx.combine(arrays, rest))

    # The solver's loops start from constants, which the check would not let a shard's sums join.
    mapped = jax.shard_map(
        local, mesh=mesh, in_specs=(by_row, whole), out_specs=whole, check_vma=False
    )
    return mapped(split, arrays)


def over_row_shards(function: Callable, mesh: Mesh, problem: Problem, *shared: Any) -> Any:
    """`function(devices, shard, *shared)`, for a problem with any number of rows."""
    if extra := -problem.y.shape[0] % mesh.size:
        weights = jnp.pad(problem.weights, (0, extra))
        problem = problem.map_rows(
            lambda array: jnp.pad(array, [(0, extra)] + [(0, 0)] * (array.ndim - 1), "edge")
        )
        problem = eqx.tree_at(lambda each: each.weights, problem, weights)

    def with_penalty(problem: Problem, penalty: dict) -> Problem:
        return eqx.tree_at(lambda each: each.penalty, problem, penalty)

    def local(devices: Devices, shard: Problem, penalty: dict, *shared: Any) -> Any:
        return function(devices, with_penalty(shard, penalty), *shared)

    return on_each_device(local, mesh, with_penalty(problem, {}), problem.penalty, *shared)
