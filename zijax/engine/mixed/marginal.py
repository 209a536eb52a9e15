"""The log-likelihood with the effects integrated out, with its exact score and Hessian.

With h(u) = ℓ(Xβ + ZΛu) − ½|u|², its mode û, and H = −h″(û), Laplace's approximation is

    h(û) − ½ log det H

Quadrature replaces h(û) by the log of a sum over nodes around û. Either depends on the parameters
ψ = (β, θ) directly, through û, and through H. The mode moves by U = H⁻¹ ∂²h/∂u∂ψ. Its second
derivatives are never formed: with the multiplier λ = H⁻¹ ∂(objective)/∂û, the Hessian is that of
the Lagrangian, objective + λᵀh′(u), along the straight line u = û + U dψ.

Autodiff gives each row's derivatives in its few predictors, up to the fourth, and those of the
determinant. The chain rule between them is written out here, which is several times quicker than
differentiating through the rows once for each parameter.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zijax.engine import tolerances
from zijax.engine.mixed.directions import (
    Directions,
    inner_products,
    plus_transpose,
    through_designs,
    with_part,
)
from zijax.engine.mixed.modes import Integrand, find_modes
from zijax.engine.mixed.precision import (
    Roots,
    eliminate,
    precision_of,
    solve,
    times_roots,
    times_transposed_roots,
)
from zijax.engine.mixed.quadrature import Placement, Rules, integrate, widest_pivot
from zijax.engine.mixing import rare_rows, vanished_weight, with_rates_freed
from zijax.engine.objective import Evaluation, RowDerivatives, with_least_curvature
from zijax.families.base import Predictors
from zijax.models.base import Model
from zijax.numerics import stacks
from zijax.numerics.arrays import Tree, matmul
from zijax.numerics.fusion import in_one_loop
from zijax.terms.chunks import UsedChunks, update_over_chunks
from zijax.terms.factors import Blocks, ByFactor, Factors
from zijax.terms.rows import ByPair, Rows
from zijax.terms.structure import Structure
from zijax.terms.variances import root_basis, root_of


class Modes(NamedTuple):
    """The standardised effects at some parameters. Packed, each array has a first axis of chunks."""

    point: ByFactor
    motion: ByFactor
    """U, with an axis of parameters before that of the effects."""
    covariances: tuple[stacks.Matrices, ...]
    """For each factor, the diagonal blocks of H⁻¹."""


class Request(NamedTuple):
    """What a pass is to evaluate."""

    parameters: Float[Array, " p"]
    shift: Float[Array, " p"]
    """From the parameters of the modes that the pass is given. NaN starts the modes at 0."""
    units: Float[Array, " effects"]
    """Of each effect's predictor. θ counts in these."""
    rule: Int[Array, ""]
    frees_rates: Bool[Array, ""]
    """Whether this is the pass that widens a mixture's standard errors: see `engine.mixing`."""


class Sums(NamedTuple):
    """What a pass adds up over the chunks."""

    evaluation: Evaluation
    vanished: Float[Array, ""]
    """The weight of the rows in which a mixture has no extra zeros."""


def by_factor(structure: Structure, root: Float[Array, "... effects effects"]) -> Roots:
    """Λ, or its derivatives, cut into each factor's own."""
    return tuple(root[..., np.array(own)[:, None], own, None] for own in structure.by_factor)


def integrand_at(
    model: Model, chunk: Rows, structure: Structure, parameters: Array, units: Array
) -> tuple[Integrand, Roots]:
    """A chunk at some parameters, and Λ in the units of the predictors."""
    rows, root = chunk.without_groups(), root_of(structure, parameters[-structure.width :])
    roots, factors = by_factor(structure, units[:, None] * root), Factors.among(chunk, structure)
    integrand = Integrand(model, rows, factors, rows.predictors(parameters), roots)
    return integrand, by_factor(structure, root)


def predicted_modes(known: Modes, shift: Float[Array, " p"]) -> ByFactor:
    """A start for the modes at nearby parameters."""
    reach = tolerances.MODE_PREDICTION

    def predicted(point: Array, motion: Array) -> Array:
        guess = point + jnp.clip(_along(shift, motion), -reach, reach)
        return jnp.where(jnp.isfinite(guess), guess, 0)

    return jax.tree.map(predicted, known.point, known.motion)


def _along(shift: Float[Array, " p"], changes: Float[Array, "p ..."]) -> Array:
    return matmul(shift, changes.reshape(len(changes), -1)).reshape(changes.shape[1:])


def _total(left: Tree, right: Tree) -> Float[Array, ""]:
    return sum(jax.tree.leaves(jax.tree.map(lambda a, b: (a * b).sum(), left, right)))  # pyright: ignore[reportReturnType]


class _RowJets(NamedTuple):
    """Each row's weighted log-kernel, and its derivatives in the predictors."""

    values: Array
    first: dict[str, Array]
    second: ByPair
    third: dict[str, ByPair]
    """The derivatives of `second` in each part that varies."""
    fourth: dict[tuple[str, str], ByPair]
    """And in each pair of those."""

    def third_of(self, pair: tuple[str, str]) -> dict[str, Array]:
        """The derivatives, in every part, of the curvature in a pair that varies."""
        return with_part(self.third[pair[0]], pair[1])


def _row_jets(
    integrand: Integrand, derivatives: Callable[[Predictors], RowDerivatives], at: Predictors
) -> _RowJets:
    def in_part(function: Callable, part: str) -> Callable:
        return lambda at: jax.jvp(
            lambda x: function({**at, part: x}), (at[part],), (jnp.ones_like(at[part]),)
        )

    plain, third, fourth = (), {}, {}
    for a, b in combinations_with_replacement(integrand.varying, 2):
        (plain, once), (_, twice) = in_part(in_part(derivatives, a), b)(at)
        third[a], fourth[a, b] = once[2], twice[2]
    return integrand.weighted(_RowJets(*plain, third, fourth))


def _value_score_hessian(function: Callable, like: Array, *, in_turn: bool) -> tuple[Array, ...]:
    """At 0. Taking the directions `in_turn` bounds the memory."""
    (value, score), change = jax.linearize(jax.value_and_grad(function), jnp.zeros_like(like))
    axes = jnp.eye(len(like), dtype=like.dtype)
    return value, score, (jax.lax.map(change, axes) if in_turn else jax.vmap(change)(axes))[1]


def _row_function(
    integrand: Integrand, at: Predictors, frees_rates: Array
) -> tuple[Integrand, Callable[[Predictors], RowDerivatives]]:
    """The rows' derivatives as a function of their predictors, with any rates freed."""
    model, y = integrand.model, integrand.rows.y
    freed = {k: frees_rates & rows for k, rows in rare_rows(model, at, integrand.varying).items()}
    # A freed rate is on another scale, and its effects have none on a rate of 0.
    factors = integrand.factors.without(freed)
    fixed = {
        **integrand.fixed,
        **{k: jnp.where(freed[k], at[k], integrand.fixed[k]) for k in freed},
    }

    def derivatives(at: Predictors) -> RowDerivatives:
        return with_least_curvature(with_rates_freed(model, y, at, freed))

    return integrand._replace(factors=factors, fixed=fixed), derivatives


def _evaluate_at_modes(
    integrand: Integrand, modes: ByFactor, request: Request, rules: Rules | None
) -> tuple[Sums, Modes]:
    at, count = integrand.predictors(modes), len(request.parameters)
    integrand, derivatives = _row_function(integrand, at, request.frees_rates)
    rows, factors, roots, varying = (
        integrand.rows,
        integrand.factors,
        integrand.roots,
        integrand.varying,
    )
    structure, jets = factors.structure, _row_jets(integrand, derivatives, at)
    basis = request.units[:, None] * root_basis(structure).astype(request.units.dtype)
    root_changes = by_factor(structure, jnp.pad(basis, [(count - len(basis), 0), (0, 0), (0, 0)]))

    # ∂ℓ/∂b and ∂²ℓ/∂b², for the effects b = Λu.
    pull = factors.sums(jets.first)
    curvature, to_rows = jax.vjp(
        factors.products, {pair: jets.second[pair] for pair in jets.fourth}
    )
    precision = precision_of(roots, curvature)
    eliminated = eliminate(factors, precision)

    # How the mode, the effects, the predictors and the curvature move with each parameter.
    stretched = factors.moves(times_roots(by_factor(structure, basis), modes))
    pushes = {}
    for part in varying:
        own = with_part(jets.second, part)
        pushes[part] = through_designs(rows, own, sum(own[k] * stretched[k] for k in varying))  # pyright: ignore[reportArgumentType]
    push = jax.tree.map(
        jnp.add,
        times_transposed_roots(roots, factors.sums(pushes)),
        times_transposed_roots(root_changes, pull),
    )
    motion = solve(factors, eliminated, push)
    changes = jax.tree.map(jnp.add, times_roots(root_changes, modes), times_roots(roots, motion))
    directions = Directions(rows, factors.moves(changes))
    curvature_changes = factors.products(
        {k: directions.chain(jets.third_of(k)) for k in jets.fourth}
    )

    def moved(shift: Array) -> tuple[Roots, Blocks]:
        now, change = (roots, curvature), (root_changes, curvature_changes)
        return jax.tree.map(lambda a, b: a + _along(shift, b), now, change)

    if rules is None:
        slopes = integrand.slopes(modes, pull)
        score = jnp.pad(rows.column_sums(jets.first), (0, structure.width))
        score += sum(
            (a * b).sum(axis=(1, 2))
            for a, b in zip(
                (*times_roots(root_changes, modes), *motion), (*pull, *slopes), strict=True
            )
        )
        # The rows' share of this information comes below, with that of the Lagrangian.
        main = Evaluation(
            jets.values.sum() - _total(modes, modes) / 2, score, inner_products(motion, motion)
        )
        in_centre = jax.tree.map(jnp.zeros_like, modes)

        def log_volume(roots: Roots, curvature: Blocks) -> Array:
            return -eliminate(factors, precision_of(roots, curvature)).log_determinant / 2

        volume_value, counted = None, 0
    else:

        def scale_of(roots: Roots, curvature: Blocks) -> tuple[Array, Array]:
            root, logs = stacks.inverse_root(precision_of(roots, curvature)[0, 0], widest_pivot)
            return stacks.transposed(root), -logs.sum() / 2

        scale, volume_value = scale_of(roots, curvature)
        scale_changes = jax.vmap(
            lambda *change: jax.jvp(scale_of, (roots, curvature), change)[1][0]
        )(root_changes, curvature_changes)
        main, sensitivity = integrate(
            integrand,
            derivatives,
            Placement(modes[0], scale),
            Placement(motion[0], scale_changes),
            root_changes[0],
            rules,
            request.rule,
        )
        in_centre = (sensitivity.centre,)
        counted = (scale_changes * sensitivity.scale).sum(axis=(1, 2, 3))

        def log_volume(roots: Roots, curvature: Blocks) -> Array:
            scale, log_determinant = scale_of(roots, curvature)
            return log_determinant + (scale * sensitivity.scale).sum()

    value, score, hessian = _value_score_hessian(
        lambda shift: log_volume(*moved(shift)), request.parameters, in_turn=len(modes) > 1
    )
    value = value if volume_value is None else volume_value

    # The multiplier, and the Lagrangian's derivatives in each row's predictors.
    (in_curvature,) = to_rows(jax.grad(log_volume, 1)(roots, curvature))
    through_curvature = factors.sums(
        {k: sum(w * jets.third_of(pair)[k] for pair, w in in_curvature.items()) for k in varying}
    )
    multiplier = solve(
        factors,
        eliminated,
        jax.tree.map(jnp.add, in_centre, times_transposed_roots(roots, through_curvature)),
    )
    in_slope = factors.moves(times_roots(roots, multiplier))
    second = {
        pair: sum(w * jets.third[part][pair] for part, w in in_slope.items())
        + sum(w * jets.fourth[other][pair] for other, w in in_curvature.items())
        + (own if rules is None else 0)
        for pair, own in jets.second.items()
    }
    in_effects = factors.sums(
        {k: sum(w * with_part(jets.second, k)[j] for j, w in in_slope.items()) for k in varying}
    )
    in_effects = jax.tree.map(jnp.add, in_effects, through_curvature)
    if rules is None:
        in_effects = jax.tree.map(jnp.add, in_effects, pull)
    pull_changes = factors.sums({k: directions.chain(with_part(jets.second, k)) for k in varying})
    hessian += directions.hessian(in_one_loop(second)) + plus_transpose(
        inner_products(times_transposed_roots(root_changes, in_effects), motion)
        + inner_products(times_roots(root_changes, multiplier), pull_changes)
    )
    # What is left of h′ at the mode corrects the value to first order.
    value += main.value + _total(multiplier, integrand.slopes(modes, pull))
    evaluation = Evaluation(value, main.score + score - counted, main.information - hessian)

    inverse = jax.grad(lambda each: eliminate(factors, each).log_determinant)(precision)
    blocks = (inverse[f, f] for f in range(len(modes)))
    covariances = tuple((each + stacks.transposed(each)) / 2 for each in blocks)
    vanished = vanished_weight(integrand.model, at, rows.weights)
    return Sums(evaluation, vanished), Modes(modes, motion, covariances)


def no_modes(rows: Rows, structure: Structure, count: int) -> Modes:
    """Zeros in the shape of the modes of packed rows, for `count` parameters."""
    chunks, shapes = len(rows.weights), Factors.among(rows, structure).shapes

    def zeros(leading: Callable[[int], tuple[int, ...]]) -> tuple:
        return tuple(np.zeros((chunks, *leading(q), q, n), rows.weights.dtype) for q, n in shapes)

    return Modes(zeros(lambda _: ()), zeros(lambda _: (count,)), zeros(lambda q: (q,)))


def evaluate_marginal(
    model: Model,
    rows: Rows,
    structure: Structure,
    rules: Rules | None,
    request: Request,
    known: Modes,
    used: UsedChunks = None,
) -> tuple[Sums, Modes]:
    """One pass over packed rows, in which no level is in two chunks. With no rules it is Laplace's.

    The value is NaN if the modes cannot be found, or are not maxima.
    """

    def evaluate_chunk(chunk: Rows, known: Modes) -> tuple[Sums, Modes]:
        integrand, unit_roots = integrand_at(
            model, chunk, structure, request.parameters, request.units
        )
        modes, found = find_modes(integrand, predicted_modes(known, request.shift), unit_roots)
        (evaluation, vanished), modes = _evaluate_at_modes(integrand, modes, request, rules)
        value = jnp.where(found, evaluation.value, jnp.nan)
        return Sums(evaluation._replace(value=value), vanished), modes

    return update_over_chunks(evaluate_chunk, rows, known, used)
