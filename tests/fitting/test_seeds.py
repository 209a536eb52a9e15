"""Every `seed=` takes the same things."""

import jax
import numpy as np
import pytest

import zijax as zj
from tests.inference.samples import chemists_fit
from zijax.results.seeds import generator, whole_seed
from zijax.studies.simulation import settle_seed

SEEDS = [
    int,
    np.uint8,
    jax.numpy.asarray,
    jax.random.key,
    jax.random.PRNGKey,
    np.random.default_rng,
    np.random.RandomState,
    np.random.SeedSequence,
]


@pytest.mark.parametrize("make", SEEDS)
def test_a_seed_of_any_kind_fixes_the_draws(make):
    fit = chemists_fit()
    for draw in (
        lambda seed: fit.simulate(2, seed=seed),
        lambda seed: zj.inference.residuals(fit, "quantile", seed=seed),
        settle_seed,
    ):
        np.testing.assert_array_equal(draw(make(1)), draw(make(1)))
        assert not np.array_equal(draw(make(1)), draw(make(2)))


def test_an_integer_gives_numpys_stream_and_a_generator_moves_on():
    assert generator(2**70).random() == np.random.default_rng(2**70).random()
    assert whole_seed(np.int64(5)) == 5
    random = np.random.default_rng(0)
    assert whole_seed(random) != whole_seed(random)


@pytest.mark.parametrize("seed", [-1, 0.5, np.nan, "one", [], [[1]]])
def test_a_bad_seed_is_named(seed):
    with pytest.raises(zj.InputError, match="seed= takes a whole number"):
        chemists_fit().simulate(seed=seed)


def test_keys_that_are_several_or_traced_are_named():
    with pytest.raises(zj.InputError, match="one JAX key"):
        generator(jax.random.split(jax.random.key(0)))
    with pytest.raises(zj.InputError, match="cannot be traced"):
        jax.jit(generator)(jax.random.key(0))
