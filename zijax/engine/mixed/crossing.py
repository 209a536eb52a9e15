"""The limit on crossed factors, whose effects make dense matrices."""

from collections.abc import Sequence

from zijax.errors import InputError

MOST_CROSSED = 2_000
"""Effects in a cluster, beyond those of its largest factor. They make a dense matrix."""

MOST_LINKS = 20_000_000
"""That number times the effects of the largest factor, which make another."""


def check_crossing(names: Sequence[str], sizes: Sequence[int], note: str = "") -> None:
    """Refuse factors with so many effects each in one cluster. The `note` ends the message."""
    largest = max(sizes)
    if (rest := sum(sizes) - largest) > MOST_CROSSED or rest * largest > MOST_LINKS:
        listed = ", ".join(f"{size:,} of {name!r}" for name, size in zip(names, sizes, strict=True))
        raise InputError(
            f"The crossed group terms are too large: one set of linked rows has {listed}, counting "
            f"an effect for each level. Beyond the largest factor the limit is {MOST_CROSSED:,} "
            f"effects, and {MOST_LINKS:,} for that number times the largest factor's. Merge "
            f"levels, drop a term, or use fit_bayes.{note}"
        )
