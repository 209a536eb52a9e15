"""What is doubtful about a batch, in words."""

import numpy as np
import pandas as pd

from zijax.engine.status import Status
from zijax.fitting.many.faults import Fault, find_faults
from zijax.fitting.many.members import Members
from zijax.frames.rows import show
from zijax.results.diagnosis import power_parts, unbounded_notes
from zijax.results.fitted import coefficient_index

_MEANINGS = {
    Status.BOUNDARY: "some terms run to infinity, and only the others have standard errors",
    Status.UNIDENTIFIED: "the data cannot tell some terms apart",
    Status.MAX_STEPS: "stopped short of a maximum, so these are not estimates",
    Status.INVALID: "they cannot be fitted, and every result is NaN",
}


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
        for note in unbounded_notes(members.model, members.dataset(fit), members.coefficients(fit)):
            flags.setdefault(note, np.zeros(len(labels), bool))[fit] = True
    return [
        f"The responses look like counts in {some_fits(labels, chosen)}. {note}"
        for note, chosen in flags.items()
    ]


def diagnose_batch(members: Members) -> tuple[str, ...]:
    """A note for each status but `converged`, each cause of invalid fits, and aliased terms."""
    outcome, labels = members.outcome, members.inputs.labels
    codes, terms = (
        np.asarray(outcome.status),
        coefficient_index(members.inputs.source.dataset.terms),
    )
    faults = find_faults(members, np.flatnonzero(codes == Status.INVALID.code))
    notes = [
        f"Status {status.value} in {some_fits(labels, codes == status.code)}: {meaning}."
        for status, meaning in _MEANINGS.items()
        if (codes == status.code).any()
    ]
    notes += [_describe(fault, labels) for fault in faults]
    aliased = np.asarray(outcome.aliased) & (codes != Status.INVALID.code)[:, None]
    if aliased.any():
        names = [f"{part}: {term}" for part, term in terms[aliased.any(axis=0)]]
        notes.append(
            "Some terms are aliased, and reported as NaN, in "
            f"{some_fits(labels, aliased.any(axis=1))}: "
            f"{'; '.join(names[:12])}{'; …' if len(names) > 12 else ''}. "
            "Those fits are the reduced ones, so if a factor's reference level is absent, its "
            "other terms are measured from the level that is aliased."
        )
    return (*notes, *doubt_counts(members))
