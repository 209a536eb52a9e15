"""The middle of a wide fit's sandwich, with no matrix over all the levels' pairs."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from zijax.engine.status import reached_maximum
from zijax.frames.dataset import response_of
from zijax.frames.deferred import sparse
from zijax.frames.wide import SparseMatrix
from zijax.results.fitted import Fitted
from zijax.results.information import penalty_times
from zijax.results.wide_covariance import LevelMeat, WideCovariance, in_row_blocks, pruned_product
from zijax.running.rowwise import derivatives
from zijax.running.smooth_penalties import is_smoothed

_FEW_DIRECTIONS = 32
"""Of the levels, in one cluster. With more, the products of their pairs are not formed."""


def meat_of_totals(
    fitted: Fitted, covariance: WideCovariance, terms: Iterable[tuple[float, SparseMatrix]]
) -> tuple[Float[np.ndarray, "d d"], LevelMeat]:
    """Σ c SᵀS over some (c, S): along the dense directions, and what the levels add.

    Each S is (units, p), and holds the totals of the rows' scores in independent units.
    """
    root, count = covariance.observed_root, covariance.level_root.shape[1]
    outer, cross = np.zeros((root.shape[1],) * 2), np.zeros((count, root.shape[1]))
    pairs, left, right = sparse.csr_array((count, count)), [], []
    if is_smoothed(fitted.dataset):
        # The caller adds the dense directions' share of the penalty.
        pulled = penalty_times(fitted, covariance.level_root).T
        pairs, cross = pulled @ covariance.level_root, pulled @ root
    for multiplier, totals in terms:
        inner = pruned_product(totals, covariance.level_root)
        for rows in in_row_blocks(totals.shape[0], root.shape[1]):
            dense = totals[rows] @ root
            outer += multiplier * dense.T @ dense
            cross += multiplier * (inner[rows].T @ dense)
        is_small = np.diff(inner.indptr) <= _FEW_DIRECTIONS
        pairs += multiplier * (inner[is_small].T @ inner[is_small])
        right.append(inner[~is_small].T)
        left.append(multiplier * right[-1])
    sides = [pairs, *left], [sparse.eye_array(count), *right]
    return outer, LevelMeat(cross, *(sparse.csr_array(sparse.hstack(each)) for each in sides))


def with_row_sandwich(fitted: Fitted) -> Fitted:
    """A wide fit of one predictor, under the sandwich that takes its rows as independent."""
    covariance, dataset = fitted.covariance, fitted.dataset
    assert isinstance(covariance, WideCovariance)
    slopes = derivatives(fitted.model, response_of(dataset), fitted.predictors())[1]["base"]
    # A fit that found no maximum has no errors, and may have no finite scores.
    slopes = slopes if reached_maximum(fitted.status) else np.zeros_like(slopes)
    by_row = sparse.diags_array(slopes * np.sqrt(dataset.row_weights), format="csr")
    scores = sparse.csr_array(by_row @ sparse.csr_array(dataset.designs["base"]))
    outer, of_levels = meat_of_totals(fitted, covariance, [(1.0, scores)])
    values, vectors = np.linalg.eigh(outer)
    factor = vectors * np.sqrt(np.maximum(values, 0))
    return replace(fitted, covariance=replace(covariance, factor=factor, meat=of_levels))
