"""Checks of the arguments that define a model, or that it is evaluated at."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from zijax.errors import InputError
from zijax.families.continuous.base import Density
from zijax.inflation.base import Inflation
from zijax.inflation.names import INFLATIONS, look_up
from zijax.models.base import Modifier


def listed(values: object) -> list[Any]:
    """Several values as a list, or one as a list of one."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values]
    return list(values)


def as_array(value: Any, name: str) -> Array:
    """An argument as a JAX array of real numbers."""
    if isinstance(value, str):
        raise InputError(f"{name} must be numbers, not the text {value!r}.")
    try:
        array = jnp.asarray(np.asarray(value) if hasattr(value, "to_numpy") else value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers, not {type(value).__name__}: {error}") from error
    if jnp.iscomplexobj(array):
        raise InputError(f"{name} must be real numbers.")
    return array


def real_number(value: object, subject: str) -> float:
    """The value as a float, which may be infinite. Raises for anything else."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise InputError(f"{subject} must be a number, not {value!r}.")
    return float(value)


def whole_number(value: Any, least: int, subject: str) -> int:
    """The value as an int. Raises unless it is a whole number of at least `least`."""
    number = real_number(value, subject)
    if not number.is_integer() or number < least:
        raise InputError(f"{subject} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def checked_bounds(low: float, high: float) -> tuple[float, float]:
    """The ends of an interval that is not empty."""
    low, high = real_number(low, "The interval's start"), real_number(high, "The interval's end")
    if not low < high:
        raise InputError(f"The interval must start before it ends, unlike {low:g} to {high:g}.")
    return low, high


def inflation_type(inflation: str | eqx.Module) -> Inflation:
    """The type of inflation with this name, or the type itself."""
    chosen = look_up(inflation, INFLATIONS, "inflation")
    if not isinstance(chosen, Inflation):
        raise InputError(f"{type(chosen).__name__} is not a type of inflation.")
    return chosen


def require_density(family: eqx.Module, modifier: Modifier) -> Density:
    """The family, if it is continuous with no mass of its own."""
    if not isinstance(family, Density):
        raise InputError(
            f"{type(modifier).__name__} needs the family 'gamma', 'invgauss', 'lognormal' or "
            "'normal'. A count or Tweedie family has its own mass at zero, and takes a plain type. "
            "The beta takes a hurdle, or AtValues([0, 1])."
        )
    return family
