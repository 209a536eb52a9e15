"""The errors and warnings that zijax raises."""

import difflib
import heapq
import itertools
import os
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Sequence

# One slip in four letters scores 0.75. One in three scores 0.67, and is as often another word.
_LEAST_LIKENESS = 0.7
# These keep a suggestion under a second. A comparison takes time quadratic in the length, so only
# the names that share most pairs of letters get one.
LONGEST_NAME = 100
_MOST_SEARCHED = 100_000
_MOST_COMPARED = 50
# As many names, and as many characters of a formula, as a reader will scan.
_MOST_SHOWN, _MOST_LISTED, _LONGEST_SHOWN = 20, 12, 200


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause.

    It is a `ValueError`.

    Examples:
        >>> import zijax as zj
        >>> try:
        ...     zj.fit("y ~ 1", {"y": [0, 1, 2]}, family="poison")
        ... except zj.InputError as error:
        ...     print(error)
        Unknown family 'poison'. Did you mean 'poisson'?
    """


class DataWarning(UserWarning):
    """The data can be used, but probably do not mean what was intended.

    The result's `notes` and summary say the same.

    Examples:
        Weights that look like a survey's, and not like frequencies:

        >>> import warnings
        >>> import zijax as zj
        >>> data = {"y": [0, 0, 1, 2, 3], "w": [120.5, 80.2, 95.7, 60.1, 77.3]}
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     fit = zj.fit("y ~ 1", data, weights="w")
        >>> [each.category.__name__ for each in caught]
        ['DataWarning']
    """


class FitWarning(UserWarning):
    """A fit is doubtful, or so is something worked out from one.

    The result is still returned. A doubtful fit's `notes` and `summary()` say the same.

    Examples:
        With no zeros, the best γ is −∞:

        >>> import warnings
        >>> import zijax as zj
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     fit = zj.fit("y ~ 1", {"y": [1, 2, 2, 3, 5]})
        >>> print(fit.status, [each.category.__name__ for each in caught])
        boundary ['FitWarning']
    """


def excerpt(text: str, longest: int = _LONGEST_SHOWN) -> str:
    """The user's text in quotes, cut short if it is very long."""
    return repr(text if len(text) <= longest else text[:longest] + "…")


def first_few(names: Sequence[str], chosen: Iterable[bool]) -> str:
    """The flagged names, or the first of them and a count of the rest."""
    names = list(itertools.compress(names, chosen))
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return "; ".join(names[:_MOST_LISTED]) + more


def choose_from(known: Iterable[str]) -> str:
    """A sentence that lists the first of the known names."""
    shown = [excerpt(str(each), LONGEST_NAME) for each in itertools.islice(known, _MOST_SHOWN + 1)]
    return f"Choose from {', '.join(shown[:_MOST_SHOWN])}{', …' * (len(shown) > _MOST_SHOWN)}."


def _likeness(typed: str, name: str) -> float:
    """From 0 to 1. A part's prefix may be left off, and a doubled letter is always near."""
    undoubled = [re.sub(r"(.)\1", r"\1", each) for each in (typed, name)]
    forms = {name, name.partition(":")[2]}
    ratio = max(difflib.SequenceMatcher(None, form, typed).ratio() for form in forms)
    return max(ratio, _LEAST_LIKENESS) if undoubled[0] == undoubled[1] else ratio


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence offering the known name nearest to a misspelt one, or the known names."""
    typed = str(name).lower()
    names = list(dict.fromkeys(map(str, itertools.islice(known, _MOST_SEARCHED))))
    if len(typed) > LONGEST_NAME:
        return choose_from(names)
    pairs = set(itertools.pairwise(typed))

    def overlap(each: str) -> tuple[int, int]:
        shared = pairs.intersection(itertools.pairwise(each.lower()))
        return len(shared), -abs(len(each) - len(typed))

    short = (each for each in names if len(each) <= LONGEST_NAME)
    compared = heapq.nlargest(_MOST_COMPARED, short, key=overlap)
    likeness = {each: _likeness(typed, each.lower()) for each in compared}
    nearest = max(likeness, key=lambda each: (likeness[each], each), default=None)
    if nearest is None or likeness[nearest] < _LEAST_LIKENESS:
        return choose_from(names)
    return f"Did you mean {nearest!r}?"


def require_choice(value: object, choices: Collection[str], argument: str) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {argument}={value!r}. {suggest(str(value), choices)}")


def warned(notes: Iterable[str]) -> tuple[str, ...]:
    """Some doubts about the data, each once, after a `DataWarning` for each."""
    notes = tuple(dict.fromkeys(notes))
    for note in notes:
        warn(note, DataWarning)
    return notes


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in the package the call is."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
