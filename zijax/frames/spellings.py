"""The names that stand for the columns of one part: their own, and those of their terms."""

import itertools
from collections.abc import Iterator, Sequence

from zijax.frames.dataset import TermName
from zijax.frames.quoting import quote

_MOST_REORDERED = 4
"""An interaction of up to this many factors may be written in any order. The orders are listed."""


def _spellings(term: TermName) -> Iterator[str]:
    """A term as a formula would write it, with backticks or without."""
    orders = itertools.permutations(term) if len(term) <= _MOST_REORDERED else [term]
    for factors in orders:
        yield ":".join(factors)
        yield ":".join(map(quote, factors))
        yield ":".join(each if each.isidentifier() else quote(each) for each in factors)


def part_names(columns: Sequence[tuple[int, str, TermName]]) -> dict[str, list[int]]:
    """The positions that each name stands for, given one part's (position, name, term)."""
    by_term: dict[TermName, list[int]] = {}
    for position, _, term in columns:
        by_term.setdefault(term, []).append(position)
    names = {text: positions for term, positions in by_term.items() for text in _spellings(term)}
    # Where two things are spelt alike, the name in the summary comes first.
    names |= {":".join(term): positions for term, positions in by_term.items()}
    by_name: dict[str, list[int]] = {}
    for position, name, _ in columns:
        by_name.setdefault(name, []).append(position)
    return names | by_name
