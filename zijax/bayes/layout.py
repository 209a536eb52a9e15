"""A dataset as the samplers read it: each distinct row once, in column-major chunks."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Int
from pandas.util import hash_array

from zijax.frames import Dataset
from zijax.numerics.devices import has_cpu_shapes
from zijax.running.packing import (
    LEAST_ACCELERATOR_ROWS,
    PackedRows,
    Packing,
    constant_parts,
    power_of_two,
    to_device,
)
from zijax.terms.chunks import Shape
from zijax.terms.designs import Dense
from zijax.terms.rows import Rows

_SMALL = Shape(32, 256)
# A gradient has fewer temporaries than a Hessian, so its chunks are longer than a fit's.
_CPU_ROWS, _ACCELERATOR_ROWS = 2048, 1 << 19


def _columns(dataset: Dataset) -> Iterator[np.ndarray]:
    arrays = [dataset.y, dataset.trials, *dataset.designs.values(), *dataset.offsets.values()]
    arrays += [array for each in dataset.groups for array in (each.codes, each.values)]
    for array in {id(each): each for each in arrays if each is not None}.values():
        if array.strides[0]:
            yield from array.T if array.ndim == 2 else [array]


def merge_duplicates(dataset: Dataset) -> tuple[Dataset, np.ndarray]:
    """The distinct rows with their summed weights, and each original row's place among them."""
    hashes = np.zeros(dataset.size, np.uint64)
    for column in _columns(dataset):
        hashes = hash_array(hashes ^ hash_array(np.asarray(column)))  # pyright: ignore[reportCallIssue]
    places, distinct = pd.factorize(hashes)
    first = np.empty(len(distinct), np.intp)
    first[places] = np.arange(dataset.size)
    # Merging copies the designs, which a few duplicates do not repay.
    if len(first) > 0.9 * dataset.size or any(
        (c[first[places]] != c).any() for c in _columns(dataset)
    ):
        return dataset, np.arange(dataset.size)
    merged = replace(dataset, frame=None).take(first)
    return replace(merged, weights=np.bincount(places, dataset.row_weights)), places


def _cpu_shape(count: int) -> Shape:
    if count <= _SMALL.capacity:
        return _SMALL
    return Shape(power_of_two(count / _CPU_ROWS), _CPU_ROWS)


def shape_for(count: int, distinct: int | None = None) -> Shape:
    """The stack of chunks for this many rows, which may merge into fewer distinct ones."""
    if has_cpu_shapes():
        # Spare chunks are never touched, so one program can serve however many rows merge.
        return _cpu_shape(count)
    capacity = power_of_two(max(distinct or count, LEAST_ACCELERATOR_ROWS))
    rows = min(capacity, _ACCELERATOR_ROWS)
    return Shape(capacity // rows, rows)


def pack_rows(dataset: Dataset, shape: Shape) -> PackedRows:
    """The rows in the user's coordinates, in which the priors are given."""
    packed = Packing({}, constant_parts(dataset), shape).pack(dataset)
    return packed._replace(rows=to_device(packed.rows))


class Minibatches(eqx.Module):
    """Runs of neighbouring packed rows, which between them hold each row once."""

    count: Int[Array, ""]
    size: int = eqx.field(static=True)

    @classmethod
    def cutting(cls, shape: Shape, count: int, distinct: int) -> "Minibatches":
        """For the rows of `shape_for`. They are a CPU's chunks, on any platform."""
        size = min(_cpu_shape(count).rows, shape.rows)
        return cls(jax.device_put(np.int32(math.ceil(distinct / size))), size)

    def take(self, rows: Rows, number: Int[Array, ""]) -> Rows:
        """One of them, as a chunk. No other row is read."""
        chunk, place = divmod(number, rows.weights.shape[1] // self.size)

        def cut(stack: Array, axis: int) -> Array:
            starts, sizes = [chunk] + [0 * chunk] * (stack.ndim - 1), [1, *stack.shape[1:]]
            starts[axis], sizes[axis] = place * self.size, self.size
            return jax.lax.dynamic_slice(stack, starts, sizes)[0]

        def of(node: Any) -> Any:
            if isinstance(node, Dense):
                return replace(node, columns=cut(node.columns, 2))
            return cut(node, 1)

        return jax.tree.map(of, rows, is_leaf=lambda node: isinstance(node, Dense))
