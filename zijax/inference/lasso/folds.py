"""The folds of a cross-validation, which keep the rows of a group together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from zijax.errors import FitWarning, InputError, warn
from zijax.frames.dataset import Dataset
from zijax.frames.groups import structure_of
from zijax.frames.limits import checked_count
from zijax.inference.rowwise import groups_of
from zijax.results.seeds import Seed, generator
from zijax.running.clusters import find_clusters

_MOST_REPEATS = 2**53  # Beyond it, every float is whole.
_TABLE_WEIGHT = 5  # Whole weights that average more are probably those of a frequency table.


def independent_units(dataset: Dataset, clusters: Sequence[np.ndarray] = ()) -> np.ndarray:
    """A code from 0 for each row, shared with those that group terms or `clusters` link it to."""
    members = structure_of(dataset.groups).by_factor if dataset.groups else ()
    if not (links := [*(dataset.groups[own[0]].codes for own in members), *clusters]):
        return np.arange(dataset.size)
    linked = find_clusters(links, [int(each.max()) + 1 for each in links])
    return np.unique(linked, return_inverse=True)[1]


def _random_folds(
    dataset: Dataset, count: int, seed: Seed, clusters: Sequence[np.ndarray]
) -> np.ndarray:
    units = independent_units(dataset, clusters)
    if (available := int(units.max()) + 1) < count:
        shared = ["level of a group term"] * bool(dataset.groups) + ["cluster"] * bool(clusters)
        kind = f"sets of rows that share no {' or '.join(shared)}" if shared else "rows"
        raise InputError(
            f"{count:,} folds need as many {kind}, and the data have {available:,}. Use fewer "
            'folds=, or criterion="bic".'
        )
    return (generator(seed).permutation(available) % count)[units]


def _splits(folds: np.ndarray, levels: np.ndarray) -> bool:
    fold_of_level = np.zeros(levels.max() + 1, folds.dtype)
    fold_of_level[levels] = folds
    return bool((fold_of_level[levels] != folds).any())


def _own_folds(dataset: Dataset, given: Any, clusters: Sequence[np.ndarray]) -> np.ndarray:
    codes, labels = groups_of(dataset, given, "folds")
    if len(labels) < 2:
        raise InputError("folds= puts every row in one fold, and needs at least two.")
    for each in dataset.groups:
        if _splits(codes, each.codes):
            raise InputError(
                f"folds= splits a level of {each.name!r}, whose rows depend on each other. Keep "
                'each level within one fold, or use criterion="bic".'
            )
    if any(_splits(codes, each) for each in clusters):
        raise InputError(
            "folds= splits a cluster of a fit's covariance, whose rows depend on each other. Keep "
            "each cluster within one fold, or pass the fits as they were before with_covariance."
        )
    return codes


def _are_given(folds: Any) -> bool:
    return isinstance(folds, str) or hasattr(folds, "__len__")


def assign_folds(
    dataset: Dataset, folds: Any, seed: Seed, clusters: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """Each row's fold, from 0. `folds` is their number, a column's name, or each row's label."""
    if _are_given(folds):
        return _own_folds(dataset, folds, clusters)
    return _random_folds(dataset, checked_count(folds, 2, "folds="), seed, clusters)


def _has_free_repeats(dataset: Dataset, folds: Any) -> bool:
    """Whether weights count repeats of rows, which nothing binds to one fold."""
    weights = dataset.row_weights
    has_repeats = 1 < weights.max() < _MOST_REPEATS and (weights == weights.round()).all()
    return bool(has_repeats) and not (_are_given(folds) or dataset.groups)


def warn_of_frequency_table(dataset: Dataset, folds: Any) -> None:
    """For a cross-validation that holds each row out with all its repeats."""
    if _has_free_repeats(dataset, folds) and dataset.nobs > _TABLE_WEIGHT * dataset.size:
        warn(
            "Each row is held out with all its repeats. If these rows are a frequency table, the "
            "other folds then lack that response, and far too few terms are chosen. Repeat the "
            'rows, or use criterion="bic". Otherwise give each row a fold in folds=.',
            FitWarning,
        )


class Shares(NamedTuple):
    """The weight that each row has in each fold, for those pairs in which it has any."""

    rows: np.ndarray
    folds: np.ndarray
    weights: np.ndarray
    are_copies: bool
    """Whether each of a row's repeats went its own way, as an independent observation."""


def share_among_folds(
    dataset: Dataset, folds: Any, seed: Seed, clusters: Sequence[np.ndarray] = ()
) -> Shares:
    """`assign_folds`, but the repeats of an independent row each get a random fold of their own.

    Were a row of a frequency table held out whole, the others would lack its very response.
    """
    weights = dataset.row_weights
    if clusters or not _has_free_repeats(dataset, folds):
        codes = assign_folds(dataset, folds, seed, clusters)
        return Shares(np.arange(dataset.size), codes, weights, are_copies=False)
    if (count := checked_count(folds, 2, "folds=")) > dataset.nobs:
        raise InputError(
            f"{count:,} folds need as many observations, and the data have {dataset.nobs:,.0f}. "
            'Use fewer folds=, or criterion="bic".'
        )
    random, left, found = generator(seed), weights.astype(np.int64), []
    for fold in range(count):
        drawn = random.binomial(left, 1 / (count - fold))
        left, rows = left - drawn, np.flatnonzero(drawn)
        found.append((rows, np.full(len(rows), fold), drawn[rows].astype(float)))
    rows, codes, repeats = map(np.concatenate, zip(*found, strict=True))
    return Shares(rows, np.unique(codes, return_inverse=True)[1], repeats, are_copies=True)
