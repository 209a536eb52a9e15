"""What a model has learnt about reading rows, as a record that holds none of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.frames.array_data import ArrayRecipe
from zijax.frames.categories import Coding
from zijax.frames.censoring import limit_keywords
from zijax.frames.dataset import Recipe
from zijax.frames.extras import Extras, Forgotten, offset_label
from zijax.frames.formulas import Factor, Side
from zijax.frames.group_terms import slope_layout
from zijax.frames.groups import Grouping
from zijax.frames.layouts import plan_layout
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.smooth_bases import Margin
from zijax.frames.smooths import SmoothTerm
from zijax.frames.variables import Variable
from zijax.models.limited import limits_in, without_limits
from zijax.saving.archive import Record
from zijax.saving.expressions import (
    MOVE_IT,
    ColumnKinds,
    decode_expression,
    decode_factor,
    encode_expression,
    encode_factor,
)
from zijax.saving.objects import Objects, require_objects
from zijax.saving.values import decode_index, decode_value, encode_index, encode_value, shaped
from zijax.saving.vetting import MAX_ITEMS

MAX_UNCODED_LEVELS = 20
"""Of a column that only code reads, as in `name.str.len()`. More may well identify the rows."""


def encode_recipe(recipe: Recipe, size: int, named: dict[str, Any] | None = None) -> Record:
    """A recipe learnt from `size` rows. The user's objects are added to `named`, by name."""
    assert isinstance(recipe, ArrayRecipe | FormulaRecipe)
    given = {label: _encode_extra(each) for label, each in recipe.extras.arguments.items()}
    slope = recipe.extras.dispersion_slope
    shared = {
        "terms": {part: list(names) for part, names in recipe.terms.items()},
        "needs_trials": recipe.extras.needs_trials,
        **({"wide": True} if recipe.wide else {}),
        **({} if slope is None else {"dispersion_slope": slope}),
        **extra_keywords(replace(recipe.extras, arguments=without_limits(given))),
        **({"limits": limits_in(given)} if limits_in(given) else {}),
    }
    if isinstance(recipe, FormulaRecipe):
        # A lookup with nearly as many entries as there are rows is a column by another name.
        most_items = min(MAX_ITEMS, max(MAX_UNCODED_LEVELS, size // 2))
        own = _encode_formula(recipe, most_items, {} if named is None else named)
        return {"type": "formula"} | shared | own
    return {
        "type": "arrays",
        **shared,
        "labelled": sorted(recipe.labelled),
        "constants": dict(recipe.constants),
        "follows_role": sorted(recipe.follows_role),
        **({"given_terms": recipe.given_terms} if recipe.given_terms else {}),
    }


def decode_recipe(record: Record, objects: Objects | None) -> ArrayRecipe | FormulaRecipe:
    """The recipe that `encode_recipe` was given."""
    terms = {part: tuple(names) for part, names in record["terms"].items()}
    given = {offset_label(part): each for part, each in record["offset"].items()}
    given |= {f"{name}=": record[name] for name in ("exposure", "trials")}
    given |= {"variance_weights=": record.get("variance_weights"), **record.get("limits", {})}
    arguments = {label: _decode_extra(each) for label, each in given.items() if each is not None}
    extras = Extras(tuple(terms), record["needs_trials"], arguments, record.get("dispersion_slope"))
    wide = bool(record.get("wide"))
    if record["type"] == "formula":
        return replace(
            _decode_formula(record, terms, extras, require_objects(record, objects)), wide=wide
        )
    labelled, follows_role = frozenset(record["labelled"]), frozenset(record["follows_role"])
    constants = {part: float(value) for part, value in record["constants"].items()}
    recipe = ArrayRecipe(
        terms, labelled, constants, follows_role, extras, dict.fromkeys(terms, ()), wide=wide
    )
    if "given_terms" not in record:
        return recipe
    given_terms = {part: tuple(names) for part, names in record["given_terms"].items()}
    _require_among(terms, given_terms)
    return replace(recipe, given_terms=given_terms)


def _require_among(terms: Mapping[str, Sequence[str]], given: Mapping[str, Sequence[str]]) -> None:
    """The fitted columns are those given, or after a lasso some of them in order."""
    wanted = {part: set(names) for part, names in terms.items()}
    if {k: tuple(name for name in given[k] if name in wanted[k]) for k in given} != terms:
        raise ValueError("the formula does not give the columns that were fitted")


def extra_keywords(extras: Extras) -> Record:
    """The keywords that give these extras, weights aside."""
    given, labels = extras.arguments, {part: offset_label(part) for part in extras.parts}
    offset = {part: given[label] for part, label in labels.items() if label in given}
    rarer = {"variance_weights": given.get("variance_weights="), **limit_keywords(given)}
    return {
        "offset": offset,
        "exposure": given.get("exposure="),
        "trials": given.get("trials="),
        **{name: value for name, value in rarer.items() if value is not None},
    }


def _encode_extra(value: Any) -> Any:
    if value is Forgotten.ARRAY:
        return {"forgotten": "array"}
    return value if value is None else str(value) if isinstance(value, str) else float(value)


def _decode_extra(record: Any) -> Any:
    return Forgotten(record["forgotten"]) if isinstance(record, dict) else record


def _encode_formula(recipe: FormulaRecipe, most_items: int, named: dict[str, Any]) -> Record:
    place = {factor: number for number, factor in enumerate(recipe.learnt)}
    coded = {each.expression.plain_column for each in recipe.learnt.values() if each.coding}
    levels = {k: v for k, v in recipe.levels.items() if k in coded or len(v) <= MAX_UNCODED_LEVELS}
    kinds = ColumnKinds(recipe.numeric, levels)
    return {
        "factors": [
            _encode_variable(each, most_items, kinds, named) for each in recipe.learnt.values()
        ],
        "parts": {
            part: {
                "terms": [[place[factor] for factor in term] for term in layout.side.terms],
                "offsets": [place[factor] for factor in layout.side.offsets],
            }
            for part, layout in recipe.layouts.items()
        },
        "levels": {name: encode_value(list(each)) for name, each in levels.items()},
        "numeric": sorted(recipe.numeric),
        "groups": _encode_groups(recipe.groups, place),
        "responses": [encode_factor(factor) for factor in recipe.responses],
        "weights": _encode_extra(recipe.weights),
    }


def _decode_formula(
    record: Record, terms: dict[str, tuple[str, ...]], extras: Extras, objects: Objects
) -> FormulaRecipe:
    levels = {name: tuple(decode_value(each)) for name, each in record["levels"].items()}
    kinds = ColumnKinds(frozenset(record["numeric"]), levels)
    variables = [_decode_variable(each, kinds, objects) for each in record["factors"]]
    factors = [each.expression.factor for each in variables]
    learnt = dict(zip(factors, variables, strict=True))
    groups = _decode_groups(record["groups"], learnt)
    if any(each.part not in terms for each in groups):
        raise ValueError("a group's part is not in the model")
    sides = {
        part: Side(
            tuple(tuple(factors[k] for k in term) for term in side["terms"]),
            tuple(factors[k] for k in side["offsets"]),
        )
        for part, side in record["parts"].items()
    }
    planned = {side: plan_layout(side, learnt) for side in set(sides.values())}
    layouts = {part: planned[side] for part, side in sides.items()}
    _require_among(terms, {part: layout.names(learnt) for part, layout in layouts.items()})
    responses = tuple(map(decode_factor, record["responses"]))
    weights = _decode_extra(record["weights"])
    return FormulaRecipe(
        learnt, layouts, terms, levels, kinds.numeric, extras, groups, responses, weights
    )


def _encode_groups(groups: Sequence[Grouping], place: Mapping[Factor, int]) -> list[Record]:
    records, known = [], set()
    for each in groups:
        terms = [[place[factor] for factor in term] for term in each.source]
        slope = {"name": each.term, "terms": terms, "column": each.place}
        records.append(
            {
                "part": each.part,
                "columns": list(each.columns),
                "levels": None if each.columns in known else encode_index(each.levels),
                "slope": slope if terms else None,
                "block": each.block,
            }
        )
        known.add(each.columns)
    return records


def _decode_groups(
    records: Sequence[Record], learnt: Mapping[Factor, Variable]
) -> tuple[Grouping, ...]:
    """Format 1 has no slopes or blocks, and repeats the levels for each effect."""
    groups, levels, blocks, factors = [], {}, {}, list(learnt)
    for record in records:
        columns, block = tuple(record["columns"]), record.get("block")
        if columns not in levels:
            levels[columns] = decode_index(record["levels"])
        each = Grouping(record["part"], columns, levels[columns], np.empty(0, np.intp), block=block)
        shape = set(columns), len(each.levels)
        if block is not None and blocks.setdefault(block, shape) != shape:
            raise ValueError("effects of different groups are correlated")
        if slope := record.get("slope"):
            source = tuple(tuple(factors[k] for k in term) for term in slope["terms"])
            name, place = slope["name"], slope["column"]
            if slope_layout(source, learnt).names(learnt)[place] != name:
                raise ValueError("the formula does not give the slopes that were fitted")
            each = replace(each, term=name, values=np.empty(0), source=source, place=place)
        groups.append(each)
    return tuple(groups)


def _encode_variable(
    variable: Variable, most_items: int, kinds: ColumnKinds, named: dict[str, Any]
) -> Record:
    expression, coding = variable.expression, variable.coding
    # As in `scale(x, center=z)`, which remembers all of z.
    kept = [each.get(name, 0) for each in variable.state.values() for name in ("center", "scale")]
    if not variable.rowwise and any(map(np.ndim, kept)):
        raise InputError(f"Cannot save {expression.subject}, which may hold the rows. {MOVE_IT}")
    for name, dtype in variable.categories.items():
        if len(dtype.categories) > most_items:
            raise InputError(
                f"Cannot save {expression.subject}, which needs all {len(dtype.categories):,} "
                f"categories of {name!r}. They may identify the rows. Make the term a column."
            )
    kinds = kinds._replace(categories=variable.categories)
    return encode_expression(expression, most_items if variable.rowwise else 1, kinds, named) | {
        "state": {
            str(call): {key: encode_value(value) for key, value in learnt.items()}
            for call, learnt in variable.state.items()
        },
        "coding": coding and _encode_coding(coding),
        "smooth": variable.smooth and _encode_smooth(variable.smooth),
        "labels": list(variable.number_labels),
        "spans_intercept": variable.spans_intercept,
        "spare": variable.spare,
        "rowwise": variable.rowwise,
        "categories": {
            name: {"levels": encode_index(dtype.categories), "ordered": bool(dtype.ordered)}
            for name, dtype in variable.categories.items()
        },
    }


def _decode_variable(record: Record, kinds: ColumnKinds, objects: Objects) -> Variable:
    state = {
        int(call): {key: decode_value(value) for key, value in learnt.items()}
        for call, learnt in record["state"].items()
    }
    categories = {
        name: pd.CategoricalDtype(decode_index(each["levels"]), each["ordered"])
        for name, each in record["categories"].items()
    }
    return Variable(
        decode_expression(record, kinds._replace(categories=categories), objects),
        state,
        None if record["coding"] is None else _decode_coding(record["coding"]),
        tuple(record["labels"]),
        record["spans_intercept"],
        record["rowwise"],
        record["spare"],
        categories,
        _decode_smooth(record["smooth"], record["labels"]) if record.get("smooth") else None,
    )


def _encode_smooth(smooth: SmoothTerm) -> Record:
    fields = ("knots", "period", "values", "roughness")
    return {
        "margins": [{name: getattr(each, name) for name in fields} for each in smooth.margins],
        "coding": smooth.coding and _encode_coding(smooth.coding),
        "centres": smooth.centres,
        "roots": smooth.roots,
    }


def _decode_margin(record: Record) -> Margin:
    knots, roughness = (shaped(record[k], len(record[k])) for k in ("knots", "roughness"))
    period, values = record["period"], shaped(record["values"], len(knots), len(roughness))
    if not (np.diff(knots, append=knots[0] + (period or np.inf)) > 0).all():
        raise ValueError("a smooth's knots are not in order")
    return Margin(knots, period and float(period), values, roughness)


def _decode_smooth(record: Record, labels: Sequence[str]) -> SmoothTerm:
    margins, centres = tuple(map(_decode_margin, record["margins"])), record["centres"]
    coding = record["coding"] and _decode_coding(record["coding"])
    width = math.prod(each.size for each in margins) - (centres is not None)
    roots = shaped(record["roots"], len(coding.levels) if coding else 1, width, width)
    smooth = SmoothTerm(margins, coding, None if centres is None else shaped(centres, width), roots)
    if smooth.labels != tuple(labels):
        raise ValueError("a smooth does not give the columns that were fitted")
    return smooth


def _encode_coding(coding: Coding) -> Record:
    return {
        "levels": encode_value(list(coding.levels)),
        "seen": encode_value(list(coding.seen)),
        "labels": list(coding.reduced_labels),
        "contrasts": coding.matrix,
    }


def _decode_coding(record: Record) -> Coding:
    levels, seen = tuple(decode_value(record["levels"])), tuple(decode_value(record["seen"]))
    labels, matrix = tuple(record["labels"]), record["contrasts"]
    shape = (len(labels) + 1, len(labels)) if matrix is None else matrix.shape
    if shape != (len(levels), len(labels)) or not set() < set(seen) <= set(levels):
        raise ValueError("a factor's contrasts do not match its levels")
    return Coding(levels, seen, labels, matrix)
