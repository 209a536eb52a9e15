"""Seeded data with known curves, and fits to them that several tests share."""

import functools

import numpy as np
import pandas as pd
from scipy import special

import zijax as zj

BOTH_PARTS = "y ~ s(x, k=8) | s(z, k=5)"


def base_curve(x):
    return 1.2 + 0.8 * np.sin(3 * x)


def zero_curve(z):
    return -1.5 + 2 * z**2


def curved(rows=900, seed=0, deviation=0.0):
    """A mixture Poisson with a curve in each part. `other` is a second response."""
    rng = np.random.default_rng(seed)
    (x, z), site = rng.uniform(-1, 1, (2, rows)), np.arange(rows) % 30
    mean = np.exp(base_curve(x) + deviation * rng.normal(size=30)[site])
    y, other = rng.poisson(mean, (2, rows)) * (rng.random((2, rows)) > special.expit(zero_curve(z)))
    columns = {"y": y, "other": other, "x": x, "z": z, "site": site}
    return pd.DataFrame(columns).assign(g=rng.choice(["a", "b"], rows), month=site % 12 + 1)


@functools.cache
def mixture():
    return zj.fit(BOTH_PARTS, curved(), inflation="mixture")
