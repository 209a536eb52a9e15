"""Random intercepts: `(1 | group)` in a formula, and each row's level."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.frames import Dataset, from_formula
from zijax.frames.formulas import NAME, split_formula
from zijax.frames.quoting import as_code, blank_quotes, unquote
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.roles import assign
from zijax.frames.rows import Selection, show
from zijax.frames.tables import Table
from zijax.models.base import Model

_COLUMN = rf"\s*(?:{NAME.pattern})\s*"
_INTERCEPT = re.compile(rf"\s*1\s*\|({_COLUMN}(?:[:/]{_COLUMN})*)")
_ADDED_BRACKET = re.compile(r"(?:^|[~+|])\s*\(")
# What `_extract` puts in place of a group.
_ZERO_OFFSET = re.compile(rf"offset\(0\.0 \* (?:{NAME.pattern})\.isna\(\)\)")

Columns = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Grouping:
    """One part's random intercepts for the levels of one column, or of a product of columns."""

    part: str
    columns: Columns
    levels: pd.Index
    codes: np.ndarray
    """Each fitted row's place among the levels."""

    @property
    def name(self) -> str:
        """The grouping as a formula writes it."""
        return ":".join(self.columns)

    @property
    def key(self) -> str:
        """The name of its effects among the samples."""
        return f"{self.part}|{self.name}"

    def take(self, rows: np.ndarray) -> "Grouping":
        """The same levels, for some of the rows."""
        return replace(self, codes=self.codes[rows])

    def locate(self, dataset: Dataset) -> np.ndarray:
        """Each new row's place among the fitted levels."""
        labels = row_labels(dataset, self.columns)
        codes = self.levels.get_indexer(labels)
        Selection(dataset.source_index, dataset.kept).refuse(
            codes < 0,
            labels.to_numpy(),
            f"the group {self.name!r}",
            'is not a fitted level. groups="new" treats the rows as coming from new groups',
        )
        return codes


def row_labels(dataset: Dataset, columns: Columns) -> pd.Index:
    """Each row's group."""
    table = Table(dataset.frame)
    values = [table[name].to_numpy() for name in columns]
    return pd.Index(values[0]) if len(values) == 1 else pd.MultiIndex.from_arrays(values)


def _nested(text: str) -> list[Columns]:
    """`a/b` is `a` and `a:b`."""
    found, columns = [], ()
    for name, joint in re.findall(rf"({_COLUMN})([:/]?)", text):
        columns = (*columns, unquote(name.strip()))
        if joint != ":":
            found.append(columns)
    return found


def _extract(text: Any) -> tuple[Any, list[Columns]]:
    """A formula's groups, and the formula with an offset of zero in place of each.

    The offset reads the group's columns, so they are checked, and their missing values dropped,
    together with all the others.
    """
    if not isinstance(text, str):
        return text, []
    blank = blank_quotes(text)
    depth = np.cumsum([(mark in "([{") - (mark in ")]}") for mark in blank])
    found: list[Columns] = []
    for start in reversed([match.end() for match in _ADDED_BRACKET.finditer(blank)]):
        end = start + int(np.argmax(depth[start - 1 :] == 0)) - 1
        if depth[start - 1] != 1 or not any(
            blank[at] == "|" and depth[at] == 1 for at in range(start, end)
        ):
            continue
        match = _INTERCEPT.fullmatch(text[start:end])
        if match is None or blank[end + 1 :].lstrip()[:1] not in ("", "+", "-", "|"):
            raise InputError(
                f"Cannot use ({text[start:end]}) here. Only random intercepts are supported, each "
                "added as (1 | g), (1 | a:b) or (1 | a/b) for columns of the data."
            )
        groups = _nested(match[1])
        found = groups + found
        zeros = " + ".join(f"offset(0.0 * {as_code(name)}.isna())" for name in groups[-1])
        text = text[: start - 1] + zeros + text[end + 1 :]
    return text, list(dict.fromkeys(found))


def only_groups(dataset: Dataset, groupings: Sequence[Grouping]) -> set[str]:
    """The groups' columns that no term, offset, exposure or trials reads."""
    recipe, table = dataset.recipe, Table(dataset.frame)
    assert isinstance(recipe, FormulaRecipe)
    used = {table.find(name) for name in recipe.extras.columns}
    used.update(*recipe.variables.values())
    for factor, variable in recipe.learnt.items():
        if not _ZERO_OFFSET.fullmatch(factor.text):
            used.update(variable.expression.columns.values())
    return {table.require(name) for each in groupings for name in each.columns} - used


def _grouping(dataset: Dataset, part: str, columns: Columns) -> Grouping:
    labels = row_labels(dataset, columns)
    codes, levels = labels.factorize(sort=labels.dtype != object or labels.inferred_type != "mixed")
    if len(levels) < 2:
        raise InputError(
            f"The group {':'.join(columns)!r} has the one level {show(levels[0])}, and random "
            "intercepts need at least two."
        )
    return Grouping(part, columns, levels, codes)


def from_grouped_formula(
    model: Model, formula: str, data: Any, *, dispersion: Any, tau: Any, parts: Any, **options: Any
) -> tuple[Dataset, tuple[Grouping, ...]]:
    """`from_formula`, for formulas that may hold random intercepts."""
    fixed = parts
    if isinstance(parts, Mapping):
        fixed = {part: _extract(text)[0] for part, text in parts.items()}
    sides = {"dispersion": _extract(dispersion)[0], "tau": _extract(tau)[0], "parts": fixed}
    dataset = from_formula(model, _extract(formula)[0], data, **sides, **options)
    split = split_formula(formula)
    texts = {"base": split.base, "zero": split.zero, "dispersion": dispersion, "tau": tau}
    by_role = {role: (role, text) for role, text in texts.items() if text != "1"}
    return dataset, tuple(
        _grouping(dataset, part, columns)
        for part, text in assign(model, by_role, parts).items()
        for columns in _extract(text)[1]
    )


def level_edges(groupings: Sequence[Grouping]) -> np.ndarray:
    """Where each grouping's effects begin among all the effects, and where the last end."""
    return np.cumsum([0, *(len(each.levels) for each in groupings)])
