"""Quantities, replicated responses and multiplicities, for every draw of a posterior."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from zijax.bayes import latent
from zijax.bayes.correlations import correlate
from zijax.bayes.posterior import Posterior, block_size, over_blocks, predictors_by_draw
from zijax.errors import require_choice
from zijax.frames.dataset import Dataset, response_of
from zijax.frames.groups import structure_of
from zijax.frames.limits import check_size
from zijax.frames.machine import core_count
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.tables import Frame
from zijax.models.base import Model
from zijax.results.prediction import TABLE_COPIES, Prediction, draw_once, rows_to_predict
from zijax.running.rowwise import over_rows

_GROUP_CHOICES = ("fitted", "new", "zero")
Reduce = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Setting:
    """Rows to predict for, with the draws and the group effects to use."""

    posterior: Posterior
    dataset: Dataset
    coefficients: np.ndarray
    """(draws, coefficients): those of the dataset's terms, with its groups' effects."""

    @classmethod
    def fitted(cls, posterior: Posterior, dataset: Dataset) -> "Setting":
        """Every draw, for some of the fitted rows."""
        return cls(posterior, dataset, posterior.coefficients(posterior.flat))

    def map(self, function: Callable, reduce: Reduce | None, cells: int = 1) -> np.ndarray:
        """`reduce` of `function(rows, at)`, which is (rows, draws, …), block by block."""
        count, draws = self.dataset.size, len(self.coefficients)
        # Even a reduction holds every draw of one row, in each thread.
        held = count if reduce is None else min(count, core_count())
        each = f", with {cells:,} values each," if cells > 1 else ""
        _require_room(held * draws * cells, f"{count:,} rows by {draws:,} draws{each}")

        def block(rows: slice) -> np.ndarray:
            at = predictors_by_draw(self.dataset, rows, self.coefficients)
            values = function(rows, at)
            with np.errstate(invalid="ignore"):
                return values if reduce is None else reduce(values)

        return over_blocks(block, count, draws * cells)


def _require_room(cells: int, what: str) -> None:
    check_size(cells, f"The result for {what}", "Ask for fewer.", copies=TABLE_COPIES)


def _spread_draws(posterior: Posterior, count: int | None) -> np.ndarray:
    """Evenly spaced draws, which repeat if there are too few."""
    flat = posterior.flat
    if count is None:
        return flat
    _require_room(count * flat.shape[1], f"{count:,} draws of {flat.shape[1]:,} parameters")
    return flat[np.arange(count) * len(flat) // count]


def make_setting(
    posterior: Posterior,
    data: Frame | None,
    groups: str,
    random: np.random.Generator,
    draws: int | None = None,
    **extras: Any,
) -> Setting:
    """The fitted rows, or new ones built the same way."""
    require_choice(groups, _GROUP_CHOICES, "groups")
    natural, recipe = _spread_draws(posterior, draws), posterior.dataset.recipe
    if groups == "fitted":
        dataset = rows_to_predict(posterior, data, **extras)
        return Setting(posterior, dataset, posterior.coefficients(natural))
    assert isinstance(recipe, FormulaRecipe)
    recipe = recipe.forgetting_levels() if groups == "new" else replace(recipe, groups=())
    dataset = rows_to_predict(posterior, data, recipe, **extras)
    structure, noise = structure_of(dataset.groups), []
    edges = dataset.width + np.array([0, structure.size, structure.width])
    coefficients, sigma, correlations, _ = np.split(natural, edges, axis=1)
    for each in dataset.groups:
        shape = len(natural), len(each.levels)
        _require_room(math.prod(shape), f"{len(each.levels):,} new groups")
        noise.append(random.standard_normal(shape))
    spreads = sigma.T[..., None] * (groups == "new")
    effects = map(np.multiply, spreads, correlate(noise, correlations, structure))
    return Setting(posterior, dataset, np.hstack([coefficients, *effects]))


def _by_cell(function: Callable[[dict], np.ndarray], at: dict) -> np.ndarray:
    """A function of flat predictors, at (rows, draws) ones. It shares a fit's compiled programs."""
    values = function({name: each.ravel() for name, each in at.items()})
    return values.reshape(*next(iter(at.values())).shape, *values.shape[1:])


def predict_draws(setting: Setting, asked: Prediction, reduce: Reduce | None) -> np.ndarray:
    """What `FitResult.predict` gives, for each row and draw."""
    y, draws = setting.dataset.y, len(setting.coefficients)

    def function(rows: slice, at: dict) -> np.ndarray:
        own = None if y is None else np.repeat(y[rows], draws, axis=0)
        return _by_cell(lambda flat: asked.at(flat, own), at)

    return setting.map(function, reduce, asked.cells)


def predict_pooled(setting: Setting, asked: Prediction) -> np.ndarray:
    """Its posterior mean; or the posterior predictive distribution's quantiles or log-density."""
    draws = len(setting.coefficients)
    if asked.which == "log_likelihood":
        return predict_draws(setting, asked, lambda k: special.logsumexp(k, 1) - math.log(draws))
    if asked.q is None:
        return predict_draws(setting, asked, lambda values: values.mean(axis=1))

    def function(_: slice, at: dict) -> np.ndarray:
        return asked.pooled_quantiles({name: each.ravel() for name, each in at.items()}, draws)

    return setting.map(function, lambda values: values)


def replicate(setting: Setting, random: np.random.Generator) -> np.ndarray:
    """One response for each row and draw."""
    model, seed = setting.posterior.model, random.integers(2**62)

    def function(rows: slice, at: dict) -> np.ndarray:
        # Samplers are slow to compile, so every block has one size.
        return _by_cell(lambda flat: draw_once(model, flat, seed + rows.start, largest=1024), at)

    return setting.map(function, None, math.prod(model.event_shape))


def _multiplicity(model: Model, seed: Any, first: Any, rows: tuple) -> Any:
    omega, zero = latent.omega(model, rows[1]), jnp.expand_dims(rows[0] == 0, 1)
    if seed is None:
        return latent.expected(omega, zero)
    return latent.sample(jax.random.fold_in(jax.random.key(seed), first), omega, zero)


def multiplicity(posterior: Posterior, random: np.random.Generator | None) -> np.ndarray:
    """E[M | y] for each fitted row; given a generator, a draw of M for each row and draw."""
    model, y = latent.require_multiplicity(posterior.model), response_of(posterior.dataset)
    seed = None if random is None else np.asarray(random.integers(2**62))
    setting = Setting.fitted(posterior, posterior.dataset)

    def function(rows: slice, at: dict) -> np.ndarray:
        shared, size = (model, seed, np.asarray(rows.start)), block_size(len(posterior.flat))
        return over_rows(_multiplicity, *shared, rows=(y[rows], at), largest=size)

    return setting.map(function, (lambda values: values.mean(axis=1)) if seed is None else None)
