"""What one pass learns of rows that are never all in one place."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from zijax.errors import InputError, warned
from zijax.frames import Dataset
from zijax.frames.censoring import LimitTotals
from zijax.frames.dataset import AbsentRows, Recipe
from zijax.frames.doubts import WeightTotals, doubt_weights
from zijax.models.base import Model
from zijax.models.limited import limits_in
from zijax.running.chunks import ALL_UNUSED, Unused, check_layout, chunk_layout
from zijax.running.packing import dataset_spreads
from zijax.running.processes import Processes
from zijax.running.row_sample import RowSample
from zijax.terms.spreads import Spread, merge_spreads

SAMPLE_ROWS = 32_768
"""The rows of a large fit that give it its start."""
_EXAMPLE_ROWS = 256


class DesignTotals(NamedTuple):
    """Totals over some rows."""

    rows: int
    censored: float
    weights: WeightTotals
    limits: LimitTotals
    longest: int
    """The most rows in one chunk."""
    spreads: dict[str, Spread]
    constants: dict[str, float]
    """The parts whose design is one column with one value."""
    layout: dict[str, Any]
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Overview:
    """All the rows of all the processes."""

    processes: Processes
    totals: DesignTotals
    dataset: AbsentRows
    counts: list[int]
    """The number of rows in each process."""
    examples: Dataset
    """A few rows, with the extreme responses among them, for wording a diagnosis."""
    sample: Dataset | None
    """Random rows of this process, weighted to stand for all of its own."""


def _totals_of(model: Model, dataset: Dataset) -> DesignTotals:
    designs = dataset.designs
    return DesignTotals(
        dataset.size,
        dataset.censored,
        WeightTotals().including(dataset.weights),
        LimitTotals.of(model, dataset.y, limits_in(dataset.offsets)),
        dataset.size,
        dataset_spreads(dataset),
        {k: float(x[0, 0]) for k, x in designs.items() if x.shape[1] == 1 and (x == x[0]).all()},
        chunk_layout(dataset),
        dataset.notes,
    )


def _merge(a: DesignTotals, b: DesignTotals) -> DesignTotals:
    check_layout(a.layout, b.layout)
    return DesignTotals(
        a.rows + b.rows,
        a.censored + b.censored,
        WeightTotals._make(map(sum, zip(a.weights, b.weights, strict=True))),
        a.limits.joined(b.limits),
        max(a.longest, b.longest),
        {part: merge_spreads(spread, b.spreads[part]) for part, spread in a.spreads.items()},
        {part: value for part, value in a.constants.items() if b.constants.get(part) == value},
        a.layout,
        a.notes or b.notes,
    )


def join_rows(datasets: Sequence[Dataset]) -> Dataset:
    """Some chunks end to end. Parts that share an array in every chunk still do."""

    def by_part(values: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        owners = {part: tuple(id(each[part]) for each in values) for part in values[0]}
        parts = {ids: part for part, ids in owners.items()}
        whole = {ids: np.concatenate([each[k] for each in values]) for ids, k in parts.items()}
        return {part: whole[ids] for part, ids in owners.items()}

    def joined(name: str) -> Any:
        values = [getattr(each, name) for each in datasets]
        if isinstance(values[0], dict):  # A pytree would lose the order of the parts.
            return by_part(values)
        return jax.tree.map(lambda *each: np.concatenate(each), *values)

    rows = {name: joined(name) for name in ("y", "designs", "offsets", "weights", "trials", "kept")}
    return replace(datasets[0], source_index=pd.RangeIndex(len(rows["kept"])), **rows)


def _extreme_responses(dataset: Dataset) -> np.ndarray:
    assert dataset.y is not None
    size = np.abs(dataset.y).reshape(len(dataset.y), -1)
    return np.concatenate([size.argmin(axis=0), size.argmax(axis=0)])


def take_overview(
    model: Model, datasets: Iterable[Dataset | Unused], processes: Processes, recipe: Recipe | None
) -> Overview:
    """Read this process's rows once. A formula's `recipe` stays here, since it may not pickle.

    What made a recipe has given its own warnings. Chunks of arrays come with none.
    """
    sample = RowSample(SAMPLE_ROWS, join_rows, _extreme_responses)

    def scan() -> tuple[DesignTotals | None, int, Dataset | None]:
        totals, dropped = None, 0
        for dataset in datasets:
            dropped += dataset.dropped
            if isinstance(dataset, Dataset):
                own = _totals_of(model, dataset)
                totals = own if totals is None else _merge(totals, own)
                sample.add(dataset if recipe is None else replace(dataset, recipe=None), own.rows)
        return totals, dropped, sample.with_essentials(_EXAMPLE_ROWS) if totals else None

    by_process, dropped, examples = zip(*processes.each(scan), strict=True)
    if not any(by_process):
        raise InputError(ALL_UNUSED)
    totals = functools.reduce(_merge, filter(None, by_process))
    totals.limits.require_recordable()
    shared = join_rows([each for each in examples if each is not None])
    doubts = *doubt_weights(totals.weights), *totals.limits.doubt_flags()
    notes = tuple(dict.fromkeys((*totals.notes, *doubts)))
    warned(notes[len(totals.notes) :] if recipe else notes)
    # A column of arrays that is constant in the first chunk need not be in the rest.
    recipe = recipe or replace(shared.recipe, constants=totals.constants)  # pyright: ignore[reportArgumentType]
    own = sample.uniform() if sample.count else None
    if own is not None:
        own = replace(own, weights=own.row_weights * (sample.count / len(own.kept)))
    counts = [each.rows if each else 0 for each in by_process]
    shared = replace(shared, recipe=recipe, notes=notes)
    nobs = totals.weights.total or float(totals.rows)
    whole = AbsentRows(
        shared, size=totals.rows, nobs=nobs, dropped=sum(dropped), censored=totals.censored
    )
    return Overview(processes, totals, whole, counts, shared, own)
