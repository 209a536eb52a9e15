"""Firth's mean bias reduction, against brglm2 and closed forms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import zijax as zj
from tests.batches import quietly
from zijax.studies import correct_bias, study

STORED = json.loads((Path(__file__).parents[1] / "data" / "firth.json").read_text("utf-8"))
DATA = pd.DataFrame(STORED["data"])
SLOW = pytest.mark.exhaustive
FITS = {
    "poisson": ("counts", {"exposure": "t", "weights": "w"}),
    "poisson_separated": ("sparse", {"exposure": "t"}),
    "bernoulli_separated": ("split", {"family": "binomial", "trials": 1}),
    "binomial_separated": ("successes", {"family": "binomial", "trials": "t"}),
    "negbin": ("spread", {"family": "negbin"}),
}


@pytest.mark.parametrize("name", [*list(FITS)[:-1], pytest.param("negbin", marks=SLOW)])
def test_one_fit_matches_brglm2(name):
    response, options = FITS[name]
    fit = quietly(zj.fit, f"{response} ~ x + g", DATA, inflation="none", **options)
    assert fit.status == ("boundary" if "separated" in name else "converged")
    table = correct_bias(fit, method="firth")
    np.testing.assert_allclose(table["corrected"], STORED["fits"][name]["params"], atol=1e-6)
    np.testing.assert_allclose(table["std_error"], STORED["fits"][name]["bse"], rtol=1e-6)
    finite = fit.bse.notna()
    assert table["bias"].notna().equals(finite)
    np.testing.assert_allclose(table["bias"][finite], (fit.params - table["corrected"])[finite])


def test_a_poisson_total_gains_a_half_even_when_it_is_zero():
    models = {"ml": {}, "firth": {"correction": "firth"}}
    truth = {"params": {"base": [-3]}, "inflation": "none", "sizes": 30}
    result = quietly(study, "~ 1", **truth, models=models, replicates=100, seed=0)
    totals = np.nan_to_num(30 * np.exp(result.params.loc["ml"].to_numpy()))
    assert (totals == 0).sum() > 10 and result.counts["converged"]["firth", 30] == 100
    np.testing.assert_allclose(result.params.loc["firth"], np.log((totals + 0.5) / 30), atol=1e-7)
    np.testing.assert_allclose(result.bse.loc["firth"], (totals + 0.5) ** -0.5, rtol=1e-7)


@SLOW
@pytest.mark.parametrize(
    ("family", "inflation"), [("poisson", "multiplicative"), ("negbin", "mixture")]
)
def test_a_study_agrees_with_single_fits(family, inflation):
    params = {"base": [0.7, 0.4, 0, 0], "zero": [-1], "dispersion": [1]}
    if family == "poisson":
        del params["dispersion"]
    model, models = {"family": family, "inflation": inflation}, {"firth": {"correction": "firth"}}
    result = quietly(
        study, "~ x + g", DATA, params=params, **model, models=models, replicates=8, seed=0
    )
    solved = np.flatnonzero(result.status == "converged")
    assert len(solved) >= 4
    for number in np.setdiff1d(range(8), solved)[:1]:
        fit = quietly(zj.fit, "y ~ x + g", result.data(number), **model)
        with pytest.raises(zj.InputError, match="No solution"):
            correct_bias(fit, method="firth")
    for number in solved:
        fit = quietly(zj.fit, "y ~ x + g", result.data(number), **model)
        table = correct_bias(fit, method="firth")
        np.testing.assert_allclose(result.params.iloc[number], table["corrected"], atol=1e-6)
        np.testing.assert_allclose(result.bse.iloc[number], table["std_error"], rtol=1e-6)


@SLOW
def test_an_aliased_term_stays_out():
    fit = quietly(zj.fit, "sparse ~ x + g + I(2 * x)", DATA, inflation="none", exposure="t")
    found = correct_bias(fit, method="firth")["corrected"]
    expected = [*STORED["fits"]["poisson_separated"]["params"], np.nan]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_refusals():
    options = {"inflation": "none", "exposure": "t"}
    penalised = zj.fit("counts ~ x + g", DATA, penalty=1, **options)
    with pytest.raises(zj.InputError, match="Firth's method does not hold under a penalty"):
        correct_bias(penalised, method="firth")
    with pytest.raises(zj.InputError, match='method="firth" can start'):
        correct_bias(quietly(zj.fit, "sparse ~ x + g", DATA, **options))
    for changes, message in [({"penalty": 1}, "penalty"), ({"family": "normal"}, "one count")]:
        models = {"m": {"correction": "firth", **changes}}
        with pytest.raises(zj.InputError, match=message):
            study("~ 1", DATA, params={"base": [0]}, inflation="none", models=models)
