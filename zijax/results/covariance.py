"""The covariance of the estimates, as roots R with covariance RRᵀ, and its null space.

It is formed over the directions that the data determine, so a boundary or an aliased term leaves
the rest valid. This is all that inference knows of the solver's eigenvectors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from zijax.engine.estimates import Estimates, is_estimable
from zijax.engine.search import Optimum
from zijax.engine.step import positive
from zijax.terms.scaling import Scaling

VarianceUnder = Callable[[np.ndarray], np.ndarray]
"""From any root of a covariance of the coefficients to the variances of some estimates."""

Gradients = Any
"""(estimates, coefficients). For a wide fit they may be sparse."""


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of the user's coefficients, with d determined directions and m in the null space."""

    observed_root: Float[np.ndarray, "p d"]
    """Of the inverse observed information. Along its columns that information is the identity."""
    factor: Float[np.ndarray, "d d"]
    """Turns that into the root of another covariance: a sandwich, or one that allows for the choice
    of smoothness. Otherwise it is the identity."""
    widening: Float[np.ndarray, "d d"]
    """The identity, but for a mixture that has run out of extra zeros: see `engine.mixing`."""
    null_root: Float[np.ndarray, "p m"]
    """As `observed_root`, with enormous entries. A converged fit has no columns here."""
    null_basis: Float[np.ndarray, "p m"]
    """The same space, with each direction moving the predictors by 1 of their units."""
    estimable: Bool[np.ndarray, " p"]
    """Whether each coefficient has a finite estimate with a valid standard error."""

    @cached_property
    def root(self) -> Float[np.ndarray, "p d"]:
        """Of the covariance that is reported."""
        return self.observed_root @ self.widening @ self.factor

    @cached_property
    def limit_root(self) -> Float[np.ndarray, "p d"]:
        """The same, if whatever has run away is taken as known. Only a mixture differs."""
        return self.observed_root @ self.factor

    @property
    def nullity(self) -> int:
        """The dimension of the null space."""
        return self.null_root.shape[1]

    @property
    def is_widened(self) -> bool:
        return not np.allclose(self.widening, np.eye(len(self.widening)), rtol=0, atol=1e-12)

    @property
    def errors(self) -> Float[np.ndarray, " p"]:
        """The standard errors, with NaN where there is none."""
        return np.where(self.estimable, np.sqrt((self.root**2).sum(axis=1)), np.nan)

    @property
    def matrix(self) -> Float[np.ndarray, "p p"]:
        """The covariance, with NaN where `errors` is."""
        return np.where(self.estimable & self.estimable[:, None], self.root @ self.root.T, np.nan)

    def determines(self, variance_under: VarianceUnder) -> np.ndarray:
        """Whether some estimates are untouched by the null space."""
        if not self.null_root.size:
            return np.array(True)
        return is_estimable(variance_under(self.observed_root), variance_under(self.null_root))

    def is_determined(self, gradients: Gradients) -> np.ndarray:
        """The same, from their gradients."""
        return self.determines(lambda root: ((gradients @ root) ** 2).sum(axis=1))

    def variances(self, gradients: Gradients, *, at_limit: bool = False) -> np.ndarray:
        """Of some estimates. `at_limit` takes whatever has run away as known."""
        return ((gradients @ (self.limit_root if at_limit else self.root)) ** 2).sum(axis=1)

    def among(self, gradients: Gradients) -> np.ndarray:
        """The covariance of a few estimates."""
        root = gradients @ self.root
        return root @ root.T

    def roots_along(self, gradients: Gradients) -> tuple[np.ndarray, np.ndarray]:
        """How a few estimates move along the observed root, and along the null root."""
        return gradients @ self.observed_root, gradients @ self.null_root

    def null_slopes(self, gradients: Gradients) -> np.ndarray:
        """The steepest slope of each estimate in the null space."""
        return np.linalg.norm(gradients @ self.null_basis, axis=1)

    def null_direction(self, random: np.random.Generator) -> Float[np.ndarray, " p"]:
        """A standard normal combination of the null space's basis."""
        return self.null_basis @ random.normal(size=self.null_basis.shape[1])


def covariance_at(optimum: Optimum, scaling: Scaling, estimates: Estimates) -> Covariance:
    """The covariance at the solver's optimum."""
    null, units, basis = estimates.null_root.any(axis=0), optimum.units, np.asarray(optimum.basis)
    # Aliased and padding columns have eigenvectors too, which move no coefficient.
    idle = basis[np.ix_(~scaling.free, ~null)] / np.sqrt(positive(optimum.eigenvalues[~null]))
    live = np.linalg.qr(idle.T, mode="complete")[0][:, len(idle) :]
    return Covariance(
        estimates.limit_root[:, ~null] @ live,
        np.eye(live.shape[1]),
        live.T @ optimum.widening[np.ix_(~null, ~null)] @ live,
        estimates.null_root[:, null],
        scaling.to_user @ units.multiply(np.linalg.qr(units.divide(basis[:, null]))[0]),
        estimates.estimable,
    )
