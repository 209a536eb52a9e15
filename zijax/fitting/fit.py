"""`fit` and `fit_arrays`."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from zijax.engine.climb import MAX_STEPS
from zijax.frames import from_arrays
from zijax.frames.extras import Offsets, RowValues
from zijax.frames.tables import Frame
from zijax.models.resolve import FamilyLike, InflationLike
from zijax.results.fit_result import FitResult, present
from zijax.results.fitted import fit_in_memory
from zijax.running.specification import Arguments, Penalty, Start


def fit(
    formula: str,
    data: Frame,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: str | None = None,
    tau: str | None = None,
    parts: Mapping[str, str] | None = None,
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    missing: str = "drop",
    penalty: Penalty = None,
    start: Start = None,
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
    arguments = Arguments.among(locals())
    return present(fit_in_memory(arguments.specify(arguments.read(formula, data), formula)))


def fit_arrays(
    y: Any,
    X: ArrayLike,
    Z: ArrayLike | None = None,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    parts: Mapping[str, ArrayLike] | None = None,
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    missing: str = "drop",
    penalty: Penalty = None,
    start: Start = None,
    starts: int | None = None,
    max_steps: int = MAX_STEPS,
) -> FitResult:
    """`fit`, with design matrices in place of formulas.

    `X` is the base design and `Z` the zero design. Both are used as given, so include a column of
    ones for an intercept. A design that is left out is a constant.
    """
    arguments = Arguments.among(locals())
    dataset = from_arrays(arguments.model, y, X, Z, **arguments.data)
    return present(fit_in_memory(arguments.specify(dataset, None)))
