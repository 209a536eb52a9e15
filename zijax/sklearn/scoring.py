"""The held-out log-likelihood, as a scikit-learn scorer."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from zijax.errors import InputError
from zijax.frames.columns import as_numbers
from zijax.frames.extras import Offsets, RowValues
from zijax.frames.rows import check_length
from zijax.sklearn.regressor import ROW_METADATA, ZeroInflatedRegressor, by_position


def _innermost(estimator: Any, X: Any) -> tuple[ZeroInflatedRegressor, Any]:
    """The regressor within any pipelines and searches, and the features that reach it."""
    if isinstance(estimator, ZeroInflatedRegressor):
        return estimator, X
    if isinstance(estimator, Pipeline):
        return _innermost(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X)
    if hasattr(estimator, "best_estimator_"):
        return _innermost(estimator.best_estimator_, X)
    raise InputError(
        "log_likelihood_scorer takes a ZeroInflatedRegressor, or a fitted pipeline or search that "
        f"ends in one, not a {type(estimator).__name__}."
    )


def _weighted_mean(values: np.ndarray, sample_weight: RowValues) -> float:
    if sample_weight is None:
        return float(values.mean())
    weights = as_numbers(by_position(sample_weight), "sample_weight=").ravel()
    check_length(len(weights), len(values), "sample_weight=", "X")
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise InputError("sample_weight= must be finite and not negative, and not all zero.")
    # A row of no weight counts for nothing, even if its value is NaN or infinite.
    return float(np.average(values[weights > 0], weights=weights[weights > 0]))


def log_likelihood_scorer(
    estimator: Any,
    X: Any,
    y: ArrayLike,
    *,
    sample_weight: RowValues = None,
    exposure: RowValues = None,
    offset: Offsets = None,
    trials: RowValues = None,
) -> float:
    """The mean log-likelihood of some rows. Pass the function itself as `scoring=`.

    Unlike R², it judges the chance of a zero and the spread as well as the mean, and so can choose
    among families and types. With metadata routing on, it is sent each of its keywords unasked.

    Args:
        estimator: A fitted `ZeroInflatedRegressor`, or a pipeline or search that ends in one.
        X: The features of the rows.
        y: Their responses.
        sample_weight: Their weights in the mean.
        exposure: Their exposure. It is needed if the fit's was an array.
        offset: Likewise their offsets.
        trials: Likewise their numbers of trials.

    Returns:
        The mean, of which more is better. It is NaN if a doubtful fit does not determine some row.

    Raises:
        InputError: The estimator is of another kind, or the family cannot give some response.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> from sklearn.model_selection import GridSearchCV
        >>> rng = np.random.default_rng(0)
        >>> X = rng.uniform(-1, 1, (500, 1))
        >>> y = rng.poisson(np.exp(1 + X[:, 0])) * (rng.random(500) < 0.7)
        >>> model, scorer = zj.sklearn.ZeroInflatedRegressor(), zj.sklearn.log_likelihood_scorer
        >>> search = GridSearchCV(model, {"inflation": ["none", "mixture"]}, scoring=scorer)
        >>> search.fit(X, y).best_params_
        {'inflation': 'mixture'}
    """
    regressor, X = _innermost(estimator, X)
    designs = regressor._designs(X)
    rows = by_position({"y": y, "exposure": exposure, "offset": offset, "trials": trials})
    values = regressor.result_.predict(designs, "log_likelihood", **rows)
    return _weighted_mean(values.to_numpy(), sample_weight)


def _requests() -> MetadataRequest:
    requests: Any = MetadataRequest(owner=log_likelihood_scorer.__name__)
    for name in ("sample_weight", *ROW_METADATA):
        requests.score.add_request(param=name, alias=True)
    return requests


# What scikit-learn asks of any object that takes routed metadata.
log_likelihood_scorer.get_metadata_routing = _requests  # pyright: ignore[reportFunctionMemberAccess]
