"""A mixed fit's predictors under each choice of `groups=`, and how they move with its parameters.

Under `"average"` a row's predictors are normal. Their means are then under the parts' names, as
ever, and their covariances are beside them, under pairs of names. Code that moves predictors, or
differentiates in them, so treats the variance parameters as it does the coefficients.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from zijax.errors import require_choice
from zijax.frames.dataset import Dataset, Recipe
from zijax.frames.group_terms import slope_layout
from zijax.frames.groups import Grouping, structure_of
from zijax.frames.recipe import FormulaRecipe
from zijax.results.fitted import Estimated, Fitted, groupings_of
from zijax.terms.variances import covariance_matrix

TO_PREDICT = ("fitted", "zero", "average")
TO_SIMULATE = ("new", "fitted", "zero")

Moments = dict[Any, np.ndarray]
"""Each row's predictors by part, and any covariances of them by pair of parts."""


def chosen_groups(fitted: Fitted, groups: Any, choices: Collection[str] = TO_PREDICT) -> str:
    """`groups=`, checked. With no group terms every choice is the same."""
    require_choice(groups, choices, "groups")
    return "fitted" if fitted.groups is None else groups


def _in_no_level(recipe: FormulaRecipe, data: Any, **extras: Any) -> Dataset:
    """New rows with their random slopes' values, for which no grouping column is read."""
    # The slopes are read as the designs of further parts.
    names = {g.source: f"slopes {number}" for number, g in enumerate(recipe.groups) if g.source}
    layouts = {name: slope_layout(source, recipe.learnt) for source, name in names.items()}
    terms = {name: layout.names(recipe.learnt) for name, layout in layouts.items()}
    wider = replace(recipe, groups=(), layouts=recipe.layouts | layouts, terms=recipe.terms | terms)
    rows = wider.build(data, **extras)
    codes = np.zeros(rows.size, np.intp)
    groups = tuple(
        replace(
            g, codes=codes, values=rows.designs[names[g.source]][:, g.place] if g.source else None
        )
        for g in recipe.groups
    )
    designs = {part: rows.designs[part] for part in recipe.layouts}
    return replace(rows, designs=designs, terms=recipe.terms, recipe=recipe, groups=groups)


def build_rows(recipe: Recipe, groups: str, data: Any, **extras: Any) -> Dataset:
    """New rows, with as much of the group terms as a choice of `groups=` reads."""
    if isinstance(recipe, FormulaRecipe) and recipe.groups and groups != "fitted":
        if groups == "average":
            return _in_no_level(recipe, data, **extras)
        recipe = recipe.forgetting_levels() if groups == "new" else replace(recipe, groups=())
    return recipe.build(data, **extras)


def effect_covariance(fitted: Fitted, change: Any = 0) -> np.ndarray:
    """Σ, for one level of each factor: at the estimates, plus any change in its parameters."""
    values = fitted.coefficients[fitted.dataset.width :]
    return covariance_matrix(structure_of(groupings_of(fitted.dataset)), values + change)


def _loadings(groups: Sequence[Grouping], part: str) -> np.ndarray:
    """(rows, effects): what each effect is multiplied by in one part's predictor."""
    loadings = np.zeros((len(groups[0].codes), len(groups)))
    for k, each in enumerate(groups):
        if each.part == part:
            loadings[:, k] = 1 if each.values is None else each.values
    return loadings


def _covariances(
    fitted: Estimated, left: Sequence[Grouping], right: Sequence[Grouping], middle: np.ndarray
) -> Moments:
    """ZΣZᵀ by pairs of parts. Any first axis of Σ becomes a last one."""
    parts = [part for part in fitted.model.parts if any(g.part == part for g in left)]
    return {
        (a, b): np.einsum("ni,...ij,nj->n...", _loadings(left, a), middle, _loadings(right, b))
        for a, b in combinations_with_replacement(parts, 2)
    }


def predictors_under(fitted: Fitted, rows: Dataset, groups: str) -> Moments:
    """Each row's predictors, for one of `TO_PREDICT`."""
    if groups == "fitted":
        return fitted.predictors(rows)
    at: Moments = fitted.predictors(replace(rows, groups=()))
    if groups == "average":
        at |= _covariances(fitted, rows.groups, rows.groups, effect_covariance(fitted))
    return at


def rates_under(fitted: Fitted, rows: Dataset, change: Dataset, groups: str) -> Moments:
    """The derivatives of `predictors_under` in a covariate, given those of the rows' columns."""
    rates = predictors_under(fitted, change, "zero" if groups == "average" else groups)
    rates = {part: rates[part] for part in fitted.model.parts}
    if groups == "average":
        rates |= _product_rule(fitted, rows, change, effect_covariance(fitted))
    return rates


def _product_rule(fitted: Estimated, rows: Dataset, change: Dataset, middle: np.ndarray) -> Moments:
    first = _covariances(fitted, change.groups, rows.groups, middle)
    second = _covariances(fitted, rows.groups, change.groups, middle)
    return {pair: first[pair] + second[pair] for pair in first}


def covariance_slopes(fitted: Fitted, rows: Dataset, change: Dataset | None = None) -> Moments:
    """(rows, variance parameters): the derivatives of the covariances, or of their rates."""
    # Σ is at most quadratic in each parameter, so a complex step of any length is exact.
    steps = 1j * np.eye(len(fitted.coefficients) - fitted.dataset.width)
    slopes = np.stack([np.imag(effect_covariance(fitted, step)) for step in steps])
    return covariances_under(fitted, rows, slopes, change)


def covariances_under(
    fit: Estimated, rows: Dataset, sigmas: np.ndarray, change: Dataset | None = None
) -> Moments:
    """(rows, matrices): the predictors' covariances, or their rates, under a stack of Σ."""
    if change is None:
        return _covariances(fit, rows.groups, rows.groups, sigmas)
    return _product_rule(fit, rows, change, sigmas)


def moves_under(fitted: Fitted, rows: Dataset, groups: str, directions: np.ndarray) -> Moments:
    """(rows, d): how each of `predictors_under` moves along the d columns of `directions`."""
    width, terms = fitted.dataset.width, rows.as_rows()
    if groups == "fitted" and fitted.groups is not None and rows.groups:
        along = np.concatenate([directions[:width], fitted.groups.slopes @ directions])
    else:
        along, terms = directions, terms.without_groups()
    moves: Moments = {part: each.T for part, each in terms.moves(along.T).items()}
    if groups == "average":
        slopes = covariance_slopes(fitted, rows)
        moves |= {pair: each @ directions[width:] for pair, each in slopes.items()}
    return moves


def pairs_in(at: Moments) -> list[tuple[str, str]]:
    """The pairs of parts that have a covariance."""
    return [key for key in at if isinstance(key, tuple)]
