"""Linear restrictions on a fit's coefficients, and the best fit that obeys them.

Restrictions are held in the solver's coordinates, where each design is orthonormal, so that no
rank decision depends on a covariate's units.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from zijax.engine.derivatives import split_coefficients
from zijax.engine.search import MAX_STEPS
from zijax.engine.status import Status
from zijax.errors import InputError
from zijax.fitting.fitted import Fitted, fit_dataset, linear_predictors
from zijax.fitting.options import check_options
from zijax.fitting.packing import row_weights
from zijax.frames import Dataset
from zijax.inference import rowwise
from zijax.models.base import Model

_NEGLIGIBLE = 1e-8


def to_user(fitted: Fitted) -> np.ndarray:
    """(coefficients, free): from the solver's coordinates to the user's."""
    return fitted.scaling.to_user[:, fitted.scaling.free]


def to_internal(fitted: Fitted) -> np.ndarray:
    """(free, coefficients): from the user's coordinates to the solver's."""
    return fitted.scaling.to_internal[fitted.scaling.free]


def _by_part(fitted: Fitted, values: Any) -> dict[str, Any]:
    """Cut a last axis that runs over the solver's coordinates."""
    widths = {k: int((~each).sum()) for k, each in fitted.by_part(fitted.scaling.aliased).items()}
    return split_coefficients(values, widths)


def orthonormal_design(fitted: Fitted, part: str) -> np.ndarray:
    """A part's design in the solver's coordinates."""
    block = fitted.by_part(to_user(fitted).T)[part].T
    return fitted.dataset.designs[part] @ _by_part(fitted, block)[part]


def _spaces(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows for the row space of a matrix scaled to about 1, and for its null space."""
    if not matrix.size:
        return np.empty((0, matrix.shape[1])), np.eye(matrix.shape[1])
    _, singular, right = np.linalg.svd(matrix)
    rank = np.count_nonzero(singular > _NEGLIGIBLE)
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
        return _spaces(self.matrix)[1]

    @classmethod
    def on_coefficients(
        cls, fitted: Fitted, matrix: np.ndarray, values: np.ndarray, label: str
    ) -> "Restriction":
        """matrix · β = values for the user's coefficients. Redundant rows are dropped."""
        internal = matrix @ to_user(fitted)
        size = np.linalg.norm(internal, axis=1)
        size = np.where(size > 0, size, 1)
        internal, values = internal / size[:, None], values / size
        rows = _spaces(internal)[0]
        solved = np.linalg.lstsq(internal @ rows.T, values)[0]
        if not np.allclose(internal @ rows.T @ solved, values, atol=_NEGLIGIBLE):
            raise InputError(f"The hypothesis contradicts itself: {label}.")
        return cls(rows, solved, label)


class Span(NamedTuple):
    """The values that a predictor may take: an offset plus any combination of some columns."""

    offset: np.ndarray | float
    columns: np.ndarray | None = None


def confine(fitted: Fitted, spans: dict[str, Span], label: str) -> Restriction | str:
    """The restriction that keeps parts within their spans, or the first part that cannot be."""
    blocks, values = [], []
    for part in fitted.model.parts:
        design = orthonormal_design(fitted, part)
        if part not in spans:
            blocks.append(np.empty((0, design.shape[1])))
            continue
        offset, columns = spans[part]
        shift = np.broadcast_to(offset - fitted.dataset.offsets.get(part, 0.0), len(design))
        wanted = np.column_stack([shift] if columns is None else [shift, columns])
        solved = np.linalg.lstsq(design, wanted)[0]
        if (np.abs(design @ solved - wanted) > 1e-6 * (1 + np.abs(wanted).max(axis=0))).any():
            return part
        blocks.append(_spaces(solved[:, 1:].T)[1])
        values.append(blocks[-1] @ solved[:, 0])
    return Restriction(np.asarray(linalg.block_diag(*blocks)), np.concatenate(values), label)


class RestrictedFit(NamedTuple):
    """The best fit under a restriction, with all the user's coefficients."""

    llf: float
    coefficients: np.ndarray
    status: Status


def refit(
    fitted: Fitted, model: Model, dataset: Dataset, start: dict | None = None, *, once: bool = False
) -> Fitted:
    """Another fit without a penalty, with the effort that this one was given, or from one start."""
    steps, starts = max(fitted.options.max_steps, MAX_STEPS), 1 if once else fitted.options.starts
    options = check_options(dataset.terms, start=start, starts=starts, max_steps=steps)
    return fit_dataset(model, dataset, options)


def _nearest_allowed(fitted: Fitted, restriction: Restriction) -> np.ndarray:
    """The restricted maximum of the quadratic approximation, in the solver's coordinates."""
    matrix, back = restriction.matrix, to_internal(fitted)
    point = back @ fitted.estimates.coefficients
    root = back @ fitted.estimates.limit_root
    point = point + root @ np.linalg.lstsq(matrix @ root, restriction.values - matrix @ point)[0]
    return point + matrix.T @ (restriction.values - matrix @ point)


def _fit_within_parts(
    fitted: Fitted, restriction: Restriction, free: dict[str, np.ndarray], warm: bool, once: bool
) -> RestrictedFit:
    """Move what is fixed into the offsets, and hand the rest to the usual solver."""
    dataset, forward = fitted.dataset, to_user(fitted)
    anchor = _by_part(fitted, restriction.matrix.T @ restriction.values)
    designs, terms, offsets = dict(dataset.designs), dict(dataset.terms), dict(dataset.offsets)
    changed = [part for part, rows in free.items() if len(rows) < rows.shape[1]]
    for part in changed:
        design = orthonormal_design(fitted, part)
        designs[part], terms[part] = design @ free[part].T, tuple(map(str, range(len(free[part]))))
        offsets[part] = offsets.get(part, 0.0) + design @ anchor[part]
    start = None
    if warm and fitted.status == Status.CONVERGED:
        point = _nearest_allowed(fitted, restriction)
        start = fitted.by_part(forward @ point)
        start |= {part: free[part] @ _by_part(fitted, point)[part] for part in changed}
    smaller = replace(dataset, designs=designs, terms=terms, offsets=offsets)
    best = refit(fitted, fitted.model, smaller, start, once=once)
    own = best.by_part(best.estimates.coefficients)
    internal = np.concatenate(
        [anchor[k] + free[k].T @ own[k] if k in changed else 0 * anchor[k] for k in free]
    )
    untouched = [np.zeros(len(dataset.terms[k])) if k in changed else own[k] for k in free]
    coefficients = forward @ internal + np.concatenate(untouched)
    return RestrictedFit(float(best.optimum.llf), coefficients, best.status)


def _fit_across_parts(fitted: Fitted, restriction: Restriction) -> RestrictedFit:
    """A restriction that ties two parts together has no form as designs and offsets."""
    dataset, weights = fitted.dataset, row_weights(fitted.dataset)
    anchor = to_user(fitted) @ _nearest_allowed(fitted, restriction)
    directions = to_user(fitted) @ restriction.free.T / np.sqrt(fitted.nobs)
    designs = rowwise.directed_designs(fitted, dataset, directions)
    best = rowwise.derivatives(fitted, fitted.predictors()).kernel

    @lru_cache(maxsize=1)
    def loss(point: Sequence[float]) -> tuple[float, np.ndarray, np.ndarray]:
        at = linear_predictors(dataset, anchor + directions @ point)
        kernel, score, information = rowwise.derivatives(fitted, at)
        if not all(np.isfinite(each).all() for each in (kernel, score, information)):
            return np.inf, np.zeros(len(point)), np.eye(len(point))
        return (
            float(weights @ (best - kernel)),
            -weights @ rowwise.row_scores(designs, score),
            rowwise.total_information(fitted, designs, information),
        )

    point = np.zeros(directions.shape[1])
    if point.size:
        point = optimize.minimize(
            lambda x: loss(tuple(x))[:2],
            point,
            jac=True,
            hess=lambda x: loss(tuple(x))[2],
            method="trust-exact",
            options={"gtol": 1e-7, "maxiter": MAX_STEPS, "initial_trust_radius": 10},
        ).x
    value, gradient, hessian = loss(tuple(point))
    settled = np.isfinite(value) and abs(gradient @ np.linalg.lstsq(hessian, gradient)[0]) < 1e-6
    status = Status.CONVERGED if settled else Status.MAX_STEPS
    return RestrictedFit(float(fitted.optimum.llf - value), anchor + directions @ point, status)


def fit_restricted(
    fitted: Fitted, restriction: Restriction, *, warm: bool = False, once: bool = False
) -> RestrictedFit:
    """The best fit under a restriction.

    `warm` starts it beside the unrestricted estimate, and `once` tries no other start.
    """
    blocks = _by_part(fitted, restriction.matrix)
    free = {part: _spaces(block)[1] for part, block in blocks.items()}
    if sum(map(len, free.values())) + restriction.df == restriction.matrix.shape[1]:
        return _fit_within_parts(fitted, restriction, free, warm, once)
    return _fit_across_parts(fitted, restriction)
