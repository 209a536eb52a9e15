"""Tests of linear hypotheses, of nested models and of non-nested ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zijax.engine.status import reached_maximum
from zijax.errors import InputError, require_choice
from zijax.frames.dataset import one_row_each, response_of
from zijax.frames.limits import checked_count
from zijax.inference import chi_squared, delta
from zijax.inference.chi_squared import HypothesisTest, chi_squared_tail, run_test
from zijax.inference.group_nesting import integration_doubt, integration_slack
from zijax.inference.nesting import Nesting, nest, require_same_rows
from zijax.inference.refits import fit_restricted, is_doubtful, refit, ties_parts
from zijax.inference.restrictions import Restriction, orthonormal_design
from zijax.inference.results import estimated, likelihood_notes
from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted
from zijax.results.hypotheses import read_hypothesis
from zijax.results.independence import refuse_groups
from zijax.results.prediction import draw_under, require_distributions
from zijax.results.seeds import Seed, generator
from zijax.running.rowwise import log_prob
from zijax.running.smooth_penalties import spline_columns

_PENALISED_SPLINE = (
    "A penalised spline has fewer degrees of freedom than coefficients, so this test would be "
    "wrong. Use smooth_tests(), which in a fit of x + s(x) tests for a straight line, or compare."
)


def _larger_first(fit: FitResult, other: FitResult) -> tuple[FitResult, FitResult]:
    first, second = estimated(fit), estimated(other)
    require_same_rows(first, second)
    swap = np.count_nonzero(first.scaling.free) < np.count_nonzero(second.scaling.free)
    return (other, fit) if swap else (fit, other)


def _between(large: FitResult, small: FitResult) -> Nesting:
    nesting = nest(estimated(large), estimated(small))
    if isinstance(nesting, str):
        is_mixed = any(each._fitted.groups is not None for each in (large, small))
        others = "compare" if is_mixed else "vuong_test, compare"
        raise InputError(
            f"The models are not nested: {nesting}. Use {others}, or lr_test with replicates=."
        )
    if not nesting.df:
        raise InputError("The two fits are of the same model, so there is nothing to test.")
    return nesting


def _interior_test(fit: FitResult, null: Any, method: str) -> HypothesisTest:
    if not isinstance(null, FitResult):
        fitted = estimated(fit, wide=method == "wald")
        linear = read_hypothesis(fitted, null)
        if linear[0][:, spline_columns(fitted.dataset)].any(axis=1).sum() > 1:
            raise InputError(_PENALISED_SPLINE)
        restriction = Restriction.on_coefficients(fitted, *linear[:2], linear.label)
        return run_test(fit, restriction, method)
    large, small = _larger_first(fit, null)
    splines = ({*each.params.index[spline_columns(each._fitted.dataset)]} for each in (fit, null))
    if set.symmetric_difference(*splines):
        raise InputError(_PENALISED_SPLINE)
    restriction, groups = _between(large, small)
    if groups.parameters:
        raise InputError(
            f"The models differ in their group terms, for which a {method} test is not valid. Use "
            "lr_test."
        )
    if restriction.limits:
        raise InputError(
            f"The smaller model puts {restriction.limits[0]!r} at infinity, where a {method} test "
            "is not valid. Use lr_test, which allows for that."
        )
    return run_test(large, restriction, method)


def wald_test(fit: FitResult, null: FitResult | str | Sequence[str] | ArrayLike) -> HypothesisTest:
    """A Wald test, with the fit's own covariance.

    For estimates θ with covariance V, the hypothesis Rθ = q has the statistic

        W = (Rθ − q)ᵀ (R V Rᵀ)⁻¹ (Rθ − q)

    Its reference is χ², with a degree of freedom for each independent restriction.

    Args:
        fit: The result of `fit` or `fit_arrays`.
        null: A smaller fit to the same rows, or a linear hypothesis: a coefficient that is 0
            (`"base:x"`, or `"x"` for every part), a factor, an equation (`"base:a - base:b = 1"`),
            a list of those, a matrix R for Rθ = 0, or a pair (R, q).

    Returns:
        A `HypothesisTest`, with `statistic`, `df` and `pvalue`.

    Raises:
        InputError: The hypothesis involves a term with no standard error, or the smaller fit is not
            nested in the larger, or is a limit of it.

    Examples:
        The true slope is 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> test = zj.inference.wald_test(fit, "base:x = 1")
        >>> round(test.statistic, 2), test.df, round(test.pvalue, 2)
        (0.83, 1, 0.36)
    """
    return _interior_test(fit, null, "wald")


def score_test(fit: FitResult, null: FitResult | str | Sequence[str] | ArrayLike) -> HypothesisTest:
    """A score test, which looks at the slope of the log-likelihood under the null hypothesis.

    With s the score and I the information at the best fit under the null, Rao's statistic is

        S = sᵀ I⁻¹ s

    Its reference is χ², with a degree of freedom for each independent restriction. It uses the
    expected information where the model has one, and otherwise the observed. If the fit's
    covariance is a sandwich, it is the robust test of Boos (1992). For the score and the
    information, see Haslett, Parnell and Sweeney (2018), sections 3.2 and 3.3.

    Args:
        fit: The result of `fit` or `fit_arrays`.
        null: A smaller fit to the same rows, or a linear hypothesis: a coefficient that is 0
            (`"base:x"`, or `"x"` for every part), a factor, an equation (`"base:a - base:b = 1"`),
            a list of those, a matrix R for Rθ = 0, or a pair (R, q).

    Returns:
        A `HypothesisTest`, with `statistic`, `df` and `pvalue`.

    Raises:
        InputError: The fit has a penalty or is unidentified, or the smaller fit is not nested in
            the larger, or is a limit of it.

    Examples:
        The true slope is 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> test = zj.inference.score_test(fit, "base:x = 1")
        >>> round(test.statistic, 2), test.df, round(test.pvalue, 2)
        (0.87, 1, 0.35)
    """
    for each in (fit, null) if isinstance(null, FitResult) else (fit,):
        refuse_groups(estimated(each), "A score test", "Use lr_test or wald_test")
    return _interior_test(fit, null, "score")


def _limit_reference(fitted: Fitted, nesting: Nesting, statistic: float) -> tuple[float, str]:
    """The p-value when the null puts one parameter at the edge of its range (Self and Liang).

    With several there, the alternative is a smaller cone than that half-space, so the same p-value
    is an upper bound (Perlman, 1969).
    """
    df, limits = nesting.df, nesting.restriction.limits
    for part in (each.part for each in fitted.dataset.groups if each.part in limits):
        raise InputError(
            f"The smaller model puts {part!r} at infinity, where its group terms have no effect, "
            "so the likelihood ratio has no standard distribution. Simulate it with replicates=999."
        )
    if sum(orthonormal_design(fitted, part).shape[1] for part in limits) > 1:
        raise InputError(
            f"The smaller model puts several coefficients ({', '.join(limits)}) at infinity, so "
            "the likelihood ratio has no standard distribution. Simulate it with replicates=999."
        )
    pvalue = (chi_squared_tail(statistic, df - 1) + chi_squared_tail(statistic, df)) / 2
    bound = ", which is conservative" if bool(limits) + nesting.groups.effects > 1 else ""
    return pvalue, f"equal mixture of χ² with {df - 1} and {df} df{bound}"


def _simulated_deviances(large: Fitted, small: Fitted, replicates: int, seed: Seed) -> np.ndarray:
    """Twice the log-likelihood ratio on data drawn from the small fit. NaN where a fit fails."""
    replicates = checked_count(replicates, 19, "replicates=")
    groups = "fitted" if small.groups is None else "new"
    purpose = "replicates= draws from the smaller fit"
    require_distributions(small, purpose, "Set those rows aside", groups)
    pair = [
        replace(each, dataset=one_row_each(each.dataset, "replicates=")) for each in (large, small)
    ]

    def maximum(fitted: Fitted, y: np.ndarray) -> float:
        try:
            best = refit(fitted, fitted.model, replace(fitted.dataset, y=y))
        except InputError:  # Every draw was zero.
            return np.nan
        return best.llf if reached_maximum(best.status) else np.nan

    def one(seed: int) -> float:
        draws = draw_under(small, pair[1].dataset, 1, seed, groups).astype(float)
        y = draws.reshape(len(draws), *small.model.event_shape)
        return 2 * (maximum(pair[0], y) - maximum(pair[1], y))

    return np.array([one(each) for each in generator(seed).integers(2**62, size=replicates)])


def lr_test(
    fit: FitResult,
    null: FitResult | str | Sequence[str] | ArrayLike,
    *,
    replicates: int | None = None,
    seed: Seed = None,
) -> HypothesisTest:
    """A likelihood-ratio test of a linear hypothesis, or of a smaller fit.

    With ℓ₀ the highest log-likelihood under the null, the statistic is

        D = 2(ℓ − ℓ₀)

    Its reference is χ², with a degree of freedom for each independent restriction. Two fits may
    differ in family and type as well as in terms. Where the smaller is a limit of the larger in one
    coefficient, as the Poisson is of the negative binomial, the reference is an equal mixture of χ²
    with df − 1 and df (Self and Liang, 1987). So it is where the larger adds one random intercept
    or slope, with any correlations (Stram and Lee, 1994). Where it adds several, or one and a
    limit, that mixture is conservative, and `reference` says so.

    Args:
        fit: The result of `fit` or `fit_arrays`.
        null: A smaller fit to the same rows, or a linear hypothesis: a coefficient that is 0
            (`"base:x"`, or `"x"` for every part), a factor, an equation (`"base:a - base:b = 1"`),
            a list of those, a matrix R for Rθ = 0, or a pair (R, q).
        replicates: A number B, at least 19, of data sets to draw from the smaller fit, which then
            need not be nested. If k of them reach D or cannot be fitted, p = (1 + k)/(1 + B).
        seed: Fixes the draws: an integer, a NumPy generator or a JAX key.

    Returns:
        A `HypothesisTest`, with `statistic`, `df` and `pvalue`.

    Raises:
        InputError: A fit has a penalty or sampling weights. Or, without `replicates`: a fit is
            unidentified, the fits are not nested, or the smaller is a limit in several
            coefficients. Or only one of two mixed fits uses Laplace's approximation, and its error
            could matter.

    Examples:
        The zero part does not in truth depend on x:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> test = zj.inference.lr_test(zj.fit("y ~ x | x", data, inflation="mixture"), fit)
        >>> round(test.statistic, 2), test.df, round(test.pvalue, 2)
        (2.08, 1, 0.15)
    """
    if not isinstance(null, FitResult):
        if replicates is not None:
            raise InputError("replicates= draws from the null model, so give its fit as null.")
        return _interior_test(fit, null, "lr")
    larger, smaller = _larger_first(fit, null)
    notes = likelihood_notes("A likelihood-ratio test", larger, smaller)
    large, small, title = estimated(larger), estimated(smaller), chi_squared.TITLES["lr"]
    if doubt := integration_doubt([large, small]):
        raise InputError(doubt)
    if replicates is not None:
        statistic = 2 * (larger.llf - smaller.llf)
        draws = _simulated_deviances(large, small, replicates, seed)
        # A failed fit counts against rejection.
        pvalue = float(1 + np.count_nonzero(~(draws < statistic - 1e-5))) / (1 + replicates)
        if failed := np.count_nonzero(np.isnan(draws)):
            notes += (f"{failed} simulations could not be fitted, and were counted as extreme.",)
        df, reference = round(larger.n_params - smaller.n_params), f"{replicates:,} simulations"
        label = f"the smaller model ({small.model.name}) holds"
        return HypothesisTest(title, label, statistic, df, pvalue, reference, notes)
    restriction, groups = nesting = _between(larger, smaller)
    chi_squared.require_identified(large)
    chi_squared.require_identified(small)
    null_llf = smaller.llf
    can_refit = not (restriction.limits or groups.parameters)
    can_refit &= large.groups is None or not ties_parts(large, restriction)
    slack = integration_slack(large, small)
    if can_refit and (is_doubtful(large) or is_doubtful(small)):
        best = fit_restricted(large, restriction)
        if better := chi_squared.search_notes(best, smaller.llf + slack):
            null_llf, notes = best.llf, notes + better
    statistic, df = chi_squared.deviance(larger.llf, null_llf, slack), nesting.df
    if restriction.limits or groups.effects:
        pvalue, reference = _limit_reference(large, nesting, statistic)
        notes += chi_squared.status_notes(small, small.status)
    else:
        pvalue, reference = chi_squared_tail(statistic, df), f"χ², {df} df"
        notes += chi_squared.status_notes(large, large.status, small.status)
    label = restriction.label + f", without {', '.join(groups.names)}" * bool(groups.names)
    return HypothesisTest(title, label, statistic, df, pvalue, reference, notes)


def linear_contrast(
    fit: FitResult, combinations: str | Sequence[str] | ArrayLike, *, alpha: float = 0.05
) -> pd.DataFrame:
    """Estimates, intervals and z tests for linear combinations of the coefficients.

    For estimates θ with the fit's own covariance V, the combination cᵀθ has the standard error
    √(cᵀVc). Each is tested against 0, on its own.

    Args:
        fit: The result of `fit` or `fit_arrays`.
        combinations: A coefficient (`"base:x"`, or `"x"` for every part), a factor, an expression
            (`"base:a - 2 * base:b"`), a list of those, a matrix with a row for each, or a pair
            (matrix, values). An equation gives its left side less its right.
        alpha: One less the level of the intervals.

    Returns:
        A frame indexed by `contrast`, with the columns `estimate`, `std_error`, `z`, `p_value`,
        `lower` and `upper`.

    Examples:
        The log of the base mean at x = 0.5, whose true value is 1.5:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> table = zj.inference.linear_contrast(fit, "base:Intercept + 0.5 * base:x")
        >>> table[["estimate", "lower", "upper"]].round(2).to_dict("records")
        [{'estimate': 1.47, 'lower': 1.4, 'upper': 1.53}]
    """
    fitted = estimated(fit, wide=True)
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

    Let m be an observation's log-likelihood under the first fit less that under the second, and s
    its standard deviation over the n observations. For fits of k₁ and k₂ coefficients,

        z = (Σm − c(k₁ − k₂)) / (s√n)

    is compared with the standard normal (Vuong, 1989). A positive statistic favours `first`. It is
    not normal if both models contain the truth, as two types do on data with no inflation.

    Args:
        first: The result of `fit` or `fit_arrays`.
        second: Another, to the same rows.
        correction: `"none"` for c = 0, `"aic"` for c = 1, or `"bic"` for c = ½ log n.
        alternative: `"two-sided"`, or that the `"first"` or the `"second"` is nearer.

    Returns:
        A `HypothesisTest`, whose `statistic` is z and whose `df` is None.

    Raises:
        InputError: One model is a special case or a limit of the other, the two give every row the
            same likelihood, or a fit has a penalty or sampling weights.

    Examples:
        The mixture, which is true, against the multiplicative type:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> round(zj.inference.vuong_test(fit, zj.fit("y ~ x", data)).statistic, 2)
        5.85
    """
    require_choice(correction, ("none", "aic", "bic"), "correction")
    for each in (first, second):
        refuse_groups(estimated(each), "Vuong's test", "Use compare, or lr_test with replicates=")
    larger, smaller = _larger_first(first, second)
    notes = likelihood_notes("Vuong's test", first, second)
    if isinstance(nest(estimated(larger), estimated(smaller)), Nesting):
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
