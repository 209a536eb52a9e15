"""Running an algorithm until it has provably ended, and presenting where it got to."""

from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from zijax.classical.algorithms import Algorithm
from zijax.classical.curvature import decompose, is_finite, verdict
from zijax.classical.problem import Problem
from zijax.classical.result import ClassicalResult
from zijax.engine.arguments import check_effort
from zijax.engine.estimates import estimates_of
from zijax.engine.search import Optimum
from zijax.engine.status import LOOSE_STATUSES, Status
from zijax.errors import FitWarning, InputError, warn
from zijax.fitting.diagnosis import diagnose
from zijax.fitting.fit import callers_names
from zijax.fitting.fitted import Fitted, fitted_at
from zijax.fitting.options import check_options
from zijax.fitting.packing import row_weights
from zijax.frames import from_formula
from zijax.frames.responses import NO_RESPONSE
from zijax.models.resolve import FamilyLike, InflationLike, make_model
from zijax.models.zero_modified import ZeroModified


def _model_for(algorithm: Algorithm, family: FamilyLike, inflation: InflationLike) -> ZeroModified:
    model = make_model(family, inflation)
    if not (isinstance(model, ZeroModified) and model.discrete):
        needs = "one count response, with only its chance of a zero changed"
    elif not algorithm.applies_to(model.inflation):
        needs = algorithm.needs
    else:
        return model
    raise InputError(
        f"The model ({model.name}) cannot be fitted by {algorithm.name}, which needs {needs}. "
        "Use zijax.fit."
    )


def _iterate(
    algorithm: Algorithm, problem: Problem, max_steps: int
) -> tuple[Optimum, pd.DataFrame, np.ndarray]:
    """The last point, the history, and the internal coefficients at each step."""
    # Aliased columns are all zero. A curvature of their own keeps them out of every test.
    idle = np.diag(np.where(problem.scaling.free, 0, 1e3))
    rows, path, local, status = [], [], None, None
    for point, length, min_weight in islice(algorithm.iterate(problem), max_steps + 1):
        at, likelihood = point.coefficients, point.likelihood
        if not is_finite(likelihood) or (path and np.array_equal(at, path[-1])):
            break
        padded = likelihood._replace(information=likelihood.information + idle)
        local = decompose(padded, problem.effects(point.zeros))
        llf = (likelihood.value + problem.constant) * problem.unit
        rows.append((llf, np.sqrt(local.gains.sum() * problem.unit), length, min_weight))
        path.append(at)
        status = verdict(local, at, problem.origin, problem.unit)
        if status is not None:
            break
    if local is None:
        raise InputError(
            f"The log-likelihood is not finite at the start of {algorithm.name}. Check that "
            f"offsets are on the log scale. {problem.model.range_note or ''}".strip()
        )
    history = pd.DataFrame(rows, columns=pd.Index(["llf", "distance", "length", "min_weight"]))
    fields: dict[str, Any] = {
        "coefficients": path[-1],
        "llf": rows[-1][0],
        "basis": local.basis,
        "eigenvalues": local.eigenvalues,
        "unit": problem.unit,
        "status": (status or Status.MAX_STEPS).code,
        "steps": len(path),
        "starts": 1,
        "drift": path[-1] - problem.origin,
        "widening": np.eye(len(problem.origin)),
    }
    return Optimum(**fields), history.rename_axis("step"), np.array(path)


def _notes(fitted: Fitted, name: str, history: pd.DataFrame, max_steps: int) -> tuple[str, ...]:
    if fitted.status != Status.MAX_STEPS:
        return diagnose(fitted)
    steps, last = len(history) - 1, history.iloc[-1]
    cause = (
        "It converges linearly at best, and slower still towards a boundary. Raise max_steps=, or"
        if steps == max_steps
        else "It can make no further progress, so"
    )
    negative = " Some of the weights φ and φψ are negative." if last["min_weight"] < 0 else ""
    unfinished = (
        f"No maximum was reached by {name}, which stopped at step {steps:,} (status: max_steps), "
        f"so these are not estimates and have no standard errors.{negative} {cause} use zijax.fit."
    )
    # The engine's own advice for this status is about options that only `fit` has.
    settled = fitted.optimum._replace(status=Status.CONVERGED.code)
    return (*diagnose(replace(fitted, optimum=settled)), unfinished)


def run(
    algorithm: Algorithm,
    formula: str,
    data: Any,
    *,
    family: FamilyLike,
    inflation: InflationLike,
    max_steps: int,
    **columns: Any,
) -> ClassicalResult:
    """Check, iterate and warn. `columns` are the arguments of `from_formula`."""
    check_effort(None, max_steps)
    model = _model_for(algorithm, family, inflation)
    dataset = from_formula(model, formula, data, context=callers_names(), **columns)
    if dataset.y is None:
        raise InputError(NO_RESPONSE)
    if not dataset.y.any():
        raise InputError(
            f"The response {dataset.responses[0]!r} is zero in every row, so the model cannot "
            "be fitted."
        )
    options = check_options(dataset.terms)
    problem = Problem(model, dataset, options)
    # A trial step may overflow. Every result is checked for that before it is used.
    with np.errstate(all="ignore"):
        optimum, history, path = _iterate(algorithm, problem, max_steps)
    scaling, nobs = problem.scaling, float(row_weights(dataset).sum())
    fitted = Fitted(model, dataset, options, optimum, scaling, estimates_of(optimum, scaling), nobs)
    if model.mixing_parts and fitted.status in LOOSE_STATUSES:
        # The engine's own pass gives a mixture on a boundary its standard errors.
        found = fitted.estimates.coefficients, fitted.status, float(optimum.llf)
        fitted = fitted_at(model, dataset, options, *found)
    notes = _notes(fitted, algorithm.name, history, max_steps)
    if notes:
        warn(" ".join(notes), FitWarning)
    path = path @ scaling.to_user.T
    return ClassicalResult(fitted, notes, formula, algorithm.name, history, path)
