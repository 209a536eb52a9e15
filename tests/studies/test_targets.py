"""What a study compares its estimates with, and what its weight functions see."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import zijax as zj
from tests.batches import quietly
from zijax.studies import study
from zijax.studies.specification import fitted_model, true_model

NAN = np.nan
_rng = np.random.default_rng(0)
DESIGN = pd.DataFrame(
    {
        "x": _rng.uniform(1, 3, 60),
        "z": _rng.normal(5, 1, 60),
        "t": _rng.uniform(1, 9, 60),
        "g": list("abc") * 20,
        "year": np.arange(1960, 2020),
    }
)
MEAN, SD = DESIGN.x.mean(), DESIGN.x.std()
PLAIN = {"params": {"base": [np.log(0.5)]}, "inflation": "none", "seed": 0}


def candidate(formula, beta, changes, **true):
    keywords = dict.fromkeys(["dispersion", "tau", "parts", "offset", "exposure", "trials"])
    keywords |= {"formula": formula, "family": "poisson", "inflation": "none", **true}
    changes = {"formula": changes} if isinstance(changes, str) else changes
    generator = true_model(keywords, {"base": beta}, DESIGN, {})
    return fitted_model(generator, changes, DESIGN, {})


@pytest.mark.parametrize(
    ("formula", "beta", "changes", "truth"),
    [
        ("~ x", [1, 2], "~ center(x)", [1 + 2 * MEAN, 2]),
        ("~ x", [1, 2], "~ scale(x) + z", [1 + 2 * MEAN, 2 * SD, 0]),
        ("~ x", [1, 2], "~ poly(x, 2)", [1 + 2 * MEAN, 2 * SD * 59**0.5, 0]),
        ("~ center(x)", [1, 2], "~ x", [1 - 2 * MEAN, 2]),
        ("~ I(year - 2000)", [1, 0.01], "~ year + I(year**2)", [-19, 0.01, 0]),
        ("~ g", [1, 2, 5], "~ C(g, Treatment('b'))", [3, -2, 3]),
        ("~ g", [1, 2, 5], "~ 0 + g", [1, 3, 6]),
        ("~ g", [1, 2, 2], "~ I(1.0 * (g == 'a'))", [3, -2]),
        # The names are the same, and the meanings are not.
        ("~ C(g, Treatment('b'))", [3, -2, 3], "~ g", [1, 2, 5]),
        (
            "~ g * x",
            [1, 0, 0, 2, 3, 4],
            "~ g * center(x)",
            [1 + 2 * MEAN, 3 * MEAN, 4 * MEAN, 2, 3, 4],
        ),
        ("~ x + I(2 * x)", [1, 2, 3], {}, [1, 8, NAN]),
        ("~ x + I(2 * x)", [1, 2, 3], {"penalty": 1}, [1, 2, 3]),
        # Offsets.
        ("~ x", [1, 2], {"exposure": 10}, [1 - np.log(10), 2]),
        ("~ x", [1, 2], "~ x + offset(x / 2)", [1, 1.5]),
        ("~ x + offset(log(t))", [1, 2], "~ x + log(t)", [1, 2, 1]),
        ("~ x + offset(log(t))", [1, 2], {"formula": "~ x", "exposure": "t"}, [1, 2]),
        ("~ x + log(t)", [1, 2, 1], {"formula": "~ x", "exposure": "t"}, [1, 2]),
        ("~ x + offset(log(t))", [1, 2], "~ x", [NAN, 2]),
        # Terms that are left out.
        ("~ x + z", [1, 2, 3], "~ x", [1, 2]),
        ("~ x + z", [1, 2, 0], "~ x + t", [1, 2, 0]),
        ("~ x + z", [1, 0, 3], "~ scale(x)", [1, 0]),
        ("~ x + z", [1, 2, 3], "~ center(x)", [1 + 2 * MEAN, 2]),
        ("~ x + z", [1, 2, 3], "~ x + t", [NAN, 2, NAN]),
        ("~ x + z", [1, 2, 3], "~ log(x) + z", [NAN, NAN, 3]),
        ("~ g + x", [1, 2, 5, 3], "~ I(1.0 * (g == 'a')) + x", [NAN, NAN, 3]),
        ("~ bs(x, df=4)", [1, 2, 0.5, 3, 1], "~ x", [NAN, NAN]),
        ("~ x", [1, 2], {"truth": {"base": {"x": 7}}}, [1, 7]),
    ],
)
def test_the_truth_is_carried_over_to_the_fitted_design(formula, beta, changes, truth):
    np.testing.assert_allclose(candidate(formula, beta, changes).truth, truth, rtol=1e-7)


@pytest.mark.parametrize("resample", [False, True])
def test_rows_without_the_reference_level_give_no_estimate_of_its_contrasts(resample):
    design = pd.DataFrame({"g": [*"bc" * 15, "a"]})
    options = PLAIN | {"params": {"base": [3, 1, 2]}, "resample": resample}
    result = quietly(study, "~ g", design, **options, sizes=[30, 31], replicates=200)
    table = result.tidy().query("used > 0")
    assert (table["bias"].abs() < 4 * table["bias_mcse"] + 0.03).all()
    chances = 1 - (30 / 31) ** np.array([30, 31]) if resample else [0, 1]
    used = result.tidy()["used"].to_numpy().reshape(2, 3)
    np.testing.assert_allclose(used.T / 200, [chances] * 3, atol=0.1 * resample)


def test_a_weight_function_sees_the_rows_of_its_replicate_alone():
    seen = set()

    def by_total(y):
        seen.add(y.shape)
        return jnp.full(y.shape, y.sum())

    models = {"ml": {}, "weighted": {"weights": by_total}}
    result = quietly(study, "~ 1", **PLAIN, models=models, sizes=[20, 30], replicates=20)
    assert seen == {(20,), (30,)}
    # The variance is 1 / (weight × total), and so here the square of the unweighted one.
    np.testing.assert_allclose(result.bse.loc["weighted"], result.bse.loc["ml"] ** 2, rtol=1e-6)


@pytest.mark.parametrize("weigh", [lambda y: np.where(y > 0, 1, 2), lambda y: y[y > 0]])
def test_a_weight_function_that_jax_cannot_trace(weigh):
    with pytest.raises(zj.InputError, match=r"write it with jax\.numpy"):
        study("~ 1", **PLAIN, models={"m": {"weights": weigh}}, sizes=30)
