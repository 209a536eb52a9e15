"""The data of a batch, read a block of fits at a time. Nothing that is per fit is copied whole."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from zijax.engine.problem import Problem
from zijax.families.base import role_of
from zijax.fitting.buffers import aligned_empty
from zijax.fitting.many.runner import Job, capacities, padded_length
from zijax.fitting.options import Options
from zijax.fitting.packing import constant_parts, row_weights
from zijax.frames import Dataset

_SLAB = 1 << 20  # Values scanned at a time.

_problem: Callable[..., Problem] = Problem  # On the host it holds NumPy arrays.


class PerFit(NamedTuple):
    """The inputs that differ from fit to fit: (fits, rows, ...), dense or CSR, of any dtype."""

    y: Any
    designs: Mapping[str, Any] = {}
    offsets: Mapping[str, Any] = {}
    weights: Any = None
    exposure: Any = None
    trials: Any = None


def shared_problem(dataset: Dataset, options: Options, length: int, y: Any = None) -> Problem:
    """A dataset as the shared arrays of a block. Padding repeats a row, with zero weight."""
    weights = row_weights(dataset)
    rows = np.minimum(np.arange(length), len(weights) - 1)
    return _problem(
        y,
        {part: design[rows] for part, design in dataset.designs.items()},
        {part: offset[rows] for part, offset in dataset.offsets.items()},
        np.pad(weights, (0, length - len(weights))),
        None if dataset.trials is None else dataset.trials[rows],
        options.penalty,
        constant_parts(dataset),
    )


def _by_row(flags: np.ndarray) -> Any:
    return flags if flags.ndim == 2 else flags.any(axis=tuple(range(2, flags.ndim)))


def _gaps(own: PerFit) -> np.ndarray:
    """(fits, rows): whether any of a fit's own inputs is missing."""
    return functools.reduce(np.logical_or, (_by_row(np.isnan(a)) for a in jax.tree.leaves(own)))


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


def _combine(shared: Problem, own: PerFit) -> Problem:
    """A block. An input that `fit_arrays` would refuse spoils that fit's response."""
    offsets, added = dict(shared.offsets), list(own.offsets.items())
    if own.exposure is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            logged = np.log(own.exposure)
        added += [(part, logged) for part in shared.designs if role_of(part) == "base"]
    for part, values in added:
        offsets[part] = offsets[part] + values if part in offsets else values
    weights = shared.weights
    if own.weights is not None:
        weights = weights * np.where(weights == 0, 0, own.weights)
    others = (own.designs, own.weights, own.trials, [values for _, values in added])
    faults = [_by_row(~np.isfinite(values)) for values in jax.tree.leaves(others)]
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
    )


def _without_gaps(own: PerFit) -> PerFit:
    """Give the rows with a missing value zero weight, and harmless values."""
    gaps = _gaps(own)
    for values in jax.tree.leaves(own):
        values[gaps] = 1
    return own._replace(weights=np.where(gaps, 0, 1.0 if own.weights is None else own.weights))


@dataclass(frozen=True, eq=False)
class SameRows:
    """Fits that each have a value for every row of a dataset, which holds what they share."""

    dataset: Dataset
    own: PerFit
    kept: np.ndarray | None = None
    """Which of the per-fit arrays' rows the dataset has, if not all."""

    def _read(self, fits: np.ndarray, length: int) -> PerFit:
        def read(values: Any) -> np.ndarray:
            chosen = values[fits].toarray() if sparse.issparse(values) else values[fits]
            chosen = chosen if self.kept is None else chosen[:, self.kept]
            block = aligned_empty((len(fits), length, *chosen.shape[2:]))
            block[:, : chosen.shape[1]] = chosen
            block[:, chosen.shape[1] :] = chosen[:, -1:]
            return block

        return jax.tree.map(read, self.own)

    @functools.cached_property
    def _incomplete(self) -> np.ndarray:
        return np.any([_fits_with_gaps(values) for values in jax.tree.leaves(self.own)], axis=0)

    def _lost_rows(self, fits: np.ndarray) -> np.ndarray:
        own = self._read(fits, len(row_weights(self.dataset)))
        return _gaps(own) & (own.weights is None or own.weights != 0)

    def dropped(self) -> np.ndarray:
        """The number of rows that each fit loses to a missing value."""
        counts, fits = (
            np.full(self.own.y.shape[0], self.dataset.dropped),
            np.flatnonzero(self._incomplete),
        )
        step = max(
            _SLAB // sum(design.size + len(design) for design in self.dataset.designs.values()), 1
        )
        for first in range(0, len(fits), step):
            chosen = fits[first : first + step]
            counts[chosen] += self._lost_rows(chosen).sum(axis=1)
        return counts

    def first_gap(self, fit: int) -> int:
        """The first of the dataset's rows that a fit loses."""
        return int(self._lost_rows(np.array([fit])).argmax())

    def jobs(self, options: Options) -> list[Job]:
        """Fits with missing values need weights of their own, so they go apart from the rest."""
        length = padded_length(len(row_weights(self.dataset)))
        shared = shared_problem(self.dataset, options, length)

        def complete(fits: np.ndarray) -> Problem:
            return _combine(shared, self._read(fits, length))

        def incomplete(fits: np.ndarray) -> Problem:
            return _combine(shared, _without_gaps(self._read(fits, length)))

        return [
            Job(fits, load, load(fits[:1]))
            for load, chosen in ((complete, ~self._incomplete), (incomplete, self._incomplete))
            if len(fits := np.flatnonzero(chosen))
        ]


@dataclass(frozen=True, eq=False)
class Groups:
    """A fit for each group of a dataset's rows and each response, the response varying faster."""

    dataset: Dataset
    y: np.ndarray
    """(responses, rows, ...)"""
    codes: np.ndarray
    """Each row's group, or −1."""
    lost: np.ndarray
    """For each group, the rows that a missing value kept out of the dataset."""

    def dropped(self) -> np.ndarray:
        """The number of rows that each fit loses to a missing value."""
        gaps = _by_row(np.isnan(self.y)) & (self.codes >= 0)
        counts = [np.bincount(self.codes[each], minlength=len(self.lost)) for each in gaps]
        return (np.array(counts) + self.lost).T.ravel()

    def first_gap(self, fit: int) -> int:
        """The first of the dataset's rows that a fit loses."""
        group, response = divmod(fit, len(self.y))
        return int((_by_row(np.isnan(self.y[[response]])) & (self.codes == group)).argmax())

    def jobs(self, options: Options) -> list[Job]:
        """A job for each length that groups are padded to."""
        dataset, responses = self.dataset, len(self.y)
        order = np.argsort(self.codes, kind="stable")
        edges = np.searchsorted(self.codes[order], np.arange(len(self.lost) + 1))
        sizes, constant = np.diff(edges), constant_parts(dataset)

        def load(length: int, fits: np.ndarray) -> Problem:
            group, response = np.divmod(fits[:, None], responses)
            steps = np.arange(length)
            rows = order[np.minimum(edges[group] + steps, edges[group + 1] - 1)]
            y = self.y[response, rows]
            absent = _by_row(np.isnan(y)) | (steps >= sizes[group])
            y[absent] = 1
            return _problem(
                y,
                {part: design[rows] for part, design in dataset.designs.items()},
                {part: offset[rows] for part, offset in dataset.offsets.items()},
                np.where(absent, 0, row_weights(dataset)[rows]),
                None if dataset.trials is None else dataset.trials[rows],
                options.penalty,
                constant,
            )

        lengths, jobs = np.repeat(capacities(sizes, responses), responses), []
        for length in np.unique(lengths):
            fits, loader = np.flatnonzero(lengths == length), functools.partial(load, int(length))
            jobs.append(Job(fits, loader, loader(fits[:1])))
        return jobs
