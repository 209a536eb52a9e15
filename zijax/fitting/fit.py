"""`fit` and `fit_arrays`."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

from zijax.engine.search import MAX_STEPS
from zijax.errors import FitWarning, InputError, warn
from zijax.fitting.diagnosis import diagnose
from zijax.fitting.fitted import Fitted, fit_dataset
from zijax.fitting.options import check_options
from zijax.fitting.packing import row_weights
from zijax.fitting.result import FitResult
from zijax.frames import Dataset, from_arrays, from_formula
from zijax.models.base import Model
from zijax.models.resolve import FamilyLike, InflationLike, make_model


def callers_names() -> Mapping[str, Any]:
    """The names that the nearest code outside zijax can see, for a formula to use."""
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").split(".")[0] == "zijax":
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def present(fitted: Fitted, formula: str | None = None) -> FitResult:
    """The user's view of a fit, after one warning that holds every doubt."""
    notes = diagnose(fitted)
    if notes:
        warn(" ".join(notes), FitWarning)
    return FitResult(fitted, notes, formula)


def _fit(model: Model, dataset: Dataset, formula: str | None, **given: Any) -> FitResult:
    options = check_options(dataset.terms, **given)
    coefficients, weights = sum(map(len, dataset.terms.values())), row_weights(dataset)
    observations = (
        len(weights) if len(weights) >= coefficients else max(len(weights), weights.sum())
    )
    observations *= max(model.event_shape, default=1)
    if coefficients > observations and not options.penalised:
        raise InputError(
            f"The model has {coefficients} coefficients, and the data only "
            f"{observations:g} observations. Use fewer terms, or set a penalty."
        )
    return present(fit_dataset(model, dataset, options), formula)


def fit(
    formula: str,
    data: Any,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: str | None = None,
    tau: str | None = None,
    parts: Mapping[str, str] | None = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    missing: str = "drop",
    penalty: Any = None,
    start: Any = None,
    starts: int | None = None,
    max_steps: int = MAX_STEPS,
) -> FitResult:
    """Fit a formula to a data frame by maximum likelihood, in float64.

    Args:
        formula: `"y ~ base terms | zero terms"`. Without `|` the zero part is constant. A formula
            is Python code, and is run as such.
        data: A pandas, polars or Arrow frame, or a dict of columns.
        family: The base distribution, as a name or a module from `zijax.families`.
        inflation: The type of inflation, as a name or a module from `zijax.inflation`.
        dispersion: Terms for the dispersion, such as `"~ group"`.
        tau: Terms for each estimated τ.
        parts: Terms for single parts by name, overriding the above.
        weights: Frequency weights: a column name or an array.
        offset: Added to the base predictor, or a mapping by part.
        exposure: Its log is added to the base predictor.
        trials: The number of trials, for binomial families.
        missing: `"drop"` rows with a missing value, or `"raise"`.
        penalty: λ in the ridge penalty ½λΣβ², which spares intercepts. A mapping by part holds a
            number, a weight for each term, or a mapping by term.
        start: Starting coefficients, as a mapping by part or an earlier fit's `params`.
        starts: How many starts to try. By default, more are tried when the first is doubtful.
        max_steps: The most passes over the data from each start.

    Raises:
        InputError: The data or an argument cannot be used.
    """
    model = make_model(family, inflation)
    dataset = from_formula(
        model,
        formula,
        data,
        dispersion=dispersion,
        tau=tau,
        parts=parts,
        weights=weights,
        offset=offset,
        exposure=exposure,
        trials=trials,
        missing=missing,
        context=callers_names(),
    )
    effort = {"starts": starts, "max_steps": max_steps}
    return _fit(model, dataset, formula, penalty=penalty, start=start, **effort)


def fit_arrays(
    y: Any,
    X: Any,
    Z: Any = None,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: Any = None,
    tau: Any = None,
    parts: Mapping[str, Any] | None = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    missing: str = "drop",
    penalty: Any = None,
    start: Any = None,
    starts: int | None = None,
    max_steps: int = MAX_STEPS,
) -> FitResult:
    """`fit`, with design matrices in place of formulas.

    `X` is the base design and `Z` the zero design. Both are used as given, so include a column of
    ones for an intercept. A design that is left out is a constant.
    """
    model = make_model(family, inflation)
    dataset = from_arrays(
        model,
        y,
        X,
        Z,
        dispersion=dispersion,
        tau=tau,
        parts=parts,
        weights=weights,
        offset=offset,
        exposure=exposure,
        trials=trials,
        missing=missing,
    )
    effort = {"starts": starts, "max_steps": max_steps}
    return _fit(model, dataset, None, penalty=penalty, start=start, **effort)
