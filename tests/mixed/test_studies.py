"""Studies and the bootstrap with group terms, against single fits and known moments."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import zijax as zj
from tests.batches import quietly
from zijax.engine.batch import Outcome
from zijax.studies import bootstrap, correct_bias, study
from zijax.studies.measures import performance
from zijax.studies.simulation import simulation_job, truth_of
from zijax.studies.specification import fingerprint, fitted_model, true_model
from zijax.terms.structure import Structure

# The shapes are those of test_batches.py, so that the programs are too.
SITE = np.repeat(np.arange(60), 4)
DESIGN = pd.DataFrame({"x": np.random.default_rng(0).uniform(-1, 1, 240), "site": SITE})
DESIGN["year"] = np.arange(240) % 6
FORMULA = "y ~ x + (1 | site)"
PARAMS = {"base": {"Intercept": 1.0, "x": 0.5, "sd(site)": 0.6}, "zero": [-1.0]}
SETTINGS = {"inflation": "mixture", "seed": 0, "progress": False}
SLOPES = "~ x + (1 + x | p | site) + (1 | year) | 1 + (1 | p | site)"
SLOPE_PARAMS = {
    "base": {
        "Intercept": 1.0,
        "sd(site)": 0.6,
        "sd(x|site)": 0.4,
        "sd(year)": 0.3,
        "cor(Intercept,x|site)": -0.5,
        "cor(Intercept,zero:Intercept|site)": 0.7,
    },
    "zero": {"Intercept": -1.0, "sd(site)": 0.8},
}


def generator_of(formula, params):
    keywords = dict.fromkeys(["dispersion", "tau", "parts", "offset", "exposure", "trials"])
    keywords |= {"formula": formula, "family": "poisson", "inflation": "mixture"}
    return true_model(keywords, params, DESIGN, {})


def responses_of(truth, dataset, options, numbers):
    job = simulation_job(truth, dataset, options, numbers, size=240, length=240)
    with jax.enable_x64(True):
        return np.asarray(job.load(numbers).y)


@pytest.fixture(scope="module")
def result():
    models = {"default": {}, "laplace": {"quadrature": 1}, "plain": {"formula": "~ x"}}
    return quietly(study, FORMULA, DESIGN, params=PARAMS, models=models, replicates=200, **SETTINGS)


def test_the_true_model_recovers_its_parameters(result):
    table = result.tidy().set_index(["model", "part", "term"])
    own = table.loc["default"]
    assert own["truth"].tolist() == [1.0, 0.5, -1.0, 0.6]
    assert (own["used"] == 200).all()
    # Maximum likelihood has a bias of order 1/levels.
    assert (own["bias"].abs() < 0.03 + 3 * own["bias_mcse"]).all()
    assert (abs(own["coverage"] - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 200)).all()
    # With the same effects in every replicate, the intercept would vary far less than this.
    np.testing.assert_allclose(own["empirical_se"], own["model_se"], rtol=0.15)
    assert own["rejection"].isna().tolist() == [False, False, False, True]
    assert table["coverage"]["plain", "base", "Intercept"] < 0.6


@pytest.mark.parametrize(("name", "quadrature"), [("default", "auto"), ("laplace", 1)])
def test_a_replicate_is_the_single_fit_to_its_responses(result, name, quadrature):
    generator = generator_of(FORMULA, PARAMS)
    truth = truth_of(generator.model, generator.dataset, generator.parameters, 0)
    options = fitted_model(generator, {}, DESIGN, {}).options
    y = responses_of(truth, generator.dataset, options, np.arange(8))[5]
    fit = zj.fit(FORMULA, DESIGN.assign(y=y), inflation="mixture", quadrature=quadrature)
    np.testing.assert_allclose(result.llf[name, 240, 5], fit.llf, atol=1e-7)
    found = result.params.loc[name, 240, 5][fit.params.index]
    np.testing.assert_allclose(found, fit.params, atol=1e-6)


@pytest.mark.exhaustive
def test_estimands_of_a_variance_and_a_replicates_data(result):
    estimands = {
        "variance": lambda params: params["base", "sd(site)"] ** 2,
        "sum": lambda params: params["base"].sum(),
    }
    options = {"params": PARAMS, "replicates": 3, "estimands": estimands, **SETTINGS}
    own = study(FORMULA, DESIGN, **options)
    deviation, error = (
        each["base", "sd(site)"][:3].to_numpy() for each in (result.params, result.bse)
    )
    np.testing.assert_allclose(own.bse["estimand", "variance"], 2 * deviation * error)
    table = own.tidy().set_index("term").loc[list(estimands)]
    np.testing.assert_allclose(table["truth"], [0.36, 1.5])
    assert table["used"].tolist() == [3, 3] and table["coverage"].isna().tolist() == [False, True]
    fit = zj.fit(FORMULA, own.data(2), inflation="mixture")
    np.testing.assert_allclose(own.llf.iloc[2], fit.llf, atol=1e-7)


def test_the_effects_have_the_true_covariance():
    generator = generator_of(SLOPES, SLOPE_PARAMS)
    effects = truth_of(generator.model, generator.dataset, generator.parameters, 0).effects
    rows, keys = np.array([0, 1, 6]), jax.random.split(jax.random.key(0), 40_000)
    moves = jax.vmap(lambda key: effects.draw(key, rows))(keys)
    found = np.cov(np.column_stack([moves["base"], moves["zero"]]).T)
    x, site, year = (DESIGN[name].to_numpy()[rows] for name in ("x", "site", "year"))
    same_site = site == site[:, None]
    base = same_site * (0.36 - 0.12 * (x + x[:, None]) + 0.16 * x * x[:, None])
    base += 0.09 * (year == year[:, None])
    between = same_site * 0.7 * 0.6 * 0.8
    expected = np.block([[base, between], [between, same_site * 0.64]])
    np.testing.assert_allclose(found, expected, atol=0.015)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, [0.6, 0.4, 0.3, 0.8, -0.5, 0.7, 0]),
        ({"formula": "~ x + (1 + x | site)"}, [0.6, 0.4, -0.5]),
        ({"formula": "~ x + (1 + I(x - 1) | site) + (1 | year)"}, [np.nan, np.nan, 0.3, np.nan]),
        ({"formula": "~ x + (1 | site) + (1 | site:year)"}, [0.6, np.nan]),
        ({"formula": "~ x + (1 + x || site) + (1 + x | year)"}, [0.6, 0.4, 0.3, 0, np.nan]),
        ({"formula": "~ (1 | site) | (1 | site)", "inflation": "hurdle"}, [0.6, np.nan]),
        ({"formula": "~ (1 | site) + (1 | year)", "truth": {"base": {"sd(year)": 2}}}, [0.6, 2]),
    ],
)
def test_variances_are_judged_where_they_mean_the_same(changes, expected):
    candidate = fitted_model(generator_of(SLOPES, SLOPE_PARAMS), changes, DESIGN, {})
    np.testing.assert_array_equal(candidate.truth[candidate.dataset.width :], expected)


def test_estimates_at_a_limit_count_and_undefined_correlations_do_not():
    nan, statuses = np.nan, np.array([0, 1, 1, 3])
    params = np.array([[1, 0.5, 0.5, 0.2], [2, 0, 0.5, 0], [3, 0.4, 0.5, -1], [9, 0, 0, 1]])
    errors = np.array([[1, 0.1, 0.1, 0.3], [1, nan, 0.1, nan], [1, 0.1, 0.1, nan], [nan] * 4])
    outcome = Outcome(params, errors, *[statuses] * 4, np.isnan(params), statuses)
    structure = Structure(("base", "base"), (0, 0), (0, 0))
    found = performance(outcome, structure, np.array([2, 0.5, 0.72, 0]), 0.05)
    assert found["used"].tolist() == [3, 3, 3, 2]
    np.testing.assert_allclose(found["mean"], [2, 0.3, 0.5, -0.4])
    # 0.72 is within the interval on the log scale, and beyond 0.5 + 1.96 × 0.1.
    np.testing.assert_allclose(found["coverage"], [1, 2 / 3, 1, 0.5])
    np.testing.assert_allclose(found["model_se"], [1, 0.1, 0.1, 0.3])


def test_a_true_variance_of_zero_keeps_every_replicate():
    params = PARAMS | {"base": PARAMS["base"] | {"sd(site)": 0}}
    with pytest.warns(zj.FitWarning, match="of 40 fits with group terms have a singular") as caught:
        found = study(FORMULA, DESIGN, params=params, replicates=40, **SETTINGS)
    assert "lack an estimate" not in str(caught[0].message)
    table, at_zero = found.tidy(), (found.params["base", "sd(site)"] == 0).mean()
    assert (table["used"] == 40).all()
    assert 0.3 < at_zero < 0.9
    assert table["coverage"].iloc[-1] == at_zero


def test_a_standard_deviation_is_plotted(result):
    figure = result.plot("bias", terms="sd(site)")
    assert [panel.get_title() for panel in figure.axes] == ["base: sd(site)"]
    plt.close(figure)


def test_a_mixed_study_is_saved_and_extended(result, tmp_path):
    result.save(tmp_path / "study")
    loaded = zj.load(tmp_path / "study")
    pd.testing.assert_frame_equal(loaded.tidy(), result.tidy())
    assert loaded.notes == result.notes

    def more(params):
        settings = SETTINGS | {"models": {"default": {}}, "replicates": [200, 201]}
        return quietly(study, FORMULA, DESIGN, params=params, **settings)

    assert loaded.merge(more(PARAMS)).counts.sum(axis=1).tolist() == [202, 200, 200]
    with pytest.raises(zj.InputError, match="differ"):
        loaded.merge(more(PARAMS | {"base": PARAMS["base"] | {"sd(site)": 0.7}}))


def test_the_fingerprint_sees_the_group_terms_and_their_quadrature():
    generator = generator_of(FORMULA, PARAMS)
    truth = truth_of(generator.model, generator.dataset, generator.parameters, 0)
    changes = [{}, {"quadrature": 1}, {"formula": "~ x + (1 | year)"}, {"formula": "~ x"}]
    assert len({fingerprint(truth, fitted_model(generator, k, DESIGN, {})) for k in changes}) == 4


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        (FORMULA, {"params": {"base": [1, 0.5], "zero": [-1]}}, r"needs the standard deviation"),
        (FORMULA, {"params": PARAMS | {"base": {"x": 1, "sd(site)": -1}}}, "params= gives"),
        (FORMULA, {"models": {"m": {"correction": "cox_snell"}}}, "Cox–Snell.*group terms"),
        (FORMULA, {"models": {"m": {"quadrature": 0}}}, "quadrature= takes"),
        (
            SLOPES,
            {
                "params": SLOPE_PARAMS
                | {"base": SLOPE_PARAMS["base"] | {"cor(x,zero:Intercept|site)": 0.9}}
            },
            "all the correlations",
        ),
    ],
)
def test_what_cannot_be_studied_is_refused(formula, changes, message):
    with pytest.raises(zj.InputError, match=message):
        study(formula, DESIGN, **{"params": PARAMS} | SETTINGS | changes)


def fit_with(deviation):
    rng = np.random.default_rng(3)
    mean = np.exp(1 + 0.5 * DESIGN["x"] + deviation * rng.normal(size=60)[SITE])
    y = rng.poisson(mean) * (rng.random(240) < 0.75)
    return zj.fit(FORMULA, DESIGN.assign(y=y), inflation="mixture")


def test_the_bootstrap_draws_fresh_effects():
    fit = fit_with(0.7)
    boot = bootstrap(fit, replicates=200, seed=0, progress=False)
    assert boot.params.columns.equals(fit.params.index)
    np.testing.assert_allclose(boot.bse, fit.bse, rtol=0.2)
    assert (
        stats.kstest((boot.params.iloc[:, 0] - fit.params.iloc[0]) / fit.bse.iloc[0], "norm")[1]
        > 1e-3
    )
    corrected = correct_bias(fit, method="bootstrap", replicates=200, seed=0, progress=False)
    np.testing.assert_allclose(corrected["bias"], boot.params.mean() - fit.params)
    with pytest.raises(zj.InputError, match=r"case bootstrap.*group terms"):
        bootstrap(fit, method="case")
    with pytest.raises(zj.InputError, match=r"Cox–Snell.*group terms"):
        correct_bias(fit)


def test_the_bootstrap_keeps_variances_of_zero():
    with pytest.warns(zj.FitWarning, match="singular"):
        boot = bootstrap(fit_with(0.15), replicates=60, seed=0, progress=False)
    assert (boot.tidy()["used"] == 60).all()
    np.testing.assert_allclose(boot.bse, boot.params.std())
    assert boot.conf_int()["lower"]["base", "sd(site)"] == 0
    for method in ("basic", "normal", "studentised"):
        assert boot.conf_int(method=method)["lower"]["base", "sd(site)"] >= 0
