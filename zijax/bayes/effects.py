"""Coordinates for the random effects.

Each effect is standardised by a normal approximation to its posterior, given the coefficients, the
groups' σ and the effects of coarser groups. That is the non-centred form for a group with few data
and the centred form for one with many, so neither makes a funnel. It is only a change of
variables, and so is exact however poor the approximation.

An effect that is correlated with others is a regression on the later ones of its level, plus an
independent residual. The residual is what is standardised, and its σ takes the effect's place.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from scipy import sparse

from zijax.bayes.correlations import from_partials
from zijax.frames.groups import Grouping, structure_of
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
    pairs: Int[Array, "2 pairs"]
    """The groupings that are correlated, the finer first."""


def log_deviations(effects: Effects, free: Array) -> tuple[Array, Array]:
    """log σ, for σ a multiple of softplus(free), and the log Jacobian.

    On the log scale itself a weakly determined σ has a long left tail, which chains cross slowly.
    """
    return effects.log_unit + log_softplus(free), log_sigmoids(free)[0] - log_softplus(free)


def _eliminate(
    effects: Effects, sigma: Array, pull: Array, regression: Array | None = None
) -> tuple[Array, Array, Array]:
    """An incomplete Cholesky factorisation, which is complete for nested groups.

    `regression` is the prior slope of each link's finer effect on its coarser one.
    """
    curvature, strength = effects.curvature, effects.strength
    for links, (first, second, across) in effects.stages:
        fine, coarse = effects.ends[:, links]
        if regression is not None:
            # Rewrite the quadratic with the finer effects' residuals in their place.
            before, slope = strength, regression[links]
            strength = strength.at[links].add(slope * curvature[fine])
            curvature = curvature.at[coarse].add(slope * (before + strength)[links])
            pull = pull.at[coarse].add(slope * pull[fine])
            fill = regression[first] * before[second] + regression[second] * strength[first]
            strength = strength.at[across].add(fill)
        variance, own = sigma * sigma / (1 + curvature * sigma * sigma), strength[links]
        curvature = jnp.maximum(curvature.at[coarse].add(-own * own * variance[fine]), 0)
        pull = pull.at[coarse].add(-own * (variance * pull)[fine])
        if len(across):
            fill = strength[first] * strength[second] * variance[effects.ends[0, first]]
            strength = strength.at[across].add(-fill)
    return curvature, strength, pull


def _regressions(effects: Effects, parameters: Array) -> tuple[Array, Array, Array | None]:
    """The parameters with whole correlations, each residual's σ, and each link's regression."""
    if not effects.pairs.size:
        return parameters, parameters[effects.deviation], None
    width, count = len(effects.anchor), len(effects.log_unit)
    sigma, partials, later = jnp.split(parameters[width:], [count, count + effects.pairs.shape[1]])
    correlations, slopes, residual = from_partials(partials, effects.pairs, count)
    owner = effects.deviation - width
    fine, coarse = owner[effects.ends]
    parameters = jnp.concatenate([parameters[: width + count], correlations, later])
    return parameters, (sigma * residual)[owner], (slopes * sigma[:, None] / sigma)[fine, coarse]


def place_effects(effects: Effects, parameters: Array, free: Array) -> tuple[Array, Array]:
    """The natural coordinates, and the log prior density of the effects' free ones.

    The parameters are the coefficients, the σ, the partial correlations, and any smooths' σ.
    """
    parameters, sigma, regression = _regressions(effects, parameters)
    moved = parameters[: len(effects.anchor)] - effects.anchor
    pull = effects.pull - matmul(effects.coupling, moved)
    curvature, strength, pull = _eliminate(effects, sigma, pull, regression)
    shrink = jax.lax.rsqrt(1 + curvature * sigma * sigma)
    gain = sigma * shrink * shrink
    standard, expected = gain * pull + shrink * free, jnp.zeros_like(free)

    def values() -> Array:
        return sigma * standard if regression is None else expected + sigma * standard

    for links, _ in reversed(effects.stages):
        fine, coarse = effects.ends[:, links]
        settled = values()[coarse]
        standard = standard.at[fine].add(-gain[fine] * strength[links] * settled)
        if regression is not None:
            expected = expected.at[fine].add(regression[links] * settled)
    natural = jnp.concatenate([parameters, values()])
    return natural, (jnp.log(shrink) - 0.5 * standard * standard).sum()


def _ties(groupings: Sequence[Grouping]) -> np.ndarray | None:
    """A number for each effect, shared within one level of a factor. None for plain intercepts.

    Slopes and correlations can tie a level's effects so closely that no fill among them can be
    left out of the factorisation.
    """
    if all(each.values is None and each.block is None for each in groupings):
        return None
    factors, counts = structure_of(groupings).factors, [len(each.levels) for each in groupings]
    levels = np.concatenate([np.arange(count) for count in counts])
    return levels * len(groupings) + np.repeat(factors, counts)


def _meeting(ends: np.ndarray, one: np.ndarray, other: np.ndarray, ties: np.ndarray | None) -> Any:
    """(2, pairs): a link from each set with one finer effect, where their fill is kept."""
    fine, coarse = ends
    nested = [len(np.unique(fine[each])) == len(each) for each in (one, other)]
    if ties is None and not all(nested):
        return np.zeros((2, 0), np.intp)

    def keyed(links: np.ndarray) -> pd.DataFrame:
        level = 0 if ties is None or any(nested) else ties[coarse[links]]
        return pd.DataFrame({"fine": fine[links], "level": level, "link": links})

    met = keyed(one).merge(keyed(other), on=["fine", "level"], sort=True)
    return met[["link_x", "link_y"]].to_numpy().T


def _plan_stages(
    ends: np.ndarray, rank: np.ndarray, ties: np.ndarray | None
) -> tuple[_Pivoting, ...]:
    (fine, coarse), count, stages = ends, len(rank), []
    number: Any = sparse.csr_array((np.arange(len(fine)) + 1, (fine, coarse)), (count, count))
    for stage in np.unique(rank[fine]):
        links = np.flatnonzero(rank[fine] == stage)
        towards = [links[rank[coarse[links]] == each] for each in np.unique(rank[coarse[links]])]
        triangles = [np.zeros((3, 0), np.intp)]
        for one, other in combinations(towards, 2):
            first, second = _meeting(ends, one, other, ties)
            if len(first):
                across = number[coarse[first], coarse[second]] - 1
                triangles.append(np.array([first, second, across])[:, across >= 0])
        stages.append(_Pivoting(links, np.hstack(triangles)))  # pyright: ignore[reportArgumentType]
    return tuple(stages)


def owners(groupings: Sequence[Grouping]) -> np.ndarray:
    """The place of each effect's grouping."""
    return np.repeat(np.arange(len(groupings)), [len(each.levels) for each in groupings])


def approximate_effects(
    information: Any,
    groupings: Sequence[Grouping],
    sigma: np.ndarray,
    log_unit: np.ndarray,
    *,
    best: np.ndarray,
    response: np.ndarray,
    anchor: np.ndarray,
) -> Effects:
    """The approximation from the effects' information, with an entry wherever two share a row.

    At these σ, and with no correlation, its mean is `best − response @ (coefficients − anchor)`.
    """
    owner, ties = owners(groupings), _ties(groupings)
    rank = np.argsort(np.argsort(-np.bincount(owner), kind="stable"))[owner]
    entries = sparse.coo_array(information)
    # A correlation links two effects even where the likelihood does not.
    keep = (rank[entries.row] < rank[entries.col]) & ((entries.data != 0) | (ties is not None))
    ends, strength = np.array([entries.row[keep], entries.col[keep]], np.intp), entries.data[keep]
    curvature, stages = np.maximum(information.diagonal(), 0), _plan_stages(ends, rank, ties)
    fields = len(anchor) + owner, log_unit, curvature, ends, strength, stages
    pairs = np.array(structure_of(groupings).pairs, np.intp).reshape(-1, 2).T
    effects = Effects._make((*fields, best, response, anchor, pairs))
    if stages:
        curvature, strength, _ = jax.device_get(jax.jit(_eliminate)(effects, sigma[owner], best))
    pivots = curvature + sigma[owner] ** -2
    upper = sparse.csr_array((strength, tuple(ends)), entries.shape) + sparse.diags_array(pivots)
    precision = upper.T @ sparse.diags_array(1 / pivots) @ upper
    return effects._replace(pull=precision @ best, coupling=precision @ response)
