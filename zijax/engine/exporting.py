"""Letting `jax.export` serialise a function that returns one of the package's pytrees."""

import dataclasses
import json
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef, default_registry

Node = TypeVar("Node", bound=type[eqx.Module])


def _static_values(stored: bytes) -> dict[str, Any]:
    return {k: tuple(v) if isinstance(v, list) else v for k, v in json.loads(stored).items()}


def _field_names(kind: type[eqx.Module], *, static: bool) -> list[str]:
    fields = dataclasses.fields(kind)
    return [field.name for field in fields if bool(field.metadata.get("static")) == static]


def exportable(kind: Node, name: str | None = None) -> Node:
    """Register a module that has no `__init__` of its own.

    Its static fields must be strings, tuples of them, integers or None. They are stored by name, so
    what is stored does not depend on how Equinox flattens a module.
    """
    static, dynamic = _field_names(kind, static=True), _field_names(kind, static=False)

    def serialise(node_data: Any) -> bytes:
        children = [jax.tree.structure(None)] * len(dynamic)
        empty = PyTreeDef.from_node_data_and_children(default_registry, (kind, node_data), children)
        module = jax.tree.unflatten(empty, [])
        return json.dumps({name: getattr(module, name) for name in static}).encode()

    def deserialise(stored: bytes) -> Any:
        empty = kind(**dict.fromkeys(dynamic), **_static_values(stored))
        node = jax.tree.structure(empty).node_data()
        assert node is not None
        return node[1]

    return jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=name or f"zijax.{kind.__name__}",
        serialize_auxdata=serialise,
        deserialize_auxdata=deserialise,
    )


def exportable_with_new_fields(kind: Node) -> Node:
    """`exportable`, for a module that has gained fields with defaults since it was released.

    An export stores a node's children by position. So the module takes a new name, and under its
    old one the children of an earlier export fill its first fields.
    """
    dynamic = _field_names(kind, static=False)

    class Earlier(NamedTuple):
        stored: bytes
        children: tuple

    def rebuild(stored: bytes, children: Any) -> Any:
        return kind(**dict(zip(dynamic, children, strict=False)), **_static_values(stored))

    name = f"zijax.{kind.__name__}"
    jax.tree_util.register_pytree_node(Earlier, lambda node: (node.children, node.stored), rebuild)
    jax.export.register_pytree_node_serialization(
        Earlier, serialized_name=name, serialize_auxdata=bytes, deserialize_auxdata=bytes
    )
    return exportable(kind, f"{name}.{len(dynamic)}")
