"""Several fits and posteriors side by side."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from zijax.errors import InputError
from zijax.families.base import role_of
from zijax.frames.dataset import AbsentRows
from zijax.inference.nesting import require_same_rows
from zijax.models.arguments import whole_number
from zijax.reports.columns import (
    STARS,
    Entry,
    Style,
    TableColumn,
    fit_column,
    has_aic,
    posterior_column,
)
from zijax.results.base import Result
from zijax.results.fit_result import FitResult
from zijax.results.ratios import require_flag
from zijax.results.summary import Summary
from zijax.results.wald import normal_quantile

if TYPE_CHECKING:
    from zijax.bayes.result import BayesResult

_MOST_DIGITS = 15
_FACTS = (
    "Response",
    "Family",
    "Type",
    "Observations",
    "Groups",
    "Wide factor",
    "Penalty",
    "Log-likelihood",
    "AIC",
    "Covariance",
    "Status",
)

_Line = tuple[tuple[str, str], list[str]]
"""A row's section and label, and its cell in each column."""


class SideBySide(Summary):
    """A summary that is never cut short, since its last row holds the statuses."""

    _most_rows = None
    _alignment = "c"


def _named(fits: Any) -> list[tuple[str, Any]]:
    fits = [fits] if isinstance(fits, Result) else fits
    if isinstance(fits, str) or not (isinstance(fits, Sequence | Mapping) and fits):
        raise InputError("regression_table takes a list of fits, or a dict of them by name.")
    if isinstance(fits, Mapping):
        return [(str(name), fit) for name, fit in fits.items()]
    return [(f"({number})", fit) for number, fit in enumerate(fits, 1)]


def _column(name: str, result: Any, style: Style) -> TableColumn:
    if isinstance(result, FitResult):
        return fit_column(result, style)
    from zijax.bayes.result import BayesResult  # Only now, since it loads NumPyro.

    if isinstance(result, BayesResult):
        return posterior_column(result, style)
    raise InputError(
        f"regression_table takes fits and posteriors, but {name} is a {type(result).__name__}. "
        "From a batch, pick each fit as many[label]."
    )


def _aligned(cell: str, style: Style) -> str:
    """With spaces where it has no bracket or stars, so that the digits line up as text."""
    hanging = len(cell) - len(cell.rstrip("*)]"))
    return cell + " " * max((len(STARS) if style.stars else 1) - hanging, 0)


def _term_lines(columns: list[TableColumn], style: Style) -> Iterator[_Line]:
    listed = {k: each for column in columns for k, each in column.entries.items() if each.is_listed}
    parts = list(dict.fromkeys(part for part, _ in listed))
    for part in sorted(parts, key=lambda part: {"base": 0, "zero": 1}.get(role_of(part), 2)):
        if style.exponentiate:
            yield (part, "Shown as"), [column.scales.get(part, "") for column in columns]
        labels = (label for label in listed if label[0] == part)
        for label in sorted(labels, key=lambda label: listed[label].is_variance):
            entries = [column.entries.get(label, Entry("")) for column in columns]
            yield label, [each.estimate for each in entries]
            if any(each.spread for each in entries):
                yield (part, ""), [each.spread for each in entries]


def _fact_lines(columns: list[TableColumn]) -> Iterator[_Line]:
    for name in _FACTS:
        if any(cells := [column.facts.get(name, "") for column in columns]):
            yield ("model", name), cells


def _legend(style: Style, *, has_posterior: bool) -> str:
    level = f"{100 * (1 - style.alpha):g}%"
    spread = f"{level} intervals" if style.intervals else "Standard errors"
    sentences = [f"{spread} are in {'brackets' if style.intervals else 'parentheses'}."]
    if has_posterior:
        own = "equal-tailed intervals" if style.intervals else "standard deviations"
        sentences.append(f"A posterior has means and {own}{', and no stars' * style.stars}.")
    if style.exponentiate:
        sentences.append(
            "Among ratios, an intercept is exponentiated too, to a baseline, as are any levels in "
            "its place. A standard deviation or a correlation is not. A ratio in the base part is "
            "of the base family, before inflation."
        )
    if style.stars:
        sentences.append("; ".join(f"{stars} p < {p}" for stars, p in STARS.items()) + ".")
    return " ".join(sentences)


def _incomparable(named: list[tuple[str, Any]]) -> Iterator[str]:
    """A note on the first pair of fits whose likelihoods are not of the same data."""
    scored = [(name, fit._fitted) for name, fit in named if has_aic(fit)]
    for (name, first), (other, second) in itertools.pairwise(scored):
        a, b = first.dataset, second.dataset
        try:
            if isinstance(a, AbsentRows) or isinstance(b, AbsentRows):
                alike = (a.nobs, a.responses) == (b.nobs, b.responses)
            else:
                require_same_rows(first, second)
                alike = True
        except InputError:
            alike = False
        if not alike:
            yield (
                f"The likelihoods of {name} and {other} are not of the same observations on the "
                "same scale, so their AICs cannot be compared."
            )


def regression_table(
    fits: "Sequence[FitResult | BayesResult] | Mapping[str, FitResult | BayesResult]",
    *,
    intervals: bool = False,
    alpha: float = 0.05,
    exponentiate: bool = False,
    stars: bool = False,
    digits: int = 3,
    notes: bool = True,
) -> Summary:
    """Several fits or posteriors side by side, by part and term, as text, HTML or LaTeX.

    Under the terms are each model's family, type, observations, log-likelihood, AIC, kind of
    covariance and status. A term that is aliased, or that a doubtful fit leaves undetermined, says
    so in place of a number. A smooth has one row, and the levels of a wide factor have none.

    Args:
        fits: Fits and posteriors, as a list or by name. A fit's errors are those of its `bse`, so
            pass it through `inference.with_covariance` for a sandwich.
        intervals: Whether to show intervals, in place of standard errors.
        alpha: One less the level of the intervals.
        exponentiate: Whether to show rate and odds ratios, as `tidy` gives them.
        stars: Whether to mark p-values under 0.05, 0.01 and 0.001. A posterior has none.
        digits: The decimals of an estimate. A small one keeps two significant digits.
        notes: Whether to print each result's notes in full. Its status shows in any case, and says
            whether there are doubts.

    Returns:
        An object that prints as text, and shows as a table in a notebook. Its `to_html()` and
        `to_latex()` return strings, with every name escaped.

    Raises:
        InputError: An entry is not a fit or a posterior, or an option is out of range.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fits = {"Poisson": zj.fit("y ~ x", data, inflation="none")}
        >>> fits["ZIP"] = zj.fit("y ~ x", data, inflation="mixture")
        >>> print(zj.regression_table(fits))
        Regression table
        <BLANKLINE>
        base                 Poisson         ZIP
          Intercept           0.598       0.996
                             (0.036)     (0.040)
          x                   0.890       0.942
                             (0.058)     (0.063)
        <BLANKLINE>
        zero                 Poisson         ZIP
          Intercept                      -0.711
                                         (0.109)
        <BLANKLINE>
        model                Poisson         ZIP
          Response                y           y
          Family            poisson     poisson
          Type                 none     mixture
          Observations          500         500
          Log-likelihood   -1078.71     -875.12
          AIC               2161.42     1756.24
          Covariance       observed    observed
          Status          converged   converged
        <BLANKLINE>
        Note: Standard errors are in parentheses.
    """
    normal_quantile(alpha)
    if (digits := whole_number(digits, 0, "digits=")) > _MOST_DIGITS:
        raise InputError(f"digits= can be {_MOST_DIGITS} at most, not {digits}.")
    style = Style(
        require_flag(intervals, "intervals="),
        alpha,
        require_flag(exponentiate, "exponentiate="),
        require_flag(stars, "stars="),
        digits,
    )
    named = _named(fits)
    columns = [_column(name, result, style) for name, result in named]
    labels, cells = zip(*_term_lines(columns, style), *_fact_lines(columns), strict=True)
    table = pd.DataFrame(
        [[_aligned(cell, style) for cell in row] for row in cells],
        pd.MultiIndex.from_tuples(labels),
        pd.Index([name for name, _ in named]),
    )
    has_posterior = not all(isinstance(result, FitResult) for _, result in named)
    remarks = [_legend(style, has_posterior=has_posterior), *_incomparable(named)]
    if require_flag(notes, "notes="):
        remarks += [f"{name}: {note}" for name, result in named for note in result.notes]
    return SideBySide("Regression table", {}, [table], remarks)
