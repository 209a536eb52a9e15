"""Coordinates for the random intercepts.

Each effect is standardised by a normal approximation to its posterior, given the coefficients, the
groups' σ and the effects of coarser groups. That is the non-centred form for a group with few data
and the centred form for one with many, so neither makes a funnel. It is only a change of
variables, and so is exact however poor the approximation.
"""

from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from zijax.numerics.arrays import matmul
from zijax.numerics.elementary import log_sigmoids, log_softplus


class _Pivoting(NamedTuple):
    """Integrating out one grouping's effects."""

    links: Int[Array, " _links"]
    triangles: Int[Array, "3 _triangles"]
    """Two links from one effect, and the link between their other ends."""


class Effects(NamedTuple):
    """The log-likelihood as a quadratic in the effects. A link joins two that share rows."""

    deviation: Int[Array, " q"]
    """The place of each effect's σ among the parameters."""
    log_unit: Float[Array, " groupings"]
    curvature: Float[Array, " q"]
    ends: Int[Array, "2 links"]
    """The finer effect, then the coarser."""
    strength: Float[Array, " links"]
    stages: tuple[_Pivoting, ...]
    pull: Float[Array, " q"]
    coupling: Float[Array, "q p"]
    anchor: Float[Array, " p"]


def log_deviations(effects: Effects, free: Array) -> tuple[Array, Array]:
    """log σ, for σ a multiple of softplus(free), and the log Jacobian.

    On the log scale itself a weakly determined σ has a long left tail, which chains cross slowly.
    """
    return effects.log_unit + log_softplus(free), log_sigmoids(free)[0] - log_softplus(free)


def _eliminate(effects: Effects, sigma: Array, pull: Array) -> tuple[Array, Array, Array]:
    """An incomplete Cholesky factorisation, which is complete for nested groups."""
    curvature, strength = effects.curvature, effects.strength
    for links, (first, second, across) in effects.stages:
        variance = sigma * sigma / (1 + curvature * sigma * sigma)
        (fine, coarse), own = effects.ends[:, links], strength[links]
        curvature = jnp.maximum(curvature.at[coarse].add(-own * own * variance[fine]), 0)
        pull = pull.at[coarse].add(-own * (variance * pull)[fine])
        if len(across):
            fill = strength[first] * strength[second] * variance[effects.ends[0, first]]
            strength = strength.at[across].add(-fill)
    return curvature, strength, pull


def place_effects(effects: Effects, parameters: Array, free: Array) -> tuple[Array, Array]:
    """The effects, and the log prior density of their free coordinates."""
    sigma, moved = parameters[effects.deviation], parameters[: len(effects.anchor)] - effects.anchor
    pull = effects.pull - matmul(effects.coupling, moved)
    curvature, strength, pull = _eliminate(effects, sigma, pull)
    shrink = jax.lax.rsqrt(1 + curvature * sigma * sigma)
    gain = sigma * shrink * shrink
    standard = gain * pull + shrink * free
    for links, _ in reversed(effects.stages):
        fine, coarse = effects.ends[:, links]
        standard = standard.at[fine].add(-gain[fine] * strength[links] * (sigma * standard)[coarse])
    return sigma * standard, (jnp.log(shrink) - 0.5 * standard * standard).sum()


def _plan_stages(ends: np.ndarray, rank: np.ndarray) -> tuple[_Pivoting, ...]:
    (fine, coarse), count, stages = ends, len(rank), []
    number: Any = sparse.csr_array((np.arange(len(fine)) + 1, (fine, coarse)), (count, count))
    for stage in np.unique(rank[fine]):
        links = np.flatnonzero(rank[fine] == stage)
        towards = [links[rank[coarse[links]] == each] for each in np.unique(rank[coarse[links]])]
        nested = [each for each in towards if len(np.unique(fine[each])) == len(each)]
        triangles = [np.zeros((3, 0), np.intp)]
        for first, second in combinations(nested, 2):
            _, i, j = np.intersect1d(fine[first], fine[second], return_indices=True)
            if len(i):
                across = number[coarse[first[i]], coarse[second[j]]] - 1
                triangles.append(np.array([first[i], second[j], across])[:, across >= 0])
        stages.append(_Pivoting(links, np.hstack(triangles)))  # pyright: ignore[reportArgumentType]
    return tuple(stages)


def approximate_effects(
    information: Any,
    owner: np.ndarray,
    sigma: np.ndarray,
    log_unit: np.ndarray,
    *,
    best: np.ndarray,
    response: np.ndarray,
    anchor: np.ndarray,
) -> Effects:
    """The approximation from the effects' sparse information, and each one's grouping.

    At these σ its mean is `best − response @ (coefficients − anchor)`.
    """
    rank = np.argsort(np.argsort(-np.bincount(owner), kind="stable"))[owner]
    entries = sparse.coo_array(information)
    keep = (rank[entries.row] < rank[entries.col]) & (entries.data != 0)
    ends, strength = np.array([entries.row[keep], entries.col[keep]], np.intp), entries.data[keep]
    curvature, stages = np.maximum(information.diagonal(), 0), _plan_stages(ends, rank)
    fields = len(anchor) + owner, log_unit, curvature, ends, strength, stages
    effects = Effects._make((*fields, best, response, anchor))
    if stages:
        curvature, strength, _ = jax.device_get(jax.jit(_eliminate)(effects, sigma[owner], best))
    pivots = curvature + sigma[owner] ** -2
    upper = sparse.csr_array((strength, tuple(ends)), entries.shape) + sparse.diags_array(pivots)
    precision = upper.T @ sparse.diags_array(1 / pivots) @ upper
    return effects._replace(pull=precision @ best, coupling=precision @ response)
