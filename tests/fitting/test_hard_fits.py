"""Inputs on which established tools fail, or claim success wrongly."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import zijax as zj
from bench.torture.problems import synthetic
from tests.fitting.samples import NAMED_TYPES, assert_same_terms, doubtful_fit, frame

every_type = pytest.mark.parametrize("inflation", NAMED_TYPES)
both_families = pytest.mark.parametrize("family", ["poisson", "negbin"])
SLOPES = [("base", "x"), ("zero", "z")]


@every_type
def test_intercept_only_negbin_converges_from_the_default_start(inflation):
    y = np.random.default_rng(0).negative_binomial(5, 1 / 3, 100) * (np.arange(100) < 50)
    fit = zj.fit("y ~ 1", {"y": y}, family="negbin", inflation=inflation, starts=1)
    assert fit.converged
    assert fit.predict().iloc[0] == pytest.approx(y.mean())


@every_type
@both_families
@pytest.mark.parametrize(("shift", "scale"), [(5e4, 1.5e4), (2000, 3), (0, 1e-6), (1.7e9, 1e4)])
def test_badly_scaled_covariates(family, inflation, shift, scale):
    data, model = frame(theta=3.0), {"family": family, "inflation": inflation}
    plain = zj.fit("y ~ x | z", data, **model)
    moved = data.assign(x=shift + scale * data.x, z=shift + scale * data.z)
    fit = zj.fit("y ~ x | z", moved, **model)
    assert fit.llf == pytest.approx(plain.llf, abs=1e-6)
    np.testing.assert_allclose(fit.tvalues.loc[SLOPES], plain.tvalues.loc[SLOPES], rtol=1e-5)


@every_type
@pytest.mark.parametrize("size", [1e3, 1e6])
def test_large_counts_have_the_closed_form_standard_error(inflation, size):
    y = np.random.default_rng(0).poisson(size, 300) * (np.arange(300) % 3 > 0)
    fit = zj.fit("y ~ 1", {"y": y}, inflation=inflation)
    assert fit.converged
    assert fit.params["base"].item() == pytest.approx(np.log(y[y > 0].mean()), abs=1e-9)
    assert fit.bse["base"].item() == pytest.approx(y.sum() ** -0.5, rel=1e-5)


@pytest.mark.parametrize("inflation", ["mixture", "hurdle", "additive"])
@pytest.mark.parametrize("size", [1e3, 1e6])
def test_large_overdispersed_counts_with_covariates(inflation, size):
    data = frame(level=np.log(size), theta=8.0)
    fit = zj.fit("y ~ x | z", data, family="negbin", inflation=inflation)
    plain = zj.fit("y ~ x", data[data.y > 0], family="negbin", inflation="none")
    assert fit.converged
    assert_same_terms(fit, plain)
    # The counts are nearly gamma, for which the information in the log mean is θ.
    information = np.exp(fit.params["dispersion"].item()) * plain.nobs
    assert fit.bse["base", "Intercept"] == pytest.approx(information**-0.5, rel=0.03)


@every_type
def test_negbin_without_overdispersion_is_the_poisson_fit(inflation):
    data, rng = frame(), np.random.default_rng(1)
    data["y"] = rng.binomial(8, special.expit(-0.5 + 0.4 * data.x)) * (data.y > 0)
    fit = doubtful_fit(
        "y ~ x | z", data, family="negbin", inflation=inflation, match="Poisson limit"
    )
    poisson = zj.fit("y ~ x | z", data, inflation=inflation)
    assert (fit.status, fit.converged) == ("boundary", False)
    assert fit.llf == pytest.approx(poisson.llf, abs=1e-6)
    assert_same_terms(fit, poisson)
    assert fit.bse["dispersion"].isna().all()


@pytest.mark.parametrize("inflation", ["hurdle", "multiplicative", "additive"])
def test_theta_heading_to_zero_reaches_the_logarithmic_series(inflation):
    positive = np.r_[np.ones(70), [2] * 8, 3, 3, 5, 9, 30, 80, 200]
    y = np.r_[np.zeros(40), positive]
    fit = doubtful_fit("y ~ 1", {"y": y}, family="negbin", inflation=inflation, match="θ runs to 0")
    series = optimize.minimize_scalar(
        lambda t: -stats.logser.logpmf(positive, special.expit(t)).sum(), (0, 5)
    )
    supremum = stats.bernoulli.logpmf(y == 0, np.mean(y == 0)).sum() - series.fun
    assert fit.status == "boundary"
    assert fit.llf == pytest.approx(supremum, abs=1e-6)


@both_families
def test_mixture_with_too_few_zeros_is_the_plain_fit(family):
    data = frame(600, level=0.5, theta=4.0, extra=-30)
    data = data[(data.y > 0) | (data.index % 2 == 0)]
    fit = doubtful_fit("y ~ x", data, family=family, inflation="mixture", match="multiplicative")
    plain = zj.fit("y ~ x", data, family=family, inflation="none")
    assert fit.status == "boundary"
    assert fit.llf == pytest.approx(plain.llf, abs=1e-6)
    np.testing.assert_allclose(fit.params[plain.params.index], plain.params, rtol=1e-5)
    # The intercept is the term that extra zeros would move. `test_boundary_errors` has its value.
    assert (fit.bse[plain.bse.index] >= plain.bse).all()
    assert fit.bse["base", "Intercept"] > 1.05 * plain.bse["base", "Intercept"]
    assert zj.fit("y ~ x", data, family=family).params["zero"].item() < 0


@pytest.mark.parametrize("far", [-25, -60, -500])
def test_a_start_far_out_on_the_flat_ridge_does_not_decide_the_fit(far):
    data = frame()
    best = zj.fit("y ~ x | z", data, inflation="mixture")
    assert_same_terms(
        zj.fit("y ~ x | z", data, inflation="mixture", start={"zero": [far, 0]}), best
    )


def test_the_best_of_several_maxima_is_kept():
    """Extra zeros at both ends of z give a maximum for each sign of its slope."""
    rng = np.random.default_rng(5)
    z = np.linspace(-2, 2, 150)
    y = rng.poisson(3, 150) * ((z > -1.6) | (rng.random(150) < 0.3)) * ((z < 1.7) | (z > 1.97))
    data = {"y": y, "z": z}
    local = [
        zj.fit("y ~ 1 | z", data, inflation="mixture", start={"zero": [-12, slope]}, starts=1)
        for slope in (-7, 7)
    ]
    assert all(fit.converged for fit in local)
    assert abs(local[0].llf - local[1].llf) > 1
    for starts in (None, 40):
        fit = zj.fit("y ~ 1 | z", data, inflation="mixture", starts=starts)
        assert fit.llf == pytest.approx(max(each.llf for each in local), abs=1e-7)


@every_type
@both_families
def test_no_zeros_leaves_a_usable_base_part(family, inflation):
    data = frame(600, theta=3.0).query("y > 0")
    fit = doubtful_fit("y ~ x", data, family=family, inflation=inflation, match="has no zeros")
    limit = "none" if inflation == "mixture" else "truncated"
    reduced = zj.fit("y ~ x", data, family=family, inflation=limit)
    assert fit.status == "boundary"
    assert fit.llf == pytest.approx(reduced.llf, abs=1e-6)
    assert_same_terms(fit, reduced)


@every_type
@pytest.mark.parametrize("mean", [1e3, 1e6])
def test_no_zeros_among_large_counts(inflation, mean):
    y = np.random.default_rng(0).poisson(mean, 200)
    fit = doubtful_fit("y ~ 1", {"y": y}, inflation=inflation, match="has no zeros")
    assert fit.status == "boundary"
    assert fit.bse["zero"].isna().all()
    assert fit.bse["base"].item() == pytest.approx(y.sum() ** -0.5, rel=1e-3)


@pytest.mark.parametrize("inflation", ["hurdle", "mixture"])
@pytest.mark.parametrize("copies", [250, 2500, 25_000])
def test_a_rare_runaway_level_is_named(inflation, copies):
    data = frame().assign(w=copies, rare=0.0)
    data.loc[data.index[data.y == 0][:3], ["w", "rare"]] = 1
    fit = doubtful_fit("y ~ x | z + rare", data, inflation=inflation, weights="w", match="rare")
    assert fit.status == "boundary"
    assert list(fit.bse.index[fit.bse.isna()]) == [("zero", "rare")]


@every_type
def test_every_response_zero_is_an_error(inflation):
    with pytest.raises(zj.InputError, match="'y' is zero in every row"):
        zj.fit("y ~ x", frame().assign(y=0), inflation=inflation)


@every_type
@both_families
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_of_zeros_leaves_the_rest_as_without_it(family, inflation, level):
    data, model = frame(600, theta=3.0), {"family": family, "inflation": inflation}
    data.loc[data.g == level, "y"] = 0
    fit = doubtful_fit("y ~ x | z + g", data, match=r"zero: g\[T.c\].*penalty", **model)
    rest = zj.fit("y ~ x | z + g", data[data.g != level], **model)
    assert fit.status == "boundary"
    assert fit.llf == pytest.approx(rest.llf, abs=1e-6)
    assert_same_terms(fit, rest, [("base", "Intercept"), *SLOPES])
    assert np.isnan(fit.bse["zero", "g[T.c]"])
    assert zj.fit("y ~ x | z + g", data, penalty=0.1, **model).converged


@pytest.mark.parametrize(("level", "weight"), [(np.log(1e6), 1), (1.0, 1e9), (1.0, 1e-9)])
def test_a_runaway_term_is_named_whatever_the_size_of_counts_or_weights(level, weight):
    data = frame(level=level).assign(w=weight)
    data.loc[data.g == "c", "y"] = 0
    with pytest.warns((zj.FitWarning, zj.DataWarning)) as caught:
        fit = zj.fit("y ~ x | z + g", data, inflation="mixture", weights="w")
    # Minute weights are doubted too.
    assert [each.category for each in caught] == [zj.DataWarning] * (weight < 1) + [zj.FitWarning]
    assert fit.status == "boundary"
    assert list(fit.bse.index[fit.bse.isna()]) == [("zero", "g[T.c]")]


@pytest.mark.parametrize(("others", "own"), [(1, 1e-10), (1, 1e-20), (1e12, 1)])
def test_a_level_with_almost_none_of_the_weight(others, own):
    data = frame()
    rare = data.g == "c"
    data["w"] = np.where(rare, own, others)
    fit = zj.fit("y ~ g", data, inflation="none", weights="w")
    means = data.groupby("g").y.mean()
    assert fit.converged
    assert fit.params["base", "g[T.c]"] == pytest.approx(np.log(means.c / means.a), abs=1e-7)

    data.loc[rare, "y"] = 0
    fit = doubtful_fit("y ~ g", data, inflation="none", weights="w", match=r"base: g\[T.c\]")
    assert fit.status == "boundary"


@every_type
def test_a_level_without_zeros_is_named(inflation):
    data = frame(600).query("y > 0 or g != 'b'")
    fit = doubtful_fit("y ~ x | z + g", data, inflation=inflation, match=r"zero: g\[T.b\]\.")
    assert fit.status == "boundary"
    assert list(fit.bse.index[fit.bse.isna()]) == [("zero", "g[T.b]")]


@pytest.mark.parametrize("inflation", ["hurdle", "multiplicative", "additive"])
def test_a_level_with_only_ones_is_named(inflation):
    data = frame(600)
    data.loc[data.g == "b", "y"] = np.minimum(data.y, 1)
    fit = doubtful_fit("y ~ x + g | z + g", data, inflation=inflation, match=r"base: g\[T.b\]")
    assert fit.status == "boundary"
    assert fit.bse.loc[SLOPES].notna().all()


@pytest.mark.parametrize("inflation", ["mixture", "hurdle", "additive"])
def test_separation_by_a_continuous_covariate(inflation):
    data = frame(level=3.0, extra=-30)
    data.loc[data.z > 0.5, "y"] = 0
    fit = doubtful_fit("y ~ x | z", data, inflation=inflation, match="zero: z")
    assert fit.status == "boundary"
    assert_same_terms(fit, zj.fit("y ~ x", data[data.y > 0], inflation="none"), tolerance=1e-3)


def test_large_but_finite_coefficients_converge():
    data = frame(2000)
    # One zero and one positive count on the wrong sides keep the maximum finite.
    data["y"] = np.where(data.z > 0, 0, data.y + 1)
    nearest = data.z.abs().nsmallest(4).index
    data.loc[nearest, "y"] = np.where(data.z[nearest] > 0, 1, 0)
    steep = zj.fit("y ~ x | z", data, inflation="hurdle")
    assert steep.converged
    assert steep.params["zero", "z"] > 100

    table = {"y": [0, 1, 2, 3], "w": [1, 3e11, 4e11, 3e11]}
    rare = zj.fit("y ~ 1", table, inflation="hurdle", weights="w")
    assert rare.converged
    assert rare.params["zero"].item() == pytest.approx(-np.log(1e12), abs=1e-5)


@pytest.mark.parametrize("outlier", [1e2, 1e4, 1e6])
def test_an_outlying_covariate_is_not_taken_for_separation(outlier):
    data = frame()
    row = data.index[data.y == 0][0]
    data.loc[row, "z"] = outlier
    fit = zj.fit("y ~ x | z", data, inflation="hurdle")
    assert_same_terms(fit, zj.fit("y ~ x | z", data.drop(row), inflation="hurdle"), tolerance=1e-3)


@every_type
def test_aliased_terms_are_nan_and_the_rest_is_the_reduced_fit(inflation):
    data = frame().assign(twin=lambda d: 3 * d.x - 7, fixed=4.2)
    data["g"] = pd.Categorical(data.g, ["a", "b", "unused", "c"])
    fit = doubtful_fit("y ~ x + twin + g | z + fixed", data, inflation=inflation, match="aliased")
    reduced = zj.fit("y ~ x + g | z", data.astype({"g": str}), inflation=inflation)
    aliased = [("base", "twin"), ("base", "g[T.unused]"), ("zero", "fixed")]
    assert fit.converged
    assert list(fit.params.index[fit.params.isna()]) == aliased
    assert (fit.llf, fit.aic, fit.bic) == pytest.approx((reduced.llf, reduced.aic, reduced.bic))
    assert_same_terms(fit, reduced)
    np.testing.assert_allclose(fit.predict(data.head()), reduced.predict().head())


def test_an_empty_cell_is_aliased_and_cannot_be_predicted():
    data = frame().assign(high=lambda d: d.z > 0).query("not (high and g == 'b')")
    fit = doubtful_fit("y ~ g * high", data, match=r"aliased.*g\[T.b\]:high")
    with pytest.warns(zj.FitWarning, match="depend on aliased"):
        means = fit.predict({"g": ["b", "b"], "high": [False, True]})
    assert list(means.isna()) == [False, True]


def test_a_penalty_shares_an_effect_between_duplicate_columns():
    fit = zj.fit("y ~ x + twin", frame().assign(twin=lambda d: d.x), penalty=1.0)
    assert fit.params["base", "x"] == pytest.approx(fit.params["base", "twin"])


def test_more_coefficients_than_rows_is_an_error():
    with pytest.raises(zj.InputError, match="6 coefficients, and the data only 5"):
        zj.fit("y ~ x + z | x + z", frame(5))


@both_families
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ 1 | z", "y ~ I(x > 0)"])
def test_tau_without_enough_variation_is_unidentified(family, formula):
    data = frame(theta=3.0)
    fit = doubtful_fit(formula, data, family=family, inflation="tau", match="unidentified.*tau1")
    assert fit.status == "unidentified"
    assert fit.bse["base"].notna().all()


def test_a_base_term_that_a_hurdle_never_sees_is_unidentified():
    data = frame()
    data.loc[data.g == "c", "y"] = 0
    fit = doubtful_fit("y ~ x + g", data, inflation="hurdle", match=r"base: g\[T.c\]\.")
    assert fit.status == "unidentified"


def test_running_out_of_steps_is_not_convergence():
    fit = doubtful_fit("y ~ x | z", frame(), max_steps=2, match="max_steps")
    assert (fit.status, fit.converged) == ("max_steps", False)
    assert fit.bse.isna().all()


def test_a_raw_time_as_offset_points_to_exposure():
    data = frame().assign(days=np.random.default_rng(0).uniform(30, 365, 400))
    with pytest.warns((zj.DataWarning, zj.FitWarning)) as caught:
        fit = zj.fit("y ~ x + offset(days)", data, family="negbin", inflation="hurdle")
    assert "exposure=" in str(caught.pop(zj.DataWarning).message)
    assert "exposure=" in str(fit.summary())


def test_a_type_that_is_not_monotone_says_so():
    steep = zj.inflation.Tau(-1.5, 1.0)
    assert doubtful_fit("y ~ x", frame(), inflation=steep, match="not monotone").converged


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_a_curved_ridge_is_never_a_maximum():
    # With one trial, the two intercepts can only determine one chance.
    for successes in range(2, 40, 4):
        y, model = np.arange(40) < successes, {"family": "binomial", "inflation": "mixture"}
        fit = zj.fit_arrays(y, np.ones(40), trials=1, **model)
        assert fit.status in ("unidentified", "boundary")
        assert fit.llf == pytest.approx(stats.bernoulli.logpmf(y, y.mean()).sum(), abs=1e-6)


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
@pytest.mark.parametrize(("trials", "rows"), [(20, 30), (20_000, 300)])
def test_a_score_that_rounds_to_zero_at_the_poisson_limit_is_no_maximum(trials, rows):
    for seed in range(40):
        y = np.random.default_rng(seed).binomial(trials, 0.5, rows) * (np.arange(rows) % 3 > 0)
        if y[y > 0].var() < 0.9 * y[y > 0].mean():
            fit = zj.fit_arrays(y, np.ones(rows), family="negbin", inflation="hurdle")
            assert fit.status == "boundary"


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_a_maximum_with_a_tau_of_a_million_is_found_and_can_converge():
    # It is so flat that rounding makes it a boundary in about half of the orders of the rows.
    problem, random, fits = synthetic(10176), np.random.default_rng(0), []
    for _ in range(24):
        rows = random.permutation(len(problem.y))
        fit = zj.fit_arrays(problem.y[rows], problem.X[rows], problem.Z[rows], inflation="tau")
        fits.append(fit)
        assert fit.status in ("converged", "boundary")
        assert fit.llf == pytest.approx(fits[0].llf, abs=1e-6)
        assert fit.params["tau2"].item() > 1e5
    converged = [fit for fit in fits if fit.converged]
    assert converged and all((fit.bse["base"] < 0.02).all() for fit in converged)


def test_counts_that_round_the_log_likelihood_get_a_note():
    rng, ones = np.random.default_rng(0), np.ones(200)
    assert not zj.fit_arrays(rng.poisson(1e10, 200), ones, inflation="none").notes
    y = rng.poisson(1e13, 200)
    with pytest.warns(zj.FitWarning, match="log-likelihood by about 1e\\+01"):
        fit = zj.fit_arrays(y, ones, inflation="none")
    # At this mean the normal density is the Poisson's to seven digits.
    assert abs(fit.llf - stats.norm.logpdf(y, y.mean(), y.mean() ** 0.5).sum()) < 30


def test_a_dispersion_that_cuts_off_some_zeros_is_not_called_the_poisson_fit():
    rng = np.random.default_rng(9)
    x, u, v = rng.normal(size=(3, 200))
    outside = u + v <= 1.8
    data = {"y": rng.poisson(np.exp(-1 + 0.5 * x)) * outside, "x": x, "u": u, "v": v}
    model = {"family": "negbin", "inflation": "none", "dispersion": "~ u + v"}
    fit = doubtful_fit("y ~ x", data, **model, match="most rows, and to −∞ in some others")
    assert "Poisson fit" not in " ".join(fit.notes)

    # The corner's zeros are certain, so it is the Poisson fit to the other rows alone.
    def deviance(b):
        return -stats.poisson.logpmf(data["y"], np.exp(b[0] + b[1] * x))[outside].sum()

    assert fit.llf == pytest.approx(-optimize.minimize(deviance, [0, 0]).fun, abs=1e-5)
    assert zj.fit("y ~ x", data, **model, penalty={"dispersion": 0.1}).params.abs().max() < 30
