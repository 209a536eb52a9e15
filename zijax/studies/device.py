"""The user's JAX functions, run for a block of replicates at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zijax.engine.batch import power_of_two_within
from zijax.errors import InputError
from zijax.running.batches import concatenate

_BLOCK_VALUES, _LARGEST_BLOCK = 1 << 17, 256

TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class OnDevice:
    """A function that `on_device` has marked. It can still be called as it was."""

    def __init__(self, function: Callable) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function = function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def on_device(function: Callable) -> Callable:
    """Mark a study's generator or estimator as a JAX function, to be compiled and vectorised.

    A marked generator gets a JAX key in place of a NumPy generator. A marked estimator gets a dict
    of one replicate's numeric columns in place of a frame, and reports a failure by returning NaN.
    Both run in float64. A function that is not marked is called once for each replicate.

    Args:
        function: It must work under `jax.jit` and `jax.vmap`.

    Returns:
        A callable that does the same, and that `study` runs on the device.

    Raises:
        InputError: It is not callable.

    Examples:
        The log of the mean is a Poisson's maximum-likelihood estimate:

        >>> import jax.numpy as jnp
        >>> import zijax as zj
        >>> @zj.studies.on_device
        ... def log_mean(data):
        ...     return {"Intercept": jnp.log(data["y"].mean())}
        >>> truth = dict(params={"base": [1]}, inflation="none", sizes=100)
        >>> result = zj.studies.study("~ 1", **truth, models={"mine": log_mean}, seed=0)
        >>> result.tidy()["mean"].round(1).tolist()
        [1.0]
    """
    if not callable(function):
        raise InputError(f"on_device takes a function, not {type(function).__name__}.")
    return function if isinstance(function, OnDevice) else OnDevice(function)


def name_of(function: Any) -> str:
    """A function's name, which is the same in every process."""
    if isinstance(function, OnDevice):
        return f"on_device({name_of(function.function)})"
    if isinstance(function, functools.partial):
        return name_of(function.func)
    return getattr(function, "__name__", type(function).__name__)


def not_traceable(subject: str, error: Exception) -> InputError:
    """The error for a function that JAX could not trace."""
    return InputError(
        f"{subject} runs under jit, so write it with jax.numpy, and use jnp.where in place of an "
        f"if or a mask. It raised {type(error).__name__}."
    )


def block_length(values: int) -> int:
    """How many replicates of so many values each go to the device together."""
    return power_of_two_within(_BLOCK_VALUES // max(values, 1), _LARGEST_BLOCK)


def in_blocks(program: Callable, inputs: Any, length: int) -> Any:
    """A program over the inputs' first axis, in blocks of one length so that it compiles once."""
    count, pieces = len(jax.tree.leaves(inputs)[0]), []
    for first in range(0, count, length):
        places = np.minimum(np.arange(first, first + length), count - 1)
        block = jax.tree.map(lambda leaf, places=places: leaf[places], inputs)
        pieces.append(jax.device_get(program(block)))
    return jax.tree.map(lambda leaf: leaf[:count], concatenate(pieces))


def vectorised(function: Callable, *example: Any) -> Callable:
    """The function under jit, over a first axis of its first argument. `example` has no such axis.

    It is traced anew, so it sees today's values of any variables that it closes over.
    """
    # LAPACK on a stack can deadlock: see `numerics.matrices`. Only a CPU's program names it.
    in_turn = "lapack_" in jax.jit(lambda *given: function(*given)).lower(*example).as_text()

    def over_block(block: Any, *shared: Any) -> Any:
        def one(own: Any) -> Any:
            return function(own, *shared)

        return jax.lax.map(one, block) if in_turn else jax.vmap(one)(block)

    return jax.jit(over_block)
