"""A test that each smooth is zero, after Wood (2013)."""

import numpy as np
import pandas as pd

from zijax.engine.status import reached_maximum
from zijax.frames.dataset import Dataset
from zijax.frames.deferred import special
from zijax.frames.smooth_terms import Curve
from zijax.results.fitted import Fitted
from zijax.results.smooth_aliases import absorbed_curves, arbitrary_directions, without_arbitrary
from zijax.results.smooth_freedom import coefficient_freedom, squared_shrinkage
from zijax.running.smooth_penalties import columns_of_curve, curves_of, require_curves

TEST_COLUMNS = ("edf", "max_df", "statistic", "df", "p_value")

_NO_VARIANCE = 1e-14  # Of the largest. Less is rounding.


def _test(fitted: Fitted, curve: Curve, rank: float) -> tuple[float, float, float]:
    """The statistic, its degrees of freedom and its p-value.

    It is a Wald test of the curve's values in the fitted rows, along their `rank` directions of
    greatest variance. The penalty has suppressed the rest, which would only dilute it.
    """
    columns, covariance = columns_of_curve(fitted.dataset, curve), fitted.covariance
    kept = ~fitted.scaling.aliased[columns]
    if not (kept.any() and covariance.estimable[columns][kept].all()):
        return np.nan, np.nan, np.nan
    arbitrary = arbitrary_directions(fitted, curve)
    design = curve.smooth.roots[curve.level] @ without_arbitrary(curve, arbitrary)
    rank -= max(len(arbitrary) - int((~kept).sum()), 0)
    axes, errors, _ = np.linalg.svd(design @ covariance.root[columns], full_matrices=False)
    if not (count := np.count_nonzero(errors**2 > _NO_VARIANCE * errors[0] ** 2)):
        return np.nan, np.nan, np.nan
    z = np.append(fitted.coefficients[columns] @ design.T @ axes[:, :count] / errors[:count], 0)
    rank = min(max(rank, 1), int(count))
    whole, rest = int(rank), rank % 1
    statistic = z[:whole] @ z[:whole] + rest * z[whole] ** 2
    # This term gives the statistic the variance of χ², as well as its mean. Its sign is arbitrary.
    cross = np.sqrt(2 * rest * (1 - rest)) * z[whole - 1] * z[whole]
    return statistic, rank, special.chdtrc(rank, statistic + np.array([cross, -cross])).mean()


def smooth_rows(fitted: Fitted) -> np.ndarray:
    """The `TEST_COLUMNS` for each curve."""
    curves, rows = curves_of(fitted.dataset), []
    freedom = coefficient_freedom(fitted)
    # The diagonal of 2F − F², which counts the parameters of the curve with its bias corrected.
    unbiased = ~fitted.scaling.aliased - squared_shrinkage(fitted)
    absorbed = absorbed_curves(fitted) if reached_maximum(fitted.status) else curves
    for curve in curves:
        columns = columns_of_curve(fitted.dataset, curve)
        edf, most = freedom[columns].sum(), int((~fitted.scaling.aliased[columns]).sum())
        rank = max(unbiased[columns].sum(), edf)
        test = (np.nan,) * 3 if curve in absorbed else _test(fitted, curve, rank)
        rows.append((edf, most, *test))
    return np.array(rows, float).reshape(len(curves), len(TEST_COLUMNS))


def curve_index(dataset: Dataset) -> pd.MultiIndex:
    """(part, term) for each curve."""
    return pd.MultiIndex.from_tuples(
        [k[:2] for k in require_curves(dataset)], names=["part", "term"]
    )


def smooth_table(fitted: Fitted) -> pd.DataFrame:
    """A row for each curve."""
    index = curve_index(fitted.dataset)
    return pd.DataFrame(smooth_rows(fitted), index, pd.Index(TEST_COLUMNS)).astype({"max_df": int})
