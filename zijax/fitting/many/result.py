"""The result of a batch."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from zijax.engine.batch import Outcome
from zijax.engine.status import Status
from zijax.errors import FitWarning, InputError, warn
from zijax.fitting.fitted import coefficient_index
from zijax.fitting.many import hypotheses
from zijax.fitting.many.inputs import Inputs
from zijax.fitting.many.runner import run_jobs
from zijax.fitting.options import Options
from zijax.fitting.result import normal_quantile
from zijax.frames.rows import show
from zijax.models.base import Model

_MEANINGS = {
    Status.BOUNDARY: "the best fit lies at infinity, and runaway terms have no standard error",
    Status.UNIDENTIFIED: "the data cannot tell some terms apart",
    Status.MAX_STEPS: "stopped short of a maximum, so these are not estimates",
    Status.INVALID: "all zeros, an impossible value, or too few rows, so every result is NaN",
}


def status_labels(codes: Any) -> pd.Categorical:
    """Status codes as their names."""
    return pd.Categorical.from_codes(codes, pd.Index([status.value for status in Status]))


def count_statuses(codes: Any) -> dict[str, int]:
    """How many fits have each status."""
    counts = np.bincount(codes, minlength=len(Status))
    return {status.value: int(count) for status, count in zip(Status, counts, strict=True)}


def _some(labels: pd.Index, chosen: np.ndarray) -> str:
    names = ", ".join(show(label) for label in labels[np.flatnonzero(chosen)[:3]])
    return f"{chosen.sum():,} of {len(labels):,} fits ({names}{', …' if chosen.sum() > 3 else ''})"


def diagnose_batch(outcome: Outcome, labels: pd.Index, terms: pd.MultiIndex) -> tuple[str, ...]:
    """A note for each status but `converged`, and for aliased terms."""
    codes = np.asarray(outcome.status)
    notes = [
        f"Status {status.value} in {_some(labels, codes == status.code)}: {meaning}."
        for status, meaning in _MEANINGS.items()
        if (codes == status.code).any()
    ]
    aliased = np.asarray(outcome.aliased) & (codes != Status.INVALID.code)[:, None]
    if aliased.any():
        names = [f"{part}: {term}" for part, term in terms[aliased.any(axis=0)]]
        notes.append(
            "Some terms are aliased, and reported as NaN, in "
            f"{_some(labels, aliased.any(axis=1))}: "
            f"{'; '.join(names[:12])}{'; …' if len(names) > 12 else ''}. "
            "Those fits are the reduced ones, so if a factor's reference level is absent, its "
            "other terms are measured from the level that is aliased."
        )
    return tuple(notes)


class ManyResult:
    """A batch of fits, as `fit_many` returns it: a row for each fit, and columns (part, term).

    It refers to the data, which likelihood-ratio tests read again.
    """

    def __init__(
        self, model: Model, options: Options, inputs: Inputs, outcome: Outcome, *, progress: bool
    ) -> None:
        self._model, self._options, self._inputs = model, options, inputs
        self._outcome, self._progress = outcome, progress
        self._terms = coefficient_index(inputs.source.dataset.terms)
        self._doubts = diagnose_batch(outcome, inputs.labels, self._terms)
        self._ratios: dict[bytes, hypotheses.Ratios] = {}

    def _frame(self, values: Any) -> pd.DataFrame:
        return pd.DataFrame(values, self._inputs.labels, self._terms, copy=True)

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self._inputs.labels, name=name, copy=True)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates. Aliased terms are NaN; one that runs away is where the solver left it."""
        return self._frame(self._outcome.params)

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors; NaN for a term that is aliased, runs away or is unidentified."""
        return self._frame(self._outcome.bse)

    @property
    def tvalues(self) -> pd.DataFrame:
        """Wald z statistics."""
        return self._frame(self._outcome.params / self._outcome.bse)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided Wald p-values, unadjusted."""
        return self._frame(2 * special.ndtr(-np.abs(self.tvalues.to_numpy())))

    @property
    def llf(self) -> pd.Series:
        """The log-likelihoods, without any penalty."""
        return self._series(self._outcome.llf, "llf")

    @property
    def nobs(self) -> pd.Series:
        """The sum of the weights of each fit's rows."""
        return self._series(self._outcome.nobs, "nobs")

    @property
    def n_dropped(self) -> pd.Series:
        """The number of rows that each fit left out for a missing value."""
        return self._series(self._inputs.source.dropped(), "n_dropped")

    @property
    def n_params(self) -> pd.Series:
        """The coefficients counted by AIC and BIC; under a penalty, their effective number."""
        return self._series(self._outcome.n_params, "n_params")

    @property
    def aic(self) -> pd.Series:
        """Akaike's information criterion."""
        return self._series(2 * self._outcome.n_params - 2 * self._outcome.llf, "aic")

    @property
    def bic(self) -> pd.Series:
        """The Bayesian information criterion."""
        outcome = self._outcome
        logged = np.log(np.where(outcome.nobs > 0, outcome.nobs, np.nan))
        return self._series(logged * outcome.n_params - 2 * outcome.llf, "bic")

    @property
    def status(self) -> pd.Series:
        """How each fit ended, as categories that equal the members of `Status`."""
        return self._series(status_labels(self._outcome.status), "status")

    @property
    def converged(self) -> pd.Series:
        """Whether each fit is a finite local maximum."""
        return self._series(self._outcome.status == Status.CONVERGED.code, "converged")

    @property
    def notes(self) -> tuple[str, ...]:
        """Every doubt about the data and the fits, as warned."""
        return (*self._inputs.notes, *self._doubts)

    def _test(self, sets: list[np.ndarray]) -> list[hypotheses.Ratios]:
        """A likelihood-ratio test of each set of coefficients, with one warning for them all."""
        if self._options.penalised:
            raise InputError("Likelihood-ratio tests do not hold under a penalty. Fit without one.")
        source = self._inputs.source
        widths = {part: len(terms) for part, terms in source.dataset.terms.items()}
        for chosen in (each for each in sets if each.tobytes() not in self._ratios):
            jobs = [
                hypotheses.without_terms(job, widths, chosen) for job in source.jobs(self._options)
            ]
            reduced = run_jobs(self._model, self._options, jobs, progress=self._progress)
            self._ratios[chosen.tobytes()] = hypotheses.likelihood_ratios(self._outcome, reduced)
        ratios = [self._ratios[chosen.tobytes()] for chosen in sets]
        if (failed := np.any([each.failed for each in ratios], axis=0)).any():
            warn(
                f"A likelihood-ratio test is NaN in {_some(self._inputs.labels, failed)}: the "
                "reduced fit failed, or found a higher maximum than the full one. Fit again with "
                "more starts= or max_steps=.",
                FitWarning,
            )
        return ratios

    def lr_test(self, terms: Any, *, adjust: str = "bh") -> pd.DataFrame:
        """Test in each fit that some coefficients are all zero, by fitting again without them.

        Args:
            terms: A name, which is sought in every part, or "part:name", or a (part, name) pair,
                or a list of those. A factor's name stands for all its levels.
            adjust: `"bh"` (Benjamini–Hochberg) or `"by"` (Benjamini–Yekutieli).

        Returns:
            A row for each fit: statistic, df, p_value, q_value and status.
        """
        hypotheses.check_adjustment(adjust)
        (ratios,) = self._test([hypotheses.choose_terms(self._terms, terms)])
        columns = {
            "statistic": ratios.statistic,
            "df": ratios.df,
            "p_value": ratios.p_value,
            "q_value": hypotheses.false_discovery(ratios.p_value[:, None], adjust)[:, 0],
            "status": status_labels(self._outcome.status),
        }
        return pd.DataFrame(columns, self._inputs.labels)

    def tidy(
        self, alpha: float = 0.05, *, terms: Any = None, lr: bool = False, adjust: str = "bh"
    ) -> pd.DataFrame:
        """A row for each fit and coefficient, with Wald tests and intervals of level 1 − alpha.

        `q_value` is `p_value` adjusted for false discoveries, across the fits, for each coefficient
        on its own. `terms` and `adjust` are as in `lr_test`. With `lr`, the batch is fitted again
        without each coefficient in turn, which adds lr_statistic, lr_p_value and lr_q_value.
        """
        width, labels = len(self._terms), self._inputs.labels
        chosen = (
            np.ones(width, bool) if terms is None else hypotheses.choose_terms(self._terms, terms)
        )
        estimate, error, z, p_value = (
            each.to_numpy()[:, chosen]
            for each in (self.params, self.bse, self.tvalues, self.pvalues)
        )
        half = normal_quantile(alpha) * error
        columns = {
            "estimate": estimate,
            "std_error": error,
            "z": z,
            "p_value": p_value,
            "q_value": hypotheses.false_discovery(p_value, adjust),
            "lower": estimate - half,
            "upper": estimate + half,
        }
        if lr:
            ratios = self._test(list(np.eye(width, dtype=bool)[chosen]))
            columns["lr_statistic"] = np.column_stack([each.statistic for each in ratios])
            columns["lr_p_value"] = np.column_stack([each.p_value for each in ratios])
            columns["lr_q_value"] = hypotheses.false_discovery(columns["lr_p_value"], adjust)
        count = int(chosen.sum())
        values = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
        values["status"] = status_labels(np.repeat(self._outcome.status, count))
        terms = self._terms.take(np.tile(np.flatnonzero(chosen), len(labels))).to_frame(index=False)
        fits = labels.repeat(count).to_frame(index=False)
        # A key that is named like one of the other columns would hide it.
        fits.columns = [f"{name}_" if name in (*terms, *values) else name for name in fits]
        return pd.concat([fits, terms, values], axis=1)

    def __len__(self) -> int:
        return len(self._inputs.labels)

    def __repr__(self) -> str:
        counts = count_statuses(self._outcome.status)
        statuses = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        return f"<ManyResult: {self._model.name}; {len(self):,} fits; {statuses}>"
