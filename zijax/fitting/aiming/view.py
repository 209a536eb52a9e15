"""What both kinds of aimed start work from."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.engine.derivatives import split_coefficients
from zijax.engine.starts import MOST_AIMED
from zijax.families.base import Predictors
from zijax.fitting.rowwise import over_rows
from zijax.models.base import Model
from zijax.numerics.elementary import Values
from zijax.numerics.fusion import in_one_loop

# Rows go in tiles of one shape, so that one program serves all data. A tile belongs to one fit, so
# the special functions of a constant dispersion are computed once for it.
_TILE, _TILES_AT_ONCE = 128, 128


def _each_tile(function: Callable, model: Model, tiles: tuple[Values, Predictors]) -> Any:
    return in_one_loop(jax.vmap(functools.partial(function, model))(*tiles))


@dataclass(frozen=True, eq=False)
class View:
    """Fits that share their designs and weights, in the solver's coordinates."""

    model: Model
    y: Float[np.ndarray, "fits rows *event"]
    designs: dict[str, Float[np.ndarray, "rows _p"]]
    """Orthonormal. Aliased and padding columns are all zero."""
    offsets: dict[str, Float[np.ndarray, "*fits rows"]]
    """The mixing part's is shared."""
    weights: Float[np.ndarray, " rows"]
    """Positive, with a mean of 1. The penalties are in the same unit."""
    trials: Float[np.ndarray, "*fits rows"] | None
    penalties: dict[str, Float[np.ndarray, "_p _p"]]
    constant: tuple[str, ...]
    """The parts whose predictor is the same in every row."""
    best: Float[np.ndarray, "fits p"]
    units: dict[str, Float[np.ndarray, " fits"]]
    """Of the predictors whose unit is not 1."""

    @property
    def part(self) -> str:
        """The mixing part."""
        return self.model.mixing_parts[0]

    @property
    def level(self) -> Float[np.ndarray, " q"]:
        """The coefficients that make the mixing part's predictor 1."""
        return self.weights @ self.designs[self.part] / self.weights.sum()

    def by_part(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Cut an array's last axis, which runs over the coefficients, into parts."""
        return split_coefficients(values, {k: x.shape[1] for k, x in self.designs.items()})

    def for_each_row(self, function: Callable) -> Any:
        """`function(model, y, predictors)` at the best fits, as (fits, rows) arrays."""
        fits, rows = self.y.shape[:2]
        tiles = -(-rows // _TILE)

        def tiled(values: np.ndarray) -> np.ndarray:
            padding = np.repeat(values[:, -1:], tiles * _TILE - rows, axis=1)
            return np.concatenate([values, padding], axis=1).reshape(-1, _TILE, *values.shape[2:])

        at = {}
        for part, beta in self.by_part(self.best).items():
            design = self.designs[part]
            if part in self.constant:
                at[part] = np.repeat(beta @ design[0], tiles)
            else:
                at[part] = tiled(beta @ design.T + self.offsets.get(part, 0.0))
        if self.trials is not None:
            at["trials"] = tiled(np.broadcast_to(self.trials, (fits, rows)))
        arrays = tiled(self.y), at
        found = over_rows(_each_tile, function, self.model, rows=arrays, largest=_TILES_AT_ONCE)
        return jax.tree.map(lambda each: each.reshape(fits, -1)[:, :rows], found)

    def random_slopes(self, count: int, seed: int) -> Float[np.ndarray, "count q"]:
        """Fixed directions for the mixing part. Idle columns leave the others as they are."""
        in_use = np.asarray(self.designs[self.part].any(axis=0))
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
        fits, width = len(view.best), view.designs[view.part].shape[1]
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
