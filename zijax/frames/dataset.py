"""Checked arrays, ready to fit."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn, Protocol, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from zijax.errors import InputError
from zijax.frames.deferred import is_sparse
from zijax.frames.extras import Extras, Offsets, RowValues
from zijax.frames.groups import Grouping, take_groupings
from zijax.frames.limits import MAX_REPEATED_ROWS, check_memory
from zijax.models.limited import LIMITS, censored_sides, limits_in, without_limits
from zijax.terms.designs import Grouped, Sparse
from zijax.terms.rows import Rows, dense_terms

_Source = TypeVar("_Source")
_Result = TypeVar("_Result")

Design = Any
"""(rows, columns): a NumPy array, or if it is wide a SciPy `csr_array`."""

TermName = tuple[str, ...]
"""A term of a formula, as the text of each of its factors: `g:x` is `("g", "x")`."""


class Recipe(Protocol):
    """Rebuilds a fit's designs, offsets and trials on new rows. It pickles."""

    @property
    def wide(self) -> bool:
        """Whether it keeps wide designs sparse."""
        ...

    @property
    def extras(self) -> Extras:
        """What it remembers of the offsets, exposure, trials, variance weights and limits."""
        ...

    @property
    def variables(self) -> Mapping[str, tuple[str, ...]]:
        """The frame's columns in each part's terms and slopes, offsets aside. Arrays have none."""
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
        self,
        data: Any,
        *,
        offset: Offsets = None,
        exposure: RowValues = None,
        trials: RowValues = None,
        variance_weights: RowValues = None,
        limits: Mapping[str, Any] | None = None,
    ) -> "Dataset":
        """The new rows, with no response. Rows with a missing value are left out of `kept`.

        They have the fit's limits only if `limits` is given. It replaces any of them, by name.
        """
        ...


class Extent(NamedTuple):
    """The scale of the fitted rows, which is all that a prediction for new ones needs of them."""

    largest_response: float
    mean_absolute_response: float
    mean_squared_response: float
    column_sizes: Float[np.ndarray, " p"]
    """The largest absolute value in each column of the designs."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """The rows of a model, in float64. Arrays hold the kept rows only, and may be read-only."""

    y: Float[np.ndarray, "n *event"] | None
    designs: dict[str, Design]
    terms: dict[str, tuple[str, ...]]
    offsets: dict[str, Float[np.ndarray, " n"]]
    """For the parts that have one, with any exposure and variance weights; and any `LIMITS`."""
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
    def size(self) -> int:
        """The number of kept rows."""
        return next(iter(self.designs.values())).shape[0]

    @property
    def is_wide(self) -> bool:
        """Whether some design is sparse. Only those who ask for `wide` get such a dataset."""
        return self.recipe.wide

    @property
    def row_weights(self) -> Float[np.ndarray, " n"]:
        """The weights, which are a view of 1 if none were given."""
        return np.broadcast_to(1.0, self.size) if self.weights is None else self.weights

    @cached_property
    def nobs(self) -> float:
        """The sum of the weights."""
        return float(self.size if self.weights is None else self.weights.sum())

    @property
    def widths(self) -> dict[str, int]:
        """The number of coefficients in each part."""
        return {part: len(names) for part, names in self.terms.items()}

    @property
    def width(self) -> int:
        """The number of coefficients in all."""
        return sum(self.widths.values())

    @cached_property
    def extent(self) -> Extent:
        """The scale of the responses and the designs."""
        assert self.y is not None
        sizes = [_column_sizes(x) for x in self.designs.values()]
        with np.errstate(over="ignore"):
            responses = self.y.max(), np.abs(self.y).mean(), (self.y**2).mean()
        return Extent._make((*map(float, responses), np.concatenate(sizes)))

    def as_rows(self, constant: Container[str] = ()) -> Rows:
        """The rows with their terms: each part's design, and then each grouping."""
        grouped = (Grouped(g.part, g.codes, len(g.levels), g.values) for g in self.groups)
        dense = {part: x for part, x in self.designs.items() if not is_sparse(x)}
        known = dict(zip(dense, dense_terms(dense, dense, constant), strict=True))
        terms = (
            *(known[k] if k in known else Sparse(k, x) for k, x in self.designs.items()),
            *grouped,
        )
        return Rows(self.y, terms, self.offsets, self.row_weights, self.trials)

    def predictors(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """Each part's predictor in each row, and the trials."""
        return self.as_rows().predictors(coefficients)

    @property
    def dropped(self) -> int:
        """The number of rows left out for a missing value."""
        return int(self.kept.size - np.count_nonzero(self.usable)) - self.weightless

    @property
    def censoring(self) -> np.ndarray:
        """A code for the side on which each response is censored, which is 0 if it is not."""
        sides = censored_sides(response_of(self).T, self.offsets)
        return sum(
            (flags * LIMITS.index(k) for k, flags in sides.items()), np.zeros(self.size, int)
        )

    @cached_property
    def censored(self) -> float:
        """The number of observations that are censored."""
        if self.y is None or not limits_in(self.offsets):
            return 0.0
        return float((self.row_weights * (self.censoring != 0)).sum())

    @property
    def usable(self) -> np.ndarray:
        """Flags for the rows that have a prediction: the kept ones, and those with no exposure."""
        return self.kept if self.unexposed is None else self.kept | self.unexposed

    def without_limits(self) -> "Dataset":
        """The rows, for what describes the response before any censoring or truncation."""
        return (
            replace(self, offsets=without_limits(self.offsets)) if limits_in(self.offsets) else self
        )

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
            groups=take_groupings(self.groups, positions),
        )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the frame's other columns, which may be private."""
        state = dict(vars(self))
        if state.get("frame") is not None:
            state["frame"] = self.recipe.used_columns(state["frame"])
        return state

    def __deepcopy__(self, memo: object) -> "Dataset":
        return self


def _column_sizes(design: Design) -> np.ndarray:
    if not is_sparse(design):
        return np.maximum(design.max(axis=0), -design.min(axis=0))
    sizes = np.zeros(design.shape[1])
    np.maximum.at(sizes, design.indices, np.abs(design.data))
    return sizes


NEEDS_ROWS = (
    "This needs the fitted rows. A saved result keeps none unless it was saved with rows=True, "
    "so give them again with zijax.load(path, data=...). A fit to a stream or across processes "
    "does not keep them either. To predict or simulate, pass some rows as data=."
)


def refuse_without_rows(*_: object) -> NoReturn:
    """Raise in place of anything that reads rows which are not there."""
    raise InputError(NEEDS_ROWS)


class AbsentRows(Dataset):
    """What describes a dataset. Any use of its rows is an error, and never a wrong answer."""

    DESCRIPTION = ("terms", "responses", "recipe", "notes", "size", "nobs", "dropped", "extent")

    y = designs = offsets = weights = trials = property(refuse_without_rows)  # pyright: ignore[reportAssignmentType, reportIncompatibleVariableOverride]
    source_index = kept = frame = property(refuse_without_rows)  # pyright: ignore[reportAssignmentType, reportIncompatibleVariableOverride]
    size = dropped = censored = 0  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]

    fingerprint: np.ndarray | None = None
    """What the rows would be known by, if they came from a file."""

    def __init__(self, like: Dataset | None = None, **known: Any) -> None:
        """Take what is not `known` from a dataset, such as a sample of the rows."""
        vars(self).update({k: getattr(like, k) for k in self.DESCRIPTION if k not in known} | known)

    def __repr__(self) -> str:
        return f"AbsentRows({self.terms})"


def constant_design(rows: int, value: float = 1.0) -> np.ndarray:
    """A single constant column that takes no memory."""
    return np.broadcast_to(np.float64(value), (rows, 1))


def take_rows(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Rows by position. A broadcast constant stays one."""
    if isinstance(values, np.ndarray) and len(values) and values.strides[0] == 0:
        return np.broadcast_to(values[0], (len(positions), *values.shape[1:]))
    if isinstance(values, np.ndarray) and values.flags.c_contiguous and positions.dtype.kind == "i":
        return values.take(positions, axis=0)  # Several times quicker than indexing.
    return values[positions]


def map_shared(
    function: Callable[[_Source], _Result], by_part: Mapping[str, _Source]
) -> dict[str, _Result]:
    """Apply a function once to each distinct object, so that parts that shared one still do."""
    distinct = {id(value): value for value in by_part.values()}
    results = {key: function(value) for key, value in distinct.items()}
    return {part: results[id(value)] for part, value in by_part.items()}


def response_of(dataset: Dataset) -> np.ndarray:
    """The responses of fitted rows."""
    assert dataset.y is not None
    return dataset.y


def one_row_each(dataset: Dataset, purpose: str, advice: str = "") -> Dataset:
    """The dataset with a row for each observation, and no weights: 3 gives three rows."""
    if (weights := dataset.weights) is None:
        return dataset
    if (weights != weights.round()).any():
        problem = "so it needs whole weights, and some are fractional"
        raise InputError(f"{purpose} repeats each row by its weight, {problem}. {advice}".strip())
    cause = f"{purpose} repeats each row by its weight."
    if dataset.nobs > max(MAX_REPEATED_ROWS, dataset.size):
        raise InputError(f"{cause} Their total is over the limit of {MAX_REPEATED_ROWS:,}.")
    check_memory(int(dataset.nobs), dataset.widths.values(), cause)
    rows = np.repeat(np.arange(dataset.size), weights.astype(np.intp))
    return replace(dataset, frame=None, weights=None).take(rows)
