"""`study`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zijax.errors import FitWarning, InputError, warn
from zijax.frames.censoring import Censoring, Truncation
from zijax.frames.extras import Offsets, RowValues
from zijax.frames.limits import listed_numbers
from zijax.frames.tables import Frame
from zijax.models.resolve import FamilyLike, InflationLike, LinkLike, with_links
from zijax.results.seeds import Seed
from zijax.running.batches import progress_bar
from zijax.running.specification import callers_names
from zijax.studies.checkpoint import Checkpoint, plan_of, run_scenarios
from zijax.studies.entries import Declared, declare
from zijax.studies.estimands import Estimand, read_estimands
from zijax.studies.result import StudyResult
from zijax.studies.scenarios import (
    StudyArguments,
    generator_scenarios,
    in_model,
    model_scenarios,
    warn_of_learnt_terms,
)
from zijax.studies.simulation import replicate_numbers, settle_seed


def _sizes(sizes: Any) -> np.ndarray:
    values = np.atleast_1d(listed_numbers(sizes, "sizes="))
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iu" or values.min() < 1:
        raise InputError(f"sizes= takes a number of rows, or a list of them, not {sizes!r}.")
    return np.unique(values)


def _models(models: Any, estimands: Mapping[str, Estimand | float]) -> dict[str, Declared]:
    models = {"true": {}} if models is None else models
    if not (isinstance(models, Mapping) and models and all(isinstance(k, str) for k in models)):
        raise InputError('models= takes a dict such as {"hurdle": {"inflation": "hurdle"}}.')
    declared = {}
    for name, given in models.items():
        with in_model(name):
            declared[name] = declare(given, estimands)
    return declared


def study(
    formula: str,
    design: Frame | None = None,
    *,
    params: pd.Series | Mapping[str, ArrayLike | Mapping[str, float]],
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    link: LinkLike = None,
    dispersion: str | None = None,
    tau: str | None = None,
    parts: Mapping[str, str] | None = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    variance_weights: RowValues = None,
    censored: Censoring = None,
    truncated: Truncation = None,
    models: Mapping[str, Mapping[str, Any] | Callable] | None = None,
    sizes: int | Sequence[int] | np.ndarray | None = None,
    replicates: int | Sequence[int] = 1000,
    resample: bool = False,
    seed: Seed = None,
    progress: bool = True,
    generator: Callable | None = None,
    grid: Mapping[Any, ArrayLike] | pd.DataFrame | None = None,
    estimands: Mapping[str, Callable | float] | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> StudyResult:
    """Simulate from a true model or a generator, and apply several estimators to each replicate.

    The formula, `params` and the arguments up to `truncated` describe the true model. Every
    fitted model sees the same data. From one of our models, a smaller size is the first rows of a
    larger one. One `FitWarning` counts the fits that lack some estimate.

    Args:
        formula: The true model's terms, as in `"~ x | z"`. A response on the left names
            that column of a replicate's data, which is otherwise `y`. A formula is Python code, and
            is run as such. For a group term, such as `(1 | site)`, each replicate draws fresh
            effects.
        design: A frame of covariates. It may be left out if there are none.
        params: The true coefficients: a mapping by part, of vectors or of values by term, or a
            fit's `params`. A group term's parameters go by term, as in `{"x": 1, "sd(site)": 0.5}`.
            With a generator they are the truth that you state, and any may be left out.
        family: The base distribution: a name such as `"negbin"`, or an instance from
            `zijax.families` or `zijax.models`.
        inflation: The type of inflation: a name such as `"mixture"`, `"hurdle"` or `"none"`, or an
            instance from `zijax.inflation` or `zijax.models`.
        link: Links by part, as in `fit`.
        dispersion: Terms for the dispersion, such as `"~ group"`. By default a constant.
        tau: Terms for each estimated τ. By default a constant.
        parts: Terms for single parts by name, which override the other arguments.
        offset: Added to the base predictor: a column's name, an array or a number. A mapping by
            part serves other parts.
        exposure: A time or size, whose log is added to the base predictor: a column's name, an
            array or a number.
        trials: The number of trials, for a family that has them. Given like `exposure`.
        variance_weights: They divide each row's dispersion, as in `fit`.
        censored: Limits at which the responses are censored, as in `fit`. With a generator, they
            may be a column of flags that it draws. `{"censored": None}` in `models` ignores them.
        truncated: The least and greatest response that could be in the sample, as in `fit`.
        models: The models to fit, by name, each as the keywords in which it differs from the true
            one: `formula`, any keyword of `fit` but `missing`, `correction` (`"cox_snell"` or
            `"firth"`), `truth`, the values to compare its coefficients with, and its own functions
            for some `estimands`. `weights` may be a JAX function of the response. By default the
            true model alone is fitted. Your own estimator is a function of a replicate's frame,
            given alone or under `estimator`. It returns a fit, a statsmodels result, or estimates
            with or without their errors. They are matched by name, or as `terms` says.
        sizes: The numbers of rows; by default the design's. A size takes the design's rows in
            order, and starts again if they run out.
        replicates: How many, or their numbers, such as `range(1000, 2000)`. A replicate depends
            only on its number and the seed.
        resample: Draw each replicate's rows from the design at random, with replacement.
        seed: The seed of every replicate. By default a fresh one, which the result keeps.
        progress: Whether a long run shows a progress bar.
        generator: Your own `generator(rng, size)`, in place of the true model. It returns the
            responses, or a frame or dict that has them and any covariates. It is given `params`
            and `design` if it has arguments of those names. See `on_device` for a JAX function.
        grid: True values to vary, as in `{"base:x": [0, 0.5]}`, or further arguments of the
            generator. A dict gives every combination, and a frame its rows.
        estimands: JAX functions of the parameters by name, such as
            `{"ratio": lambda params: jnp.exp(params["base", "x"])}`, which get errors by the delta
            method. A number is the true value of something that only your estimators return.
        checkpoint: A file that keeps the finished replicates. The same call resumes from it.

    Returns:
        A `StudyResult`, whose `tidy` gives each coefficient's bias, standard errors, RMSE, coverage
        and power.

    Raises:
        InputError: An argument cannot be used, an estimator's results cannot be matched to the
            terms, or the checkpoint is another study's.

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
    if generator is not None and resample:
        raise InputError("resample= does not go with a generator, which can draw its own rows.")
    family, inflation = with_links(family, inflation, link)
    keywords = {"formula": formula, "family": family, "inflation": inflation}
    keywords |= {"dispersion": dispersion, "tau": tau, "parts": parts}
    keywords |= {"offset": offset, "exposure": exposure, "trials": trials}
    keywords |= {"variance_weights": variance_weights, "censored": censored, "truncated": truncated}
    lengths, numbers = None if sizes is None else _sizes(sizes), replicate_numbers(replicates)
    file = None if checkpoint is None else Checkpoint(checkpoint)
    if seed is None and file is not None and file.earlier is not None:
        seed = file.earlier.seed
    wanted, seed = read_estimands(estimands), settle_seed(seed)
    declared = _models(models, wanted)
    given = StudyArguments(keywords, params, callers_names(), declared, wanted, numbers, seed)
    if generator is None:
        points, scenarios = model_scenarios(given, design, grid, lengths, resample=bool(resample))
    else:
        points, scenarios = generator_scenarios(given, design, grid, lengths, generator)
    plan = None if file is None else plan_of(scenarios, numbers, seed)
    if file is not None:
        file.require(plan, file.earlier)
    warn_of_learnt_terms(scenarios)

    present = functools.partial(
        StudyResult,
        seed=seed,
        grid=points.names,
        functions=tuple(name for name, each in wanted.items() if isinstance(each, Estimand)),
        sources={(*each.point, each.source.size): each.source for each in scenarios},
        plan=plan,
    )
    with progress_bar(len(declared) * len(scenarios) * len(numbers), shown=progress) as bar:
        result = run_scenarios(scenarios, numbers, present, file, bar)
    if result.notes:
        warn(" ".join(result.notes), FitWarning)
    return result
