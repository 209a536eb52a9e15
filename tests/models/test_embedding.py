"""The pure functions under strict promotion, and through `jax.export`. Mostly tracing alone."""

import jax
import numpy as np
import pytest

import zijax as zj
from tests import cases
from tests.extension_cases import EXTENSION_CASES
from tests.strict import strict_promotion

KEY = jax.random.key(0)
EVERY = {case.id: case for case in cases.CASES} | {case.name: case for case in EXTENSION_CASES}
(ROWS,) = jax.export.symbolic_shape("rows")


def mixed_ranks(case):
    """Float32 predictors, of which only the base ones vary, over any number of rows."""
    shapes = {part: (ROWS,) if part.startswith("base") else () for part in case.truth}
    return {part: jax.ShapeDtypeStruct(shape, np.float32) for part, shape in shapes.items()}


def assert_has_gradients(function, case):
    y, parts = np.ones((2, 1, *case.model.event_shape), np.int32), mixed_ranks(case)

    def total(parts):
        return function(y, None, parts=parts, trials=case.trials, **case.options).sum()

    with strict_promotion():
        slopes = jax.eval_shape(jax.grad(total), parts)
    assert {k: (x.shape, x.dtype) for k, x in slopes.items()} == {
        k: (x.shape, x.dtype) for k, x in parts.items()
    }


@pytest.mark.parametrize("name", EVERY)
def test_a_density_has_gradients_at_a_symbolic_size_under_strict_promotion(name):
    assert_has_gradients(zj.logpmf, EVERY[name])


def test_a_summed_cdf_has_gradients_under_strict_promotion():
    assert_has_gradients(zj.cdf, EVERY["betabinomial-additive"])


def reloaded(function, *arguments):
    stored = jax.export.export(jax.jit(function))(*arguments).serialize()
    return jax.export.deserialize(stored).call


def test_an_export_serves_any_number_of_rows():
    def summary(eta):
        draws = jax.eval_shape(lambda: zj.sample(KEY, eta, 0.0, shape=(2, ROWS)))
        assert draws.shape == (2, ROWS)
        return zj.logpmf(2, eta, 0.0), zj.quantity("mean", eta, 0.0)

    means = np.array([0.5, 2.0, 1e4])
    log_prob, mean = reloaded(summary, jax.ShapeDtypeStruct((ROWS,), float))(np.log(means))
    np.testing.assert_allclose(log_prob, np.log(means**2 / 2) - means)
    np.testing.assert_allclose(mean, means)


def test_an_exported_solution_is_a_solution_under_strict_promotion():
    y = np.array([0, 1, 2, 5.0])
    with strict_promotion():
        fit = reloaded(
            lambda y: zj.solve(y, None, inflation="none"), jax.ShapeDtypeStruct((ROWS,), float)
        )
        solution = fit(y)
    assert isinstance(solution, zj.Solution)
    assert solution.parts == ("base",)
    assert solution.converged
    np.testing.assert_allclose(solution.params["base"], np.log(2))
    np.testing.assert_allclose(solution.bse["base"], 8**-0.5, rtol=1e-6)


def test_an_exported_output_keeps_its_model():
    head, features = zj.nn.Head(2, key=KEY, inflation="hurdle"), np.ones((3, 2))
    output = reloaded(lambda x: head(x), jax.ShapeDtypeStruct((ROWS, 2), float))(features)
    assert jax.tree.structure(output) == jax.tree.structure(jax.eval_shape(head, features))
