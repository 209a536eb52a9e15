"""Agreement with pscl, sandwich and glm. tests/data/inference.R writes the numbers."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import zijax as zj
from tests.inference.samples import BOTH, chemists, chemists_fit
from zijax import inference

GOLDEN = json.loads((Path(__file__).parents[1] / "data" / "inference.json").read_text())
ROWS = GOLDEN["rows"]


@pytest.mark.parametrize(("inflation", "family"), [("mixture", "poisson"), ("hurdle", "negbin")])
def test_predictions_and_residuals_match_pscl(inflation, family):
    fit, golden = chemists_fit(inflation, family), GOLDEN[inflation]
    found = {
        "mean": fit.predict(),
        "base_mean": fit.predict(which="base_mean"),
        "prob": fit.predict(which="prob", counts=range(4)),
        "response": inference.residuals(fit, "response"),
        "pearson": inference.residuals(fit, "pearson"),
    }
    for name, values in found.items():
        assert_allclose(values.iloc[ROWS], golden[name], atol=1e-5, err_msg=name)


@pytest.mark.parametrize("correction", ["none", "aic", "bic"])
def test_vuong_matches_pscl(correction):
    rival = zj.fit("art ~ phd + ment", chemists(), inflation="none")
    test = inference.vuong_test(chemists_fit(), rival, correction=correction)
    assert test.statistic == pytest.approx(GOLDEN["vuong"][correction], abs=1e-5)


def test_vuong_between_types_matches_pscl_and_has_a_direction():
    pair = chemists_fit(), chemists_fit("hurdle", "negbin")
    test = inference.vuong_test(*pair, alternative="second")
    assert test.statistic == pytest.approx(GOLDEN["vuong_hurdle"], abs=1e-5)
    assert test.pvalue == pytest.approx(inference.vuong_test(*pair[::-1]).pvalue / 2)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sandwich", {}),
        ("cluster", {"cluster": "lab"}),
        ("two_way", {"cluster": ["lab", "phd"]}),
        ("sampling", {"sampling_weights": True}),
        ("sampling_cluster", {"sampling_weights": True, "cluster": "lab"}),
    ],
)
def test_covariances_match_sandwich(name, options):
    weights = "w" if "sampling_weights" in options else None
    fit = zj.fit(BOTH, chemists(), inflation="mixture", weights=weights)
    golden = np.array(GOLDEN["covariance"][name])
    scale = np.sqrt(np.outer(golden.diagonal(), golden.diagonal()))
    # pscl's bread is a numerical Hessian.
    found = inference.with_covariance(fit, **options).cov_params()
    assert_allclose(found / scale, golden / scale, atol=2e-3)


def test_a_plain_poisson_fit_matches_glm():
    fit, golden = chemists_fit("none"), GOLDEN["glm"]
    influence = inference.influence(fit)
    assert_allclose(influence.leverage.iloc[ROWS], golden["leverage"], rtol=1e-5)
    assert_allclose(influence.cooks_distance.iloc[ROWS], golden["cooks_distance"], rtol=1e-5)
    errors = inference.predict_interval(fit).std_error
    assert_allclose(errors.iloc[ROWS], golden["mean_error"], rtol=1e-5)
    assert_allclose(inference.profile_interval(fit), golden["profile"], atol=1e-5)
    assert inference.score_test(fit, "kid5, mar").statistic == pytest.approx(golden["score"], 1e-5)
