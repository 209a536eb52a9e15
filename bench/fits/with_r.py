"""The tasks, in pscl and glmmTMB."""

import subprocess
import tempfile
from pathlib import Path

import data
import numpy as np
import pandas as pd
from clock import timed


def _fit_frames(package, family, frames, response, base, zero):
    """Pass frames to R as doubles, with a 0 or 1 for a factor of two levels."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "frames.bin"
        with path.open("wb") as file:
            for frame in frames:
                np.array([len(frame)], float).tofile(file)
                frame.to_numpy(float).T.tofile(file)
        arguments = [package, family, f"{response} ~ {base}", zero, path, *frames[0].columns]
        command = ["Rscript", Path(__file__).with_name("fit.R"), *arguments]
        process, output = timed(lambda: subprocess.check_output(command, text=True))
    *lines, peak = output.splitlines()
    times, llf = zip(*(map(float, line.split()) for line in lines), strict=True)
    return {"times": times, "llf": llf, "peak": float(peak), "process": process}


def _fit_arrays(package, family, responses, X, Z):
    base = {f"x{index}": X[:, index] for index in range(1, X.shape[1])}
    zero = {f"z{index}": Z[:, index] for index in range(1, Z.shape[1])}
    frames = [pd.DataFrame({"y": y, **base, **zero}) for y in responses]
    return _fit_frames(package, family, frames, "y", " + ".join(base), " + ".join(zero))


def large(package, family, rows):
    y, X, Z = data.large(rows, family, seed=0)
    return _fit_arrays(package, family, [y], X, Z)


def batch(package, family, fits, share):
    Y, X, Z = data.batch(fits, family)
    return _fit_arrays(package, family, Y[:share], X, Z)


def small(package, family, resamples):
    frames = [
        frame.assign(fem=frame["fem"] == "Women", mar=frame["mar"] == "Single")
        for frame in data.small(resamples)
    ]
    return _fit_frames(package, family, frames, "art", data.BASE_TERMS, data.ZERO_TERMS)


def genes(package, terms, step):
    Y, X, size = data.genes(terms)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "genes.bin"
        matrices = Y[::step], X, size[:, None]
        np.concatenate([np.r_[each.shape, each.ravel()] for each in matrices]).tofile(path)
        command = ["Rscript", Path(__file__).with_name("genes.R"), package, path]
        seconds, *llf = map(float, subprocess.check_output(command, text=True).split())
    return {"seconds": seconds, "llf": llf}
