"""The record of a study."""

import pandas as pd

from zijax.errors import InputError
from zijax.results.fitted import coefficient_index
from zijax.saving.archive import Record
from zijax.saving.batches import decode_outcome, encode_outcome
from zijax.saving.rows import shaped
from zijax.saving.specifications import Supplied
from zijax.studies.result import Cell, StudyResult
from zijax.terms.structure import Structure


def encode_study(study: StudyResult, *, rows: bool) -> Record:
    """Every replicate's fit. Their rows come from the seed, so there are none to store."""
    cells = [
        {
            "model": name,
            "size": size,
            "terms": cell.terms.tolist(),
            "formula_terms": cell.column_terms,
            "truth": cell.truth,
            "replicates": cell.numbers,
            "outcome": encode_outcome(cell.outcome),
            "digests": cell.fingerprint,
        }
        | ({"structure": cell.structure._asdict()} if cell.structure.size else {})
        for (name, size), cell in study._cells.items()
    ]
    return {"seed": study.seed, "cells": cells}


def _decode_cell(record: Record) -> Cell:
    stored = record.get("structure", dict.fromkeys(Structure._fields, ()))
    structure = Structure._make(tuple(stored[name]) for name in Structure._fields)
    numbers, width, mixed = record["replicates"], len(record["terms"]), bool(structure.size)
    terms: dict[str, tuple[str, ...]] = {}
    for part, term in record["terms"]:
        terms[part] = (*terms.get(part, ()), term)
    index = coefficient_index(terms)
    return Cell(
        # Variance parameters follow the coefficients of every part.
        pd.MultiIndex.from_arrays(zip(*record["terms"], strict=True), names=index.names)
        if mixed
        else index,
        [tuple(each) for each in record["formula_terms"]],
        shaped(record["truth"], width),
        numbers,
        decode_outcome(record["outcome"], len(numbers), width, mixed=mixed),
        tuple(record["digests"]),
        structure,
    )


def decode_study(record: Record, supplied: Supplied) -> StudyResult:
    """The study that `encode_study` was given."""
    if supplied.data is not None:
        raise InputError("A study has no rows to be given again. Leave out data=.")
    cells = {(each["model"], each["size"]): _decode_cell(each) for each in record["cells"]}
    return StudyResult(cells, int(record["seed"]))
