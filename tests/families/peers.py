"""R's fits with other links, the beta and a fixed Tweedie power, from tests/data/links.R."""

import json
from pathlib import Path

import numpy as np
import pytest

PEERS = json.loads((Path(__file__).parents[1] / "data" / "links.json").read_text())["fits"]


def assert_matches(fit, name, signs=1, errors=None):
    """The same maximum, with estimates within 0.005 of an error, and errors within 0.5%."""
    peer = PEERS[name]
    assert fit.converged
    assert fit.llf == pytest.approx(peer["llf"], abs=1e-5)
    gaps = (fit.params.to_numpy() - np.multiply(signs, peer["params"])) / peer["se"]
    np.testing.assert_allclose(gaps, 0, atol=0.005)
    np.testing.assert_allclose(fit.bse if errors is None else errors, peer["se"], rtol=0.005)
