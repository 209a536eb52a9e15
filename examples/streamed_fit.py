"""An exact fit to simulated insurance claims in many files, holding one file at a time."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import zijax as zj

REGIONS = {"east": 0.0, "north": 0.3, "south": -0.2, "west": 0.1}


def write_files(folder, files, rows):
    """Each file holds one region, so none of them could be fitted alone."""
    rng = np.random.default_rng(0)
    for number in range(files):
        region = list(REGIONS)[number % len(REGIONS)]
        age, years = rng.uniform(18, 80, rows).round(), rng.uniform(0.2, 3, rows).round(2)
        claims = rng.poisson(years * np.exp(0.5 - 0.01 * age + REGIONS[region]))
        never_claims = rng.logistic(size=rows) < -1.5 + 0.02 * age
        columns = {"claims": claims * ~never_claims, "age": age, "region": region, "years": years}
        pd.DataFrame(columns).to_csv(folder / f"claims-{number}.csv", index=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use few rows")
    files, rows = (4, 5000) if parser.parse_args().quick else (20, 100_000)

    with tempfile.TemporaryDirectory() as name:
        folder, passes = Path(name), []
        write_files(folder, files, rows)

        def chunks():
            passes.append(None)
            return map(pd.read_csv, sorted(folder.glob("*.csv")))

        formula = "claims ~ age + region | age"
        fit = zj.fit_stream(formula, chunks, inflation="mixture", exposure="years")

    print(fit.summary())
    print(f"\nThe files were read {len(passes)} times.")
    print("True base: 0.5, -0.01, 0.3, -0.2, 0.1. True zero: -1.5, 0.02.\n")
    print(fit.predict({"age": [25, 60], "region": ["north", "south"], "years": [1, 1]}))


if __name__ == "__main__":
    main()
