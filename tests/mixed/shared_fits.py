"""The few mixed fits that the tests of predictions, inference and plots share."""

from functools import cache

import numpy as np
import pandas as pd

import zijax as zj


def small_groups(seed=0, levels=300, size=3, deviation=1.0):
    """A Poisson mixture with a random intercept for each `site`. `z` has no effect."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(levels), size)
    x, z = rng.uniform(-1, 1, (2, len(site)))
    mean = np.exp(0.5 + 0.6 * x + deviation * rng.normal(size=levels)[site])
    y = rng.poisson(mean) * (rng.random(len(site)) < 0.75)
    return pd.DataFrame({"y": y, "x": x, "z": z, "site": site})


@cache
def intercepts():
    return zj.fit("y ~ x + (1 | site)", small_groups(), inflation="mixture")


@cache
def plain():
    return zj.fit("y ~ x", small_groups(), inflation="mixture")
