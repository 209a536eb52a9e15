"""The vectorised logarithms against the C library's."""

import jax
import numpy as np
import pytest

from zijax.numerics import logarithm
from zijax.numerics.logarithm import log, log1p, log1p_of_fraction

SIZES = np.r_[np.logspace(-300, 300, 2001), np.linspace(0.01, 3, 2000), 1 + np.logspace(-16, 0, 99)]


@pytest.mark.parametrize(
    ("ours", "exact", "x"),
    [
        (log, np.log, np.r_[SIZES, 0, -1, np.inf, np.nan]),
        (log1p, np.log1p, np.r_[SIZES, -SIZES[SIZES < 1], 0, -1, -2, np.inf, np.nan]),
        (log1p_of_fraction, np.log1p, np.r_[SIZES[SIZES < 1], 0, 1, np.nan]),
    ],
)
def test_values(ours, exact, x, monkeypatch):
    monkeypatch.setattr(logarithm, "_OLDER_JAX", True)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(ours)(x), exact(x), rtol=7e-16)
