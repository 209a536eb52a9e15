"""The bootstrap and bias correction, against closed forms."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import zijax as zj
from tests.batches import MIXTURE, ROWS, X, Z, mixture_counts, quietly
from zijax.inference import with_covariance
from zijax.studies import bootstrap, correct_bias

COUNTS, WEIGHTS = np.array([0, 1, 2, 5, 14]), np.array([12, 6, 5, 4, 3])
TOTAL = COUNTS @ WEIGHTS


@pytest.fixture(scope="module")
def mean_only():
    return zj.fit_arrays(COUNTS, np.ones(5), inflation="none", weights=WEIGHTS)


@pytest.fixture(scope="module")
def repeated():
    return zj.fit_arrays(np.repeat(COUNTS, WEIGHTS), np.ones(30), inflation="none")


def test_parametric_replicates_have_the_fitted_law(mean_only, repeated):
    result = bootstrap(mean_only, replicates=4000, seed=0, progress=False)
    totals = 30 * np.exp(result.params.to_numpy()[:, 0])
    np.testing.assert_allclose(totals, totals.round(), atol=1e-6)
    assert abs(totals.mean() - TOTAL) < 3.5 * np.sqrt(TOTAL / 4000)
    np.testing.assert_allclose(result.bse, TOTAL**-0.5, rtol=0.05)
    np.testing.assert_allclose(result.cov_params().iloc[0], result.bse**2)
    same = bootstrap(repeated, replicates=range(3990, 4000), seed=0)
    np.testing.assert_allclose(same.params, result.params[3990:], rtol=1e-10)

    estimate, tails = np.log(TOTAL / 30), stats.poisson.ppf([0.05, 0.95], TOTAL)
    exact = {
        "percentile": np.log(tails / 30),
        "basic": 2 * estimate - np.log(tails[::-1] / 30),
        "studentised": estimate - (np.log(tails / TOTAL) * np.sqrt(tails / TOTAL))[::-1],
        "normal": estimate + stats.norm.ppf([0.05, 0.95]) / np.sqrt(TOTAL),
    }
    for method, bounds in exact.items():
        np.testing.assert_allclose(result.conf_int(0.1, method=method).iloc[0], bounds, atol=0.017)


def test_case_replicates_have_the_spread_of_the_data(repeated):
    y = np.repeat(COUNTS, WEIGHTS)
    # Four copies of the table, so that it has the same compiled shape.
    pairs = zj.fit_arrays(
        np.tile(COUNTS, 4), np.ones(20), inflation="none", weights=np.tile(WEIGHTS, 4)
    )
    halves = zj.fit_arrays(y, np.ones(30), inflation="none", weights=0.5)
    for fit, rows in ((repeated, 30), (pairs, 120), (halves, 30)):
        means = np.exp(
            bootstrap(fit, method="case", replicates=3000, seed=0, progress=False).params.to_numpy()
        )
        np.testing.assert_allclose(means.std(), y.std() / np.sqrt(rows), rtol=0.05)
        np.testing.assert_allclose(means.mean(), y.mean(), rtol=0.02)
    with pytest.raises(zj.InputError, match="fractional"):
        bootstrap(halves)


def test_a_fresh_seed_is_kept(repeated):
    first, second = (bootstrap(repeated, replicates=10) for _ in range(2))
    assert first.seed != second.seed
    assert first.params.equals(bootstrap(repeated, replicates=10, seed=first.seed).params)


def test_case_replicates_follow_the_sampling_design(repeated):
    options = {"method": "case", "replicates": 3000, "seed": 0, "progress": False}
    y = np.repeat(COUNTS, WEIGHTS) + 1
    fit = zj.fit_arrays(y, np.ones(30), inflation="none")
    clustered = quietly(with_covariance, fit, cluster=np.arange(30) // 3)
    means = np.exp(bootstrap(clustered, **options).params.to_numpy())
    np.testing.assert_allclose(means.std(), y.reshape(10, 3).mean(1).std() / 10**0.5, rtol=0.05)

    fit = zj.fit_arrays(y, np.ones(30), inflation="none", weights=50)
    sampled = with_covariance(fit, sampling_weights=True)
    means = np.exp(bootstrap(sampled, **options).params.to_numpy())
    np.testing.assert_allclose(means.std(), y.std() / 30**0.5, rtol=0.05)

    for function, fit in itertools.product((bootstrap, correct_bias), (clustered, sampled)):
        with pytest.raises(zj.InputError, match="clusters or sampling weights"):
            function(fit)
    two_ways = quietly(with_covariance, repeated, cluster=[np.arange(30) // 3, np.arange(30) % 3])
    with pytest.raises(zj.InputError, match="one clustering"):
        bootstrap(two_ways, **options)


def test_a_sandwich_leaves_the_studentised_interval_alone(repeated):
    options = {"method": "case", "replicates": 3000, "seed": 0, "progress": False}
    plain, robust = (
        bootstrap(fit, **options).conf_int(method="studentised")
        for fit in (repeated, with_covariance(repeated))
    )
    np.testing.assert_allclose(robust, plain)


def test_replicates_that_lose_a_term_are_counted():
    y, design = mixture_counts(1)[0], X.copy()
    design[:, 2] = np.arange(ROWS) == y.argmax()
    fit = zj.fit_arrays(y, design, Z, starts=1, **MIXTURE)
    with pytest.warns(zj.FitWarning, match="with an aliased term"):
        result = bootstrap(fit, method="case", replicates=300, seed=0, progress=False)
    assert stats.binomtest(result.tidy()["used"][2], 300, 1 - (1 - 1 / ROWS) ** ROWS).pvalue > 1e-3


@pytest.mark.parametrize("method", ["parametric", "case"])
def test_a_statistic_sees_each_replicates_own_rows(mean_only, repeated, method):
    def statistic(fit):
        rows = fit._fitted.dataset
        mean = np.average(rows.y, weights=rows.weights)
        return {
            "data": mean,
            "predicted": fit.predict().iloc[0],
            "n": fit.nobs,
            "se": fit.bse.iloc[0],
        }

    for fit in (mean_only, repeated):
        options = {"method": method, "replicates": 20, "seed": 0}
        means = np.exp(bootstrap(fit, **options).params.to_numpy()[:, 0])
        result = bootstrap(fit, **options, statistic=statistic)
        expected = np.column_stack([means, means, np.full(20, 30), (30 * means) ** -0.5])
        np.testing.assert_allclose(result.params["statistic"], expected, rtol=1e-6)
        np.testing.assert_allclose(result.tidy()["estimate"][:3], [TOTAL / 30, TOTAL / 30, 30])
        np.testing.assert_allclose(result.conf_int().iloc[0], np.quantile(means, [0.025, 0.975]))


def test_a_statistics_errors_and_failures(repeated):
    def run(statistic):
        return bootstrap(repeated, replicates=20, seed=0, statistic=statistic)

    paired, plain = run(lambda fit: (fit.params, fit.bse)), run(None)
    for method in ("studentised", "basic"):
        np.testing.assert_allclose(paired.conf_int(method=method), plain.conf_int(method=method))
    with pytest.raises(zj.InputError, match="return a pair"):
        run(lambda fit: fit.llf).conf_int(method="studentised")

    with pytest.raises(zj.InputError, match="is for coefficients"):
        paired.tidy(exponentiate=True)

    def fragile(fit):
        assert fit.params.iloc[0] <= repeated.params.iloc[0] + 1e-6, "too high"
        return fit.params.iloc[0]

    low = (plain.params <= repeated.params + 1e-6).sum().item()
    with pytest.warns(zj.FitWarning, match=f"in {20 - low} replicates.*too high"):
        assert run(fragile).tidy()["used"].tolist() == [low]
    with pytest.warns(zj.FitWarning, match="every replicate.*KeyError"):
        run(lambda fit: {id(repeated): 1}[id(fit)])
    for statistic, message in [(3, "takes a function"), (lambda fit: fit.tidy(), "a frame")]:
        with pytest.raises(zj.InputError, match=message):
            run(statistic)


def test_cox_snell_for_poisson_regression_is_the_known_formula():
    rng = np.random.default_rng(0)
    time, weights = rng.uniform(0.5, 2, ROWS), rng.integers(1, 4, ROWS)
    design = np.column_stack([X[:, 0], 2000 + X[:, 1], X[:, 2], 3 * X[:, 2]])
    options = {"inflation": "none", "exposure": time, "weights": weights}
    fit = quietly(zj.fit_arrays, rng.poisson(time), design, **options)
    q, r = np.linalg.qr(design[:, :3] * np.sqrt(w := weights * fit.predict().to_numpy())[:, None])
    exact = -0.5 * np.linalg.solve(r, q.T @ ((q**2).sum(axis=1) / np.sqrt(w)))
    table = correct_bias(fit)
    np.testing.assert_allclose(table["bias"], [*exact, np.nan], rtol=1e-6)
    np.testing.assert_allclose(table["corrected"], fit.params - [*exact, 0])


def test_cox_snell_for_a_mixture_matches_the_delta_method():
    """With no covariates, the estimates are a smooth function of two sample means."""
    fit = zj.fit_arrays(mixture_counts(1, base=(0.7, 0, 0))[0], np.ones(ROWS), **MIXTURE)

    def estimator(mean, positive):
        ratio = mean / positive
        mu = ratio + special.lambertw(-ratio * np.exp(-ratio)).real
        return np.array([np.log(mu), special.logit(1 - mean / mu)])

    mu, q = np.exp(fit.params.iloc[0]), special.expit(-fit.params.iloc[1])
    means = np.array([q * mu, -q * np.expm1(-mu)])
    covariance = [[q * mu * (1 + mu), means[0]], means] - np.outer(means, means)
    steps = 1e-3 * np.linalg.cholesky(covariance).T
    bend = sum(estimator(*means + h) + estimator(*means - h) - 2 * estimator(*means) for h in steps)
    np.testing.assert_allclose(correct_bias(fit)["bias"], bend / 1e-6 / (2 * ROWS), rtol=1e-4)


def test_cox_snell_for_a_continuous_family_is_within_its_error():
    y = np.random.default_rng(0).normal(size=ROWS)
    fit = zj.fit_arrays(y, X, family="normal", inflation="none")
    table = correct_bias(fit, seed=0)
    # The coefficients are unbiased, and log σ is low by (p + 1)/2n.
    scale = fit.params.iloc[-1] / np.log(np.std(y - fit.predict()))
    exact = [0, 0, 0, -scale * 4 / (2 * ROWS)]
    assert (np.abs(table["bias"] - exact) < 4 * table["bias_mcse"]).all()
    assert (table["bias_mcse"] < 0.02 * abs(exact[-1])).all()


def test_bootstrap_correction(repeated):
    row = correct_bias(
        repeated, method="bootstrap", replicates=20_000, seed=0, progress=False
    ).iloc[0]
    assert abs(row["bias"] + 1 / (2 * TOTAL)) < 3.5 * row["bias_mcse"] < 0.5 / (2 * TOTAL)


def test_refusals(repeated):
    y = mixture_counts(1)[0]
    for function, fit, options, message in [
        (bootstrap, "fit", {}, "Expected the result"),
        (bootstrap, repeated, {"method": "cases"}, "Did you mean 'case'"),
        (bootstrap, quietly(zj.fit_arrays, y, X, max_steps=1, **MIXTURE), {}, "no estimates"),
        (correct_bias, repeated, {"method": "coxsnell"}, "Did you mean"),
        (correct_bias, repeated, {"replicates": 9}, "goes with"),
        (correct_bias, quietly(zj.fit_arrays, y + 1, X, **MIXTURE), {}, "converged"),
        (correct_bias, zj.fit_arrays(y, X, penalty=1, **MIXTURE), {}, "penalty"),
    ]:
        with pytest.raises(zj.InputError, match=message):
            function(fit, **options)
