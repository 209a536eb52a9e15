"""The samplers in an accelerator's shapes, run on the CPU."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special

import zijax as zj
from tests.bayes.samples import assert_moments, catches, fit, grid_moments, mixture
from tests.bayes.test_samplers import AXES, default_posterior
from zijax.bayes import approximations, runner
from zijax.bayes.layout import LEAST_ACCELERATOR_ROWS, shape_for
from zijax.numerics.devices import accelerator_shapes
from zijax.running.programs import in_float64

SHORT = {"warmup": 0, "draws": 12}


def quietly(*arguments, **options):
    """Chains this short always warn."""
    with warnings.catch_warnings(action="ignore", category=zj.FitWarning):
        return fit(*arguments, **options)


def draws(post):
    return post._posterior.draws.natural


@pytest.fixture
def calls(monkeypatch):
    """The target and the number of lanes in each call of a sampler."""
    seen, real = [], runner.Runner._call

    def spy(self, number, stack, settings, size):
        seen.append((self._targets[0], len(stack.seed)))
        return real(self, number, stack, settings, size)

    monkeypatch.setattr(runner.Runner, "_call", spy)
    return seen


def test_vectorised_chains_match_quadrature(calls):
    with accelerator_shapes():
        post = fit(catches())
    assert {lanes for _, lanes in calls} == {4}
    assert_moments(post, *grid_moments(default_posterior(catches()), *AXES))
    assert post.notes == ()
    assert post.sample_stats.keys() == mixture().sample_stats.keys()


def test_chains_without_room_take_turns_and_keep_their_draws(calls, monkeypatch):
    threaded = quietly(catches(), chains=7, **SHORT)
    assert {lanes for _, lanes in calls} == {1}
    calls.clear()
    monkeypatch.setattr(runner, "_CELLS_AT_ONCE", 5 * LEAST_ACCELERATOR_ROWS)
    with accelerator_shapes():
        post = quietly(catches(), chains=7, **SHORT)
    assert {lanes for _, lanes in calls} == {4}
    np.testing.assert_allclose(draws(post), draws(threaded), atol=1e-8)
    np.testing.assert_array_equal(post.sample_stats["n_steps"], threaded.sample_stats["n_steps"])


def test_progress_counts_each_chain_once_and_an_interrupt_stops_the_calls(calls, monkeypatch):
    reported = []

    def update(_, count):
        reported.append(count)
        if len(reported) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.tqdm.update", update)
    monkeypatch.setattr(runner, "_CELLS_AT_ONCE", 4 * LEAST_ACCELERATOR_ROWS)
    with accelerator_shapes(), pytest.raises(KeyboardInterrupt):
        fit(catches(), chains=7, warmup=0, draws=10_000)
    assert reported == [7 * runner.BLOCK] * 2
    assert len(calls) == 2 * 2  # Each block takes two turns.


ON_SEVERAL_DEVICES = """
import json, jax
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
from tests.bayes.test_accelerator_shapes import *

real, places = runner._advance_lanes, set()

def spy(*arguments):
    chains, record = real(*arguments)
    places.update((device.id, len(chains.seed)) for device in chains.white.devices())
    return chains, record

def run(chains):
    places.clear()
    return draws(quietly(catches(), chains=chains, **SHORT)).tolist(), sorted(places)

runner._advance_lanes = spy
with accelerator_shapes():
    spread = run(7)
    with jax.default_device(jax.devices()[1]):
        print(json.dumps([spread, run(4)]))
"""


def test_chains_share_the_devices_unless_one_is_chosen():
    done = subprocess.run(
        [sys.executable, "-c", ON_SEVERAL_DEVICES],
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
    )
    assert done.returncode == 0, done.stderr
    (spread, both), (chosen, second) = json.loads(done.stdout)
    assert (both, second) == ([[0, 4], [1, 4]], [[1, 4]])
    np.testing.assert_allclose(spread, draws(quietly(catches(), chains=7, **SHORT)), atol=1e-8)
    np.testing.assert_allclose(chosen, draws(quietly(catches(), chains=4, **SHORT)), atol=1e-8)


VARIED = {
    "slopes": {"formula": "y ~ x + (1 + x | g) | 1 + (1 | g)"},
    "smooth": {"formula": "y ~ s(x, k=5) + (1 | g)"},
    "learned": {"inflation": "learned"},
    "censored": {"family": "negbin", "censored": {"right": 4}},
    "gibbs": {"method": "gibbs", "inflation": "multiplicative"},
    "svi": {"formula": "y ~ x + (1 + x | g)", "family": "negbin", "method": "svi", "svi_steps": 20},
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", VARIED.values(), ids=VARIED)
def test_every_kind_of_model_has_the_same_draws_in_either_shape(options):
    data = catches(600).assign(g=np.arange(600) % 11)
    data["x"] += np.random.default_rng(0).normal(0, 0.1, len(data))
    threaded = quietly(data, **options, warmup=0, draws=4)
    with accelerator_shapes():
        post = quietly(data, **options, warmup=0, draws=4)
    np.testing.assert_allclose(draws(post), draws(threaded), atol=1e-6)


@pytest.mark.parametrize("count", [1, 1025, 9000, 300_000, 2**19 + 1, 3_000_000])
def test_padding_is_under_twice_the_distinct_rows(count):
    with accelerator_shapes():
        for merged_from in (count, 10**7):
            capacity = shape_for(merged_from, count).capacity
            assert count <= capacity <= max(2 * count, LEAST_ACCELERATOR_ROWS)


def test_rows_that_merge_are_not_padded_to_their_first_number(calls):
    with accelerator_shapes():
        quietly(catches(50_000), **SHORT)
    assert {target.rows.weights.shape for target, _ in calls} == {(1, LEAST_ACCELERATOR_ROWS)}


def test_svi_takes_true_minibatches_whose_mean_score_is_exact(monkeypatch):
    random, data = np.random.default_rng(0), catches(9000)
    data["x"] += random.normal(0, 0.1, len(data))
    data = data.sort_values("y").assign(w=np.geomspace(1, 30, len(data)).round())
    seen, real = [], approximations._descend
    monkeypatch.setattr(approximations, "_descend", lambda *a: seen.append(a) or real(*a))
    monkeypatch.setattr("zijax.bayes.layout._ACCELERATOR_ROWS", 8192)  # So there are two chunks.
    with accelerator_shapes():
        post = fit(data, method="svi", weights="w")
    target, _, estimator, *_ = seen[0]
    batch = jax.eval_shape(lambda: estimator.batches.take(target.rows, np.int32(0)))
    assert (target.rows.y.shape, batch.y.shape, estimator.batches.count) == ((2, 8192), (2048,), 5)

    point = post.params.to_numpy() + np.array([0.05, -0.03, 0.1])
    score = in_float64(jax.jit(lambda number: estimator(target, number, point[None])[0]))
    scores = np.array([score(np.int32(number)) for number in range(5)])
    x, y, w = (data[name].to_numpy() for name in "xyw")
    mean, extra = np.exp(point[0] + point[1] * x), special.expit(point[2])
    structural = (y == 0) * extra / (extra + (1 - extra) * np.exp(-mean))
    residual = w * (1 - structural) * (y - mean)
    exact = [residual.sum(), residual @ x, w @ (structural - extra)]
    np.testing.assert_allclose(scores.mean(axis=0), exact, rtol=1e-9)
    assert (scores.std(axis=0) > 1).all()
    assert post.approximation_error < 0.02
