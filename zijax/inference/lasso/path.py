"""`lasso_path`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zijax.engine.climb import MAX_STEPS
from zijax.engine.status import Status, reached_maximum
from zijax.errors import FitWarning, InputError, require_choice, warn
from zijax.frames import from_arrays
from zijax.frames.censoring import Censoring, Truncation
from zijax.frames.dataset import Dataset
from zijax.frames.extras import Offsets, RowValues
from zijax.frames.tables import Frame
from zijax.inference.lasso.folds import assign_folds, warn_of_frequency_table
from zijax.inference.lasso.grid import PathPenalty, checked_lambdas, checked_ratio, default_lambdas
from zijax.inference.lasso.result import CRITERIA, LassoPath
from zijax.inference.lasso.sweep import cross_validate, sweep
from zijax.models.resolve import FamilyLike, InflationLike, LinkLike
from zijax.results.base import status_labels
from zijax.results.diagnosis import diagnose
from zijax.results.lasso.fit import Lasso, fit_empty, lasso_from
from zijax.results.ratios import require_flag
from zijax.results.seeds import Seed
from zijax.running.lasso.ascent import LassoMaximum
from zijax.running.lasso.coordinates import column_deviations, penalty_weights
from zijax.running.programs import in_float64
from zijax.running.specification import Arguments, Penalty, Specification


def _read(arguments: Arguments, y: Any, X: Any, Z: Any, data: Any) -> Dataset:
    if isinstance(y, str):
        if (X is None) == (data is None) or Z is not None:
            raise InputError("After a formula, give one frame. Zero terms go right of a '|'.")
        return arguments.read(y, X if data is None else data, with_groups=True)
    if data is not None:
        raise InputError("data= goes with a formula, and not with arrays.")
    if X is None:
        raise InputError("Give X, the base design, with a column of ones for an intercept.")
    return from_arrays(arguments.model, y, X, Z, **arguments.data)


def _tables(
    lasso: Lasso, lambdas: np.ndarray, found: Sequence[LassoMaximum]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The measures and the coefficients. From a climb that failed onwards, they are NaN."""
    empty, index = lasso.empty.fitted, pd.Index(lambdas, name="lambda")
    measures, params = (np.full((len(index), width), np.nan) for width in (2, len(empty.index)))
    codes = np.full(len(index), found[-1].status.code)
    for row, each in enumerate(found):
        codes[row] = each.status.code
        if reached_maximum(each.status):
            measures[row] = each.n_params, each.llf
            params[row] = lasso.coefficients(each.parameters)
    params[:, empty.scaling.aliased] = np.nan
    count, llf = measures.T
    columns = {"n_params": count, "llf": llf, "aic": 2 * count - 2 * llf}
    columns |= {"bic": math.log(empty.nobs) * count - 2 * llf, "status": status_labels(codes)}
    return pd.DataFrame(columns, index), pd.DataFrame(params, index, empty.index)


def _losses(table: pd.DataFrame, criterion: str) -> np.ndarray:
    """What a criterion minimises, with NaN where it is not known."""
    loss = table[criterion] if criterion in table else -table["held_out"]
    return np.where(np.isnan(table["llf"].to_numpy()), np.nan, loss)


def _choose(table: pd.DataFrame, criterion: str) -> float:
    """The best λ. Between equal ones it is the largest."""
    if not np.isfinite(loss := _losses(table, criterion)).any():
        where = " in every fold" * ("held_out" in table)
        raise InputError(
            f"No λ has a maximum{where}, so none can be chosen. Raise max_steps=, or simplify the "
            "terms that have no penalty."
        )
    best = int(np.nanargmin(loss))
    if criterion == "cv_1se":
        best = int(np.argmax(loss <= loss[best] + table["held_out_se"].to_numpy()[best]))
    return float(table.index.to_numpy()[best])


@in_float64
def _trace(
    specification: Specification,
    penalty: PathPenalty,
    lambdas: int | np.ndarray,
    folds: np.ndarray | None,
    *,
    standardise: bool,
) -> tuple[pd.DataFrame, pd.DataFrame, int]:
    """The tables of a path, and the number of rows that a cross-validation could not score."""
    empty = fit_empty(specification, penalty.at(1))
    if empty.fitted.status == Status.INVALID:
        raise InputError(" ".join(diagnose(empty.fitted)))
    with lasso_from(specification, penalty.at(1), empty) as lasso:
        lambdas = default_lambdas(lasso, penalty, lambdas) if isinstance(lambdas, int) else lambdas
        found = sweep(lasso, lasso.ascent, penalty, lambdas)
        table, params = _tables(lasso, lambdas, found)
        if folds is None:
            return table, params, 0
        held_out = cross_validate(lasso, penalty, lambdas, folds, standardise=standardise)
    table["held_out"], table["held_out_se"] = held_out.mean, held_out.error
    return table, params, held_out.unscored


def _warn_of_doubts(path: LassoPath, criterion: str, unscored: int) -> None:
    doubts = []
    if unscored:
        doubts.append(
            f"held_out leaves out {unscored:,} of the {path._specification.dataset.size:,} rows, "
            "which the other folds cannot predict at any λ. A term with no penalty has no finite "
            "estimate there, as when a level has no other rows, or only zeros. To score them, "
            "merge rare levels or penalise the term."
        )
    if missing := np.count_nonzero(np.isnan(_losses(path.table, criterion))):
        doubts.append(
            f"The solver stopped short of a maximum, so {missing:,} of the {len(path.table):,} "
            "values of λ could not be chosen, and are NaN in the table. With few rows for the "
            "terms, the likelihood may have no bound there."
        )
    if notes := path.best._notes:
        doubts.append(f"The fit at the chosen λ is doubtful. {' '.join(notes)}")
    if doubts:
        warn(" ".join(doubts), FitWarning)


def lasso_path(
    y: str | ArrayLike,
    X: Frame | ArrayLike | None = None,
    Z: ArrayLike | None = None,
    *,
    data: Frame | None = None,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    link: LinkLike = None,
    criterion: str = "cv",
    folds: int | str | ArrayLike = 10,
    seed: Seed = None,
    lambdas: int | ArrayLike = 50,
    l1: Penalty = 1.0,
    l1_ratio: float = 1.0,
    standardise: bool = True,
    dispersion: str | ArrayLike | None = None,
    tau: str | ArrayLike | None = None,
    parts: Mapping[str, str | ArrayLike] | None = None,
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    variance_weights: RowValues = None,
    censored: Censoring = None,
    truncated: Truncation = None,
    missing: str = "drop",
    penalty: Penalty = None,
    starts: int | None = None,
    max_steps: int = MAX_STEPS,
    quadrature: int | str = "auto",
) -> LassoPath:
    """Fit the lasso or the elastic net at many λ, and choose one by cross-validation, BIC or AIC.

    With f a term's weight in `l1`, s its standard deviation and r the `l1_ratio`, it maximises

        ℓ − λ Σ f·(r·|sβ| + ½(1 − r)(sβ)²)

    The path starts where every penalised coefficient is 0, and each fit starts from the last. λ is
    on the scale of the whole log-likelihood ℓ, so glmnet's is λ/`nobs`. There is one `FitWarning`
    if some λ could not be fitted, if some held-out rows cannot be predicted at any λ and so are not
    scored, or if the chosen fit is doubtful.

    Args:
        y: A formula, as in `fit`. Or the responses, as in `fit_arrays`.
        X: After a formula, the frame. Otherwise the base design, with a column of ones.
        Z: With arrays, the zero design. By default a constant.
        data: The frame of a formula, in place of `X`.
        family: The base distribution, as in `fit`.
        inflation: The type of inflation, as in `fit`.
        link: Links by part, such as `{"zero": "cloglog"}`: `"logit"`, `"probit"`, `"cloglog"` or
            `"loglog"`, for a mixture's or hurdle's zero and for the mean of a binomial or a beta.
        criterion: `"cv"`, the best held-out log-likelihood; `"cv_1se"`, the largest λ within one
            standard error of that; or `"bic"` or `"aic"`, which need no folds.
        folds: The number of random folds. Or each row's own, as a column's name or an array. With
            group terms, a fold holds whole levels.
        seed: Fixes the random folds: an integer, a NumPy generator or a JAX key.
        lambdas: How many values of λ, evenly spaced in its log down to a thousandth of the first,
            or a hundredth if the rows do not outnumber the coefficients. Or the values themselves.
        l1: The terms' relative weights, given as in `fit`. By default 1 for all but intercepts.
        l1_ratio: The lasso's share of the elastic net, which is glmnet's `alpha`.
        standardise: Whether the penalty is on standardised terms, as in glmnet. Otherwise s is 1.
            The coefficients are on the terms' own scales either way.
        dispersion: The terms or the design of the dispersion. By default a constant.
        tau: Likewise of each estimated τ.
        parts: Likewise of single parts by name, which override the other arguments.
        weights: How many times each row occurs. All its copies go in one fold.
        offset: Added to the base predictor, as in `fit`.
        exposure: A time or size, whose log is added to the base predictor.
        trials: The number of trials, for a family that has them.
        variance_weights: They divide each row's dispersion, as in `fit`.
        censored: Flags or limits for censored responses, as in `fit`.
        truncated: The least and greatest response that could be in the sample, as in `fit`.
        missing: `"drop"` rows with a missing value, or `"raise"`.
        penalty: A ridge penalty, as in `fit`, which is the same at every λ.
        starts: How many starts to try for the first fit and the chosen one, as in `fit`.
        max_steps: The most passes over the data from each start.
        quadrature: How group effects are integrated out, as in `fit`.

    Returns:
        A `LassoPath`, with the `table`, the `params`, the `chosen` λ and the `best` fit.

    Raises:
        InputError: The data or an argument cannot be used, or the folds would split a group.

    Examples:
        Only the first of three covariates matters:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> data = dict(zip("abc", rng.uniform(-1, 1, (3, 500))))
        >>> data["y"] = rng.poisson(np.exp(1 + data["a"])) * (rng.random(500) < 0.7)
        >>> options = {"inflation": "mixture", "criterion": "cv_1se", "folds": 5, "seed": 0}
        >>> path = zj.lasso_path("y ~ a + b + c", data, **options)
        >>> path.best.params["base"].round(1).to_dict()
        {'Intercept': 1.1, 'a': 0.7, 'b': 0.0, 'c': 0.0}
    """
    arguments = Arguments.among(locals())
    require_choice(criterion, list(CRITERIA), "criterion")
    ratio, wanted = checked_ratio(l1_ratio), checked_lambdas(lambdas)
    require_flag(standardise, "standardise=")
    dataset = _read(arguments, y, X, Z, data)
    specification = arguments.specify(dataset, y if isinstance(y, str) else None)
    along = PathPenalty(penalty_weights(dataset, specification.options), np.ones(1), ratio)
    if not along.given.l1.any():
        raise InputError("No term has a weight in l1=, so there is nothing to select.")
    if standardise:
        along = along.with_scales(column_deviations(dataset, dataset.row_weights))
    codes = assign_folds(dataset, folds, seed) if criterion.startswith("cv") else None
    if codes is not None:
        warn_of_frequency_table(dataset, folds)
    table, params, unscored = _trace(specification, along, wanted, codes, standardise=standardise)
    path = LassoPath(table, params, _choose(table, criterion), specification, along, criterion)
    _warn_of_doubts(path, criterion, unscored)
    return path
