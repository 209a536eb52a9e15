"""The user's own functions and classes, which a file names and never holds."""

from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from zijax.errors import InputError

Objects = Mapping[str, Any]
"""What the user passes as `objects=`."""

KEY = "user_object"
"""The field by which a record names one of them."""

_PROBE_TOLERANCE = 1e-5
"""Relative. A user's function may work in float32, which rounds differently on each machine."""


def _keys(node: Any, objects: Objects) -> Iterator[str]:
    if isinstance(node, dict):
        if isinstance(key := node.get(KEY), str):
            yield key
            if isinstance(objects.get(key), eqx.Module):  # A ready instance has its own fields.
                return
        node = list(node.values())
    for each in node if isinstance(node, list | tuple) else ():
        if isinstance(each, dict | list | tuple):
            yield from _keys(each, objects)


def has_user_code(record: Any) -> bool:
    """Whether a record names any of the user's objects."""
    return any(True for _ in _keys(record, {}))


def require_objects(record: Any, objects: Objects | None) -> Objects:
    """The objects, if they include all that a record names, at any depth."""
    objects = {} if objects is None else objects
    if not isinstance(objects, Mapping):
        raise InputError(f"objects= takes a dict by name, not {type(objects).__name__}.")
    needed = list(dict.fromkeys(_keys(record, objects)))
    if missing := [key for key in needed if key not in objects]:
        shown = ", ".join(f"{key!r}: {key if key.isidentifier() else '...'}" for key in needed)
        raise InputError(
            "The model uses functions or classes of your own, which a file does not hold. "
            f"Pass objects={{{shown}}}. Missing: {', '.join(map(repr, missing))}."
        )
    return objects


def probes_agree(stored: np.ndarray | None, found: np.ndarray | None) -> bool:
    """Whether some code has given the same values twice."""
    if stored is None or found is None or stored.shape != found.shape:
        return False
    if stored.dtype.kind != "f" or found.dtype.kind != "f":
        return stored.tolist() == found.tolist()
    sizes = np.abs(stored[np.isfinite(stored)])
    # A value that cancels to near zero has the rounding error of a typical one.
    floor = _PROBE_TOLERANCE * np.median(sizes) if sizes.size else 0
    return np.allclose(found, stored, rtol=_PROBE_TOLERANCE, atol=floor, equal_nan=True)
