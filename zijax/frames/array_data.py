"""Arrays, as a dataset. Clean float64 input is checked in one pass and never copied."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zijax.engine.arguments import assign, by_part, with_role
from zijax.errors import InputError, suggest, warned
from zijax.families.base import Distribution, role_of
from zijax.frames.censoring import Censoring, Truncation, check_limits, judge_limits
from zijax.frames.columns import as_numbers
from zijax.frames.dataset import Dataset, Design, TermName, constant_design, map_shared
from zijax.frames.deferred import is_sparse
from zijax.frames.doubts import WeightTotals, doubt_exposure, doubt_weights
from zijax.frames.extras import (
    CheckedExtras,
    Extras,
    Offsets,
    RowValues,
    require_exposed,
    require_zeros,
    set_aside_unexposed,
    unexposed_rows,
)
from zijax.frames.lasso_columns import kept_columns
from zijax.frames.layouts import unique_names
from zijax.frames.limits import MAX_COEFFICIENTS, WIDE_COLUMNS, check_coefficients, check_memory
from zijax.frames.responses import check_response_count, checked_responses, doubt_offsets
from zijax.frames.rows import (
    Selection,
    all_finite,
    check_length,
    choose_rows,
    complete_rows,
    shared_index,
)
from zijax.frames.tables import from_other_library
from zijax.frames.wide import ONLY_FIT, as_csr, require_finite_entries, row_of_entries


class Input(NamedTuple):
    """An array as it was given, and how messages refer to it."""

    argument: str
    data: Any
    prefix: str = "x"


class Matrix(NamedTuple):
    """An input in float64, uncopied where that can be, and not yet checked."""

    argument: str
    values: Design
    names: tuple[str, ...]
    labelled: bool
    finite: bool

    def subject(self, column: int) -> str:
        if len(self.names) == 1 and not self.labelled:
            return self.argument
        return f"column {self.names[column]!r} of {self.argument}"

    def gaps(self) -> dict[str, np.ndarray]:
        if self.finite:
            return {}
        if is_sparse(self.values):
            rows = row_of_entries(self.values, np.flatnonzero(np.isnan(self.values.data)))
            gap = np.bincount(rows, minlength=self.values.shape[0]) > 0
            return {self.argument: gap} if len(rows) else {}
        absent = np.isnan(self.values)
        return {self.subject(j): absent[:, j] for j in np.flatnonzero(absent.any(axis=0)).tolist()}

    def checked(self, rows: Selection) -> Design:
        values = rows.select(self.values)
        if is_sparse(values):
            require_finite_entries(values, rows, self.subject)
        elif not self.finite and not all_finite(values):
            column = int(np.argwhere(~np.isfinite(values))[0, 1])
            rows.require_finite(values[:, column], self.subject(column))
        return values

    def constant(self) -> float | None:
        """The value of a single constant column."""
        values = self.values
        if values.shape[1] == 1 and len(values) and (values[:64] == values[0]).all():
            return float(values[0, 0]) if (values == values[0]).all() else None
        return None


def missing_in(matrices: Mapping[str, Matrix]) -> dict[str, np.ndarray]:
    """The rows with a missing value, for each column that has one."""
    found = map_shared(Matrix.gaps, matrices)
    return {subject: gap for gaps in found.values() for subject, gap in gaps.items()}


def _is_wide(data: Any) -> bool:
    return is_sparse(data) and data.ndim == 2 and data.shape[1] > WIDE_COLUMNS


def _read_sparse(given: Input) -> Matrix:
    cause = f"The shape of {given.argument} is {given.data.shape}, as rows and columns."
    check_coefficients(given.data.shape[1], cause, wide=True)
    values = as_csr(given.data, given.argument)
    names = tuple(f"{given.prefix}{number}" for number in range(given.data.shape[1]))
    return Matrix(given.argument, values, names, False, all_finite(values.data))


def read_matrix(given: Input, *, wide: bool = False) -> Matrix:
    """A vector or matrix of any kind. With `wide`, a wide sparse one stays sparse."""
    if wide and _is_wide(given.data):
        return _read_sparse(given)
    argument, data, names = given.argument, from_other_library(given.data), None
    if isinstance(data, str):
        raise InputError(f"Expected an array for {argument}, not {data!r}. Formulas need a frame.")
    if len(shape := getattr(data, "shape", ())) == 2 and argument != "y":
        cause = f"The shape of {argument} is {tuple(shape)}, as rows and columns."
        cause += f" {ONLY_FIT}" * _is_wide(data)
        check_coefficients(shape[1], cause)
        if not (isinstance(data, np.ndarray) and data.dtype == np.float64):
            check_memory(shape[0], shape[1:], cause)
    if to_dense := getattr(data, "toarray", None):
        data = to_dense()
    if isinstance(data, pd.Series):
        names = None if data.name in (None, "") else (str(data.name),)
        data = data.to_frame()
    elif isinstance(data, pd.DataFrame) and not isinstance(data.columns, pd.RangeIndex):
        names = unique_names(map(str, data.columns))
    values = (
        _from_frame(data, argument)
        if isinstance(data, pd.DataFrame)
        else as_numbers(data, argument)
    )
    if values.ndim not in (1, 2):
        raise InputError(f"Expected a vector or a matrix for {argument}, not shape {values.shape}.")
    values = values[:, None] if values.ndim == 1 else values
    numbered = tuple(f"{given.prefix}{number}" for number in range(values.shape[1]))
    return Matrix(argument, values, names or numbered, bool(names), all_finite(values))


def _from_frame(frame: pd.DataFrame, argument: str) -> np.ndarray:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes):
        return frame.to_numpy(np.float64)
    values = np.empty(frame.shape, order="F")
    for target, (name, column) in zip(values.T, frame.items(), strict=True):
        subject = f"column {str(name)!r} of {argument}"
        if isinstance(column.dtype, pd.CategoricalDtype) and argument != "y":
            raise InputError(f"There are categories in {subject}. Use a formula to code them.")
        target[:] = as_numbers(column, subject)
    return values


@dataclass(frozen=True, eq=False)
class ArrayRecipe:
    """The columns that each part's design had."""

    terms: dict[str, tuple[str, ...]]
    labelled: frozenset[str]
    """The parts whose columns had names, which new frames are matched by."""
    constants: dict[str, float]
    """The parts that need no new design, and their values."""
    follows_role: frozenset[str]
    extras: Extras
    variables: dict[str, tuple[str, ...]]
    levels: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    given_terms: dict[str, tuple[str, ...]] | None = None
    """The columns that designs come with, if a refit after a lasso has kept only some."""
    wide: bool = False
    """Whether it keeps wide sparse designs sparse."""

    def given_names(self, part: str) -> tuple[str, ...]:
        """Of the columns that a part's design comes with."""
        return (self.given_terms or self.terms)[part]

    def kept(self, part: str, design: np.ndarray) -> np.ndarray:
        """The fitted columns of a part's design."""
        return kept_columns(design, self.given_names(part), self.terms[part])

    @property
    def column_terms(self) -> dict[str, tuple[TermName, ...]]:
        """Arrays have no formula, but a design from patsy or formulaic names its columns so."""
        return {part: _terms_from_labels(names) for part, names in self.terms.items()}

    def used_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        """None: arrays read no frame."""
        return frame.iloc[:, :0]

    def build(
        self,
        data: Any,
        *,
        offset: Offsets = None,
        exposure: RowValues = None,
        trials: RowValues = None,
        variance_weights: RowValues = None,
        limits: Mapping[str, Any] | None = None,
    ) -> Dataset:
        """New rows from a dict of designs by part or role. A lone array is the base design."""
        extras = self.extras.with_new_limits(limits).for_new_rows(
            offset=offset, exposure=exposure, trials=trials, variance_weights=variance_weights
        )
        inputs = self._inputs(data if isinstance(data, Mapping) else {"base": data})
        index = shared_index(
            {each.argument: each.data for each in inputs.values()} | extras.arguments
        )
        matrices = {part: self._conform(part, each) for part, each in inputs.items()}
        lengths = {each.argument: each.values.shape[0] for each in matrices.values()} or {
            label: len(value) for label, value in extras.arguments.items() if np.ndim(value)
        }
        if not lengths:
            raise InputError("Give at least one design, so that the number of new rows is known.")
        labels = _labels(lengths, index)
        given = extras.read(labels, None)
        rows = complete_rows(labels, missing_in(matrices) | given.gaps())
        rows = set_aside_unexposed(rows, given)
        return self.dataset(matrices, rows, given.check(rows, copy=False))

    def dataset(
        self,
        matrices: Mapping[str, Matrix],
        rows: Selection,
        extras: CheckedExtras,
        y: np.ndarray | None = None,
        responses: tuple[str, ...] = (),
    ) -> Dataset:
        """The kept rows of the designs that were given, with constants for the rest."""
        given = map_shared(lambda matrix: matrix.checked(rows), matrices)
        constants = {value: constant_design(rows.count, value) for value in self.constants.values()}
        implied = {part: constants[value] for part, value in self.constants.items()}
        empty = np.empty((rows.count, 0))
        return Dataset(
            y=y,
            designs={k: self.kept(k, given.get(k, implied.get(k, empty))) for k in self.terms},
            terms=self.terms,
            offsets=extras.total_offsets(),
            weights=extras.weights,
            trials=extras.trials,
            responses=responses,
            source_index=rows.labels,
            kept=rows.kept,
            recipe=self,
            weightless=rows.weightless,
            unexposed=rows.unexposed,
        )

    def keys_in(self, designs: Mapping[str, Any], argument: str) -> dict[str, str]:
        """The key of each part's new design: its own, or that of the role it was fitted under."""
        by_part(designs, tuple(self.terms), argument)
        return {
            part: role_of(part) if part not in designs and part in self.follows_role else part
            for part in self.terms
        }

    def _inputs(self, data: Mapping[str, Any]) -> dict[str, Input]:
        inputs = {}
        for part, key in self.keys_in(data, "The dict of new designs").items():
            if data.get(key) is not None:
                inputs[part] = Input(f"the new {key} design", data[key])
            elif part not in self.constants and self.terms[part]:
                raise InputError(
                    f"The {part} part has covariates, so new rows need a design for it. "
                    f"Pass a dict with the key {key!r}."
                )
        return inputs

    def _conform(self, part: str, given: Input) -> Matrix:
        names, data = self.given_names(part), from_other_library(given.data)
        if part in self.labelled and isinstance(data, pd.DataFrame):
            found = unique_names(map(str, data.columns))
            for name in names:
                if name not in found:
                    raise InputError(
                        f"There is no column {name!r} in {given.argument}. {suggest(name, found)}"
                    )
            if found != names:
                data = data.iloc[:, [found.index(name) for name in names]]
        given = given._replace(data=data)
        if isinstance(data, np.ndarray) and data.ndim == 2 and len(names) > MAX_COEFFICIENTS:
            # So many columns would be refused as a dense design.
            given = given._replace(data=as_csr(as_numbers(data, given.argument), given.argument))
        matrix = read_matrix(given, wide=self.wide)
        if matrix.values.shape[1] != len(names):
            raise InputError(
                f"Expected {len(names)} column{'s' * (len(names) != 1)} in {given.argument}, as in "
                f"the fit, not shape {np.shape(data)}."
            )
        return matrix


def _terms_from_labels(names: tuple[str, ...]) -> tuple[TermName, ...]:
    """Columns such as `g[T.b]:x` and `g[T.c]:x` make up the term `g:x`. Others stand alone."""
    stems = [re.sub(r"\[.*?\](?=:|\Z)", "", name, flags=re.DOTALL) for name in names]
    # A level that holds "]:" is cut short, and would be left out of its factor. Group nothing then.
    if any(stem.count("]") > stem.count("[") for stem in stems):
        stems = list(names)
    return tuple((stem,) for stem in stems)


def from_arrays(
    model: Distribution,
    y: Any,
    X: Any,
    Z: Any = None,
    *,
    dispersion: Any = None,
    tau: Any = None,
    parts: Mapping[str, Any] | None = None,
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    variance_weights: RowValues = None,
    censored: Censoring = None,
    truncated: Truncation = None,
    missing: str = "drop",
    many: bool = False,
    all_rows: bool = True,
    wide: bool = False,
) -> Dataset:
    """Check a response and designs. No intercept is added; a part with no design is constant.

    `all_rows` is false for one chunk of the data, whose weights cannot be judged alone. With
    `wide`, a wide sparse design stays sparse. With `many`, `y` only stands in for a batch's
    responses, and is left unchecked.
    """
    extras = Extras.for_model(
        model,
        weights=weights,
        offset=offset,
        exposure=exposure,
        trials=trials,
        variance_weights=variance_weights,
        censored=censored,
        truncated=truncated,
    )
    inputs = _assign_inputs(model, X, Z, dispersion, tau, parts)
    index = shared_index(
        {"y": y} | {each.argument: each.data for each in inputs.values()} | extras.arguments
    )
    response = read_matrix(Input("y", y, "y"))
    matrices = map_shared(lambda each: read_matrix(each, wide=wide), inputs)
    lengths = {each.argument: each.values.shape[0] for each in (response, *matrices.values())}
    labels = _labels(lengths, index)
    check_response_count(model, len(response.names))
    recipe = _recipe(model, matrices, parts or {}, extras)

    given = extras.read(labels, None)
    gaps = response.gaps() | missing_in(matrices) | given.gaps()
    rows = set_aside_unexposed(choose_rows(labels, gaps, given.weights, missing), given)
    names = response.names if response.labelled or model.event_shape else ("y",)
    if unexposed := unexposed_rows(rows):
        require_zeros(unexposed.select(response.values), names, unexposed, given)
    require_exposed(rows)
    checked = given.check(rows, copy=False)
    kept_y = rows.select(response.values).reshape(rows.count, *model.event_shape)
    check_limits(model, checked.limits, rows)
    if not many:
        kept_y = checked_responses(model, kept_y, checked.trials, checked.limits, names, rows)
    notes = doubt_offsets(model, checked.offsets, kept_y, checked.weights)
    notes += doubt_exposure(model, exposure is not None)
    notes += doubt_weights(WeightTotals().including(checked.weights)) if all_rows else []
    if all_rows and not many:
        notes += judge_limits(model, kept_y, checked.limits)
    return replace(recipe.dataset(matrices, rows, checked, kept_y, names), notes=warned(notes))


def _assign_inputs(
    model: Distribution, X: Any, Z: Any, dispersion: Any, tau: Any, overrides: Any
) -> dict[str, Input]:
    """The input of each part that has one."""
    lacks_zero = not with_role(model.parts, "zero")
    if Z is not None and lacks_zero and read_matrix(Input("Z", Z)).constant() is not None:
        Z = None
    arguments = {
        "base": Input("X", X, "x"),
        "zero": Input("Z", Z, "z"),
        "dispersion": Input("dispersion=", dispersion, "d"),
        "tau": Input("tau=", tau, "t"),
    }
    by_role = {
        role: (each.argument, None if each.data is None else each)
        for role, each in arguments.items()
    }
    if isinstance(overrides, Mapping):
        overrides = {
            key: Input(f"parts[{key!r}]", data, "z" if role_of(str(key)) == "zero" else "x")
            for key, data in overrides.items()
            if data is not None
        }
    assigned = assign(model, by_role, overrides)
    return {part: each for part, each in assigned.items() if each is not None}


def _recipe(
    model: Distribution, matrices: Mapping[str, Matrix], overrides: Mapping, extras: Extras
) -> ArrayRecipe:
    terms = {
        part: matrices[part].names if part in matrices else ("Intercept",) for part in model.parts
    }
    wide = any(is_sparse(matrix.values) for matrix in matrices.values())
    widest = max(terms, key=lambda part: len(terms[part]))
    check_coefficients(
        sum(map(len, terms.values())),
        f"The design of the {widest} part has {len(terms[widest]):,} columns.",
        wide=wide,
    )
    constants = {part: matrices[part].constant() if part in matrices else 1.0 for part in terms}
    own = {part for part in terms if part in overrides}
    return ArrayRecipe(
        terms=terms,
        labelled=frozenset(part for part, matrix in matrices.items() if matrix.labelled),
        constants={part: value for part, value in constants.items() if value is not None},
        follows_role=frozenset(part for part in terms if not {part, role_of(part)} & own),
        extras=extras.remembered(),
        variables=dict.fromkeys(terms, ()),
        wide=wide,
    )


def _labels(lengths: Mapping[str, int], index: pd.Index | None) -> pd.Index:
    first, count = next(iter(lengths.items()))
    for argument, length in lengths.items():
        check_length(length, count, argument, first)
    return index if index is not None and len(index) == count else pd.RangeIndex(count)
