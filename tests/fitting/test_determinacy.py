"""Predictions from doubtful fits: right where the data determine them, and otherwise NaN."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import zijax as zj
from tests.fitting.samples import NAMED_TYPES, doubtful_fit, frame

every_type = pytest.mark.parametrize("inflation", NAMED_TYPES)


def with_gaps(function, *arguments, status="boundary", **options):
    """The result of a call that must warn once of NaN."""
    with pytest.warns(zj.FitWarning, match=f"status: {status}.*NaN") as caught:
        values = function(*arguments, **options)
    assert [each.filename for each in caught] == [__file__]
    return values


def level_of_zeros():
    data = frame()
    return data.assign(y=data.y * (data.g != "c")), data.g == "c"


def test_a_base_term_that_a_hurdle_never_sees_leaves_only_the_chance_of_a_zero():
    data, unseen = level_of_zeros()
    fit = doubtful_fit("y ~ x + g", data, inflation="hurdle", match="unidentified")
    assert_allclose(fit.predict(which="prob_zero"), np.mean(data.y == 0))
    uses = [fit.predict, lambda: fit.simulate(seed=0)[0], lambda: zj.inference.residuals(fit)]
    for use in (*uses, lambda: zj.inference.zero_weights(fit)):
        assert with_gaps(use, status="unidentified").isna().equals(unseen)
    chances = with_gaps(fit.predict, data, "prob", counts=[0, 1], status="unidentified")
    assert list(chances.isna().sum()) == [0, unseen.sum()]

    positive = zj.fit("y ~ x + g", data[data.y > 0], inflation="truncated").predict(data[~unseen])
    means = with_gaps(fit.predict, status="unidentified")
    assert_allclose(means[~unseen], positive * np.mean(data.y > 0), rtol=1e-6)


def test_an_unidentified_tau_predicts_only_at_the_fitted_covariates():
    data = frame().assign(x=lambda d: 1.0 * (d.x > 0))
    fit = doubtful_fit("y ~ x", data, inflation="tau", match="unidentified")
    means = with_gaps(fit.predict, {"x": [0, 1, 0.5, -2]}, status="unidentified")
    assert_allclose(means, [*data.groupby("x").y.mean(), np.nan, np.nan], rtol=1e-5)


@every_type
@pytest.mark.parametrize("formula", ["y ~ x | z + g", "y ~ x + g | z + g"])
def test_a_level_of_zeros_is_predicted_to_be_zero(inflation, formula):
    data, _ = level_of_zeros()
    fit, new = doubtful_fit(formula, data, inflation=inflation, match="boundary"), frame(seed=1)
    rest = zj.fit(formula, data[data.g != "c"], inflation=inflation).predict(new[new.g != "c"])
    assert_allclose(fit.predict(new), rest.reindex(new.index, fill_value=0), 1e-5, 1e-5)
    assert not fit.simulate(seed=0, data=new)[0][new.g == "c"].any()
    assert with_gaps(fit.predict, new, "linear")["zero"].isna().equals(new.g == "c")


@pytest.mark.parametrize("which", ["base_mean", "rho"])
def test_a_mixture_cannot_say_which_part_makes_a_level_zero(which):
    data, zeros = level_of_zeros()
    fit = doubtful_fit("y ~ x + g | z + g", data, inflation="mixture", match="boundary")
    assert with_gaps(fit.predict, which=which).isna().equals(zeros)


@every_type
def test_a_row_with_two_levels_that_run_opposite_ways(inflation):
    data, zeros = level_of_zeros()
    data["h"] = (data.index % 4 == 0) & ~zeros
    data["y"] = np.maximum(data.y, data.h)
    fit = doubtful_fit("y ~ x | g + h", data, inflation=inflation, match="boundary")
    new = {"x": [0] * 3, "g": ["a", "c", "c"], "h": [True, False, True]}
    least = np.exp(-np.exp(fit.params["base", "Intercept"])) if inflation == "mixture" else 0
    assert_allclose(with_gaps(fit.predict, new, "prob_zero"), [least, 1, np.nan], atol=1e-6)


def test_new_rows_are_determined_where_every_separating_line_agrees():
    data = frame(100, level=3.0, extra=-30).assign(y=lambda d: d.y * (d.x + d.z < 0.5))
    fit, new = doubtful_fit("y ~ x | x + z", data, inflation="hurdle", match="boundary"), frame(150)
    signs = np.where(data.y == 0, 1, -1)[:, None]
    sides = signs * np.column_stack([np.ones(100), data.x, data.z])

    def can_be(sign, row):
        bounds = np.vstack([sides, sign * np.array([1, row.x, row.z])])
        return optimize.linprog(np.zeros(3), -bounds, -np.ones(101), bounds=(None, None)).success

    zero, positive = (np.array([can_be(s, row) for row in new.itertuples()]) for s in (1, -1))
    wanted = np.where(zero & positive, np.nan, zero)
    assert_allclose(with_gaps(fit.predict, new, "prob_zero"), wanted, atol=1e-4)


def test_a_part_that_is_wholly_at_its_limit_predicts_as_the_limiting_model():
    data, new = frame(), frame(seed=1).assign(z=lambda d: 1.3 * d.z)
    data["y"] = np.random.default_rng(1).binomial(8, special.expit(0.4 * data.x)) + 1
    model = {"family": "negbin", "inflation": "mixture"}
    fit = doubtful_fit("y ~ x | z", data, match="Poisson limit", **model)
    plain = zj.fit("y ~ x", data, inflation="none")
    for which in ("mean", "variance", "prob_zero", "base_mean"):
        assert_allclose(fit.predict(new, which), plain.predict(new, which), rtol=1e-5, atol=1e-7)


def test_a_streamed_fit_marks_the_same_rows():
    data = frame(1000).assign(y=lambda d: d.y * (d.g != "c"))
    with pytest.warns(zj.FitWarning, match="unidentified"):
        fit = zj.fit_stream("y ~ x + g", [data], inflation="hurdle")
    new = pd.DataFrame({"x": 0.0, "g": ["a", "c"]})
    table = with_gaps(zj.inference.predict_interval, fit, new, status="unidentified")
    assert table.isna().to_numpy().tolist() == [[False] * 4, [True] * 4]


def test_a_fit_that_stopped_short_warns_again_when_it_predicts():
    fit = doubtful_fit("y ~ x | z", frame(), max_steps=2, match="max_steps")
    for use in (fit.predict, fit.simulate):
        with pytest.warns(zj.FitWarning, match="max_steps.*not an estimate"):
            use()
