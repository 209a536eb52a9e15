"""Which argument gives each part of a model its design."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from zijax.errors import InputError, suggest
from zijax.families.base import Distribution, role_of

_ADVICE = {
    "zero": "Remove it, or choose a type of inflation.",
    "dispersion": "Remove it, or choose a family with a dispersion, such as 'negbin'.",
    "tau": "Remove it, or choose a type of inflation that estimates tau.",
}


def with_role(parts: Iterable[str], role: str) -> list[str]:
    """The parts that follow a role."""
    return [part for part in parts if role_of(part) == role]


def by_part(given: Any, parts: Sequence[str], argument: str) -> dict[str, Any]:
    """Spread a mapping over the parts. A key that is not a part stands for all of that role."""
    if not isinstance(given, Mapping):
        raise InputError(f"{argument} must be a dict by part, not {type(given).__name__}.")
    spread = {}
    for key, value in given.items():
        targets = [key] if key in parts else with_role(parts, key)
        if not targets:
            raise InputError(
                f"{argument} names the part {key!r}, which the model lacks. {suggest(key, parts)}"
            )
        if value is not None:
            spread.update({part: value for part in targets if part == key or part not in given})
    return spread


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
