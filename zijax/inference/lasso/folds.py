"""The folds of a cross-validation, which keep the rows of a group together."""

from typing import Any

import numpy as np

from zijax.errors import InputError
from zijax.frames.dataset import Dataset
from zijax.frames.groups import structure_of
from zijax.frames.limits import checked_count
from zijax.inference.rowwise import groups_of
from zijax.results.seeds import Seed, generator
from zijax.running.clusters import find_clusters


def independent_units(dataset: Dataset) -> np.ndarray:
    """A code from 0 for each row, which it shares with those that group terms link it to."""
    if not dataset.groups:
        return np.arange(dataset.size)
    factors = [dataset.groups[own[0]] for own in structure_of(dataset.groups).by_factor]
    clusters = find_clusters([each.codes for each in factors], [len(g.levels) for g in factors])
    return np.unique(clusters, return_inverse=True)[1]


def _random_folds(dataset: Dataset, count: int, seed: Seed) -> np.ndarray:
    units = independent_units(dataset)
    if (available := int(units.max()) + 1) < count:
        kind = "sets of rows that share no level of a group term" if dataset.groups else "rows"
        raise InputError(
            f"{count:,} folds need as many {kind}, and the data have {available:,}. Use fewer "
            'folds=, or criterion="bic".'
        )
    return (generator(seed).permutation(available) % count)[units]


def _own_folds(dataset: Dataset, given: Any) -> np.ndarray:
    codes, labels = groups_of(dataset, given, "folds")
    if len(labels) < 2:
        raise InputError("folds= puts every row in one fold, and needs at least two.")
    for each in dataset.groups:
        fold_of_level = np.zeros(len(each.levels), codes.dtype)
        fold_of_level[each.codes] = codes
        if (fold_of_level[each.codes] != codes).any():
            raise InputError(
                f"folds= splits a level of {each.name!r}, whose rows depend on each other. Keep "
                'each level within one fold, or use criterion="bic".'
            )
    return codes


def assign_folds(dataset: Dataset, folds: Any, seed: Seed) -> np.ndarray:
    """Each row's fold, from 0. `folds` is their number, a column's name, or each row's label."""
    if isinstance(folds, str) or hasattr(folds, "__len__"):
        return _own_folds(dataset, folds)
    return _random_folds(dataset, checked_count(folds, 2, "folds="), seed)
