"""The result of a classical algorithm."""

import numpy as np
import pandas as pd

from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted


class ClassicalResult(FitResult):
    """A `FitResult` that also holds the steps that led to it."""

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
