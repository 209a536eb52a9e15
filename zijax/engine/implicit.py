"""Derivatives of a fit in its inputs, by the implicit function theorem.

The solver runs on inputs that carry no derivatives. Its results are then tied back to the inputs by
rules that run only when a derivative is asked for. At a maximum the score s(θ, x) is zero, so
dθ = H⁻¹ ∂s/∂x dx. The rule for θ calls θ again, which makes derivatives of every order right.

A fit does not depend on the internal coordinates, so they are held fixed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zijax.engine.estimates import Estimates
from zijax.engine.objective import row_derivatives
from zijax.engine.problem import Problem, own_settings
from zijax.engine.search import Optimum
from zijax.engine.sharding import Devices
from zijax.engine.status import Status, reached_maximum
from zijax.engine.step import positive
from zijax.models.base import Model
from zijax.numerics.arrays import Tree
from zijax.numerics.matrices import inverse
from zijax.terms.rows import Rows
from zijax.terms.scaling import Scaling, bases_of, column_penalties, join_scalings
from zijax.terms.spreads import Spread

Inputs = tuple[Model, Problem]


class Outputs(NamedTuple):
    """The results that have derivatives, on the user's scale."""

    coefficients: Float[Array, " p"]
    covariance: Float[Array, "p p"]
    llf: Float[Array, ""]


class Anchor(NamedTuple):
    """What the solver found. None of it carries a derivative."""

    optimum: Optimum
    estimates: Estimates
    spreads: dict[str, Spread]
    scalings: dict[str, Scaling]
    devices: Devices


class _Local(NamedTuple):
    """A fit's surroundings, in internal coordinates."""

    rows: Rows
    penalty: Float[Array, "p p"]
    model: Model


class _Fixed(NamedTuple):
    """What stays fixed as the inputs move."""

    coefficients: Float[Array, " p"]
    directions: Float[Array, "p p"]
    """The ways in which the estimate may move, each one standard error long. Others are zero."""
    filler: Float[Array, "p p"]
    """Information for the directions that have none, which makes the matrix invertible."""
    usable: Bool[Array, " n"]
    devices: Devices


def _map_floats(function: Callable[[Array], Array], tree: Tree) -> Tree:
    return jax.tree.map(lambda x: function(x) if eqx.is_inexact_array(x) else x, tree)


def frozen(tree: Tree) -> Tree:
    """The same values, with no derivatives."""
    return _map_floats(jax.lax.stop_gradient, tree)


def _only_if(condition: Array, tree: Tree) -> Tree:
    """The same values, with derivatives only on a condition. It stops a NaN in either mode."""
    return _map_floats(lambda x: jnp.where(condition, x, jax.lax.stop_gradient(x)), tree)


def _localise(inputs: Inputs, anchor: Anchor) -> _Local:
    model, problem = inputs
    ridge = [column_penalties(anchor.spreads[k], problem.penalty[k]) for k in model.parts]
    to_user = _joined(model, anchor).to_user
    penalty = (to_user.T * jnp.concatenate(ridge)[None]) @ to_user
    return _Local(problem.rows(model.parts).in_basis(bases_of(anchor.scalings)), penalty, model)


def _joined(model: Model, anchor: Anchor) -> Scaling:
    return join_scalings([anchor.scalings[part] for part in model.parts])


def _weigh(local: _Local, fixed: _Fixed, values: Array) -> Array:
    """Unlike the solver's product, this has a derivative in a weight of zero."""
    return local.rows.weights * jnp.where(fixed.usable, values, 0)


def _own_llf(local: _Local, fixed: _Fixed, coefficients: Array) -> Array:
    """The log-likelihood of this device's rows."""
    values = local.model.log_prob(local.rows.y, local.rows.predictors(coefficients))
    return _weigh(local, fixed, values).sum()


def _score(local: _Local, fixed: _Fixed, coefficients: Array) -> Array:
    own = jax.grad(lambda each: _own_llf(local, fixed, each))(coefficients)
    return fixed.devices.add(own) - local.penalty @ coefficients


@eqx.filter_jit
def _covariance(local: _Local, fixed: _Fixed, coefficients: Array, axes: Array) -> Array:
    """The inverse of the penalised information, over the directions in which the fit may move.

    `axes` are those directions, or for a reported covariance the same after widening.
    """
    rows = local.rows
    second = row_derivatives(local.model, rows.y, rows.predictors(coefficients))[2]
    weighted = {pair: _weigh(local, fixed, each) for pair, each in second.items()}
    hessian = fixed.devices.add(rows.cross_products(weighted))
    whitened = fixed.directions.T @ (local.penalty - hessian) @ fixed.directions + fixed.filler
    return axes @ inverse(whitened) @ axes.T


@eqx.filter_custom_jvp
def _maximiser(local: _Local, fixed: _Fixed) -> Array:
    return fixed.coefficients


@_maximiser.def_jvp
def _move_maximiser(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    local, fixed = primals
    with own_settings():
        best = _maximiser(local, fixed)
        _, push = eqx.filter_jvp(lambda each: _score(each, fixed, best), (local,), tangents[:1])
        if push is None:
            return best, jnp.zeros_like(best)
        return best, _covariance(local, fixed, best, fixed.directions) @ push


def _fix(inputs: Inputs, anchor: Anchor) -> _Fixed:
    local, optimum = _localise(frozen(inputs), anchor), anchor.optimum
    model, rows, dtype = local.model, local.rows, optimum.basis.dtype
    held = anchor.estimates.null_root.any(axis=0) | ~reached_maximum(optimum.status)
    curvature = positive(optimum.eigenvalues) * optimum.unit
    directions = jnp.where(held[None], 0, optimum.basis * jax.lax.rsqrt(curvature)[None])
    idle = jnp.where(_joined(model, anchor).free[:, None], 0, directions)
    filler = jnp.diag(held.astype(dtype)) + optimum.unit * idle.T @ idle

    # A row of zero weight may hold anything. It counts if it could be given a weight.
    at = rows.predictors(optimum.coefficients)
    values = [model.log_prob(rows.y, at), *at.values()]
    usable = (rows.weights != 0) | jnp.isfinite(jnp.stack(values)).all(axis=0)
    return _Fixed(optimum.coefficients, directions, filler, usable, anchor.devices)


def _with_usable_rows(model: Model, problem: Problem, usable: Array) -> Problem:
    """Harmless values in the other rows. Counts and trials have no derivatives."""

    def keep(array: Array, stand_in: Any = 0) -> Array:
        return jnp.where(usable.reshape(-1, *[1] * (array.ndim - 1)), array, stand_in)

    trials = None if problem.trials is None else frozen(keep(problem.trials, 1))
    y = keep(problem.y, model.placeholder(trials))
    designs, offsets, weights = jax.tree.map(
        keep, (problem.designs, problem.offsets, problem.weights)
    )
    y = frozen(y) if model.discrete else y
    return Problem(y, designs, offsets, weights, trials, problem.penalty, problem.constant)


def _recompute(inputs: Inputs, anchor: Anchor, fixed: _Fixed) -> Outputs:
    """The outputs again, by a route that autodiff can follow."""
    valid = anchor.optimum.status != Status.INVALID.code
    model, problem = _only_if(valid, inputs)
    local = _localise((model, _with_usable_rows(model, problem, fixed.usable)), anchor)
    best, to_user = _maximiser(local, fixed), _joined(model, anchor).to_user
    widened = fixed.directions @ anchor.optimum.widening
    covariance = to_user @ _covariance(local, fixed, best, widened) @ to_user.T
    llf = fixed.devices.add(_own_llf(local, fixed, best))
    return _only_if(valid, Outputs(to_user @ best, covariance, llf))


@eqx.filter_custom_jvp
def with_derivatives(inputs: Inputs, outputs: Outputs, anchor: Anchor) -> Outputs:
    """The solver's outputs, as a function of its inputs. The value costs nothing."""
    return outputs


@with_derivatives.def_jvp
def _move_outputs(primals: tuple, tangents: tuple) -> tuple[Outputs, Outputs]:
    inputs, outputs, anchor = primals
    with own_settings():
        fixed = _fix(inputs, anchor)
        _, moves = eqx.filter_jvp(
            lambda each: _recompute(each, anchor, fixed), (inputs,), tangents[:1]
        )
    filled = (
        jnp.zeros_like(value) if move is None else move
        for value, move in zip(outputs, moves, strict=True)
    )
    return with_derivatives(inputs, outputs, anchor), Outputs(*filled)
