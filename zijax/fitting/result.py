"""The result of a checked fit."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from zijax.engine.status import Status
from zijax.errors import InputError, suggest
from zijax.fitting import prediction, printing
from zijax.fitting.covariance import with_expected_information
from zijax.fitting.fitted import Fitted
from zijax.fitting.seeds import Seed
from zijax.fitting.summary import Summary, format_number


def normal_quantile(alpha: float) -> float:
    """The half-width, in standard errors, of an interval of level 1 − alpha."""
    if np.ndim(alpha) or np.asarray(alpha).dtype.kind != "f" or not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, as in 0.05 for 95%, not {alpha!r}.")
    return float(-special.ndtri(alpha / 2))


class FitResult:
    """What `fit` and `fit_arrays` return. Coefficients are indexed by (part, term).

    It pickles, for moving it between processes that run the same version of zijax.
    """

    def __init__(self, fitted: Fitted, notes: tuple[str, ...], formula: str | None = None) -> None:
        self._fitted = fitted
        self._notes = notes
        self._formula = formula

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._fitted.index, name=name)

    @property
    def params(self) -> pd.Series:
        """The estimates. Aliased terms are NaN; one that runs away is where the solver left it."""
        fitted = self._fitted
        values = np.where(fitted.scaling.aliased, np.nan, fitted.estimates.coefficients)
        return self._series(values, "estimate")

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a term that is aliased, runs away or is unidentified."""
        estimates = self._fitted.estimates
        errors = np.sqrt((estimates.root**2).sum(axis=1))
        return self._series(np.where(estimates.estimable, errors, np.nan), "std_error")

    @property
    def tvalues(self) -> pd.Series:
        """Wald z statistics."""
        return self._series(self.params.to_numpy() / self.bse.to_numpy(), "z")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values."""
        return self._series(2 * special.ndtr(-np.abs(self.tvalues.to_numpy())), "p_value")

    @property
    def llf(self) -> float:
        """The log-likelihood, without any penalty. On a boundary it is the supremum."""
        return float(self._fitted.optimum.llf)

    @property
    def nobs(self) -> int | float:
        """The number of observations: the sum of the weights of the fitted rows."""
        total = self._fitted.nobs
        return int(total) if total.is_integer() else total

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for a missing value."""
        return self._fitted.dataset.dropped

    @property
    def n_params(self) -> int | float:
        """The coefficients counted by AIC and BIC; under a penalty, their effective number."""
        count = self._fitted.degrees_of_freedom
        return int(count) if count.is_integer() else count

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
        users = " ".join([self._formula or "", *itertools.chain(*dataset.terms.values())])
        notes = (*dataset.notes, *self._notes)
        return tuple(printing.visible(printing.spelt(note, users)) for note in notes)

    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance behind `bse`, or the inverse `"observed"` or `"expected"` information."""
        fitted = self._fitted
        if kind not in (None, "observed", "expected"):
            raise InputError(f"Unknown kind {kind!r}. {suggest(kind, ['observed', 'expected'])}")
        estimable = fitted.estimates.estimable
        expected = kind == "expected" and estimable.any()
        root = (with_expected_information(fitted) if expected else fitted.estimates).root
        covariance = np.where(estimable & estimable[:, None], root @ root.T, np.nan)
        return pd.DataFrame(covariance, fitted.index, fitted.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level 1 − alpha, in the columns `lower` and `upper`."""
        estimate, half = self.params.to_numpy(), normal_quantile(alpha) * self.bse.to_numpy()
        return pd.DataFrame(
            {"lower": estimate - half, "upper": estimate + half}, self._fitted.index
        )

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each coefficient: part, term, estimate, std_error, z, p_value, lower, upper."""
        table = self.conf_int(alpha)
        for position, column in enumerate((self.params, self.bse, self.tvalues, self.pvalues)):
            table.insert(position, str(column.name), column.to_numpy())
        return table.reset_index()

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit laid out for reading."""
        tidy = self.tidy(alpha).set_index(["part", "term"])
        table = tidy.map(format_number)
        table["z"] = ["NaN" if np.isnan(z) else f"{z:.2f}" for z in tidy["z"]]
        table["p_value"] = ["<0.0001" if p < 1e-4 else f"{p:.4f}" for p in tidy["p_value"]]
        table = table.replace("nan", "NaN")
        bounds = [f"{100 * level:g}%" for level in (alpha / 2, 1 - alpha / 2)]
        table.columns = ["estimate", "std error", "z", "p", *bounds]
        return Summary(f"zijax fit: {self._fitted.model.name}", self._facts(), table, self.notes)

    def _facts(self) -> dict[str, str]:
        """The lines above a summary's table."""
        facts = {"Formula": self._formula} if self._formula else {}
        facts |= self._measures() | {"Status": self.status.value}
        if self._fitted.options.penalised:
            facts["Penalty"] = f"ridge, leaving {self.n_params:.2f} effective coefficients"
        return facts

    def _measures(self) -> dict[str, str]:
        dropped = f" ({self.n_dropped:,} dropped for missing values)" if self.n_dropped else ""
        return {
            "Observations": f"{self.nobs:,}{dropped}",
            "Log-likelihood": f"{self.llf:.4f}",
            "AIC, BIC": f"{self.aic:.2f}, {self.bic:.2f}",
        }

    def _serving(self, data: Any) -> Fitted:
        """The fit that predicts for these rows, or for the fitted ones if they are None."""
        return self._fitted

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        counts: Any = None,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict for the fitted rows, or for new ones, where a missing value gives NaN.

        `which` is `"mean"`, `"variance"`, `"base_mean"`, `"prob_zero"` (π̃₀), `"base_prob_zero"`
        (π₀), `"omega"`, `"kappa"`, `"rho"`, `"linear"` (a column for each predictor), or `"prob"`
        (a column for each of `counts`, by default 0 to the largest fitted count).

        A value that a doubtful fit does not determine is NaN, with a `FitWarning`.
        """
        fitted, extras = self._serving(data), {"offset": offset, "exposure": exposure}
        rows = prediction.rows_to_predict(fitted, data, trials=trials, **extras)
        return prediction.predict(fitted, rows, which, counts)

    def simulate(
        self,
        nsim: int = 1,
        *,
        seed: Seed = None,
        data: Any = None,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> pd.DataFrame:
        """Draw responses at the estimates: one for each row, in a column for each simulation."""
        fitted, extras = self._serving(data), {"offset": offset, "exposure": exposure}
        rows = prediction.rows_to_predict(fitted, data, trials=trials, **extras)
        return prediction.simulate(fitted, rows, nsim, seed)

    def __repr__(self) -> str:
        name = printing.line(self._fitted.model.name)
        return f"<FitResult: {name}; {self.nobs:,} observations; {self.status}; llf {self.llf:.4f}>"
