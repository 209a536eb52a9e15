"""A fit as the rest of the package sees it: plain arrays, with no presentation."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from zijax.engine.derivatives import split_coefficients
from zijax.engine.estimates import Estimates, count_coefficients, estimates_of
from zijax.engine.scaling import Scaling
from zijax.engine.search import Optimum
from zijax.engine.status import Status
from zijax.errors import InputError
from zijax.fitting.driver import maximise
from zijax.fitting.options import Options, Terms
from zijax.fitting.packing import row_weights
from zijax.frames import Dataset
from zijax.frames.responses import NO_RESPONSE
from zijax.models.base import Model


def coefficient_index(terms: Terms) -> pd.MultiIndex:
    """(part, term) for every coefficient, built so that pandas can look up either level."""
    # Levels in order of appearance keep the codes sorted, which spares a PerformanceWarning.
    names = list(dict.fromkeys(name for part in terms.values() for name in part))
    position = {name: code for code, name in enumerate(names)}
    codes = [
        [code for code, part in enumerate(terms.values()) for _ in part],
        [position[name] for part in terms.values() for name in part],
    ]
    return pd.MultiIndex([list(terms), names], codes, names=["part", "term"])


def linear_predictors(dataset: Dataset, coefficients: np.ndarray) -> dict[str, np.ndarray]:
    """The model's `Predictors` for each row of a dataset."""
    widths = {part: design.shape[1] for part, design in dataset.designs.items()}
    at = {
        part: dataset.designs[part] @ beta + dataset.offsets.get(part, 0.0)
        for part, beta in split_coefficients(coefficients, widths).items()
    }
    return at if dataset.trials is None else {**at, "trials": np.asarray(dataset.trials)}


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model, its data and its estimates. Coefficients run end to end in the order of parts."""

    model: Model
    dataset: Dataset
    options: Options
    optimum: Optimum
    scaling: Scaling
    estimates: Estimates
    nobs: float
    """The sum of the weights."""

    @property
    def status(self) -> Status:
        """How the solver ended."""
        return Status.from_code(self.optimum.status)

    @cached_property
    def index(self) -> pd.MultiIndex:
        """(part, term) for every coefficient."""
        return coefficient_index(self.dataset.terms)

    def by_part(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Cut an array's last axis, which runs over the coefficients, into parts."""
        return split_coefficients(values, {k: len(v) for k, v in self.dataset.terms.items()})

    def predictors(self, dataset: Dataset | None = None) -> dict[str, np.ndarray]:
        """The fitted predictors for each row of a dataset; by default the fitted one."""
        return linear_predictors(dataset or self.dataset, self.estimates.coefficients)

    @property
    def degrees_of_freedom(self) -> float:
        """The number of coefficients that count towards AIC; under a penalty, the effective one."""
        return float(count_coefficients(self.optimum, self.scaling, self.estimates))


def refuse_if_empty(dataset: Dataset, optimum: Optimum) -> None:
    """Raise if the solver found nothing to fit, naming the response."""
    if optimum.steps > 0 or dataset.y is None:
        return
    columns = dataset.y.reshape(len(dataset.y), -1).T
    empty = [name for name, y in zip(dataset.responses, columns, strict=True) if not y.any()]
    name = empty[0] if empty else " + ".join(dataset.responses)
    cause = "is zero in every row" if empty else "has no values to learn from"
    raise InputError(f"The response {name!r} {cause}, so the model cannot be fitted.")


def fit_dataset(model: Model, dataset: Dataset, options: Options) -> Fitted:
    """Fit checked data, without warning. Raises if there is nothing to fit."""
    if dataset.y is None:
        raise InputError(NO_RESPONSE)
    nobs = float(row_weights(dataset).sum())
    optimum, scaling = maximise(model, dataset, options)
    refuse_if_empty(dataset, optimum)
    return Fitted(model, dataset, options, optimum, scaling, estimates_of(optimum, scaling), nobs)


def fitted_at(
    model: Model,
    dataset: Dataset,
    options: Options,
    coefficients: np.ndarray,
    status: Status,
    llf: float,
) -> Fitted:
    """A fit that was found by other means, such as a batch, from its coefficients."""
    widths = {part: len(terms) for part, terms in dataset.terms.items()}
    # One step from one start only evaluates that start.
    there = replace(options, start=split_coefficients(coefficients, widths), starts=1, max_steps=1)
    optimum, scaling = maximise(model, dataset, there, status)
    point = scaling.to_internal @ coefficients
    optimum = optimum._replace(
        coefficients=point,
        llf=np.asarray(llf),
        drift=optimum.drift + (point - optimum.coefficients),
    )
    estimates = estimates_of(optimum, scaling)._replace(coefficients=coefficients)
    nobs = float(row_weights(dataset).sum())
    return Fitted(model, dataset, options, optimum, scaling, estimates, nobs)
