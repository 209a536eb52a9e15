"""A true model's random effects: their parameters, their draws, and what a fit's are judged by."""

from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from zijax.errors import InputError
from zijax.frames.groups import Grouping, structure_of, variance_terms
from zijax.numerics.arrays import AnyArray
from zijax.terms.variances import covariance_matrix, triangular_root

_ROUNDING = 1e-9  # How far below 0 an eigenvalue of a singular correlation matrix may come out.


class TrueEffects(NamedTuple):
    """Each row's random effects, as multiples of standard normals that its levels own."""

    codes: Int[AnyArray, "rows effects"]
    loadings: dict[str, Float[AnyArray, "rows effects"]]
    """For each part that has an effect."""

    @classmethod
    def of(cls, groupings: Sequence[Grouping], variances: np.ndarray) -> "TrueEffects | None":
        """From the standard deviations and correlations. With no groupings there are none."""
        if not groupings:
            return None
        root, loadings = triangular_root(covariance_matrix(structure_of(groupings), variances)), {}
        for each, row in zip(groupings, root, strict=True):
            values = np.ones(len(each.codes)) if each.values is None else each.values
            loadings[each.part] = loadings.get(each.part, 0) + np.outer(values, row)
        return cls(np.column_stack([each.codes for each in groupings]).astype(np.uint32), loadings)

    def draw(self, key: Array, rows: Int[Array, " n"]) -> dict[str, Float[Array, " n"]]:
        """What the effects add to the predictors of some rows.

        A level's draw depends only on the key and its code, so it is the same in all its rows.
        """

        def standard(effect: Array, code: Array) -> Array:
            return jax.random.normal(jax.random.fold_in(jax.random.fold_in(key, effect), code))

        codes = self.codes[rows]
        draws = jnp.vectorize(standard)(jnp.indices(codes.shape, codes.dtype)[1], codes)
        return {part: (each[rows] * draws).sum(axis=1) for part, each in self.loadings.items()}


def named_variances(given: Any, groupings: Sequence[Grouping]) -> np.ndarray:
    """The standard deviations and correlations among some checked parameters, or NaN."""

    def value(part: str, term: str) -> Any:
        if isinstance(given, pd.Series):
            return given.get((part, term))
        own = given.get(part)
        return own.get(term) if isinstance(own, Mapping | pd.Series) else None

    return np.array([value(*each) for each in variance_terms(groupings)], float)


def true_variances(params: Any, groupings: Sequence[Grouping]) -> np.ndarray:
    """Those of `params=`. It must name each standard deviation, and a correlation is 0 without."""
    values, structure = named_variances(params, groupings), structure_of(groupings)
    for (part, term), value in zip(
        variance_terms(groupings), values[: structure.size], strict=False
    ):
        if np.isnan(value):
            raise InputError(
                f"params= needs the standard deviation {term!r}. Give the {part!r} part by term, "
                f"as in {{'Intercept': 1.0, {term!r}: 0.5}}."
            )
    values = np.nan_to_num(values)
    if structure.pairs:
        standardised = np.where(np.arange(structure.width) < structure.size, values > 0, values)
        if np.linalg.eigvalsh(covariance_matrix(structure, standardised))[0] < -_ROUNDING:
            raise InputError("No effects can have all the correlations in params= at once.")
    return values


def _factor(effect: Grouping) -> tuple[str, frozenset[str]]:
    return effect.part, frozenset(effect.columns)


def _is_same(first: Grouping, second: Grouping) -> bool:
    return _factor(first) == _factor(second) and np.array_equal(first.values, second.values)  # pyright: ignore[reportArgumentType]


def variance_targets(
    true: Sequence[Grouping], values: np.ndarray, fitted: Sequence[Grouping], parts: Container[str]
) -> np.ndarray:
    """The true value of each fitted standard deviation and correlation, or NaN where it has none.

    `parts` are those that mean the same in both models.
    """
    structure, known = structure_of(fitted), structure_of(true)
    twins = [next((k for k, t in enumerate(true) if _is_same(t, each)), None) for each in fitted]
    omitted = [each for k, each in enumerate(true) if k not in twins and values[k] > 0]
    # An added effect may stand in for an omitted one, as a slope on x − 1 does for one on x.
    pairs = list(zip(fitted, twins, strict=True))
    changed = {_factor(each) for each, twin in pairs if twin is None} & set(map(_factor, omitted))

    def deviation(effect: Grouping, twin: int | None) -> float:
        if effect.part not in parts or _factor(effect) in changed:
            return np.nan
        if twin is None:
            return np.nan if any(each.part == effect.part for each in omitted) else 0
        return values[twin]

    deviations = [deviation(*each) for each in pairs]
    correlations: dict[frozenset, float] = dict(
        zip(map(frozenset, known.pairs), values[known.size :], strict=True)
    )
    return np.array(
        deviations
        + [
            correlations.get(frozenset((twins[a], twins[b])), 0)
            if deviations[a] > 0 and deviations[b] > 0
            else np.nan
            for a, b in structure.pairs
        ],
        float,
    )
