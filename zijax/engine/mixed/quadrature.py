"""Adaptive Gauss–Hermite quadrature over the effects of a lone factor.

A level's integral of exp h(u) is taken at u = û + Cz, for the nodes z of a standard normal. û is
the mode, and CCᵀ is the inverse curvature there. The derivatives are Louis's: the score is the
mean of h's over the nodes, and the Hessian is the mean of h's plus the variance of h's score.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from zijax.engine.mixed.directions import PredictorSlopes, inner_products, plus_transpose
from zijax.engine.mixed.modes import Integrand
from zijax.engine.objective import Evaluation, RowDerivatives, weigh
from zijax.errors import InputError
from zijax.families.base import Predictors
from zijax.numerics import stacks
from zijax.numerics.arrays import AnyArray
from zijax.terms.factors import ByFactor
from zijax.terms.structure import Structure

MOST_NODES = 150
"""For each effect. The outermost weight is then 1e-121, and NumPy's rule is still accurate."""

LADDERS = {1: (7, 15, 31, 63, 111, MOST_NODES), 2: (5, 9, 15, 25, 41, 55), 3: (3, 5, 8, 12, 17, 22)}
"""By the number of effects, the nodes for each that are tried in turn. The last only checks."""

_MOST_IN_RULE = 30_000


class Rules(NamedTuple):
    """Some rules end to end, so that one compiled program serves them all."""

    nodes: Float[AnyArray, "nodes q"]
    log_weights: Float[AnyArray, " nodes"]
    """Over the standard normal density at the node, less its constant."""
    edges: Int[AnyArray, " rules+1"]
    counts: Int[AnyArray, " rules"]
    """The nodes for each effect."""


def gauss_hermite(counts: Sequence[int], effects: int) -> Rules:
    """A product rule for each of some numbers of nodes."""
    # JAX remembers what it made of an array, so one that met float32 would stay in float32.
    return Rules._make(map(np.copy, _product_rules(counts, effects)))


@functools.cache
def _product_rules(counts: Sequence[int], effects: int) -> Rules:
    nodes, log_weights = [], []
    for count in counts:
        points, weights = np.polynomial.hermite_e.hermegauss(count)
        grid = np.array(list(itertools.product(range(count), repeat=effects)))
        nodes.append(points[grid])
        log_weights.append((np.log(weights / weights.sum()) + points**2 / 2)[grid].sum(axis=1))
    edges = np.cumsum([0, *map(len, nodes)], dtype=np.int32)
    return Rules(
        np.concatenate(nodes), np.concatenate(log_weights), edges, np.array(counts, np.int32)
    )


def has_quadrature(structure: Structure) -> bool:
    """Whether the integral falls into small ones, a level at a time."""
    return len(structure.by_factor) == 1 and structure.size in LADDERS


def check_quadrature(structure: Structure | None, quadrature: object) -> None:
    """Refuse a `quadrature=` that the group terms, if there are any, cannot have."""
    if isinstance(quadrature, str) and quadrature == "auto":
        return
    count: Any = quadrature
    if isinstance(count, bool) or not (hasattr(count, "__index__") and 1 <= count <= MOST_NODES):
        raise InputError(
            f'quadrature= takes "auto", 1 for Laplace\'s approximation, or a number of nodes up to '
            f"{MOST_NODES}, not {quadrature!r}."
        )
    if structure is None or count == 1:
        return
    if not has_quadrature(structure):
        raise InputError(
            f"quadrature={count} needs one grouping factor with at most {max(LADDERS)} effects. "
            f"This model has {structure.size} effects, and the number of its factors is "
            f'{len(structure.by_factor)}. Use quadrature="auto", which then takes Laplace\'s '
            "approximation and estimates its error."
        )
    if count**structure.size > _MOST_IN_RULE:
        raise InputError(
            f"quadrature={count} gives {count**structure.size:,} nodes for {structure.size} "
            f"effects, and the limit is {_MOST_IN_RULE:,}."
        )


def rules_for(structure: Structure, quadrature: int | str) -> Rules | None:
    """The rules that a checked `quadrature=` asks for. Laplace's approximation has none."""
    if quadrature == 1 or not has_quadrature(structure):
        return None
    counts = LADDERS[structure.size] if quadrature == "auto" else (int(quadrature),)
    return gauss_hermite(counts, structure.size)


def widest_pivot(pivots: Array) -> Array:
    """Keeps the nodes from spreading much wider than the prior, as they would at a flat mode.

    Any scale gives the same integral. This one is smooth, and changes no curvature above 1.
    """
    return pivots + jnp.maximum(1 - pivots, 0) ** 3


def node_scale(precision: stacks.Matrices) -> tuple[stacks.Matrices, Float[Array, " levels"]]:
    """C and log det C for each level, given its block of H."""
    root, logs = stacks.inverse_root(precision, widest_pivot)
    return stacks.transposed(root), -logs / 2


class Placement(NamedTuple):
    """Where each level's nodes lie. With a first axis of parameters, how they move."""

    centre: Float[Array, "... q levels"]
    scale: Float[Array, "... q q levels"]

    def at(self, node: Float[Array, " q"]) -> Float[Array, "... q levels"]:
        """û + Cz."""
        return self.centre + stacks.times(self.scale, node[:, None])


def log_term(integrand: Integrand, point: ByFactor, factor: int = 0) -> Float[Array, " levels"]:
    """h for each level of a factor. Where the model has no density, it is −∞."""
    kernels = integrand.model.log_kernel(integrand.rows.y, integrand.predictors(point))
    value = integrand.by_level(weigh(integrand.rows.weights, kernels), point, factor)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def integrate(
    integrand: Integrand,
    derivatives: Callable[[Predictors], RowDerivatives],
    placement: Placement,
    motion: Placement,
    root_changes: Float[Array, "p q q 1"],
    rules: Rules,
    rule: Int[Array, ""],
) -> tuple[Evaluation, Placement]:
    """The log of each level's sum, added up; and its derivatives in the placement.

    The evaluation is that of nodes which move with the parameters along straight lines, as `motion`
    says. It leaves out log det C.
    """
    factors, (root,), dtype = integrand.factors, integrand.roots, placement.centre.dtype
    (levels,), span = factors.indicators, (rules.edges[rule], rules.edges[rule + 1])
    nodes, log_weights = (jnp.asarray(each, dtype) for each in (rules.nodes, rules.log_weights))

    def add_term(k: Array, total: Array) -> Array:
        return jnp.logaddexp(total, log_term(integrand, (placement.at(nodes[k]),)) + log_weights[k])

    logs = jax.lax.fori_loop(*span, add_term, jnp.full_like(placement.centre[0], -jnp.inf))

    def add_moments(k: Array, totals: tuple) -> tuple:
        point, moved = placement.at(nodes[k]), motion.at(nodes[k])
        values, first, second = integrand.weighted(derivatives(integrand.predictors((point,))))
        share = jnp.exp(integrand.by_level(values, (point,)) + log_weights[k] - logs)
        # A node with no share may be so far out that its derivatives are not finite.
        share = jnp.where(share > jnp.finfo(dtype).eps ** 2, share, 0)
        (pull,) = jax.tree.map(lambda each: jnp.where(share > 0, each, 0), factors.sums(first))
        (slope,) = integrand.slopes((point,), (pull,))

        changes = stacks.times(root_changes, point) + stacks.times(root, moved)
        directions = PredictorSlopes(integrand.rows, factors.moves((changes,)))
        score = jnp.where(share > 0, levels.transposed_times(directions.direct(first)), 0)
        score += stacks.dot(changes, pull) - stacks.dot(moved, point)

        row_shares = levels.times(share)
        hessian = directions.hessian({pair: weigh(row_shares, w) for pair, w in second.items()})
        # Λ and u both move, so their product bends.
        bend = stacks.times(stacks.transposed(root_changes), pull) - moved / 2
        hessian += plus_transpose(inner_products((share * bend,), (moved,)))
        hessian += inner_products((share * score,), (score,))
        slope = share * slope
        found = share * score, hessian, Placement(slope, slope[:, None] * nodes[k][:, None])
        return jax.tree.map(jnp.add, totals, found)

    count = len(root_changes)
    zeros = jnp.zeros((count, levels.levels), dtype), jnp.zeros((count, count), dtype)
    start = *zeros, jax.tree.map(jnp.zeros_like, placement)
    scores, hessian, sensitivity = jax.lax.fori_loop(*span, add_moments, start)
    information = inner_products((scores,), (scores,)) - hessian
    return Evaluation(logs.sum(), scores.sum(axis=1), information), sensitivity
