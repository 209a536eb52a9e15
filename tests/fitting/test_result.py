"""What a result offers, and what `fit` refuses."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import zijax as zj
from tests.fitting.samples import assert_same_terms, frame


@pytest.fixture(scope="module")
def data():
    data = frame().assign(t=np.random.default_rng(2).uniform(0.5, 2, 400))
    data.loc[3, "x"] = np.nan
    return data.set_axis([f"row {i}" for i in range(400)])


@pytest.fixture(scope="module")
def fit(data):
    return zj.fit("y ~ x + g | z", data, inflation="hurdle", exposure="t")


def test_predictions_match_the_truncated_poisson(fit):
    new = pd.DataFrame({"x": [-2.5, 0.3], "g": ["a", "c"], "z": [0.0, 1.0], "t": [1.0, 2.0]})
    beta, alpha = fit.params["base"].to_numpy(), fit.params["zero"].to_numpy()
    mean = new.t * np.exp(beta[0] + beta[1] * new.x + beta[3] * (new.g == "c"))
    zero, base_zero = special.expit(alpha[0] + alpha[1] * new.z), np.exp(-mean)
    rho, omega = (1 - zero) / (1 - base_zero), special.logit(zero) - special.logit(base_zero)
    expected = {
        "mean": rho * mean,
        "variance": rho * (mean + mean**2) - (rho * mean) ** 2,
        "base_mean": mean,
        "prob_zero": zero,
        "base_prob_zero": base_zero,
        "omega": omega,
        "kappa": np.expm1(omega),
        "rho": rho,
    }
    for which, values in expected.items():
        np.testing.assert_allclose(fit.predict(new, which=which), values, rtol=1e-10)
    table = fit.predict(new, which="prob", counts=[0, 3, -1])
    np.testing.assert_allclose(table, np.c_[zero, rho * stats.poisson.pmf(3, mean), [0, 0]])
    np.testing.assert_allclose(fit.predict(new, which="linear")["base"], np.log(mean))


def test_outputs_keep_the_index_and_new_rows_keep_their_gaps(fit, data):
    assert (fit.nobs, fit.n_dropped) == (399, 1)
    assert fit.predict().index.equals(data.index.drop("row 3"))
    again = fit.predict(data)
    assert list(again.index[again.isna()]) == ["row 3"]
    pd.testing.assert_series_equal(again.dropna(), fit.predict())
    assert fit.predict(data.iloc[[5]]).item() == pytest.approx(again.iloc[5])
    assert fit.predict(data.iloc[[3]]).isna().all()
    assert list(fit.predict(which="prob").columns) == list(range(data.y.max() + 1))


def test_simulations_follow_the_fit_and_the_seed(fit):
    draws = fit.simulate(200, seed=1)
    assert draws.shape == (399, 200)
    assert (draws.dtypes == np.int64).all()
    z = (draws.mean(axis=1) - fit.predict()) / np.sqrt(fit.predict(which="variance") / 200)
    assert abs(z.mean()) < 0.2
    assert 0.85 < z.std() < 1.15
    assert draws.equals(fit.simulate(200, seed=1))
    assert not draws[0].equals(fit.simulate(seed=2)[0])


def test_tidy_table_and_summary(fit):
    table = fit.tidy().set_index(["part", "term"])
    assert list(table.columns) == ["estimate", "std_error", "z", "p_value", "lower", "upper"]
    np.testing.assert_allclose(table.upper, fit.params + stats.norm.ppf(0.975) * fit.bse)
    assert fit.bic == pytest.approx(6 * np.log(399) - 2 * fit.llf)
    text = str(fit.summary())
    for shown in ("poisson, hurdle", "1 dropped", "g[T.c]", f"{fit.params['zero', 'z']:.4f}"):
        assert shown in text


def test_html_escapes_the_users_names():
    data = frame().replace({"g": {"b": "<script>alert(1)</script>"}}).rename(columns={"x": "a<b&c"})
    page = zj.fit("y ~ `a<b&c` + C(g, Treatment('a'))", data).summary()._repr_html_()
    assert "<script>" not in page
    assert "a<b" not in page
    assert "a&lt;b&amp;c" in page


def test_results_pickle(fit, data):
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy.summary()) == str(fit.summary())
    pd.testing.assert_series_equal(copy.predict(data), fit.predict(data))


def test_arrays_give_the_formulas_fit_and_formulas_see_local_names():
    data = frame()

    def halve(values):
        return values / 2

    X, Z = np.c_[np.ones(400), data.x / 2], np.c_[np.ones(400), data.z]
    arrays, formula = zj.fit_arrays(data.y, X, Z), zj.fit("y ~ halve(x) | z", data)
    np.testing.assert_allclose(arrays.params, formula.params)
    np.testing.assert_allclose(
        arrays.predict({"base": X[:3], "zero": Z[:3]}), formula.predict()[:3]
    )


def test_a_part_can_be_wholly_known():
    data = frame().assign(gamma=0.0)
    known = zj.fit("y ~ x | 0 + offset(gamma)", data)
    assert_same_terms(known, zj.fit("y ~ x", data, inflation="none"))
    assert "zero" not in known.params.index.get_level_values("part")
    assert "Intercept" in str(known.summary())


def test_an_earlier_fit_is_a_start(fit, data):
    options = {"inflation": "hurdle", "exposure": "t", "max_steps": 1, "starts": 1}
    assert_same_terms(zj.fit("y ~ x + g | z", data, start=fit.params, **options), fit)


def test_other_data_of_a_similar_size_do_not_recompile():
    traces = []

    class Counted(zj.families.Poisson):
        def log_kernel(self, y, at):
            traces.append(1)
            return super().log_kernel(y, at)

    zj.fit("y ~ x | z", frame(300), family=Counted())
    first = len(traces)
    other = frame(2500, seed=4).assign(t=2.0, w=3)
    zj.fit("y ~ x + g", other, family=Counted(), exposure="t", weights="w", penalty=1, starts=3)
    assert len(traces) == first > 0


def test_fits_are_float64_whatever_the_setting():
    with jax.enable_x64(False):
        fit = zj.fit("y ~ x | z", frame())
        means = fit.predict()
    pd.testing.assert_series_equal(means, zj.fit("y ~ x | z", frame()).predict(), rtol=1e-13)


def test_import_is_light_and_changes_no_setting():
    program = (
        "import sys, jax; before = dict(jax.config.values); import zijax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'numpyro', 'matplotlib', 'arviz'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "posson"}, "Did you mean 'poisson'"),
        ({"inflation": "mixtrue"}, "Did you mean 'mixture'"),
        ({"penalty": -1}, "not negative"),
        ({"penalty": [1, 2]}, "mapping"),
        ({"penalty": {"zeor": 1}}, "Did you mean 'zero'"),
        ({"penalty": {"base": {"xx": 1}}}, "Did you mean 'x'"),
        ({"start": {"base": [0, 0, 0]}}, "has 2 terms"),
        ({"start": {"base": [0, np.inf]}}, "not finite"),
        ({"start": [0, 0]}, "mapping"),
        ({"starts": 0}, "at least 1"),
        ({"max_steps": 10**10}, "at most"),
        ({"max_steps": 2.5}, "whole number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(zj.InputError, match=message):
        zj.fit("y ~ x", frame(), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict(which="maen"), "Did you mean 'mean'"),
        (lambda fit: fit.predict(counts=[1]), 'which="prob"'),
        (lambda fit: fit.predict(exposure=2.0), "new rows"),
        (lambda fit: fit.predict(which="prob", counts=range(10**8)), "over the limit"),
        (lambda fit: fit.conf_int(95), "between 0 and 1"),
        (lambda fit: fit.cov_params("expectd"), "Did you mean 'expected'"),
        (lambda fit: fit.simulate(0), "at least 1"),
    ],
)
def test_bad_requests(fit, call, message):
    with pytest.raises(zj.InputError, match=message):
        call(fit)
