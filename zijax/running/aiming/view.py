"""What both kinds of aimed start work from."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.engine.starts import MOST_AIMED
from zijax.families.base import Predictors, Values
from zijax.models.base import Model
from zijax.numerics.fusion import in_one_loop
from zijax.running.rowwise import over_rows
from zijax.terms.rows import Rows, split_coefficients

# Rows go in tiles of one shape, so that one program serves all data. A tile belongs to one fit, so
# the special functions of a constant dispersion are computed once for it.
_TILE, _TILES_AT_ONCE = 128, 128

_NO_SLOPE = 0.01  # The most that a nearly orthonormal design leaves of the intercept's direction.


def _each_tile(function: Callable, model: Model, tiles: tuple[Values, Predictors]) -> Any:
    return in_one_loop(jax.vmap(functools.partial(function, model))(*tiles))


@dataclass(frozen=True, eq=False)
class View:
    """Fits that share their designs and weights, in the solver's coordinates."""

    model: Model
    rows: Rows
    """The responses have a first axis of fits, and so may the trials and any offset but the mixing
    part's. Aliased and padding columns are all zero. The weights are positive, with a mean of 1."""
    penalties: dict[str, Float[np.ndarray, "_p _p"]]
    """In the unit of the weights."""
    best: Float[np.ndarray, "fits p"]
    units: dict[str, Float[np.ndarray, " fits"]]
    """Of the predictors whose unit is not 1."""

    @property
    def part(self) -> str:
        """The mixing part."""
        return self.model.mixing_parts[0]

    @functools.cached_property
    def design(self) -> Float[np.ndarray, "rows q"]:
        """The mixing part's."""
        return self.rows.only([self.part]).dense_terms[0].columns.T

    @functools.cached_property
    def level(self) -> Float[np.ndarray, " q"]:
        """The coefficients that make the mixing part's predictor 1."""
        return self.rows.weights @ self.design / self.rows.weights.sum()

    @functools.cached_property
    def slope_axes(self) -> Float[np.ndarray, "axes q"]:
        """An orthonormal basis of the directions that `as_slopes` can give."""
        in_use, level = self.design.any(axis=0), self.level
        values, vectors = np.linalg.eigh(np.diag(in_use * 1.0) - np.outer(level, level))
        return vectors.T[values > _NO_SLOPE]

    def by_part(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Cut an array's last axis, which runs over the coefficients, into parts."""
        return split_coefficients(values, self.rows.widths)

    def for_each_row(self, function: Callable) -> Any:
        """`function(model, y, predictors)` at the best fits, as (fits, rows) arrays."""
        fits, rows = self.rows.y.shape[:2]
        tiles = -(-rows // _TILE)

        def tiled(values: np.ndarray) -> np.ndarray:
            padding = np.repeat(values[:, -1:], tiles * _TILE - rows, axis=1)
            return np.concatenate([values, padding], axis=1).reshape(-1, _TILE, *values.shape[2:])

        at = self.rows.predictors(self.best)
        if "trials" in at:
            at["trials"] = np.broadcast_to(at["trials"], (fits, rows))
        # A constant term gives each fit one predictor for all its rows.
        at = {
            k: np.repeat(each, tiles) if each.ndim == 1 else tiled(each) for k, each in at.items()
        }
        arrays = tiled(self.rows.y), at
        found = over_rows(_each_tile, function, self.model, rows=arrays, largest=_TILES_AT_ONCE)
        return jax.tree.map(lambda each: each.reshape(fits, -1)[:, :rows], found)

    def random_slopes(self, count: int, seed: int) -> Float[np.ndarray, "count q"]:
        """Fixed directions for the mixing part. Idle columns leave the others as they are."""
        in_use = np.asarray(self.design.any(axis=0))
        slopes = np.zeros((count, len(in_use)))
        slopes[:, in_use] = np.random.default_rng(seed).standard_normal((count, in_use.sum()))
        return self.as_slopes(slopes)

    def as_slopes(self, directions: np.ndarray) -> np.ndarray:
        """Directions of unit length that leave the mean of the mixing part's predictor alone."""
        level = self.level
        return unit_length(directions - (directions @ level)[..., None] * level)


class Proposals(NamedTuple):
    """Starts for each fit, the most promising first. Only the first `counts` mean anything."""

    mixing: Float[np.ndarray, "fits starts q"]
    shifts: dict[str, Float[np.ndarray, "fits starts _p"]]
    """How far other parts should move from the best fit."""
    counts: Int[np.ndarray, " fits"]

    @classmethod
    def none(cls, view: View) -> "Proposals":
        """No start for any fit."""
        fits, width = len(view.best), view.design.shape[1]
        return cls(np.zeros((fits, MOST_AIMED, width)), {}, np.zeros(fits, np.int32))


def unit_length(vectors: np.ndarray) -> np.ndarray:
    """The vectors along the last axis, scaled to length 1. A zero vector stays zero."""
    return vectors / np.sqrt(np.einsum("...q,...q->...", vectors, vectors) + 1e-18)[..., None]


def best_distinct(
    merits: Float[np.ndarray, "fits k"],
    wanted: Bool[np.ndarray, "fits k"],
    alike: Callable[[np.ndarray], Bool[np.ndarray, "fits k"]],
) -> tuple[Int[np.ndarray, "fits starts"], Int[np.ndarray, " fits"]]:
    """Each fit's best wanted candidates, and their number. None is `alike` a better one."""
    chosen, counts = np.zeros((len(merits), MOST_AIMED), np.intp), np.zeros(len(merits), np.int32)
    for place in range(MOST_AIMED):
        if not wanted.any():
            break
        counts += wanted.any(axis=1)
        chosen[:, place] = np.where(wanted, merits, -np.inf).argmax(axis=1)
        wanted = wanted & ~alike(chosen[:, place])
    return chosen, counts
