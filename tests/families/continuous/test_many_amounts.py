"""The Tweedie density where Laplace's method stands in for its series."""

import jax
import mpmath as mp
import numpy as np
from scipy import special

from tests.families.continuous.test_continuous import exact_tweedie
from zijax.families import Tweedie
from zijax.numerics.promotion import standard_promotion


@standard_promotion()
def test_the_tweedie_density_with_very_many_amounts():
    # About 30,000 are expected, just past where an expansion takes over from the series.
    power = np.array([-3.0, 0.0, 8.0, 12.0])
    log_phi = -np.log(3e4 * special.expit(-power))
    at = {"base": np.array(0.01), "dispersion": log_phi, "power": power}
    found = jax.jit(Tweedie().log_prob)(np.ones(4), at)
    with mp.workdps(25):
        rows = zip(log_phi, power, strict=True)
        wanted = [exact_tweedie(mp.mpf(1), mp.mpf(0.01), mp.mpf(d), mp.mpf(p)) for d, p in rows]
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-10)
