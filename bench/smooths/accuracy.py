"""Smooths on simulated data: their error beside mgcv's `ziplss`, their bands, and their tests.

python bench/smooths/accuracy.py [--quick]
"""

import argparse
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import special
from with_mgcv import with_mgcv

import zijax as zj

sys.path.append(str(Path(__file__).parents[1] / "fits"))
from run import header, r_packages, row

ROWS = 2000
CURVES = {
    ("base", "x1"): lambda x: 0.8 * np.sin(2 * np.pi * x),
    ("base", "x2"): lambda x: np.exp(-20 * (x - 0.4) ** 2),
    ("zero", "z1"): lambda z: 6 * (z - 0.5) ** 2,
    ("zero", "z2"): lambda z: 0.7 * np.cos(3 * np.pi * z),
}
LEVELS = {"base": 0.9, "zero": -1.2}
# ziplss's link is the complementary log-log of a positive count. Each tool gets a home ground.
LINKS = {"logit": special.expit, "cloglog": lambda zero: np.exp(-np.exp(-0.35 - 0.7 * zero))}


def covariates(seed):
    values = np.random.default_rng(seed).random((ROWS, 6))
    return pd.DataFrame(values, columns=["x1", "x2", "x3", "z1", "z2", "z3"])


def predictor(frame, part):
    return LEVELS[part] + sum(f(frame[x].to_numpy()) for (k, x), f in CURVES.items() if k == part)


def with_counts(frame, seed, zero, **model):
    key, base = jax.random.key(seed), predictor(frame, "base")
    return frame.assign(y=np.asarray(zj.sample(key, base, zero, **model)))


def hurdle_quantities(base, prob_zero):
    mean = (1 - prob_zero) * np.exp(base) / -np.expm1(-np.exp(base))
    return {"log μ": base, "chance of a zero": prob_zero, "mean": mean}


def against_ziplss(replicates):
    header("True link", "Quantity", "RMS error, zijax", "ziplss", "Ratio")
    designs = [covariates(seed) for seed in range(replicates)]
    base = np.array([predictor(each, "base") for each in designs])
    for name, link in LINKS.items():
        chances = np.array([link(predictor(each, "zero")) for each in designs])
        frames = [
            with_counts(each, seed, special.logit(chances[seed]), inflation="hurdle")
            for seed, each in enumerate(designs)
        ]
        formulas = "y ~ s(x1) + s(x2)", "s(z1) + s(z2)"
        fits = (zj.fit(" | ".join(formulas), each, inflation="hurdle") for each in frames)
        ours = np.array([fit.predict(which="linear") for fit in fits])
        theirs = with_mgcv(frames, "gam", "ziplss", formulas[0], f"~ {formulas[1]}").linear
        estimates = (
            hurdle_quantities(ours[..., 0], special.expit(ours[..., 1])),
            hurdle_quantities(theirs[..., 0], np.exp(-np.exp(theirs[..., 1]))),
        )
        for quantity, truth in hurdle_quantities(base, chances).items():
            a, b = (np.sqrt(np.mean((each[quantity] - truth) ** 2)) for each in estimates)
            row(name, quantity, f"{a:.4f}", f"{b:.4f}", f"{a / b:.2f}")


def one_calibration(seed, model):
    frame, dispersion = covariates(seed), {"dispersion": 1.0} if "family" in model else {}
    frame = with_counts(frame, seed, predictor(frame, "zero"), **model, **dispersion)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", zj.FitWarning)
        fit = zj.fit("y ~ s(x1) + s(x2) + s(x3) | s(z1) + s(z2) + s(z3)", frame, **model)
    found = {"converged": fit.converged}
    found["k"] = any("k is too small" in str(each.message) for each in caught)
    for (part, x), curve in CURVES.items():
        band = zj.inference.smooth_curve(fit, f"s({x})", part=part)
        truth = curve(band.index.to_numpy()) - curve(frame[x]).mean()
        found[x] = np.mean((band["lower"] < truth) & (truth < band["upper"]))
    rejected = fit.smooth_tests()["p_value"].droplevel("part") < 0.05
    return found | {"x3": rejected["s(x3)"], "z3": rejected["s(z3)"]}


def calibration(models, replicates):
    header("Model", "Converged", "Coverage: base", "zero", "Size: base", "zero", "k warnings")
    for name, model in models.items():
        rates = pd.DataFrame(one_calibration(seed, model) for seed in range(replicates)).mean()
        columns = ["converged"], ["x1", "x2"], ["z1", "z2"], ["x3"], ["z3"], ["k"]
        row(name, *(", ".join(f"{rates[k]:.3f}" for k in own) for own in columns))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", zj.FitWarning)
    if r_packages(["mgcv"]):
        against_ziplss(2 if quick else 50)
    models = {
        "Poisson mixture": {"inflation": "mixture"},
        "Poisson multiplicative": {"inflation": "multiplicative"},
        "negative binomial hurdle": {"inflation": "hurdle", "family": "negbin"},
    }
    calibration(models, 2 if quick else 200)


if __name__ == "__main__":
    main()
