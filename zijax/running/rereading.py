"""Reading a stream again and again, and making sure that it has not changed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from zijax.errors import InputError
from zijax.frames.dataset import Dataset
from zijax.running.chunks import Chunks, Reader, Unused, read_chunks
from zijax.running.overview import check_layout, layout_of

_BLOCK = 8192


def _checksum(dataset: Dataset) -> int:
    """A sum of each row's hash, which neither the order of the rows nor the cuts change."""
    offsets = [dataset.offsets[part] for part in sorted(dataset.offsets)]
    given = [dataset.y, dataset.weights, dataset.trials, *dataset.designs.values(), *offsets]
    arrays = [each[:, None] if each.ndim == 1 else each for each in given if each is not None]
    random, total = np.random.default_rng(0), 0
    factors = [random.integers(2**64, size=each.shape[1], dtype=np.uint64) | 1 for each in arrays]
    for first in range(0, len(arrays[0]), _BLOCK):
        blocks = (each[first : first + _BLOCK].view(np.uint64) for each in arrays)
        # The shifts bring signs and exponents down to bits that a product spreads.
        hashes: Any = sum((bits ^ bits >> 32) @ f for bits, f in zip(blocks, factors, strict=True))
        total += int(((hashes ^ hashes >> 29) * (hashes | 1)).sum())
    return total % 2**64


class Rereading:
    """A source's datasets, again and again. Every pass must give the rows that the first did."""

    def __init__(self, source: Chunks, read: Reader, rows: int | None) -> None:
        self._source, self._read, self._rows = source, read, rows
        self._checksum: int | None = None
        self._layout: dict[str, Any] | None = None

    def _dataset(self, chunk: Any) -> Dataset | Unused:
        dataset = self._read(chunk)
        if isinstance(dataset, Dataset):
            self._layout = self._layout or layout_of(dataset)
            check_layout(self._layout, layout_of(dataset))
        return dataset

    def __iter__(self) -> Iterator[Dataset | Unused]:
        rows = checksum = 0
        for dataset in read_chunks(self._source, self._dataset):
            if isinstance(dataset, Dataset):
                rows += int(np.count_nonzero(dataset.kept))
                checksum = (checksum + _checksum(dataset)) % 2**64
            yield dataset
        if self._rows not in (None, rows):
            raise InputError(
                f"The source changed between passes: it gave {self._rows:,} usable rows, and then "
                f"{rows:,}. It must give the same rows each time, from a new iterator."
            )
        if self._checksum not in (None, checksum):
            raise InputError(
                "The source changed between passes: it gave as many rows as before, with other "
                "values. If it draws random numbers, seed them anew each time it is read."
            )
        self._rows, self._checksum = rows, checksum
