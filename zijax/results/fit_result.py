"""The result of a checked fit."""

import itertools
import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zijax.engine.status import Status
from zijax.errors import FitWarning, require_choice, warn
from zijax.frames.censoring import Censoring, Truncation
from zijax.frames.extras import Offsets, RowValues
from zijax.frames.tables import Frame
from zijax.inflation.learned import spline_parts
from zijax.models.limited import refuse_flags
from zijax.models.pseudo import require_likelihood
from zijax.results import prediction, printing
from zijax.results.base import (
    LikelihoodResult,
    describe_observations,
    interval_labels,
    whole_if_possible,
)
from zijax.results.dense_form import dense_form
from zijax.results.diagnosis import diagnose
from zijax.results.fitted import Fitted
from zijax.results.group_errors import effects_with_errors
from zijax.results.group_notes import group_facts
from zijax.results.group_predictors import TO_SIMULATE, chosen_groups
from zijax.results.independence import refuse_groups
from zijax.results.information import expected_covariance
from zijax.results.lasso.notes import NO_ERRORS, describe_penalty
from zijax.results.ratios import ratio_columns, require_flag, scales_of
from zijax.results.seeds import Seed
from zijax.results.smooth_freedom import term_freedom
from zijax.results.smooth_tests import smooth_table
from zijax.results.summary import Summary
from zijax.results.wald import interval
from zijax.results.wide_notes import unlisted_levels
from zijax.running.smooth_penalties import curves_of, is_smoothed, spline_columns
from zijax.running.specification import Specification


class FitResult(LikelihoodResult[pd.Series]):
    """A maximum-likelihood fit, as `fit`, `fit_arrays`, `fit_stream` and `fit_sharded` return it.

    Coefficients are indexed by (part, term), and are on the scale of their predictor.
    `zijax.inference` has tests, other covariances, effects and residuals.

    `save` keeps it for any later version. It also pickles, for moving it between processes that run
    the same version of zijax.

    Attributes:
        params: The estimates. An aliased term is NaN, and one that runs away is where the solver
            left it.
        bse: Their standard errors, by default from the observed information of the whole model. NaN
            for a term that is aliased, runs away or is unidentified, and for all under `l1=`.
        tvalues: Wald z statistics, `params / bse`.
        pvalues: Two-sided Wald p-values, with no adjustment for their number.
        llf: The log-likelihood ℓ, without any penalty. On a boundary it is the supremum.
        aic: 2k − 2ℓ, for k = `n_params`.
        bic: k log n − 2ℓ, for n = `nobs`.
        n_params: The number of coefficients, or under a penalty their effective number.
        edf: The effective degrees of freedom of each term, indexed by (part, term).
        nobs: The total weight of the fitted rows.
        n_dropped: The number of rows left out for a missing value.
        status: How the fit ended, as a `Status`.
        converged: Whether the fit is a finite local maximum.
        notes: Every doubt about the data and the fit.
        formula: The formula, or None for a fit to arrays.
        family: The base family, as it was given.
        inflation: The type of inflation, as it was given.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> print(fit.status, round(fit.aic, 1))
        converged 1756.2
        >>> print(fit.conf_int().loc["base"].round(2))
                   lower  upper
        term
        Intercept   0.92   1.08
        x           0.82   1.07
        >>> fit.predict({"x": [-1, 0, 1]}, "prob_zero").round(2).tolist()
        [0.56, 0.37, 0.33]
    """

    _kind = "fit"

    def __init__(self, fitted: Fitted, notes: tuple[str, ...]) -> None:
        self._fitted, self._notes = fitted, notes

    @property
    def _specification(self) -> Specification:
        return self._fitted

    def _estimates(self) -> tuple[np.ndarray, np.ndarray]:
        fitted = self._fitted
        estimates = np.where(fitted.scaling.aliased, np.nan, fitted.coefficients)
        return estimates, fitted.covariance.errors

    def _labelled(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._fitted.index, name=name)

    @property
    def llf(self) -> float:
        """The log-likelihood, without any penalty. On a boundary it is the supremum."""
        require_likelihood(self._fitted.model, "A log-likelihood, AIC or BIC")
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
    def edf(self) -> pd.Series:
        """Each term's effective degrees of freedom: its coefficients, less what a penalty takes."""
        return term_freedom(self._fitted)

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
        notes = (*dataset.notes, *self._notes, *[NO_ERRORS] * bool(self._fitted.options.l1))
        return tuple(printing.visible(printing.spelt(note, users)) for note in notes)

    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the estimates.

        For a mixture on a boundary it is widened, to allow for the terms that run away.

        Args:
            kind: By default the covariance behind `bse`. Or the inverse `"observed"` or
                `"expected"` information. For the latter, see Haslett, Parnell and Sweeney (2018),
                sections 3.3 and 4.3.

        Returns:
            A square frame, with index and columns (part, term). It is NaN where `bse` is.
        """
        fitted = self._fitted
        if kind is not None:
            require_choice(kind, ["observed", "expected"], "kind")
            require_likelihood(fitted.model, f"The {kind} covariance", "Leave out kind=.")
        if kind == "expected":
            refuse_groups(fitted, "The expected information", 'Use kind="observed"')
        expected = kind == "expected" and np.isfinite(fitted.covariance.errors).any()
        covariance = expected_covariance(dense_form(fitted)) if expected else fitted.covariance
        return pd.DataFrame(covariance.matrix, fitted.index, fitted.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals: each estimate ± a normal quantile times its standard error.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            A frame indexed by (part, term), with the columns `lower` and `upper`.
        """
        return pd.DataFrame(self._wald(alpha), self._fitted.index).loc[:, ["lower", "upper"]]

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficients as a table, with Wald tests and intervals.

        A ratio in the base part is of the base family's mean μ, and not of the response's mean ρμ.
        Its standard error is the delta method's, and its test is that it is 1.

        Args:
            alpha: One less the level of the intervals.
            exponentiate: Whether to give rate and odds ratios, with a last column `scale` that says
                what each row is. A row whose exponential means nothing is left as it is.

        Returns:
            A row for each coefficient, with the columns `part`, `term`, `estimate`, `std_error`,
            `z`, `p_value`, `lower` and `upper`.
        """
        columns, index = self._wald(alpha), self._fitted.index
        if require_flag(exponentiate, "exponentiate="):
            columns = ratio_columns(columns, scales_of(self._fitted, index))
        return pd.DataFrame(columns, index).reset_index()

    def group_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """The random intercepts and slopes: their conditional modes, with normal intervals.

        The standard errors include the uncertainty of the fit's parameters.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            A frame indexed by (part, group, level), with the columns `estimate`, `std_error`,
            `lower` and `upper`. The group is `g` for an intercept, and `x|g` for a slope.
            The rows are sorted, whatever the order of the data.

        Raises:
            InputError: The model has no group terms.
        """
        index, effects, errors = effects_with_errors(self._fitted)
        prediction.warn_if_unfinished(self._fitted, "a group's effect")
        return pd.DataFrame(interval(effects, errors, alpha), index)

    def smooth_tests(self) -> pd.DataFrame:
        """A test that each smooth is zero everywhere, after Wood (2013).

        The p-values are approximate, and use the covariance behind `bse`.

        Returns:
            A frame indexed by (part, term), with a row for each level of a factor in `by=`. Its
            columns are `edf`, `max_df` (the most that `k=` allows), the χ² `statistic`, its `df`
            and `p_value`.

        Raises:
            InputError: The formula has no smooths.
        """
        return smooth_table(self._fitted)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit and its notes, laid out for reading. For the numbers, use `tidy`.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            An object that prints as text, and shows as tables in a notebook.
        """
        table = pd.DataFrame(self._wald(alpha), self._fitted.index)
        headings = {"std_error": "std error", "p_value": "p"} | interval_labels(alpha)
        table = table.loc[:, ["estimate"]] if self._fitted.options.l1 else table
        tables, dataset = [table.rename(columns=headings)], self._fitted.dataset
        listed = ~unlisted_levels(self._fitted)
        listed[spline_columns(dataset)] = False  # They mean nothing one by one.
        tables = [tables[0].loc[listed]]
        if curves_of(dataset):
            headings = {"max_df": "max df", "statistic": "chi-squared", "p_value": "p"}
            tables.append(self.smooth_tests().rename(columns=headings))
        return Summary(f"zijax fit: {self._fitted.model.name}", self._facts(), tables, self.notes)

    def _summary(self) -> Summary:
        return self.summary()

    def _facts(self) -> dict[str, str]:
        facts = super()._facts() | self._measures() | group_facts(self._fitted)
        if unlisted := np.count_nonzero(unlisted_levels(self._fitted)):
            facts["Wide factor"] = f"{unlisted:,} coefficients, which tidy() lists"
        facts["Status"] = self.status.value
        left = f"leaving {self.n_params:.2f} effective coefficients"
        if is_smoothed(self._fitted.dataset):
            facts["Smoothing"] = f"restricted marginal likelihood, {left}"
            for curve in curves_of(self._fitted.dataset):
                if periods := [f"{k.period:g}" for k in curve.smooth.margins if k.period]:
                    facts[f"Period of {curve.factor.text}"] = ", ".join(periods)
            for parts in spline_parts(self._fitted.model.parts):
                name, edf = "".join(parts[0].partition(":")[1:]), self.edf.loc[parts].sum()
                facts[f"Learned type{name}"] = f"{edf:.2f} degrees of freedom beyond the τ plane"
        elif self._fitted.options.l1:
            facts["Penalty"] = describe_penalty(self._fitted)
        elif self._fitted.options.penalised:
            facts["Penalty"] = f"ridge, {left}"
        return facts

    def _measures(self) -> dict[str, str]:
        if not self._fitted.model.has_likelihood:
            observations = describe_observations(self._fitted.dataset)
            return {"Observations": observations, "Covariance": "sandwich"}
        return {
            "Observations": describe_observations(self._fitted.dataset),
            "Log-likelihood": f"{self.llf:.4f}",
            "AIC, BIC": f"{self.aic:.2f}, {self.bic:.2f}",
        }

    def predict(
        self,
        data: Frame | None = None,
        which: str = "mean",
        *,
        counts: ArrayLike | None = None,
        q: ArrayLike | None = None,
        y: RowValues = None,
        groups: str = "fitted",
        offset: Offsets = None,
        exposure: RowValues = None,
        trials: RowValues = None,
        variance_weights: RowValues = None,
        censored: Censoring = None,
        truncated: Truncation = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict for the fitted rows, or for new ones, where a missing value gives NaN.

        The base family has mean μ and a chance π₀ of a zero. Inflation makes that chance π̃₀, with

            ω = logit π̃₀ − logit π₀        ρ = (1 − π̃₀)/(1 − π₀)
            mean = ρμ        variance = ρ Var[Y] + ρ(1 − ρ)μ²

        where Var[Y] is the base family's. See Haslett, Parnell and Sweeney (2018), section 3.1. A
        value that a doubtful fit does not determine is NaN, with a `FitWarning`.

        Args:
            data: New rows: a frame, or for a fit to arrays a dict of designs by part. By default
                the fitted rows.
            which: `"mean"` (ρμ), `"variance"`, `"base_mean"` (μ), `"prob_zero"` (π̃₀),
                `"base_prob_zero"` (π₀), `"omega"` (ω), `"kappa"` (e^ω − 1), `"rho"` (ρ), `"linear"`
                (a column for each predictor), `"prob"` (a column for each of `counts`),
                `"positive_mean"` (E[Y | Y > 0]), `"quantile"` (a column for each of `q`), or
                `"log_likelihood"` (of each row's response, whatever its weight). Some models have
                quantities of their own.
            counts: For `"prob"`, the values of the response. By default 0 to the largest fitted
                count.
            q: For `"quantile"`, a probability or a list of them. The quantile is the least y with
                P(Y ≤ y) ≥ q.
            y: For the `"log_likelihood"` of new rows, their responses. By default the left side of
                the formula is read from `data`.
            groups: For a fit with group terms: the `"fitted"` levels' own effects; `"zero"`
                effects; or the `"average"` over the effects' distribution, which is that of the
                whole population. The last two need no grouping column. Under `"average"`,
                each prediction describes one row from a new group: `"variance"` includes that
                between groups, `"quantile"` inverts the averaged cdf, and ω, κ and ρ are refused.
            offset: The offset of the new rows, or a mapping by part. It is needed if the fit's was
                an array; a column's name or a number is remembered.
            exposure: Likewise their exposure.
            trials: Likewise their numbers of trials.
            variance_weights: Likewise their variance weights.
            censored: Likewise their censoring, which only simulations and log-likelihoods use.
            truncated: Likewise their truncation.

        Returns:
            A series under the rows' own index, or a frame if each row has several values.
        """
        fitted, extras = self._fitted, {"offset": offset, "exposure": exposure}
        groups = chosen_groups(fitted, groups)
        extras["limits"] = prediction.limits_wanted(data, censored, truncated, which)
        rows = prediction.rows_to_predict(
            fitted, data, None, groups, trials=trials, variance_weights=variance_weights, **extras
        )
        rows = prediction.with_wanted_responses(fitted, rows, which, data, y)
        asked = prediction.Prediction.asked_of(fitted, rows.size, which, counts, q)
        return asked.labelled(prediction.predicted_values(fitted, rows, asked, groups), rows)

    def simulate(
        self,
        nsim: int = 1,
        *,
        seed: Seed = None,
        data: Frame | None = None,
        groups: str = "new",
        offset: Offsets = None,
        exposure: RowValues = None,
        trials: RowValues = None,
        variance_weights: RowValues = None,
        censored: Censoring = None,
        truncated: Truncation = None,
    ) -> pd.DataFrame:
        """Draw responses at the estimates: one for each row, whatever its weight.

        The draws leave out the uncertainty of the estimates.

        Args:
            nsim: The number of simulations.
            seed: Fixes the draws: an integer, a NumPy generator or a JAX key.
            data: New rows: a frame, or for a fit to arrays a dict of designs by part. By default
                the fitted rows.
            groups: For a fit with group terms: `"new"` effects in each simulation, which the rows
                of a level share; the `"fitted"` levels' own effects; or `"zero"` effects.
            offset: The offset of the new rows, or a mapping by part. It is needed if the fit's was
                an array; a column's name or a number is remembered.
            exposure: Likewise their exposure.
            trials: Likewise their numbers of trials.
            variance_weights: Likewise their variance weights.
            censored: Likewise their censoring, which only simulations and log-likelihoods use.
            truncated: Likewise their truncation.

        Returns:
            A frame under the rows' own index, with a column for each simulation, or for each
            simulation and response if there are several responses.
        """
        fitted, extras = self._fitted, {"offset": offset, "exposure": exposure}
        groups = chosen_groups(fitted, groups, TO_SIMULATE)
        refuse_flags(fitted.model, "A simulation")
        extras["limits"] = prediction.limits_wanted(data, censored, truncated)
        rows = prediction.rows_to_predict(
            fitted, data, None, groups, trials=trials, variance_weights=variance_weights, **extras
        )
        return prediction.simulate(fitted, rows, nsim, seed, groups)

    def __repr__(self) -> str:
        name = printing.line(self._fitted.model.name)
        llf = f"; llf {self.llf:.4f}" if self._fitted.model.has_likelihood else ""
        return f"<FitResult: {name}; {self.nobs:,} observations; {self.status}{llf}>"


def present(fitted: Fitted, notes: tuple[str, ...] | None = None) -> FitResult:
    """The user's view of a fit, after one warning that holds every doubt."""
    notes = diagnose(fitted) if notes is None else notes
    if notes:
        warn(" ".join(notes), FitWarning)
    return FitResult(fitted, notes)
