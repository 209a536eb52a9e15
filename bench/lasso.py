"""The lasso's path timed against glmnet, and the coverage of intervals after selection."""

import argparse
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import special

import zijax as zj

SHAPES = [(1_000, 20), (200, 1_000), (10_000, 100)]
STRONG, WEAK, COLUMNS, ROWS = 0.4, 0.08, 20, 300


def header(*names):
    print(f"\n| {' | '.join(names)} |\n" + "| --- " * len(names) + "|")


def median_time(function, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return np.median(times)


def has_glmnet():
    command = ["Rscript", "-e", "library(glmnet)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def with_glmnet(y, x, lambdas, folds):
    """Its three times, and its coefficients at the default threshold and at a tight one."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {"y": y, "x": x, "lambda": lambdas, "folds": folds + 1}.items():
            np.asarray(values, float).tofile(Path(folder) / name)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), folder]
        times = map(float, subprocess.check_output(command, text=True).split())
        paths = [np.fromfile(Path(folder) / name) for name in ("default", "tight")]
    return *times, *(each.reshape(len(lambdas), -1) for each in paths)


def time_one(rows, columns, repeats, peers):
    rng = np.random.default_rng(0)
    # Every pair of columns has a correlation of 0.3, and five have an effect.
    x = 0.3**0.5 * rng.normal(size=(rows, 1)) + 0.7**0.5 * rng.normal(size=(rows, columns))
    y = rng.poisson(np.exp(0.5 + x[:, :5] @ [0.4, -0.4, 0.3, -0.2, 0.1]))
    design, folds = np.column_stack([np.ones(rows), x]), np.arange(rows) % 10

    def path(criterion):
        return zj.lasso_path(y, design, inflation="none", criterion=criterion, folds=folds)

    ours = path("bic")
    plain, validated = (median_time(lambda k=k: path(k), repeats) for k in ("bic", "cv"))
    if not peers:
        print(f"| {rows:,} × {columns:,} | {plain:.3g} s | | | {validated:.3g} s | | |", flush=True)
        return
    *theirs, default, tight = with_glmnet(y, x, ours.table.index / rows, folds)
    times = [f"{each:.3g} s" for each in (plain, *theirs[:2], validated, theirs[2])]
    gaps = [f"{np.abs(ours.params.to_numpy() - each).max():.0e}" for each in (default, tight)]
    print(f"| {rows:,} × {columns:,} | {' | '.join(times)} | {'; '.join(gaps)} |", flush=True)


def speed(shapes, repeats, peers):
    print("A Poisson path of 50 values of λ, once compiled, and its cross-validation in 10 folds.")
    names = "Path", "glmnet", "glmnet, thresh=1e-14", "Cross-validation", "cv.glmnet"
    header("Rows × columns", *names, "Largest gap from each glmnet")
    for rows, columns in shapes:
        time_one(rows, columns, repeats, peers)


def draw(rng, truth):
    x = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, COLUMNS))])
    return rng.poisson(np.exp(x @ truth)) * (rng.random(ROWS) > special.expit(-1)), x


def coverage(replicates):
    """Two strong effects, four weak ones and fourteen of none, in a Poisson mixture."""
    truth = np.array([0.7, STRONG, -STRONG, *[WEAK, -WEAK] * 2, *[0] * (COLUMNS - 6)])
    rng, found = np.random.default_rng(0), []
    for _ in range(replicates):
        (y, x), (new_y, new_x) = draw(rng, truth), draw(rng, truth)
        lasso = zj.lasso_path(y, x, inflation="mixture", criterion="bic", lambdas=20).best
        chosen = lasso.params["base"].to_numpy() != 0
        refit = zj.inference.refit_selected(lasso)
        fresh = zj.fit_arrays(new_y, new_x[:, chosen], inflation="mixture")
        limits = (fit.conf_int().loc["base"].to_numpy().T for fit in (refit, fresh))
        covers = [(lower <= truth[chosen]) & (truth[chosen] <= upper) for lower, upper in limits]
        size = refit.params["base"].abs()
        found.append(np.column_stack([np.abs(truth[chosen]), size, *covers])[1:])
    found = np.concatenate(found)
    print(f"\n{replicates:,} replicates of {ROWS} rows, with λ chosen by BIC.")
    names = "Selected", "Mean size in the refit", "Coverage of the refit", "Coverage on new rows"
    header("True size", *names)
    for size in (STRONG, WEAK, 0):
        own = found[found[:, 0] == size]
        share = len(own) / replicates / np.count_nonzero(np.abs(truth) == size)
        mean, same, fresh = own[:, 1:].mean(axis=0)
        print(f"| {size:g} | {share:.0%} | {mean:.3f} | {same:.0%} | {fresh:.0%} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=["speed", "coverage"], nargs="?", default="speed")
    parser.add_argument("--shape", type=int, nargs=2, action="append", help="rows and columns")
    parser.add_argument("--quick", action="store_true", help="only the smallest shape")
    parser.add_argument("--no-peers", action="store_true", help="leave glmnet out")
    parser.add_argument("--repeats", type=int, default=3, help="of each of zijax's times")
    parser.add_argument("--replicates", type=int, default=500)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", zj.FitWarning)
    if arguments.which == "speed":
        shapes = arguments.shape or (SHAPES[:1] if arguments.quick else SHAPES)
        speed(shapes, arguments.repeats, not arguments.no_peers and has_glmnet())
    else:
        coverage(arguments.replicates)
