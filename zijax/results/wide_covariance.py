"""The covariance of a wide fit, which is never formed.

Its root has a few dense columns, along which the outer coefficients move and the levels follow, and
a sparse column for each of a level's own directions. The inherited fields hold the dense columns.
They are the whole covariance of any outer coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg, sparse

from zijax.engine.estimates import is_estimable
from zijax.frames.wide import require_narrow
from zijax.results.covariance import Covariance

Gradients = Any
"""(estimates, coefficients), dense or sparse."""

_ROWS_AT_ONCE = 8192


class LevelMeat(NamedTuple):
    """What the middle of a sandwich adds for the levels' directions."""

    cross: Float[np.ndarray, "inner d"]
    """Between those and the dense ones."""
    left: sparse.csr_array
    right: sparse.csr_array
    """Among themselves it is left · rightᵀ, which may have too many entries to form."""


def _squares(matrix: Any) -> np.ndarray:
    return (matrix * matrix).sum(axis=1)


def _in_blocks(
    function: Callable[[sparse.csr_array], np.ndarray], gradients: Gradients
) -> np.ndarray:
    rows = sparse.csr_array(gradients)
    firsts = range(0, max(rows.shape[0], 1), _ROWS_AT_ONCE)
    return np.concatenate([function(rows[first : first + _ROWS_AT_ONCE]) for first in firsts])


@dataclass(frozen=True, eq=False)
class WideCovariance(Covariance):
    """The sparse matrices have a row for each of the user's coefficients."""

    level_root: sparse.csr_array
    """Of the covariance if the outer coefficients were known."""
    level_null_root: sparse.csr_array
    level_null_basis: sparse.csr_array
    """Each direction moves the predictors of its own level by 1 of their units."""
    rivals: sparse.csr_array
    """Each column is a long move that leaves the likelihood as it is."""
    in_levels: Bool[np.ndarray, " p"]
    """The coefficients whose columns lie within one level."""
    meat: LevelMeat | None = None
    """Under a sandwich. `factor` is then the root of the rest."""

    @property
    def nullity(self) -> int:
        """The dimension of the null space."""
        return self.null_root.shape[1] + self.level_null_root.shape[1]

    def variances(self, gradients: Gradients, *, at_limit: bool = False) -> np.ndarray:
        """Of some estimates. `at_limit` takes whatever has run away as known."""

        def of_block(rows: sparse.csr_array) -> np.ndarray:
            outer, inner = rows @ self.observed_root, rows @ self.level_root
            outer = outer if at_limit else outer @ self.widening
            if self.meat is None:
                return _squares(outer @ self.factor) + _squares(inner)
            cross, left, right = (inner @ each for each in self.meat)
            own = (left * right).sum(axis=1) + 2 * (cross * outer).sum(axis=1)
            return np.maximum(_squares(outer @ self.factor) + own, 0)

        return _in_blocks(of_block, gradients)

    def among(self, gradients: Gradients) -> np.ndarray:
        """The covariance of a few estimates."""
        rows = sparse.csr_array(gradients)
        outer, inner = rows @ self.observed_root @ self.widening, rows @ self.level_root
        dense = (outer @ self.factor) @ (outer @ self.factor).T
        if self.meat is None:
            return dense + (inner @ inner.T).toarray()
        cross, left, right = (inner @ each for each in self.meat)
        return dense + cross @ outer.T + outer @ cross.T + (left @ right.T).toarray()

    def roots_along(self, gradients: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """How some estimates move along the whole observed root, and along the whole null root."""
        pairs = (self.observed_root, self.level_root), (self.null_root, self.level_null_root)
        firm, null = (
            sparse.csr_array(sparse.hstack([sparse.csr_array(gradients @ a), gradients @ b]))
            for a, b in pairs
        )
        return firm, null

    def is_determined(self, gradients: Gradients) -> np.ndarray:
        """Whether some estimates are untouched by the null space."""
        if not self.nullity:
            return np.ones(gradients.shape[0], bool)
        return _in_blocks(
            lambda rows: is_estimable(*map(_squares, self.roots_along(rows))), gradients
        )

    @cached_property
    def errors(self) -> Float[np.ndarray, " p"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The standard errors, with NaN where there is none."""
        variances = self.variances(sparse.eye_array(len(self.estimable)))
        return np.where(self.estimable, np.sqrt(variances), np.nan)

    @property
    def matrix(self) -> Float[np.ndarray, "p p"]:
        """The covariance, with NaN where `errors` is."""
        return self.in_full().matrix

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
