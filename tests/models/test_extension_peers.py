"""The extensions against glmmTMB and VGAM, from tests/data/extension_fits.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import zijax as zj
from tests.extension_cases import CASE_NAMED
from zijax.models import AtValues

GOLDEN = json.loads((Path(__file__).parents[1] / "data" / "extension_fits.json").read_text())
DATA = pd.DataFrame(GOLDEN["data"])


@pytest.mark.parametrize(
    ("peer", "formula", "case"),
    [
        ("tweedie_mixture", "tweedie_y ~ x | x", "tweedie"),
        ("gamma_hurdle", "gamma_y ~ x | x", "gamma-hurdle"),
        ("tobit", "tobit_y ~ x", "tobit"),
        ("values_mixture", "count_y ~ x | x", "poisson-at-0-and-3"),
    ],
)
def test_fits_match(peer, formula, case):
    fit, golden = zj.fit(formula, DATA, **CASE_NAMED[case].options), GOLDEN["fits"][peer]
    assert fit.converged
    assert fit.llf == pytest.approx(golden["llf"], abs=1e-5)
    assert (np.abs(fit.params - golden["params"]) < 0.01 * fit.bse).all()
    if "bse" in golden:  # VGAM's come from the expected information.
        np.testing.assert_allclose(fit.bse, golden["bse"], rtol=0.01)


def test_the_plain_tweedie_has_the_likelihood_of_glmmtmb():
    golden = GOLDEN["fits"]["tweedie_plain"]
    intercept, slope, log_phi, power = golden["params"]
    options = {"family": "tweedie", "inflation": "none", "parts": {"power": power}}
    terms = zj.logpmf(DATA.tweedie_y, intercept + slope * DATA.x, dispersion=log_phi, **options)
    assert terms.sum() == pytest.approx(golden["llf"], abs=1e-6)


def test_the_hurdle_at_two_values_has_the_likelihood_of_vgam():
    golden = GOLDEN["fits"]["values_hurdle"]
    eta, *gammas = (a + b * DATA.x for a, b in np.reshape(golden["params"], (3, 2)))
    terms = zj.logpmf(DATA.count_y, eta, gammas, inflation=AtValues([0, 3], inflation="hurdle"))
    assert terms.sum() == pytest.approx(golden["llf"], abs=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_normal_fit_does_not_depend_on_the_unit_of_the_response(unit):
    options = CASE_NAMED["tobit"].options
    plain = zj.fit("tobit_y ~ x", DATA, **options)
    scaled = zj.fit("tobit_y ~ x", DATA.assign(tobit_y=unit * DATA.tobit_y), **options)
    assert scaled.converged
    np.testing.assert_allclose(scaled.params["base"], unit * plain.params["base"], rtol=1e-7)
    np.testing.assert_allclose(scaled.bse["base"], unit * plain.bse["base"], rtol=1e-6)


def test_a_value_that_never_occurs_is_a_boundary_and_is_named():
    data = DATA[DATA.count_y != 3]
    with pytest.warns(zj.FitWarning, match="zero:3 are no commoner"):
        fit = zj.fit("count_y ~ x | x", data, **CASE_NAMED["poisson-at-0-and-3"].options)
    assert fit.status == "boundary"
    assert np.isfinite(fit.bse["base"]).all()
