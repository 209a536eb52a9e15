"""From the solver's optimum to estimates on the user's scale. NumPy or JAX."""

from typing import NamedTuple

from zijax.engine import tolerances
from zijax.engine.search import Optimum
from zijax.engine.status import Status, reached_maximum
from zijax.engine.step import positive
from zijax.numerics.arrays import AnyArray, namespace
from zijax.terms.scaling import Scaling


class Estimates(NamedTuple):
    """The user's coefficients, end to end, and their uncertainty."""

    coefficients: AnyArray
    """Aliased ones are 0. One that runs away is left where the solver stopped."""
    root: AnyArray
    """R with covariance RRᵀ, over the directions that the data determine. Always finite."""
    limit_root: AnyArray
    """The same, if whatever has run away is taken as known. It is narrower only in a mixture."""
    null_root: AnyArray
    """The same over the null space, with enormous entries; zero for a converged fit."""
    estimable: AnyArray
    """Whether each coefficient has a finite estimate with a valid standard error."""


def is_estimable(variance: AnyArray, null_variance: AnyArray) -> AnyArray:
    """Whether a function of the coefficients is untouched by the null space."""
    return null_variance <= tolerances.NULL_VARIANCE_SHARE * variance


def estimates_of(optimum: Optimum, scaling: Scaling) -> Estimates:
    """Undo the internal scaling, and set apart the directions that have no standard error."""
    xp = namespace(optimum.basis)
    status, basis = optimum.status, optimum.basis
    null = optimum.in_null_space & (status != Status.CONVERGED.code)
    whole = scaling.to_user @ (basis / xp.sqrt(positive(optimum.eigenvalues) * optimum.unit))
    root, null_root = xp.where(null, 0, whole), xp.where(null, whole, 0)
    estimable = is_estimable((root**2).sum(axis=1), (null_root**2).sum(axis=1))
    estimable &= ~scaling.aliased & reached_maximum(status)
    coefficients = scaling.to_user @ optimum.coefficients
    return Estimates(coefficients, root @ optimum.widening, root, null_root, estimable)


def count_coefficients(optimum: Optimum, scaling: Scaling, estimates: Estimates) -> AnyArray:
    """The number of coefficients that AIC counts; under a penalty, the effective one."""
    xp, basis = namespace(optimum.basis), optimum.basis
    flat = estimates.null_root.any(axis=0) & (optimum.status == Status.UNIDENTIFIED.code)
    determined = estimates.limit_root.any(axis=0)
    information = xp.where(determined, optimum.eigenvalues * optimum.unit, 1)
    shrinkage = ((scaling.penalty @ basis) * basis).sum(axis=0) / information
    return scaling.free.sum() - flat.sum() - xp.where(determined, shrinkage, 0).sum()
