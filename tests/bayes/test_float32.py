"""Sampling with the rows in float32."""

import os
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import zijax as zj
from tests.bayes.samples import assert_moments, catches, fit, grid_moments
from tests.bayes.test_accelerator_shapes import SHORT, VARIED, draws, quietly
from tests.bayes.test_samplers import AXES, default_posterior
from tests.cases import CASES, ids
from tests.extension_cases import EXTENSION_CASES, Case, simulate
from zijax.bayes import approximations, rounding, runner
from zijax.bayes.density import likelihood_and_score
from zijax.inflation import Custom
from zijax.numerics.devices import accelerator_shapes

SINGLE = {"dtype": "float32"}


def counts(rows, mean, shift=0.0):
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, rows)
    y = random.poisson(mean * np.exp(0.2 * x)) * (random.random(rows) < 0.7)
    return pd.DataFrame({"y": y, "x": x + shift})


class _Measured(Exception):
    pass


def rounded(monkeypatch, *arguments, **options):
    """The float32 posterior and its error about the mode, with nothing sampled."""

    def stop(self):
        raise _Measured(self, self.error(self._points[1:]))

    monkeypatch.setattr(rounding.Rounded, "tolerable_error", stop)
    with pytest.raises(_Measured) as caught:
        fit(*arguments, **options, **SINGLE)
    return caught.value.args


def widest_rows(target):
    """The operations that compute a float64 value for each row, conversions aside."""
    rows = target.rows.weights.shape[1]

    def walk(jaxpr):
        for each in jaxpr.eqns:
            found = (v.aval for v in each.outvars if hasattr(v.aval, "shape"))
            # A weak type is only a choice between literals.
            if any(a.dtype == np.float64 and rows in a.shape and not a.weak_type for a in found):
                yield each.primitive.name
            for value in jax.tree.leaves(list(each.params.values())):
                if hasattr(inner := getattr(value, "jaxpr", value), "eqns"):
                    yield from walk(inner)

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        traced = jax.make_jaxpr(lambda at: likelihood_and_score(target, at))(target.origin.natural)
    return set(walk(traced.jaxpr)) - {"convert_element_type", "broadcast_in_dim"}


def test_it_matches_quadrature_and_is_saved_in_float64(tmp_path):
    post = fit(catches(), **SINGLE)
    assert_moments(post, *grid_moments(default_posterior(catches()), *AXES))
    assert post.notes == ()
    assert post.sample_stats["n_steps"].mean() < 5
    post.save(tmp_path / "post.zijax")
    loaded = zj.load(tmp_path / "post.zijax")
    assert loaded.samples["base"].dtype == loaded.sample_stats["energy"].dtype == np.float64
    np.testing.assert_array_equal(draws(loaded), draws(post))


def test_a_seed_follows_the_path_that_it_does_in_float64():
    single, double = (quietly(catches(), **SHORT, dtype=each) for each in (jnp.float32, float))
    assert 0 < np.abs(draws(single) - draws(double)).max() < 1e-3


def test_the_rows_are_in_float32_and_an_uncentred_covariate_loses_little(monkeypatch):
    found, error = rounded(monkeypatch, counts(1000, 3, 2020), priors=dist.Normal(0, 1e4))
    assert not widest_rows(found.target)
    assert 0 < error < 0.005


def test_dither_keeps_equal_predictors_from_rounding_alike(monkeypatch):
    _, dithered = rounded(monkeypatch, counts(8000, 2))
    monkeypatch.setattr(rounding, "_WIDEST_DITHER", 0.0)
    assert dithered < rounded(monkeypatch, counts(8000, 2))[1] / 3


def test_large_counts_warn_and_larger_ones_are_refused():
    data = counts(1000, 1500)
    with pytest.warns(zj.FitWarning, match="float32 rounded the log-density by about") as caught:
        post = fit(data, **SINGLE, target_accept=0.99)
    assert len(caught) == 1
    assert len(post.notes) == 1
    # Warm-up has not chased an acceptance that rounding puts out of reach.
    assert post.sample_stats["n_steps"].mean() < 30
    best = zj.fit("y ~ x", data, inflation="mixture")
    assert_moments(post, best.params.to_numpy(), best.bse.to_numpy())
    with pytest.raises(zj.InputError, match="float32 is too coarse"):
        fit(counts(1000, 1e5), **SINGLE)


def test_svi_is_judged_in_float64_and_so_takes_large_counts():
    data = counts(1000, 1e5)
    post = fit(data, method="svi", **SINGLE)
    best = zj.fit("y ~ x", data, inflation="mixture")
    np.testing.assert_array_less(np.abs(post.params - best.params) / best.bse, 0.12)
    np.testing.assert_allclose(post.bse, best.bse, rtol=0.07)
    assert post.approximation_error < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dtype": "float16"}, "dtype= must be"),
        ({"dtype": "float32", "method": "gibbs"}, "only in float64"),
        ({"dtype": "float32", "method": "laplace"}, "only in float64"),
    ],
)
def test_what_cannot_run_in_float32(options, message):
    with pytest.raises(zj.InputError, match=message):
        fit(catches(), **options)


def test_a_covariate_beyond_its_range_is_refused():
    data = catches().assign(x=lambda frame: frame["x"] * 1e40)
    with pytest.raises(zj.InputError, match="not finite at the mode"):
        quietly(data, **SINGLE)


@pytest.mark.exhaustive
def test_a_type_that_insists_on_float64_is_refused():
    own = Custom(lambda gamma, _: jax.lax.add(gamma, jnp.zeros(gamma.shape, jnp.float64)))
    with pytest.raises(zj.InputError, match="cannot be evaluated in float32"):
        fit(catches(), inflation=own, **SINGLE)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["smooth", "svi"])
def test_the_programs_export_for_a_gpu(name, monkeypatch):
    owner, attribute = (approximations, "_descend") if name == "svi" else (runner, "_advance_lanes")
    function = getattr(owner, attribute).function

    def export(*arguments):
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        @jax.jit
        def flat(leaves):
            return jax.tree.leaves(function(*eqx.combine(structure.unflatten(leaves), rest)))

        raise _Measured(jax.export.export(flat, platforms=["cuda"])(leaves).mlir_module())

    monkeypatch.setattr(owner, attribute, export)
    with accelerator_shapes(), pytest.raises(_Measured) as caught:
        fit(catches(600).assign(g=np.arange(600) % 11), **VARIED[name], **SINGLE)
    assert "xf32>" in caught.value.args[0]
    assert "callback" not in caught.value.args[0]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "case",
    [*(Case(ids(c), c.family, c.inflation, c.truth, c.trials) for c in CASES), *EXTENSION_CASES],
    ids=lambda case: case.name,
)
def test_every_model_keeps_its_rows_in_float32(case, monkeypatch):
    y, design, trials, _ = simulate(case, 1000)
    data = pd.DataFrame(y.reshape(len(y), -1)).add_prefix("y")
    formula, options = " + ".join(data) + " ~ x", {**case.options, "trials": trials}
    with warnings.catch_warnings(action="ignore", category=zj.DataWarning):
        found, error = rounded(monkeypatch, data.assign(x=design[:, 1]), formula, **options)
    assert error < 0.01
    assert not widest_rows(found.target)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [name for name in VARIED if name != "gibbs"])
def test_every_kind_of_model_follows_its_float64_path_when_vectorised(name):
    data = catches(600).assign(g=np.arange(600) % 11)
    double = quietly(data, **VARIED[name], warmup=0, draws=4)
    with accelerator_shapes():
        single = quietly(data, **VARIED[name], warmup=0, draws=4, **SINGLE)
    np.testing.assert_allclose(draws(single), draws(double), atol=0.02)


@pytest.mark.exhaustive
@pytest.mark.skipif("ZIJAX_FISH_CSV" not in os.environ, reason="ZIJAX_FISH_CSV is not set")
def test_the_fish_match_quadrature():
    fish = pd.read_csv(os.environ["ZIJAX_FISH_CSV"]).rename(columns={"count": "y", "camper": "x"})
    axes = np.linspace(1, 2, 81), np.linspace(0.1, 1.3, 81), np.linspace(-0.5, 1.0, 61)
    assert_moments(fit(fish, **SINGLE), *grid_moments(default_posterior(fish), *axes))
