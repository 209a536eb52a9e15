"""Random effects: their levels, each row's place among them, and their parameters' names."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zijax.errors import InputError
from zijax.frames.columns import standardise
from zijax.frames.formulas import FormulaTerm
from zijax.frames.group_labels import doubt_labels, rounded_integers, type_mismatch
from zijax.frames.rows import Selection
from zijax.frames.tables import Table, subject_of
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
    source: tuple[FormulaTerm, ...] = ()
    """For a slope, the terms left of its bar. Its values are column `place` of their design."""
    place: int = 0

    def forgetting_levels(self) -> "Grouping":
        """The same effect, which takes its levels from the next rows that it reads."""
        return replace(self.take(slice(0)), levels=pd.Index([]))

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


def take_groupings(
    groupings: Sequence[Grouping], positions: np.ndarray | slice
) -> tuple[Grouping, ...]:
    """Some of the rows. Effects that shared their codes still do."""
    taken, shared = [each.take(positions) for each in groupings], {}
    pairs = zip(groupings, taken, strict=True)
    return tuple(replace(new, codes=shared.setdefault(id(g.codes), new.codes)) for g, new in pairs)


def read_groupings(
    groupings: Sequence[Grouping], table: Table, rows: Selection
) -> tuple[Grouping, ...]:
    """The effects with some rows' codes, found once for each factor. Slopes are left alone.

    An effect with no levels takes those of the rows. To any other, a new level is an error.
    """
    factors: dict[frozenset[str], tuple[tuple[str, ...], np.ndarray, pd.Index]] = {}
    done: dict[tuple[str, ...], tuple[np.ndarray, pd.Index]] = {}
    for each in groupings:
        if each.columns in done:
            continue
        if (factor := frozenset(each.columns)) not in factors:
            factors[factor] = each.columns, *_factorise(each.columns, table, rows)
        order, codes, labels = factors[factor]
        if order != each.columns:
            assert isinstance(labels, pd.MultiIndex)
            labels = labels.reorder_levels([order.index(name) for name in each.columns])
        if not each.levels.empty:
            codes, labels = _among_fitted(each, codes, labels, rows), each.levels
        done[each.columns] = codes, labels
    return tuple(replace(g, codes=done[g.columns][0], levels=done[g.columns][1]) for g in groupings)


def _among_fitted(
    grouping: Grouping, codes: np.ndarray, labels: pd.Index, rows: Selection
) -> np.ndarray:
    subject = f"the group {grouping.name!r}"
    by_column = [
        (subject_of(name), labels.get_level_values(k), grouping.levels.get_level_values(k))
        for k, name in enumerate(grouping.columns)
    ]
    # pandas would compare them as floats, and match every label that rounds alike to one level.
    for column, own, levels in by_column:
        if (rounded := rounded_integers(own, levels)[codes]).any():
            row = int(rounded.argmax())
            problem = (
                "is a float too large to tell the fitted integer levels apart. Read the column "
                'as integers, with the dtype "Int64" if it has missing values: converting it back '
                "does not restore the lost digits"
            )
            rows.fail(row, own[codes[row]], column, problem)
    fitted = grouping.levels.get_indexer(labels)[codes]
    if (fitted < 0).any():
        row = int(fitted.argmin())
        problem = 'is not a fitted level. groups="zero" predicts with no group effects'
        for column, own, levels in by_column:
            if mismatch := type_mismatch(own, codes[row], levels.unique()):
                problem = (
                    f"is not a fitted level because of its type: {mismatch}. Give {column} the "
                    "same type in the fitted rows and the new ones"
                )
                break
        rows.fail(row, labels[codes[row]], subject, problem)
    return fitted


def with_group_doubts(
    notes: Sequence[str], groupings: Sequence[Grouping], table: Table, rows: Selection
) -> list[str]:
    """Some notes, and those on the labels of each grouping column."""
    notes = list(notes)
    for name in dict.fromkeys(name for each in groupings for name in each.columns):
        column = rows.select(table[name])
        if column.dtype.kind in "biu":
            continue
        # In order of appearance, so that a doubt names the labels that a fixed factor's does.
        codes, levels = _factorise_column(column, name)
        labels, declared = levels.take(pd.unique(codes)), _is_categorical(column)
        for doubt, remedy in doubt_labels(labels, subject_of(name), declared=declared):
            # As a fixed factor too, the column would be advised a C() that leaves this doubt.
            notes = [*(note for note in notes if not note.startswith(doubt)), f"{doubt} {remedy}"]
    return notes


def _is_categorical(column: pd.Series) -> bool:
    # An Arrow dictionary counts too, as it does for a fixed factor.
    return isinstance(standardise(column.iloc[:0]).dtype, pd.CategoricalDtype)


def _factorise(names: Sequence[str], table: Table, rows: Selection) -> tuple[np.ndarray, pd.Index]:
    """Each row's code, and the levels: sorted for one column, and as they appear for several."""
    columns = [_factorise_column(rows.select(table[name]), name) for name in names]
    if len(columns) == 1:
        return columns[0]
    # Whole numbers are joined, since a tuple for each row would be slow.
    joint = np.zeros(rows.count, np.int64)
    for codes, levels in columns:
        joint = pd.factorize(joint * len(levels) + codes)[0]
    examples = np.empty(joint.max(initial=-1) + 1, np.intp)
    examples[joint] = np.arange(rows.count)
    levels = pd.MultiIndex([each for _, each in columns], [each[examples] for each, _ in columns])
    return joint, levels


def _factorise_column(column: pd.Series, name: str) -> tuple[np.ndarray, pd.Index]:
    try:
        codes, distinct = column.factorize()
        # As plain values, so that the levels and their order do not depend on the column's dtype.
        labels = pd.Index(distinct.to_numpy())
        ranks, levels = labels.factorize(sort=labels.inferred_type != "mixed")
    except (TypeError, NotImplementedError) as error:
        raise InputError(f"The values of {subject_of(name)} cannot be levels: {error}") from error
    return ranks[codes], levels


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
