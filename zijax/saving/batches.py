"""The record of a batch."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from zijax.engine.batch import GroupOutcome, Outcome, SmoothOutcome
from zijax.engine.mixed.search import Accuracy
from zijax.engine.status import Status
from zijax.errors import DataWarning, FitWarning, InputError, warn
from zijax.fitting.many.array_inputs import from_matrices
from zijax.fitting.many.frame_inputs import from_frame
from zijax.fitting.many.inputs import Inputs
from zijax.fitting.many.members import Members
from zijax.fitting.many.result import ManyResult
from zijax.frames.array_data import ArrayRecipe
from zijax.frames.dataset import Dataset, refuse_without_rows
from zijax.frames.extras import Forgotten
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.tables import Frame
from zijax.models.base import Model
from zijax.results.fitted import parameter_index
from zijax.results.smooth_tests import TEST_COLUMNS
from zijax.running.batch_sources import AbsentFits, PerFit, SameRows, SplitRows
from zijax.running.specification import DATA_KEYWORDS, Specification
from zijax.saving.archive import Record
from zijax.saving.recipes import decode_recipe, encode_recipe
from zijax.saving.rows import (
    array_arguments_again,
    encode_rows,
    fingerprint,
    read_again,
    require_same_rows,
    shaped,
)
from zijax.saving.specifications import (
    Supplied,
    decode_specification,
    encode_specification,
    stored_rows,
)
from zijax.saving.values import decode_index, decode_matrix, encode_index, encode_matrix

_STATUSES = [status.value for status in Status]


def encode_outcome(outcome: Outcome) -> Record:
    """The fits of a batch, or of one cell of a study."""
    fields = jax.tree.map(np.asarray, outcome)._asdict()
    if (groups := fields.pop("groups")) is not None:
        fields["groups"] = groups._asdict() | {"accuracy": groups.accuracy._asdict()}
    if (smooths := fields.pop("smooths")) is not None:
        fields["smooths"] = smooths._asdict()
    return fields | {"statuses": _STATUSES}


def _decode_groups(record: Record, fits: int) -> GroupOutcome:
    accuracy = record["accuracy"]
    changes = (shaped(accuracy[name], fits) for name in ("value", "estimates"))
    return GroupOutcome(
        Accuracy(shaped(accuracy["nodes"], fits, kinds="i"), *changes),
        *(shaped(record[name], fits, kinds="b") for name in ("singular", "has_null_space")),
    )


def _decode_smooths(record: Record, fits: int, width: int) -> SmoothOutcome:
    log_smoothing, tests = record["log_smoothing"], record["tests"]
    return SmoothOutcome(
        shaped(log_smoothing, fits, np.shape(log_smoothing)[1]),
        shaped(record["edf"], fits, width),
        shaped(tests, fits, np.shape(tests)[1], len(TEST_COLUMNS)),
    )


def decode_outcome(record: Record, fits: int, width: int, *, mixed: bool) -> Outcome:
    """The outcome that `encode_outcome` was given."""
    codes = np.array([Status(name).code for name in record["statuses"]], np.int32)
    return Outcome(
        **{name: shaped(record[name], fits, width) for name in ("params", "bse")},
        **{name: shaped(record[name], fits) for name in ("llf", "nobs", "n_params")},
        status=shaped(codes[record["status"]], fits, kinds="i"),
        steps=shaped(record["steps"], fits, kinds="i"),
        aliased=shaped(record["aliased"], fits, width, kinds="b"),
        groups=_decode_groups(record["groups"], fits) if mixed else None,
        smooths=_decode_smooths(record["smooths"], fits, width) if "smooths" in record else None,
    )


def _fingerprint(source: SameRows | SplitRows, fits: int) -> np.ndarray:
    """Of the shared rows, and of each fit's own values. It notices their order too."""
    dataset = source.dataset
    total = fingerprint(replace(dataset, y=np.flatnonzero(dataset.kept).astype(float)))
    bare = replace(dataset, designs={}, offsets={}, weights=None, trials=None, groups=())
    for chosen in source.in_blocks(np.arange(fits)):
        block = source.block(chosen)
        own, used = block.own, block.weights != 0
        given = [own.y, own.weights, own.exposure, own.trials]
        given += [each[part] for each in (own.designs, own.offsets) for part in sorted(each)]
        places = np.broadcast_to(chosen[:, None], used.shape), block.positions
        cells = np.column_stack([each[used] for each in (*places, *given) if each is not None])
        total += fingerprint(replace(bare, y=cells, kept=np.ones(len(cells), bool)))
    return total


def _encode_source(source: SameRows | SplitRows) -> Record:
    shared = {"shared": encode_rows(source.dataset)}
    if isinstance(source, SplitRows):
        return shared | {"y": source.y, "codes": source.codes, "lost": source.lost}
    return shared | jax.tree.map(encode_matrix, source.own)._asdict()


def _decode_source(record: Record, absent: AbsentFits) -> SameRows | SplitRows:
    dataset = stored_rows(record["shared"], absent.dataset)
    if absent.keys is not None:
        return SplitRows(dataset, record["y"], record["codes"], absent.keys, record["lost"])
    by_part = {
        name: {k: decode_matrix(v) for k, v in record[name].items()}
        for name in ("designs", "offsets")
    }
    others = {name: decode_matrix(record[name]) for name in ("y", "weights", "exposure", "trials")}
    return SameRows(dataset, PerFit(**by_part, **others))


def _warn_of_lost_predictions(outcome: Outcome) -> None:
    """Say so while the rows can still be saved."""
    codes, aliased = np.asarray(outcome.status), np.asarray(outcome.aliased).any(axis=1)
    lost = (codes != Status.INVALID.code) & (outcome.has_null_space | aliased)
    if lost.any():
        warn(
            f"{lost.sum():,} of the {len(lost):,} fits are on a boundary, unidentified or aliased. "
            "Their tables are saved, but they predict NaN until load is given the rows again. To "
            "predict without the data, save with rows=True, or save one fit, as many[label].",
            FitWarning,
        )


def encode_batch(many: ManyResult, *, rows: bool) -> Record:
    """Every fit's estimates, standard errors and status."""
    source, labels, named = many._inputs.source, many._inputs.labels, {}
    if rows and isinstance(source, AbsentFits):
        refuse_without_rows()
    if not rows:
        _warn_of_lost_predictions(many._outcome)
    return encode_specification(many._specification, named) | {
        "labels": encode_index(labels),
        "keys": None if source.keys is None else encode_index(source.keys),
        "new_rows_recipe": encode_recipe(source.recipe, many._specification.dataset.size, named),
        "n_dropped": source.dropped(),
        "outcome": encode_outcome(many._outcome),
        "input_notes": many._inputs.notes,
        "notes": many._doubts,
        "progress": many._progress,
        "fingerprint": source.fingerprint
        if isinstance(source, AbsentFits)
        else _fingerprint(source, len(labels)),
        "rows": _encode_source(source) if rows and not isinstance(source, AbsentFits) else None,
    }


def _read_source(specification: Specification, absent: AbsentFits, supplied: Supplied) -> Any:
    """The batch's inputs from the data, as `fit_many` read them, but with nothing learnt anew."""
    model, recipe, by_row = specification.model, absent.dataset.recipe, supplied.by_row
    given = dict.fromkeys(DATA_KEYWORDS) | {"missing": "drop"}
    if isinstance(recipe, ArrayRecipe):
        given |= array_arguments_again(recipe, supplied.data, by_row)
        return from_matrices(
            model, given.pop("y"), given.pop("X"), given.pop("Z", None), given
        ).source
    assert isinstance(recipe, FormulaRecipe) and specification.formula is not None
    if not recipe.responses and supplied.responses is None:
        raise InputError("The batch was fitted to a matrix of responses. Pass it as responses=.")

    def read(model: Model, _: str, data: Frame, *, many: bool = False, **shared: Any) -> Dataset:
        own = {name: shared[name] for name in by_row}
        return read_again(model, recipe, data, supplied.objects, many=many, **own)

    given |= by_row
    if given["weights"] is None and recipe.weights is not Forgotten.ARRAY:
        given["weights"] = recipe.weights
    by = None if absent.keys is None else list(absent.keys.names)
    responses = None if recipe.responses else supplied.responses
    return from_frame(
        model, specification.formula, supplied.data, responses, by, given, read
    ).source


def decode_batch(record: Record, supplied: Supplied) -> ManyResult:
    """The batch that `encode_batch` was given."""
    specification = decode_specification(record, supplied.objects, extent=None)
    labels, keys = decode_index(record["labels"]), record["keys"] and decode_index(record["keys"])
    recipe = decode_recipe(record["new_rows_recipe"], supplied.objects)
    dropped = shaped(record["n_dropped"], len(labels), kinds="i")
    source = absent = AbsentFits(
        specification.dataset, recipe, keys, dropped, record["fingerprint"]
    )
    if supplied.data is not None:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            source = _read_source(specification, absent, supplied)
        if len(source.dropped()) != len(labels):
            raise InputError(
                f"These data make {len(source.dropped()):,} fits, and not {len(labels):,}."
            )
        require_same_rows(absent.fingerprint, _fingerprint(source, len(labels)))
    elif record["rows"] is not None:
        source = _decode_source(record["rows"], absent)
    inputs = Inputs(source, labels, tuple(record["input_notes"]), specification.formula)
    width = len(parameter_index(absent.dataset))
    mixed = width > absent.dataset.width
    outcome = decode_outcome(record["outcome"], len(labels), width, mixed=mixed)
    members = Members(replace(specification, dataset=source.dataset), inputs, outcome)
    return ManyResult(members, tuple(record["notes"]), progress=bool(record["progress"]))
