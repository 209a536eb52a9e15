"""Residuals, influence, and the weight that each zero carries."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.fitting.many import ManyResult
from zijax.frames.dataset import response_of
from zijax.inference import rowwise
from zijax.inference.posterior_averages import fit_or_posterior, posterior_residuals
from zijax.inference.results import covariance_of, estimated, point_estimated
from zijax.results.base import ModelResult, Result
from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted
from zijax.results.independence import refuse_groups
from zijax.results.information import total_information
from zijax.results.labels import label_rows
from zijax.results.prediction import predict_quantity, warn_of_undetermined
from zijax.results.residuals import (
    check_kind,
    require_inflated_zero,
    residual_groups,
    residual_predictors,
    residuals_at,
    undetermined_residuals,
    undetermined_zero_weights,
    zero_weights_at,
)
from zijax.results.seeds import Seed
from zijax.results.summary import Summary

_MOST_INFLUENTIAL = 10


def undetermined_tails(fitted: Fitted, fate: str) -> np.ndarray:
    """The rows whose `tails` the data do not determine, with a warning that gives their `fate`."""
    rows = _flagged_rows(undetermined_residuals(fitted, "quantile"))
    warn_of_undetermined(fitted, fitted.dataset, rows, "the quantile residual", fate)
    return rows


def _flagged_rows(flags: np.ndarray) -> np.ndarray:
    return np.asarray(flags.reshape(len(flags), -1).any(axis=1))


def residuals(
    fit: ModelResult | ManyResult,
    kind: str = "pearson",
    *,
    seed: Seed = None,
    groups: str | None = None,
) -> pd.Series | pd.DataFrame:
    """A residual for each fitted row, and for each response if there are several.

    With F the fitted distribution function, and Φ the standard normal's,

        response    y − mean
        pearson     (y − mean)/√variance
        quantile    Φ⁻¹(u), for u drawn uniformly between P(Y < y) and F(y)

    The last is Dunn and Smyth's (1996) randomised residual, which is standard normal under the
    model. Each is that of one observation, whatever its row's weight. One that a doubtful fit does
    not determine is NaN, with a `FitWarning`. For a posterior, the mean, the variance and F are
    those of the posterior predictive distribution, and `"drawn"` takes one of its draws.

    Args:
        fit: The result of `fit`, `fit_arrays`, `fit_many` or `fit_bayes`.
        kind: `"pearson"`, `"response"` or `"quantile"`.
        seed: Fixes the draws of quantile residuals: an integer, a NumPy generator or a JAX key.
        groups: For one fit with group terms, the effects to use: `"fitted"`, `"zero"` or
            `"average"`, as in `predict`, or one set `"drawn"` from their distribution given the
            responses. Only that leaves quantile residuals independent and standard normal, so it is
            their default. That of the others is `"fitted"`.

    Returns:
        A series under the rows' own index, or a frame with a column for each response. A batch
        gives its `residuals`: a row for each fit, and a column for each data row.

    Examples:
        Under the right model, Pearson residuals have a standard deviation near 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> print(round(zj.inference.residuals(fit).std(), 2))
        0.98
    """
    if isinstance(fit, ManyResult):
        if groups is not None:
            raise InputError(
                "groups= goes with one fit. Take one from the batch, as in many[name]."
            )
        return fit.residuals(kind, seed=seed)
    fitted = fit_or_posterior(fit)
    check_kind(fitted.model, kind)
    if not isinstance(fitted, Fitted):
        values, columns = posterior_residuals(fitted, kind, seed, groups), fitted.dataset.responses
        return label_rows(values, fitted.dataset, 0, new=False, columns=list(columns), name=kind)
    groups = residual_groups(fitted, kind, groups)
    dataset, flags = fitted.dataset, undetermined_residuals(fitted, kind, groups)
    at = residual_predictors(fitted, groups, seed)
    values = residuals_at(fitted.model, response_of(dataset), at, kind, seed)
    subject = "the quantile residual" if kind == "quantile" else "'mean'"
    warn_of_undetermined(fitted, dataset, _flagged_rows(flags), subject)
    values, columns = np.where(flags, np.nan, values), list(dataset.responses)
    return label_rows(values, dataset, 0, new=False, columns=columns, name=kind)


@dataclass(frozen=True, eq=False, repr=False)
class Influence(Result):
    """What one observation of each row does to the fit, as `influence` returns it.

    It prints the ten most influential rows.

    Attributes:
        leverage: Its share of the observed information. Without a penalty, those of all
            observations add up to the number of coefficients. One can be negative where the
            likelihood is not concave.
        cooks_distance: The squared length of `dfbeta` in the metric of the information, per
            coefficient.
        dfbeta: The estimates less those without it, by one Newton step, with columns (part, term).
            NaN where `bse` is.

    Examples:
        The leverages add up to the three coefficients:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> print(round(zj.inference.influence(fit).leverage.sum(), 3))
        3.0
    """

    leverage: pd.Series
    cooks_distance: pd.Series
    dfbeta: pd.DataFrame

    def _summary(self) -> Summary:
        rows = np.argsort(-self.cooks_distance.to_numpy(), kind="stable")[:_MOST_INFLUENTIAL]
        columns = {"leverage": self.leverage.array, "cooks_distance": self.cooks_distance.array}
        tables = pd.DataFrame(columns, self.dfbeta.index), self.dfbeta
        title = (
            f"Influence and dfbeta of the {len(rows)} most influential of {len(self.dfbeta):,} rows"
        )
        # Several levels would be laid out in sections, which would lose the order.
        labels = self.dfbeta.index[rows].to_flat_index()
        return Summary(title, {}, [each.iloc[rows].set_axis(labels) for each in tables])


def influence(fit: FitResult) -> Influence:
    """Each row's leverage, Cook's distance and effect on the coefficients.

    With I the observed information of p coefficients, and sᵢ and Iᵢ one observation's score and
    share of I, a Newton step without that observation gives

        leverage = tr(I⁻¹Iᵢ)        dfbeta = d = (I − Iᵢ)⁻¹sᵢ        Cook's distance = dᵀI d/p

    A row of weight over 1 loses one observation, and a lighter row all of its weight. Under
    sampling weights every row goes whole, and the distance is divided by the mean weight. A row
    that alone determines some coefficient has an infinite distance, and no `dfbeta`.

    Args:
        fit: The result of `fit` or `fit_arrays`.

    Returns:
        An `Influence`, with `leverage`, `cooks_distance` and `dfbeta` under the rows' own index.

    Examples:
        A mistyped count stands out:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> data["y"][7] = 40
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> print(zj.inference.influence(fit).cooks_distance.idxmax())
        7
    """
    fitted = estimated(fit)
    refuse_groups(fitted, "influence", "Look at residuals and group_effects, and refit without any")
    weights, root = fitted.dataset.row_weights, fitted.covariance.observed_root
    sampling = covariance_of(fit).sampling
    removed = weights if sampling else np.minimum(weights, 1)
    designs = rowwise.directed_designs(fitted.dataset, root)
    score, information = rowwise.score_and_information(fitted, fitted.predictors())
    # The solver's information is one tiny step old, which would hide a leverage of exactly 1.
    values, vectors = np.linalg.eigh(total_information(fitted, root, information))
    root, designs = (each @ (vectors / np.sqrt(np.abs(values))) for each in (root, designs))
    hat = removed[:, None, None] * information @ rowwise.row_products(designs)
    # By Woodbury's identity, taking a row out of the information needs only a k × k solve.
    identity = np.eye(len(designs))
    alone = np.abs(np.linalg.det(identity - hat)) < 1e-7
    left = np.where(alone[:, None, None], identity, identity - hat)
    pull = np.linalg.solve(left, (removed[:, None] * score)[..., None])[..., 0]
    step = rowwise.row_scores(designs, pull)
    distance = (step**2).sum(axis=1) / max(root.shape[1], 1) / (weights.mean() if sampling else 1)
    if not fitted.model.has_likelihood:
        # As for R's quasipoisson, Pearson's dispersion frees it of the response's units.
        pearson = weights @ (score[:, 0] ** 2 / np.maximum(information[:, 0, 0], 1e-300))
        distance *= max(fitted.nobs - root.shape[1], 1) / pearson
    change = np.where(fitted.covariance.estimable & ~alone[:, None], step @ root.T, np.nan)
    index = fitted.dataset.index
    return Influence(
        pd.Series(np.trace(hat, axis1=1, axis2=2), index, name="leverage"),
        pd.Series(np.where(alone, np.inf, distance), index, name="cooks_distance"),
        pd.DataFrame(change, index, fitted.index),
    )


def _inflating_zero_alone(fit: FitResult) -> Fitted:
    fitted = point_estimated(fit)
    require_inflated_zero(fitted.model)
    remedy = 'Given the fitted effects it is exp(−ω), from predict(which="omega")'
    refuse_groups(fitted, "A zero's weight", remedy)
    return fitted


def _kept_zero_weights(fitted: Fitted) -> np.ndarray:
    dataset, flags = fitted.dataset, undetermined_zero_weights(fitted)
    values = zero_weights_at(fitted.model, response_of(dataset), fitted.predictors())
    warn_of_undetermined(fitted, dataset, flags, "the weight")
    return np.where(flags, np.nan, values)


def zero_weights(fit: FitResult | ManyResult) -> pd.Series | pd.DataFrame:
    """e^−ω for each zero, and 1 for each other row: the base observations that it stands for.

    Under the mixture this is the probability that the zero came from the base family. Under
    deflation it exceeds 1. It is E[M | y] in Haslett, Parnell and Sweeney (2018), section 2. A
    weight that a doubtful fit does not determine is NaN, with a `FitWarning`.

    Args:
        fit: The result of `fit`, `fit_arrays` or `fit_many`.

    Returns:
        A series under the rows' own index. A batch gives its `zero_weights`: a row for each fit,
        and a column for each data row.

    Raises:
        InputError: The model is not of one response that moves zero alone.

    Examples:
        >>> import zijax as zj
        >>> fit = zj.fit("y ~ 1", {"y": [0, 0, 0, 0, 0, 1, 1, 2, 3, 3]}, inflation="mixture")
        >>> zj.inference.zero_weights(fit).round(2).tolist()
        [0.26, 0.26, 0.26, 0.26, 0.26, 1.0, 1.0, 1.0, 1.0, 1.0]
    """
    if isinstance(fit, ManyResult):
        return fit.zero_weights()
    fitted = _inflating_zero_alone(fit)
    return label_rows(_kept_zero_weights(fitted), fitted.dataset, 1, new=False, name="zero_weight")


def effective_sample_size(fit: FitResult, *, expected: bool = False) -> float:
    """The number of observations that inform the base family: the total of `zero_weights`.

        n* = Σ w·exp(−ω·1{y = 0})        E[n*] = Σ w·ρ

    for frequency weights w. Sampling weights are first scaled to average 1. See Haslett, Parnell
    and Sweeney (2018), section 3.6.

    Args:
        fit: The result of `fit` or `fit_arrays`.
        expected: Whether to give that total's mean under the model, E[n*].

    Returns:
        The number, which exceeds `nobs` under deflation.

    Raises:
        InputError: The model is not of one response that moves zero alone.

    Examples:
        Each of these 500 rows has a 70% chance of coming from the base family:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> round(zj.inference.effective_sample_size(fit))
        335
    """
    fitted = _inflating_zero_alone(fit)
    if expected:
        shares = predict_quantity(fitted, fitted.dataset, "rho")
    else:
        shares = _kept_zero_weights(fitted)
    return float(fit.nobs * np.average(shares, weights=fitted.dataset.row_weights))
