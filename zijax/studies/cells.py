"""The replicates of one fitted model at one point and size, and the notes about many such."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool

from zijax.engine.batch import Outcome
from zijax.engine.mixed.batch import has_estimate
from zijax.errors import InputError, first_few
from zijax.frames.dataset import TermName
from zijax.results.base import count_statuses
from zijax.running.batches import concatenate
from zijax.studies.labels import ESTIMAND
from zijax.studies.measures import group_notes
from zijax.terms.structure import Structure

CellKey = tuple[Any, ...]
"""The model's name, the values of any grid, and the size."""


class Cell(NamedTuple):
    """Its columns are the coefficients, any estimands, and any variance parameters."""

    terms: pd.MultiIndex
    column_terms: list[TermName]
    truth: np.ndarray
    numbers: np.ndarray
    outcome: Outcome
    """An estimand that does not apply, or a term that an estimator left out, counts as aliased."""
    fingerprint: tuple[str, str]
    structure: Structure
    """Of the group terms, if there are any."""
    messages: np.ndarray | None = None
    """For the user's estimator, each replicate's exception or first warning, or an empty text."""
    pilot: str = ""
    """For the user's generator, a digest of its first data."""

    @property
    def is_estimand(self) -> Bool[np.ndarray, " columns"]:
        return np.asarray(self.terms.get_level_values(0) == ESTIMAND)

    @property
    def shown(self) -> Bool[np.ndarray, " columns"]:
        """The columns that the model estimates. If it never returned any, they are all shown."""
        reported = np.atleast_1d(~np.asarray(self.outcome.aliased).all(axis=0))
        if self.messages is None:
            return reported | ~self.is_estimand
        return reported if reported.any() else ~reported

    @property
    def missing(self) -> Bool[np.ndarray, "fits columns"]:
        """The estimates that the measures leave out."""
        return ~has_estimate(self.outcome, self.structure) & self.shown

    @property
    def lacking(self) -> Bool[np.ndarray, " fits"]:
        """The fits that lack some estimate."""
        # The status of a fit that the user's estimator returned may be about other terms.
        undetermined = np.asarray(self.outcome.has_null_space) & (self.messages is None)
        return np.asarray(self.missing.any(axis=1) | undetermined)


def joined(key: CellKey, cells: Sequence[Cell]) -> Cell:
    """Some pieces of one cell, with their replicates in order."""
    first = cells[0]
    if len(cells) == 1:
        return first
    for other in cells[1:]:
        if not np.allclose(other.truth, first.truth, equal_nan=True):
            raise InputError(f"The studies differ in their truth, design or model {key[0]!r}.")
    whole = concatenate([(each.numbers, each.outcome, each.messages) for each in cells])
    order = np.argsort(whole[0])
    numbers, outcome, messages = jax.tree.map(lambda leaf: leaf[order], whole)
    if len(common := numbers[1:][numbers[1:] == numbers[:-1]]):
        raise InputError(
            f"Both studies have replicate {common[0]} of the model {key[0]!r} at size {key[-1]}. "
            "Give each its own range in replicates=."
        )
    return first._replace(numbers=numbers, outcome=outcome, messages=messages)


def _lacking_note(cells: Sequence[Cell]) -> list[str]:
    codes = np.concatenate([each.outcome.status for each in cells])
    counts = count_statuses(codes[np.concatenate([each.lacking for each in cells])])
    if not any(counts.values()):
        return []
    listed = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
    return [
        f"{sum(counts.values()):,} of {len(codes):,} fits lack an estimate of some coefficient "
        f"({listed}). A coefficient's measures are over the fits that estimated it: see "
        ".counts, .failures, and the column 'used' of .tidy()."
    ]


def _estimator_notes(name: str, cells: Sequence[Cell]) -> list[str]:
    messages = np.concatenate([each.messages for each in cells])  # pyright: ignore[reportCallIssue, reportArgumentType]
    lacking, spoken = np.concatenate([each.lacking for each in cells]), messages != ""
    notes = []
    if not any(has_estimate(each.outcome, each.structure).any() for each in cells):
        cause = next(iter(messages[spoken]), "It gave no finite, converged estimate.")
        notes.append(
            f"The estimator {name!r} failed on every replicate, so it probably has a bug: {cause}"
        )
    elif len(failures := messages[spoken & lacking]):
        notes.append(f"The first failure of {name!r}: {failures[0]}")
    if len(doubts := messages[spoken & ~lacking]):
        notes.append(
            f"The estimator {name!r} warned in {len(doubts):,} fits that count. "
            f"The first: {doubts[0]}"
        )
    return [note if note.endswith((".", "…")) else f"{note}." for note in notes]


def _estimand_notes(name: str, cells: Sequence[Cell], functions: Sequence[str]) -> list[str]:
    hidden = {term for each in cells for _, term in each.terms[each.is_estimand & ~each.shown]}
    if not (listed := first_few(functions, [each in hidden for each in functions])):
        return []
    return [
        f"The model {name!r} has no row for an estimand ({listed}) where its own true coefficients "
        'do not give the true value. Give that model its own function, under "estimands".'
    ]


def notes_about(cells: Mapping[CellKey, Cell], functions: Sequence[str]) -> tuple[str, ...]:
    """What the measures leave out. `functions` are the estimands that coefficients can give."""
    notes = _lacking_note(list(cells.values()))
    for name in dict.fromkeys(key[0] for key in cells):
        own = [cell for key, cell in cells.items() if key[0] == name]
        is_ours = own[0].messages is None
        notes += _estimand_notes(name, own, functions) if is_ours else _estimator_notes(name, own)
    return (*notes, *group_notes([each.outcome for each in cells.values()]))
