"""Wide designs, from several threads at once. A hang must end a subprocess, and not the suite."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import zijax as zj
from zijax.engine import batch

SET_UP = """
import warnings
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np, pandas as pd, zijax as zj
from zijax.running import batches

jax.config.update("jax_disable_most_optimizations", True)
warnings.simplefilter("ignore", zj.FitWarning)
batches.core_count = lambda: 8  # More threads than XLA's pool has, on a small machine.
rng = np.random.default_rng(0)
X = np.column_stack([np.ones(500), rng.normal(size=(500, 19))])
Y = rng.poisson(2.0, (200, 500))
"""

BATCHES = """
many = zj.fit_many(Y, X[:, :6], X[:, :6], inflation="hurdle")
assert many.converged.all()
# Weights for each fit mean that each design is factorised too.
weights = rng.integers(1, 3, Y.shape)
assert zj.fit_many(Y, X, X, inflation="hurdle", weights=weights).converged.all()
"""

OTHER_THREADS = """
frame = pd.DataFrame(X[:, 1:]).add_prefix("x").assign(y=Y[0])
terms = " + ".join(frame.columns[:-1])
ranking = zj.inference.rank(f"y ~ {terms} | {terms}", frame, families=["poisson"],
                            inflations=["hurdle", "multiplicative"])
fit = zj.fit(f"y ~ {terms} | {terms}", frame, inflation="hurdle")
assert zj.studies.bootstrap(fit, replicates=64, seed=0).tidy().std_error.notna().all()

def error(offset, y):
    return zj.solve(y, X, X, inflation="hurdle", offset=offset * X[:, 1] ** 2).bse["base"].sum()

slopes = jax.jit(jax.vmap(jax.grad(error), (None, 0)))
with ThreadPoolExecutor(8) as pool:
    found = list(pool.map(lambda k: np.asarray(slopes(0.0, Y[k::8])), range(8)))
assert np.isfinite(found).all()
"""


def run(script, **environment):
    environment = os.environ | {"JAX_PLATFORMS": "cpu"} | environment
    subprocess.run(
        [sys.executable, "-c", SET_UP + script], env=environment, check=True, timeout=400
    )


@pytest.mark.parametrize("devices", [1, pytest.param(3, marks=pytest.mark.thorough)])
def test_a_wide_batch_returns(devices):
    run(BATCHES, JAX_NUM_CPU_DEVICES=str(devices))


@pytest.mark.thorough
def test_other_threaded_work_returns():
    run(OTHER_THREADS)


def ranks_given_to_lapack(function, *arguments):
    text = jax.jit(function).lower(*arguments).as_text()
    shapes = re.findall(r"custom_call @lapack.*? : \(tensor<([0-9x]+)xf", text)
    return {len(shape.split("x")) for shape in shapes}


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="LAPACK serves only a CPU")
def test_lapack_never_gets_a_stack_of_matrices():
    design, counts = np.column_stack([np.ones(20), np.arange(20.0)]), np.ones((3, 20))

    def error(weights, y):
        return zj.solve(y, design, design, weights=weights, inflation="mixture").bse["base"].sum()

    assert ranks_given_to_lapack(jax.vmap(jax.grad(error)), counts, counts) == {2}
    assert ranks_given_to_lapack(batch.scale_each, design, counts, np.zeros(())) == {2}
    assert ranks_given_to_lapack(jax.vmap(jax.numpy.linalg.cholesky), np.ones((3, 2, 2))) == {3}
