"""Derivatives of a fit in its inputs, by the implicit function theorem.

The solver runs on inputs that carry no derivatives. Its results are then tied back to the inputs by
rules that run only when a derivative is asked for. At a maximum the score s(θ, x) is zero, so
dθ = H⁻¹ ∂s/∂x dx. The rule for θ calls θ again, which makes derivatives of every order right.

A fit does not depend on the internal coordinates, so they are held fixed.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zijax.engine.derivatives import row_derivatives, split_coefficients
from zijax.engine.estimates import Estimates
from zijax.engine.newton import flat_eigenvalue
from zijax.engine.problem import Problem, column_penalties, own_settings
from zijax.engine.scaling import Scaling, Spread, join_scalings
from zijax.engine.search import Optimum
from zijax.engine.sharding import Devices
from zijax.engine.status import Status
from zijax.families.base import Predictors
from zijax.models.base import Model
from zijax.numerics.matrices import inverse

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

    designs: dict[str, Float[Array, "n _p"]]
    penalty: Float[Array, "p p"]
    problem: Problem
    model: Model


class _Frame(NamedTuple):
    """What stays fixed as the inputs move."""

    coefficients: Float[Array, " p"]
    directions: Float[Array, "p p"]
    """The ways in which the estimate may move, each one standard error long. Others are zero."""
    filler: Float[Array, "p p"]
    """Information for the directions that have none, which makes the matrix invertible."""
    usable: Bool[Array, " n"]
    devices: Devices


def _map_floats(function: Any, tree: Any) -> Any:
    return jax.tree.map(lambda x: function(x) if eqx.is_inexact_array(x) else x, tree)


def frozen(tree: Any) -> Any:
    """The same values, with no derivatives."""
    return _map_floats(jax.lax.stop_gradient, tree)


def _only_if(condition: Array, tree: Any) -> Any:
    """The same values, with derivatives only on a condition. It stops a NaN in either mode."""
    return _map_floats(lambda x: jnp.where(condition, x, jax.lax.stop_gradient(x)), tree)


def _localise(inputs: Inputs, anchor: Anchor) -> _Local:
    model, problem = inputs
    ridge, to_user = column_penalties(problem, anchor.spreads), _joined(model, anchor).to_user
    penalty = (to_user.T * jnp.concatenate([ridge[part] for part in model.parts])[None]) @ to_user
    designs = {k: problem.designs[k] @ anchor.scalings[k].to_user for k in model.parts}
    return _Local(designs, penalty, problem, model)


def _joined(model: Model, anchor: Anchor) -> Scaling:
    return join_scalings([anchor.scalings[part] for part in model.parts])


def _predictors(local: _Local, coefficients: Array) -> Predictors:
    problem, widths = local.problem, {k: local.designs[k].shape[1] for k in local.model.parts}
    at = {
        part: local.designs[part] @ beta + problem.offsets.get(part, 0)
        for part, beta in split_coefficients(coefficients, widths).items()
    }
    return at if problem.trials is None else {**at, "trials": problem.trials}


def _weigh(local: _Local, frame: _Frame, values: Array) -> Array:
    """Unlike the solver's product, this has a derivative in a weight of zero."""
    return local.problem.weights * jnp.where(frame.usable, values, 0)


def _own_llf(local: _Local, frame: _Frame, coefficients: Array) -> Array:
    """The log-likelihood of this device's rows."""
    values = local.model.log_prob(local.problem.y, _predictors(local, coefficients))
    return _weigh(local, frame, values).sum()


def _score(local: _Local, frame: _Frame, coefficients: Array) -> Array:
    own = jax.grad(lambda at: _own_llf(local, frame, at))(coefficients)
    return frame.devices.add(own) - local.penalty @ coefficients


@eqx.filter_jit
def _covariance(local: _Local, frame: _Frame, coefficients: Array, axes: Array) -> Array:
    """The inverse of the penalised information, over the directions in which the fit may move.

    `axes` are those directions, or for a reported covariance the same after widening.
    """
    parts, designs, blocks = local.model.parts, local.designs, {}
    second = row_derivatives(local.model, local.problem.y, _predictors(local, coefficients))[2]
    for (left, right), curvature in second.items():
        block = designs[left].T @ (designs[right] * _weigh(local, frame, curvature)[:, None])
        blocks[right, left], blocks[left, right] = block.T, block
    hessian = frame.devices.add(jnp.block([[blocks[a, b] for b in parts] for a in parts]))
    whitened = frame.directions.T @ (local.penalty - hessian) @ frame.directions + frame.filler
    return axes @ inverse(whitened) @ axes.T


@eqx.filter_custom_jvp
def _maximiser(local: _Local, frame: _Frame) -> Array:
    return frame.coefficients


@_maximiser.def_jvp
def _move_maximiser(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    local, frame = primals
    with own_settings():
        at = _maximiser(local, frame)
        _, push = eqx.filter_jvp(lambda each: _score(each, frame, at), (local,), tangents[:1])
        if push is None:
            return at, jnp.zeros_like(at)
        return at, _covariance(local, frame, at, frame.directions) @ push


def _frame(inputs: Inputs, anchor: Anchor) -> _Frame:
    local, optimum = _localise(frozen(inputs), anchor), anchor.optimum
    model, problem, dtype = local.model, local.problem, optimum.basis.dtype
    held = anchor.estimates.loose_root.any(axis=0) | (optimum.status > Status.UNIDENTIFIED.code)
    curvature = jnp.maximum(jnp.abs(optimum.eigenvalues), flat_eigenvalue(dtype)) * optimum.unit
    directions = jnp.where(held[None], 0, optimum.basis * jax.lax.rsqrt(curvature)[None])
    idle = jnp.where(_joined(model, anchor).free[:, None], 0, directions)
    filler = jnp.diag(held.astype(dtype)) + optimum.unit * idle.T @ idle

    # A row of zero weight may hold anything. It counts if it could be given a weight.
    at = _predictors(local, optimum.coefficients)
    values = [model.log_prob(problem.y, at), *at.values()]
    usable = (problem.weights != 0) | jnp.isfinite(jnp.stack(values)).all(axis=0)
    return _Frame(optimum.coefficients, directions, filler, usable, anchor.devices)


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


def _recompute(inputs: Inputs, anchor: Anchor, frame: _Frame) -> Outputs:
    """The outputs again, by a route that autodiff can follow."""
    valid = anchor.optimum.status != Status.INVALID.code
    model, problem = _only_if(valid, inputs)
    local = _localise((model, _with_usable_rows(model, problem, frame.usable)), anchor)
    at, to_user = _maximiser(local, frame), _joined(model, anchor).to_user
    widened = frame.directions @ anchor.optimum.widening
    covariance = to_user @ _covariance(local, frame, at, widened) @ to_user.T
    llf = frame.devices.add(_own_llf(local, frame, at))
    return _only_if(valid, Outputs(to_user @ at, covariance, llf))


@eqx.filter_custom_jvp
def with_derivatives(inputs: Inputs, outputs: Outputs, anchor: Anchor) -> Outputs:
    """The solver's outputs, as a function of its inputs. The value costs nothing."""
    return outputs


@with_derivatives.def_jvp
def _move_outputs(primals: tuple, tangents: tuple) -> tuple[Outputs, Outputs]:
    inputs, outputs, anchor = primals
    with own_settings():
        frame = _frame(inputs, anchor)
        _, moves = eqx.filter_jvp(
            lambda each: _recompute(each, anchor, frame), (inputs,), tangents[:1]
        )
    filled = (
        jnp.zeros_like(value) if move is None else move
        for value, move in zip(outputs, moves, strict=True)
    )
    return with_derivatives(inputs, outputs, anchor), Outputs(*filled)
