"""The user's generators, grids, estimands, and the data of a replicate."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest

import zijax as zj
from tests.batches import MIXTURE, X, Z, quietly
from zijax.studies import on_device, study

DESIGN = pd.DataFrame({"x": X[:, 1], "g": X[:, 2], "z": Z[:, 1]})
PARAMS = {"base": [1.3, 0.3, 0], "zero": [-0.5, 0.5]}
PLAIN = {"inflation": "none", "sizes": 30, "seed": 0, "params": {"base": {"Intercept": 1.0}}}
MEAN = {"mean": lambda params: jnp.exp(params["base", "Intercept"])}


def assert_as_fit(result, key, fit):
    for found, expected in ((result.params, fit.params), (result.bse, fit.bse)):
        np.testing.assert_allclose(found.loc[key][expected.index], expected, atol=1e-6)


def untidy(rng, size):
    x, g, z = rng.normal(size=size), rng.choice(["a", "b"], size), rng.normal(size=size)
    y = rng.poisson(rng.lognormal(1 + 0.3 * x, 0.2)) * (rng.random(size) < 0.7)
    gaps = rng.random((2, size)) < 0.05
    x, y = np.where(gaps, np.nan, [x, y])
    return pl.DataFrame({"count": y, "x": x, "g": g, "z": z})


def test_drawn_covariates_with_gaps_are_fitted_as_fit_would():
    formula, options = "count ~ x + g | z", {"sizes": 90, "replicates": 5, "seed": 3, **MIXTURE}
    result = study(formula, params={"base": {"x": 0.3}}, generator=untidy, **options)
    np.testing.assert_array_equal(result.tidy()["truth"], [np.nan, 0.3, *[np.nan] * 3])
    data = result.data(4)
    np.testing.assert_array_equal(data["x"], untidy(np.random.default_rng([3, 4]), 90)["x"])
    assert_as_fit(result, ("true", 90, 4), fit := zj.fit(formula, data, **MIXTURE))
    assert fit.n_dropped > 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("terms", ["x + (1 | site)", "x + g", "s(x, k=5)"])
def test_drawn_groups_weights_and_exposure(terms):
    def draw(rng, size):
        site, x, t = rng.integers(20, size=size), rng.uniform(size=size), rng.integers(4, size=size)
        y = rng.poisson(t * np.exp(x + rng.normal(0, 0.7, 20)[site]))
        g, w = np.where(x > 0.5, "a", "b"), rng.integers(1, 3, size)
        return {"y": y, "x": x, "t": t, "g": g, "w": w, "site": site + rng.integers(10**6)}

    model, models = {"inflation": "none", "exposure": "t"}, {"m": {"weights": "w"}}
    options = {"sizes": 200, "replicates": 3, "seed": 0, "models": models}
    result = quietly(study, f"~ {terms}", params={}, generator=draw, **model, **options)
    fit = quietly(zj.fit, f"y ~ {terms}", result.data(2), weights="w", **model)
    if terms.startswith("s("):  # Its knots are the pilot's.
        np.testing.assert_allclose(result.llf["m", 200, 2], fit.llf, rtol=0.02)
    else:
        assert_as_fit(result, ("m", 200, 2), fit)


def test_a_device_generator_follows_the_grid_and_every_model_sees_its_data(tmp_path):
    @on_device
    def draw(key, size, params, design, times):
        chance = jnp.exp(params["base", "Intercept"]) / times
        return times * jax.random.bernoulli(key, chance * design["one"], (size,))

    grid = {"base:Intercept": [-0.5, -1.0], "times": [1, 2]}
    models = {"ours": {}, "mine": lambda data: {"mean": data["y"].mean()}}
    options = PLAIN | {"grid": grid, "models": models, "estimands": MEAN, "replicates": 300}
    result = quietly(study, "~ 1", {"one": [1]}, generator=draw, **options)
    table = result.tidy().query("part == 'estimand'").set_index(["model", *grid]).sort_index()
    assert table.loc["mine"].index.tolist() == [(-1, 1), (-1, 2), (-0.5, 1), (-0.5, 2)]
    np.testing.assert_allclose(table["truth"]["ours"], np.exp([-1, -1, -0.5, -0.5]))
    assert (table["bias"].abs() < 3.5 * table["bias_mcse"]).all()
    truth, times = table["truth"], table.index.get_level_values("times")
    spread = np.sqrt(truth * (times - truth) / 30)
    assert ((table["empirical_se"] - spread).abs() < 3.5 * table["empirical_se_mcse"]).all()
    data = result.data(299, point={"base:Intercept": -1, "times": 2})
    for name in models:
        found = result.params.loc[name, -1, 2, 30, 299]["estimand", "mean"]
        np.testing.assert_allclose(found, data["y"].mean())

    figure = result.plot("bias", terms="mean", against="times")
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert labels[1] == "ours, base:Intercept = -0.5" and len(labels) == 4
    drawn = figure.axes[0].containers[1][0].get_ydata().astype(float)
    np.testing.assert_allclose(drawn, table["bias"]["ours", -0.5])
    plt.close(figure)
    result.save(tmp_path / "study.zijax")
    for copy in (zj.load(tmp_path / "study.zijax"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(copy.tidy(), result.tidy())
        assert repr(copy) == repr(result) and "times = 2" in repr(copy)
        with pytest.raises(zj.InputError, match=r"replicates=\[0\] and seed=0"):
            copy.data(0, point={"base:Intercept": -1, "times": 2})


def test_a_point_of_a_grid_is_the_study_with_those_values():
    def run(**options):
        return study("~ 1", **PLAIN | {"replicates": 20} | options)

    first = run(grid={"Intercept": [0.5]})
    merged = first.merge(run(grid=pd.DataFrame({"base:Intercept": [2.0]}), params={"base": [7]}))
    for value in (0.5, 2):
        alone = run(params={"base": [value]})
        pd.testing.assert_frame_equal(merged.params.xs(value, level=1), alone.params)
        assert merged.data(3, point={"base:Intercept": value}).equals(alone.data(3))
    with pytest.raises(zj.InputError, match="grids"):
        first.merge(run())
    for arguments, message in [((3,), r"from \[0.5, 2.0\]"), ((3, 31), "from")]:
        with pytest.raises(zj.InputError, match=message):
            merged.data(*arguments)
    with pytest.raises(zj.InputError, match="no replicate 20"):
        first.data(20)


@pytest.mark.parametrize("resample", [False, True])
def test_an_estimand_has_the_delta_methods_error_on_the_replicates_data(resample):
    def ratio(params):
        return jnp.exp(params["base"] @ np.array([1.0, 2, 0])) * params["zero:z"]

    options = {"params": PARAMS, "replicates": 4, "resample": resample, "seed": 0, **MIXTURE}
    result = study("~ x + g | z", DESIGN, estimands={"ratio": ratio}, **options)
    fit = zj.fit("y ~ x + g | z", result.data(3), **MIXTURE)
    assert_as_fit(result, ("true", 90, 3), fit)
    scale, slope = np.exp(fit.params["base"] @ [1, 2, 0]), fit.params["zero", "z"]
    gradient = scale * np.array([slope, 2 * slope, 0, 0, 1])
    found = [each.loc["true", 90, 3]["estimand", "ratio"] for each in (result.params, result.bse)]
    expected = [scale * slope, np.sqrt(gradient @ fit.cov_params() @ gradient)]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    np.testing.assert_allclose(result.tidy()["truth"].iloc[-1], 0.5 * np.exp(1.9))


def test_an_estimand_applies_only_where_it_means_the_same():
    def mean(params):
        return jnp.exp(params["base", "Intercept"]) / (1 + jnp.exp(params["zero", "Intercept"]))

    models = {"plain": {"inflation": "none"}, "own": {"inflation": "none", "estimands": MEAN}}
    models["median"] = lambda data: {"median": data["y"].median()}
    options = {"params": {"base": [1], "zero": [0]}, "sizes": 30, "seed": 0, **MIXTURE}
    with pytest.warns(zj.FitWarning, match=r"'plain' has no row for an estimand \(mean\)"):
        result = study(
            "~ 1", **options, models=models, estimands={"mean": mean, "median": 0}, replicates=50
        )
    table = result.tidy().query("part == 'estimand'")
    assert table[["model", "term"]].to_numpy().tolist() == [["own", "mean"], ["median", "median"]]
    np.testing.assert_allclose(table["truth"], [np.e / 2, 0])


def test_an_array_of_exposures_becomes_a_column():
    models, time = {"m": lambda data: {"Intercept": data["exposure"].sum()}}, np.arange(6.0)
    result = study("n ~ 1", {"k": range(6)}, **PLAIN, exposure=time, models=models, replicates=2)
    data = result.data(1)
    assert list(data) == ["k", "exposure", "n"] and (data["k"] == data["exposure"]).all()
    assert result.tidy()["mean"].tolist() == [6 * time.sum()]


def c_against_first(data):
    means = np.log(data.groupby("g")["y"].mean())
    return {"g[T.c]": means["c"] - means.iloc[0]}


def test_a_generators_truth_is_measured_from_the_designs_reference_level():
    design = pd.DataFrame({"g": [*"bc" * 15, *"a" * 10]})
    options = PLAIN | {"params": {"base": {"g[T.c]": 0}}, "sizes": [30, 40], "replicates": 2}
    options |= {"models": {"mine": c_against_first}}
    table = quietly(study, "~ g", design, generator=poisson, **options).tidy()
    assert table["used"].tolist() == [0, 2]

    def with_x(rng, size):
        return {"y": poisson(rng, size), "x": rng.normal(size=size)}

    with pytest.raises(zj.InputError, match="first 30 lack the level 'a' of 'g'"):
        study("~ g + x", design, generator=with_x, **options)


@pytest.mark.parametrize("drawn", [False, True])
def test_a_generators_design_loses_only_the_rows_that_a_model_cannot_read(drawn):
    time = np.where(np.arange(20) == 3, 0, np.linspace(1, 2, 20))
    design = pd.DataFrame({"t": time, "unused": [1, *[np.nan] * 19], "x": np.arange(20.0)})
    design.loc[[0, 7], ["t", "x"]] = np.nan
    design.loc[9, "x"] = np.nan

    def draw(rng, size, design):
        y = rng.poisson(3 * design["t"].fillna(1))
        return {"y": y, "z": rng.normal(size=size)} if drawn else y

    models = {"ours": {}, "mine": {"estimator": lambda data: {"x": 0.0}, "formula": "~ x"}}
    options = PLAIN | {"models": models, "replicates": 2, "exposure": "t" if drawn else design["t"]}
    result = study("~ 1", design, generator=draw, **options)
    data = result.data(1).dropna(subset="t")
    assert len(data) == 26 and (drawn or data["exposure"].equals(data["t"]))
    found = result.params.loc["ours", 30, 1]["base", "Intercept"]
    np.testing.assert_allclose(found, np.log(data["y"].sum() / data["t"].sum()))
    np.testing.assert_allclose(result.tidy()["truth"], [1, 0])


def test_a_transform_that_an_estimator_would_learn_again_is_warned_of():
    options = {"generator": poisson, "params": {}, "inflation": "none", "replicates": 2}
    options |= {"models": {"mine": lambda data: {"Intercept": 0.0}}}
    with pytest.warns(zj.FitWarning, match=r"for poly\(x, 2\) as the study.*'mine'"):
        study("~ poly(x, 2) + np.exp(z) + C(g)", DESIGN, sizes=30, **options)
    study("~ poly(x, 2)", DESIGN, **options)


def poisson(rng, size):
    return rng.poisson(2, size)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"generator": 3}, "takes a function"),
        ({"generator": lambda rng: 0}, r"of \(rng, size\)"),
        ({"generator": lambda rng, size: rng.poisson(2, 5)}, "must return 30 responses"),
        ({"generator": lambda rng, size: {"n": poisson(rng, size)}}, "not the response 'y'"),
        ({"generator": lambda rng, size: {"y": poisson(rng, 5)}}, "has shape"),
        ({"generator": lambda rng, size: ["a"] * size}, "must be numbers"),
        ({"generator": lambda _, size: np.random.default_rng().random(size)}, "two different"),
        ({"generator": on_device(lambda _, n: np.random.default_rng().random(n))}, "its key"),
        ({"generator": on_device(lambda key, n: np.asarray(jax.random.bits(key)))}, "jax.numpy"),
        ({"generator": lambda rng, size, design: 0}, "give the study one"),
        ({"generator": lambda rng, size, params: 0, "params": {"base": [1]}}, "by term"),
        ({"generator": poisson, "grid": {"base:Intercept": [1]}}, "would not reach"),
        ({"generator": poisson, "resample": True}, "resample="),
        ({"generator": poisson, "params": {"base": {"x": 1}}}, "params= names 'x'"),
        ({"generator": lambda rng, size, bias: 0, "grid": {"bias": [1]}}, "Rename it"),
        ({"grid": [1, 2]}, "takes a dict"),
        ({"grid": {"base:x": [1]}}, "no term 'base:x'"),
        ({"grid": {"Intercept": [np.nan]}}, "finite numbers"),
        ({"grid": {"Intercept": [1, 1]}}, "more than once"),
        ({"grid": {"Intercept": [1, 900]}}, "no finite mean"),
        ({"estimands": [jnp.exp]}, "dict of functions"),
        ({"estimands": {"e": lambda params: np.exp(params["Intercept"])}}, "jax.numpy"),
        ({"estimands": {"e": lambda params: params["base", "x"]}}, "estimand 'e'.*no term"),
        ({"estimands": {"e": lambda params: jnp.ones(2)}}, "one number"),
        ({"models": {"m": {"estimands": MEAN}}}, "no estimand 'mean'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(zj.InputError, match=message):
        study("~ 1", **PLAIN | {"replicates": 2} | options)
