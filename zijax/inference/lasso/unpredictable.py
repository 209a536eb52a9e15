"""The held-out rows whose likelihood a fold's own rows leave open at every λ.

Only a coefficient with no penalty can be left open, as when its level has no rows in the fold, or
only zeros. Wherever the solver leaves it, such a row's likelihood could swamp all the others'.
"""

from collections.abc import Sequence

import numpy as np

from zijax.engine import tolerances
from zijax.engine.lasso_step import Flags
from zijax.engine.objective import Evaluation
from zijax.engine.status import Status
from zijax.engine.step import decompose, null_directions
from zijax.running.lasso.ascent import LassoAscent, LassoMaximum
from zijax.running.lasso.likelihoods import RowLikelihood
from zijax.terms.rows import Rows

_LEAST_SHARE = 1e-3  # Of a row of a design, along some directions, for them to move it.
_LEAST_SLOPE = 1e-2  # Of a row's log-likelihood. The null curvature allows a fitted row a third.


def _moved(rows: Rows, directions: np.ndarray) -> np.ndarray:
    """Flags for the rows in which some orthonormal directions move a predictor."""
    moves = rows.moves(directions.T)
    by_part = [
        np.linalg.norm(moves[k.part], axis=0) > _LEAST_SHARE * np.linalg.norm(k.columns, axis=0)
        for k in rows.dense_terms
    ]
    return np.any(by_part, axis=0)


def _unseen(rows: Rows, weights: np.ndarray) -> np.ndarray:
    """Flags for the rows that in some part are no combination of those that have a weight."""
    flags = np.zeros(len(weights), bool)
    for term in rows.dense_terms:
        sizes, axes = np.linalg.eigh((term.columns * weights) @ term.columns.T)
        absent = sizes < tolerances.flat_eigenvalue(sizes.dtype) * sizes.max(initial=0)
        flags |= _moved(rows.only([term.part]), axes[:, absent])
    return flags


def _null_space(ascent: LassoAscent, parameters: np.ndarray, chosen: Flags) -> np.ndarray:
    """Orthonormal directions in the chosen coefficients, along which the fitted rows are silent."""
    chosen = np.pad(chosen, (0, len(parameters) - len(chosen)))
    value, score, information = ascent.likelihood.evaluate(parameters, chosen)
    local = decompose(Evaluation(value, score, information / ascent.unit))
    return np.linalg.qr(local.basis[:, null_directions(local.basis, local.eigenvalues)])[0]


@np.errstate(all="ignore")  # These very rows may overflow.
def unpredictable_rows(
    ascent: LassoAscent, maxima: Sequence[LassoMaximum], penalised: Flags
) -> np.ndarray:
    """Flags for the rows with no weight in a fold, which none of its maxima can predict."""
    likelihood, coordinates = ascent.likelihood, ascent.likelihood.coordinates
    chosen = coordinates.scaling.free & ~penalised
    matters, always_moved = np.zeros(len(likelihood.weights), bool), likelihood.weights == 0
    if not (maxima and chosen.any()) or any(each.status == Status.CONVERGED for each in maxima):
        return matters
    rows, independent = coordinates.only(chosen), RowLikelihood(likelihood.model, coordinates)
    for each in maxima:
        null = _null_space(ascent, each.parameters, chosen)
        always_moved &= _moved(rows, null)
        # A runaway is harmless to a row that agrees with it, as a zero does in a level of zeros.
        _, first, _ = independent.by_row(each.parameters[: len(chosen)])
        slopes = np.sum([first[part] * move for part, move in rows.moves(null.T).items()], axis=0)
        matters |= ~(np.linalg.norm(slopes, axis=0) < _LEAST_SLOPE)
    return always_moved & (matters | _unseen(rows, likelihood.weights))
