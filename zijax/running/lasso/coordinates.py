"""The coordinates of a lasso's climb, in which each penalised coefficient keeps its own axis.

The columns with no penalty are made orthonormal, as ever. Each of the others loses its projection
on those, and is then only rescaled, so that a zero here is a zero for the user.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zijax.engine.lasso_step import Flags, Vector
from zijax.frames.dataset import Dataset, map_shared
from zijax.running.specification import Options
from zijax.terms.designs import Dense
from zijax.terms.rows import Rows, split_coefficients
from zijax.terms.scaling import Scaling, column_penalties, join_scalings, scale_design
from zijax.terms.spreads import Spread, design_spread, deviations

# A penalised column adds nothing to the unpenalised ones if they leave less than the first share of
# its deviation, plus the second of its mean, which is the rounding of its values.
_NEGLIGIBLE, _ROUNDING = 1e-7, 1e-13


class Weights(NamedTuple):
    """Each coefficient's weight in Σ l1·|β| + ½ Σ ridge·β²."""

    l1: Vector
    ridge: Vector

    def cost(self, coefficients: Vector) -> float:
        """The penalty."""
        return float(self.l1 @ abs(coefficients) + 0.5 * (self.ridge * coefficients) @ coefficients)

    @property
    def penalised(self) -> Flags:
        return (self.l1 > 0) | (self.ridge > 0)


def separate_spread(design: np.ndarray, weights: np.ndarray) -> Spread:
    """Each column's mean and deviation, without the covariances, which cost far more."""
    total, first = weights.sum(), design[weights.argmax()]
    shifted = design - first  # So that a constant column is exactly 0.
    mean = weights @ shifted / total
    shifted -= mean
    shifted *= np.sqrt(weights / total)[:, None]
    return Spread(total, first + mean, deviations(Spread(total, mean, shifted))[None])


def column_deviations(dataset: Dataset, weights: np.ndarray) -> Vector:
    """The standard deviation of each column of each part, under some weights of the rows."""
    found = map_shared(lambda x: separate_spread(x, weights).root[0], dataset.designs)
    return np.concatenate(list(found.values()))


def penalty_weights(dataset: Dataset, options: Options) -> Weights:
    """The options' penalties, for each column."""
    spreads = map_shared(lambda x: separate_spread(x, dataset.row_weights), dataset.designs)

    def by_column(given: Mapping[str, np.ndarray]) -> Vector:
        return np.concatenate([column_penalties(v, given.get(k, 0.0)) for k, v in spreads.items()])

    return Weights(by_column(options.l1), by_column(options.penalty))


def _scale_part(
    design: np.ndarray, weights: np.ndarray, penalised: Flags, unit: float
) -> tuple[Scaling, Float[np.ndarray, "p n"]]:
    """A part's scaling, and its columns under that scaling."""
    free, own = np.flatnonzero(~penalised), np.flatnonzero(penalised)
    shares = weights / weights.sum()
    plain = scale_design(design_spread(design[:, free], weights), 0.0)
    orthonormal, rest = design[:, free] @ plain.to_user, design[:, own]
    spread, projections = separate_spread(rest, weights), (orthonormal.T * shares) @ rest
    rest -= orthonormal @ projections
    lengths = deviations(Spread(1.0, spread.mean, rest * np.sqrt(shares)[:, None]))
    adds = lengths > _NEGLIGIBLE * spread.root[0] + _ROUNDING * np.abs(spread.mean)
    adds &= rest.any(axis=0)
    factors = adds / np.where(adds, lengths, 1)

    width = len(penalised)
    to_user, to_internal = np.zeros((2, width, width))
    to_user[np.ix_(free, free)], to_internal[np.ix_(free, free)] = plain.to_user, plain.to_internal
    to_user[np.ix_(free, own)] = -plain.to_user @ projections * factors
    to_internal[np.ix_(free, own)] = projections
    to_user[own, own], to_internal[own, own] = factors, adds * lengths
    aliased, is_free = np.zeros((2, width), bool)
    aliased[free], is_free[free], is_free[own] = plain.aliased, plain.free, adds
    columns = np.empty((width, len(design)))
    columns[free], columns[own] = unit * orthonormal.T, (rest * (unit * factors)).T
    return Scaling(unit * to_user, to_internal / unit, aliased, is_free, 0 * to_user), columns


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A dataset's dense terms, scaled for the lasso. The scaling holds no penalty."""

    scaling: Scaling
    rows: Rows

    @classmethod
    def of(cls, dataset: Dataset, penalised: Flags, units: Mapping[str, float]) -> "Coordinates":
        """`units` has the length that counts as 1 in any predictor where that is not 1."""
        scaled = {
            part: _scale_part(dataset.designs[part], dataset.row_weights, own, units.get(part, 1))
            for part, own in split_coefficients(penalised, dataset.widths).items()
        }
        terms = tuple(Dense(part, columns) for part, (_, columns) in scaled.items())
        scaling = join_scalings([each for each, _ in scaled.values()])
        return cls(scaling, replace(dataset.as_rows(), terms=terms))

    def internal_weights(self, weights: Weights) -> Weights:
        """The same penalty, on the internal coefficients."""
        factors = np.abs(np.diagonal(self.scaling.to_user))
        return Weights(weights.l1 * factors, weights.ridge * factors * factors)

    def only(self, chosen: Flags) -> Rows:
        """The rows with some of the columns."""
        flags = split_coefficients(chosen, self.rows.widths)
        terms = (Dense(term.part, term.columns[flags[term.part]]) for term in self.rows.dense_terms)
        return replace(self.rows, terms=tuple(terms))
