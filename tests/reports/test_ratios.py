"""`tidy(exponentiate=True)`, for each kind of result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import zijax as zj
from tests import batches
from tests.bayes import samples as posteriors
from tests.inference.samples import chemists, chemists_fit, separated
from tests.mixed.shared_fits import intercepts
from tests.smooths import curved_data
from zijax.inflation import Mixture
from zijax.models.resolve import make_model
from zijax.results.ratios import part_scale


def ratios(result, **options):
    return result.tidy(exponentiate=True, **options).set_index(["part", "term"])


def test_a_hurdle_gives_the_odds_ratio_of_the_two_by_two_table():
    data = chemists()
    table = ratios(zj.fit("art ~ fem | fem", data, inflation="hurdle"), alpha=0.1)
    cells = pd.crosstab(data.fem, data.art == 0).to_numpy()
    ratio, error = (
        cells[0, 0] * cells[1, 1] / (cells[0, 1] * cells[1, 0]),
        np.sqrt((1 / cells).sum()),
    )
    row, z = table.loc["zero", "fem[T.Women]"], stats.norm.ppf(0.95)
    assert_allclose(
        row[["estimate", "std_error", "z", "lower", "upper"]].astype(float),
        [ratio, ratio * error, np.log(ratio) / error, *ratio * np.exp([-z * error, z * error])],
        rtol=1e-6,
    )
    assert table["scale"].tolist() == ["baseline", "rate ratio", "baseline", "odds ratio"]


def test_a_rate_ratio_is_of_the_base_mean_and_not_of_the_mean():
    fit = chemists_fit("multiplicative")
    new = pd.DataFrame({"fem": "Men", "mar": "Single", "kid5": [0, 1], "ment": 5})
    base, mean = (fit.predict(new, which).to_numpy() for which in ("base_mean", "mean"))
    ratio = ratios(fit).loc[("base", "kid5"), "estimate"]
    assert_allclose(ratio, base[1] / base[0])
    assert abs(ratio - mean[1] / mean[0]) > 0.01


@pytest.mark.parametrize(
    ("family", "inflation", "scales"),
    [
        ("negbin", Mixture(link="probit"), ["rate ratio", "coefficient", "dispersion ratio"]),
        ("binomial", Mixture(link="cloglog"), ["odds ratio", "hazard ratio"]),
        ("poisson", "tau", ["rate ratio", "odds ratio", "coefficient", "coefficient"]),
        ("normal", "hurdle", ["coefficient", "odds ratio", "dispersion ratio"]),
        ("tweedie", "none", ["ratio", "dispersion ratio", "coefficient"]),
    ],
)
def test_each_part_is_named_by_its_link(family, inflation, scales):
    model = make_model(family, inflation)
    assert [part_scale(model, part) for part in model.parts] == scales


@pytest.mark.parametrize(
    ("make", "scale", "count"),
    [(intercepts, "standard deviation", 1), (curved_data.mixture, "basis coefficient", 11)],
)
def test_rows_with_no_ratio_are_left_alone(make, scale, count, tmp_path):
    fit = make()
    table, plain = fit.tidy(exponentiate=True), fit.tidy()
    own = table["scale"] == scale
    assert own.sum() == count
    assert_frame_equal(table.loc[own, plain.columns], plain[own])
    assert_allclose(table.estimate[~own], np.exp(plain.estimate[~own]))
    fit.save(tmp_path / "fit")
    assert_frame_equal(zj.load(tmp_path / "fit").tidy(exponentiate=True), table)


def test_a_column_of_ones_is_a_baseline_and_a_runaway_has_no_interval():
    data = chemists()
    fit = zj.fit_arrays(data.art, np.column_stack([data.ment, np.ones(len(data))]))
    assert ratios(fit)["scale"].tolist() == ["rate ratio", "baseline", "baseline"]
    row = ratios(separated()[1]).loc["base", "g[T.c]"]
    assert row["estimate"] < 1e-6 and row[["std_error", "lower", "upper"]].isna().all()
    with pytest.raises(zj.InputError, match="True or False"):
        fit.tidy(exponentiate="no")


def test_a_batch_has_the_ratios_of_its_single_fits():
    many = zj.fit_many(batches.mixture_counts(3), batches.X, batches.Z, **batches.MIXTURE)
    table, own = many.tidy(exponentiate=True), many[1].tidy(exponentiate=True)
    assert_frame_equal(table[5:10][own.columns].reset_index(drop=True), own, rtol=1e-5)
    assert_allclose(table.q_value, many.tidy().q_value)
    assert many.tidy(terms="z1", exponentiate=True)["scale"].tolist() == ["odds ratio"] * 3


def test_a_posterior_summarises_the_ratios_of_its_draws():
    post = posteriors.mixture()
    draws, row = np.exp(posteriors.flat(post, "base")[:, 1]), ratios(post).loc["base", "x"]
    assert_allclose(
        row[["estimate", "std_error", "lower", "median", "upper"]].astype(float),
        [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.5, 0.975])],
    )
    assert (row["scale"], row["r_hat"]) == ("rate ratio", post.diagnostics.r_hat["base", "x"])


def test_a_bootstrap_summarises_the_ratios_of_its_replicates():
    fit = zj.fit("y ~ 1", posteriors.catches(), inflation="none")
    boot = zj.studies.bootstrap(fit, replicates=50, seed=0, progress=False)
    rates, row = np.exp(boot.params.to_numpy()[:, 0]), ratios(boot, method="basic").iloc[0]
    mean = posteriors.catches().y.mean()
    assert_allclose(
        row[["estimate", "bias", "std_error", "lower", "upper"]].astype(float),
        [
            mean,
            rates.mean() - mean,
            rates.std(ddof=1),
            *np.exp(boot.conf_int(method="basic").iloc[0]),
        ],
        rtol=1e-6,
    )


def test_levels_that_replace_the_intercept_are_baselines(tmp_path):
    data = chemists()
    fit = zj.fit("art ~ 0 + fem + fem:kid5 + mar", data, inflation="none")
    fit.save(tmp_path / "fit")
    for each in (fit, zj.load(tmp_path / "fit")):
        scales = ratios(each).loc["base", "scale"]
        assert scales.index[scales == "baseline"].tolist() == ["fem[Men]", "fem[Women]"]
    design = np.column_stack([data.mar == "Single", pd.get_dummies(data.fem), data.kid5])
    table = ratios(zj.fit_arrays(data.art, design.astype(float), inflation="none"))
    assert table["scale"].tolist() == ["rate ratio", "baseline", "baseline", "rate ratio"]


def test_a_batch_finds_the_intercept_in_each_fits_own_design(tmp_path):
    rng = np.random.default_rng(0)
    designs = np.stack([np.ones((2, 50)), rng.normal(size=(2, 50))], axis=2)
    many = zj.fit_many(rng.poisson(2, (2, 50)), designs, inflation="none")
    assert many.tidy(exponentiate=True)["scale"].tolist() == ["baseline", "rate ratio"] * 2
    many.save(tmp_path / "many")
    loaded = zj.load(tmp_path / "many").tidy(exponentiate=True)
    assert_allclose(loaded["estimate"], np.exp(many.params).to_numpy().ravel())
