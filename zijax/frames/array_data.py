"""Arrays, as a dataset. Clean float64 input is checked in one pass and never copied."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zijax.errors import DataWarning, InputError, suggest, warn
from zijax.families.base import Distribution, role_of
from zijax.frames.columns import as_numbers
from zijax.frames.dataset import Dataset, constant_design, map_shared
from zijax.frames.extras import Extras
from zijax.frames.layouts import unique_names
from zijax.frames.limits import check_coefficients, check_memory
from zijax.frames.responses import check_response_count, check_support, doubt_offsets
from zijax.frames.roles import assign, by_part, with_role
from zijax.frames.rows import (
    Rows,
    all_finite,
    check_length,
    choose_rows,
    complete_rows,
    shared_index,
)
from zijax.frames.tables import from_other_library


class _Input(NamedTuple):
    """An array as it was given, and how messages refer to it."""

    argument: str
    data: Any
    prefix: str = "x"


class _Matrix(NamedTuple):
    argument: str
    values: np.ndarray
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
        absent = np.isnan(self.values)
        return {self.subject(j): absent[:, j] for j in np.flatnonzero(absent.any(axis=0)).tolist()}

    def checked(self, rows: Rows) -> np.ndarray:
        values = rows.select(self.values)
        if not self.finite and not all_finite(values):
            column = int(np.argwhere(~np.isfinite(values))[0, 1])
            rows.require_finite(values[:, column], self.subject(column))
        return values

    def constant(self) -> float | None:
        """The value of a single constant column."""
        values = self.values
        if values.shape[1] == 1 and len(values) and (values[:64] == values[0]).all():
            return float(values[0, 0]) if (values == values[0]).all() else None
        return None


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

    def build(
        self, data: Any, *, offset: Any = None, exposure: Any = None, trials: Any = None
    ) -> Dataset:
        """New rows from a dict of designs by part or role. A lone array is the base design."""
        extras = self.extras.for_new_rows(offset=offset, exposure=exposure, trials=trials)
        inputs = self._inputs(data if isinstance(data, Mapping) else {"base": data})
        index = shared_index(
            {each.argument: each.data for each in inputs.values()} | extras.arguments
        )
        matrices = {part: self._conform(part, each) for part, each in inputs.items()}
        lengths = {each.argument: len(each.values) for each in matrices.values()} or {
            label: len(value) for label, value in extras.arguments.items() if np.ndim(value)
        }
        if not lengths:
            raise InputError("Give at least one design, so that the number of new rows is known.")
        labels = _labels(lengths, index)
        given = extras.read(labels, None)
        rows = complete_rows(labels, _gaps(matrices) | given.gaps())
        checked = given.check(rows, copy=False)
        return Dataset(
            y=None,
            designs=self.designs(matrices, rows),
            terms=self.terms,
            offsets=checked.total_offsets(),
            weights=None,
            trials=checked.trials,
            responses=(),
            source_index=labels,
            kept=rows.kept,
            recipe=self,
        )

    def designs(self, matrices: Mapping[str, _Matrix], rows: Rows) -> dict[str, np.ndarray]:
        """The kept rows of the designs that were given, and constants for the rest."""
        given = map_shared(lambda matrix: matrix.checked(rows), matrices)
        constants = {value: constant_design(rows.count, value) for value in self.constants.values()}
        implied = {part: constants[value] for part, value in self.constants.items()}
        empty = np.empty((rows.count, 0))
        return {part: given.get(part, implied.get(part, empty)) for part in self.terms}

    def _inputs(self, data: Mapping[str, Any]) -> dict[str, _Input]:
        by_part(data, tuple(self.terms), "The dict of new designs")
        inputs = {}
        for part in self.terms:
            key = role_of(part) if part not in data and part in self.follows_role else part
            if data.get(key) is not None:
                inputs[part] = _Input(f"the new {key} design", data[key])
            elif part not in self.constants and self.terms[part]:
                raise InputError(
                    f"The {part} part has covariates, so new rows need a design for it. "
                    f"Pass a dict with the key {key!r}."
                )
        return inputs

    def _conform(self, part: str, given: _Input) -> _Matrix:
        names, data = self.terms[part], from_other_library(given.data)
        if part in self.labelled and isinstance(data, pd.DataFrame):
            found = unique_names(map(str, data.columns))
            for name in names:
                if name not in found:
                    raise InputError(
                        f"There is no column {name!r} in {given.argument}. {suggest(name, found)}"
                    )
            if found != names:
                data = data.iloc[:, [found.index(name) for name in names]]
        matrix = _read(given._replace(data=data))
        if matrix.values.shape[1] != len(names):
            raise InputError(
                f"Expected {len(names)} column{'s' * (len(names) != 1)} in {given.argument}, as in "
                f"the fit, not shape {np.shape(data)}."
            )
        return matrix


def from_arrays(
    model: Distribution,
    y: Any,
    X: Any,
    Z: Any = None,
    *,
    dispersion: Any = None,
    tau: Any = None,
    parts: Mapping[str, Any] | None = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    missing: str = "drop",
) -> Dataset:
    """Check a response and designs. No intercept is added; a part with no design is constant."""
    extras = Extras.for_model(
        model, weights=weights, offset=offset, exposure=exposure, trials=trials
    )
    inputs = _assign_inputs(model, X, Z, dispersion, tau, parts)
    index = shared_index(
        {"y": y} | {each.argument: each.data for each in inputs.values()} | extras.arguments
    )
    response = _read(_Input("y", y, "y"))
    matrices = map_shared(_read, inputs)
    lengths = {each.argument: len(each.values) for each in (response, *matrices.values())}
    labels = _labels(lengths, index)
    check_response_count(model, len(response.names))
    recipe = _recipe(model, matrices, parts or {}, extras)

    given = extras.read(labels, None)
    gaps = response.gaps() | _gaps(matrices) | given.gaps()
    rows = choose_rows(labels, gaps, given.weights, missing)
    checked = given.check(rows, copy=False)
    kept_y = rows.select(response.values).reshape(rows.count, *model.event_shape)
    names = response.names if response.labelled or model.event_shape else ("y",)
    check_support(model, kept_y, checked.trials, names, rows)
    dataset = Dataset(
        y=kept_y,
        designs=recipe.designs(matrices, rows),
        terms=recipe.terms,
        offsets=checked.total_offsets(),
        weights=checked.weights,
        trials=checked.trials,
        responses=names,
        source_index=labels,
        kept=rows.kept,
        recipe=recipe,
        notes=tuple(dict.fromkeys(doubt_offsets(model, checked.offsets, kept_y, checked.weights))),
        weightless=rows.weightless,
    )
    for note in dataset.notes:
        warn(note, DataWarning)
    return dataset


def _assign_inputs(
    model: Distribution, X: Any, Z: Any, dispersion: Any, tau: Any, overrides: Any
) -> dict[str, _Input]:
    """The input of each part that has one."""
    lacks_zero = not with_role(model.parts, "zero")
    if Z is not None and lacks_zero and _read(_Input("Z", Z)).constant() is not None:
        Z = None
    arguments = {
        "base": _Input("X", X, "x"),
        "zero": _Input("Z", Z, "z"),
        "dispersion": _Input("dispersion=", dispersion, "d"),
        "tau": _Input("tau=", tau, "t"),
    }
    by_role = {
        role: (each.argument, None if each.data is None else each)
        for role, each in arguments.items()
    }
    if isinstance(overrides, Mapping):
        overrides = {
            key: _Input(f"parts[{key!r}]", data, "z" if role_of(str(key)) == "zero" else "x")
            for key, data in overrides.items()
            if data is not None
        }
    assigned = assign(model, by_role, overrides)
    return {part: each for part, each in assigned.items() if each is not None}


def _recipe(
    model: Distribution, matrices: Mapping[str, _Matrix], overrides: Mapping, extras: Extras
) -> ArrayRecipe:
    terms = {
        part: matrices[part].names if part in matrices else ("Intercept",) for part in model.parts
    }
    widest = max(terms, key=lambda part: len(terms[part]))
    check_coefficients(
        sum(map(len, terms.values())),
        f"The design of the {widest} part has {len(terms[widest]):,} columns.",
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
    )


def _labels(lengths: Mapping[str, int], index: pd.Index | None) -> pd.Index:
    first, count = next(iter(lengths.items()))
    for argument, length in lengths.items():
        check_length(length, count, argument, first)
    return index if index is not None and len(index) == count else pd.RangeIndex(count)


def _gaps(matrices: Mapping[str, _Matrix]) -> dict[str, np.ndarray]:
    found = map_shared(_Matrix.gaps, matrices)
    return {subject: gap for gaps in found.values() for subject, gap in gaps.items()}


def _read(given: _Input) -> _Matrix:
    argument, data, names = given.argument, from_other_library(given.data), None
    if isinstance(data, str):
        raise InputError(f"Expected an array for {argument}, not {data!r}. Formulas need a frame.")
    if len(shape := getattr(data, "shape", ())) == 2 and argument != "y":
        cause = f"The shape of {argument} is {tuple(shape)}, as rows and columns."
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
    return _Matrix(argument, values, names or numbered, bool(names), all_finite(values))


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
