"""A change of units changes each result as dimensional analysis says, and nothing else."""

import warnings
from functools import cache

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import zijax as zj
from tests.properties.analysis import analyse, assert_same, sample, seeded

powers = st.floats(-9, 9)
TOLERANCE = 1e-4
COEFFICIENTS = ("params", "batch params")
ERRORS = ("bse", "batch bse")


@cache
def _reference(family):
    return analyse(sample(continuous=family != "poisson"), family=family)


def reference(family="poisson"):
    return {name: values.copy() for name, values in _reference(family).items()}


@seeded(5)
@given(powers, st.sampled_from([0, -1e3, 1e4]))
@example(-12, 0)
@example(12, 1e4)
def test_the_unit_and_origin_of_a_covariate(power, origin):
    unit, data, wanted = 10.0**power, sample(), reference()
    found = analyse(data.assign(x=unit * (data.x + origin)), step=unit)
    for name in (*COEFFICIENTS, *ERRORS, "with_covariance"):
        found[name][1] *= unit
        # The origin moves the intercept.
        found[name], wanted[name] = found[name][1:], wanted[name][1:]
    found["profile_interval"] *= unit
    found["marginal_effects"][0] *= unit
    assert_same(found, wanted, TOLERANCE)


@pytest.mark.parametrize("family", ["gamma", "normal"])
@seeded(3)
@given(powers)
@example(-8)
@example(8)
def test_the_unit_of_a_continuous_response(family, power):
    unit, data, wanted = 10.0**power, sample(continuous=True), reference(family)
    found = analyse(data.assign(y=unit * data.y), family=family)
    for name in ("predict", "simulate", "predict_interval", "batch predict"):
        found[name] /= unit
    for name in ("marginal_effects", "average_prediction", "pairwise_contrasts"):
        found[name] /= unit
    for name in ("llf", "compare"):
        found[name] += data.w[data.y > 0].sum() * np.log(unit)
    if family == "gamma":
        for name in COEFFICIENTS:
            found[name][0] -= np.log(unit)
    else:
        for name in (*COEFFICIENTS, *ERRORS, "with_covariance"):
            found[name][:5] /= unit
        for name in COEFFICIENTS:
            found[name][-1] -= np.log(unit)
        for name in ("linear_contrast", "profile_interval"):
            found[name] /= unit
    assert_same(found, wanted, TOLERANCE)


@seeded(3)
@given(st.floats(-1, 7))
@example(7)
def test_the_unit_of_the_weights(power):
    unit, data, wanted = 10.0**power, sample(), reference()
    with warnings.catch_warnings():
        # Large weights that are not whole are doubted.
        warnings.simplefilter("ignore", zj.DataWarning)
        found = analyse(data.assign(w=unit * data.w))
    for name in ("llf", "compare", "rank", "type_tests", "effective_sample_size"):
        found[name] /= unit
    for name in ERRORS:
        found[name] *= np.sqrt(unit)
    for name in (
        "linear_contrast",
        "marginal_effects",
        "average_prediction",
        "prediction_contrast",
        "pairwise_contrasts",
    ):
        found[name][:, 1] *= np.sqrt(unit)
    # Leverage is that of one observation, or of the whole of a row that weighs less than 1.
    found["influence"] = found["influence"][0] * unit / np.minimum(unit * data.w, 1)
    wanted["influence"] = wanted["influence"][0]
    squared = ("wald_test", "score_test", "lr_test", "batch lr_test", "mixture_test")
    for name in (*squared, "zero_test"):
        found[name] = found[name][..., 0] / (unit if name in squared else np.sqrt(unit))
        wanted[name] = wanted[name][..., 0]
    # Vuong's variance has the divisor n − 1.
    total = data.w.sum()
    found["vuong_test"] = found["vuong_test"][:1] / np.sqrt(unit * total - 1)
    wanted["vuong_test"] = wanted["vuong_test"][:1] / np.sqrt(total - 1)
    # A profile has no exact scaling, but is nearly Wald's interval with this many rows.
    distances = np.abs(found.pop("profile_interval") - found["params"][1]) * np.sqrt(unit)
    np.testing.assert_allclose(distances, 1.959964 * wanted["bse"][1], rtol=0.02)
    del wanted["profile_interval"]
    assert_same(found, wanted, TOLERANCE)
