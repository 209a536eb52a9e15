"""Checked arrays, ready to fit."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from zijax.errors import DataWarning, InputError, warn
from zijax.frames.groups import Grouping

_Source = TypeVar("_Source")
_Result = TypeVar("_Result")

TermName = tuple[str, ...]
"""A term of a formula, as the text of each of its factors: `g:x` is `("g", "x")`."""


class Recipe(Protocol):
    """Rebuilds a fit's designs, offsets and trials on new rows. It pickles."""

    @property
    def variables(self) -> Mapping[str, tuple[str, ...]]:
        """The frame's columns that each part's design uses, offsets aside. Arrays have none."""
        ...

    @property
    def levels(self) -> Mapping[str, tuple[Any, ...]]:
        """The fitted levels of the categorical and boolean variables, the reference first."""
        ...

    @property
    def column_terms(self) -> Mapping[str, tuple[TermName, ...]]:
        """For each part, the term that each column of its design belongs to."""
        ...

    def used_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A frame without the columns that the model does not read."""
        ...

    def build(
        self, data: Any, *, offset: Any = None, exposure: Any = None, trials: Any = None
    ) -> "Dataset":
        """The new rows, with no response. Rows with a missing value are left out of `kept`."""
        ...


@dataclass(frozen=True, eq=False)
class Dataset:
    """The rows of a model, in float64. Arrays hold the kept rows only, and may be read-only."""

    y: Float[np.ndarray, "n *event"] | None
    designs: dict[str, Float[np.ndarray, "n _p"]]
    terms: dict[str, tuple[str, ...]]
    offsets: dict[str, Float[np.ndarray, " n"]]
    """Only for parts that have one. The log exposure is included."""
    weights: Float[np.ndarray, " n"] | None
    """Positive: rows of weight zero are not kept."""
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
    weightless: int = 0
    """The number of rows left out for a weight of zero."""
    unexposed: Bool[np.ndarray, " source"] | None = None
    """The rows with an exposure of 0, if any. They are not kept, and predict a certain zero."""
    unexposed_y: Float[np.ndarray, "_unexposed _responses"] | None = None
    """Their responses. Only in a batch, which checks each response apart, can they be non-zero."""
    groups: tuple[Grouping, ...] = ()

    @cached_property
    def index(self) -> pd.Index:
        """The labels of the kept rows."""
        return self.source_index if self.kept.all() else self.source_index[self.kept]

    @property
    def dropped(self) -> int:
        """The number of rows left out for a missing value."""
        return int(self.kept.size - np.count_nonzero(self.usable)) - self.weightless

    @property
    def usable(self) -> np.ndarray:
        """Flags for the rows that have a prediction: the kept ones, and those with no exposure."""
        return self.kept if self.unexposed is None else self.kept | self.unexposed

    def take(self, rows: Any) -> "Dataset":
        """The kept rows at some integer positions, which may repeat. Nothing is learnt again."""
        index, positions = self.index, np.asarray(rows)
        if positions.ndim != 1 or (positions.size and positions.dtype.kind not in "iu"):
            raise InputError("The rows to take must be a vector of integer positions.")
        positions = positions.astype(np.intp, copy=False)
        if positions.size and not -len(index) <= positions.min() <= positions.max() < len(index):
            raise InputError(f"A position to take is beyond the {len(index):,} kept rows.")

        def pick(values: np.ndarray) -> np.ndarray:
            return take_rows(values, positions)

        return replace(
            self,
            y=None if self.y is None else pick(self.y),
            designs=map_shared(pick, self.designs),
            offsets=map_shared(pick, self.offsets),
            weights=None if self.weights is None else pick(self.weights),
            trials=None if self.trials is None else pick(self.trials),
            source_index=index[positions],
            kept=np.ones(len(positions), bool),
            frame=None if self.frame is None else self.frame.take(positions),
            weightless=0,
            unexposed=None,
            unexposed_y=None,
            groups=tuple(each.take(positions) for each in self.groups),
        )

    def with_warnings(self, notes: Iterable[str]) -> "Dataset":
        """The dataset with some doubts as its notes, after warning of each."""
        notes = tuple(dict.fromkeys(notes))
        for note in notes:
            warn(note, DataWarning)
        return replace(self, notes=notes)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the frame's other columns, which may be private."""
        state = {name: value for name, value in vars(self).items() if name != "rows"}
        if state.get("frame") is not None:
            state["frame"] = self.recipe.used_columns(state["frame"])
        return state

    def __deepcopy__(self, memo: object) -> "Dataset":
        return self


def constant_design(rows: int, value: float = 1.0) -> np.ndarray:
    """A single constant column that takes no memory."""
    return np.broadcast_to(np.float64(value), (rows, 1))


def take_rows(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Rows by position. A broadcast constant stays one."""
    if len(values) and values.strides[0] == 0:
        return np.broadcast_to(values[0], (len(positions), *values.shape[1:]))
    return values[positions]


def map_shared(
    function: Callable[[_Source], _Result], by_part: Mapping[str, _Source]
) -> dict[str, _Result]:
    """Apply a function once to each distinct object, so that parts that shared one still do."""
    distinct = {id(value): value for value in by_part.values()}
    results = {key: function(value) for key, value in distinct.items()}
    return {part: results[id(value)] for part, value in by_part.items()}
