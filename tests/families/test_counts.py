"""What every count family must do."""

import functools
import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from tests import cases
from tests.families import exact
from tests.numerics.checks import assert_follows, stepwise
from zijax.engine.objective import row_derivatives
from zijax.families import FAMILIES
from zijax.families.base import slopes
from zijax.inflation.names import look_up
from zijax.numerics.promotion import standard_promotion

NAMES = list(cases.FAMILIES)
COUNTS = np.arange(1200.0)

# Values of `dispersion` that keep the mass within COUNTS, from nearly none to plenty.
DISPERSIONS = {
    "negbin": (38, 0, -0.7),
    "negbin1": (-38, 0, 3),
    "genpoisson": (-1.3, -0.3, 0, 1.5),
    "compoisson": (-2.5, 0, 1, 30),
    "doublepoisson": (-2.5, 0, 1, 3),
    "betabinomial": (38, 1, -4),
}
# Where mpmath checks values and derivatives: (y, base, dispersion).
POINTS = {
    "negbin": [(0, 1, -6), (39, 7, -6), (5, -35, 0), (39, 1.5, 9), (7, 2, 38), (10**6, 14, 3)],
    "negbin1": [(0, 1, -38), (39, 1.5, -9), (5, -35, 0), (39, 7, 6), (1, 25, 2)],
    "genpoisson": [
        (0, 1, 0),
        (39, 1.5, 2),
        (1, -35, -1),
        (2, 0.2, -1.2),
        (30, 3.5, -1),
        (3, -35, 1),
    ],
    "compoisson": [(9, 1.5, 0.6), (3, 1, -1.5), (1, -35, 1)],
    "doublepoisson": [(9, 1.5, 0.6), (0, 1, -1.5)],
    "betabinomial": [(0, -35, 1), (39, 25, -6), (7, 0, 0), (7, -1, 38), (40, -9, 9), (0, 7, 3)],
}


def family_named(name):
    return look_up(cases.FAMILIES[name][0], FAMILIES, "family")


def arrays(name, rows, dtype=np.float64):
    """Predictors from rows of (base, dispersion), with 40 trials where they are needed."""
    family, columns = family_named(name), np.array(rows, dtype).T
    at = dict(zip(family.parts, columns, strict=False))
    return {**at, "trials": np.full(len(rows), 40, dtype)} if family.needs_trials else at


def grid(name, bases=(-35, -9, -1, 0.8, 2.7), dtype=np.float64):
    return arrays(name, list(itertools.product(bases, DISPERSIONS.get(name, [0]))), dtype)


@functools.cache
def described(name):
    """All that the family says about itself on the grid, from one compiled program."""
    family = family_named(name)

    def describe(at):
        y = COUNTS[:, None]
        log_prob, scores = slopes(lambda at: family.log_prob(y, at), at, family.parts)
        return {
            "pmf": jnp.exp(log_prob),
            "scores": scores,
            "mass": family.zero_mass(at),
            "moments": (family.mean(at), family.variance(at), family.log_mean(at)),
            "nonzero_moments": family.nonzero_moments(at),
            "cdf": family.cdf(jnp.array([-1, 0, 1.5, 3, 17, 40, jnp.inf])[:, None], at),
            "information": family.information(at),
        }

    return jax.tree.map(np.asarray, jax.jit(describe)(grid(name)))


def nonzero_pmf(name):
    pmf = described(name)["pmf"] * (COUNTS > 0)[:, None]
    return pmf / pmf.sum(axis=0)


@pytest.mark.parametrize("name", NAMES)
@standard_promotion()
def test_probabilities_give_the_total_the_zero_mass_and_the_cdf(name):
    found = described(name)
    pmf, (l0, l1) = found["pmf"], found["mass"]
    np.testing.assert_allclose(pmf.sum(axis=0), 1, rtol=1e-12)
    np.testing.assert_allclose(np.exp(l0), pmf[0], rtol=1e-12)
    np.testing.assert_allclose(np.exp(l1), pmf[1:].sum(axis=0), rtol=1e-12)
    assert (found["cdf"][0] == 0).all()
    np.testing.assert_allclose(found["cdf"][1:], pmf.cumsum(0)[[0, 1, 3, 17, 40, -1]], rtol=1e-11)


@pytest.mark.parametrize("name", NAMES)
@standard_promotion()
def test_probabilities_give_the_moments(name):
    found = described(name)
    for pmf, (mean, variance, *_) in [
        (found["pmf"], found["moments"]),
        (nonzero_pmf(name), found["nonzero_moments"]),
    ]:
        np.testing.assert_allclose(mean, COUNTS @ pmf, rtol=1e-11)
        spread = ((COUNTS[:, None] - COUNTS @ pmf) ** 2 * pmf).sum(axis=0)
        np.testing.assert_allclose(variance, spread, rtol=1e-8, atol=1e-28)
    np.testing.assert_allclose(np.exp(found["moments"][2]), found["moments"][0], rtol=1e-13)


@pytest.mark.parametrize("name", NAMES)
@standard_promotion()
def test_information_is_the_variance_of_the_score(name):
    found = described(name)
    scores = np.where(found["pmf"] > 0, found["scores"], 0)
    expected = np.einsum("ayn,byn,yn->nab", scores, scores, found["pmf"])
    scale = expected.max(axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(found["information"] / scale, expected / scale, atol=1e-7)


@pytest.mark.parametrize("name", NAMES)
@standard_promotion()
def test_positive_draws_follow_the_probabilities(name):
    keys = jax.random.split(jax.random.key(1), 5000)
    sampler = jax.jit(jax.vmap(family_named(name).sample_positive, (0, None)))
    draws = np.asarray(sampler(keys, grid(name)))
    assert draws.min() == 1
    for column, pmf in zip(draws.T, nonzero_pmf(name).T, strict=True):
        assert_follows(column, COUNTS, pmf.cumsum())


@pytest.mark.parametrize("name", POINTS)
@standard_promotion()
def test_values_and_two_derivatives_match_mpmath(name):
    family, points = family_named(name), POINTS[name]
    padded = np.resize(np.array(points, float), (6, 3))
    y, at = padded[:, 0], arrays(name, padded[:, 1:])
    kernel, first, second = stepwise(row_derivatives)(family, y, at)
    found = {
        (0, 0): (kernel + family.log_constant(y, at.get("trials")), 1e-9),
        (1, 0): (first["base"], 1e-8),
        (0, 1): (first["dispersion"], 1e-8),
        (2, 0): (second["base", "base"], 1e-6),
        (1, 1): (second["base", "dispersion"], 1e-6),
        (0, 2): (second["dispersion", "dispersion"], 1e-6),
    }
    extra = {"trials": 40} if family.needs_trials else {}
    with mp.workdps(90):
        step = mp.mpf(10) ** -24
        for row, (count, base, dispersion) in enumerate(points):
            # Second-order differences on a 3 × 3 stencil.
            log_prob = functools.partial(getattr(exact, name), count, **extra)
            stencil = mp.matrix(
                [
                    [log_prob(base + i * step, dispersion + j * step) for j in (-1, 0, 1)]
                    for i in (-1, 0, 1)
                ]
            )
            rules = [
                mp.matrix(rule) / step**k
                for k, rule in enumerate([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])
            ]
            for (i, j), (values, tolerance) in found.items():
                expected = float((rules[i].T * stencil * rules[j])[0])
                approximately = pytest.approx(expected, rel=tolerance, abs=tolerance)
                if count > 1e5 and (i, j) == (0, 0):  # log y! alone is 1e7, to 16 digits.
                    approximately = pytest.approx(expected, abs=1e-8)
                assert np.asarray(values)[row] == approximately, (points[row], i, j)


@pytest.mark.parametrize("name", NAMES)
@standard_promotion()
def test_float32_has_finite_values_and_gradients_in_the_tails(name):
    family = family_named(name)
    # A summed family has a range, which test_power_series.py covers.
    bases = (-35, -9, -1, 0.8, 2.7, 3 if hasattr(family, "max_count") else 25)

    def total(at):
        values = jnp.stack([family.log_prob(jnp.float32(1), at), *family.zero_mass(at)])
        return values.sum(), values

    with jax.numpy_dtype_promotion("strict"):
        gradient, values = jax.jit(jax.grad(total, has_aux=True))(grid(name, bases, np.float32))
    assert values.dtype == np.float32
    assert np.isfinite(values).all()
    assert all(np.isfinite(gradient[part]).all() for part in family.parts)
    found = described(name)
    expected = np.stack([np.log(found["pmf"][1]), *found["mass"]])
    np.testing.assert_allclose(values[:, : expected.shape[1]], expected, rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize(
    ("name", "dispersion", "simpler"),
    [
        ("negbin", 38, "poisson"),
        ("negbin", 0, "geometric"),
        ("negbin1", -38, "poisson"),
        ("genpoisson", 0, "poisson"),
        ("compoisson", 0, "poisson"),
        ("compoisson", 30, "geometric"),
        ("doublepoisson", 0, "poisson"),
        ("betabinomial", 38, "binomial"),
    ],
)
@standard_promotion()
def test_a_family_reduces_to_a_simpler_one(name, dispersion, simpler):
    reduced = described(name)["pmf"][:, grid(name)["dispersion"] == dispersion]
    np.testing.assert_allclose(reduced, described(simpler)["pmf"], rtol=1e-9, atol=1e-25)


def test_negbin_information_holds_where_the_tail_is_long():
    mean, theta = np.array([[2e3, 0.1], [1, 1e-4], [2e4, 3]]).T[:, :, None]
    y = np.arange(6e5)
    score = special.digamma(y + theta) - special.digamma(theta) - np.log1p(mean / theta)
    score = theta * (score + (mean - y) / (mean + theta))
    expected = (stats.nbinom.pmf(y, theta, theta / (theta + mean)) * score**2).sum(axis=1)
    at = {"base": np.log(mean[:, 0]), "dispersion": np.log(theta[:, 0])}
    found = jax.jit(FAMILIES["negbin"]().information)(at)
    np.testing.assert_allclose(found[:, 1, 1], expected, rtol=1e-8)
