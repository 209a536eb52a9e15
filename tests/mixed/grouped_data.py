"""Seeded data with group effects, and likelihoods for them that share no code with the engine."""

import numpy as np
import pandas as pd
from scipy import special, stats


def grouped(levels=40, rows=600, seed=0, *, sd=0.8, slope=0.0, other=0.0, level=0.7, extra=-0.8):
    """A mixture Poisson with an intercept and a slope for `g`, and an intercept for `h`."""
    rng = np.random.default_rng(seed)
    g, h, (x, z) = (
        rng.integers(levels, size=rows),
        rng.integers(8, size=rows),
        rng.normal(size=(2, rows)),
    )
    effects = rng.normal(size=(3, max(levels, 8)))
    eta = level + 0.4 * x + sd * effects[0, g] + slope * effects[1, g] * x + other * effects[2, h]
    y = rng.poisson(np.exp(eta)) * (rng.random(rows) > special.expit(extra))
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "h": h})


def mixture_poisson(y, eta, gamma):
    """The log-probability of each response."""
    count = stats.poisson.logpmf(y, np.exp(eta)) + special.log_expit(-gamma)
    return np.where(y == 0, np.logaddexp(count, special.log_expit(gamma)), count)


def normal_grid(points=201, reach=8.0):
    """Evenly spaced values of a standard normal, and the logs of their weights."""
    u = np.linspace(-reach, reach, points)
    return u, stats.norm.logpdf(u) + np.log(u[1] - u[0])


def sum_by_level(codes, values):
    """(nodes, levels), from (nodes, rows)."""
    return values @ np.eye(np.max(codes) + 1)[codes]


def integrated(codes, log_probs, log_weights):
    """The log-likelihood, from each row's log-probability at each node."""
    return special.logsumexp(sum_by_level(codes, log_probs) + log_weights[:, None], axis=0).sum()


def assert_maximum(fit, llf, *, value=0.03, distance=0.03, errors=0.02):
    """A fit has the value, the maximum and the curvature of a function of its parameters."""
    estimates, root = fit.params.to_numpy(), np.linalg.cholesky(fit.cov_params().to_numpy())
    centre, step = llf(estimates), 0.02
    assert abs(centre - fit.llf) < value
    # Along the root's columns, and their sums, the curvature of the right function is known.
    axes = [*root.T, *((root + np.roll(root, 1, axis=1)).T / np.sqrt(2))]
    above, below = (np.array([llf(estimates + s * axis) for axis in axes]) for s in (step, -step))
    assert np.abs(above - below).max() / (2 * step) < distance
    np.testing.assert_allclose((2 * centre - above - below) / step**2, 1, rtol=2 * errors)
