"""A block of mixed fits. Each costs so many passes that a CPU simply takes them in turn.

An accelerator takes them together, in lanes, and returns their states when too many are idle.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zijax.engine.batch import (
    Effort,
    GroupOutcome,
    Outcome,
    outcome_of,
    over_fits,
    own_arrays,
    take,
)
from zijax.engine.lanes import can_afford, earnings
from zijax.engine.mixed.fit import MixedFit, MixedProblem, mixed_problem
from zijax.engine.mixed.search import Accuracy, Loop
from zijax.engine.problem import Problem, own_settings, scale_problem
from zijax.engine.status import Status, has_null_space, reached_maximum
from zijax.models.base import Model
from zijax.numerics.arrays import choose
from zijax.terms.factors import Factors
from zijax.terms.narrow import narrow_if_few
from zijax.terms.scaling import Scaling
from zijax.terms.structure import Structure

_FITS_IN_TURN, _FITS_TOGETHER = 8, 1024  # The most in a block: on a CPU, and elsewhere.
_MOST_VALUES = 1 << 23  # In one array of a block, such as each row's move with each parameter.


def block_size(example: Problem, structure: Structure, *, in_turn: bool) -> int:
    """The most fits in a block."""
    width = sum(design.shape[-1] for design in example.designs.values()) + structure.width
    *others, largest = sorted(q * n for q, n in Factors(structure, example.groups).shapes)
    values = width * example.y.shape[1] + largest * sum(others)
    return max(min(_FITS_IN_TURN if in_turn else _FITS_TOGETHER, _MOST_VALUES // values), 1)


def has_estimate(outcome: Outcome, structure: Structure) -> Bool[np.ndarray, "fits p"]:
    """Flags for the parameters that have a standard error, or are estimated at a limit.

    A variance of 0 or a correlation of ±1 is an estimate. A correlation with a constant is not.
    """
    flags, first = np.isfinite(np.asarray(outcome.bse)), outcome.bse.shape[1] - structure.width
    values = np.asarray(outcome.params)[:, first:]
    limits = np.arange(structure.width) >= structure.size
    flags[:, first:] |= (np.abs(values) == limits) & reached_maximum(outcome.status)[:, None]
    return flags


def _is_too_small(problem: Problem, structure: Structure, fewest: Array) -> Bool[Array, ""]:
    """Whether there are too few observations, or some factor has under two levels."""
    present = (problem.weights != 0).astype(problem.weights.dtype)
    factors = Factors(structure, problem.groups).indicators
    levels = jnp.stack([jnp.count_nonzero(each.transposed_times(present)) for each in factors])
    return (jnp.maximum(present.sum(), problem.weights.sum()) < fewest) | (levels < 2).any()


class Task(NamedTuple):
    """What is the same for every fit."""

    model: Model
    structure: Structure
    quadrature: int | str
    scalings: dict[str, Scaling]
    """Of the parts in which every fit has the same one."""
    effort: Effort


def _set_up(task: Task, problem: Problem) -> MixedProblem:
    model, structure, quadrature, shared, effort = task
    too_small = _is_too_small(problem, structure, effort.fewest)
    problem = replace(problem, y=jnp.where(too_small, jnp.nan, problem.y))
    scalings = shared if len(shared) == len(model.parts) else scale_problem(model, problem) | shared
    limits = effort.starts, effort.max_steps
    mixed = mixed_problem(model, problem, structure, quadrature, scalings, effort.start, limits)
    return mixed._replace(rows=narrow_if_few(mixed.rows))


def _outcome_of(fit: MixedFit) -> Outcome:
    optimum, estimates, variances = fit.reported
    # A slope that is aliased in these rows has no variance to estimate, and `fit` refuses it.
    usable = fit.effect_basis.any(axis=0).all()
    status = jnp.where(usable, optimum.status, Status.INVALID.code)
    optimum = optimum._replace(status=status, llf=jnp.where(usable, optimum.llf, jnp.nan))
    estimates = estimates._replace(
        coefficients=jnp.where(usable, estimates.coefficients, jnp.nan),
        estimable=estimates.estimable & usable,
    )
    nodes, *changes = fit.found.accuracy
    groups = GroupOutcome(
        Accuracy(nodes, *(jnp.where(usable, each, jnp.nan) for each in changes)),
        singular=variances.singular.any() & reached_maximum(status),
        has_null_space=has_null_space(fit.found.optimum.status) & usable,
    )
    return outcome_of(optimum, fit.scaling, fit.totals, estimates)._replace(groups=groups)


def fit_in_turn(task: Task, block: Problem, count: Int[Array, ""]) -> Outcome:
    """The first `count` fits, and zeros for the rest."""

    def fit(problem: Problem) -> Outcome:
        with own_settings():
            return _outcome_of(_set_up(task, problem).fit())

    own, common = eqx.partition(block, own_arrays(block))
    # jit makes the shape query and the loop share one trace.
    fit_at = jax.jit(lambda place: fit(eqx.combine(take(own, place), common)), inline=True)

    def fill(place: Int[Array, ""], outcomes: Outcome) -> Outcome:
        return jax.tree.map(lambda every, one: every.at[place].set(one), outcomes, fit_at(place))

    first, shapes = jnp.zeros_like(count), fit_at.eval_shape(count)
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(block.y), *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(first, count, fill, blank)


def begin_lanes(task: Task, block: Problem) -> Loop:
    """Each fit's state before its first pass."""
    with own_settings():
        return over_fits(lambda problem: _set_up(task, problem).begin(), block)


class LaneProgress(NamedTuple):
    """An outcome means nothing until its fit is done."""

    outcome: Outcome
    loops: Loop
    rounds: Int[Array, ""]
    """The passes that the lanes made."""
    credit: Float[Array, ""]


def run_lanes(
    task: Task, block: Problem, loops: Loop, least: Int[Array, ""], credit: Float[Array, ""]
) -> LaneProgress:
    """Advance all the fits until fewer than `least` are running, or the credit runs out."""
    lanes = len(block.y)

    def count_busy(loop: Loop) -> Int[Array, ""]:
        return jax.lax.psum((~loop.order.done).astype(jnp.int32), "lanes")

    def goes_on(carry: tuple[Loop, Array, Array]) -> Bool[Array, ""]:
        busy = count_busy(carry[0])
        return (busy >= least) & can_afford(carry[2], busy, lanes)

    def run(given: Problem, loop: Loop) -> LaneProgress:
        problem = _set_up(task, given)

        def step(carry: tuple[Loop, Array, Array]) -> tuple[Loop, Array, Array]:
            loop, rounds, credit = carry
            after = choose(loop.order.done, loop, problem.take_pass(loop))
            return after, rounds + 1, credit + earnings(count_busy(loop), lanes)

        loop, *counts = jax.lax.while_loop(goes_on, step, (loop, jnp.int32(0), credit))
        return LaneProgress(_outcome_of(problem.conclude(loop)), loop, *counts)

    axes = LaneProgress._make((0, 0, None, None))
    with own_settings():
        return over_fits(run, block, loops, axis_name="lanes", out_axes=axes)
