"""Fits beside statsmodels, pscl and glmmTMB. Each row of a table comes from a fresh process.

python bench/fits/run.py [large] [scaling] [batch] [small] [--without TOOL ...] [--all] [--quick]
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import mean, median

from clock import timed
from worker import R_PACKAGES

FAMILIES = ("poisson", "negbin")
TYPES = ("mixture", "multiplicative", "hurdle", "additive")
WITHOUT_CACHE = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
WITHOUT_CACHE["ZIJAX_CACHE_DIR"] = ""
# The share of a batch that a rival fits. Its time is scaled up.
SHARES = {"statsmodels": 0.1, "pscl": 0.1, "glmmTMB": 0.02}


def measure(*arguments, **environment):
    command = [sys.executable, Path(__file__).with_name("worker.py"), *map(str, arguments)]
    options = {"env": WITHOUT_CACHE | environment, "text": True}
    process, output = timed(lambda: subprocess.check_output(command, **options))
    return {"process": process} | json.loads(output.splitlines()[-1])


def on_one_core(*arguments):
    """`measure`, held to one core where the system allows that."""
    if not hasattr(os, "sched_setaffinity"):
        return measure(*arguments)
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        return measure(*arguments)
    finally:
        os.sched_setaffinity(0, cores)


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def r_packages(names=R_PACKAGES):
    def present(name):
        command = ["Rscript", "-e", f"library({name})"]
        return subprocess.run(command, capture_output=True, check=False).returncode == 0

    return [name for name in names if shutil.which("Rscript") and present(name)]


def compiled(found):
    return median(found["times"][1:])


def our_times(found):
    return "zijax", f"{found['times'][0]:.1f} s", f"{compiled(found):.3f} s", ""


def their_times(tool, seconds, ours):
    return tool, f"{seconds:.1f} s", "", f"{seconds / compiled(ours):,.0f}"


def reached(found):
    return f"{found['peak']:,.0f}", f"{found['llf'][0]:.4f}"


def large(rows, rivals):
    header("One fit", "Tool", "First call", "Compiled", "Times slower", "Peak MB", "Log-likelihood")
    for family in FAMILIES:
        for inflation in TYPES:
            name, ours = f"{family} {inflation}", measure("zijax", "large", family, inflation, rows)
            row(name, *our_times(ours), *reached(ours))
            for tool in rivals if inflation == "mixture" else ():
                found = measure(tool, "large", family, rows)
                row(name, *their_times(tool, found["times"][0], ours), *reached(found))
    header("Floor", "Read the arrays once", "One log-likelihood")
    for family in FAMILIES:
        found = measure("zijax", "floor", family, "mixture", rows)
        row(family, f"{found['read']:.3f} s", f"{found['once']:.3f} s")


def scaling(sizes):
    header("Family", "Rows", "Compiled", "Per million rows", "Input MB", "Working MB", "Ratio")
    for family in FAMILIES:
        for rows in sizes:
            found = measure("zijax", "large", family, "mixture", rows)
            times = (f"{compiled(found):.3f} s", f"{compiled(found) / rows * 1e6:.3f} s")
            memory = (f"{found[name]:,.0f}" for name in ("input", "working"))
            row(family, f"{rows:,}", *times, *memory, f"{found['working'] / found['input']:.2f}")


def batch(fits, shares):
    """Returns the number of fits in which a rival's log-likelihood is the higher."""
    columns = ("First call", "Compiled", "Times slower", "Peak MB", "Mean log-likelihood")
    header("Batch", "Tool", *columns, "Fits")
    beaten = 0
    for family in FAMILIES:
        for inflation in TYPES:
            name, ours = f"{family} {inflation}", measure("zijax", "batch", family, inflation, fits)
            rest = f"{ours['peak']:,.0f}", f"{mean(ours['llf']):.4f}"
            row(name, *our_times(ours), *rest, f"{ours['converged']:,} converged")
            for tool, share in shares.items() if inflation == "mixture" else ():
                found = measure(tool, "batch", family, fits, round(share * fits))
                gaps = [a - b for a, b in zip(found["llf"], ours["llf"], strict=False)]
                higher = sum(gap > 1e-6 for gap in gaps)
                lower = sum(not gap > -1e-3 for gap in gaps)
                times = their_times(tool, mean(found["times"]) * fits, ours)
                verdict = f"of {len(gaps):,}, {higher} higher and {lower} lower"
                row(name, *times, f"{found['peak']:,.0f}", "", verdict)
                beaten += higher
    return beaten


def small(rounds, rivals):
    tasks = {}
    for family in FAMILIES:
        for inflation in TYPES:
            name = f"{family} {inflation}"
            tasks[name, "zijax"] = ("zijax", "small", family, inflation)
            if inflation == "mixture":
                tasks |= {(name, tool): (tool, "small", family) for tool in rivals}
    fresh, cached = ({key: [] for key in tasks} for _ in range(2))
    found = {key: measure(*task, 15 * rounds) for key, task in tasks.items()}
    # Taking turns keeps a drift in the machine's speed out of the ratios.
    for _ in range(rounds):
        for (name, tool), task in tasks.items():
            with tempfile.TemporaryDirectory() as folder:
                for runs in (fresh, cached) if tool == "zijax" else (fresh,):
                    runs[name, tool].append(measure(*task, 0, ZIJAX_CACHE_DIR=folder)["process"])

    columns = ("First process", "Second process", "Later fit, median", "Mean")
    header("Small fit", "Tool", *columns, "Peak MB", "Log-likelihood")
    for key, result in found.items():
        whole = (f"{median(runs[key]):.2f} s" if runs[key] else "" for runs in (fresh, cached))
        later = (f"{average(result['times'][1:]) * 1e3:.1f} ms" for average in (median, mean))
        row(*key, *whole, *later, *reached(result))


def main():
    tables = ["large", "scaling", "batch", "small"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; by default all")
    parser.add_argument("--without", nargs="+", default=[], choices=SHARES, help="skip rivals")
    parser.add_argument("--all", action="store_true", help="make the rivals fit a whole batch")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(tables):
        parser.error(f"no table is called {', '.join(sorted(unknown))}")
    tables, quick = options.tables or tables, options.quick
    rivals = [tool for tool in ("statsmodels", *r_packages()) if tool not in options.without]
    if "large" in tables:
        large(5000 if quick else 1_000_000, rivals)
    if "scaling" in tables:
        scaling([100_000] if quick else [1_000_000, 3_000_000, 10_000_000])
    if "small" in tables:
        small(1 if quick else 3, rivals)
    shares = {tool: 1 if options.all else SHARES[tool] for tool in rivals}
    if "batch" in tables and batch(200 if quick else 10_000, shares):
        raise SystemExit("A rival reached a higher log-likelihood in some fits of the batch.")


if __name__ == "__main__":
    main()
