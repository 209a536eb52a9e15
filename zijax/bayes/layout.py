"""A dataset as the samplers read it: each distinct row once, in column-major chunks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.util import hash_array

from zijax.frames import Dataset
from zijax.numerics.devices import has_cpu_shapes
from zijax.running.packing import PackedRows, Packing, constant_parts, power_of_two
from zijax.terms.chunks import Shape, chunk_rows

_SMALL = Shape(32, 256)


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


def shape_for(count: int) -> Shape:
    """The stack of chunks for this many rows."""
    if count <= _SMALL.capacity and has_cpu_shapes():
        return _SMALL
    # A gradient has fewer temporaries than a Hessian, so its chunks can be longer.
    rows = power_of_two(min(2 * chunk_rows(), count))
    return Shape(power_of_two(count / rows), rows)


def pack_rows(dataset: Dataset, shape: Shape) -> PackedRows:
    """The rows in the user's coordinates, in which the priors are given."""
    return Packing({}, constant_parts(dataset), shape).pack(dataset)
