"""A posterior as the rest of the package sees it: plain arrays, with no presentation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from zijax.bayes.chains import Draws, threads
from zijax.bayes.density import without_variances
from zijax.bayes.priors import parameter_terms
from zijax.frames.dataset import Dataset, response_of
from zijax.frames.groups import Grouping
from zijax.frames.recipe import FormulaRecipe
from zijax.models.base import Model
from zijax.results.fitted import Estimated
from zijax.running.packing import power_of_two
from zijax.running.rowwise import RowPredictors, over_rows
from zijax.terms.rows import split_coefficients

_CELLS_AT_ONCE = 1 << 19
_MOST_ROWS_AT_ONCE = 256


@dataclass(frozen=True, eq=False, kw_only=True)
class Posterior(Estimated):
    """Draws of the coefficients, the groups' and smooths' variance parameters, then the effects."""

    method: str
    draws: Draws

    @property
    def groups(self) -> tuple[Grouping, ...]:
        """The groupings, with their levels and without their rows."""
        assert isinstance(self.dataset.recipe, FormulaRecipe)
        return self.dataset.recipe.groups

    @cached_property
    def index(self) -> pd.MultiIndex:
        """(part, term) for the coefficients, then the standard deviations and correlations."""
        terms = parameter_terms(self.dataset, self.groups)
        return pd.MultiIndex.from_tuples(terms, names=["part", "term"])

    @property
    def flat(self) -> np.ndarray:
        """(draws, coordinates), one chain after another."""
        return self.draws.natural.reshape(-1, self.draws.natural.shape[-1])

    def samples(self, natural: np.ndarray) -> dict[str, np.ndarray]:
        """Each part's coefficients, each variance parameter and the effects, from the last axis."""
        width = self.dataset.width
        variances = {
            term.replace("(", f"({part}|", 1): natural[..., place]
            for place, (part, term) in enumerate(self.index[width:], width)
        }
        levels = {each.key: len(each.levels) for each in self.groups}
        effects = split_coefficients(natural[..., len(self.index) :], levels)
        return self.by_part(natural) | variances | effects

    def coefficients(self, natural: np.ndarray) -> np.ndarray:
        """Some draws of all the terms' coefficients, group effects included."""
        width = self.dataset.width
        return without_variances(natural, width, len(self.index) - width)

    def predictors(self) -> RowPredictors:
        """The posterior mean of each predictor in each fitted row."""
        return self.dataset.predictors(self.coefficients(self.flat.mean(axis=0)))


def predictors_by_draw(dataset: Dataset, rows: slice, coefficients: np.ndarray) -> dict:
    """(rows, draws) for each part, and for the trials."""
    at = dataset.as_rows().take(rows).predictors(coefficients)
    return dict(zip(at, (each.T for each in np.broadcast_arrays(*at.values())), strict=True))


def block_size(width: int) -> int:
    """The rows at a time, if each has `width` cells."""
    return int(np.clip(power_of_two(_CELLS_AT_ONCE / width + 1) // 2, 1, _MOST_ROWS_AT_ONCE))


def over_blocks(function: Callable[[slice], np.ndarray], count: int, width: int) -> np.ndarray:
    """Join `function(rows)` over blocks of rows, so as never to hold all rows by all draws."""
    size = block_size(width)
    first, *rest = (slice(start, start + size) for start in range(0, max(count, 1), size))
    with threads(len(rest)) as each:
        # The first block compiles, and raises any error, before the threads start.
        return np.concatenate([function(first), *each(function, rest)])


def _log_prob(model: Model, rows: tuple) -> Any:
    y, at = rows
    # The trials are the same in every draw, so the density's constant is found once for each row.
    shared = {name: each[:, 0] for name, each in at.items() if name == "trials"}
    varying = {name: each for name, each in at.items() if name != "trials"}
    return jax.vmap(lambda one: model.log_prob(y, {**one, **shared}), 1, 1)(varying)


def pointwise(
    posterior: Posterior, dataset: Dataset, reduce: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """`reduce` of the (rows, draws) log-likelihood, block by block."""
    coefficients, y = posterior.coefficients(posterior.flat), response_of(dataset)
    size = block_size(len(coefficients))

    def block(rows: slice) -> np.ndarray:
        at = predictors_by_draw(dataset, rows, coefficients)
        return reduce(over_rows(_log_prob, posterior.model, rows=(y[rows], at), largest=size))

    return over_blocks(block, dataset.size, len(coefficients))
