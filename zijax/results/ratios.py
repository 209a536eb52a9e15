"""Coefficients as rate and odds ratios, where their exponentials mean that."""

from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.families.base import role_of
from zijax.frames.dataset import AbsentRows, Dataset, Design
from zijax.frames.deferred import is_sparse, sparse
from zijax.frames.recipe import FormulaRecipe
from zijax.models.base import Model
from zijax.running.smooth_penalties import spline_columns
from zijax.running.specification import Specification

_UNCHANGED = ("coefficient", "basis coefficient", "standard deviation", "correlation")


def require_flag(value: Any, argument: str) -> bool:
    """A switch that is True or False, and not merely truthy."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{argument} is True or False, not {value!r}.")
    return bool(value)


def part_scale(model: Model, part: str) -> str:
    """What the exponential of a slope in this part is, or `"coefficient"` if it is nothing."""
    link, role = model.link_name(part), role_of(part)
    if link == "log" and role == "dispersion":
        return "dispersion ratio"
    if link == "log":
        return "rate ratio" if model.discrete else "ratio"
    # Other parts use a logit only to stay within a range, as the Tweedie's power does.
    if role in ("base", "zero") and link in ("logit", "cloglog"):
        return "odds ratio" if link == "logit" else "hazard ratio"
    return "coefficient"


def _adding_up_to_one(design: Design) -> np.ndarray:
    """Flags for a column of ones, or else for the first run of indicators that share the rows."""
    design = sparse.csc_array(design) if is_sparse(design) else design
    ones, count = design == 1, design.shape[0]
    sizes = ones.sum(axis=0)
    if (found := sizes == count).any():
        return found
    is_indicator, edges = sizes == (design != 0).sum(axis=0), np.cumsum([0, *sizes])
    for first, end in enumerate(np.searchsorted(edges, edges[:-1] + count)):
        run = slice(first, end)
        could_cover = is_indicator[run].all() and sizes[run].sum() == count
        if could_cover and (ones[:, run].sum(axis=1) == 1).all():
            found[run] = True
            break
    return found


def _is_baseline(dataset: Dataset, part: str) -> np.ndarray:
    """The intercept, or the levels that stand in for it, as in `0 + g`. Neither is a ratio."""
    recipe, names = dataset.recipe, {"Intercept"}
    if isinstance(recipe, FormulaRecipe):
        names = recipe.layouts[part].baselines(recipe.learnt)
    found = np.array([term in names for term in dataset.terms[part]], bool)
    if found.any() or isinstance(dataset, AbsentRows):
        return found
    return _adding_up_to_one(dataset.designs[part])


def scales_of(specification: Specification, index: pd.Index) -> np.ndarray:
    """What each parameter is under `exponentiate=True`. Variance parameters end the index."""
    dataset, scales = specification.dataset, []
    for part in dataset.terms:
        slope = part_scale(specification.model, part)
        intercept = slope if slope in _UNCHANGED else "baseline"
        scales += [intercept if each else slope for each in _is_baseline(dataset, part)]
    for _, term in index[len(scales) :]:
        scales.append("correlation" if term.startswith("cor(") else "standard deviation")
    scales = np.array(scales, object)
    scales[spline_columns(dataset)] = "basis coefficient"
    return scales


def is_exponentiated(scales: np.ndarray) -> np.ndarray:
    """Flags for the parameters that are shown as their exponentials."""
    return np.array([each not in _UNCHANGED for each in scales], bool)


def on_scales(values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Values of the parameters, which run along the last axis, as they are to be shown."""
    with np.errstate(over="ignore"):
        return np.where(is_exponentiated(scales), np.exp(values), values)


def ratio_columns(columns: dict[str, np.ndarray], scales: np.ndarray) -> dict[str, np.ndarray]:
    """Wald columns as ratios, and their `scale`. Errors are the delta method's, and tests stay."""
    shown = {name: on_scales(columns[name], scales) for name in ("estimate", "lower", "upper")}
    with np.errstate(over="ignore", invalid="ignore"):
        errors = columns["std_error"] * np.where(is_exponentiated(scales), shown["estimate"], 1)
    return columns | shown | {"std_error": errors, "scale": np.broadcast_to(scales, errors.shape)}
