"""A smooth's values on a grid, as a linear function of the coefficients."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax.errors import InputError, require_choice, suggest
from zijax.frames.compiling import arguments_of
from zijax.frames.dataset import Dataset
from zijax.frames.limits import check_size
from zijax.frames.smooth_terms import Curve
from zijax.frames.wide import as_array
from zijax.results.fitted import Estimated
from zijax.running.smooth_penalties import columns_of_curve, part_columns, require_curves

_POINTS = {1: 200, 2: 50, 3: 13, 4: 7}  # Along each of so many margins. Odd ones have a middle.
_COPIES = 8  # Of a grid's design, while a wide fit's band is found.


def chosen_curves(dataset: Dataset, term: Any, part: Any) -> list[Curve]:
    """The curves of the first smooth that matches, or the one that a level's name picks out."""
    curves = require_curves(dataset)
    if part is not None:
        require_choice(part, list(dict.fromkeys(each.part for each in curves)), "part")
        curves = [each for each in curves if each.part == part]

    def spelt(name: Any) -> str:
        return "".join(str(name).replace('"', "'").split())

    named = [
        k for k in curves if term is None or spelt(term) in map(spelt, (k.name, k.factor.text))
    ]
    if not named:
        advice = suggest(str(term), list(dict.fromkeys(each.factor.text for each in curves)))
        raise InputError(f"There is no smooth {term!r}. {advice}")
    return [each for each in named if (each.part, each.factor) == (named[0].part, named[0].factor)]


class CurveGrid(NamedTuple):
    """One curve at evenly spaced values of its covariates, the last varying fastest."""

    points: pd.DataFrame
    design: Float[np.ndarray, "points p"]
    """Its values are this times the coefficients."""
    average: Float[np.ndarray, " p"]
    """The same for the mean of its part's predictor, or zeros if the curve has its own level."""


def _average_row(fit: Estimated, curve: Curve) -> np.ndarray:
    """The part's column means. The scaling has them as each column's product with the intercept."""
    average, terms = np.zeros(fit.dataset.width), fit.dataset.recipe.column_terms[curve.part]
    if curve.smooth.centres is not None and ("Intercept",) in terms:
        columns = part_columns(fit.dataset)[curve.part]
        root = fit.scaling.to_internal[:, columns]
        intercept = terms.index(("Intercept",))
        average[columns] = as_array(root[:, [intercept]])[:, 0] @ root
        average[columns[intercept]] = 1  # Its square would include any penalty or prior of its own.
    return average


def curve_grid(fit: Estimated, curve: Curve) -> CurveGrid:
    """A curve over the range of the fitted rows."""
    margins = curve.smooth.margins
    axes = (np.linspace(*each.span, _POINTS[len(margins)]) for each in margins)
    covariates = [each.ravel() for each in np.meshgrid(*axes, indexing="ij")]
    subject = f"The band of {curve.name}, over {fit.dataset.width:,} coefficients,"
    advice = "Use predict_interval on a grid of new rows."
    check_size(len(covariates[0]) * fit.dataset.width, subject, advice, copies=_COPIES)
    design = np.zeros((len(covariates[0]), fit.dataset.width))
    design[:, columns_of_curve(fit.dataset, curve)] = curve.smooth.basis(covariates)
    names = pd.Index(arguments_of(curve.factor.source)[: len(margins)])
    points = pd.DataFrame(np.column_stack(covariates), columns=names)
    return CurveGrid(points, design, _average_row(fit, curve))
