"""The log-likelihood with the effects integrated out, with its exact score and Hessian.

With h(u) = ℓ(Xβ + ZΛu) − ½|u|², its mode û, and H = −h″(û), Laplace's approximation is

    h(û) − ½ log det H

Quadrature replaces h(û) by the log of a sum over nodes around û. Either depends on the parameters
(β, θ) directly, through û, and through H.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zijax.engine import tolerances
from zijax.engine.mixed.directions import along, inner_products
from zijax.engine.mixed.expansion import ModeExpansion, expand, through_modes
from zijax.engine.mixed.jets import RowFunction, row_jets
from zijax.engine.mixed.modes import Integrand, find_modes
from zijax.engine.mixed.precision import Roots, eliminate, times_roots
from zijax.engine.mixed.quadrature import Placement, Rules, integrate, node_scale
from zijax.engine.mixing import rare_rows, vanished_weight, with_rates_freed
from zijax.engine.objective import Evaluation, RowDerivatives, with_least_curvature
from zijax.families.base import Predictors
from zijax.models.base import Model
from zijax.numerics import stacks
from zijax.terms.chunks import UsedChunks, update_over_chunks
from zijax.terms.factors import Blocks, ByFactor, Factors
from zijax.terms.rows import Rows
from zijax.terms.structure import Structure
from zijax.terms.variances import root_basis, root_of

Covariances = tuple[stacks.Matrices, ...]


class Modes(NamedTuple):
    """The standardised effects at some parameters. Packed, they have a first axis of chunks."""

    point: ByFactor
    motion: ByFactor
    """Their derivatives, with an axis of parameters before that of the effects."""
    covariances: Covariances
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
        guess = point + jnp.clip(along(shift, motion), -reach, reach)
        return jnp.where(jnp.isfinite(guess), guess, 0)

    return jax.tree.map(predicted, known.point, known.motion)


def no_modes(rows: Rows, structure: Structure, count: int) -> Modes:
    """Zeros in the shape of the modes of packed rows, for `count` parameters."""
    chunks, shapes = len(rows.weights), Factors.among(rows, structure).shapes

    def zeros(leading: Callable[[int], tuple[int, ...]]) -> tuple:
        return tuple(np.zeros((chunks, *leading(q), q, n), rows.weights.dtype) for q, n in shapes)

    return Modes(zeros(lambda _: ()), zeros(lambda _: (count,)), zeros(lambda q: (q,)))


def _in_parameters(function: Callable[[Blocks], Array], at: ModeExpansion) -> Evaluation:
    """A function of H, with its derivatives as Λ and the curvature move in straight lines."""
    axes = jnp.eye(len(at.motion[0]), dtype=at.motion[0].dtype)
    (value, score), change = jax.linearize(
        jax.value_and_grad(lambda shift: function(at.precision(shift))), 0 * axes[0]
    )
    # Each direction of several factors has large matrices, so those go one at a time.
    _, hessian = jax.lax.map(change, axes) if len(at.modes) > 1 else jax.vmap(change)(axes)
    return Evaluation(value, score, -hessian)


def _by_laplace(at: ModeExpansion) -> tuple[Evaluation, Covariances]:
    rows, factors = at.integrand.rows, at.integrand.factors

    def log_volume(precision: Blocks) -> Array:
        return -eliminate(factors, precision).log_determinant / 2

    volume, in_precision = _in_parameters(log_volume, at), jax.grad(log_volume)(at.precision())
    correction, hessian = through_modes(at, in_precision, None)
    h = at.jets.values.sum() - sum((each * each).sum() for each in at.modes) / 2
    # h moves with the coefficients, with Λ, and with the mode if that is not quite exact.
    changes = (*times_roots(at.root_changes, at.modes), *at.motion)
    score = inner_products(rows, changes, tuple(each[None] for each in (*at.pull, *at.residual)))[
        :, 0
    ]
    score += jnp.pad(rows.column_sums(at.jets.first), (0, factors.structure.width))
    is_peak = at.eliminated.least_pivot > tolerances.FLAT_MODE
    correction = jnp.where(
        is_peak & (abs(correction) < tolerances.MODE_CORRECTION), correction, jnp.nan
    )
    blocks = (in_precision[f, f] for f in range(len(at.modes)))
    return (
        Evaluation(
            h + correction + volume.value, score + volume.score, volume.information - hessian
        ),
        tuple(-(each + stacks.transposed(each)) for each in blocks),
    )


def _by_quadrature(
    at: ModeExpansion, derivatives: RowFunction, rules: Rules, rule: Array
) -> tuple[Evaluation, Covariances]:
    ((modes,), (motion,)), origin = (at.modes, at.motion), 0 * at.motion[0][:, 0, 0]
    scale, log_determinants = node_scale(at.precision()[0, 0])
    scale_changes = jax.vmap(
        lambda axis: jax.jvp(lambda x: node_scale(at.precision(x)[0, 0])[0], (origin,), (axis,))[1]
    )(jnp.eye(len(origin), dtype=origin.dtype))
    placements = Placement(modes, scale), Placement(motion, scale_changes)
    sums, pull = integrate(at.integrand, derivatives, *placements, at.root_changes[0], rules, rule)

    def through_scale(precision: Blocks) -> Array:
        scale, log_determinants = node_scale(precision[0, 0])
        return log_determinants.sum() + (scale * pull.scale).sum()

    volume = _in_parameters(through_scale, at)
    correction, hessian = through_modes(at, jax.grad(through_scale)(at.precision()), (pull.centre,))
    # The nodes' own score already follows the scale.
    counted = (scale_changes * pull.scale).sum(axis=(1, 2, 3))
    evaluation = Evaluation(
        sums.value + correction + log_determinants.sum(),
        sums.score + volume.score - counted,
        sums.information + volume.information - hessian,
    )
    root = at.eliminated.root
    return evaluation, (stacks.product(stacks.transposed(root), root),)


def _freeing_rates(
    integrand: Integrand, at: Predictors, wanted: Array
) -> tuple[Integrand, RowFunction]:
    """The rows' derivatives as a function of their predictors, with rates freed if wanted."""
    model, y, varying = integrand.model, integrand.rows.y, integrand.varying
    freed = {part: wanted & rows for part, rows in rare_rows(model, at, varying).items()}
    # A freed rate is on another scale, so its effects are held as they are.
    held = {k: jnp.where(freed[k], at[k], integrand.fixed[k]) for k in freed if k in varying}

    def derivatives(at: Predictors) -> RowDerivatives:
        return with_least_curvature(with_rates_freed(model, y, at, freed))

    factors = integrand.factors.without(freed)
    return integrand._replace(factors=factors, fixed={**integrand.fixed, **held}), derivatives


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

    The value is NaN if the modes cannot be found, or are not maxima, or under Laplace's
    approximation are nearly flat.
    """
    parameters, units = request.parameters, request.units
    root_slopes = by_factor(structure, units[:, None] * root_basis(structure).astype(units.dtype))

    def evaluate_chunk(chunk: Rows, known: Modes) -> tuple[Sums, Modes]:
        integrand, unit_roots = integrand_at(model, chunk, structure, parameters, units)
        modes, found = find_modes(integrand, predicted_modes(known, request.shift), unit_roots)
        predictors = integrand.predictors(modes)
        integrand, derivatives = _freeing_rates(integrand, predictors, request.frees_rates)
        jets = row_jets(integrand, derivatives, predictors, units)
        at = expand(integrand, modes, jets, root_slopes)
        if rules is None:
            evaluation, covariances = _by_laplace(at)
        else:
            evaluation, covariances = _by_quadrature(at, derivatives, rules, request.rule)
        evaluation = evaluation._replace(value=jnp.where(found, evaluation.value, jnp.nan))
        vanished = vanished_weight(model, predictors, chunk.weights)
        return Sums(evaluation, vanished), Modes(modes, at.motion, covariances)

    return update_over_chunks(evaluate_chunk, rows, known, used)
