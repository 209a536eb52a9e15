"""Time and peak memory for a Poisson mixture of 1,000,000 rows with a factor of 50,000 levels.

Each time is the least of a few calls of `fit` and `bse`, once compiled, and includes reading the
formula. The peak is the whole process's, so it includes the data, JAX and compilation. A second
table shows the bias from short panels.
"""

import argparse
import os
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd

import zijax as zj

LIMIT_GB, LIMIT_RATIO = 2.0, 20.0
PLAIN, WIDE = "y ~ x1 + x2 + x3 | z", "y ~ x1 + x2 + x3 + C(firm) | z"


def simulate(rows, levels):
    rng = np.random.default_rng(0)
    firm, effects = rng.integers(levels, size=rows), rng.normal(0.5, 0.7, levels)
    x1, x2, x3, z = rng.normal(size=(4, rows))
    x1 += 0.5 * effects[firm]
    counts = rng.poisson(np.exp(effects[firm] + 0.3 * x1 - 0.2 * x2 + 0.1 * x3))
    y = counts * (rng.logistic(size=rows) > -1 + 0.5 * z)
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "x3": x3, "z": z, "firm": firm})


def peak_gb():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def measure(formula, frame, repeats):
    """Prints a row of the table, and returns the time once compiled."""
    times = []
    for _ in range(1 + repeats):
        began = np.array([time.perf_counter(), time.process_time()])
        fit = zj.fit(formula, frame, inflation="mixture")
        slope, error = fit.params["base", "x1"], fit.bse["base", "x1"]
        times.append([time.perf_counter(), time.process_time()] - began)
    seconds, processor = np.min(times[1:], axis=0)
    print(
        f"| {len(frame):,} | {len(fit.params):,} | {times[0][0]:.2f} s | {seconds:.2f} s "
        f"| {processor:.2f} s | {peak_gb():.2f} GB | {slope:.4f} ({error:.4f}) | {fit.status} |"
    )
    return seconds


def short_panels(rows):
    """Prints the estimates from panels of a few lengths, with their standard errors."""
    print("\n| Rows a level | x1 (0.3) | zero: Intercept (−1) | zero: z (0.5) | x1, no inflation |")
    print("| --- " * 5 + "|")
    for length in (3, 5, 10, 20, 100):
        frame = simulate(rows, rows // length)
        mixture = zj.fit(WIDE, frame, inflation="mixture")
        plain = zj.fit(WIDE.partition("|")[0], frame, inflation="none")
        plain = zj.inference.with_covariance(plain, cluster="firm")
        terms = [("base", "x1"), ("zero", "Intercept"), ("zero", "z")]
        shown = [*((mixture, term) for term in terms), (plain, terms[0])]
        cells = (f"{fit.params[term]:.3f} ({fit.bse[term]:.3f})" for fit, term in shown)
        print(f"| {length} | {' | '.join(cells)} |".replace("-", "−"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="1,000 levels on 20,000 rows alone")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    os.environ["ZIJAX_CACHE_DIR"] = ""  # It would hide the cost of a first call.
    warnings.simplefilter("ignore", zj.FitWarning)
    print("| Rows | Coefficients | First call | Compiled | CPU | Peak | x1 (truly 0.3) | Status |")
    print("| --- " * 8 + "|")
    measure(WIDE, simulate(20_000, 1000), arguments.repeats)
    if arguments.quick:
        return
    frame = simulate(1_000_000, 50_000)
    plain, wide = (measure(formula, frame, arguments.repeats) for formula in (PLAIN, WIDE))
    print(f"\nThe factor multiplies the time by {wide / plain:.1f}.")
    missed = peak_gb() >= LIMIT_GB or wide > LIMIT_RATIO * plain
    short_panels(100_000)
    if missed:
        raise SystemExit(f"The targets are {LIMIT_GB:g} GB and {LIMIT_RATIO:g} times.")


if __name__ == "__main__":
    main()
