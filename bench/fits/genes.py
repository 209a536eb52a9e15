"""Negative binomial fits to real genes, beside edi-kernels, pscl and glmGamPoi.

ZIJAX_KANG_NPZ=kang.npz python bench/fits/genes.py [--quick]
"""

import argparse
import importlib.util
import os

import numpy as np
from run import header, measure, on_one_core, r_packages, row

WIDE, NARROW = "cell_type + donor + stim", "stim"
# Each peer's arguments, and the step between the genes that it fits. The slower ones fit a sample.
EDI = {
    "edi-kernels, L-BFGS": (("edi", "genes", "lbfgs"), 1),
    "edi-kernels, Newton": (("edi", "genes", "newton_raphson"), 5),
}
PSCL, GLMGAMPOI = {"pscl": (("pscl", "genes"), 5)}, {"glmGamPoi": (("glmGamPoi", "genes"), 1)}
# edi-kernels takes no offset, so beside it the log size factor is a covariate for both.
TASKS = [
    ("mixture", WIDE, "covariate", EDI),
    ("hurdle", WIDE, "exposure", PSCL),
    ("none", WIDE, "exposure", GLMGAMPOI),
    ("mixture", WIDE, "exposure", {}),
    ("mixture", NARROW, "covariate", EDI),
]


def per_gene(found, key="seconds"):
    return 1e3 * found[key] / len(found["llf"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a few genes, to see that it runs")
    every, rounds = (25, 1) if parser.parse_args().quick else (1, 3)
    if "ZIJAX_KANG_NPZ" not in os.environ:
        print("The genes are skipped, since ZIJAX_KANG_NPZ does not name their file.")
        return
    present = r_packages(["pscl", "glmGamPoi"]) + ["edi"] * bool(
        importlib.util.find_spec("edi_kernels")
    )

    ours = {}
    columns = ("Times slower", "Than one core", "Fits", "Higher", "Lower")
    header("Genes", "Terms", "Tool", "ms a gene", *columns)
    for inflation, terms, size_as, peers in TASKS:
        task = ("zijax", "genes", inflation, terms, size_as, every)
        found = ours[inflation, terms, size_as] = measure(*task, rounds)
        peers = {name: peer for name, peer in peers.items() if peer[0][0] in present}
        if not peers:
            continue
        alone = on_one_core(*task, 1)
        for name, each in (("zijax", found), ("zijax, one core", alone)):
            row(
                inflation,
                terms,
                name,
                f"{per_gene(each):.2f}",
                "",
                "",
                f"{len(each['llf']):,}",
                "",
                "",
            )
        for name, (arguments, step) in peers.items():
            theirs = measure(*arguments, terms, every * step)
            gaps = np.subtract(theirs["llf"], found["llf"][::step])
            ratios = (f"{per_gene(theirs) / per_gene(each):.1f}" for each in (found, alone))
            counts = (f"{n:,}" for n in (len(gaps), np.sum(gaps > 1e-3), np.sum(~(gaps > -1e-3))))
            row(inflation, terms, name, f"{per_gene(theirs):.2f}", *ratios, *counts)

    header("Search", "Terms", "Size factor", "First call", "Default, ms", "`starts=1`, ms", "Ratio")
    for task, found in ours.items():
        times = (f"{per_gene(found, key):.2f}" for key in ("seconds", "one start"))
        row(
            *task, f"{found['first']:.0f} s", *times, f"{found['seconds'] / found['one start']:.2f}"
        )

    *searches, best = np.array(measure("zijax", "gene_maxima", WIDE, 2 * every, 30)["llf"])
    header("Below `starts=30`", "Fits", "By over 0.001", "By over 0.5", "Most")
    for name, llf in zip(("`starts=1`", "Default"), searches, strict=True):
        counts = (f"{np.sum(best - llf > gap):,}" for gap in (1e-3, 0.5))
        row(name, f"{len(llf):,}", *counts, f"{np.max(best - llf):.1f}")


if __name__ == "__main__":
    main()
