"""How the modes and their curvature move with the parameters, and what that adds to a Hessian.

The mode û solves h′(u) = 0, so it moves with the parameters ψ by U = H⁻¹ ∂h′/∂ψ. An objective Q
that depends on û also needs its second derivatives, and these are never formed. With the multiplier
λ = H⁻¹ ∂Q/∂û, the Hessian of Q is that of the Lagrangian Q + λᵀh′(u) along the line u = û + U dψ.

The chain rule from each row's derivatives in its few predictors is written out, which is far
quicker than differentiating the rows once for each parameter.
Below, b = Λu are the effects, and a first axis of parameters holds the changes in something.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from zijax.engine.mixed.directions import (
    PredictorSlopes,
    add,
    along,
    inner_products,
    plus_transpose,
    through_designs,
    weighted_sum,
    with_part,
)
from zijax.engine.mixed.jets import RowJets
from zijax.engine.mixed.modes import Integrand
from zijax.engine.mixed.precision import (
    BlockElimination,
    Roots,
    eliminate,
    precision_of,
    solve,
    times_roots,
    times_transposed_roots,
)
from zijax.numerics.fusion import in_one_loop
from zijax.terms.factors import Blocks, ByFactor


class ModeExpansion(NamedTuple):
    """A chunk at its modes, with the first derivatives of all that depends on the parameters."""

    integrand: Integrand
    modes: ByFactor
    jets: RowJets
    pull: ByFactor
    """∂ℓ/∂b."""
    curvature: Blocks
    """∂²ℓ/∂b²."""
    eliminated: BlockElimination
    root_changes: Roots
    motion: ByFactor
    """U."""
    directions: PredictorSlopes
    curvature_changes: Blocks

    def precision(self, shift: Float[Array, " p"] | None = None) -> Blocks:
        """H, with Λ and the curvature each moved to first order by a shift in the parameters."""
        pieces: Any = self.integrand.roots, self.curvature
        if shift is not None:
            changes = self.root_changes, self.curvature_changes
            pieces = jax.tree.map(lambda now, change: now + along(shift, change), pieces, changes)
        return precision_of(*pieces)

    @property
    def residual(self) -> ByFactor:
        """h′, which is next to 0."""
        return self.integrand.slopes(self.modes, self.pull)


def expand(
    integrand: Integrand, modes: ByFactor, jets: RowJets, root_slopes: Roots
) -> ModeExpansion:
    """`root_slopes` are the derivatives of Λ in each of θ."""
    rows, factors, roots = integrand.rows, integrand.factors, integrand.roots
    padding = [(sum(rows.widths.values()), 0), (0, 0), (0, 0), (0, 0)]
    root_changes = tuple(jnp.pad(each, padding) for each in root_slopes)
    pull, curvature = factors.sums(jets.first), factors.products(jets.curvature)
    eliminated = eliminate(factors, precision_of(roots, curvature))

    # h′ = Λᵀ ∂ℓ/∂b − u. With u held still, a parameter moves the predictors, and perhaps Λ.
    stretches, pushes = factors.moves(times_roots(root_slopes, modes)), {}
    for part in integrand.varying:
        second = with_part(jets.second, part)
        pushes[part] = through_designs(rows, second, weighted_sum(stretches, second))
    push = times_transposed_roots(roots, factors.sums(pushes))
    motion = solve(factors, eliminated, add(push, times_transposed_roots(root_changes, pull)))

    effect_changes = add(times_roots(root_changes, modes), times_roots(roots, motion))
    directions = PredictorSlopes(rows, factors.moves(effect_changes))
    in_rows = {pair: directions.chain(jets.curvature_slopes(pair)) for pair in jets.fourth}
    known = integrand, modes, jets, pull, curvature, eliminated
    return ModeExpansion(*known, root_changes, motion, directions, factors.products(in_rows))


def through_modes(
    at: ModeExpansion, in_precision: Blocks, in_modes: ByFactor | None
) -> tuple[Float[Array, ""], Float[Array, "p p"]]:
    """What an objective's Hessian gains from the bending of the modes and of the curvature.

    `in_precision` is its derivative in H, and `in_modes` that in û with H held still. If that is
    None, the objective holds h(û) itself, and the Hessian includes h's. The first result is
    λᵀh′, which corrects the objective to first order for a mode that is not quite exact.
    """
    integrand, jets, holds_h = at.integrand, at.jets, in_modes is None
    factors, roots, varying = integrand.factors, integrand.roots, integrand.varying

    # The objective's derivatives in each row's curvature, and from that in the effects.
    to_precision = jax.vjp(lambda each: precision_of(roots, factors.products(each)), jets.curvature)
    (in_curvature,) = to_precision[1](in_precision)
    slopes = {k: {pair: jets.curvature_slopes(pair)[k] for pair in in_curvature} for k in varying}
    in_effects = factors.sums({k: weighted_sum(in_curvature, slopes[k]) for k in varying})
    in_all = times_transposed_roots(roots, in_effects)
    multiplier = solve(factors, at.eliminated, add(in_all, in_modes) if in_modes else in_all)

    # The Lagrangian's first derivatives in the effects, and its second in the predictors.
    in_slopes = factors.moves(times_roots(roots, multiplier))
    second_of = {part: with_part(jets.second, part) for part in varying}
    more = factors.sums({part: weighted_sum(in_slopes, second_of[part]) for part in varying})
    in_effects = add(in_effects, add(more, at.pull) if holds_h else more)
    second = {
        pair: weighted_sum(in_slopes, {k: each[pair] for k, each in jets.third.items()})
        + weighted_sum(in_curvature, {k: each[pair] for k, each in jets.fourth.items()})
        + (own if holds_h else 0)
        for pair, own in jets.second.items()
    }
    # Λu and Λᵀ ∂ℓ/∂b are products of two things that both move.
    pull_changes = factors.sums({k: at.directions.chain(second_of[k]) for k in varying})
    bend = times_transposed_roots(at.root_changes, in_effects)
    if holds_h:  # With the −½|u|² of h.
        bend = jax.tree.map(lambda own, motion: own - motion / 2, bend, at.motion)
    products = inner_products(integrand.rows, bend, at.motion)
    products += inner_products(
        integrand.rows, times_roots(at.root_changes, multiplier), pull_changes
    )
    hessian = at.directions.hessian(in_one_loop(second)) + plus_transpose(products)
    correction = sum((a * b).sum() for a, b in zip(multiplier, at.residual, strict=True))
    return jnp.asarray(correction), hessian
