"""Small data and fits that several tests share. Few shapes keep compilation short."""

import functools

import numpy as np
import pandas as pd

import zijax as zj


def catches(rows=200, seed=0):
    """Mixture Poisson counts with base (0.8, 0.5) and γ = −0.6."""
    random = np.random.default_rng(seed)
    x = random.integers(-4, 5, rows) / 4
    y = random.poisson(np.exp(0.8 + 0.5 * x)) * (random.logistic(size=rows) > -0.6)
    return pd.DataFrame({"y": y, "x": x}, index=np.arange(rows) + 100)


def fit(data, formula="y ~ x", **options):
    options = {"inflation": "mixture", "seed": 0, "progress": False, **options}
    return zj.fit_bayes(formula, data, **options)


@functools.cache
def mixture():
    return fit(catches())


def flat(post, part):
    """(draws, terms)."""
    values = post.samples[part]
    return values.reshape(-1, *values.shape[2:])


def mixture_terms(post, x):
    """The base mean and the chance of an extra zero, (draws, rows), from the draws alone."""
    base = flat(post, "base")
    mean = np.exp(base[:, :1] + base[:, 1:] * np.asarray(x))
    return mean, np.broadcast_to(1 / (1 + np.exp(-flat(post, "zero"))), mean.shape)


def grid_moments(log_density, *axes):
    """Each coordinate's mean and standard deviation, by quadrature."""
    points = np.meshgrid(*axes, indexing="ij")
    values = log_density(*points)
    mass = np.exp(values - values.max())
    means = np.array([np.average(each, weights=mass) for each in points])
    squares = np.array([np.average(each**2, weights=mass) for each in points])
    return means, np.sqrt(squares - means**2)


def assert_moments(post, means, sds):
    """Agreement to four Monte Carlo standard errors, allowing for a kurtosis of 5."""
    effective = post.diagnostics[["ess_bulk", "ess_tail"]].min(axis=1).to_numpy()
    tolerance = 4 / np.sqrt(effective)
    np.testing.assert_array_less(np.abs(post.params.to_numpy() - means) / sds, tolerance)
    np.testing.assert_array_less(np.abs(post.bse.to_numpy() / sds - 1), tolerance)
