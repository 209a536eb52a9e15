"""From the `family=` and `inflation=` arguments to a model."""

import equinox as eqx

from zijax.errors import InputError
from zijax.families import FAMILIES
from zijax.families.family import Family
from zijax.inflation.names import INFLATIONS, look_up
from zijax.models.arguments import inflation_type
from zijax.models.base import Model, Modifier
from zijax.models.multivariate.base import JointFamily
from zijax.models.multivariate.patterns import plain_model
from zijax.models.zero_modified import ZeroModified

FamilyLike = str | eqx.Module
InflationLike = str | eqx.Module


def make_model(family: FamilyLike, inflation: InflationLike) -> Model:
    """The model for a family and a type of inflation, each a name or a module."""
    base = look_up(family, FAMILIES, "family")
    change = look_up(inflation, INFLATIONS, "inflation")
    if isinstance(change, Modifier):
        return change.apply(base)
    change = inflation_type(change)
    if isinstance(base, JointFamily):
        return plain_model(base, change)
    if not isinstance(base, Family):
        raise InputError(
            f"{type(base).__name__} is not a family of one response, "
            f"which inflation={change.name!r} needs."
        )
    return ZeroModified(base, change)
