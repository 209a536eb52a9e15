"""An output layer with many outputs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import zijax as zj
from tests.cases import CASES
from tests.extension_cases import EXTENSION_CASES

KEY, ROWS, GENES = jax.random.key(0), 400, 4
NEGBIN = {"family": "negbin", "inflation": "mixture"}
_rng = np.random.default_rng(0)
FEATURES, SIZES = _rng.normal(size=(ROWS, 2)), _rng.uniform(500, 2000, ROWS)
_means = SIZES[:, None] * np.exp([-6, -5.5, -5, -4] + FEATURES @ _rng.normal(0, 0.3, (2, GENES)))
Y = _rng.poisson(_means * _rng.gamma(4, 1 / 4, _means.shape)) * (_rng.random(_means.shape) < 0.7)
SEEN = _rng.random(Y.shape) < 0.9
GAPPY = np.where(SEEN, Y, np.nan)
X = np.column_stack([np.ones(ROWS), FEATURES])


def run_a_head(case, key, features, y, mask):
    model = {"trials": case.trials, "dtype": np.float32, **case.options}
    head = zj.nn.Head(2, key=key, outputs=3, y=y, mask=mask, **model)
    return head(features, trials=case.trials).log_prob(y, mask=mask)


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", [*CASES, *EXTENSION_CASES], ids=lambda case: case.model.name)
def test_every_model_has_many_outputs_and_a_mask(case):
    y, mask = np.full((5, 3, *case.model.event_shape), np.nan, np.float32), np.zeros((5, 3), bool)

    def total(features):
        values = run_a_head(case, KEY, features, y, mask)
        assert (values.shape, values.dtype) == ((5, 3), np.float32)
        return values.sum()

    value, slopes = jax.jit(jax.value_and_grad(total))(np.ones((5, 2), np.float32))
    assert value == 0
    assert not np.asarray(slopes).any()


def test_a_single_head_keeps_its_leaves():
    head = jax.eval_shape(lambda key: zj.nn.Head(2, key=key, **NEGBIN), KEY)
    leaves = [(jax.tree_util.keystr(k), v.shape) for k, v in jax.tree.leaves_with_path(head)]
    assert leaves == [
        (".weight['base']", (2,)),
        (".weight['zero']", (2,)),
        (".bias['base']", ()),
        (".bias['dispersion']", ()),
        (".bias['zero']", ()),
    ]


@pytest.mark.parametrize(
    ("options", "weight", "bias"),
    [
        ({}, None, (GENES,)),
        ({"constant": ()}, (2, GENES), (GENES,)),
        ({"shared": "dispersion"}, None, ()),
        ({"shared": "dispersion", "constant": ()}, (2,), ()),
    ],
)
def test_a_part_is_predicted_free_or_shared(options, weight, bias):
    def run(key):
        head = zj.nn.Head(2, key=key, outputs=GENES, dtype=np.float32, **NEGBIN, **options)
        return head, head(np.ones((7, 3, 2), np.float32)).predictors["dispersion"]

    head, predictor = jax.eval_shape(run, KEY)
    assert getattr(head.weight.get("dispersion"), "shape", None) == weight
    assert head.bias["dispersion"].shape == bias
    assert predictor == jax.ShapeDtypeStruct((7, 3, GENES), np.float32)


def test_it_is_the_distribution_that_scipy_gives_in_float32():
    features, sizes, y = (each.astype(np.float32) for each in (FEATURES, SIZES, GAPPY))
    sizes[0], y[0] = 0, 0

    @jax.jit
    def run(key):
        start = {"y": y, "exposure": sizes, "dtype": np.float32}
        head = zj.nn.Head(2, key=key, outputs=GENES, shared="zero", **start, **NEGBIN)

        def in_a_cell(x, size, y, seen):
            return head(x, exposure=size).log_prob(y, mask=seen)

        together = head(features, exposure=sizes).log_prob(y, mask=SEEN)
        return head, together, jax.vmap(in_a_cell)(features, sizes, y, SEEN)

    head, together, by_cell = jax.device_get(run(KEY))
    mu = sizes[:, None] * np.exp(FEATURES @ head.weight["base"] + head.bias["base"])
    extra = special.expit(FEATURES @ head.weight["zero"] + head.bias["zero"])[:, None]
    theta = np.exp(head.bias["dispersion"].astype(float))
    counts = stats.nbinom.pmf(y, theta, theta / (theta + mu))
    expected = np.where(SEEN, np.log(extra * (y == 0) + (1 - extra) * counts), 0)
    assert together.dtype == np.float32
    assert_allclose(together, expected, rtol=1e-4, atol=1e-6)
    assert_allclose(by_cell, together, rtol=1e-5)
    assert_allclose(((1 - extra) * mu).mean(axis=0), Y.mean(axis=0), rtol=0.25)


def test_each_output_is_a_single_head_of_its_observed_rows():
    def total(head, rows, y, **mask):
        return head(FEATURES[rows], exposure=SIZES[rows]).log_prob(y, **mask).sum()

    @jax.jit
    def run(key):
        start = {"y": np.where(SEEN, Y, 999), "mask": SEEN, "exposure": SIZES}
        many = zj.nn.Head(2, key=key, outputs=GENES, **start)
        one = zj.nn.Head(2, key=key, y=Y[SEEN[:, 1], 1], exposure=SIZES[SEEN[:, 1]])
        one = eqx.tree_at(lambda h: h.weight, one, jax.tree.map(lambda w: w[:, 1], many.weight))
        slopes = jax.grad(total)(many, slice(None), GAPPY, mask=SEEN)
        return (many, slopes), (one, jax.grad(total)(one, SEEN[:, 1], Y[SEEN[:, 1], 1]))

    many, one = jax.device_get(run(KEY))
    jax.tree.map(lambda each, own: assert_allclose(each[..., 1], own, rtol=1e-9), many, one)


def test_training_and_refit_reach_the_likelihood_of_separate_fits():
    head = zj.nn.Head(2, key=KEY, outputs=GENES, y=GAPPY, exposure=SIZES)
    start, unravel = ravel_pytree(head)

    @jax.jit
    @jax.value_and_grad
    def loss(vector):
        return -unravel(vector)(FEATURES, exposure=SIZES).log_prob(GAPPY, mask=SEEN).sum()

    fits = [zj.fit_arrays(y, X, X, exposure=SIZES) for y in GAPPY.T]
    trained = optimize.minimize(lambda v: jax.device_get(loss(v)), np.asarray(start), jac=True)
    assert_allclose(-trained.fun, sum(fit.llf for fit in fits), rtol=1e-9)
    best, solution = head.refit(FEATURES, GAPPY, exposure=SIZES, weights=SEEN)
    assert_allclose(solution.llf, [fit.llf for fit in fits], rtol=1e-9)
    assert_allclose(best.weight["zero"].T, [fit.params["zero"][1:] for fit in fits], atol=1e-6)
    assert_allclose(loss(ravel_pytree(best)[0])[1], 0, atol=1e-5)


@pytest.mark.exhaustive
def test_a_trained_linear_head_has_the_likelihood_of_fit_many():
    head = zj.nn.Head(2, key=KEY, outputs=GENES, y=Y, exposure=SIZES, **NEGBIN)
    start, unravel = ravel_pytree(head)
    by_gene = jax.jit(lambda v: unravel(v)(FEATURES, exposure=SIZES).log_prob(Y).sum(axis=0))
    loss = jax.jit(jax.value_and_grad(lambda v: -by_gene(v).sum()))
    trained = optimize.minimize(lambda v: jax.device_get(loss(v)), np.asarray(start), jac=True)
    many = zj.fit_many(Y.T, X, X, exposure=SIZES, **NEGBIN)
    assert_allclose(by_gene(trained.x), many.llf, rtol=1e-9)


def test_an_output_of_zeros_starts_low_and_one_never_seen_starts_finite():
    y = np.column_stack([np.zeros(ROWS), np.full(ROWS, np.nan), Y[:, 2:]])
    head = zj.nn.Head(2, key=KEY, outputs=GENES, y=y, exposure=SIZES)
    assert_allclose(np.exp(head.bias["base"])[:2] * SIZES.mean(), [0.5 / ROWS, 1])
    assert np.isfinite(head.bias["zero"]).all()


def test_a_vector_runs_along_the_rows_even_if_the_table_is_square():
    head = zj.nn.Head(1, key=KEY, outputs=2)
    shift, features = np.array([1.0, 2.0]), np.zeros((2, 1))
    assert head(features, offset=shift).predictors["base"].tolist() == [[1, 1], [2, 2]]
    assert head(features, offset=shift[None]).predictors["base"].tolist() == [[1, 2], [1, 2]]


def test_the_other_methods_keep_the_axis_of_outputs_and_can_be_exported():
    def run(key, features):
        output = zj.nn.Head(2, key=key, outputs=GENES)(features, exposure=SIZES)
        table = output.log_prob(jnp.arange(6)[:, None, None])
        return output, table, output.cdf(Y), output.quantity("mean"), output.sample(key)

    exported = jax.export.export(jax.jit(lambda x: run(KEY, x)[0]))(FEATURES)
    assert jax.export.deserialize(exported.serialize()).out_tree == exported.out_tree
    output, table, *others = jax.eval_shape(run, KEY, FEATURES)
    assert isinstance(output, zj.nn.Output)
    assert [each.shape for each in (table, *others)] == [(6, *Y.shape), *[Y.shape] * 3]


def head_with(key, **options):
    return zj.nn.Head(2, key=key, **{"outputs": GENES} | options)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda key: head_with(key, outputs=0), "outputs="),
        (lambda key: head_with(key, outputs=None, shared="zero"), "needs outputs="),
        (lambda key: head_with(key, shared="base"), "mean of its own"),
        (lambda key: head_with(key, shared="zeros"), "Did you mean 'zero'"),
        (lambda key: head_with(key, y=Y.T), r"needs \('rows', 4\)"),
        (lambda key: head_with(key, exposure=SIZES), "pass y= too"),
        (lambda key: head_with(key)(FEATURES, exposure=np.ones(GENES)), r"\(1, 4\) for the out"),
        (lambda key: head_with(key)(FEATURES).log_prob(Y[:, :1]), "each row and output"),
        (lambda key: head_with(key)(FEATURES[:GENES]).log_prob(Y[0]), "each row and output"),
        (lambda key: head_with(key)(FEATURES).log_prob(Y, mask=SEEN.T), "mask= has shape"),
        (lambda key: head_with(key).refit(FEATURES, Y.T), "must begin with"),
        (lambda key: head_with(key, shared="zero").refit(FEATURES, Y), "share the zero part"),
    ],
)
def test_bad_input_is_named(use, message):
    with pytest.raises(zj.InputError, match=message):
        jax.eval_shape(use, KEY)
