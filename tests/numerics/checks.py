"""What the tests of densities share."""

import jax
import numpy as np
from scipy import stats


def stepwise(function):
    """Run one primitive at a time. Over a table of models of one shape, that compiles least."""
    return jax.disable_jit()(function)


def assert_follows(draws, points, cdf):
    """A chi-squared test of draws against a cdf at sorted points, with sparse cells merged."""
    draws, size = np.sort(np.asarray(draws, float)), len(draws)
    assert np.isfinite(draws).all()
    levels = np.concatenate([[20 / size], np.linspace(0.02, 0.98, 49), [1 - 100 / size]])
    cuts = np.unique(np.searchsorted(cdf, levels).clip(max=len(points) - 1))
    cuts = cuts[cdf[cuts] < 1 - 10 / size]
    observed = np.diff([0, *np.searchsorted(draws, points[cuts], side="right"), size])
    expected = size * np.diff([0, *cdf[cuts], 1])
    if len(cuts):
        assert stats.chisquare(observed, expected).pvalue > 1e-5, (observed, expected)
    else:
        assert (draws == points[np.searchsorted(cdf, 0.5)]).sum() > size - 50
