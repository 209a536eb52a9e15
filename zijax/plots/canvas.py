"""What the plots share: axes, scales, and the parts of a result that they draw from."""

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from scipy import special

from zijax.errors import InputError, require_choice, suggest
from zijax.frames import Dataset
from zijax.inference.results import point_estimated
from zijax.models.base import Model
from zijax.results.fit_result import FitResult

NO_ROWS = "The data determine none of the rows to draw. Drop the terms that summary() names."
GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.9, "linestyle": ":", "zorder": 1}
"""The style of a reference line."""


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax= takes one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def on_scale(probability: Any, scale: str) -> np.ndarray:
    """Probabilities as they are, or their logits, which stop where rounding takes over."""
    require_choice(scale, ("probability", "logit"), "scale")
    if scale == "probability":
        return np.asarray(probability)
    return special.logit(np.clip(probability, 1e-300, 1 - 1e-15))


def label_zero_axes(ax: Axes, scale: str) -> None:
    """Name the axes of π̃₀ against π₀, and draw the line of no inflation."""
    prefix = "" if scale == "probability" else "logit "
    ax.set_xlabel(rf"Base chance of a zero, {prefix}$\pi_0$")
    ax.set_ylabel(rf"Chance of a zero, {prefix}$\tilde\pi_0$")
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.axline((0, 0), slope=1, label="no inflation", **GUIDE)
    ax.set(**limits)


def model_and_rows(result: Any) -> tuple[Model, Dataset]:
    """The model and the fitted rows of a Newton or a Bayesian result."""
    if isinstance(result, FitResult) or not hasattr(result, "_dataset"):
        fitted = point_estimated(result)
        return fitted.model, fitted.dataset
    return result._model, result._dataset


def response_column(model: Model, dataset: Dataset, response: Any) -> tuple[Any, str]:
    """The index that picks one response out of an array of rows, and that response's name."""
    names = list(dataset.responses)
    if response is None and model.event_shape:
        raise InputError(f"The model has several responses. Give response=, one of {names}.")
    if response is not None and response not in names:
        raise InputError(f"There is no response {response!r}. {suggest(response, names)}")
    if model.event_shape:
        return np.s_[:, names.index(str(response))], str(response)
    return np.s_[:], names[0]
