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
from zijax.results.covariance import covariance_at
from zijax.results.fitted import Fitted, Trail
from zijax.results.group_estimates import estimate_groups
from zijax.running.driver import evaluate_at, maximise
from zijax.running.mixed import ClusteredRows, clustered, maximise_marginal
from zijax.running.sources import Source, in_memory
from zijax.running.specification import Specification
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


@contextlib.contextmanager
def maximum_of(specification: Specification) -> Iterator[Maximum]:
    """Fit the specification's own dataset, under its ridge penalty alone. It needs float64."""
    dataset, options = specification.dataset, specification.options
    if dataset.groups:
        with clustered(dataset, options) as source:
            yield _mixed_maximum(specification, source)
    else:
        with in_memory(dataset, options) as source:
            yield maximum_in(specification, source, dataset)
