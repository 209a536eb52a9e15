"""What a prediction is averaged over: the fitted rows, new ones or a grid, in bins."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from zijax.errors import DataWarning, InputError, require_choice, warn
from zijax.frames import Dataset
from zijax.frames.array_data import ArrayRecipe
from zijax.frames.extras import Extras
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.rows import Selection, shared_index, show
from zijax.frames.tables import Table
from zijax.inference.grids import WEIGHTINGS, reference_grid, with_extras
from zijax.inference.rowwise import groups_of
from zijax.inference.scenarios import altered
from zijax.results.fitted import Estimated, groupings_of
from zijax.results.group_predictors import TO_PREDICT, build_rows
from zijax.results.prediction import refuse_extras, refuse_text


@dataclass(frozen=True, eq=False)
class Population:
    """Rows to average over, for a fit or a posterior."""

    estimates: Estimated
    groups: str
    """Which effects of any group terms to use."""
    rows: Dataset
    shares: sparse.csr_array
    """(bins, rows): each row's share of the weight in its bin."""
    labels: pd.Index | None
    """Of the bins, unless there is just one for all the rows."""
    is_grid: bool

    @property
    def bins(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    def scenario(self, changes: Mapping[str, Any] | None) -> Dataset:
        """The rows with some changes, which can move them to other levels if those count."""
        if self.is_grid and isinstance(changes, Mapping):
            for name in (name for name, value in changes.items() if np.ndim(value)):
                raise InputError(f"On a grid, a scenario gives {name!r} one value or a function.")
        return altered(self.rows, changes, regroup=self.groups == "fitted")

    def table(
        self, columns: Mapping[str, np.ndarray], which: str, outer: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """Estimates under their labels: any `outer` ones, then the bins, then the responses."""
        frames = [] if outer is None else [outer]
        frames += [] if self.labels is None else [self.labels.to_frame(index=False)]
        count, responses = len(columns["estimate"]), self.estimates.dataset.responses
        if (width := count // int(np.prod([len(each) for each in frames]))) > 1:
            names = responses if width == len(responses) else range(width)
            frames.append(pd.DataFrame({"response": list(names)}))
        if not frames:
            return pd.DataFrame(columns, [which])
        places = np.unravel_index(np.arange(count), [len(each) for each in frames])
        levels = [k[name].iloc[own] for k, own in zip(frames, places, strict=True) for name in k]
        index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
        return pd.DataFrame(columns, index)


def require_positive(which: str, *averages: np.ndarray) -> None:
    """Refuse a ratio of averages that are not positive."""
    if any((each <= 0).any() for each in averages):
        raise InputError(f"A ratio needs positive averages, and those of {which!r} are not.")


def _weights_of(rows: Dataset, data: Any, weights: Any) -> np.ndarray:
    """Of the kept new rows."""
    recipe = rows.recipe
    table = Table(data) if isinstance(recipe, FormulaRecipe) else None
    if weights is None and isinstance(recipe, FormulaRecipe) and table is not None:
        weights = table.find(recipe.weights) if isinstance(recipe.weights, str) else None
    if weights is None:
        return np.ones(rows.size)
    shared_index({"the data": data, "weights=": weights})
    given = Extras((), False, {"weights=": weights}).read(rows.source_index, table)
    # As in a fit, a row with no weight is left out.
    assert given.weights is not None
    present = Selection(rows.source_index, rows.kept & ~np.isnan(given.weights))
    given.check(present, copy=False)
    return given.weights[rows.kept]


def _new_rows(
    estimates: Estimated, groups: str, data: Any, weights: Any, extras: Mapping[str, Any]
) -> Dataset:
    """New rows with their weights, less those that have a gap or a weight of 0."""
    refuse_text(data)
    recipe = estimates.dataset.recipe
    assert isinstance(recipe, FormulaRecipe | ArrayRecipe)
    rows = build_rows(recipe, "fitted" if groups == "fitted" else "average", data, **extras)
    weights, gaps = _weights_of(rows, data, weights), ~rows.usable
    gaps[rows.kept] = np.isnan(weights)
    if not (counted := weights > 0).any():
        raise InputError("No new rows are left to average over: each has a gap or no weight.")
    if gaps.any():
        first = show(rows.source_index[gaps.argmax()])
        left_out = f"{gaps.sum():,} of the new rows, first row {first}, have a missing value"
        warn(f"{left_out}, and are left out of the average.", DataWarning)
    kept, labels = rows.kept.copy(), rows.source_index
    kept[rows.kept] = counted
    rows = rows if counted.all() else rows.take(np.flatnonzero(counted))
    # A scenario rebuilds the rows, with the arguments that they were given.
    recipe = replace(recipe, extras=recipe.extras.for_scenarios(**extras))
    return replace(rows, recipe=recipe, weights=weights[counted], kept=kept, source_index=labels)


def population_of(
    estimates: Estimated,
    at: Mapping[str, Any] | None,
    by: Any,
    groups: str,
    data: Any,
    grid: str | None,
    weights: Any,
    extras: dict[str, Any],
) -> Population:
    """The population that the shared arguments of the effects describe."""
    require_choice(groups, TO_PREDICT, "groups")
    groups = groups if groupings_of(estimates.dataset) else "fitted"
    if grid is not None:
        require_choice(grid, WEIGHTINGS, "grid")
        if data is not None or weights is not None:
            raise InputError("A grid has its own rows and weights, so give no data= or weights=.")
        fitted_rows = with_extras(estimates.dataset, extras)
        data, weights = reference_grid(fitted_rows, grid, at, by, regroup=groups == "fitted")
        at = None
    if data is None:
        refuse_extras({"weights": weights, **extras})
    rows = (
        estimates.dataset if data is None else _new_rows(estimates, groups, data, weights, extras)
    )
    codes, labels = (
        (np.zeros(rows.size, np.intp), None) if by is None else groups_of(rows, by, "by")
    )
    shares = rows.row_weights / np.bincount(codes, rows.row_weights)[codes]
    shares = sparse.csr_array((shares, (codes, np.arange(len(codes)))))
    rows = altered(rows.without_limits(), at, regroup=groups == "fitted")
    return Population(estimates, groups, rows, shares, labels, grid is not None)
