"""What one pass learns of rows that are never all in one place."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from zijax.engine.scaling import Spread, merge_spreads
from zijax.errors import InputError
from zijax.fitting.chunks import ALL_UNUSED, Unused
from zijax.fitting.packing import row_weights
from zijax.fitting.row_sample import RowSample
from zijax.fitting.spreads import design_spread
from zijax.fitting.team import Team
from zijax.frames import Dataset

SAMPLE_ROWS = 32_768
_EXAMPLE_ROWS = 256


class Tally(NamedTuple):
    """Totals over some rows."""

    rows: int
    weight: float
    longest: int
    """The most rows in one chunk."""
    spreads: dict[str, Spread]
    constants: dict[str, float]
    """The parts whose design is one column with one value."""
    layout: dict[str, Any]
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Census:
    """All the rows of all the processes."""

    tally: Tally
    dropped: int
    counts: list[int]
    """The number of rows in each process."""
    examples: Dataset
    """A few rows, with the extreme responses among them, for wording a diagnosis."""
    sample: Dataset | None
    """Random rows of this process, weighted to stand for all of its own."""


def layout_of(dataset: Dataset) -> dict[str, Any]:
    """What every chunk must have in common."""
    return {
        **{f"columns of the {part} part": list(terms) for part, terms in dataset.terms.items()},
        "responses": list(dataset.responses),
        "parts with an offset or exposure": sorted(dataset.offsets),
        "weights": "absent" if dataset.weights is None else "given",
    }


def check_layout(first: dict[str, Any], later: dict[str, Any]) -> None:
    """Refuse rows that do not match those before them."""
    for name in (name for name in first if later[name] != first[name]):
        raise InputError(f"The {name} are {later[name]} here, but {first[name]} in earlier rows.")


def _tally(dataset: Dataset) -> Tally:
    weights, designs = row_weights(dataset), dataset.designs
    return Tally(
        len(weights),
        float(weights.sum()),
        len(weights),
        {part: design_spread(design, weights) for part, design in designs.items()},
        {k: float(x[0, 0]) for k, x in designs.items() if x.shape[1] == 1 and (x == x[0]).all()},
        layout_of(dataset),
        dataset.notes,
    )


def _merge(a: Tally, b: Tally) -> Tally:
    check_layout(a.layout, b.layout)
    return Tally(
        a.rows + b.rows,
        a.weight + b.weight,
        max(a.longest, b.longest),
        {part: merge_spreads(spread, b.spreads[part]) for part, spread in a.spreads.items()},
        {part: value for part, value in a.constants.items() if b.constants.get(part) == value},
        a.layout,
        a.notes or b.notes,
    )


def _join(datasets: Sequence[Dataset]) -> Dataset:
    def joined(name: str) -> Any:
        values = [getattr(each, name) for each in datasets]
        if isinstance(values[0], dict):  # A pytree would lose the order of the parts.
            return {part: np.concatenate([each[part] for each in values]) for part in values[0]}
        return jax.tree.map(lambda *each: np.concatenate(each), *values)

    rows = {name: joined(name) for name in ("y", "designs", "offsets", "weights", "trials", "kept")}
    return replace(datasets[0], source_index=pd.RangeIndex(len(rows["kept"])), **rows)


def _extreme_responses(dataset: Dataset) -> np.ndarray:
    assert dataset.y is not None
    size = np.abs(dataset.y).reshape(len(dataset.y), -1)
    return np.concatenate([size.argmin(axis=0), size.argmax(axis=0)])


def take_census(datasets: Iterable[Dataset | Unused], team: Team, recipe: Any = None) -> Census:
    """Read this process's rows once. A formula's `recipe` stays here: it may not pickle."""
    sample = RowSample(SAMPLE_ROWS, _join, _extreme_responses)

    def scan() -> tuple[Tally | None, int, Dataset | None]:
        tally, dropped = None, 0
        for dataset in datasets:
            dropped += dataset.dropped
            if isinstance(dataset, Dataset):
                own = _tally(dataset)
                tally = own if tally is None else _merge(tally, own)
                sample.add(dataset if recipe is None else replace(dataset, recipe=None), own.rows)
        return tally, dropped, sample.with_essentials(_EXAMPLE_ROWS) if tally else None

    tallies, dropped, examples = zip(*team.each(scan), strict=True)
    if not any(tallies):
        raise InputError(ALL_UNUSED)
    tally = functools.reduce(_merge, filter(None, tallies))
    shared = _join([each for each in examples if each is not None])
    # A column of arrays that is constant in the first chunk need not be in the rest.
    recipe = recipe or replace(shared.recipe, constants=tally.constants)  # pyright: ignore[reportArgumentType]
    own = sample.uniform() if sample.count else None
    if own is not None:
        own = replace(own, weights=row_weights(own) * (sample.count / len(own.kept)))
    counts = [each.rows if each else 0 for each in tallies]
    return Census(
        tally, sum(dropped), counts, replace(shared, recipe=recipe, notes=tally.notes), own
    )
