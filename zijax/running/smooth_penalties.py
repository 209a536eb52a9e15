"""The penalties whose size is estimated: those of a formula's smooths, and of a learned type."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from zijax.errors import InputError
from zijax.frames.dataset import Dataset
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.smooth_terms import Curve
from zijax.inflation.learned import spline_parts
from zijax.models.base import Model
from zijax.running.wide.coordinates import ridge_weights
from zijax.terms.rows import split_coefficients

_FIRST_CURVATURE = 0.1
"""The standard deviation that a learned type's curvatures start with. A mixture's reach 0.25."""


class Roughness(NamedTuple):
    """m sums of squares of q coefficients, each of which has its own smoothing parameter λ."""

    columns: Int[np.ndarray, " q"]
    """Their places among all the coefficients."""
    shapes: Float[np.ndarray, "m q"]
    """Each coefficient's weight in each sum."""
    first_guess: Float[np.ndarray, " m"]
    """Of log λ."""
    labels: tuple[tuple[str, str], ...]
    """The part and the term of each sum."""

    def weights(self, log_smoothing: Float[np.ndarray, " m"]) -> Float[np.ndarray, "m q"]:
        """What each sum adds to each coefficient's ridge weight."""
        return np.exp(log_smoothing)[:, None] * self.shapes


class _SumOfSquares(NamedTuple):
    label: tuple[str, str]
    columns: np.ndarray
    shape: np.ndarray
    first_guess: float


def curves_of(dataset: Dataset) -> tuple[Curve, ...]:
    """The curves of a dataset's smooths. Its rows may be absent."""
    return dataset.recipe.curves if isinstance(dataset.recipe, FormulaRecipe) else ()


def require_curves(dataset: Dataset) -> tuple[Curve, ...]:
    """`curves_of`, for what needs at least one."""
    if not (curves := curves_of(dataset)):
        raise InputError("The model has no smooths. Add a term such as s(x) to the formula.")
    return curves


def refuse_learned(model: Model, caller: str) -> None:
    """Raise for a way of fitting that cannot choose a learned type's penalty."""
    if spline_parts(model.parts):
        raise InputError(
            f'{caller} cannot choose the smoothness of a learned type. Use fit, or inflation="tau".'
        )


def is_smoothed(dataset: Dataset) -> bool:
    """Whether a model has a smooth or a learned type."""
    return bool(curves_of(dataset) or spline_parts(dataset.terms))


def part_columns(dataset: Dataset) -> dict[str, np.ndarray]:
    """The places of each part's coefficients among them all."""
    return split_coefficients(np.arange(dataset.width), dataset.widths)


def columns_of_curve(dataset: Dataset, curve: Curve) -> np.ndarray:
    """The places of its coefficients among them all."""
    return part_columns(dataset)[curve.part][curve.columns]


def spline_columns(dataset: Dataset) -> np.ndarray:
    """The places of the coefficients of every smooth, and of a learned type's spline."""
    places = part_columns(dataset)
    columns = [columns_of_curve(dataset, each) for each in curves_of(dataset)]
    columns += [places[part] for parts in spline_parts(dataset.terms) for part in parts]
    return np.concatenate([np.empty(0, np.intp), *columns])


def _sums_of_squares(dataset: Dataset) -> Iterator[_SumOfSquares]:
    for curve in curves_of(dataset):
        squares = dataset.nobs * (curve.smooth.roots[curve.level] ** 2).sum(axis=0)
        for shape in curve.smooth.roughness:
            # If each row told about as much as a small count, the penalty would halve a few terms.
            ratios = np.maximum(squares[shape > 0], 1e-8 * squares.max()) / shape[shape > 0]
            guess = float(np.quantile(np.log(ratios), 0.6)) if squares.any() else 0.0
            columns = columns_of_curve(dataset, curve)
            yield _SumOfSquares((curve.part, curve.name), columns, shape, guess)
    for parts in spline_parts(dataset.terms):
        columns = np.concatenate([part_columns(dataset)[part] for part in parts])
        guess = -2 * np.log(_FIRST_CURVATURE)
        yield _SumOfSquares((parts[0], "curvature"), columns, np.ones(len(columns)), guess)


def roughness_of(dataset: Dataset) -> Roughness | None:
    """A model's estimated penalties, if it has any."""
    if not (sums := list(_sums_of_squares(dataset))):
        return None
    shapes = np.zeros((len(sums), dataset.width))
    for row, each in zip(shapes, sums, strict=True):
        row[each.columns] = each.shape
    columns, guesses = np.flatnonzero(shapes.any(axis=0)), [each.first_guess for each in sums]
    return Roughness(columns, shapes[:, columns], np.array(guesses), tuple(k.label for k in sums))


def other_penalties(dataset: Dataset, penalty: Mapping[str, np.ndarray]) -> Float[np.ndarray, " p"]:
    """The user's ridge weight for each coefficient."""

    def of_part(part: str, width: int) -> np.ndarray:
        own = penalty.get(part, np.zeros(()))
        if own.ndim or not own:
            return np.broadcast_to(own, width)
        return ridge_weights(dataset.designs[part], dataset.row_weights, own)

    return np.concatenate([of_part(*each) for each in dataset.widths.items()])
