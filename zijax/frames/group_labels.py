"""The labels in a grouping column, which keep their own types: their doubts and their order."""

import contextlib
import datetime
import math
from collections.abc import Iterator
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from zijax.frames.categories import doubt_spellings
from zijax.frames.rows import show

_FLOATS = (float, np.floating)


def doubt_labels(labels: pd.Index, subject: str, *, declared: bool) -> Iterator[tuple[str, str]]:
    """Each doubt about distinct labels, and its remedy. Categories are `declared`."""
    values = labels.tolist()
    if not declared:
        remedy = (
            "Correct the labels, or if they are intended as groups, make the column categorical, "
            'as with .astype("category").'
        )
        texts = [each for each in values if isinstance(each, str)]
        yield from ((doubt, remedy) for doubt in doubt_spellings(texts, subject))
    if infinite := [each for each in values if isinstance(each, _FLOATS) and math.isinf(each)]:
        yield (
            f"In {subject}, {show(infinite[0])} was taken as a level and not as a missing value.",
            "Replace it with NaN to drop its rows, or give that group another label.",
        )
    if labels.inferred_type.startswith("mixed"):
        others = {_untyped(each): each for each in values if not isinstance(each, str)}
        for text in (each for each in values if isinstance(each, str)):
            if (other := others.get(_untyped(text))) is not None:
                yield (
                    f"In {subject}, {show(other)} and {show(text)} were taken as different levels.",
                    "Give the column's labels one type.",
                )
                return


def _untyped(label: Any) -> Any:
    """What a label has in common with the same one in another type, as 25 has with '25'."""
    if isinstance(label, Real) and not isinstance(label, bool):
        return label
    text = str(label)
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(text)
    return text.removesuffix(" 00:00:00")


def rounded_integers(labels: pd.Index, levels: pd.Index) -> np.ndarray:
    """Flags for the floats that are too large to tell an integer level from its neighbours."""
    flags = np.zeros(len(labels), bool)
    if levels.dtype.kind not in "iuO" or not (labels.dtype.kind == "f" or labels.dtype == object):
        return flags
    rounded: dict[type, set[Any]] = {}
    for place, label in enumerate(labels.to_numpy()):
        if isinstance(label, _FLOATS) and abs(label) >= _exact_limit(kind := type(label)):
            if kind not in rounded:
                rounded[kind] = {kind(each) for each in levels if isinstance(each, Integral)}
            flags[place] = label in rounded[kind]
    return flags


def _exact_limit(kind: type) -> int:
    """The size from which one float of a type stands for several integers."""
    return 2 ** (np.finfo(kind).nmant + 1)


def type_mismatch(labels: pd.Index, place: int, levels: pd.Index) -> str | None:
    """A sentence on the level that a label would be, but for its type, if there is one."""
    if levels.get_indexer(labels[place : place + 1])[0] >= 0:
        return None
    label = labels[place]
    for level in levels.to_numpy() if levels.dtype.kind == "f" else levels:
        new, fitted = _type_name(label), _type_name(level)
        if new == fitted:
            continue
        if {new, fitted} == {"float32", "float64"}:
            with np.errstate(over="ignore"):
                same = np.float32(label) == np.float32(level)
        else:
            same = _untyped(label) == _untyped(level)
        if same:
            return f"{show(label)} has the type {new}, and the fitted {show(level)} has {fitted}"
    return None


def _type_name(label: Any) -> str:
    if isinstance(label, _FLOATS):
        return np.dtype(type(label)).name
    return type(label.item() if isinstance(label, np.generic) else label).__name__


def label_order(label: Any) -> tuple[Any, ...]:
    """A key that sorts labels of any types: numbers, text, others by type, then combinations."""
    if isinstance(label, str):
        return 1, label
    if isinstance(label, tuple):
        return 3, tuple(map(label_order, label))
    if isinstance(label, Real | Decimal | np.bool_):
        return 0, label.item() if isinstance(label, np.generic) else label
    if isinstance(label, pd.Interval):
        return 2, "Interval", label_order((label.left, label.right))
    if isinstance(label, datetime.timedelta):
        return 2, "timedelta", label
    # Dates sort as their text does, and other objects may have no order of their own.
    return 2, type(label).__name__, str(label)
