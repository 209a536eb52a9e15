"""Mixtures beside edi-kernels, the fastest peer, under each of its optimisers.

python bench/fits/fastest.py [--quick]
"""

import argparse
import functools
import importlib.util
from statistics import mean, median

import numpy as np
from run import FAMILIES, compiled, header, measure, on_one_core, row

OPTIMISERS = {"L-BFGS": "lbfgs", "Newton": "newton_raphson"}
_SHARE = 10  # edi-kernels fits one in this many of a batch, and its time is scaled up.
# Making the data leaves a thread of NumPy's BLAS spinning on a core for about a tenth of a second.
_PAUSE_MS = 300


def shown(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.1 else f"{seconds * 1e3:.3g} ms"


@functools.cache
def peer(optimiser, task, family, size):
    """edi-kernels' seconds for a whole task, and its log-likelihoods."""
    if task == "batch":
        found = measure("edi", task, optimiser, family, size, size // _SHARE)
        return mean(found["times"]) * size, found["llf"]
    found = measure("edi", task, optimiser, family, size)
    return median(found["times"]), found["llf"]


def compare(name, task, family, size, own_options):
    arguments = ("zijax", task, family, "mixture", size, *own_options)
    ours, alone = measure(*arguments), on_one_core(*arguments)
    times, gaps = [], []
    for optimiser in OPTIMISERS.values():
        seconds, llf = peer(optimiser, task, family, size)
        times.append(seconds)
        gaps.extend(np.subtract(llf, ours["llf"][: len(llf)]))
    own = compiled(ours), compiled(alone)
    ratios = (f"{min(times) / each:.3g}" for each in own)
    row(name, family, *map(shown, (*own, *times)), *ratios, f"{np.nanmax(gaps):.0e}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    rows, fits, rounds = (5000, 200, 3) if parser.parse_args().quick else (1_000_000, 10_000, 200)
    if not importlib.util.find_spec("edi_kernels"):
        print("edi-kernels is skipped, since it is not installed.")
        return
    columns = ("zijax", "One core", *OPTIMISERS, "Times slower", "Than one core", "Most above")
    header("Mixture", "Family", *columns)
    for name, task, size, *own_options in (
        ("One fit", "large", rows),
        ("One fit, after a pause", "large", rows, _PAUSE_MS),
        ("Batch", "batch", fits),
        ("Small fit", "small_arrays", rounds),
        ("Small fit, `starts=1`", "small_arrays", rounds, 1),
    ):
        for family in FAMILIES:
            compare(name, task, family, size, own_options)


if __name__ == "__main__":
    main()
