"""The sandwich covariance of a pseudo-likelihood, from one more pass at its optimum.

If R is a root of the inverse information, the sandwich is R(RᵀMR)Rᵀ, where M adds up the products
of each row's score. Taken along R, the middle keeps its digits however skewed the response is.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from zijax.engine.objective import row_derivatives, weigh
from zijax.engine.search import Optimum
from zijax.engine.status import Status
from zijax.engine.step import positive
from zijax.models.base import Model
from zijax.numerics.matrices import eigh
from zijax.terms.chunks import UsedChunks, sum_over_chunks
from zijax.terms.rows import Rows


def determined_root(optimum: Optimum) -> Float[Array, "p p"]:
    """R in the solver's coordinates, with zeros for the directions in the null space."""
    null = optimum.in_null_space & (optimum.status != Status.CONVERGED.code)
    root = optimum.basis / jnp.sqrt(positive(optimum.eigenvalues) * optimum.unit)
    return jnp.where(null, 0, root)


def score_products(
    model: Model,
    rows: Rows,
    coefficients: Float[Array, " p"],
    root: Float[Array, "p p"],
    used: UsedChunks = None,
) -> Float[Array, "p p"]:
    """RᵀMR, for frequency weights. It is additive over rows."""

    def of_chunk(chunk: Rows) -> Array:
        _, slopes, pairs = row_derivatives(model, chunk.y, chunk.predictors(coefficients))
        products = {(a, b): weigh(chunk.weights, slopes[a] * slopes[b]) for a, b in pairs}
        return jnp.asarray(chunk.cross_products_along(root, products))

    return sum_over_chunks(of_chunk, rows, used)


def symmetric_root(products: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The `widening` that turns the inverse information into the sandwich."""
    is_finite = jnp.isfinite(products).all()
    values, vectors = eigh(jnp.where(is_finite, products, 0))
    return jnp.where(is_finite, (vectors * jnp.sqrt(jnp.maximum(values, 0))) @ vectors.T, jnp.nan)
