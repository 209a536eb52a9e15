"""An estimate of the error in Laplace's approximation, where quadrature cannot replace it.

Each level's effects are integrated by quadrature, with those of the other factors held at their
modes, and the result is compared with Laplace's. The differences are added up over all the levels
of all the factors. That leaves out what two factors do jointly, which is of higher order. The
derivative of the total says how far the estimates would move.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zijax.engine.mixed.directions import along
from zijax.engine.mixed.marginal import Modes, integrand_at
from zijax.engine.mixed.modes import Integrand
from zijax.engine.mixed.precision import precision_of
from zijax.engine.mixed.quadrature import Placement, gauss_hermite, log_term, node_scale
from zijax.models.base import Model
from zijax.numerics import stacks
from zijax.numerics.quadrature import log_sum
from zijax.terms.chunks import UsedChunks, update_over_chunks
from zijax.terms.factors import ByFactor
from zijax.terms.rows import Rows
from zijax.terms.structure import Structure

_NODES = {1: 15, 2: 7, 3: 5}  # For each effect. More effects than these go one axis at a time.


def _rules(effects: int) -> tuple[Float[np.ndarray, "rules nodes q"], Float[np.ndarray, " nodes"]]:
    if effects in _NODES:
        rule = gauss_hermite((_NODES[effects],), effects)
        return rule.nodes[None], rule.log_weights
    rule = gauss_hermite((_NODES[1],), 1)
    return rule.nodes * np.eye(effects)[:, None], rule.log_weights


def _factor_error(
    integrand: Integrand, modes: ByFactor, factor: int, kernels: Array, precision: stacks.Matrices
) -> Float[Array, ""]:
    """Over one factor's levels, given the rows' kernels and its blocks of H at the modes."""
    own, (scale, log_determinants) = modes[factor], node_scale(precision)
    nodes, log_weights = (jnp.asarray(each, own.dtype) for each in _rules(len(own)))

    def term(node: Array) -> Array:
        point = (*modes[:factor], Placement(own, scale).at(node), *modes[factor + 1 :])
        return log_term(integrand, point, factor)

    # The gradient would otherwise keep every row's temporaries at every node.
    terms = jax.lax.map(jax.checkpoint(term), nodes.reshape(-1, len(own)))  # pyright: ignore[reportPrivateImportUsage]
    relative = terms.reshape(*nodes.shape[:2], -1) - integrand.by_level(kernels, modes, factor)
    sums = log_sum(jnp.swapaxes(relative + log_weights[:, None], 0, 1))
    return sums.sum() + (log_determinants + stacks.inverse_root(precision)[1] / 2).sum()


def _error(integrand: Integrand, modes: ByFactor) -> Float[Array, ""]:
    kernels, _, second = integrand.in_effects(modes)
    precision = precision_of(integrand.roots, integrand.factors.products(second))
    errors = [
        _factor_error(integrand, modes, f, kernels, precision[f, f]) for f in range(len(modes))
    ]
    return jnp.stack(errors).sum()


def laplace_error(
    model: Model,
    rows: Rows,
    structure: Structure,
    parameters: Float[Array, " p"],
    units: Float[Array, " effects"],
    modes: Modes,
    used: UsedChunks = None,
) -> tuple[Float[Array, ""], Float[Array, " p"]]:
    """The true log-likelihood less Laplace's, and its gradient. The modes are the parameters'."""

    def of_chunk(chunk: Rows, modes: Modes) -> tuple[tuple[Array, Array], Modes]:
        def shifted(shift: Array) -> Array:
            integrand, _ = integrand_at(model, chunk, structure, parameters + shift, units)
            moved = jax.tree.map(
                lambda u, change: u + along(shift, change), modes.point, modes.motion
            )
            return _error(integrand, moved)

        return jax.value_and_grad(shifted)(jnp.zeros_like(parameters)), modes

    return update_over_chunks(of_chunk, rows, modes, used)[0]
