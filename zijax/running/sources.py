"""Where a fit's rows are: in one stack, in many, in a stream, or on the devices of a mesh.

A source does one thing, which is to add up a function of packed rows over all of them.
"""

import abc
import contextlib
import functools
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from zijax.engine.sharding import Devices, on_each_device
from zijax.frames.dataset import Dataset
from zijax.frames.machine import core_count
from zijax.numerics.devices import current_platform, has_cpu_shapes
from zijax.running.chunks import Unused
from zijax.running.overview import SAMPLE_ROWS, Overview, join_rows
from zijax.running.packing import (
    SMALL,
    PackedRows,
    Packing,
    accelerator_shape,
    constant_parts,
    dataset_spreads,
    large_shape,
    scale_spreads,
)
from zijax.running.processes import Processes
from zijax.running.programs import Use, compiled, in_float64
from zijax.running.specification import Options
from zijax.running.threads import ThreadPool
from zijax.terms.chunks import Shape, chunk_rows
from zijax.terms.rows import scalar_parts
from zijax.terms.spreads import Spread

_Sum = TypeVar("_Sum")

_MOST_STREAM_WORKERS = 4  # One thread reads and packs, and it cannot feed more.
_GATHERED_VALUES = 1 << 22  # For an accelerator, a stream's short chunks are joined up to this.


@dataclass(frozen=True, eq=False, kw_only=True)
class Source(abc.ABC):
    """Rows, packed as `packing` says."""

    packing: Packing
    dataset: Dataset | None = None
    """All the rows, if this process holds them."""
    sample: "Source | None" = None
    """If the rows are many, a few that are weighted to stand for them."""

    is_one_program = False
    """Whether one compiled program sees all the rows, so that it can hold the solver's loop."""

    @property
    def use(self) -> Use:
        """Which compiler options suit its programs."""
        return "stack"

    @abc.abstractmethod
    def sum(self, function: Callable[..., _Sum], *shared: Any) -> _Sum:
        """The total of `function(devices, packed, *shared)`, a module-level JAX function."""

    def begin_sum(self, function: Callable[..., _Sum], *shared: Any) -> Callable[[], _Sum]:
        """A function that gives `sum`. A source with threads of its own sets them going now."""
        return functools.partial(self.sum, function, *shared)


@dataclass(frozen=True, eq=False, kw_only=True)
class OneStack(Source):
    """Rows that are few enough for one core."""

    packed: PackedRows
    is_one_program = True

    @property
    def use(self) -> Use:
        return "small" if self.packing.shape == SMALL else "stack"

    def sum(self, function: Callable[..., _Sum], *shared: Any) -> _Sum:
        return compiled(function, current_platform(), self.use)(Devices(), self.packed, *shared)


def _add(a: _Sum | None, b: _Sum | None) -> Any:
    return b if a is None else a if b is None else jax.tree.map(np.add, a, b)


@dataclass(frozen=True, eq=False, kw_only=True)
class ManyStacks(Source):
    """Rows that threads share, since XLA runs a loop on one core. Sums add up in a fixed order."""

    each_stack: Callable[[Callable[[PackedRows], Any]], Iterable]
    """Applies a function to each of this process's stacks. It raises only as results are read."""
    processes: Processes = field(default_factory=Processes)

    def sum(self, function: Callable[..., _Sum], *shared: Any) -> _Sum:
        return self.begin_sum(function, *shared)()

    def begin_sum(self, function: Callable[..., _Sum], *shared: Any) -> Callable[[], _Sum]:
        program = compiled(function, current_platform(), self.use)

        @in_float64
        def of_stack(packed: PackedRows) -> _Sum:
            return jax.device_get(program(Devices(), packed, *shared))

        of_process = functools.partial(functools.reduce, _add, self.each_stack(of_stack), None)
        return lambda: functools.reduce(_add, self.processes.each(of_process))


_on_each_device = eqx.filter_jit(on_each_device)


@dataclass(frozen=True, eq=False, kw_only=True)
class OnMesh(Source):
    """Rows that stay on many devices, which add up their sums within the program."""

    packed: PackedRows
    """Every device's stack, end to end."""
    mesh: Mesh
    processes: Processes
    is_one_program = True

    def sum(self, function: Callable[..., _Sum], *shared: Any) -> _Sum:
        with self.processes.communicating():
            on_host = jax.device_get(shared)
            return jax.device_get(_on_each_device(function, self.mesh, self.packed, *on_host))


def _subsample(dataset: Dataset) -> Dataset:
    """One row from each of many equal stretches, weighted to stand for the whole."""
    edges = np.linspace(0, dataset.size, SAMPLE_ROWS + 1).astype(np.intp)
    rows = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    sample = replace(dataset, frame=None).take(rows)
    return replace(sample, weights=sample.row_weights * (dataset.size / SAMPLE_ROWS))


def _packing_of(
    dataset: Dataset, spreads: dict[str, Spread], options: Options, stacks: int = 1
) -> Packing:
    scalings = scale_spreads(spreads, options.penalty)
    longest = dataset.size if has_cpu_shapes() else math.ceil(dataset.size / stacks)
    return Packing.choose(scalings, constant_parts(dataset), dataset.size, longest)


@contextlib.contextmanager
def in_memory(dataset: Dataset, options: Options) -> Iterator[Source]:
    """A dataset's rows, packed once."""
    if (stacks := math.ceil(dataset.size / large_shape().capacity)) == 1:
        packing = _packing_of(dataset, dataset_spreads(dataset), options)
        yield OneStack(packing=packing, dataset=dataset, packed=packing.pack(dataset))
        return
    sample = _subsample(dataset)
    spreads = dataset_spreads(sample)
    # Any nearly orthonormal scaling serves, but only all the rows can show aliasing. A penalty
    # would hide a column that the sample has missed.
    representative = not any(each.aliased.any() for each in scale_spreads(spreads, {}).values())
    spreads = spreads if representative else dataset_spreads(dataset)

    workers = min(core_count(), stacks)
    stacks = workers * math.ceil(stacks / workers)
    packing = _packing_of(dataset, spreads, options, stacks)
    edges = [-(-dataset.size * stack // stacks) for stack in range(stacks + 1)]
    arena, short = packing.arena(dataset, stacks), packing.for_sample(sample.size)

    # The first pass packs each stack, and so finds it still in cache.
    @functools.cache
    @in_float64
    def packed(stack: int) -> PackedRows:
        return packing.pack(dataset, slice(edges[stack], edges[stack + 1]), arena)

    few = functools.cache(lambda: [short.pack(sample)])
    start = ManyStacks(packing=short, each_stack=lambda function: map(function, few()))
    with ThreadPool(workers) as pool:
        yield ManyStacks(
            packing=packing,
            dataset=dataset,
            sample=start if representative else None,
            each_stack=lambda function: pool.map(lambda k: function(packed(k)), range(stacks)),
        )


def _reading_ahead(function: Callable, stacks: Iterable[PackedRows]) -> Iterator:
    """`map` on threads. Reading goes on meanwhile, but never gets more than a few stacks ahead."""
    workers, pending = min(core_count(), _MOST_STREAM_WORKERS), deque[Future]()
    with ThreadPool(workers) as pool:
        for packed in stacks:
            pending.append(pool.submit(function, packed))
            if len(pending) > workers:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def _regrouped(datasets: Iterable[Dataset], size: int) -> Iterator[Dataset]:
    """The same rows, `size` at a time. They are copied at once: a source may reuse its arrays."""
    pieces, room = [], size
    for dataset in datasets:
        dataset, first = replace(dataset, frame=None), 0
        while first < dataset.size:
            last = min(first + room, dataset.size)
            pieces.append(dataset.take(np.arange(first, last)))
            room, first = room - (last - first), last
            if not room:
                yield join_rows(pieces)
                pieces, room = [], size
    if pieces:
        yield join_rows(pieces)


def _stack_rows(overview: Overview) -> int:
    """For an accelerator, the rows in each of this process's equal stacks."""
    rows, values = max(overview.counts[overview.processes.rank], 1), overview.examples.width + 2
    most = min(max(overview.totals.longest, _GATHERED_VALUES // values), large_shape().capacity)
    return math.ceil(rows / math.ceil(rows / most))


def streamed(
    datasets: Iterable[Dataset | Unused], overview: Overview, options: Options
) -> ManyStacks:
    """Rows that are read and packed again for each pass.

    An accelerator is sent whole stacks, so for it the chunks are regrouped to fill them.
    """
    totals, scalings = overview.totals, scale_spreads(overview.totals.spreads, options.penalty)
    constant = scalar_parts(totals.constants, overview.examples.offsets)
    on_cpu = has_cpu_shapes()
    longest = totals.longest if on_cpu else _stack_rows(overview)
    packing = Packing.choose(scalings, constant, totals.rows, longest)

    def source(datasets: Iterable[Any], packing: Packing, sample: Source | None) -> ManyStacks:
        def stacks() -> Iterator[PackedRows]:
            step = packing.shape.capacity
            chunks = (each for each in datasets if isinstance(each, Dataset))
            for dataset in chunks if on_cpu else _regrouped(chunks, step):
                for first in range(0, dataset.size, step):
                    yield packing.pack(dataset, slice(first, first + step))

        return ManyStacks(
            packing=packing,
            sample=sample,
            each_stack=lambda function: _reading_ahead(function, stacks()),
            processes=overview.processes,
        )

    sample = source([overview.sample], packing.for_sample(SAMPLE_ROWS), None)
    return source(datasets, packing, sample if totals.rows > 2 * SAMPLE_ROWS else None)


def _shard_shape(rows: int) -> Shape:
    if not has_cpu_shapes():
        return accelerator_shape(rows)
    return SMALL if rows <= SMALL.capacity else Shape(math.ceil(rows / chunk_rows()), chunk_rows())


def _distribute(own: Dataset | Unused, overview: Overview, packing: Packing, mesh: Mesh) -> Any:
    """This process's rows, shared evenly among its devices, as its part of global arrays."""
    counts, processes, devices = overview.counts, overview.processes, mesh.local_devices
    owners = [device.process_index if processes.size > 1 else 0 for device in mesh.devices.flat]
    most = max(math.ceil(rows / owners.count(rank)) for rank, rows in enumerate(counts))
    with jax.default_device(devices[0]):
        packing, stacks = replace(packing, shape=_shard_shape(most)), []
    edges = [counts[processes.rank] * k // len(devices) for k in range(len(devices) + 1)]
    idle = replace(overview.examples.take([0]), weights=np.zeros(1))
    for device, (first, last) in zip(devices, itertools.pairwise(edges), strict=True):
        with jax.default_device(device):
            has_rows = isinstance(own, Dataset) and first < last
            rows, used = packing.pack(own, slice(first, last)) if has_rows else packing.pack(idle)  # pyright: ignore[reportArgumentType]
            stacks.append(jax.device_put(PackedRows(rows, np.atleast_1d(used)), device))
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))

    def assemble(*arrays: jax.Array) -> jax.Array:
        whole = (mesh.size * arrays[0].shape[0], *arrays[0].shape[1:])
        return jax.make_array_from_single_device_arrays(whole, sharding, list(arrays))

    return jax.tree.map(assemble, *stacks)


def sharded(own: Dataset | Unused, overview: Overview, options: Options, mesh: Mesh) -> OnMesh:
    """Every process's rows, on its devices."""
    processes, stream, placed = overview.processes, streamed([own], overview, options), []
    # A process that runs out of memory here must not leave the others waiting in the solver.
    processes.each(lambda: placed.append(_distribute(own, overview, stream.packing, mesh)))
    return OnMesh(
        packing=stream.packing,
        dataset=own if isinstance(own, Dataset) and processes.size == 1 else None,
        sample=stream.sample,
        packed=placed[0],
        mesh=mesh,
        processes=processes,
    )
