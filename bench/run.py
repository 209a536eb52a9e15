"""Run every timed benchmark, print its tables as Markdown, and draw the README's chart.

    python bench/run.py [--no-r] [--quick] [--chart FILE]
    python bench/run.py --redraw docs/benchmarks.md

Run nothing else meanwhile. Each script can also be run alone.
"""

import argparse
import itertools
import os
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).parent
SCRIPTS = (
    "fits/genes.py",
    "fits/fastest.py",
    "fits/run.py",
    "mixed/speed.py",
    "wide.py",
    "smooths/speed.py",
    "lasso.py",
    "nuts.py",
    "sparse.py",
    "families.py",
)
NAMES = {"poisson": "Poisson", "negbin": "negative binomial"}
TASKS = {"One fit": "One fit, 1,000,000 rows", "Batch": "10,000 fits, 500 rows"}
GENES = {"mixture": "mixture", "hurdle": "hurdle", "none": "no inflation"}
COLOURS = {"zijax": "#0072b2"}


def run(script, flags, failed):
    """A script's tables. If it fails or misses a target, it joins `failed`."""
    print(f"\n## {script}", flush=True)
    lines = []
    command = [sys.executable, HERE / script, *flags]
    # A first call is timed with nothing compiled beforehand.
    environment = os.environ | {"ZIJAX_CACHE_DIR": "", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    if process.returncode:
        failed.append(script)
    return "".join(lines) + "\n"


def table_rows(markdown, column):
    """The rows, as dicts, of every table that has this column."""
    for is_table, lines in itertools.groupby(markdown.splitlines(), lambda line: line[:1] == "|"):
        if is_table:
            header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
            if column in header:
                yield from (dict(zip(header, row, strict=True)) for row in rows)


def number(cell):
    return float(cell.split()[0].replace(",", ""))


def seconds_in(cell):
    return number(cell) / (1000 if cell.endswith("ms") else 1)


def with_edi(markdown, task, family):
    """zijax and the quicker of edi-kernels' optimisers, which were timed in turn."""
    for row in table_rows(markdown, "L-BFGS"):
        if (row["Mixture"], row["Family"]) == (task, family):
            quicker = min(seconds_in(row["L-BFGS"]), seconds_in(row["Newton"]))
            return {"zijax": seconds_in(row["zijax"]), "edi-kernels": quicker}
    return {}


def panels(markdown):
    """For each task, the seconds that each tool takes."""
    for kind, name in GENES.items():
        rows = [
            r for r in table_rows(markdown, "Genes") if r["Genes"] == kind and "+" in r["Terms"]
        ]
        # The slowest first, so that a tool with two rows is drawn at its quicker one.
        rows.sort(key=lambda row: -number(row["ms a gene"]))
        times = {row["Tool"].split(",")[0]: number(row["ms a gene"]) for row in rows}
        if times:
            yield f"Per 1,000 real genes\n{name}", dict(reversed(times.items()))
    for column, title in TASKS.items():
        for family, name in NAMES.items():
            rows = [r for r in table_rows(markdown, column) if r[column] == f"{family} mixture"]
            times = {row["Tool"]: number(row["Compiled"] or row["First call"]) for row in rows}
            yield f"{title}\n{name}", times | with_edi(markdown, column, family)
    for family, name in NAMES.items():
        if times := with_edi(markdown, "Small fit", family):
            yield f"One fit from arrays, 915 rows\n{name}", times
    mixed = table_rows(markdown, "Log-likelihood, less zijax's")
    times = {r["Tool"]: seconds_in(r["Compiled"]) for r in mixed if r["Task"] == "visits, plain"}
    times.pop("zijax, no groups", None)
    yield "An intercept for each of 6,127 people\nnegative binomial", times
    samplers = list(table_rows(markdown, "Bulk ESS/s"))[:2]
    times = {row["Sampler"].split(",")[0]: 1000 / number(row["Bulk ESS/s"]) for row in samplers}
    yield "Per 1,000 effective draws\nPoisson", times


def draw(markdown, path):
    figure, axes = plt.subplots(figsize=(8, 9.6), layout="constrained")
    position, centres, titles = 0.0, [], []
    for title, times in panels(markdown):
        centres.append(position + (len(times) - 1) / 2)
        titles.append(title)
        for tool, seconds in sorted(times.items(), key=lambda each: each[1]):
            axes.plot(seconds, position, "o", color=COLOURS.get(tool.split(",")[0], "0.45"))
            label = f"{tool}, {seconds:.2g} s" if seconds < 10 else f"{tool}, {seconds:,.0f} s"
            offset = {"xytext": (7, 0), "textcoords": "offset points", "va": "center"}
            axes.annotate(label, (seconds, position), fontsize=9, **offset)
            position += 1
        axes.axhline(position - 0.2, color="0.85", linewidth=0.8)
        position += 0.6
    axes.set(xscale="log", xlim=(3e-4, 100_000), ylim=(position - 0.8, -0.8))
    axes.set_xlabel("Seconds on two CPU cores. Fits are timed once compiled; sampling includes it.")
    axes.set_yticks(centres, titles, fontsize=9)
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--no-r", action="store_true", help="leave R out of the main tables")
    parser.add_argument("--quick", action="store_true", help="small sizes, and no chart")
    parser.add_argument("--chart", type=Path, default=HERE.parent / "docs" / "speed.png")
    parser.add_argument("--redraw", type=Path, help="only draw, from the tables in this file")
    options, failed = parser.parse_args(), []
    if options.redraw:
        markdown = options.redraw.read_text("utf-8")
    else:
        flags = {script: ["--quick"] * options.quick for script in SCRIPTS}
        flags["fits/run.py"] += ["--without", "pscl", "glmmTMB"] * options.no_r
        for script in ("mixed/speed.py", "smooths/speed.py", "lasso.py"):
            flags[script] += ["--no-peers"] * options.no_r
        markdown = "".join(run(script, flags[script], failed) for script in SCRIPTS)
    if failed:
        raise SystemExit(f"These failed: {', '.join(failed)}. The chart is unchanged.")
    if not options.quick:
        draw(markdown, options.chart)


if __name__ == "__main__":
    main()
