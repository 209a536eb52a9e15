"""The covariance of the random effects, in the solver's coordinates and in the user's.

The effects of a level are Λu, with u standard normal and Λ lower triangular. The solver's
parameters θ are the entries of Λ: its diagonal, then one for each correlated pair. They are
unconstrained, so a variance of 0 or a correlation of ±1 is an ordinary point. NumPy or JAX.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zijax.numerics.arrays import AnyArray, matmul, namespace
from zijax.terms.designs import Grouped
from zijax.terms.scaling import Scaling
from zijax.terms.structure import Structure

_VANISHED = 1e-5
"""An entry of Λ this small is 0. It moves a predictor by that much, and the likelihood by its
square. Newton's method takes one whose maximum is at 0 far below it."""


def root_basis(structure: Structure) -> np.ndarray:
    """(parameters, effects, effects): the derivative of Λ in each of θ, in which it is linear."""
    places = [(k, k) for k in range(structure.size)] + [(b, a) for a, b in structure.pairs]
    basis = np.zeros((structure.width, structure.size, structure.size), np.int8)
    for number, place in enumerate(places):
        basis[(number, *place)] = 1
    return basis


def root_of(structure: Structure, theta: AnyArray) -> AnyArray:
    """Λ."""
    return (root_basis(structure).astype(theta.dtype) * theta[:, None, None]).sum(axis=0)


def orthonormal_effects(
    structure: Structure, terms: Sequence[Grouped], scale: Callable[[AnyArray], Scaling]
) -> tuple[tuple[Grouped, ...], AnyArray]:
    """Terms whose columns are orthonormal in each block and part, and T, which undoes that.

    The user's effects are T times those of the new terms. A block's covariance is free, so this
    changes no model, and a slope on calendar years is as easy to fit as one on centred years.
    `scale` gives the scaling of a (rows, columns) design.
    """
    terms, basis = list(terms), np.eye(structure.size, dtype=np.int8)
    for block in structure.by_block:
        for part in dict.fromkeys(structure.parts[k] for k in block):
            own = [k for k in block if structure.parts[k] == part]
            if not (slopes := [terms[k].values for k in own if terms[k].values is not None]):
                continue
            xp = namespace(*slopes)
            ones = xp.ones_like(slopes[0])
            columns = xp.stack([ones if terms[k].values is None else terms[k].values for k in own])
            to_user = scale(columns.T).to_user
            for k, values in zip(own, matmul(to_user.T, columns), strict=True):
                terms[k] = replace(terms[k], values=values)
            place = np.eye(structure.size, dtype=np.int8)[:, own]
            basis = basis - place @ place.T + matmul(matmul(place, to_user), place.T)
    return tuple(terms), basis


class Variances(NamedTuple):
    """The standard deviations and then the correlations, as the user sees them."""

    values: AnyArray
    """A correlation is 0 if either of its effects does not vary."""
    jacobian: AnyArray
    """Their derivatives in θ."""
    at_limit: AnyArray
    """Whether each is at an end of its range, or is not defined."""
    singular: AnyArray
    """Whether each effect is 0 or a combination of the earlier ones in its block."""


def without_vanished(structure: Structure, theta: AnyArray) -> AnyArray:
    """θ, with exactly 0 for the entries that the solver has taken there.

    One off the diagonal vanishes with that of its row or column, and is otherwise just small.
    """
    xp, eps = namespace(theta), float(np.finfo(theta.dtype).eps)
    small = xp.abs(theta) < max(_VANISHED, 10 * eps**0.5)
    a, b = np.array([(k, k) for k in range(structure.size)] + structure.pairs).T
    return xp.where(small & (small[a] | small[b]), 0, theta)


def variances_at(structure: Structure, theta: AnyArray, to_user: AnyArray) -> Variances:
    """The parameters of Σ = TΛΛᵀTᵀ, where T is `to_user`."""
    xp, eps = namespace(theta, to_user), float(np.finfo(theta.dtype).eps)
    theta = without_vanished(structure, theta)
    root = matmul(to_user, root_of(structure, theta))
    changes = matmul(to_user, root_basis(structure).astype(theta.dtype))
    constant = (root == 0).all(axis=1)
    # Scaling by the largest entry keeps the squares of a slope in extreme units finite.
    largest = xp.where(constant, 1, xp.abs(root).max(axis=1))
    length = largest * xp.sqrt(xp.where(constant, 1, ((root / largest[:, None]) ** 2).sum(axis=1)))
    direction = root / length[:, None]
    stretch = (changes * direction).sum(axis=2)
    turn = (changes - stretch[..., None] * direction) / length[:, None]
    a, b = np.array(structure.pairs, int).reshape(-1, 2).T
    cosine = xp.clip((direction[a] * direction[b]).sum(axis=1), -1, 1)
    bend = (turn[:, a] * direction[b] + direction[a] * turn[:, b]).sum(axis=2)
    singular = theta[: structure.size] == 0
    parallel = (1 - xp.abs(cosine) < 100 * eps) & singular.any()
    return Variances(
        xp.concatenate(
            [xp.where(constant, 0, length), xp.where(parallel, xp.sign(cosine), cosine)]
        ),
        xp.concatenate([stretch, bend], axis=1).T,
        xp.concatenate([constant, parallel | constant[a] | constant[b]]),
        singular,
    )


def covariance_matrix(structure: Structure, values: AnyArray) -> AnyArray:
    """Σ, from the standard deviations and correlations."""
    xp, deviations = namespace(values), values[: structure.size]
    lower = root_of(structure, xp.where(np.arange(structure.width) < structure.size, 0.5, values))
    return (lower + lower.T) * deviations * deviations[:, None]


def triangular_root(covariance: AnyArray) -> AnyArray:
    """The lower triangle L with LLᵀ equal to a covariance, which may be singular."""
    xp, columns = namespace(covariance), []
    least = 100 * float(np.finfo(covariance.dtype).eps) * xp.diagonal(covariance)
    for k in range(len(covariance)):
        varies = covariance[k, k] > least[k]
        column = covariance[:, k] / xp.sqrt(xp.where(varies, covariance[k, k], 1))
        columns.append(xp.where(varies & (np.arange(len(covariance)) >= k), column, 0))
        covariance = covariance - columns[-1] * columns[-1][:, None]
    return xp.stack(columns, axis=1)


def internal_variances(structure: Structure, values: AnyArray, to_internal: AnyArray) -> AnyArray:
    """θ, from the standard deviations and correlations, and the inverse of T."""
    root = matmul(to_internal, triangular_root(covariance_matrix(structure, values)))
    return (root_basis(structure) * triangular_root(matmul(root, root.T))).sum(axis=(1, 2))
