"""Finding the levels of sparse designs: sets of rows, each with columns that no other row has.

Only the pattern of the entries is read, so a formula's factor and a user's matrix are alike.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from zijax.frames.limits import MAX_PER_LEVEL
from zijax.frames.wide import SparseMatrix

_MOST_RUNS = 4  # Of disjoint columns in one design, to try as the levels.
_FEW_COLUMNS = 50  # So many are solved with the outer ones at little cost.
_RARE_SLOT = 20  # A slot that fewer levels use would cost every row more than it saves.


class LevelPartition(NamedTuple):
    """The last level holds the rows that have no inner column, such as a factor's reference."""

    codes: Int[np.ndarray, " n"]
    levels: int
    columns: dict[str, Int[np.ndarray, "levels _slots"]]
    """For each sparse part, a level's columns in their order, and −1 in the slots that it lacks."""


class _Pattern(NamedTuple):
    """The columns of a design that are zero in at least half of the rows, but not in all."""

    places: np.ndarray
    matrix: SparseMatrix

    @classmethod
    def of(cls, design: SparseMatrix, eligible: np.ndarray) -> "_Pattern":
        counts = np.diff(design.indptr)
        places = np.flatnonzero(eligible & (counts > 0) & (2 * counts <= design.shape[0]))
        return cls(places, design[:, places])

    def levels_under(self, codes: np.ndarray) -> np.ndarray:
        """The code that all the rows of each column share, or else −1."""
        if not len(self.places):
            return self.places
        own, starts = codes[self.matrix.indices], self.matrix.indptr[:-1]
        least = np.minimum.reduceat(own, starts)
        return np.where(least == np.maximum.reduceat(own, starts), least, -1)

    def codes_from(self, columns: np.ndarray) -> np.ndarray:
        """For each row, the first of some columns that it has, or else −1."""
        chosen, codes = self.matrix[:, columns], np.full(self.matrix.shape[0], len(columns))
        ranks = np.repeat(np.arange(len(columns)), np.diff(chosen.indptr))
        np.minimum.at(codes, chosen.indices, ranks)
        return np.where(codes == len(columns), -1, codes)

    def disjoint_runs(self) -> Iterator[np.ndarray]:
        """The longest stretches of columns that share no row, as the indicators of a factor do."""
        by_row, ends = self.matrix.tocsr(), np.arange(len(self.places))
        earlier = np.roll(by_row.indices, 1)
        earlier[by_row.indptr[:-1][np.diff(by_row.indptr) > 0]] = -1
        clashes = np.full(len(ends), -1, earlier.dtype)
        np.maximum.at(clashes, by_row.indices, earlier)
        starts = np.maximum.accumulate(clashes + 1)
        lengths = ends + 1 - starts
        for _ in range(_MOST_RUNS):
            if not lengths.any():
                return
            last = lengths.argmax()
            yield ends[starts[last] : last + 1]
            shared = np.minimum(ends, last) + 1 - np.maximum(starts, starts[last])
            lengths = np.where(2 * shared > lengths, 0, lengths)

    def candidates(self) -> Iterator[np.ndarray]:
        """Codes for the rows. A row's rarest column finds levels whose columns are in any order."""
        yield from map(self.codes_from, self.disjoint_runs())
        yield self.codes_from(np.argsort(np.diff(self.matrix.indptr), kind="stable"))


def _slots(levels: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each column's place among those of its level and part, or −1 if it is to be outer."""
    slots, uses = {}, []
    for part, own in levels.items():
        order = np.argsort(own, kind="stable")
        ranks = np.empty(len(own), np.intp)
        ranks[order] = np.arange(len(own)) - np.searchsorted(own[order], own[order])
        slots[part] = np.where(own < 0, -1, ranks)
        uses += [(-count, slot, part) for slot, count in enumerate(np.bincount(ranks[own >= 0]))]
    kept = [part for count, _, part in sorted(uses)[:MAX_PER_LEVEL] if -count >= _RARE_SLOT]
    return {part: np.where(own < kept.count(part), own, -1) for part, own in slots.items()}


def _best_codes(patterns: Mapping[str, _Pattern]) -> np.ndarray:
    """The codes under which most columns are inner."""
    best, most, total = np.empty(0), -1, sum(len(each.places) for each in patterns.values())
    for codes in (codes for each in patterns.values() for codes in each.candidates()):
        slots = _slots({part: each.levels_under(codes) for part, each in patterns.items()})
        if (count := sum(np.count_nonzero(own >= 0) for own in slots.values())) > most:
            best, most = codes, count
        if total - most <= _FEW_COLUMNS:
            break
    return best


def find_partition(
    designs: Mapping[str, SparseMatrix], eligible: Mapping[str, np.ndarray]
) -> LevelPartition:
    """The levels of some designs that store no zeros, given which columns may be inner.

    An empty column is a level with no rows.
    """
    patterns = {part: _Pattern.of(design, eligible[part]) for part, design in designs.items()}
    codes = _best_codes(patterns)
    levels = {part: each.levels_under(codes) for part, each in patterns.items()}
    slots = _slots(levels)
    used = np.unique(np.concatenate([levels[part][slots[part] >= 0] for part in designs]))
    empty = {
        part: np.flatnonzero(eligible[part] & (np.diff(each.indptr) == 0))
        for part, each in designs.items()
    }
    count = len(used) + max(map(len, empty.values())) + 1
    renumbered = np.full(codes.max() + 2, count - 1)
    renumbered[used] = np.arange(len(used))
    columns = {}
    for part, own in slots.items():
        inner, width = own >= 0, max(own.max(initial=-1) + 1, min(len(empty[part]), 1))
        columns[part] = np.full((count, width), -1)
        columns[part][renumbered[levels[part][inner]], own[inner]] = patterns[part].places[inner]
        columns[part][len(used) + np.arange(len(empty[part])), :1] = empty[part][:, None]
    return LevelPartition(renumbered[codes], count, columns)
