"""Small seeded data sets, and helpers shared by the tests of `fit`."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import zijax as zj
from zijax.results.printing import spelt

NAMED_TYPES = ("multiplicative", "mixture", "hurdle", "additive")


def frame(rows=400, seed=0, *, level=1.0, theta=None, extra=-0.5):
    """A mixture Poisson, or negative binomial, on x, with a factor g and a zero covariate z."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, rows))
    mean = np.exp(level + 0.4 * x)
    counts = rng.poisson(mean if theta is None else rng.gamma(theta, mean / theta))
    y = counts * (rng.random(rows) > special.expit(extra + 0.7 * z))
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": rng.choice(["a", "b", "c"], rows)})


def doubtful_fit(*args, match, **kwargs):
    """A fit that must warn exactly once, and say the same in its summary."""
    with pytest.warns(zj.FitWarning, match=match) as caught:
        fit = zj.fit(*args, **kwargs)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert all(word in str(fit.summary()) for word in spelt(str(caught[0].message)).split())
    return fit


def assert_same_terms(fit, other, terms=None, tolerance=1e-5):
    """Estimates and standard errors agree on the given terms, or on all of the other's."""
    terms = other.params.index if terms is None else terms
    for name in ("params", "bse"):
        ours, theirs = (getattr(each, name).loc[terms] for each in (fit, other))
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=1e-7, equal_nan=False)
