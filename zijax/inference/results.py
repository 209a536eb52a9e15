"""Which covariance a fit carries, and what each kind of inference asks of a fit."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from zijax.engine.status import reached_maximum
from zijax.errors import FitWarning, InputError, warn
from zijax.frames.doubts import SURVEY_WEIGHTS
from zijax.frames.wide import SparseMatrix
from zijax.models.pseudo import require_likelihood
from zijax.results.covariance import Covariance
from zijax.results.dense_form import dense_form
from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted
from zijax.running.smooth_penalties import is_smoothed


def members_of(codes: np.ndarray) -> SparseMatrix:
    """(clusters, rows): 1 where a row is in a cluster."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


@dataclass(frozen=True, eq=False)
class CovarianceKind:
    """A way to estimate the covariance of the estimates."""

    kind: str = "observed"
    cluster_counts: tuple[int, ...] = ()
    """The number of clusters in each way of clustering."""
    sampling: bool = False
    """The weights are inverse probabilities of selection, and not frequencies."""
    cluster_codes: tuple[np.ndarray, ...] = ()
    """For each way, a code from 0 for each fitted row. They are saved only with the rows."""

    @property
    def clusters(self) -> tuple[np.ndarray, ...]:
        if len(self.cluster_codes) < len(self.cluster_counts):
            raise InputError(
                "This needs each row's cluster, which was not saved. Load the fit with data=, and "
                "call with_covariance on it again."
            )
        return self.cluster_codes

    @property
    def robust(self) -> bool:
        return self.kind == "sandwich"

    @property
    def label(self) -> str:
        if not self.robust:
            return f"inverse {self.kind} information"
        counts = " and ".join(f"{count:,}" for count in self.cluster_counts)
        name = f"cluster-robust sandwich ({counts} clusters)" if counts else "sandwich"
        return f"{name}, with sampling weights" if self.sampling else name

    def clusterings(self) -> Iterator[tuple[float, SparseMatrix]]:
        """The terms of the meat: a multiplier, and the members of each cluster.

        Several ways are combined by inclusion and exclusion (Cameron, Gelbach and Miller).
        """
        for size in range(1, len(self.clusters) + 1):
            for ways in itertools.combinations(self.clusters, size):
                codes = pd.Series(ways[0]).groupby(list(ways), sort=False).ngroup().to_numpy()
                count = int(codes.max()) + 1
                yield (-1) ** (size + 1) * count / (count - 1), members_of(codes)

    def meat(
        self,
        scores: np.ndarray,
        weights: np.ndarray,
        penalty_slopes: Callable[[SparseMatrix], np.ndarray] | None = None,
    ) -> np.ndarray:
        """The variance of the total score, from each row's unweighted score.

        `penalty_slopes` gives what a penalty takes from each cluster's, given their members.
        """
        weighted = scores * weights[:, None]
        if not self.clusters:
            return weighted.T @ (weighted if self.sampling else scores)
        total = np.zeros((scores.shape[1],) * 2)
        for multiplier, members in self.clusterings():
            sums = members @ weighted - (penalty_slopes(members) if penalty_slopes else 0)
            total += multiplier * sums.T @ sums
        return total


class AdjustedResult(FitResult):
    """A fit whose standard errors, intervals, tests and effects use another covariance."""

    def __init__(
        self,
        original: FitResult,
        covariance: CovarianceKind,
        estimate: Covariance,
        notes: tuple[str, ...],
    ) -> None:
        adjusted = replace(original._fitted, covariance=estimate)
        super().__init__(adjusted, (*original._notes, *notes))
        self._original = original
        self._covariance = covariance

    @property
    def nobs(self) -> int | float:
        """The number of observations. Under sampling weights it is the number of rows."""
        sampling = self._covariance.sampling
        return self._fitted.dataset.size if sampling else self._original.nobs

    @property
    def notes(self) -> tuple[str, ...]:
        """Every doubt about the data, the fit and this covariance."""
        sampling = self._covariance.sampling
        return tuple(k for k in super().notes if not (sampling and k.startswith(SURVEY_WEIGHTS)))

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Sampling weights leave it undefined."""
        refuse_sampling_weights(self, "AIC")
        return self._original.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. Sampling weights leave it undefined."""
        refuse_sampling_weights(self, "BIC")
        return self._original.bic

    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance behind `bse`, or the inverse `"observed"` or `"expected"` information."""
        return super().cov_params() if kind is None else self._original.cov_params(kind)

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"Covariance": self._covariance.label}

    def _measures(self) -> dict[str, str]:
        if not self._covariance.sampling:
            return super()._measures()
        measures = {"Observations": f"{self.nobs:,}, standing for {self._fitted.nobs:,.6g}"}
        if self._fitted.model.has_likelihood:
            measures["Log-likelihood"] = f"{self.llf:.4f}"
        return measures


def original_of(fit: FitResult) -> FitResult:
    """The fit with its observed information, or with a pseudo-likelihood's own sandwich."""
    return fit._original if isinstance(fit, AdjustedResult) else fit


def covariance_of(fit: object) -> CovarianceKind:
    """The covariance that a fit's standard errors use."""
    if isinstance(fit, AdjustedResult):
        return fit._covariance
    is_pseudo = isinstance(fit, FitResult) and not fit._fitted.model.has_likelihood
    return CovarianceKind("sandwich" if is_pseudo else "observed")


def require_result(fit: object) -> None:
    """Refuse anything but the result of `fit` or `fit_arrays`."""
    if not isinstance(fit, FitResult):
        raise InputError(f"Expected the result of fit or fit_arrays, not {type(fit).__name__}.")


def point_estimated(fit: FitResult) -> Fitted:
    """The inside of a fit that reached a maximum. After a lasso its covariance is NaN."""
    require_result(fit)
    if not reached_maximum(fit.status):
        raise InputError(
            f"The fit ({fit._fitted.model.name}) did not reach a maximum (status: {fit.status}), "
            "so it has no estimates to work from. Its summary() says what to try."
        )
    return original_of(fit)._fitted


def estimated(fit: FitResult, *, wide: bool = False) -> Fitted:
    """The inside of a fit that reached a maximum, with its observed information.

    A wide fit is made dense, or refused if it is too large, unless the caller can take it `wide`.
    """
    fitted = point_estimated(fit)
    if fitted.options.l1:
        raise InputError(
            "This does not hold for a fit with l1=, whose estimates are selected and shrunk, and "
            "have no standard errors. zijax.inference.refit_selected gives an ordinary fit of the "
            "selected terms, and says what its tests are worth."
        )
    return fitted if wide else dense_form(fitted)


def refuse_sampling_weights(fit: FitResult, subject: str) -> None:
    """Refuse to treat a weighted sum of log-likelihoods as a log-likelihood."""
    if covariance_of(fit).sampling:
        raise InputError(
            f"{subject} is not valid under sampling weights, where the weighted total is not a "
            "log-likelihood. Use a Wald or score test, or conf_int()."
        )


def unpenalised(fit: FitResult, subject: str) -> Fitted:
    """The inside of a fit whose estimates maximise the likelihood itself."""
    require_result(fit)
    require_likelihood(fit._fitted.model, subject, "Use wald_test or conf_int().")
    fitted = estimated(fit)
    if is_smoothed(fitted.dataset):
        raise InputError(
            f"{subject} does not hold for penalised splines. Use smooth_tests() for a smooth, "
            "wald_test or conf_int() for other terms, and compare for whole models."
        )
    if fitted.options.penalised:
        raise InputError(f"{subject} needs a fit with no penalty. Refit without penalty=.")
    return fitted


def likelihood_notes(subject: str, *fits: FitResult) -> tuple[str, ...]:
    """Check that ratios of these fits' likelihoods mean something, and warn if that is in doubt."""
    for fit in fits:
        unpenalised(fit, subject)
        refuse_sampling_weights(fit, subject)
    if not any(covariance_of(fit).robust for fit in fits):
        return ()
    note = (
        f"{subject} takes the model as true and the rows as independent, and so ignores the "
        "sandwich covariance. Wald and score tests use it."
    )
    warn(note, FitWarning)
    return (note,)
