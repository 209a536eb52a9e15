"""How checked rows are scaled and packed.

Stacks come in a few fixed shapes, so that a fit to other data reuses the compiled program.
"""

import math
import threading
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from zijax.frames.dataset import Dataset, map_shared, response_of
from zijax.numerics.arrays import AnyArray
from zijax.numerics.devices import has_cpu_shapes
from zijax.terms.chunks import Shape, chunk_rows, pack
from zijax.terms.rows import ByPart, Rows, scalar_parts
from zijax.terms.scaling import Scaling, bases_of, join_scalings, pad_scaling, scale_design
from zijax.terms.spreads import Spread, design_spread

SMALL = Shape(16, 512)

LEAST_ACCELERATOR_ROWS = 1024
"""Fewer rows are padded to this, so that small data share a program."""

_WIDTH_STEP, _MOST_PADDED_PARTS = 8, 5  # With more parts, the idle columns would cost too much.
# In elements. JAX adopts a NumPy buffer without a copy only on a boundary of 64 bytes.
_LINE, _HUGE_PAGE = 64 // 8, (2 << 20) // 8


def large_shape() -> Shape:
    """The largest stack. More rows take several."""
    return Shape(64 if has_cpu_shapes() else 2, chunk_rows())


def accelerator_shape(rows: int) -> Shape:
    """A stack that is at most a quarter too large, since all of it is sent and evaluated."""
    chunks = math.ceil(max(rows, 1) / chunk_rows())
    length = padded_length(math.ceil(rows / chunks), per_doubling=4)
    return Shape(chunks, max(length, LEAST_ACCELERATOR_ROWS))


def power_of_two(count: float) -> int:
    """The least power of two that reaches a count. Rounding sizes to it limits compilation."""
    return 1 << (math.ceil(count) - 1).bit_length()


def padded_length(rows: int, per_doubling: int = 8) -> int:
    """One of a few lengths in each doubling, so that similar data share a compiled program."""
    step = max((1 << rows.bit_length()) // (2 * per_doubling), 16)
    return step * max(math.ceil(rows / step), 1)


class Arena:
    """One allocation, which any thread can take unfilled float64 arrays from.

    NumPy asks Linux for huge pages only for a large allocation, and touching fresh memory in small
    pages costs more than filling it. Many small ones would also fragment the heap.
    """

    def __init__(self, size: int) -> None:
        boundary = _HUGE_PAGE if size >= 2 * _HUGE_PAGE else _LINE
        raw = np.empty(size + boundary)
        self._free, self._lock = raw[-(raw.ctypes.data // 8) % boundary :], threading.Lock()

    def empty(self, shape: tuple[int, ...]) -> np.ndarray:
        """The next array, which JAX can adopt."""
        size = math.prod(shape)
        with self._lock:
            taken, self._free = self._free[:size], self._free[size + -size % _LINE :]
        return taken.reshape(shape)


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """An array with an arena of its own."""
    return Arena(math.prod(shape)).empty(shape)


class PackedRows(NamedTuple):
    """A stack of chunks, of which the first `used` hold data."""

    rows: Rows
    used: AnyArray


def to_device(rows: Rows) -> Rows:
    """The rows on the default device. A design that several parts share is sent once."""
    leaves, structure = jax.tree.flatten(rows)
    distinct = {id(leaf): leaf for leaf in leaves}
    sent = dict(zip(distinct, jax.device_put(list(distinct.values())), strict=True))
    return structure.unflatten(sent[id(leaf)] for leaf in leaves)


def constant_parts(dataset: Dataset) -> tuple[str, ...]:
    """The parts for the engine to treat as scalars."""
    narrow = {k: x for k, x in dataset.designs.items() if x.shape[1] == 1}
    candidates = scalar_parts(narrow, dataset.offsets)
    return tuple(k for k in candidates if (narrow[k] == narrow[k][:1]).all())


def dataset_spreads(dataset: Dataset) -> dict[str, Spread]:
    """The spread of each part's design."""
    return map_shared(lambda design: design_spread(design, dataset.row_weights), dataset.designs)


def scale_spreads(spreads: Mapping[str, Spread], penalty: ByPart) -> dict[str, Scaling]:
    """Each part's scaling. One that `penalty` leaves out has none."""
    return {part: scale_design(each, penalty.get(part, 0.0)) for part, each in spreads.items()}


def with_idle_columns(scalings: dict[str, Scaling], constant: Container[str]) -> dict[str, Scaling]:
    """Scalings of rounded widths, so that other formulas share a compiled program."""
    step = _WIDTH_STEP if len(scalings) <= _MOST_PADDED_PARTS else 1
    return scalings | {
        part: pad_scaling(each, step * math.ceil(max(len(each.free), 1) / step))
        for part, each in scalings.items()
        if part not in constant
    }


def with_all_offsets(dataset: Dataset, constant: Container[str]) -> Dataset:
    """Offsets of zero cost few rows little, and let fits with and without them share a program."""
    zeros = np.broadcast_to(0.0, dataset.size)
    offsets = {part: zeros for part in dataset.designs if part not in constant}
    return replace(dataset, offsets=offsets | dataset.offsets)


@dataclass(frozen=True, eq=False)
class Packing:
    """The layout of a fit's rows. It is the same for every stack, device and process."""

    scalings: dict[str, Scaling]
    """A part that has none is packed as it is."""
    constant: tuple[str, ...]
    shape: Shape

    @classmethod
    def choose(
        cls, scalings: dict[str, Scaling], constant: tuple[str, ...], rows: int, longest: int
    ) -> "Packing":
        """The layout for some rows, which come `longest` at a time."""
        on_cpu = has_cpu_shapes()
        if rows <= (SMALL.capacity if on_cpu else LEAST_ACCELERATOR_ROWS):
            # Idle columns then cost less than a new program would.
            scalings = with_idle_columns(scalings, constant)
        if not on_cpu:
            return cls(scalings, constant, accelerator_shape(longest))
        return cls(scalings, constant, SMALL if longest <= SMALL.capacity else large_shape())

    def for_sample(self, rows: int) -> "Packing":
        """The layout for a sample of the rows. A CPU touches no spare chunk, and keeps its own."""
        return self if has_cpu_shapes() else replace(self, shape=accelerator_shape(rows))

    @cached_property
    def scaling(self) -> Scaling:
        """Of all the coefficients, end to end."""
        return join_scalings(list(self.scalings.values()))

    def arena(self, dataset: Dataset, stacks: int = 1) -> Arena:
        """Room for some stacks. What they do not need is never touched, and takes no memory."""
        widths = dataset.widths | {part: len(each.free) for part, each in self.scalings.items()}
        # Beside the designs and responses there are offsets, limits, weights and trials.
        others = len(widths.keys() | dataset.offsets.keys()) + 2
        columns = sum(widths.values()) + response_of(dataset)[0].size + others
        return Arena(stacks * columns * (self.shape.capacity + _LINE))

    def pack(
        self, dataset: Dataset, cut: slice = slice(None), arena: Arena | None = None
    ) -> PackedRows:
        """Some of a dataset's rows, where the default device's programs can read them.

        A CPU's read NumPy's aligned arrays in place, which costs less than handing them to JAX.
        """
        if self.shape == SMALL:
            dataset = with_all_offsets(dataset, self.constant)
        empty, bases = (arena or self.arena(dataset)).empty, bases_of(self.scalings)
        rows = pack(dataset.as_rows(self.constant), bases, self.shape, empty, cut)
        used = math.ceil(len(range(dataset.size)[cut]) / self.shape.rows)
        return PackedRows(rows if has_cpu_shapes() else to_device(rows), np.int32(used))
