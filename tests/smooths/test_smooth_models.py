"""A smooth in every family and type, and its smoothness against a criterion written by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import zijax as zj
from tests.cases import CASES
from tests.extension_cases import EXTENSION_CASES
from tests.mixed.grouped_data import mixture_poisson, normal_grid, sum_by_level
from tests.mixed.test_every_model import log_prob, sample
from tests.smooths.curved_data import base_curve, curved, mixture, zero_curve
from zijax.inference import smooth_curve

ROWS = 1020


@pytest.mark.parametrize(
    "case",
    [*CASES, *EXTENSION_CASES],
    ids=lambda case: case[0] if isinstance(case, tuple) else case.id,
)
def test_a_smooth_recovers_its_curve(case):
    model, rng = case.model, np.random.default_rng(0)
    varying, x = model.parts[0], rng.uniform(-1, 1, ROWS)
    trials = {} if case.trials is None else {"trials": 1.0 + rng.integers(case.trials, size=ROWS)}
    at = {part: np.full(ROWS, value) for part, value in case.truth.items()} | trials
    at[varying] = at[varying] + 0.8 * np.sin(3 * x)
    y = np.asarray(sample(model, at))
    data = pd.DataFrame(y.reshape(ROWS, -1)).add_prefix("y")
    formula, parts = " + ".join(data) + " ~ 1", {varying: "~ s(x, k=8)"}
    fit = zj.fit(formula, data.assign(x=x), **case.options, parts=parts, **trials)

    assert fit.converged
    band, test = smooth_curve(fit), fit.smooth_tests().iloc[0]
    truth = 0.8 * (np.sin(3 * band.index) - np.sin(3 * x).mean())
    assert np.sqrt(np.mean(((band.estimate - truth) / band.std_error) ** 2)) < 2
    assert 3 < test.edf < 7
    assert test.p_value < 1e-8
    linear = {part: each.to_numpy() for part, each in fit.predict(which="linear").items()}
    assert_allclose(fit.llf, np.asarray(log_prob(model, y, linear | trials)).sum(), rtol=1e-9)
    assert_allclose(fit.edf.sum(), (fit.aic + 2 * fit.llf) / 2)


def restricted_likelihood(llf, ridge, start):
    """Laplace's approximation, by general-purpose optimisation and differences."""

    def loss(beta):
        return 0.5 * ridge @ beta**2 - llf(beta)

    found = optimize.minimize(loss, start, jac="3-point", options={"gtol": 1e-6})
    information = approx_hess(found.x, loss, epsilon=1e-3)
    value = 0.5 * (np.log(ridge[ridge > 0]).sum() - np.linalg.slogdet(information)[1]) - found.fun
    return value, found.x, information


def assert_best_smoothness(fit, llf, curves):
    """A fit is the penalised maximum, at the peak of the criterion in each of some parts."""
    penalty, start = fit._fitted.options.penalty, fit.params.to_numpy()
    parts = fit.params.index.get_level_values("part").to_numpy()
    ridge = np.zeros(len(start))
    ridge[: sum(map(len, penalty.values()))] = np.concatenate([*penalty.values()])
    centre, estimates, information = restricted_likelihood(llf, ridge, start)
    assert np.abs((estimates - start) / fit.bse).max() < 0.02
    for own in curves:
        factors = (np.exp(step * np.isin(parts, own)) for step in (0.3, -0.3))
        above, below = (restricted_likelihood(llf, ridge * each, start)[0] for each in factors)
        peak = 0.3 * (above - below) / (2 * (2 * centre - above - below))
        assert abs(peak) < 0.05
    covariance = linalg.inv(information)
    assert_allclose(fit.edf.sum(), len(start) - ridge @ np.diagonal(covariance), atol=0.02)
    # The choice of smoothness can only add to the variance.
    assert (fit.bse / np.sqrt(np.diagonal(covariance)) > 0.98).all()


def test_a_mixtures_smoothness_maximises_the_restricted_likelihood():
    fit, y = mixture(), curved().y.to_numpy()
    X, Z = (np.asarray(fit._fitted.dataset.designs[part]) for part in ("base", "zero"))
    assert_best_smoothness(
        fit, lambda beta: mixture_poisson(y, X @ beta[:8], Z @ beta[8:]).sum(), ["base", "zero"]
    )


def test_a_smooth_beside_a_random_intercept_maximises_the_restricted_likelihood():
    data = curved(450, deviation=0.6)
    fit = zj.fit("y ~ s(x, k=6) + (1 | site)", data, inflation="mixture", quadrature=15)
    X, y = np.asarray(fit._fitted.dataset.designs["base"]), data.y.to_numpy()
    u, log_weights = normal_grid(61, 5.0)

    def llf(beta):
        rows = mixture_poisson(y, X @ beta[:6] + beta[7] * u[:, None], beta[6])
        return special.logsumexp(sum_by_level(data.site, rows) + log_weights[:, None], axis=0).sum()

    assert_best_smoothness(fit, llf, ["base"])


@pytest.mark.parametrize(("part", "curve"), [("base", base_curve), ("zero", zero_curve)])
def test_each_parts_curve_is_its_prediction_less_a_constant(part, curve):
    band = smooth_curve(mixture(), part=part, alpha=0.1)
    grid = pd.DataFrame({"x": band.index, "z": band.index})
    linear = mixture().predict(grid, "linear")[part].to_numpy()
    assert_allclose(linear - band.estimate, mixture().params[part, "Intercept"], atol=1e-10)
    assert_allclose(band.upper - band.estimate, stats.norm.ppf(0.95) * band.std_error)
    assert np.mean(np.abs(linear - curve(band.index)) < 2 * band.std_error) > 0.8


def test_a_line_keeps_one_degree_of_freedom_and_noise_is_not_significant():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.uniform(-1, 1, (900, 2)), columns=["x", "z"])
    data["y"] = rng.poisson(np.exp(1 + data.x))
    fit, line = (zj.fit(f, data, inflation="none") for f in ("y ~ s(x) + s(z)", "y ~ x + z"))
    assert_allclose(fit.smooth_tests().edf, 1, atol=0.02)
    assert_allclose(fit.predict(), line.predict(), rtol=1e-3)
    assert_allclose(fit.smooth_tests().p_value.iloc[1], line.pvalues["base", "z"], atol=0.01)


def test_a_basis_that_is_too_small_gets_a_warning():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 900)
    data = {"x": x, "y": rng.poisson(np.exp(1.5 + 0.5 * np.sin(14 * x)))}
    with pytest.warns(zj.FitWarning, match=r"k is too small in base: s\(x, k=6\)"):
        zj.fit("y ~ s(x, k=6)", data, inflation="none")
    assert zj.fit("y ~ s(x, k=24)", data, inflation="none").converged


@pytest.mark.parametrize("seed", range(4))
def test_rare_events_and_overdispersion_do_not_look_like_a_small_basis(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, 900)
    for mean in (np.exp(3 * x - 4), rng.gamma(1, np.exp(2 + x))):
        assert zj.fit("y ~ s(x)", {"x": x, "y": rng.poisson(mean)}, inflation="none").converged
