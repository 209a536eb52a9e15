"""Every way of fitting, testing and showing goes through the same pieces, and so agrees."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import zijax as zj
from tests.fitting.samples import frame
from zijax import inference

FIVE = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 4)), columns=list("abcd"))
FIVE["y"] = [0, 1, 3, 0, 2]
SIX = "y ~ a + b + c + d"
X = np.column_stack([np.ones(5), FIVE[list("abcd")]])
FITTERS = {
    "fit": lambda: zj.fit(SIX, FIVE),
    "fit_arrays": lambda: zj.fit_arrays(FIVE.y, X),
    "fit_stream": lambda: zj.fit_stream(SIX, [FIVE[:2], FIVE[2:]]),
    "fit_stream of arrays": lambda: zj.fit_stream(data=[(FIVE.y, X)]),
    "fit_sharded": lambda: zj.fit_sharded(SIX, FIVE),
    "rank": lambda: inference.rank(SIX, FIVE, families="poisson", inflations="mixture"),
    "fit_em": lambda: zj.classical.fit_em(SIX, FIVE),
    "fit_alternating": lambda: zj.classical.fit_alternating(SIX, FIVE),
}


@pytest.mark.parametrize("fitter", FITTERS.values(), ids=FITTERS)
def test_more_coefficients_than_rows_are_refused(fitter):
    with pytest.raises(zj.InputError, match="6 coefficients, and the data only 5 observations"):
        fitter()


@pytest.mark.filterwarnings("ignore:These terms are empty", "ignore:The default priors")
def test_an_empty_cell_has_no_prediction_unless_a_chosen_prior_gives_it_one():
    data = frame().assign(h=lambda d: np.where((d.g == "c") | (d.index % 2 == 0), "u", "v"))
    new = pd.DataFrame({"g": ["c", "c"], "h": ["u", "v"]})
    options = {"method": "laplace", "seed": 0, "progress": False}
    fit, post = zj.fit("y ~ g * h", data), zj.fit_bayes("y ~ g * h", data, **options)
    for result in (fit, post):
        for use in (result.predict, lambda new, r=result: r.simulate(data=new)[0]):
            with pytest.warns(zj.FitWarning, match="1 of the new rows, first row 1, depend on"):
                assert use(new).isna().tolist() == [False, True]
    assert post.predict(new[:1])[0] == pytest.approx(fit.predict(new[:1])[0], rel=0.02)
    priors = {"base": {"g[T.c]:h[T.v]": dist.Normal(0, 0.1)}}
    assert 1 < zj.fit_bayes("y ~ g * h", data, priors=priors, **options).predict(new)[1] < 4


@pytest.fixture(scope="module")
def many():
    return zj.fit_many("y ~ x + g | z", frame(), progress=False)


@pytest.mark.parametrize(
    "null",
    [
        "base: x",
        "base:x = 0",
        "base:x = zero:z = 0",
        "2 * base:x",
        "base:x, zero:z",
        ("base", "g"),
        ["x", "zero: z"],
    ],
)
def test_a_batch_reads_a_hypothesis_as_one_fit_does(many, null):
    alone, row = inference.lr_test(many["y"], null), many.lr_test(null).loc["y"]
    assert (row.statistic, row.df) == (pytest.approx(alone.statistic, rel=1e-6), alone.df)


@pytest.mark.parametrize("null", ["base:x = 1", "base:x = zero:z"])
def test_a_batch_refuses_what_it_cannot_test(many, null):
    with pytest.raises(zj.InputError, match="only that coefficients are zero"):
        many.lr_test(null)


def test_a_result_says_what_was_fitted(many):
    kind = zj.inflation.Multiplicative()
    fit = zj.fit("y ~ x", frame(), inflation=kind)
    assert (fit.formula, fit.family, fit.inflation) == ("y ~ x", "poisson", kind)
    assert (many["y"].formula, many.inflation) == ("y ~ x + g | z", "multiplicative")


def test_results_show_as_tables_with_the_users_names_escaped(many):
    data = frame().rename(columns={"x": "<b>x"}).rename_axis("<b>row")
    fit = zj.fit("y ~ `<b>x`", data)
    post = zj.fit_bayes("y ~ `<b>x`", data, method="laplace", seed=0, progress=False)
    few = {"replicates": 3, "seed": 0, "progress": False}
    shown = [
        fit,
        many,
        post,
        post.waic(),
        inference.wald_test(fit, "`<b>x`"),
        inference.influence(fit),
        inference.compare({"<b>one": fit}),
        zj.studies.study(fit.formula, data, params=fit.params, **few),
    ]
    for result in shown:
        page = result._repr_html_()
        assert "<table><tr>" in page
        assert not any(name in page for name in ("<b>x", "<b>row", "<b>one"))
    assert f"{fit.params.iloc[1]:.4f}" in fit._repr_html_()
