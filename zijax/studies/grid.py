"""The points at which a study is run: true values, and settings of the user's generator."""

import itertools
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.frames.limits import check_size
from zijax.studies.labels import Label, place_of, spelt
from zijax.studies.measures import MEASURES

GridPoint = tuple[Any, ...]
"""A value for each of a grid's names. A study with no grid has the one point ()."""

_TABLE_COLUMNS = ("model", "size", "replicate", "part", "term", "truth", "replicates", "used")
_POINT_COPIES = 1000  # A point keeps a checked model, which takes at least so many numbers.


class Grid(NamedTuple):
    """What varies, and the points that are run."""

    names: tuple[str, ...]
    points: list[GridPoint]
    places: dict[str, int]
    """Among the parameters, for the names that are true values. The others are settings."""

    def parameters(self, given: np.ndarray, point: GridPoint) -> np.ndarray:
        """The true values at a point."""
        values, at_point = np.array(given, float), dict(zip(self.names, point, strict=True))
        values[list(self.places.values())] = [at_point[name] for name in self.places]
        return values

    def settings(self, point: GridPoint) -> dict[str, Any]:
        """The generator's own keywords at a point."""
        return {k: v for k, v in zip(self.names, point, strict=True) if k not in self.places}

    @property
    def origin(self) -> GridPoint:
        """A point that every grid with these names shares, at which studies are compared."""
        return (0.0,) * len(self.names)


def _values(given: Any, name: str, *, is_true_value: bool) -> list[Any]:
    listed = [given] if np.ndim(given) == 0 else given
    values = [
        each.item() if hasattr(each, "item") and not np.ndim(each) else each for each in listed
    ]
    numeric = all(isinstance(each, numbers.Real) and np.isfinite(float(each)) for each in values)
    text = not is_true_value and all(isinstance(each, str) for each in values)
    if not (values and (numeric or text)):
        kinds = "finite numbers" if is_true_value else "finite numbers, or of strings"
        raise InputError(f"grid= takes a list of {kinds} for {name!r}.")
    return [float(each) for each in values] if is_true_value else values


def read_grid(grid: Any, labels: Sequence[Label], settings: Collection[str] = ()) -> Grid:
    """The `grid=` argument. `settings` are the further arguments of the user's generator."""
    if grid is None:
        return Grid((), [()], {})
    if not isinstance(grid, Mapping | pd.DataFrame) or not len(grid.keys()):
        raise InputError('grid= takes a dict such as {"base:x": [0, 0.5]}, or a frame of points.')
    columns, places = {}, {}
    for key, given in grid.items():
        name: Any = key
        if key not in settings:
            try:
                place = place_of(labels, key)
            except LookupError as error:
                raise InputError(f"In grid=: {error}") from None
            places[name := spelt(labels[place])] = place
        if name in columns:
            raise InputError(f"grid= names {name!r} more than once.")
        if name.removesuffix("_mcse") in (*_TABLE_COLUMNS, "mean", *MEASURES):
            raise InputError(f"A study's tables have a column {name!r}. Rename it in grid=.")
        columns[name] = _values(given, name, is_true_value=name in places)
    if isinstance(grid, pd.DataFrame):
        points = list(zip(*columns.values(), strict=True))
    else:
        count = int(np.prod([len(each) for each in columns.values()], dtype=object))
        check_size(count, f"A grid of {count:,} points", "Give fewer.", copies=_POINT_COPIES)
        points = list(itertools.product(*columns.values()))
    if len(set(points)) < len(points):
        raise InputError("grid= has a point more than once.")
    return Grid(tuple(columns), sorted(points), places)
