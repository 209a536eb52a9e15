"""Coordinates for the penalised coefficients of smooths and of a learned type.

They are standardised together, by a normal approximation to their posterior given their σ. That is
the non-centred form along what the data leave open and the centred form along what they fix, so
neither a straight curve nor a wiggly one makes a funnel. The other coefficients follow along their
regression on these. It is only a change of variables, and so is exact however poor the
approximation.

One coefficient at a time would be cheaper, but the data tie them closely: within a surface, between
the curves of correlated covariates, and between a mixture's parts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zijax.bayes.smooth_priors import SmoothPrior
from zijax.numerics.arrays import AnyArray, matmul
from zijax.numerics.matrices import never_stacked
from zijax.numerics.promotion import standard_promotion

REACH = 3.0
"""The standard normal deviate, either side of the mode, at which a `Skew` is matched."""

_KNEE, _MOST_LEAN = 2.0, 0.8


def _bend(white: AnyArray) -> AnyArray:
    return (white * white + _KNEE**2) ** 0.5 - _KNEE


class Skew(NamedTuple):
    """From nearly standard normal coordinates to each log σ, along a hyperbola.

    A straight curve's log σ has a long left tail, which chains cross slowly. A wiggly one's has a
    wall there, at which they diverge. So each side has a slope of its own.
    """

    mode: Float[np.ndarray, " m"]
    slope: Float[np.ndarray, " m"]
    lean: Float[np.ndarray, " m"]

    @classmethod
    def reaching(cls, mode: np.ndarray, below: np.ndarray, above: np.ndarray) -> "Skew":
        """The one that goes these distances from the mode at ∓`REACH`."""
        slope = (above + below) / (2 * REACH)
        lean = (above - below) / (2 * _bend(np.asarray(REACH)) * slope)
        return cls(mode, slope, np.clip(lean, -_MOST_LEAN, _MOST_LEAN))

    def __call__(self, white: Float[Array, " m"]) -> tuple[Array, Array]:
        """log σ, and the log Jacobian less a constant."""
        bend = _bend(white)
        jacobian = jnp.log1p(self.lean * white / (bend + _KNEE))
        return self.slope * (white + self.lean * bend) + self.mode, jacobian


class Curves(NamedTuple):
    """The log-likelihood as a quadratic in the penalised coefficients, with all else integrated."""

    information: Float[np.ndarray, "q q"]
    pull: Float[np.ndarray, " q"]
    """The score where they are 0."""
    regression: Float[np.ndarray, "p q"]
    """Of every coefficient's free coordinate on them."""
    skew: Skew


@never_stacked
def _inverse_root(matrix: Float[Array, "q q"]) -> Float[Array, "q q"]:
    """The inverse of the lower Cholesky factor."""
    root = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.solve_triangular(root, jnp.eye(len(matrix)), lower=True)


def _from_root(root: Array, pull: Array, white: Array) -> tuple[Array, Array]:
    return matmul(matmul(root, pull) + white, root), jnp.log(jnp.diagonal(root)).sum()


@jax.custom_jvp
def _from_white(
    information: Array, pull: Array, precision: Array, white: Array
) -> tuple[Float[Array, " q"], Float[Array, ""]]:
    """The coefficients and the log Jacobian. The first two arguments count as constants."""
    return _from_root(_inverse_root(information + jnp.diag(precision)), pull, white)


@_from_white.defjvp
@standard_promotion()
def _from_white_jvp(primals: tuple, tangents: tuple) -> tuple:
    # Only the matrix's diagonal changes, so this takes q² operations where autodiff takes q³.
    (information, pull, precision, white), (_, _, tighter, moved) = primals, tangents
    root = _inverse_root(information + jnp.diag(precision))
    mean, terms = matmul(matmul(root, pull), root), root * white[:, None]
    later = jax.lax.cumsum(terms, axis=0, reverse=True) - 0.5 * terms
    change = matmul(moved - matmul(root * (mean + later), tighter), root)
    shrinkage = -0.5 * matmul((root * root).sum(axis=0), tighter)
    return _from_root(root, pull, white), (change, shrinkage)


def place_curves(
    curves: Curves, prior: SmoothPrior, sigma: Float[Array, " m"], free: Float[Array, " p"]
) -> tuple[Float[Array, " p"], Float[Array, ""]]:
    """The coefficients as `Prior` takes them, and the log prior density of the penalised ones."""
    precision, white = prior.precision(sigma), free[prior.columns]
    values, jacobian = _from_white(curves.information, curves.pull, precision, white)
    density = jacobian + 0.5 * (jnp.log(precision) - precision * values * values).sum()
    return (free + matmul(curves.regression, values)).at[prior.columns].set(values), density
