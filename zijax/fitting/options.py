"""The checked options of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zijax.engine.arguments import by_part, check_effort, check_length, ridge_weights
from zijax.engine.search import MAX_STEPS
from zijax.errors import InputError, suggest

Terms = Mapping[str, tuple[str, ...]]


@dataclass(frozen=True, eq=False)
class Options:
    """How to fit, with a float64 array for each part that has a value."""

    penalty: dict[str, np.ndarray]
    """A scalar spares the intercept; a vector has one weight for each term."""
    start: dict[str, np.ndarray]
    starts: int | None = None
    max_steps: int = MAX_STEPS

    @property
    def penalised(self) -> bool:
        """Whether any coefficient has a ridge weight."""
        return any(weights.any() for weights in self.penalty.values())


def _numbers(value: Any, terms: tuple[str, ...], argument: str, part: str) -> np.ndarray:
    """A scalar, or a vector in the order of the terms. Named values leave the others at 0."""
    if isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex):
        value = value.to_dict()
    if isinstance(value, Mapping):
        for name in value.keys() - set(terms):
            raise InputError(f"{argument} names {name!r} in {part!r}. {suggest(name, terms)}")
        value = [value.get(term, 0) for term in terms]
    try:
        array = np.asarray(value, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{argument} for {part!r} must be numeric, not {value!r}.") from None
    if array.ndim:
        check_length(array, len(terms), argument, part)
    return array


def _starts_by_part(start: Any, terms: Terms) -> dict[str, np.ndarray]:
    if isinstance(start, pd.Series) and start.index.nlevels == 2:
        # The `params` of an earlier fit, in which aliased terms are NaN.
        filled = start.fillna(0)
        start = {part: filled[part] for part in filled.index.unique(0)}
    if not isinstance(start, Mapping):
        raise InputError('start= takes a fit\'s params, or a mapping such as {"base": [0, 1]}.')
    vectors = {}
    for part, value in by_part(start, list(terms), "start=").items():
        vectors[part] = np.atleast_1d(_numbers(value, terms[part], "start=", part))
        check_length(vectors[part], len(terms[part]), "start=", part)
        if not np.isfinite(vectors[part]).all():
            raise InputError(f"start= for {part!r} has a value that is not finite.")
    return vectors


def check_options(
    terms: Terms,
    *,
    penalty: Any = None,
    start: Any = None,
    starts: int | None = None,
    max_steps: int = MAX_STEPS,
) -> Options:
    """Check a user's options against the terms of each part."""
    check_effort(starts, max_steps)
    ridge = {
        part: _numbers(value, terms[part], "penalty=", part)
        for part, value in ridge_weights(penalty, list(terms)).items()
    }
    for part, weights in ridge.items():
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError(f"penalty= for {part!r} must be finite and not negative.")
    return Options(ridge, {} if start is None else _starts_by_part(start, terms), starts, max_steps)
