"""`fit` with group terms: the integral, boundaries, invariances and refusals.

Small data of one structure share a compiled program, so these keep to a few structures.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import zijax as zj
from tests.fitting.samples import assert_same_terms, doubtful_fit
from tests.mixed.grouped_data import (
    assert_maximum,
    grouped,
    integrated,
    mixture_poisson,
    normal_grid,
    sum_by_level,
)
from zijax.running import clusters, mixed

MIXTURE, LAPLACE = {"inflation": "mixture"}, {"inflation": "mixture", "quadrature": 1}
INTERCEPT, SLOPE, TWO_FACTORS = (
    "y ~ x + (1 | g)",
    "y ~ x + (1 + x | g)",
    "y ~ x + (1 | g) + (1 | h)",
)


def intercept_llf(data):
    u, log_weights = normal_grid(1001)
    y, x, g = (data[name].to_numpy() for name in "yxg")

    def llf(parameters):
        level, slope, gamma, deviation = parameters
        eta = level + slope * x + deviation * u[:, None]
        return integrated(g, mixture_poisson(y, eta, gamma), log_weights)

    return llf


@pytest.fixture(scope="module")
def sparse():
    """Groups of three or four rows, most of them zero."""
    return grouped(64, 220, seed=3, sd=1.8, level=-1.0)


def test_the_default_is_the_integral_where_laplace_is_not(sparse):
    default, laplace = (zj.fit(INTERCEPT, sparse, **each) for each in (MIXTURE, LAPLACE))
    assert_maximum(default, intercept_llf(sparse))
    assert abs(laplace.llf - intercept_llf(sparse)(laplace.params.to_numpy())) > 0.3
    assert "adaptive Gauss" in str(default.summary())
    assert "Laplace" in str(laplace.summary())


def test_effects_correlated_between_parts_match_the_integral():
    rng, g = np.random.default_rng(1), np.arange(1000) % 60
    base, zero = rng.multivariate_normal([0, 0], [[0.4, -0.45], [-0.45, 1.2]], 60).T
    y = rng.poisson(np.exp(1.2 + base[g])) * (rng.random(1000) > special.expit(-0.5 + zero[g]))
    fit = zj.fit("y ~ (1 | p | g) | (1 | p | g)", {"y": y, "g": g}, **MIXTURE)
    points, log_weights = normal_grid(61, 5.0)
    u, v = (each.reshape(-1, 1) for each in np.meshgrid(points, points))
    distinct, counts = np.unique(y, return_inverse=True)
    tally = np.eye(len(distinct))[counts].T @ np.eye(60)[g]

    def llf(parameters):
        level, gamma, in_base, in_zero, r = parameters
        gamma = gamma + in_zero * (r * u + np.sqrt(1 - r * r) * v)
        terms = mixture_poisson(distinct, level + in_base * u, gamma) @ tally
        return special.logsumexp(
            terms + np.add.outer(log_weights, log_weights).reshape(-1, 1), 0
        ).sum()

    assert list(fit.params.index[2:]) == [
        ("base", "sd(g)"),
        ("zero", "sd(g)"),
        ("base", "cor(Intercept,zero:Intercept|g)"),
    ]
    assert_maximum(fit, llf)


def test_a_normal_model_is_the_linear_mixed_model_in_any_units():
    """Laplace is exact here. Nested and crossed factors go through the Schur complement."""
    data, rng = grouped(20, 300).assign(k=lambda d: d.g // 4), np.random.default_rng(1)
    designs = [np.eye(20)[data.g], np.eye(20)[data.g] * data.x.to_numpy()[:, None]]
    designs += [np.eye(5)[data.k], np.eye(8)[data.h]]
    effects = sum(each @ rng.normal(size=each.shape[1]) for each in designs)
    data["y"] = 1e4 * (data.x + effects + rng.normal(size=300))
    formula = "y ~ x + (1 + x || g) + (1 | k) + (1 | h)"
    fit = zj.fit(formula, data, family="normal", inflation="none", quadrature=1)

    def llf(parameters):
        level, slope, log_deviation, *deviations = parameters
        covariance = sum(s * s * z @ z.T for s, z in zip(deviations, designs, strict=True))
        covariance += np.exp(2 * log_deviation) * np.eye(300)
        return stats.multivariate_normal.logpdf(data.y, level + slope * data.x, covariance)

    assert fit.converged
    assert_maximum(fit, llf, value=1e-7, distance=1e-3, errors=1e-3)


def test_a_variance_of_zero_is_a_boundary_with_the_plain_fit():
    half = grouped(rows=30).drop(columns="g")
    data = pd.concat([half.assign(g=level) for level in range(10)])
    fit = doubtful_fit(INTERCEPT, data, **MIXTURE, match=r"base: sd\(g\) is 0")
    plain = zj.fit("y ~ x", data, **MIXTURE)
    assert fit.status == "boundary"
    assert fit.params["base", "sd(g)"] == 0
    assert np.isnan(fit.bse["base", "sd(g)"])
    assert_allclose(fit.llf, plain.llf, atol=1e-8)
    assert_same_terms(fit, plain)


def test_a_correlation_of_one_is_a_boundary_with_the_fit_of_one_effect():
    data = grouped(seed=2)
    fit = doubtful_fit(SLOPE, data, **LAPLACE, match=r"cor\(Intercept,x\|g\) is -?1\b")
    first, second, r = fit.params["base"].iloc[2:]
    combined = data.assign(both=1 + r * second / first * data.x)
    single = zj.fit("y ~ x + (0 + both | g)", combined, **LAPLACE)
    assert fit.status == "boundary"
    assert fit.bse.isna().tolist() == [False] * 5 + [True]
    assert_allclose([fit.llf, first], [single.llf, single.params.iloc[-1]], rtol=1e-6)


def test_a_mixture_with_no_extra_zeros_keeps_the_other_estimates():
    data = grouped(seed=1, extra=-np.inf, level=0.0)
    data.loc[data.index[data.y == 0][:10], "y"] = 1
    fit = doubtful_fit(INTERCEPT, data, **LAPLACE, match="no more zeros")
    plain = zj.fit(INTERCEPT, data, inflation="none", quadrature=1)
    kept = plain.params.index
    assert fit.status == "boundary"
    assert_allclose([fit.llf, *fit.params[kept]], [plain.llf, *plain.params], rtol=1e-5)
    assert (fit.bse[kept] >= plain.bse * (1 - 1e-6)).all()
    assert fit.bse.iloc[0] > 1.005 * plain.bse.iloc[0]


def test_groups_of_zeros_with_two_modes():
    """Such a group is either all extra zeros, or has a very low mean."""
    data = grouped(60, 200, seed=4, sd=1.2, level=2.5, extra=-1.5)
    data.loc[data.g < 12, "y"] = 0
    y, x, g = (data[name].to_numpy() for name in "yxg")
    fit, (u, log_weights) = zj.fit(INTERCEPT, data, **MIXTURE), normal_grid(2001)
    level, slope, gamma, deviation = fit.params
    terms = mixture_poisson(y, level + slope * x + deviation * u[:, None], gamma)
    h = sum_by_level(g, terms) + log_weights[:, None]
    assert (np.diff(h[:, :12], 2, axis=0) > 0).any()
    assert abs(fit.llf - special.logsumexp(h, axis=0).sum()) < 0.03
    assert fit.converged


@pytest.mark.parametrize("seed", range(4))
def test_laplace_does_not_climb_a_spike(seed):
    """Its log-determinant has no bound at a flat mode. A value is within reach of the integral."""
    data = grouped(30, 70, seed=seed, sd=1.0, level=2.0, extra=0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zj.FitWarning)
        laplace, default = (
            zj.fit(INTERCEPT, data, **each, starts=20) for each in (LAPLACE, MIXTURE)
        )
    assert abs(laplace.llf - default.llf) < 5


def test_a_deviation_that_runs_away_is_not_converged():
    g = np.arange(400) % 40
    data = {"y": (g % 2) * 5, "g": g}
    model = {"family": "binomial", "inflation": "none", "trials": 5}
    with pytest.warns(zj.FitWarning, match="had not settled|run away"):
        fit = zj.fit("y ~ (1 | g)", data, **model)
    assert not fit.converged
    assert np.isnan(fit.bse["base", "sd(g)"])


@pytest.mark.parametrize("options", [MIXTURE, LAPLACE])
def test_a_slope_that_is_constant_within_groups_is_unidentified(options):
    """Two variances are all that the data give. Quadrature's error must not pass for a third."""
    data = grouped().assign(x=lambda d: d.g % 2)
    # The order of the rows changes the rounding, and so the last steps along the ridge.
    seeds = range(1, 8) if options is LAPLACE else ()
    for rows in (data, *(data.sample(frac=1, random_state=seed) for seed in seeds)):
        fit = doubtful_fit(SLOPE, rows, **options, match=r"cannot tell.*sd\(x\|g\); base: cor")
        assert fit.status == "unidentified"
        assert fit.n_params == 5
        assert fit.bse.isna().tolist() == [False] * 4 + [True] * 2


def test_the_error_of_laplace_is_estimated_for_several_factors(sparse):
    """With a second factor that has no variance, the true error is that of one factor."""
    data = pd.concat([sparse.assign(g=sparse.g + 64 * k, h=k) for k in range(8)])
    fit = doubtful_fit(TWO_FACTORS, data, **MIXTURE, match="Laplace's approximation is poor")
    exact, estimates = intercept_llf(sparse), fit.params.to_numpy()[:-1]
    error, accuracy = 8 * exact(estimates) - fit.llf, fit._fitted.groups.accuracy
    score = 8 * optimize.approx_fprime(estimates, exact)
    distance = np.sqrt(score @ fit.cov_params().to_numpy()[:-1, :-1] @ score)
    assert_allclose([accuracy.value, accuracy.estimates], [error, distance], rtol=0.1)


def test_weights_are_repeated_rows_and_missing_rows_are_dropped():
    data = grouped(rows=400)
    data["w"] = np.random.default_rng(0).integers(4, size=400)
    repeated = data.loc[data.index.repeat(data.w)]
    gaps = pd.concat([data, data.head(5).assign(g=np.nan), data.head(3).assign(x=np.nan)])
    weighted = zj.fit(INTERCEPT, gaps, weights="w", **MIXTURE)
    assert_same_terms(weighted, zj.fit(INTERCEPT, repeated, **MIXTURE))


def test_an_offset_shifts_a_coefficient():
    data = grouped()
    fit, moved = (zj.fit(INTERCEPT, data, offset=k * data.x, **MIXTURE) for k in (0, 2))
    assert_allclose(fit.params - moved.params, [0, 2, 0, 0], atol=1e-5)


def test_a_slope_may_be_in_any_units_about_any_origin():
    data = grouped(slope=0.5)
    fit = zj.fit(SLOPE, data, **LAPLACE)
    moved = zj.fit(SLOPE, data.assign(x=1e9 + 1e6 * data.x), **LAPLACE)
    name = "base", "sd(x|g)"
    assert moved.converged
    assert_allclose(moved.llf, fit.llf, atol=1e-6)
    assert_allclose(
        [1e6 * moved.params[name], 1e6 * moved.bse[name]],
        [fit.params[name], fit.bse[name]],
        rtol=1e-5,
    )


@pytest.mark.parametrize("formula", [INTERCEPT, "y ~ x + (1 | k/g)"])
def test_chunks_give_the_fit_of_the_whole(formula, monkeypatch):
    data = grouped(60, 900).assign(k=lambda d: d.g // 6)
    data["y"] *= 1 + data.k % 3
    whole = zj.fit(formula, data, **LAPLACE)
    monkeypatch.setattr(clusters, "longest_chunk", lambda: 150)
    chunked = zj.fit(formula, data.sample(frac=1, random_state=0), **LAPLACE)
    assert_same_terms(chunked, whole)
    effects = [each.group_effects().sort_index().to_numpy() for each in (chunked, whole)]
    assert_allclose(*effects, atol=1e-5)


def test_many_chunks_start_from_a_sample_and_give_the_fit_of_the_whole(monkeypatch):
    data = grouped(64, 1000)
    whole = zj.fit(INTERCEPT, data, **LAPLACE)
    monkeypatch.setattr(clusters, "longest_chunk", lambda: 16)
    starts, search = [], mixed._search

    def recorded(*arguments):
        starts.append(np.asarray(arguments[-1].start))
        return search(*arguments)

    monkeypatch.setattr(mixed, "_search", recorded)
    chunked = zj.fit(INTERCEPT, data, **LAPLACE)
    assert [np.isfinite(each).all() for each in starts] == [False, True]
    assert_same_terms(chunked, whole)
    assert_allclose(chunked.group_effects(), whole.group_effects(), atol=1e-5)


def test_a_fit_restarts_from_its_own_parameters():
    data = grouped(slope=0.5)
    fit = zj.fit(SLOPE, data, **LAPLACE)
    again = zj.fit(SLOPE, data, start=fit.params, max_steps=2, starts=1, **LAPLACE)
    assert_same_terms(again, fit)
    assert_same_terms(zj.fit(SLOPE, data, start={"base": {"sd(g)": 0}}, **LAPLACE), fit)


def test_intervals_stay_in_range():
    table = zj.fit(SLOPE, grouped(12, 200, slope=0.5), **LAPLACE).tidy().set_index("term")
    deviation, correlation = table.loc["sd(x|g)"], table.loc["cor(Intercept,x|g)"]
    assert_allclose(deviation.lower * deviation.upper, deviation.estimate**2)
    assert -1 < correlation.lower < correlation.estimate < correlation.upper < 1
    assert table.p_value.isna().tolist() == [False] * 3 + [True] * 3


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (INTERCEPT, {"quadrature": 0}, "quadrature= takes"),
        (INTERCEPT, {"quadrature": 2.5}, "quadrature= takes"),
        (INTERCEPT, {"quadrature": True}, "quadrature= takes"),
        (INTERCEPT, {"quadrature": "laplace"}, "quadrature= takes"),
        (TWO_FACTORS, {"quadrature": 5}, "needs one grouping factor"),
        ("y ~ (x + z | g)", {"quadrature": 100}, "1,000,000 nodes"),
        (INTERCEPT, {"start": {"base": {"sd(g)": -1}}}, "impossible value"),
        ("I(0 * y) ~ (1 | g)", {}, "zero in every row"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(zj.InputError, match=message):
        zj.fit(formula, grouped(), **MIXTURE, **options)


def test_too_many_crossed_levels_are_refused():
    rng = np.random.default_rng(0)
    data = {
        name: rng.integers(top, size=30_000) for name, top in (("y", 3), ("g", 4000), ("h", 2500))
    }
    with pytest.raises(zj.InputError, match=r"crossed group terms are too large.*'g'.*'h'"):
        zj.fit("y ~ (1 | g) + (1 | h)", data)


def test_a_stream_refuses_group_terms():
    with pytest.raises(zj.InputError, match="Group terms"):
        zj.fit_stream(INTERCEPT, lambda: [grouped()])
