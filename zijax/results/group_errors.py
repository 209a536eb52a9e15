"""The uncertainty of a mixed fit's own effects.

Their covariance is the inverse curvature at the modes, plus what the parameters' uncertainty passes
on through the modes' slopes (Kass and Steffey, 1989).
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.frames.dataset import Dataset, response_of
from zijax.frames.deferred import sparse
from zijax.frames.group_labels import label_order
from zijax.frames.groups import Grouping, structure_of
from zijax.results.fitted import Fitted, groupings_of
from zijax.results.group_predictors import effect_covariance
from zijax.running.rowwise import derivatives
from zijax.terms.variances import triangular_root

_CELLS_AT_ONCE = 1 << 22

Sparse = Any
"""A `sparse.csr_array`, whose products SciPy's annotations take for dense ones."""


def _edges(groups: Sequence[Grouping]) -> np.ndarray:
    """Where each grouping's effects start among them all, and where the last ends."""
    return np.cumsum([0, *(len(each.levels) for each in groups)])


def effect_gradients(rows: Dataset, slopes: Mapping[str, np.ndarray]) -> "sparse.csr_array":
    """(rows, effects): a value's derivatives in the effects, from those in some predictors."""
    edges, positions = _edges(rows.groups), np.arange(rows.size)
    total = sparse.csr_array((rows.size, edges[-1]))
    for each, first in zip(rows.groups, edges, strict=False):
        if each.part in slopes:
            values = slopes[each.part] * (1 if each.values is None else each.values)
            total += sparse.csr_array((values, (positions, first + each.codes)), total.shape)
    return total


def _in_blocks(groups: Sequence[Grouping], own: list[int], blocks: np.ndarray) -> Sparse:
    """A matrix over all the effects, from (effects, effects, levels) for those of one factor."""
    edges, levels = _edges(groups), np.arange(len(groups[own[0]].levels))
    places = edges[own][:, None] + levels
    values, *where = (each.ravel() for each in np.broadcast_arrays(blocks, places[:, None], places))
    return sparse.csr_array((values, tuple(where)), (edges[-1], edges[-1]))


def _across_factors(fitted: Fitted, gradients: Sparse) -> np.ndarray:
    """The fit keeps no covariances between factors, so the curvature is factorised again."""
    rows, lower = fitted.dataset, triangular_root(effect_covariance(fitted))
    *_, second = derivatives(fitted.model, response_of(rows), fitted.predictors())
    blocks = (
        _in_blocks(rows.groups, own, lower[np.ix_(own, own)][..., None])
        for own in structure_of(rows.groups).by_factor
    )
    root: Sparse = sum(blocks, next(blocks))
    curvature = sparse.csr_array(sparse.identity(root.shape[0]))
    for (a, b), each in second.items():
        left = effect_gradients(rows, {a: -rows.row_weights * each}) @ root
        block = left.T @ (effect_gradients(rows, {b: np.ones(rows.size)}) @ root)
        curvature += block if a == b else block + block.T
    solver = sparse.linalg.splu(
        curvature.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
    )
    gradients, size = gradients @ root, max(1, _CELLS_AT_ONCE // root.shape[0])
    pieces = (gradients[k : k + size].toarray().T for k in range(0, gradients.shape[0], size))
    return np.concatenate([np.zeros(0), *((g * solver.solve(g)).sum(axis=0) for g in pieces)])


def conditional_variances(fitted: Fitted, gradients: Sparse) -> np.ndarray:
    """The variance of each of some combinations of the effects, if the parameters were known."""
    assert fitted.groups is not None
    groups = groupings_of(fitted.dataset)
    first, *others = structure_of(groups).by_factor
    if others:
        return _across_factors(fitted, gradients)
    covariance = _in_blocks(groups, first, fitted.groups.covariances[0])
    return np.asarray((gradients @ covariance).multiply(gradients).sum(axis=1))


def conditional_covariances(fitted: Fitted, rows: Dataset) -> np.ndarray:
    """(rows, parts, parts): likewise the covariance of each row's predictors."""
    parts, ones = fitted.model.parts, np.ones(rows.size)
    varying = sorted({parts.index(each.part) for each in rows.groups})
    found = np.zeros((rows.size, len(parts), len(parts)))

    def variance_of_sum(*own: int) -> np.ndarray:
        return conditional_variances(fitted, effect_gradients(rows, {parts[k]: ones for k in own}))

    for k in varying:
        found[:, k, k] = variance_of_sum(k)
    for a, b in itertools.combinations(varying, 2):
        found[:, a, b] = (variance_of_sum(a, b) - found[:, a, a] - found[:, b, b]) / 2
        found[:, b, a] = found[:, a, b]
    return found


def effects_with_errors(fitted: Fitted) -> tuple[pd.MultiIndex, np.ndarray, np.ndarray]:
    """Each effect's (part, group, level), conditional mode and standard error, sorted."""
    if fitted.groups is None:
        raise InputError("The model has no random intercepts or slopes. Add one as (1 | g).")
    groups, covariance = groupings_of(fitted.dataset), fitted.covariance
    by_factor = zip(structure_of(groups).by_factor, fitted.groups.covariances, strict=True)
    known = {k: each[place, place] for own, each in by_factor for place, k in enumerate(own)}
    variances = np.concatenate([known[k] for k in range(len(groups))])
    variances += ((fitted.groups.slopes @ covariance.root) ** 2).sum(axis=1)
    counts, own = np.diff(_edges(groups)), fitted.dataset.width + np.arange(len(groups))
    # If the data do not determine a standard deviation, neither do they its effects' errors.
    is_known = covariance.estimable[own] | (fitted.coefficients[own] == 0)
    errors = np.where(np.repeat(is_known, counts), np.sqrt(variances), np.nan)
    index, order = sorted_effects(groups)
    return index, fitted.groups.effects[order], errors[order]


def sorted_effects(groups: Sequence[Grouping]) -> tuple[pd.MultiIndex, np.ndarray]:
    """Each effect's (part, group, level) in sorted order, and its place in the stored order."""
    counts = np.diff(_edges(groups))
    labels = {
        "part": np.repeat([each.part for each in groups], counts).tolist(),
        "group": np.repeat([each.label for each in groups], counts).tolist(),
        "level": list(itertools.chain.from_iterable(each.levels for each in groups)),
    }
    # pandas leaves labels that it cannot compare, such as 1 and (1, 2), as they first appear.
    levels, codes = [], []
    for own in labels.values():
        ranks = {label: k for k, label in enumerate(sorted(dict.fromkeys(own), key=label_order))}
        levels.append(pd.Index(list(ranks), tupleize_cols=False))
        codes.append(np.array([ranks[label] for label in own]))
    order = np.lexsort(codes[::-1])
    return pd.MultiIndex(levels, [each[order] for each in codes], names=list(labels)), order
