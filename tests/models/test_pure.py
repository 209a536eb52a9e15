"""The arguments, shapes and dtypes of the pure functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zijax as zj
from tests import cases
from tests.strict import strict_promotion
from zijax.inflation import Composed

KEY = jax.random.key(0)


def everything(y, eta, gamma, **options):
    return (
        zj.logpmf(y, eta, gamma, **options),
        zj.cdf(y, eta, gamma, **options),
        zj.quantity("variance", eta, gamma, **options),
        zj.sample(KEY, eta, gamma, **options),
    )


@pytest.mark.parametrize("case", cases.CASES, ids=cases.ids)
def test_shapes_broadcast_and_float32_stays_float32_under_strict_promotion(case):
    parts = {**case.truth, "base": np.zeros(3, np.float32)}
    trials = None if case.trials is None else np.array(9)
    with strict_promotion():
        *values, draws = jax.eval_shape(
            lambda y: everything(y, None, None, parts=parts, trials=trials, **case.options),
            np.ones((2, 1), int),
        )
    assert [(each.shape, each.dtype) for each in values] == [
        ((2, 3), np.float32),
        ((2, 3), np.float32),
        ((3,), np.float32),
    ]
    assert (draws.shape, draws.dtype) == ((3,), np.int64)


def test_the_widest_predictor_sets_the_dtype_and_counts_have_no_say():
    def dtype(*arguments):
        return jax.eval_shape(lambda: zj.logpmf(*arguments)).dtype

    assert dtype(np.float64(1), np.float32(0), 0.5) == np.float32
    assert dtype(1, np.float32(0), np.float64(0.5)) == np.float64
    assert dtype(1, 0, 0) == np.float64
    assert dtype(1, jnp.zeros((), jnp.bfloat16), 0) == np.float32


def test_everything_runs_without_float64():
    with jax.enable_x64(False):
        log_prob, cdf, variance, draws = jax.jit(everything)(0, np.zeros(2), 0.0)
    assert (log_prob.dtype, draws.dtype) == (np.float32, np.int32)
    np.testing.assert_allclose([log_prob[0], cdf[0], variance[0]], [-1, np.exp(-1), 1], rtol=1e-5)


def test_vmap_agrees_with_broadcasting():
    y, eta = np.array([0, 2, 70]), np.array([-1, 0.5, 4.2])
    mapped = jax.jit(jax.vmap(lambda y, eta: everything(y, eta, 0.3)[:3]))(y, eta)
    np.testing.assert_allclose(mapped, jax.jit(lambda: everything(y, eta, 0.3)[:3])(), rtol=1e-12)


def test_parts_that_share_an_argument():
    hurdle = zj.logpmf([0, 3], 1.0, 0.2, inflation="hurdle")
    for given in ({"tau": (-1, 1)}, {"tau": 1, "parts": {"tau1": -1}}, {"parts": {"tau": [-1, 1]}}):
        np.testing.assert_allclose(zj.logpmf([0, 3], 1.0, 0.2, inflation="tau", **given), hurdle)
    twice = Composed("multiplicative", "multiplicative")
    assert zj.quantity("omega", 1.0, (0.25, 0.5), inflation=twice) == 0.75
    assert zj.quantity("omega", 1.0, 0.25, inflation=twice) == 0.5


def test_an_undefined_draw_is_minus_one_and_a_tiny_mean_gives_one():
    eta, gamma = np.array([np.nan, 0, -700]), np.array([-50, np.nan, -50])
    assert zj.sample(KEY, eta, gamma, inflation="hurdle").tolist() == [-1, -1, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: zj.logpmf(0, 0.0), "needs its zero predictor: pass gamma="),
        (lambda: zj.logpmf(0, 0.0, 0.0, inflation="none"), "gamma= was given"),
        (lambda: zj.logpmf(0, 0.0, 0.0, family="negbin"), "pass dispersion="),
        (lambda: zj.logpmf(0, 0.0, 0.0, dispersion=1.0), "no dispersion part"),
        (lambda: zj.logpmf(0, 0.0, 0.0, family="binomial"), "needs trials="),
        (lambda: zj.logpmf(0, 0.0, 0.0, trials=3), "has no trials"),
        (lambda: zj.logpmf(0, 0.0, 0.0, family="tweedie", dispersion=0.0), "parts={'power'"),
        (lambda: zj.logpmf(0, 0.0, 0.0, inflation="tau", tau=(1, 2, 3)), "each of tau1, tau2"),
        (lambda: zj.logpmf(0, 0.0, parts={"zeros": 1.0}), "Did you mean 'zero'"),
        (lambda: zj.logpmf(0, 0.0, 0.0, family="poison"), "Did you mean 'poisson'"),
        (lambda: zj.logpmf(0, np.zeros(2), np.zeros(3)), r"base \(2,\), zero \(3,\)"),
        (lambda: zj.cdf(np.zeros(4), np.zeros(2), 0.0), r"y \(4,\)"),
        (lambda: zj.logpmf("a", 0.0, 0.0), "y must be numbers"),
        (lambda: zj.sample(KEY, np.zeros(3), 0.0, shape=()), "too small"),
        (lambda: zj.sample(KEY, 0.0, 0.0, shape=(2, -1)), "Each size in shape="),
        (lambda: zj.sample(0, 0.0, 0.0), r"jax.random.key\(0\)"),
        (lambda: zj.quantity("means", 0.0, 0.0), "Did you mean 'mean'"),
    ],
)
def test_a_missing_or_needless_argument_is_named(call, message):
    with pytest.raises(zj.InputError, match=message):
        call()
