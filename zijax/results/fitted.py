"""A fit as the rest of the package sees it: plain arrays, with no presentation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from zijax.engine.status import Status, has_null_space
from zijax.engine.totals import VARIANCES
from zijax.frames import Dataset
from zijax.frames.groups import Grouping, variance_terms
from zijax.frames.recipe import FormulaRecipe
from zijax.results.covariance import Covariance
from zijax.results.group_estimates import GroupEstimates
from zijax.running.specification import Specification, Terms
from zijax.terms.rows import split_coefficients
from zijax.terms.scaling import Scaling


def groupings_of(dataset: Dataset) -> tuple[Grouping, ...]:
    """The group terms with their levels, and without their rows, which may be absent."""
    return dataset.recipe.groups if isinstance(dataset.recipe, FormulaRecipe) else ()


def index_of(labels: Sequence[tuple[str, str]], parts: Iterable[str]) -> pd.MultiIndex:
    """Some (part, term) pairs as an index."""
    # Levels in order of appearance keep the codes sorted, which spares a PerformanceWarning.
    levels = list(parts), list(dict.fromkeys(name for _, name in labels))
    places = [{name: code for code, name in enumerate(level)} for level in levels]
    codes = [[place[label[k]] for label in labels] for k, place in enumerate(places)]
    return pd.MultiIndex(levels, codes, names=["part", "term"], verify_integrity=False)


def coefficient_index(terms: Terms, groupings: Sequence[Grouping] = ()) -> pd.MultiIndex:
    """(part, term) for every coefficient, and then for the variance parameters of any groupings."""
    labels = [(part, name) for part, names in terms.items() for name in names]
    return index_of(labels + variance_terms(groupings), terms)


def parameter_index(dataset: Dataset) -> pd.MultiIndex:
    """(part, term) for every parameter of a dataset's model."""
    return coefficient_index(dataset.terms, groupings_of(dataset))


def as_start(dataset: Dataset, parameters: np.ndarray) -> dict[str, np.ndarray]:
    """A fit's coefficients and any variance parameters, as `Options.start` holds them."""
    start = split_coefficients(parameters, dataset.widths)
    return start | {VARIANCES: parameters[dataset.width :]} if dataset.groups else start


class Trail(NamedTuple):
    """How the solver reached its estimates."""

    drift: Float[np.ndarray, " p"]
    """The way from the default start."""
    null_drift: Float[np.ndarray, " m"]
    """The same along the covariance's `null_basis`."""
    units: dict[str, float]
    """Of each predictor whose unit is not 1."""
    flat: Bool[np.ndarray, " p"]
    """The coefficients with next to no information, even if their maximum is finite."""
    still_rising: bool
    steps: int
    starts: int


class RecessionCone(NamedTuple):
    """The ways in which a fit on a boundary could have run away, and fitted as well."""

    edges: Float[np.ndarray, "edges m"]
    """In the null space, the headings of the fitted rows' predictors that must go far out."""
    limits: dict[str, float]
    """The sign of each part that has gone out in every fitted row."""
    handovers: dict[str, dict[str, Float[np.ndarray, " m"]]]
    """For each part, the direction in which each other one could run away in its place."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimated(Specification):
    """A fit or a posterior. Coefficients run end to end in the order of the parts."""

    scaling: Scaling
    """It also says which columns are aliased."""

    def by_part(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Cut an array's last axis, which runs over the coefficients, into parts."""
        return split_coefficients(values, self.dataset.widths)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted(Estimated):
    """Maximum-likelihood estimates. Nothing here but the dataset grows with the rows.

    With group terms, the standard deviations and correlations follow the coefficients in every
    array. The scaling is then the slope, at the estimates, of the map from the solver's parameters.
    With a wide design, the scaling's matrices are sparse, and the covariance is a `WideCovariance`.
    """

    coefficients: Float[np.ndarray, " p"]
    """Aliased ones are 0. One that runs away is left where the solver stopped."""
    llf: float
    status: Status
    n_params: float
    """The coefficients that count towards AIC; under a penalty, their effective number."""
    covariance: Covariance
    trail: Trail
    cone: RecessionCone | None = None
    """Kept in place of the rows, from which it is otherwise found when needed."""
    groups: GroupEstimates | None = None
    level_size: float | None = None
    """In a new fit of a wide factor whose levels have no penalty, their mean observations."""

    @cached_property
    def index(self) -> pd.MultiIndex:
        """(part, term) for every coefficient."""
        return parameter_index(self.dataset)

    @property
    def nobs(self) -> float:
        return self.dataset.nobs

    @property
    def has_null_space(self) -> bool:
        """Whether other coefficients fit just as well."""
        return has_null_space(self.status) and self.covariance.nullity > 0

    def predictors(self, dataset: Dataset | None = None) -> dict[str, np.ndarray]:
        """The fitted predictors for each row of a dataset; by default the fitted one.

        They include the effects of any groupings that the dataset has.
        """
        dataset, coefficients = dataset or self.dataset, self.coefficients
        if self.groups is not None and dataset.groups:
            coefficients = np.concatenate([coefficients[: dataset.width], self.groups.effects])
        return dataset.predictors(coefficients)
