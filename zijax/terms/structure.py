"""Which random effects a model has, and which of them are correlated. It holds no data.

An *effect* is one coefficient that varies by level: an intercept or a slope, in one part. A
*factor* is a way of grouping the rows. A *block* is a set of one factor's effects with a covariance
matrix of their own. Effects in different blocks are independent.
"""

from itertools import combinations
from typing import NamedTuple


class Structure(NamedTuple):
    """Each effect's part, factor and block. Factors and blocks are numbered from 0.

    Its variance parameters are the effects' standard deviations, and then a correlation for each
    of `pairs`.
    """

    parts: tuple[str, ...]
    factors: tuple[int, ...]
    blocks: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of effects."""
        return len(self.parts)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The effects that are correlated, the earlier first."""
        every = combinations(range(self.size), 2)
        return [(a, b) for a, b in every if self.blocks[a] == self.blocks[b]]

    @property
    def width(self) -> int:
        """The number of variance parameters."""
        return self.size + len(self.pairs)

    @property
    def by_factor(self) -> list[list[int]]:
        """The effects of each factor."""
        return _members(self.factors)

    @property
    def by_block(self) -> list[list[int]]:
        """The effects of each block."""
        return _members(self.blocks)


def _members(owners: tuple[int, ...]) -> list[list[int]]:
    return [[k for k, each in enumerate(owners) if each == owner] for owner in sorted(set(owners))]
