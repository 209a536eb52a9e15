"""Data and comparisons for the tests of batches. One shape keeps compilation down."""

import warnings

import equinox as eqx
import jax
import numpy as np

import zijax as zj
from zijax.families.base import role_of
from zijax.numerics.promotion import standard_promotion

ROWS = 90
MIXTURE = {"inflation": "mixture"}

_rng = np.random.default_rng(1)
X = np.column_stack([np.ones(ROWS), _rng.normal(size=ROWS), np.arange(ROWS) % 3 == 0])
Z = np.column_stack([np.ones(ROWS), _rng.normal(size=ROWS)])


def mixture_counts(fits, seed=0, base=(1.3, 0.3, -0.2)):
    rng = np.random.default_rng(seed)
    extra = rng.random((fits, ROWS)) < 1 / (1 + np.exp(0.5 - 0.5 * Z[:, 1]))
    return np.where(extra, 0.0, rng.poisson(np.exp(X @ base), (fits, ROWS)))


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zj.FitWarning)
        return function(*args, **kwargs)


def assert_as_alone(many, position, *args, **kwargs):
    """The fit at a position is what `fit_arrays` gives, or is invalid where that raises."""
    params, bse = many.params.iloc[position], many.bse.iloc[position]
    try:
        alone = quietly(zj.fit_arrays, *args, **kwargs)
    except zj.InputError:
        assert many.status.iloc[position] == zj.Status.INVALID
        assert params.isna().all() and bse.isna().all() and np.isnan(many.llf.iloc[position])
        return
    assert many.status.iloc[position] == alone.status
    for name in ("llf", "aic", "bic", "nobs", "n_params"):
        np.testing.assert_allclose(
            getattr(many, name).iloc[position], getattr(alone, name), atol=1e-6, rtol=0
        )
    np.testing.assert_array_equal(params.isna(), alone.params.isna())
    np.testing.assert_allclose(bse, alone.bse, rtol=1e-5)
    finite = alone.bse.notna().to_numpy()
    np.testing.assert_allclose(params[finite], alone.params[finite], rtol=1e-6, atol=1e-6)


@eqx.filter_jit
@standard_promotion()
def _draw(model, key, at):
    return model.sample(key, at)


def check_case(case, rows, fits=3, **options):
    """A batch of a model from either table of cases, with trials that differ by fit."""
    rng, model = np.random.default_rng(2), case.model
    design = np.column_stack([np.ones(rows), rng.uniform(-1.5, 1.5, rows)])
    at = {
        part: np.tile(value + 0.5 * design[:, 1] * (role_of(part) == "base"), (fits, 1))
        for part, value in case.truth.items()
    }
    if case.trials is not None:
        at["trials"] = rng.integers(2, case.trials + 1, (fits, rows)).astype(float)
    Y, trials = np.array(_draw(model, jax.random.key(0), at)), at.get("trials")
    Y[-1, 4] = np.inf
    many = quietly(zj.fit_many, Y, design, trials=trials, progress=False, **case.options, **options)
    assert many.llf.notna().tolist() == [True] * (fits - 1) + [False]
    for fit in range(fits):
        own = None if trials is None else trials[fit]
        assert_as_alone(many, fit, Y[fit], design, trials=own, **case.options)
    return many
