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

from zijax.bayes.effects import Effects, log_deviations, place_effects
from zijax.bayes.priors import Prior
from zijax.engine.derivatives import matmul, predictors, weigh
from zijax.engine.rows import Rows, sum_over_chunks
from zijax.engine.scaling import AnyArray
from zijax.models.base import Model
from zijax.numerics.elementary import Values

Vector = Float[Array, " d"]


class GroupedRows(Rows):
    """Chunks of rows, with the place of each row's effects among the natural coordinates."""

    places: tuple[Int[Array, "*chunks rows"], ...] = ()
    grouped_parts: tuple[str, ...] = eqx.field(static=True, default=())


class Whitening(NamedTuple):
    """White to free coordinates: dense for the parameters, and diagonal for the effects."""

    centre: AnyArray
    root: AnyArray
    scale: AnyArray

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
        if self.effects is None:
            values, density = self.prior.constrain(free)
            return values, density.sum()
        coefficients, deviations, rest = jnp.split(
            free, [len(self.effects.anchor), len(self.prior.loc)]
        )
        deviations, jacobian = log_deviations(self.effects, deviations)
        values, density = self.prior.constrain(jnp.concatenate([coefficients, deviations]))
        effects, own = place_effects(self.effects, values, rest)
        return jnp.concatenate([values, effects]), density.sum() + jacobian.sum() + own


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
def potential(target: Target, whitening: Whitening, white: AnyArray) -> tuple[Array, Vector]:
    """Minus the log posterior, and its gradient in white coordinates."""
    (natural, prior), pull_back = jax.vjp(lambda z: target.natural(whitening(z)), white)
    likelihood, score = likelihood_and_score(target, natural)
    return -(likelihood + prior), -pull_back((score, jnp.ones_like(prior)))[0]


@eqx.filter_jit
def to_natural(target: Target, whitening: Whitening, white: Float[Array, "n d"]) -> Array:
    """Draws in natural coordinates."""
    return jax.vmap(lambda z: target.natural(whitening(z))[0])(white)
