"""The result of a batch."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zijax.engine.batch import Outcome
from zijax.engine.mixed.batch import has_estimate
from zijax.engine.status import Status
from zijax.errors import FitWarning, InputError, require_choice, suggest, warn
from zijax.fitting.many import hypotheses, tables
from zijax.fitting.many.members import Members
from zijax.fitting.many.new_rows import read_new_rows, with_new_responses
from zijax.fitting.many.notes import find_faults, some_fits
from zijax.frames.censoring import Censoring, Truncation
from zijax.frames.extras import Offsets, RowValues
from zijax.frames.groups import structure_of
from zijax.frames.rows import show
from zijax.frames.tables import Frame
from zijax.models.pseudo import require_likelihood
from zijax.numerics.arrays import AnyArray
from zijax.results import printing
from zijax.results.base import LikelihoodResult, count_statuses, status_labels
from zijax.results.diagnosis import diagnose
from zijax.results.fit_result import FitResult
from zijax.results.fitted import groupings_of, parameter_index
from zijax.results.group_predictors import TO_PREDICT
from zijax.results.hypotheses import read_linear
from zijax.results.prediction import check_responses_wanted, limits_wanted, refuse_extras
from zijax.results.ratios import ratio_columns, require_flag, scales_of
from zijax.results.seeds import Seed
from zijax.results.smooth_freedom import sum_by_term
from zijax.results.smooth_tests import TEST_COLUMNS, curve_index
from zijax.results.summary import Summary
from zijax.results.term_names import TermNames
from zijax.running.batches import run_jobs
from zijax.running.smooth_penalties import spline_columns
from zijax.running.specification import Specification


class _UnknownFit(InputError, KeyError):
    """A `KeyError` too, as a failed look-up is anywhere else."""

    __str__ = InputError.__str__


class _ByPosition:
    """`many.iloc`."""

    def __init__(self, many: "ManyResult") -> None:
        self._many = many

    def __getitem__(self, position: int) -> FitResult:
        count = len(self._many)
        if isinstance(position, bool) or not isinstance(position, int | np.integer):
            raise InputError(f"iloc takes the position of one fit, not {position!r}.")
        if not -count <= position < count:
            raise IndexError(f"There is no position {position} among the {count:,} fits.")
        return self._many._member(int(position) % count)


class ManyResult(LikelihoodResult[pd.DataFrame]):
    """A batch of fits, as `fit_many` returns it: a row for each fit, and columns (part, term).

    `many[label]` is one fit's `FitResult`. Iteration and `in` go by the labels, as for a dict. It
    refers to the data, which tests, predictions and single fits read again.

    Attributes:
        params: The estimates, with a row for each fit and columns (part, term). An aliased term is
            NaN, and one that runs away is where the solver left it. The standard deviations and
            correlations of any group terms come last.
        bse: Their standard errors, laid out alike. NaN for a term that is aliased, runs away or is
            unidentified.
        tvalues: Wald z statistics, `params / bse`.
        pvalues: Two-sided Wald p-values, with no adjustment for their number.
        llf: Each fit's log-likelihood ℓ, without any penalty, as a series.
        aic: 2k − 2ℓ, for k = `n_params`.
        bic: k log n − 2ℓ, for n = `nobs`.
        n_params: The number of coefficients, or under a penalty their effective number.
        edf: The effective degrees of freedom, with a row for each fit and columns (part, term).
        nobs: The total weight of each fit's rows.
        n_dropped: The number of rows that each fit left out for a missing value.
        status: How each fit ended, as categories that equal the members of `Status`.
        converged: Whether each fit is a finite local maximum.
        notes: Every doubt about the data and the fits.
        iloc: One fit's `FitResult` by its position, as in `many.iloc[0]`.
        formula: The formula, or None for a fit to arrays.
        family: The base family, as it was given.
        inflation: The type of inflation, as it was given.

    Examples:
        Three genes, of which the last two depend on x:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x}
        >>> for gene, slope in {"a": 0.0, "b": 0.5, "c": 1.0}.items():
        ...     data[gene] = rng.poisson(np.exp(1 + slope * x)) * (rng.random(500) < 0.7)
        >>> many = zj.fit_many("a + b + c ~ x", data, inflation="mixture", progress=False)
        >>> (many.lr_test("x")["q_value"] < 0.05).to_dict()
        {'a': False, 'b': True, 'c': True}
        >>> many["c"].converged
        True
    """

    _kind = "batch"

    def __init__(self, members: Members, doubts: tuple[str, ...], *, progress: bool) -> None:
        self._members, self._doubts, self._progress = members, doubts, progress
        self._model, self._options = members.model, members.options
        self._inputs, self._outcome = members.inputs, members.outcome
        self._terms = parameter_index(members.inputs.source.dataset)
        self._ratios: dict[bytes, hypotheses.Ratios] = {}

    @property
    def _specification(self) -> Specification:
        return self._members.specification

    def _estimates(self) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(self._outcome.params), np.asarray(self._outcome.bse)

    def _labelled(self, values: np.ndarray, name: str) -> pd.DataFrame:
        return pd.DataFrame(values, self._inputs.labels, self._terms, copy=True)

    def _series(self, values: AnyArray, name: str) -> pd.Series:
        return pd.Series(values, self._inputs.labels, name=name, copy=True)

    @property
    def llf(self) -> pd.Series:
        """The log-likelihoods, without any penalty."""
        require_likelihood(self._model, "A log-likelihood")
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
    def edf(self) -> pd.DataFrame:
        """The effective degrees of freedom of each (part, term) in each fit."""
        outcome = self._outcome
        if outcome.smooths is None and self._options.penalised:
            raise InputError("Under penalty= a batch keeps only n_params. Use many[label].edf.")
        counted = np.where(np.isnan(outcome.llf)[:, None], np.nan, ~outcome.aliased)
        freedom = counted if outcome.smooths is None else outcome.smooths.edf
        return sum_by_term(self._inputs.source.dataset, freedom).set_axis(self._inputs.labels)

    @property
    def aic(self) -> pd.Series:
        """Akaike's information criterion."""
        require_likelihood(self._model, "AIC")
        return self._series(2 * self._outcome.n_params - 2 * self._outcome.llf, "aic")

    @property
    def bic(self) -> pd.Series:
        """The Bayesian information criterion."""
        require_likelihood(self._model, "BIC")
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

    @property
    def _names(self) -> TermNames:
        return TermNames.of(self._terms, self._inputs.source.dataset)

    def _test(self, sets: list[np.ndarray]) -> list[hypotheses.Ratios]:
        """A likelihood-ratio test of each set of coefficients, with one warning for them all."""
        require_likelihood(self._model, "A likelihood-ratio test", "Use the Wald tests of tidy.")
        if self._outcome.smooths is not None:
            raise InputError(
                "Likelihood-ratio tests do not hold for penalised splines. Use smooth_tests for "
                "the smooths, and the Wald tests of tidy for the other terms."
            )
        if self._options.penalised:
            raise InputError("Likelihood-ratio tests do not hold under a penalty. Fit without one.")
        if not sets:
            return []
        for chosen in (each for each in sets if each.tobytes() not in self._ratios):
            ratios = hypotheses.likelihood_ratios(self._outcome, self._without(chosen))
            self._ratios[chosen.tobytes()] = ratios
        ratios = [self._ratios[chosen.tobytes()] for chosen in sets]
        notes = [
            f"A likelihood-ratio test is NaN in {some_fits(self._inputs.labels, fits)}: {cause}"
            for cause, fits in hypotheses.untested(self._outcome, sets, ratios).items()
            if fits.any()
        ]
        if notes:
            warn(" ".join(notes), FitWarning)
        return ratios

    def _without(self, chosen: np.ndarray) -> Outcome:
        """The batch fitted again without some coefficients."""
        full, source = self._outcome, self._inputs.source
        if not hypotheses.has_estimates(full, chosen).any():
            return full
        jobs = source.jobs(self._options)
        jobs = [hypotheses.without_terms(job, source.dataset.widths, chosen, full) for job in jobs]
        return run_jobs(self._model, self._options, jobs, progress=self._progress)

    def lr_test(
        self, terms: str | Sequence[str | tuple[str, str]], *, adjust: str = "bh"
    ) -> pd.DataFrame:
        """Test in each fit that some coefficients are all zero, by fitting again without them.

        The statistic is 2(ℓ − ℓ₀), and its reference is χ². It is NaN, with a warning, where the
        terms are aliased or undetermined, or the reduced fit fails or beats the full one.

        Args:
            terms: A name, which is sought in every part, or `"part:name"`, or a (part, name) pair,
                or a list of those. A factor's name stands for all its levels.
            adjust: `"bh"` (Benjamini–Hochberg), or `"by"` (Benjamini–Yekutieli), which holds under
                any dependence between the fits.

        Returns:
            A row for each fit, with the columns `statistic`, `df`, `p_value`, `q_value` and
            `status`. `q_value` is `p_value` adjusted for false discoveries across the fits.

        Raises:
            InputError: The fits have a penalty, or the terms are aliased in every fit, or one is a
                standard deviation or a correlation.
        """
        require_choice(adjust, hypotheses.ADJUSTMENTS, "adjust")
        # What is aliased differs from fit to fit, and each leaves out its own.
        chosen = hypotheses.zeroed_by(
            read_linear(terms, self._names, np.zeros(len(self._terms), bool))
        )
        hypotheses.refuse_variances(chosen, self._terms, self._inputs.source.dataset.width)
        hypotheses.refuse_if_aliased(self._outcome, chosen, self._terms)
        (ratios,) = self._test([chosen])
        columns = {
            "statistic": ratios.statistic,
            "df": ratios.df,
            "p_value": ratios.p_value,
            "q_value": hypotheses.false_discovery(ratios.p_value[:, None], adjust)[:, 0],
            "status": status_labels(self._outcome.status),
        }
        return pd.DataFrame(columns, self._inputs.labels)

    def tidy(
        self,
        alpha: float = 0.05,
        *,
        terms: Any = None,
        lr: bool = False,
        adjust: str = "bh",
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """A row for each fit and coefficient, with Wald tests and intervals.

        Args:
            alpha: One less the level of the intervals.
            terms: A name, which is sought in every part, or `"part:name"`, or a (part, name) pair,
                or a list of those. A factor's name stands for all its levels. By default all.
            lr: Whether to fit the batch again without each coefficient in turn, which adds the
                columns `lr_statistic`, `lr_p_value` and `lr_q_value`.
            adjust: `"bh"` (Benjamini–Hochberg), or `"by"` (Benjamini–Yekutieli), which holds under
                any dependence between the fits.
            exponentiate: Whether to give rate and odds ratios, as `FitResult.tidy` does. It adds
                the column `scale`.

        Returns:
            A frame of the fit's label, `part`, `term`, `estimate`, `std_error`, `z`, `p_value`,
            `q_value`, `lower`, `upper` and `status`. `q_value` is `p_value` adjusted for false
            discoveries, across the fits, for each coefficient on its own. A standard deviation or a
            correlation has an interval within its range, and no test.
        """
        width, labels = len(self._terms), self._inputs.labels
        chosen = np.ones(width, bool) if terms is None else self._names.choose(terms)
        *tests, lower, upper = ((k, each[:, chosen]) for k, each in self._wald(alpha).items())
        columns = dict(tests)
        columns["q_value"] = hypotheses.false_discovery(columns["p_value"], adjust)
        columns |= dict([lower, upper])
        if lr:
            # Standard deviations and correlations come last, and have no test.
            tested = chosen & (np.arange(width) < self._inputs.source.dataset.width)
            statistics, p_values = np.full((2, len(labels), chosen.sum()), np.nan)
            for place, each in enumerate(self._test(list(np.eye(width, dtype=bool)[tested]))):
                statistics[:, place], p_values[:, place] = each.statistic, each.p_value
            columns["lr_statistic"], columns["lr_p_value"] = statistics, p_values
            columns["lr_q_value"] = hypotheses.false_discovery(columns["lr_p_value"], adjust)
        if require_flag(exponentiate, "exponentiate="):
            scales = scales_of(self._members.with_real_designs(), self._terms)
            columns = ratio_columns(columns, scales[chosen])
        return self._long_table(self._terms.take(np.flatnonzero(chosen)), columns)

    def _long_table(self, index: pd.Index, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """A row for each fit and term, from columns of (fits, terms)."""
        count, labels = len(index), self._inputs.labels
        values = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
        values["status"] = status_labels(np.repeat(self._outcome.status, count))
        terms = index.take(np.tile(np.arange(count), len(labels))).to_frame(index=False)
        fits = labels.repeat(count).to_frame(index=False)
        # A key that is named like one of the other columns would hide it.
        fits.columns = [f"{name}_" if name in (*terms, *values) else name for name in fits]
        return pd.concat([fits, terms, values], axis=1)

    def smooth_tests(self, *, adjust: str = "bh") -> pd.DataFrame:
        """In each fit, a test that each smooth is zero everywhere, as `FitResult.smooth_tests`.

        Args:
            adjust: `"bh"` (Benjamini–Hochberg), or `"by"` (Benjamini–Yekutieli), which holds under
                any dependence between the fits.

        Returns:
            A frame of the fit's label, `part`, `term`, `edf`, `max_df`, `statistic`, `df`,
            `p_value`, `q_value` and `status`. `q_value` is `p_value` adjusted for false
            discoveries, across the fits, for each smooth on its own.

        Raises:
            InputError: The formula has no smooths.
        """
        index = curve_index(self._inputs.source.dataset)
        assert self._outcome.smooths is not None
        tests = np.moveaxis(self._outcome.smooths.tests, -1, 0)
        columns: dict[str, Any] = dict(zip(TEST_COLUMNS, tests, strict=True))
        columns["q_value"] = hypotheses.false_discovery(columns["p_value"], adjust)
        return self._long_table(index, columns)

    def predict(
        self,
        data: Frame | None = None,
        which: str = "mean",
        *,
        q: ArrayLike | None = None,
        y: Any = None,
        offset: Offsets = None,
        exposure: RowValues = None,
        trials: RowValues = None,
        variance_weights: RowValues = None,
        censored: Censoring = None,
        truncated: Truncation = None,
        groups: str = "fitted",
    ) -> pd.DataFrame:
        """What each fit predicts, for the fitted rows or for new ones.

        A new design, offset, exposure or trials may have a first axis of fits. A value is NaN in an
        invalid fit, in a row that its fit left out, and with a `FitWarning` where a doubtful fit
        does not determine it. In a batch that was loaded without its rows, that is every value of
        a fit that is aliased, unidentified or on a boundary.

        Args:
            data: New rows: a frame, or for a fit to arrays a dict of designs by part. By default
                the fitted rows.
            which: `"mean"` (ρμ), `"variance"`, `"base_mean"` (μ), `"prob_zero"` (π̃₀),
                `"base_prob_zero"` (π₀), `"omega"` (ω), `"kappa"` (e^ω − 1), `"rho"` (ρ),
                `"positive_mean"` (E[Y | Y > 0]), `"quantile"` or `"log_likelihood"`. Some models
                have quantities of their own. A batch has no `"prob"` or `"linear"`.
            q: For `"quantile"`, a probability, or a list of them for a column each in every row.
            y: For the `"log_likelihood"` of new rows, their responses, in the shape of the result.
                By default each fit's is read from `data`, if the batch knows it by name.
            offset: The offset of the new rows, or a mapping by part. It is needed if the fit's was
                an array; a column's name or a number is remembered.
            exposure: Likewise their exposure.
            trials: Likewise their numbers of trials.
            variance_weights: Likewise their variance weights.
            censored: Likewise their censoring, which only simulations and log-likelihoods use.
            truncated: Likewise their truncation.
            groups: With group terms, each fit's `"fitted"` effects, effects of `"zero"`, or the
                `"average"` over their distribution, as in `FitResult.predict`. Under `"fitted"`, a
                level that one fit has no rows of is NaN in that fit, with a warning.

        Returns:
            A row for each fit, and a column for each fitted or new row. With `by=` there is a row
            for each response, and a data row gets the value from its own group's fit.
        """
        require_choice(groups, TO_PREDICT, "groups")
        groups = "fitted" if self._outcome.groups is None else groups
        measure = tables.predictions(self._members, which, q, groups)
        extras = {
            "offset": offset,
            "exposure": exposure,
            "trials": trials,
            "variance_weights": variance_weights,
        }
        extras["limits"] = limits_wanted(data, censored, truncated, which)
        if data is None:
            refuse_extras(extras)
        new = None if data is None else read_new_rows(self._members, data, groups, **extras)
        if check_responses_wanted(which, data, y) and new is not None:
            new = with_new_responses(self._members, new, data, y)
        return tables.tabulate(self._members, measure, new, progress=self._progress)

    def residuals(self, kind: str = "pearson", *, seed: Seed = None) -> pd.DataFrame:
        """Each fit's residuals, as `inference.residuals` gives them.

        Args:
            kind: `"response"` (y − mean), `"pearson"` (that over the standard deviation), or
                `"quantile"`, which is randomised and is standard normal under the model.
            seed: For quantile residuals. The fit at position i has the seed `seed + i`, so that the
                fits' random draws are independent.

        Returns:
            A row for each fit, and a column for each fitted row. With `by=` there is a row for each
            response.
        """
        measure = tables.residuals_of(self._model, kind, seed)
        return tables.tabulate(self._members, measure, None, progress=self._progress)

    def zero_weights(self) -> pd.DataFrame:
        """e^−ω for each zero, and 1 for each other row: the base observations that it stands for.

        Returns:
            A row for each fit, and a column for each fitted row. With `by=` there is a row for each
            response.
        """
        if self._outcome.groups is not None:
            raise InputError(
                "A zero's weight takes the rows as independent, which group terms make them not. "
                'Given the fitted effects it is exp(−ω), from predict(which="omega").'
            )
        measure = tables.zero_weights_of(self._model)
        return tables.tabulate(self._members, measure, None, progress=self._progress)

    def _member(self, fit: int) -> FitResult:
        members = self._members
        if members.status(fit) == Status.INVALID:
            (fault,) = find_faults(members, np.array([fit]))
            label = show(self._inputs.labels[fit])
            raise InputError(f"The fit {label} is invalid: {fault.description}")
        fitted = members.fitted(fit, members.dataset(fit))
        return FitResult(fitted, diagnose(fitted))

    def _positions(self, label: Any) -> np.ndarray:
        """The fits with exactly this label."""
        labels = self._inputs.labels
        whole = labels.nlevels == 1 or (isinstance(label, tuple) and len(label) == labels.nlevels)
        if isinstance(label, slice) or not pd.api.types.is_hashable(label):
            raise InputError(f"Give the label of one fit, not a {type(label).__name__}.")
        if not (whole and label in labels):
            return np.empty(0, np.intp)
        found = labels.get_loc(label)
        return np.array([found]) if np.isscalar(found) else np.arange(len(labels))[found]

    def __getitem__(self, label: Any) -> FitResult:
        """One fit in full, at the batch's estimates. It does not repeat the batch's warning."""
        found, labels = self._positions(label), self._inputs.labels
        if not len(found):
            names = [each if isinstance(each, str) else show(each) for each in labels]
            nearest = suggest(label if isinstance(label, str) else show(label), names)
            raise _UnknownFit(f"There is no fit {show(label)}. {nearest} By position, use .iloc.")
        if len(found) > 1:
            raise InputError(
                f"{len(found):,} fits have the label {show(label)}. Choose one by position, as in "
                f".iloc[{found[0]}]."
            )
        return self._member(int(found[0]))

    @property
    def iloc(self) -> _ByPosition:
        """One fit's `FitResult` by its position, as in `many.iloc[0]`."""
        return _ByPosition(self)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._inputs.labels)

    def __reversed__(self) -> Iterator[Any]:
        return iter(self._inputs.labels[::-1])

    def __contains__(self, label: Any) -> bool:
        return bool(len(self._positions(label)))

    def __len__(self) -> int:
        return len(self._inputs.labels)

    def _statuses(self) -> str:
        counts = count_statuses(self._outcome.status)
        return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)

    def _group_facts(self) -> dict[str, str]:
        """The factors' sizes over all the rows, and how their effects were integrated out."""
        if self._outcome.groups is None:
            return {}
        groupings = groupings_of(self._inputs.source.dataset)
        factors = (groupings[own[0]] for own in structure_of(groupings).by_factor)
        valid = np.asarray(self._outcome.status) != Status.INVALID.code
        nodes = np.asarray(self._outcome.groups.accuracy.nodes)
        nodes, method = nodes[valid] if valid.any() else nodes, "Laplace"
        if nodes.max() > 1:
            span = " to ".join(map(str, dict.fromkeys([nodes.min(), nodes.max()])))
            method = f"adaptive Gauss–Hermite, {span} nodes for each effect"
        sizes = ", ".join(f"{len(each.levels):,} of {each.name}" for each in factors)
        return {"Groups": sizes, "Integration": method}

    def _summary(self) -> Summary:
        structure = structure_of(groupings_of(self._inputs.source.dataset))
        estimates = self.params.where(has_estimate(self._outcome, structure))
        columns = {"estimated": estimates.count(), "median": estimates.quantile(0.5)}
        columns |= {f"{100 * share:g}%": estimates.quantile(share) for share in (0.05, 0.95)}
        facts = self._facts() | {"Fits": f"{len(self):,}", "Statuses": self._statuses()}
        facts |= self._group_facts()
        title = f"zijax batch: {self._model.name}"
        table = pd.DataFrame(columns).drop(self._terms[spline_columns(self._inputs.source.dataset)])
        return Summary(title, facts, [table], self.notes)

    def __repr__(self) -> str:
        name = printing.line(self._model.name)
        return f"<ManyResult: {name}; {len(self):,} fits; {self._statuses()}>"
