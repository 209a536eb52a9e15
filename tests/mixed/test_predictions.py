"""Group effects, predictions and simulations after a mixed fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import zijax as zj
from tests.mixed.shared_fits import (
    at_parameters,
    correlated,
    glmmtmb,
    intercepts,
    plain,
    seizures,
    small_groups,
    ticks,
)

NEW = pd.DataFrame({"x": [-1.0, 0.0, 2.0], "z": [0.5, 0.0, -1.0]})


@pytest.mark.parametrize("fit", [ticks, seizures])
def test_group_effects_match_glmmtmb(fit):
    theirs = pd.DataFrame(glmmtmb()[fit.__name__]["effects"])
    groups = np.where(theirs.term == "(Intercept)", "", theirs.term + "|") + theirs.factor
    labels = [
        ("base", group, int(level)) for group, level in zip(groups, theirs.level, strict=True)
    ]
    ours = fit().group_effects(0.1)
    assert ours.index.names == ["part", "group", "level"]
    assert len(ours) == len(labels)
    assert_allclose(ours.estimate[labels], theirs.estimate, atol=2e-4)
    assert_allclose(ours.std_error[labels], theirs.std_error, rtol=1e-3)
    assert_allclose(ours.upper - ours.estimate, stats.norm.ppf(0.95) * ours.std_error)


def test_a_fit_without_groups_has_no_effects_and_ignores_the_choice():
    with pytest.raises(zj.InputError, match="no random intercepts"):
        plain().group_effects()
    for groups in ("zero", "average"):
        assert plain().predict(NEW, "omega", groups=groups).equals(plain().predict(NEW, "omega"))
    assert plain().simulate(2, seed=0).equals(plain().simulate(2, seed=0, groups="zero"))
    with pytest.raises(zj.InputError, match="Unknown groups='new'"):
        plain().predict(groups="new")


def test_only_fitted_effects_need_a_known_level():
    fit, (intercept, slope, zero, _) = intercepts(), intercepts().params
    mean = np.exp(intercept + slope * NEW.x) * special.expit(-zero)
    assert_allclose(fit.predict(NEW, groups="zero"), mean)
    effects = fit.group_effects().estimate["base", "site"][[7, 2, 7]].to_numpy()
    assert_allclose(fit.predict(NEW.assign(site=[7, 2, 7])), mean * np.exp(effects))
    with pytest.raises(zj.InputError, match="not a fitted level"):
        fit.predict(NEW.assign(site=-1))
    unseen = fit.predict(NEW.assign(site=[-1, np.nan, 2]), groups="average")
    assert unseen.equals(fit.predict(NEW, groups="average"))
    gap = fit.predict({"x": [np.nan, 0.0]}, groups="average")
    assert_allclose(gap, [np.nan, unseen[1]])


@pytest.mark.parametrize("deviation", [0, 0.01, 1, 3])
def test_average_moments_are_lognormal(deviation):
    fit = at_parameters(intercepts(), [deviation])
    intercept, slope, zero, _ = fit.params
    kept, base = special.expit(-zero), np.exp(intercept + slope * NEW.x + deviation**2 / 2)
    variance = kept * (base + base**2 * np.exp(deviation**2)) - (kept * base) ** 2
    for which, exact in {"base_mean": base, "mean": kept * base, "variance": variance}.items():
        assert_allclose(fit.predict(NEW, which, groups="average"), exact, rtol=1e-9)


def test_average_probabilities_of_large_counts_at_a_large_deviation():
    fit, counts = at_parameters(intercepts(), [3.0]), [1, 30, 1000, 100_000]
    intercept, _, zero, _ = fit.params

    def exact(count):
        def integrand(eta):
            return stats.poisson.pmf(count, np.exp(eta)) * stats.norm.pdf(eta, intercept, 3)

        ends = np.log(count) + np.array([-30, 10]) / np.sqrt(count)
        return special.expit(-zero) * integrate.quad(integrand, *ends, epsabs=0, epsrel=1e-9)[0]

    found = fit.predict({"x": [0]}, "prob", counts=counts, groups="average").iloc[0]
    assert_allclose(found, list(map(exact, counts)), rtol=1e-7)


@pytest.mark.parametrize(
    "values",
    [(0.8, 0.5, 3.0, 0.3, -0.6, 0.2), (0.8, 0.5, 1.5, 1, -1, -1), (0, 0.5, 1.0, 0, 0, 0.5)],
    ids=["correlated", "singular", "no intercept"],
)
def test_averages_over_effects_in_two_parts(values):
    fit, deviations = at_parameters(correlated(), values), np.array(values[:3])
    correlation = np.eye(3)
    correlation[np.triu_indices(3, 1)] = correlation[np.tril_indices(3, -1)] = values[3:]
    uniform = stats.qmc.Sobol(3, seed=0).random(2**18)
    spreads, axes = np.linalg.eigh(correlation)
    root = deviations[:, None] * axes * np.sqrt(np.abs(spreads))
    a, b, c = (root @ special.ndtri(uniform).T)[..., None]
    beta, x, z = fit.params.to_numpy(), NEW.x.to_numpy(), NEW.z.to_numpy()
    base = np.exp(beta[0] + a + (beta[1] + b) * x)
    kept = special.expit(-(beta[2] + beta[3] * z + c))
    assert_allclose(fit.predict(NEW, groups="average"), (kept * base).mean(axis=0), rtol=2e-3)
    zeros = 1 + (kept * np.expm1(-base)).mean(axis=0)
    assert_allclose(fit.predict(NEW, "prob_zero", groups="average"), zeros, rtol=1e-4)
    fives = fit.predict(NEW, "prob", counts=[5], groups="average")[5]
    assert_allclose(fives, (kept * stats.poisson.pmf(5, base)).mean(axis=0), rtol=2e-3)


def test_an_average_with_no_meaning_or_no_value_is_refused():
    for which in ("omega", "kappa", "rho"):
        with pytest.raises(zj.InputError, match="is not the average of its groups"):
            intercepts().predict(NEW, which, groups="average")
    with pytest.raises(zj.InputError, match="has no 'maen' to predict"):
        intercepts().predict(NEW, "maen", groups="average")
    with pytest.raises(zj.InputError, match="does not settle"):
        at_parameters(intercepts(), [40.0]).predict(NEW, groups="average")


def test_new_effects_are_shared_by_a_level_and_fresh_in_each_simulation():
    fit = at_parameters(correlated(), (0.4, 0.3, 1.0, 0.5, -0.7, -0.2))
    sites = 20_000
    rows = pd.DataFrame({"x": 1.0, "z": 0.0, "site": np.repeat(np.arange(sites), 2) + 1000})
    draws = fit.simulate(2, data=rows, seed=0).to_numpy().reshape(sites, 2, 2)
    mean, variance, zero = (
        fit.predict(rows[:1], which, groups="average").item()
        for which in ("mean", "variance", "prob_zero")
    )
    assert_allclose([draws.mean(), (draws == 0).mean()], [mean, zero], rtol=0.025)
    assert_allclose(draws.var(), variance, rtol=0.06)
    assert np.corrcoef(draws[:, 0, 0], draws[:, 1, 0])[0, 1] > 0.4
    assert abs(np.corrcoef(draws[:, 0, 0], draws[:, 0, 1])[0, 1]) < 0.03


@pytest.mark.parametrize("groups", ["fitted", "zero"])
def test_simulations_at_known_effects_follow_their_predictions(groups):
    fit = intercepts()
    mean, variance = (fit.predict(which=which, groups=groups) for which in ("mean", "variance"))
    z = (fit.simulate(100, seed=0, groups=groups).mean(axis=1) - mean) / np.sqrt(variance / 100)
    assert abs(z.mean()) < 0.15
    assert 0.9 < z.std() < 1.1


def test_aliased_and_undetermined_predictions_are_gaps():
    data = small_groups(levels=100).assign(twice=lambda d: 2 * d.x, empty=lambda d: d.z > 0.8)
    data.loc[data["empty"], "y"] = 0
    with pytest.warns(zj.FitWarning):
        fit = zj.fit("y ~ x + twice + empty + (1 | site)", data, inflation="none", quadrature=1)
    assert fit.status == "boundary"
    rows = pd.DataFrame({"x": 0.5, "twice": [1, 1, 0], "empty": [False, True, False], "site": 3})
    for groups in ("fitted", "zero", "average"):
        with pytest.warns(zj.FitWarning, match="aliased"):
            mean = fit.predict(rows, groups=groups)
        assert mean[0] > 0.1
        assert_allclose(mean[1:], [0, np.nan], atol=1e-6)
        with pytest.warns(zj.FitWarning, match="run away"):
            assert fit.predict(rows[:2], "linear", groups=groups).base.isna().tolist() == [0, 1]
    table = zj.inference.predict_interval(fit, rows[:1], groups="average")
    assert 0 < table.std_error[0] < table.estimate[0]
    assert np.isfinite(fit.group_effects()).all(axis=None)
