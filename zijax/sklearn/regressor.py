"""`fit_arrays` as a scikit-learn regressor."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from zijax.engine.arguments import assign, with_role
from zijax.engine.climb import MAX_STEPS
from zijax.errors import InputError
from zijax.families.base import excludes
from zijax.fitting.fit import fit_arrays
from zijax.frames.extras import Offsets, RowValues
from zijax.models.base import Model
from zijax.models.resolve import FamilyLike, InflationLike, make_model
from zijax.running.specification import Penalty
from zijax.sklearn.columns import Columns, PartColumns, positions_of

ROW_METADATA = ("exposure", "offset", "trials")
"""What describes a row beside its features. Leaving one out changes the model, so it is routed
without being asked for, as scikit-learn routes `groups` to a splitter that needs them."""

_FEATURES: dict[str, Any] = {"accept_sparse": "csr", "dtype": np.float64}


def by_position(value: Any) -> Any:
    """Values for each row with no index, since scikit-learn matches rows by position."""
    if isinstance(value, Mapping):
        return {key: by_position(each) for key, each in value.items()}
    return value if value is None or np.isscalar(value) else np.asarray(value)


class ZeroInflatedRegressor(RegressorMixin, BaseEstimator):
    """A zero-inflated regression, as a scikit-learn estimator.

    It builds each part's design from the columns of X, and calls `zijax.fit_arrays`. `predict`
    gives the mean of the response, zeros included, and `score` its R². To judge the whole
    distribution, pass `scoring=log_likelihood_scorer` to a search or to cross-validation.

    A count family refuses a response that is not a whole number.

    Args:
        family: The base distribution: a name such as `"negbin"`, or an instance from
            `zijax.families` or `zijax.models`.
        inflation: The type of inflation: a name such as `"mixture"`, `"hurdle"` or `"none"`, or an
            instance from `zijax.inflation` or `zijax.models`.
        base_columns: The features of the base part: `"all"`, None for a constant, or names,
            positions, a slice or a mask.
        zero_columns: Likewise those of the zero part, which by default is a constant.
        dispersion_columns: Likewise those of the dispersion.
        fit_intercept: Whether each part that has features also has an intercept.
        penalty: λ in the ridge penalty ½λΣβ², which spares intercepts, or a mapping by part. It is
            set against the total log-likelihood, and not the mean. Nothing is standardised.
        l1: λ in the lasso penalty λΣ|β|, given like `penalty`.
        starts: How many starts to try. By default, more are tried when the first is doubtful.
        max_steps: The most passes over the data from each start.

    Attributes:
        result_: The `FitResult`, with the status, standard errors and every part's coefficients.
        coef_: The base part's coefficient for each feature: 0 if it is left out or aliased. A model
            with several base parts has a row for each.
        intercept_: The base part's intercept.
        zero_coef_: Likewise the zero part's coefficients, where a larger value means more zeros.
            They have no rows if the model has no zero part.
        zero_intercept_: The zero part's intercept.
        n_features_in_: The number of features.
        feature_names_in_: Their names, if X had any.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> X = rng.uniform(-1, 1, (500, 1))
        >>> y = rng.poisson(np.exp(1 + X[:, 0])) * (rng.random(500) < 0.7)
        >>> model = zj.sklearn.ZeroInflatedRegressor(inflation="mixture").fit(X, y)
        >>> print(model.coef_.round(2), model.zero_intercept_.round(2), model.result_.status)
        [0.94] -0.71 converged
        >>> model.predict([[0.0]], which="prob_zero").round(2).tolist()
        [0.37]
    """

    __metadata_request__fit: ClassVar = dict.fromkeys(ROW_METADATA, True)
    __metadata_request__score: ClassVar = dict.fromkeys(ROW_METADATA, True)
    __metadata_request__predict: ClassVar = dict.fromkeys(
        (*ROW_METADATA, "which", "counts", "q"), True
    )

    def __init__(
        self,
        family: FamilyLike = "poisson",
        inflation: InflationLike = "multiplicative",
        *,
        base_columns: Columns = "all",
        zero_columns: Columns = None,
        dispersion_columns: Columns = None,
        fit_intercept: bool = True,
        penalty: Penalty = None,
        l1: Penalty = None,
        starts: int | None = None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        self.family, self.inflation = family, inflation
        self.base_columns, self.zero_columns = base_columns, zero_columns
        self.dispersion_columns, self.fit_intercept = dispersion_columns, fit_intercept
        self.penalty, self.l1, self.starts, self.max_steps = penalty, l1, starts, max_steps

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        try:
            model = make_model(self.family, self.inflation)
        except InputError:  # It is for `fit` to report.
            return tags
        tags.target_tags.positive_only = bool(excludes(model, -1.0).any())
        tags.target_tags.multi_output = bool(model.event_shape)
        tags.target_tags.single_output = not model.event_shape
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def _choose_columns(self, model: Model, X: Any, names: Any) -> dict[str, PartColumns]:
        """For each role that the model has."""
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise InputError(f"fit_intercept= must be True or False, not {self.fit_intercept!r}.")
        given = {
            "base": ("base_columns=", self.base_columns),
            "zero": ("zero_columns=", self.zero_columns),
            "dispersion": ("dispersion_columns=", self.dispersion_columns),
        }
        assign(model, given, None)  # It refuses columns for a part that the model lacks.
        return {
            role: PartColumns.choose(
                X, positions_of(columns, X.shape[1], names, argument), bool(self.fit_intercept)
            )
            for role, (argument, columns) in given.items()
            if with_role(model.parts, role)
        }

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: RowValues = None,
        *,
        exposure: RowValues = None,
        offset: Offsets = None,
        trials: RowValues = None,
    ) -> Self:
        """Fit by maximum likelihood. A doubtful fit gives a `FitWarning`.

        Args:
            X: The features, (rows, features): an array, a frame or a sparse matrix, with no NaN.
            y: The responses, (rows,), or (rows, k) for a model of k responses.
            sample_weight: How many times each row occurs.
            exposure: Each row's time or size, whose log is added to the base predictor.
            offset: Added to the base predictor. A mapping by part serves other parts.
            trials: Each row's number of trials, for a family that has them.

        Returns:
            The estimator itself.

        Raises:
            ValueError: The data or a parameter cannot be used.
        """
        # A fit that fails must not leave the last one's result beside new feature names.
        vars(self).pop("result_", None)
        model = make_model(self.family, self.inflation)
        responses = {"y_numeric": True, "multi_output": bool(model.event_shape)}
        X, y = validate_data(self, X, y, ensure_min_samples=2, **_FEATURES, **responses)  # pyright: ignore
        names = getattr(self, "feature_names_in_", None)
        self._columns = self._choose_columns(model, X, names)
        designs = {role: each.named_design(X, names) for role, each in self._columns.items()}
        rows = {"weights": sample_weight, "exposure": exposure, "offset": offset, "trials": trials}
        self.result_ = fit_arrays(
            y,
            designs["base"],
            designs.get("zero"),
            dispersion=designs.get("dispersion"),
            family=self.family,
            inflation=self.inflation,
            missing="raise",
            penalty=self.penalty,
            l1=self.l1,
            starts=self.starts,
            max_steps=self.max_steps,
            **by_position(rows),
        )
        self.coef_, self.intercept_ = self._coefficients(model, "base", X.shape[1])
        self.zero_coef_, self.zero_intercept_ = self._coefficients(model, "zero", X.shape[1])
        return self

    def _coefficients(self, model: Model, role: str, count: int) -> tuple[np.ndarray, np.ndarray]:
        if role not in self._columns:
            return np.zeros((0, count)), np.zeros(0)
        fitted = self.result_._fitted
        by_part = fitted.by_part(fitted.coefficients)
        rows = np.array([by_part[part] for part in with_role(model.parts, role)])
        return self._columns[role].split(rows[0] if len(rows) == 1 else rows, count)

    def _designs(self, X: Any) -> dict[str, Any]:
        """Those of new rows, as `result_` takes them."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_FEATURES)
        return {role: each.design(X) for role, each in self._columns.items()}

    def predict(
        self,
        X: Any,
        *,
        which: str = "mean",
        counts: ArrayLike | None = None,
        q: ArrayLike | None = None,
        exposure: RowValues = None,
        offset: Offsets = None,
        trials: RowValues = None,
    ) -> np.ndarray:
        """The mean of the response, or anything else that `FitResult.predict` gives.

        Args:
            X: The features of the rows.
            which: The quantity, such as `"prob_zero"`, `"variance"` or `"prob"`.
            counts: For `"prob"`, the values of the response.
            q: For `"quantile"`, a probability or a list of them.
            exposure: The rows' exposure. It is needed if the fit's was an array.
            offset: Likewise their offsets.
            trials: Likewise their numbers of trials.

        Returns:
            An array with a row for each of X. What a doubtful fit does not determine is NaN.
        """
        designs = self._designs(X)
        rows = by_position({"exposure": exposure, "offset": offset, "trials": trials})
        return self.result_.predict(designs, which, counts=counts, q=q, **rows).to_numpy(copy=True)

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: RowValues = None,
        *,
        exposure: RowValues = None,
        offset: Offsets = None,
        trials: RowValues = None,
    ) -> float:
        """The R² of the predicted means, as for any regressor.

        Args:
            X: The features of the rows.
            y: Their responses.
            sample_weight: Their weights.
            exposure: Their exposure. It is needed if the fit's was an array.
            offset: Likewise their offsets.
            trials: Likewise their numbers of trials.

        Returns:
            One less the ratio of the residual to the total sum of squares.
        """
        means = self.predict(X, exposure=exposure, offset=offset, trials=trials)
        return float(r2_score(y, means, sample_weight=sample_weight))
