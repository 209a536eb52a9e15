"""Differential expression in simulated single-cell counts: a hurdle model for each gene.

The sparse matrix is never made dense whole. One test covers both parts of the model: does the
treatment change either the chance that a gene is detected, or its level when it is?
"""

import argparse

import numpy as np
import pandas as pd
from scipy import sparse

import zijax as zj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
genes, count = (100, 400) if parser.parse_args().quick else (3000, 1500)

rng = np.random.default_rng(0)
cells = pd.DataFrame(
    {"group": rng.choice(["control", "treated"], count), "depth": rng.lognormal(0, 0.3, count)}
)
changed = rng.random(genes) < 0.1
effect = changed * rng.choice([-0.7, 0.7], genes)
log_mean = rng.normal(0.7, 0.5, (genes, 1)) + np.outer(effect, cells["group"] == "treated")
rate = cells["depth"].to_numpy() * np.exp(log_mean) * rng.gamma(2, 0.5, log_mean.shape)
counts = sparse.csr_array(rng.poisson(rate) * (rng.random(rate.shape) < 0.5))

many = zj.fit_many(
    "~ group + offset(log(depth)) | group + log(depth)",
    cells,
    responses=counts,
    names=pd.Index([f"gene{number}" for number in range(genes)], name="gene"),
    family="negbin",
    inflation="hurdle",
)
print(many)

table = many.tidy(terms=("base", "group"))
print(table.nsmallest(5, "q_value")[["gene", "estimate", "std_error", "p_value", "q_value"]])

found = (many.lr_test("group")["q_value"] < 0.05).to_numpy()
print(
    f"\nAt a false-discovery rate of 5%, the joint test finds {(found & changed).sum()} of the "
    f"{changed.sum()} changed genes, and {(found & ~changed).sum()} others."
)
