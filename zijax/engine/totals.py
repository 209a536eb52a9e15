"""The one pass over the data that comes before Newton: totals, validity and the default start."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from zijax.engine import tolerances
from zijax.engine.objective import weigh
from zijax.models.base import Model
from zijax.models.limited import without_limits
from zijax.terms.chunks import UsedChunks, sum_over_chunks
from zijax.terms.rows import Rows
from zijax.terms.structure import Structure

VARIANCES = "(variances)"
"""Stands as a part for the variance parameters of group terms, which follow the coefficients."""


class Totals(NamedTuple):
    """Weighted sums over rows, and so additive."""

    weight: Float[Array, ""]
    rows: Float[Array, ""]
    """The number with a positive weight."""
    faults: Float[Array, ""]
    """The number with a negative weight, or with weight and a response outside the support."""
    constant: Float[Array, ""]
    """The part of the log-likelihood that no coefficient changes."""
    statistics: dict[str, Float[Array, ""]]
    columns: dict[str, Float[Array, " _p"]]
    offsets: dict[str, Float[Array, " _p"]]
    """Each column times the part's offset."""
    squares: dict[str, Float[Array, " _p"]]
    """Each column's square, over the rows with a positive weight, and not weighted."""


def _chunk_totals(model: Model, chunk: Rows) -> Totals:
    weights = chunk.weights
    faulty = ~(weights >= 0) | ((weights > 0) & ~model.in_support(chunk.y, chunk.trials))
    statistics = model.start_statistics(chunk.y, chunk.trials)
    terms = [model.log_constant(chunk.y, chunk.trials), *statistics.values()]
    present, faulty = (flags.astype(weights.dtype) for flags in (weights > 0, faulty))
    per_row = [weights, present, faulty, *(weigh(weights, term) for term in terms)]
    weight, rows, faults, constant, *sums = chunk.sum_each(per_row)
    dense = {term.part: term.columns for term in chunk.dense_terms}
    offsets = without_limits(chunk.offsets)
    return Totals(
        weight,
        rows,
        faults,
        constant,
        dict(zip(statistics, sums, strict=True)),
        {part: chunk.sum_rows(columns, weights) for part, columns in dense.items()},
        {k: chunk.sum_rows(dense[k], weigh(weights, v)) for k, v in offsets.items()},
        {part: chunk.sum_rows(columns * columns, present) for part, columns in dense.items()},
    )


def sum_totals(model: Model, rows: Rows, used: UsedChunks = None) -> Totals:
    """Sum what the solver needs to know before it starts."""
    return sum_over_chunks(lambda chunk: _chunk_totals(model, chunk), rows, used)


def with_variances(totals: Totals, structure: Structure) -> Totals:
    """The totals with a column for each variance parameter. The standard deviations' are 1."""
    is_deviation = jnp.arange(structure.width) < structure.size
    return totals._replace(
        columns=totals.columns | {VARIANCES: jnp.where(is_deviation, totals.weight, 0)},
        squares=totals.squares | {VARIANCES: jnp.full(structure.width, totals.rows)},
    )


def solved_parts(model: Model, totals: Totals) -> tuple[str, ...]:
    """The model's parts, and then any variances, in the order of the solver's parameters."""
    return (*model.parts, VARIANCES) if VARIANCES in totals.columns else model.parts


def statistic_means(totals: Totals) -> dict[str, Float[Array, ""]]:
    """The weighted means of the model's start statistics."""
    return {name: total / totals.weight for name, total in totals.statistics.items()}


def column_sizes(model: Model, totals: Totals) -> Float[Array, " p"]:
    """Each internal column's root mean square over the rows, and at least 1.

    Weighted, it is 1. It is far more where a column rests on rows of very little weight.
    """
    squares = jnp.concatenate([totals.squares[part] for part in solved_parts(model, totals)])
    return jnp.sqrt(jnp.maximum(squares / totals.rows, 1))


def default_start(model: Model, totals: Totals) -> Float[Array, " p"]:
    """Internal coefficients that bring each predictor nearest to the model's starting value."""
    levels = {**model.start(statistic_means(totals)), VARIANCES: tolerances.FIRST_DEVIATION}
    # The columns are orthonormal, so least squares is a projection.
    parts = solved_parts(model, totals)
    sums = [levels[k] * totals.columns[k] - totals.offsets.get(k, 0) for k in parts]
    return jnp.concatenate(sums) / totals.weight
