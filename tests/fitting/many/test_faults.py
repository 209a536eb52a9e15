"""The causes that a batch gives for its invalid fits."""

import numpy as np
import pytest
from scipy import sparse

import zijax as zj
from tests.batches import MIXTURE, ROWS, X, Z, mixture_counts, quietly


def test_only_the_cause_that_was_found_is_named(monkeypatch):
    monkeypatch.setattr("zijax.running.batch_sources._SLAB", 1500)  # Two fits to a block.
    Y = mixture_counts(6)
    Y[1:] = np.log1p(Y[1:])
    with pytest.warns(zj.FitWarning, match="raw counts"):
        many = zj.fit_many(Y, X, Z, **MIXTURE)
    row = np.flatnonzero(Y[1])[0]
    assert len(many.notes) == 2
    assert many.notes[1].startswith(
        f"In 5 fits, first 1, a response is not a whole number ({Y[1, row]} in row {row})."
    )


def assert_causes(many, causes):
    assert np.flatnonzero(many.status == "invalid").tolist() == list(causes)
    for fit, cause in causes.items():
        assert f"In the fit {fit}, {cause}" in " ".join(many.notes)
        with pytest.raises(zj.InputError) as caught:
            many[fit]
        assert cause in str(caught.value)


def test_each_fault_of_a_response():
    Y, design = mixture_counts(6), X.copy()
    Y[1, 7], Y[2, 8], Y[3], Y[4, 5:], Y[5] = -1, np.inf, 0, np.nan, np.nan
    # No fit has this row, so nothing in it is a cause.
    design[0, 1], Y[:, 0] = np.nan, -0.5
    causes = {
        1: "a response is negative (-1 in row 7)",
        2: "a response is not finite (inf in row 8)",
        3: "a response is zero in every row",
        4: "there are too few rows",
        5: "no rows are left",
    }
    assert_causes(quietly(zj.fit_many, Y, design, Z, **MIXTURE), causes)


@pytest.mark.filterwarnings("ignore:exposure= adds its log")
def test_each_fault_of_a_fits_own_inputs():
    Y, shape = np.minimum(mixture_counts(7), 9), (7, ROWS)
    own = {name: np.ones(shape) for name in ("weights", "offset", "exposure")}
    designs, trials = np.tile(X, (7, 1, 1)), np.full(shape, 9.0)
    own["weights"][1, 3], own["offset"][2, 4], own["exposure"][3, 5] = -2, np.inf, -1
    designs[4, 6, 1], trials[5, 7], Y[6, 8] = -np.inf, 9.5, 10
    causes = {
        1: "a weight is negative (-2 in row 3)",
        2: "an offset of the base part is not finite (inf in row 4)",
        3: "an exposure is negative (-1 in row 5)",
        4: "a covariate of the base part is not finite (-inf in row 6)",
        5: "a number of trials is not a positive whole number (9.5 in row 7)",
        6: "a response is above its number of trials (10 in row 8)",
    }
    many = quietly(zj.fit_many, Y, designs, Z, trials=trials, family="binomial", **own, **MIXTURE)
    assert_causes(many, causes)


def test_a_likelihood_that_is_never_finite():
    many = quietly(
        zj.fit_many, mixture_counts(1), X, Z, start={"base": [-1e308, 0, 0]}, starts=1, **MIXTURE
    )
    assert_causes(many, {0: "the log-likelihood is not finite at any start"})


@pytest.mark.parametrize("form", ["dense", "sparse", "by"])
def test_huge_counts_warn_of_their_rounding_as_a_single_fit_does(form):
    Y = np.random.default_rng(0).poisson([[3], [1e13], [2e9]], (3, 400)).astype(float)
    Y[0, 0] = np.nan
    model, error = {"inflation": "none"}, "rounding may move the log-likelihood by about 3e\\+01"
    with pytest.warns(zj.FitWarning, match=error):
        zj.fit_arrays(Y[1], np.ones(400), **model)
    arguments = (sparse.csr_array(Y) if form == "sparse" else Y), np.ones(400)
    if form == "by":
        arguments, model["by"] = ("y ~ 1", {"y": Y.ravel(), "g": np.repeat([0, 1, 2], 400)}), "g"
    with pytest.warns(zj.FitWarning, match=rf"so large in 1 of 3 fits \(1\) that {error}"):
        zj.fit_many(*arguments, **model)
