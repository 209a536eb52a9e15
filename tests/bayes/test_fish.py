"""The paper's example, against long runs of plain NumPyro."""

import os
import runpy
from pathlib import Path

import pytest

import zijax as zj

PATH = os.environ.get("ZIJAX_FISH_CSV")
pytestmark = pytest.mark.skipif(not PATH, reason="ZIJAX_FISH_CSV is not set")

WAIC = {
    "multiplicative": (1359.3, 159),
    "additive": (1280.3, 144),
    "hurdle": (1281.4, 144),
    "additive, as printed": (1359.5, 159),
    "hurdle, as printed": (1278.9, 144),
    "additive, as computed": (1364.2, 159),
    "hurdle, as computed": (1276.3, 143),
}


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(Path(__file__).parents[2] / "examples/fish.py"))


@pytest.mark.parametrize("name", WAIC)
def test_waic(example, name):
    fish, inflation = example["read_fish"](PATH), example["TYPES"][name]
    post = zj.fit_bayes(example["FORMULA"], fish, inflation=inflation, seed=1, progress=False)
    with pytest.warns(zj.FitWarning, match="WAIC may be unreliable"):
        waic = post.waic()
    assert post.nobs == 248
    assert (waic.estimate, waic.se) == pytest.approx(WAIC[name], abs=3)
