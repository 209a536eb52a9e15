"""What a formula has learnt from the fitted rows, by which it reads any others."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from zijax.frames.binding import OpenRows
from zijax.frames.columns import as_numbers
from zijax.frames.dataset import Dataset, Design, TermName, map_shared
from zijax.frames.deferred import is_sparse
from zijax.frames.expressions import Expression, columns_of
from zijax.frames.extras import Extras, Forgotten, Offsets, RowValues, Vector, set_aside_unexposed
from zijax.frames.formulas import Factor, GroupTerm
from zijax.frames.group_terms import slope_layout
from zijax.frames.groups import Grouping, read_groupings
from zijax.frames.lasso_columns import kept_columns, kept_places
from zijax.frames.layouts import Layout, widest_term
from zijax.frames.limits import check_coefficients, check_memory
from zijax.frames.rows import Selection, all_finite, complete_rows, shared_index
from zijax.frames.smooth_terms import Curve, curves_in
from zijax.frames.smooths import SmoothInputs
from zijax.frames.tables import Frame, Table, subject_of
from zijax.frames.variables import Variable
from zijax.frames.wide import ONLY_FIT, require_finite_entries


@dataclass(frozen=True, eq=False)
class FormulaRecipe:
    """It makes every dataset of a formula: the fitted rows, a chunk of them, or new ones."""

    learnt: dict[Factor, Variable]
    layouts: dict[str, Layout]
    terms: dict[str, tuple[str, ...]]
    """The names of the layouts' columns. A refit after a lasso keeps only some."""
    levels: dict[str, tuple[Any, ...]]
    numeric: frozenset[str]
    """The columns that held numbers. Text in their place would fail `k == 2` silently."""
    extras: Extras
    groups: tuple[Grouping, ...]
    """With their levels, and no rows. Without them, no column is read that only they use."""
    responses: tuple[Factor, ...]
    weights: str | float | Forgotten | None
    wide: bool = False
    """Whether it keeps the designs that have a wide factor sparse."""

    @property
    def variables(self) -> dict[str, tuple[str, ...]]:
        """The frame's columns that each part's design and random slopes use, offsets aside."""
        terms = {part: list(layout.side.terms) for part, layout in self.layouts.items()}
        for each in self.groups:
            terms[each.part] += each.source
        return {
            part: columns_of(self.learnt[factor].expression for term in own for factor in term)
            for part, own in terms.items()
        }

    @property
    def column_terms(self) -> dict[str, tuple[TermName, ...]]:
        """For each part, the term that each column of its design belongs to."""
        found = {}
        for part, layout in self.layouts.items():
            terms, places = layout.column_terms(), kept_places(self._names(part), self.terms[part])
            found[part] = tuple(terms[place] for place in places)
        return found

    def _names(self, part: str) -> tuple[str, ...]:
        """Of all the columns that a part's layout gives."""
        layout, kept = self.layouts[part], self.terms[part]
        return kept if len(kept) == layout.width else layout.names(self.learnt)

    @cached_property
    def curves(self) -> tuple[Curve, ...]:
        """Those of its smooths."""
        return tuple(curves_in(self.layouts, self.learnt))

    def smooth_inputs(self, factor: Factor, frame: pd.DataFrame) -> SmoothInputs:
        """A smooth's covariates in the fitted rows."""
        variable, rows = self.learnt[factor], Selection(frame.index)
        columns = Table(frame).kept_columns(columns_of([variable.expression]), rows)
        return variable.smooth_inputs(columns, rows)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The frame's columns that the terms read."""
        return columns_read((each.expression for each in self._in_use.values()), self.groups)

    @property
    def _in_use(self) -> dict[Factor, Variable]:
        """What was learnt, less the slopes of any groups that have been taken out."""
        used = {factor for layout in self.layouts.values() for factor in layout.side.factors}
        used |= {factor for each in self.groups for term in each.source for factor in term}
        return {factor: each for factor, each in self.learnt.items() if factor in used}

    def used_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A frame without the columns that no term, offset, exposure or trials reads."""
        table = Table(frame)
        used = {table.find(name) for name in (*self.covariates, *self.extras.columns)}
        kept = frame.loc[:, [str(label) in used for label in frame.columns]]
        # A subset of the rows keeps the categories of them all.
        for place, (_, column) in enumerate(kept.items()):
            if isinstance(column.dtype, pd.CategoricalDtype):
                kept.isetitem(place, column.cat.remove_unused_categories().array)
        kept.attrs = {}
        return kept

    def build(
        self,
        data: Frame,
        *,
        offset: Offsets = None,
        exposure: RowValues = None,
        trials: RowValues = None,
        variance_weights: RowValues = None,
        limits: Mapping[str, Any] | None = None,
    ) -> Dataset:
        """The new rows, with no response. Rows with a missing value are left out of `kept`."""
        extras = self.extras.with_new_limits(limits).for_new_rows(
            offset=offset, exposure=exposure, trials=trials, variance_weights=variance_weights
        )
        table = open_table(data, extras)
        given = extras.read(table.frame.index, table)
        rows = complete_rows(table.frame.index, table.gaps(self.covariates) | given.gaps())
        rows = set_aside_unexposed(rows, given)
        return self.dataset(OpenRows(table, rows, given.check(rows, copy=True), (), None, None))

    def across_all_rows(self) -> "FormulaRecipe":
        """The recipe for all the fitted rows, where `x - x.mean()` has its fitted values."""
        return replace(self, learnt={k: replace(v, rowwise=True) for k, v in self.learnt.items()})

    def forgetting_levels(self) -> "FormulaRecipe":
        """The recipe for rows from new groups, whose levels are taken from those rows."""
        return replace(self, groups=tuple(each.forgetting_levels() for each in self.groups))

    def dataset(
        self, opened: OpenRows, values: Mapping[Factor, np.ndarray] | None = None
    ) -> Dataset:
        """The dataset of some rows. The factors' `values` are computed unless they are given."""
        table, rows, extras = opened.table, opened.rows, opened.extras
        check_layouts(self.layouts, self.learnt, rows, wide=self.wide)
        values = self._values(table, rows) if values is None else values
        return Dataset(
            y=opened.y,
            designs=self._designs(values, rows),
            terms=self.terms,
            offsets=extras.total_offsets(self.offset_terms(values)),
            weights=extras.weights,
            trials=extras.trials,
            responses=opened.responses,
            source_index=rows.labels,
            kept=rows.kept,
            recipe=self,
            frame=rows.select(table.frame),
            weightless=rows.weightless,
            unexposed=rows.unexposed,
            unexposed_y=opened.unexposed_y,
            groups=read_groupings(self._with_slopes(values, rows), table, rows),
        )

    def _values(self, table: Table, rows: Selection) -> dict[Factor, np.ndarray]:
        learnt = self._in_use
        names = columns_of(variable.expression for variable in learnt.values())
        columns = table.kept_columns(names, rows)
        for name in (name for name in names if name in self.numeric):
            with table.naming_stray_text([name], rows):
                as_numbers(columns[name], subject_of(name), rows)
        return {
            factor: variable.evaluate(columns, rows) if rows.count else np.empty((0, 1))
            for factor, variable in learnt.items()
        }

    def _designs(self, values: Mapping[Factor, np.ndarray], rows: Selection) -> dict[str, Design]:
        """Each part's design, from the values of the factors."""

        def fill(layout: Layout) -> Design:
            is_wide = self.wide and layout.is_wide(self.learnt)
            return (layout.fill_sparse if is_wide else layout.fill)(self.learnt, values, rows.count)

        designs = map_shared(fill, self.layouts)
        designs = {k: kept_columns(x, self._names(k), self.terms[k]) for k, x in designs.items()}
        for part, design in designs.items():
            has_products = any(len(term) > 1 for term in self.layouts[part].side.terms)
            if has_products and is_sparse(design):
                require_finite_entries(
                    design, rows, lambda k, p=part: f"the term {self.terms[p][k]!r}"
                )
            elif has_products and not all_finite(design):
                for name, column in zip(self.terms[part], design.T, strict=True):
                    rows.require_finite(column, f"the term {name!r}")
        return designs

    def _with_slopes(self, values: Mapping[Factor, np.ndarray], rows: Selection) -> list[Grouping]:
        """The groups, with each slope's values in some rows."""
        sources = dict.fromkeys(each.source for each in self.groups if each.source)
        layouts = {source: slope_layout(source, self.learnt) for source in sources}
        widths = (layout.width for layout in layouts.values())
        if layouts:
            check_memory(rows.count, widths, "They hold the random slopes.")
        designs = {k: layout.fill(self.learnt, values, rows.count) for k, layout in layouts.items()}
        groups = list(self.groups)
        for number, each in enumerate(groups):
            if each.source:
                column = designs[each.source][:, each.place]
                rows.require_finite(column, f"the random slope of {each.term!r}")
                groups[number] = replace(each, values=column)
        return groups

    def offset_terms(self, values: Mapping[Factor, np.ndarray]) -> list[tuple[str, Vector]]:
        """The values of the `offset()` terms, each with its part."""
        return [
            (part, Vector(self.learnt[factor].expression.subject, values[factor][:, 0].copy()))
            for part, layout in self.layouts.items()
            for factor in layout.side.offsets
        ]


def columns_read(
    expressions: Iterable[Expression], groups: Iterable[Grouping | GroupTerm]
) -> tuple[str, ...]:
    """The frame's columns that some factors and groupings read."""
    return (*columns_of(expressions), *(name for each in groups for name in each.columns))


def open_table(data: Frame, extras: Extras) -> Table:
    """A frame whose index matches that of any weights, offsets, exposure or trials."""
    table = Table(data)
    labelled = isinstance(data, pd.DataFrame) or (
        isinstance(data, Mapping) and any(isinstance(each, pd.Series) for each in data.values())
    )
    shared_index({"the data": table.frame if labelled else None, **extras.arguments})
    return table


def check_layouts(
    layouts: Mapping[str, Layout], learnt: Mapping[Factor, Variable], rows: Selection, *, wide: bool
) -> None:
    """Refuse designs that are too large to build. `wide` keeps those with a wide factor sparse."""
    cause, having_wide = (
        widest_term(layouts.values()),
        {k for k in layouts.values() if k.is_wide(learnt)},
    )
    if having_wide and not wide:
        cause += f" {ONLY_FIT}"
    check_coefficients(sum(layout.width for layout in layouts.values()), cause, wide=wide)
    stored = {layout for layout in layouts.values() if not layout.is_constant}
    # A sparse entry also stores its column, and the fit copies it.
    widths = (2 * k.entries(learnt) if wide and k in having_wide else k.width for k in stored)
    check_memory(rows.count, widths, cause)
