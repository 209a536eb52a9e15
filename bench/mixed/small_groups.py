"""Bias and coverage with small groups and many zeros, under Laplace and under the default.

python bench/mixed/small_groups.py [--replicates 500]
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import zijax as zj

sys.path.append(str(Path(__file__).parents[1] / "fits"))
from run import header, row

# Groups, rows in each, the base intercept, the standard deviation, and the type.
SETTINGS = [
    (500, 3, -1.5, 1.5, "mixture"),
    (500, 3, -1.0, 1.0, "hurdle"),
    (150, 10, -1.0, 1.0, "mixture"),
]
TERMS = [("base", "Intercept"), ("base", "x"), ("zero", "Intercept"), ("base", "sd(g)")]


def simulate(groups, size, level, deviation, inflation, replicates):
    rows = groups * size
    design = pd.DataFrame(
        {"x": np.random.default_rng(0).normal(size=rows), "g": np.arange(rows) // size}
    )
    zero = -1.0 if inflation == "mixture" else 0.5
    return zj.studies.study(
        "~ x + (1 | g)",
        design,
        params={"base": {"Intercept": level, "x": 0.5, "sd(g)": deviation}, "zero": [zero]},
        inflation=inflation,
        models={"Laplace": {"quadrature": 1}, "default": {}},
        replicates=replicates,
        seed=0,
        progress=False,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=500)
    replicates = parser.parse_args().replicates
    warnings.simplefilter("ignore", zj.FitWarning)  # The table counts the statuses.
    labels = (f"{part}: {term}" for part, term in TERMS)
    header("Model", "Groups × rows", "Truth", "Integration", "Converged", *labels)
    for groups, size, level, deviation, inflation in SETTINGS:
        found = simulate(groups, size, level, deviation, inflation, replicates)
        table = found.tidy().set_index(["model", "part", "term"]).sort_index()
        for (model, _), converged in found.counts["converged"].items():
            measures = (table.loc[model, part, term] for part, term in TERMS)
            cells = (f"{each.bias:+.3f}, {100 * each.coverage:.0f}%" for each in measures)
            setting = inflation, f"{groups} × {size}", f"{level:g}, sd {deviation:g}"
            row(*setting, model, f"{converged:,}", *cells)


if __name__ == "__main__":
    main()
