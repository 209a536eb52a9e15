"""A bounded random sample of rows that arrive in chunks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, Protocol, Self, TypeVar

import numpy as np


class _Takes(Protocol):
    def take(self, positions: np.ndarray, /) -> Self: ...


_Rows = TypeVar("_Rows", bound=_Takes)


@dataclass
class RowSample(Generic[_Rows]):
    """Every row gets a random key, and those with the least keys are kept, in their order."""

    size: int
    join: Callable[[Sequence[_Rows]], _Rows]
    essential: Callable[[_Rows], np.ndarray]
    """The positions of rows to keep whatever their keys, such as extreme ones."""
    count: int = 0
    """The number of rows seen."""
    _held: list[tuple[_Rows, np.ndarray]] = field(default_factory=list)
    _held_count: int = 0
    _random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def add(self, rows: _Rows, count: int) -> None:
        """Offer some rows. They are copied, since a source may reuse its buffers."""
        self.count += count
        self._held.append(self._thin(rows, self._random.random(count), self.size))
        self._held_count += len(self._held[-1][1])
        if self._held_count > 2 * self.size:
            self._held = [self._thin(*self._joined(), self.size)]
            self._held_count = len(self._held[0][1])

    def with_essentials(self, size: int) -> _Rows:
        """At most this many random rows, and the essential ones."""
        return self._thin(*self._joined(), size)[0]

    def uniform(self) -> _Rows:
        """The random rows alone."""
        rows, keys = self._joined()
        return rows.take(np.sort(np.argsort(keys)[: self.size]))

    def _joined(self) -> tuple[_Rows, np.ndarray]:
        rows, keys = zip(*self._held, strict=True)
        return self.join(rows), np.concatenate(keys)

    def _thin(self, rows: _Rows, keys: np.ndarray, size: int) -> tuple[_Rows, np.ndarray]:
        positions = np.arange(len(keys))
        if len(keys) > size:
            positions = np.union1d(np.argpartition(keys, size)[:size], self.essential(rows))
        return rows.take(positions), keys[positions]
