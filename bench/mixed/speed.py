"""Mixed models beside glmmTMB and GPBoost. Each zijax figure comes from a fresh process.

[ZIJAX_KANG_NPZ=kang.npz] python bench/mixed/speed.py [TASK ...] [--no-peers] [--quick]
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from statistics import median

import numpy as np
from speed_tasks import TASKS, responses, scaling_task

sys.path.append(str(Path(__file__).parents[1] / "fits"))
from clock import peak_megabytes, timed
from run import WITHOUT_CACHE, header, r_packages, row

GENES_FOR_GLMMTMB = 20  # It fits every twentieth gene, and its time is scaled up.


def with_zijax(task, frame, quadrature):
    """A function that fits every response from the formula, and gives the log-likelihoods."""
    import zijax as zj

    names, options = responses(frame), task.options
    formula = task.formula(grouped=quadrature != "none")
    options |= {"quadrature": 1} if quadrature == "1" else {}

    def fit():
        if len(names) == 1:
            found = zj.fit(f"{names[0]} ~ {formula}", frame, **options)
        else:
            found = zj.fit_many(f"~ {formula}", frame, responses=names, progress=False, **options)
        assert found.bse.shape == found.params.shape
        return np.atleast_1d(found.llf).tolist()

    return fit


def with_gpboost(_, frame):
    """The plain model of the visits. Its design is built beforehand, and is not timed."""
    import gpboost

    columns = [np.ones(len(frame)), frame.age / 10, frame.female, frame.hhninc, frame.outwork]
    design, y, codes = np.column_stack(columns), frame.y_visits.to_numpy(), frame.id.to_numpy()

    def fit():
        model = gpboost.GPModel(group_data=codes, likelihood="negative_binomial")
        model.fit(y=y, X=design)
        assert len(model.get_coef(std_err=True)) == 2
        return [-model.get_current_neg_log_likelihood()]

    return fit


def work(name, tool, rounds):
    task = scaling_task(int(name)) if name.isdigit() else TASKS[name]
    frame = task.data()
    fit = with_gpboost(task, frame) if tool == "gpboost" else with_zijax(task, frame, tool)
    warnings.simplefilter("ignore")
    times, llf = zip(*(timed(fit) for _ in range(1 + int(rounds))), strict=True)
    found = {"first": times[0], "seconds": median(times[1:] or times), "llf": llf[-1]}
    print(json.dumps(found | {"peak": peak_megabytes()}))


def measure(*arguments):
    command = [sys.executable, __file__, "--work", *map(str, arguments)]
    return json.loads(
        subprocess.check_output(command, env=WITHOUT_CACHE, text=True).splitlines()[-1]
    )


def with_glmmtmb(task):
    frame = task.data()
    names = responses(frame)
    chosen = names[::GENES_FOR_GLMMTMB]
    model = f"{task.terms} + {task.groups}", f"~ {task.zero or 0}", task.family
    with tempfile.TemporaryDirectory() as folder:
        frame.drop(columns=list(set(names) - set(chosen))).to_csv(file := Path(folder) / "data.csv")
        command = ["Rscript", Path(__file__).with_suffix(".R"), file, *model, *chosen]
        seconds, llf = np.loadtxt(
            subprocess.check_output(command, text=True).splitlines(), ndmin=2
        ).T
    return {"seconds": seconds.mean() * len(names), "llf": llf}


def peer_row(name, tool, theirs, ours):
    gaps = np.subtract(theirs["llf"], ours["llf"][::GENES_FOR_GLMMTMB])
    gap = f"{gaps[0]:+.1e}"
    if len(gaps) > 1:
        gap = f"higher in {np.sum(gaps > 1e-3)}, lower in {np.sum(~(gaps > -1e-3))} of {len(gaps)}"
    ratio = theirs["seconds"] / ours["seconds"]
    row(name, tool, "", f"{theirs['seconds']:,.3f} s", f"{ratio:,.{int(ratio < 10)}f}", gap)


def compare(name, rounds, peers):
    rounds = min(rounds, 2) if name in ("crossed", "genes") else rounds
    ours, default = (measure(name, quadrature, rounds) for quadrature in ("1", "auto"))
    plain = measure(name, "none", 1)
    for tool, found in {
        "zijax, Laplace": ours,
        "zijax, default": default,
        "zijax, no groups": plain,
    }.items():
        row(name, tool, f"{found['first']:.1f} s", f"{found['seconds']:.3f} s", "", "")
    if peers and r_packages(["glmmTMB"]):
        peer_row(name, "glmmTMB", with_glmmtmb(TASKS[name]), ours)
    if peers and name == "visits, plain" and importlib.util.find_spec("gpboost"):
        peer_row(name, "GPBoost", measure(name, "gpboost", rounds), ours)


def scaling(sizes):
    header("Rows", "Levels", "Integration", "Compiled", "µs a row", "Peak memory")
    for quadrature, label in (("1", "Laplace"), ("auto", "default")):
        for rows in sizes:
            found = measure(rows, quadrature, 1)
            times = f"{found['seconds']:.2f} s", f"{1e6 * found['seconds'] / rows:.1f}"
            row(f"{rows:,}", f"{rows // 10:,}", label, *times, f"{found['peak'] / 1e3:.2f} GB")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="*", help=f"some of {[*TASKS, 'scaling']}")
    parser.add_argument("--no-peers", action="store_true", help="time zijax alone")
    parser.add_argument("--quick", action="store_true", help="one task, to see that it runs")
    parser.add_argument("--work", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        return work(*options.work)
    names = ["visits, plain"] if options.quick else options.tasks or [*TASKS, "scaling"]
    header("Task", "Tool", "First call", "Compiled", "Times slower", "Log-likelihood, less zijax's")
    for name in names:
        if name in TASKS and (name != "genes" or "ZIJAX_KANG_NPZ" in os.environ):
            compare(name, 1 if options.quick else 9, not (options.no_peers or options.quick))
    return scaling((100_000, 1_000_000)) if "scaling" in names else None


if __name__ == "__main__":
    main()
