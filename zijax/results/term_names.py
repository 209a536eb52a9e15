"""The names by which users refer to coefficients, in hypotheses and in `terms=`."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import DataWarning, InputError, suggest, warn
from zijax.frames.dataset import Dataset, TermName
from zijax.frames.groups import variance_terms
from zijax.frames.spellings import part_names
from zijax.results.fitted import groupings_of

_STRING_OR_SPACE = re.compile(r"""(["'])(.*?)\1|\s+""")


def _without_style(code: str) -> str:
    """Code with no spaces and one kind of quote. A coefficient's name has Python's own style."""
    return _STRING_OR_SPACE.sub(lambda found: repr(found[2]) if found[1] else "", code)


class TermNames:
    """The coefficients that each name stands for. A term stands for all of its columns.

    Terms come from the formula's structure. They cannot be read back from the coefficients' names,
    since a level or a column can be called anything.
    """

    def __init__(self, index: pd.MultiIndex, column_terms: Sequence[TermName]) -> None:
        self.index = index
        columns: dict[str, list[tuple[int, str, TermName]]] = {}
        for position, ((part, name), term) in enumerate(zip(index, column_terms, strict=True)):
            columns.setdefault(part, []).append((position, name, term))
        self._by_part = {part: part_names(each) for part, each in columns.items()}
        self._bare: dict[str, list[int]] = {}
        for names in self._by_part.values():
            for name, positions in names.items():
                self._bare.setdefault(name, []).extend(positions)
        self._with_part = {
            part + separator + name: positions
            for separator in (": ", ":")
            for part, names in self._by_part.items()
            for name, positions in names.items()
        }
        known = self._bare | self._with_part
        self._lengths = {*map(len, known)}
        alike: dict[str, dict[tuple[int, ...], str]] = {}
        for name in (name for name in known if "(" in name):
            alike.setdefault(_without_style(name), {})[tuple(known[name])] = name
        self._restyled = {k: min(each.values()) for k, each in alike.items() if len(each) == 1}

    @classmethod
    def of(cls, index: pd.MultiIndex, dataset: Dataset) -> "TermNames":
        """The names for a dataset's coefficients."""
        return cls(index, column_terms(dataset))

    def __contains__(self, name: str) -> bool:
        return self._known_as(name) is not None

    def _known_as(self, name: str) -> str | None:
        """The name itself if it is known, or the same call with other spaces and quotes."""
        if name in self._with_part or name in self._bare:
            return name
        return self._restyled.get(_without_style(name)) if "(" in name else None

    def starting_at(self, text: str, place: int) -> Iterator[str]:
        """The names that start at some place in a text, the longest first."""
        # Spaces can make a call longer than any name.
        ahead = text[place : place + 2 * max(self._lengths, default=0)]
        ends = {found.end() for found in re.finditer(r"[\w)\]](?!\w)", ahead) if "(" in ahead}
        pieces = (ahead[:k] for k in sorted(ends | self._lengths, reverse=True) if k <= len(ahead))
        return (piece for piece in pieces if piece in self)

    def positions(self, name: str) -> list[int]:
        """The coefficients of a known name: in one part if it starts with one, or else in all."""
        name = self._known_as(name) or name
        if name not in self._with_part:
            return self._bare[name]
        found = self._with_part[name]
        if name in self._bare:
            pairs = self.index.tolist()
            meant, other = pairs[found[0]], pairs[self._bare[name][0]]
            warn(
                f"{name!r} is both a term and a part followed by a term. It was read as the "
                f"latter, which starts with {meant}. For the former, write "
                f"{other[0] + ':' + name!r}. A (part, term) pair is never ambiguous.",
                DataWarning,
            )
        return found

    def in_part(self, part: str, name: str) -> list[int] | None:
        """The coefficients of a name in one part, if it has them."""
        own = self._by_part.get(part, {})
        return own.get(name) or own.get(self._known_as(name) or name)

    def is_pair(self, given: Any) -> bool:
        """Whether this is (part, name), and not two names."""
        two = isinstance(given, tuple) and len(given) == 2
        return two and isinstance(given[0], str) and given[0] in self._by_part

    def choose(self, terms: Any) -> np.ndarray:
        """Flags for the coefficients that `terms` names.

        It is a name, which is sought in every part, or "part:name", or a (part, name) pair, or a
        list of those.
        """
        several = isinstance(terms, Sequence | pd.Index) and not isinstance(terms, str)
        chosen = np.zeros(len(self.index), bool)
        for each in terms if several and not self.is_pair(terms) else [terms]:
            chosen[self._chosen_by(each)] = True
        if not chosen.any():
            raise InputError("terms is empty. Name at least one term.")
        return chosen

    def _chosen_by(self, given: Any) -> list[int]:
        part, name = given if isinstance(given, tuple) and len(given) == 2 else (None, given)
        if not isinstance(name, str) or not isinstance(part, str | None):
            raise InputError(
                f'terms takes a name, a pair such as ("base", "x"), or a list, not {given!r}.'
            )
        if part is None:
            if name in self:
                return self.positions(name)
            known = self._with_part if name.partition(":")[0] in self._by_part else self._bare
            raise InputError(f"The model has no term {name!r}. {_suggest(name, known)}")
        if part not in self._by_part:
            raise InputError(f"The model has no part {part!r}. {suggest(part, self._by_part)}")
        # A name may repeat its part, as warnings print it.
        for spelling in (name, name.removeprefix(f"{part}:"), name.removeprefix(f"{part}: ")):
            if found := self.in_part(part, spelling):
                return found
        advice = _suggest(name, self._by_part[part])
        raise InputError(f"The {part} part has no term {name!r}. {advice}")

    def suggest(self, name: str) -> str:
        """A sentence offering the known name nearest to an unknown one, with its part."""
        parts = [part for part in self._by_part if name.startswith(f"{part}:")]
        if not parts:
            name = f"{next(iter(self._by_part), '')}:{name}"
        known = [f"{part}:{each}" for part, names in self._by_part.items() for each in names]
        return _suggest(name, known)


def _suggest(name: str, known: Any) -> str:
    return suggest(name, [each for each in known if "`" not in each])


def column_terms(dataset: Dataset) -> list[TermName]:
    """The term of each coefficient, with the parts end to end. A variance parameter is its own."""
    by_part = dataset.recipe.column_terms
    variances = [(name,) for _, name in variance_terms(groupings_of(dataset))]
    return [term for part in dataset.terms for term in by_part[part]] + variances
