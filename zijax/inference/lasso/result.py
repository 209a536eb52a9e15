"""The result of `lasso_path`."""

import numbers
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.inference.lasso.grid import PathPenalty
from zijax.results.base import Result
from zijax.results.diagnosis import diagnose
from zijax.results.fit_result import FitResult, present
from zijax.results.fitted import Fitted
from zijax.results.in_memory import fit_in_memory
from zijax.results.summary import Summary, format_number
from zijax.running.specification import Specification
from zijax.terms.rows import split_coefficients

CRITERIA = {
    "cv": "cross-validation",
    "cv_1se": "cross-validation, with the one-standard-error rule",
    "bic": "BIC",
    "aic": "AIC",
}


@dataclass(frozen=True, eq=False, repr=False)
class LassoPath(Result):
    """The lasso at each of many λ, as `lasso_path` returns it. It prints as a table, and pickles.

    Attributes:
        table: A frame indexed by `lambda`, from the largest. Its columns are `n_params`, `llf`,
            `aic`, `bic` and `status`. Cross-validation adds `held_out`, the mean log-likelihood of
            a held-out observation, and its standard error over the folds, `held_out_se`.
        params: The coefficients on the terms' own scales, with a row for each λ and a column for
            each (part, term).
        chosen: The λ that the criterion chose.
        best: The fit at that λ.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> data = dict(zip("abc", rng.uniform(-1, 1, (3, 500))))
        >>> data["y"] = rng.poisson(np.exp(1 + data["a"])) * (rng.random(500) < 0.7)
        >>> path = zj.lasso_path("y ~ a + b + c", data, inflation="mixture", criterion="bic")
        >>> path.table["n_params"].unique().tolist()
        [2.0, 3.0, 4.0]
        >>> path.fit_at(100).n_params
        3
    """

    table: pd.DataFrame
    params: pd.DataFrame
    chosen: float
    _specification: Specification
    _penalty: PathPenalty
    _criterion: str

    def _fit(self, strength: float) -> Fitted:
        specification, finished = self._specification, self.params.dropna(how="all")
        nearest = np.abs(np.log(finished.index.to_numpy() / strength)).argmin()
        values = (*self._penalty.at(strength), np.nan_to_num(finished.to_numpy()[nearest]))
        l1, ridge, start = (split_coefficients(k, specification.dataset.widths) for k in values)
        options = replace(specification.options, l1=l1, penalty=ridge, start=start)
        return fit_in_memory(replace(specification, options=options))

    @cached_property
    def _best(self) -> FitResult:
        fitted = self._fit(self.chosen)
        return FitResult(fitted, diagnose(fitted))

    @property
    def best(self) -> FitResult:
        """The fit at the chosen λ."""
        return self._best

    def fit_at(self, strength: float) -> FitResult:
        """The fit at any λ, started from the nearest on the path.

        Like `best`, it has the whole search among starts. So where the likelihood has several
        maxima, it may be better than the path's own row.

        Args:
            strength: λ, on the scale of the table's index.

        Returns:
            A `FitResult`, as `fit` gives with `l1=`.
        """
        if not (isinstance(strength, numbers.Real) and 0 < float(strength) < np.inf):
            raise InputError(f"fit_at takes one positive λ, not {strength!r}.")
        return present(self._fit(float(strength)))

    def _summary(self) -> Summary:
        specification, ratio = self._specification, self._penalty.ratio
        facts = {"Formula": specification.formula} if specification.formula else {}
        facts["Penalty"] = "lasso" if ratio == 1 else f"elastic net, with l1_ratio {ratio:g}"
        facts["Chosen"] = f"lambda {format_number(self.chosen)}, by {CRITERIA[self._criterion]}"
        labels = [format_number(k) + " *" * (k == self.chosen) for k in self.table.index.tolist()]
        table, notes = self.table.set_axis(pd.Index(labels, name="lambda")), []
        if len(table) > 1 and self.chosen == self.table.index[-1]:
            notes.append("The least λ was chosen, so smaller lambdas= may do better.")
        return Summary(f"zijax lasso path: {specification.model.name}", facts, [table], notes)
