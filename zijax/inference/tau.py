"""What an estimated τ says about the type of inflation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import FitWarning, InputError, require_choice, warn
from zijax.inference import chi_squared
from zijax.inference.paths import Path
from zijax.inference.restrictions import Restriction, Span, confine
from zijax.inference.results import covariance_of, estimated, likelihood_notes
from zijax.inference.scenarios import altered
from zijax.inflation import Tau
from zijax.results.base import Result
from zijax.results.dense_form import full_covariance
from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted, groupings_of
from zijax.results.summary import Summary
from zijax.results.wald import normal_quantile

NAMED_POINTS = {"multiplicative": (0.0, 0.0), "additive": (-1.0, 0.0), "hurdle": (-1.0, 1.0)}
PARTS = ("tau1", "tau2")

_RAYS = 48
_FURTHEST = 50.0


def _fixed_values(fitted: Fitted) -> tuple[float | None, float | None]:
    inflation = getattr(fitted.model, "inflation", None)
    if not (isinstance(inflation, Tau) and set(PARTS) & set(fitted.model.parts)):
        raise InputError(f'This needs a fit with inflation="tau", not {fitted.model.name!r}.')
    for each in (each for each in groupings_of(fitted.dataset) if each.part in PARTS):
        raise InputError(
            f"{each.part} varies with {each.name}, so there is no one type. Give τ no group terms."
        )
    return inflation.fixed


def _one_tau(
    fitted: Fitted, parts: list[str], at: Mapping[str, Any] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and offset that give τ from the coefficients, for one set of covariates."""
    rows = altered(fitted.dataset, at)
    matrix, offsets = np.zeros((len(parts), len(fitted.index))), np.zeros(len(parts))
    for k, part in enumerate(parts):
        design, offset = rows.designs[part], np.atleast_1d(rows.offsets.get(part, 0.0))
        if np.ptp(design, axis=0).any() or np.ptp(offset) > 1e-9:
            names = ", ".join(map(repr, rows.recipe.variables.get(part, ()))) or "its covariates"
            raise InputError(
                f"{part} differs between rows. Fix {names} with at=, a dict of values."
            )
        matrix[k, fitted.index.get_level_values(0) == part], offsets[k] = design[0], offset[0]
    return matrix, offsets


def type_tests(
    fit: FitResult, *, at: Mapping[str, Any] | None = None, method: str | None = None
) -> pd.DataFrame:
    """Tests of the multiplicative, additive and hurdle types against an estimated τ.

    They are the points (0, 0), (−1, 0) and (−1, 1) of the plane of types

        ω = γ + τ₁ log π₀ + τ₂ log(1 − π₀)

    Each test is of τ being that point, with a χ² reference. The mixture is not in the plane, so all
    three may be rejected. See Haslett, Parnell and Sweeney (2018), sections 2.1 and 4.4; the last
    two points follow its definitions of those types, and not the values that it prints.

    Args:
        fit: A fit with `inflation="tau"`. If one τ is fixed, the types on that line are tested.
        at: Values of τ's covariates, such as `{"group": "a"}`, to test that group alone. By default
            the null is that every row has the named type.
        method: `"lr"`, `"score"` or `"wald"`. The default is the likelihood ratio, or the robust
            score if the fit has a sandwich covariance.

    Returns:
        A frame indexed by `type`, with the columns `tau1` and `tau2` (its point), `statistic`, `df`
        and `p_value`.

    Raises:
        InputError: The fit estimates no τ, or its terms for τ cannot give a named type.

    Examples:
        A mixture is far from the multiplicative type, and near to the additive:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="tau")
        >>> zj.inference.type_tests(fit)["p_value"].round(3).to_dict()
        {'multiplicative': 0.0, 'additive': 0.908, 'hurdle': 0.379}
    """
    fitted, method = estimated(fit), chi_squared.choose_method(fit, method)
    fixed, rows = _fixed_values(fitted), {}
    for name, point in NAMED_POINTS.items():
        if any(own not in (None, value) for own, value in zip(fixed, point, strict=True)):
            continue
        wanted = {
            k: value for k, value in zip(PARTS, point, strict=True) if k in fitted.model.parts
        }
        if at is None:
            restriction = confine(fitted, {k: Span(value) for k, value in wanted.items()}, name)
        else:
            matrix, offsets = _one_tau(fitted, list(wanted), at)
            values = np.array(list(wanted.values())) - offsets
            restriction = Restriction.on_coefficients(fitted, matrix, values, name)
        if isinstance(restriction, str) or not restriction.df:
            advice = "Add an intercept."
            if isinstance(restriction, str) and restriction in fitted.dataset.offsets:
                advice = f"{restriction} has an offset, so choose one set of covariates with at=."
            raise InputError(f"The terms for τ cannot give every row a named type. {advice}")
        test = chi_squared.run_test(fit, restriction, method)
        rows[name] = (*point, test.statistic, test.df, test.pvalue)
    if not rows:
        raise InputError(f"No named type has the τ that is fixed in {fitted.model.name!r}.")
    columns = pd.Index([*PARTS, "statistic", "df", "p_value"])
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="type"), columns)


@dataclass(frozen=True, eq=False, repr=False)
class TauRegion(Result):
    """A joint confidence region for (τ₁, τ₂), as `tau_region` returns it.

    Attributes:
        estimate: The estimates, as a series of `tau1` and `tau2`.
        covariance: Their covariance, as a 2 × 2 frame.
        alpha: One less the confidence level.
        method: `"profile"` or `"wald"`.
        complete: False if the region goes on beyond `outline`, which for a profile stops 50 from
            the estimate.
        outline: Points around its edge, the first repeated last, in the columns `tau1` and `tau2`.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="tau")
        >>> region = zj.inference.tau_region(fit, method="wald")
        >>> region.estimate.round(1).to_dict(), region.complete
        ({'tau1': -1.0, 'tau2': 0.5}, True)
    """

    estimate: pd.Series
    covariance: pd.DataFrame
    alpha: float
    method: str
    complete: bool
    outline: pd.DataFrame

    def _summary(self) -> Summary:
        columns = {
            "estimate": self.estimate,
            "least": self.outline.min(),
            "most": self.outline.max(),
        }
        title = f"{100 * (1 - self.alpha):g}% {self.method} region for τ"
        notes = () if self.complete else ("The region goes on beyond these bounds.",)
        return Summary(title, {}, [pd.DataFrame(columns)], notes)


def tau_region(
    fit: FitResult,
    *,
    at: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    method: str | None = None,
) -> TauRegion:
    """The joint confidence region for τ, of level 1 − alpha.

    τ sets the type of inflation, through ω = γ + τ₁ log π₀ + τ₂ log(1 − π₀); see Haslett, Parnell
    and Sweeney (2018), sections 2.1 and 4.4. With ℓ(τ) the highest log-likelihood at τ, and V the
    covariance of the estimate τ̂, the region is where

        profile    2(ℓ − ℓ(τ)) ≤ −2 log alpha
        wald       (τ − τ̂)ᵀ V⁻¹ (τ − τ̂) ≤ −2 log alpha

    That bound is the quantile of χ² with 2 df. A profile is traced along 48 rays from τ̂.

    Args:
        fit: A fit with `inflation="tau"`.
        at: Values of τ's covariates, if it has any, such as `{"group": "a"}`.
        alpha: One less the level.
        method: `"profile"`, for the points that a likelihood-ratio test accepts, or `"wald"`, for
            an ellipse. The default is the first, unless the fit has a sandwich or a penalty.

    Returns:
        A `TauRegion`, with the `estimate` and the region's `outline`.

    Raises:
        InputError: The fit does not estimate both τ, the data do not determine them, or they differ
            between rows and `at` does not fix them.

    Examples:
        The region leaves out the multiplicative type, whose τ₁ is 0:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="tau")
        >>> region = zj.inference.tau_region(fit, method="wald")
        >>> print(region.outline.agg(["min", "max"]).round(1))
             tau1  tau2
        min  -1.2  -2.4
        max  -0.7   3.4
    """
    fitted = estimated(fit)
    normal_quantile(alpha)
    if _fixed_values(fitted) != (None, None):
        raise InputError("One τ is fixed, so the other has an interval. Use profile_interval.")
    if method is None:
        method = "wald" if covariance_of(fit).robust or fitted.options.penalised else "profile"
    require_choice(method, ("profile", "wald"), "method")
    matrix, offsets = _one_tau(fitted, list(PARTS), at)
    centre, root = matrix @ fitted.coefficients, matrix @ full_covariance(fit._fitted).root
    valid = fitted.covariance.determines(lambda root: ((matrix @ root) ** 2).sum(axis=1))
    if not valid.all() or np.linalg.matrix_rank(root) < 2:
        raise InputError(
            f"The data do not determine τ (status: {fit.status}), so it has no region. It needs "
            "covariates that vary the base zero probability widely."
        )
    covariance, level = root @ root.T, np.sqrt(-2 * np.log(alpha))
    angles = np.linspace(0, 2 * np.pi, _RAYS if method == "profile" else 4 * _RAYS, endpoint=False)
    rays = np.column_stack([np.cos(angles), np.sin(angles)]) @ np.linalg.cholesky(covariance).T
    reach, furthest = np.full(len(rays), level), _FURTHEST / np.linalg.norm(rays, axis=1)
    if method == "profile":
        likelihood_notes("A profile region", fit)
        paths = [
            Path(fitted, matrix, ray, level, guess=level, far=end, furthest=end)
            for ray, end in zip(rays, furthest, strict=True)
        ]
        reach = np.array([path.end() for path in paths])
        for doubt in dict.fromkeys(doubt for path in paths for doubt in path.doubts):
            warn(doubt.format(names="τ"), FitWarning)
    if (failed := np.isnan(reach)).any():
        warn(
            f"Fits failed along {failed.sum()} of the region's {len(rays)} rays, which its outline "
            'leaves out. method="wald" needs no fits.',
            FitWarning,
        )
    lengths = np.where(np.isinf(reach), furthest, reach)
    points = centre + offsets + (lengths[:, None] * rays)[~failed]
    labels = pd.Index(PARTS)
    return TauRegion(
        pd.Series(centre + offsets, labels, name="estimate"),
        pd.DataFrame(covariance, labels, labels),
        alpha,
        method,
        not np.isinf(reach).any(),
        pd.DataFrame(np.vstack([points, points[:1]]), columns=labels),
    )
