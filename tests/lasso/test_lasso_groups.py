"""The lasso beside group terms, against an integral that is written out here."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zijax as zj
from tests.lasso.conditions import assert_optimal
from tests.mixed.shared_fits import small_groups

FORMULA = "y ~ x + z + (1 | site)"
NODES = np.linspace(-7, 7, 561)  # A level with large counts has a peak about 0.1 wide.
WEIGHTS = np.exp(-(NODES**2) / 2)


@cache
def lasso():
    return zj.fit(FORMULA, small_groups(), inflation="mixture", l1=25)


@jax.jit
def by_level(parameters, y, x):
    """Each level's log-likelihood. The rows come in threes."""
    eta = (x @ parameters[:3])[:, None] + parameters[4] * NODES[None]
    logs = zj.logpmf(y[:, None], eta, parameters[3], inflation="mixture")
    given = logs.reshape(-1, 3, len(NODES)).sum(axis=1)
    return jax.nn.logsumexp(given + np.log(WEIGHTS / WEIGHTS.sum())[None], axis=1)


def arrays():
    data = small_groups()
    return data.y.to_numpy(float), np.column_stack([np.ones(len(data)), data.x, data.z])


def test_the_optimality_conditions_of_the_integrated_likelihood():
    fit = lasso()
    assert fit.converged
    assert fit.params["base", "z"] == 0 < fit.params["base", "x"]
    assert fit.n_params == 4
    value, score = jax.value_and_grad(lambda at: by_level(at, *arrays()).sum())(
        jnp.asarray(fit.params.to_numpy())
    )
    # The quadrature stops within 0.02 of the value, and 0.01 standard errors of the maximum.
    assert fit.llf == pytest.approx(float(value), abs=0.02)
    assert_optimal(fit.params, np.asarray(score), [0, 25, 25, 0, 0], tolerance=0.2)


def test_group_effects_predictions_saving_and_the_refit(tmp_path):
    fit, data = lasso(), small_groups()
    effects = fit.group_effects()
    assert effects.estimate.notna().all()
    assert effects.std_error.isna().all()
    assert fit.bse.isna().all()
    fit.save(tmp_path / "fit")
    np.testing.assert_allclose(zj.load(tmp_path / "fit").predict(data), fit.predict())
    refit = zj.inference.refit_selected(fit)
    plain = zj.fit("y ~ x + (1 | site)", data, inflation="mixture")
    np.testing.assert_allclose(refit.bse, plain.bse, rtol=1e-8)
    for groups in ("fitted", "average"):
        np.testing.assert_allclose(*(k.predict(data[:5], groups=groups) for k in (refit, plain)))


def test_a_fold_is_judged_by_the_integral_over_its_own_levels():
    data, options = small_groups(), {"inflation": "mixture"}
    folds = data.site % 2
    path = zj.lasso_path(FORMULA, data, lambdas=[25], folds=folds, standardise=False, **options)
    total = 0
    for fold in (0, 1):
        fit = zj.fit(FORMULA, data[folds != fold], l1=12.5, **options)
        total += by_level(fit.params.to_numpy(), *arrays())[fold::2].sum()
    assert path.table.held_out.item() * len(data) == pytest.approx(float(total), abs=0.05)
    np.testing.assert_allclose(path.best.params, lasso().params, atol=1e-6)


def test_folds_keep_levels_whole_or_are_refused():
    data = small_groups().assign(day=lambda d: np.arange(len(d)) % 7)
    path = zj.lasso_path(FORMULA, data, inflation="mixture", lambdas=3, folds=2, seed=0)
    assert path.table.held_out.notna().all()
    with pytest.raises(zj.InputError, match="splits a level of 'site'"):
        zj.lasso_path(FORMULA, data, folds="day")
    with pytest.raises(zj.InputError, match=r"share no level.*have 1\b"):
        zj.lasso_path(f"{FORMULA} + (1 | day)", data)
