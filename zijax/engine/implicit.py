"""Derivatives of a fit in its inputs, by the implicit function theorem.

The solver runs on inputs that carry no derivatives. Its results are then tied back to the inputs by
rules that run only when a derivative is asked for. At a maximum the score s(θ, x) is zero, so
dθ = H⁻¹ ∂s/∂x dx. The rule for θ calls θ again, which makes derivatives of every order right.

A fit does not depend on the internal coordinates, so they are held fixed. A mixed model
extends `Anchor` and `Local`, in `mixed.implicit`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zijax.engine.estimates import estimates_of
from zijax.engine.objective import row_derivatives
from zijax.engine.problem import Problem, own_settings
from zijax.engine.search import Optimum
from zijax.engine.sharding import Devices
from zijax.engine.status import Status, reached_maximum
from zijax.engine.step import positive
from zijax.families.base import Predictors
from zijax.models.base import Model
from zijax.numerics.arrays import Tree
from zijax.numerics.matrices import inverse
from zijax.terms.rows import Rows
from zijax.terms.scaling import Scaling, column_penalties
from zijax.terms.spreads import Spread

Inputs = tuple[Model, Problem]


class Outputs(NamedTuple):
    """The results that have derivatives, on the user's scale."""

    coefficients: Float[Array, " p"]
    covariance: Float[Array, "p p"]
    llf: Float[Array, ""]
    modes: tuple[Float[Array, "_levels _effects"], ...] = ()


class Local(eqx.Module):
    """A fit's surroundings, in internal coordinates. Its sums are over this device's rows."""

    rows: Rows
    penalty: Float[Array, "p p"]
    model: Model
    usable: Bool[Array, " n"]

    def weigh(self, values: Array) -> Array:
        """Unlike the solver's product, this has a derivative in a weight of zero."""
        return self.rows.weights * jnp.where(self.usable, values, 0)

    def predictors(self, coefficients: Array) -> Predictors:
        return self.rows.predictors(coefficients)

    def llf(self, coefficients: Array) -> Array:
        return self.weigh(self.model.log_prob(self.rows.y, self.predictors(coefficients))).sum()

    def score(self, coefficients: Array) -> Array:
        return jax.grad(lambda each: self.llf(each))(coefficients)

    def hessian(self, coefficients: Array) -> Array:
        second = row_derivatives(self.model, self.rows.y, self.predictors(coefficients))[2]
        return self.rows.cross_products({pair: self.weigh(each) for pair, each in second.items()})


class Anchor(eqx.Module):
    """What the solver found. None of it carries a derivative."""

    optimum: Optimum
    spreads: dict[str, Spread]
    bases: dict[str, Float[Array, "_p _p"]]
    scaling: Scaling
    devices: Devices

    def localise(self, inputs: Inputs, usable: Array) -> Local:
        """The inputs in the solver's coordinates."""
        model, problem = inputs
        ridge = [column_penalties(self.spreads[k], problem.penalty[k]) for k in model.parts]
        # Variance parameters come last, and have no penalty.
        to_user = self.scaling.to_user[: sum(map(len, ridge))]
        penalty = (to_user.T * jnp.concatenate(ridge)[None]) @ to_user
        return Local(problem.rows(model.parts).in_basis(self.bases), penalty, model, usable)

    def report(self, local: Local, best: Array, covariance: Array, llf: Array) -> Outputs:
        """The outputs, from internal coefficients and their covariance."""
        to_user = self.scaling.to_user
        return Outputs(to_user @ best, to_user @ covariance @ to_user.T, llf)


class _Fixed(NamedTuple):
    """What stays fixed as the inputs move."""

    coefficients: Float[Array, " p"]
    directions: Float[Array, "p p"]
    """The ways in which the estimate may move, each one standard error long. Others are zero."""
    filler: Float[Array, "p p"]
    """Information for the directions that have none, which makes the matrix invertible."""
    devices: Devices


def _map_floats(function: Callable[[Array], Array], tree: Tree) -> Tree:
    return jax.tree.map(lambda x: function(x) if eqx.is_inexact_array(x) else x, tree)


def frozen(tree: Tree) -> Tree:
    """The same values, with no derivatives."""
    return _map_floats(jax.lax.stop_gradient, tree)


def zeros_for_none(values: Tree, tangents: Tree) -> Tree:
    """Equinox gives None as the tangent of a value that does not move."""
    return jax.tree.map(lambda x, dx: jnp.zeros_like(x) if dx is None else dx, values, tangents)


def _only_if(condition: Array, tree: Tree) -> Tree:
    """The same values, with derivatives only on a condition. It stops a NaN in either mode."""
    return _map_floats(lambda x: jnp.where(condition, x, jax.lax.stop_gradient(x)), tree)


def _score(local: Local, fixed: _Fixed, coefficients: Array) -> Array:
    return fixed.devices.add(local.score(coefficients)) - local.penalty @ coefficients


@eqx.filter_jit
def _covariance(local: Local, fixed: _Fixed, coefficients: Array, axes: Array) -> Array:
    """The inverse of the penalised information, over the directions in which the fit may move.

    `axes` are those directions, or for a reported covariance the same after widening.
    """
    hessian = fixed.devices.add(local.hessian(coefficients))
    whitened = fixed.directions.T @ (local.penalty - hessian) @ fixed.directions + fixed.filler
    return axes @ inverse(whitened) @ axes.T


@eqx.filter_custom_jvp
def _maximiser(local: Local, fixed: _Fixed) -> Array:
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


def _fix(anchor: Anchor) -> _Fixed:
    optimum = anchor.optimum
    null_root = estimates_of(optimum, anchor.scaling).null_root
    held = null_root.any(axis=0) | ~reached_maximum(optimum.status)
    curvature = positive(optimum.eigenvalues) * optimum.unit
    directions = jnp.where(held[None], 0, optimum.basis * jax.lax.rsqrt(curvature)[None])
    idle = jnp.where(anchor.scaling.free[:, None], 0, directions)
    filler = jnp.diag(held.astype(directions.dtype)) + optimum.unit * idle.T @ idle
    return _Fixed(optimum.coefficients, directions, filler, anchor.devices)


def _usable_rows(inputs: Inputs, anchor: Anchor) -> Bool[Array, " n"]:
    """A row of zero weight may hold anything. It counts if it could be given a weight."""
    has_weight = inputs[1].weights != 0
    local = anchor.localise(frozen(inputs), has_weight)
    at = local.predictors(anchor.optimum.coefficients)
    values = [local.model.log_prob(local.rows.y, at), *at.values()]
    return has_weight | jnp.isfinite(jnp.stack(values)).all(axis=0)


def _with_usable_rows(model: Model, problem: Problem, usable: Array) -> Problem:
    """Harmless values in the other rows. Counts and trials have no derivatives."""

    def keep(array: Array, stand_in: Any = 0) -> Array:
        return jnp.where(usable.reshape(-1, *[1] * (array.ndim - 1)), array, stand_in)

    trials = None if problem.trials is None else frozen(keep(problem.trials, 1))
    y = keep(problem.y, model.placeholder(trials))
    designs, offsets, weights, groups = jax.tree.map(
        keep, (problem.designs, problem.offsets, problem.weights, problem.groups)
    )
    y = frozen(y) if model.discrete else y
    return Problem(y, designs, offsets, weights, trials, problem.penalty, problem.constant, groups)


def _recompute(inputs: Inputs, anchor: Anchor, fixed: _Fixed, usable: Array) -> Outputs:
    """The outputs again, by a route that autodiff can follow."""
    valid = anchor.optimum.status != Status.INVALID.code
    model, problem = _only_if(valid, inputs)
    local = anchor.localise((model, _with_usable_rows(model, problem, usable)), usable)
    best = _maximiser(local, fixed)
    covariance = _covariance(local, fixed, best, fixed.directions @ anchor.optimum.widening)
    llf = fixed.devices.add(local.llf(best))
    return _only_if(valid, anchor.report(local, best, covariance, llf))


@eqx.filter_custom_jvp
def with_derivatives(inputs: Inputs, outputs: Outputs, anchor: Anchor) -> Outputs:
    """The solver's outputs, as a function of its inputs. The value costs nothing."""
    return outputs


@with_derivatives.def_jvp
def _move_outputs(primals: tuple, tangents: tuple) -> tuple[Outputs, Outputs]:
    inputs, outputs, anchor = primals
    with own_settings():
        fixed, usable = _fix(anchor), _usable_rows(inputs, anchor)
        _, moves = eqx.filter_jvp(
            lambda each: _recompute(each, anchor, fixed, usable), (inputs,), tangents[:1]
        )
    return with_derivatives(inputs, outputs, anchor), zeros_for_none(outputs, moves)
