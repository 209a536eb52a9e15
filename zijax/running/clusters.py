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

from zijax.engine.mixed.crossing import check_crossing
from zijax.frames.deferred import sparse
from zijax.frames.groups import Grouping, structure_of
from zijax.frames.machine import core_count
from zijax.running.packing import padded_length, power_of_two
from zijax.terms.chunks import chunk_rows
from zijax.terms.designs import Grouped
from zijax.terms.rows import Rows

MANY_CHUNKS = 32
"""From this number on the chunks are shuffled, so that any few of them are a sample."""

_LEAST_ROWS, _LEAST_LEVELS = 1024, 64  # The room in a roomy plan.
_NESTED_EFFECTS, _FEWEST_ROWS = 24, 250  # In a chunk of nested factors, whose cost is their square.


def longest_chunk() -> int:
    """A pass has more kernels than a plain one, so its chunks are longer."""
    return 4 * chunk_rows()


def find_clusters(codes: Sequence[np.ndarray], levels: Sequence[int]) -> np.ndarray:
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
        """Some chunks' rows end to end, with each chunk's own codes. `factors` is by effect."""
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


def _chunks(clusters: np.ndarray, length: float) -> np.ndarray:
    """Each row's chunk. They are near a length, and as many as the cores can share evenly."""
    count, sizes = len(clusters), np.bincount(clusters)
    chunks = math.ceil(count / max(length, sizes.max()))
    if chunks > core_count():
        chunks = core_count() * math.ceil(chunks / core_count())
    # A cluster goes to the chunk in which its middle row would fall.
    middles, of_cluster = (np.cumsum(sizes) - sizes / 2)[sizes > 0], np.zeros(len(sizes), np.intp)
    of_cluster[sizes > 0] = np.unique((middles * chunks / count).astype(int), return_inverse=True)[
        1
    ]
    if (used := of_cluster.max() + 1) >= MANY_CHUNKS:
        of_cluster = np.random.default_rng(0).permutation(used)[of_cluster]
    return of_cluster[clusters]


def _codes_in_chunks(factor: Grouping, chunk_of_row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each level's chunk, and its code there. One with no rows takes a place in the first."""
    chunks = np.zeros(len(factor.levels), np.intp)
    chunks[factor.codes] = chunk_of_row
    counts, codes = np.bincount(chunks), np.empty_like(chunks)
    firsts = np.repeat(np.cumsum(counts) - counts, counts)
    codes[np.argsort(chunks, kind="stable")] = np.arange(len(chunks)) - firsts
    return chunks, codes


def plan_clusters(groupings: Sequence[Grouping], *, roomy: bool) -> ClusterPlan:
    """A `roomy` plan has more padding, so that more data share its compiled program."""
    members = structure_of(groupings).by_factor
    factors, effects = [groupings[own[0]] for own in members], np.array([*map(len, members)])
    levels = [len(each.levels) for each in factors]
    clusters, length = find_clusters([each.codes for each in factors], levels), longest_chunk()
    if len(factors) > 1 and not roomy:
        coarser = np.sort(effects * levels)[:-1].sum()
        length = np.clip(_NESTED_EFFECTS * len(clusters) / coarser, _FEWEST_ROWS, length)
    chunk_of_row = _chunks(clusters, length)
    located = [_codes_in_chunks(each, chunk_of_row) for each in factors]
    most = [int(codes.max()) + 1 for _, codes in located]
    check_crossing([each.name for each in factors], (effects * most).tolist())

    def room(count: int, least: int) -> int:
        return power_of_two(max(count, least)) if roomy else padded_length(count)

    sizes, rooms = np.bincount(chunk_of_row), [room(each, _LEAST_LEVELS) for each in most]
    order = np.argsort(chunk_of_row.astype(np.min_scalar_type(len(sizes))), kind="stable")
    steps = np.minimum(np.arange(room(int(sizes.max()), _LEAST_ROWS)), sizes[:, None] - 1)
    places = [chunks * each + codes for (chunks, codes), each in zip(located, rooms, strict=True)]
    return ClusterPlan(order[(np.cumsum(sizes) - sizes)[:, None] + steps], sizes, rooms, places)
