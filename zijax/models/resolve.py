"""From the `family=` and `inflation=` arguments to a model."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx

from zijax.errors import InputError, suggest
from zijax.families import FAMILIES
from zijax.inflation import INFLATIONS
from zijax.inflation.base import Inflation
from zijax.models.base import Model, Modifier
from zijax.models.zero_modified import ZeroModified

FamilyLike = str | eqx.Module
InflationLike = str | eqx.Module


def _look_up(choice: Any, known: Mapping[str, Callable[[], Any]], argument: str) -> Any:
    if isinstance(choice, eqx.Module):
        return choice
    if not isinstance(choice, str):
        raise InputError(f"{argument}= takes a name or an instance of a module, not {choice!r}.")
    if choice not in known:
        raise InputError(f"Unknown {argument} {choice!r}. {suggest(choice, known)}")
    return known[choice]()


def make_model(family: FamilyLike, inflation: InflationLike) -> Model:
    """The model for a family and a type of inflation, each a name or a module."""
    base = _look_up(family, FAMILIES, "family")
    change = _look_up(inflation, INFLATIONS, "inflation")
    if isinstance(change, Modifier):
        return change.apply(base)
    if not isinstance(change, Inflation):
        raise InputError(f"{type(change).__name__} is not a type of inflation.")
    return ZeroModified(base, change)
