"""The size and power of a batch's tests of one base term. This is not timed.

ZIJAX_KANG_NPZ=kang.npz python bench/fits/gene_tests.py [--shuffles 4] [--quick]

Shuffling the cells' labels removes every true effect of stimulation. For power, each count of a
cell that is then labelled as stimulated is thinned, which multiplies its mean by a known factor.
"""

import argparse
import warnings

import data
import numpy as np
import pandas as pd
from genes import NARROW, WIDE
from run import TYPES, header, row

import zijax as zj

FOLD = 0.7


def p_values(terms, cells, counts, inflation, **options):
    model = {"family": "negbin", "inflation": inflation, "progress": False}
    many = zj.fit_many(f"~ {terms} | {terms}", cells, responses=counts, **model, **options)
    return many.tidy(terms="base:stim", lr=True)


def report(name, terms, inflation, null, changed):
    def rejected(p, *levels):
        return ", ".join(f"{(p.dropna() < level).mean():.1%}" for level in levels)

    by_status = (null.p_value[null.status == status] for status in ("converged", "boundary"))
    row(
        name,
        terms,
        inflation,
        f"{(null.status == 'boundary').mean():.0%}",
        f"{null.p_value.notna().mean():.1%}",
        *(rejected(p, 0.05, 0.01) for p in (null.p_value, *by_status, null.lr_p_value)),
        *(f"{(p < 0.05).mean():.0%}" for p in (changed.p_value, changed.lr_p_value)),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shuffles", type=int, default=4)
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--types", nargs="+", default=TYPES, choices=TYPES)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", zj.FitWarning)
    rng, every = np.random.default_rng(options.seed), 25 if options.quick else 1

    def thinned(counts, cells):
        return rng.binomial(counts.astype(int), np.where(cells["stim"] == "stim", FOLD, 1))

    sizes = ("Size: Wald", "If converged", "If on a boundary", "Size: LR")
    header("Data", "Terms", "Type", "Boundary", "With a p-value", *sizes, "Power: Wald", "LR")
    counts, cells = data.gene_table()
    shuffled = [cells.assign(stim=rng.permutation(cells["stim"])) for _ in range(options.shuffles)]
    for terms in (WIDE, NARROW):
        for inflation in options.types:
            sets = [(each, counts[::every]) for each in shuffled]
            sets.append((shuffled[0], thinned(*sets[0][::-1])))
            *nulls, changed = (p_values(terms, *s, inflation, exposure="size_factor") for s in sets)
            report("genes", terms, inflation, pd.concat(nulls, ignore_index=True), changed)

    # A mean of 0.1 and θ = 0.2, where extra zeros and a lower mean are hard to tell apart.
    cells = pd.DataFrame({"stim": np.resize(["ctrl", "stim"], 500)})
    counts = rng.negative_binomial(0.2, 2 / 3, (4000 // every, 500))
    null, changed = (
        p_values(NARROW, cells, y, "mixture") for y in (counts, thinned(counts, cells))
    )
    report("simulated", NARROW, "mixture", null, changed)


if __name__ == "__main__":
    main()
