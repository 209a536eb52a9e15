"""Tests, rankings and batches use the shared checks of sizes, seeds, stored data and text."""

import jax
import numpy as np
import pytest
from scipy import sparse

import zijax as zj
from tests.batches import MIXTURE, X, Z, mixture_counts
from tests.fitting.test_printing import HOSTILE, assert_escaped, hostile_fit
from tests.inference.samples import chemists_fit
from zijax import inference


def test_vast_arguments_are_refused():
    with pytest.raises(zj.InputError, match="replicates= is over the limit"):
        inference.mixture_test(chemists_fit(), replicates=10**9)
    with pytest.raises(zj.InputError, match=r"over the limit|would need"):
        inference.predict_interval(chemists_fit(), which="prob", counts=range(200_000))


def test_a_simulated_test_takes_a_key():
    test = inference.mixture_test(chemists_fit(), replicates=19, seed=jax.random.key(0))
    assert test.pvalue == 1 / 20


def test_reports_are_ascii_and_escape_control_characters():
    fit = hostile_fit()
    test = inference.wald_test(fit, ("base", f"g[T.{HOSTILE}]"))
    assert "chi-squared, 1 df" in str(test)
    for report in (test, inference.compare({HOSTILE: fit}), inference.influence(fit)):
        assert_escaped(repr(report))


class Dense:
    """As much of an h5py or Zarr array as zijax uses."""

    chunks, dtype = None, property(lambda self: self.values.dtype)
    shape = property(lambda self: self.values.shape)

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return np.array(self.values)


class Sparse:
    """As much of a backed AnnData's sparse matrix."""

    shape = property(lambda self: self.matrix.shape)
    group = property(lambda self: {"data": self.matrix.data, "indices": self.matrix.indices})

    def __init__(self, values):
        self.matrix = sparse.csc_matrix(values)

    def to_memory(self):
        return self.matrix


@pytest.mark.parametrize("stored", [Dense, Sparse])
def test_a_matrix_on_disk_is_read(stored):
    Y = mixture_counts(3)
    many = zj.fit_many(stored(Y), X, Z, **MIXTURE)
    np.testing.assert_allclose(many.params, zj.fit_many(Y, X, Z, **MIXTURE).params, rtol=1e-9)
    with pytest.raises(zj.InputError, match=r"adata.X\[:\].T"):
        zj.fit_many(stored(Y.T), X)
    with pytest.raises(zj.InputError, match="write which='prob_zero'"):
        many.predict("prob_zero")


def test_what_cannot_be_read_is_named():
    with pytest.raises(zj.InputError, match="into memory would need"):
        zj.fit_many(Dense(np.broadcast_to(1.0, (10**12, len(X)))), X)
    with pytest.raises(zj.InputError, match="not an AnnData"):
        zj.fit_many(type("AnnData", (), {"var_names": ()})(), X)
