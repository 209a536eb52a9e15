"""Arguments that give one value to each part of a model."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from zijax.errors import InputError, suggest
from zijax.families.base import Distribution, role_of

_ADVICE = {
    "zero": "Remove it, or choose a type of inflation.",
    "dispersion": "Remove it, or choose a family with a dispersion, such as 'negbin'.",
    "tau": "Remove it, or choose a type of inflation that estimates tau.",
}


def by_part(given: Any, parts: Sequence[str], argument: str) -> dict[str, Any]:
    """Spread a mapping over the parts, leaving out those that get None.

    A key that is a part means that part alone, as `zero` does a composed type's first stage. Any
    other is a role, and covers the parts of that role that have no key of their own.
    """
    if not isinstance(given, Mapping):
        raise InputError(f"{argument} must be a dict by part, not {type(given).__name__}.")
    known = {*parts, *map(role_of, parts)}
    for key in (key for key in given if key not in known):
        raise InputError(f"{argument} names {key!r}, which this model lacks. {suggest(key, parts)}")
    keys = {k: k if k in given or role_of(k) in parts else role_of(k) for k in parts}
    return {part: given[key] for part, key in keys.items() if given.get(key) is not None}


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


def ridge_weights(penalty: Any, parts: Sequence[str], argument: str = "penalty=") -> dict[str, Any]:
    """Each part's `penalty=` or `l1=`: a number for all but its intercept, or one for each term."""
    if isinstance(penalty, Mapping):
        return dict.fromkeys(parts, 0.0) | by_part(penalty, parts, argument)
    if getattr(penalty, "ndim", 0) or isinstance(penalty, Sequence):
        raise InputError(f'{argument} takes a number, or a mapping such as {{"zero": [0, 1, 1]}}.')
    return dict.fromkeys(parts, 0.0 if penalty is None else penalty)


def check_length(vector: Any, width: int, argument: str, part: str) -> None:
    """Refuse a vector that does not have one entry for each of a part's terms."""
    if vector.shape != (width,):
        raise InputError(
            f"{argument} for {part!r} has shape {vector.shape}, but that part has {width} terms."
        )


def check_effort(starts: int | None, max_steps: int) -> None:
    """Refuse numbers of starts and steps that make no sense."""
    for name, value in (("starts", 1 if starts is None else starts), ("max_steps", max_steps)):
        if not (hasattr(value, "__index__") and value >= 1):
            raise InputError(f"{name}= must be a whole number of at least 1, not {value!r}.")
        if value > 10**9:
            raise InputError(f"{name}= can be 1,000,000,000 at most, not {value!r}.")


def abilities(model: Distribution) -> set[str]:
    """The keys and keywords that mean something to a model: its parts, their roles, and trials."""
    return {*model.parts, *map(role_of, model.parts), *["trials"] * model.needs_trials}
