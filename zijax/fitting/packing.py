"""From checked arrays to the engine's chunks, in NumPy and with a single copy.

Chunks come in a few fixed shapes, so that a fit to other data reuses the compiled program.
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from zijax.engine.rows import Rows, chunk_rows, scalar_parts
from zijax.engine.scaling import (
    Scaling,
    Spread,
    measure_spread,
    merge_spreads,
    pad_scaling,
    scale_design,
)
from zijax.engine.search import Settings
from zijax.engine.starts import AUTOMATIC
from zijax.fitting.options import Options
from zijax.frames import Dataset

_BLOCK = 8192  # Rows centred at a time, so that no temporary is the size of a design.
_ALIGNMENT = 64  # JAX adopts a NumPy buffer without a copy only on this byte boundary.


class Shape(NamedTuple):
    """The capacity of a stack of chunks."""

    chunks: int
    rows: int

    @property
    def capacity(self) -> int:
        """The most rows that it holds."""
        return self.chunks * self.rows


SMALL = Shape(16, 512)


def large_shape() -> Shape:
    """The shape for data that outgrow `SMALL`. Still more rows take several stacks."""
    return Shape(32 if jax.default_backend() == "cpu" else 2, chunk_rows())


class Piece(NamedTuple):
    """A stack of chunks, of which the first `used` hold data."""

    rows: Rows
    used: np.int32


def row_weights(dataset: Dataset) -> np.ndarray:
    """The weights, which are a view of 1 if none were given."""
    count = len(next(iter(dataset.designs.values())))
    return np.broadcast_to(1.0, count) if dataset.weights is None else dataset.weights


def constant_parts(dataset: Dataset) -> tuple[str, ...]:
    """The parts for the engine to treat as scalars."""
    narrow = {k: x for k, x in dataset.designs.items() if x.shape[1] == 1}
    candidates = scalar_parts(narrow, dataset.offsets)
    return tuple(k for k in candidates if (narrow[k] == narrow[k][:1]).all())


def design_spread(design: np.ndarray, weights: np.ndarray) -> Spread:
    """The spread of a design of any length."""
    blocks = (
        measure_spread(design[first : first + _BLOCK], np.array(weights[first : first + _BLOCK]))
        for first in range(0, len(design), _BLOCK)
    )
    return functools.reduce(merge_spreads, blocks)


def scale_spreads(spreads: Mapping[str, Spread], options: Options) -> dict[str, Scaling]:
    """Each part's scaling."""
    return {
        part: scale_design(
            spread, options.penalty[part], spare_constant=options.penalty[part].ndim == 0
        )
        for part, spread in spreads.items()
    }


def scale_dataset(dataset: Dataset, options: Options) -> dict[str, Scaling]:
    """Each part's scaling, in the model's order."""
    weights = row_weights(dataset)
    spreads = {part: design_spread(design, weights) for part, design in dataset.designs.items()}
    return scale_spreads(spreads, options)


def pad_scalings(scalings: Mapping[str, Scaling], constant: tuple[str, ...]) -> dict[str, Scaling]:
    """Round widths up to a multiple of 8, unless there are so many parts that it would cost."""
    multiple = 8 if len(scalings) <= 5 else 1
    return {
        part: scaling
        if part in constant
        else pad_scaling(scaling, multiple * math.ceil(max(len(scaling.free), 1) / multiple))
        for part, scaling in scalings.items()
    }


def make_settings(scalings: Mapping[str, Scaling], joined: Scaling, options: Options) -> Settings:
    """The user's options in internal coordinates."""
    start = [
        each.to_internal @ options.start[part]
        if part in options.start
        else np.full(each.free.shape, np.nan)
        for part, each in scalings.items()
    ]
    effort = np.int32(options.starts or AUTOMATIC), np.int32(options.max_steps)
    return Settings._make((joined.free, joined.penalty, np.concatenate(start), *effort))


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """An unfilled float64 array that JAX can adopt."""
    size = math.prod(shape)
    raw = np.empty(size + _ALIGNMENT // 8)
    skip = -raw.ctypes.data % _ALIGNMENT // 8
    return raw[skip : skip + size].reshape(shape)


def _pack_values(values: np.ndarray, shape: Shape, padding: np.ndarray | float) -> np.ndarray:
    packed = aligned_empty((shape.capacity, *values.shape[1:]))
    packed[: len(values)] = values
    packed[len(values) : math.ceil(len(values) / shape.rows) * shape.rows] = padding
    return packed.reshape(*shape, *values.shape[1:])


def _pack_design(design: np.ndarray, to_user: np.ndarray, shape: Shape) -> np.ndarray:
    packed = aligned_empty((shape.chunks, to_user.shape[1], shape.rows))
    whole, rest = divmod(len(design), shape.rows)
    # Scaling and transposing are one product, and one call, which leaves other threads the GIL.
    # BLAS is slow on a single column.
    product = np.multiply if design.shape[1] == 1 else np.matmul
    by_row = packed.transpose(0, 2, 1)
    blocks = design[: whole * shape.rows].reshape(whole, shape.rows, design.shape[1])
    product(blocks, to_user, out=by_row[:whole])
    if rest:
        product(design[-rest:], to_user, out=by_row[whole, :rest])
        by_row[whole, rest:] = by_row[whole, :1]
    return packed


def pack(
    dataset: Dataset,
    scalings: Mapping[str, Scaling],
    constant: tuple[str, ...],
    shape: Shape,
    rows: slice = slice(None),
) -> Piece:
    """Some rows in internal coordinates. Padding repeats a real row, with zero weight."""
    assert dataset.y is not None

    def values(array: np.ndarray) -> np.ndarray:
        return _pack_values(array[rows], shape, array[rows][0])

    weights = row_weights(dataset)[rows]
    designs: dict[str, np.ndarray] = {}
    for part, design in dataset.designs.items():
        to_user = scalings[part].to_user
        twins = (
            designs[other]
            for other in designs
            if dataset.designs[other] is design and np.array_equal(scalings[other].to_user, to_user)
        )
        twin = next(twins, None)
        designs[part] = _pack_design(design[rows], to_user, shape) if twin is None else twin
    offsets = {part: values(offset) for part, offset in dataset.offsets.items()}
    if shape == SMALL:
        # Zeros cost little here, and let fits with and without offsets share a program.
        zeros = _pack_values(np.zeros(len(weights)), shape, 0.0)
        offsets = {part: zeros for part in designs if part not in constant} | offsets
    trials = None if dataset.trials is None else values(dataset.trials)
    packed = (values(dataset.y), designs, offsets, _pack_values(weights, shape, 0.0), trials)
    stack = Rows(*jax.device_put(packed), constant=constant)
    return Piece(stack, np.int32(math.ceil(len(weights) / shape.rows)))
