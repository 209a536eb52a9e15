"""The lasso's optimality conditions, and the data that its tests share."""

from functools import cache

import jax
import numpy as np
import pandas as pd

import zijax as zj
from tests.inference.samples import draw

WIDE = "y ~ a + b + c + d + g | a + b"


@cache
def sample(rows=400, seed=0):
    """Only `a`, `b` and level v of `g` move the base, and only `a` the zeros."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(dict(zip("abcd", rng.normal(size=(4, rows)), strict=True)))
    data = data.assign(g=rng.choice(["u", "v", "w"], rows), w=rng.integers(1, 4, rows))
    eta = 0.6 + 0.5 * data.a - 0.3 * data.b + 0.5 * (data.g == "v")
    return data.assign(y=draw(rng, eta, 0.8 + data.a), t=rng.uniform(0.5, 2, rows))


@cache
def lasso():
    return zj.fit(WIDE, sample(), l1=32)


def scores(fit, y, designs, *, weights=1.0, offset=0.0, trials=None):
    """The gradient of the summed `zj.logpmf`, which shares no code with the solver's score."""
    options = {"family": fit.family, "inflation": fit.inflation, "trials": trials}
    at = {part: x @ fit.params[part].fillna(0).to_numpy() for part, x in designs.items()}
    at["base" if "base" in at else next(iter(at))] += offset

    def total(at):
        return (weights * zj.logpmf(y, None, parts=at, **options)).sum()

    value, slopes = jax.jit(jax.value_and_grad(total))(at)
    np.testing.assert_allclose(fit.llf, value, rtol=1e-9)
    return np.concatenate([x.T @ np.asarray(slopes[part]) for part, x in designs.items()])


def assert_optimal(coefficients, score, l1, ridge=0.0, tolerance=1e-6):
    """The score balances the penalty where a coefficient is not 0, and is within it elsewhere."""
    coefficients = np.nan_to_num(np.asarray(coefficients))
    slope, selected = score - ridge * coefficients, coefficients != 0
    l1 = np.broadcast_to(l1, slope.shape)
    np.testing.assert_allclose(
        slope[selected], (l1 * np.sign(coefficients))[selected], 0, tolerance
    )
    assert (np.abs(slope) <= l1 + tolerance)[~selected].all()


def sparing_intercepts(fit, weight):
    """What a number stands for."""
    return weight * ~fit.params.index.get_level_values("term").isin(["Intercept", "x0", "z0"])


def designs_of(fit):
    return fit._fitted.dataset.designs
