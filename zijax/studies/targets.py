"""What a fitted coefficient is compared with: the truth, in the terms of the fitted design."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from zijax.engine.batch import Outcome
from zijax.engine.problem import Problem
from zijax.frames import Dataset
from zijax.terms.rows import split_coefficients

Matrix = Float[np.ndarray, "rows _columns"]

_ROUNDING = 1e-9
"""Relative to a column's length. Least squares leaves about 1e-15 times the condition number."""

_LEAST_SHARE = 1e-6
"""Of a unit null vector. An entry above this is no rounding, and ties its column to others."""


def _lengths(columns: Matrix) -> np.ndarray:
    lengths = np.linalg.norm(columns, axis=0)
    return np.where(lengths > 0, lengths, 1)


def entangled(design: Matrix) -> Bool[np.ndarray, " columns"]:
    """The columns whose coefficients the predictor does not determine."""
    _, values, vectors = np.linalg.svd(np.linalg.qr(design / _lengths(design), mode="r"))
    null = vectors[np.count_nonzero(values > _ROUNDING) :]
    return np.linalg.norm(null, axis=0) > _LEAST_SHARE


def _express(design: Matrix, columns: Matrix, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's coefficients in the design, and whether they give it exactly.

    `sizes` are the lengths against which rounding is judged.
    """
    lengths = _lengths(design)
    unit = design / lengths
    loadings = np.linalg.lstsq(unit, columns)[0]
    exact = np.linalg.norm(columns - unit @ loadings, axis=0) <= _ROUNDING * sizes
    return np.where(np.abs(loadings) > _ROUNDING * sizes, loadings, 0) / lengths[:, None], exact


def _with_omissions(
    design: Matrix, matched: np.ndarray, columns: Matrix, beta: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """The coefficients of `columns @ beta + shift` in a design that holds only some of it.

    `matched` flags the design's columns that are the truth's own.
    """
    columns, beta = np.column_stack([columns, shift]), np.append(beta, 1)
    loadings, held = _express(design, columns, _lengths(columns))
    # Any other column may stand in for what was left out.
    known = matched | loadings[:, held].any(axis=1)
    omitted = columns[:, ~held & (beta != 0)]
    if not (known.all() and held[-1]):
        # The intercept would depend on the origin of a stand-in, or on the unit of an exposure.
        omitted = np.column_stack([omitted, np.ones(len(design))])
    known &= ~entangled(np.hstack([design, omitted]))[: len(known)]
    return np.where(known, loadings[:, held] @ beta[held], np.nan)


def carried_over(
    true: Dataset, beta: np.ndarray, fitted: Dataset, part: str, aliased: np.ndarray
) -> np.ndarray:
    """The true coefficients of a part as those of the fitted design, or NaN where it has none."""
    if np.isnan(beta).any():
        # A value is known if it is the same whatever the coefficients that are not stated.
        guesses = np.random.default_rng(0).uniform(1, 2, (2, len(beta)))
        first, second = (
            carried_over(true, np.where(np.isnan(beta), each, beta), fitted, part, aliased)
            for each in guesses
        )
        return np.where(np.isclose(first, second, _ROUNDING, _ROUNDING**1.5), first, np.nan)
    design, columns = fitted.designs[part][:, ~aliased], true.designs[part]
    names = [name for name, idle in zip(fitted.terms[part], aliased, strict=True) if not idle]
    places = {name: place for place, name in enumerate(names)}
    # A column that both designs have keeps its coefficient to the last digit.
    values, matched = np.zeros(len(names)), np.zeros(len(names), bool)
    others = np.ones(len(beta), bool)
    for own, name in enumerate(true.terms[part]):
        if name in places and np.array_equal(design[:, places[name]], columns[:, own]):
            values[places[name]], matched[places[name]], others[own] = beta[own], True, False
    columns, beta = columns[:, others], beta[others]
    offsets = np.column_stack(
        [each.offsets.get(part, np.zeros(len(design))) for each in (true, fitted)]
    )
    shift = offsets[:, 0] - offsets[:, 1]
    if np.linalg.norm(shift) <= _ROUNDING * np.linalg.norm(offsets):
        shift = np.zeros(len(design))
    if len(names) and (beta.any() or shift.any()):
        size = np.linalg.norm(np.abs(columns) @ np.abs(beta) + np.abs(shift))
        loadings, exact = _express(design, (columns @ beta + shift)[:, None], np.array([size]))
        if exact.all():
            # Only under a penalty can columns that are not aliased be entangled.
            values += np.where(entangled(design), np.nan, loadings[:, 0])
        else:
            values += _with_omissions(design, matched, columns, beta, shift)
    targets = np.full(len(aliased), np.nan)
    targets[~aliased] = values
    return targets


def without_shifted_terms(
    aliased: Mapping[str, np.ndarray], block: Problem, outcome: Outcome
) -> Outcome:
    """No standard error for a term that means something else in its replicate's rows.

    Rows that lack a factor's reference level measure the other levels from another one. `aliased`
    flags each part's terms that are aliased in the whole design.
    """
    widths = {part: len(flags) for part, flags in aliased.items()}
    lost: Any = split_coefficients(np.asarray(outcome.aliased), widths)
    errors = np.array(outcome.bse)
    for part, own in split_coefficients(errors, widths).items():
        free = np.flatnonzero(~aliased[part])
        fits = np.flatnonzero(lost[part][:, free].any(axis=1) & np.isfinite(own).any(axis=1))
        if not len(fits):
            continue
        designs, weights = jax.device_get((block.designs[part], block.weights))
        # Replicates that share their rows lose the same terms.
        shared = designs.ndim == 2 and weights.ndim == 1
        for group in [fits] if shared else fits[:, None]:
            design = designs if designs.ndim == 2 else designs[group[0]]
            rows = (weights if weights.ndim == 1 else weights[group[0]]) != 0
            own[np.ix_(group, free[entangled(design[rows][:, free])])] = np.nan
    return outcome._replace(bse=errors)
