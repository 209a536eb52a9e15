"""The output layer and minibatch fitting."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import zijax as zj
from tests.cases import CASES
from tests.extension_cases import EXTENSION_CASES
from zijax.inflation import Composed

KEY, ROWS = jax.random.key(0), 2000
_rng = np.random.default_rng(0)
FEATURES, EXPOSURE = _rng.normal(size=(ROWS, 2)), _rng.uniform(0.5, 2, ROWS)
Y = _rng.poisson(EXPOSURE * np.exp(0.7 + 0.4 * FEATURES[:, 0])) * (_rng.random(ROWS) < 0.7)
X = np.column_stack([np.ones(ROWS), FEATURES])


@pytest.mark.parametrize("case", [*CASES, *EXTENSION_CASES], ids=lambda case: case.model.name)
def test_a_head_takes_every_model(case):
    def run(key, features, y):
        head = zj.nn.Head(2, key=key, y=y, trials=case.trials, dtype=np.float32, **case.options)
        return head(features, trials=case.trials).predictors

    y = np.ones((5, *case.model.event_shape), int)
    predictors = jax.eval_shape(run, KEY, np.ones((5, 2), np.float32), y)
    assert predictors == dict.fromkeys(case.truth, jax.ShapeDtypeStruct((5,), np.float32))


def test_a_head_is_the_distribution_that_scipy_gives():
    @jax.jit
    def run(key):
        head = zj.nn.Head(2, key=key, family="negbin", inflation="mixture", y=Y)
        network = eqx.nn.Sequential([eqx.nn.Identity(), head])
        output = head(FEATURES, exposure=EXPOSURE, offset={"zero": 0.3})
        by_row = jax.vmap(network)(FEATURES).predictors, head(FEATURES).predictors
        return head, output.log_prob(Y), output.quantity("mean"), by_row

    head, log_prob, mean, by_row = jax.device_get(run(KEY))
    assert set(head.weight) == {"base", "zero"}
    mu = EXPOSURE * np.exp(FEATURES @ head.weight["base"] + head.bias["base"])
    extra = special.expit(FEATURES @ head.weight["zero"] + head.bias["zero"] + 0.3)
    theta = np.exp(head.bias["dispersion"])
    counts = stats.nbinom.pmf(Y, theta, theta / (theta + mu))
    assert_allclose(log_prob, np.log(extra * (Y == 0) + (1 - extra) * counts))
    assert_allclose(mean, (1 - extra) * mu)
    assert 0.7 < mean.mean() / Y.mean() < 1.4
    jax.tree.map(assert_allclose, *by_row)


def test_refit_reaches_the_maximum_where_the_gradient_vanishes():
    head = zj.nn.Head(2, key=KEY, constant="zero")
    best, solution = head.refit(FEATURES, Y, exposure=EXPOSURE)
    llf, slopes = jax.jit(
        jax.value_and_grad(lambda head: head(FEATURES, exposure=EXPOSURE).log_prob(Y).sum())
    )(best)
    assert solution.converged
    assert_allclose(llf, zj.fit_arrays(Y, X, exposure=EXPOSURE).llf)
    assert_allclose(np.hstack(jax.tree.leaves(slopes)), 0, atol=1e-6)
    unchanged, solution = head.refit(FEATURES, -Y, exposure=EXPOSURE)
    assert solution.status == zj.Status.INVALID.code
    assert eqx.tree_equal(unchanged, head)


def test_minibatches_get_near_and_newton_finishes():
    awkward = X * [1, 15_000, 1e-6] + [0, 50_000, 0]
    weights = np.arange(ROWS) % 3
    data = {"X": awkward, "Z": X[:, :2], "weights": weights, "exposure": EXPOSURE}
    data |= {"y": np.where(weights == 0, np.nan, Y), "penalty": {"zero": 200.0}}
    rough, fit = zj.nn.fit_minibatch(**data, key=KEY), zj.fit_arrays(**data)
    assert rough.losses.shape == (1000,)
    assert (
        np.abs(np.hstack([rough.params["base"], rough.params["zero"]]) - fit.params) < fit.bse
    ).all()
    finished = zj.fit_arrays(**data, start=rough.params, starts=1, max_steps=4)
    assert_allclose(finished.params, fit.params, rtol=1e-7)
    invalid = zj.nn.fit_minibatch(**data | {"y": data["y"] - 1}, key=KEY)
    assert np.isnan(invalid.params["base"]).all()


def test_an_optimizer_and_a_start_are_used():
    rate, start = 0.1, 0.2
    options = {"optimizer": optax.sgd(rate), "start": {"base": start}, "inflation": "none"}
    rough = zj.nn.fit_minibatch(np.full(9, 3), np.ones(9), key=KEY, steps=2, **options)
    assert_allclose(rough.losses[0], -stats.poisson.logpmf(3, np.exp(start)))
    assert_allclose(rough.params["base"], start + rate * (3 - np.exp(start)))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda head: head(np.ones(3)), "must end in 2"),
        (lambda head: head(FEATURES).log_prob(Y[:, None]), "Drop its last axis"),
        (lambda head: head(FEATURES).cdf(Y[:, None]), "Drop its last axis"),
        (lambda head: head(FEATURES, exposure=EXPOSURE[:, None]), "exposure= has shape"),
        (lambda head: head.refit(FEATURES[0], Y), "matrix of features"),
        (lambda _: zj.nn.Head(0, key=KEY), "in_features"),
        (lambda _: zj.nn.Head(2, key=KEY, constant=["zeros"]), "Did you mean 'zero'"),
        (lambda _: zj.nn.Head(2, key=KEY, family="binomial", y=Y), "needs trials="),
        (lambda _: zj.nn.fit_minibatch(Y, X, key=0), "not a seed"),
        (lambda _: zj.nn.fit_minibatch(Y, X, key=KEY, steps=0), "steps="),
    ],
)
def test_bad_input_is_named(use, message):
    with pytest.raises(zj.InputError, match=message):
        jax.eval_shape(lambda key: use(zj.nn.Head(2, key=key)), KEY)


def test_an_offset_for_the_first_stage_of_a_composed_type_leaves_the_second_alone():
    kind = Composed("multiplicative", "mixture")
    head = zj.nn.Head(1, key=jax.random.key(0), inflation=kind)
    at = head(np.zeros(1), offset={"zero": 0.5}).predictors
    assert {part: float(x) for part, x in at.items()} == {"base": 0, "zero": 0.5, "zero:2": 0}
