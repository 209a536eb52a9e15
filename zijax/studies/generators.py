"""Replicates from the user's own generator."""

import functools
import hashlib
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from zijax.engine.problem import Problem
from zijax.errors import InputError
from zijax.frames.categories import observed_levels
from zijax.frames.censoring import check_limits
from zijax.frames.dataset import Dataset
from zijax.frames.extras import Forgotten
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.rows import Selection
from zijax.frames.tables import as_frame, from_other_library
from zijax.models.base import Model
from zijax.models.limited import as_recorded, limits_in
from zijax.running.batch_sources import PerFit, SameRows, SplitRows
from zijax.running.batches import Job
from zijax.running.programs import in_float64
from zijax.studies.device import (
    TRACING_ERRORS,
    OnDevice,
    block_length,
    in_blocks,
    not_traceable,
    vectorised,
)
from zijax.studies.labels import Label, NamedValues
from zijax.studies.replicates import Replicates, Stack
from zijax.studies.simulation import reweigh
from zijax.studies.specification import Candidate

# The first replicates stand for a design. They are enough to show every level and place the knots.
_PILOT_ROWS, _MOST_PILOTS = 2000, 100
_TYPICAL_COLUMNS = 4  # What a generator is taken to return, before it has been called.
_SAME_COLUMNS = "The generator must return the same columns in every replicate."


def further_arguments(function: Any) -> tuple[str, ...]:
    """The names of a generator's arguments, after the source of randomness and the size."""
    if not callable(function):
        raise InputError(f"generator= takes a function, not {type(function).__name__}.")
    try:
        signature = inspect.signature(function)
    except ValueError:
        return ()
    try:
        first = signature.bind_partial(None, None).arguments
    except TypeError:
        raise InputError("generator= takes a function of (rng, size), or of (key, size).") from None
    return tuple(name for name in signature.parameters if name not in first)


def stated_by_term(params: Any) -> tuple[list[Label], np.ndarray]:
    """The names and values of `params=`, which a generator needs before any term is known."""
    if isinstance(params, pd.Series) and params.index.nlevels == 2:
        params = {part: params.xs(part) for part in params.index.unique(0)}
    if not isinstance(params, Mapping) or not all(
        isinstance(each, Mapping | pd.Series) for each in params.values()
    ):
        raise InputError(
            "A generator that takes params needs params= by term, as in "
            '{"base": {"Intercept": 1, "x": 0.5}}.'
        )
    named = {(part, term): each for part, own in params.items() for term, each in own.items()}
    try:
        return list(named), np.array(list(named.values()), float)
    except (TypeError, ValueError):
        raise InputError("params= must be numeric.") from None


def frame_digest(frame: pd.DataFrame) -> str:
    """Single precision forgives the last digits, in which two machines may differ."""
    found = hashlib.sha256(str(list(frame.columns)).encode())
    for _, column in frame.items():
        if column.dtype.kind in "biuf":
            with np.errstate(over="ignore"):
                found.update(column.to_numpy(float, na_value=np.nan).astype(np.float32).tobytes())
        else:
            found.update(str(column.tolist()).encode())
    return found.hexdigest()


def _require_keyed(draw: Callable, values: np.ndarray) -> None:
    """NumPy's draws would be compiled in as constants, the same in every replicate."""

    def traced() -> tuple[Any, ...]:
        # A new function each time, since JAX remembers the trace of one that it has seen.
        program = jax.make_jaxpr(lambda *given: draw(*given))(np.uint32(0), values)
        return str(program), *(np.asarray(each).tobytes() for each in program.consts)

    try:
        is_repeatable = traced() == traced()
    except TRACING_ERRORS as error:
        raise not_traceable("A generator marked on_device", error) from error
    if not is_repeatable:
        raise InputError("A generator marked on_device must draw only from its key.")


class OwnGenerator:
    """The user's function, and what it is given at every point and size."""

    def __init__(
        self,
        function: Callable,
        design: pd.DataFrame | None,
        responses: Sequence[str],
        labels: Sequence[Label],
        seed: int,
    ) -> None:
        self.function, self.responses, self._labels, self._seed = function, responses, labels, seed
        self._asked, self._programs = further_arguments(function), {}
        if design is None and "design" in self._asked:
            raise InputError("The generator takes a design, so give the study one.")
        self.design = None if design is None else design.drop(columns=responses, errors="ignore")

    def design_rows(self, size: int, fits: int = 1) -> pd.DataFrame:
        """The design's rows in order, for some replicates end to end."""
        if self.design is None:
            return pd.DataFrame(index=pd.RangeIndex(size * fits))
        if not len(self.design):
            raise InputError("The design has no rows.")
        rows = np.tile(np.arange(size) % len(self.design), fits)
        return self.design.take(rows).reset_index(drop=True)

    def _call(self, random: Any, size: int, values: Any, settings: Mapping[str, Any]) -> Any:
        keywords = dict(settings)
        if "params" in self._asked:
            keywords["params"] = NamedValues(self._labels, values)
        if "design" in self._asked:
            rows = self.design_rows(size)
            if isinstance(self.function, OnDevice):
                rows = {
                    k: jnp.asarray(v[0]) for k, v in Stack(rows, size).numeric_columns().items()
                }
            keywords["design"] = rows
        return self.function(random, size, **keywords)

    def _columns(self, drawn: Any, size: int) -> Any:
        """A frame or a dict. Anything else is taken as the responses."""
        if not isinstance(drawn, Mapping | pd.DataFrame):
            values = drawn if isinstance(drawn, jax.Array) else np.asarray(drawn)
            count = len(self.responses)
            if values.shape != (size, count) and (count > 1 or values.shape != (size,)):
                raise InputError(
                    f"The generator must return {size:,} responses, a frame or a dict of columns, "
                    f"and not {type(drawn).__name__} of shape {values.shape}."
                )
            return dict(zip(self.responses, values.reshape(size, count).T, strict=True))
        for name, column in drawn.items():
            if (shape := np.shape(column)) != (size,):
                raise InputError(
                    f"The generator's column {name!r} has shape {shape}, not ({size},)."
                )
        for name in (name for name in self.responses if name not in drawn):
            raise InputError(
                f"The generator returns {list(drawn)}, and not the response {name!r}. Name the "
                "response on the left of the formula."
            )
        return drawn

    def _on_host(self, numbers: np.ndarray, size: int, *point: Any) -> pd.DataFrame:
        frames = []
        for number in numbers.tolist():
            try:
                drawn = self._call(np.random.default_rng([self._seed, number]), size, *point)
            except Exception as error:
                error.add_note(
                    f"The study's generator raised this in replicate {number}, given a NumPy "
                    "generator. A function of a JAX key needs zijax.studies.on_device."
                )
                raise
            frames.append(as_frame(self._columns(from_other_library(drawn), size)))
            if set(frames[-1].columns) != set(frames[0].columns):
                raise InputError(_SAME_COLUMNS)
        return pd.concat(frames, ignore_index=True)

    @in_float64
    def _on_device(
        self, numbers: np.ndarray, size: int, values: np.ndarray, settings: Mapping[str, Any]
    ) -> pd.DataFrame:
        def one(number: Any, values: Any) -> dict[str, Any]:
            key = jax.random.fold_in(jax.random.key(self._seed, impl="threefry2x32"), number)
            return dict(self._columns(self._call(key, size, values, settings), size))

        if (key := (size, *settings.values())) not in self._programs:
            _require_keyed(one, values)
            self._programs[key] = vectorised(one, np.uint32(0), values)
        program, length = self._programs[key], block_length(size * _TYPICAL_COLUMNS)
        drawn = in_blocks(lambda block: program(block, values), numbers.astype(np.uint32), length)
        return pd.DataFrame({name: each.ravel() for name, each in drawn.items()})

    def draw(self, numbers: np.ndarray, size: int, *point: Any) -> pd.DataFrame:
        """The columns that it draws, at a point's true values and settings."""
        method = self._on_device if isinstance(self.function, OnDevice) else self._on_host
        return method(numbers, size, *point)


class OwnReplicates(Replicates):
    """The generator's columns, beside those of the design. Ours are fitted as a batch is."""

    def __init__(
        self, generator: OwnGenerator, size: int, values: np.ndarray, settings: Mapping[str, Any]
    ) -> None:
        self._generator, self.size, self._point = generator, size, (values, settings)
        first = generator.draw(np.array([0]), size, values, settings)
        self.pilot, self._names = frame_digest(first), set(first.columns)
        if frame_digest(self._drawn(np.array([0]))) != self.pilot:
            raise InputError(
                "The generator gave two different data sets from one seed. Draw only from the "
                "random generator that it is given."
            )
        self.responses = generator.responses
        self._shared = self._names == set(self.responses)
        self.has_learnt_rows = self._shared and len(self.covariates()) == size
        self.columns = len({*first.columns, *generator.design_rows(size).columns})

    def _drawn(self, numbers: np.ndarray) -> pd.DataFrame:
        drawn = self._generator.draw(numbers, self.size, *self._point)
        if set(drawn.columns) != self._names:
            raise InputError(_SAME_COLUMNS)
        return drawn

    def covariates(self) -> pd.DataFrame:
        """Rows from which a formula learns its levels and transforms."""
        if self._shared:
            design = self._generator.design
            return self._generator.design_rows(self.size) if design is None else design
        count = min(math.ceil(_PILOT_ROWS / self.size), _MOST_PILOTS)
        return self.stack(np.arange(count)).table.drop(columns=list(self._generator.responses))

    def require_references(self, stated: Dataset) -> None:
        """Refuse a size at which the stated terms would be measured from another level."""
        if self._shared or (design := self._generator.design) is None:
            return
        for name, levels in stated.recipe.levels.items():
            if name in design and name not in self._names:
                first = observed_levels(pd.Series(design[name]).dropna())[0]
                if first not in levels:
                    raise InputError(
                        f"The complete rows among the design's first {self.size:,} lack the level "
                        f"{first!r} of {name!r}, from which the true values are measured. Put such "
                        "rows earlier in the design, or make another level the first."
                    )

    def stack(self, numbers: np.ndarray) -> Stack:
        drawn = self._drawn(numbers)
        fixed = self._generator.design_rows(self.size, len(numbers))
        fixed = fixed.drop(columns=drawn.columns, errors="ignore")
        return Stack(pd.concat([fixed, drawn], axis=1), self.size)

    def frame(self, number: int) -> pd.DataFrame:
        if frame_digest(self._drawn(np.array([0]))) != self.pilot:
            raise InputError("The generator no longer gives the data that it gave in the study.")
        return super().frame(number)

    def jobs(self, each: Candidate, numbers: np.ndarray, stack: Callable[[], Stack]) -> list[Job]:
        table, fits = stack().table, len(numbers)
        try:
            y = table[list(self._generator.responses)].to_numpy(float, na_value=np.nan, copy=True)
        except (TypeError, ValueError):
            raise InputError("The generator's responses must be numbers.") from None
        y = y.reshape(fits, self.size, *each.model.event_shape)
        if self._shared:
            rows = _first_rows(each.dataset, self.size)
            source, size = SameRows(rows, PerFit(y)), rows.size
        else:
            source, size = _own_rows(each.model, each.dataset, table, y), self.size
        jobs = source.jobs(each.options)
        if each.weigh is None:
            return jobs
        loaders = [functools.partial(_weighed, each.weigh, size, job.load) for job in jobs]
        return [
            job._replace(load=load, example=load(job.fits[:1]))
            for job, load in zip(jobs, loaders, strict=True)
        ]


@in_float64
def _weighed(weigh: Callable, size: int, load: Callable, fits: np.ndarray) -> Problem:
    block = load(fits)
    return replace(block, weights=reweigh(weigh, size, block.y, block.weights))


def _first_rows(design: Dataset, size: int) -> Dataset:
    """The design's rows in order. Those that it does not keep have their place among them."""
    rows = np.arange(size) % len(design.kept)
    if not (kept := design.kept[rows]).any():
        raise InputError(f"None of the design's first {size:,} rows can be fitted.")
    return replace(
        design.take((np.cumsum(design.kept) - 1)[rows[kept]]),
        source_index=pd.RangeIndex(size),
        kept=kept,
        unexposed=None if design.unexposed is None else design.unexposed[rows],
    )


def _own_rows(model: Model, pilot: Dataset, table: pd.DataFrame, y: np.ndarray) -> SplitRows:
    """Replicates with covariates of their own, read as new rows of the pilot's formula.

    A row that cannot be used stays with no weight, so that every replicate has one shape.
    """
    recipe, (fits, size) = pilot.recipe, y.shape[:2]
    assert isinstance(recipe, FormulaRecipe)
    if Forgotten.ARRAY in (recipe.weights, *recipe.extras.arguments.values()):
        raise InputError(
            "The generator draws covariates, so give weights, offsets, exposure, trials and limits "
            "as the names of columns, and not as arrays."
        )
    built = recipe.forgetting_levels().build(table, limits={})
    given = table[recipe.weights] if isinstance(recipe.weights, str) else recipe.weights or 1.0
    weights = np.where(built.kept, np.nan_to_num(np.asarray(given, float)), 0)
    y = y.reshape(len(table), *y.shape[2:])
    check_limits(model, limits_in(built.offsets), Selection(built.index))
    if built.unexposed is not None:  # A response there is impossible, which makes its fit invalid.
        weights[built.unexposed & (np.abs(y) > 0).reshape(len(y), -1).any(axis=1)] = -1
    whole = replace(built, frame=None).take((np.cumsum(built.kept) - 1).clip(0))
    y = as_recorded(y, limits_in(whole.offsets))
    codes, keys = np.repeat(np.arange(fits), size), pd.RangeIndex(fits)
    return SplitRows(replace(whole, weights=weights), y[None], codes, keys, np.zeros(fits, int))
