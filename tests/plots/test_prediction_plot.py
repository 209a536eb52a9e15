"""The plot of a prediction against a covariate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import zijax as zj
from tests.bayes import samples as bayes
from tests.inference.samples import chemists, chemists_fit, frame
from tests.mixed.shared_fits import intercepts
from tests.plots.test_plots import draw, line
from zijax import inference, plots


def limits(band, x):
    corners = band.get_paths()[0].vertices
    return np.array([np.sort(corners[corners[:, 0] == each, 1])[[0, -1]] for each in x]).T


def test_each_level_gets_its_prediction_with_the_rest_held():
    ax = draw(plots.prediction, chemists_fit(), "ment", "prob_zero", by="fem")
    x, estimate = line(ax, "fem = Women")
    assert (x[0], x[-1]) == (0, 77)
    rows = {"ment": x, "fem": "Women", "mar": "Married", "kid5": chemists().kid5.mean()}
    table = inference.predict_interval(chemists_fit(), rows, "prob_zero")
    assert_allclose(estimate, table.estimate)
    assert_allclose(limits(ax.collections[1], x), [table.lower, table.upper])
    assert ax.get_title() == "At mar = Married, kid5 = 0.4951"


def test_a_factor_gets_points_and_each_quantile_its_own():
    at = {"ment": 40, "kid5": 0}
    ax = draw(plots.prediction, chemists_fit(), "fem", "quantile", q=[0.5, 0.9], at=at)
    rows = {"fem": ["Men", "Women"], "mar": "Married", **at}
    assert [each.get_text() for each in ax.get_xticklabels()] == rows["fem"]
    assert_allclose(line(ax, "q = 0.9")[1], chemists_fit().predict(rows, "quantile", q=0.9))


def test_a_posterior_gets_its_equal_tailed_band():
    ax = draw(plots.prediction, bayes.mixture(), "x", at={"x": [2, 0, 1]}, alpha=0.2)
    mean, extra = bayes.mixture_terms(bayes.mixture(), [0, 1, 2])
    draws = mean * (1 - extra)
    assert_allclose(line(ax, "estimate")[1], draws.mean(axis=0))
    assert_allclose(limits(ax.collections[0], [0, 1, 2]), np.quantile(draws, [0.1, 0.9], axis=0))


def test_a_mixed_fit_is_drawn_under_each_choice_of_effects():
    fit = intercepts()
    x, typical = line(draw(plots.prediction, fit, "x"), "estimate")
    assert_allclose(typical, fit.predict({"x": x}, groups="zero"))
    ax = draw(plots.prediction, fit, "x", by="site", at={"site": [4, 9]}, groups="fitted")
    assert_allclose(line(ax, "site = 9")[1], fit.predict({"x": x, "site": 9}))
    with pytest.raises(zj.InputError, match="only groups the rows"):
        draw(plots.prediction, fit, "x", by="site")


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"x": "phd"}, "does not use"),
        ({"x": "ment", "by": "ment"}, "not the same one"),
        ({"x": "ment", "at": {"kid5": [0, 1]}}, "several values"),
        ({"x": "ment", "which": "prob"}, "over 10 lines"),
        ({"x": "ment", "which": "log_likelihood"}, "no curve"),
    ],
)
def test_what_cannot_be_drawn_is_refused(options, problem):
    with pytest.raises(zj.InputError, match=problem):
        draw(plots.prediction, chemists_fit(), **options)


def test_a_column_that_an_argument_replaces_is_not_held_or_drawn():
    fit = zj.fit("y ~ x", frame(), exposure="z")
    ax = draw(plots.prediction, fit, "x", exposure=1)
    x, estimate = line(ax, "estimate")
    assert_allclose(estimate, fit.predict({"x": x, "z": 1}))
    assert ax.get_title() == "At exposure = 1"
    with pytest.raises(zj.InputError, match="does not use a column 'z'"):
        plots.prediction(fit, "z", exposure=1)
