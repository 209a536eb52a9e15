"""Wide designs, which are SciPy's compressed rows, and their dense form."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from zijax.errors import InputError
from zijax.frames.dataset import AbsentRows, Dataset, Design, map_shared
from zijax.frames.deferred import is_sparse, sparse
from zijax.frames.limits import MAX_COEFFICIENTS, check_memory
from zijax.frames.rows import Selection, all_finite

SparseMatrix = Any
"""One of SciPy's, in compressed rows unless said otherwise. SciPy's own types lack their shapes."""

ONLY_FIT = (
    "Only fit, fit_arrays and rank keep a wide design sparse, and only with no group terms or l1=."
)

NEEDS_DENSE = (
    "This needs the designs or the covariance of a wide fit as dense matrices. Standard errors, "
    "sandwiches, predictions, effects, linear_contrast, compare, and wald_test of named terms do "
    "not."
)


def as_csr(matrix: Any, argument: str) -> SparseMatrix:
    """Any sparse matrix in float64, with one entry for each place. The user's is not changed."""
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"Expected real numbers in {argument}, not {matrix.dtype}.")
    design = sparse.csr_array(matrix, dtype=np.float64)
    if not design.has_canonical_format:
        design = design.copy()
        design.sum_duplicates()
    return design


def row_of_entries(design: SparseMatrix, entries: np.ndarray) -> np.ndarray:
    """The rows of some of the stored values."""
    return np.searchsorted(design.indptr, entries, side="right") - 1


def require_finite_entries(design: Design, rows: Selection, subject: Callable[[int], str]) -> None:
    """Raise for the first NaN or infinity. `subject` names a column."""
    if not all_finite(design.data):
        first = np.flatnonzero(~np.isfinite(design.data))[:1]
        row, column = row_of_entries(design, first)[0], design.indices[first[0]]
        rows.fail(int(row), design.data[first[0]], subject(int(column)), "is not finite")


def sparse_identity(size: int) -> SparseMatrix:
    """In compressed rows."""
    return sparse.eye_array(size, format="csr")


def as_array(matrix: Any) -> np.ndarray:
    """A matrix that may be sparse, as a dense one."""
    return matrix.toarray() if is_sparse(matrix) else matrix


def require_narrow(width: int) -> None:
    """Refuse the dense form of a model with too many coefficients."""
    if width > MAX_COEFFICIENTS:
        raise InputError(
            f"The model has {width:,} coefficients, and the limit here is {MAX_COEFFICIENTS:,}. "
            + NEEDS_DENSE
        )


def _check_dense(dataset: Dataset) -> None:
    require_narrow(dataset.width)
    if not isinstance(dataset, AbsentRows):
        widths = {id(x): x.shape[1] for x in dataset.designs.values() if is_sparse(x)}
        check_memory(dataset.size, widths.values(), NEEDS_DENSE)


def has_dense_form(dataset: Dataset) -> bool:
    """Whether a dataset is dense, or is small enough to be made so."""
    try:
        if dataset.is_wide:
            _check_dense(dataset)
    except InputError:
        return False
    return True


def dense_dataset(dataset: Dataset) -> Dataset:
    """The same rows with dense designs, and a recipe that makes more like them."""
    if not dataset.is_wide:
        return dataset
    _check_dense(dataset)
    recipe: Any = dataset.recipe
    recipe = replace(recipe, wide=False)
    if isinstance(dataset, AbsentRows):
        return AbsentRows(dataset, recipe=recipe, fingerprint=dataset.fingerprint)
    return replace(dataset, designs=map_shared(as_array, dataset.designs), recipe=recipe)
