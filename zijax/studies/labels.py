"""Parameters by name, as a study's grid, estimands, generators and estimators refer to them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from zijax.errors import suggest

Label = tuple[str, str]
"""(part, term)."""

ESTIMAND = "estimand"
"""Stands as the part of an estimand."""


def spelt(label: Label) -> str:
    """As in `base:x`."""
    return ":".join(label)


def place_of(labels: Sequence[Label], name: Any) -> int:
    """The position of a (part, term) pair, of `"part:term"`, or of a name that is safe alone.

    A name is safe alone if it is an estimand's or a term of the base part, and of no other part.
    Any other raises a `LookupError`, whose text says why.
    """
    places = [k for k, label in enumerate(labels) if name in (label, spelt(label))]
    if places:
        return places[0]
    places = [k for k, (_, term) in enumerate(labels) if term == name]
    if len(places) == 1 and labels[places[0]][0] in ("base", ESTIMAND):
        return places[0]
    if places:
        options = " or ".join(repr(spelt(labels[place])) for place in places)
        raise LookupError(f"{name!r} needs its part, as in {options}.")
    typed = ":".join(map(str, name)) if isinstance(name, tuple) else str(name)
    raise LookupError(f"The model has no term {typed!r}. {suggest(typed, map(spelt, labels))}")


class NamedValues(Mapping):
    """What a user's function gets as `params`: `params["base", "x"]`, or a part's vector."""

    def __init__(self, labels: Sequence[Label], values: Any, width: int | None = None) -> None:
        """The first `width` values are coefficients. The variances after them are in no vector."""
        self._labels, self._values, self._width = labels, values, width

    def __getitem__(self, name: Any) -> Any:
        own = [k for k, (part, _) in enumerate(self._labels[: self._width]) if part == name]
        if own:
            return self._values[np.array(own)]
        try:
            return self._values[place_of(self._labels, name)]
        except LookupError as error:
            raise KeyError(str(error)) from None

    def __iter__(self) -> Iterator[Label]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)
