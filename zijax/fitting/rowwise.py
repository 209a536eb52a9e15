"""Running a JAX function of each row on NumPy arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from zijax.families.base import Predictors, Values
from zijax.fitting.driver import in_float64
from zijax.models.base import Model

_SIZES = (1024, 8192, 65536)


@eqx.filter_jit
def _call(function: Callable, shared: tuple, rows: Any) -> Any:
    return function(*shared, rows)


@in_float64
def over_rows(function: Callable, *shared: Any, rows: Any, largest: int = _SIZES[-1]) -> Any:
    """`function(*shared, rows)` in float64, for a pytree `rows` whose leaves have a row axis first.

    Rows go in blocks of a few fixed sizes, which bounds both memory and compilation. Define the
    function at module level: a new function object is compiled anew.
    """
    count = len(jax.tree.leaves(rows)[0])
    size = min(largest, next((size for size in _SIZES if size >= count), _SIZES[-1]))

    def block(first: int) -> Any:
        def padded(leaf: np.ndarray) -> np.ndarray:
            if count == 0:
                return np.ones((size, *leaf.shape[1:]), leaf.dtype)
            return leaf[np.minimum(np.arange(first, first + size), count - 1)]

        result = _call(function, shared, jax.tree.map(padded, rows))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: count - first], result)

    blocks = [block(first) for first in range(0, max(count, 1), size)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *blocks)


def _log_prob(model: Model, rows: tuple[Values, Predictors]) -> Values:
    return model.log_prob(*rows)


def log_prob(model: Model, y: np.ndarray, at: Mapping[str, np.ndarray]) -> np.ndarray:
    """Each row's log-density."""
    return over_rows(_log_prob, model, rows=(y, at))
