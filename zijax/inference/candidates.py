"""Fitting every candidate family and type to the same rows."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from zijax.errors import DataWarning, InputError, suggest, warn
from zijax.families import FAMILIES
from zijax.families.base import role_of
from zijax.fitting.diagnosis import diagnose
from zijax.fitting.fit import callers_names, fit
from zijax.fitting.fitted import fit_dataset
from zijax.fitting.options import check_options
from zijax.fitting.packing import SMALL
from zijax.fitting.result import FitResult
from zijax.frames import Dataset, from_formula
from zijax.frames.columns import as_numbers
from zijax.frames.formulas import split_formula
from zijax.frames.machine import core_count
from zijax.frames.tables import Table, as_frame
from zijax.inference.ranking import CRITERIA, Ranking, distinct_labels, tabulate, warn_of_doubts
from zijax.inference.results import require_choice
from zijax.inflation.names import INFLATIONS, look_up
from zijax.models.base import Model
from zijax.models.resolve import FamilyLike, InflationLike, make_model

_TYPES = ("none", "multiplicative", "mixture", "additive", "hurdle", "tau")
_SOLVER_OPTIONS = ("penalty", "start", "starts", "max_steps")


class _Candidate(NamedTuple):
    model: Model
    formula: str
    data_options: dict[str, Any]
    solver_options: dict[str, Any]


def _attempt(function: Callable, *arguments: Any) -> Any:
    """The function's result, or the error that it or an earlier step met."""
    try:
        failures = (each for each in arguments if isinstance(each, InputError))
        return next(failures, None) or function(*arguments)
    except InputError as error:
        return error


def _models(families: Any, inflations: Any) -> dict[str, Model | InputError]:
    def modules(given: Any, known: Mapping, argument: str) -> list[Any]:
        several = np.iterable(given) and not isinstance(given, str)
        return [look_up(each, known, argument) for each in (given if several else [given])]

    pairs = [
        (family, inflation)
        for family in modules(families, FAMILIES, "family")
        for inflation in modules(inflations, INFLATIONS, "inflation")
    ]
    if not pairs:
        raise InputError("families= and inflations= each need at least one entry.")
    models = [_attempt(make_model, *pair) for pair in pairs]
    names = [
        model.name
        if isinstance(model, Model)
        else ", ".join(getattr(each, "name", type(each).__name__) for each in pair)
        for model, pair in zip(models, pairs, strict=True)
    ]
    return dict(zip(distinct_labels(names), models, strict=True))


def _abilities(model: Model) -> set[str]:
    return {*model.parts, *map(role_of, model.parts), *["trials"] * model.needs_trials}


def _tailor(model: Model, offered: set[str], formula: str, options: dict[str, Any]) -> _Candidate:
    """Leave out what is meant for other candidates. What suits none stays, and is an error."""
    foreign = offered - _abilities(model)
    if "zero" in foreign and (zero := split_formula(formula).zero):
        formula = formula[: formula.rindex(zero)].rstrip().removesuffix("|").rstrip()
    own = {
        name: {k: v for k, v in value.items() if k not in foreign}
        if isinstance(value, Mapping)
        else value
        for name, value in options.items()
        if name not in foreign
    }
    solver = {name: own.pop(name) for name in _SOLVER_OPTIONS if name in own}
    return _Candidate(model, formula, own, solver)


def _datasets(candidates: Mapping[str, Any], data: Any) -> dict[str, Dataset | InputError]:
    """Each candidate's data, on the rows that all of them can use."""
    context = callers_names()

    def build(candidate: _Candidate, **changed: Any) -> Dataset:
        options = candidate.data_options | changed
        return from_formula(candidate.model, candidate.formula, data, context=context, **options)

    def narrow(candidate: _Candidate, dataset: Dataset) -> Dataset:
        if not (lost := dataset.kept & ~common).any():
            return dataset
        # A missing weight drops a row before transforms learn, and counts it as dropped.
        given = candidate.data_options.get("weights")
        weights = Table(data)[given] if isinstance(given, str) else 1 if given is None else given
        weights = np.where(lost, np.nan, as_numbers(weights, "weights=").ravel())
        narrowed = build(candidate, weights=weights)
        return replace(narrowed, weights=None) if given is None else narrowed

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        datasets = {name: _attempt(build, each) for name, each in candidates.items()}
        for name, candidate in candidates.items():
            if isinstance(datasets[name], InputError) and isinstance(candidate, _Candidate):
                # A response can be beyond one candidate. Any other fault is raised here.
                _, base, zero = split_formula(candidate.formula)
                terms = base if zero is None else f"{base} | {zero}"
                build(candidate._replace(formula=f"~ {terms}"))
        common = np.all([each.kept for each in datasets.values() if isinstance(each, Dataset)], 0)
        datasets = {
            name: _attempt(narrow, each, datasets[name]) for name, each in candidates.items()
        }
    notes = (note for each in datasets.values() if isinstance(each, Dataset) for note in each.notes)
    for note in dict.fromkeys(notes):
        warn(note, DataWarning)
    return datasets


def _fit(candidate: _Candidate, dataset: Dataset) -> FitResult:
    options = check_options(dataset.terms, **candidate.solver_options)
    fitted = fit_dataset(candidate.model, dataset, options)
    return FitResult(fitted, diagnose(fitted), candidate.formula)


def rank(
    formula: str,
    data: Any,
    *,
    families: FamilyLike | Sequence[FamilyLike] = ("poisson", "negbin"),
    inflations: InflationLike | Sequence[InflationLike] = _TYPES,
    criterion: str = "aic",
    **options: Any,
) -> Ranking:
    """Fit every pair of a family and a type to the same rows, and rank them.

    Args:
        formula: As for `fit`. A candidate with no zero part ignores the terms after `|`.
        data: As for `fit`. A row with a gap that matters to any candidate is dropped from all.
        families: Names or modules.
        inflations: Names or modules.
        criterion: `"aic"` or `"bic"`, which sets the order and the weights.
        **options: The other arguments of `fit`. One such as `dispersion=` goes to the candidates
            that have that part.

    A candidate that cannot be fitted is listed last, with its status and the reason.
    """
    require_choice(criterion, CRITERIA, "criterion")
    split_formula(formula)
    known = inspect.signature(fit).parameters.keys() - {"formula", "data", "family", "inflation"}
    for name in options.keys() - known:
        choices = sorted({*known, "families", "inflations", "criterion"})
        raise InputError(f"rank has no argument {name}=. {suggest(name, choices)}")
    models = _models(families, inflations)
    offered = {
        k for model in models.values() if isinstance(model, Model) for k in _abilities(model)
    }
    candidates = {k: _attempt(_tailor, m, offered, formula, options) for k, m in models.items()}
    datasets = _datasets(candidates, data if isinstance(data, Mapping) else as_frame(data))

    # Small fits are nearly all compilation, which threads share. Large ones use every core already.
    rows = max(
        (len(each.kept) for each in datasets.values() if isinstance(each, Dataset)), default=0
    )
    with ThreadPoolExecutor(min(core_count(), 4) if rows <= SMALL.capacity else 1) as pool:
        fits = list(pool.map(lambda k: _attempt(_fit, candidates[k], datasets[k]), candidates))
    ranking = tabulate(dict(zip(candidates, fits, strict=True)), criterion)
    return warn_of_doubts(ranking, about_best=True)
