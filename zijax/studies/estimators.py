"""The user's estimator, on the host or on the device, with its failures kept as data."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from tqdm import tqdm

from zijax.engine.batch import Outcome
from zijax.engine.status import Status, reached_maximum
from zijax.errors import InputError
from zijax.frames.expressions import columns_of
from zijax.frames.extras import Extras
from zijax.frames.recipe import FormulaRecipe
from zijax.running.programs import in_float64
from zijax.studies.device import (
    TRACING_ERRORS,
    OnDevice,
    block_length,
    in_blocks,
    not_traceable,
    vectorised,
)
from zijax.studies.matching import Matcher
from zijax.studies.replicates import Stack
from zijax.studies.returns import Returned, ReturnError, describe, read_returned
from zijax.studies.specification import Candidate
from zijax.studies.targets import entangled

_UNCONVERGED = ("ConvergenceWarning", "PerfectSeparationWarning")  # statsmodels', scikit-learn's.


class Reports(NamedTuple):
    """An estimator's answers for some replicates, by parameter and then by estimand."""

    params: Float[np.ndarray, "fits p"]
    bse: Float[np.ndarray, "fits p"]
    absent: Bool[np.ndarray, "fits p"]
    covariance: Float[np.ndarray, "fits p p"] | None
    status: Int[np.ndarray, " fits"]
    llf: Float[np.ndarray, " fits"]
    messages: np.ndarray
    """The text of each replicate's exception or first warning, or an empty one."""

    @classmethod
    def blank(cls, fits: int, width: int, *, with_covariance: bool) -> "Reports":
        """As if every fit had failed."""
        return cls(
            np.full((fits, width), np.nan),
            np.full((fits, width), np.nan),
            np.ones((fits, width), bool),
            np.full((fits, width, width), np.nan) if with_covariance else None,
            np.full(fits, Status.INVALID.code, np.int32),
            np.full(fits, np.nan),
            np.full(fits, "", object),
        )

    def record(self, fits: slice, places: np.ndarray, returned: Returned) -> None:
        """Put some fits' answers in their places."""
        kept = np.flatnonzero(places >= 0)
        values, errors, places = (
            returned.values[..., kept],
            returned.errors[..., kept],
            places[kept],
        )
        finite = np.isfinite(values)
        sound = finite & np.isfinite(errors) & reached_maximum(returned.status)
        self.params[fits, places], self.absent[fits, places] = values, False
        self.bse[fits, places] = np.where(sound, errors, np.nan)
        self.status[fits] = np.where(finite.any(axis=-1), returned.status.code, Status.INVALID.code)
        self.llf[fits] = returned.llf
        if self.covariance is not None and returned.covariance is not None:
            among = returned.covariance[..., kept[:, None], kept]
            self.covariance[fits, places[:, None], places] = among

    def outcome(self, width: int, size: int) -> Outcome:
        """Of the first `width` columns. What was not returned is flagged as aliased."""
        fits = len(self.status)
        params, bse, absent = (each[:, :width] for each in self[:3])
        others = np.zeros(fits, np.int32), np.full(fits, float(size)), absent, np.full(fits, np.nan)
        fields: Any = params, bse, self.llf, self.status, *others
        return Outcome(*fields)


def attempt(function: Callable, given: Any, **reading: bool) -> tuple[Returned | None, str]:
    """What a function returns, or None if it fails; and its exception or first warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        # These are about the code, and not about a fit.
        for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)
        try:
            answer = function(given)
            if answer is None or (isinstance(answer, float) and np.isnan(answer)):
                return None, f"It returned {answer}."
            returned = read_returned(answer, **reading)
        except ReturnError:
            raise
        except Exception as error:
            return None, describe(error)
    doubts = [each for each in caught if each.category.__name__ in _UNCONVERGED]
    if doubts and returned.model is None:
        returned = returned._replace(status=Status.MAX_STEPS)
    first: Any = next((each.message for each in (*doubts, *caught)), None)
    return returned, "" if first is None else describe(first)


class Estimator:
    """One of the user's functions. Any program that it compiles serves one study only."""

    def __init__(self, function: Callable, terms: Any) -> None:
        if not callable(function):
            raise InputError(f'"estimator" takes a function, not {type(function).__name__}.')
        self.function, self.terms = function, terms
        self._programs: dict[Any, tuple[Callable, Returned]] = {}

    def _compiled(self, columns: dict[str, np.ndarray]) -> tuple[Callable, Returned]:
        """The program for a block, and what one replicate returns, for its names."""
        example, seen = {name: each[0] for name, each in columns.items()}, []
        key = tuple((name, each.shape, each.dtype) for name, each in example.items())

        def one(data: dict[str, Any]) -> tuple[Any, ...]:
            seen.append(found := read_returned(self.function(data)))
            matrix = None if found.covariance is None else jnp.asarray(found.covariance)
            return jnp.asarray(found.values), jnp.asarray(found.errors), matrix

        if key not in self._programs:
            try:
                program = vectorised(one, example)
            except TRACING_ERRORS as error:
                raise not_traceable("An estimator marked on_device", error) from error
            except KeyError as error:
                raise InputError(
                    f"It raised KeyError({error}). On the device it gets only the numeric "
                    f"columns, which are {list(example)}."
                ) from error
            blank = np.zeros(len(seen[0].values))
            self._programs[key] = program, Returned(seen[0].names, blank, blank)
        return self._programs[key]

    @in_float64
    def _on_device(self, stack: Stack, matcher: Matcher, reports: Reports) -> None:
        program, form = self._compiled(columns := stack.numeric_columns())
        places = matcher.places(form)
        values, errors, matrix = in_blocks(
            program, columns, block_length(stack.size * len(columns))
        )
        reports.record(slice(None), places, Returned(form.names, values, errors, matrix))

    def run(self, stack: Stack, matcher: Matcher, reports: Reports, bar: tqdm) -> None:
        """Fill in the reports for a stack of replicates."""
        if isinstance(self.function, OnDevice):
            self._on_device(stack, matcher, reports)
            bar.update(stack.fits)
            return
        wanted = reports.covariance is not None
        for fit in range(stack.fits):
            returned, message = attempt(self.function, stack.frame(fit), with_covariance=wanted)
            reports.messages[fit] = message
            if returned is not None:
                reports.record(slice(fit, fit + 1), matcher.places(returned), returned)
            bar.update()


def _crossed_factors(recipe: FormulaRecipe) -> set[tuple[str, ...]]:
    """The columns with levels that each term reads."""
    terms = (term for layout in recipe.layouts.values() for term in layout.side.terms)
    read = (columns_of(recipe.learnt[factor].expression for factor in term) for term in terms)
    return {tuple(name for name in names if name in recipe.levels) for names in read} - {()}


def blank_shifted_terms(
    candidate: Candidate, stack: Stack, responses: Sequence[str], reports: Reports
) -> None:
    """No estimate of a term that needs a level, or a cell of an interaction, that the rows lack."""
    recipe, whole, table = candidate.dataset.recipe, candidate.dataset.frame, stack.table
    assert isinstance(recipe, FormulaRecipe) and whole is not None
    if not (crossed := _crossed_factors(recipe)):
        return
    read = [name for name in (*responses, *recipe.covariates) if name in table]
    complete = np.asarray(table[read].notna().all(axis=1)).reshape(stack.fits, -1)
    short = np.zeros(stack.fits, bool)
    for names in map(list, crossed):
        cells = table.groupby(names, observed=True, sort=False, dropna=False).ngroup()
        codes = np.where(complete, cells.to_numpy().reshape(complete.shape), -1)
        seen = np.diff(np.sort(codes, axis=1), prepend=-1, axis=1) > 0
        short |= seen.sum(axis=1) < len(whole[names].drop_duplicates())
    extras = Extras(recipe.extras.parts, False, {})
    plain = replace(recipe.across_all_rows(), groups=(), extras=extras)
    for fit in np.flatnonzero(short & complete.any(axis=1)).tolist():
        designs, first = plain.build(stack.frame(fit).loc[complete[fit]]).designs, 0
        for part, aliased in candidate.aliased.items():
            if len(free := np.flatnonzero(~aliased)):
                reports.bse[fit, first + free[entangled(designs[part][:, free])]] = np.nan
            first += len(aliased)
