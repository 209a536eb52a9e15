"""The log posterior and its gradient, in coordinates where it is nearly a standard normal.

There are three sets of coordinates. *Natural* ones are the user's: coefficients, the groups'
standard deviations, then the groups' effects. *Free* ones range over the real line. *White* ones
are an affine image of the free ones.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from zijax.bayes.priors import Prior
from zijax.engine.derivatives import matmul, predictors, weigh
from zijax.engine.rows import Rows, sum_over_chunks
from zijax.families.base import Values
from zijax.models.base import Model

Vector = Float[Array, " d"]


class GroupedRows(Rows):
    """Chunks of rows, with the place of each row's effects among the natural coordinates."""

    places: tuple[Int[Array, "*chunks rows"], ...] = ()
    grouped_parts: tuple[str, ...] = eqx.field(static=True, default=())


class Effects(NamedTuple):
    """A normal approximation to each group effect, given the coefficients and its group's σ.

    The free coordinate is the effect standardised by it. That is the non-centred form for a group
    with few data and the centred form for one with many, so neither makes a funnel. It is a change
    of variables, and so is exact however poor the approximation.
    """

    deviation: Int[Array, " q"]
    """The place of each effect's σ."""
    curvature: Float[Array, " q"]
    pull: Float[Array, " q"]
    coupling: Float[Array, "q p"]
    anchor: Float[Array, " p"]


class Whitening(NamedTuple):
    """White to free coordinates: dense for the parameters, and diagonal for the effects."""

    centre: Vector
    root: Float[Array, "g g"]
    scale: Float[Array, " q"]

    def __call__(self, white: Vector) -> Vector:
        split = self.root.shape[0]
        moved = matmul(self.root, white[:split]), self.scale * white[split:]
        return self.centre + jnp.concatenate(moved)


class Target(eqx.Module):
    """A posterior. Its data are arguments of the compiled programs, never constants in them."""

    model: Model
    rows: GroupedRows
    used: Int[Array, ""]
    prior: Prior
    effects: Effects | None

    def natural(self, free: Vector) -> tuple[Vector, Float[Array, ""]]:
        """The natural coordinates, and the log prior density of the free ones."""
        split = self.prior.loc.shape[0]
        values, density = self.prior.constrain(free[:split])
        if self.effects is None:
            return values, density.sum()
        deviation, curvature, pull, coupling, anchor = self.effects
        sigma = values[deviation]
        shrink = jax.lax.rsqrt(1 + curvature * sigma * sigma)
        pull = pull - matmul(coupling, values[: anchor.shape[0]] - anchor)
        standard = shrink * (sigma * shrink * pull + free[split:])
        own = jnp.log(shrink) - 0.5 * standard * standard
        return jnp.concatenate([values, sigma * standard]), density.sum() + own.sum()


def grouped_predictors(model: Model, chunk: GroupedRows, natural: Vector) -> dict[str, Values]:
    """The predictors of one chunk, with its group effects."""
    at = dict(predictors(model, chunk, natural))
    for part, places in zip(chunk.grouped_parts, chunk.places, strict=True):
        at[part] = at[part] + natural.at[places].get(mode="promise_in_bounds")
    return at


def chunk_likelihood(model: Model, chunk: GroupedRows, natural: Vector) -> Float[Array, ""]:
    """One chunk's log-likelihood, less its constant."""
    kernel = model.log_kernel(chunk.y, grouped_predictors(model, chunk, natural))
    return weigh(chunk.weights, kernel).sum()


def likelihood_and_score(target: Target, natural: Vector) -> tuple[Float[Array, ""], Vector]:
    """One pass over the data. Each chunk is differentiated while it is in cache."""
    both = jax.value_and_grad(chunk_likelihood, argnums=2)
    return sum_over_chunks(lambda rows: both(target.model, rows, natural), target.rows, target.used)


@eqx.filter_jit
def potential(target: Target, whitening: Whitening, white: Vector) -> tuple[Array, Vector]:
    """Minus the log posterior, and its gradient in white coordinates."""
    (natural, prior), pull_back = jax.vjp(lambda z: target.natural(whitening(z)), white)
    likelihood, score = likelihood_and_score(target, natural)
    return -(likelihood + prior), -pull_back((score, jnp.ones_like(prior)))[0]


@eqx.filter_jit
def to_natural(target: Target, whitening: Whitening, white: Float[Array, "n d"]) -> Array:
    """Draws in natural coordinates."""
    return jax.vmap(lambda z: target.natural(whitening(z))[0])(white)
