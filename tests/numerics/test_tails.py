"""Tail areas and their derivatives against mpmath."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest

from zijax.numerics.saddlepoint import stirling_remainder
from zijax.numerics.tails import gamma_log_tails, normal_log_tails, probit


def jets(function, *arguments):
    """Values, gradients and Hessians of a function of scalars, point by point."""

    def one(x):
        def stacked(x):
            return jax.numpy.stack(function(*x))

        return stacked(x), jax.jacfwd(stacked)(x), jax.jacfwd(jax.jacrev(stacked))(x)

    return jax.jit(jax.vmap(one))(np.column_stack(arguments))


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(40):
        yield


def test_gamma_tails_and_their_derivatives_in_the_shape():
    shapes, gaps = [0.01, 0.4, 1.9, 2.5, 30, 3000], [-30, -3, -0.3, -1e-3, 0, 0.2, 1.5, 5.5]
    gap, log_shape = np.array(list(itertools.product(gaps, np.log(shapes)))).T
    values, slopes, bends = jets(gamma_log_tails, gap, log_shape)
    for row, point in enumerate(zip(gap, log_shape, strict=True)):
        side = int(np.argmin(values[row]))

        def exact(gap, log_shape, side=side):
            x = mp.exp(gap + log_shape)
            limits = (x, mp.inf) if side else (0, x)
            return mp.log(mp.gammainc(mp.exp(log_shape), *limits, regularized=True))

        point = tuple(map(mp.mpf, point))
        found = values[row, side], *slopes[row, side], *bends[row, side, 1]
        wanted = [mp.diff(exact, point, n) for n in [(0, 0), (1, 0), (0, 1), (1, 1), (0, 2)]]
        np.testing.assert_allclose(found, np.array(wanted, float), rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(np.exp(values).sum(axis=1), 1, rtol=1e-14)


def test_normal_tails_and_their_derivatives():
    z = np.array([-1e4, -40, -12.1, -11.9, -1, 0, 0.5, 8, 30])
    values, slopes, bends = jets(normal_log_tails, z)
    for order, found in enumerate([values[:, 0], slopes[:, 0, 0], bends[:, 0, 0, 0]]):
        wanted = [mp.diff(lambda x: mp.log(mp.ncdf(x)), mp.mpf(x), order) for x in z]
        np.testing.assert_allclose(found, np.array(wanted, float), rtol=1e-10, atol=1e-30)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_the_probit_inverts_the_lower_tail(dtype, tolerance):
    z = np.array([-1e4, -40, -12.1, -6.1, -5.9, -4.2, -1, 0, 1e-3])
    log_p = np.array([mp.log(mp.ncdf(x)) for x in z], dtype)
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(probit)))(log_p)
    np.testing.assert_allclose(found, z, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(slopes, [float(mp.ncdf(x) / mp.npdf(x)) for x in z], rtol=tolerance)


def test_stirling_remainder():
    log_x = np.array([-300.0, -20, -1, 0, 2, 10, 30])
    x = [mp.exp(each) for each in log_x]
    wanted = [mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2 for x in x]
    found = jax.jit(stirling_remainder)(log_x)
    np.testing.assert_allclose(found, np.array(wanted, float), rtol=1e-14, atol=2e-14)
