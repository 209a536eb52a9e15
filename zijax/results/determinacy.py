"""Which predictions would differ in another fit that is just as good.

A fit that is unidentified or on a boundary has a null space, in which its likelihood does not
change. A prediction that moves with it is undetermined. So may be one that does not move, since
its predictor has run far out, if an equally good fit could have sent it the other way.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from zijax.frames import Dataset
from zijax.frames.dataset import AbsentRows, response_of
from zijax.frames.limits import check_size
from zijax.results.fitted import Fitted, RecessionCone
from zijax.results.group_predictors import moves_under, pairs_in
from zijax.results.wide_covariance import WideCovariance
from zijax.running.rowwise import maximised_terms

PartValues = dict[str, np.ndarray]

_CHANGE = 1e-4  # Relative to a value and its usual size.
_STEP = 1e-3  # Of a predictor, for a central difference.
_PROBES = 3  # Random directions. One could be nearly at right angles to a row's gradient.
_RUN = 4.0  # A predictor that has gone this far in the null space is running away.
_PUSH = 30.0  # Far enough for a predictor to be at its limit.
_ANGLE = 1e-5  # A heading this close to a cone is in it.
_LEAK = 1e-4  # A predictor that moves less than this in the null space is held fast.
_COPIES = 3  # Of the moves of each part, while a cone is found.
_MOST_SOLVES = 200  # Of non-negative least squares, each of which settles many rows.


def _in_units(fitted: Fitted, values: PartValues, power: int = 1) -> PartValues:
    """Predictors, or their moves, as numbers of their units. A power of −1 takes them back."""
    units: dict[Any, float] = dict(fitted.trail.units)
    units |= {(a, b): units.get(a, 1.0) * units.get(b, 1.0) for a, b in pairs_in(values)}
    return values | {k: values[k] / unit**power for k, unit in units.items()}


def _moves(fitted: Fitted, dataset: Dataset, directions: np.ndarray) -> PartValues:
    """(rows, directions): how each predictor moves along some directions.

    Group effects are left out, since their distribution keeps them from running away.
    """
    if fitted.dataset.is_wide:
        count = math.prod(directions.shape[1:])
        subject = f"Following {count:,} undetermined terms through {dataset.size:,} rows"
        advice = "Drop or merge the levels of the smaller factor that summary() names."
        check_size(dataset.size * count, subject, advice, copies=_COPIES * len(dataset.terms))
    return _in_units(fitted, moves_under(fitted, dataset, "zero", directions))


def _nudges(fitted: Fitted, dataset: Dataset, groups: str) -> Iterator[PartValues]:
    """Small moves of the predictors, each in a random direction of the null space."""
    random = np.random.default_rng(0)
    for _ in range(_PROBES):
        direction = fitted.covariance.null_direction(random)
        moves = _in_units(fitted, moves_under(fitted, dataset, groups, direction))
        longest = np.abs(list(moves.values())).max(axis=0, initial=1)
        yield {part: _STEP * move / longest for part, move in moves.items()}


def _rival_moves(fitted: Fitted, dataset: Dataset) -> Iterator[PartValues]:
    """Long moves in a wide factor's levels, which are too many to have a cone."""
    if isinstance(covariance := fitted.covariance, WideCovariance):
        for k in range(covariance.rivals.shape[1]):
            yield _moves(fitted, dataset, covariance.rivals[:, [k]].toarray()[:, 0])


def _shifted(at: PartValues, moves: PartValues, sign: int = 1) -> PartValues:
    return at | {part: at[part] + sign * move for part, move in moves.items()}


def _recalled(at: PartValues, runs: PartValues, part: str) -> PartValues:
    """The predictors with one brought back from infinity, and the others sent further out."""
    others = {k: np.where(np.abs(run) > 1, run, 0) for k, run in runs.items() if k != part}
    longest = np.abs([np.ones_like(runs[part]), *others.values()]).max(axis=0)
    return _shifted(
        at, {k: _PUSH * run / longest for k, run in others.items()} | {part: -runs[part]}
    )


def _handed_over(
    recalled: PartValues, at: PartValues, moves: PartValues, handovers: PartValues
) -> PartValues:
    """Recalled predictors, with other parts sent out in the rows where they take over."""
    pushes = {k: moves[k] @ direction for k, direction in handovers.items()}
    return recalled | {
        k: np.where(np.abs(push) > 1, at[k] + push, recalled[k]) for k, push in pushes.items()
    }


def _handovers(
    fitted: Fitted,
    moves: PartValues,
    runs: PartValues,
    part: str,
    keeps: Callable[[PartValues], np.ndarray],
) -> PartValues:
    """For each other part that could run away in place of this one, the direction in which it does.

    A level of zeros in a mixture needs either part at infinity, and the solver may send just one.
    `keeps` says which fitted rows keep their likelihood at some predictors.
    """
    own, found = _in_units(fitted, fitted.predictors()), {}
    recalled = _recalled(own, runs, part)
    needed = (np.abs(runs[part]) > _RUN) & ~keeps(recalled)
    for other, move in moves.items():
        movable = needed & (np.linalg.norm(move, axis=1) > _LEAK)
        if other == part or not movable.any():
            continue
        wanted = np.zeros(len(move))
        for push in (_PUSH - runs[other], -_PUSH - runs[other]):
            wanted = np.where(movable & keeps(recalled | {other: own[other] + push}), push, wanted)
        ridge = _LEAK**2 * len(move) * np.eye(move.shape[1])
        direction = np.linalg.solve(move.T @ move + ridge, move.T @ wanted)
        # The part may share those terms with rows that it cannot leave.
        harmed = ~keeps(_shifted(own, {other: move @ direction}))
        if wanted.any() and not (harmed & (np.abs(move @ direction) > 1)).any():
            found[other] = direction
    return found


def _headings(moves: np.ndarray, run: np.ndarray) -> np.ndarray:
    """For each row, the unit direction that sends its predictor further out."""
    return moves * (np.sign(run) / np.linalg.norm(moves, axis=1))[:, None]


def _fingerprints(headings: np.ndarray) -> np.ndarray:
    """A number for each unit direction, which is shared by those that are equal to rounding."""
    return (headings @ np.random.default_rng(0).normal(size=headings.shape[1])).round(12)


def _outside_cone(edges: np.ndarray, headings: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Which headings are not positive combinations of the edges. Each solve settles many."""
    from scipy.optimize import nnls

    # The rows of one cell of a factor share a heading, and most headings are edges themselves.
    known, distinct = np.unique(_fingerprints(edges), return_index=True)
    edges, order = edges[distinct], order[~np.isin(_fingerprints(headings), known)[order]]
    outside = np.full(len(headings), not len(edges))
    for _ in range(_MOST_SOLVES if len(edges) else 0):
        if not len(order):
            break
        weights, distance = nnls(edges.T, headings[order[0]])
        if distance > _ANGLE:
            beyond = (headings[order[0]] - weights @ edges) / distance
            settled = outside[order] = headings[order] @ beyond > _ANGLE
        else:
            face = edges[weights > 0]
            shares = np.maximum(headings[order] @ np.linalg.pinv(face), 0)
            settled = np.linalg.norm(shares @ face - headings[order], axis=1) <= _ANGLE
        order = order[1:][~settled[1:]]
    return outside


def recession_cone(fitted: Fitted) -> RecessionCone | None:
    """The cone to which the fitted rows that need their run confine the equally good fits.

    The few rows that a streamed fit has seen cannot show what all of them force, so it has none.
    """
    has_directions = fitted.has_null_space and fitted.covariance.null_basis.size
    if isinstance(fitted.dataset, AbsentRows) or not has_directions:
        return fitted.cone
    model, y, at = fitted.model, response_of(fitted.dataset), fitted.predictors()
    moves = _moves(fitted, fitted.dataset, fitted.covariance.null_basis)
    runs = {part: each @ fitted.trail.null_drift for part, each in moves.items()}
    own, best = _in_units(fitted, at), maximised_terms(model, y, at)
    # A pseudo-likelihood is in the units of the response.
    tolerance = 1e-6 * (1.0 if model.has_likelihood else np.median(y[y > 0]))
    edges, limits = [np.empty((0, len(fitted.trail.null_drift)))], {}
    handovers: dict[str, PartValues] = {part: {} for part in runs}

    def keeps(at: PartValues) -> np.ndarray:
        found = maximised_terms(model, y, _in_units(fitted, at, -1))
        return np.isclose(found, best, rtol=0, atol=tolerance)

    for part, run in runs.items():
        if (needed := np.abs(run) > _RUN).any():
            handovers[part] = _handovers(fitted, moves, runs, part, keeps)
            needed &= ~keeps(_handed_over(_recalled(own, runs, part), own, moves, handovers[part]))
            edges.append(_headings(moves[part][needed], run[needed]))
            if needed.any() and (run.min() > _RUN or run.max() < -_RUN):
                limits[part] = float(np.sign(run[0]))
    return RecessionCone(np.vstack(edges), limits, handovers)


def outermost_edges(cone: RecessionCone, way: np.ndarray) -> RecessionCone:
    """The same cone from few of its edges, so that it no longer describes each row."""
    left, kept = cone.edges[np.argsort(cone.edges @ way)], cone.edges[:0]
    while len(left) and len(kept) < _MOST_SOLVES + len(way):
        # Edges are taken from the least far out, and from the opposite side of the cone in turn.
        kept = np.vstack([kept, left[(left @ kept.sum(axis=0)).argmin()]])
        left = left[_outside_cone(kept, left, np.arange(len(left)))]
    return cone._replace(edges=kept)


def _reversals(
    fitted: Fitted, dataset: Dataset, at: PartValues, cone: RecessionCone
) -> Iterator[tuple[np.ndarray, PartValues]]:
    """For each part, the rows whose predictor has run away but need not have, and it recalled.

    By Farkas's lemma, a run is forced only if its heading is a positive combination of the edges.
    """
    (edges, limits, handovers), way = cone, fitted.trail.null_drift
    moves = _moves(fitted, dataset, fitted.covariance.null_basis)
    runs = {part: each @ way for part, each in moves.items()}
    for part, run in runs.items():
        free = np.abs(run) > _RUN
        if part in limits:
            # A part that is at one limit in every fitted row is taken to be there in new ones too.
            free &= np.sign(run) != limits[part]
        elif free.any():
            headings = _headings(moves[part][free], run[free])
            free[free] = _outside_cone(edges, headings, np.argsort(headings @ way))
        if free.any():
            yield free, _handed_over(_recalled(at, runs, part), at, moves, handovers[part])


def moves_freely(
    fitted: Fitted, values: np.ndarray, gradient: np.ndarray, size: float
) -> np.ndarray:
    """Flags for values that change in the null space, from a gradient for each."""
    return fitted.covariance.null_slopes(gradient) > _CHANGE * (size + np.abs(values))


def undetermined(
    fitted: Fitted,
    dataset: Dataset,
    at: PartValues,
    evaluate: Callable[[PartValues], np.ndarray],
    values: np.ndarray,
    size: float,
    groups: str = "fitted",
) -> np.ndarray:
    """Flags for the `values`, which are `evaluate(at)`, that the data do not determine.

    A change that is small beside their usual `size` does not count, so a limit of 0 is determined.
    `groups` is the choice under which `at` was found.
    """
    flags = np.zeros(values.shape, bool)
    tolerance = _CHANGE * (size + np.abs(values))
    at = _in_units(fitted, at)

    def value_at(at: PartValues) -> np.ndarray:
        return evaluate(_in_units(fitted, at, -1))

    with np.errstate(invalid="ignore", over="ignore"):
        for nudge in _nudges(fitted, dataset, groups):
            change = value_at(_shifted(at, nudge)) - value_at(_shifted(at, nudge, -1))
            flags |= np.abs(change) > 2 * _STEP * tolerance
        for moves in _rival_moves(fitted, dataset):
            flags |= np.abs(value_at(_shifted(at, moves)) - values) > tolerance
        if cone := recession_cone(fitted):
            for rows, recalled in _reversals(fitted, dataset, at, cone):
                flags[rows] |= (np.abs(value_at(recalled) - values) > tolerance)[rows]
    return flags
