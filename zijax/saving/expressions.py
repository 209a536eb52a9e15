"""A formula's factors, with what their names stand for."""

import string
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zijax.errors import DataWarning, InputError, warn
from zijax.frames.columns import standardise
from zijax.frames.compiling import FUNCTION, compile_code
from zijax.frames.expressions import Expression
from zijax.frames.formulas import Factor
from zijax.frames.names import Name
from zijax.frames.quoting import normalised
from zijax.frames.tables import Table
from zijax.saving.archive import Record
from zijax.saving.objects import KEY, Objects, probes_agree
from zijax.saving.values import decode_value, encode_value
from zijax.saving.vetting import LIBRARY, MAX_ITEMS, is_data, library_name, vet_code

MOVE_IT = "Move the code into a function of your own, or make it a column of the frame."
_NOT_OURS = "zijax does not write such a file, and none of the code was run."

# A function may refuse some of them. Files hold the values that they give, so they never change.
_PROBE_NUMBERS = (
    (0.02, 0.13, 0.31, 0.5, 0.58, 0.77, 0.94),
    (1, 2, 3, 5, 8, 13, 24, 42, 67, 130, 550, 2015, 65000),
    (-900, -31, -7.3, -2, -1, -0.4, 0, 0.6, 1.5, 2.7, 11.2),
)


class UncheckedWarning(DataWarning):
    """Made-up rows say nothing of whether a user's function is the one that was fitted."""


class ColumnKinds(NamedTuple):
    """What is known of the columns without their rows."""

    numeric: frozenset[str]
    levels: Mapping[str, tuple[Any, ...]]
    categories: Mapping[str, pd.CategoricalDtype] = {}


def encode_factor(factor: Factor) -> Record:
    """Its name, and its code unless it is a column."""
    return {"name": factor.text, "code": factor.source if factor.is_code else None}


def decode_factor(record: Record) -> Factor:
    """A factor whose code is not yet vetted."""
    name, code = record["name"], record["code"]
    return Factor(name, code is not None, "" if code in (None, name) else code)


def _context(expression: Expression) -> dict[str, Any]:
    """The caller's objects that the code uses, by name."""
    values = compile_code(expression.factor.source).values if expression.captured else {}
    return {
        normalised(values[key].name if key in values else key.removeprefix(FUNCTION)): v.resolve()
        for key, v in expression.captured.items()
        if type(v) is not Name
    }


def _items(value: Any) -> int:
    if isinstance(value, dict | list | tuple | set | frozenset):
        return sum(map(_items, value.values() if isinstance(value, dict) else value))
    return len(value[: MAX_ITEMS + 1]) if isinstance(value, range) else np.size(value)


def _encode_name(name: str, thing: Any, most_items: int, named: dict[str, Any]) -> Record:
    if not is_data(thing):
        if library := library_name(thing):
            return {"library": library}
        named[name] = thing
        return {KEY: name}
    subject = f"Cannot save {name!r}, which the formula takes from outside the data"
    if (items := _items(thing)) > most_items:
        raise InputError(f"{subject}: its {items:,} values may be those of the rows. {MOVE_IT}")
    try:
        return {"constant": encode_value(thing)}
    except InputError as error:
        raise InputError(f"{subject}. {error} {MOVE_IT}") from error


def _decode_name(record: Record, objects: Objects) -> Any:
    if "library" in record:
        return LIBRARY[record["library"]]
    if KEY in record:
        return objects[record[KEY]]
    if _items(constant := decode_value(record["constant"])) > MAX_ITEMS:
        raise ValueError("a constant is too long")
    return constant


def encode_expression(
    expression: Expression, most_items: int, kinds: ColumnKinds, named: dict[str, Any]
) -> Record:
    """A factor, or an error if its code could not be loaded or a constant has too many items."""
    factor, context = expression.factor, _context(expression)
    columns = list(dict.fromkeys(expression.columns.values()))
    names = {name: _encode_name(name, each, most_items, named) for name, each in context.items()}
    table = Table(pd.DataFrame(columns=columns))
    pieces = vet_code(factor.source, table, context, MOVE_IT) if factor.is_code else []
    twice = zip(*(_probes(pieces, table, context, kinds) for _ in range(2)), strict=True)
    # A function that draws random numbers could never pass.
    probes = [first if probes_agree(first, second) else None for first, second in twice]
    own = {"columns": columns, "names": names, "probes": encode_value(probes)}
    return encode_factor(factor) | own


def decode_expression(record: Record, kinds: ColumnKinds, objects: Objects) -> Expression:
    """A factor whose code is vetted, and whose functions give the values that they gave."""
    factor, table = decode_factor(record), Table(pd.DataFrame(columns=record["columns"]))
    context = {name: _decode_name(each, objects) for name, each in record["names"].items()}
    own = ", ".join(repr(each[KEY]) for each in record["names"].values() if KEY in each)
    advice = f"Are {own} in objects= what the model was fitted with?" if own else _NOT_OURS
    pieces = vet_code(factor.source, table, context, advice) if factor.is_code else []
    stored, found = decode_value(record["probes"]), _probes(pieces, table, context, kinds)
    if len(stored) != len(found) or not all(
        before is None or probes_agree(before, now)
        for before, now in zip(stored, found, strict=True)
    ):
        raise InputError(f"The term {factor.text!r} gives other values than it did. {advice}")
    if record["columns"] and stored and not _vary(stored):
        warn(
            f"Cannot check that {own} in objects= is what the term {factor.text!r} was fitted "
            "with, since made-up rows do not tell. Pass the fitted rows as data= to check it.",
            UncheckedWarning,
        )
    return Expression.bind(factor, table, context)


def _vary(probes: list[np.ndarray | None]) -> bool:
    """A function that fails on every made-up row, or gives them one value, has shown nothing."""
    found = [each for each in probes if each is not None]
    is_constant = any(each.ndim == 0 for each in found)  # As `limits.upper`, which reads no row.
    return is_constant or len({str(value) for each in found for value in each.flat}) > 1


def _made_up(name: str, numbers: np.ndarray, kinds: ColumnKinds, as_text: bool) -> pd.Series:
    """A column of neither numbers nor known levels may hold dates or text."""
    if name in kinds.categories:
        return pd.Series(kinds.categories[name].categories, dtype=kinds.categories[name])
    if levels := kinds.levels.get(name):
        return standardise(pd.Series(list(levels)))
    if name in kinds.numeric:
        return pd.Series(numbers, dtype=float)
    if as_text:
        letters = np.roll(list(string.ascii_uppercase), -2 * len(numbers))
        codes = [f"{letter}{abs(n):.0f}" for letter, n in zip(letters, numbers, strict=False)]
        return standardise(pd.Series(codes))
    return pd.Series(np.datetime64("2020-01-01", "s") + numbers.astype("timedelta64[D]"))


def _probes(
    pieces: list[str], table: Table, context: Objects, kinds: ColumnKinds
) -> list[np.ndarray | None]:
    """The values of each piece of code on each set of made-up rows, or None where it has none."""

    def probe(code: str, numbers: tuple[float, ...], as_text: bool = False) -> np.ndarray | None:
        columns = {
            name: _made_up(name, np.roll(numbers, place), kinds, as_text)
            for place, name in enumerate(table.names)
        }
        # Shorter columns start again, so that every known level is tried.
        rows = np.arange(max([len(numbers), *map(len, columns.values())]))
        columns = {k: v.take(rows % len(v)).reset_index(drop=True) for k, v in columns.items()}
        try:
            with warnings.catch_warnings(action="ignore"):
                expression = Expression.bind(Factor(code, True), table, context)
                values = np.asarray(expression.evaluate(columns, {}, None))
                if values.dtype.kind in "mM":  # Their unit varies with the version of pandas.
                    return None
                is_text = all(isinstance(each, str) for each in values.flat)
                return values.astype(str if is_text else float)
        except (ValueError, TypeError):
            return None if as_text else probe(code, numbers, as_text=True)

    return [probe(code, numbers) for code in pieces for numbers in _PROBE_NUMBERS]
