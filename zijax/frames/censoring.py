"""`censored=` and `truncated=`, as a known value for each row under each of the `LIMITS`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zijax.errors import InputError, suggest
from zijax.families.base import Distribution
from zijax.frames.columns import as_numbers
from zijax.frames.rows import Selection, show
from zijax.models.limited import (
    FLAGS,
    LEFT,
    MAX,
    MIN,
    RIGHT,
    TRACE,
    censored_sides,
    unlimited,
)
from zijax.models.several_values.model import ValueInflated
from zijax.models.zero_modified import ZeroModified
from zijax.numerics.summation import MAX_TERMS

Censoring = ArrayLike | Mapping[str, ArrayLike] | None
"""A flag for each row, or limits by side."""

Truncation = Mapping[str, ArrayLike] | None
"""The least and the greatest response that could be in the sample."""

Limits = Mapping[str, np.ndarray]

_KEYS = {
    "censored": {"left": LEFT, "right": RIGHT, "trace": TRACE},
    "truncated": {"min": MIN, "max": MAX},
}
_FLAG_WORDS = {"left": -1.0, "none": 0.0, "right": 1.0}
_FLAG_VALUES = '-1, 0 or 1, or "left", "none" or "right"'
_FOR_A_LIMIT = 'For a limit, write censored={"right": 10} or censored={"left": 0.5}.'
_ORDERED = ((LEFT, RIGHT), (TRACE, RIGHT), (MIN, MAX))


def limit_arguments(censored: Censoring = None, truncated: Truncation = None) -> dict[str, Any]:
    """Each column name, number or array that was given, under its name among the `LIMITS`."""
    if not isinstance(truncated, Mapping | None):
        raise InputError(
            "truncated= takes the least or the greatest response that could be in the sample, as "
            f'in truncated={{"min": 2}} or {{"min": 1, "max": 30}}, and not {truncated!r}.'
        )
    if np.isscalar(censored) and not isinstance(censored, str):
        raise InputError(f"censored= takes a flag for each row, not {censored!r}. {_FOR_A_LIMIT}")
    found = {} if isinstance(censored, Mapping | None) else {FLAGS: censored}
    for argument, given in (("censored", censored), ("truncated", truncated)):
        keys = _KEYS[argument]
        for key, value in given.items() if isinstance(given, Mapping) else ():
            if key not in keys:
                raise InputError(f"{argument}= has no limit {key!r}. {suggest(str(key), keys)}")
            if value is not None:
                found[keys[key]] = value
    if LEFT in found and TRACE in found:
        raise InputError(
            'censored= takes "left" or "trace", and not both. Under "left" a zero is censored like '
            'any other small response, and under "trace" it is exact.'
        )
    return found


def limit_keywords(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `limit_arguments`, which passes over any other arguments."""
    found = {
        argument: {key: arguments[name] for key, name in keys.items() if name in arguments} or None
        for argument, keys in _KEYS.items()
    }
    return found | ({"censored": arguments[FLAGS]} if FLAGS in arguments else {})


def read_flags(values: Any, subject: str) -> np.ndarray:
    """Flags, in numbers or words, as numbers."""
    array = np.asarray(values)
    given = pd.Series(array.ravel()).dropna()
    if pd.api.types.infer_dtype(given) == "boolean":
        raise InputError(
            f"The flags in {subject} are True and False, which do not say on which side a response "
            f"is censored. Give {_FLAG_VALUES}."
        )
    if array.dtype.kind in "iuf" or not any(isinstance(each, str) for each in given.unique()):
        return as_numbers(values, subject)
    flags = np.full(array.size, np.nan)
    flags[given.index] = [_FLAG_WORDS.get(str(each).strip().lower(), np.inf) for each in given]
    if np.isinf(flags).any():
        word = array.ravel()[np.isinf(flags).argmax()]
        raise InputError(f"In {subject}, {show(word)} is not a flag. Give {_FLAG_VALUES}.")
    return flags.reshape(array.shape)


def limit_faults(limits: Limits, *, discrete: bool) -> list[tuple[str, np.ndarray, str]]:
    """For each check, the limit that it is of, flags for its bad values, and what is wrong."""
    faults = []
    for name, values in limits.items():
        # Dropping such rows would often drop just those that were not censored.
        none = "0 or 'none'" if name == FLAGS else "-inf" if name in (LEFT, TRACE, MIN) else "inf"
        faults.append((name, np.isnan(values), f"is missing. For a row with no limit, give {none}"))
        if name == FLAGS:
            faults.append((name, ~np.isin(values, (-1, 0, 1)), f"is not a flag: {_FLAG_VALUES}"))
            continue
        wrong_end = np.inf if name in (LEFT, TRACE, MIN) else -np.inf
        faults.append((name, values == wrong_end, "leaves no response to be seen"))
        if discrete:
            faults.append((name, values != values.round(), "is not a whole number, as a count is"))
    for low, high in (pair for pair in _ORDERED if limits.keys() >= set(pair)):
        faults.append((low, limits[low] >= limits[high], f"is not under the limit of {high}"))
    return faults


def check_limits(model: Distribution, limits: Limits, rows: Selection) -> None:
    """Raise for the first limit that cannot be one."""
    for name, broken, problem in limit_faults(limits, discrete=model.discrete):
        rows.refuse(broken, limits[name], name, problem)


def response_faults(y: np.ndarray, limits: Limits, *, discrete: bool) -> list[tuple[Any, str]]:
    """Flags for the recorded responses that their limits rule out, each with what is wrong."""
    sides = censored_sides(y, limits)
    faults = []
    if MIN in limits:
        faults.append((y < limits[MIN], f"is under {MIN}, the least that could be in the sample"))
    if MAX in limits:
        faults.append((y > limits[MAX], f"is over {MAX}, the most that could be in the sample"))
    for flags in sides.values() if discrete else ():
        problem = f"is censored at a count of over {MAX_TERMS:,}. Use a continuous family"
        faults.append((flags & (y > MAX_TERMS), problem))
    return faults


class Unrecordable(NamedTuple):
    """A part that moves only values which the limits hide, as a clause, and what to do."""

    clause: str
    advice: str

    def error(self) -> InputError:
        """The refusal of a single fit."""
        return InputError(f"{self.clause[0].upper()}{self.clause[1:]}. {self.advice}")


def hidden_parts(model: Distribution, limits: Limits) -> dict[Unrecordable, np.ndarray]:
    """For each part that limits could hide, flags for the rows in which they do.

    A fit cannot estimate one that is hidden in all its rows.
    """
    own, found = unlimited(model), {}
    if MIN in limits and isinstance(own, ZeroModified) and own.inflation.parts:
        clause = f"under {MIN} no row could be zero, so the sample says nothing of the zero part"
        found[Unrecordable(clause, 'Use inflation="none".')] = limits[MIN] > 0
    if isinstance(own, ValueInflated) and limits.keys() & {MIN, RIGHT, MAX}:
        least = limits.get(MIN, -np.inf)
        most = np.minimum(limits.get(RIGHT, np.inf), limits.get(MAX, np.inf))
        for group in own.groups:
            values = [k for k in group.members if not isinstance(k, str)]
            if len(values) < len(group.members):
                continue
            clause = (
                f"the values of {group.part} are beyond the limits in every row, so no response "
                "could be recorded as one of them"
            )
            hidden = np.all([(k < least) | (most < k) for k in values], axis=0)
            found[Unrecordable(clause, "Leave them out of inflation=.")] = hidden
    return found


def require_recordable(model: Distribution, limits: Limits) -> None:
    """Raise if the limits hide a part in every one of a fit's rows."""
    LimitTotals.of(model, None, limits).require_recordable()


def judge_limits(model: Distribution, y: np.ndarray | None, limits: Limits) -> list[str]:
    """Given all of a fit's rows, raise if a part cannot be estimated, and note doubtful flags."""
    totals = LimitTotals.of(model, y, limits)
    totals.require_recordable()
    return totals.doubt_flags()


class LimitTotals(NamedTuple):
    """What can be judged only from all of a fit's rows, in a form that joins across chunks."""

    unrecordable: tuple[Unrecordable, ...]
    has_left_positive: bool = False
    has_exact_zero: bool = False
    greatest_right: float = -np.inf
    least_exact: float = np.inf
    greatest_exact: float = -np.inf
    """These two leave out the zeros."""

    @classmethod
    def of(cls, model: Distribution, y: np.ndarray | None, limits: Limits) -> "LimitTotals":
        """Of some rows."""
        hidden = tuple(part for part, rows in hidden_parts(model, limits).items() if rows.all())
        if y is None or y.ndim > 1 or FLAGS not in limits:
            return cls(hidden)
        left, exact, right = (y[limits[FLAGS] == flag] for flag in (-1, 0, 1))
        nonzero = exact[exact != 0]
        ends = right.max(initial=-np.inf), nonzero.min(initial=np.inf), nonzero.max(initial=-np.inf)
        return cls(hidden, bool((left > 0).any()), bool((exact == 0).any()), *map(float, ends))

    def joined(self, other: "LimitTotals") -> "LimitTotals":
        """Of the rows of both."""
        return LimitTotals(
            tuple(part for part in self.unrecordable if part in other.unrecordable),
            self.has_left_positive or other.has_left_positive,
            self.has_exact_zero or other.has_exact_zero,
            max(self.greatest_right, other.greatest_right),
            min(self.least_exact, other.least_exact),
            max(self.greatest_exact, other.greatest_exact),
        )

    def require_recordable(self) -> None:
        """Raise for the first part that no row says anything of."""
        if self.unrecordable:
            raise self.unrecordable[0].error()

    def doubt_flags(self) -> list[str]:
        """Notes on flags that probably do not mean what was intended."""
        notes = []
        if self.has_left_positive and self.has_exact_zero:
            notes.append(
                "Some responses are left-censored, which counts the chance of a zero, and others "
                "are zeros that are not censored. If a zero is always recorded as one, so that a "
                'censored response cannot be zero, give the limit as censored={"trace": limit}.'
            )
        if -np.inf < self.greatest_right <= self.least_exact < self.greatest_exact:
            notes.append(
                "The flag 1 means that the true response is at least the one given, yet the "
                "flagged responses are the smallest. For those under a detection limit, the flag "
                "is -1."
            )
        return notes
