"""A fit as the rest of the package sees it: plain arrays, with no presentation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from zijax.engine.estimates import Estimates, count_coefficients, estimates_of, is_estimable
from zijax.engine.mixed.estimates import mixed_estimates
from zijax.engine.search import Optimum
from zijax.engine.status import Status, has_null_space, reached_maximum
from zijax.engine.totals import VARIANCES
from zijax.errors import InputError
from zijax.frames import Dataset
from zijax.frames.dataset import response_of
from zijax.frames.groups import Grouping, variance_terms
from zijax.frames.recipe import FormulaRecipe
from zijax.results.covariance import Covariance, covariance_at
from zijax.results.group_estimates import GroupEstimates, estimate_groups
from zijax.running.driver import maximise
from zijax.running.mixed import clustered, maximise_marginal
from zijax.running.programs import in_float64
from zijax.running.sources import Source, in_memory
from zijax.running.specification import Specification, Terms
from zijax.terms.rows import split_coefficients
from zijax.terms.scaling import Scaling, join_scalings


def groupings_of(dataset: Dataset) -> tuple[Grouping, ...]:
    """The group terms with their levels, and without their rows, which may be absent."""
    return dataset.recipe.groups if isinstance(dataset.recipe, FormulaRecipe) else ()


def _index_of(labels: Sequence[tuple[str, str]], parts: Iterable[str]) -> pd.MultiIndex:
    # Levels in order of appearance keep the codes sorted, which spares a PerformanceWarning.
    levels = list(parts), list(dict.fromkeys(name for _, name in labels))
    places = [{name: code for code, name in enumerate(level)} for level in levels]
    codes = [[place[label[k]] for label in labels] for k, place in enumerate(places)]
    return pd.MultiIndex(levels, codes, names=["part", "term"], verify_integrity=False)


def coefficient_index(terms: Terms, groupings: Sequence[Grouping] = ()) -> pd.MultiIndex:
    """(part, term) for every coefficient, and then for the variance parameters of any groupings."""
    labels = [(part, name) for part, names in terms.items() for name in names]
    return _index_of(labels + variance_terms(groupings), terms)


def parameter_index(dataset: Dataset) -> pd.MultiIndex:
    """(part, term) for every parameter of a dataset's model."""
    return coefficient_index(dataset.terms, groupings_of(dataset))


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
        return has_null_space(self.status) and bool(self.covariance.null_root.size)

    def predictors(self, dataset: Dataset | None = None) -> dict[str, np.ndarray]:
        """The fitted predictors for each row of a dataset; by default the fitted one.

        They include the effects of any groupings that the dataset has.
        """
        dataset, coefficients = dataset or self.dataset, self.coefficients
        if self.groups is not None and dataset.groups:
            coefficients = np.concatenate([coefficients[: dataset.width], self.groups.effects])
        return dataset.predictors(coefficients)


def at_optimum(
    specification: Specification,
    optimum: Optimum,
    scaling: Scaling,
    estimates: Estimates | None = None,
) -> Fitted:
    """The fit that the solver's optimum stands for."""
    estimates, units = estimates or estimates_of(optimum, scaling), optimum.units
    covariance, weak = covariance_at(optimum, scaling, estimates), optimum.in_null_space
    null_basis = units.divide(scaling.to_internal @ covariance.null_basis)
    variances = estimates.root**2
    trail = Trail(
        scaling.to_user @ optimum.drift,
        units.divide(optimum.drift) @ null_basis,
        {part: float(unit) for part, unit in units.of_part.items()},
        ~is_estimable(variances[:, ~weak].sum(axis=1), variances[:, weak].sum(axis=1)),
        bool(optimum.still_rising),
        int(optimum.steps),
        int(optimum.starts),
    )
    return Fitted(
        **specification.specification(),
        scaling=scaling,
        coefficients=estimates.coefficients,
        llf=float(optimum.llf),
        status=Status.from_code(optimum.status),
        n_params=float(count_coefficients(optimum, scaling, estimates)),
        covariance=covariance,
        trail=trail,
    )


def refuse_empty(dataset: Dataset) -> NoReturn:
    """Raise for data that leave nothing to fit, naming the response."""
    columns = response_of(dataset).reshape(dataset.size, -1).T
    empty = [name for name, y in zip(dataset.responses, columns, strict=True) if not y.any()]
    name = empty[0] if empty else " + ".join(dataset.responses)
    cause = "is zero in every row" if empty else "has no values to learn from"
    raise InputError(f"The response {name!r} {cause}, so the model cannot be fitted.")


def fit_source(specification: Specification, source: Source, examples: Dataset) -> Fitted:
    """Fit, without warning. `examples` are some of the rows, with the extreme responses."""
    optimum = maximise(source, specification.model, specification.options)
    if optimum.steps == 0:
        refuse_empty(examples)
    return at_optimum(specification, optimum, source.packing.scaling)


def _with_slope_of_variances(scaling: Scaling, jacobian: np.ndarray) -> Scaling:
    """The solver's scaling, with θ taken to the user's variance parameters."""
    to_user, to_internal, own = scaling.to_user.copy(), scaling.to_internal.copy(), -len(jacobian)
    jacobian = np.nan_to_num(jacobian)
    lengths = np.abs(jacobian).max(axis=1, initial=np.finfo(float).tiny ** 0.5)
    to_user[own:, own:] = jacobian
    to_internal[own:, own:] = np.linalg.pinv(jacobian / lengths[:, None]) / lengths
    return scaling._replace(to_user=to_user, to_internal=to_internal)


def _fit_mixed(specification: Specification) -> Fitted:
    model, dataset, options = specification.model, specification.dataset, specification.options
    with clustered(dataset, options) as source:
        found, modes = maximise_marginal(source, model, options)
    if found.optimum.steps == 0:
        refuse_empty(dataset)
    structure, scaling = source.structure, join_scalings(list(source.scalings.values()))
    optimum, estimates, variances = mixed_estimates(found, scaling, structure, source.effect_basis)
    scaling = _with_slope_of_variances(scaling, variances.jacobian)
    modes = source.by_level(modes)
    groups = estimate_groups(structure, found, modes, source.effect_basis, scaling.to_internal)
    return replace(at_optimum(specification, optimum, scaling, estimates), groups=groups)


@in_float64
def fit_in_memory(specification: Specification) -> Fitted:
    """Fit the specification's own dataset."""
    if specification.dataset.groups:
        return _fit_mixed(specification)
    with in_memory(specification.dataset, specification.options) as source:
        return fit_source(specification, source, specification.dataset)


@in_float64
def fitted_at(
    specification: Specification, coefficients: np.ndarray, status: Status, llf: float
) -> Fitted:
    """A fit that was found by other means, such as a batch, from its coefficients."""
    start = split_coefficients(coefficients, specification.dataset.widths)
    if specification.dataset.groups:
        # The climb from a maximum ends at once. One step from elsewhere only evaluates the start.
        start[VARIANCES] = coefficients[specification.dataset.width :]
        steps = specification.options.max_steps if reached_maximum(status) else 1
        there = replace(specification.options, start=start, starts=1, max_steps=steps)
        fitted = _fit_mixed(replace(specification, options=there))
        known = {"coefficients": coefficients, "llf": llf, "status": status}
        return replace(fitted, options=specification.options, **known)
    # One step from one start only evaluates that start.
    there = replace(specification.options, start=start, starts=1, max_steps=1)
    with in_memory(specification.dataset, there) as source:
        optimum = maximise(source, specification.model, there, status)
    scaling = source.packing.scaling
    drift = optimum.drift + (scaling.to_internal @ coefficients - optimum.coefficients)
    fitted = at_optimum(specification, optimum._replace(drift=drift), scaling)
    return replace(fitted, coefficients=coefficients, llf=llf)
