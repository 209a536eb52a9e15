"""The result of a checked fit."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd

from zijax.engine.status import Status
from zijax.errors import FitWarning, InputError, suggest, warn
from zijax.frames.extras import Offsets, RowValues
from zijax.results import prediction, printing
from zijax.results.base import (
    LikelihoodResult,
    describe_observations,
    interval_labels,
    whole_if_possible,
)
from zijax.results.diagnosis import diagnose
from zijax.results.fitted import Fitted
from zijax.results.information import expected_covariance
from zijax.results.seeds import Seed
from zijax.results.summary import Summary
from zijax.running.specification import Specification


class FitResult(LikelihoodResult[pd.Series]):
    """What `fit` and `fit_arrays` return. Coefficients are indexed by (part, term).

    It pickles, for moving it between processes that run the same version of zijax.
    """

    _kind = "fit"

    def __init__(self, fitted: Fitted, notes: tuple[str, ...]) -> None:
        self._fitted, self._notes = fitted, notes

    @property
    def _specification(self) -> Specification:
        return self._fitted

    def _estimates(self) -> tuple[np.ndarray, np.ndarray]:
        fitted = self._fitted
        return np.where(
            fitted.scaling.aliased, np.nan, fitted.coefficients
        ), fitted.covariance.errors

    def _labelled(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._fitted.index, name=name)

    @property
    def llf(self) -> float:
        """The log-likelihood, without any penalty. On a boundary it is the supremum."""
        return self._fitted.llf

    @property
    def nobs(self) -> int | float:
        """The number of observations: the sum of the weights of the fitted rows."""
        return whole_if_possible(self._fitted.nobs)

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for a missing value."""
        return self._fitted.dataset.dropped

    @property
    def n_params(self) -> int | float:
        """The coefficients counted by AIC and BIC; under a penalty, their effective number."""
        return whole_if_possible(self._fitted.n_params)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.n_params - 2 * self.llf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return math.log(self.nobs) * self.n_params - 2 * self.llf

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return self._fitted.status

    @property
    def converged(self) -> bool:
        """Whether the fit is a finite local maximum."""
        return self.status == Status.CONVERGED

    @property
    def notes(self) -> tuple[str, ...]:
        """Every doubt about the data and the fit, as `summary()` prints them."""
        dataset = self._fitted.dataset
        users = " ".join([self.formula or "", *itertools.chain(*dataset.terms.values())])
        notes = (*dataset.notes, *self._notes)
        return tuple(printing.visible(printing.spelt(note, users)) for note in notes)

    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance behind `bse`, or the inverse `"observed"` or `"expected"` information."""
        fitted = self._fitted
        if kind not in (None, "observed", "expected"):
            raise InputError(f"Unknown kind {kind!r}. {suggest(kind, ['observed', 'expected'])}")
        expected = kind == "expected" and fitted.covariance.estimable.any()
        covariance = expected_covariance(fitted) if expected else fitted.covariance
        return pd.DataFrame(covariance.matrix, fitted.index, fitted.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level 1 − alpha, in the columns `lower` and `upper`."""
        return pd.DataFrame(self._wald(alpha), self._fitted.index).loc[:, ["lower", "upper"]]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each coefficient: part, term, estimate, std_error, z, p_value, lower, upper."""
        return pd.DataFrame(self._wald(alpha), self._fitted.index).reset_index()

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit laid out for reading."""
        table = pd.DataFrame(self._wald(alpha), self._fitted.index)
        headings = {"std_error": "std error", "p_value": "p"} | interval_labels(alpha)
        table = table.rename(columns=headings)
        return Summary(f"zijax fit: {self._fitted.model.name}", self._facts(), [table], self.notes)

    def _summary(self) -> Summary:
        return self.summary()

    def _facts(self) -> dict[str, str]:
        facts = super()._facts() | self._measures() | {"Status": self.status.value}
        if self._fitted.options.penalised:
            facts["Penalty"] = f"ridge, leaving {self.n_params:.2f} effective coefficients"
        return facts

    def _measures(self) -> dict[str, str]:
        return {
            "Observations": describe_observations(self._fitted.dataset),
            "Log-likelihood": f"{self.llf:.4f}",
            "AIC, BIC": f"{self.aic:.2f}, {self.bic:.2f}",
        }

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        counts: Any = None,
        offset: Offsets = None,
        exposure: RowValues = None,
        trials: RowValues = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict for the fitted rows, or for new ones, where a missing value gives NaN.

        `which` is `"mean"`, `"variance"`, `"base_mean"`, `"prob_zero"` (π̃₀), `"base_prob_zero"`
        (π₀), `"omega"`, `"kappa"`, `"rho"`, `"linear"` (a column for each predictor), or `"prob"`
        (a column for each of `counts`, by default 0 to the largest fitted count).

        A value that a doubtful fit does not determine is NaN, with a `FitWarning`.
        """
        fitted, extras = self._fitted, {"offset": offset, "exposure": exposure}
        rows = prediction.rows_to_predict(fitted, data, trials=trials, **extras)
        return prediction.predict(fitted, rows, which, counts)

    def simulate(
        self,
        nsim: int = 1,
        *,
        seed: Seed = None,
        data: Any = None,
        offset: Offsets = None,
        exposure: RowValues = None,
        trials: RowValues = None,
    ) -> pd.DataFrame:
        """Draw responses at the estimates: one for each row, in a column for each simulation."""
        fitted, extras = self._fitted, {"offset": offset, "exposure": exposure}
        rows = prediction.rows_to_predict(fitted, data, trials=trials, **extras)
        return prediction.simulate(fitted, rows, nsim, seed)

    def __repr__(self) -> str:
        name = printing.line(self._fitted.model.name)
        return f"<FitResult: {name}; {self.nobs:,} observations; {self.status}; llf {self.llf:.4f}>"


def present(fitted: Fitted, notes: tuple[str, ...] | None = None) -> FitResult:
    """The user's view of a fit, after one warning that holds every doubt."""
    notes = diagnose(fitted) if notes is None else notes
    if notes:
        warn(" ".join(notes), FitWarning)
    return FitResult(fitted, notes)
