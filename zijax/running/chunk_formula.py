"""A formula that means the same in every chunk.

One pass collects reference rows: one for every level, the extremes of every number, and a random
sample. The formula learns from those, and is then held fixed.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import InputError, warned
from zijax.frames import Dataset, from_formula
from zijax.frames.binding import OpenRows, bind_formula, doubt_subtractions, open_rows
from zijax.frames.categories import Marked
from zijax.frames.columns import reads_as_number
from zijax.frames.expressions import Expression, State, columns_of
from zijax.frames.extras import Extras
from zijax.frames.formulas import split_formula
from zijax.frames.limits import MAX_COEFFICIENTS
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.responses import NO_RESPONSE, check_response_count
from zijax.frames.rows import NoRowsError, RowError, Selection
from zijax.frames.tables import Frame, Table
from zijax.frames.variables import learn_variable
from zijax.models.base import Model
from zijax.running.chunks import ALL_UNUSED, Chunks, Unused, read_chunks, refuse_arrays
from zijax.running.processes import Processes
from zijax.running.row_sample import RowSample
from zijax.running.specification import ROW_KEYWORDS

LEARNING_ROWS = 100_000
"""The random rows that `scale`, `poly` and splines learn from."""
_FEW_ROWS = 256


def _telling_rows(value: Any, count: int) -> Sequence[int]:
    """The first row of each level, or the rows of the least and the greatest number."""
    values = value.values if isinstance(value, Marked) else value
    if np.shape(values) != (count,):
        return ()
    column = pd.Series(values)
    if column.dtype.kind in "biuf" and not isinstance(value, Marked):
        return int(column.to_numpy().argmin()), int(column.to_numpy().argmax())
    return np.flatnonzero(~column.duplicated())[: MAX_COEFFICIENTS + 1].tolist()


def _join_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    for frame in frames[1:]:
        if set(frame.columns) != set(frames[0].columns):
            raise InputError("The formula uses different columns in different processes.")
    joined = pd.concat(frames)
    for name in joined.columns:
        chunks = {frame[name].dtype.kind in "biuf": frame.index[0][0] for frame in frames}  # pyright: ignore[reportIndexIssue]
        if len(chunks) > 1:
            word = next((each for each in joined[name] if not reads_as_number(each)), None)
            example = "" if word is None else f", such as {word!r}"
            raise InputError(
                f"Column {name!r} holds numbers in chunk {chunks[True]}, but text or categories in "
                f"chunk {chunks[False]}{example}. Give it one type when you read it."
            )
        # pandas forgets that a column is categorical if the categories differ.
        if any(isinstance(frame[name].dtype, pd.CategoricalDtype) for frame in frames):
            joined[name] = joined[name].astype("category")
    return joined


def _evaluate(expression: Expression, frame: pd.DataFrame) -> tuple[Any, State]:
    """A factor's value and what it learns. A fault is left for the checks to report."""
    state: State = {}
    columns = {name: pd.Series(frame[name].array) for name in expression.columns.values()}
    try:
        return expression.evaluate(columns, state, None), state
    except InputError:
        return None, state


class FormulaReader:
    """Turns each chunk into a dataset, after `learn` has seen them all."""

    recipe: FormulaRecipe
    count: int
    """The number of this process's rows that `learn` could use."""

    def __init__(
        self,
        model: Model,
        formula: str,
        arguments: Mapping[str, Any],
        context: Mapping[str, Any],
    ) -> None:
        self._model, self._formula, self._split = model, formula, split_formula(formula)
        self._arguments, self._context = arguments, context
        if not self._split.responses:
            raise InputError(NO_RESPONSE)
        check_response_count(model, len(self._split.responses))
        by_row = {name: arguments[name] for name in ROW_KEYWORDS}
        refuse_arrays(by_row, "Make it a column, and give the column's name.")
        self._extras = Extras.for_model(model, **by_row)
        self._responses: list[Expression] = []
        self._factors: list[Expression] = []
        self._stray_text: dict[str, str] = {}
        self._misspelt: list[str] = []

    def _bind(self, table: Table) -> None:
        """Settle which names are columns, once."""
        if self._responses:
            return
        others = {name: self._arguments[name] for name in ("dispersion", "tau", "parts")}
        bound = bind_formula(self._model, self._split, table, self._context, self._extras, **others)
        self._responses, self._factors = bound.responses, list(bound.expressions.values())
        self._misspelt = doubt_subtractions(bound.sides, table)

    def _open(self, chunk: Frame) -> OpenRows | Unused:
        table = Table(chunk)
        if not len(table.frame):
            return Unused(0)
        self._bind(table)
        inputs = (
            self._responses,
            columns_of(self._factors),
            self._extras,
            self._arguments["missing"],
        )
        try:
            return open_rows(self._model, table, *inputs)
        except NoRowsError as error:
            return Unused(error.dropped)

    def _used_columns(self, chunk: Frame) -> tuple[pd.DataFrame, np.ndarray] | None:
        """The rows and columns that the model uses, and the rows' positions."""
        opened = self._open(chunk)
        if isinstance(opened, Unused):
            return None
        table, rows = opened.table, opened.rows
        used = {*columns_of([*self._responses, *self._factors])}
        used |= {table.require(name) for name in self._extras.columns}
        columns = table.kept_columns((name for name in table.names if name in used), rows)
        for name in columns.keys() - self._stray_text.keys():
            if stray := table.stray_text(name, rows):
                self._stray_text[name] = stray
        return pd.DataFrame(columns), np.flatnonzero(rows.kept)

    def _essential(self, frame: pd.DataFrame) -> np.ndarray:
        values = [frame[name] for name in columns_of(self._factors)]
        rows = [row for each in values for row in _telling_rows(each, len(frame))]
        for each in self._factors:
            if each.factor.is_code:
                with each.reading_value():
                    rows += _telling_rows(_evaluate(each, frame)[0], len(frame))
        return np.array(rows, np.intp)

    def _learners(self, sample: RowSample[pd.DataFrame]) -> list[str]:
        """The factors that would learn something else from more rows."""
        code = [each for each in self._factors if each.factor.is_code]
        if not (code and sample.count):
            return []
        few, many = sample.with_essentials(_FEW_ROWS), sample.with_essentials(LEARNING_ROWS)
        with np.printoptions(precision=17, threshold=1 << 30):
            return [
                e.text for e in code if repr(_evaluate(e, few)[1]) != repr(_evaluate(e, many)[1])
            ]

    def _reference(self, source: Chunks, processes: Processes) -> tuple[pd.DataFrame, list[str]]:
        """The reference rows, alike in every process, and a note if they are a sample."""
        sample = RowSample(LEARNING_ROWS, _join_frames, self._essential)

        def scan() -> tuple[int, list[str]]:
            for number, used in enumerate(read_chunks(source, self._used_columns)):
                if used is not None:
                    frame, positions = used
                    frame.index = pd.MultiIndex.from_product([[number], positions])
                    sample.add(frame, len(frame))
            return sample.count, self._learners(sample)

        counts, found = zip(*processes.each(scan), strict=True)
        self.count = sample.count
        total, learners = sum(counts), list(dict.fromkeys(itertools.chain(*found)))
        if not total:
            raise InputError(ALL_UNUSED)
        size = math.ceil(LEARNING_ROWS * sample.count / total) if learners else _FEW_ROWS
        shares = processes.each(lambda: sample.with_essentials(size) if sample.count else None)
        reference = _join_frames([share for share in shares if share is not None])
        note = (
            f"The terms {', '.join(learners)} learnt their means, scales or knots from a random "
            f"{LEARNING_ROWS:,} of the {total:,} rows, and used them for all. To choose them "
            "yourself, write scale(x, center=…, scale=…), poly(x, 2, raw=True) or bs(x, knots=…)."
        )
        return reference, [note] if learners and len(reference) < total else []

    def learn(self, source: Chunks, processes: Processes) -> None:
        """Read the source once, and fix every level and transform."""
        try:
            self._learn(source, processes)
        except InputError as error:
            # The reference rows do not hold the row that is to blame.
            for name, stray in self._stray_text.items():
                if f"column {name!r}".lower() in str(error).lower():
                    raise InputError(f"{stray} (The row is named within its chunk.)") from error
            raise

    def _learn(self, source: Chunks, processes: Processes) -> None:
        reference, notes = self._reference(source, processes)
        notes += self._misspelt
        try:
            learnt = from_formula(
                self._model,
                self._formula,
                reference,
                context=self._context,
                all_rows=False,
                **self._arguments,
            )
        except RowError as error:
            raise InputError(f"{error} (Rows are named by chunk and place in it.)") from error
        assert isinstance(learnt.recipe, FormulaRecipe)
        self.recipe, self._notes = learnt.recipe, (*learnt.notes, *notes)
        self._refuse_summaries(Table(reference))
        warned(notes)

    def _refuse_summaries(self, reference: Table) -> None:
        self._bind(reference)
        rows = Selection(reference.frame.index)
        columns = reference.kept_columns(columns_of(self._responses), rows)
        responses = [learn_variable(each, columns, rows, None, [])[0] for each in self._responses]
        for variable in (*self.recipe.learnt.values(), *responses):
            if not variable.rowwise or (variable in responses and any(variable.state.values())):
                raise InputError(
                    f"The value of {variable.expression.subject} in one row depends on the other "
                    "rows, so it would mean something else in each chunk. Write the numbers in, or "
                    "for a covariate use center(), scale() or poly()."
                )

    def __call__(self, chunk: Frame) -> Dataset | Unused:
        """One chunk's rows."""
        opened = self._open(chunk)
        if isinstance(opened, Unused):
            return opened
        return replace(self.recipe.dataset(opened), notes=self._notes, frame=None)
