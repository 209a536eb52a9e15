"""The largest designs and results that zijax builds."""

import numbers
from collections.abc import Iterable, Sized
from typing import Any

import numpy as np

from zijax.errors import InputError
from zijax.frames.machine import free_address_space, physical_memory
from zijax.models.arguments import whole_number

MAX_COEFFICIENTS = 2_000
"""Over all parts, unless a design is wide. Newton's method factors a matrix of this order."""

WIDE_COLUMNS = 200
"""A factor or a sparse design with more columns is wide. Up to here a dense fit is quick."""

MAX_WIDE_COEFFICIENTS = 2_000_000
"""With a wide design. Each has a name, which takes more time and memory than its estimate."""

MAX_PER_LEVEL = 12
"""Of the coefficients of one level of a wide factor, over all parts, for the level's own solve."""

MEMORY_SHARE = 0.25
"""Of the process's memory, for the dense designs together. The fit needs room beside them."""

MAX_LEARNING_ROWS = 2_000_000
"""Rows are repeated by their weights up to this many, for `scale` or `bs` to learn from."""

MAX_REPEATED_ROWS = 50_000_000
"""For what needs a row for each observation, and so repeats each row by its weight."""

MAX_NUMBERS = 500_000_000
"""In one result: 4 GB, which is about the most that pandas handles with ease."""

RESULT_SHARE = 0.5
"""Of the process's memory, for a result with its working copies. The data need the rest."""

MAX_COUNT = 10_000_000
"""Of simulations, replicates, draws and the like. So many leave a Monte Carlo error of 0.03%."""


def check_coefficients(count: int, cause: str, *, wide: bool = False) -> None:
    """Refuse a model with too many coefficients. `cause` is a sentence naming the widest term."""
    if count > (limit := MAX_WIDE_COEFFICIENTS if wide else MAX_COEFFICIENTS):
        raise InputError(
            f"The model needs {count:,} coefficients or more, and the limit is {limit:,}. {cause}"
        )


def check_bytes(needed: int, share: float, subject: str, advice: str) -> None:
    """Refuse to take more than a share of memory. `subject` begins the message."""
    allowed, reason = share * physical_memory(), f"{share:.0%} of this process's memory"
    if (free := free_address_space()) < allowed:
        allowed, reason = free, "what ulimit -v leaves this process"
    if needed > allowed:
        raise InputError(
            f"{subject} would need {needed / 1e9:.3g} GB, and the limit is "
            f"{allowed / 1e9:.3g} GB ({reason}). {advice}"
        )


def check_memory(rows: int, widths: Iterable[int], cause: str) -> None:
    """Refuse designs that would crowd out the fit."""
    columns = sum(widths)
    subject = f"Designs of {rows:,} rows and {columns:,} columns"
    check_bytes(8 * rows * columns, MEMORY_SHARE, subject, cause)


def check_size(count: int, subject: str, advice: str, *, copies: int = 1) -> None:
    """Refuse a result of `count` numbers, of which the work holds `copies` at its peak.

    `subject` begins the message's first sentence, and `advice` is its last.
    """
    if count > MAX_NUMBERS:
        raise InputError(f"{subject} is over the limit of {MAX_NUMBERS:,} numbers. {advice}")
    check_bytes(8 * count * copies, RESULT_SHARE, subject, advice)


def checked_count(value: Any, least: int, argument: str, most: int = MAX_COUNT) -> int:
    """An argument that says how many times to do something, as an int."""
    if isinstance(value, numbers.Real) and most < value:  # pyright: ignore[reportOperatorIssue]
        raise InputError(f"{argument} is over the limit of {most:,}.")
    return whole_number(value, least, argument)


def listed_numbers(values: Any, argument: str) -> np.ndarray:
    """A list or range as an array, of any dtype. Too long a one is refused before it is made."""
    if isinstance(values, range):
        values = values[: MAX_COUNT + 1]  # Python cannot take the length of a vast one.
    if isinstance(values, Sized) and getattr(values, "ndim", 1) and len(values) > MAX_COUNT:
        raise InputError(f"The length of {argument} is over the limit of {MAX_COUNT:,}.")
    try:
        return np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot read {argument} as a list of numbers: {error}") from error
