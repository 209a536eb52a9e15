"""Fitting a dataset in memory, by the method that its terms and options call for."""

from dataclasses import replace

import numpy as np

from zijax.engine.status import Status, reached_maximum
from zijax.results.fitted import Fitted, as_start
from zijax.results.lasso.fit import fit_lasso
from zijax.results.maximum import at_optimum, maximum_of
from zijax.results.smoothing import fit_smoothed
from zijax.running.driver import maximise
from zijax.running.programs import in_float64
from zijax.running.smooth_penalties import roughness_of
from zijax.running.sources import in_memory
from zijax.running.specification import Specification


@in_float64
def fit_in_memory(specification: Specification) -> Fitted:
    """Fit the specification's own dataset."""
    if specification.options.l1:
        return fit_lasso(specification)
    if roughness := roughness_of(specification.dataset):
        return fit_smoothed(specification, roughness).fitted
    with maximum_of(specification) as maximum:
        return maximum.fitted


@in_float64
def fitted_at(
    specification: Specification, coefficients: np.ndarray, status: Status, llf: float
) -> Fitted:
    """A fit that was found by other means, such as a batch, from its coefficients."""
    start = as_start(specification.dataset, coefficients)
    if specification.dataset.groups:
        # The climb from a maximum ends at once. One step from elsewhere only evaluates the start.
        steps = specification.options.max_steps if reached_maximum(status) else 1
        there = replace(specification.options, start=start, starts=1, max_steps=steps)
        with maximum_of(replace(specification, options=there)) as maximum:
            fitted = maximum.fitted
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
