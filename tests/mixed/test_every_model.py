"""A random intercept in every family and type, against the integral on a fine grid."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import zijax as zj
from tests.cases import CASES
from tests.extension_cases import EXTENSION_CASES
from tests.mixed.grouped_data import assert_maximum, integrated, normal_grid
from zijax.numerics.promotion import standard_promotion

LEVELS, ROWS, DEVIATION = 60, 1020, 0.5


@eqx.filter_jit
@standard_promotion()
def sample(model, at):
    return model.sample(jax.random.key(0), at)


@eqx.filter_jit
@standard_promotion()
def log_prob(model, y, at):
    return model.log_prob(y, at)


@pytest.mark.parametrize(
    "case",
    [*CASES, *EXTENSION_CASES],
    ids=lambda case: case[0] if isinstance(case, tuple) else case.id,
)
def test_a_random_intercept_maximises_the_integral(case):
    model, rng = case.model, np.random.default_rng(0)
    varying, g = model.parts[0], np.arange(ROWS) % LEVELS
    x, (u, log_weights) = rng.uniform(-1.5, 1.5, ROWS), normal_grid(61, 6.0)
    trials = {} if case.trials is None else {"trials": 1.0 + rng.integers(case.trials, size=ROWS)}
    at = {part: np.full(ROWS, value) for part, value in case.truth.items()} | trials
    at[varying] = at[varying] + 0.6 * x + DEVIATION * rng.normal(size=LEVELS)[g]
    y = np.asarray(sample(model, at))
    data = pd.DataFrame(y.reshape(ROWS, -1)).add_prefix("y")
    formula = " + ".join(data) + " ~ 1"

    parts = {varying: "~ x + (1 | g)"}
    fit = zj.fit(formula, data.assign(x=x, g=g), **case.options, parts=parts, **trials)

    def llf(parameters):
        level, slope, *others, deviation = parameters
        at = dict(zip(model.parts[1:], map(np.asarray, others), strict=True))
        at[varying] = (level + slope * x + deviation * u[:, None]).ravel()
        at |= {name: np.tile(each, len(u)) for name, each in trials.items()}
        at = {k: np.broadcast_to(each, at[varying].shape) for k, each in at.items()}
        values = np.asarray(log_prob(model, np.concatenate([y] * len(u)), at))
        return integrated(g, values.reshape(len(u), ROWS), log_weights)

    assert fit.converged
    assert abs(fit.params[varying, "sd(g)"] - DEVIATION) < 3 * fit.bse[varying, "sd(g)"]
    assert_maximum(fit, llf)
