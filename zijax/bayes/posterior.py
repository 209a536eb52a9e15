"""A posterior as the rest of the package sees it: plain arrays, with no presentation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import jax
import numpy as np
import pandas as pd

from zijax.bayes.chains import Draws, threads
from zijax.bayes.groups import level_edges
from zijax.bayes.layout import Data, power_of_two
from zijax.bayes.priors import parameter_terms
from zijax.engine.derivatives import split_coefficients
from zijax.fitting.rowwise import over_rows
from zijax.models.base import Model

_CELLS_AT_ONCE = 1 << 19
_MOST_ROWS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Posterior:
    """A model, its data and its draws."""

    model: Model
    data: Data
    method: str
    draws: Draws

    @cached_property
    def index(self) -> pd.MultiIndex:
        """(part, term) for the coefficients, then the groups' standard deviations."""
        terms = parameter_terms(*self.data)
        return pd.MultiIndex.from_tuples(terms, names=["part", "term"])

    @property
    def flat(self) -> np.ndarray:
        """(draws, coordinates), one chain after another."""
        return self.draws.natural.reshape(-1, self.draws.natural.shape[-1])

    def coefficients(self, natural: Any) -> dict[str, Any]:
        """Each part's share of an array's last axis."""
        return split_coefficients(natural, {k: len(v) for k, v in self.data.dataset.terms.items()})

    def deviations(self, natural: np.ndarray) -> list[np.ndarray]:
        """Each grouping's standard deviation."""
        first = len(self.index) - len(self.data.groupings)
        return [natural[..., place] for place in range(first, len(self.index))]

    def effects(self, natural: np.ndarray) -> list[np.ndarray]:
        """Each grouping's effects."""
        edges = len(self.index) + level_edges(self.data.groupings)
        return [natural[..., first:last] for first, last in pairwise(edges)]

    def predictors(
        self, data: Data, rows: slice, natural: np.ndarray, effects: Sequence[np.ndarray]
    ) -> dict[str, np.ndarray]:
        """(rows, draws) for each part. `effects` has (draws, levels) for each grouping."""
        dataset = data.dataset
        at = {k: dataset.designs[k][rows] @ b.T for k, b in self.coefficients(natural).items()}
        for part, offset in dataset.offsets.items():
            at[part] += offset[rows, None]
        for grouping, values in zip(data.groupings, effects, strict=True):
            at[grouping.part] += values[:, grouping.codes[rows]].T
        if dataset.trials is not None:
            at["trials"] = np.broadcast_to(
                dataset.trials[rows, None], at[self.model.parts[0]].shape
            )
        return at


def over_blocks(function: Callable[[slice, Callable], Any], count: int, width: int) -> Any:
    """Join `function(rows, evaluate)` over blocks of rows, each row of which has `width` cells.

    `evaluate` is `over_rows` at the blocks' size. Memory then never holds all rows by all draws.
    """
    size = int(np.clip(power_of_two(_CELLS_AT_ONCE / width + 1) // 2, 1, _MOST_ROWS_AT_ONCE))

    def block(first: int) -> Any:
        def evaluate(*arguments: Any, rows: Any) -> Any:
            return over_rows(*arguments, rows=rows, largest=size)

        return function(slice(first, first + size), evaluate)

    first, *rest = range(0, max(count, 1), size)
    with threads(len(rest)) as each:
        # The first block compiles, and raises any error, before the threads start.
        blocks = [block(first), *each(block, rest)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *blocks)


def _log_prob(model: Model, rows: tuple) -> Any:
    y, at = rows
    # The trials are the same in every draw, so the density's constant is found once for each row.
    shared = {name: each[:, 0] for name, each in at.items() if name == "trials"}
    varying = {name: each for name, each in at.items() if name != "trials"}
    return jax.vmap(lambda one: model.log_prob(y, {**one, **shared}), 1, 1)(varying)


def pointwise(posterior: Posterior, data: Data, reduce: Callable[[np.ndarray], Any]) -> Any:
    """`reduce` of the (rows, draws) log-likelihood, block by block."""
    natural, y = posterior.flat, data.dataset.y
    effects = posterior.effects(natural)
    assert y is not None

    def block(rows: slice, evaluate: Callable) -> Any:
        at = posterior.predictors(data, rows, natural, effects)
        return reduce(evaluate(_log_prob, posterior.model, rows=(y[rows], at)))

    return over_blocks(block, data.size, len(natural))
