"""A whole analysis as plain numbers: a fit, all of `inference`, prediction and a batch.

The properties run it on data that differ in names or in units, and compare the results.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from hypothesis import Phase, settings
from scipy import special

import zijax as zj
from zijax import inference
from zijax.frames.quoting import quote

ROWS = 600


def seeded(examples):
    """Fixed examples. Shrinking would refit hundreds of times."""
    phases = [Phase.explicit, Phase.generate]
    return settings(
        max_examples=examples, derandomize=True, deadline=None, database=None, phases=phases
    )


class Names(NamedTuple):
    """What the columns are called. `g` is a factor, and `flag` is 0 or 1."""

    y: str = "y"
    x: str = "x"
    g: str = "g"
    flag: str = "flag"
    w: str = "w"
    site: str = "site"


TIDY = Names()


def sample(seed=0, rows=ROWS, *, continuous=False):
    """A mixture Poisson, or a gamma with zeros, with weights and 30 clusters."""
    rng = np.random.default_rng(seed)
    x, flag, level = rng.uniform(0.5, 3, rows), rng.integers(0, 2, rows), rng.integers(0, 3, rows)
    mean = np.exp(-0.6 + 0.8 * x + 0.2 * level - 0.3 * flag)
    y = rng.gamma(3, mean / 3) if continuous else rng.poisson(mean)
    y = y * (rng.random(rows) > special.expit(-1 + 0.7 * flag))
    g = pd.Categorical.from_codes(level, ["a", "b", "c"])
    w, site = rng.integers(1, 4, rows), np.arange(rows) % 30
    return pd.DataFrame({"y": y, "x": x, "g": g, "flag": flag, "w": w, "site": site})


def _test(result):
    return np.array([result.statistic, result.df or 0, result.pvalue])


def _errors(table):
    return table[["estimate", "std_error"]].to_numpy()


def analyse(data, names=TIDY, *, family="poisson", step=1.0):
    """Every result, by the function that gave it. `step` is a change in x for the contrast."""
    y, x, g, flag = map(quote, names[:4])
    counts = family == "poisson"
    model = {"family": family, "inflation": "mixture" if counts else "hurdle"}
    shared = {**model, "weights": names.w}
    formula = f"{y} ~ {x} + {g} + {flag} | {flag}"
    fit, smaller = (zj.fit(each, data, **shared) for each in (formula, f"{y} ~ {x} + {g}"))
    rival = zj.fit(f"{y} ~ {x} + {flag} | {g}", data, **shared)
    new, slope = data.iloc[:5], fit.params.index[1]
    first, second = (f"{part}:{term}" for part, term in fit.params.index[2:4])
    robust = inference.with_covariance(fit, cluster=names.site)
    influence = inference.influence(fit)
    moved = {names.x: lambda values: values + step}
    lasso = zj.fit(formula, data, l1={"base": [0, 0, 1e30, 0, 0]}, **shared)
    many = zj.fit_many(formula, data, progress=False, **shared)
    found = {
        "params": fit.params,
        "bse": fit.bse,
        "llf": [fit.llf],
        "predict": fit.predict(new),
        "predict zero": fit.predict(new, "prob_zero"),
        "simulate": fit.simulate(2, seed=0, data=new),
        "wald_test": [_test(inference.wald_test(fit, k)) for k in (("base", names.g), slope)],
        "score_test": _test(inference.score_test(fit, ("base", names.g))),
        "lr_test": [_test(inference.lr_test(fit, k)) for k in (smaller, ("base", names.g))],
        "vuong_test": _test(inference.vuong_test(smaller, rival)),
        "linear_contrast": _errors(inference.linear_contrast(fit, f"{first} - 2 * {second}")),
        "profile_interval": inference.profile_interval(fit, slope),
        "with_covariance": robust.bse,
        "predict_interval": inference.predict_interval(robust, new),
        "marginal_effects": _errors(inference.marginal_effects(fit)),
        "average_prediction": _errors(inference.average_prediction(fit, by=names.g)),
        "prediction_contrast": _errors(inference.prediction_contrast(fit, moved, ratio=True)),
        "pairwise_contrasts": _errors(inference.pairwise_contrasts(fit, names.g, grid="equal")),
        "residuals": [inference.residuals(fit, k, seed=0) for k in ("pearson", "quantile")],
        "influence": [influence.leverage, influence.cooks_distance],
        "compare": inference.compare({"a": fit, "b": smaller}).table.loc[["a", "b"], "llf"],
        "refit_selected": inference.refit_selected(lasso).predict(new) / fit.predict(new),
        "batch params": many.params.iloc[0],
        "batch bse": many.bse.iloc[0],
        "batch lr_test": many.lr_test(("base", names.g)).iloc[0, :3],
        "batch predict": many.predict(new).iloc[0],
    }
    if counts:
        found |= _about_zeros(fit, smaller, f"{y} ~ {x} + {g}", data, names)
    assert str(fit.summary()) and fit.converged
    return {name: np.array(value, float) for name, value in found.items()}


def _about_zeros(fit, smaller, formula, data, names):
    """The functions that need counts."""
    types = ("mixture", "multiplicative")
    ranking = inference.rank(formula, data, families=["poisson"], inflations=types, weights=names.w)
    with warnings.catch_warnings():
        # An estimated type may not be monotone, and one that the data reject may be on a boundary.
        warnings.simplefilter("ignore", zj.FitWarning)
        plane = zj.fit(formula, data, inflation="tau", weights=names.w)
        region = inference.tau_region(plane, method="wald")
        types_tested = inference.type_tests(plane)
    return {
        "zero_test": _test(inference.zero_test(fit)),
        "mixture_test": _test(inference.mixture_test(smaller)),
        "zero_weights": inference.zero_weights(fit),
        "effective_sample_size": [inference.effective_sample_size(fit)],
        "rank": np.sort(ranking.table["llf"]),
        "tau_region": np.asarray(region.estimate),
        "type_tests": types_tested["statistic"],
    }


def analyse_splines(data, names=TIDY):
    """What is apart because its smoothness rightly changes with the unit of the weights."""
    y, x, g = map(quote, names[:3])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zj.FitWarning)  # These rows say little about the type.
        curved = zj.fit(f"{y} ~ {g} + s({x}, k=4, by={g})", data, inflation="none")
        learned = zj.fit(f"{y} ~ {x} + {g}", data, inflation=zj.inflation.Learned(1), starts=1)
    return {
        "smooth_tests": curved.smooth_tests().to_numpy(),
        "smooth_curve": _errors(inference.smooth_curve(curved)),
        "type_curve": _errors(inference.type_curve(learned)),
    }


def assert_same(found, wanted, tolerance):
    """Every result is finite and as wanted, relative to its own size."""
    assert found.keys() == wanted.keys()
    for name, values in wanted.items():
        assert np.isfinite(values).all(), name
        np.testing.assert_allclose(found[name], values, tolerance, tolerance**2, err_msg=name)
