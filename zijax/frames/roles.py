"""Which argument gives each part of a model its design."""

from collections.abc import Iterable, Mapping
from typing import Any

from zijax.engine.arguments import by_part
from zijax.errors import InputError
from zijax.families.base import Distribution, role_of

_ADVICE = {
    "zero": "Remove it, or choose a type of inflation.",
    "dispersion": "Remove it, or choose a family with a dispersion, such as 'negbin'.",
    "tau": "Remove it, or choose a type of inflation that estimates tau.",
}


def with_role(parts: Iterable[str], role: str) -> list[str]:
    """The parts that follow a role."""
    return [part for part in parts if role_of(part) == role]


def assign(
    model: Distribution, by_role: Mapping[str, tuple[str, Any]], overrides: Any
) -> dict[str, Any]:
    """Each part's design, or None for a constant. `by_role` holds an argument's name and value."""
    for role, (argument, design) in by_role.items():
        if design is not None and not with_role(model.parts, role):
            raise InputError(
                f"{argument} was given, but the model ({model.name}) has no {role} part. "
                + _ADVICE.get(role, "Remove it.")
            )
    own = {} if overrides is None else by_part(overrides, model.parts, "parts=")
    return {part: own.get(part, by_role.get(role_of(part), ("", None))[1]) for part in model.parts}
