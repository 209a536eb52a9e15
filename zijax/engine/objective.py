"""The log-likelihood, score and observed information, by autodiff in each row's predictors."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zijax.engine import tolerances
from zijax.families.base import Distribution, Predictors, Values, role_of
from zijax.families.base import slopes as slopes_in
from zijax.numerics.arrays import AnyArray, namespace
from zijax.numerics.fusion import in_one_loop
from zijax.terms.chunks import UsedChunks, sum_over_chunks
from zijax.terms.rows import Rows

RowDerivatives = tuple[Values, dict[str, Values], dict[tuple[str, str], Values]]

_STRANDS = 4


class Evaluation(NamedTuple):
    """The log-likelihood less its constant, and its derivatives. Additive over rows."""

    value: AnyArray
    score: AnyArray
    information: AnyArray


def _row_slopes(
    model: Distribution, y: Values, at: Predictors, wanted: Sequence[str]
) -> tuple[dict[str, Values], Values]:
    """Each row's derivative in each wanted predictor, and its log-kernel."""

    def kernel(free: Predictors) -> Values:
        return model.log_kernel(y, {**at, **free})

    slopes, values = {}, jnp.zeros(())
    for name in (name for name in wanted if at[name].ndim == 0):
        values, slopes[name] = jax.jvp(kernel, ({name: at[name]},), ({name: _ones(at[name])},))
    if varying := {name: at[name] for name in wanted if at[name].ndim > 0}:
        # Rows are independent, so the gradient of their sum holds each row's own derivative.
        values, pull_back = jax.vjp(kernel, varying)
        slopes.update(pull_back(_ones(values))[0])
    return slopes, values


def _ones(like: Values) -> Values:
    return jnp.ones(like.shape, like.dtype)


def row_derivatives(
    model: Distribution, y: Values, at: Predictors, parts: Sequence[str] | None = None
) -> RowDerivatives:
    """Each row's log-kernel, and its first and second derivatives in all or some predictors.

    Second derivatives are keyed by pairs of parts in the model's order. A predictor is a scalar
    or has one element for each row; work that depends on scalars alone is done once.
    """
    if parts is None and (multiplied := model._added_to_zero(at)):
        return _through_zero(model, y, at, multiplied)
    model, position = model._only_at(at), model.parts.index
    order = sorted(parts or model.parts, key=lambda name: at[name].ndim)
    values, first, second = jnp.zeros(()), {}, {}
    for index, name in enumerate(order):
        # Seeding one predictor at a time leaves the others' tangents as symbolic zeros.
        slopes, curvatures, kernel = jax.jvp(
            lambda x, name=name, index=index: _row_slopes(model, y, {**at, name: x}, order[index:]),
            (at[name],),
            (_ones(at[name]),),
            has_aux=True,
        )
        if index == 0:
            values, first = kernel, slopes
        for other, curvature in curvatures.items():
            second[min(name, other, key=position), max(name, other, key=position)] = curvature
    return values, first, second


def _through_zero(
    model: Distribution, y: Values, at: Predictors, multiplied: Mapping[str, Values]
) -> RowDerivatives:
    """Derivatives in parts that only add to γ, by the chain rule from those in γ.

    A learned type has many, and autodiff would trace the whole density for each pair of them.
    """
    others = [part for part in model.parts if part not in multiplied]
    values, first, second = row_derivatives(model, y, at, others)
    _, changes = slopes_in(model._added_to_zero, at, others)

    def pair(*parts: str) -> tuple[str, str]:
        return min(parts, key=model.parts.index), max(parts, key=model.parts.index)

    for part, factor in multiplied.items():
        first[part] = first["zero"] * factor
        for other, change in zip(others, changes[part], strict=True):
            second[pair(other, part)] = (
                second[pair(other, "zero")] * factor + first["zero"] * change
            )
        for other, own in multiplied.items():
            second[pair(other, part)] = second["zero", "zero"] * factor * own
    return values, first, second


def weigh(weights: AnyArray, values: AnyArray) -> AnyArray:
    """weights × values, where a row of zero weight gives 0 even if its value is not finite."""
    return namespace(weights, values).where(weights == 0, 0, weights * values)


def _sum_in_stages(values: Float[Array, " rows"]) -> Float[Array, ""]:
    """A sum that stays within `tolerances.NOISE_ULPS`, even if a program adds its terms in turn."""
    length = values.shape[0]
    if values.ndim != 1 or not isinstance(length, int) or length % _STRANDS:
        return values.sum()
    first, *others = jnp.split(values, _STRANDS)
    return sum(others, first).sum()


def sum_derivatives(rows: Rows, derivatives: RowDerivatives) -> Evaluation:
    """Weigh each row's derivatives, and carry them to the coefficients. NumPy or JAX."""
    weighted = jax.tree.map(lambda leaf: weigh(rows.weights, leaf), derivatives)
    on_host = namespace(weighted[0]) is np
    values, first, second = weighted if on_host else in_one_loop(weighted)
    value = values.sum() if on_host else _sum_in_stages(values)
    return Evaluation(value, rows.column_sums(first), -rows.cross_products(second))


def with_least_curvature(derivatives: RowDerivatives) -> RowDerivatives:
    """Keep some curvature in the rows that a zero part fits so badly that their loss is straight.

    Such rows can pull equally both ways, and leave a plateau with a finite maximum. Without this
    it would look like a run to infinity, on which each row's slope vanishes with its curvature.
    """
    values, first, second = derivatives
    for part in (part for part in first if role_of(part) == "zero"):
        least, own = tolerances.least_curvature(values.dtype) * first[part] ** 2, second[part, part]
        second = second | {(part, part): jnp.where(jnp.abs(own) < least, -least, own)}
    return values, first, second


def evaluate(
    model: Distribution, rows: Rows, coefficients: Float[Array, " p"], used: UsedChunks = None
) -> Evaluation:
    """One pass over packed rows."""

    def evaluate_chunk(chunk: Rows) -> Evaluation:
        per_row = row_derivatives(model, chunk.y, chunk.predictors(coefficients))
        return sum_derivatives(chunk, with_least_curvature(per_row))

    return sum_over_chunks(evaluate_chunk, rows, used)
