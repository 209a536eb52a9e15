"""Random effects: their levels, each row's place among them, and their parameters' names."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zijax.errors import InputError
from zijax.frames.rows import Selection, show
from zijax.frames.tables import Table
from zijax.terms.structure import Structure


@dataclass(frozen=True, eq=False)
class Grouping:
    """One random intercept or slope, for each level of a column or of a product of columns."""

    part: str
    columns: tuple[str, ...]
    levels: pd.Index
    """Empty until it has seen some rows."""
    codes: Int[np.ndarray, " n"]
    term: str = "Intercept"
    values: Float[np.ndarray, " n"] | None = None
    """What the effect is multiplied by in each row. An intercept has None."""
    block: int | None = None
    """Groupings with the same number are correlated. One with None stands alone."""

    @classmethod
    def unseen(cls, part: str, columns: tuple[str, ...]) -> "Grouping":
        """A grouping that takes its levels from the next rows that it reads."""
        return cls(part, columns, pd.Index([]), np.empty(0, np.intp))

    @property
    def name(self) -> str:
        """The grouping as a formula writes it."""
        return ":".join(self.columns)

    @property
    def key(self) -> str:
        """The name of its effects among a posterior's samples."""
        return f"{self.part}|{self.label}"

    @property
    def label(self) -> str:
        """`site` for an intercept, and `x|site` for a slope."""
        return self.name if self.values is None else f"{self.term}|{self.name}"

    def take(self, positions: np.ndarray | slice) -> "Grouping":
        """The same levels, for some of the rows."""
        values = None if self.values is None else self.values[positions].copy()
        return replace(self, codes=self.codes[positions].copy(), values=values)

    def read(self, table: Table, rows: Selection) -> "Grouping":
        """The grouping of other rows. A level that it does not know is an error."""
        values = [rows.select(table[name]).to_numpy() for name in self.columns]
        labels = pd.Index(values[0]) if len(values) == 1 else pd.MultiIndex.from_arrays(values)
        if self.levels.empty:
            codes, levels = labels.factorize(sort=labels.inferred_type != "mixed")
            return replace(self, levels=levels, codes=codes)
        codes = self.levels.get_indexer(labels)
        problem = 'is not a fitted level. groups="new" treats the rows as coming from new groups'
        rows.refuse(codes < 0, labels.to_numpy(), f"the group {self.name!r}", problem)
        return replace(self, codes=codes)

    def require_two_levels(self) -> None:
        """Refuse a grouping whose effect could not be told from an intercept."""
        if len(self.levels) < 2:
            raise InputError(
                f"The group {self.name!r} has the one level {show(self.levels[0])}, and random "
                "intercepts need at least two."
            )


def _numbered(keys: Iterable[Hashable]) -> tuple[int, ...]:
    numbers: dict[Hashable, int] = {}
    return tuple(numbers.setdefault(key, len(numbers)) for key in keys)


def structure_of(groupings: Sequence[Grouping]) -> Structure:
    """The groupings without their data. `a:b` and `b:a` are one factor."""
    return Structure(
        tuple(each.part for each in groupings),
        _numbered(frozenset(each.columns) for each in groupings),
        _numbered(each if each.block is None else each.block for each in groupings),
    )


def variance_terms(groupings: Sequence[Grouping]) -> list[tuple[str, str]]:
    """(part, term) for each variance parameter. A correlation is in its first effect's part."""
    terms = [(each.part, f"sd({each.label})") for each in groupings]
    for a, b in structure_of(groupings).pairs:
        first, second = groupings[a], groupings[b]
        other = second.term if second.part == first.part else f"{second.part}:{second.term}"
        terms.append((first.part, f"cor({first.term},{other}|{first.name})"))
    return terms
