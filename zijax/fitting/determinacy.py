"""Which predictions would differ in another fit that is just as good.

A fit that is unidentified or on a boundary has loose directions, along which its likelihood does
not change. A prediction that moves with them is arbitrary. So may be one that does not move, since
its predictor has run far out, if an equally good fit could have sent it the other way.
"""

from collections.abc import Callable, Iterator

import numpy as np

from zijax.fitting.fitted import Fitted
from zijax.fitting.packing import row_weights
from zijax.fitting.rowwise import log_prob
from zijax.frames import Dataset

ByPart = dict[str, np.ndarray]

_CHANGE = 1e-4  # Relative to a value and its usual size.
_STEP = 1e-3
_PROBES = 3
_RUN = 4.0  # A predictor that has gone this far along the loose directions is running away.
_PUSH = 30.0
_ANGLE = 1e-5
_LEAK = 1e-4  # A predictor that moves less than this along the loose directions is held fast.
_MOST_SOLVES = 200


def _loose_basis(fitted: Fitted) -> np.ndarray:
    """Columns for the loose directions in the solver's coordinates, orthonormal in its units."""
    loose, units = fitted.estimates.loose_root.any(axis=0), fitted.optimum.units
    return units.multiply(np.linalg.qr(units.divide(fitted.optimum.basis[:, loose]))[0])


def _in_units(fitted: Fitted, values: ByPart, power: int = 1) -> ByPart:
    """Predictors, or their moves, as numbers of their units. A power of −1 takes them back."""
    units = fitted.optimum.units.of_part
    return values | {part: values[part] / unit**power for part, unit in units.items()}


def _moves(fitted: Fitted, dataset: Dataset, directions: np.ndarray) -> ByPart:
    """(rows, directions): how each predictor moves along the solver's directions."""
    blocks = fitted.by_part((fitted.scaling.to_user @ directions).T)
    return _in_units(fitted, {k: dataset.designs[k] @ block.T for k, block in blocks.items()})


def _nudges(fitted: Fitted, dataset: Dataset, basis: np.ndarray) -> Iterator[ByPart]:
    """Small moves of the predictors, each along a random blend of the loose directions."""
    for blend in np.random.default_rng(0).normal(size=(_PROBES, basis.shape[1])):
        moves = _moves(fitted, dataset, basis @ blend)
        longest = np.abs(list(moves.values())).max(axis=0, initial=1)
        yield {part: _STEP * move / longest for part, move in moves.items()}


def _shifted(at: ByPart, moves: ByPart, sign: int = 1) -> ByPart:
    return at | {part: at[part] + sign * move for part, move in moves.items()}


def _recalled(at: ByPart, runs: ByPart, part: str) -> ByPart:
    """The predictors with one brought back from infinity, and the others sent further out."""
    others = {k: np.where(np.abs(run) > 1, run, 0) for k, run in runs.items() if k != part}
    longest = np.abs([np.ones_like(runs[part]), *others.values()]).max(axis=0)
    return _shifted(
        at, {k: _PUSH * run / longest for k, run in others.items()} | {part: -runs[part]}
    )


def _handed_over(recalled: ByPart, at: ByPart, moves: ByPart, handovers: ByPart) -> ByPart:
    """Recalled predictors, with other parts sent out in the rows where they take over."""
    pushes = {k: moves[k] @ direction for k, direction in handovers.items()}
    return recalled | {
        k: np.where(np.abs(push) > 1, at[k] + push, recalled[k]) for k, push in pushes.items()
    }


def _handovers(
    fitted: Fitted, moves: ByPart, runs: ByPart, part: str, keeps: Callable[[ByPart], np.ndarray]
) -> ByPart:
    """For each other part that could run away in place of this one, the direction in which it does.

    A level of zeros in a mixture needs either part at infinity, and the solver may send just one.
    `keeps` says which fitted rows keep their likelihood at some predictors.
    """
    own, found = _in_units(fitted, fitted.predictors()), {}
    recalled = _recalled(own, runs, part)
    needed = (np.abs(runs[part]) > _RUN) & ~keeps(recalled)
    for other, move in moves.items():
        loose = needed & (np.linalg.norm(move, axis=1) > _LEAK)
        if other == part or not loose.any():
            continue
        wanted = np.zeros(len(move))
        for push in (_PUSH - runs[other], -_PUSH - runs[other]):
            wanted = np.where(loose & keeps(recalled | {other: own[other] + push}), push, wanted)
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


def _reversals(
    fitted: Fitted, dataset: Dataset, at: ByPart, basis: np.ndarray
) -> Iterator[tuple[np.ndarray, ByPart]]:
    """For each part, the rows whose predictor has run away but need not have, and it recalled.

    The fitted rows that need their run confine the equally good fits to a cone. By Farkas's lemma,
    another run is forced only if its heading is a positive combination of theirs.
    """
    units, own, y = fitted.optimum.units, _in_units(fitted, fitted.predictors()), fitted.dataset.y
    way = units.divide(fitted.optimum.drift) @ units.divide(basis)
    assert y is not None
    moves = _moves(fitted, fitted.dataset, basis)
    runs = {part: each @ way for part, each in moves.items()}
    best, edges, limits = (
        log_prob(fitted.model, y, fitted.predictors()),
        [np.empty((0, len(way)))],
        {},
    )
    handovers: dict[str, ByPart] = {part: {} for part in runs}

    def keeps(at: ByPart) -> np.ndarray:
        found = log_prob(fitted.model, y, _in_units(fitted, at, -1))
        return np.isclose(found, best, rtol=0, atol=1e-6)

    for part, run in runs.items():
        if (needed := np.abs(run) > _RUN).any():
            handovers[part] = _handovers(fitted, moves, runs, part, keeps)
            needed &= ~keeps(_handed_over(_recalled(own, runs, part), own, moves, handovers[part]))
            edges.append(_headings(moves[part][needed], run[needed]))
            if needed.any() and (run.min() > _RUN or run.max() < -_RUN):
                limits[part] = np.sign(run[0])

    if dataset is not fitted.dataset:
        moves = _moves(fitted, dataset, basis)
        runs = {part: each @ way for part, each in moves.items()}
    for part, run in runs.items():
        free = np.abs(run) > _RUN
        if part in limits:
            # A part that is at one limit in every fitted row is taken to be there in new ones too.
            free &= np.sign(run) != limits[part]
        elif free.any():
            headings = _headings(moves[part][free], run[free])
            free[free] = _outside_cone(np.vstack(edges), headings, np.argsort(headings @ way))
        if free.any():
            yield free, _handed_over(_recalled(at, runs, part), at, moves, handovers[part])


def moves_freely(
    fitted: Fitted, values: np.ndarray, gradient: np.ndarray, size: float
) -> np.ndarray:
    """Flags for values that change along the loose directions, from a gradient for each."""
    slopes = gradient @ fitted.scaling.to_user @ _loose_basis(fitted)
    return np.linalg.norm(slopes, axis=1) > _CHANGE * (size + np.abs(values))


def undetermined(
    fitted: Fitted,
    dataset: Dataset,
    at: ByPart,
    evaluate: Callable[[ByPart], np.ndarray],
    values: np.ndarray,
    size: float,
) -> np.ndarray:
    """Flags for the `values`, which are `evaluate(at)`, that the data do not determine.

    A change that is small beside their usual `size` does not count, so a limit of 0 is determined.
    """
    basis, flags = _loose_basis(fitted), np.zeros(values.shape, bool)
    tolerance = _CHANGE * (size + np.abs(values))
    at = _in_units(fitted, at)

    def value_at(at: ByPart) -> np.ndarray:
        return evaluate(_in_units(fitted, at, -1))

    with np.errstate(invalid="ignore", over="ignore"):
        for nudge in _nudges(fitted, dataset, basis):
            change = value_at(_shifted(at, nudge)) - value_at(_shifted(at, nudge, -1))
            flags |= np.abs(change) > 2 * _STEP * tolerance
        # The few rows that a streamed fit keeps cannot show what all of them force.
        has_rows = np.isclose(row_weights(fitted.dataset).sum(), fitted.nobs, atol=0)
        if has_rows:
            for rows, recalled in _reversals(fitted, dataset, at, basis):
                flags[rows] |= (np.abs(value_at(recalled) - values) > tolerance)[rows]
    return flags
