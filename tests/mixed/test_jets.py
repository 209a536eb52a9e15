"""The two ways to a row's third and fourth derivatives."""

import functools

import jax
import numpy as np
from numpy.testing import assert_allclose

from zijax.engine.mixed.jets import jets_by_autodiff, jets_by_differences
from zijax.engine.objective import row_derivatives
from zijax.models.resolve import make_model
from zijax.numerics.promotion import standard_promotion


@standard_promotion()
def test_differences_agree_with_autodiff():
    rng = np.random.default_rng(0)
    at = {"base": rng.normal(1, 1.5, 200), "zero": rng.normal(0, 2, 200)}
    y = rng.poisson(np.exp(at["base"])) * rng.integers(2, size=200).astype(float)
    derivatives = functools.partial(row_derivatives, make_model("poisson", "mixture"), y)
    exact = jax.jit(lambda at: jets_by_autodiff(derivatives, at, ["base", "zero"]))(at)
    rough = jax.jit(lambda at: jets_by_differences(derivatives, at, {"base": 1, "zero": 2}))(at)
    for order, tolerance in (("second", 1e-13), ("third", 1e-9), ("fourth", 1e-6)):
        check = functools.partial(assert_allclose, rtol=tolerance, atol=tolerance)
        jax.tree.map(check, getattr(rough, order), getattr(exact, order))
