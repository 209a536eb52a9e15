"""Batches in float32 against float64, on real genes.

ZIJAX_KANG_NPZ=kang.npz python bench/gpu/precision.py
"""

import contextlib
import os
import warnings

import numpy as np
import pandas as pd
from counting import counting_passes
from waste import header, row

import zijax as zj


def compare(counts, cells, inflation, terms):
    formula = f"~ {terms}" if inflation == "none" else f"~ {terms} | {terms}"
    options = {"family": "negbin", "inflation": inflation, "exposure": "size_factor"}
    options |= {"responses": counts, "progress": False}
    with counting_passes(contextlib.nullcontext) as plain:
        double = zj.fit_many(formula, cells, **options)
    with counting_passes(contextlib.nullcontext) as passes:
        single = zj.fit_many(formula, cells, **options, dtype="float32")
    gaps = ((single.params - double.params).abs() / double.bse).max(axis=1)
    differs = (gaps > 0.01) | (single.bse.isna() != double.bse.isna()).any(axis=1)
    in_float64 = passes.useful + passes.repeated - passes.rough
    disagreements = (single.status != double.status).sum(), differs.sum()
    shares = f"{passes.rough_share:.0%}", f"{in_float64 / plain.useful:.0%}"
    row(inflation, f"`{terms}`", *map(str, disagreements), f"{gaps.max():.0e}", *shares)


if __name__ == "__main__":
    if "ZIJAX_KANG_NPZ" not in os.environ:
        raise SystemExit("Set ZIJAX_KANG_NPZ to the file of genes.")
    warnings.simplefilter("ignore", zj.FitWarning)
    with np.load(os.environ["ZIJAX_KANG_NPZ"]) as file:
        cells = pd.DataFrame({k: file[k] for k in ("cell_type", "donor", "stim", "size_factor")})
        counts = file["counts"]
    differences = "Other status", "Other estimates", "Largest gap, in SEs"
    header("Type", "Terms", *differences, "Passes in float32", "float64 passes left")
    for inflation in ("none", "hurdle", "mixture"):
        for terms in ("stim", "cell_type + donor + stim"):
            compare(counts, cells, inflation, terms)
