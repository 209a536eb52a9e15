"""Single fits beside statsmodels, pscl and glmmTMB. Each figure comes from a fresh process.

python bench/single/run.py [large] [scaling] [small] [--without TOOL ...] [--quick]
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FAMILIES = ("poisson", "negbin")
TYPES = ("mixture", "multiplicative", "hurdle", "additive")
WITHOUT_CACHE = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}


def measure(*arguments, **environment):
    command = [sys.executable, Path(__file__).with_name("worker.py"), *map(str, arguments)]
    start = time.perf_counter()
    output = subprocess.check_output(command, env=WITHOUT_CACHE | environment, text=True)
    return json.loads(output.splitlines()[-1]) | {"process": time.perf_counter() - start}


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def r_packages():
    def present(name):
        command = ["Rscript", "-e", f"library({name})"]
        return subprocess.run(command, capture_output=True, check=False).returncode == 0

    return [name for name in ("pscl", "glmmTMB") if shutil.which("Rscript") and present(name)]


def large(rows, rivals):
    header("Model", "Tool", "First call", "Compiled", "Times slower", "Peak MB", "Log-likelihood")
    floors = {}
    for family in FAMILIES:
        for inflation in TYPES:
            ours = measure("large", "zijax", family, inflation, rows)
            results = {"zijax": ours}
            if inflation == "mixture":
                floors[family] = measure("large", "floor", family, inflation, rows)
                results |= {
                    tool: measure("large", tool, family, inflation, rows) for tool in rivals
                }
            for tool, found in results.items():
                times = (f"{found['first']:.2f} s", f"{found['time']:.3f} s" * (tool == "zijax"))
                ratio = f"{found['time'] / ours['time']:.0f}" * (tool != "zijax")
                rest = (f"{found['peak']:,.0f}", f"{found['llf']:.4f}")
                row(f"{family} {inflation}", tool, *times, ratio, *rest)
    header("Floor", "Read the arrays once", "One log-likelihood")
    for family, found in floors.items():
        row(family, f"{found['read']:.3f} s", f"{found['time']:.3f} s")


def scaling(sizes):
    header("Family", "Rows", "Compiled", "Per million rows", "Input MB", "Working MB", "Ratio")
    for family in FAMILIES:
        for rows in sizes:
            found = measure("large", "zijax", family, "mixture", rows)
            times = (f"{found['time']:.3f} s", f"{found['time'] / rows * 1e6:.3f} s")
            memory = (f"{found[name]:,.0f}" for name in ("input", "working"))
            row(family, f"{rows:,}", *times, *memory, f"{found['working'] / found['input']:.2f}")


def small(repeats):
    def fresh(*model, **environment):
        runs = (measure("small", *model, 0, **environment) for _ in range(repeats))
        return statistics.median(run["process"] for run in runs)

    header(
        "Model", "Tool", "Fresh process", "With a cache", "Later fit", "Peak MB", "Log-likelihood"
    )
    for family in FAMILIES:
        models = [("statsmodels", "mixture"), *(("zijax", inflation) for inflation in TYPES)]
        for tool, inflation in models:
            model, cached = (tool, family, inflation), ""
            with tempfile.TemporaryDirectory() as folder:
                cache = {
                    "JAX_COMPILATION_CACHE_DIR": folder,
                    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
                }
                found = measure("small", *model, 7 * repeats, **cache)
                if tool == "zijax" and inflation == "mixture":
                    cached = f"{fresh(*model, **cache):.2f} s"
            times = (f"{fresh(*model):.2f} s", cached, f"{found['time'] * 1e3:.1f} ms")
            row(
                f"{family} {inflation}",
                tool,
                *times,
                f"{found['peak']:,.0f}",
                f"{found['llf']:.4f}",
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["large", "scaling", "small"])
    parser.add_argument("--without", nargs="+", default=[], help="rivals to leave out")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    if "large" in options.tables:
        rivals = [tool for tool in ("statsmodels", *r_packages()) if tool not in options.without]
        large(5000 if options.quick else 1_000_000, rivals)
    if "scaling" in options.tables:
        scaling([100_000] if options.quick else [1_000_000, 3_000_000, 10_000_000])
    if "small" in options.tables:
        small(1 if options.quick else 3)


if __name__ == "__main__":
    main()
