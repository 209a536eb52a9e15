"""Coverage of 95% Wald intervals under regular true models, and the effect of bias correction."""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd

import zijax as zj

FORMULA = "~ x | z"
REGULAR = [
    ("poisson", "multiplicative", {"base": [0.7, 0.4], "zero": [0.8, 0.5]}),
    ("poisson", "mixture", {"base": [1.0, 0.4], "zero": [-0.5, 0.5]}),
    ("poisson", "hurdle", {"base": [0.7, 0.4], "zero": [-0.4, 0.5]}),
    ("poisson", "additive", {"base": [0.7, 0.4], "zero": [-0.6, 0.5]}),
    ("negbin", "hurdle", {"base": [1.5, 0.4], "zero": [-0.8, 0.5], "dispersion": [0.5]}),
]
SMALL = (*REGULAR[0], 50)

rng = np.random.default_rng(0)
DESIGN = pd.DataFrame({"x": rng.normal(size=1000), "z": rng.normal(size=1000)})


def header(*names):
    print(f"\n| {' | '.join(names)} |\n" + "| --- " * len(names) + "|")


def run(family, inflation, params, **options):
    model = {"family": family, "inflation": inflation}
    return zj.studies.study(FORMULA, DESIGN, params=params, progress=False, **model, **options)


def coverage(cases, replicates):
    error = np.sqrt(0.95 * 0.05 / replicates)
    print(f"{replicates:,} replicates of 1,000 rows; the Monte Carlo error is {error:.4f}.")
    header("Model", "Converged", "Coverage of each coefficient", "Largest gap, in errors")
    for seed, (family, inflation, params) in enumerate(cases):
        result = run(family, inflation, params, replicates=replicates, seed=seed)
        rates = result.tidy()["coverage"]
        print(
            f"| {family}, {inflation} | {result.counts['converged'].sum():,} "
            f"| {', '.join(f'{rate:.3f}' for rate in rates)} "
            f"| {(rates - 0.95).abs().max() / error:.1f} |",
            flush=True,
        )


def bootstrap_biases(family, inflation, params, size, replicates):
    """The bootstrap's estimate of the bias, in each of some simulated data sets."""
    design, model = DESIGN[:size], {"family": family, "inflation": inflation}
    X, Z = (np.column_stack([np.ones(size), design[name]]) for name in ("x", "z"))
    at = (X @ params["base"], Z @ params["zero"])
    Y = np.asarray(zj.sample(jax.random.key(1), *at, shape=(replicates, size), **model))
    fits = (zj.fit_arrays(y, X, Z, **model) for y in Y)
    options = {"method": "bootstrap", "replicates": 500, "progress": False}
    return pd.DataFrame(
        zj.studies.correct_bias(fit, seed=seed, **options)["bias"]
        for seed, fit in enumerate(fits)
        if fit.converged
    )


def correction(replicates, bootstrapped):
    family, inflation, params, size = SMALL
    models = {"plain": {}, "corrected": {"correction": "cox_snell"}}
    result = run(
        family, inflation, params, models=models, sizes=size, replicates=replicates, seed=0
    )
    plain, corrected = (table for _, table in result.tidy().groupby("model", sort=False))
    # The corrected estimate's bias is the plain one's, less the mean correction.
    found = bootstrap_biases(*SMALL, bootstrapped)
    columns = [
        (plain["bias"], plain["bias_mcse"]),
        (corrected["bias"], corrected["bias_mcse"]),
        (
            plain["bias"] - found.mean().to_numpy(),
            np.hypot(plain["bias_mcse"], found.sem().to_numpy()),
        ),
    ]
    print(
        f"\nBias (Monte Carlo error) at {size} rows for {family}, {inflation}: "
        f"{corrected['used'].min():,} of {replicates:,} replicates, and {len(found)} bootstraps."
    )
    header("Coefficient", "Truth", "Uncorrected", "Cox–Snell", "Bootstrap")
    for at, row in enumerate(plain.itertuples()):
        cells = (f"{bias.iloc[at]:+.4f} ({error.iloc[at]:.4f})" for bias, error in columns)
        print(f"| {row.part}: {row.term} | {row.truth:g} | {' | '.join(cells)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
    warnings.simplefilter("ignore", zj.FitWarning)
    if parser.parse_args().quick:
        coverage(REGULAR[:1], 200)
        correction(200, 3)
    else:
        coverage(REGULAR, 5000)
        correction(10_000, 100)


if __name__ == "__main__":
    main()
