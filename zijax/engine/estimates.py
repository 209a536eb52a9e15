"""From the solver's optimum to estimates on the user's scale. NumPy or JAX."""

from typing import NamedTuple

from zijax.engine.newton import flat_eigenvalue
from zijax.engine.scaling import AnyArray, Scaling
from zijax.engine.search import Optimum
from zijax.engine.status import Status


class Estimates(NamedTuple):
    """The user's coefficients, end to end, and their uncertainty."""

    coefficients: AnyArray
    """Aliased ones are 0. One that runs away is left where the solver stopped."""
    root: AnyArray
    """R with covariance RRᵀ, over the directions that the data determine. Always finite."""
    limit_root: AnyArray
    """The same, if whatever has run away is taken as known. It is narrower only in a mixture."""
    loose_root: AnyArray
    """The same over the other directions, with enormous entries; zero for a converged fit."""
    estimable: AnyArray
    """Whether each coefficient has a finite estimate with a valid standard error."""


def is_estimable(variance: AnyArray, loose_variance: AnyArray) -> AnyArray:
    """Whether a function of the coefficients is untouched by the undetermined directions."""
    return loose_variance <= 1e-2 * variance


def estimates_of(optimum: Optimum, scaling: Scaling) -> Estimates:
    """Undo the internal scaling, and set apart the directions that have no standard error."""
    xp = optimum.basis.__array_namespace__()
    status, basis = optimum.status, optimum.basis
    loose = optimum.loose & (status != Status.CONVERGED.code)
    floored = xp.maximum(xp.abs(optimum.eigenvalues), flat_eigenvalue(basis.dtype))
    whole = scaling.to_user @ (basis / xp.sqrt(floored * optimum.unit))
    root, loose_root = xp.where(loose, 0, whole), xp.where(loose, whole, 0)
    estimable = is_estimable((root**2).sum(axis=1), (loose_root**2).sum(axis=1))
    estimable &= ~scaling.aliased & (status <= Status.UNIDENTIFIED.code)
    coefficients = scaling.to_user @ optimum.coefficients
    return Estimates(coefficients, root @ optimum.widening, root, loose_root, estimable)


def count_coefficients(optimum: Optimum, scaling: Scaling, estimates: Estimates) -> AnyArray:
    """The number of coefficients that AIC counts; under a penalty, the effective one."""
    xp, basis = optimum.basis.__array_namespace__(), optimum.basis
    flat = estimates.loose_root.any(axis=0) & (optimum.status == Status.UNIDENTIFIED.code)
    determined = estimates.limit_root.any(axis=0)
    information = xp.where(determined, optimum.eigenvalues * optimum.unit, 1)
    shrinkage = ((scaling.penalty @ basis) * basis).sum(axis=0) / information
    return scaling.free.sum() - flat.sum() - xp.where(determined, shrinkage, 0).sum()
