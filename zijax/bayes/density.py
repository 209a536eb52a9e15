"""The log posterior and its gradient, in coordinates where it is nearly a standard normal.

There are three sets of coordinates. *Natural* ones are the user's: coefficients, the groups'
standard deviations and correlations, the smooths' standard deviations, then the groups' effects.
*Free* ones range over the real line. *White* ones are an affine image of the free ones.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from zijax.bayes.curves import Curves, place_curves
from zijax.bayes.effects import Effects, log_deviations, place_effects
from zijax.bayes.priors import Prior
from zijax.engine.objective import weigh
from zijax.families.base import Values
from zijax.models.base import Model
from zijax.numerics.arrays import AnyArray, matmul, namespace
from zijax.running.programs import plainly_compiled
from zijax.terms.chunks import sum_over_chunks
from zijax.terms.rows import Rows

Vector = Float[Array, " d"]


class Standardising(NamedTuple):
    """White to free coordinates: dense for the parameters, and diagonal for the effects."""

    centre: AnyArray
    root: AnyArray
    scale: AnyArray

    def __call__(self, white: Vector) -> Vector:
        split = self.root.shape[0]
        moved = matmul(self.root, white[:split]), self.scale * white[split:]
        return self.centre + jnp.concatenate(moved)


class Origin(NamedTuple):
    """The point from which float32 rows measure the coefficients. Their offsets hold the rest."""

    natural: AnyArray
    tilt: AnyArray
    """What their score lacks there."""


class Target(eqx.Module):
    """A posterior. Its data are arguments of the compiled programs, never constants in them."""

    model: Model
    rows: Rows
    used: Int[Array, ""]
    prior: Prior
    effects: Effects | None
    curves: Curves | None = None
    origin: Origin | None = None
    """Only for rows in float32. All but the work on each row is still in float64."""

    def chunk_likelihood(self, chunk: Rows, natural: Vector) -> Float[Array, ""]:
        """One chunk's log-likelihood, less its constant."""
        if self.origin is not None:
            natural = (natural - self.origin.natural).astype(chunk.weights.dtype)
        kernel = self.model.log_kernel(chunk.y, chunk_predictors(chunk, natural))
        return weigh(chunk.weights, kernel).sum(dtype=jnp.float64)

    def natural(self, free: Vector) -> tuple[Vector, Float[Array, ""]]:
        """The natural coordinates, and the log prior density of the free ones."""
        if self.curves is None:
            return self._with_effects(free)
        prior, width = self.prior, len(self.curves.regression)
        assert prior.smooths is not None
        own = prior.smoothing
        deviations, jacobian = self.curves.skew(free[own])
        free = free.at[own].set(deviations)
        sigma = prior.constrain(free[: own.stop])[0][own]
        coefficients, density = place_curves(self.curves, prior.smooths, sigma, free[:width])
        values, rest = self._with_effects(free.at[:width].set(coefficients))
        return values, density + jacobian.sum() + rest

    def _with_effects(self, free: Vector) -> tuple[Vector, Float[Array, ""]]:
        if self.effects is None:
            values, density = self.prior.constrain(free)
            return values, density.sum()
        width, count = len(self.effects.anchor), len(self.effects.log_unit)
        edges = [width, width + count, len(self.prior.loc)]
        coefficients, deviations, later, rest = jnp.split(free, edges)
        deviations, jacobian = log_deviations(self.effects, deviations)
        unbounded = jnp.concatenate([coefficients, deviations, later])
        values, density = self.prior.constrain(unbounded)
        values, own = place_effects(self.effects, values, rest)
        return values, density.sum() + jacobian.sum() + own


def without_variances(natural: AnyArray, width: int, count: int) -> AnyArray:
    """The terms' coefficients: all but the `count` variance parameters after the first `width`."""
    if not count:
        return natural
    pieces = natural[..., :width], natural[..., width + count :]
    return namespace(natural).concatenate(pieces, axis=-1)


def chunk_predictors(chunk: Rows, natural: Vector) -> dict[str, Values]:
    """The predictors of one chunk, with its group effects."""
    count = len(natural) - sum(term.width for term in chunk.terms)
    return chunk.predictors(without_variances(natural, sum(chunk.widths.values()), count))


def likelihood_and_score(target: Target, natural: Vector) -> tuple[Float[Array, ""], Vector]:
    """One pass over the data. Each chunk is differentiated while it is in cache."""
    both = jax.value_and_grad(target.chunk_likelihood, argnums=1)
    value, score = sum_over_chunks(lambda rows: both(rows, natural), target.rows, target.used)
    if target.origin is None:
        return value, score
    origin, tilt = target.origin
    return value + matmul(tilt, natural - origin), score + tilt


@plainly_compiled
def potential(target: Target, whitening: Standardising, white: AnyArray) -> tuple[Array, Vector]:
    """Minus the log posterior, and its gradient in white coordinates."""
    (natural, prior), pull_back = jax.vjp(lambda z: target.natural(whitening(z)), white)
    likelihood, score = likelihood_and_score(target, natural)
    return -(likelihood + prior), -pull_back((score, jnp.ones_like(prior)))[0]


@plainly_compiled
def to_natural(target: Target, whitening: Standardising, white: Float[Array, "n d"]) -> Array:
    """Draws in natural coordinates."""

    def one(point: Vector) -> Vector:
        return target.natural(whitening(point))[0]

    # With smooths each draw has a matrix of its own, and all at once would fill the memory.
    return jax.vmap(one)(white) if target.curves is None else jax.lax.map(one, white)
