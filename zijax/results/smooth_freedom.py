"""Effective degrees of freedom, by coefficient and by term.

With information H and a penalty W, the matrix F = (H + W)⁻¹H takes the unpenalised estimates to the
penalised ones. A term's degrees of freedom are its share of the trace of F.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax.frames.dataset import Dataset
from zijax.inflation.learned import spline_parts
from zijax.results.fitted import Fitted, index_of, parameter_index
from zijax.results.information import penalty_times
from zijax.results.lasso.tangent import left_out
from zijax.results.wide_covariance import WideCovariance
from zijax.running.smooth_penalties import columns_of_curve, curves_of, part_columns


def _shrinkage(fitted: Fitted) -> Float[np.ndarray, " p"]:
    """The diagonal of I − F, which is RRᵀW for a root R of the covariance."""
    covariance = fitted.covariance
    roots: list[Any] = [covariance.observed_root]
    roots += [covariance.level_root] if isinstance(covariance, WideCovariance) else []
    return np.sum([(root * penalty_times(fitted, root)).sum(axis=1) for root in roots], axis=0)


def squared_shrinkage(fitted: Fitted) -> Float[np.ndarray, " p"]:
    """The diagonal of (I − F)², but for the levels of a wide factor."""
    root = fitted.covariance.observed_root
    pulled = penalty_times(fitted, root)
    return (root @ (pulled.T @ root) * pulled).sum(axis=1)


def signed_freedom(fitted: Fitted) -> Float[np.ndarray, " p"]:
    """The diagonal of F."""
    freedom = (~fitted.scaling.aliased).astype(float) - left_out(fitted)
    return freedom - _shrinkage(fitted) if fitted.options.penalised else freedom


def _shortfalls(fitted: Fitted) -> Float[np.ndarray, " p"]:
    """What raises each spline to the count of its unpenalised coefficients.

    Where a likelihood is not concave, a penalised coefficient can count for less than nothing.
    """
    dataset, freedom = fitted.dataset, signed_freedom(fitted)
    places, added = part_columns(dataset), np.zeros(len(freedom))
    splines = [np.concatenate([places[k] for k in own]) for own in spline_parts(dataset.terms)]
    for curve in curves_of(dataset):
        splines.append(columns_of_curve(dataset, curve)[curve.smooth.roughness.any(axis=0)])
    for columns in splines:
        added[columns] = -freedom[columns] if freedom[columns].sum() < 0 else 0
    return added


def with_least_freedom(fitted: Fitted) -> Fitted:
    """A smoothed fit whose count of parameters agrees with `coefficient_freedom`."""
    return replace(fitted, n_params=fitted.n_params + float(_shortfalls(fitted).sum()))


def coefficient_freedom(fitted: Fitted) -> Float[np.ndarray, " p"]:
    """Each parameter's effective degrees of freedom."""
    return signed_freedom(fitted) + _shortfalls(fitted)


def sum_by_term(dataset: Dataset, freedom: Float[np.ndarray, "fits p"]) -> pd.DataFrame:
    """A column for each (part, term). Each curve is a term, as is each variance parameter."""
    index = parameter_index(dataset)
    names = index.get_level_values("term").to_numpy(object).copy()
    for part, columns in part_columns(dataset).items():
        if terms := dataset.recipe.column_terms.get(part):
            names[columns] = [":".join(term) for term in terms]
    for curve in curves_of(dataset):
        names[columns_of_curve(dataset, curve)] = curve.name
    parts = index.get_level_values("part")
    grouped = pd.DataFrame(freedom.T).groupby([parts, pd.Index(names)], sort=False)
    sums = pd.DataFrame(grouped.sum(min_count=1))
    return pd.DataFrame(sums.to_numpy().T, columns=index_of(list(sums.index), dataset.terms))


def term_freedom(fitted: Fitted) -> pd.Series:
    """By (part, term)."""
    return sum_by_term(fitted.dataset, coefficient_freedom(fitted)[None]).iloc[0].rename("edf")
