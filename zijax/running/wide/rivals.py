"""Other coefficients of the levels that fit just as well as the estimates.

A mixture's level of zeros needs a mean of 0 or extra zeros alone, and the solver may choose either.
A prediction that differs under a rival is undetermined, though it has no slope at the estimates.
"""

import numpy as np
from jaxtyping import Float

from zijax.engine import tolerances
from zijax.running.wide.levels import Effects, LevelRows

_RIVALS = 12
_SHARES = np.geomspace(4, 0.01, 18)  # Of a level's run, for the move away from it.


def _without_idle_runs(
    rows: LevelRows, effects: Effects, move: Effects, run: Effects, least: np.ndarray
) -> Effects:
    """The move, with each part back at its start in the levels that do not need it far out.

    As in a dense fit, a mean of 0 is not in doubt for a rival's multiplying it by infinity.
    """
    parts = np.array([slot.part for slot in rows.slots])
    for part in dict.fromkeys(parts):
        trial = np.where(parts == part, -run, move)
        move = np.where((rows.sums(effects + trial).value >= least)[:, None], trial, move)
    return move


@np.errstate(all="ignore")
def rival_moves(
    rows: LevelRows, effects: Effects, values: np.ndarray, axes: np.ndarray, run: Effects
) -> Float[np.ndarray, "rivals levels slots"]:
    """Moves in each null space that keep the level's value. A run along a line has no rival.

    Each goes as far out again, and then as far in a direction of its own as the value allows.
    """
    length = np.linalg.norm(run / rows.units, axis=1)
    chosen = (axes.any(axis=1).sum(axis=1) > 1) & (length > tolerances.LEVEL_RUN)
    if not chosen.any():
        return np.zeros((0, *effects.shape))
    directions = np.random.default_rng(0).normal(size=(_RIVALS // 2, effects.shape[1]))
    moves, own = np.zeros((_RIVALS, *effects.shape)), rows.among(chosen)
    axes, least = axes[chosen], (values - tolerances.VANISHING_DECREMENT * rows.row_weight)[chosen]
    for number, direction in enumerate((*directions, *-directions)):
        move = moves[number]
        along = np.einsum("lab,a->lb", axes, direction / rows.units)
        along *= (length[chosen] / np.linalg.norm(along, axis=1))[:, None]
        aside, left, places = np.einsum("lab,lb->la", axes, along), own, np.flatnonzero(chosen)
        waiting = np.arange(len(places))
        for share in _SHARES:
            trial = run[places[waiting]] + share * aside[waiting]
            keeps = left.sums(effects[places[waiting]] + trial).value >= least[waiting]
            move[places[waiting[keeps]]] = trial[keeps]
            if keeps.all():
                break
            left, waiting = left.among(~keeps), waiting[~keeps]
        move[chosen] = _without_idle_runs(own, effects[chosen], move[chosen], run[chosen], least)
    return moves
