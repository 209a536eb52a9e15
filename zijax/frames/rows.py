"""Which rows a model uses, and errors that point to one of them."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from zijax.errors import InputError, require_choice


class NoRowsError(InputError):
    """No row can be used. That is an error in a whole dataset, but not in one chunk of many."""

    def __init__(self, message: str, dropped: int = 0) -> None:
        super().__init__(message)
        self.dropped = dropped
        """The number of rows that were left out for a missing value."""


class RowError(InputError):
    """The message names a row by its label."""


def show(value: Any) -> str:
    """A value as the user would type it."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    if isinstance(value, np.ndarray) and value.ndim:
        return show(tuple(value))
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    return repr(value) if isinstance(value, str) else str(value)


def all_finite(values: np.ndarray) -> bool:
    """Whether a float array holds no NaN or infinity, in one pass and with no copy."""
    # `sum` takes twice as long. A dot product leaves BLAS's threads spinning on cores that the fit
    # needs.
    with np.errstate(all="ignore"):
        total = np.einsum(values, range(values.ndim), [])
    # Huge finite values can overflow the total.
    return bool(np.isfinite(total) or np.isfinite(values).all())


class Selection:
    """The rows that were given, and those of them that are kept."""

    def __init__(
        self,
        labels: pd.Index,
        kept: np.ndarray | None = None,
        weightless: int = 0,
        unexposed: np.ndarray | None = None,
    ) -> None:
        self.labels = labels
        self.kept = np.ones(len(labels), bool) if kept is None else kept
        self.count = len(labels) if kept is None else int(np.count_nonzero(kept))
        self.weightless, self.unexposed = weightless, unexposed

    def select(self, values: Any) -> Any:
        """The kept rows of an array, series or frame: the same object if all are kept."""
        return values if self.count == len(self.labels) else values[self.kept]

    def describe(self, position: int) -> str:
        """The name of a kept row: its label, and its place in the input if that differs."""
        source = int(np.flatnonzero(self.kept)[position])
        label = show(self.labels[source])
        return f"row {label}" if label == str(source) else f"row {label} (position {source})"

    def fail(self, position: int, value: Any, subject: str, problem: str) -> NoReturn:
        """Raise for one kept row. `problem` completes "the value …"."""
        raise RowError(
            f"In {subject}, the value {show(value)} in {self.describe(position)} {problem}."
        )

    def refuse(self, broken: np.ndarray, values: Any, subject: str, problem: str) -> None:
        """Raise for the first kept row that is flagged, if there is one."""
        if broken.any():
            position = int(broken.argmax())
            self.fail(position, np.asarray(values)[position], subject, problem)

    def require_finite(self, values: np.ndarray, subject: str, advice: str = "") -> None:
        """Raise for the first NaN or infinity in a vector or matrix."""
        if not all_finite(values):
            first = tuple(np.argwhere(~np.isfinite(values))[0])
            self.fail(first[0], values[first], subject, f"is not finite{advice}")


def choose_rows(
    labels: pd.Index, gaps: Mapping[str, np.ndarray], weights: np.ndarray | None, missing: str
) -> Selection:
    """The rows to fit: those with no gap in any input, and a weight other than zero."""
    require_choice(missing, ("drop", "raise"), "missing")
    if not len(labels):
        raise NoRowsError("The data have no rows.")
    if not gaps and weights is None:
        return Selection(labels)
    weighted = np.ones(len(labels), bool) if weights is None else weights != 0
    if not weighted.any():
        raise NoRowsError("No rows are left: every weight is zero.")
    counted = {subject: gap & weighted for subject, gap in gaps.items()}
    counted = {subject: gap for subject, gap in counted.items() if gap.any()}
    if counted and missing == "raise":
        subject = min(counted, key=lambda each: counted[each].argmax())
        row = Selection(labels).describe(int(counted[subject].argmax()))
        raise RowError(
            f"In {subject}, {row} has a missing value. missing='drop' leaves out such rows."
        )
    kept = weighted & complete_rows(labels, counted).kept
    if not kept.any():
        worst = sorted(counted.items(), key=lambda item: -item[1].sum())[:3]
        counts = ", ".join(f"{gap.sum():,} in {subject}" for subject, gap in worst)
        raise NoRowsError(
            f"No rows are left: each has a missing value ({counts}).", int(weighted.sum())
        )
    return Selection(labels, kept, weightless=int(len(labels) - np.count_nonzero(weighted)))


def complete_rows(labels: pd.Index, gaps: Mapping[str, np.ndarray]) -> Selection:
    """The rows with no gap in any input."""
    kept = np.ones(len(labels), bool)
    for gap in gaps.values():
        kept &= ~gap
    return Selection(labels, kept)


def shared_index(inputs: Mapping[str, Any]) -> pd.Index | None:
    """The index of the pandas objects among the inputs, which must all have the same one."""
    indexes = [
        (name, value.index)
        for name, value in inputs.items()
        if isinstance(value, pd.Series | pd.DataFrame)
    ]
    if not indexes:
        return None
    first, index = indexes[0]
    for name, other in indexes[1:]:
        check_length(len(other), len(index), name, first)
        if not other.equals(index):
            raise InputError(
                f"The index of {name} differs from that of {first}, so their rows may not match. "
                "Use .reindex() to match them by label, or .to_numpy() to match them by position."
            )
    return index


def check_length(length: int, expected: int, name: str, other: str) -> None:
    """Raise unless two inputs have the same number of rows."""
    if length != expected:
        raise InputError(f"There are {length:,} rows in {name} but {expected:,} in {other}.")
