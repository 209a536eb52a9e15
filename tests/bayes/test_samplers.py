import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import zijax as zj
from tests.bayes.samples import assert_moments, catches, fit, grid_moments, mixture
from tests.extension_cases import CASE_NAMED, simulate


def mixture_likelihood(data):
    """The log-likelihood of `y ~ x` on a grid, in SciPy."""

    def total(intercept, slope, gamma):
        value, extra = 0.0, special.expit(gamma)
        for (y, x), count in data[["y", "x"]].value_counts().items():
            base = stats.poisson.pmf(y, np.exp(intercept[:, :, :1] + slope[:, :, :1] * x))
            value = value + count * np.log((y == 0) * extra + special.expit(-gamma) * base)
        return value

    return total


def default_posterior(data):
    likelihood = mixture_likelihood(data)
    return lambda *point: likelihood(*point) - sum(each**2 for each in point) / 200


AXES = np.linspace(0.3, 1.3, 41), np.linspace(-0.1, 1.1, 41), np.linspace(-2.5, 0.5, 61)


def test_nuts_matches_quadrature():
    post = mixture()
    assert post.samples["base"].shape == (4, 1000, 2)
    assert_moments(post, *grid_moments(default_posterior(catches()), *AXES))
    assert post.divergences == 0
    assert post.notes == ()
    assert post.sample_stats["n_steps"].mean() < 5


def test_a_likelihood_that_is_highest_at_infinity():
    data = catches(60)
    data["y"] = np.random.default_rng(1).poisson(np.exp(1.2 + 0.5 * data["x"])).clip(1)
    with pytest.warns(zj.FitWarning, match="default priors shape the posterior of zero: Interc"):
        post = fit(data, draws=2000)
    axes = np.linspace(0.7, 1.7, 41), np.linspace(-0.2, 1.2, 41), np.linspace(-50, 0, 201)
    assert_moments(post, *grid_moments(default_posterior(data), *axes))
    assert post.divergences == 0
    with pytest.warns(zj.FitWarning, match="normal approximation is poor"):
        fit(data, method="laplace")


def test_normal_priors_and_penalties():
    data, priors = catches(), {"base": {"Intercept": dist.Normal(0.5, 0.1)}}
    post = fit(data, priors=priors | {"zero": dist.Normal(-2, 0.3)}, penalty=100)
    likelihood = mixture_likelihood(data)

    def posterior(a, b, c):
        return likelihood(a, b, c) - ((a - 0.5) ** 2 + b**2) / 0.02 - (c + 2) ** 2 / 0.18

    assert_moments(post, *grid_moments(posterior, *AXES))


def test_bounded_and_heavy_tailed_priors():
    data = catches()
    priors = {"base": {"x": dist.Uniform(0.0, 0.4)}, "zero": dist.StudentT(3, -2.0, 0.1)}
    post, likelihood = fit(data, priors=priors), mixture_likelihood(data)

    def posterior(a, b, c):
        return likelihood(a, b, c) - a**2 / 200 + stats.t.logpdf(c, 3, -2, 0.1)

    assert_moments(post, *grid_moments(posterior, AXES[0], np.arange(0.002, 0.4, 0.004), AXES[2]))


def test_other_data_and_sizes_compile_nothing_and_a_seed_repeats():
    first, compiled = mixture(), []

    def listen(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        fit(catches(300, seed=5), chains=3, draws=900, warmup=200, priors=dist.Normal(0, 3))
        assert not compiled
        jax.jit(lambda x: x + 1)(0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    with jax.enable_x64(False):
        np.testing.assert_array_equal(fit(catches()).samples["base"], first.samples["base"])


def test_bad_chains_warn_once_and_the_summary_agrees():
    with pytest.warns(zj.FitWarning, match="R-hat.*effective sample size") as caught:
        post = fit(catches(), draws=10, warmup=0, max_tree_depth=1)
    assert len(caught) == 1
    assert caught[0].filename.endswith("samples.py")
    assert "chains disagree" in str(post.summary())


def test_divergences_are_counted():
    data = catches(60).assign(y=lambda frame: frame["y"] * (frame["x"] == 0))
    with pytest.warns(zj.FitWarning, match="divergence"):
        post = fit(data, "y ~ I(x != 0)", target_accept=0.2)
    assert post.divergences == post.sample_stats["diverging"].sum() > 0


def test_aliased_terms_are_left_to_their_priors():
    with pytest.warns(zj.FitWarning, match=r"aliased\): base: x"):
        post = fit(catches().assign(x=1.0))
    assert post.bse["base", "x"] == pytest.approx(50**0.5, rel=0.08)


@pytest.mark.parametrize("method", ["laplace", "svi"])
def test_approximations_match_maximum_likelihood_on_many_rows(method):
    data = catches(5000)
    data["x"] += np.random.default_rng(0).normal(0, 0.1, len(data))
    data = data.sort_values("y")
    post, best = fit(data, method=method), zj.fit("y ~ x", data, inflation="mixture")
    np.testing.assert_array_less(np.abs(post.params - best.params) / best.bse, 0.12)
    np.testing.assert_allclose(post.bse, best.bse, rtol=0.07)
    assert post.approximation_error < 0.02
    assert post.diagnostics.isna().all(axis=None)


@pytest.mark.parametrize("omega", [1.0, -1.0])
def test_gibbs_matches_quadrature_where_the_uncorrected_scheme_does_not(omega):
    y = np.repeat([0, 1, 2, 3], [30, 10, 7, 3])
    data = pd.DataFrame({"y": [0, 1, 2, 3], "n": [30, 10, 7, 3], "omega": omega})
    log_gamma = dist.TransformedDistribution(
        dist.Gamma(1.0, 1.0), dist.transforms.ExpTransform().inv
    )
    options = {"inflation": "multiplicative", "weights": "n", "priors": log_gamma, "draws": 1500}
    post = fit(data, "y ~ 1 | 0 + offset(omega)", method="gibbs", **options)

    def posterior(eta):
        rate = np.exp(eta)
        return (y.sum() + 1) * eta - 51 * rate - 50 * np.log1p(np.expm1(omega) * np.exp(-rate))

    assert_moments(post, *grid_moments(posterior, np.linspace(-3, 1.5, 2000)))
    rate = np.exp(post.samples["base"])
    exact = {1.0: (1.048, 0.153), -1.0: (0.386, 0.078)}[omega]
    assert (rate.mean(), rate.std()) == pytest.approx(exact, rel=0.04)
    assert post.sample_stats["correction_acceptance_rate"].mean() < 0.95


def test_gibbs_needs_no_correction_for_the_mixture():
    post = fit(catches(), method="gibbs", chains=2, warmup=100)
    assert_moments(post, *grid_moments(default_posterior(catches()), *AXES))
    np.testing.assert_allclose(post.sample_stats["correction_acceptance_rate"], 1, rtol=1e-9)


def test_gibbs_matches_nuts_where_zeros_are_both_inflated_and_deflated():
    data = catches(120)
    data["y"] = data["y"].where(data["x"] > 0, data["y"].clip(upper=1) + (data.index % 9 == 0))
    nuts = fit(data, inflation="hurdle", draws=2000)
    omega = nuts.predict(which="omega")
    assert omega.min() < -0.5 < 0.5 < omega.max()
    gibbs = fit(data, inflation="hurdle", method="gibbs", chains=2, warmup=100, draws=3000)
    assert_moments(gibbs, nuts.params.to_numpy(), nuts.bse.to_numpy())


def test_several_responses_with_trials():
    case = CASE_NAMED["multinomial"]
    y, _, trials, _ = simulate(case, 1500)
    data = pd.DataFrame({"a": y[:, 0], "b": y[:, 1], "c": y[:, 2], "n": trials})
    options = {**case.options, "trials": "n"}
    post = fit(data, "a + b + c ~ 1", method="laplace", chains=1, **options)
    best = zj.fit("a + b + c ~ 1", data, **options)
    np.testing.assert_array_less(np.abs(post.params - best.params) / best.bse, 0.25)
    np.testing.assert_allclose(post.bse, best.bse, rtol=0.1)
    assert post.waic().estimate == pytest.approx(best.aic, abs=3)
    pd.testing.assert_frame_equal(post.predict(data[:3]), best.predict(data[:3]), rtol=0.02)
    np.testing.assert_array_equal(post.simulate(2, data=data[:3])[1].sum(axis=1), trials[:3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nut"}, "Did you mean 'nuts'"),
        ({"chains": 0}, "chains="),
        ({"draws": 2.5}, "draws="),
        ({"seed": -1}, "seed="),
        ({"target_accept": 1}, "target_accept="),
        ({"max_tree_depth": 40}, "max_tree_depth="),
        ({"priors": 3}, "priors= takes"),
        ({"priors": {"zer": dist.Normal()}}, "Did you mean 'zero'"),
        ({"priors": {"sd": dist.HalfNormal()}}, "'sd', which this model lacks"),
        ({"priors": {"base": {"xx": dist.Normal()}}}, "Did you mean 'x'"),
        ({"priors": {"base": (0, 1)}}, "must be a NumPyro distribution"),
        ({"priors": {"base": dist.Normal(np.zeros(3))}}, "batch of 2"),
        ({"priors": dist.Poisson(1.0)}, "must be continuous"),
        ({"method": "gibbs", "family": "gamma", "inflation": "hurdle"}, "no latent multiplicity"),
        ({"method": "gibbs", "weights": np.full(200, 0.5)}, "needs whole weights"),
        ({"formula": "~ x"}, "no response"),
        ({"formula": "y ~ 0 | 0"}, "no coefficients"),
        ({"formula": "I(0 * y) ~ x"}, "zero in every row"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(zj.InputError, match=message):
        fit(catches(), **options)
