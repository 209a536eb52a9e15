"""The columns that a refit keeps of those that its formula or its arrays give."""

from collections.abc import Sequence

import numpy as np


def kept_places(given: Sequence[str], kept: Sequence[str]) -> list[int]:
    """Where the kept names lie among the given ones."""
    if len(kept) == len(given):
        return list(range(len(given)))
    places = {name: place for place, name in enumerate(given)}
    return [places[name] for name in kept]


def kept_columns(design: np.ndarray, given: Sequence[str], kept: Sequence[str]) -> np.ndarray:
    """The kept columns of a design that has the given ones. Any other is returned as it is."""
    return design if design.shape[-1] == len(kept) else design[..., kept_places(given, kept)]
