"""A fit's rows: saved with it, or read again from the data and recognised."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from zijax.errors import DataWarning, InputError
from zijax.families.base import Distribution
from zijax.frames import Dataset, Recipe, from_arrays
from zijax.frames.array_data import ArrayRecipe
from zijax.frames.binding import open_rows
from zijax.frames.categories import observed_levels
from zijax.frames.columns import as_numbers, is_text, standardise
from zijax.frames.dataset import Design
from zijax.frames.expressions import Expression, columns_of
from zijax.frames.extras import Extras, Forgotten
from zijax.frames.formulas import Factor
from zijax.frames.groups import Grouping
from zijax.frames.recipe import FormulaRecipe, open_table
from zijax.frames.tables import Table
from zijax.models.limited import limits_in, without_limits
from zijax.running.batch_sources import as_dense
from zijax.running.chunks import array_arguments
from zijax.running.specification import ROW_KEYWORDS
from zijax.saving.archive import Record
from zijax.saving.objects import Objects, require_objects
from zijax.saving.recipes import extra_keywords
from zijax.saving.values import (
    decode_frame,
    decode_index,
    encode_frame,
    encode_index,
    encode_matrix,
    shaped,
    shaped_matrix,
)
from zijax.saving.vetting import vet_code

# Files hold the sums that these give, so they can never change.
_FREQUENCIES = np.array([1.0, 37.0])
_NOT_A_NUMBER = -1.2345
"""Stands for a missing response in a batch."""

_ROUNDING = 1e-13
"""Relative, in each value: hundreds of last digits, as a spline may lose on another machine."""

_BLOCK = 1 << 18
"""Values at a time, which bounds the temporaries."""


def _encode_design(design: Design) -> Any:
    is_constant = isinstance(design, np.ndarray) and design.strides[0] == 0 and design.size
    return design[:1] if is_constant else encode_matrix(design)


def _decode_design(record: Any, count: int, width: int) -> Design:
    if isinstance(record, np.ndarray) and len(record) == 1:
        record = np.broadcast_to(record[0], (count, record.shape[1]))
    return shaped_matrix(record, count, width)


def encode_rows(dataset: Dataset) -> Record:
    """All that a dataset has for each row, without the columns that the model does not read."""
    distinct = {id(design): design for design in dataset.designs.values()}
    frame = None if dataset.frame is None else dataset.recipe.used_columns(dataset.frame)
    return {
        "index": encode_index(dataset.source_index),
        "kept": dataset.kept,
        "y": dataset.y,
        "matrices": [*map(_encode_design, distinct.values())],
        "designs": {part: list(distinct).index(id(x)) for part, x in dataset.designs.items()},
        "offsets": dict(dataset.offsets),
        "weights": dataset.weights,
        "trials": dataset.trials,
        "groups": [each.codes for each in dataset.groups],
        "slopes": [each.values for each in dataset.groups if each.values is not None],
        "weightless": dataset.weightless,
        "unexposed": dataset.unexposed,
        "unexposed_y": dataset.unexposed_y,
        "frame": None if frame is None else encode_frame(frame),
    }


def decode_rows(
    record: Record,
    recipe: Recipe,
    terms: Mapping[str, tuple[str, ...]],
    responses: Iterable[str],
    notes: Iterable[str],
) -> Dataset:
    """The dataset that `encode_rows` was given."""
    index, y, responses = decode_index(record["index"]), record["y"], tuple(responses)
    kept = shaped(record["kept"], len(index), kinds="b")
    count = int(kept.sum())
    unexposed = shaped(record["unexposed"], len(index), kinds="b", optional=True)
    places = {(record["designs"][part], len(names)) for part, names in terms.items()}
    matrices = {
        (k, width): _decode_design(record["matrices"][k], count, width) for k, width in places
    }
    groups = _decode_groups(record, getattr(recipe, "groups", ()), count)
    frame = None if record["frame"] is None else decode_frame(record["frame"])
    parts = without_limits(record["offsets"]).keys()
    if (frame is not None and len(frame) != count) or not parts <= terms.keys():
        raise ValueError("the frame or the offsets do not match the designs")
    aside = 0 if unexposed is None else int(unexposed.sum())
    return Dataset(
        y=shaped(y, count, *[len(responses)] * (np.ndim(y) > 1), optional=True),
        designs={k: matrices[record["designs"][k], len(terms[k])] for k in terms},
        terms=dict(terms),
        offsets={part: shaped(each, count) for part, each in record["offsets"].items()},
        weights=shaped(record["weights"], count, optional=True),
        trials=shaped(record["trials"], count, optional=True),
        responses=responses,
        source_index=index,
        kept=kept,
        recipe=_with_all_levels(recipe, frame),
        frame=frame,
        notes=tuple(notes),
        weightless=int(record["weightless"]),
        unexposed=unexposed,
        unexposed_y=shaped(record["unexposed_y"], aside, len(responses), optional=True),
        groups=groups,
    )


def _decode_groups(record: Record, known: Iterable[Grouping], count: int) -> tuple[Grouping, ...]:
    groups, slopes = [], iter(record.get("slopes", ()))  # Format 1 has none.
    for each, codes in zip(known, record["groups"], strict=True):
        codes = shaped(codes, count, kinds="i")
        if ((codes < 0) | (codes >= len(each.levels))).any():
            raise ValueError("a row's group is not among the levels")
        values = None if each.values is None else shaped(next(slopes, None), count)
        groups.append(replace(each, codes=codes, values=values))
    return tuple(groups)


def _with_all_levels(recipe: Recipe, frame: pd.DataFrame | None) -> Recipe:
    """The recipe itself, unless its file left out some levels that might identify rows."""
    if frame is None or not isinstance(recipe, FormulaRecipe):
        return recipe
    names = set(columns_of(each.expression for each in recipe.learnt.values()))
    levels = dict(recipe.levels)
    for name in sorted(names - recipe.numeric - levels.keys()):
        column = standardise(Table(frame)[name])
        if is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
            levels[name] = tuple(observed_levels(column))
    return recipe if len(levels) == len(recipe.levels) else replace(recipe, levels=levels)


def read_again(
    model: Distribution,
    recipe: Recipe,
    data: Any,
    objects: Objects | None,
    *,
    many: bool = False,
    **given: Any,
) -> Dataset:
    """The fitted rows from the data and any `ROW_KEYWORDS`, with nothing learnt anew.

    `many` is as in `from_formula`.
    """
    if isinstance(recipe, ArrayRecipe):
        return _arrays_again(model, recipe, array_arguments_again(recipe, data, given))
    assert isinstance(recipe, FormulaRecipe)
    extras = _extras_again(recipe.extras, recipe.weights, given)
    table, context = open_table(data, extras), require_objects(None, objects)
    advice = "Pass the functions and values that the response uses in objects=."
    for factor in recipe.responses:
        if factor.is_code:
            vet_code(factor.source, table, context, advice)
    try:
        responses = [Expression.bind(factor, table, context) for factor in recipe.responses]
    except InputError as error:
        if not any(factor.is_code for factor in recipe.responses):
            raise
        raise InputError(f"Cannot read the response. {advice} {error}") from error
    opened = open_rows(model, table, responses, recipe.covariates, extras, "drop", many=many)
    dataset = recipe.across_all_rows().dataset(opened)
    return replace(dataset, recipe=_with_all_levels(recipe, dataset.frame))


def with_response(
    recipe: FormulaRecipe, data: Any, response: Any, width: int
) -> tuple[FormulaRecipe, pd.DataFrame]:
    """A recipe and a frame that have as columns a response that came apart from the data."""
    if response is None:
        raise InputError(
            "The fit is one of a batch that had a matrix of responses. Pass its own row of that "
            "matrix as responses=."
        )
    frame, y = Table(data).frame, as_numbers(as_dense(response), "responses=")
    if y.size != len(frame) * width:
        raise InputError(
            f"responses= takes this fit's own values in the {len(frame):,} rows, and not an array "
            f"of shape {y.shape}."
        )
    columns = {f"responses=[{k}]": each for k, each in enumerate(y.reshape(-1, width).T)}
    factors = tuple(Factor(name, False) for name in columns)
    return replace(recipe, responses=factors), frame.assign(**columns)


def _extras_again(remembered: Extras, weights: Any, given: Mapping[str, Any]) -> Extras:
    """The fit's own column names and numbers, with its arrays given again."""
    before = remembered.arguments | ({} if weights is None else {"weights=": weights})
    reusable = {label: each for label, each in before.items() if each is not Forgotten.ARRAY}
    extras = replace(remembered, arguments=reusable).for_new_rows(**given)
    if lost := ", ".join(label for label in before if label not in extras.arguments):
        raise InputError(
            f"The model was fitted with an array for {lost}, which the file does not hold. "
            "Pass it again with the data."
        )
    return extras


def array_arguments_again(recipe: ArrayRecipe, data: Any, by_row: Mapping[str, Any]) -> Record:
    """The arguments of `from_arrays` that are given again, with those that the recipe remembers."""
    arguments = array_arguments(data, by_row)
    given = {name: arguments.get(name) for name in ROW_KEYWORDS if name != "weights"}
    return arguments | extra_keywords(_extras_again(recipe.extras, None, given))


def _arrays_again(model: Distribution, recipe: ArrayRecipe, arguments: Record) -> Dataset:
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        dataset = from_arrays(model, all_rows=False, wide=recipe.wide, **arguments)
    for part in recipe.terms:
        if len(found := dataset.terms[part]) != len(names := recipe.given_names(part)):
            raise InputError(
                f"The design of the {part} part had {len(names)} columns, and now has {len(found)}."
            )
    designs = {part: recipe.kept(part, design) for part, design in dataset.designs.items()}
    return replace(dataset, designs=designs, terms=recipe.terms, recipe=recipe, notes=())


def _row_values(dataset: Dataset, count: int) -> Iterator[Design]:
    """Matrices with all the values of the rows, in an order that is part of the format."""
    zeros, ones = np.broadcast_to(0.0, count), np.broadcast_to(1.0, count)
    arrays = [ones if dataset.weights is None else dataset.weights]
    arrays += [zeros if each is None else each for each in (dataset.trials, dataset.y)]
    for part in sorted(dataset.designs):
        arrays += [dataset.offsets.get(part, zeros), dataset.designs[part]]
    arrays += [each.codes for each in dataset.groups]
    arrays += [each.values for each in dataset.groups if each.values is not None]
    arrays += limits_in(dataset.offsets).values()
    return (each[:, None] if each.ndim == 1 else each for each in arrays)


def fingerprint(dataset: Dataset) -> np.ndarray:
    """Six sums over the rows, so those of chunks add up to that of the whole.

    A row's phase is r = Σⱼ cⱼ asinh(vⱼ) over its values, with unrelated cⱼ between 1 and 2. The
    sums are of 1, of Σⱼ cⱼ |asinh(vⱼ)|, which bounds the rounding, and of cos kr and sin kr for
    two k.
    """
    count = int(np.count_nonzero(dataset.kept))
    phases, size, first = np.zeros(count), 0.0, 0
    for matrix in _row_values(dataset, count):
        width = matrix.shape[1]
        mix = 1 + 100 * np.sqrt(np.arange(first, first + width) + np.pi) % 1
        first, step = first + width, max(_BLOCK // max(width, 1), 1)
        if sparse.issparse(matrix):
            terms = mix[matrix.indices] * np.arcsinh(matrix.data)
            phases += sparse.csr_array((terms, matrix.indices, matrix.indptr), matrix.shape).sum(
                axis=1
            )
            size += np.abs(terms).sum()
            continue
        for start in range(0, count, step):
            block = matrix[start : start + step]
            terms = mix * np.arcsinh(np.where(np.isfinite(block), block, _NOT_A_NUMBER))
            phases[start : start + step] += terms.sum(axis=1)
            size += np.abs(terms).sum()
    waves = [wave(k * phases).sum() for k in _FREQUENCIES for wave in (np.cos, np.sin)]
    return np.array([count, size, *waves])


def require_same_rows(stored: np.ndarray, found: np.ndarray) -> None:
    """Raise unless two fingerprints differ by no more than rounding."""
    allowed = _ROUNDING * stored[1] * np.array([0, 1, *_FREQUENCIES.repeat(2)])
    if not (np.abs(found - stored) <= allowed).all():
        problem = "some of their values differ"
        if found[0] != stored[0]:
            problem = f"they have {found[0]:,.0f} usable rows, and the fit had {stored[0]:,.0f}"
        raise InputError(
            f"These are not the data that the model was fitted to: {problem}. Pass the same data, "
            "weights, offsets, exposure, trials and limits. For other rows, use predict."
        )
