"""What the user's estimator or statistic returns, as vectors with any names that they have."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import OptimizeResult

from zijax.engine.status import Status
from zijax.errors import InputError
from zijax.models.base import Model
from zijax.numerics.arrays import AnyArray, namespace
from zijax.results.fit_result import FitResult
from zijax.studies.measures import NO_ERROR

_INFLATE = "inflate_"


class ReturnError(InputError):
    """What was returned cannot be read. It is a fault of the function, and not a failed fit."""


class InVector(NamedTuple):
    """The name of one of the values that a dict holds as a vector."""

    key: Any
    place: int
    length: int


class Returned(NamedTuple):
    """One replicate's estimates."""

    names: list[Any] | None
    values: AnyArray
    errors: AnyArray
    """`NO_ERROR` for the values that came with none."""
    covariance: AnyArray = None
    status: Status = Status.CONVERGED
    llf: float = np.nan
    model: Model | None = None
    """That of a zijax fit."""
    translations: Mapping[Any, tuple[str, str]] = {}
    """The (part, term) for each name that follows statsmodels' conventions."""


def _numbers(given: Any) -> AnyArray:
    xp = namespace(*given) if isinstance(given, list | tuple) else namespace(given)
    try:
        if given is None or isinstance(given, str):
            raise TypeError
        return xp.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise ReturnError(f"It returned a {type(given).__name__} in place of numbers.") from None


def _has_names(given: Any) -> bool:
    if isinstance(given, pd.Series):
        return not isinstance(given.index, pd.RangeIndex)
    return isinstance(given, Mapping)


def _flattened(given: Any) -> tuple[list[Any] | None, AnyArray]:
    """Any names, and the values. A dict may hold numbers, or a vector or a dict for each part."""
    if isinstance(given, pd.Series) and _has_names(given):
        return given.index.tolist(), _numbers(given.to_numpy())
    if not isinstance(given, Mapping):
        values = _numbers(given)
        if values.ndim > 1:
            raise ReturnError(f"It returned a table of shape {values.shape}, and not a vector.")
        return None, values.reshape(-1)
    names, pieces = [], [np.empty(0)]
    for key, each in given.items():
        own, values = _flattened(each)
        if own is not None:
            names += [(key, name) for name in own]
        elif _numbers(each).ndim:
            names += [InVector(key, place, len(values)) for place in range(len(values))]
        else:
            names.append(key)
        pieces.append(values)
    return names, namespace(*pieces).concatenate(pieces)


def _paired(estimates: Any, spread: Any = None) -> Returned:
    """Estimates with their standard errors or their covariance, which may be None."""
    names, values = _flattened(estimates)
    xp, count = namespace(values), len(values)
    if spread is None:
        return Returned(names, values, xp.full(count, NO_ERROR))
    if _has_names(spread):
        own, errors = _flattened(spread)
        assert own is not None
        if names is None or not set(own) <= set(names):
            raise ReturnError("Its standard errors have names that its estimates lack.")
        xp = namespace(errors)
        errors = xp.append(xp.where(errors >= 0, errors, np.nan), NO_ERROR)
        places = {name: place for place, name in enumerate(own)}
        return Returned(names, values, errors[np.array([places.get(k, -1) for k in names], int)])
    if isinstance(spread, pd.DataFrame) and names is not None:
        if not set(names) <= set(spread.index) & set(spread.columns):
            raise ReturnError("Its covariance lacks some of the names of its estimates.")
        spread = spread.loc[names, names]
    elif isinstance(estimates, Mapping):  # JAX sorts a dict, so its order cannot be relied on.
        raise ReturnError("Its estimates are a dict, so their standard errors must be one too.")
    spread = _numbers(spread)
    xp = namespace(spread)
    if spread.shape == (count, count):
        variances = xp.diagonal(spread)
        return Returned(names, values, xp.sqrt(xp.where(variances >= 0, variances, np.nan)), spread)
    if spread.ndim > 1 or spread.size != count:
        raise ReturnError(f"It returned {count} estimates, and errors of shape {spread.shape}.")
    return Returned(names, values, xp.where(spread >= 0, spread, np.nan).reshape(count))


def _of_fit(fit: FitResult, *, with_covariance: bool) -> Returned:
    found = _paired(fit.params, None if fit._fitted.options.l1 else fit.bse)
    return found._replace(
        # A fit to arrays may have made its names up.
        names=found.names if fit.formula else None,
        covariance=fit.cov_params().to_numpy() if with_covariance else None,
        status=fit.status,
        llf=fit.llf if fit._fitted.model.has_likelihood else np.nan,
        model=fit._fitted.model,
    )


def _statsmodels_labels(names: list[Any], model: Any) -> dict[Any, tuple[str, str]]:
    """It writes `const` for an intercept, and `inflate_` before the terms of a mixture's weight."""
    is_logit = getattr(model, "infl", None) == "logit"
    # For an inflation design that has no names, it makes up x1, x2 and so on.
    made_up = is_logit and not hasattr(model.model_infl.data.orig_exog, "columns")
    labels = {}
    for name in map(str, names):
        term = name.removeprefix(_INFLATE) if is_logit else name
        if not (term != name and made_up and re.fullmatch(r"x\d+", term)):
            labels[name] = (
                "base" if term == name else "zero",
                "Intercept" if term == "const" else term,
            )
    return labels


def _of_result(result: Any, *, with_covariance: bool) -> Returned:
    """Of an object with `params`, and perhaps `bse`, as statsmodels' results have."""
    found = _paired(result.params, getattr(result, "bse", None))
    if with_covariance and hasattr(result, "bse") and hasattr(result, "cov_params"):
        found = found._replace(covariance=_paired(result.params, result.cov_params()).covariance)
    reports = getattr(result, "mle_retvals", None)
    converged = reports.get("converged", True) if isinstance(reports, Mapping) else True
    if not (converged and getattr(result, "converged", True)):
        found = found._replace(status=Status.MAX_STEPS)
    if type(result).__module__.startswith("statsmodels.") and found.names is not None:
        found = found._replace(translations=_statsmodels_labels(found.names, result.model))
    try:
        return found._replace(llf=float(result.llf))
    except (AttributeError, NotImplementedError, TypeError):  # It has no likelihood.
        return found


def read_returned(returned: Any, *, with_covariance: bool = False) -> Returned:
    """Any of the forms that an estimator may return. A tuple is estimates, and their errors."""
    if isinstance(returned, FitResult):
        return _of_fit(returned, with_covariance=with_covariance)
    if isinstance(returned, OptimizeResult):
        status = Status.CONVERGED if returned.success else Status.MAX_STEPS
        return _paired(returned.x)._replace(status=status)
    if isinstance(returned, pd.DataFrame):
        raise ReturnError(
            "It returned a frame. Return its column of estimates, or a pair of columns."
        )
    if not isinstance(returned, pd.Series) and hasattr(returned, "params"):
        return _of_result(returned, with_covariance=with_covariance)
    if not isinstance(returned, tuple):
        return _paired(returned)
    if len(returned) != 2:
        raise ReturnError(
            "A tuple stands for (estimates, standard errors). Return a list or a dict."
        )
    return _paired(*returned)


def describe(error: BaseException) -> str:
    """An exception or a warning, on one line of moderate length."""
    text = " ".join(f"{type(error).__name__}: {error}".split())
    return text if len(text) <= 300 else f"{text[:300]}…"
