"""Further fits to a fit's rows, and the best one that obeys a restriction."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from zijax.engine.climb import MAX_STEPS, Climb, ascend
from zijax.engine.objective import Evaluation, sum_derivatives
from zijax.engine.status import Status, reached_maximum
from zijax.engine.totals import VARIANCES
from zijax.errors import InputError
from zijax.frames import Dataset
from zijax.frames.dataset import response_of
from zijax.inference.restrictions import (
    NEGLIGIBLE,
    Restriction,
    by_part,
    part_bases,
    spaces,
    to_internal,
    to_user,
)
from zijax.models.base import Model
from zijax.results.fitted import Fitted
from zijax.results.in_memory import fit_in_memory
from zijax.running.rowwise import derivatives
from zijax.running.specification import Specification, check_options
from zijax.terms.rows import split_coefficients

SAME_MAXIMUM = 1e-3
"""Log-likelihoods closer than this lead to the same conclusions."""

_STEEPER = 100.0  # Makes a finite change small beside the terms that cut off a corner of zeros.
_WAY_BACK = (0.9, 0.99)  # Starts at these shares of the way from the estimate to the default start.
_SHORTER_SEARCHES = (1, 2, 4, 8, 16)  # Numbers of starts, whose best fits are other maxima.


class RestrictedFit(NamedTuple):
    """The best fit found under a restriction, with all the user's coefficients."""

    llf: float
    coefficients: np.ndarray
    status: Status
    doubtful: bool = False
    """The solver thought that one start might not be enough."""
    unaided_llf: float = np.inf
    """What its search reached with no help from the unrestricted fit, as `fit` would."""


def refit(fitted: Fitted, model: Model, dataset: Dataset) -> Fitted:
    """Another fit without a penalty, with the effort that this one was given."""
    return _solve(fitted, model, dataset, None, fitted.options.starts, fitted.options.quadrature)


def _solve(
    fitted: Fitted,
    model: Model,
    dataset: Dataset,
    start: dict | None,
    starts: int | None,
    quadrature: int | str | None = None,
) -> Fitted:
    """By default any group effects are integrated by the fit's own rule, so that it compares."""
    steps = max(fitted.options.max_steps, MAX_STEPS)
    options = check_options(dataset.terms, start=start, starts=starts, max_steps=steps)
    if fitted.groups is not None and dataset.groups:
        options = replace(options, quadrature=quadrature or int(fitted.groups.accuracy.nodes))
        # A variance of 0 is a stationary point, and so no place to start from.
        if start is not None and not fitted.groups.singular.any():
            variances = fitted.coefficients[fitted.dataset.width :]
            options = replace(options, start=options.start | {VARIANCES: variances})
    return fit_in_memory(Specification(model, dataset, options))


def is_doubtful(fitted: Fitted) -> bool:
    """Whether the solver saw a risk of other maxima, or was not left to judge that."""
    searched = fitted.trail.starts > 1 or fitted.options.starts is not None
    at_limit = fitted.status != Status.CONVERGED and bool(fitted.model.mixing_parts)
    return (searched or at_limit) and not fitted.model.concave


def best_of(fits: Iterable[RestrictedFit]) -> RestrictedFit:
    """The highest fit. One that was cut short counts only if it is well above the others."""

    def merit(fit: RestrictedFit) -> float:
        return np.nan_to_num(fit.llf, nan=-np.inf) + SAME_MAXIMUM * reached_maximum(fit.status)

    return max(fits, key=merit)


def _part_basis(fitted: Fitted, part: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In a part's own coefficients, the directions that some rows leave free, and the others.

    Where it can, each is a set of the user's columns. The solver's starts are then those that it
    would take for the smaller formula, and so it ends on the same maximum.
    """
    forward = part_bases(fitted)[part]
    back = fitted.by_part(by_part(fitted, to_internal(fitted).T)[part].T)[part]
    used = ~fitted.by_part(fitted.scaling.aliased)[part]
    free = used & (np.linalg.norm(rows @ back, axis=0) <= NEGLIGIBLE * np.linalg.norm(back, axis=0))
    if np.count_nonzero(used & ~free) == len(rows):
        return np.eye(len(used))[:, free], np.eye(len(used))[:, used & ~free]
    return forward @ spaces(rows)[1].T, forward @ rows.T


def _rows_by_part(fitted: Fitted, restriction: Restriction) -> dict[str, np.ndarray]:
    """In each part, orthonormal rows for the directions that a restriction involves."""
    return {part: spaces(block)[0] for part, block in by_part(fitted, restriction.matrix).items()}


def ties_parts(fitted: Fitted, restriction: Restriction) -> bool:
    """Whether a restriction links the coefficients of different parts."""
    return sum(map(len, _rows_by_part(fitted, restriction).values())) > restriction.df


def _fit_within_parts(
    fitted: Fitted, restriction: Restriction, start: np.ndarray | None, starts: int | None
) -> RestrictedFit:
    """Move what is fixed into the offsets, and hand the rest to the usual solver."""
    dataset, width = fitted.dataset, fitted.dataset.width
    back = to_internal(fitted)[:, :width]
    involved = _rows_by_part(fitted, restriction)
    bases = {part: _part_basis(fitted, part, rows) for part, rows in involved.items()}
    free, fixed = (
        np.asarray(linalg.block_diag(*each)) for each in zip(*bases.values(), strict=True)
    )
    anchor = fixed @ np.linalg.solve(restriction.matrix @ back @ fixed, restriction.values)
    designs, offsets = dict(dataset.designs), dict(dataset.offsets)
    held = replace(dataset, groups=()).predictors(anchor)
    for part, (basis, _) in bases.items():
        if basis.shape[1] < len(basis):
            designs[part], offsets[part] = dataset.designs[part] @ basis, held[part]
    widths = {part: design.shape[1] for part, design in designs.items()}
    terms = {part: tuple(map(str, range(width))) for part, width in widths.items()}
    smaller, own = replace(dataset, designs=designs, terms=terms, offsets=offsets), None
    if start is not None:
        axes, triangle = np.linalg.qr(back @ free)
        own = split_coefficients(
            np.linalg.solve(triangle, axes.T @ (start - back @ anchor)), widths
        )
    best = _solve(fitted, fitted.model, smaller, own, starts)
    coefficients, variances = np.split(best.coefficients, [free.shape[1]])
    coefficients = np.concatenate([anchor + free @ coefficients, variances])
    doubtful = starts is None and is_doubtful(best)
    return RestrictedFit(best.llf, coefficients, best.status, doubtful)


def _fit_across_parts(fitted: Fitted, restriction: Restriction, start: np.ndarray) -> RestrictedFit:
    """A restriction that ties two parts has no form as designs and offsets, so step on the host."""
    model, y = fitted.model, response_of(fitted.dataset)
    anchor, free = _projected(restriction, start), restriction.free.T
    rows = fitted.dataset.as_rows().in_basis(part_bases(fitted))
    # Small weights are scaled up, so that the tolerances hold for each row.
    unit = min(fitted.nobs / fitted.dataset.size, 1)
    rows = replace(rows, weights=rows.weights / unit)
    best = sum_derivatives(rows, derivatives(model, y, fitted.predictors())).value

    def objective(climb: Climb) -> Evaluation:
        at = rows.predictors(anchor + free @ climb.trial)
        value, score, information = sum_derivatives(rows, derivatives(model, y, at))
        return Evaluation(value - best, score @ free, free.T @ information @ free)

    *_, end = ascend(objective, free.shape[1], rows.weights.sum() + abs(best))
    coefficients = to_user(fitted) @ (anchor + free @ end.point.coefficients)
    llf = float(fitted.llf + end.point.value * unit)
    return RestrictedFit(llf, coefficients, Status.from_code(end.status))


def _projected(restriction: Restriction, point: np.ndarray) -> np.ndarray:
    """The allowed point whose predictors are nearest, in the solver's coordinates."""
    return point + restriction.matrix.T @ (restriction.values - restriction.matrix @ point)


def _starts_near(
    fitted: Fitted, restriction: Restriction, coefficients: np.ndarray
) -> Iterator[np.ndarray]:
    """Allowed points that may fit as some coefficients do, the likeliest first."""
    matrix, back = restriction.matrix, to_internal(fitted)
    point = back @ coefficients
    held, root = matrix @ point, back @ fitted.covariance.limit_root
    if fitted.status == Status.CONVERGED:
        # The restricted maximum of the quadratic approximation.
        step = root @ np.linalg.lstsq(matrix @ root, restriction.values - held)[0]
        yield _projected(restriction, point + step)
    yield _projected(restriction, point)
    # Far out, it is the direction of a part's coefficients that matters, more than their size.
    rows = _rows_by_part(fitted, restriction).values()
    involved = np.concatenate([np.full(each.shape[1], len(each) > 0) for each in rows])
    involved = np.pad(involved, (0, len(point) - len(involved)))  # Any variance parameters.
    ratio = np.linalg.lstsq(held[:, None], restriction.values)[0].item()
    for factor in (ratio, _STEEPER) if ratio > 0 else (_STEEPER,):
        yield _projected(restriction, np.where(involved, factor * point, point))


def climb_from(fitted: Fitted, restriction: Restriction, start: np.ndarray) -> RestrictedFit:
    """The restricted maximum that one start, in the solver's coordinates, leads to."""
    if ties_parts(fitted, restriction):
        return _fit_across_parts(fitted, restriction, start)
    return _fit_within_parts(fitted, restriction, start, 1)


def climbs_from(
    fitted: Fitted, restriction: Restriction, coefficients: np.ndarray
) -> Iterator[RestrictedFit]:
    """Restricted maxima from starts near some coefficients, the likeliest first."""
    for start in _starts_near(fitted, restriction, coefficients):
        yield climb_from(fitted, restriction, start)


def release(fitted: Fitted, coefficients: np.ndarray | None, starts: int = 1) -> RestrictedFit:
    """The unrestricted maximum that some coefficients, or the solver's first starts, lead to."""
    start = None if coefficients is None else fitted.by_part(coefficients)
    best = _solve(fitted, fitted.model, fitted.dataset, start, starts)
    return RestrictedFit(best.llf, best.coefficients, best.status)


def other_maxima(fitted: Fitted) -> list[RestrictedFit]:
    """Unrestricted maxima at other heights than the fit's, such as those that its search passed."""
    way = fitted.trail.drift
    found = [release(fitted, fitted.coefficients - share * way) for share in _WAY_BACK]
    found += [release(fitted, None, starts) for starts in _SHORTER_SEARCHES]
    distinct, heights = [], [fitted.llf]
    for fit in found:
        if np.isfinite(fit.llf) and np.abs(np.subtract(heights, fit.llf)).min() > SAME_MAXIMUM:
            distinct.append(fit)
            heights.append(fit.llf)
    return distinct


def _search(fitted: Fitted, restriction: Restriction) -> RestrictedFit:
    """What the solver's own search finds under a restriction."""
    if ties_parts(fitted, restriction):
        # It can search with both sides of the tie held still, and they are then let go.
        matrix = np.asarray(linalg.block_diag(*_rows_by_part(fitted, restriction).values()))
        near = next(_starts_near(fitted, restriction, fitted.coefficients))
        points = (near, _projected(restriction, 0 * near))[: 1 + is_doubtful(fitted)]
        held = [_search(fitted, Restriction(matrix, matrix @ each, "")) for each in points]
        starts = [to_internal(fitted) @ each.coefficients for each in held]
        best = best_of(climb_from(fitted, restriction, np.nan_to_num(each)) for each in starts)
        return best._replace(doubtful=any(each.doubtful for each in held))
    best = _fit_within_parts(fitted, restriction, None, None)
    if (starts := fitted.options.starts or 1) > 1:
        best = best_of([best, _fit_within_parts(fitted, restriction, None, starts)])
    return best if not reached_maximum(best.status) else best._replace(unaided_llf=best.llf)


def fit_restricted(fitted: Fitted, restriction: Restriction) -> RestrictedFit:
    """The best fit under a restriction: from the solver's search, and from beside the estimate."""
    if fitted.groups is not None and ties_parts(fitted, restriction):
        raise InputError(
            "A model with group terms cannot be refitted with the coefficients of two parts tied "
            "together. Use wald_test."
        )
    alone = _search(fitted, restriction)
    doubtful = alone.doubtful or is_doubtful(fitted)
    if reached_maximum(alone.status) and not doubtful:
        return alone
    # The estimate may lie in a corner, far from the maximum that the default start leads to.
    peaks = [fitted.coefficients]
    plain = release(fitted, None)
    if reached_maximum(plain.status) and abs(plain.llf - fitted.llf) > SAME_MAXIMUM:
        peaks.append(plain.coefficients)
    best = best_of([alone, *(fit for at in peaks for fit in climbs_from(fitted, restriction, at))])
    return best._replace(doubtful=doubtful, unaided_llf=alone.unaided_llf)
