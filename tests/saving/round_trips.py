"""Saving a result and opening it again, for tests in any folder."""

import tempfile
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd

import zijax as zj
from zijax.saving.modules import encode_module


def reloaded(result, *arguments, rows=False, **keywords):
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder) / "result", rows=rows)
        return zj.load(Path(folder) / "result", *arguments, **keywords)


def assert_survives_saving(fit, new, **extras):
    """The copy has the same model, so equal predictors give it the same of everything else."""
    objects = {}
    for module in (fit.family, fit.inflation):
        encode_module(module, objects)
    copy = reloaded(fit, objects=objects)
    assert eqx.tree_equal(copy._fitted.model, fit._fitted.model)
    assert str(copy.summary()) == str(fit.summary())
    np.testing.assert_array_equal(copy.cov_params(), fit.cov_params())
    ours, theirs = (each.predict(new, "linear", **extras) for each in (copy, fit))
    pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
