"""Checks of a response against the model, and against its offsets."""

from collections.abc import Sequence

import numpy as np

from zijax.errors import InputError
from zijax.families.base import Distribution, role_of
from zijax.families.poisson import Poisson
from zijax.frames.censoring import Limits, response_faults
from zijax.frames.extras import Vector
from zijax.frames.rows import Selection
from zijax.models.limited import as_recorded

NO_RESPONSE = 'The formula has no response. Put one on the left, as in "y ~ x".'

_NOT_COUNTS = (
    '. For a Poisson regression of amounts, use family="pseudopoisson" with inflation="none"'
)
_CHUNK = 32_768  # keeps the rules' temporaries in the cache
_OFFSET_SAMPLE, _RESPONSE_SAMPLE = 20_000, 100
_LARGEST_PLAUSIBLE_LOG = 40.0


def check_response_count(model: Distribution, count: int) -> None:
    """Raise unless the model takes this many responses."""
    expected = model.event_shape[0] if model.event_shape else 1
    if count != expected:
        advice = " Use fit_many to fit each on its own." if expected == 1 and count > 1 else ""
        raise InputError(
            f"The model ({model.name}) takes {expected} response{'s' * (expected > 1)}, "
            f"not {count}.{advice}"
        )


def checked_responses(
    model: Distribution,
    y: np.ndarray,
    trials: np.ndarray | None,
    limits: Limits,
    names: Sequence[str],
    rows: Selection,
) -> np.ndarray:
    """The responses as they count, at any limit that censors them. One that cannot occur raises."""
    for name, column in zip(names, y.reshape(len(y), -1).T, strict=True):
        rows.require_finite(column, f"the response {name!r}")
    y = as_recorded(y, limits)
    _check_support(model, y, trials, names, rows)
    for broken, problem in response_faults(y, limits, discrete=model.discrete):
        rows.refuse(broken, y, f"the response {names[0]!r}", problem)
    return y


def _check_support(
    model: Distribution,
    y: np.ndarray,
    trials: np.ndarray | None,
    names: Sequence[str],
    rows: Selection,
) -> None:
    for start in range(0, len(y), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        failures = [
            (np.argwhere(np.asarray(rule.broken))[0], rule.problem)
            for rule in model.support_rules(y[chunk], None if trials is None else trials[chunk])
            if rule.broken.any()
        ]
        if failures:
            (row, *column), problem = min(failures, key=lambda failure: failure[0][0])
            name = names[column[0]] if column else " + ".join(names)
            if problem == "is not a whole number" and type(getattr(model, "family", 0)) is Poisson:
                problem += _NOT_COUNTS
            rows.fail(start + row, y[start + row, *column], f"the response {name!r}", problem)


def doubt_offsets(
    model: Distribution,
    offsets: Sequence[tuple[str, Vector]],
    y: np.ndarray | None,
    weights: np.ndarray | None,
) -> list[str]:
    """A note for each offset of a log mean that looks like a time or size, and not its log."""
    suspects = [vector for part, vector in offsets if role_of(part) == "base"]
    if not suspects or not model.has_log_link:
        return []
    return [
        f"The values of {subject} run from {values.min():.4g} to {values.max():.4g}, and look like "
        "a raw time or size. An offset is added to the log of the mean: pass a time or size as "
        "exposure=, which takes its log."
        for subject, values in suspects
        if _looks_raw(values, y, weights)
    ]


def _looks_raw(offset: np.ndarray, y: np.ndarray | None, weights: np.ndarray | None) -> bool:
    if offset.min() < 0:
        return False
    if offset.max() > _LARGEST_PLAUSIBLE_LOG:
        return True
    if y is None:
        return False
    sample = np.arange(0, len(offset), -(-len(offset) // _OFFSET_SAMPLE))
    sample = sample[offset[sample] > 0]
    offset, weight = offset[sample], 1.0 if weights is None else weights[sample]
    responses = y.reshape(len(y), -1)
    responses = responses[sample, :: -(-responses.shape[1] // _RESPONSE_SAMPLE)]
    counts = weight * np.where(np.isfinite(responses), responses, 0).clip(min=0).sum(axis=1)
    if not counts.any():
        return False
    # Is the total count shared among the rows in proportion to the offset, or to its exponential?
    as_size, as_log = weight * offset, weight * np.exp(offset)
    as_size, as_log = as_size / as_size.sum(), as_log / as_log.sum()
    evidence = np.log(as_size / as_log)
    expected, observed = as_size @ evidence, counts @ evidence / counts.sum()
    positives = np.sum(weight * (counts > 0))
    return bool(expected > 0.05 and observed > expected / 2 and observed * positives > 5)
