"""The largest designs that zijax builds."""

import os
from collections.abc import Iterable

from zijax.errors import InputError

MAX_COEFFICIENTS = 2_000
"""Over all parts. Newton's method forms and factors a square matrix of this order."""

MEMORY_SHARE = 0.25
"""Of physical memory, for the dense designs together. The fit needs room beside them."""

MAX_LEARNING_ROWS = 2_000_000
"""Rows are repeated by their weights up to this many, for `scale` or `bs` to learn from."""

_ASSUMED_MEMORY = 16 * 2**30


def physical_memory() -> int:
    """The machine's memory in bytes, or 16 GiB where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY


def check_coefficients(count: int, cause: str) -> None:
    """Refuse a model with too many coefficients. `cause` is a sentence naming the widest term."""
    if count > MAX_COEFFICIENTS:
        raise InputError(
            f"The model needs {count:,} coefficients or more, and the limit is "
            f"{MAX_COEFFICIENTS:,}. {cause}"
        )


def check_memory(rows: int, widths: Iterable[int], cause: str) -> None:
    """Refuse designs that would crowd out the fit."""
    columns = sum(widths)
    needed, allowed = 8 * rows * columns, MEMORY_SHARE * physical_memory()
    if needed > allowed:
        raise InputError(
            f"Designs of {rows:,} rows and {columns:,} columns need {needed / 1e9:.3g} GB, and the "
            f"limit is {allowed / 1e9:.3g} GB ({MEMORY_SHARE:.0%} of this machine's memory). "
            f"{cause}"
        )
