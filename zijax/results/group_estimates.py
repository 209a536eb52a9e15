"""What a mixed fit knows of its groups."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from zijax.engine.mixed.marginal import Modes
from zijax.engine.mixed.search import Accuracy, MixedOptimum
from zijax.terms.structure import Structure
from zijax.terms.variances import root_basis, root_of, without_vanished


@dataclass(frozen=True, eq=False)
class GroupEstimates:
    """The effects are in the order of the groupings, with all the levels of each in turn."""

    effects: Float[np.ndarray, " effects"]
    """The conditional modes."""
    slopes: Float[np.ndarray, "effects p"]
    """Their derivatives in the fit's parameters, through which those add to their uncertainty."""
    covariances: tuple[Float[np.ndarray, "_q _q _levels"], ...]
    """For each factor, the covariance of a level's effects if the parameters were known."""
    singular: Bool[np.ndarray, " groupings"]
    """Whether each grouping's effect is 0, or a combination of earlier ones in its block."""
    accuracy: Accuracy


def estimate_groups(
    structure: Structure,
    found: MixedOptimum,
    modes: Modes,
    effect_basis: np.ndarray,
    to_internal: np.ndarray,
) -> GroupEstimates:
    """From the standardised modes by level. `to_internal` is that of the fit's scaling."""
    count, to_user = structure.width, effect_basis * found.units
    theta = without_vanished(structure, found.optimum.coefficients[-count:])
    root, changes = to_user @ root_of(structure, theta), to_user @ root_basis(structure)
    effects, slopes, covariances = {}, {}, []
    for own, point, motion, covariance in zip(structure.by_factor, *modes, strict=True):
        own_root = root[np.ix_(own, own)]
        point = point + np.tensordot(found.shift, motion, 1)
        moves = own_root @ motion
        moves[-count:] += changes[:, own][:, :, own] @ point
        effects |= zip(own, own_root @ point, strict=True)
        slopes |= zip(own, moves.transpose(1, 2, 0) @ to_internal, strict=True)
        covariances.append(np.einsum("ab,bcl,dc->adl", own_root, covariance, own_root))
    return GroupEstimates(
        np.concatenate([effects[k] for k in range(structure.size)]),
        np.concatenate([slopes[k] for k in range(structure.size)]),
        tuple(covariances),
        theta[: structure.size] == 0,
        Accuracy(int(found.accuracy.nodes), *map(float, found.accuracy[1:])),
    )
