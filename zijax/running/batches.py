"""Sharing blocks of fits among the cores and devices."""

import abc
import contextlib
import math
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, wait
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from zijax.engine import batch
from zijax.engine.batch import Effort, Outcome
from zijax.engine.lanes import ALLOWANCE, choose_lanes, widest_lanes
from zijax.engine.mixed import batch as mixed
from zijax.engine.mixed.crossing import check_crossing
from zijax.engine.problem import Problem
from zijax.engine.rough import Precision, first_precision
from zijax.engine.search import Search
from zijax.engine.starts import AUTOMATIC
from zijax.engine.status import has_null_space
from zijax.engine.waiting import count_next
from zijax.frames.groups import Grouping, structure_of
from zijax.frames.limits import check_size
from zijax.frames.machine import core_count
from zijax.models.base import Model
from zijax.numerics.arrays import Tree
from zijax.numerics.devices import default_devices, has_cpu_shapes
from zijax.running.aiming import aim
from zijax.running.packing import padded_length, scale_spreads
from zijax.running.programs import blas_on_one_thread, compiled, in_float64
from zijax.running.specification import Options
from zijax.running.threads import ThreadPool
from zijax.terms.factors import Factors
from zijax.terms.spreads import design_spread

_QUIET_SECONDS = 10  # Long enough for compilation alone to show no progress bar.
_MOST_PADDING = 2_000_000  # Rows of padding that cost about as much as one more compilation.
_FREE_PADDING, _OWN_PADDING, _SHARED_PADDING = 2048, 1 / 5, 1 / 50
"""An accelerator is sent its padding. One length may add the most of: these rows, this share of its
own fits' rows, and this share of all the rows."""
_OUTCOME_COPIES = 4  # Outcomes are gathered, joined, sorted, and shown as a frame.
_LEAST_SHARE_TO_STAY = 1 / 4  # Of a CPU's block. Fewer unfinished fits join the next one.
_CLAIMS_LEFT = 4  # For each thread. Mixed fits differ tenfold in cost, so shares must end small.


class Job(NamedTuple):
    """Fits with one shape. Their data are read a block at a time, and perhaps more than once."""

    fits: np.ndarray
    """The numbers that `load` knows them by."""
    load: Callable[[np.ndarray], Problem]
    example: Problem
    """A block of any length. Its shared arrays are those of every block."""
    adjust: Callable[[Problem, Outcome, Any], Outcome] | None = None
    """Changes a block's outcome, given its data and, with no groups, its covariances' roots."""
    groups: Sequence[Grouping] = ()
    """What the blocks' grouped terms stand for."""
    fit_one: Callable[[Problem], Outcome] | None = None
    """Fits a block of one on the host, for a model that no compiled loop can."""


def capacities(sizes: np.ndarray, fits: int = 1) -> np.ndarray:
    """The length to pad each size to, when each has `fits` fits. Each length is compiled for."""
    distinct, place, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    lengths, length, padding, rows = np.empty_like(distinct), 0, math.inf, 0
    on_cpu, free = has_cpu_shapes(), max(_FREE_PADDING, _SHARED_PADDING * sizes.sum() * fits)
    for index in reversed(range(len(distinct))):
        size, count = int(distinct[index]), int(counts[index]) * fits
        rows += size * count
        if 2 * size <= length or (not on_cpu and padded_length(size) < length):
            padding += (length - size) * count
        if padding > (_MOST_PADDING if on_cpu else max(free, _OWN_PADDING * rows)):
            length, padding, rows = padded_length(size), 0, size * count
        lengths[index] = length
    return lengths[place]


def check_fits(fits: int, width: int, advice: str) -> None:
    """Refuse more fits of `width` coefficients than there is room to keep."""
    numbers = fits * (2 * width + len(Outcome._fields) - len(Outcome._field_defaults))
    check_size(numbers, f"The result of {fits:,} fits", advice, copies=_OUTCOME_COPIES)


def progress_bar(total: int, *, shown: bool) -> tqdm:
    """A count of finished fits on standard error, which appears only if the run is long."""
    quiet = {"delay": _QUIET_SECONDS, "mininterval": 1, "leave": False}
    return tqdm(total=total, unit="fit", disable=not shown, **quiet)


def _select(tree: Tree, chosen: np.ndarray | slice) -> Tree:
    return jax.tree.map(lambda leaf: leaf[chosen], tree)


def concatenate(trees: Iterable[Tree]) -> Tree:
    """Join pytrees along their axis of fits."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


_States = tuple[Search, Precision | None]


def _resume(fresh: _States, carried: _States | None, count: int) -> _States:
    """A block's states: the carried ones, then fresh ones, and from `count` on padding."""
    fresh = jax.device_get(fresh)
    if carried is not None:
        fresh = concatenate([carried, _select(fresh, slice(len(carried[0].done), None))])
    state, precision = fresh
    return state._replace(done=state.done | (np.arange(len(state.done)) >= count)), precision


class _Run(abc.ABC):
    """One job, which several threads take fits from."""

    def __init__(self, model: Model, options: Options, job: Job, bar: tqdm) -> None:
        self.model, self.job, self.bar = model, job, bar
        example, self.devices = job.example, default_devices()
        self.platform, self.on_cpu = self.devices[0].platform, has_cpu_shapes()
        self.fits_per_device = math.ceil(len(job.fits) / len(self.devices))
        # An accelerator gets two threads, so that one reads data while the other waits for it.
        threads = core_count() if self.on_cpu else 2 * len(self.devices)
        self.workers = min(max(threads, len(self.devices)), len(job.fits))

        spreads = {
            part: design_spread(np.asarray(design), np.asarray(example.weights))
            for part, design in example.designs.items()
            if design.ndim == 2 and example.weights.ndim == 1
        }
        self.shared_scalings = scale_spreads(spreads, options.penalty)
        widths = {part: design.shape[-1] for part, design in example.designs.items()}
        self.effort = Effort(
            {part: np.full(size, np.nan) for part, size in widths.items()} | options.start,
            np.asarray(options.starts or AUTOMATIC, np.int32),
            np.asarray(options.max_steps, np.int32),
            np.asarray(options.fewest_rows(model, sum(widths.values()))),
        )
        self.lock, self.taken, self.stopped = threading.Lock(), 0, False
        self.finished: list[tuple[np.ndarray, Outcome]] = []

    def _keep_blocks_full(self, block: int) -> None:
        """On an accelerator, a second thread helps only if it has a block of its own."""
        if not self.on_cpu:
            blocks = max(len(self.job.fits) // block, len(self.devices))
            self.workers = min(self.workers, blocks)

    def _take(self, most: int, shares: int = 1) -> np.ndarray:
        """The next fits, up to a number, and up to one of some shares of those that are left."""
        with self.lock:
            first = self.taken
            self.taken += min(most, math.ceil((len(self.job.fits) - first) / shares))
            return np.arange(first, self.taken)

    def _load(self, places: np.ndarray, size: int) -> Problem:
        """A block of some size, in which the last fit repeats."""
        return self.job.load(self.job.fits[np.pad(places, (0, size - len(places)), "edge")])

    def _finish(self, places: np.ndarray, outcome: Outcome) -> None:
        with self.lock:
            self.finished.append((places, outcome))
            self.bar.update(len(places))

    @abc.abstractmethod
    def _fit_blocks(self) -> None: ...

    @in_float64
    def work(self, worker: int) -> None:
        """Fit blocks until none is left."""
        with jax.default_device(self.devices[worker % len(self.devices)]):
            self._fit_blocks()


class _PlainRun(_Run):
    """Fits with no group terms, which take their steps together."""

    def __init__(self, model: Model, options: Options, job: Job, bar: tqdm) -> None:
        super().__init__(model, options, job, bar)
        example = job.example
        widths = {part: design.shape[-1] for part, design in example.designs.items()}
        own = [width for part, width in widths.items() if part not in self.shared_scalings]
        self.geometry = batch.plan(
            example.y.shape[1],
            sum(widths.values()),
            math.prod(model.event_shape) + len(example.offsets) + sum(own),
            shared=not own,
            fits=self.fits_per_device,
        )
        self._keep_blocks_full(self.geometry.block)
        share = _LEAST_SHARE_TO_STAY if self.on_cpu else 0
        self.fewest_to_stay = max(self.geometry.lanes, share * self.geometry.block)
        self.precision = first_precision(self.geometry.block) if options.in_float32 else None

    def _claim(self, room: int) -> np.ndarray:
        """The next fits. On a CPU shares shrink towards the end."""
        total = len(self.job.fits)
        with self.lock:
            left, first = total - self.taken, self.taken
            fair = max(math.ceil(left / self.workers), self.geometry.block // 2)
            fair = min(fair, math.ceil(total / self.workers)) if self.on_cpu else room
            self.taken += min(room, left, fair)
            return np.arange(first, self.taken)

    def _solve(
        self, places: np.ndarray, carried: _States | None, credit: Any
    ) -> tuple[Outcome, _States, Any]:
        model, geometry = self.model, self.geometry
        block = self._load(places, geometry.block)
        scalings = self.shared_scalings | {
            part: compiled(batch.scale_each, self.platform)(
                design, block.weights, block.penalty[part]
            )
            for part, design in block.designs.items()
            if part not in self.shared_scalings
        }
        begin, run = (
            compiled(each, self.platform) for each in (batch.begin_block, batch.run_block)
        )
        stack, prepared = begin(model, geometry, block, scalings, self.effort)
        state, precision = _resume((prepared.search, self.precision), carried, len(places))
        running, lanes = geometry.block, geometry.lanes
        while True:
            if credit is not None and (running := np.count_nonzero(~state.done)):
                ready = count_next(~state.done, precision and precision.wanted)
                lanes = choose_lanes(ready, credit, lanes, geometry.lanes)
            # Lanes go idle only when there are no more fits to give them.
            least = np.asarray(geometry.lanes if running >= geometry.lanes else 1, np.int32)
            prepared = prepared._replace(search=state, precision=precision)
            progress = run(model, geometry.narrowed(lanes), stack, prepared, least, credit)
            outcome, state, precision, credit = jax.device_get(
                (progress.outcome, progress.search, progress.precision, progress.credit)
            )
            running, is_last = np.count_nonzero(~state.done), self.taken == len(self.job.fits)
            moving_on = running < (1 if is_last else self.fewest_to_stay)
            # A search is long. If each began at once, the last would end in nearly empty lanes,
            # which a CPU cannot narrow. So there they wait, and run side by side.
            if state.paused.any() and not (moving_on and self.on_cpu):
                state = aim(model, block, scalings, state)
            if moving_on:
                break
        at_limit, root = has_null_space(outcome.status), progress.root
        if model.mixing_parts and (at_limit & state.done)[: len(places)].any():
            widen = compiled(batch.widen_block, self.platform)
            prepared = prepared._replace(search=state, precision=None)
            errors, root = widen(model, geometry, stack, prepared)
            outcome = outcome._replace(bse=errors)
        if self.job.adjust is not None:
            outcome = self.job.adjust(block, outcome, root)
        return jax.device_get((outcome, (state, precision), credit))

    def _fit_blocks(self) -> None:
        """Each block's unfinished fits are carried into the next."""
        places, carried = np.empty(0, np.intp), None
        credit = None if self.on_cpu else np.zeros(())
        while not self.stopped:
            places = np.concatenate([places, self._claim(self.geometry.block - len(places))])
            if not len(places):
                return
            outcome, states, credit = self._solve(places, carried, credit)
            over = states[0].done[: len(places)]
            done, going = np.flatnonzero(over), np.flatnonzero(~over)
            self._finish(places[done], _select(outcome, done))
            places, carried = places[going], _select(states, going) if len(going) else None


class _MixedRun(_Run):
    """Fits with group terms."""

    def __init__(self, model: Model, options: Options, job: Job, bar: tqdm) -> None:
        super().__init__(model, options, job, bar)
        structure = structure_of(job.groups)
        self.task = mixed.Task(
            model, structure, options.quadrature, self.shared_scalings, self.effort
        )
        self.block = mixed.block_size(job.example, structure, in_turn=self.on_cpu)

    def _adjusted(self, block: Problem, outcome: Outcome) -> Outcome:
        adjust = self.job.adjust
        return jax.device_get(outcome if adjust is None else adjust(block, outcome, None))


class _MixedInTurn(_MixedRun):
    """On a CPU each fit runs to its end, in a block whose size serves any batch."""

    def _fit_blocks(self) -> None:
        program = compiled(mixed.fit_in_turn, self.platform, "mixed")
        # Shares shrink towards the end, so that the cores end together.
        shares = self.workers * _CLAIMS_LEFT
        while not self.stopped and len(places := self._take(self.block, shares)):
            block = self._load(places, self.block)
            outcome = program(self.task, block, np.asarray(len(places), np.int32))
            self._finish(places, _select(self._adjusted(block, outcome), slice(len(places))))


class _MixedInLanes(_MixedRun):
    """On an accelerator fits pass over their rows together, and new ones replace those that end."""

    def __init__(self, model: Model, options: Options, job: Job, bar: tqdm) -> None:
        super().__init__(model, options, job, bar)
        self.block = widest_lanes(self.fits_per_device, self.block)
        self._keep_blocks_full(self.block)

    def _fit_blocks(self) -> None:
        begin, run = (
            compiled(each, self.platform, "mixed") for each in (mixed.begin_lanes, mixed.run_lanes)
        )
        places, loops, lanes, credit = np.empty(0, np.intp), None, self.block, np.zeros(())
        while not self.stopped:
            if len(fresh := self._take(self.block - len(places))):
                begun = jax.device_get(begin(self.task, self._load(fresh, self.block)))
                begun = _select(begun, slice(len(fresh)))
                loops = begun if loops is None else concatenate([loops, begun])
                places = np.concatenate([places, fresh])
            if loops is None or not len(places):
                return
            lanes = choose_lanes(len(places), float(credit), lanes, self.block)
            count = min(lanes, len(places))
            block = self._load(places[:count], lanes)
            own = _select(loops, np.minimum(np.arange(lanes), count - 1))
            np.asarray(own.order.done)[count:] = True
            are_waiting = count < len(places) or self.taken < len(self.job.fits)
            least = np.asarray(math.ceil(count / ALLOWANCE) if are_waiting else 1, np.int32)
            progress = run(self.task, block, own, least, credit)
            own, credit = jax.device_get((progress.loops, progress.credit))
            loops = concatenate([_select(own, slice(count)), _select(loops, slice(count, None))])
            over = np.asarray(loops.order.done) & (np.arange(len(places)) < count)
            outcome = self._adjusted(block, progress.outcome)
            self._finish(places[over], _select(outcome, np.flatnonzero(over)))
            places, loops = places[~over], _select(loops, ~over)


class _HostRun(_Run):
    """Fits that the job runs itself, one at a time on each thread."""

    def _fit_blocks(self) -> None:
        assert self.job.fit_one is not None
        while not self.stopped and len(places := self._take(1)):
            outcome = self.job.fit_one(block := self._load(places, 1))
            if self.job.adjust is not None:
                outcome = self.job.adjust(block, outcome, None)
            self._finish(places, jax.device_get(outcome))


def _check_groups(job: Job) -> None:
    """Refuse a job whose factors are too large to integrate together."""
    if not job.groups or job.fit_one:
        return
    structure = structure_of(job.groups)
    sizes = [effects * levels for effects, levels in Factors(structure, job.example.groups).shapes]
    note = (
        " A batch rounds each count up, and takes nested factors as crossed. zijax.fit does not, "
        "and may take these fits one at a time."
    )
    check_crossing([job.groups[own[0]].name for own in structure.by_factor], sizes, note)


def _in_order(pieces: Sequence[tuple[np.ndarray, Outcome]]) -> Outcome:
    places, outcome = concatenate(pieces)
    return _select(outcome, np.argsort(places))


def run_job(model: Model, options: Options, job: Job, bar: tqdm) -> Outcome:
    """The outcome of each of a job's fits, in its order, as NumPy arrays."""
    _check_groups(job)
    with_groups = _MixedInTurn if has_cpu_shapes() else _MixedInLanes
    kind = _HostRun if job.fit_one else with_groups if job.groups else _PlainRun
    run = kind(model, options, job, bar)
    limit = blas_on_one_thread() if run.workers >= core_count() else contextlib.nullcontext()
    with limit, ThreadPool(run.workers) as pool:
        try:
            futures = [pool.submit(run.work, worker) for worker in range(run.workers)]
            wait(futures, return_when=FIRST_EXCEPTION)
        finally:
            # After an error or an interrupt, the other threads end with their current block.
            run.stopped = True
    for future in futures:
        future.result()
    return _in_order(run.finished)


def run_jobs(model: Model, options: Options, jobs: Sequence[Job], *, progress: bool) -> Outcome:
    """The outcomes of several jobs' fits, in the order of their numbers."""
    with progress_bar(sum(len(job.fits) for job in jobs), shown=progress) as bar:
        return _in_order([(job.fits, run_job(model, options, job, bar)) for job in jobs])
