"""The first-order bias of a maximum-likelihood estimate, after Cox and Snell.

With K the expected information and ℓ a row's log-density, Bartlett's identity turns their formula
into one that needs second derivatives only:

    bias = −½ K⁻¹ Σ E[∇ℓ · tr(K⁻¹(∇²ℓ + ∇ℓ ∇ℓᵀ))]

Autodiff and the expectation work on a row's few predictors; the designs come in afterwards.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zijax.engine.batch import Outcome, own_arrays, power_of_two_within
from zijax.engine.objective import row_derivatives
from zijax.engine.problem import Problem
from zijax.engine.status import Status
from zijax.families.base import Predictors, Values
from zijax.models.base import Model
from zijax.numerics import matrices
from zijax.numerics.summation import expect_products
from zijax.terms.rows import by_pair

_CHUNK = 2048
_CELLS_AT_ONCE = 4096
_FEWEST_DRAWS = 32

IDLE_INFORMATION = 1e-12
"""Under this, a direction moves nothing. An aliased term leaves such a one."""


def is_summed(model: Model) -> bool:
    """Whether expectations are exact sums over the support, and not averages over draws."""
    return model.discrete and not model.event_shape


def _features(model: Model, y: Values, at: Predictors) -> Float[Array, "features rows"]:
    """The score in each predictor, then the upper triangle of ∇²ℓ + ∇ℓ∇ℓᵀ."""
    parts = model.parts
    _, first, second = row_derivatives(model, y, at)
    pairs = [(parts[i], parts[j]) for i, j in zip(*np.triu_indices(len(parts)), strict=True)]
    bends = [second[a, b] + first[a] * first[b] for a, b in pairs]
    return jnp.stack([*(first[part] for part in parts), *bends])


def _moments(
    model: Model, at: Predictors, key: Array, draws: int, furthest: Array | float
) -> Float[Array, "rows k _"]:
    """The expected product of each score with each feature."""
    count, like = len(model.parts), at[model.parts[0]]
    features = count * (count + 3) // 2
    if is_summed(model):

        def at_count(value: Values) -> tuple[Values, Values]:
            y = jnp.full_like(like, value)
            log_prob = jnp.where(value > furthest, jnp.nan, model.log_prob(y, at))
            return log_prob, _features(model, y, at)

        return expect_products(at_count, features, model.mean(at))[:, :count]

    def add(index: Array, total: Array) -> Array:
        values = _features(model, model.sample(jax.random.fold_in(key, index), at), at)
        return total + values[:count, None] * values

    total = jax.lax.fori_loop(0, draws, add, jnp.zeros((count, features, len(like)), like.dtype))
    return jnp.moveaxis(total, -1, 0) / draws


def adjustment_at(
    model: Model,
    problem: Problem,
    coefficients: Float[Array, " p"],
    root: Float[Array, "p d"],
    key: Array,
    draws: int,
    furthest: Array | float = math.inf,
) -> tuple[Float[Array, "d d"], Float[Array, "d d"], Float[Array, " d"]]:
    """K, its inverse, and Firth's adjustment to the score, which is −K × bias.

    All are along the columns of `root`, which span the estimable directions and are well scaled.
    Aliased coefficients are 0. `draws` is the number over all rows. If a sum needs counts beyond
    `furthest`, the results are NaN.
    """
    parts, length = model.parts, len(problem.weights)
    rows, live = problem.rows(parts), problem.weights != 0
    at = rows.predictors(coefficients)
    # A row of zero weight takes a real row's values, so that it cannot prolong the sums.
    at = {name: jnp.where(live, values, values[live.argmax()]) for name, values in at.items()}
    size = length if length <= _CHUNK else math.gcd(length, _CHUNK)
    each_row = max(draws // length, _FEWEST_DRAWS)
    moments = jax.lax.map(
        lambda chunk: _moments(model, chunk[0], chunk[1], each_row, furthest),
        ({k: v.reshape(-1, size) for k, v in at.items()}, jax.random.split(key, length // size)),
    )
    moments = moments.reshape(length, len(parts), -1) * problem.weights[:, None, None]

    whitened = jnp.stack([move.T for move in rows.moves(root.T).values()], axis=1)
    information = rows.cross_products_along(root, by_pair(parts, moments))
    inverse = matrices.inverse(information + jnp.diag(jnp.diagonal(information) < IDLE_INFORMATION))
    left, right = np.triu_indices(len(parts))
    variances = jnp.einsum("nap,pq,nbq->nab", whitened, inverse, whitened)[:, left, right]
    pull = jnp.einsum("naf,nf->na", moments[..., len(parts) :], variances * (2 - (left == right)))
    return information, inverse, 0.5 * jnp.einsum("nap,na->p", whitened, pull)


@eqx.filter_jit
def first_order_bias(
    model: Model,
    problem: Problem,
    coefficients: Float[Array, " p"],
    root: Float[Array, "p _directions"],
    key: Array,
    draws: int,
) -> Float[Array, " p"]:
    """The bias at these coefficients. The arguments are those of `adjustment_at`."""
    _, inverse, adjustment = adjustment_at(model, problem, coefficients, root, key, draws)
    return -root @ inverse @ adjustment


@eqx.filter_jit
def correct_block(model: Model, block: Problem, outcome: Outcome, root: Array) -> Outcome:
    """A block's estimates less their bias. A fit that has not converged has no correction."""
    own, shared = eqx.partition(block, own_arrays(block))
    converged = (outcome.status == Status.CONVERGED.code)[:, None]
    coefficients = jnp.where(converged, jnp.where(outcome.aliased, 0, outcome.params), jnp.nan)

    def bias_of(fit: tuple) -> Array:
        own, coefficients, root = fit
        # A key that depends on the data keeps the errors of the replicates' averages independent.
        key = jax.random.fold_in(jax.random.key(0), (own.y.sum() * 4096 % 2**32).astype(jnp.uint32))
        return first_order_bias(model, eqx.combine(own, shared), coefficients, root, key, 1 << 15)

    fits, length = block.y.shape[:2]
    together = power_of_two_within(_CELLS_AT_ONCE // length, fits)
    params = outcome.params - jax.lax.map(bias_of, (own, coefficients, root), batch_size=together)
    return outcome._replace(params=params, bse=jnp.where(jnp.isnan(params), jnp.nan, outcome.bse))
