"""A mixture's information where it has run out of extra zeros, and the standard errors from that.

Where γ has run to −∞, the likelihood is flat in γ, and the observed information treats the absence
of extra zeros as known. But the data only estimated it, and few extra zeros look much like a lower
mean. On the scale of the rate t = −log(1 − σ(γ)) the limit is the ordinary point t = 0, and the
information there shows how far the other coefficients would move with t.

Under another link, σ is that link's F. Each γ below is a logit, and stands for the same chance.
"""

import math
from collections.abc import Container, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zijax.engine.objective import Evaluation, RowDerivatives, row_derivatives, sum_derivatives
from zijax.engine.step import null_directions, squared_lengths
from zijax.families.base import Predictors, Values
from zijax.families.links import LINKS, LOGIT, ChanceLink
from zijax.models.base import Model
from zijax.numerics.matrices import eigh
from zijax.terms.chunks import UsedChunks, sum_over_chunks
from zijax.terms.rows import Rows

# dt/dγ is σ(γ). Rows with a smaller chance of an extra zero than this are given this slope, so
# that every row's rate can move. Calibration on real genes changes little from 0.05 to 0.1.
_LEAST_SLOPE = 0.07
_VANISHED = -6.0  # The γ below which a row may be on its way to −∞.
_NO_RATE = -12.0  # And that below which a group's effect on it changes nothing.
_RIDGE = 1e-4  # Holds still the runaway directions that have no information on any scale.
_INVOLVED = 1e-4  # Of a null direction's squared length. A smaller share in a part is leakage.
_WIDEST = 1e4  # The most by which a variance is multiplied.


def mixing_link(model: Model, part: str) -> ChanceLink:
    """The link of a mixing part. One that has no name is taken to be near the logit."""
    return LINKS.get(model.link_name(part) or "logit", LOGIT)


def resolvable(link: ChanceLink, gamma: Values) -> Values:
    """γ, raised to where its derivatives can still be divided by σ(γ)². The rate barely changes."""
    return jnp.maximum(gamma, link.level(0.4 * math.log(float(jnp.finfo(gamma.dtype).eps))))


def on_rate_scale(
    derivatives: RowDerivatives, part: str, link: ChanceLink, gamma: Values
) -> RowDerivatives:
    """Derivatives in one part's γ, as derivatives in its rate t."""
    values, first, second = derivatives
    slope, bend = link.rate_slopes(gamma)
    second = second | {(part, part): second[part, part] - bend * first[part]}
    return _rescaled((values, first, second), part, 1 / slope)


def _rescaled(derivatives: RowDerivatives, part: str, factor: Values) -> RowDerivatives:
    values, first, second = derivatives
    scaled = {pair: each * factor ** pair.count(part) for pair, each in second.items()}
    return values, first | {part: first[part] * factor}, scaled


def rare_rows(model: Model, at: Predictors, varying: Container[str] = ()) -> dict[str, Values]:
    """For each mixing part, the rows whose rate is to be freed.

    A part that is `varying` by group loses its effects there, so it needs rows that have no rate.
    """

    def is_rare(part: str) -> Values:
        link = mixing_link(model, part)
        if part in varying:
            return at[part] < link.level(_NO_RATE)
        return link.chances(at[part])[0] < _LEAST_SLOPE

    return {part: is_rare(part) for part in model.mixing_parts}


def _least_slope(link: ChanceLink, like: Values) -> Values:
    """dt/dγ where the chance of an extra zero is `_LEAST_SLOPE`."""
    if link is LOGIT:
        return jnp.full_like(like, _LEAST_SLOPE)
    gamma = link.level(math.log(_LEAST_SLOPE / (1 - _LEAST_SLOPE)))
    return jnp.full_like(like, link.rate_slopes(jnp.full((), gamma, like.dtype))[0])


def vanished_weight(model: Model, at: Predictors, weights: Values) -> Float[Array, ""]:
    """The weight of the rows that have no extra zeros."""
    levels = {part: mixing_link(model, part).level(_VANISHED) for part in model.mixing_parts}
    each = (jnp.where(at[part] < level, weights, 0).sum() for part, level in levels.items())
    return sum(each, jnp.zeros((), weights.dtype))


def with_rates_freed(
    model: Model, y: Values, at: Predictors, rows: Mapping[str, Values]
) -> RowDerivatives:
    """Each row's derivatives, on the scale of the rate in the `rows` flagged for each part."""
    links = {part: mixing_link(model, part) for part in rows}
    raised = {k: jnp.where(rare, resolvable(links[k], at[k]), at[k]) for k, rare in rows.items()}
    at = {**at, **raised}
    derivatives = row_derivatives(model, y, at)
    for part, is_rare in rows.items():
        freed = on_rate_scale(derivatives, part, links[part], at[part])
        freed = _rescaled(freed, part, _least_slope(links[part], at[part]))
        derivatives = jax.tree.map(lambda a, b, c=is_rare: jnp.where(c, a, b), freed, derivatives)
    return derivatives


def evaluate_freed(
    model: Model,
    rows: Rows,
    coefficients: Float[Array, " p"],
    used: UsedChunks = None,
) -> tuple[Evaluation, Float[Array, ""]]:
    """A pass in which every row's rate can move, and the weight of the rows that have none."""

    def evaluate_chunk(chunk: Rows) -> tuple[Evaluation, Array]:
        at = chunk.predictors(coefficients)
        per_row = with_rates_freed(model, chunk.y, at, rare_rows(model, at))
        return sum_derivatives(chunk, per_row), vanished_weight(model, at, chunk.weights)

    return sum_over_chunks(evaluate_chunk, rows, used)


def runs_away_in(
    basis: Float[Array, "p p"], eigenvalues: Float[Array, " p"], chosen: Bool[Array, " p"]
) -> Bool[Array, ""]:
    """Whether a direction that has no information moves any of the chosen coefficients."""
    squares = basis * basis
    share = jnp.where(chosen[:, None], squares, 0).sum(axis=0) / squares.sum(axis=0)
    return (null_directions(basis, eigenvalues) & (share > _INVOLVED)).any()


def widening_for(
    basis: Float[Array, "p p"], eigenvalues: Float[Array, " p"], freed: Float[Array, "p p"]
) -> Float[Array, "p p"]:
    """The symmetric W that turns the limiting model's covariance RRᵀ into RWWRᵀ.

    That is the inverse of the `freed` information in each direction where it is the larger, and
    unchanged in the others.
    """
    null: Array = null_directions(basis, eigenvalues)
    # One standard error along each determined direction, and unit length along the others.
    directions = basis * jax.lax.rsqrt(jnp.where(null, squared_lengths(basis), eigenvalues))
    information = directions.T @ freed @ directions + jnp.diag(null * _RIDGE).astype(basis.dtype)
    identity = jnp.eye(len(null), dtype=basis.dtype)
    is_finite = jnp.isfinite(information).all()
    information = jnp.where(is_finite, information, identity)

    # What is left for the determined directions once the others are estimated: a Schur complement.
    values, vectors = eigh(jnp.where(null & null[:, None], information, identity))
    crossed = jnp.where(null & ~null[:, None], information, 0) @ vectors
    left = information - (crossed / jnp.maximum(jnp.abs(values), _RIDGE)) @ crossed.T
    shares, axes = eigh(jnp.where(null | null[:, None], identity, left))
    # Away from a stationary point the curvature can be negative. Its size still sets the scale.
    widening = (axes * jax.lax.rsqrt(jnp.clip(jnp.abs(shares), 1 / _WIDEST, 1))) @ axes.T
    return jnp.where(null | null[:, None], identity, widening)
