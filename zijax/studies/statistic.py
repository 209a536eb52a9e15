"""The user's statistic, of a fit and of each of its bootstrap replicates."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from zijax.engine.batch import Outcome
from zijax.engine.status import Status
from zijax.errors import InputError
from zijax.fitting.many.members import fitted_in_batch
from zijax.frames.dataset import Dataset
from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted, index_of
from zijax.running.specification import Specification
from zijax.studies.estimators import attempt
from zijax.studies.measures import NO_ERROR
from zijax.studies.returns import InVector, Returned, ReturnError, read_returned

_PART = "statistic"


class Statistic(NamedTuple):
    """Its values, with standard errors that are NaN if it gives none."""

    terms: pd.MultiIndex
    estimate: np.ndarray
    error: np.ndarray
    params: np.ndarray
    bse: np.ndarray
    notes: tuple[str, ...]


def _label(name: Any) -> tuple[str, str]:
    if isinstance(name, InVector):
        return str(name.key), str(name.place)
    if isinstance(name, tuple) and len(name) > 1:
        return str(name[0]), ", ".join(map(str, name[1:]))
    return _PART, str(name)


def of_original(function: Any, fit: FitResult) -> Returned:
    """The statistic of the fit itself. An error here is the user's to see."""
    if not callable(function):
        raise InputError(f"statistic= takes a function of a fit, not {type(function).__name__}.")
    try:
        found = read_returned(function(fit))
    except ReturnError as error:
        raise InputError(f"In statistic=: {error}") from None
    if not len(found.values) or (found.names and len(set(found.names)) < len(found.names)):
        raise InputError("statistic= must return some numbers, and no name more than once.")
    return found


def _aligned(original: Returned, returned: Returned) -> tuple[np.ndarray, np.ndarray]:
    """A replicate's values and errors in the original's order. A name that it lacks is NaN."""
    if original.names is None and returned.names is None:
        if len(returned.values) == len(original.values):
            return returned.values, returned.errors
    elif original.names is not None and returned.names is not None:
        places = {name: place for place, name in enumerate(returned.names)}
        if len(places) == len(returned.names):
            order = [places.get(name, -1) for name in original.names]
            values, errors = (np.append(each, np.nan)[order] for each in returned[1:3])
            return values, errors
    raise InputError("statistic= must return the same values for a replicate as for the fit.")


def _notes(outcome: Outcome, messages: list[str], params: np.ndarray, sound: Any) -> list[str]:
    notes, failed = [], sound & ~np.isfinite(params).all(axis=1)
    first = next((f" The first: {messages[k]}" for k in np.flatnonzero(failed) if messages[k]), "")
    if sound.any() and not np.isfinite(params).any():
        notes.append(f"The statistic failed on every replicate, so it probably has a bug.{first}")
    elif failed.any():
        notes.append(
            f"The statistic failed or was not finite in {failed.sum():,} replicates.{first}"
        )
    if doubts := [messages[k] for k in np.flatnonzero(sound & ~failed) if messages[k]]:
        notes.append(f"The statistic warned in {len(doubts):,} replicates. The first: {doubts[0]}")
    if doubtful := np.count_nonzero(sound & (outcome.status != Status.CONVERGED.code)):
        notes.append(
            f"{doubtful:,} replicates are on a boundary or unidentified. They count, and the "
            "statistic sees a coefficient that runs away where the solver left it."
        )
    if unsound := np.count_nonzero(~sound):
        notes.append(f"{unsound:,} replicates failed or lost a term to aliasing, and are left out.")
    return notes


def of_replicates(
    function: Callable,
    original: Returned,
    fitted: Fitted,
    outcome: Outcome,
    sound: np.ndarray,
    datasets: Callable[[int], Dataset],
    bar: tqdm,
) -> Statistic:
    """The statistic of each sound replicate, which is made into a fit with its own rows."""
    specification, messages = Specification(**fitted.specification()), [""] * len(sound)
    params, bse = np.full((2, len(sound), len(original.values)), np.nan)
    for place in np.flatnonzero(sound).tolist():
        own = fitted_in_batch(replace(specification, dataset=datasets(place)), outcome, place)
        returned, messages[place] = attempt(function, FitResult(own, ()))
        if returned is not None:
            params[place], bse[place] = _aligned(original, returned)
        bar.update()
    names = original.names or range(len(original.values))
    labels = [_label(name) for name in (["value"] if names == range(1) else names)]
    terms = index_of(labels, dict.fromkeys(part for part, _ in labels))
    errors = (np.where(each == NO_ERROR, np.nan, each) for each in (original.errors, bse))
    notes = tuple(_notes(outcome, messages, params, sound))
    return Statistic(terms, np.asarray(original.values), next(errors), params, next(errors), notes)
