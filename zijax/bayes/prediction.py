"""Quantities, replicated responses and multiplicities, for every draw of a posterior."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zijax.bayes import latent
from zijax.bayes.groups import only_groups, row_labels
from zijax.bayes.layout import Data
from zijax.bayes.posterior import Posterior, over_blocks
from zijax.errors import InputError, suggest
from zijax.fitting.prediction import (
    TABLE_COPIES,
    draw_rows,
    named_quantity,
    probabilities,
    refuse_extras,
    refuse_text,
)
from zijax.fitting.rowwise import over_rows
from zijax.frames.limits import check_size
from zijax.frames.machine import core_count
from zijax.frames.tables import Table
from zijax.models.base import Model

_GROUP_CHOICES = ("fitted", "new", "zero")
Reduce = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Setting:
    """Rows to predict for, with the draws and the group effects to use."""

    posterior: Posterior
    data: Data
    natural: np.ndarray
    effects: list[np.ndarray]

    def map(self, function: Callable, reduce: Reduce | None, cells: int = 1) -> np.ndarray:
        """`reduce` of `function(rows, at, evaluate)`, which is (rows, draws, …), block by block."""
        count, draws = self.data.size, len(self.natural)
        # Even a reduction holds every draw of one row, in each thread.
        held = count if reduce is None else min(count, core_count())
        each = f", with {cells:,} values each," if cells > 1 else ""
        _require_room(held * draws * cells, f"{count:,} rows by {draws:,} draws{each}")

        def block(rows: slice, evaluate: Callable) -> np.ndarray:
            at = self.posterior.predictors(self.data, rows, self.natural, self.effects)
            values = function(rows, at, evaluate)
            with np.errstate(invalid="ignore"):
                return values if reduce is None else reduce(values)

        return over_blocks(block, count, draws * cells)


def _require_room(cells: int, what: str) -> None:
    check_size(cells, f"The result for {what}", "Ask for fewer.", copies=TABLE_COPIES)


def spread_draws(posterior: Posterior, count: int | None) -> np.ndarray:
    """Evenly spaced draws, which repeat if there are too few."""
    flat = posterior.flat
    if count is None:
        return flat
    _require_room(count * flat.shape[1], f"{count:,} draws of {flat.shape[1]:,} parameters")
    return flat[np.arange(count) * len(flat) // count]


def _with_any_group(posterior: Posterior, data: Any) -> Any:
    """New rows, with a stand-in for each column that is only a group, whatever they hold there."""
    dataset, groupings = posterior.data
    table, names = Table(data), only_groups(dataset, groupings)
    replaced = {table.find(name) for name in names}
    frame = table.frame.loc[:, [str(label) not in replaced for label in table.frame.columns]].copy()
    for name in names:
        frame[name] = row_labels(dataset, (name,))[:1].repeat(len(frame))
    return frame


def make_setting(
    posterior: Posterior,
    data: Any,
    groups: str,
    natural: np.ndarray,
    random: np.random.Generator,
    **extras: Any,
) -> Setting:
    """The fitted rows, or new ones built the same way."""
    if groups not in _GROUP_CHOICES:
        raise InputError(f"groups={groups!r} is not known. {suggest(groups, _GROUP_CHOICES)}")
    refuse_text(data)
    (dataset, groupings), new = posterior.data, data is not None
    if new:
        data = _with_any_group(posterior, data) if groupings and groups == "zero" else data
        dataset = dataset.recipe.build(data, **extras)
    else:
        refuse_extras(extras)
    if groups == "zero":
        return Setting(posterior, Data(dataset, ()), natural, [])
    if groups == "fitted":
        if new:
            groupings = tuple(replace(each, codes=each.locate(dataset)) for each in groupings)
        return Setting(posterior, Data(dataset, groupings), natural, posterior.effects(natural))
    fresh, effects = [], []
    for each, deviation in zip(groupings, posterior.deviations(natural), strict=True):
        codes, levels = row_labels(dataset, each.columns).factorize()
        _require_room(len(natural) * len(levels), f"{len(levels):,} new groups")
        fresh.append(replace(each, codes=codes, levels=levels))
        effects.append(deviation[:, None] * random.standard_normal((len(natural), len(levels))))
    return Setting(posterior, Data(dataset, tuple(fresh)), natural, effects)


def _probabilities_by_draw(model: Model, counts: Any, at: Any) -> Any:
    return jax.vmap(lambda one: probabilities(model, counts, one), 1, 1)(at)


def quantity(setting: Setting, which: str, counts: Any, reduce: Reduce | None) -> np.ndarray:
    """What `FitResult.predict` gives, for each row and draw."""
    model = setting.posterior.model

    def function(_: slice, at: dict, evaluate: Callable) -> np.ndarray:
        if which == "linear":
            return np.stack([at[part] for part in model.parts], axis=-1)
        if which == "prob":
            return evaluate(_probabilities_by_draw, model, counts.astype(float), rows=at)
        return evaluate(named_quantity, model, which, rows=at)

    return setting.map(function, reduce, 1 if counts is None else len(counts))


def replicate(setting: Setting, random: np.random.Generator) -> np.ndarray:
    """One response for each row and draw."""
    model, seed = setting.posterior.model, random.integers(2**62)

    def function(rows: slice, at: dict, _: Callable) -> np.ndarray:
        # Samplers are slow to compile. Flat arrays share one among all numbers of draws.
        shape, flat = at[model.parts[0]].shape, {name: each.ravel() for name, each in at.items()}
        cells = np.arange(shape[0] * shape[1], dtype=np.uint32), flat
        values = over_rows(
            draw_rows, model, np.asarray(seed + rows.start), rows=cells, largest=1024
        )
        return values.reshape(*shape, *model.event_shape)

    return setting.map(function, None, math.prod(model.event_shape))


def _multiplicity(model: Model, seed: Any, first: Any, rows: tuple) -> Any:
    omega, zero = latent.omega(model, rows[1]), jnp.expand_dims(rows[0] == 0, 1)
    if seed is None:
        return latent.expected(omega, zero)
    return latent.sample(jax.random.fold_in(jax.random.key(seed), first), omega, zero)


def multiplicity(posterior: Posterior, random: np.random.Generator | None) -> np.ndarray:
    """E[M | y] for each fitted row; given a generator, a draw of M for each row and draw."""
    model, y = latent.require_multiplicity(posterior.model), posterior.data.dataset.y
    seed = None if random is None else np.asarray(random.integers(2**62))
    setting = Setting(posterior, posterior.data, posterior.flat, posterior.effects(posterior.flat))
    assert y is not None

    def function(rows: slice, at: dict, evaluate: Callable) -> np.ndarray:
        return evaluate(_multiplicity, model, seed, np.asarray(rows.start), rows=(y[rows], at))

    return setting.map(function, (lambda values: values.mean(axis=1)) if seed is None else None)
