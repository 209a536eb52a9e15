"""From one matrix of features to a design for each part, and from coefficients back to features."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from zijax.errors import InputError, suggest
from zijax.frames.limits import WIDE_COLUMNS, check_coefficients, check_memory
from zijax.frames.wide import as_array

Columns = ArrayLike | slice | None
"""`"all"`, None, or names, positions, a slice or a mask."""


def _named_positions(wanted: list[str], names: Sequence[str] | None, argument: str) -> np.ndarray:
    if names is None:
        raise InputError(
            f"{argument} names {wanted[0]!r}, but X has no column names. Give positions, or pass a "
            'frame: in a pipeline, call set_output(transform="pandas").'
        )
    places = {name: place for place, name in enumerate(names)}
    for name in (name for name in wanted if name not in places):
        raise InputError(f"{argument} names {name!r}, which X lacks. {suggest(name, names)}")
    return np.array([places[name] for name in wanted])


def positions_of(
    columns: Columns, count: int, names: Sequence[str] | None, argument: str
) -> np.ndarray:
    """The positions of the chosen columns, among `count` that may have names."""
    every = np.arange(count)
    if isinstance(columns, str) and columns == "all":
        return every
    if columns is None:
        return every[:0]
    wanted = [] if isinstance(columns, slice) else np.array(columns, object, ndmin=1).tolist()
    if wanted and all(isinstance(each, str) for each in wanted):
        chosen = _named_positions(wanted, names, argument)
    else:
        try:
            chosen = every[columns if isinstance(columns, slice) else wanted]
        except (IndexError, TypeError, ValueError):
            chosen = None
    if chosen is None or chosen.ndim != 1:
        raise InputError(
            f'{argument} takes "all", None, or the names, positions, slice or mask of some of the '
            f"{count} columns of X, not {columns!r}."
        )
    if len(np.unique(chosen)) < len(chosen):
        raise InputError(f"{argument} has a column more than once.")
    return chosen


class PartColumns(NamedTuple):
    """The features in one part's design."""

    positions: np.ndarray
    has_intercept: bool
    stays_sparse: bool

    @classmethod
    def choose(cls, X: Any, positions: np.ndarray, fit_intercept: bool) -> "PartColumns":
        """A part with no features is a constant, whatever `fit_intercept` says."""
        has_intercept = fit_intercept or not len(positions)
        is_wide = sparse.issparse(X) and len(positions) + has_intercept > WIDE_COLUMNS
        return cls(positions, has_intercept, is_wide)

    @property
    def _features(self) -> slice:
        """A sparse design's terms are numbered, so its features go first and keep their numbers."""
        first = int(self.has_intercept and not self.stays_sparse)
        return slice(first, first + len(self.positions))

    def design(self, X: Any) -> Any:
        """For the fitted rows or for new ones, which may be sparse even if those were not."""
        rows, ones = X.shape[0], int(self.has_intercept)
        width = len(self.positions) + ones
        if self.stays_sparse:
            blocks = [sparse.csr_array(X[:, self.positions]), np.ones((rows, ones))]
            return sparse.hstack(blocks, format="csr")
        cause = f"A design has {rows:,} rows and {width:,} columns."
        check_coefficients(width, cause)
        check_memory(rows, [width], cause)
        design = np.ones((rows, width))
        design[:, self._features] = as_array(X[:, self.positions])
        return design

    def named_design(self, X: Any, names: Sequence[str] | None) -> Any:
        """The design, with the names of its terms if it is dense."""
        if self.stays_sparse:
            return self.design(X)
        terms = [f"x{place}" if names is None else names[place] for place in self.positions]
        labels = pd.Index(["Intercept"] * self.has_intercept + terms)
        return pd.DataFrame(self.design(X), columns=labels, copy=False)

    def split(self, coefficients: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """A slope for each of `count` features, and the intercept. Terms run on the last axis."""
        slopes = np.zeros((*coefficients.shape[:-1], count))
        slopes[..., self.positions] = coefficients[..., self._features]
        # What is left is the intercept, or nothing.
        return slopes, np.delete(coefficients, self._features, axis=-1).sum(axis=-1)
