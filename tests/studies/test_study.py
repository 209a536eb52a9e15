"""Studies, against what is known exactly."""

import pickle
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import zijax as zj
from tests.batches import MIXTURE, ROWS, X, Z, quietly
from zijax.engine.batch import Outcome
from zijax.inflation import Basis
from zijax.models import Heaping
from zijax.studies import study
from zijax.studies.measures import MEASURES, performance
from zijax.studies.simulation import Truth
from zijax.studies.specification import fingerprint, fitted_model, true_model
from zijax.terms.structure import Structure

MEAN = 0.5
PLAIN = {"params": {"base": [np.log(MEAN)]}, "inflation": "none", "seed": 0}
DESIGN = pd.DataFrame({"x": X[:, 1], "g": X[:, 2], "z": Z[:, 1]})
PARAMS = {"base": [1.3, 0.3, 0], "zero": [-0.5, 0.5]}


@pytest.fixture(scope="module")
def plain():
    models = {"ml": {}, "corrected": {"correction": "cox_snell"}}
    return quietly(study, "~ 1", **PLAIN, models=models, sizes=[4, 30], replicates=4000)


@pytest.mark.parametrize("size", [4, 30])
def test_measures_of_a_poisson_mean_match_the_exact_ones(plain, size):
    totals = np.arange(1, 200)
    chances = stats.poisson.pmf(totals, size * MEAN) / stats.poisson.sf(0, size * MEAN)
    estimate, error = np.log(totals / size), totals**-0.5
    miss = estimate - np.log(MEAN)
    exact = {
        "bias": chances @ miss,
        "empirical_se": np.sqrt(chances @ (miss - chances @ miss) ** 2),
        "model_se": np.sqrt(chances @ error**2),
        "rmse": np.sqrt(chances @ miss**2),
        "coverage": chances @ (np.abs(miss) < stats.norm.ppf(0.95) * error),
        "rejection": chances @ (np.abs(estimate) > stats.norm.ppf(0.95) * error),
    }
    row = plain.tidy(0.1).set_index(["model", "size"]).loc["ml", size]
    for name, value in exact.items():
        assert abs(row[name] - value) < 3.5 * row[f"{name}_mcse"] + 1 / 4000, name
    failed = plain.counts.loc[("ml", size), "invalid"]
    assert row["used"] == 4000 - failed
    assert stats.binomtest(failed, 4000, np.exp(-size * MEAN)).pvalue > 1e-3


def test_the_correction_is_applied_to_each_replicate(plain):
    raw, corrected = (plain.params.loc[name, 30].to_numpy() for name in ("ml", "corrected"))
    np.testing.assert_allclose(corrected - raw, 1 / (2 * 30 * np.exp(raw)), rtol=1e-8)


def test_monte_carlo_errors_match_the_spread_between_studies():
    rng = np.random.default_rng(0)
    estimates, errors = rng.gamma(3, size=(500, 2000)), rng.uniform(1, 2, (500, 2000))
    errors[::10] = np.nan
    zeros = np.zeros(500, int)
    outcome = Outcome(estimates, errors, zeros, zeros, zeros, zeros, np.isnan(estimates), zeros)
    found = performance(outcome, Structure((), (), ()), np.full(2000, 2.5), 0.05)
    for name in MEASURES:
        np.testing.assert_allclose(found[f"{name}_mcse"].mean(), found[name].std(), rtol=0.06)


def test_a_study_can_be_split_by_replicates_and_sizes(plain):
    def part(replicates, sizes, **options):
        given = {"models": {"ml": {}}, "sizes": sizes, "replicates": replicates} | PLAIN | options
        return quietly(study, "y ~ 1", **given)

    first = pickle.loads(pickle.dumps(part(range(7, 4000), [4, 30])))
    merged = first.merge(part(7, 30), part([6, 5, 4, 3, 2, 1, 0], 4))
    pd.testing.assert_frame_equal(merged.params, plain.params.loc[["ml"]], rtol=1e-12, atol=1e-14)
    for other, message in [
        (part(8, 30), "replicate 7"),
        (part(7, 30, seed=1, models={"other": {}}), "differ"),
        (part(7, 30, params={"base": [0]}), "differ"),
        (part(7, 30, models={"ml": {"penalty": 1}}), "differ"),
    ]:
        with pytest.raises(zj.InputError, match=message):
            first.merge(other)


def test_a_study_with_a_fresh_seed_can_be_extended():
    def part(replicates, seed):
        return quietly(study, "~ 1", **PLAIN | {"seed": seed}, sizes=30, replicates=replicates)

    first = part(7, None)
    merged = first.merge(part(range(7, 14), first.seed))
    pd.testing.assert_frame_equal(merged.params, part(14, merged.seed).params)
    with pytest.raises(zj.InputError, match=f"seed={first.seed}"):
        first.merge(part(range(7, 14), None))


def test_a_study_saved_by_an_earlier_version_can_be_extended():
    folder = Path(__file__).parents[1] / "data" / "saved" / "format1"
    design, params = pd.read_csv(folder / "data.csv"), {"base": [1.0, 0.3], "zero": [0.5]}
    more = quietly(study, "~ x", design, params=params, replicates=[5], seed=1)
    assert len(zj.load(folder / "study.zijax").merge(more).params) == 6


def test_the_fingerprint_sees_what_is_not_an_array():
    keywords = dict.fromkeys(["dispersion", "tau", "parts", "offset", "exposure", "trials"])
    keywords |= {"formula": "~ 1", "family": "poisson", **MIXTURE}
    generator = true_model(keywords, {"base": 1, "zero": 0}, DESIGN, {})

    def of(**changes):
        return fingerprint(
            Truth(generator.model, {}, 0), fitted_model(generator, changes, DESIGN, {})
        )

    assert of(inflation=Heaping(5, up_to=30)) != of(inflation=Heaping(5, up_to=60))
    assert of(offset={"base": "x"}) != of(offset={"zero": "x"})
    first, second = (Basis([lambda p: p]) for _ in range(2))
    assert of(inflation=first) == of(inflation=second)


def test_failures_warn_once():
    with pytest.warns(zj.FitWarning, match=r"of 200 fits lack .* invalid") as caught:
        result = study("~ 1", **PLAIN, sizes=[4, 30], replicates=100, progress=False)
    assert len(caught) == 1 and "invalid" in repr(result)


def test_weights_from_the_response():
    models = {"ml": {}, "positive": {"weights": lambda y: jnp.where(y > 0, 1.0, 0.0)}}
    result = study("~ 1", **PLAIN, models=models, sizes=30, replicates=50, progress=False)
    everything, positive = (np.exp(result.params.loc[name].to_numpy()) for name in models)
    counted = 30 * everything / positive
    np.testing.assert_allclose(counted, counted.round(), atol=1e-7)
    assert abs(counted.mean() / 30 + np.expm1(-MEAN)) < 0.05


@pytest.mark.parametrize("resample", [False, True])
def test_a_regression_recovers_its_truth(resample):
    options = {"params": PARAMS, "replicates": 400, "resample": resample, "seed": 0, **MIXTURE}
    result = quietly(study, "~ x + g | z", DESIGN, models={"true": {"starts": 1}}, **options)
    table = result.tidy()
    assert table["size"].tolist() == [ROWS] * 5
    assert table["truth"].tolist() == [1.3, 0.3, 0, -0.5, 0.5]
    assert (table["bias"].abs() < 0.3 * table["empirical_se"]).all()
    assert ((table["coverage"] - 0.95).abs() < 0.04).all()
    np.testing.assert_allclose(table["rejection"][2], 1 - table["coverage"][2])


@pytest.mark.parametrize(
    ("changes", "truth"),
    [
        ({"inflation": "hurdle"}, [1, 2, np.nan, np.nan, 5]),
        ({"inflation": zj.inflation.Mixture(), "family": "poisson"}, [1, 2, 3, 4]),
        ({"inflation": "none"}, [1, 2, 5]),
        ({"inflation": "hurdle", "family": "gamma"}, [1, 2, np.nan, np.nan, np.nan]),
        ({"inflation": "none", "family": "normal"}, [np.nan] * 3),
        ({"family": "binomial", "trials": 50}, [np.nan, np.nan, 3, 4]),
        ({"formula": "~ x + g"}, [1, 2, 0, 3, 5]),
        ({"formula": "~ g"}, [np.nan, np.nan, 3, 5]),
        ({"inflation": "hurdle", "truth": {"zero": [7, 8]}}, [1, 2, 7, 8, 5]),
    ],
)
def test_coefficients_are_compared_only_where_they_mean_the_same(changes, truth):
    keywords = dict.fromkeys(["tau", "parts", "offset", "exposure", "trials"])
    keywords |= {"formula": "~ x | z", "family": "negbin", "dispersion": "~ 1", **MIXTURE}
    params = {"base": [1, 2], "zero": {"z": 4, "Intercept": 3}, "dispersion": 5}
    generator = true_model(keywords, params, DESIGN, {})
    np.testing.assert_array_equal(fitted_model(generator, changes, DESIGN, {}).truth, truth)


def test_the_plot_shows_the_table(plain):
    figure = plain.plot(["bias", "coverage"])
    bias = plain.tidy().query("model == 'corrected'")["bias"]
    np.testing.assert_allclose(figure.axes[0].containers[1][0].get_ydata().astype(float), bias)
    assert [text.get_text() for text in figure.legends[0].texts] == ["ml", "corrected"]
    assert "gave no estimate" in figure.get_supxlabel()
    plt.close(figure)
    with pytest.raises(zj.InputError, match="Did you mean 'coverage'"):
        plain.plot("cover")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"base": [1, 0, 0]}}, "needs the 'zero' part"),
        ({"params": PARAMS | {"base": [1]}}, "params= for 'base' has shape"),
        ({"params": PARAMS | {"base": [900, 0, 0]}}, "no finite mean"),
        ({"models": ["hurdle"]}, "takes a dict"),
        ({"models": {"m": {"inflaton": "hurdle"}}}, "model 'm'.*Did you mean 'inflation'"),
        ({"models": {"m": {"correction": "cox_snell", "penalty": 1}}}, "penalty"),
        ({"models": {"m": {"weights": "g"}}}, "must be positive"),
        ({"models": {"m": {"weights": jnp.sum}}}, "one number for each row"),
        ({"sizes": [0]}, "sizes="),
        ({"sizes": 2.5}, "sizes="),
        ({"replicates": 0}, "replicates="),
        ({"replicates": [1, 1]}, "more than once"),
        ({"seed": -1}, "seed="),
        ({"seed": 2**63}, "seed="),
        ({"design": DESIGN.assign(x=np.nan)}, "missing value"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(zj.InputError, match=message):
        study("~ x + g | z", **{"design": DESIGN, "params": PARAMS, **MIXTURE, **options})
