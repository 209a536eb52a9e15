"""Panels with a wide factor, and their fits by the sparse and the dense route."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd

import zijax as zj

FORMULA = "y ~ x + C(firm) | z"


def panel(levels=210, size=12, *, seed=0, empty=(3, 77), level=1.0):
    """A Poisson mixture whose x goes with the firms' effects. The `empty` firms have only zeros."""
    rng = np.random.default_rng(seed)
    firm, effects = np.repeat(np.arange(levels), size), rng.normal(level, 0.4, levels)
    x, z = rng.normal(size=(2, len(firm)))
    x += 0.5 * (effects[firm] - level)
    y = rng.poisson(np.exp(effects[firm] + 0.3 * x)) * (rng.logistic(size=len(x)) > 0.5 * z - 1)
    columns = {
        "y": y * ~np.isin(firm, empty),
        "x": x,
        "z": z,
        "firm": firm,
        "year": np.tile(np.arange(size), levels),
        "size": rng.normal(size=levels)[firm],
        "w": rng.integers(1, 4, len(x)).astype(float),
        "t": rng.uniform(0.5, 2, len(x)),
    }
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=zj.FitWarning):
        return function(*arguments, **options)


def wide_fit(*arguments, function=zj.fit, **options):
    """As for a model too large to fall back on a dense fit."""
    with mock.patch("zijax.results.maximum.has_dense_form", return_value=False):
        fit = quietly(function, *arguments, **options)
    assert fit._fitted.dataset.is_wide
    return fit


def dense_fit(*arguments, function=zj.fit, **options):
    with mock.patch("zijax.running.specification.Arguments.allows_wide", False):
        fit = quietly(function, *arguments, **options)
    assert not fit._fitted.dataset.is_wide
    return fit


def assert_close(found, wanted, tolerance=1e-5):
    """NaN must be in the same places."""
    found, wanted = np.asarray(found, float), np.asarray(wanted, float)
    np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=tolerance / 10)


def assert_same_fit(wide, dense, tolerance=1e-5):
    assert wide.status == dense.status
    assert wide.params.index.equals(dense.params.index)
    np.testing.assert_allclose([wide.llf, wide.n_params], [dense.llf, dense.n_params], atol=1e-4)
    assert_close(wide.bse, dense.bse, tolerance)
    finite = dense.bse.notna()
    assert_close(wide.params[finite], dense.params[finite], tolerance)
