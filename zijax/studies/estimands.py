"""Functions of the parameters, with standard errors by the delta method."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from zijax.engine.batch import Outcome
from zijax.engine.mixed.batch import has_estimate
from zijax.errors import InputError
from zijax.frames.dataset import Dataset
from zijax.frames.groups import structure_of
from zijax.results.fitted import parameter_index
from zijax.running.programs import in_float64
from zijax.studies.device import TRACING_ERRORS, block_length, in_blocks, not_traceable
from zijax.studies.labels import Label, NamedValues
from zijax.studies.measures import NO_ERROR

_ROUNDING = 1e-7  # Of a true value that has been carried over to another design.


class _Naming(NamedTuple):
    """A model's parameters, of which the first `width` are coefficients."""

    labels: tuple[Label, ...]
    width: int

    @classmethod
    def of(cls, dataset: Dataset) -> "_Naming":
        return cls(tuple(parameter_index(dataset)), dataset.width)


class Estimand:
    """One of the user's functions. It is compiled once for each model, and for one study only."""

    def __init__(self, name: str, function: Callable) -> None:
        def scalar(values: Any, naming: _Naming) -> Any:
            found = function(NamedValues(naming.labels, values, naming.width))
            if jnp.size(found) != 1:
                raise InputError(
                    f"The estimand {name!r} must be one number, not {jnp.shape(found)}."
                )
            return jnp.asarray(found, float).reshape(())

        def over_block(block: Any, naming: _Naming) -> Any:
            return jax.vmap(lambda values: jax.value_and_grad(scalar)(values, naming))(block)

        self.name, self.function = name, function
        self._program = jax.jit(over_block, static_argnums=1)

    @in_float64
    def with_gradients(self, dataset: Dataset, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its value and gradient at each row of some parameters."""
        naming = _Naming.of(dataset)
        length = block_length(len(naming.labels))
        try:
            return in_blocks(lambda block: self._program(block, naming), params, length)
        except TRACING_ERRORS as error:
            raise not_traceable(f"The estimand {self.name!r}", error) from error
        except KeyError as error:
            raise InputError(f"In the estimand {self.name!r}: {error.args[0]}") from error

    def value(self, dataset: Dataset, parameters: np.ndarray) -> float:
        """At one set of parameters."""
        return float(self.with_gradients(dataset, parameters[None])[0][0])

    def means_the_same(self, dataset: Dataset, truth: np.ndarray, true_value: float) -> bool:
        """Whether a model's own true coefficients give the estimand's true value."""
        try:
            found = self.value(dataset, truth)
        except (LookupError, TypeError, ValueError):  # It lacks a term, or a part has other terms.
            return False
        return bool(np.isclose(found, true_value, rtol=_ROUNDING, atol=_ROUNDING**2))


def read_estimands(given: Any) -> dict[str, Estimand | float]:
    """The `estimands=` argument. A number is a true value that no model's coefficients give."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and (callable(each) or isinstance(each, numbers.Real))
        for name, each in given.items()
    ):
        raise InputError(
            "estimands= takes a dict of functions by name, such as "
            '{"ratio": lambda params: jnp.exp(params["base", "x"])}.'
        )
    return {k: Estimand(k, each) if callable(each) else float(each) for k, each in given.items()}


class Derived(NamedTuple):
    """Each fit's estimands, in the conventions of an `Outcome`."""

    params: Float[np.ndarray, "fits estimands"]
    bse: Float[np.ndarray, "fits estimands"]
    absent: Bool[np.ndarray, "fits estimands"]


def derive(
    estimands: list[Estimand | None],
    dataset: Dataset,
    outcome: Outcome,
    covariance: Float[np.ndarray, "fits p p"] | None,
    unreported: Bool[np.ndarray, "fits p"] | bool = False,
) -> Derived:
    """The estimands of some fits. One that is None does not apply to their model.

    An estimand lacks an estimate where a parameter on which it depends does. Of `covariance` only
    the entries off the diagonal are read, and they may be NaN.
    """
    params, bse = np.asarray(outcome.params), np.asarray(outcome.bse)
    known, diagonal = has_estimate(outcome, structure_of(dataset.groups)), np.arange(bse.shape[1])
    shape = len(params), len(estimands)
    found = Derived(np.full(shape, np.nan), np.full(shape, np.nan), np.ones(shape, bool))
    matrix = np.full((*bse.shape, len(diagonal)), np.nan)
    if covariance is not None:
        matrix[:] = covariance
    matrix[:, diagonal, diagonal] = np.where(bse == NO_ERROR, np.nan, bse**2)
    at_limit = known & np.isnan(bse)  # A variance of 0 is its own interval.
    matrix[at_limit[:, :, None] | at_limit[:, None]] = 0
    for column, estimand in enumerate(estimands):
        if estimand is None:
            continue
        values, gradients = estimand.with_gradients(dataset, params)
        involved = gradients != 0
        with np.errstate(invalid="ignore", over="ignore"):
            own = np.where(involved[:, :, None] & involved[:, None], matrix, 0)
            errors = np.sqrt(np.einsum("fp,fpq,fq->f", gradients, own, gradients).clip(0))
        valid = np.isfinite(values) & (known | ~involved).all(axis=1) & known.any(axis=1)
        errors = np.where(np.isnan(own).any(axis=(1, 2)), NO_ERROR, errors)
        found.params[:, column] = values
        found.bse[:, column] = np.where(valid & np.isfinite(errors), errors, np.nan)
        found.absent[:, column] = (involved & unreported).any(axis=1)
    return found


def with_estimands(outcome: Outcome, derived: Derived, width: int) -> Outcome:
    """The estimands as further columns, after `width` coefficients and before any variances."""

    def spliced(own: Any, added: np.ndarray) -> Any:
        return np.hstack([own[:, :width], added, own[:, width:]])

    columns = map(np.asarray, (outcome.params, outcome.bse, outcome.aliased))
    params, bse, aliased = map(spliced, columns, derived)
    return outcome._replace(params=params, bse=bse, aliased=aliased, smooths=None)
