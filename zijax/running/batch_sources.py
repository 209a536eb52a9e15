"""The data of a batch, read a block of fits at a time. Nothing that is per fit is copied whole."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from zijax.engine.problem import Problem
from zijax.families.base import role_of
from zijax.frames import Dataset
from zijax.frames.array_data import ArrayRecipe
from zijax.frames.dataset import Recipe, refuse_without_rows
from zijax.frames.groups import Grouping
from zijax.frames.recipe import FormulaRecipe
from zijax.models.limited import LIMITS, as_recorded, limits_in
from zijax.running.batches import Job, capacities, check_fits
from zijax.running.packing import aligned_empty, constant_parts, padded_length
from zijax.running.specification import Options
from zijax.terms.designs import Grouped

_SLAB = 1 << 20  # Values scanned at a time.

_problem: Callable[..., Problem] = Problem  # On the host it holds NumPy arrays.


class PerFit(NamedTuple):
    """The inputs that differ from fit to fit: (fits, rows, ...), dense or CSR, of any dtype."""

    y: Any
    designs: Mapping[str, Any] = {}
    offsets: Mapping[str, Any] = {}
    """With any limits, as a dataset's are."""
    weights: Any = None
    exposure: Any = None
    trials: Any = None


class GivenRows(NamedTuple):
    """Some fits' rows as they were given, unchecked. Every array begins (fits, rows)."""

    own: PerFit
    positions: np.ndarray
    """Of each row, among all that were given."""
    weights: np.ndarray
    """0 for padding, and for a row with a missing value."""
    trials: np.ndarray | None
    unexposed: np.ndarray
    """The rows that have a weight, and an exposure of 0."""
    limits: dict[str, np.ndarray]
    """Its own and the shared ones. The responses have been moved to any that censor them."""

    @property
    def fitted(self) -> np.ndarray:
        """The rows that count."""
        return (self.weights != 0) & ~self.unexposed


def _grouped(grouping: Grouping, codes: np.ndarray, levels: int, rows: np.ndarray) -> Grouped:
    """An effect in some rows. Spare levels add nothing, and let similar data share a program."""
    values = None if grouping.values is None else grouping.values[rows]
    return Grouped(grouping.part, codes[rows].astype(np.int32), padded_length(levels), values)


def shared_problem(dataset: Dataset, options: Options, length: int, y: Any = None) -> Problem:
    """A dataset as the shared arrays of a block. Padding repeats a row, with zero weight."""
    weights = dataset.row_weights
    rows = np.minimum(np.arange(length), len(weights) - 1)
    return _problem(
        y,
        {part: design[rows] for part, design in dataset.designs.items()},
        {part: offset[rows] for part, offset in dataset.offsets.items()},
        np.pad(weights, (0, length - len(weights))),
        None if dataset.trials is None else dataset.trials[rows],
        options.penalty,
        constant_parts(dataset),
        tuple(_grouped(each, each.codes, len(each.levels), rows) for each in dataset.groups),
    )


def as_dense(values: Any) -> np.ndarray:
    """The values of some fits with their zeros written out."""
    return values.toarray() if sparse.issparse(values) else values


def by_row(flags: np.ndarray) -> Any:
    """(fits, rows): whether any of a row's values is flagged."""
    return flags if flags.ndim == 2 else flags.any(axis=tuple(range(2, flags.ndim)))


def _gaps(own: PerFit) -> np.ndarray:
    """(fits, rows): whether any of a fit's own inputs is missing."""
    return functools.reduce(np.logical_or, (by_row(np.isnan(a)) for a in jax.tree.leaves(own)))


def _fits_with_gaps(values: Any) -> np.ndarray:
    found = np.zeros(values.shape[0], bool)
    if values.dtype.kind != "f":
        return found
    if sparse.issparse(values):
        found[
            np.searchsorted(values.indptr, np.flatnonzero(np.isnan(values.data)), "right") - 1
        ] = 1
        return found
    step = max(_SLAB // max(values[0].size, 1), 1)
    for first in range(0, len(values), step):
        slab = np.isnan(values[first : first + step])
        found[first : first + step] = slab.any(axis=tuple(range(1, slab.ndim)))
    return found


def _fits_with_zeros(values: Any) -> np.ndarray:
    if sparse.issparse(values):
        return (values != 0).sum(axis=1) < values.shape[1]
    return ~values.all(axis=1)


def _largest(values: Any) -> float:
    """Leaving out any that are missing."""
    return float(
        np.fmax.reduce(values.data if sparse.issparse(values) else values, None, initial=0)
    )


def _among_given(dataset: Dataset, values: np.ndarray) -> np.ndarray:
    """Weights or trials for all the rows that were given, with 1 in those that are not kept."""
    whole = np.ones(len(dataset.kept))
    whole[dataset.kept] = values
    return whole


def _limits_among_given(dataset: Dataset, positions: np.ndarray) -> dict[str, np.ndarray]:
    limits = limits_in(dataset.offsets)
    return {name: _among_given(dataset, each)[positions] for name, each in limits.items()}


def _check_room(fits: int, dataset: Dataset) -> None:
    check_fits(fits, dataset.width, "Fit the batch in parts.")


def _in_blocks(fits: np.ndarray, dataset: Dataset, rows: int) -> Iterator[np.ndarray]:
    columns = sum(design.shape[1] + 1 for design in dataset.designs.values())
    step = max(_SLAB // max(rows * columns, 1), 1)
    return (fits[first : first + step] for first in range(0, len(fits), step))


def own_offsets(own: PerFit, parts: Iterable[str]) -> list[tuple[str, np.ndarray]]:
    """What the fits' own offsets and exposure add to each part."""
    added = list(own.offsets.items())
    if own.exposure is None:
        return added
    with np.errstate(divide="ignore", invalid="ignore"):
        logged = np.log(own.exposure)
    return added + [(part, logged) for part in parts if role_of(part) == "base"]


def _combine(shared: Problem, own: PerFit) -> Problem:
    """A block. An input that `fit_arrays` would refuse spoils that fit's response."""
    offsets: dict[str, Any] = dict(shared.offsets)
    added = own_offsets(own, shared.designs)
    for part, values in added:
        offsets[part] = offsets[part] + values if part in offsets else values
    weights = shared.weights
    if own.weights is not None:
        weights = weights * np.where(weights == 0, 0, own.weights)
    if limits := limits_in(offsets):
        own.y[...] = as_recorded(own.y, limits)
    others = (own.designs, own.weights, own.trials, [v for k, v in added if k not in LIMITS])
    faults = [by_row(~np.isfinite(values)) for values in jax.tree.leaves(others)]
    if own.trials is not None:
        faults.append((own.trials <= 0) | (own.trials != own.trials.round()))
    for fault in faults:
        own.y[fault & (weights != 0)] = np.nan
    if own.weights is not None:
        own.y[weights == 0] = 1
    for design in own.designs.values():
        design[~np.isfinite(design)] = 0
    return Problem(
        own.y,
        shared.designs | dict(own.designs),
        offsets,
        weights,
        shared.trials if own.trials is None else own.trials,
        shared.penalty,
        tuple(part for part in shared.constant if part not in own.designs),
        shared.groups,
    )


def _without_idle_rows(own: PerFit) -> PerFit:
    """Zero weight and harmless values for rows with a missing value, or a zero at no exposure."""
    idle = _gaps(own)
    if own.exposure is not None:
        idle |= (own.exposure == 0) & ~by_row(own.y != 0)
    for values in jax.tree.leaves(own):
        values[idle] = 1
    return own._replace(weights=np.where(idle, 0, 1.0 if own.weights is None else own.weights))


@dataclass(frozen=True, eq=False)
class SameRows:
    """Fits that each have a value for every row given to a dataset, which holds what they share."""

    dataset: Dataset
    own: PerFit
    keys = None

    def __post_init__(self) -> None:
        _check_room(self.own.y.shape[0], self.dataset)

    @functools.cached_property
    def recipe(self) -> Recipe:
        """One by which new rows must give whatever each fit had for itself."""
        recipe, own = self.dataset.recipe, self.own
        assert isinstance(recipe, ArrayRecipe | FormulaRecipe)
        extras = recipe.extras.with_arrays(
            offset=own.offsets, exposure=own.exposure, trials=own.trials
        )
        if isinstance(recipe, FormulaRecipe):
            return replace(recipe, extras=extras)
        constants = {
            part: value for part, value in recipe.constants.items() if part not in own.designs
        }
        return replace(recipe, extras=extras, constants=constants)

    def largest_response(self) -> float:
        """Of all the fits."""
        return _largest(self.own.y)

    def _read(self, fits: np.ndarray, rows: np.ndarray, length: int | None = None) -> PerFit:
        """Some fits' own values in the flagged rows, padded to a length."""
        whole = rows.all()

        def read(values: Any) -> np.ndarray:
            chosen = as_dense(values[fits])
            chosen = chosen if whole else chosen[:, rows]
            block = aligned_empty((len(fits), length or chosen.shape[1], *chosen.shape[2:]))
            block[:, : chosen.shape[1]] = chosen
            block[:, chosen.shape[1] :] = chosen[:, -1:]
            return block

        return jax.tree.map(read, self.own)

    @functools.cached_property
    def _incomplete(self) -> np.ndarray:
        return np.any([_fits_with_gaps(values) for values in jax.tree.leaves(self.own)], axis=0)

    def _lost_rows(self, fits: np.ndarray) -> np.ndarray:
        own = self._read(fits, self.dataset.usable)
        return _gaps(own) & (own.weights is None or own.weights != 0)

    def in_blocks(self, fits: np.ndarray) -> Iterator[np.ndarray]:
        """Some fits, as many at a time as can be read in a few megabytes."""
        return _in_blocks(fits, self.dataset, len(self.dataset.kept))

    def span(self, fit: int) -> np.ndarray:
        """The positions of the rows that were given for a fit: all of them."""
        return np.arange(len(self.dataset.kept))

    def _block(self, fits: np.ndarray, rows: np.ndarray) -> GivenRows:
        dataset, own = self.dataset, self._read(fits, rows)
        shape, weights, trials = own.y.shape[:2], own.weights, own.trials
        if weights is None:
            weights = _among_given(dataset, dataset.row_weights)[rows]
        if trials is None and dataset.trials is not None:
            trials = np.broadcast_to(_among_given(dataset, dataset.trials)[rows], shape)
        weights = np.where(_gaps(own), 0, weights)
        unexposed = ~dataset.kept[rows] if own.exposure is None else own.exposure == 0
        positions = np.broadcast_to(np.flatnonzero(rows), shape)
        limits = _limits_among_given(dataset, positions) | limits_in(own.offsets)
        if limits:
            own = own._replace(y=np.where(unexposed, own.y, as_recorded(own.y, limits)))
        return GivenRows(own, positions, weights, trials, unexposed & (weights != 0), limits)

    def block(self, fits: np.ndarray) -> GivenRows:
        """Some fits' rows, less those that the dataset has left out of them all."""
        return self._block(fits, self.dataset.usable)

    def dropped(self) -> np.ndarray:
        """The number of rows that each fit loses to a missing value."""
        counts = np.full(self.own.y.shape[0], self.dataset.dropped)
        for chosen in self.in_blocks(np.flatnonzero(self._incomplete)):
            counts[chosen] += self._lost_rows(chosen).sum(axis=1)
        return counts

    def first_gap(self, fit: int) -> int:
        """The position of the first row that a fit loses to a missing value of its own."""
        return int(np.flatnonzero(self.dataset.usable)[self._lost_rows(np.array([fit])).argmax()])

    def _spoil_impossible(self, fits: np.ndarray, problem: Problem) -> Problem:
        """Make a fit invalid if it has a response where the shared exposure is 0."""
        if self.dataset.unexposed is not None:
            block = self._block(fits, self.dataset.unexposed)
            impossible = (by_row(block.own.y != 0) & block.unexposed).any(axis=1)
            np.asarray(problem.y)[impossible] = np.nan
        return problem

    def jobs(self, options: Options) -> list[Job]:
        """Fits that lose rows need weights of their own, so they go apart from the rest."""
        length, kept = padded_length(self.dataset.size), self.dataset.kept
        shared, lose_rows = shared_problem(self.dataset, options, length), self._incomplete
        if self.own.exposure is not None:
            lose_rows = lose_rows | _fits_with_zeros(self.own.exposure)

        def complete(fits: np.ndarray) -> Problem:
            return self._spoil_impossible(fits, _combine(shared, self._read(fits, kept, length)))

        def incomplete(fits: np.ndarray) -> Problem:
            own = _without_idle_rows(self._read(fits, kept, length))
            return self._spoil_impossible(fits, _combine(shared, own))

        return [
            Job(fits, load, load(fits[:1]), groups=self.dataset.groups)
            for load, chosen in ((complete, ~lose_rows), (incomplete, lose_rows))
            if len(fits := np.flatnonzero(chosen))
        ]


class Partition:
    """Rows sorted into groups, from a code for each. A row whose code is −1 is in none."""

    def __init__(self, codes: np.ndarray, count: int) -> None:
        self._order = np.argsort(codes, kind="stable")
        self._edges = np.searchsorted(codes[self._order], np.arange(count + 1))
        self.sizes = np.diff(self._edges)

    def rows(self, group: int) -> np.ndarray:
        """The positions of a group's rows, in order."""
        return self._order[self._edges[group] : self._edges[group + 1]]

    def padded(self, groups: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        """(groups, length): the positions of their rows, and flags for the padding."""
        first, steps = self._edges[groups, None], np.arange(length)
        rows = self._order[np.minimum(first + steps, self._edges[groups + 1, None] - 1)]
        return rows, steps >= self.sizes[groups, None]


class _OwnLevels(NamedTuple):
    """An effect's levels, numbered afresh in each group of rows."""

    codes: np.ndarray
    """For each row."""
    counts: np.ndarray
    """For each group."""


def _own_levels(grouping: Grouping, groups: np.ndarray, count: int) -> _OwnLevels:
    """`groups` has each row's, or −1."""
    levels = len(grouping.levels)
    pairs, places = np.unique(groups * levels + grouping.codes, return_inverse=True)
    edges = np.searchsorted(pairs, np.arange(count + 1) * levels)
    return _OwnLevels(places - edges[groups], np.diff(edges))


@dataclass(frozen=True, eq=False)
class SplitRows:
    """A fit for each group of a dataset's rows and each response, the response varying faster."""

    dataset: Dataset
    y: np.ndarray
    """(responses, rows, ...), for all the rows that were given."""
    codes: np.ndarray
    """The group of each of those rows, or −1."""
    keys: pd.Index
    """Each group's label, under the names of the columns that define it."""
    lost: np.ndarray
    """For each group, the rows that a missing value kept out of the dataset."""

    def __post_init__(self) -> None:
        _check_room(len(self.keys) * len(self.y), self.dataset)

    @property
    def recipe(self) -> Recipe:
        """What builds new rows for any of the fits."""
        return self.dataset.recipe

    def largest_response(self) -> float:
        """Of all the fits."""
        return _largest(self.y)

    @functools.cached_property
    def _given(self) -> Partition:
        return Partition(self.codes, len(self.keys))

    @functools.cached_property
    def _shared(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The weights and trials of all the rows that were given."""
        dataset = self.dataset
        weights = _among_given(dataset, dataset.row_weights) * dataset.usable
        return weights, None if dataset.trials is None else _among_given(dataset, dataset.trials)

    def _count(self, flags: np.ndarray) -> np.ndarray:
        """For each fit, how many of its rows are flagged among (responses, rows)."""
        flags = flags & (self.codes >= 0)
        counts = [np.bincount(self.codes[each], minlength=len(self.keys)) for each in flags]
        return np.array(counts).T.ravel()

    def in_blocks(self, fits: np.ndarray) -> Iterator[np.ndarray]:
        """Some fits, as many at a time as can be read in a few megabytes."""
        longest = self._given.sizes[fits // len(self.y)].max(initial=0)
        return _in_blocks(fits, self.dataset, int(longest))

    def span(self, fit: int) -> np.ndarray:
        """The positions of the rows that were given for a fit."""
        return self._given.rows(fit // len(self.y))

    def block(self, fits: np.ndarray) -> GivenRows:
        """Some fits' rows, padded to the longest."""
        groups, responses = np.divmod(fits, len(self.y))
        rows, padding = self._given.padded(groups, self._given.sizes[groups].max())
        y, (weights, trials) = self.y[responses[:, None], rows], self._shared
        weights = np.where(padding | by_row(np.isnan(y)), 0, weights[rows])
        unexposed = ~self.dataset.kept[rows] & (weights != 0)
        trials = None if trials is None else trials[rows]
        limits = _limits_among_given(self.dataset, rows)
        return GivenRows(PerFit(y), rows, weights, trials, unexposed, limits)

    def dropped(self) -> np.ndarray:
        """The number of rows that each fit loses to a missing value."""
        return self._count(by_row(np.isnan(self.y))) + np.repeat(self.lost, len(self.y))

    def first_gap(self, fit: int) -> int:
        """The position of the first row that a fit loses to a missing response."""
        group, response = divmod(fit, len(self.y))
        return int((by_row(np.isnan(self.y[[response]])) & (self.codes == group)).argmax())

    def jobs(self, options: Options) -> list[Job]:
        """A job for each length that groups are padded to."""
        dataset, responses, constant = self.dataset, len(self.y), constant_parts(self.dataset)
        positions = np.flatnonzero(dataset.kept)
        groups = Partition(self.codes[positions], len(self.keys))
        impossible = np.zeros(len(self.keys) * responses, bool)
        if dataset.unexposed is not None:
            nonzero = by_row(self.y != 0) & ~by_row(np.isnan(self.y))
            impossible = self._count(nonzero & dataset.unexposed) > 0

        own = [_own_levels(each, self.codes[positions], len(self.keys)) for each in dataset.groups]

        def load(length: int, levels: Sequence[int], fits: np.ndarray) -> Problem:
            rows, padding = groups.padded(fits // responses, length)
            y = self.y[fits[:, None] % responses, positions[rows]]
            absent = by_row(np.isnan(y)) | padding
            y[absent] = 1
            y[impossible[fits]] = np.nan
            return _problem(
                y,
                {part: design[rows] for part, design in dataset.designs.items()},
                {part: offset[rows] for part, offset in dataset.offsets.items()},
                np.where(absent, 0, dataset.row_weights[rows]),
                None if dataset.trials is None else dataset.trials[rows],
                options.penalty,
                constant,
                tuple(
                    _grouped(grouping, each.codes, most, rows)
                    for grouping, each, most in zip(dataset.groups, own, levels, strict=True)
                ),
            )

        lengths, jobs = np.repeat(capacities(groups.sizes, responses), responses), []
        for length in np.unique(lengths):
            fits = np.flatnonzero(lengths == length)
            levels = [int(each.counts[fits // responses].max()) for each in own]
            loader = functools.partial(load, int(length), levels)
            jobs.append(Job(fits, loader, loader(fits[:1]), groups=dataset.groups))
        return jobs


@dataclass(frozen=True, eq=False)
class AbsentFits:
    """What describes the data of a batch that was saved without them."""

    dataset: Dataset
    recipe: Recipe
    keys: pd.Index | None
    n_dropped: np.ndarray
    fingerprint: np.ndarray

    in_blocks = span = block = first_gap = jobs = largest_response = refuse_without_rows

    def dropped(self) -> np.ndarray:
        """The number of rows that each fit lost to a missing value."""
        return self.n_dropped
