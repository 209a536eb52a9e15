"""Rows with an exposure of 0. Their response is 0 for certain, so they say nothing of the model.

They are set aside before anything is checked or learnt, as rows of zero weight are. Unlike those,
they keep their place in predictions.
"""

from collections.abc import Sequence

import numpy as np

from zijax.frames.extras import ExtraValues
from zijax.frames.rows import NoRowsError, Selection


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
