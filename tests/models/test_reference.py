"""Log-probabilities and their derivatives against values from mpmath at 120 digits."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from tests.numerics.checks import stepwise
from zijax.models.pure import logpmf

TABLE = pd.read_csv(Path(__file__).parents[1] / "data" / "logpmf.csv")
GROUPS = dict(iter(TABLE.groupby(["family", "inflation"])))
TOLERANCES = {"logpmf": 1e-9, "d_eta": 1e-8, "d_gamma": 1e-8, "d2_eta": 1e-6}


def evaluate(family, inflation, dtype):
    rows = GROUPS[family, inflation]
    names = rows[["y", "eta", "gamma", "dispersion", "trials"]].dropna(axis=1).columns

    def one(given):
        def value(eta, gamma):
            arguments = {**given, "eta": eta, "gamma": gamma}
            return logpmf(**arguments, family=family, inflation=inflation)

        point, ones = (given["eta"], given["gamma"]), jnp.ones_like(given["eta"])
        (result, first), (_, second) = jax.jvp(
            lambda eta: jax.value_and_grad(value, (0, 1))(eta, point[1]), point[:1], (ones,)
        )
        return dict(zip(TOLERANCES, (result, *first, second[0]), strict=True))

    run = jax.jit if dtype == np.float64 else stepwise
    return rows, run(jax.vmap(one))({name: rows[name].to_numpy(dtype) for name in names})


def test_the_whole_table_is_used():
    assert sum(map(len, GROUPS.values())) == 900


@pytest.mark.parametrize(("family", "inflation"), GROUPS)
def test_float64_matches(family, inflation):
    rows, found = evaluate(family, inflation, np.float64)
    for name, tolerance in TOLERANCES.items():
        error = np.abs(np.asarray(found[name]) - rows[name]) / np.maximum(1, rows[name].abs())
        assert (error <= tolerance).all(), rows[~(error <= tolerance)]


@pytest.mark.parametrize(("family", "inflation"), GROUPS)
def test_float32_is_finite_and_close(family, inflation):
    rows, found = evaluate(family, inflation, np.float32)
    assert all(value.dtype == np.float32 and np.isfinite(value).all() for value in found.values())
    # Terms as large as y·η = 1,365 cancel, and float32 rounds each of them by 1e-4.
    np.testing.assert_allclose(found["logpmf"], rows["logpmf"], rtol=1e-5, atol=5e-4)
