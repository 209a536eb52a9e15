"""Tests of linear hypotheses, of nested models and of non-nested ones."""

from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.frames.dataset import response_of
from zijax.inference import chi_squared, delta
from zijax.inference.bootstrap import simulated_deviances
from zijax.inference.chi_squared import HypothesisTest, chi_squared_tail, run_test
from zijax.inference.nesting import nest, require_same_rows
from zijax.inference.refits import fit_restricted, is_doubtful
from zijax.inference.restrictions import Restriction, orthonormal_design
from zijax.inference.results import estimated, likelihood_notes, require_choice
from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted
from zijax.results.hypotheses import read_hypothesis
from zijax.results.seeds import Seed
from zijax.running.rowwise import log_prob


def _larger_first(fit: FitResult, other: FitResult) -> tuple[FitResult, FitResult]:
    first, second = estimated(fit), estimated(other)
    require_same_rows(first, second)
    swap = np.count_nonzero(first.scaling.free) < np.count_nonzero(second.scaling.free)
    return (other, fit) if swap else (fit, other)


def _between(large: FitResult, small: FitResult) -> Restriction:
    restriction = nest(estimated(large), estimated(small))
    if isinstance(restriction, str):
        raise InputError(
            f"The models are not nested: {restriction}. Use vuong_test, compare, or lr_test with "
            "replicates=."
        )
    if not restriction.df:
        raise InputError("The two fits are of the same model, so there is nothing to test.")
    return restriction


def _interior_test(fit: FitResult, null: Any, method: str) -> HypothesisTest:
    if not isinstance(null, FitResult):
        fitted = estimated(fit)
        linear = read_hypothesis(fitted, null)
        restriction = Restriction.on_coefficients(fitted, *linear[:2], linear.label)
        return run_test(fit, restriction, method)
    large, small = _larger_first(fit, null)
    restriction = _between(large, small)
    if restriction.limits:
        raise InputError(
            f"The smaller model puts {restriction.limits[0]!r} at infinity, where a {method} test "
            "is not valid. Use lr_test, which allows for that."
        )
    return run_test(large, restriction, method)


def wald_test(fit: FitResult, null: Any) -> HypothesisTest:
    """A Wald test, with the fit's own covariance.

    `null` is a smaller fit to the same rows, or a linear hypothesis: a term (`"base:x"`), a factor,
    an equation (`"base:a - base:b = 1"`), a list of those, a matrix, or a pair (matrix, values).
    """
    return _interior_test(fit, null, "wald")


def score_test(fit: FitResult, null: Any) -> HypothesisTest:
    """A score test of `null`, as for `wald_test`.

    It uses the expected information where the model has one, and is robust if the fit's covariance
    is a sandwich.
    """
    return _interior_test(fit, null, "score")


def _limit_reference(
    fitted: Fitted, restriction: Restriction, statistic: float
) -> tuple[float, str]:
    """The p-value when the null puts one coefficient at the edge of its range (Self and Liang)."""
    df, limits = restriction.df, restriction.limits
    if sum(orthonormal_design(fitted, part).shape[1] for part in limits) > 1:
        raise InputError(
            f"The smaller model puts several coefficients ({', '.join(limits)}) at infinity, so "
            "the likelihood ratio has no standard distribution. Simulate it with replicates=999."
        )
    pvalue = (chi_squared_tail(statistic, df - 1) + chi_squared_tail(statistic, df)) / 2
    return pvalue, f"equal mixture of χ² with {df - 1} and {df} df"


def lr_test(
    fit: FitResult, null: Any, *, replicates: int | None = None, seed: Seed = None
) -> HypothesisTest:
    """A likelihood-ratio test of `null`, as for `wald_test`.

    Two fits may differ in family and type as well as in terms. Where the smaller is a limit of the
    larger, as the Poisson is of the negative binomial, the p-value allows for it. With
    `replicates`, it comes from that many data sets drawn from the smaller fit, which need not be
    nested.
    """
    if not isinstance(null, FitResult):
        if replicates is not None:
            raise InputError("replicates= draws from the null model, so give its fit as null.")
        return _interior_test(fit, null, "lr")
    larger, smaller = _larger_first(fit, null)
    notes = likelihood_notes("A likelihood-ratio test", larger, smaller)
    large, small, title = estimated(larger), estimated(smaller), chi_squared.TITLES["lr"]
    if replicates is not None:
        statistic = 2 * (larger.llf - smaller.llf)
        draws = simulated_deviances(large, small, replicates, seed)
        # A failed fit counts against rejection.
        pvalue = float(1 + np.count_nonzero(~(draws < statistic - 1e-5))) / (1 + replicates)
        if failed := np.count_nonzero(np.isnan(draws)):
            notes += (f"{failed} simulations could not be fitted, and were counted as extreme.",)
        df, reference = round(larger.n_params - smaller.n_params), f"{replicates:,} simulations"
        label = f"the smaller model ({small.model.name}) holds"
        return HypothesisTest(title, label, statistic, df, pvalue, reference, notes)
    restriction = _between(larger, smaller)
    chi_squared.require_identified(large)
    chi_squared.require_identified(small)
    null_llf = smaller.llf
    if not restriction.limits and (is_doubtful(large) or is_doubtful(small)):
        best = fit_restricted(large, restriction)
        if better := chi_squared.search_notes(best, smaller.llf):
            null_llf, notes = best.llf, notes + better
    statistic, df = chi_squared.deviance(larger.llf, null_llf), restriction.df
    if restriction.limits:
        pvalue, reference = _limit_reference(large, restriction, statistic)
        notes += chi_squared.status_notes(small.status)
    else:
        pvalue, reference = chi_squared_tail(statistic, df), f"χ², {df} df"
        notes += chi_squared.status_notes(large.status, small.status)
    return HypothesisTest(title, restriction.label, statistic, df, pvalue, reference, notes)


def linear_contrast(fit: FitResult, combinations: Any, *, alpha: float = 0.05) -> pd.DataFrame:
    """Estimates, intervals and z tests for linear combinations of the coefficients.

    They are written as for `wald_test`. An equation gives its left side less its right.
    """
    fitted = estimated(fit)
    matrix, values, sides = read_hypothesis(fitted, combinations)
    estimate = matrix @ fitted.coefficients - values
    labels = [
        f"{side} {'-' if value > 0 else '+'} {abs(value):g}" if value else side
        for side, value in zip(sides, values, strict=True)
    ]
    error = delta.errors_from_gradients(fit, estimate, matrix)
    return delta.tested_table(estimate, error, pd.Index(labels, name="contrast"), alpha)


def vuong_test(
    first: FitResult,
    second: FitResult,
    *,
    correction: str = "none",
    alternative: str = "two-sided",
) -> HypothesisTest:
    """Vuong's test that two non-nested models are equally near the truth.

    A positive statistic favours `first`. `correction` is `"none"`, `"aic"` or `"bic"`, and
    `alternative` is `"two-sided"`, `"first"` or `"second"`.
    """
    require_choice(correction, ("none", "aic", "bic"), "correction")
    larger, smaller = _larger_first(first, second)
    notes = likelihood_notes("Vuong's test", first, second)
    if isinstance(nest(estimated(larger), estimated(smaller)), Restriction):
        raise InputError(
            "One model is a special case or a limit of the other, and there Vuong's statistic is "
            "not normal. Use lr_test; for zero inflation, zero_test or mixture_test."
        )
    a, b = estimated(first), estimated(second)
    y, weights, count = response_of(a.dataset), a.dataset.row_weights, a.nobs
    ratios = np.subtract(*(log_prob(each.model, y, each.predictors()) for each in (a, b)))
    total = float(weights @ ratios)
    spread = float(np.sqrt(weights @ (ratios - total / count) ** 2 / count))
    if not (spread > 1e-6 and count > 1):
        raise InputError("The two fits give every row the same likelihood, so neither is better.")
    price = {"none": 0, "aic": 1, "bic": np.log(count) / 2}[correction]
    gain = float(total - price * (first.n_params - second.n_params))
    z = gain / spread * (count - 1) ** 0.5 / count
    pvalue = chi_squared.normal_tail(z, alternative, ("first", "second"))
    title = "Vuong's test" + ("" if correction == "none" else f", {correction.upper()}-corrected")
    null = f"the first ({a.model.name}) and second ({b.model.name}) are equally near the truth"
    return HypothesisTest(title, null, z, None, pvalue, f"normal, {alternative}", notes)
