"""From a mixed model's optimum to its estimates and effects on the user's scale. NumPy or JAX."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from zijax.engine.estimates import Estimates, estimates_of, is_estimable
from zijax.engine.mixed.search import MixedOptimum
from zijax.engine.search import Optimum
from zijax.engine.status import Status, reached_maximum
from zijax.engine.totals import VARIANCES
from zijax.numerics.arrays import AnyArray, matmul, namespace
from zijax.terms.scaling import Scaling
from zijax.terms.structure import Structure
from zijax.terms.variances import Variances, variances_at


def with_variance_scaling(
    scalings: Mapping[str, Scaling], structure: Structure
) -> dict[str, Scaling]:
    """The parts' scalings, and then one that leaves θ as it is."""
    like = next(iter(scalings.values())).to_user
    xp = namespace(like)
    identity, free = xp.eye(structure.width, dtype=like.dtype), xp.ones(structure.width, bool)
    return {**scalings, VARIANCES: Scaling(identity, identity, ~free, free, 0 * identity)}


class MixedEstimates(NamedTuple):
    """The coefficients, then the standard deviations, then the correlations."""

    optimum: Optimum
    """With the status `boundary` if a covariance matrix is singular."""
    estimates: Estimates
    variances: Variances


def mixed_estimates(
    found: MixedOptimum, scaling: Scaling, structure: Structure, effect_basis: AnyArray
) -> MixedEstimates:
    """Standard errors of the variance parameters are by the delta method.

    To the solver a singular covariance is an ordinary maximum, at which the entries of Λ that have
    vanished are independent of the rest. So the other standard errors hold those at 0.
    """
    optimum, count = found.optimum, structure.width
    xp, internal = namespace(optimum.basis), estimates_of(optimum, scaling)
    variances = variances_at(structure, optimum.coefficients[-count:], effect_basis * found.units)
    root, limit_root, null_root = (
        xp.concatenate([each[:-count], matmul(variances.jacobian, each[-count:])])
        for each in (internal.root, internal.limit_root, internal.null_root)
    )
    own = is_estimable(*((each[-count:] ** 2).sum(axis=1) for each in (limit_root, null_root)))
    own &= ~variances.at_limit & reached_maximum(optimum.status)
    invalid = optimum.status == Status.INVALID.code
    estimates = Estimates(
        xp.concatenate(
            [internal.coefficients[:-count], xp.where(invalid, np.nan, variances.values)]
        ),
        root,
        limit_root,
        null_root,
        xp.concatenate([internal.estimable[:-count], own]),
    )
    on_edge = variances.singular.any() & (optimum.status == Status.CONVERGED.code)
    status = xp.where(on_edge, Status.BOUNDARY.code, optimum.status).astype(np.int32)
    return MixedEstimates(optimum._replace(status=status), estimates, variances)
