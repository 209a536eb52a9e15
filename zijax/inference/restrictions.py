"""Linear restrictions on a fit's coefficients.

Restrictions are held in the solver's coordinates, where each design is orthonormal, so that no
rank decision depends on a covariate's units.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from zijax.errors import InputError
from zijax.results.fitted import Fitted
from zijax.terms.rows import split_coefficients

NEGLIGIBLE = 1e-8  # A singular value or a cosine that is only rounding.


def to_user(fitted: Fitted) -> np.ndarray:
    """(coefficients, free): from the solver's coordinates to the user's."""
    return fitted.scaling.to_user[:, fitted.scaling.free]


def to_internal(fitted: Fitted) -> np.ndarray:
    """(free, coefficients): from the user's coordinates to the solver's."""
    return fitted.scaling.to_internal[fitted.scaling.free]


def by_part(fitted: Fitted, values: np.ndarray) -> dict[str, np.ndarray]:
    """Cut a last axis that runs over the solver's coordinates."""
    widths = {k: int((~each).sum()) for k, each in fitted.by_part(fitted.scaling.aliased).items()}
    return split_coefficients(values, widths)


def part_bases(fitted: Fitted) -> dict[str, np.ndarray]:
    """Each part's block of `to_user`."""
    blocks = fitted.by_part(to_user(fitted).T)
    return {part: by_part(fitted, block.T)[part] for part, block in blocks.items()}


def orthonormal_design(fitted: Fitted, part: str) -> np.ndarray:
    """A part's design in the solver's coordinates."""
    return fitted.dataset.designs[part] @ part_bases(fitted)[part]


def spaces(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows for the row space of a matrix scaled to about 1, and for its null space."""
    if not matrix.size:
        return np.empty((0, matrix.shape[1])), np.eye(matrix.shape[1])
    _, singular, right = np.linalg.svd(matrix)
    rank = np.count_nonzero(singular > NEGLIGIBLE)
    return right[:rank], right[rank:]


@dataclass(frozen=True, eq=False)
class Restriction:
    """matrix · c = values, with orthonormal rows, for the solver's coordinates c."""

    matrix: np.ndarray
    values: np.ndarray
    label: str
    limits: tuple[str, ...] = ()
    """The parts that it sends to infinity."""

    @property
    def df(self) -> int:
        return len(self.matrix)

    @property
    def free(self) -> np.ndarray:
        """Orthonormal rows for the directions that it leaves free."""
        return spaces(self.matrix)[1]

    @classmethod
    def on_coefficients(
        cls, fitted: Fitted, matrix: np.ndarray, values: np.ndarray, label: str
    ) -> "Restriction":
        """matrix · β = values for the user's coefficients. Redundant rows are dropped."""
        internal = matrix @ to_user(fitted)
        size = np.linalg.norm(internal, axis=1)
        size = np.where(size > 0, size, 1)
        internal, values = internal / size[:, None], values / size
        _, singular, right = np.linalg.svd(internal, full_matrices=False)
        rows = right[singular > NEGLIGIBLE]
        solved = np.linalg.lstsq(internal @ rows.T, values)[0]
        if not np.allclose(internal @ rows.T @ solved, values, atol=NEGLIGIBLE):
            raise InputError(f"The hypothesis contradicts itself: {label}.")
        return cls(rows, solved, label)


class Span(NamedTuple):
    """The values that a predictor may take: an offset plus any combination of some columns."""

    offset: np.ndarray | float
    columns: np.ndarray | None = None
    source: str | None = None
    """Parts whose spans have the same source take the same combination."""


def confine(fitted: Fitted, spans: dict[str, Span], label: str) -> Restriction | str:
    """The restriction that keeps parts within their spans, or the first part that cannot be."""
    size = int(np.count_nonzero(fitted.scaling.free))
    anchor, variances = np.zeros(size), len(fitted.coefficients) - fitted.dataset.width
    directions: dict[Any, np.ndarray] = {("variances",): np.eye(size)[size - variances :]}
    for part, own in by_part(fitted, np.arange(size)).items():
        if part not in spans:
            directions["unconfined", part] = np.eye(size)[own]
            continue
        design, (offset, columns, source) = orthonormal_design(fitted, part), spans[part]
        shift = np.broadcast_to(offset - fitted.dataset.offsets.get(part, 0.0), len(design))
        wanted = np.column_stack([shift] if columns is None else [shift, columns])
        solved = np.linalg.lstsq(design, wanted)[0]
        if (np.abs(design @ solved - wanted) > 1e-6 * (1 + np.abs(wanted).max(axis=0))).any():
            return part
        anchor[own] = solved[:, 0]
        shared = directions.setdefault(source or ("own", part), np.zeros((len(solved.T) - 1, size)))
        shared[:, own] = solved[:, 1:].T
    matrix = spaces(np.vstack(list(directions.values())))[1]
    return Restriction(matrix, matrix @ anchor, label)
