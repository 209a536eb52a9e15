"""Running an algorithm until it has provably ended, and presenting where it got to."""

from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from zijax.classical.algorithms import Algorithm
from zijax.classical.problem import ClassicalProblem, Stage
from zijax.engine import tolerances
from zijax.engine.line_search import is_finite
from zijax.engine.search import Optimum
from zijax.engine.status import Status, has_null_space
from zijax.engine.step import Directions, Point, decompose, null_directions
from zijax.engine.verdict import is_off_ridge, status_at_rest
from zijax.errors import FitWarning, InputError, warn
from zijax.frames.tables import Frame
from zijax.models.base import Model
from zijax.models.zero_modified import ZeroModified
from zijax.results.diagnosis import diagnose
from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted
from zijax.results.in_memory import fitted_at
from zijax.results.maximum import at_optimum
from zijax.running.smooth_penalties import refuse_learned
from zijax.running.specification import Arguments

_TOLERANCE = 1e-6  # From the maximum, in standard errors.
_NEAR_SUPREMUM = 1e-8  # The decrement in the null space, at which a run to infinity may end.


class ClassicalResult(FitResult):
    """A `FitResult` that also holds the steps that led to it.

    Its standard errors are joint: they come from the observed information I of the whole model, and
    not from the separate regressions. With s the score, the `distance` to the maximum in standard
    errors is √(sᵀI⁻¹s). The fit has converged once that is below 10⁻⁶, and I is positive definite.

    Attributes:
        history: A row for the start, step 0, and for each step, with the columns `llf`; `distance`;
            `length`, the fraction of the step that was taken; and `min_weight`, the least weight
            that it gave a row.
        params_history: The coefficients in each of those rows, with columns (part, term).

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> data = {"y": [0, 0, 0, 0, 0, 1, 1, 2, 3, 3]}
        >>> result = zj.classical.fit_rescaling("y ~ 1", data)
        >>> print(result.history[["llf", "distance"]].head(3).round(3))
                 llf  distance
        step
        0    -13.915     1.149
        1    -13.525     0.566
        2    -13.412     0.255
    """

    def __init__(
        self,
        fitted: Fitted,
        notes: tuple[str, ...],
        algorithm: str,
        history: pd.DataFrame,
        path: np.ndarray,
    ) -> None:
        super().__init__(fitted, notes)
        self._algorithm, self._history, self._path = algorithm, history, path

    @property
    def history(self) -> pd.DataFrame:
        """A row for the start and for each step.

        The columns are `llf`; `distance`, from the maximum in standard errors; `length`, the
        fraction of the step that was taken; and `min_weight`, the least weight that it gave a row.
        """
        return self._history.copy()

    @property
    def params_history(self) -> pd.DataFrame:
        """The coefficients in each row of `history`, with columns (part, term)."""
        values = np.where(self._fitted.scaling.aliased, np.nan, self._path)
        return pd.DataFrame(values, self._history.index, self._fitted.index)

    def _facts(self) -> dict[str, str]:
        steps = len(self._history) - 1
        method = f"{self._algorithm}, {steps:,} step{'' if steps == 1 else 's'}"
        return super()._facts() | {"Algorithm": method}


def _require_model(algorithm: Algorithm, model: Model) -> None:
    if not (isinstance(model, ZeroModified) and model.discrete):
        needs = "one count response, with only its chance of a zero changed"
    elif not algorithm.applies_to(model.inflation):
        needs = algorithm.needs
    else:
        return
    raise InputError(
        f"The model ({model.name}) cannot be fitted by {algorithm.name}, which needs {needs}. "
        "Use zijax.fit."
    )


def _status(problem: ClassicalProblem, stage: Stage, local: Directions) -> Status | None:
    """How a fit at this stage has ended, or None if it has not.

    Steps that shrink prove nothing when convergence is linear, so they play no part. What counts is
    Newton's step from here, which is the distance to the maximum.
    """
    basis, eigenvalues, _, moves = local
    null, flat = null_directions(basis, eigenvalues), tolerances.flat_eigenvalue(basis.dtype)
    gains, least = local.gains * max(problem.unit, 1), eigenvalues.min(initial=1)
    if (
        least < -flat
        or gains[~null].sum() > _TOLERANCE**2
        or local.gains[null].sum() > _NEAR_SUPREMUM
    ):
        return None
    lengths = np.linalg.norm(problem.effects(stage.zeros)[:, None] * basis * moves, axis=0)
    receding = (null & (eigenvalues > flat) & (lengths > tolerances.SLIDING_STEP)).any()
    point = Point(stage.coefficients, stage.likelihood.value, basis, eigenvalues, basis @ moves, 0)
    status = Status.from_code(status_at_rest(point, problem.origin, receding, receding))
    step = (np.abs(point.step) / (1 + np.abs(stage.coefficients))).max(initial=0)
    is_settled = gains.sum() < _TOLERANCE**2 and is_off_ridge(step, least)
    return status if status != Status.CONVERGED or is_settled else None


def _iterate(
    algorithm: Algorithm, problem: ClassicalProblem, max_steps: int
) -> tuple[Optimum, pd.DataFrame, np.ndarray]:
    """The last point, the history, and the internal coefficients at each step."""
    rows, path, local, status = [], [], None, None
    for stage, length, min_weight in islice(algorithm.iterate(problem), max_steps + 1):
        coefficients, likelihood, _ = stage
        if not is_finite(likelihood) or (path and np.array_equal(coefficients, path[-1])):
            break
        local, llf = decompose(likelihood), (likelihood.value + problem.constant) * problem.unit
        rows.append((llf, np.sqrt(local.gains.sum() * problem.unit), length, min_weight))
        path.append(coefficients)
        status = _status(problem, stage, local)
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
    return (*diagnose(replace(fitted, status=Status.CONVERGED)), unfinished)


def run(algorithm: Algorithm, formula: str, data: Frame, **keywords: Any) -> ClassicalResult:
    """Check, iterate and warn."""
    arguments = Arguments.among(keywords)
    _require_model(algorithm, arguments.model)
    refuse_learned(arguments.model, "A classical algorithm")
    specification = arguments.specify(arguments.read(formula, data), formula)
    problem, max_steps = ClassicalProblem(specification), specification.options.max_steps
    # A trial step may overflow. Every result is checked for that before it is used.
    with np.errstate(all="ignore"):
        optimum, history, path = _iterate(algorithm, problem, max_steps)
    fitted = at_optimum(specification, optimum, problem.scaling)
    if problem.model.mixing_parts and has_null_space(fitted.status):
        # The engine's own pass gives a mixture on a boundary its standard errors.
        fitted = fitted_at(specification, fitted.coefficients, fitted.status, fitted.llf)
    notes = _notes(fitted, algorithm.name, history, max_steps)
    if notes:
        warn(" ".join(notes), FitWarning)
    return ClassicalResult(fitted, notes, algorithm.name, history, path @ problem.scaling.to_user.T)
