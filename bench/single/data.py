"""The data for timing one fit."""

import numpy as np
from scipy import special

BASE = np.array([0.8, 0.3, -0.25, 0.2, -0.15, 0.1, 0.1, -0.1, 0.05, -0.05])
ZERO = np.array([-0.6, 0.5, -0.4, 0.3, -0.2])
THETA = 2.0


def make(rows, family, seed):
    """Mixture counts on 10 + 5 standard normal columns, intercepts included."""
    rng = np.random.default_rng(seed)
    X, Z = rng.standard_normal((rows, len(BASE))), rng.standard_normal((rows, len(ZERO)))
    X[:, 0] = Z[:, 0] = 1
    y = np.empty(rows)
    # In blocks, so that making the data does not set the process's peak memory.
    for first in range(0, rows, 100_000):
        block = slice(first, first + 100_000)
        mean = np.exp(X[block] @ BASE)
        counts = rng.poisson(mean if family == "poisson" else rng.gamma(THETA, mean / THETA))
        y[block] = counts * (rng.random(len(mean)) > special.expit(Z[block] @ ZERO))
    return y, X, Z
