"""The derivatives of a formula's columns in one of its variables.

A formula's transforms are NumPy code, so these are extrapolated differences. No one step serves
every term: `log(x)` needs one far below x, and there `scale(x)` would be lost to rounding. So each
entry takes the longest step at which it is smooth.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from zijax.errors import InputError
from zijax.frames import Dataset
from zijax.frames.dataset import Design
from zijax.inference.scenarios import altered, numbers_in

_FIRST_STEP = 5e-4  # Of the variable's spread: long, so that rounding matters little.
_SHRINK, _MOST_STEPS = 0.01, 20  # They reach values 40 powers of ten below the spread.
_SMOOTH = 1e-5  # A relative error that extrapolation reduces to about its square.
_ROUGH = 1e-2  # A relative error that, if no step does better, means that there is no slope.
_ROUNDING = 4 * np.finfo(float).eps
_PLACES = 997  # Places are taken modulo this, so that a jump of 1 is not lost beside their size.

COMPARE = "Compare two of its values with prediction_contrast."


class NoSlopeError(InputError):
    """The model has no derivative in a variable."""


def spread_of(values: np.ndarray) -> float:
    """A length on the scale of a variable, in any units."""
    return float(np.ptp(values) / 4 or abs(values[0]) or 1)


def _entries(design: Design) -> np.ndarray:
    """A design as it is, or the values that a sparse one stores for each row, and their places.

    A formula stores equally many in every row. Their places show if a row jumps to another level.
    """
    if not sparse.issparse(design):
        return design
    stored = design.data, design.indices % _PLACES
    return np.hstack([each.reshape(design.shape[0], -1) for each in stored])


def _entry_names(design: Design, names: tuple[str, ...]) -> list[str]:
    """A name for each of `_entries`, from the first row."""
    if not sparse.issparse(design):
        return list(names)
    return 2 * [names[k] for k in design.indices[: design.indptr[1]]]


def _with_entries(design: Design, entries: np.ndarray) -> Design:
    """The inverse of `_entries`, for a design with the same places."""
    if not sparse.issparse(design):
        return entries
    values = np.hsplit(entries, 2)[0].ravel()
    return sparse.csr_array((values, design.indices, design.indptr), design.shape)


def _columns(dataset: Dataset) -> np.ndarray:
    """Every design, offset and random slope's values, side by side."""
    slopes = [each.values for each in dataset.groups if each.values is not None]
    return np.column_stack(
        [*map(_entries, dataset.designs.values()), *dataset.offsets.values(), *slopes]
    )


def _typical(columns: np.ndarray) -> np.ndarray:
    """The usual distance of each column from its median, where it is not there; or else 1."""
    distances = np.abs(columns - np.median(columns, axis=0)).T
    return np.array([np.median(each[each > 0]) if each.any() else 1.0 for each in distances])


def _differences(
    rows: Dataset, name: str, step: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Extrapolated slopes, and how far they moved when the step was halved.

    No step leads out of the fitted range, beyond which a spline or a log may not exist.
    """
    x = numbers_in(rows, name)
    down = np.where(x - step < seen.min(), 0, step)
    up = np.where((x + step > seen.max()) & (down > 0), 0, step)

    def difference(share: float) -> np.ndarray:
        low, high = x - share * down, x + share * up
        change = _columns(altered(rows, {name: high})) - _columns(altered(rows, {name: low}))
        return change / (high - low)[:, None]

    coarse, fine = difference(1.0), difference(0.5)
    return fine + (fine - coarse) * np.where(up == down, 1 / 3, 1)[:, None], np.abs(fine - coarse)


def _best_slopes(fitted_rows: Dataset, rows: Dataset, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's slope at the step that suits it, and its relative error."""
    seen, x = numbers_in(fitted_rows, name), numbers_in(rows, name)
    # New rows may have offsets that the fitted ones lack.
    offsets = {part: fitted_rows.offsets.get(part, 0 * seen) for part in rows.offsets}
    spread, typical = spread_of(seen), _typical(_columns(replace(fitted_rows, offsets=offsets)))
    noise = _ROUNDING * (np.abs(_columns(rows)) + typical)
    slopes, errors = np.zeros_like(noise), np.full_like(noise, np.inf)
    shortest, unsettled = 4 * np.spacing(np.abs(x)), np.ones(len(x), bool)
    for length in _FIRST_STEP * spread * _SHRINK ** np.arange(_MOST_STEPS):
        step = np.maximum(length, shortest)
        try:
            found, change = _differences(rows, name, step, seen)
        except InputError:
            # A shorter step may stay where a term such as log(x - z) exists.
            continue
        size = np.abs(found) + typical / spread
        rounding = noise / step[:, None] / size
        error = change / size + rounding
        better = (error < errors) & (errors > _SMOOTH) & unsettled[:, None]
        slopes, errors = np.where(better, found, slopes), np.where(better, error, errors)
        # Once rounding is most of the error, a shorter step would only add to it.
        can_improve = (errors > _SMOOTH) & (2 * rounding < errors)
        unsettled &= can_improve.any(axis=1) & (length > shortest)
        if not unsettled.any():
            break
    return slopes, errors


def _moves_in_steps(rows: Dataset, name: str, slopes: np.ndarray) -> np.ndarray:
    """Flags for the columns that have no slope in any row, and yet depend on the variable."""
    x, columns = numbers_in(rows, name), _columns(rows)
    moves = np.zeros(columns.shape[1], bool)
    for end in (x.min(), x.max()):
        with suppress(InputError):  # Not every row need allow every value.
            change = np.abs(_columns(altered(rows, {name: end})) - columns)
            moves |= (change > _SMOOTH * np.abs(columns)).any(axis=0)
    return moves & ~slopes.any(axis=0)


def design_slopes(fitted_rows: Dataset, rows: Dataset, name: str) -> Dataset:
    """A dataset whose columns are the derivatives of those of `rows` in a variable."""
    x = numbers_in(rows, name)
    slopes, errors = _best_slopes(fitted_rows, rows, name)
    if np.isinf(errors).all(axis=1).any():
        raise NoSlopeError(
            f"A term exists only at certain values of {name!r}, which so has no marginal effect. "
            + COMPARE
        )
    rough = (errors > _ROUGH).any(axis=0)
    if np.array_equal(x, numbers_in(fitted_rows, name)):
        rough |= _moves_in_steps(rows, name, slopes)
    names = [_entry_names(design, rows.terms[part]) for part, design in rows.designs.items()]
    if rough.any():
        terms = [term for own in names for term in own]
        terms += ["offset"] * len(rows.offsets)
        term = [*terms, *(g.label for g in rows.groups if g.values is not None)][rough.argmax()]
        raise NoSlopeError(
            f"The term {term!r} jumps or is infinitely steep in {name!r}, which so has no marginal "
            f"effect. {COMPARE}"
        )
    edges = np.cumsum([*map(len, names)])
    *designs, offsets, varying = np.split(slopes, [*edges, edges[-1] + len(rows.offsets)], axis=1)
    columns, still = iter(varying.T), np.zeros(len(x))
    return replace(
        rows,
        designs=dict(
            zip(rows.designs, map(_with_entries, rows.designs.values(), designs), strict=True)
        ),
        offsets=dict(zip(rows.offsets, offsets.T, strict=True)),
        trials=None if rows.trials is None else still,
        groups=tuple(
            replace(g, values=still if g.values is None else next(columns)) for g in rows.groups
        ),
    )


def tangent_step(fitted_rows: Dataset, rows: Dataset, change: Dataset, name: str) -> Dataset:
    """The rows after a long step along their slopes, which shows if those use an aliased term."""
    spread = spread_of(numbers_in(fitted_rows, name))
    stepped = {part: x + spread * change.designs[part] for part, x in rows.designs.items()}
    return replace(rows, designs=stepped)
