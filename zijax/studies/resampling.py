"""The parametric and the case bootstrap."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from zijax.engine.batch import Outcome
from zijax.engine.mixed.batch import has_estimate
from zijax.engine.problem import Problem
from zijax.engine.status import Status, reached_maximum
from zijax.errors import FitWarning, InputError, require_choice, warn
from zijax.frames.dataset import Dataset, one_row_each
from zijax.frames.groups import structure_of
from zijax.inference.results import covariance_of, estimated, original_of
from zijax.models.limited import refuse_flags
from zijax.results.base import Result, count_statuses, status_labels
from zijax.results.fit_result import FitResult
from zijax.results.fitted import groupings_of
from zijax.results.group_predictors import TO_SIMULATE, chosen_groups
from zijax.results.independence import refuse_groups
from zijax.results.prediction import require_distributions
from zijax.results.ratios import on_scales, require_flag, scales_of
from zijax.results.seeds import Seed
from zijax.results.smooth_batches import with_own_smoothness
from zijax.results.summary import Summary
from zijax.results.wald import normal_quantile
from zijax.running.batch_sources import shared_problem
from zijax.running.batches import Job, check_fits, progress_bar, run_jobs
from zijax.running.packing import padded_length
from zijax.running.specification import Specification
from zijax.studies.device import block_length
from zijax.studies.measures import average, deviation, group_notes
from zijax.studies.simulation import (
    draw_responses,
    replicate_numbers,
    settle_seed,
    simulation_job,
    truth_of,
)
from zijax.studies.statistic import Statistic, of_original, of_replicates
from zijax.terms.structure import Structure

_METHODS = ("parametric", "case")
_INTERVALS = ("percentile", "basic", "studentised", "normal")


def require_simple_sample(fit: FitResult, subject: str) -> None:
    """Refuse to draw independent rows from the model for a fit that says they are not."""
    covariance = covariance_of(fit)
    if covariance.cluster_counts or covariance.sampling:
        raise InputError(
            f"{subject} takes the rows as independent and the weights as frequencies, so it does "
            'not hold with clusters or sampling weights. bootstrap(method="case") does.'
        )


_Resamples = tuple[Job, Callable[[int], Dataset]]
"""The replicates' fits, and the rows of the replicate at any place among them."""


def _with_responses(dataset: Dataset, y: np.ndarray) -> Dataset:
    """In the frame too, if the responses are its columns as they stand."""
    frame, columns = dataset.frame, y.reshape(len(y), -1).T
    if frame is not None and all(name in frame for name in dataset.responses):
        frame = frame.assign(**dict(zip(dataset.responses, columns, strict=True)))
    return dataclasses.replace(dataset, y=y, frame=frame)


def _repeated(dataset: Dataset, counts: np.ndarray) -> Dataset:
    return dataset.take(np.repeat(np.arange(len(counts)), counts.astype(np.intp)))


def _parametric_job(fit: FitResult, numbers: np.ndarray, seed: int) -> _Resamples:
    require_simple_sample(fit, "The parametric bootstrap")
    fitted = estimated(fit)
    refuse_flags(fitted.model, "The parametric bootstrap")
    remedy = 'Use method="case"' if fitted.groups is None else "Use the fit's own intervals"
    groups = chosen_groups(fitted, "new", TO_SIMULATE)
    require_distributions(fitted, "The parametric bootstrap draws from it", remedy, groups)
    dataset = one_row_each(fitted.dataset, "The parametric bootstrap", f"{remedy}.")
    truth = truth_of(fitted.model, dataset, fitted.coefficients, seed)
    size, whole = len(dataset.index), fitted.dataset
    length = padded_length(size)
    block = block_length(length * (1 + math.prod(fitted.model.event_shape)))

    @functools.lru_cache(maxsize=1)
    def drawn(first: int) -> np.ndarray:
        return draw_responses(truth, length, numbers[first : first + block])[0]

    def rows(place: int) -> Dataset:
        own = whole
        if whole.weights is not None:  # As `dataset`, but with the frame that a statistic may read.
            own = _repeated(dataclasses.replace(whole, weights=None), whole.weights)
        return _with_responses(own, drawn(place - place % block)[place % block, :size])

    return simulation_job(truth, dataset, fitted.options, numbers, size=size, length=length), rows


def _case_job(fit: FitResult, numbers: np.ndarray, seed: int) -> _Resamples:
    """A resample is the same rows with other weights."""
    fitted, covariance = estimated(fit), covariance_of(fit)
    refuse_groups(fitted, "The case bootstrap", 'Use method="parametric"')
    if len(covariance.clusters) > 1:
        raise InputError("The case bootstrap draws whole clusters, so it takes one clustering.")
    weights, y = fitted.dataset.row_weights, fitted.dataset.y
    assert y is not None
    count, length = len(weights), padded_length(len(weights))
    shared = shared_problem(fitted.dataset, fitted.options, length)
    y = y[np.minimum(np.arange(length), count - 1)]
    whole = (weights == weights.round()).all() and (weights > 1).any()
    repeats = whole and not (covariance.clusters or covariance.sampling)
    unit_of = covariance.clusters[0] if covariance.clusters else np.arange(count)
    units = int(unit_of.max()) + 1

    def resample(number: int) -> np.ndarray:
        rng = np.random.default_rng([seed, number])
        if repeats:
            return rng.multinomial(int(fitted.nobs), weights / fitted.nobs)
        return weights * np.bincount(rng.integers(units, size=units), minlength=units)[unit_of]

    def load(numbers: np.ndarray) -> Problem:
        distinct, place = np.unique(numbers, return_inverse=True)
        drawn = np.zeros((len(distinct), length))
        drawn[:, :count] = [resample(number) for number in distinct.tolist()]
        responses = np.broadcast_to(y, (len(numbers), *y.shape))
        return dataclasses.replace(shared, y=responses, weights=drawn[place])

    def rows(place: int) -> Dataset:
        drawn = resample(int(numbers[place]))
        if not repeats:
            return _repeated(fitted.dataset, (drawn / weights).round())
        own = dataclasses.replace(fitted.dataset, weights=drawn.astype(float))
        return own.take(np.flatnonzero(drawn))

    return Job(numbers, load, load(numbers[:1])), rows


def _is_sound(outcome: Outcome, estimate: np.ndarray) -> np.ndarray:
    """Where the reference level of a factor is not drawn, the other terms change their meaning."""
    lost_rank = (np.asarray(outcome.aliased) & ~np.isnan(estimate)).any(axis=1)
    return reached_maximum(np.asarray(outcome.status)) & ~lost_rank


class BootstrapResult(Result):
    """The replicates of a fit, as `bootstrap` returns them. Coefficients are (part, term).

    A term that has no standard error in the fit itself has NaN for every summary. A replicate that
    fails, or loses a term to aliasing, is left out. One in which a coefficient runs away is left
    out of that coefficient's standard error and bias, but stays in its percentile and basic
    intervals.

    Attributes:
        params: The estimates, with a row for each replicate and columns (part, term).
        status: How each replicate's fit ended.
        bse: The standard deviation of each coefficient, over the replicates that have a finite
            estimate.
        seed: The seed that was given or drawn.
        notes: What the summaries leave out.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> boot = zj.studies.bootstrap(fit, method="case", replicates=200, seed=0, progress=False)
        >>> boot.params.shape
        (200, 3)
        >>> print(boot.conf_int().loc["base"].round(1))
                   lower  upper
        term
        Intercept    0.9    1.1
        x            0.8    1.1
    """

    def __init__(
        self,
        fit: FitResult,
        method: str,
        seed: int,
        numbers: np.ndarray,
        outcome: Outcome,
        statistic: Statistic | None = None,
    ) -> None:
        # The replicates' standard errors are the observed ones, so studentising needs the same.
        self._estimate, self._error = fit.params.to_numpy(), original_of(fit).bse.to_numpy()
        self._terms, self._method, self._seed = fit.params.index, method, seed
        self._scales = scales_of(fit._fitted, self._terms)
        self._index = pd.Index(numbers, name="replicate")
        self._params, self._bse, self._status = map(
            np.asarray, (outcome.params, outcome.bse, outcome.status)
        )
        self._sound, self._known = _is_sound(outcome, self._estimate), np.isfinite(self._error)
        self._structure = structure_of(groupings_of(fit._fitted.dataset))
        estimates = has_estimate(outcome, self._structure)
        self._used = self._sound[:, None] & estimates & self._known
        self._notes = (*self._lacking(), *group_notes([outcome]))
        if statistic is not None:
            self._terms, self._estimate, self._error, self._params, self._bse, notes = statistic
            self._structure, self._known = Structure((), (), ()), np.isfinite(self._estimate)
            self._used, self._scales = np.isfinite(self._params) & self._known, None
            self._notes = (*notes, *group_notes([outcome]))

    @property
    def seed(self) -> int:
        """The seed that was given or drawn."""
        return self._seed

    @property
    def params(self) -> pd.DataFrame:
        """The estimates in each replicate."""
        return pd.DataFrame(self._params, self._index, self._terms, copy=True)

    @property
    def status(self) -> pd.Series:
        """How each replicate's fit ended."""
        return pd.Series(status_labels(self._status), self._index, name="status")

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the replicates that have a finite estimate."""
        return pd.Series(deviation(self._params, self._used)[0], self._terms, name="std_error")

    @property
    def notes(self) -> tuple[str, ...]:
        """What the summaries leave out, as warned."""
        return self._notes

    def _lacking(self) -> tuple[str, ...]:
        lacking = (~self._used & self._known).any(axis=1)
        if not lacking.any():
            return ()
        counts = count_statuses(self._status[lacking])
        counts["with an aliased term"] = counts.pop(Status.CONVERGED.value)
        listed = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        return (
            f"{lacking.sum():,} of {lacking.size:,} replicates lack a finite estimate of some "
            f"coefficient ({listed}). Its standard error and bias leave them out, and so "
            "understate its spread; percentile intervals keep those that ran away.",
        )

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the replicates, each pair over those that have both.

        Returns:
            A square frame, with index and columns (part, term).
        """
        return pd.DataFrame(np.where(self._used, self._params, np.nan), columns=self._terms).cov()

    def conf_int(self, alpha: float = 0.05, *, method: str = "percentile") -> pd.DataFrame:
        """Bootstrap confidence intervals.

        Let θ and s be the fit's estimate and its standard error from the observed information, and
        θ* and s* a replicate's. With q the alpha/2 and 1 − alpha/2 quantiles, the ends are

            percentile     q(θ*)
            basic          2θ − q(θ*)
            studentised    θ − s·q((θ* − θ)/s*)
            normal         θ + sd(θ*)·q(standard normal)

        The interval of a standard deviation or a correlation is cut off at the ends of its range.

        Args:
            alpha: One less the level of the intervals.
            method: `"percentile"`, `"basic"`, `"studentised"` or `"normal"`.

        Returns:
            A frame indexed by (part, term), with the columns `lower` and `upper`.
        """
        half = normal_quantile(alpha)
        require_choice(method, _INTERVALS, "method")

        from_end = np.arange(len(self._terms))[::-1]
        is_correlation = from_end < len(self._structure.pairs)
        is_deviation = (from_end < self._structure.width) & ~is_correlation

        def tails(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
            table = pd.DataFrame(np.where(kept & self._known, values, np.nan))
            return table.quantile([alpha / 2, 1 - alpha / 2]).to_numpy()

        if method == "normal":
            bounds = self._estimate + np.array([[-half], [half]]) * self.bse.to_numpy()
        elif method == "studentised":
            if self._known.any() and not np.isfinite(self._error).any():
                raise InputError(
                    "A studentised interval needs statistic= to return a pair: its values, and "
                    "their standard errors."
                )
            pivots = tails((self._params - self._estimate) / self._bse, self._used)
            bounds = self._estimate - pivots[::-1] * self._error
        else:
            # A correlation with an effect that does not vary is reported as 0, and is no value.
            undefined = is_correlation & ~self._used
            bounds = tails(self._params, self._sound[:, None] & ~undefined)
            bounds = bounds if method == "percentile" else 2 * self._estimate - bounds[::-1]
        bounds = np.where(is_correlation, bounds.clip(-1, 1), bounds)
        bounds = np.where(is_deviation, bounds.clip(0), bounds)
        return pd.DataFrame({"lower": bounds[0], "upper": bounds[1]}, self._terms)

    def tidy(
        self, alpha: float = 0.05, *, method: str = "percentile", exponentiate: bool = False
    ) -> pd.DataFrame:
        """The coefficients as a table, with the bootstrap's bias, standard error and interval.

        A ratio's bias and standard error are those of the replicates' ratios. Its interval is the
        exponential of the coefficient's.

        Args:
            alpha: One less the level of the intervals.
            method: The interval: `"percentile"`, `"basic"`, `"studentised"` or `"normal"`.
            exponentiate: Whether to give rate and odds ratios, with a last column `scale` that says
                what each row is. A row whose exponential means nothing is left as it is.

        Returns:
            A row for each coefficient, with the columns `part`, `term`, the fit's `estimate`,
            `bias` (the replicates' mean less that), its Monte Carlo error `bias_mcse`, `std_error`,
            `lower`, `upper`, and `used`, the number of replicates behind the bias and the standard
            error.
        """
        values = self._estimate, self._params, self.conf_int(alpha, method=method).to_numpy().T
        if require_flag(exponentiate, "exponentiate="):
            if self._scales is None:
                raise InputError("exponentiate= is for coefficients. Take the ratio in statistic=.")
            values = tuple(on_scales(each, self._scales) for each in values)
        estimate, replicates, (lower, upper) = values
        with np.errstate(over="ignore", invalid="ignore"):  # The ratio of a term that ran away.
            bias, error = average(replicates - estimate, self._used)
            spread = deviation(replicates, self._used)[0]
        columns = {"estimate": estimate, "bias": bias, "bias_mcse": error, "std_error": spread}
        columns |= {"lower": lower, "upper": upper, "used": self._used.sum(axis=0)}
        columns |= {"scale": self._scales} if exponentiate else {}
        return pd.DataFrame(columns, self._terms).reset_index()

    def _summary(self) -> Summary:
        title = f"{self._method.capitalize()} bootstrap, {len(self._index):,} replicates"
        return Summary(title, {}, [self.tidy().set_index(["part", "term"])], self.notes)


def bootstrap(
    fit: FitResult,
    *,
    method: str = "parametric",
    replicates: int | Sequence[int] = 1000,
    seed: Seed = None,
    progress: bool = True,
    statistic: Callable[[FitResult], Any] | None = None,
) -> BootstrapResult:
    """Fit the same model, with the same options, to many replicates of a fit's data.

    The designs are the fit's own, so transforms are not learnt again. Whole weights count as
    repeated rows. One `FitWarning` counts the replicates that lack some estimate.

    Args:
        fit: The result of `fit` or `fit_arrays`.
        method: `"parametric"` draws new responses from the fitted model, with fresh effects for any
            group terms. `"case"` draws rows with replacement, or clusters if the fit has them, and
            does not need the model to be true.
        replicates: How many, or their numbers, such as `range(1000, 2000)`. A replicate depends
            only on its number and the seed.
        seed: The seed of every replicate. By default a fresh one, which the result keeps.
        progress: Whether a long run shows a progress bar.
        statistic: A function of a fit, to summarise in place of the coefficients. It returns a
            number, a vector, a series or a dict, or a pair of those and their standard errors. Each
            replicate's fit has that replicate's rows, and the observed information.

    Returns:
        A `BootstrapResult`, with each replicate's estimates, and standard errors and intervals from
        them.

    Raises:
        InputError: The parametric bootstrap is given clusters, sampling weights or fractional
            weights, or the case bootstrap several clusterings or group terms.

    Examples:
        The model is true, so the bootstrap agrees with the fit's own standard errors:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> boot = zj.studies.bootstrap(fit, method="case", replicates=200, seed=0, progress=False)
        >>> boot.bse.round(2).tolist(), fit.bse.round(2).tolist()
        ([0.04, 0.06, 0.1], [0.04, 0.06, 0.11])
    """
    fitted = estimated(fit)
    require_choice(method, _METHODS, "method")
    numbers, seed = replicate_numbers(replicates), settle_seed(seed)
    check_fits(len(numbers), len(fitted.index), "Lower replicates=.")
    job, rows = (_case_job if method == "case" else _parametric_job)(fit, numbers, seed)
    original, found = None if statistic is None else of_original(statistic, fit), None
    if original is not None:
        check_fits(len(numbers), len(original.values), "Lower replicates=.")
    job = with_own_smoothness(job, Specification(**fitted.specification()))
    outcome = run_jobs(fitted.model, fitted.options, [job], progress=progress)
    if statistic is not None and original is not None:
        sound = _is_sound(outcome, fit.params.to_numpy())
        with progress_bar(int(sound.sum()), shown=progress) as bar:
            found = of_replicates(statistic, original, fitted, outcome, sound, rows, bar)
    result = BootstrapResult(fit, method, seed, numbers, outcome, found)
    if result.notes:
        warn(" ".join(result.notes), FitWarning)
    return result
