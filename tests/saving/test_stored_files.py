"""Files that earlier versions wrote, against what the original results gave at the time.

They come from scripts/write_saved_files.py. Never write a released format's files again.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import zijax as zj
from zijax.saving.archive import FORMAT

SAVED = Path(__file__).parents[1] / "data" / "saved"
FILES = sorted(SAVED.glob("format*/*.zijax"))


def design(data):
    return np.column_stack([np.ones(len(data)), data["x"]])


def answers(name, result, data):
    """Numbers that between them read every part of a file."""
    new = design(data)[:8] if name == "arrays" else data[:8]
    found = {"tidy": result.tidy().select_dtypes("number")}
    if isinstance(result, zj.FitResult):
        found["intervals"] = zj.inference.predict_interval(result, new)
        if not name.endswith("pseudo"):
            found["measures"] = [result.llf, result.aic, result.bic, result.n_dropped]
    elif name == "mixed_batch":
        found["predictions"] = result.predict(new, groups="zero")
    elif not name.endswith("study"):
        found["predictions"] = result.predict(new)
    if name in ("mixed", "mixed_with_rows"):
        found["effects"] = result.group_effects().select_dtypes("number")
        found["average"] = result.predict(new, groups="average")
    if name in ("smooths", "smooth_batch"):
        found["tests"], found["edf"] = result.smooth_tests().select_dtypes("number"), result.edf
    if name in ("smooths", "smooth_posterior"):
        found["curve"] = zj.inference.smooth_curve(result)[::20]
    if name.startswith("limited"):
        found["recorded"] = result.predict(new, "log_likelihood")
    if name.endswith("with_rows"):
        found["fitted"] = result.predict()
    return {key: np.asarray(values, float).tolist() for key, values in found.items()}


def test_each_format_has_its_files():
    assert {path.parent.name for path in FILES} == {f"format{k + 1}" for k in range(FORMAT)}


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_file_opens_whole(path):
    data, name = pd.read_csv(path.with_name("data.csv")), path.stem
    expected = json.loads(path.with_name("expected.json").read_text())[name]
    loaded = [zj.load(path)]
    if not name.endswith("study"):
        loaded.append(zj.load(path, (data["y"], design(data)) if name == "arrays" else data))
    for result in loaded:
        found = answers(name, result, data)
        for key, values in expected.items():
            np.testing.assert_allclose(found[key], values, rtol=1e-9, atol=1e-12, err_msg=key)
