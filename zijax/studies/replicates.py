"""A study's replicates at one point and size, as frames and as jobs for the batch engine."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.frames.formulas import split_formula
from zijax.models.base import Model
from zijax.running.batches import Job
from zijax.running.specification import ROW_KEYWORDS
from zijax.studies.simulation import Truth, draw_responses, simulation_job
from zijax.studies.specification import Candidate, Generator

NO_DESIGN = {"": [0]}
"""Stands for the design of a model that has no covariates."""


class Stack(NamedTuple):
    """Some replicates of one size, end to end in one frame."""

    table: pd.DataFrame
    size: int

    @property
    def fits(self) -> int:
        return len(self.table) // self.size

    def frame(self, fit: int) -> pd.DataFrame:
        """One replicate, as a copy that its user may change."""
        rows = self.table.iloc[fit * self.size : (fit + 1) * self.size]
        return rows.reset_index(drop=True).copy()

    def numeric_columns(self) -> dict[str, np.ndarray]:
        """(fits, size) for each column of numbers or flags."""
        columns = {}
        for name, column in self.table.items():
            if column.dtype.kind in "biuf":
                is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind != "f"
                values = column.to_numpy() if is_plain else column.to_numpy(float, na_value=np.nan)
                columns[str(name)] = values.reshape(self.fits, self.size)
        return columns


def response_names(formula: str, model: Model) -> tuple[str, ...]:
    """The columns on the left of the formula, or else `y`, or `y0`, `y1` and so on."""
    count = model.event_shape[0] if model.event_shape else 1
    given = split_formula(formula).responses
    if len(given) == count and not any(each.is_code for each in given):
        return tuple(each.text for each in given)
    return tuple(f"y{number}" for number in range(count)) if model.event_shape else ("y",)


class Replicates(abc.ABC):
    """Where one cell's data come from."""

    size: int
    responses: Sequence[str]
    columns: int
    """About how many a replicate's frame has."""
    has_learnt_rows: bool
    """Whether each replicate has just the covariates from which the formulas were learnt."""
    pilot: str = ""
    """A digest of the first data, if the user's code draws them."""

    @abc.abstractmethod
    def stack(self, numbers: np.ndarray) -> Stack:
        """The data of some replicates."""

    @abc.abstractmethod
    def jobs(self, each: Candidate, numbers: np.ndarray, stack: Callable[[], Stack]) -> list[Job]:
        """Fits of a model to some replicates. Each job's `fits` sort as their numbers do."""

    def frame(self, number: int) -> pd.DataFrame:
        """The data of one replicate, long after they were fitted."""
        return self.stack(np.array([number])).frame(0)


def array_columns(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Each argument that is an array over the rows, by the name of a column to hold it."""
    given = {}
    for name in ROW_KEYWORDS:
        if isinstance(value := keywords.get(name), Mapping):
            given |= {f"{name}_{key}": each for key, each in value.items()}
        else:
            given[name] = value
    return {name: np.asarray(each) for name, each in given.items() if np.ndim(each)}


class ModelReplicates(Replicates):
    """Responses from one of our models. The engine draws them on the device, as it needs them."""

    def __init__(self, generator: Generator, truth: Truth, size: int, length: int) -> None:
        dataset = generator.dataset
        assert dataset.frame is not None
        self._generator, self._truth, self._length = generator, truth, length
        self._design = dataset.frame.drop(columns=list(NO_DESIGN), errors="ignore")
        self._arrays = {k: v[dataset.kept] for k, v in array_columns(generator.keywords).items()}
        self.responses = response_names(generator.keywords["formula"], generator.model)
        self.size, self.columns = size, self._design.shape[1] + len(self.responses)
        self.has_learnt_rows = size == dataset.size and not truth.resample

    def stack(self, numbers: np.ndarray) -> Stack:
        recipe: Any = self._generator.dataset.recipe
        read = {*recipe.covariates, *recipe.extras.columns}
        for name in read & {*self.responses, *self._arrays}:
            raise InputError(
                f"A replicate's data need the name {name!r}, which is a column of the model. "
                "Rename that column, or name the response on the left of the formula."
            )
        y, rows = (
            each[:, : self.size] for each in draw_responses(self._truth, self._length, numbers)
        )
        y, rows = y.reshape(rows.size, -1), rows.ravel()
        if self._generator.model.discrete and (np.abs(y) < 2**53).all():
            y = y.astype(np.int64)
        added = {name: each[rows] for name, each in self._arrays.items()}
        added |= dict(zip(self.responses, y.T, strict=True))
        return Stack(self._design.take(rows).reset_index(drop=True).assign(**added), self.size)

    def jobs(self, each: Candidate, numbers: np.ndarray, stack: Callable[[], Stack]) -> list[Job]:
        shape = {"size": self.size, "length": self._length}
        arguments = self._truth, each.dataset, each.options, numbers
        return [simulation_job(*arguments, weigh=each.weigh, **shape)]
