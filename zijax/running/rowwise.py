"""Running a JAX function of each row on NumPy arrays, and a model's own such functions."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from zijax.engine.objective import RowDerivatives, row_derivatives
from zijax.errors import InputError, suggest
from zijax.families.base import Distribution, Predictors, Values
from zijax.frames.machine import core_count
from zijax.models.base import Model
from zijax.models.pseudo import require_likelihood
from zijax.numerics.devices import has_cpu_shapes
from zijax.running.packing import power_of_two
from zijax.running.programs import in_float64, plainly_compiled
from zijax.running.threads import ThreadPool

RowPredictors = Mapping[str, np.ndarray]

_SIZES = (1024, 8192, 65536)


def _apply(function: Callable, shared: tuple, rows: Any) -> Any:
    return function(*shared, rows)


_call = plainly_compiled(_apply)


@in_float64
def over_rows(
    function: Callable, *shared: Any, rows: Any, largest: int = _SIZES[-1], threaded: bool = False
) -> Any:
    """`function(*shared, rows)` in float64, for a pytree `rows` whose leaves have a row axis first.

    Rows go in blocks of a few fixed sizes, which bounds both memory and compilation. Define the
    function at module level: a new function object is compiled anew. `threaded` shares the blocks
    among the cores, for a function that is called many times.
    """
    count = len(jax.tree.leaves(rows)[0])
    size = min(largest, next((size for size in _SIZES if size >= count), _SIZES[-1]))
    if not has_cpu_shapes():  # The padding would be sent, and brought back.
        size = min(size, power_of_two(max(count, _SIZES[0])))

    def block(first: int) -> Any:
        def padded(leaf: np.ndarray) -> np.ndarray:
            if count == 0:
                return np.ones((size, *leaf.shape[1:]), leaf.dtype)
            if first + size <= count:
                return leaf[first : first + size]
            return leaf[np.minimum(np.arange(first, first + size), count - 1)]

        result = _call(function, shared, jax.tree.map(padded, rows))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: count - first], result)

    blocks, later = [block(0)], range(size, count, size)
    if threaded and len(later) > 1:
        with ThreadPool(min(core_count(), len(later))) as pool:
            blocks += pool.map(in_float64(block), later)
    else:
        blocks += map(block, later)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *blocks)


def snug_block(at: RowPredictors) -> int:
    """A `largest` that pads little, for a function that is called many times on the same rows."""
    count = len(next(iter(at.values())))
    return max(1 << (count - 1).bit_length(), _SIZES[0])


def _log_prob(model: Model, rows: tuple[Values, Predictors]) -> Values:
    return model.log_prob(*rows)


def log_prob(model: Model, y: np.ndarray, at: RowPredictors) -> np.ndarray:
    """Each row's log-density."""
    return over_rows(_log_prob, model, rows=(y, at), largest=snug_block(at))


def _kernel_and_constant(model: Model, rows: tuple[Values, Predictors]) -> Values:
    y, at = rows
    return model.log_kernel(y, at) + model.log_constant(y, at.get("trials"))


def maximised_terms(model: Model, y: np.ndarray, at: RowPredictors) -> np.ndarray:
    """Each row's term of what a fit maximises: its log-density, or its pseudo-likelihood."""
    if model.has_likelihood:
        return log_prob(model, y, at)
    return over_rows(_kernel_and_constant, model, rows=(y, at), largest=snug_block(at))


def _cdf(model: Model, rows: tuple[Values, Predictors]) -> Values:
    return model.cdf(*rows)


def cdf(model: Model, y: np.ndarray, at: RowPredictors) -> np.ndarray:
    """P(Y ≤ y) in each row, for each response if there are several."""
    values = over_rows(_cdf, model, rows=(y, at))
    if np.isnan(values).any():
        raise InputError(
            f"The distribution function of this model ({model.name}) cannot be computed at these "
            f"estimates. {model.range_note or ''}".strip()
        )
    return values


@in_float64
def quantity_names(model: Model) -> list[str]:
    """The names of what a model can predict."""
    names = (*model.parts, *["trials"] * model.needs_trials)
    at = dict.fromkeys(names, jax.ShapeDtypeStruct((1,), np.float64))
    return list(jax.eval_shape(lambda at: model.quantities(at), at))


def quantity_of(model: Model, which: str, at: Predictors) -> Values:
    """One of the model's quantities, in JAX."""
    known = model.quantities(at)
    if which not in known:
        require_likelihood(model, f"The quantity {which!r}", 'Predict "mean" or "linear".')
        advice = suggest(which, [*known, "prob", "linear", "quantile", "log_likelihood"])
        raise InputError(f"The model ({model.name}) has no {which!r} to predict. {advice}")
    return known[which]


def quantity(model: Model, which: str, at: RowPredictors) -> np.ndarray:
    """One of the model's quantities in each row."""
    return over_rows(quantity_of, model, which, rows=at, largest=snug_block(at))


def _derivatives(model: Distribution, rows: tuple[Values, Predictors]) -> RowDerivatives:
    return row_derivatives(model, *rows)


def derivatives(model: Distribution, y: np.ndarray, at: RowPredictors) -> RowDerivatives:
    """Each row's log-kernel, and its first and second derivatives in the predictors."""
    return over_rows(_derivatives, model, rows=(y, at))
