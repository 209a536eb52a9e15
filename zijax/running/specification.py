"""What is to be fitted, checked once for every way of fitting it."""

import dataclasses
import functools
import itertools
import math
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from zijax.engine.arguments import by_part, check_effort, check_length, ridge_weights
from zijax.engine.climb import MAX_STEPS
from zijax.engine.mixed.quadrature import check_quadrature
from zijax.engine.tolerances import FIRST_DEVIATION
from zijax.engine.totals import VARIANCES
from zijax.errors import InputError, suggest
from zijax.frames.censoring import limit_arguments
from zijax.frames.dataset import Dataset, Recipe
from zijax.frames.formula_data import from_formula
from zijax.frames.groups import Grouping, structure_of, variance_terms
from zijax.frames.responses import NO_RESPONSE
from zijax.frames.spellings import part_names
from zijax.frames.tables import Frame
from zijax.models.base import Model
from zijax.models.limited import unlimited, with_limits
from zijax.models.pseudo import require_likelihood
from zijax.models.resolve import FamilyLike, InflationLike, make_model, with_links
from zijax.running.smooth_penalties import is_smoothed

Terms = Mapping[str, tuple[str, ...]]
Penalty = float | Mapping[str, float | ArrayLike | Mapping[str, float]] | None
Start = pd.Series | Mapping[str, ArrayLike | Mapping[str, float]] | None
_Function = TypeVar("_Function", bound=Callable[..., Any])

ROW_KEYWORDS = (
    "weights",
    "offset",
    "exposure",
    "trials",
    "variance_weights",
    "censored",
    "truncated",
)
DATA_KEYWORDS = ("dispersion", "tau", "parts", *ROW_KEYWORDS, "missing")
OPTION_KEYWORDS = ("penalty", "start", "starts", "max_steps", "quadrature")
SINGLE_FIT_KEYWORDS = (*OPTION_KEYWORDS, "l1")
"""The options of one fit in memory. Only `fit_in_memory` applies a lasso."""


@dataclass(frozen=True, eq=False)
class Options:
    """How to fit, with a float64 array for each part that has a value."""

    penalty: dict[str, np.ndarray]
    """A scalar spares the intercept; a vector has one weight for each term."""
    start: dict[str, np.ndarray]
    """Any standard deviations and correlations are under `VARIANCES`."""
    starts: int | None = None
    max_steps: int = MAX_STEPS
    quadrature: int | str = "auto"
    l1: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """The lasso's weights, in the form of `penalty`. It is empty if they are all 0."""
    in_float32: bool = False
    """Whether a batch's passes run in float32 where they can. It is not saved."""

    @property
    def has_ridge(self) -> bool:
        """Whether any coefficient has a ridge weight."""
        return any(weights.any() for weights in self.penalty.values())

    @property
    def penalised(self) -> bool:
        """Whether any coefficient has a ridge or a lasso weight."""
        return self.has_ridge or bool(self.l1)

    def fewest_rows(self, model: Model, width: int) -> float:
        """The observations that `width` coefficients need. A penalty can make up for any lack."""
        return 0.0 if self.penalised else width / math.prod(model.event_shape)


def _by_column(
    named: Mapping[str, Any], columns: tuple[str, ...], recipe: Recipe, part: str
) -> dict[str, Any]:
    """The values, with a formula term's given to each of its columns that has none of its own."""
    names = part_names(list(zip(itertools.count(), columns, recipe.column_terms[part])))
    terms = [name for name in named if name in names and name not in columns]
    shared = {columns[place]: named[term] for term in terms for place in names[term]}
    return shared | {name: value for name, value in named.items() if name not in terms}


def _numbers(
    value: Any, terms: tuple[str, ...], argument: str, part: str, recipe: Recipe | None = None
) -> np.ndarray:
    """A scalar, or a vector in the order of the terms. Named values leave the others at 0.

    With a `recipe`, the name of a formula's term stands for all its columns.
    """
    if isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex):
        value = value.to_dict()
    if isinstance(value, Mapping):
        if recipe is not None and value.keys() - set(terms):
            value = _by_column(value, terms, recipe, part)
        for name in value.keys() - set(terms):
            raise InputError(f"{argument} names {name!r} in {part!r}. {suggest(name, terms)}")
        value = [value.get(term, 0) for term in terms]
    try:
        array = np.asarray(value, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{argument} for {part!r} must be numeric, not {value!r}.") from None
    if array.ndim:
        check_length(array, len(terms), argument, part)
    return array


def _starting_variances(
    start: Mapping[str, Any], groups: Sequence[Grouping]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The start less the variance parameters that it names, and those. The rest get defaults."""
    start, structure, named = dict(start), structure_of(groups), {}
    for place, (part, term) in enumerate(variance_terms(groups)):
        if isinstance(own := start.get(part), Mapping | pd.Series) and term in own:
            named[place] = float(_numbers(own[term], (term,), "start=", part))
            start[part] = {name: value for name, value in own.items() if name != term} or None
            low, high = (0, np.finfo(float).max) if place < structure.size else (-1, 1)
            if not low <= named[place] <= high:
                raise InputError(f"start= gives {term!r} the impossible value {named[place]}.")
    if not named:
        return start, {}
    defaults = [FIRST_DEVIATION] * structure.size + [0.0] * len(structure.pairs)
    return start, {VARIANCES: np.array([named.get(*each) for each in enumerate(defaults)])}


def _starts_by_part(start: Any, terms: Terms, groups: Sequence[Grouping]) -> dict[str, np.ndarray]:
    if isinstance(start, pd.Series) and start.index.nlevels == 2:
        # The `params` of an earlier fit, in which aliased terms are NaN.
        filled = start.fillna(0)
        start = {part: filled.xs(part) for part in filled.index.unique(0)}
    if not isinstance(start, Mapping):
        raise InputError('start= takes a fit\'s params, or a mapping such as {"base": [0, 1]}.')
    start, vectors = _starting_variances(start, groups)
    for part, value in by_part(start, list(terms), "start=").items():
        vectors[part] = np.atleast_1d(_numbers(value, terms[part], "start=", part))
        check_length(vectors[part], len(terms[part]), "start=", part)
        if not np.isfinite(vectors[part]).all():
            raise InputError(f"start= for {part!r} has a value that is not finite.")
    return vectors


def _penalty_weights(
    given: Penalty, terms: Terms, argument: str, recipe: Recipe | None
) -> dict[str, np.ndarray]:
    found = {
        part: _numbers(value, terms[part], argument, part, recipe)
        for part, value in ridge_weights(given, list(terms), argument).items()
    }
    for part, weights in found.items():
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError(f"{argument} for {part!r} must be finite and not negative.")
    return found


def check_options(
    terms: Terms,
    groups: Sequence[Grouping] = (),
    recipe: Recipe | None = None,
    *,
    penalty: Penalty = None,
    l1: Penalty = None,
    start: Start = None,
    starts: int | None = None,
    max_steps: int = MAX_STEPS,
    quadrature: int | str = "auto",
) -> Options:
    """Check a user's options against the terms of each part, and any group terms."""
    check_effort(starts, max_steps)
    check_quadrature(structure_of(groups) if groups else None, quadrature)
    ridge = _penalty_weights(penalty, terms, "penalty=", recipe)
    lasso = _penalty_weights(l1, terms, "l1=", recipe)
    lasso = lasso if any(weights.any() for weights in lasso.values()) else {}
    nodes = quadrature if isinstance(quadrature, str) else int(quadrature)
    vectors = {} if start is None else _starts_by_part(start, terms, groups)
    return Options(ridge, vectors, starts, max_steps, nodes, lasso)


def checked_dtype(dtype: DTypeLike) -> np.dtype:
    """The precision that `dtype=` asks for, by its name or as a NumPy or JAX type."""
    try:
        # NumPy would read None as float64, and a number or an array by its own dtype.
        found = np.dtype(dtype) if isinstance(dtype, str | type | np.dtype) else None
    except (TypeError, ValueError, SyntaxError):
        found = None
    if found is None or found not in (np.dtype(np.float64), np.dtype(np.float32)):
        raise InputError(f'dtype= must be "float64" or "float32", not {dtype!r}.')
    return found


def takes_no_lasso(instead: str) -> Callable[[_Function], _Function]:
    """For a function that has the other options of `fit`: it answers `l1=` with some advice."""

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            if "l1" in keywords:
                raise InputError(f"{function.__name__} takes no l1=. {instead}")
            return function(*arguments, **keywords)

        return cast(_Function, checked)

    return decorate


def _refuse_beside_lasso(dataset: Dataset) -> None:
    if is_smoothed(dataset):
        raise InputError(
            "l1= cannot go with a smooth or a learned type, whose penalty is itself estimated. Use "
            "a fixed basis, such as cr(x, df=5), or a named type."
        )


def _require_likelihood_if_needed(model: Model, dataset: Dataset, options: Options) -> None:
    """Refuse the terms and options that a pseudo-likelihood cannot serve."""
    own = unlimited(model)
    if own is not model:
        require_likelihood(own, "Censoring or truncation")
    if dataset.groups:
        advice = "Use fixed effects, as in C(g), and with_covariance(fit, cluster=...)."
        require_likelihood(own, "A group term", advice)
    if is_smoothed(dataset):
        require_likelihood(own, "Choosing a smoothness", "Use a fixed basis, such as cr(x, df=5).")
    if options.l1:
        require_likelihood(own, "The lasso", "penalty= gives a ridge.")


@dataclass(frozen=True, eq=False)
class Specification:
    """A model, its data and its options. `Arguments.specify` makes one from a user's call."""

    model: Model
    dataset: Dataset
    options: Options
    formula: str | None = None
    family: FamilyLike | None = None
    inflation: InflationLike | None = None
    """These two are the user's, with any `link=`. A fit that no user sees has neither."""

    def specification(self) -> dict[str, Any]:
        """These fields by name, for a class that extends this one with what a fit found."""
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(Specification)}


def callers_names() -> Mapping[str, Any]:
    """The names that the nearest code outside zijax can see, for a formula to use."""
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").split(".")[0] == "zijax":
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class Arguments(NamedTuple):
    """The keywords that the ways of fitting share, sorted by what checks them."""

    family: FamilyLike
    inflation: InflationLike
    model: Model
    data: dict[str, Any]
    options: dict[str, Any]

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> "Arguments":
        """Those that are among a function's `locals()`."""
        data, options = (
            {name: given[name] for name in names if name in given}
            for names in (DATA_KEYWORDS, SINGLE_FIT_KEYWORDS)
        )
        family, inflation = with_links(given["family"], given["inflation"], given.get("link"))
        limits = limit_arguments(given.get("censored"), given.get("truncated"))
        model = with_limits(make_model(family, inflation), limits)
        check_effort(options.get("starts"), options.get("max_steps", MAX_STEPS))
        return cls(family, inflation, model, data, options)

    @property
    def allows_wide(self) -> bool:
        """Whether a fit in memory could keep a wide design sparse."""
        return self.options.get("l1") is None

    def read(self, formula: str, frame: Frame, **changed: Any) -> Dataset:
        """The dataset of a formula, which sees the caller's names."""
        keywords = self.data | changed
        return from_formula(self.model, formula, frame, context=callers_names(), **keywords)

    def describe(self, dataset: Dataset, formula: str | None) -> Specification:
        """The specification of a batch, in which too few rows make only that fit invalid."""
        options = check_options(dataset.terms, dataset.groups, dataset.recipe, **self.options)
        if options.l1:
            _refuse_beside_lasso(dataset)
        # Arrays that come as a dict, as a stream's may, can bring limits of their own.
        model = with_limits(self.model, dataset.recipe.extras.arguments)
        _require_likelihood_if_needed(model, dataset, options)
        return Specification(model, dataset, options, formula, self.family, self.inflation)

    def specify(
        self, dataset: Dataset, formula: str | None, *, has_priors: bool = False
    ) -> Specification:
        """The specification of one fit, if the data are enough for it."""
        if not dataset.responses:
            raise InputError(NO_RESPONSE)
        if has_priors:
            require_likelihood(self.model, "A posterior")
        specification, rows = self.describe(dataset, formula), max(dataset.size, dataset.nobs)
        if not has_priors and rows < specification.options.fewest_rows(self.model, dataset.width):
            raise InputError(
                f"The model has {dataset.width} coefficients, and the data only "
                f"{rows * math.prod(self.model.event_shape):g} observations. Use fewer terms, or "
                "set a penalty."
            )
        return specification
