"""Differential expression in single-cell counts, from a sparse matrix to a table of q-values.

    python examples/many_genes.py [kang.npz]

The file holds `counts` (genes by cells), `genes`, and each cell's `cell_type`, `donor`, `stim` and
`size_factor`. Without one, such data are simulated.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import sparse

import zijax as zj


def simulate(genes, count):
    rng = np.random.default_rng(0)
    levels = {"cell_type": ["B", "NK", "T"], "donor": ["d1", "d2"], "stim": ["ctrl", "stim"]}
    cells = {name: rng.choice(each, count) for name, each in levels.items()}
    cells["size_factor"] = rng.lognormal(0, 0.3, count)
    log_mean = rng.normal(0.5, 0.5, (genes, 3)) @ pd.get_dummies(cells["cell_type"]).T.to_numpy()
    log_mean[: genes // 10] += 0.7 * (cells["stim"] == "stim")
    rate = cells["size_factor"] * np.exp(log_mean) * rng.gamma(2, 0.5, log_mean.shape)
    counts = rng.poisson(rate) * (rng.random(rate.shape) < 0.7)
    names = [f"{'raised' if k < genes // 10 else 'steady'}{k}" for k in range(genes)]
    return {"counts": counts, "genes": names, **cells}


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("file", nargs="?")
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()
size = (40, 400) if options.quick else (1000, 1500)
data = np.load(options.file) if options.file else simulate(*size)
cells = pd.DataFrame({name: data[name] for name in ("cell_type", "donor", "stim", "size_factor")})
counts, genes = sparse.csr_array(data["counts"]), pd.Index(data["genes"], name="gene")

# Most real genes end on a boundary, and keep their tests. Each batch prints its statuses.
warnings.simplefilter("ignore", zj.FitWarning)
batches = {}
for kind in ("mixture",) if options.quick else ("mixture", "hurdle", "multiplicative", "additive"):
    batches[kind] = zj.fit_many(
        "~ cell_type + donor + stim | cell_type + donor + stim",
        cells,
        responses=counts,
        names=genes,
        exposure="size_factor",
        family="negbin",
        inflation=kind,
    )
    print(batches[kind])

tables = {kind: many.tidy(terms="base:stim").set_index("gene") for kind, many in batches.items()}
q_values = pd.DataFrame({kind: table["q_value"] for kind, table in tables.items()})
print("\nq-values for a change in the base mean:\n", q_values.sort_values("mixture").head(8))
print("\nGenes found at a false-discovery rate of 5%:", (q_values < 0.05).sum().to_dict())

# Stimulation may instead change the zeros. A likelihood-ratio test covers both parts at once.
either = batches["mixture"].lr_test("stim")
print("Found in either part of the mixture:", (either["q_value"] < 0.05).sum())
print(batches["mixture"][q_values["mixture"].idxmin()].summary())
