"""Runs `mgcv.R`."""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Fits(NamedTuple):
    seconds: np.ndarray
    edf: np.ndarray
    linear: np.ndarray
    """(fits, rows, predictors)"""


def with_mgcv(frames, function, family, *formulas):
    """One fit to each frame. They have the same number of rows."""
    with tempfile.TemporaryDirectory() as folder:
        data, predictions = Path(folder) / "data.csv", Path(folder) / "predictions.csv"
        pd.concat(each.assign(replicate=k) for k, each in enumerate(frames)).to_csv(data)
        script = Path(__file__).with_name("mgcv.R")
        command = ["Rscript", script, data, function, family, predictions, *formulas]
        lines = subprocess.check_output(command, text=True).splitlines()
        linear = pd.read_csv(predictions).to_numpy().reshape(len(frames), len(frames[0]), -1)
    return Fits(*np.loadtxt(lines, ndmin=2).T, linear)
