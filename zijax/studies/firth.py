"""Firth's mean bias reduction: the root of the score plus an adjustment of −K × Cox–Snell's bias.

The adjusted score is in general the gradient of nothing, so the solver's climb does not apply.
Each step is Fisher scoring's, times a length that the change in the last step suggests.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zijax.engine.batch import Outcome, own_arrays, replace_chosen, take
from zijax.engine.lanes import power_of_two_within
from zijax.engine.objective import row_derivatives, weigh
from zijax.engine.problem import Problem, pack_problem, scale_problem
from zijax.engine.status import Status
from zijax.engine.totals import default_start, sum_totals
from zijax.errors import InputError
from zijax.models.base import Model
from zijax.models.pseudo import require_likelihood
from zijax.numerics.matrices import never_stacked
from zijax.studies.cox_snell import IDLE_INFORMATION, adjustment_at, is_summed
from zijax.terms.scaling import join_scalings

_DECREMENT = 1e-16  # The step that is left is then 1e-8 of a standard error.
_LONGEST_MOVE = 2.0  # Of any row's predictor in a step. Far out, the information vanishes.
_SHORTEST, _LONGEST = 0.05, 8.0  # Multiples of Fisher scoring's step.
# Where there is no root, the steps head for ever longer tails, each dearer to sum than the last.
# So the sums stop at a multiple of the largest count, and the search after a few steps too far.
_TAIL_MULTIPLE, _TAIL_MARGIN, _MOST_RETREATS = 100, 10, 6
_CELLS_AT_ONCE = 256  # Fits that go together wait for the slowest, so they are few.


class Reduced(NamedTuple):
    """A bias-reduced fit."""

    coefficients: Float[Array, " p"]
    """NaN where aliased."""
    root: Float[Array, "p p"]
    """R with RRᵀ the inverse expected information."""
    llf: Float[Array, ""]
    converged: Bool[Array, ""]


class _Scoring(NamedTuple):
    """The iteration's state, in internal coordinates. `move` from `at` is tried next."""

    at: Array
    move: Array
    score: Array
    covariance: Array
    decrement: Array
    steps: Array
    retreats: Array


def require_summed(model: Model) -> None:
    """Refuse a model whose expectations are averages over draws, which have no exact root."""
    require_likelihood(model, "Firth's method")
    if not is_summed(model):
        raise InputError(
            f"Firth's method needs a model of one count response, and not ({model.name}). Use "
            '"cox_snell".'
        )


@eqx.filter_jit
def reduce_bias(
    model: Model, problem: Problem, start: Float[Array, " p"], max_steps: Int[Array, ""]
) -> Reduced:
    """Solve the adjusted score equations. A start of NaN asks for the solver's default."""
    scalings = scale_problem(model, problem)
    scaling, rows = join_scalings(list(scalings.values())), problem.rows(model.parts)
    totals, basis = sum_totals(model, pack_problem(model, problem, scalings)), scaling.to_user
    default = jnp.nan_to_num(default_start(model, totals), posinf=0, neginf=0)
    start = jnp.where(jnp.isnan(start).any(), default, scaling.to_internal @ start)
    is_valid = (totals.faults == 0) & (totals.weight > 0)
    furthest = _TAIL_MULTIPLE * (jnp.where(rows.weights != 0, rows.y, 0).max() + _TAIL_MARGIN)

    def longest_move(step: Array) -> Array:
        moves = jnp.stack(list(rows.moves(basis @ step).values()))
        return jnp.where(problem.weights != 0, jnp.abs(moves), 0).max()

    def advance(state: _Scoring) -> _Scoring:
        at = state.at + state.move
        # One count response is summed over, so no key or number of draws is used.
        information, covariance, adjustment = adjustment_at(
            model, problem, basis @ at, basis, jax.random.key(0), 0, furthest
        )
        slopes = row_derivatives(model, rows.y, rows.predictors(basis @ at))[1]
        weighted = {part: weigh(rows.weights, each) for part, each in slopes.items()}
        score = basis.T @ rows.column_sums(weighted) + adjustment
        step = covariance @ score
        # The last move met this much curvature, where Fisher scoring expected the information's.
        met, expected = state.move @ (state.score - score), state.move @ information @ state.move
        length = jnp.where(met > 0, jnp.clip(expected / met, _SHORTEST, _LONGEST), 1)
        move = step * jnp.minimum(length, _LONGEST_MOVE / longest_move(step))
        informed = (jnp.diagonal(information) >= IDLE_INFORMATION) | ~scaling.free
        is_sound = jnp.isfinite(move).all() & informed.all() & (score @ step >= 0)
        taken = _Scoring(at, move, score, covariance, score @ step, state.steps + 1, state.retreats)
        # With no earlier point to go back towards, there is nothing more to try.
        retreats = jnp.where(state.steps == 0, _MOST_RETREATS, state.retreats + 1)
        halved = state._replace(move=state.move / 2, steps=state.steps + 1, retreats=retreats)
        return jax.tree.map(lambda new, old: jnp.where(is_sound, new, old), taken, halved)

    def is_unfinished(state: _Scoring) -> Array:
        may_go_on = (state.steps < max_steps) & (state.retreats < _MOST_RETREATS)
        return is_valid & (state.decrement > _DECREMENT) & may_go_on

    still, far = jnp.zeros_like(start), jnp.full((), jnp.inf, start.dtype)
    none = jnp.zeros_like(max_steps)
    first = _Scoring(start, still, still, jnp.diag(still + 1), far, none, none)
    last = jax.lax.while_loop(is_unfinished, advance, first)
    coefficients = basis @ last.at
    kernel = weigh(rows.weights, model.log_kernel(rows.y, rows.predictors(coefficients))).sum()
    root = basis @ never_stacked(jnp.linalg.cholesky)(last.covariance)
    converged = (last.decrement <= _DECREMENT) & jnp.isfinite(root).all()
    coefficients = jnp.where(scaling.aliased, jnp.nan, coefficients)
    return Reduced(coefficients, root, kernel + totals.constant, converged)


@eqx.filter_jit
def reduce_block(
    model: Model, block: Problem, outcome: Outcome, max_steps: Int[Array, ""]
) -> tuple[Outcome, Float[Array, "fits p p"]]:
    """A block's bias-reduced fits and their covariance roots, from its maximum-likelihood ones."""
    own, shared = eqx.partition(block, own_arrays(block))
    (fits, length), width = block.y.shape, outcome.params.shape[1]
    is_finite = (outcome.status == Status.CONVERGED.code)[:, None]
    starts = jnp.where(is_finite, jnp.where(outcome.aliased, 0, outcome.params), jnp.nan)

    def flattened(fit: Array) -> Array:
        found = reduce_bias(model, eqx.combine(take(own, fit), shared), starts[fit], max_steps)
        return jnp.concatenate([jnp.ravel(each).astype(starts.dtype) for each in found])

    # The solver takes no step for padding, for too few rows, or for responses that are all at an
    # end of their range. Only the last have a bias-reduced fit.
    ends = [0] if block.trials is None else [0, block.trials]
    at_end = jnp.stack([((block.y == end) | (block.weights == 0)).all(axis=1) for end in ends])
    chosen = (outcome.steps > 0) | (at_end.any(axis=0) & (outcome.nobs >= width))
    together = power_of_two_within(_CELLS_AT_ONCE // length, fits)
    blank = jnp.full((fits, width * (width + 1) + 2), jnp.nan, starts.dtype)
    found = replace_chosen(blank, chosen, flattened, together)
    params, roots, llf, converged = jax.lax.split(found, [width, width * width, 1, 1], axis=1)
    roots, solved = roots.reshape(fits, width, width), converged == 1
    failure = jnp.maximum(outcome.status, Status.MAX_STEPS.code)
    return outcome._replace(
        params=jnp.where(solved, params, jnp.nan),
        bse=jnp.where(solved & ~outcome.aliased, jnp.linalg.norm(roots, axis=2), jnp.nan),
        llf=jnp.where(solved, llf, jnp.nan)[:, 0],
        status=jnp.where(solved[:, 0], Status.CONVERGED.code, failure),
    ), roots
