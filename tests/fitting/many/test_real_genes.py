"""Differential expression on the blood cells of Kang et al. (2018), if their file is at hand."""

import os

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import zijax as zj
from tests.batches import quietly

pytestmark = [
    pytest.mark.skipif("ZIJAX_KANG_NPZ" not in os.environ, reason="ZIJAX_KANG_NPZ is not set"),
]
TERMS = "~ cell_type + donor + stim | cell_type + donor + stim"


def read():
    with np.load(os.environ["ZIJAX_KANG_NPZ"]) as file:
        cells = pd.DataFrame({k: file[k] for k in ("cell_type", "donor", "stim", "size_factor")})
        return file["counts"], cells


@pytest.mark.parametrize("inflation", ["mixture", "hurdle"])
def test_real_labels_give_discoveries_and_shuffled_ones_do_not(inflation):
    counts, cells = read()
    counts = sparse.csr_array(counts)
    model = {"family": "negbin", "inflation": inflation, "exposure": "size_factor"}

    def fit(cells, counts):
        return quietly(zj.fit_many, TERMS, cells, responses=counts, progress=False, **model)

    real = fit(cells, counts[:100])
    assert (real.tidy(terms="base:stim").q_value < 0.05).mean() > 0.1
    for gene in range(8):
        alone = quietly(zj.fit, "y " + TERMS, cells.assign(y=counts[[gene]].toarray()[0]), **model)
        assert alone.llf == pytest.approx(real.llf[gene], abs=1e-6)
        np.testing.assert_allclose(alone.bse["base"], real.bse["base"].loc[gene], rtol=0.01)

    shuffled = cells.assign(stim=np.random.default_rng(0).permutation(cells["stim"]))
    p = fit(shuffled, counts).tidy(terms="base:stim").p_value
    assert p.notna().mean() > 0.9
    assert 0.02 <= (p < 0.05).mean() <= 0.075
    assert (p < 0.01).mean() <= 0.02


@pytest.mark.parametrize(("position", "best"), [(23, -234.986), (29, -162.857)])
def test_a_sparse_gene_is_searched_under_the_multiplicative_type(position, best):
    (counts, cells), rng = read(), np.random.default_rng(5)
    thinned = rng.binomial(counts[rng.choice(len(counts), 200, replace=False)].astype(int), 0.15)
    frame = cells.assign(y=thinned[position])
    fit = quietly(zj.fit, "y " + TERMS, frame, family="negbin", exposure="size_factor")
    # The first start ends over 5 lower, at a large θ.
    assert fit.llf > best - 1e-3


def test_widened_errors_do_not_depend_on_how_the_zero_part_is_coded():
    counts, cells = read()
    with np.load(os.environ["ZIJAX_KANG_NPZ"]) as file:
        # This gene's information on the scale of the rates is indefinite.
        frame = cells.assign(y=counts[list(file["genes"]).index("CUTA_ENSG00000112514")])
    model = {"family": "negbin", "inflation": "mixture", "exposure": "size_factor"}
    usual, recoded = (
        quietly(zj.fit, "y " + terms, frame, **model)
        for terms in (TERMS, TERMS.replace("| ", "| 0 + "))
    )
    np.testing.assert_allclose(usual.bse["base"], recoded.bse["base"], rtol=1e-4)
