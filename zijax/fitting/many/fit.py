"""`fit_many`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from zijax.engine.climb import MAX_STEPS
from zijax.errors import FitWarning, InputError, warn
from zijax.fitting.many.array_inputs import from_matrices
from zijax.fitting.many.frame_inputs import from_frame
from zijax.fitting.many.inputs import refuse_gaps
from zijax.fitting.many.limits import recordable_jobs
from zijax.fitting.many.members import Members
from zijax.fitting.many.notes import diagnose_batch
from zijax.fitting.many.result import ManyResult
from zijax.frames.censoring import Censoring, Truncation
from zijax.frames.extras import Offsets, RowValues
from zijax.frames.tables import Frame
from zijax.models.resolve import FamilyLike, InflationLike, LinkLike
from zijax.results.smooth_batches import with_own_smoothness
from zijax.running.batches import run_jobs
from zijax.running.smooth_penalties import is_smoothed
from zijax.running.specification import (
    Arguments,
    Penalty,
    Specification,
    Start,
    callers_names,
    checked_dtype,
    takes_no_lasso,
)


def _in_float32(specification: Specification) -> Specification:
    """The specification with rough passes, which only the solver of plain fits can take."""
    dataset = specification.dataset
    if dataset.groups or is_smoothed(dataset):
        cause = "a group term" if dataset.groups else "a smooth or a learned type"
        raise InputError(f'A batch with {cause} runs only in float64. Leave out dtype="float32".')
    return replace(specification, options=replace(specification.options, in_float32=True))


@takes_no_lasso("Call fit or fit_arrays for each, or use the ridge, penalty=.")
def fit_many(
    Y: Any,
    X: Any = None,
    Z: ArrayLike | None = None,
    *,
    data: Frame | None = None,
    responses: Any = None,
    by: str | Sequence[str] | None = None,
    names: Any = None,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    link: LinkLike = None,
    dispersion: str | ArrayLike | None = None,
    tau: str | ArrayLike | None = None,
    parts: Mapping[str, str | ArrayLike] | None = None,
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    variance_weights: RowValues = None,
    censored: Censoring = None,
    truncated: Truncation = None,
    missing: str = "drop",
    penalty: Penalty = None,
    start: Start = None,
    starts: int | None = None,
    max_steps: int = MAX_STEPS,
    progress: bool = True,
    quadrature: int | str = "auto",
    dtype: DTypeLike = "float64",
) -> ManyResult:
    """Fit one model many times, on every core and local device.

    Call it as `fit_many(Y, X, Z)` or as `fit_many(formula, data)`. Each fit maximises its own
    likelihood, and equals what `fit_arrays` gives for it alone, on the designs that all the rows
    define. Data that would make that raise give the status `invalid`. One `FitWarning` counts the
    doubtful fits.

    The fits can share a design, of shape (rows, terms), or have one each, (fits, rows, terms).
    Likewise `weights`, `offset`, `exposure`, `trials`, and the flags and limits of `censored` and
    `truncated`, are shared, or (fits, rows).

    Args:
        Y: Responses of shape (fits, rows), dense or SciPy sparse; (fits, rows, k) for a model of k
            responses. NaN drops that row from that fit. Or a formula, as in `"y1 + y2 ~ x | z"`,
            which is Python code, and is run as such.
        X: The base design. Include a column of ones for an intercept. After a formula, the frame.
        Z: The zero design. By default a constant.
        data: The frame, if it is not given second.
        responses: For a formula with no left side: column names, or a (fits, rows) matrix.
        by: With a formula, a column or a list of them. Each group of rows is fitted on its own.
        names: A label for each fit, such as the genes of a sparse matrix.
        family: The base distribution: a name such as `"negbin"`, or an instance from
            `zijax.families` or `zijax.models`.
        inflation: The type of inflation: a name such as `"mixture"`, `"hurdle"` or `"none"`, or an
            instance from `zijax.inflation` or `zijax.models`.
        link: Links by part, such as `{"zero": "cloglog"}`: `"logit"`, `"probit"`, `"cloglog"` or
            `"loglog"`, for a mixture's or hurdle's zero and for the mean of a binomial or a beta.
        dispersion: Terms for the dispersion, or with arrays its design. By default a constant.
        tau: Terms for each estimated τ, or with arrays its design. By default a constant.
        parts: Terms or designs for single parts by name, which override the other arguments.
        weights: How many times each row occurs: a column's name, an array or a number.
        offset: Added to the base predictor: a column's name, an array or a number. A mapping by
            part serves other parts.
        exposure: A time or size, whose log is added to the base predictor. Given like `weights`.
        trials: The number of trials, for a family that has them. Given like `weights`.
        variance_weights: They divide each row's dispersion, as in `fit`.
        censored: Flags or limits for censored responses, as in `fit`.
        truncated: The least and greatest response that could be in the sample, as in `fit`.
        missing: `"drop"` rows with a missing value, or `"raise"`.
        penalty: λ in the ridge penalty ½λΣβ², which spares intercepts. A mapping by part holds a
            number, a weight for each term, or a mapping by term.
        start: Starting coefficients, as a mapping by part or an earlier fit's `params`.
        starts: How many starts to try. By default, more are tried when the first is doubtful.
        max_steps: The most passes over the data from each start.
        progress: Whether a long run shows a progress bar.
        quadrature: How a formula's group terms, such as `(1 | donor)`, are integrated out, as in
            `fit`: `"auto"`, 1 for Laplace's approximation, or a number of nodes.
        dtype: `"float64"`, or `"float32"` for a GPU whose float64 is slow. Passes over the rows
            then run in float32 where that is accurate enough, and each fit is finished and judged
            in float64. It cannot go with group terms, smooths or a learned type.

    Returns:
        A `ManyResult`, with a row for each fit.

    Raises:
        InputError: Something that the fits share cannot be used, or a shape is wrong.

    Examples:
        Three genes, whose slopes are 0, 0.5 and 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x}
        >>> for gene, slope in {"a": 0.0, "b": 0.5, "c": 1.0}.items():
        ...     data[gene] = rng.poisson(np.exp(1 + slope * x)) * (rng.random(500) < 0.7)
        >>> many = zj.fit_many("a + b + c ~ x", data, inflation="mixture", progress=False)
        >>> many.params["base", "x"].round(2).to_dict()
        {'a': -0.03, 'b': 0.43, 'c': 1.1}
    """
    arguments = Arguments.among(locals())
    model, given, dtype = arguments.model, dict(arguments.data), checked_dtype(dtype)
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
    if dtype == np.float32:
        specification = _in_float32(specification)
    options = specification.options
    jobs = recordable_jobs(specification, inputs.source.jobs(options))
    jobs = [with_own_smoothness(job, specification) for job in jobs]
    outcome = run_jobs(model, options, jobs, progress=progress)
    members = Members(specification, inputs, outcome)
    if doubts := diagnose_batch(members):
        warn(f"{' '.join(doubts)} See .status, and many[label].summary() for one fit.", FitWarning)
    return ManyResult(members, doubts, progress=progress)
