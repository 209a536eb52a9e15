"""Maximum likelihood, Cox–Snell and Firth in small samples, for docs/studies.md."""

import argparse
import warnings

import numpy as np
import pandas as pd

import zijax as zj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--replicates", type=int, default=2000)
replicates = parser.parse_args().replicates

rng = np.random.default_rng(0)
DESIGN = pd.DataFrame({"x": rng.normal(size=50), "z": rng.normal(size=50), "g": np.arange(50) % 2})
MODELS = {"ml": {}, "cox_snell": {"correction": "cox_snell"}, "firth": {"correction": "firth"}}
STUDIES = {
    "logistic": {
        "formula": "~ x + g",
        "params": {"base": [0, 1, 2]},
        "family": "binomial",
        "inflation": "none",
        "trials": 1,
        "sizes": 30,
    },
    "hurdle": {
        "formula": "~ x | g",
        "params": {"base": [0.7, 0.4], "zero": [-0.5, -1.5]},
        "inflation": "hurdle",
    },
    "mixture": {
        "formula": "~ x | z",
        "params": {"base": [0.7, 0.4], "zero": [-1, 0.5]},
        "inflation": "mixture",
    },
    "negbin": {
        "formula": "~ x",
        "params": {"base": [0.7, 0.4], "dispersion": [1]},
        "family": "negbin",
        "inflation": "none",
    },
}

warnings.simplefilter("ignore", zj.FitWarning)
for name, settings in STUDIES.items():
    options = {"models": MODELS, "replicates": replicates, "seed": 0, "progress": False}
    result = zj.studies.study(design=DESIGN, **settings, **options)
    columns = ["model", "part", "term", "truth", "used", "bias", "bias_mcse", "rmse", "coverage"]
    table = result.tidy()[columns].round(3).to_string(index=False)
    print(name, table, result.counts, sep="\n", end="\n\n", flush=True)
