"""`fit_stream` and `fit_sharded`: exact fits to rows that are never all in one place."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from zijax.engine.climb import MAX_STEPS
from zijax.engine.sharding import check_mesh
from zijax.errors import InputError
from zijax.frames.array_data import from_arrays
from zijax.frames.censoring import Censoring, Truncation
from zijax.frames.extras import Offsets, RowValues
from zijax.models.resolve import FamilyLike, InflationLike, LinkLike
from zijax.numerics.devices import current_platform, default_devices
from zijax.results.diagnosis import diagnose
from zijax.results.fit_result import FitResult, present
from zijax.results.maximum import maximum_in
from zijax.running.chunk_formula import FormulaReader
from zijax.running.chunks import (
    Chunks,
    Reader,
    Rereading,
    array_arguments,
    array_reader,
    check_call,
    check_source,
    refuse_arrays,
)
from zijax.running.overview import Overview, take_overview
from zijax.running.processes import Processes
from zijax.running.programs import in_float64
from zijax.running.smooth_penalties import refuse_learned
from zijax.running.sources import Source, sharded, streamed
from zijax.running.specification import (
    Arguments,
    Penalty,
    Specification,
    Start,
    callers_names,
    takes_no_lasso,
)

_IN_MEMORY = "A lasso needs its rows in memory, for fit or fit_arrays. penalty= is a ridge."


def _reader(
    arguments: Arguments, formula: str | None, source: Chunks, processes: Processes
) -> Reader:
    """What checks each chunk. A formula first reads the source, to learn its levels."""
    model = arguments.model
    leaves = [np.asarray(x) for x in jax.tree.leaves(model) if not callable(x)]
    processes.agree(model=(model.name, *leaves), formula=formula, **arguments.options)
    if formula is None:
        return array_reader(model, arguments.data)
    reader = FormulaReader(model, formula, arguments.data, callers_names())
    reader.learn(source, processes)
    return reader


def _fit(specification: Specification, source: Source, overview: Overview) -> FitResult:
    fitted = maximum_in(specification, source, overview.examples).fitted
    return present(fitted, diagnose(replace(fitted, dataset=source.dataset or overview.examples)))


@takes_no_lasso(_IN_MEMORY)
@in_float64
def fit_stream(
    formula: str | None = None,
    data: Chunks | None = None,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    link: LinkLike = None,
    dispersion: str | None = None,
    tau: str | None = None,
    parts: Mapping[str, str] | None = None,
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
    distributed: bool = False,
) -> FitResult:
    """Fit by maximum likelihood to rows that come in chunks, reading them once for each step.

    The log-likelihood of `fit` and its derivatives are sums over rows, so Newton's method can add
    them up chunk by chunk, in memory that does not grow with the number of chunks. A formula means
    the same in every chunk: a factor has the levels of all of them together.

    Args:
        formula: `"y ~ base terms | zero terms"`. A formula is Python code, and is run as such. For
            arrays, leave it out, as in `fit_stream(data=chunks)`.
        data: A list or other iterable of chunks that can be read many times, or a function that
            returns a new iterator of them. Every reading must give the same rows, in any order.
            With a formula, a chunk is a frame. Without, it is `(y, X)`, `(y, X, Z)`, or a dict of
            the arrays that `fit_arrays` takes, such as `{"y": y, "X": X, "weights": w}`.
        family: The base distribution: a name such as `"negbin"`, or an instance from
            `zijax.families` or `zijax.models`.
        inflation: The type of inflation: a name such as `"mixture"`, `"hurdle"` or `"none"`, or an
            instance from `zijax.inflation` or `zijax.models`.
        link: Links by part, such as `{"zero": "cloglog"}`: `"logit"`, `"probit"`, `"cloglog"` or
            `"loglog"`, for a mixture's or hurdle's zero and for the mean of a binomial or a beta.
        dispersion: Terms for the dispersion, such as `"~ group"`. By default a constant.
        tau: Terms for each estimated τ. By default a constant.
        parts: Terms for single parts by name, which override the other arguments.
        weights: How many times each row occurs: a column's name or a number.
        offset: Added to the base predictor: a column's name or a number. A mapping by part serves
            other parts.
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
        distributed: Whether every process of `jax.distributed` makes this call with a source of its
            own. Each then gets the fit to all the rows.

    Returns:
        A `FitResult` that keeps no rows. It predicts for new ones, and refuses what needs the
        fitted ones, such as residuals.

    Raises:
        InputError: A chunk or an argument cannot be used, or the source changes between passes.

    Examples:
        Poisson counts with log mean 1 + x, and a 30% chance of an extra zero, whose logit is −0.85:

        >>> import numpy as np
        >>> import zijax as zj
        >>> def chunks():
        ...     rng = np.random.default_rng(0)
        ...     for _ in range(4):
        ...         x = rng.uniform(-1, 1, 500)
        ...         yield {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit_stream("y ~ x", chunks, inflation="mixture")
        >>> fit.nobs, fit.params.round(2).tolist()
        (2000, [0.95, 1.07, -0.87])
    """
    arguments, processes = Arguments.among(locals()), Processes()
    if distributed:
        processes = Processes.everyone()
    refuse_learned(arguments.model, "fit_stream")
    check_call(formula, data)
    check_source(data)
    assert data is not None
    if formula is None:
        refuse_arrays(arguments.data, "Make each chunk a dict, and put its own rows' values there.")
    reader = _reader(arguments, formula, data, processes)
    datasets = Rereading(data, reader, getattr(reader, "count", None))
    overview = take_overview(arguments.model, datasets, processes, getattr(reader, "recipe", None))
    specification = arguments.specify(overview.dataset, formula)
    return _fit(specification, streamed(datasets, overview, specification.options), overview)


def _all_devices() -> list:
    """Among several processes, a default device must not leave each one with its own rows."""
    return default_devices() if jax.process_count() == 1 else jax.devices(current_platform())


def _processes_of(mesh: Mesh) -> Processes:
    owners = {device.process_index for device in mesh.devices.flat}
    if owners == {jax.process_index()}:
        return Processes()
    if len(owners) < jax.process_count():
        raise InputError("The mesh must hold devices of this process only, or of every process.")
    return Processes.everyone()


@takes_no_lasso(_IN_MEMORY)
@in_float64
def fit_sharded(
    formula: str | None = None,
    data: Any = None,
    *,
    mesh: Mesh | None = None,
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
) -> FitResult:
    """Fit by maximum likelihood, with the rows shared among the devices of a mesh.

    The log-likelihood is that of `fit`. At each Newton step, every device finds the score and the
    information of its own rows, and the devices add them up. If the mesh spans processes, each
    makes this call with its own rows, of any number, and gets the fit to them all.

    Args:
        formula: `"y ~ base terms | zero terms"`. A formula is Python code, and is run as such. For
            arrays, leave it out, as in `fit_sharded(data=(y, X))`.
        data: With a formula, a frame. Without, `(y, X)`, `(y, X, Z)`, or a dict of the arrays that
            `fit_arrays` takes.
        mesh: The devices. By default every device of every process, or in a lone process the one
            that `jax.default_device` has chosen.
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

    Returns:
        A `FitResult`. If the mesh spans processes it keeps no rows: it predicts for new ones, and
        refuses what needs the fitted ones.

    Raises:
        InputError: The data or an argument cannot be used, in this process or another.
        RuntimeError: Another process was lost.

    Examples:
        Poisson counts with log mean 1 + x, and a 30% chance of an extra zero, whose logit is −0.85:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> zj.fit_sharded("y ~ x", data, inflation="mixture").params.round(2).tolist()
        [1.0, 0.94, -0.71]
    """
    arguments = Arguments.among(locals())
    refuse_learned(arguments.model, "fit_sharded")
    check_mesh(mesh)
    check_call(formula, data)
    mesh = Mesh(np.array(_all_devices() if mesh is None else mesh.devices).ravel(), ("rows",))
    processes = _processes_of(mesh)
    if processes.size > 1:
        reader, read = _reader(arguments, formula, [data], processes), []
        processes.each(lambda: read.append(reader(data)))
        own, recipe = read[0], getattr(reader, "recipe", None)
        overview = take_overview(arguments.model, read, processes, recipe)
        specification = arguments.specify(overview.dataset, formula)
    else:
        if formula is None:
            own = from_arrays(arguments.model, **array_arguments(data, arguments.data))
        else:
            own = arguments.read(formula, data)
        specification = arguments.specify(own, formula)
        overview = take_overview(arguments.model, [replace(own, frame=None)], processes, own.recipe)
    return _fit(specification, sharded(own, overview, specification.options, mesh), overview)
