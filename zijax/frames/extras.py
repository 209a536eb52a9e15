"""Weights, offsets, exposure, trials and limits: the inputs with one number for each row.

A row with an exposure of 0 has a response of 0 for certain, and so says nothing of the model. It is
set aside before anything is checked or learnt, as a row of zero weight is. Unlike that, it keeps
its place in predictions.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zijax.engine.arguments import by_part, with_role
from zijax.errors import InputError
from zijax.families.base import Distribution
from zijax.frames.censoring import (
    Censoring,
    Truncation,
    limit_arguments,
    limit_keywords,
    read_flags,
)
from zijax.frames.columns import as_numbers, gaps_in
from zijax.frames.rows import NoRowsError, Selection, check_length
from zijax.frames.tables import Table, from_other_library, subject_of
from zijax.frames.variance_weights import dispersion_slope
from zijax.models.limited import FLAGS, LIMITS, limits_in, without_limits

RowValues = ArrayLike | None
"""A column's name, a number, or a value for each row."""

Offsets = RowValues | Mapping[str, ArrayLike]
"""For the base part, or by part."""


class Forgotten(Enum):
    """Stands for an array, which belongs to the fitted rows and cannot serve new ones."""

    ARRAY = "array"


class Vector(NamedTuple):
    """An input's values, and how messages refer to it."""

    subject: str
    values: np.ndarray


@dataclass(frozen=True)
class Extras:
    """The arguments as they were given: each a column name, a number or an array."""

    parts: tuple[str, ...]
    needs_trials: bool
    arguments: dict[str, Any]
    """By label: `weights=`, `variance_weights=`, `exposure=`, `trials=`, `offset= (part)` for each
    part, and any of the `LIMITS`."""
    dispersion_slope: float | None = None
    """What the log of a variance weight adds to the dispersion's predictor, as a multiple."""

    @classmethod
    def for_model(cls, model: Distribution, *, offset: Any, **others: Any) -> "Extras":
        """The arguments of a fit."""
        if model.needs_trials and others["trials"] is None:
            raise InputError(
                f"The model ({model.name}) needs trials=: a column name, an array or a number."
            )
        slope = None if others.get("variance_weights") is None else dispersion_slope(model)
        return cls(tuple(model.parts), model.needs_trials, {}, slope)._updated(offset, **others)

    def without_limits(self) -> "Extras":
        """For predictions, which are of the response before any censoring or truncation."""
        return replace(self, arguments=without_limits(self.arguments))

    def with_new_limits(self, limits: Mapping[str, Any] | None) -> "Extras":
        """With some limits in place of the remembered ones; or, for None, with no limits at all."""
        if limits is None:
            return self.without_limits()
        for name in (name for name in limits if name not in self.arguments):
            raise InputError(f"{name} was given, but the model was fitted without it.")
        return replace(self, arguments=self.arguments | dict(limits))

    def for_new_rows(self, *, offset: Any = None, **others: Any) -> "Extras":
        """The remembered arguments, with those given again in their place."""
        updated = self._updated(offset, **others)
        for label, value in updated.arguments.items():
            if value is Forgotten.ARRAY:
                raise InputError(
                    f"The model was fitted with an array for {label}, so new rows need their own. "
                    f"Pass {label} again."
                )
        return updated

    def _updated(
        self, offset: Any, censored: Censoring = None, truncated: Truncation = None, **others: Any
    ) -> "Extras":
        if others.get("variance_weights") is not None and self.dispersion_slope is None:
            raise InputError("variance_weights= was given, but the model was fitted without any.")
        if others.get("trials") is not None and not self.needs_trials:
            raise InputError(
                "trials= was given, but the model has no trials. Choose a family such as "
                "'binomial', or use exposure= for a rate."
            )
        given = {f"{name}=": value for name, value in others.items() if value is not None}
        if offset is not None:
            offsets = offset if isinstance(offset, Mapping) else {"base": offset}
            for part, value in by_part(offsets, self.parts, "offset=").items():
                given[offset_label(part)] = value
        given |= limit_arguments(censored, truncated)
        return replace(self, arguments=self.arguments | given)

    def remembered(self) -> "Extras":
        """What new rows can reuse: column names and numbers, and no weights."""
        kept = {label: reusable(v) for label, v in self.arguments.items() if label != "weights="}
        return replace(self, arguments=kept)

    def for_scenarios(self, **given: Any) -> "Extras":
        """What rebuilds new rows that were given these arguments, with no limits."""
        return self.without_limits().for_new_rows(**given).remembered()

    def with_arrays(self, *, offset: Mapping[str, Any], **others: Any) -> "Extras":
        """The remembered arguments, had these arrays been given too."""
        limits = limit_keywords(offset)
        return self._updated(without_limits(offset), **limits, **others).remembered()

    @property
    def columns(self) -> list[str]:
        """The names of the columns among the arguments."""
        return [value for value in self.arguments.values() if isinstance(value, str)]

    def read(self, labels: pd.Index, table: Table | None) -> "ExtraValues":
        """The arguments' values in every row."""
        vectors = {
            label: _read(label, value, labels, table) for label, value in self.arguments.items()
        }
        return ExtraValues(self.parts, vectors, self.dispersion_slope)


def reusable(value: Any) -> Any:
    """A column's name or a number as it is. An array is forgotten."""
    return value if value is None or np.isscalar(value) else Forgotten.ARRAY


def offset_label(part: str) -> str:
    return "offset=" if part == "base" else f"offset= (part {part!r})"


def offset_advice(values: np.ndarray) -> str:
    """The end of an error about an offset that is not finite, if it may be the log of 0."""
    if values.size and values.min() == -np.inf:
        return (
            ". For the log of a time or size, pass that time or size as exposure=, which may be 0"
        )
    return ""


def _read(label: str, value: Any, labels: pd.Index, table: Table | None) -> Vector:
    subject = label
    if isinstance(value, str):
        if table is None:
            raise InputError(f"{label} names the column {value!r}, but there is no frame.")
        subject, value = f"{subject_of(value)} ({label})", table[value]
    values = (read_flags if label == FLAGS else as_numbers)(from_other_library(value), subject)
    if values.ndim == 0:
        values = np.broadcast_to(values, len(labels))
    if values.shape[1:] not in ((), (1,)):
        raise InputError(f"Expected one number for each row in {label}, not shape {values.shape}.")
    check_length(len(values), len(labels), label, "the data")
    return Vector(subject, values.reshape(-1))


class CheckedExtras(NamedTuple):
    """The kept rows of each input."""

    weights: np.ndarray | None
    trials: np.ndarray | None
    offsets: list[tuple[str, Vector]]
    implied: dict[str, np.ndarray]
    """The offsets that an exposure and variance weights stand for, by part."""
    limits: dict[str, np.ndarray]

    def total_offsets(self, terms: Sequence[tuple[str, Vector]] = ()) -> dict[str, np.ndarray]:
        """Each part's offsets, from arguments and a formula's terms, added up; and the limits."""
        totals = self.implied | self.limits
        for part, (_, values) in (*self.offsets, *terms):
            totals[part] = totals[part] + values if part in totals else values
        return totals


@dataclass(frozen=True)
class ExtraValues:
    """The arguments' values in every row that was given."""

    parts: tuple[str, ...]
    vectors: dict[str, Vector]
    dispersion_slope: float | None

    @property
    def weights(self) -> np.ndarray | None:
        return self.vectors["weights="].values if "weights=" in self.vectors else None

    def gaps(self) -> dict[str, np.ndarray]:
        """The missing values of the inputs that have any. A missing limit is an error instead."""
        vectors = without_limits(self.vectors).values()
        found = {subject: gaps_in(values) for subject, values in vectors}
        return {subject: gap for subject, gap in found.items() if gap is not None}

    def check(self, rows: Selection, *, copy: bool) -> CheckedExtras:
        """The kept rows, or an error for the first value that is not allowed."""
        kept = {}
        for label, (subject, values) in self.vectors.items():
            values = rows.select(values)
            is_offset = label.startswith("offset=")
            if label not in LIMITS:
                rows.require_finite(values, subject, offset_advice(values) if is_offset else "")
            if label in ("weights=", "exposure="):
                rows.refuse(values < 0, values, subject, "is negative")
            elif label == "variance_weights=":
                rows.refuse(values <= 0, values, subject, "is not positive")
            elif label == "trials=":
                rows.refuse(values <= 0, values, subject, "is not positive")
                rows.refuse(values != values.round(), values, subject, "is not a whole number")
            kept[label] = values.copy() if copy else values
        offsets = [
            (part, Vector(self.vectors[label].subject, kept[label]))
            for part in self.parts
            if (label := offset_label(part)) in kept
        ]
        exposed = with_role(self.parts, "base") if "exposure=" in kept else ()
        implied = {part: np.log(kept["exposure="]) for part in exposed}
        if "variance_weights=" in kept:
            implied["dispersion"] = self.dispersion_slope * np.log(kept["variance_weights="])
        weights, trials = kept.get("weights="), kept.get("trials=")
        return CheckedExtras(weights, trials, offsets, implied, limits_in(kept))


def set_aside_unexposed(rows: Selection, given: ExtraValues) -> Selection:
    """The rows, less those with an exposure of 0."""
    if "exposure=" not in given.vectors:
        return rows
    unexposed = rows.kept & (given.vectors["exposure="].values == 0)
    if not unexposed.any():
        return rows
    return Selection(rows.labels, rows.kept & ~unexposed, rows.weightless, unexposed)


def unexposed_rows(rows: Selection) -> Selection | None:
    """The rows that were set aside, if there are any."""
    return None if rows.unexposed is None else Selection(rows.labels, rows.unexposed)


def require_zeros(y: np.ndarray, names: Sequence[str], rows: Selection, given: ExtraValues) -> None:
    """Raise for the first response that is not 0, of the (rows, responses) with no exposure."""
    if (y != 0).any():
        row, column = np.argwhere(y != 0)[0]
        problem = f"is impossible, since {given.vectors['exposure='].subject} is 0 there"
        rows.fail(row, y[row, column], f"the response {names[column]!r}", problem)


def require_exposed(rows: Selection) -> None:
    """Raise if setting rows aside has left none to fit."""
    if rows.unexposed is not None and not rows.count:
        dropped = len(rows.labels) - rows.weightless - int(rows.unexposed.sum())
        raise NoRowsError("No rows are left: every exposure is zero.", dropped)
