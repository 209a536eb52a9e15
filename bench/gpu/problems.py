"""Simulated data for the counts."""

import numpy as np
import pandas as pd

MIXTURE = {"inflation": "mixture"}


def arrays(rows, columns=3, zero_columns=2, fits=None):
    """Counts from a Poisson mixture, and its designs. With `fits`, a row of counts for each."""
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(rows), rng.normal(size=(rows, columns - 1))])
    counts = rng.poisson(np.exp(1.5 + 0.3 * X[:, 1]), (fits or 1, rows))
    extra = rng.random(counts.shape) < 0.35
    extra[7::20] = False  # So one fit in twenty is doubtful.
    y = np.where(extra, 0.0, counts)
    return y if fits else y[0], X, X[:, :zero_columns].copy()


def frame(rows, levels=50):
    """The same counts with a covariate, groups `g` of unequal sizes, and `h` nested in them."""
    y, X, _ = arrays(rows)
    rng = np.random.default_rng(1)
    shares = rng.lognormal(0, 1, levels)
    g = rng.choice(levels, rows, p=shares / shares.sum())
    return pd.DataFrame({"y": y, "x": X[:, 1], "g": g, "h": 4 * g + rng.integers(4, size=rows)})


def grouped_counts(fits, levels=20, each=10):
    """A frame, and counts with a random intercept. One fit in twenty has no extra zeros."""
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=levels * each), np.repeat(np.arange(levels), each)
    counts = rng.poisson(np.exp(1.5 + 0.3 * x + rng.normal(0, 0.5, (fits, levels))[:, g]))
    extra = rng.random(counts.shape) < 0.35
    extra[7::20] = False
    return pd.DataFrame({"x": x, "g": g}), np.where(extra, 0.0, counts)


def in_chunks(data, sizes):
    """Arrays cut into chunks of these sizes."""
    return list(zip(*(np.split(each, np.cumsum(sizes)[:-1]) for each in data), strict=True))
