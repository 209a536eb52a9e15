"""Time one fit of each family beside glmmTMB, on the same simulated data.

    python bench/families.py [--quick] [FAMILY ...]

Each family has a fresh process and no cache on disk, so zijax's first call traces and compiles.
"Compiled" is the median of three later calls. glmmTMB's time is one call, with its standard errors,
after R has loaded and warmed up. It runs through Rscript, and its columns are empty where that, the
package or the family is missing.
"""

import argparse
import multiprocessing
import os
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

import zijax as zj

TRIALS = 20
BASE, ZERO = "x1 + x2 + x3 + x4", "x1 + x2"


class Row(NamedTuple):
    family: str
    inflation: str
    peer: str | None
    draw: Callable
    """Base responses, from a generator and the means."""
    rows: int = 5000


def _poisson(rng, mean):
    return rng.poisson(mean)


def _negbin(rng, mean):
    return rng.negative_binomial(2, 2 / (2 + mean))


def _negbin1(rng, mean):
    return rng.negative_binomial(mean, 0.5)


def _binomial(rng, odds):
    return rng.binomial(TRIALS, odds / (odds + 4))


def _betabinomial(rng, odds):
    return rng.binomial(TRIALS, _beta(rng, odds))


def _tweedie(rng, mean):
    return rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2)


def _beta(rng, odds):
    return rng.beta(8 * odds / (odds + 4), 32 / (odds + 4))


# The generalised, Conway–Maxwell and double Poissons get counts with twice the Poisson variance.
TABLE = [
    Row("poisson", "mixture", "poisson()", _poisson),
    Row("poisson", "hurdle", "truncated_poisson()", _poisson),
    Row("pseudopoisson", "none", None, _poisson),
    Row("geometric", "mixture", None, lambda rng, mean: rng.geometric(1 / (1 + mean)) - 1),
    Row("negbin", "mixture", "nbinom2()", _negbin),
    Row("negbin1", "mixture", "nbinom1()", _negbin1),
    Row("genpoisson", "mixture", "genpois()", _negbin1),
    Row("compoisson", "mixture", "compois()", _negbin1, rows=500),
    Row("doublepoisson", "mixture", None, _negbin1, rows=500),
    Row("binomial", "mixture", "binomial()", _binomial),
    Row("betabinomial", "mixture", "betabinomial()", _betabinomial),
    Row("tweedie", "mixture", "tweedie()", _tweedie),
    Row("gamma", "hurdle", 'ziGamma("log")', lambda rng, mean: rng.gamma(2, mean / 2)),
    Row("invgauss", "hurdle", None, lambda rng, mean: rng.wald(mean, 4)),
    Row("lognormal", "hurdle", None, lambda rng, mean: rng.lognormal(np.log(mean))),
    Row("beta", "hurdle", "beta_family()", _beta),
    Row("normal", "none", "gaussian()", lambda rng, mean: rng.normal(np.log(mean))),
]


def simulate(row, rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 4))
    y = row.draw(rng, np.exp(1.2 + x @ [0.3, -0.2, 0.1, 0.0]))
    if row.inflation != "none":
        y = np.where(rng.random(rows) < expit(-0.8 + x[:, :2] @ [0.5, -0.4]), 0, y)
    return pd.DataFrame(x, columns=["x1", "x2", "x3", "x4"]).assign(y=y)


def time_zijax(family, inflation, data):
    jax.config.update("jax_enable_compilation_cache", False)
    formula = f"y ~ {BASE}" + ("" if inflation == "none" else f" | {ZERO}")
    trials = TRIALS if family.endswith("binomial") else None
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        fit = zj.fit(formula, data, family=family, inflation=inflation, trials=trials)
        seconds.append(time.perf_counter() - start)
    assert fit.converged
    return (
        seconds[0],
        statistics.median(seconds[1:]),
        fit.llf if family != "pseudopoisson" else np.nan,
    )


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def time_glmmtmb(jobs):
    """The seconds and log-likelihood of each job, from one R process. NaN where a fit fails."""
    missing = [(np.nan, np.nan)] * len(jobs)
    if shutil.which("Rscript") is None:
        return missing
    lines = [
        'if (!requireNamespace("glmmTMB", quietly = TRUE)) quit(status = 3)',
        "library(glmmTMB)",
        "invisible(glmmTMB(count ~ mined, Salamanders, poisson))",
        "report <- function(fit) {",
        "  seconds <- system.time(llf <- tryCatch(fit$fit$objective, error = function(e) NaN))",
        '  cat(sprintf("%.6f %.10f\\n", seconds[["elapsed"]], -llf))',
        "}",
    ]
    with tempfile.TemporaryDirectory() as folder:
        for index, (row, data) in enumerate(jobs):
            if row.peer is None:
                lines.append('cat("NaN NaN\\n")')
                continue
            data.to_csv(Path(folder, f"{index}.csv"), index=False)
            response = f"cbind(y, {TRIALS} - y)" if row.family.endswith("binomial") else "y"
            zero = "0" if row.inflation == "none" else ZERO
            lines.append(f'd <- read.csv("{index}.csv")')
            lines.append(
                f"report(glmmTMB({response} ~ {BASE}, d, {row.peer}, ziformula = ~{zero}))"
            )
        Path(folder, "run.R").write_text("\n".join(lines))
        done = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True)
    if done.returncode == 3:
        return missing
    if done.returncode:
        raise RuntimeError(f"R failed:\n{done.stderr}")
    return [tuple(map(float, line.split())) for line in done.stdout.splitlines()]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="200 rows, and one family by default")
    parser.add_argument("families", nargs="*", metavar="FAMILY")
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - {row.family for row in TABLE}:
        parser.error(f"no row for {', '.join(sorted(unknown))}")
    # A cache on disk would hide the cost of a first call.
    os.environ["ZIJAX_CACHE_DIR"] = ""
    wanted = arguments.families or (["gamma"] if arguments.quick else [row.family for row in TABLE])
    chosen = [row for row in TABLE if row.family in wanted]
    jobs = [(row, simulate(row, 200 if arguments.quick else row.rows)) for row in chosen]
    print("| Family | Type | Rows | First call | Compiled | glmmTMB | Ratio | Log-likelihood gap |")
    print("| --- " * 8 + "|")
    for (row, data), (their_time, their_llf) in zip(jobs, time_glmmtmb(jobs), strict=True):
        first, later, llf = in_fresh_process(time_zijax, row.family, row.inflation, data)
        theirs = f"{their_time * 1e3:,.0f} ms | {their_time / later:.1f} | {llf - their_llf:.0e}"
        print(
            f"| {row.family} | {row.inflation} | {len(data):,} | {first:.1f} s "
            f"| {later * 1e3:,.0f} ms | {' | | ' if np.isnan(their_time) else theirs} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
