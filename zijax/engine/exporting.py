"""Letting `jax.export` serialise a function that returns one of the package's pytrees."""

import dataclasses
import json
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef, default_registry

Node = TypeVar("Node", bound=type[eqx.Module])


def exportable(kind: Node) -> Node:
    """Register a module that has no `__init__` of its own.

    Its static fields must be strings, tuples of them, or None. They are stored by name, so what is
    stored does not depend on how Equinox flattens a module.
    """
    fields = dataclasses.fields(kind)
    static = [field.name for field in fields if field.metadata.get("static")]
    dynamic = [field.name for field in fields if field.name not in static]

    def serialise(node_data: Any) -> bytes:
        children = [jax.tree.structure(None)] * len(dynamic)
        empty = PyTreeDef.from_node_data_and_children(default_registry, (kind, node_data), children)
        module = jax.tree.unflatten(empty, [])
        return json.dumps({name: getattr(module, name) for name in static}).encode()

    def deserialise(stored: bytes) -> Any:
        values = {k: tuple(v) if isinstance(v, list) else v for k, v in json.loads(stored).items()}
        node = jax.tree.structure(kind(**dict.fromkeys(dynamic), **values)).node_data()
        assert node is not None
        return node[1]

    return jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"zijax.{kind.__name__}",
        serialize_auxdata=serialise,
        deserialize_auxdata=deserialise,
    )
