"""The values to which a model that has a density gives a probability."""

import numpy as np

from zijax.models.base import Model
from zijax.running.rowwise import RowPredictors, quantity, quantity_names

POINT_MASSES = {0: "prob_zero", 1: "prob_one"}
"""Each value that can have one, and the quantity that holds it."""


def masses_at(model: Model, y: np.ndarray, at: RowPredictors) -> np.ndarray:
    """The probability of each response, which is 0 unless it is at a point mass."""
    masses = np.zeros(y.shape)
    for value, name in POINT_MASSES.items():
        if (y == value).any() and name in quantity_names(model):
            masses += (y == value) * quantity(model, name, at)
    return masses
