"""Arguments that give one value to each part of a model."""

from collections.abc import Mapping, Sequence
from typing import Any

from zijax.errors import InputError, suggest
from zijax.families.base import role_of


def by_part(given: Mapping[str, Any], parts: Sequence[str], argument: str) -> dict[str, Any]:
    """Spread a mapping keyed by part or by role over the parts. A part's own entry comes first."""
    known = {*parts, *map(role_of, parts)}
    for key in given:
        if key not in known:
            raise InputError(
                f"{argument} names {key!r}, which this model lacks. {suggest(key, parts)}"
            )
    chosen = {part: given.get(part, given.get(role_of(part))) for part in parts}
    return {part: value for part, value in chosen.items() if value is not None}


def ridge_weights(penalty: Any, parts: Sequence[str]) -> dict[str, Any]:
    """Each part's `penalty=`: a number for all but its intercept, or one for each term."""
    if isinstance(penalty, Mapping):
        return dict.fromkeys(parts, 0.0) | by_part(penalty, parts, "penalty=")
    if getattr(penalty, "ndim", 0) or isinstance(penalty, Sequence):
        raise InputError('penalty= takes a number, or a mapping such as {"zero": [0, 1, 1]}.')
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
