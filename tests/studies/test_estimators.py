"""The user's estimators: how their results are matched to the truth, and how they fail."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import OptimizeResult

import zijax as zj
from tests.batches import MIXTURE, X, Z, quietly
from zijax.studies import on_device, study

DESIGN = pd.DataFrame({"x": X[:, 1], "g": X[:, 2], "z": Z[:, 1]})
PARAMS = {"base": [1.3, 0.3, 0], "zero": [-0.5, 0.5]}
PLAIN = {"params": {"base": [1.0]}, "inflation": "none", "sizes": 30, "seed": 0}
BASE = ["base:Intercept", "base:x", "base:g"]


def regression(models, **options):
    options = {"params": PARAMS, "replicates": 6, "seed": 0, **MIXTURE} | options
    return study("~ x + g | z", DESIGN, models=models, **options)


def inflated(data, **options):
    base, zero = sm.add_constant(data[["g", "x"]]), sm.add_constant(data[["z"]])
    model = sm.ZeroInflatedPoisson(data["y"], base, exog_infl=zero)
    return model.fit(**{"disp": 0, "gtol": 1e-7, "maxiter": 200} | options)


def test_statsmodels_and_ours_agree_term_by_term_on_the_same_replicates():
    def mean(params):
        return jnp.exp(params["base", "Intercept"]) / (1 + jnp.exp(params["zero", "Intercept"]))

    result = regression({"ours": {}, "theirs": inflated}, estimands={"mean": mean})
    np.testing.assert_allclose(result.params.loc["theirs"], result.params.loc["ours"], atol=1e-5)
    np.testing.assert_allclose(result.llf["theirs"], result.llf["ours"], atol=1e-8)
    theirs = inflated(result.data(4))
    names = ["const", "x", "g", "inflate_const", "inflate_z"]
    found = result.bse.loc["theirs", 90, 4]
    np.testing.assert_allclose(found[:5], theirs.bse[names])
    value, weight = result.params.loc["theirs", 90, 4].iloc[-1], theirs.params["inflate_const"]
    gradient = value * np.array([1, 0, 0, -1 / (1 + np.exp(-weight)), 0])
    variance = gradient @ theirs.cov_params().loc[names, names] @ gradient
    np.testing.assert_allclose(found["estimand", "mean"], np.sqrt(variance))


@pytest.mark.exhaustive
def test_a_fit_of_ours_is_an_estimator():
    def by_em(data):
        return zj.classical.fit_em("y ~ x + g | z", data)

    estimands = {"sum": lambda params: params["base"].sum() + params["zero", "z"]}
    result = regression({"ours": {}, "em": by_em}, estimands=estimands, resample=True)
    for table in (result.params, result.bse):
        np.testing.assert_allclose(table.loc["em"], table.loc["ours"], atol=1e-4)


@pytest.mark.exhaustive
def test_fits_that_a_study_cannot_batch_can_be_estimators():
    family = "pseudopoisson"
    pseudo = {"family": family, "inflation": "none"}
    models = {"ours": {}, "pseudo": {"estimator": lambda d: zj.fit("y ~ 1", d, **pseudo), **pseudo}}
    models["lasso"] = {
        "estimator": lambda data: zj.fit("y ~ x", data, inflation="none", l1=1e4),
        "formula": "~ x",
    }
    result = study("~ 1", DESIGN, **PLAIN, models=models, replicates=5)
    table = result.tidy().query("term == 'Intercept'")
    np.testing.assert_allclose(table["bias"], table["bias"][0], atol=1e-6)
    assert table["coverage"].isna().tolist() == [False, False, True]


def test_a_device_estimator_is_the_host_one_and_ours():
    def log_mean(data):
        return {"Intercept": jnp.log(data["y"].mean())}, {"Intercept": data["y"].sum() ** -0.5}

    def by_least_squares(data):
        return jnp.log(jnp.linalg.lstsq(jnp.ones((30, 1)), data["y"])[0])

    models = {"ours": {}, "device": on_device(log_mean)}
    models["host"] = lambda data: smf.poisson("y ~ 1", data).fit(disp=0)
    models["bare"] = {"estimator": on_device(by_least_squares), "terms": ["Intercept"]}
    table = study("~ 1", **PLAIN, models=models, replicates=40).tidy().set_index("model")
    numbers = table.select_dtypes("number")
    for name in ("device", "host"):
        np.testing.assert_allclose(numbers.loc[name], numbers.loc["ours"], rtol=1e-6)
    with_errors = numbers.columns.str.startswith(("model_se", "coverage", "rejection"))
    assert numbers.loc["bare", with_errors].isna().all()
    np.testing.assert_allclose(numbers.loc["bare", ~with_errors], numbers.loc["ours", ~with_errors])


@pytest.mark.parametrize(
    ("returned", "terms"),
    [
        ({"zero:z": 5, "x": 2}, None),
        ({("zero", "z"): 5, "base": {"x": 2}}, None),
        (pd.Series([5, 2], pd.MultiIndex.from_tuples([("zero", "z"), ("base", "x")])), None),
        (pd.Series({"b": 5, "alpha": 9, "x": 2}), {"b": "zero:z", "alpha": None}),
        (np.array([5, 9, 2]), ["zero:z", None, ("base", "x")]),
        (OptimizeResult(x=np.array([2, 5]), success=True), ["x", "zero:z"]),
    ],
)
def test_estimates_reach_the_terms_that_they_name(returned, terms):
    table = regression({"m": {"estimator": lambda _: returned, "terms": terms}}).tidy()
    assert table[["part", "term", "truth", "mean"]].to_numpy().tolist() == [
        ["base", "x", 0.3, 2],
        ["zero", "z", 0.5, 5],
    ]


@pytest.mark.parametrize(
    ("returned", "terms"),
    [
        (({"base": [1, 2, 3]}, {"base": [4, 5, 6]}), None),
        ((pd.Series([3, 2, 1], BASE[::-1]), pd.Series([4, 5, 6], BASE)), None),
        ((pd.Series([3, 2, 1], BASE[::-1]), pd.DataFrame(np.diag([16, 25, 36]), BASE, BASE)), None),
        (([3, 2, 1], np.diag([36, 25, 16])), BASE[::-1]),
    ],
)
def test_errors_stay_with_their_estimates(returned, terms):
    table = regression({"m": {"estimator": lambda _: returned, "terms": terms}}).tidy()
    assert table[["mean", "model_se"]].to_numpy().tolist() == [[1, 4], [2, 5], [3, 6]]


def on_arrays(data):
    return sm.Poisson(data["y"].to_numpy(), X).fit(disp=0)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (lambda _: np.ones(5), "have no names"),
        (lambda _: pd.Series(np.ones(5)), "have no names"),
        (on_arrays, "have no names"),
        (lambda _: {"Intercept": 1}, "'base:Intercept' or 'zero:Intercept'"),
        (lambda _: {"z": 1}, "needs its part"),
        (lambda _: {"base:w": 1}, "no term 'base:w'"),
        (lambda _: {"base": [1, 2]}, "2 values for the 3 terms"),
        (lambda _: {"x": 1, "base:x": 2}, "Two of its estimates"),
        (lambda _: ({"x": 1, "g": 2}, [1, 2]), "must be one too"),
        (lambda _: ({"x": 1}, {"g": 1}), "names that its estimates lack"),
        (lambda _: (1, 2, 3), "A tuple stands for"),
        (lambda _: "fit", "str in place of numbers"),
        (lambda data: data, "a frame"),
        ({"estimator": lambda _: [1, 2], "terms": BASE}, "lists 3"),
        ({"estimator": lambda _: {"x": 1}, "terms": ["g"]}, "must be a dict"),
        ({"estimator": inflated, "inflation": "hurdle"}, "belongs to a mixture"),
        ({"estimator": inflated, "penalty": 1}, "would not reach"),
        ({"estimator": 3}, "takes a function"),
        ({"terms": BASE}, "there is none"),
        (on_device(lambda data: {"x": np.mean(np.asarray(data["y"]))}), "jax.numpy"),
        (on_device(lambda data: data["w"]), "numeric columns"),
    ],
)
def test_what_cannot_be_matched_is_refused(entry, message):
    with pytest.raises(zj.InputError, match=f"model 'm'.*{message}"):
        regression({"m": entry})


def test_a_fit_of_another_model_must_be_declared():
    def plain(data):
        return zj.fit("y ~ 1", data, inflation="none")

    options = {"params": {"base": [1], "zero": [0]}, "sizes": 30, "replicates": 3, "seed": 0}
    with pytest.raises(zj.InputError, match="Say which model it fits"):
        study("~ 1", **options, models={"m": plain})
    models = {"m": {"estimator": plain, "inflation": "none"}, "ours": {"inflation": "none"}}
    errors = study("~ 1", **options, models=models).bse
    np.testing.assert_allclose(errors.loc["m"], errors.loc["ours"])


def test_every_kind_of_failure_is_counted_and_kept(tmp_path):
    def fragile(data):
        kind, data["y"] = data["y"].sum() % 5, 0
        if kind == 0:
            raise ZeroDivisionError("by design")
        if kind in (1, 2):
            stalled = sm.tools.sm_exceptions.ConvergenceWarning
            warnings.warn("slow", stalled if kind == 1 else UserWarning, stacklevel=1)
        return {"Intercept": np.inf if kind == 3 else kind}

    models = {"m": fragile, "total": lambda data: {"Intercept": data["y"].sum()}}
    with pytest.warns(zj.FitWarning, match="lack an estimate.*first failure.*UserWarning: slow"):
        result = study("~ 1", **PLAIN, models=models, replicates=60)
    kinds = result.params.loc["total"].to_numpy()[:, 0] % 5
    assert set(kinds) == set(range(5))
    assert result.tidy()["used"].tolist() == [np.isin(kinds, (2, 4)).sum(), 60]
    failures = result.failures.loc["m", 30]
    expected = {
        0: ["invalid", "base:Intercept", "ZeroDivisionError: by design"],
        1: ["max_steps", "base:Intercept", "ConvergenceWarning: slow"],
        3: ["invalid", "base:Intercept", ""],
    }
    assert failures.to_numpy().tolist() == [expected[k] for k in kinds if k in expected]
    result.save(tmp_path / "study.zijax")
    loaded = zj.load(tmp_path / "study.zijax")
    pd.testing.assert_frame_equal(loaded.failures, result.failures)
    assert repr(loaded) == repr(result)


def test_errors_from_only_some_replicates_give_no_coverage():
    def sometimes(data):
        return {"Intercept": 1}, {"Intercept": 1} if data["y"].sum() % 2 else None

    result = study("~ 1", **PLAIN, models={"m": sometimes}, replicates=12)
    row = result.tidy().iloc[0]
    assert 0 < result.bse.count().item() < row["used"] == 12 and np.isnan(row["coverage"])


def test_a_result_that_says_it_has_not_converged_is_a_failure():
    def hasty(data):
        return inflated(data, maxiter=2, warn_convergence=False)

    assert (quietly(regression, {"m": hasty}).status == "max_steps").all()


def test_failing_on_every_replicate_is_called_a_bug():
    with pytest.warns(zj.FitWarning, match="'m' failed on every replicate.*KeyError: 'count'"):
        result = regression({"m": lambda data: data["count"]})
    assert result.tidy()["used"].tolist() == [0] * 5


def test_a_term_measured_from_an_absent_level_is_left_out():
    design = {"g": ["a"] + ["b", "c"] * 8, "x": X[:17, 1]}
    models = {"m": lambda data: smf.ols("y ~ g + x", data).fit()}
    options = {"params": {"base": [1, 0, 0, 0]}, "inflation": "none", "resample": True}
    result = quietly(study, "~ g + x", design, **options, models=models, replicates=12, seed=0)
    whole = sum("a" in set(result.data(number)["g"]) for number in range(12))
    assert 0 < whole < 12 and result.tidy()["used"].tolist() == [whole] * 3 + [12]


def test_a_term_that_needs_an_empty_cell_has_no_estimate():
    """statsmodels gives such terms values, by a pseudo-inverse."""
    design = pd.DataFrame({"f": [*"aabb"] * 5, "g": [*"uvuv"] * 5, "x": np.arange(20.0) ** 0.5})

    def draw(rng, size, design, lost):
        return np.where(design["f"] + design["g"] == lost, np.nan, rng.poisson(5, size))

    formula = "y ~ f * g + I(x - x.mean())"
    models = {"m": lambda data: smf.ols(formula, data).fit()}
    options = {"params": {}, "inflation": "none", "replicates": 2, "models": models}
    with warnings.catch_warnings(action="ignore"):
        result = study(formula, design, generator=draw, grid={"lost": ["av", "bv"]}, **options)
    unused = result.tidy().query("used == 0").groupby("lost")["term"].agg(set).to_dict()
    assert unused == {"av": {"g[T.v]", "f[T.b]:g[T.v]"}, "bv": {"f[T.b]:g[T.v]"}}
