"""`fit_many`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from zijax.engine.climb import MAX_STEPS
from zijax.errors import FitWarning, InputError, warn
from zijax.fitting.many.array_inputs import from_matrices
from zijax.fitting.many.frame_inputs import from_frame
from zijax.fitting.many.inputs import refuse_gaps
from zijax.fitting.many.members import Members
from zijax.fitting.many.notes import diagnose_batch
from zijax.fitting.many.result import ManyResult
from zijax.frames.extras import Offsets, RowValues
from zijax.models.resolve import FamilyLike, InflationLike
from zijax.running.batches import run_jobs
from zijax.running.specification import Arguments, Penalty, Start, callers_names


def fit_many(
    Y: Any,
    X: Any = None,
    Z: Any = None,
    *,
    data: Any = None,
    responses: Any = None,
    by: Any = None,
    names: Any = None,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: Any = None,
    tau: Any = None,
    parts: Mapping[str, Any] | None = None,
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    missing: str = "drop",
    penalty: Penalty = None,
    start: Start = None,
    starts: int | None = None,
    max_steps: int = MAX_STEPS,
    progress: bool = True,
) -> ManyResult:
    """Fit one model many times, in float64, on every core and local device.

    Call it as `fit_many(Y, X, Z)` or as `fit_many(formula, data)`. Each fit equals what
    `fit_arrays` gives for it alone, and data that would make that raise give the status `invalid`.
    Arguments that are not listed here are those of `fit` and `fit_arrays`.

    Args:
        Y: Responses of shape (fits, rows), dense or SciPy sparse; (fits, rows, k) for a model of
            k responses. NaN drops that row from that fit. Or a formula, as in `"y1 + y2 ~ x | z"`.
        X: The base design, (rows, terms), or (fits, rows, terms) for one each. So are the others.
            After a formula, the frame.
        data: The frame, if it is not given second.
        responses: For a formula with no left side: column names, or a (fits, rows) matrix.
        by: With a formula, a column or a list of them. Each group of rows is fitted on its own.
        names: A label for each fit, such as the genes of a sparse matrix.
        weights: Shared, or (fits, rows). So are `offset`, `exposure` and `trials`.
        progress: Whether a long run shows a progress bar.

    Raises:
        InputError: Something that the fits share cannot be used, or a shape is wrong.
    """
    arguments = Arguments.among(locals())
    model, given = arguments.model, dict(arguments.data)
    if isinstance(Y, str):
        if (X is None) == (data is None) or Z is not None:
            raise InputError("After a formula, give one frame. Zero terms go right of a '|'.")
        given["context"] = callers_names()
        inputs = from_frame(model, Y, X if data is None else data, responses, by, given)
    else:
        for name, value in (("data", data), ("responses", responses), ("by", by)):
            if value is not None:
                raise InputError(f"{name}= goes with a formula, and not with arrays.")
        if X is None:
            raise InputError("Give X, the base design. A column of ones fits an intercept alone.")
        inputs = from_matrices(model, Y, X, Z, given)
    if names is not None:
        if not pd.api.types.is_list_like(names) or len(names) != len(inputs.labels):
            raise InputError(f"names= needs one label for each of the {len(inputs.labels):,} fits.")
        labels = names if isinstance(names, pd.Index) else pd.Index(names)
        inputs = inputs._replace(labels=labels.rename("fit") if labels.names == [None] else labels)
    if missing == "raise":
        refuse_gaps(inputs)

    specification = arguments.describe(inputs.source.dataset, inputs.formula)
    options = specification.options
    outcome = run_jobs(model, options, inputs.source.jobs(options), progress=progress)
    members = Members(specification, inputs, outcome)
    if doubts := diagnose_batch(members):
        warn(f"{' '.join(doubts)} See .status, and many[label].summary() for one fit.", FitWarning)
    return ManyResult(members, doubts, progress=progress)
