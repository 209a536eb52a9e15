"""The levels of a categorical variable, and the columns that code them."""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import InputError, suggest
from zijax.frames.columns import reads_as_number, standardise
from zijax.frames.limits import MAX_COEFFICIENTS, MAX_WIDE_COEFFICIENTS, check_coefficients
from zijax.frames.rows import RowError, Selection, show

_NUMBER = re.compile(r"[\s'(<>~$€£¥+−-]*[.,]?\d[\d\s.,'’]*([eE][+-]?\d+)?[\s%$€£¥)*-]*")
_MISSING_MARKS = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", ".", "-", "?"}
_FEW_LEVELS, _MANY_LEVELS = 10, 100


@dataclass(frozen=True)
class Marked:
    """Values that the formula declares categorical."""

    values: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = None


def mark_categorical(values: Any, contrasts: Any = None, *, levels: Any = None) -> Marked:
    """A formula's `C()`."""
    if levels is not None:
        levels = list(itertools.islice(levels, MAX_WIDE_COEFFICIENTS + 1))
        check_coefficients(len(levels), "Give C() fewer levels=.", wide=True)
    return Marked(values, contrasts, levels)


def observed_levels(values: pd.Series) -> list[Any]:
    """The distinct values: in the order of their categories if they have any, or else sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories().cat.categories.tolist()
    return sorted(values.unique().tolist())


@dataclass(frozen=True, eq=False)
class Coding:
    """Indicators of every level, and the contrasts that replace them beside an intercept."""

    levels: tuple[Any, ...]
    seen: tuple[Any, ...]
    """The levels that have rows, the reference first."""
    reduced_labels: tuple[str, ...]
    matrix: np.ndarray | None
    """A row for each level. None for treatment coding, which leaves out the reference."""

    def labels(self, reduced: bool) -> tuple[str, ...]:
        """What follows the variable's name in the name of each column."""
        return self.reduced_labels if reduced else tuple(f"[{level}]" for level in self.levels)

    def column(self, codes: np.ndarray, number: int, reduced: bool) -> np.ndarray:
        """One column of the coding."""
        if reduced and self.matrix is not None:
            return self.matrix[:, number][codes]
        return codes == number + (reduced and number >= self.levels.index(self.seen[0]))

    def places(self, codes: np.ndarray, reduced: bool) -> tuple[np.ndarray, np.ndarray | bool]:
        """Under treatment coding: the column of each row's indicator, and whether it has one."""
        if not reduced:
            return codes, True
        reference = self.levels.index(self.seen[0])
        return np.where(codes == reference, 0, codes - (codes > reference)), codes != reference

    def codes(self, values: pd.Series, subject: str, rows: Selection) -> np.ndarray:
        """Each row's place among the levels. A level that had no rows is an error."""
        codes, distinct = pd.factorize(values)
        seen = set(self.seen)
        places = {level: place for place, level in enumerate(self.levels) if level in seen}
        found = distinct.tolist()
        for code, level in enumerate(found):
            if level not in places:
                advice = suggest(level, self.seen).removesuffix(".")
                if not all(isinstance(each, str) for each in (level, *self.seen)):
                    advice = f"The levels are {show(self.seen[:20])}"
                    advice += f" and {len(self.seen) - 20:,} more" * (len(self.seen) > 20)
                raise RowError(
                    f"In {subject}, the level {show(level)} in "
                    f"{rows.describe(int((codes == code).argmax()))} is not one that the model "
                    f"was fitted to. {advice}{'' if advice.endswith('?') else '.'}"
                )
        return np.array([places[level] for level in found], np.intp)[codes]


def without_categories(column: pd.Series) -> pd.Series:
    """A standardised column with no gaps, as its plain labels."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    return standardise(pd.Series(column.cat.categories.take(column.cat.codes.to_numpy())))


def with_categories(
    column: pd.Series, dtype: pd.CategoricalDtype, subject: str, rows: Selection
) -> pd.Series:
    """The same labels among given categories. Any other label is an error."""
    levels = tuple(dtype.categories.tolist())
    codes = Coding(levels, levels, (), None).codes(column, subject, rows)
    return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))


def learn_coding(
    marked: Marked, subject: str, rows: Selection, notes: list[str], *, declared: bool
) -> Coding:
    """The coding of a variable. `declared` is false for plain text, which may be a mistake."""
    values: pd.Series = marked.values
    distinct = values.unique()
    # The test for numbers comes first because it is the likelier cause of too many levels.
    if not declared:
        _doubt_text(distinct[: MAX_COEFFICIENTS + 1].tolist(), subject, notes)
    categories = marked.levels
    if categories is None and isinstance(values.dtype, pd.CategoricalDtype):
        categories = values.cat.categories
    count = len(distinct if categories is None else categories)
    advice = "Is it an identifier, or a number?"
    if not declared:
        advice += " For an effect of each level, wrap the name in C()."
    elif marked.contrasts is not None:
        advice = "Only treatment coding can have more."
    if len(distinct) <= MAX_COEFFICIENTS:
        advice = f"Only {len(distinct):,} have rows: remove the unused categories."
    cause = f"There are {count:,} levels in {subject}. {advice}"
    check_coefficients(count, cause, wide=declared)
    levels = observed_levels(values) if categories is None else list(categories)
    levels = [
        int(each) if isinstance(each, float) and each.is_integer() else each for each in levels
    ]
    present = set(distinct.tolist())
    if len(set(levels)) < len(levels):
        raise InputError(f"In {subject}, levels= repeats a level.")
    if not present <= set(levels):
        outside = ~values.isin(levels).to_numpy()
        rows.refuse(outside, values, subject, "is not among its levels=")
    seen = [level for level in levels if level in present]
    if len(levels) == 1:
        notes.append(f"There is only one level in {subject}, {show(seen[0])}, so it has no effect.")
    if marked.contrasts is None:
        return _treatment(levels, seen, seen[0])
    return _with_contrasts(marked.contrasts, levels, seen, subject, cause)


def _treatment(levels: list[Any], seen: list[Any], reference: Any) -> Coding:
    others = tuple(level for level in seen if level != reference)
    labels = tuple(f"[T.{level}]" for level in levels if level != reference)
    return Coding(tuple(levels), (seen[seen.index(reference)], *others), labels, None)


def _with_contrasts(
    contrasts: Any, levels: list[Any], seen: list[Any], subject: str, too_many: str
) -> Coding:
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

    try:
        if callable(contrasts):
            contrasts = contrasts()
        if not isinstance(contrasts, Contrasts):
            contrasts = CustomContrasts(contrasts)
        if isinstance(contrasts, TreatmentContrasts):
            return _treatment(levels, seen, contrasts.get_drop_field(seen, reduced_rank=False))
        check_coefficients(len(levels), too_many)
        # Contrasts over an empty level would change the meaning of every coefficient.
        coded = levels if isinstance(contrasts, CustomContrasts) else seen
        matrix: Any = contrasts.get_coding_matrix(coded, reduced_rank=True)
        template = contrasts.get_factor_format(coded, reduced_rank=True)
        if not np.isfinite(matrix.to_numpy(np.float64)).all():
            raise ValueError("they are not all finite.")
    except InputError:
        raise
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"Cannot apply the contrasts of {subject} to the levels that have rows, "
            f"{show(tuple(seen[:20]))}: {error}"
        ) from error
    labels = tuple(template.format(name="", field=field) for field in matrix.columns)
    return Coding(tuple(coded), tuple(seen), labels, matrix.to_numpy(np.float64))


def _doubt_text(levels: list[str], subject: str, notes: list[str]) -> None:
    """Look for what a file reader leaves behind: numbers, missing values and typing as text."""
    marks = _missing_marks(levels)
    numbers = [level for level in levels if _NUMBER.fullmatch(level)]
    if 2 * len(numbers) > len(levels) - len(marks):
        odd = next((level for level in levels if not reads_as_number(level)), numbers[0])
        message = (
            f"There are numbers stored as text in {subject}, such as "
            f"{odd!r}. Convert them to numbers, or wrap the "
            "name in C() if they are categories."
        )
        if len(numbers) > _FEW_LEVELS:
            raise InputError(message)
        notes.append(message + " They were taken as categories.")
        return
    advice = "Wrap the name in C() if that is intended."
    if len(levels) > _MANY_LEVELS:
        notes.append(f"The text in {subject} makes a factor of {len(levels):,} levels. {advice}")
    notes += [f"{doubt} {advice}" for doubt in doubt_spellings(levels, subject)]


def _missing_marks(levels: Sequence[str]) -> list[str]:
    return [level for level in levels if level.strip().lower() in _MISSING_MARKS]


def doubt_spellings(levels: Sequence[str], subject: str) -> Iterator[str]:
    """A sentence, with no remedy, on a level that looks missing, and on two that look alike."""
    if marks := _missing_marks(levels):
        yield f"In {subject}, {marks[0]!r} was taken as a level and not as a missing value."
    spellings: dict[str, str] = {}
    for level in levels:
        first = spellings.setdefault(_as_read(level), level)
        if first != level:
            yield f"In {subject}, {first!r} and {level!r} were taken as different levels."
            return


def _as_read(text: str) -> str:
    """Text without what a reader would overlook: case, spacing and the encoding of accents."""
    words = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    return "".join(filter(str.isprintable, words))
