"""The covariance of a wide fit, which is never formed.

Its root has a few dense columns, along which the outer coefficients move and the levels follow, and
a sparse column for each of a level's own directions. The inherited fields hold the dense columns.
They are the whole covariance of any outer coefficients.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from zijax.engine.estimates import is_estimable
from zijax.frames.deferred import linalg, sparse
from zijax.frames.wide import SparseMatrix, require_narrow
from zijax.results.covariance import Covariance, Gradients, VarianceUnder

_CELLS_AT_ONCE, _LEAST_COLUMNS = 1 << 22, 128
_CANCELLED = 1e-11  # Of the terms of a sum. Less is rounding.


class LevelMeat(NamedTuple):
    """What the middle of a sandwich adds for the levels' directions."""

    cross: Float[np.ndarray, "inner d"]
    """Between those and the dense ones."""
    left: SparseMatrix
    right: SparseMatrix
    """Among themselves it is left · rightᵀ, which may have too many entries to form."""


def _squares(matrix: Any) -> np.ndarray:
    return (matrix * matrix).sum(axis=1)


def in_row_blocks(rows: int, columns: int) -> Iterator[slice]:
    """Few enough rows at a time to be held with some dense columns."""
    step = max(_CELLS_AT_ONCE // max(columns, _LEAST_COLUMNS), 1)
    return (slice(first, first + step) for first in range(0, max(rows, 1), step))


def pruned_product(left: SparseMatrix, right: SparseMatrix) -> SparseMatrix:
    """A product without what rounding leaves of the sums that cancel.

    The reference level's direction raises the intercept and lowers every other level. Its traces
    would otherwise tie it to every row.
    """
    product = left @ right
    return sparse.csr_array(product * (abs(product) > _CANCELLED * (abs(left) @ abs(right))))


@dataclass(frozen=True, eq=False)
class WideCovariance(Covariance):
    """The sparse matrices have a row for each of the user's coefficients."""

    level_root: SparseMatrix
    """Of the covariance if the outer coefficients were known."""
    level_null_root: SparseMatrix
    level_null_basis: SparseMatrix
    """Each direction moves the predictors of its own level by 1 of their units."""
    rivals: SparseMatrix
    """Each column is a long move that leaves the likelihood as it is."""
    in_levels: Bool[np.ndarray, " p"]
    """The coefficients whose columns lie within one level."""
    meat: LevelMeat | None = None
    """Under a sandwich. `factor` is then the root of the rest."""

    @property
    def nullity(self) -> int:
        """The dimension of the null space."""
        return self.null_root.shape[1] + self.level_null_root.shape[1]

    def _by_block(
        self, function: Callable[[SparseMatrix], np.ndarray], gradients: Gradients
    ) -> np.ndarray:
        rows: SparseMatrix = sparse.csr_array(gradients)
        blocks = in_row_blocks(gradients.shape[0], len(self.factor) + self.null_root.shape[1])
        return np.concatenate([function(rows[each]) for each in blocks])

    def determines(self, variance_under: VarianceUnder) -> np.ndarray:
        """Whether some estimates are untouched by the null space. Two of the roots are sparse."""
        pairs: Any = (self.observed_root, self.level_root), (self.null_root, self.level_null_root)
        return is_estimable(*(variance_under(a) + variance_under(b) for a, b in pairs))

    def is_determined(self, gradients: Gradients) -> np.ndarray:
        if not self.nullity:
            return np.ones(gradients.shape[0], bool)
        return self._by_block(lambda k: self.determines(lambda root: _squares(k @ root)), gradients)

    def variances(self, gradients: Gradients, *, at_limit: bool = False) -> np.ndarray:
        """Of some estimates. One that several clusterings make negative is NaN."""

        def of_block(rows: SparseMatrix) -> np.ndarray:
            outer = rows @ self.observed_root
            outer = outer if at_limit else outer @ self.widening
            dense = _squares(outer @ self.factor)
            if self.meat is None:
                return dense + _squares(rows @ self.level_root)
            inner = pruned_product(rows, self.level_root)
            cross, left, right = (inner @ each for each in self.meat)
            total = dense + (left * right).sum(axis=1) + 2 * (cross * outer).sum(axis=1)
            rounding = _CANCELLED * (dense + _squares(inner))
            return np.where(total < -rounding, np.nan, np.maximum(total, 0))

        return self._by_block(of_block, gradients)

    def among(self, gradients: Gradients) -> np.ndarray:
        rows = sparse.csr_array(gradients)
        outer = rows @ self.observed_root @ self.widening
        inner = pruned_product(rows, self.level_root)
        dense = (outer @ self.factor) @ (outer @ self.factor).T
        if self.meat is None:
            return dense + (inner @ inner.T).toarray()
        cross, left, right = (inner @ each for each in self.meat)
        return dense + cross @ outer.T + outer @ cross.T + (left @ right.T).toarray()

    def roots_along(self, gradients: Gradients) -> tuple[np.ndarray, np.ndarray]:
        firm, null = super().roots_along(gradients)
        inner, inner_null = gradients @ self.level_root, gradients @ self.level_null_root
        return np.hstack([firm, inner]), np.hstack([null, inner_null])

    def null_slopes(self, gradients: Gradients) -> np.ndarray:
        inner = np.sqrt(_squares(gradients @ self.level_null_basis))
        return np.hypot(super().null_slopes(gradients), inner)

    def null_direction(self, random: np.random.Generator) -> Float[np.ndarray, " p"]:
        inner = self.level_null_basis @ random.normal(size=self.level_null_basis.shape[1])
        return super().null_direction(random) + inner

    @cached_property
    def errors(self) -> Float[np.ndarray, " p"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The standard errors, with NaN where there is none."""
        variances = self.variances(sparse.eye_array(len(self.estimable)))
        return np.where(self.estimable, np.sqrt(variances), np.nan)

    @property
    def matrix(self) -> Float[np.ndarray, "p p"]:
        """The covariance, with NaN where `errors` is."""
        require_narrow(len(self.estimable))
        known = ~np.isnan(self.errors)
        return np.where(known & known[:, None], self.among(sparse.eye_array(len(known))), np.nan)

    def in_full(self) -> Covariance:
        """The same covariance with dense roots, if it has few enough coefficients."""
        require_narrow(len(self.estimable))
        identity = np.eye(self.level_root.shape[1])
        factor = linalg.block_diag(self.factor, identity)
        if self.meat is not None:
            cross, own = self.meat.cross, (self.meat.left @ self.meat.right.T).toarray()
            values, vectors = np.linalg.eigh(
                np.block([[self.factor @ self.factor.T, cross.T], [cross, own]])
            )
            factor = vectors * np.sqrt(np.maximum(values, 0))
        return Covariance(
            np.hstack([self.observed_root, self.level_root.toarray()]),
            np.asarray(factor),
            np.asarray(linalg.block_diag(self.widening, identity)),
            np.hstack([self.null_root, self.level_null_root.toarray()]),
            np.hstack([self.null_basis, self.level_null_basis.toarray()]),
            self.estimable,
        )
