"""What fits, batches and posteriors all store: the model, the options and a dataset's outline."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zijax.engine.totals import VARIANCES
from zijax.errors import InputError
from zijax.frames.dataset import AbsentRows, Dataset, Extent
from zijax.frames.groups import structure_of
from zijax.frames.recipe import FormulaRecipe
from zijax.models.limited import LIMITS, limits_of, unlimited, with_limits
from zijax.models.resolve import make_model
from zijax.results.fitted import Estimated, groupings_of, parameter_index
from zijax.running.specification import SINGLE_FIT_KEYWORDS, Options, Specification, check_options
from zijax.saving.archive import Record
from zijax.saving.modules import decode_module, encode_module, probe_model, require_same_model
from zijax.saving.objects import Objects, has_user_code
from zijax.saving.recipes import decode_recipe, encode_recipe
from zijax.saving.rows import (
    decode_rows,
    encode_rows,
    fingerprint,
    read_again,
    require_same_rows,
    shaped,
    with_response,
)
from zijax.saving.values import encode_matrix, shaped_matrix
from zijax.terms.scaling import Scaling, without_idle_columns


@dataclass(frozen=True)
class Supplied:
    """What the user gave `load`, beside the path."""

    objects: Objects
    data: Any
    responses: Any
    by_row: dict[str, Any]
    """The arguments with a value for each row, each None unless it was given."""


def encode_specification(specification: Specification, named: dict[str, Any]) -> Record:
    """All but the rows. The user's objects are added to `named`."""
    dataset, options = specification.dataset, specification.options
    recipe = encode_recipe(dataset.recipe, dataset.size, named)
    model = {k: encode_module(getattr(specification, k), named) for k in ("family", "inflation")}
    limits = limits_of(specification.model)
    return {
        "formula": specification.formula,
        **model,
        "probe": probe_model(unlimited(specification.model)) if has_user_code(model) else None,
        "penalty": options.penalty,
        **({"l1": options.l1} if options.l1 else {}),
        "start": {part: each for part, each in options.start.items() if part != VARIANCES},
        "start_variances": options.start.get(VARIANCES),
        "starts": options.starts,
        "max_steps": options.max_steps,
        "quadrature": "auto" if options.quadrature == "auto" else int(options.quadrature),
        "recipe": recipe,
        "responses": dataset.responses,
        "data_notes": dataset.notes,
        "size": dataset.size,
        "nobs": dataset.nobs,
        "dropped": dataset.dropped,
        **({"limits": list(limits), "censored": dataset.censored} if limits else {}),
    }


def _decode_options(record: Record, dataset: Dataset) -> Options:
    record = {"quadrature": "auto", "start_variances": None} | record  # Format 1 has neither.
    record = {"l1": None} | record
    given, groupings = {name: record[name] for name in SINGLE_FIT_KEYWORDS}, groupings_of(dataset)
    options = check_options(dataset.terms, groupings, **given)
    if record["start_variances"] is None:
        return options
    variances = shaped(record["start_variances"], structure_of(groupings).width)
    return replace(options, start=options.start | {VARIANCES: variances})


def decode_specification(record: Record, objects: Objects, **outline: Any) -> Specification:
    """The specification with its rows absent. `outline` adds to what is known of them."""
    family, inflation = (decode_module(record[k], objects) for k in ("family", "inflation"))
    model, recipe = make_model(family, inflation), decode_recipe(record["recipe"], objects)
    if record["probe"] is not None:
        require_same_model(record["probe"], model)
    if tuple(recipe.terms) != tuple(model.parts):
        raise ValueError("its terms are not those of its model's parts")
    dataset = AbsentRows(
        terms=recipe.terms,
        responses=tuple(record["responses"]),
        recipe=recipe,
        notes=tuple(record["data_notes"]),
        size=int(record["size"]),
        nobs=float(record["nobs"]),
        dropped=int(record["dropped"]),
        censored=float(record.get("censored", 0)),
        **outline,
    )
    options = _decode_options(record, dataset)
    if not set(limits := record.get("limits", ())) <= set(LIMITS):
        raise ValueError("it has limits of an unknown kind")
    model = with_limits(model, limits)
    return Specification(model, dataset, options, record["formula"], family, inflation)


def stored_rows(record: Record, outline: Dataset) -> Dataset:
    """The rows that were saved."""
    return decode_rows(record, outline.recipe, outline.terms, outline.responses, outline.notes)


def encode_estimated(fit: Estimated, *, rows: bool) -> Record:
    """What a fit and a posterior share."""
    dataset, scaling = fit.dataset, without_idle_columns(fit.scaling)
    is_absent = isinstance(dataset, AbsentRows)
    return encode_specification(fit, {}) | {
        "extent": dataset.extent._asdict(),
        "fingerprint": dataset.fingerprint if is_absent else fingerprint(dataset),
        "rows": encode_rows(dataset) if rows else None,
        "aliased": scaling.aliased,
        "to_user": encode_matrix(scaling.to_user),
        "to_internal": encode_matrix(scaling.to_internal),
        "internal_penalty": encode_matrix(scaling.penalty),
    }


def _supplied_rows(specification: Specification, supplied: Supplied) -> Dataset:
    """One fit of a batch that had a matrix of responses takes its own row of that matrix."""
    absent, data = specification.dataset, supplied.data
    recipe = absent.recipe
    if isinstance(recipe, FormulaRecipe) and not recipe.responses:
        recipe, data = with_response(recipe, data, supplied.responses, len(absent.responses))
    elif supplied.responses is not None:
        raise InputError("responses= is for a batch that was fitted to a matrix of responses.")
    dataset = read_again(specification.model, recipe, data, supplied.objects, **supplied.by_row)
    if isinstance(dataset.recipe, FormulaRecipe) and recipe is not absent.recipe:
        dataset = replace(dataset, recipe=replace(dataset.recipe, responses=()))
    return replace(dataset, responses=absent.responses, notes=absent.notes)


def decode_estimated(
    record: Record, supplied: Supplied, *, with_variances: bool = False
) -> dict[str, Any]:
    """The fields of an `Estimated`, with its rows if they were saved or are supplied.

    A fit's scaling goes on over any variance parameters, and a posterior's does not.
    """
    outline = {"extent": Extent(**record["extent"]), "fingerprint": record["fingerprint"]}
    specification = decode_specification(record, supplied.objects, **outline)
    dataset = absent = specification.dataset
    if supplied.data is not None:
        dataset = _supplied_rows(specification, supplied)
        if record["fingerprint"] is not None:
            require_same_rows(record["fingerprint"], fingerprint(dataset))
    elif record["rows"] is not None:
        dataset = stored_rows(record["rows"], absent)
    width = len(parameter_index(absent)) if with_variances else absent.width
    aliased = shaped(record["aliased"], width, kinds="b")
    # A lasso's scaling has columns only for the coefficients that it selected.
    rank = len(record["to_internal"]) if specification.options.l1 else int((~aliased).sum())
    scaling = Scaling(
        shaped_matrix(record["to_user"], width, rank),
        shaped_matrix(record["to_internal"], rank, width),
        aliased,
        np.ones(rank, bool),
        shaped_matrix(record["internal_penalty"], rank, rank),
    )
    return specification.specification() | {"dataset": dataset, "scaling": scaling}
