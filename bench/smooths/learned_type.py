"""Whether the learned type recovers a known one, and what it costs the base coefficients.

python bench/smooths/learned_type.py [--rows N] [--replicates N] [--quick]
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import zijax as zj

sys.path.append(str(Path(__file__).parents[1] / "fits"))
from run import header, row

BASE = np.array([0.0, 0.9, 0.3])  # π₀ then runs from about 0.002 to 0.87.
FORMULA = "y ~ x + w"
# logit π̃₀ from t = logit π₀, written out so that the data owe nothing to zijax.
TYPES = {
    "multiplicative": lambda t: t + 0.8,
    "mixture": lambda t: special.logit(0.25 + 0.75 * special.expit(t)),
    "hurdle": lambda t: -0.5 + 0 * t,
    "additive": lambda t: np.logaddexp(0, t) - 0.6,
    "wave": lambda t: t + 0.5 + np.sin(0.8 * (t + 1)),
}
# Only the positives tell a hurdle about the base, so it is consistent under any type.
RIVALS = {name: name for name in TYPES} | {"wave": "hurdle"}


def simulate(name, rows, seed):
    rng = np.random.default_rng([seed, [*TYPES].index(name)])
    x, w = rng.uniform(-2, 1.7, rows), rng.uniform(-1, 1, rows)
    mean = np.exp(BASE @ [np.ones(rows), x, w])
    is_zero = rng.logistic(size=rows) < TYPES[name](-np.log(np.expm1(mean)))
    positive = stats.poisson.ppf(rng.uniform(np.exp(-mean), 1), mean)
    return pd.DataFrame({"x": x, "w": w, "y": positive * ~is_zero})


def judge_type(name, data):
    """The learned fit, and how its curve compares with the truth."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", zj.FitWarning)
        fit = zj.fit(FORMULA, data, inflation="learned")
    band = zj.inference.type_curve(fit)
    t = band.index.to_numpy()
    truth = TYPES[name](t)
    return fit, {
        "converged": fit.converged,
        "doubted": any("cannot identify" in str(each.message) for each in caught),
        "edf": fit.edf.filter(like="curvature").sum(),
        "squared": np.mean((band["prob_zero"] - special.expit(truth)) ** 2),
        "coverage": np.mean((band["lower"] < truth - t) & (truth - t < band["upper"])),
    }


def base_cells(fits):
    """The bias, standard deviation and coverage of x's coefficient."""
    estimates, errors = np.array(fits).T
    gaps = estimates - BASE[1]
    covered = np.mean(np.abs(gaps) < stats.norm.ppf(0.975) * errors)
    return f"{gaps.mean():+.4f}", f"{gaps.std(ddof=1):.4f}", f"{covered:.3f}"


def study(name, rows, replicates):
    curves, slopes = [], {}
    for seed in range(replicates):
        data = simulate(name, rows, seed)
        fit, found = judge_type(name, data)
        curves.append(found)
        others = dict.fromkeys([RIVALS[name], "hurdle", "mixture"])
        fits = {"learned": fit} | {k: zj.fit(FORMULA, data, inflation=k) for k in others}
        for kind, each in fits.items():
            slopes.setdefault(kind, []).append((each.params["base", "x"], each.bse["base", "x"]))
    return pd.DataFrame(curves).mean(), slopes


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=5000)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
    options = parser.parse_args()
    warnings.simplefilter("ignore", zj.FitWarning)
    header("Truth", "Converged", "Not identified", "Spline's edf", "RMS error of π̃₀", "Coverage")
    slopes = {}
    for name in TYPES:
        means, slopes[name] = study(name, options.rows, 2 if options.quick else options.replicates)
        rates = (f"{means[k]:.3f}" for k in ("converged", "doubted"))
        error = f"{np.sqrt(means['squared']):.4f}"
        row(name, *rates, f"{means['edf']:.2f}", error, f"{means['coverage']:.3f}")
    header("Truth", "Fitted type", "Bias of the slope", "Its standard deviation", "Coverage")
    for name, own in slopes.items():
        for kind, fits in own.items():
            row(name, kind, *base_cells(fits))


if __name__ == "__main__":
    main()
