"""The levels of a random intercept, and each row's place among them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from zijax.errors import InputError
from zijax.frames.rows import Selection, show
from zijax.frames.tables import Table


@dataclass(frozen=True, eq=False)
class Grouping:
    """One part's random intercepts for the levels of one column, or of a product of columns."""

    part: str
    columns: tuple[str, ...]
    levels: pd.Index
    """Empty until it has seen some rows."""
    codes: Int[np.ndarray, " n"]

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
        return f"{self.part}|{self.name}"

    def take(self, positions: np.ndarray | slice) -> "Grouping":
        """The same levels, for some of the rows."""
        return replace(self, codes=self.codes[positions].copy())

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
