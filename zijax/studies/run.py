"""`study`."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zijax.engine.batch import Outcome
from zijax.engine.problem import Problem
from zijax.errors import FitWarning, InputError, warn
from zijax.frames.extras import Offsets, RowValues
from zijax.frames.groups import structure_of
from zijax.frames.limits import check_size, listed_numbers
from zijax.frames.tables import Frame
from zijax.models.resolve import FamilyLike, InflationLike
from zijax.results.fitted import parameter_index
from zijax.results.seeds import Seed
from zijax.results.smooth_batches import with_own_smoothness
from zijax.results.term_names import column_terms
from zijax.running.batches import capacities, check_fits, progress_bar, run_job
from zijax.running.specification import Specification, callers_names
from zijax.studies.cox_snell import correct_block
from zijax.studies.result import Cell, StudyResult
from zijax.studies.simulation import (
    check_defined,
    replicate_numbers,
    settle_seed,
    simulation_job,
    truth_of,
)
from zijax.studies.specification import Candidate, fingerprint, fitted_model, true_model
from zijax.studies.targets import without_shifted_terms

_ROW_COPIES = 8
"""A replicate's rows are drawn, padded, scaled and packed, by each thread at work."""


def _sizes(sizes: Any) -> np.ndarray:
    values = np.atleast_1d(listed_numbers(sizes, "sizes="))
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iu" or values.min() < 1:
        raise InputError(f"sizes= takes a number of rows, or a list of them, not {sizes!r}.")
    return np.unique(values)


def _check_room(candidates: Mapping[str, Candidate], sizes: np.ndarray, replicates: int) -> None:
    widths = [len(each.truth) for each in candidates.values()]
    advice = "Lower replicates=, or give fewer sizes or models."
    check_fits(len(widths) * len(sizes) * replicates, max(widths), advice)
    responses = math.prod(next(iter(candidates.values())).model.event_shape)
    rows, columns = int(sizes[-1]), max(widths) + responses
    subject = f"A replicate of {rows:,} rows"
    check_size(rows * columns, subject, "Lower sizes=.", copies=_ROW_COPIES)


def _adjust(candidate: Candidate, block: Problem, outcome: Outcome, root: Any) -> Outcome:
    if candidate.corrected:
        outcome = correct_block(candidate.model, block, outcome, root)
    return without_shifted_terms(candidate.aliased, block, outcome)


def study(
    formula: str,
    design: Frame | None = None,
    *,
    params: pd.Series | Mapping[str, ArrayLike | Mapping[str, float]],
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: str | None = None,
    tau: str | None = None,
    parts: Mapping[str, str] | None = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    models: Mapping[str, Mapping[str, Any]] | None = None,
    sizes: int | Sequence[int] | np.ndarray | None = None,
    replicates: int | Sequence[int] = 1000,
    resample: bool = False,
    seed: Seed = None,
    progress: bool = True,
) -> StudyResult:
    """Simulate from a true model, and fit several models to each replicate, on the device.

    The formula, `params` and the arguments from `family` to `trials` describe the true model. Every
    fitted model sees the same data, and a smaller size is the first rows of a larger one. One
    `FitWarning` counts the fits that lack some estimate.

    Args:
        formula: The true model's terms, as in `"~ x | z"`. A response on the left is ignored. A
            formula is Python code, and is run as such. For a group term, such as `(1 | site)`, each
            replicate draws fresh effects.
        design: A frame of covariates. It may be left out if there are none.
        params: The true coefficients: a mapping by part, of vectors or of values by term, or a
            fit's `params`. A group term's parameters go by term, as in `{"x": 1, "sd(site)": 0.5}`.
        family: The base distribution: a name such as `"negbin"`, or an instance from
            `zijax.families` or `zijax.models`.
        inflation: The type of inflation: a name such as `"mixture"`, `"hurdle"` or `"none"`, or an
            instance from `zijax.inflation` or `zijax.models`.
        dispersion: Terms for the dispersion, such as `"~ group"`. By default a constant.
        tau: Terms for each estimated τ. By default a constant.
        parts: Terms for single parts by name, which override the other arguments.
        offset: Added to the base predictor: a column's name, an array or a number. A mapping by
            part serves other parts.
        exposure: A time or size, whose log is added to the base predictor: a column's name, an
            array or a number.
        trials: The number of trials, for a family that has them. Given like `exposure`.
        models: The models to fit, by name, each as the keywords in which it differs from the true
            one: `formula`, any keyword of `fit` but `missing`, `correction="cox_snell"`, and
            `truth`, the values to compare its coefficients with. `weights` may be a JAX function of
            the response. By default the true model alone is fitted.
        sizes: The numbers of rows; by default the design's. A size takes the design's rows in
            order, and starts again if they run out.
        replicates: How many, or their numbers, such as `range(1000, 2000)`. A replicate depends
            only on its number and the seed.
        resample: Draw each replicate's rows from the design at random, with replacement.
        seed: The seed of every replicate. By default a fresh one, which the result keeps.
        progress: Whether a long run shows a progress bar.

    Returns:
        A `StudyResult`, whose `tidy` gives each coefficient's bias, standard errors, RMSE, coverage
        and power.

    Raises:
        InputError: An argument cannot be used.

    Examples:
        At 500 rows, the estimates are centred on the truth:

        >>> import numpy as np
        >>> import zijax as zj
        >>> design = {"x": np.linspace(-1, 1, 500)}
        >>> truth = dict(params={"base": [1, 1], "zero": [-1]}, inflation="mixture")
        >>> options = dict(replicates=200, seed=0, progress=False)
        >>> result = zj.studies.study("~ x", design, **truth, **options)
        >>> print(result.tidy()[["part", "term", "truth", "mean"]].round(1))
           part       term  truth  mean
        0  base  Intercept    1.0   1.0
        1  base          x    1.0   1.0
        2  zero  Intercept   -1.0  -1.0
    """
    if design is None and sizes is None:
        raise InputError("Give a design, or sizes=, so that the number of rows is known.")
    design, context = {"": [0]} if design is None else design, callers_names()
    keywords = {"formula": formula, "family": family, "inflation": inflation}
    keywords |= {"dispersion": dispersion, "tau": tau, "parts": parts}
    keywords |= {"offset": offset, "exposure": exposure, "trials": trials}
    generator = true_model(keywords, params, design, context)
    models = {"true": {}} if models is None else models
    if not (isinstance(models, Mapping) and models and all(isinstance(k, str) for k in models)):
        raise InputError('models= takes a dict such as {"hurdle": {"inflation": "hurdle"}}.')
    candidates = {}
    for name, changes in models.items():
        try:
            candidates[name] = fitted_model(generator, changes, design, context)
        except InputError as error:
            raise InputError(f"In the model {name!r}: {error}") from None
    sizes = _sizes(len(generator.dataset.index) if sizes is None else sizes)
    numbers = replicate_numbers(replicates)
    _check_room(candidates, sizes, len(numbers))
    seed, parameters = settle_seed(seed), generator.parameters
    truth = truth_of(generator.model, generator.dataset, parameters, seed, resample=bool(resample))
    check_defined(truth)

    cells, lengths = {}, capacities(sizes, len(numbers))
    with progress_bar(len(candidates) * len(sizes) * len(numbers), shown=progress) as bar:
        for name, each in candidates.items():
            terms, digest = parameter_index(each.dataset), fingerprint(truth, each)
            names, structure = column_terms(each.dataset), structure_of(each.dataset.groups)
            for size, length in zip(sizes.tolist(), lengths.tolist(), strict=True):
                shape = {"size": size, "length": length}
                job = simulation_job(
                    truth, each.dataset, each.options, numbers, weigh=each.weigh, **shape
                )
                job = job._replace(adjust=functools.partial(_adjust, each))
                job = with_own_smoothness(
                    job, Specification(each.model, each.dataset, each.options)
                )
                outcome = run_job(each.model, each.options, job, bar)
                cells[name, size] = Cell(
                    terms, names, each.truth, numbers, outcome, digest, structure
                )
    result = StudyResult(cells, truth.seed)
    if result.notes:
        warn(" ".join(result.notes), FitWarning)
    return result
