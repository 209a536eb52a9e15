"""`fit_stream`: an exact fit to more rows than memory holds."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from zijax.engine.arguments import check_effort
from zijax.engine.search import MAX_STEPS
from zijax.errors import DataWarning, InputError, warn
from zijax.fitting.census import Census, check_layout, layout_of, take_census
from zijax.fitting.chunk_formula import FormulaReader
from zijax.fitting.chunks import (
    Reader,
    Unused,
    array_reader,
    check_call,
    check_source,
    read_chunks,
    refuse_arrays,
)
from zijax.fitting.fit import callers_names
from zijax.fitting.options import Options, check_options
from zijax.fitting.passes import Plan, make_plan, maximise_in_passes
from zijax.fitting.programs import in_float64
from zijax.fitting.result import FitResult
from zijax.fitting.team import Team
from zijax.fitting.without_rows import fitted_from, present_without_rows
from zijax.frames import Dataset, Recipe
from zijax.frames.doubts import WeightTotals, doubt_weights
from zijax.models.base import Model
from zijax.models.resolve import FamilyLike, InflationLike, make_model

_BLOCK = 8192


def _checksum(dataset: Dataset) -> int:
    """A sum of each row's hash, which neither the order of the rows nor the cuts change."""
    offsets = [dataset.offsets[part] for part in sorted(dataset.offsets)]
    given = [dataset.y, dataset.weights, dataset.trials, *dataset.designs.values(), *offsets]
    arrays = [each[:, None] if each.ndim == 1 else each for each in given if each is not None]
    random, total = np.random.default_rng(0), 0
    factors = [random.integers(2**64, size=each.shape[1], dtype=np.uint64) | 1 for each in arrays]
    for first in range(0, len(arrays[0]), _BLOCK):
        blocks = (each[first : first + _BLOCK].view(np.uint64) for each in arrays)
        # The shifts bring signs and exponents down to bits that a product spreads.
        hashes: Any = sum((bits ^ bits >> 32) @ f for bits, f in zip(blocks, factors, strict=True))
        total += int(((hashes ^ hashes >> 29) * (hashes | 1)).sum())
    return total % 2**64


class _Passes:
    """A source's datasets, again and again. Every pass must give the rows that the first did."""

    def __init__(self, source: Any, read: Reader, rows: int | None) -> None:
        self._source, self._read, self._rows = source, read, rows
        self._checksum: int | None = None
        self._layout: dict[str, Any] | None = None

    def _dataset(self, chunk: Any) -> Dataset | Unused:
        dataset = self._read(chunk)
        if isinstance(dataset, Dataset):
            self._layout = self._layout or layout_of(dataset)
            check_layout(self._layout, layout_of(dataset))
        return dataset

    def __iter__(self) -> Iterator[Dataset | Unused]:
        rows = checksum = 0
        for dataset in read_chunks(self._source, self._dataset):
            if isinstance(dataset, Dataset):
                rows += int(np.count_nonzero(dataset.kept))
                checksum = (checksum + _checksum(dataset)) % 2**64
            yield dataset
        if self._rows not in (None, rows):
            raise InputError(
                f"The source changed between passes: it gave {self._rows:,} usable rows, and then "
                f"{rows:,}. It must give the same rows each time, from a new iterator."
            )
        if self._checksum not in (None, checksum):
            raise InputError(
                "The source changed between passes: it gave as many rows as before, with other "
                "values. If it draws random numbers, seed them anew each time it is read."
            )
        self._rows, self._checksum = rows, checksum


def make_reader(
    model: Model, source: Any, formula: str | None, team: Team, missing: str, **arguments: Any
) -> Reader:
    """What checks each chunk. A formula first reads the source, to learn its levels."""
    leaves = [np.asarray(x) for x in jax.tree.leaves(model) if not callable(x)]
    team.agree(model=(model.name, *leaves), formula=formula)
    if formula is None:
        return array_reader(model, arguments, missing)
    reader = FormulaReader(model, formula, arguments, missing, callers_names())
    reader.learn(source, team)
    return reader


def prepare(
    model: Model, datasets: Any, team: Team, recipe: Recipe | None, **given: Any
) -> tuple[Census, Options, Plan]:
    """Read the rows once, and settle how to fit them.

    What made a `recipe` has given its own warnings. Chunks of arrays come with none.
    """
    totals = WeightTotals()

    def weighed() -> Iterator[Dataset | Unused]:
        nonlocal totals
        for dataset in datasets:
            totals = totals.including(dataset.weights if isinstance(dataset, Dataset) else None)
            yield dataset

    census = take_census(weighed(), team, recipe)
    totals = WeightTotals._make(map(sum, zip(*team.each(lambda: totals), strict=True)))
    known = census.tally.notes
    notes = tuple(dict.fromkeys((*known, *doubt_weights(totals))))
    census = replace(census, examples=replace(census.examples, notes=notes))
    for note in notes[len(known) :] if recipe else notes:
        warn(note, DataWarning)
    team.agree(**given)
    options = check_options(census.examples.terms, **given)
    return census, options, make_plan(model, census, options, team)


@in_float64
def fit_stream(
    formula: str | None = None,
    data: Any = None,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: str | None = None,
    tau: str | None = None,
    parts: Mapping[str, str] | None = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    missing: str = "drop",
    penalty: Any = None,
    start: Any = None,
    starts: int | None = None,
    max_steps: int = MAX_STEPS,
    distributed: bool = False,
) -> FitResult:
    """Fit by maximum likelihood to rows that come in chunks, reading them once for each step.

    The result keeps no rows. It predicts for new ones, and refuses what needs the fitted ones.
    Arguments not listed here are those of `fit`, with a column's name or a number for an array.

    Args:
        formula: As for `fit`. For arrays, leave it out, as in `fit_stream(data=chunks)`.
        data: A list or other iterable of chunks that can be read many times, or a function that
            returns a new iterator of them. Every reading must give the same rows, in any order.
            With a formula, a chunk is a frame. Without, it is `(y, X)`, `(y, X, Z)`, or a dict of
            the arrays that `fit_arrays` takes, such as `{"y": y, "X": X, "weights": w}`.
        distributed: Whether every process of `jax.distributed` makes this call with a source of
            its own. Each then gets the fit to all the rows.

    Raises:
        InputError: A chunk or an argument cannot be used, or the source changes between passes.
    """
    model, team = make_model(family, inflation), Team.everyone() if distributed else Team()
    check_call(formula, data)
    check_source(data)
    check_effort(starts, max_steps)
    arguments = {"dispersion": dispersion, "tau": tau, "parts": parts, "weights": weights}
    arguments |= {"offset": offset, "exposure": exposure, "trials": trials}
    if formula is None:
        refuse_arrays(arguments, "Make each chunk a dict, and put its own rows' values there.")
    reader = make_reader(model, data, formula, team, missing, **arguments)
    passes = _Passes(data, reader, getattr(reader, "count", None))
    given = {"penalty": penalty, "start": start, "starts": starts, "max_steps": max_steps}
    census, options, plan = prepare(model, passes, team, getattr(reader, "recipe", None), **given)
    optimum = maximise_in_passes(plan, lambda: (x for x in passes if isinstance(x, Dataset)))
    return present_without_rows(fitted_from(plan, census, options, optimum), census, formula)
