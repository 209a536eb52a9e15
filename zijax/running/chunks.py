"""A source of chunks, read again and again as checked datasets."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from zijax.errors import DataWarning, InputError, suggest
from zijax.frames import Dataset, from_arrays
from zijax.frames.rows import NoRowsError
from zijax.models.base import Model

_Result = TypeVar("_Result")

_ARRAY_NAMES = [
    k
    for k in inspect.signature(from_arrays).parameters
    if k not in ("model", "missing", "many", "all_rows")
]
ALL_UNUSED = "The data have no rows with a weight and an exposure, and without a missing value."
_HOW = "Pass a list of chunks, or a function that returns a new iterator each time it is called."

_BLOCK = 8192


class Unused(NamedTuple):
    """A chunk with no row to fit."""

    dropped: int


Reader = Callable[[Any], Dataset | Unused]
Chunks = Iterable[Any] | Callable[[], Iterable[Any]]


def check_call(formula: object, data: object) -> None:
    """Refuse a call that has no data, or has them in the formula's place."""
    if data is None or not isinstance(formula, str | None):
        raise InputError("Give the formula and then the data. Arrays need no formula: use data=.")


def check_source(source: object) -> None:
    """Refuse what cannot give the same chunks again and again."""
    name = type(source).__name__
    if isinstance(source, Iterator):
        raise InputError(f"The source ({name}) can be read only once, and a fit rereads it. {_HOW}")
    if isinstance(source, str | Mapping) or hasattr(source, "shape"):
        raise InputError(f"The source is one {name}, not a series of chunks. {_HOW}")
    if not (callable(source) or isinstance(source, Iterable)):
        raise InputError(f"The source ({name}) is not a series of chunks. {_HOW}")


def read_chunks(source: Chunks, read: Callable[[Any], _Result]) -> Iterator[_Result]:
    """One pass over a source. An error names the chunk, counting from 0."""
    chunks = source if isinstance(source, Iterable) else source()
    if not isinstance(chunks, Iterable):
        raise InputError(f"The source returned {type(chunks).__name__}, not an iterator of chunks.")
    for number, chunk in enumerate(chunks):
        try:
            result = read(chunk)
        except InputError as error:
            if isinstance(source, list) and len(source) == 1:
                raise
            raise InputError(f"Chunk {number}: {error}") from error
        yield result


def refuse_arrays(arguments: Mapping[str, Any], advice: str) -> None:
    """Refuse an argument with a value for each row, which cannot serve every chunk."""
    for name, value in arguments.items():
        values = value.values() if isinstance(value, Mapping) else [value]
        if any(np.ndim(each) for each in values):
            raise InputError(f"{name}= cannot be an array here. {advice}")


def array_arguments(chunk: Any, shared: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `from_arrays` for a tuple (y, X) or (y, X, Z), or a dict of them."""
    if isinstance(chunk, tuple | list) and len(chunk) in (2, 3):
        chunk = dict(zip(("y", "X", "Z"), chunk, strict=False))
    if not isinstance(chunk, Mapping):
        raise InputError(
            "Without a formula, the data are (y, X), (y, X, Z) or a dict of the arguments of "
            f"fit_arrays, not {type(chunk).__name__}. A frame needs a formula."
        )
    for name in chunk:
        if name not in _ARRAY_NAMES:
            raise InputError(
                f"Without a formula, {name!r} is not a known key. {suggest(name, _ARRAY_NAMES)}"
            )
        if chunk[name] is not None and shared.get(name) is not None:
            raise InputError(f"{name}= is given both with the data and as an argument.")
    arguments = {k: v for each in (shared, chunk) for k, v in each.items() if v is not None}
    if not {"y", "X"} <= arguments.keys():
        raise InputError("Without a formula, the data need both 'y' and 'X'.")
    return arguments


def array_reader(model: Model, shared: Mapping[str, Any]) -> Reader:
    """What checks each chunk of arrays. Its doubts are left in the dataset's notes."""

    def read(chunk: Any) -> Dataset | Unused:
        arguments = array_arguments(chunk, shared)
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                return from_arrays(model, all_rows=False, **arguments)
        except NoRowsError as error:
            return Unused(error.dropped)

    return read


def chunk_layout(dataset: Dataset) -> dict[str, Any]:
    """What every chunk must have in common."""
    return {
        **{f"columns of the {part} part": list(terms) for part, terms in dataset.terms.items()},
        "responses": list(dataset.responses),
        "parts with an offset or exposure, and the limits,": sorted(dataset.offsets),
        "weights": "absent" if dataset.weights is None else "given",
    }


def check_layout(first: dict[str, Any], later: dict[str, Any]) -> None:
    """Refuse rows that do not match those before them."""
    for name in (name for name in first if later[name] != first[name]):
        raise InputError(f"The {name} are {later[name]} here, but {first[name]} in earlier rows.")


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
            self._layout = self._layout or chunk_layout(dataset)
            check_layout(self._layout, chunk_layout(dataset))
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
