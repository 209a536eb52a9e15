"""The Wald, score and likelihood-ratio statistics of a restriction."""

import contextlib
from dataclasses import dataclass

import numpy as np
from scipy import special

from zijax.engine.estimates import is_estimable
from zijax.engine.status import Status, reached_maximum
from zijax.errors import FitWarning, InputError, require_choice, warn
from zijax.inference import rowwise
from zijax.inference.refits import SAME_MAXIMUM, RestrictedFit, fit_restricted
from zijax.inference.restrictions import Restriction, to_internal, to_user
from zijax.inference.results import covariance_of, estimated, likelihood_notes, unpenalised
from zijax.results import printing
from zijax.results.base import Result
from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted
from zijax.results.independence import refuse_groups
from zijax.results.information import expected_information, total_information
from zijax.results.prediction import undetermined_distributions
from zijax.results.summary import Summary

TITLES = {"lr": "Likelihood-ratio test", "score": "Score test", "wald": "Wald test"}


@dataclass(frozen=True, repr=False)
class HypothesisTest(Result):
    """The outcome of a test. It prints as a short report.

    Attributes:
        title: The name of the test.
        null: The null hypothesis, in words.
        statistic: The test's statistic. That of `zero_test` or `vuong_test` is a signed z.
        df: The number of restrictions. Vuong's test has none.
        pvalue: The chance under the null of a statistic at least as extreme.
        reference: The distribution that the p-value comes from.
        notes: Cautions, and anything else that helps to read the result.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> test = zj.inference.wald_test(fit, "base:x = 1")
        >>> test.title, test.reference, round(test.pvalue, 2)
        ('Wald test', 'χ², 1 df', 0.36)
    """

    title: str
    null: str
    statistic: float
    df: int | None
    pvalue: float
    reference: str
    notes: tuple[str, ...] = ()

    def _summary(self) -> Summary:
        facts = {"Null": self.null, "Statistic": f"{self.statistic:.4f}", "p": f"{self.pvalue:.4g}"}
        return Summary(self.title, facts | {"Reference": self.reference}, notes=self.notes)

    def __repr__(self) -> str:
        lines = [
            self.title,
            f"Null: {self.null}",
            f"Statistic {self.statistic:.4f}, p = {self.pvalue:.4g} ({self.reference})",
            *(f"Note: {note}" for note in self.notes),
        ]
        return "\n".join(printing.paragraph(line, self.null) for line in lines)


def chi_squared_tail(statistic: float, df: int) -> float:
    """P(χ² ≥ statistic). With no degrees of freedom, χ² is 0."""
    return float(special.chdtrc(df, statistic)) if df else float(statistic <= 0)


def normal_tail(z: float, alternative: str, sides: tuple[str, str]) -> float:
    """The p-value against `sides`, which name a positive z and a negative one, or against both."""
    require_choice(alternative, ("two-sided", *sides), "alternative")
    if alternative == "two-sided":
        return float(2 * special.ndtr(-abs(z)))
    return float(special.ndtr(-z if alternative == sides[0] else z))


def choose_method(fit: FitResult, method: str | None) -> str:
    """The method asked for. The default is the likelihood ratio, or with a sandwich the score."""
    if method is None:
        return "score" if covariance_of(fit).robust else "lr"
    require_choice(method, TITLES, "method")
    return method


def _quadratic_form(vector: np.ndarray, variance: np.ndarray, floor: float, cause: str) -> float:
    values, vectors = np.linalg.eigh(variance)
    if not values.min() > max(floor, 1e-12 * values.max()):
        raise InputError(f"The hypothesis cannot be tested, since {cause}.")
    return float(((vectors.T @ vector) ** 2 / values).sum())


def _too_few_clusters(fit: FitResult) -> str:
    return "its covariance is singular" + (
        ": there are too few clusters for so many restrictions"
        * bool(covariance_of(fit).cluster_counts)
    )


def wald_statistic(fit: FitResult, restriction: Restriction) -> float:
    """The squared distance from the estimate to the restriction, in the fit's covariance."""
    fitted = estimated(fit, wide=True)
    matrix = restriction.matrix @ to_internal(fitted)
    firm, null = fitted.covariance.roots_along(matrix)
    if null.any():
        # Every combination of the rows must be estimable, so look along the least determined.
        shares = np.linalg.svd(np.hstack([firm, null]), full_matrices=False)[2]
        worst = np.linalg.norm(shares[:, firm.shape[1] :], 2) ** 2
        if not is_estimable(1 - worst, worst):
            raise InputError(
                f"The hypothesis involves terms with no standard error (status: {fit.status}). "
                "A score or likelihood-ratio test needs none."
            )
    distance = matrix @ fitted.coefficients - restriction.values
    return _quadratic_form(
        distance, fit._fitted.covariance.among(matrix), 0, _too_few_clusters(fit)
    )


def null_fit(fitted: Fitted, restriction: Restriction) -> RestrictedFit:
    """The best fit under the null hypothesis, which must have reached its maximum."""
    null = fit_restricted(fitted, restriction)
    if not reached_maximum(null.status):
        raise InputError(
            f"The fit under the null hypothesis ({restriction.label}) did not reach a maximum "
            f"(status: {null.status}). A Wald test does not need it."
        )
    return null


def score_statistic(fit: FitResult, restriction: Restriction, null: RestrictedFit) -> float:
    """Rao's statistic; with a sandwich covariance, its generalisation by Boos (1992)."""
    fitted, covariance = unpenalised(fit, "A score test"), covariance_of(fit)
    at, weights = fitted.dataset.predictors(null.coefficients), fitted.dataset.row_weights
    score, per_row = rowwise.score_and_information(fitted, at)
    if not (covariance.robust or undetermined_distributions(fitted, fitted.dataset).any()):
        # Far from the estimate, only the expected information is sure to be positive. It is
        # undetermined, though, if the distribution of some row is. Some models have none.
        with contextlib.suppress(InputError):
            expected = expected_information(fitted.model, at)
            per_row = expected if np.isfinite(expected).all() else per_row
    directions = to_user(fitted) @ np.vstack([restriction.matrix, restriction.free]).T
    designs = rowwise.directed_designs(fitted.dataset, directions)
    information, df = total_information(fitted, directions, per_row), restriction.df

    # The efficient score is what is left after regression on the scores of the free directions.
    inverse = np.linalg.pinv(information[df:, df:], rtol=1e-12, hermitian=True)
    efficient = np.hstack([np.eye(df), -information[:df, df:] @ inverse])
    scores = rowwise.row_scores(designs, score) @ efficient.T
    variance = efficient @ information @ efficient.T
    floor = 1e-10 * np.abs(information[:df, :df]).max()
    cause = "the information about it is not positive at the null fit. Use the likelihood ratio"
    if covariance.robust:
        variance, floor, cause = covariance.meat(scores, weights), 0, _too_few_clusters(fit)
    return _quadratic_form(weights @ scores, variance, floor, cause)


def deviance(llf: float, restricted_llf: float, slack: float = 0.0) -> float:
    """Twice the log-likelihood ratio. Rounding error is taken as 0, and so is a loss of `slack`."""
    gap, noise = 2 * (llf - restricted_llf), 1e-6 + 1e-13 * abs(llf)
    if gap < -1e3 * noise - 2 * slack:
        raise InputError(
            f"A special case of the model has the higher log-likelihood ({restricted_llf:.4f} "
            f"against {llf:.4f}), so the fit is only a local maximum. Refit with starts=200."
        )
    return gap if gap > noise else 0.0


def require_identified(fitted: Fitted) -> None:
    """Refuse a fit whose coefficients would overstate the degrees of freedom."""
    if fitted.status == Status.UNIDENTIFIED:
        raise InputError(
            f"The model ({fitted.model.name}) is not identified by these data, so the test's "
            "degrees of freedom are unknown. Its summary() names the terms."
        )


def status_notes(fitted: Fitted, *statuses: Status) -> tuple[str, ...]:
    """A caution if any fit of a model, or of a special case of it, is on a boundary."""
    place = "at infinity" if fitted.groups is None else "at infinity or has a singular covariance"
    note = f"A fit lies {place} (status: boundary), so the reference distribution is approximate."
    return (note,) if Status.BOUNDARY in statuses else ()


def search_notes(null: RestrictedFit, found_alone: float) -> tuple[str, ...]:
    """Warn if the null model, when fitted on its own, ends on a lower maximum than `null`."""
    if not null.llf > found_alone + SAME_MAXIMUM:
        return ()
    note = (
        f"The null model has several maxima. Fitted on its own it stops at {found_alone:.4f}, and "
        f"from the larger fit it reaches {null.llf:.4f}, which the test uses. A still higher one "
        "would raise the p-value."
    )
    warn(note, FitWarning)
    return (note,)


def run_test(
    fit: FitResult, restriction: Restriction, method: str, null: RestrictedFit | None = None
) -> HypothesisTest:
    """A χ² test of a restriction inside the parameter space, whose fit may be known already."""
    fitted, covariance = estimated(fit, wide=method == "wald"), covariance_of(fit)
    title = TITLES[method]
    if method == "score":
        refuse_groups(fitted, "A score test", "Use a likelihood-ratio or Wald test")
    notes = likelihood_notes("A likelihood-ratio test", fit) if method == "lr" else ()
    if method == "wald":
        statistic = wald_statistic(fit, restriction)
    else:
        require_identified(unpenalised(fit, f"A {title.lower()}"))
        null = null or null_fit(fitted, restriction)
        notes += search_notes(null, null.unaided_llf)
        if method == "lr":
            statistic = deviance(fit.llf, null.llf)
            notes += status_notes(fitted, fit.status, null.status)
        else:
            statistic = score_statistic(fit, restriction, null)
            notes += status_notes(fitted, null.status)
    if covariance.robust and method != "lr":
        title += f", with the {covariance.label}"
    df = restriction.df
    pvalue = chi_squared_tail(statistic, df)
    return HypothesisTest(title, restriction.label, statistic, df, pvalue, f"χ², {df} df", notes)
