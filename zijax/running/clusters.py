"""Cutting a mixed model's rows into chunks that share no level.

A *cluster* is a set of rows that are linked by their levels: a level of a lone factor, an outermost
level of nested ones, and usually all the rows if factors are crossed. Clusters are independent, so
each chunk of them is integrated on its own, in cache, and the time is linear in the rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Int
from scipy import sparse

from zijax.errors import InputError
from zijax.frames.groups import Grouping, structure_of
from zijax.frames.machine import core_count
from zijax.running.packing import padded_length
from zijax.terms.chunks import chunk_rows
from zijax.terms.designs import Grouped
from zijax.terms.rows import Rows

MOST_CROSSED = 2_000
"""Effects in a cluster, beyond those of its largest factor. They make a dense matrix."""

MOST_LINKS = 20_000_000
"""That number times the effects of the largest factor, which make another."""

_CHUNKS_OF_ROWS = 4  # A pass has more kernels than a plain one, so its chunks are longer.
_NESTED_EFFECTS, _FEWEST_ROWS = 24, 250  # In a chunk of nested factors, whose cost is their square.


def _clusters(codes: Sequence[np.ndarray], levels: Sequence[int]) -> np.ndarray:
    """Each row's cluster."""
    if len(codes) == 1:
        return codes[0]
    from scipy.sparse.csgraph import connected_components

    firsts = np.cumsum([0, *levels])
    others = np.concatenate(
        [each + first for each, first in zip(codes[1:], firsts[1:-1], strict=True)]
    )
    ends = np.tile(codes[0], len(codes) - 1), others
    links = sparse.coo_array((np.ones(len(others), bool), ends), (firsts[-1], firsts[-1]))
    return connected_components(links, directed=False)[1][codes[0]]


def check_crossing(names: Sequence[str], sizes: Sequence[int]) -> None:
    """Refuse factors with so many effects each in one cluster."""
    largest = max(sizes)
    if (rest := sum(sizes) - largest) > MOST_CROSSED or rest * largest > MOST_LINKS:
        listed = ", ".join(f"{size:,} of {name!r}" for name, size in zip(names, sizes, strict=True))
        raise InputError(
            f"The crossed group terms are too large: one set of linked rows has {listed}, counting "
            f"an effect for each level. Beyond the largest factor the limit is {MOST_CROSSED:,} "
            f"effects, and {MOST_LINKS:,} for that number times the largest factor's. Merge levels, "
            "drop a term, or use fit_bayes."
        )


@dataclass(frozen=True, eq=False)
class ClusterPlan:
    """Where each row and each level lies among the chunks."""

    positions: Int[np.ndarray, "chunks rows"]
    """A chunk that is not full repeats its last row."""
    sizes: Int[np.ndarray, " chunks"]
    levels: list[int]
    """For each factor, the room for levels in a chunk."""
    places: list[Int[np.ndarray, " _levels"]]
    """For each factor, each level's chunk times that room, plus its code within the chunk."""

    def arrange(self, rows: Rows, factors: Sequence[int], chunks: slice) -> Rows:
        """The rows of some chunks end to end, with each chunk's own codes. `factors` is by effect."""
        positions = self.positions[chunks]
        taken, owners = rows.take(positions.ravel()), iter(factors)

        def local(term: Grouped) -> Grouped:
            places, room = self.places[factor := next(owners)], self.levels[factor]
            return replace(term, codes=(places % room)[term.codes], levels=room)

        is_real = np.arange(positions.shape[1]) < self.sizes[chunks, None]
        terms = tuple(local(term) if isinstance(term, Grouped) else term for term in taken.terms)
        return replace(taken, terms=terms, weights=taken.weights * is_real.ravel())

    def by_level(self, factor: int, packed: np.ndarray) -> np.ndarray:
        """(…, levels), from (chunks, …, room)."""
        chunk, code = np.divmod(self.places[factor], self.levels[factor])
        return np.moveaxis(packed[chunk, ..., code], 0, -1)


def plan_clusters(groupings: Sequence[Grouping]) -> ClusterPlan:
    """Chunks of nearly equal length, which the cores can share evenly."""
    members = structure_of(groupings).by_factor
    factors = [groupings[own[0]] for own in members]
    clusters = _clusters([each.codes for each in factors], [len(each.levels) for each in factors])
    count, sizes = len(clusters), np.bincount(clusters)
    effects = sorted(
        len(own) * len(each.levels) for own, each in zip(members, factors, strict=True)
    )
    length = _CHUNKS_OF_ROWS * chunk_rows()
    if len(factors) > 1:
        length = np.clip(_NESTED_EFFECTS * count / sum(effects[:-1]), _FEWEST_ROWS, length)
    chunks = math.ceil(count / max(length, sizes.max()))
    if chunks > core_count():
        chunks = core_count() * math.ceil(chunks / core_count())

    # A cluster goes to the chunk in which its middle row would fall.
    middles = np.cumsum(sizes) - sizes / 2
    chunk_of = np.unique(
        (middles[sizes > 0] * chunks / count).astype(np.intp), return_inverse=True
    )[1]
    of_cluster = np.zeros(len(sizes), np.intp)
    of_cluster[sizes > 0] = chunk_of
    of_row = of_cluster[clusters]
    lengths = np.bincount(of_row)
    steps = np.minimum(np.arange(padded_length(int(lengths.max()))), lengths[:, None] - 1)
    order = np.argsort(of_row.astype(np.min_scalar_type(len(lengths))), kind="stable")

    rooms, places, most = [], [], []
    for own, each in zip(members, factors, strict=True):
        # A level with no rows, as in a subset of the data, takes a place in the first chunk.
        of_level = np.zeros(len(each.levels), np.intp)
        of_level[each.codes] = of_row
        counts, by_chunk = np.bincount(of_level), np.argsort(of_level, kind="stable")
        rooms.append(padded_length(int(counts.max())))
        most.append(len(own) * int(counts.max()))
        place = np.empty_like(of_level)
        place[by_chunk] = np.arange(len(place)) - np.repeat(np.cumsum(counts) - counts, counts)
        places.append(place + rooms[-1] * of_level)
    check_crossing([each.name for each in factors], most)
    return ClusterPlan(
        order[(np.cumsum(lengths) - lengths)[:, None] + steps], lengths, rooms, places
    )
