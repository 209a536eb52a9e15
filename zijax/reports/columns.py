"""What one fit or posterior puts in its column of a regression table."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from zijax.engine.status import reached_maximum
from zijax.errors import InputError
from zijax.inference.results import covariance_of
from zijax.results.base import ModelResult
from zijax.results.fit_result import FitResult
from zijax.results.fitted import groupings_of
from zijax.results.printing import spelt
from zijax.results.ratios import part_scale
from zijax.results.wide_covariance import WideCovariance
from zijax.running.smooth_penalties import curves_of, is_smoothed, spline_columns

if TYPE_CHECKING:
    from zijax.bayes.result import BayesResult

STARS = {"*": 0.05, "**": 0.01, "***": 0.001}
UNDEFINED = "n/a"


class Style(NamedTuple):
    """The arguments that say how estimates are shown."""

    intervals: bool
    alpha: float
    exponentiate: bool
    stars: bool
    digits: int

    def number(self, value: float) -> str:
        """To `digits` decimals, or in the form that keeps a very small or large value legible."""
        if abs(value) >= 1e6:
            return f"{value:.{self.digits}e}"
        is_small = 0 < abs(value) < 10.0 ** (1 - self.digits)
        return f"{value:#.2g}" if is_small else f"{value + 0.0:.{self.digits}f}"

    def stars_for(self, p_value: float) -> str:
        return "*" * sum(self.stars and p_value < level for level in STARS.values())

    def spread(self, error: float, lower: float, upper: float) -> str:
        """What goes under an estimate."""
        if math.isnan(error):
            return ""
        if self.intervals:
            return f"[{self.number(lower)}, {self.number(upper)}]"
        return f"({self.number(error)})"


class Entry(NamedTuple):
    """One term of one result, as text."""

    estimate: str
    spread: str = ""
    is_variance: bool = False
    is_listed: bool = True
    """False for a level of a wide factor, which gets a row only if another result lists it."""


class TableColumn(NamedTuple):
    """One result, as text."""

    entries: dict[tuple[str, str], Entry]
    scales: dict[str, str]
    """What each part's slopes become if they are exponentiated."""
    facts: dict[str, str]


def _model_facts(result: "FitResult | BayesResult") -> dict[str, str]:
    specification = result._specification
    family, _, inflation = spelt(specification.model.name).partition(", ")
    groups = {f"{len(k.levels):,} of {k.name}": 0 for k in groupings_of(specification.dataset)}
    return {
        "Response": ", ".join(specification.dataset.responses),
        "Family": family,
        "Type": inflation or "none",
        "Observations": f"{result.nobs:,}" if result.nobs % 1 == 0 else f"{result.nobs:,.1f}",
        "Groups": ", ".join(groups),
    }


def _scales(result: ModelResult) -> dict[str, str]:
    model = result._specification.model
    return {part: part_scale(model, part) for part in model.parts}


def has_aic(result: ModelResult) -> bool:
    """Whether it is a fit at the maximum of a true likelihood."""
    try:
        return (
            isinstance(result, FitResult)
            and result._fitted.model.has_likelihood
            and bool(reached_maximum(result.status))
            and math.isfinite(result.aic)
        )
    except InputError:  # As under sampling weights.
        return False


def _wide_levels(fit: FitResult) -> np.ndarray:
    covariance = fit._fitted.covariance
    is_wide = isinstance(covariance, WideCovariance)
    return covariance.in_levels if is_wide else np.zeros(len(fit._fitted.index), bool)


def _fit_facts(fit: FitResult) -> dict[str, str]:
    options, levels = fit._fitted.options, np.count_nonzero(_wide_levels(fit))
    covariance = covariance_of(fit).label
    for words in ("inverse ", " information", "cluster-robust "):
        covariance = covariance.replace(words, "")
    penalty = "smoothing" if is_smoothed(fit._fitted.dataset) else "ridge" * options.has_ridge
    if options.l1:
        penalty, covariance = "elastic net" if options.has_ridge else "lasso", UNDEFINED
    has_doubts = fit.converged and len(fit.notes) > bool(options.l1)  # A lasso always has a note.
    return _model_facts(fit) | {
        "Wide factor": f"{levels:,} coefficients" if levels else "",
        "Penalty": penalty,
        "Log-likelihood": f"{fit.llf:.2f}" if has_aic(fit) else UNDEFINED,
        "AIC": f"{fit.aic:.2f}" if has_aic(fit) else UNDEFINED,
        "Covariance": covariance,
        "Status": fit.status.value + ", with doubts" * has_doubts,
    }


def fit_column(fit: FitResult, style: Style) -> TableColumn:
    """A smooth is one entry, with its effective degrees of freedom."""
    fitted, table = fit._fitted, fit.tidy(style.alpha, exponentiate=style.exponentiate)
    width, bases = fitted.dataset.width, set(spline_columns(fitted.dataset).tolist())
    # Where the solver left a term is no estimate. A lasso has no errors by which to tell.
    may_be_arbitrary = not (reached_maximum(fit.status) and (fit.converged or fitted.options.l1))
    listed, entries = ~_wide_levels(fit), {}
    names = ["estimate", "std_error", "lower", "upper", "p_value"]
    for place, (estimate, error, lower, upper, p_value) in enumerate(table[names].to_numpy()):
        if place in bases:
            continue
        is_variance = place >= width
        if math.isnan(estimate):
            shown = "aliased" if fitted.scaling.aliased[place] else UNDEFINED
        elif math.isnan(error) and may_be_arbitrary and not _at_limit(fit, is_variance):
            shown = "undetermined"
        else:
            shown = style.number(estimate) + style.stars_for(p_value)
        spread = style.spread(error, lower, upper)
        entries[fitted.index[place]] = Entry(shown, spread, is_variance, listed[place])
    if curves_of(fitted.dataset):
        tests = fit.smooth_tests()
        for label, edf, p_value in zip(tests.index, tests["edf"], tests["p_value"], strict=True):
            shown = f"edf {edf:.2f}{style.stars_for(p_value)}"
            entries[label] = Entry(UNDEFINED if math.isnan(edf) else shown)
    return TableColumn(entries, _scales(fit), _fit_facts(fit))


def _at_limit(fit: FitResult, is_variance: bool) -> bool:
    """A standard deviation of 0 has no standard error, and is an estimate all the same."""
    return is_variance and bool(reached_maximum(fit.status))


def posterior_column(result: "BayesResult", style: Style) -> TableColumn:
    """Means, with standard deviations or credible intervals."""
    posterior, entries = result._posterior, {}
    bases = set(posterior.index[spline_columns(posterior.dataset)])
    variances = set(posterior.index[posterior.dataset.width :])
    table = result.tidy(style.alpha, exponentiate=style.exponentiate).set_index(["part", "term"])
    values = table[["estimate", "std_error", "lower", "upper"]].to_numpy()
    for label, (estimate, *spread) in zip(table.index, values, strict=True):
        if label not in bases:
            shown = UNDEFINED if math.isnan(estimate) else style.number(estimate)
            entries[label] = Entry(shown, style.spread(*spread), label in variances)
    entries |= {(curve.part, curve.name): Entry("smooth") for curve in curves_of(posterior.dataset)}
    facts = dict.fromkeys(("Log-likelihood", "AIC"), UNDEFINED) | {
        "Covariance": f"posterior ({posterior.method})",
        "Status": "sampled" + ", with doubts" * bool(result.notes),
    }
    return TableColumn(entries, _scales(result), _model_facts(result) | facts)
