"""The record of a study."""

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.results.fitted import coefficient_index
from zijax.saving.archive import Record
from zijax.saving.batches import decode_outcome, encode_outcome
from zijax.saving.rows import shaped
from zijax.saving.specifications import Supplied
from zijax.studies.cells import Cell
from zijax.studies.result import StudyPlan, StudyResult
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
        | ({"point": point} if point else {})
        | ({} if cell.messages is None else {"messages": cell.messages.tolist()})
        | ({"pilot": cell.pilot} if cell.pilot else {})
        for (name, *point, size), cell in study._cells.items()
    ]
    optional = {
        "grid": study._grid,
        "estimand_functions": study._functions,
        "plan": study._plan and study._plan._asdict(),
    }
    return {"seed": study.seed, "cells": cells} | {k: v for k, v in optional.items() if v}


def _decode_messages(stored: list[str] | None, fits: int) -> np.ndarray | None:
    if stored is None:
        return None
    if len(stored) != fits or not all(isinstance(each, str) for each in stored):
        raise ValueError("it does not have a message for each fit")
    return np.array(stored, object)


def _decode_cell(record: Record) -> Cell:
    stored = record.get("structure", dict.fromkeys(Structure._fields, ()))
    structure = Structure._make(tuple(stored[name]) for name in Structure._fields)
    numbers, width, mixed = record["replicates"], len(record["terms"]), bool(structure.size)
    terms: dict[str, tuple[str, ...]] = {}
    for part, term in record["terms"]:
        terms[part] = (*terms.get(part, ()), term)
    index = coefficient_index(terms)
    messages = _decode_messages(record.get("messages"), len(numbers))
    return Cell(
        # Variance parameters follow the coefficients of every part.
        pd.MultiIndex.from_arrays(zip(*record["terms"], strict=True), names=index.names)
        if mixed
        else index,
        [tuple(each) for each in record["formula_terms"]],
        shaped(record["truth"], width),
        numbers,
        decode_outcome(record["outcome"], len(numbers), width, mixed=mixed and messages is None),
        tuple(record["digests"]),
        structure,
        messages,
        str(record.get("pilot", "")),
    )


def decode_study(record: Record, supplied: Supplied) -> StudyResult:
    """The study that `encode_study` was given."""
    if supplied.data is not None:
        raise InputError("A study has no rows to be given again. Leave out data=.")
    grid, plan = tuple(record.get("grid", ())), record.get("plan")
    if any(len(each.get("point", ())) != len(grid) for each in record["cells"]):
        raise ValueError("a cell's point does not match the grid")
    cells = {
        (each["model"], *each.get("point", ()), each["size"]): _decode_cell(each)
        for each in record["cells"]
    }
    functions = tuple(record.get("estimand_functions", ()))
    return StudyResult(cells, int(record["seed"]), grid, functions, plan=plan and StudyPlan(**plan))
