"""Checked arrays, ready to fit."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float


class Recipe(Protocol):
    """Rebuilds a fit's designs, offsets and trials on new rows. It pickles."""

    def build(self, data: Any, **overrides: Any) -> "Dataset":
        """The new rows, with no response. Rows with a missing value are left out of `kept`."""
        ...


@dataclass(frozen=True, eq=False)
class Dataset:
    """The rows of a model, in float64. Arrays hold the kept rows only."""

    y: Float[np.ndarray, "n *event"] | None
    designs: dict[str, Float[np.ndarray, "n _p"]]
    terms: dict[str, tuple[str, ...]]
    offsets: dict[str, Float[np.ndarray, " n"]]
    """Only for parts that have one. The log exposure is included."""
    weights: Float[np.ndarray, " n"] | None
    trials: Float[np.ndarray, " n"] | None
    responses: tuple[str, ...]
    source_index: pd.Index
    """The labels of all the rows that were given, kept or not."""
    kept: Bool[np.ndarray, " source"]
    recipe: Recipe
    frame: pd.DataFrame | None = None
    """The kept rows of the user's frame, if there was one."""
    notes: tuple[str, ...] = ()
    """Doubts about the data, already raised as a `DataWarning`, for `summary()` to repeat."""

    @property
    def index(self) -> pd.Index:
        """The labels of the kept rows."""
        return self.source_index if self.kept.all() else self.source_index[self.kept]

    @property
    def dropped(self) -> int:
        """The number of rows left out for a missing value."""
        return int(self.kept.size - np.count_nonzero(self.kept))
