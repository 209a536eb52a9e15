"""The maximum under a given ridge penalty, as a fit."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np

from zijax.engine.estimates import Estimates, count_coefficients, estimates_of, is_estimable
from zijax.engine.mixed.estimates import mixed_estimates
from zijax.engine.objective import Evaluation
from zijax.engine.search import Optimum
from zijax.engine.status import Status
from zijax.errors import InputError
from zijax.frames import Dataset
from zijax.frames.dataset import response_of
from zijax.frames.wide import dense_dataset, has_dense_form
from zijax.results.covariance import covariance_at
from zijax.results.fitted import Fitted, Trail
from zijax.results.group_estimates import estimate_groups
from zijax.results.wide_estimates import (
    needs_dense_errors,
    needs_dense_search,
    outer_scaling,
    with_levels,
)
from zijax.results.wide_meat import with_row_sandwich
from zijax.running.driver import evaluate_at, maximise
from zijax.running.mixed import ClusteredRows, clustered, maximise_marginal
from zijax.running.smooth_penalties import is_smoothed
from zijax.running.sources import Source, in_memory
from zijax.running.specification import Specification
from zijax.running.wide.problem import wide_problem
from zijax.running.wide.profile import profile_at
from zijax.running.wide.search import maximise_profile
from zijax.terms.scaling import Scaling, join_scalings


class Maximum(NamedTuple):
    """A fit whose rows are still packed, for a method that then changes the penalty."""

    fitted: Fitted
    optimum: Optimum
    scaling: Scaling
    """From the solver's coordinates, in which `optimum` is."""
    evaluate: Callable[[np.ndarray], Evaluation]
    """One pass at any of the solver's coefficients, with no penalty. Effects are integrated out."""


def at_optimum(
    specification: Specification,
    optimum: Optimum,
    scaling: Scaling,
    estimates: Estimates | None = None,
) -> Fitted:
    """The fit that the solver's optimum stands for."""
    estimates, units = estimates or estimates_of(optimum, scaling), optimum.units
    covariance, weak = covariance_at(optimum, scaling, estimates), optimum.in_null_space
    if not specification.model.has_likelihood:
        # The solver's widening is then the sandwich, which `with_covariance` may replace.
        sandwich = covariance.widening
        covariance = replace(covariance, factor=sandwich, widening=covariance.factor)
    null_basis = units.divide(scaling.to_internal @ covariance.null_basis)
    variances = (
        estimates.root if specification.model.has_likelihood else estimates.limit_root
    ) ** 2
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


def maximum_in(specification: Specification, source: Source, examples: Dataset) -> Maximum:
    """Fit, without warning. `examples` are some of the rows, with the extreme responses."""
    model, scaling = specification.model, source.packing.scaling
    optimum = maximise(source, model, specification.options)
    if optimum.steps == 0:
        refuse_empty(examples)
    evaluate = functools.partial(evaluate_at, source, model)
    return Maximum(at_optimum(specification, optimum, scaling), optimum, scaling, evaluate)


def _with_slope_of_variances(scaling: Scaling, jacobian: np.ndarray) -> Scaling:
    """The solver's scaling, with θ taken to the user's variance parameters."""
    to_user, to_internal, own = scaling.to_user.copy(), scaling.to_internal.copy(), -len(jacobian)
    jacobian = np.nan_to_num(jacobian)
    lengths = np.abs(jacobian).max(axis=1, initial=np.finfo(float).tiny ** 0.5)
    to_user[own:, own:] = jacobian
    to_internal[own:, own:] = np.linalg.pinv(jacobian / lengths[:, None]) / lengths
    return scaling._replace(to_user=to_user, to_internal=to_internal)


def _mixed_maximum(specification: Specification, source: ClusteredRows) -> Maximum:
    found, modes, evaluate = maximise_marginal(source, specification.model, specification.options)
    if found.optimum.steps == 0:
        refuse_empty(specification.dataset)
    structure, solvers = source.structure, join_scalings(list(source.scalings.values()))
    optimum, estimates, variances = mixed_estimates(found, solvers, structure, source.effect_basis)
    scaling = _with_slope_of_variances(solvers, variances.jacobian)
    modes = source.by_level(modes)
    groups = estimate_groups(structure, found, modes, source.effect_basis, scaling.to_internal)
    fitted = replace(at_optimum(specification, optimum, scaling, estimates), groups=groups)
    return Maximum(fitted, found.optimum, solvers, evaluate)


def _densely(specification: Specification, wide: Fitted, *, searching: bool) -> Fitted:
    """The dense fit: from its own search, or else at a wide fit's estimates."""
    dense = replace(specification, dataset=dense_dataset(specification.dataset))
    there = replace(dense.options, start=wide.by_part(wide.coefficients), starts=1, max_steps=1)
    options, known = (dense.options, None) if searching else (there, wide.status)
    with in_memory(dense.dataset, options) as source:
        optimum = maximise(source, dense.model, options, known)
    fitted = replace(at_optimum(dense, optimum, source.packing.scaling), level_size=wide.level_size)
    effort = {"steps": wide.trail.steps, "starts": wide.trail.starts}
    return fitted if searching else replace(fitted, trail=fitted.trail._replace(**effort))


def _wide_maximum(specification: Specification) -> Maximum:
    dataset, options = specification.dataset, specification.options
    problem = wide_problem(specification.model, dataset, options)
    if (found := maximise_profile(problem, options)) is None:
        refuse_empty(dataset)
    scaling = outer_scaling(problem, found.profile)
    fitted = with_levels(at_optimum(specification, found.optimum, scaling), problem, found, scaling)
    # A model that a dense fit can hold gets that fit's answer, where the two could differ.
    if has_dense_form(dataset) and not is_smoothed(dataset):
        searching = needs_dense_search(fitted, problem)
        if searching or needs_dense_errors(fitted, problem):
            fitted = _densely(specification, fitted, searching=searching)
    if fitted.dataset.is_wide and not fitted.model.has_likelihood:
        fitted = with_row_sandwich(fitted)

    def evaluate(coefficients: np.ndarray) -> Evaluation:
        return profile_at(problem, coefficients, found.profile).evaluation

    return Maximum(fitted, found.optimum, scaling, evaluate)


@contextlib.contextmanager
def maximum_of(specification: Specification) -> Iterator[Maximum]:
    """Fit the specification's own dataset, under its ridge penalty alone. It needs float64."""
    dataset, options = specification.dataset, specification.options
    if dataset.groups:
        with clustered(dataset, options) as source:
            yield _mixed_maximum(specification, source)
    elif dataset.is_wide:
        yield _wide_maximum(specification)
    else:
        with in_memory(dataset, options) as source:
            yield maximum_in(specification, source, dataset)
