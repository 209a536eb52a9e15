"""The errors and warnings that zijax raises."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause."""


class DataWarning(UserWarning):
    """The data can be used, but probably do not mean what was intended."""


class FitWarning(UserWarning):
    """A fit is doubtful. Its `summary()` says the same."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence offering the known name nearest to a misspelt one, or the known names."""
    by_lower = {str(each).lower(): str(each) for each in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    shown = [repr(each) for each in by_lower.values()]
    return f"Choose from {', '.join(shown[:20])}{', …' if len(shown) > 20 else ''}."


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in the package the call is."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
