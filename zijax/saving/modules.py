"""Families and types of inflation, by their public names and constructors."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from zijax import families, inflation, models
from zijax.errors import InputError
from zijax.families.links import Linked
from zijax.running.programs import in_float64
from zijax.running.rowwise import log_prob, quantity
from zijax.saving.archive import Record
from zijax.saving.objects import KEY, Objects, has_user_code, probes_agree, require_objects
from zijax.saving.values import decode_value, encode_value

_PUBLIC = {
    name: kind
    for package in (families, inflation, models)
    for name in package.__all__
    if isinstance(kind := getattr(package, name), type) and issubclass(kind, eqx.Module)
}

# Files hold the values that these give, so they can never change.
_PROBE_PREDICTORS = (0.4, -1.1, 1.3, -0.3, 0.9, 2.1, -2.2, 0.1)
_PROBE_COUNTS = (0, 1, 0, 2, 3, 12, 0, 5)
_PROBE_AMOUNTS = (0, 0.3, 0, 1.2, 2.5, 12, 0.05, 5)
_PROBE_TRIALS = 12


def _heaping(x: Any) -> Record:
    names = [group.name for group in x.groups]
    return {
        "steps": [int(name.removesuffix("n")) for name in names if name != "0"],
        "up_to": max(max(group.members) for group in x.groups),
        "zero": "0" in names,
        "inflation": x.inflation,
    }


def _smooth(x: Any) -> Record:
    named = {part.removeprefix("zero:"): function for part, function in x.basis}
    basis = dict(x.basis).get("zero", named or None)
    return {"low": x.low, "high": x.high, "basis": basis, "nodes": x.nodes}


# The constructors' arguments, where they are not fields of the same names.
_ARGUMENTS: dict[str, Callable[[Any], Record]] = {
    "AtValues": lambda x: {
        "values": {group.name: list(group.members) for group in x.groups},
        "inflation": x.inflation,
    },
    "Basis": lambda x: {"functions": x.functions, "tau": x.fixed},
    "Custom": lambda x: {"omega": x.function, "name": x.label},
    "Heaping": _heaping,
    "Independent": lambda x: {"families": x.margins},
    "Patterns": lambda x: {"terms": x.terms} if x.terms else {"order": x.order or "all"},
    "Smooth": _smooth,
    "Tau": lambda x: {"tau1": x.fixed[0], "tau2": x.fixed[1]},
}


def encode_module(module: Any, named: dict[str, Any] | None = None) -> Any:
    """A `family=` or `inflation=`. The user's objects are added to `named`, under their keys.

    The records of one file share a `named`, so that no two objects get the same key.
    """
    return _encode(module, "module", {} if named is None else named)


def _key(thing: Any, place: str, named: dict[str, Any]) -> str:
    """Its own name, or else the argument that it was given as. A namesake gets a number."""
    name = getattr(thing, "__name__", "")
    key = stem = name if name.isidentifier() else place
    number = 1
    while named.setdefault(key, thing) is not thing:
        key = f"{stem}#{(number := number + 1)}"
    return key


def _unused_options(kind: type) -> Record:
    """The fields that a class has gained since files were first written, with their defaults.

    A file leaves them out at those values. So it also matches a user's subclass that it predates.
    """
    if issubclass(kind, families.Tweedie):
        return {"power": None}
    return {"link": "logit"} if issubclass(kind, Linked) else {}


def _without_unused_options(x: Any, fields: Record) -> Record:
    unused = _unused_options(type(x))
    return {k: value for k, value in fields.items() if k not in unused or unused[k] != value}


def _encode(x: Any, place: str, named: dict[str, Any]) -> Any:
    kind, name = type(x), type(x).__name__

    def each_of(fields: Record) -> Record:
        return {key: _encode(value, f"{name}.{key}", named) for key, value in fields.items()}

    if _PUBLIC.get(name) is kind:
        if name in _ARGUMENTS:
            return {"class": name, "arguments": each_of(_ARGUMENTS[name](x))}
        arguments = list(inspect.signature(kind.__init__).parameters)[1:]
        given = {key: getattr(x, key) for key in arguments}
        return {"class": name, "arguments": each_of(_without_unused_options(x, given))}
    if isinstance(x, eqx.Module):
        fields = {each.name: getattr(x, each.name) for each in dataclasses.fields(x)}
        return {
            KEY: _key(kind, place, named),
            "fields": each_of(_without_unused_options(x, fields)),
        }
    if kind in (list, tuple):
        items = [_encode(each, f"{place}[{number}]", named) for number, each in enumerate(x)]
        return items if kind is list else {"type": "tuple", "value": items}
    try:
        if kind is dict:
            pairs = [[encode_value(k), _encode(v, f"{place}[{k}]", named)] for k, v in x.items()]
            return {"type": "dict", "value": pairs}
        if isinstance(x, jax.Array):
            return {"type": "jax", "value": encode_value(np.asarray(x))}
        return encode_value(x)
    except (InputError, TypeError):  # It is not plain data.
        return {KEY: _key(x, place, named)}


def decode_module(record: Any, objects: Objects | None) -> Any:
    """The `family=` or `inflation=` that `encode_module` was given."""
    return _decode(record, require_objects(record, objects))


def _decode(record: Any, objects: Objects) -> Any:
    match record:
        case {"class": name, "arguments": arguments}:
            if name not in _PUBLIC:
                raise InputError(f"The file needs the class {name!r}, which this zijax lacks.")
            given = {key: _decode(each, objects) for key, each in arguments.items()}
            return _PUBLIC[name](*given.pop("stages", ()), **given)
        case {"fields": fields}:
            return _own_module(record[KEY], fields, objects)
        case dict() if KEY in record:
            return objects[record[KEY]]
        case list():
            return [_decode(each, objects) for each in record]
        case {"type": "tuple" | "dict" as kind, "value": items}:
            return (tuple if kind == "tuple" else dict)(_decode(items, objects))
        case {"type": "jax", "value": array}:
            return in_float64(jnp.asarray)(decode_value(array))
    return decode_value(record)


def _own_module(key: str, fields: Record, objects: Objects) -> Any:
    given = objects[key]
    kind: Any = given if isinstance(given, type) else type(given)
    is_module = issubclass(kind, eqx.Module)
    fields = {k: encode_value(value) for k, value in _unused_options(kind).items()} | fields
    if not is_module or {each.name for each in dataclasses.fields(kind)} != fields.keys():
        raise InputError(
            f"objects[{key!r}] must be the class that was saved, or an instance of it: an Equinox "
            f"module with the fields {list(fields)}."
        )
    if given is kind:
        # A constructor need not take the fields, so they are set as JAX sets them.
        module = object.__new__(kind)
        for name, field in fields.items():
            object.__setattr__(module, name, _decode(field, objects))
        return module
    for name, field in fields.items():
        if not (has_user_code(field) or eqx.tree_equal(_decode(field, {}), getattr(given, name))):
            raise InputError(
                f"The field {name!r} of objects[{key!r}] is not what was saved. Pass the class, "
                "and it takes the saved values."
            )
    return given


def probe_model(model: Any) -> np.ndarray:
    """The log-density and then the mean at a few fixed predictors and responses, as a vector."""
    at = {part: np.roll(_PROBE_PREDICTORS, -3 * k) for k, part in enumerate(model.parts)}
    y = np.array(_PROBE_COUNTS if model.discrete else _PROBE_AMOUNTS, float)
    trials = np.full(len(y), float(_PROBE_TRIALS))
    if model.event_shape:
        y = np.column_stack([np.roll(y, k) for k in range(model.event_shape[0])])
        trials = np.maximum(y.sum(axis=1), 1)
    if model.needs_trials:
        at["trials"] = trials
    return np.concatenate([log_prob(model, y, at), quantity(model, "mean", at).ravel()])


def require_same_model(stored: np.ndarray, model: Any) -> None:
    """Raise unless a model gives the probe that was saved."""
    if not probes_agree(stored, probe_model(model)):
        raise InputError(
            "With these objects=, the family and inflation give other probabilities than those "
            "that were saved. Pass the functions and classes that the model was fitted with."
        )
