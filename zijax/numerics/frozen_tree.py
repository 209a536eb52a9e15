"""Frozen dataclasses that are pytrees, for the containers that every fit handles on the host.

An Equinox module does the same, but runs Python for each attribute that is read, and builds
another module for each method that is called. A small fit would notice that.
"""

import dataclasses
from typing import Any, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """A field that is part of the pytree's structure, and not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(eq_default=False, field_specifiers=(dataclasses.field, static))
class FrozenTree:
    """Every subclass becomes a frozen dataclass, and a pytree."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
