"""Third and fourth derivatives of the families that tabulate their first two, beside mpmath."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from tests.families import exact
from zijax.families import FAMILIES
from zijax.numerics.promotion import standard_promotion


def tweedie(y, base, dispersion, power):
    p = 1 + 1 / (1 + mp.exp(-power))
    shape, rate = (2 - p) / (p - 1), mp.exp(base * (2 - p) - dispersion) / (2 - p)
    scale = (p - 1) * mp.exp(dispersion + base * (p - 1))
    terms = (
        rate**j / mp.factorial(j) * (y / scale) ** (j * shape) / mp.gamma(j * shape)
        for j in range(1, 90)
    )
    return mp.log(mp.fsum(terms) / y) - rate - y / scale


def betabinomial_zero(y, base, dispersion):
    return exact.betabinomial(0, base, dispersion, 40)


slow = functools.partial(pytest.param, marks=pytest.mark.exhaustive)
DIRECTION = (0.7, -1.1, 0.5)


@pytest.mark.parametrize(
    ("name", "reference", "y", "point"),
    [
        ("genpoisson", exact.genpoisson, 2, (0.4, -1.1)),
        slow("tweedie", tweedie, 3, (0.4, -1.0, 0.6)),
        slow("betabinomial", functools.partial(exact.betabinomial, trials=40), 5, (-1.0, 1.5)),
        slow("betabinomial", betabinomial_zero, None, (-1.0, 1.5)),
        slow("compoisson", exact.compoisson, 2, (0.4, -0.5)),
    ],
)
@standard_promotion()
def test_derivatives_along_a_line(name, reference, y, point):
    # The fourth of a power series takes minutes to compile, and nothing asks for it.
    family, order = FAMILIES[name](), 3 if name == "compoisson" else 4

    def moved(step):
        return [x + step * change for x, change in zip(point, DIRECTION, strict=False)]

    def density(step):
        at = dict(zip(family.parts, moved(step), strict=True), trials=jnp.full_like(step, 40))
        if y is None:
            return [family.zero_mass(at).l0]
        return [family.log_prob(jnp.full_like(step, y), at)]

    def one_more(function, step):
        lower, slopes = jax.jvp(function, (step,), (jnp.ones_like(step),))
        return [*lower, slopes[-1]]

    for _ in range(order):
        density = functools.partial(one_more, density)
    with mp.workdps(100):
        line = mp.diffs(lambda step: reference(y, *moved(step)), 0, order, h=mp.mpf(10) ** -15)
        wanted = [float(each) for each in line]
    np.testing.assert_allclose(np.ravel(jax.jit(density)(np.zeros(1))), wanted, rtol=1e-9)
