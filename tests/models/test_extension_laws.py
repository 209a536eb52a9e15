"""Every extension is a distribution, is sampled exactly, and is recovered by a fit.

The reference throughout is the density itself, summed or integrated on a fine grid in NumPy.
"""

import functools
import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import zijax as zj
from tests.extension_cases import CASE_NAMED, _draw, simulate
from tests.saving.round_trips import assert_survives_saving
from zijax.families.base import role_of
from zijax.numerics.promotion import standard_promotion

ROWS = 8000  # One size, so that each model's sampler is compiled once.
every_case = pytest.mark.parametrize("name", CASE_NAMED)


def grid(case):
    """Points, their quadrature weights, and values at which to check the cdf."""
    model = case.model
    if model.discrete:
        size = max(model.event_shape, default=1)
        counts = range({1: 250, 2: 90, 3: 22}[size])
        points = np.array(list(itertools.product(counts, repeat=size)), float)
        return points.reshape(-1, *model.event_shape), np.ones(len(points)), [0, 1, 3, 5, 9]
    # The panels end wherever a case has a jump, and shrink towards a pole at zero.
    cuts = [0.25, 0.5, 1, 1.25, 1.5, 2, 4]
    edges = np.concatenate([np.geomspace(1e-40, 0.1, 40), cuts, np.geomspace(6, 3000, 20)])
    if isinstance(model.family, zj.families.Beta):
        near = np.geomspace(1e-12, 0.1, 12)
        edges = np.concatenate([edges[edges < 0.6], 1 - near[::-1]])
    x, w = np.polynomial.legendre.leggauss(24)
    half = np.diff(edges)[:, None] / 2
    points = np.append(0, edges[:-1, None] + half * (x + 1))
    weights = np.append(1, half * w)
    if isinstance(model.family, zj.families.Beta):
        return np.append(points, 1), np.append(weights, 1), [0, 0.25, 0.5, edges[-1], 1]
    return points, weights, [0, *cuts]


@eqx.filter_jit
def _describe(model, points, cuts, at):
    return model.log_prob(points, at), model.cdf(cuts, at), model.quantities(at)


@functools.cache
def law(name):
    """Points as columns, their probabilities, the cuts, and the model's own cdf and quantities."""
    case = CASE_NAMED[name]
    points, weights, cuts = grid(case)
    cuts = np.multiply.outer(cuts, np.ones(case.model.event_shape))
    log_prob, cdf, quantities = jax.device_get(
        _describe(case.model, points, cuts, case.predictors())
    )
    return points.reshape(len(points), -1), weights * np.exp(log_prob), cuts, cdf, quantities


@every_case
@standard_promotion()
def test_mass_moments_and_cdf_agree_with_the_density(name):
    points, masses, cuts, cdf, quantities = law(name)
    assert masses.sum() == pytest.approx(1, abs=1e-10)
    mean = masses @ points
    np.testing.assert_allclose(quantities["mean"], mean, rtol=1e-9)
    np.testing.assert_allclose(quantities["variance"], masses @ (points - mean) ** 2, rtol=1e-8)
    if "prob_zero" in quantities:
        np.testing.assert_allclose(quantities["prob_zero"], masses @ (points == 0), rtol=1e-9)
    summed = np.reshape([masses @ (points <= cut) for cut in cuts], cdf.shape)
    np.testing.assert_allclose(cdf, summed, atol=1e-10)


@every_case
@standard_promotion()
def test_samples_follow_the_density(name):
    case, (points, masses, cuts, *_) = CASE_NAMED[name], law(name)
    at = case.predictors(ROWS)
    draws = np.concatenate([_draw(case.model, jax.random.key(seed), at) for seed in range(3)])

    def cells(values):
        bins = np.searchsorted(cuts.reshape(len(cuts), -1)[:, 0], values.reshape(len(values), -1))
        return bins @ (len(cuts) + 1) ** np.arange(bins.shape[1])

    expected = len(draws) * np.bincount(cells(points), masses)
    observed = np.bincount(cells(draws), minlength=len(expected))
    assert not observed[expected == 0].any()
    common = expected > 5
    pooled = [
        np.append(x[common][1:], x[common][0] + x[~common].sum()) for x in (observed, expected)
    ]
    assert stats.chisquare(*pooled).pvalue > 1e-3


@every_case
def test_a_fit_recovers_the_coefficients(name):
    case = CASE_NAMED[name]
    y, design, trials, truth = simulate(case, ROWS)
    has_zero = any(part.startswith("zero") for part in truth)
    fit = zj.fit_arrays(y, design, design if has_zero else None, trials=trials, **case.options)
    assert fit.converged
    error = fit.params.to_numpy() - np.concatenate([truth[part] for part in case.model.parts])
    wald = error @ np.linalg.solve(fit.cov_params().to_numpy(), error)
    assert stats.chi2.sf(wald, len(error)) > 1e-3
    assert fit.bse.max() < 0.25
    new = {"base": design} | ({"zero": design} if has_zero else {})
    assert_survives_saving(fit, new, trials=trials)


@every_case
@standard_promotion()
def test_extreme_predictors_give_finite_values_and_gradients_in_float32(name):
    case = CASE_NAMED[name]
    model, (points, masses, *_) = case.model, law(name)
    corners = np.array(list(itertools.product([-35, 0, 25], [-40, 0, 40])), np.float32).T
    at = case.predictors(corners.shape[1], np.float32)
    for part in model.parts:
        at[part] = {"base": corners[0], "zero": corners[1]}.get(role_of(part), at[part])
    # The first possible response, which holds a zero if any can, and a typical one.
    chosen = [np.argmax(masses > 1e-4), np.argmax(masses * (points > 0).all(axis=1))]
    y = points[chosen].reshape(2, 1, *model.event_shape).astype(np.float32)
    value, gradient = jax.jit(jax.value_and_grad(lambda at: model.log_prob(y, at).mean()))(at)
    assert value.dtype == np.float32
    assert np.isfinite([value, *np.concatenate([gradient[part] for part in model.parts])]).all()
