"""The result of a classical algorithm."""

import numpy as np
import pandas as pd

from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted


class ClassicalResult(FitResult):
    """A `FitResult` that also holds the steps that led to it.

    Its standard errors are joint: they come from the observed information I of the whole model, and
    not from the separate regressions. With s the score, the `distance` to the maximum in standard
    errors is √(sᵀI⁻¹s). The fit has converged once that is below 10⁻⁶, and I is positive definite.

    Attributes:
        history: A row for the start, step 0, and for each step, with the columns `llf`; `distance`;
            `length`, the fraction of the step that was taken; and `min_weight`, the least weight
            that it gave a row.
        params_history: The coefficients in each of those rows, with columns (part, term).

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> data = {"y": [0, 0, 0, 0, 0, 1, 1, 2, 3, 3]}
        >>> result = zj.classical.fit_rescaling("y ~ 1", data)
        >>> print(result.history[["llf", "distance"]].head(3).round(3))
                 llf  distance
        step
        0    -13.915     1.149
        1    -13.525     0.566
        2    -13.412     0.255
    """

    def __init__(
        self,
        fitted: Fitted,
        notes: tuple[str, ...],
        algorithm: str,
        history: pd.DataFrame,
        path: np.ndarray,
    ) -> None:
        super().__init__(fitted, notes)
        self._algorithm, self._history, self._path = algorithm, history, path

    @property
    def history(self) -> pd.DataFrame:
        """A row for the start and for each step.

        The columns are `llf`; `distance`, from the maximum in standard errors; `length`, the
        fraction of the step that was taken; and `min_weight`, the least weight that it gave a row.
        """
        return self._history.copy()

    @property
    def params_history(self) -> pd.DataFrame:
        """The coefficients in each row of `history`, with columns (part, term)."""
        values = np.where(self._fitted.scaling.aliased, np.nan, self._path)
        return pd.DataFrame(values, self._history.index, self._fitted.index)

    def _facts(self) -> dict[str, str]:
        steps = len(self._history) - 1
        method = f"{self._algorithm}, {steps:,} step{'' if steps == 1 else 's'}"
        return super()._facts() | {"Algorithm": method}
