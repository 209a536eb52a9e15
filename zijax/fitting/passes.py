"""The solver, on rows that come a dataset at a time and lie in one process or several."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

from zijax.engine.rows import scalar_parts
from zijax.engine.scaling import Scaling, join_scalings
from zijax.engine.search import Optimum, Settings
from zijax.engine.status import Status
from zijax.fitting.census import SAMPLE_ROWS, Census
from zijax.fitting.driver import add_up, solve_in_passes
from zijax.fitting.options import Options
from zijax.fitting.packing import (
    SMALL,
    Piece,
    Shape,
    large_shape,
    make_settings,
    pack,
    pad_scalings,
    row_weights,
    scale_spreads,
)
from zijax.fitting.programs import in_float64
from zijax.fitting.team import Team
from zijax.frames import Dataset
from zijax.frames.machine import core_count
from zijax.models.base import Model

_MOST_WORKERS = 4  # One thread reads and packs, and it cannot feed more.


@dataclass(frozen=True, eq=False)
class Plan:
    """How rows are packed and fitted. It is the same in every process."""

    model: Model
    team: Team
    scalings: dict[str, Scaling]
    scaling: Scaling
    constant: tuple[str, ...]
    shape: Shape
    settings: Settings


def _pieces(plan: Plan, datasets: Iterable[Dataset]) -> Iterator[Piece]:
    step = plan.shape.capacity
    for dataset in datasets:
        for first in range(0, len(row_weights(dataset)), step):
            yield pack(
                dataset, plan.scalings, plan.constant, plan.shape, slice(first, first + step)
            )


def _in_parallel(function: Callable[[Piece], Any], pieces: Iterable[Piece]) -> Iterator[Any]:
    """Results in order. Reading goes on meanwhile, but never gets more than a few pieces ahead."""
    workers, pending = min(core_count(), _MOST_WORKERS), deque[Future]()
    with ThreadPoolExecutor(workers) as pool:
        for piece in pieces:
            pending.append(pool.submit(in_float64(function), piece))
            if len(pending) > workers:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def maximise_in_passes(plan: Plan, datasets: Callable[[], Iterable[Dataset]]) -> Optimum:
    """Fit. `datasets` gives this process's rows anew for each pass."""

    def total(function: Callable[[Piece], Any]) -> Any:
        def own() -> Any:
            sums = None
            for result in _in_parallel(function, _pieces(plan, datasets())):
                sums = result if sums is None else add_up([sums, result])
            return sums

        return add_up(sums for sums in plan.team.each(own) if sums is not None)

    return solve_in_passes(plan.model, total, plan.settings)


def make_plan(model: Model, census: Census, options: Options, team: Team) -> Plan:
    """Scale the designs, and for many rows start from the fit to a sample."""
    tally = census.tally
    constant = scalar_parts(tally.constants, census.examples.offsets)
    scalings = scale_spreads(tally.spreads, options)
    shape = SMALL if tally.longest <= SMALL.capacity else large_shape()
    if tally.rows <= SMALL.capacity:  # So few rows cost less than a new program would.
        scalings = pad_scalings(scalings, constant)
    joined = join_scalings(list(scalings.values()))
    settings = make_settings(scalings, joined, options)
    plan = Plan(model, team, scalings, joined, constant, shape, settings)
    if tally.rows <= 2 * SAMPLE_ROWS or options.start:
        return plan
    rough = maximise_in_passes(plan, lambda: [census.sample] if census.sample else [])
    if rough.status != Status.CONVERGED.code:
        return plan
    return replace(plan, settings=settings._replace(start=rough.coefficients))
