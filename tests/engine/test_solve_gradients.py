"""Derivatives of `solve`, against finite differences of the fit itself and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats

import zijax as zj
from zijax.inflation.base import ByOmega

ROWS = 240
COTANGENT = np.random.default_rng(2).normal(size=36)


class Tilted(ByOmega):
    """A type with an array field."""

    tilt: jax.Array

    def omega(self, mass, at, log_mean):
        return at["zero"] + self.tilt * mass.l0


def draw():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(ROWS), rng.normal(3, 2, ROWS), rng.normal(size=ROWS)])
    y = rng.poisson(np.exp(0.4 + 0.2 * X[:, 1])) * (rng.random(ROWS) < 0.7)
    inputs = {
        "X": X,
        "Z": np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)]),
        "weights": rng.uniform(0.5, 2, ROWS),
        "offset": {"base": rng.normal(0, 0.1, ROWS), "zero": rng.normal(0, 0.1, ROWS)},
        "exposure": rng.uniform(0.8, 1.2, ROWS),
        "penalty": {"base": np.array(3.0), "zero": np.array([0.5, 2.0])},
        "inflation": Tilted(np.array(-0.3)),
    }
    return y.astype(float), inputs


def outputs(y, inputs):
    sol = zj.solve(y, **inputs)
    return ravel_pytree((sol.params, sol.bse, sol.covariance, sol.llf))[0], sol.status


@jax.jit
def both_modes(y, inputs, direction):
    """One program, since compiling is the cost. A NaN output gets a NaN cotangent, as in a loss."""
    with jax.numpy_dtype_promotion("strict"):
        value, linear, status = jax.linearize(functools.partial(outputs, y), inputs, has_aux=True)
        pulled = jax.linear_transpose(linear, inputs)(COTANGENT + 0 * value)[0]
        return value, linear(direction), pulled, status


def along(inputs, name, value=None):
    """A direction that moves one input."""
    rng = np.random.default_rng(1)
    if value is None:
        value = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), inputs[name])
        if name == "X":
            value[:, 0] = 0  # A column that varied would no longer be spared by the penalty.
    return {**jax.tree.map(np.zeros_like, inputs), name: value}


def difference(y, inputs, direction, step=1e-3):
    """A one-sided difference of third order, so that it can start from a weight of zero."""

    def at(t):
        moved = jax.tree.map(lambda x, d: np.asarray(x + t * d), inputs, direction)
        return np.asarray(both_modes(y, moved, direction)[0])

    return (-11 * at(0) + 18 * at(step) - 9 * at(2 * step) + 2 * at(3 * step)) / (6 * step)


def check(y, inputs, direction, status="converged", compared=slice(None)):
    """Forward mode matches differences, reverse mode is its transpose, and both are finite."""
    _, slope, pulled, code = jax.device_get(both_modes(y, inputs, direction))
    assert zj.Status.from_code(code) == status
    expected = np.nan_to_num(difference(y, inputs, direction))
    assert np.abs(expected[compared]).max() > 1e-4
    assert_allclose(slope[compared], expected[compared], rtol=1e-4, atol=2e-6)
    products = jax.tree.map(np.vdot, pulled, direction)
    assert_allclose(sum(jax.tree.leaves(products)), COTANGENT @ slope, rtol=1e-8, equal_nan=False)
    return slope


@pytest.mark.parametrize("name", draw()[1])
def test_every_output_in_every_input(name):
    y, inputs = draw()
    check(y, inputs, along(inputs, name))


def test_a_weight_of_zero_has_its_one_sided_derivative():
    y, inputs = draw()
    inputs["weights"][:5] = 0
    check(y, inputs, along(inputs, "weights", 1.0 * (np.arange(ROWS) < 5)))


def test_a_penalty_of_zero_has_its_one_sided_derivative():
    y, inputs = draw()
    inputs["penalty"] = {"base": np.array(0.0), "zero": np.zeros(2)}
    check(
        y,
        inputs,
        along(inputs, "penalty", {"base": np.array(1.0), "zero": np.ones(2)}),
        "converged",
    )


@pytest.mark.parametrize("name", ["X", "exposure", "inflation", "penalty"])
def test_rubbish_in_rows_of_zero_weight_reaches_no_derivative(name):
    y, inputs = draw()
    inputs["weights"][:7] = 0
    y[0], y[1], inputs["X"][2, 1], inputs["X"][3, 1] = np.nan, -1, np.nan, 1e300
    inputs["exposure"][4:6], inputs["offset"]["zero"][6] = (0, np.nan), np.inf
    check(y, inputs, along(inputs, name))


def test_an_aliased_column_leaves_the_others_right():
    y, inputs = draw()
    inputs["X"][:, 2] = 2 * inputs["X"][:, 1] - 1
    inputs["penalty"]["base"] = np.array(0.0)
    assert check(y, inputs, along(inputs, "weights"))[2] == 0


@pytest.mark.parametrize("name", ["weights", "Z", "exposure"])
def test_a_boundary_leaves_the_estimable_terms_right(name):
    y, inputs = draw()
    inputs["X"][:, 2] = np.arange(ROWS) < 20
    inputs["penalty"]["base"], y[:20] = np.array(0.0), 0
    check(y, inputs, along(inputs, name), "boundary", np.arange(36) != 2)


@pytest.mark.parametrize("spoilt", ["y", "X"])
def test_an_invalid_fit_has_zero_derivatives(spoilt):
    y, inputs = draw()
    (y if spoilt == "y" else inputs["X"])[3] = np.nan
    value, slope, pulled, status = both_modes(y, inputs, along(inputs, "weights"))
    assert status == zj.Status.INVALID.code
    assert np.isnan(value).all()
    assert not np.any(slope)
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(pulled))


def test_second_derivatives_through_scan_match_a_closed_form():
    """With weight w on some counts, a Poisson mean is a weighted average."""
    y, chosen = np.array([0.0, 1, 3, 2, 5, 0, 1]), np.array([1.0, 0, 1, 0, 1, 0, 0])

    def fitted(w):
        def step(carry, _):
            sol = zj.solve(y, np.ones(7), inflation="none", weights=1 + (carry - 1) * chosen)
            return carry, jnp.stack([sol.params["base"][0], sol.bse["base"][0], sol.llf])

        return jax.lax.scan(step, w, length=1)[1][0]

    def exact(w):
        weights = 1 + (w - 1) * chosen
        total = weights @ y
        mean = total / weights.sum()
        constant = weights @ (stats.poisson.logpmf(y, 1) + 1)
        return jnp.stack([jnp.log(mean), total**-0.5, total * jnp.log(mean) - total + constant])

    @jax.jit
    def over_reverse(w):
        _, linear = jax.linearize(jax.jacrev(fitted), w)
        return linear(1.0), jax.vmap(jax.linear_transpose(linear, w))(jnp.eye(3))[0]

    expected = jax.jit(jax.hessian(exact))
    for w in (1.7, 0.0):
        for second in over_reverse(w):
            assert_allclose(second, expected(w), rtol=1e-7)


def test_a_batch_with_a_bad_fit_gives_the_gradient_of_the_good_ones():
    rng = np.random.default_rng(3)
    X = np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)])
    Y = rng.poisson(2, (3, ROWS)) * np.array([[1], [0], [1]])

    def loss(penalty):
        sols = jax.vmap(lambda y: zj.solve(y, X, inflation="none", penalty=penalty))(Y)
        each = sols.params["base"][:, 1] ** 2 + sols.llf
        return jnp.where(sols.converged, each, 0).sum(), sols

    penalty, expected = 20.0, 0.0
    slope, sols = jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(penalty))
    assert sols.converged.tolist() == [True, False, True]
    for beta in sols.params["base"][sols.converged]:
        information = (X.T * np.exp(X @ beta)) @ X + np.diag([0, penalty])
        shrinkage = -np.linalg.inv(information)[1, 1] * beta[1]
        expected += (2 + penalty) * beta[1] * shrinkage
    assert_allclose(slope, expected, rtol=1e-8)
