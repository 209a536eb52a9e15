"""The continuous families against SciPy and mpmath."""

import itertools

import equinox as eqx
import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import zijax as zj
from zijax.families import Gamma, InverseGaussian, LogNormal, Normal, Tweedie
from zijax.families.base import slopes
from zijax.numerics.promotion import standard_promotion

ETA, DISPERSION = 0.7, -0.4
MEAN, SPREAD = np.exp(ETA), np.exp(DISPERSION)
PEERS = {
    "gamma": (Gamma(), stats.gamma(SPREAD, scale=MEAN / SPREAD)),
    "invgauss": (InverseGaussian(), stats.invgauss(MEAN * SPREAD, scale=1 / SPREAD)),
    "lognormal": (LogNormal(), stats.lognorm(SPREAD, scale=np.exp(ETA - SPREAD**2 / 2))),
    "normal": (Normal(), stats.norm(ETA, SPREAD)),
}


@eqx.filter_jit
def _everything(family, y, at):
    log_prob, score = slopes(lambda at: family.log_prob(y, at), at, family.parts)
    moments = family.mean(at), family.variance(at)
    draws = family.sample(jax.random.key(1), at)
    return log_prob, score, family.cdf(y, at), moments, family.information(at), draws


@pytest.mark.parametrize("name", PEERS)
@standard_promotion()
def test_against_scipy(name):
    family, peer = PEERS[name]
    u, step = np.linspace(*((-45, 8) if family.positive else (-7, 8)), 4000, retstep=True)
    y = np.exp(u) if family.positive else u
    at = {"base": np.full_like(y, ETA), "dispersion": np.full_like(y, DISPERSION)}
    log_prob, score, cdf, moments, information, draws = jax.device_get(_everything(family, y, at))
    np.testing.assert_allclose(log_prob, peer.logpdf(y), rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(cdf, peer.cdf(y), rtol=1e-10, atol=1e-200)
    np.testing.assert_allclose(np.array(moments)[:, 0], peer.stats(), rtol=1e-12)
    masses = step * peer.pdf(y) * (y if family.positive else 1)
    np.testing.assert_allclose(information[0], (score * masses) @ score.T, atol=1e-9)
    assert stats.kstest(draws, peer.cdf).pvalue > 1e-3


def exact_tweedie(y, eta, log_phi, power):
    """The Poisson mixture of gammas, term by term."""
    p = 1 + 1 / (1 + mp.exp(-power))
    alpha, phi, mean = (2 - p) / (p - 1), mp.exp(log_phi), mp.exp(eta)
    rate, scale = mean ** (2 - p) / (phi * (2 - p)), phi * (p - 1) * mean ** (p - 1)
    peak = float(y ** (2 - p) / (phi * (2 - p)))
    reach = 30 + 9 * peak**0.5
    z = mp.log(rate) + alpha * mp.log(y / scale)
    terms = range(max(1, int(peak - reach)), int(peak + reach))
    total = mp.fsum(mp.exp(j * z - mp.loggamma(j + 1) - mp.loggamma(j * alpha)) for j in terms)
    return float(mp.log(total / y) - rate - y / scale)


def test_the_tweedie_density_from_few_amounts_to_thousands():
    cases = itertools.product([1e-8, 0.3, 40], [3, 0, -1, -5], special.logit([0.02, 0.5, 0.97]))
    y, log_phi, power = np.array(list(cases)).T
    found = zj.logpmf(
        y, 0.2, family="tweedie", inflation="none", dispersion=log_phi, parts={"power": power}
    )
    with mp.workdps(25):
        rows = zip(y, log_phi, power, strict=True)
        wanted = [exact_tweedie(mp.mpf(v), mp.mpf(0.2), mp.mpf(d), mp.mpf(p)) for v, d, p in rows]
    np.testing.assert_allclose(found, wanted, rtol=1e-11, atol=1e-10)


@standard_promotion()
def test_the_tweedie_tends_to_the_gamma():
    y = np.array([0.05, 1.0, 7.0])
    at = {"base": np.array(ETA), "dispersion": np.array(-DISPERSION), "power": np.array(16.0)}
    log_prob = jax.jit(Tweedie().log_prob)(y, at)
    np.testing.assert_allclose(log_prob, PEERS["gamma"][1].logpdf(y), atol=1e-5)


@standard_promotion()
def test_the_tweedie_cdf_when_many_amounts_are_expected():
    rate, alpha, scale = 5000.0, 3.0, 1e-3
    mean, p = rate * alpha * scale, (2 + alpha) / (1 + alpha)
    at = {
        "base": np.log(mean),
        "dispersion": np.log(mean ** (2 - p) / (rate * (2 - p))),
        "power": -np.log(alpha),
    }
    y, j = mean * np.array([0.95, 1.0, 1.02]), np.arange(4000, 6000)
    wanted = special.gammainc(j * alpha, y[:, None] / scale) @ stats.poisson.pmf(j, rate)
    np.testing.assert_allclose(jax.jit(Tweedie().cdf)(y, at), wanted, rtol=1e-9)


def test_a_zero_without_a_mass_for_it_is_refused():
    with pytest.raises(zj.InputError, match=r"'y'.*is zero.*hurdle"):
        zj.fit("y ~ 1", {"y": [1.0, 0.0, 2.0]}, family="gamma", inflation="none")
