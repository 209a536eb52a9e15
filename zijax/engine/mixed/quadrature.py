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

from zijax.engine.mixed.directions import (
    inner_products,
    plus_transpose,
    through_designs,
    weighted_sum,
)
from zijax.engine.mixed.modes import Integrand
from zijax.engine.objective import Evaluation, RowDerivatives, weigh
from zijax.errors import InputError
from zijax.families.base import Predictors
from zijax.numerics import stacks
from zijax.numerics.arrays import AnyArray
from zijax.numerics.fusion import in_one_loop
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

    @property
    def columns(self) -> list[Float[Array, "... q levels"]]:
        """What multiplies each entry of (1, z)."""
        return [self.centre, *jnp.moveaxis(self.scale, -2, 0)]


def log_term(integrand: Integrand, point: ByFactor, factor: int = 0) -> Float[Array, " levels"]:
    """h for each level of a factor. Where the model has no density, it is −∞."""
    kernels = integrand.model.log_kernel(integrand.rows.y, integrand.predictors(point))
    value = integrand.by_level(weigh(integrand.rows.weights, kernels), point, factor)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


_MomentKey = tuple[str, str, int, int]
"""A pair of parts, and a pair of entries of (1, z)."""


class _NodeMeans(NamedTuple):
    """Means over the nodes, which are weighted by their shares in each level's sum."""

    rows: dict[_MomentKey, Array]
    """Of each row's second derivative, times two entries of (1, z)."""
    score: Float[Array, "p levels"]
    score_products: Float[Array, "p p"]
    """Added up over the levels."""
    pull: Float[Array, "q+1 q levels"]
    """Of ∂ℓ/∂b times (1, z)."""
    nodes: Float[Array, "q+1 q+1 levels"]
    """Of the products of (1, z)."""


def _moment_key(parts: Sequence[str], left: tuple[str, int], right: tuple[str, int]) -> _MomentKey:
    """The moment that joins two parts, each with an entry of (1, z)."""
    (a, b), (m, n) = sorted((left[0], right[0]), key=parts.index), sorted((left[1], right[1]))
    return a, b, m, n


def _row_hessian(
    integrand: Integrand,
    moments: dict[_MomentKey, Array],
    changes: list[Float[Array, "p q levels"]],
) -> Float[Array, "p p"]:
    """The mean over the nodes of ΣJᵀWJ, where the effects move by `changes` times (1, z).

    J is linear in z, so this needs only the moments of W, and no product at each node.
    """
    rows, parts = integrand.rows, integrand.model.parts
    moves = {
        (part, entry): move
        for entry, each in enumerate(changes)
        for part, move in integrand.factors.moves((each,)).items()
    }
    no_variances = jnp.zeros_like(next(iter(moves.values()))[sum(rows.widths.values()) :])
    plain = {key[:2]: each for key, each in moments.items() if key[2:] == (0, 0)}
    total = jnp.pad(rows.cross_products(plain), (0, len(no_variances)))
    for own, move in moves.items():
        direct = {part: moments[_moment_key(parts, own, (part, 0))] for part in parts}
        indirect = {other: moments[_moment_key(parts, own, other)] for other in moves}
        half = through_designs(rows, direct, no_variances) + weighted_sum(indirect, moves) / 2
        total += plus_transpose(inner_products(rows, (move,), (half,)))
    return total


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

    rows, parts, count, size = integrand.rows, integrand.model.parts, len(root_changes), len(root)
    entries = [(k, m) for k in parts for m in range(size + 1 if k in integrand.varying else 1)]
    keys = {_moment_key(parts, left, right) for left in entries for right in entries}
    changes = [
        stacks.times(root_changes, point) + stacks.times(root, moved)
        for point, moved in zip(placement.columns, motion.columns, strict=True)
    ]

    def add_moments(k: Array, totals: _NodeMeans) -> _NodeMeans:
        point, moved, z = placement.at(nodes[k]), motion.at(nodes[k]), jnp.insert(nodes[k], 0, 1)
        values, first, second = integrand.weighted(derivatives(integrand.predictors((point,))))
        share = jnp.exp(integrand.by_level(values, (point,)) + log_weights[k] - logs)
        # A node with no share may be so far out that its derivatives are not finite.
        share = jnp.where(share > jnp.finfo(dtype).eps ** 2, share, 0)
        (pull,) = jax.tree.map(lambda each: jnp.where(share > 0, each, 0), factors.sums(first))

        direct = levels.transposed_times(through_designs(rows, first))
        score = jnp.pad(jnp.where(share > 0, direct, 0), ((0, count - len(direct)), (0, 0)))
        change = weighted_sum(dict(enumerate(z)), dict(enumerate(changes)))
        score += stacks.dot(change, pull) - stacks.dot(moved, point)

        row_shares = levels.times(share)
        in_rows = {
            (a, b, m, n): total + weigh(row_shares, second[a, b]) * (z[m] * z[n])
            for (a, b, m, n), total in totals.rows.items()
        }
        return _NodeMeans(
            in_one_loop(in_rows),
            totals.score + share * score,
            totals.score_products + inner_products(rows, (share * score,), (score,)),
            totals.pull + z[:, None, None] * (share * pull),
            totals.nodes + (z[:, None] * z)[..., None] * share,
        )

    start = _NodeMeans(
        dict.fromkeys(keys, jnp.zeros_like(rows.weights)),
        jnp.zeros((count, levels.levels), dtype),
        jnp.zeros((count, count), dtype),
        jnp.zeros((size + 1, size, levels.levels), dtype),
        jnp.zeros((size + 1, size + 1, levels.levels), dtype),
    )
    means = jax.lax.fori_loop(*span, add_moments, start)

    def mean_with(entry: int, of: Placement) -> Array:
        return weighted_sum(dict(enumerate(means.nodes[entry])), dict(enumerate(of.columns)))

    # Λ and u both move, so their product bends.
    bends = tuple(
        stacks.times(stacks.transposed(root_changes), pull) - mean_with(entry, motion) / 2
        for entry, pull in enumerate(means.pull)
    )
    hessian = _row_hessian(integrand, means.rows, changes) + means.score_products
    hessian += plus_transpose(inner_products(rows, bends, tuple(motion.columns)))
    information = inner_products(rows, (means.score,), (means.score,)) - hessian
    centre, *scale = (
        integrand.slopes((mean_with(entry, placement),), (pull,))[0]
        for entry, pull in enumerate(means.pull)
    )
    sensitivity = Placement(centre, jnp.stack(scale, axis=1))
    return Evaluation(logs.sum(), means.score.sum(axis=1), information), sensitivity
