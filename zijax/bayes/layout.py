"""A dataset as the samplers read it: each distinct row once, in column-major chunks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from pandas.util import hash_array

from zijax.bayes.density import GroupedRows
from zijax.bayes.groups import Grouping, level_edges
from zijax.engine.rows import chunk_rows
from zijax.errors import InputError
from zijax.fitting.buffers import aligned_empty
from zijax.fitting.packing import Shape, constant_parts, row_weights
from zijax.frames import Dataset
from zijax.frames.dataset import map_shared

_SMALL = Shape(32, 256)
_MOST_REPEATED = 50_000_000


class Data(NamedTuple):
    """Rows and their groups."""

    dataset: Dataset
    groupings: tuple[Grouping, ...]

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(row_weights(self.dataset))

    def take(self, rows: np.ndarray) -> "Data":
        """The rows at some positions, without the user's frame."""
        dataset = replace(self.dataset, frame=None).take(rows)
        return Data(dataset, tuple(each.take(rows) for each in self.groupings))


def _columns(data: Data) -> Iterator[np.ndarray]:
    dataset = data.dataset
    arrays = [dataset.y, dataset.trials, *dataset.designs.values(), *dataset.offsets.values()]
    arrays += [each.codes for each in data.groupings]
    for array in {id(each): each for each in arrays if each is not None}.values():
        if array.strides[0]:
            yield from array.T if array.ndim == 2 else [array]


def merge_duplicates(data: Data) -> tuple[Data, np.ndarray]:
    """The distinct rows with their summed weights, and each original row's place among them."""
    hashes = np.zeros(data.size, np.uint64)
    for column in _columns(data):
        hashes = hash_array(hashes ^ hash_array(np.asarray(column)))  # pyright: ignore[reportCallIssue]
    places, distinct = pd.factorize(hashes)
    first = np.empty(len(distinct), np.intp)
    first[places] = np.arange(data.size)
    # Merging copies the designs, which a few duplicates do not repay.
    if len(first) > 0.9 * data.size or any((c[first[places]] != c).any() for c in _columns(data)):
        return data, np.arange(data.size)
    merged = data.take(first)
    weights = np.bincount(places, row_weights(data.dataset))
    return merged._replace(dataset=replace(merged.dataset, weights=weights)), places


def repeated_rows(dataset: Dataset, purpose: str) -> np.ndarray:
    """The position of each observation's row: a row of weight 3 appears three times."""
    weights = row_weights(dataset)
    if (weights != weights.round()).any():
        raise InputError(f"{purpose} repeats each row by its weight, so weights must be whole.")
    if weights.sum() > max(_MOST_REPEATED, len(weights)):
        raise InputError(
            f"{purpose} repeats each row by its weight, and {weights.sum():,.0f} observations "
            f"are over the limit of {_MOST_REPEATED:,}."
        )
    return np.repeat(np.arange(len(weights)), weights.astype(np.intp))


def power_of_two(count: float) -> int:
    """The least power of two that reaches a count. Rounding sizes to it limits compilation."""
    return 1 << (math.ceil(count) - 1).bit_length()


def shape_for(count: int) -> Shape:
    """The stack of chunks for this many rows."""
    if count <= _SMALL.capacity and jax.default_backend() == "cpu":
        return _SMALL
    # A gradient has fewer temporaries than a Hessian, so its chunks can be longer.
    rows = power_of_two(min(2 * chunk_rows(), count))
    return Shape(power_of_two(count / rows), rows)


def _first_places(groupings: Sequence[Grouping], dataset: Dataset) -> np.ndarray:
    return sum(map(len, dataset.terms.values())) + len(groupings) + level_edges(groupings)[:-1]


def pack_rows(
    data: Data, shape: Shape, order: np.ndarray | None = None
) -> tuple[GroupedRows, np.ndarray]:
    """The rows in some order, and the number of chunks that they fill.

    Padding is a whole real row with no weight, so it is finite wherever the posterior is.
    """
    dataset, used = data.dataset, math.ceil(data.size / shape.rows)
    assert dataset.y is not None
    order = np.arange(data.size) if order is None else order
    chosen = np.pad(order, (0, used * shape.rows - data.size), "edge").reshape(used, shape.rows)

    def stack(array: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        inner = (array.shape[1], shape.rows) if transpose else (shape.rows, *array.shape[1:])
        packed = aligned_empty((shape.chunks, *inner))
        for chunk, rows in zip(packed, chosen, strict=False):
            chunk[:] = array[rows].T if transpose else array[rows]
        return packed

    weights = stack(row_weights(dataset))
    weights.reshape(-1)[data.size : chosen.size] = 0
    places = tuple(
        np.pad(first + each.codes[chosen], ((0, shape.chunks - used), (0, 0))).astype(np.int32)
        for first, each in zip(_first_places(data.groupings, dataset), data.groupings, strict=True)
    )
    rows = GroupedRows(
        *jax.device_put(
            (
                stack(dataset.y),
                map_shared(lambda design: stack(design, transpose=True), dataset.designs),
                map_shared(stack, dataset.offsets),
                weights,
                None if dataset.trials is None else stack(dataset.trials),
            )
        ),
        constant=constant_parts(dataset),
        places=jax.device_put(places),
        grouped_parts=tuple(each.part for each in data.groupings),
    )
    return rows, np.asarray(used, np.int32)
