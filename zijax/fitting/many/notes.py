"""What is doubtful about a batch, in words.

The solver gives an invalid fit only its status, so the host looks at its data again for the cause.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from zijax.engine.status import Status, reached_maximum
from zijax.errors import InputError, first_few
from zijax.fitting.many.inputs import Inputs
from zijax.fitting.many.members import Members, with_own_levels
from zijax.frames import Dataset
from zijax.frames.censoring import hidden_parts, response_faults
from zijax.frames.group_terms import check_groupings
from zijax.frames.rows import show
from zijax.models.base import Model
from zijax.models.limited import without_limits
from zijax.results.diagnosis import (
    has_huge_counts,
    power_parts,
    rounding_note,
    unbounded_notes,
    visible_rounding,
)
from zijax.results.fitted import parameter_index
from zijax.results.learned_type import learned_notes, learned_type_of
from zijax.results.smooth_notes import SPARSE_KNOTS, TOO_COARSE, sparsely_knotted, too_coarse
from zijax.running.batch_sources import GivenRows, by_row
from zijax.running.smooth_penalties import curves_of

_MEANINGS = {
    Status.BOUNDARY: "some terms run to infinity, and only the others have standard errors",
    Status.UNIDENTIFIED: "the data cannot tell some terms apart",
    Status.MAX_STEPS: "stopped short of a maximum, so these are not estimates",
    Status.INVALID: "they cannot be fitted, and every result is NaN",
}

_NOT_WHOLE = "is not a whole number"
_RAW_COUNTS = "This family needs raw counts, not normalised or logged ones."


class Cause(NamedTuple):
    """What is wrong with a fit, as a clause, and any sentence on what to do."""

    clause: str
    advice: str = ""


class Fault(NamedTuple):
    """The fits with one cause: how many, and where it is in the first."""

    cause: Cause
    fits: int
    first: int
    where: str

    @property
    def description(self) -> str:
        """The end of a sentence about the first fit."""
        return f"{self.cause.clause}{self.where}. {self.cause.advice}".strip()


class _Check(NamedTuple):
    cause: Cause
    broken: np.ndarray
    """(fits,), or with `values` (fits, rows) or (fits, rows, columns)."""
    values: np.ndarray | None = None


def _own_inputs(block: GivenRows) -> Iterator[_Check]:
    """The checks that a single fit makes of its weights, exposure, offsets, trials and designs."""
    own = block.own
    named = [("a weight", own.weights), ("an exposure", own.exposure)]
    for subject, values in named:
        if values is not None:
            yield _Check(Cause(f"{subject} is negative"), values < 0, values)
    named += [("a number of trials", own.trials)]
    offsets = without_limits(own.offsets)
    named += [(f"an offset of the {part} part", each) for part, each in offsets.items()]
    named += [(f"a covariate of the {part} part", each) for part, each in own.designs.items()]
    for subject, values in named:
        if values is not None:
            yield _Check(Cause(f"{subject} is not finite"), np.isinf(values), values)
    if (trials := own.trials) is not None:
        broken = (trials <= 0) | (trials != trials.round())
        yield _Check(Cause("a number of trials is not a positive whole number"), broken, trials)


def _responses(model: Model, block: GivenRows) -> Iterator[_Check]:
    y, trials = block.own.y, None if block.trials is None else block.trials.ravel()
    yield _Check(Cause("a response is not finite"), np.isinf(y), y)
    with np.errstate(invalid="ignore"):
        rules = model.support_rules(y.reshape(-1, *model.event_shape), trials)
    for broken, problem in rules:
        cause = Cause(f"a response {problem}", _RAW_COUNTS if problem == _NOT_WHOLE else "")
        yield _Check(cause, np.reshape(broken, (*y.shape[:2], *broken.shape[1:])), y)
    for broken, problem in response_faults(y, block.limits, discrete=model.discrete):
        yield _Check(Cause(f"a response {problem}"), broken, y)


def _group_terms(dataset: Dataset, block: GivenRows) -> Iterator[_Check]:
    """The checks that a single fit makes of its group terms."""
    if not dataset.groups:
        return
    places, broken = np.cumsum(dataset.kept) - 1, np.zeros(len(block.positions), bool)
    for fit, (positions, fitted) in enumerate(zip(block.positions, block.fitted, strict=True)):
        if len(rows := places[positions[fitted]]):
            try:
                check_groupings([with_own_levels(each.take(rows)) for each in dataset.groups])
            except InputError:
                broken[fit] = True
    clause = "a group term has only one level, or a slope that is all zero or aliased"
    yield _Check(Cause(clause), broken)


def _checks(
    model: Model, dataset: Dataset, block: GivenRows, fewest: float, started: np.ndarray
) -> Iterator[_Check]:
    """Every check in turn. The last two catch whichever fits the others pass."""
    y, fitted = block.own.y, block.fitted
    for cause, broken, values in (*_own_inputs(block), *_responses(model, block)):
        yield _Check(
            cause, broken & fitted.reshape(fitted.shape + (1,) * (broken.ndim - 2)), values
        )
    impossible = by_row(y != 0) & block.unexposed
    yield _Check(Cause("a response is not 0 where the exposure is 0"), impossible, y)
    yield _Check(Cause("no rows are left to fit"), fitted.sum(axis=1) == 0)
    with np.errstate(invalid="ignore"):
        size = np.maximum(fitted.sum(axis=1), np.where(fitted, block.weights, 0).sum(axis=1))
    advice = "Use fewer terms, or set a penalty."
    yield _Check(Cause("there are too few rows for the coefficients", advice), size < fewest)
    yield from _group_terms(dataset, block)
    for part, rows in hidden_parts(model, block.limits).items():
        yield _Check(Cause(*part), (fitted & ~rows).sum(axis=1) == 0)
    positive = (y.reshape(*fitted.shape, -1) != 0) & fitted[:, :, None]
    empty = ~positive.any(axis=1).all(axis=1) & ~started
    yield _Check(Cause("a response is zero in every row"), empty)
    yield _Check(Cause("the response has no values to learn from"), ~started)
    advice = f"Check that offsets are on the log scale, or give start=. {model.range_note or ''}"
    yield _Check(Cause("the log-likelihood is not finite at any start", advice.strip()), started)


def _where(inputs: Inputs, block: GivenRows, check: _Check, place: int) -> str:
    """The first value that one of a block's fits fails a check with, and its row."""
    if check.values is None:
        return ""
    first = tuple(np.argwhere(check.broken[place])[0])
    row = inputs.source.dataset.source_index[block.positions[place, first[0]]]
    return f" ({show(check.values[place][first])} in row {show(row)})"


def find_faults(members: Members, fits: np.ndarray) -> list[Fault]:
    """The causes in some invalid fits, the commonest first. A fit counts under its first alone."""
    model, inputs, steps = members.model, members.inputs, np.asarray(members.outcome.steps)
    source, found = inputs.source, dict[Cause, Fault]()
    fewest = members.options.fewest_rows(model, source.dataset.width)
    for chosen in source.in_blocks(fits):
        block, unexplained = source.block(chosen), np.ones(len(chosen), bool)
        for check in _checks(model, source.dataset, block, fewest, steps[chosen] > 0):
            failed = unexplained & check.broken.reshape(len(chosen), -1).any(axis=1)
            if not failed.any():
                continue
            unexplained &= ~failed
            if (fault := found.get(check.cause)) is None:
                place = int(failed.argmax())
                fault = Fault(check.cause, 0, chosen[place], _where(inputs, block, check, place))
            found[check.cause] = fault._replace(fits=fault.fits + int(failed.sum()))
    return sorted(found.values(), key=lambda fault: -fault.fits)


def some_fits(labels: pd.Index, chosen: np.ndarray) -> str:
    """How many fits are flagged, and the first few."""
    names = ", ".join(show(label) for label in labels[np.flatnonzero(chosen)[:3]])
    return f"{chosen.sum():,} of {len(labels):,} fits ({names}{', …' if chosen.sum() > 3 else ''})"


def _describe(fault: Fault, labels: pd.Index) -> str:
    first = show(labels[fault.first])
    fits = f"the fit {first}" if fault.fits == 1 else f"{fault.fits:,} fits, first {first}"
    return f"In {fits}, {fault.description}"


def doubt_counts(members: Members) -> list[str]:
    """A note on the fits whose responses are counts, if those make the likelihood unbounded."""
    labels, flags = members.inputs.labels, dict[str, np.ndarray]()
    if not power_parts(members.model):
        return []
    for fit in np.flatnonzero(members.outcome.status != Status.INVALID.code).tolist():
        dataset = replace(members.dataset(fit), groups=())
        for note in unbounded_notes(members.model, dataset, members.coefficients(fit)):
            flags.setdefault(note, np.zeros(len(labels), bool))[fit] = True
    return [
        f"The responses look like counts in {some_fits(labels, chosen)}. {note}"
        for note, chosen in flags.items()
    ]


def _doubt_rounding(members: Members) -> list[str]:
    """A note on the fits whose counts are so large that the log-likelihood has lost its digits."""
    model, outcome, labels = members.model, members.outcome, members.inputs.labels
    if not has_huge_counts(model, members.inputs.source.largest_response()):
        return []
    errors = np.zeros(len(labels))
    for fit in np.flatnonzero(outcome.status != Status.INVALID.code).tolist():
        errors[fit] = visible_rounding(model, members.dataset(fit), float(outcome.llf[fit]))
    where = f" in {some_fits(labels, errors > 0)}"
    return [rounding_note(errors.max(), where)] if errors.any() else []


def _doubt_groups(members: Members) -> list[str]:
    """Notes on the singular fits, and on those whose effects were not integrated out well."""
    groups, labels, notes = members.outcome.groups, members.inputs.labels, []
    if groups is None:
        return notes
    if (singular := np.asarray(groups.singular)).any():
        notes.append(
            f"The covariance of the group effects is singular in {some_fits(labels, singular)}, "
            "with a variance of 0 or a correlation of ±1. That makes the status boundary. A "
            "parameter at its limit has no standard error, and the other estimates stand."
        )
    if (unsettled := np.asarray(groups.accuracy.unsettled)).any():
        notes.append(
            f"The quadrature had not settled in {some_fits(labels, unsettled)}. Where more nodes "
            "would move a fit far, its status is max_steps. The usual cause is a standard "
            "deviation that runs away, when each group has only zeros or none."
        )
    if (poor := np.asarray(groups.accuracy.poor_laplace)).any():
        notes.append(
            f"Laplace's approximation is poor in {some_fits(labels, poor)}: better integration "
            f"would move the estimates by up to {np.nanmax(groups.accuracy.estimates):.2g} "
            "standard errors. One grouping factor with at most three effects is integrated "
            "accurately."
        )
    return notes


def _doubt_splines(members: Members) -> list[str]:
    """Notes on the fits in which a smooth's k is too small, or a learned type is not identified."""
    if members.outcome.smooths is None:
        return []
    labels, is_learned = members.inputs.labels, learned_type_of(members.model) is not None
    coarse, sparse, vague = np.zeros((3, len(labels)), bool)
    for fit in np.flatnonzero(reached_maximum(members.outcome.status)).tolist():
        dataset = members.dataset(fit)
        fitted = members.fitted(fit, dataset) if dataset.groups or is_learned else None
        vague[fit] = bool(fitted and learned_notes(fitted))
        if curves_of(dataset):
            at = fitted.predictors() if fitted else dataset.predictors(members.coefficients(fit))
            coarse[fit] = bool(too_coarse(members.model, dataset, at))
            sparse[fit] = bool(sparsely_knotted(dataset))
    causes = {
        f"A smooth's k is too small in {some_fits(labels, coarse)}: {TOO_COARSE}": coarse,
        f"Few knots are left in {some_fits(labels, sparse)}: {SPARSE_KNOTS}": sparse,
        f"The data cannot identify the learned type in {some_fits(labels, vague)}.": vague,
    }
    return [note for note, fits in causes.items() if fits.any()]


def diagnose_batch(members: Members) -> tuple[str, ...]:
    """A note for each status but `converged`, each cause of invalid fits, and aliased terms."""
    outcome, labels = members.outcome, members.inputs.labels
    codes = np.asarray(outcome.status)
    terms = parameter_index(members.inputs.source.dataset)
    faults = find_faults(members, np.flatnonzero(codes == Status.INVALID.code))
    flags = {status: codes == status.code for status in _MEANINGS}
    flags[Status.BOUNDARY] &= outcome.has_null_space
    notes = [
        f"Status {status.value} in {some_fits(labels, flags[status])}: {meaning}."
        for status, meaning in _MEANINGS.items()
        if flags[status].any()
    ]
    notes += [_describe(fault, labels) for fault in faults]
    aliased = np.asarray(outcome.aliased) & (codes != Status.INVALID.code)[:, None]
    if aliased.any():
        names = [f"{part}: {term}" for part, term in terms]
        notes.append(
            "Some terms are aliased, and reported as NaN, in "
            f"{some_fits(labels, aliased.any(axis=1))}: "
            f"{first_few(names, aliased.any(axis=0))}. "
            "Those fits are the reduced ones, so if a factor's reference level is absent, its "
            "other terms are measured from the level that is aliased."
        )
    notes += _doubt_groups(members) + _doubt_splines(members)
    return (*notes, *doubt_counts(members), *_doubt_rounding(members))
