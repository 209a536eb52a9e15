"""From checked arrays to the engine's chunks, in NumPy and with a single copy.

Chunks come in a few fixed shapes, so that a fit to other data reuses the compiled program.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from zijax.engine.rows import Rows, chunk_rows, scalar_parts
from zijax.engine.scaling import (
    Scaling,
    Spread,
    pad_scaling,
    scale_design,
)
from zijax.engine.search import Settings
from zijax.engine.starts import AUTOMATIC
from zijax.fitting.buffers import aligned_together
from zijax.fitting.options import Options
from zijax.fitting.spreads import design_spread
from zijax.frames import Dataset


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
    return Shape(64 if jax.default_backend() == "cpu" else 2, chunk_rows())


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
    distinct = {id(design): design for design in dataset.designs.values()}
    spreads = {key: design_spread(design, weights) for key, design in distinct.items()}
    return scale_spreads({k: spreads[id(x)] for k, x in dataset.designs.items()}, options)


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
    effort = np.int32(options.starts or AUTOMATIC), np.int32(options.max_steps), np.int32(0)
    return Settings._make((joined.free, joined.penalty, np.concatenate(start), *effort))


def _pack_values(values: np.ndarray, packed: np.ndarray) -> None:
    rows = packed.shape[1]
    flat = packed.reshape(-1, *values.shape[1:])
    flat[: len(values)] = values
    flat[len(values) : math.ceil(len(values) / rows) * rows] = values[0]


def _pack_design(design: np.ndarray, to_user: np.ndarray, packed: np.ndarray) -> None:
    rows = packed.shape[2]
    whole, rest = divmod(len(design), rows)
    # Scaling and transposing are one product, and one call, which leaves other threads the GIL.
    # BLAS is slow on a single column.
    product = np.multiply if design.shape[1] == 1 else np.matmul
    by_row = packed.transpose(0, 2, 1)
    blocks = design[: whole * rows].reshape(whole, rows, design.shape[1])
    product(blocks, to_user, out=by_row[:whole])
    if rest:
        product(design[-rest:], to_user, out=by_row[whole, :rest])
        by_row[whole, rest:] = by_row[whole, :1]


def _first_alike(dataset: Dataset, scalings: Mapping[str, Scaling], part: str) -> str:
    """The first part whose internal design is the same as this one's."""
    return next(
        other
        for other, design in dataset.designs.items()
        if other == part
        or (
            design is dataset.designs[part]
            and np.array_equal(scalings[other].to_user, scalings[part].to_user)
        )
    )


def packer(
    dataset: Dataset,
    scalings: Mapping[str, Scaling],
    constant: tuple[str, ...],
    shape: Shape,
    cuts: Sequence[slice],
) -> Callable[[int], Piece]:
    """A function that packs the cut with a given number, on any thread.

    The pieces share one allocation, which goes back to the system whole. Many smaller ones would
    fragment the heap, and a process would grow with each fit.
    """
    weights, offsets = row_weights(dataset), dataset.offsets
    if shape == SMALL:
        # Zeros cost little here, and let fits with and without offsets share a program.
        zeros = np.broadcast_to(0.0, len(weights))
        offsets = {part: zeros for part in dataset.designs if part not in constant} | offsets
    owners = {part: _first_alike(dataset, scalings, part) for part in dataset.designs}
    widths = {part: scalings[part].to_user.shape[1] for part in owners.values()}
    columns, structure = jax.tree.flatten((dataset.y, offsets, weights, dataset.trials))
    shapes = [(shape.chunks, width, shape.rows) for width in widths.values()]
    shapes += [(*shape, *column.shape[1:]) for column in columns]
    buffers = aligned_together([(len(cuts), *each) for each in shapes])

    def pack_cut(number: int) -> Piece:
        rows, own = cuts[number], [buffer[number] for buffer in buffers]
        designs, values = dict(zip(widths, own, strict=False)), own[len(widths) :]
        for part, packed in designs.items():
            _pack_design(dataset.designs[part][rows], scalings[part].to_user, packed)
        for column, packed in zip(columns, values, strict=True):
            _pack_values(column[rows], packed)
        y, packed_offsets, packed_weights, trials = structure.unflatten(values)
        count = len(weights[rows])
        used = math.ceil(count / shape.rows)
        packed_weights.reshape(-1)[count : used * shape.rows] = 0
        designs = {part: designs[owner] for part, owner in owners.items()}
        arrays = jax.device_put((y, designs, packed_offsets, packed_weights, trials))
        return Piece(Rows(*arrays, constant=constant), np.int32(used))

    return pack_cut


def pack(
    dataset: Dataset,
    scalings: Mapping[str, Scaling],
    constant: tuple[str, ...],
    shape: Shape,
    rows: slice = slice(None),
) -> Piece:
    """Some rows in internal coordinates. Padding repeats a real row, with zero weight."""
    return packer(dataset, scalings, constant, shape, [rows])(0)
