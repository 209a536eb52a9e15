"""Differential expression on the blood cells of Kang et al. (2018), if their file is at hand."""

import os

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import zijax as zj
from tests.batches import quietly

pytestmark = [
    pytest.mark.thorough,
    pytest.mark.skipif("ZIJAX_KANG_NPZ" not in os.environ, reason="ZIJAX_KANG_NPZ is not set"),
]
TERMS = "~ cell_type + donor + stim | cell_type + donor + stim"


@pytest.mark.parametrize("inflation", ["mixture", "hurdle"])
def test_real_labels_give_discoveries_and_shuffled_ones_do_not(inflation):
    with np.load(os.environ["ZIJAX_KANG_NPZ"]) as file:
        cells = pd.DataFrame({k: file[k] for k in ("cell_type", "donor", "stim", "size_factor")})
        counts = sparse.csr_array(file["counts"])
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
