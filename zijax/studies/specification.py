"""The true and the fitted models of a study, checked against its design."""

import hashlib
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from zijax.engine.arguments import abilities, by_part
from zijax.errors import InputError, require_choice, suggest
from zijax.families import FAMILIES, Poisson, PseudoPoisson
from zijax.families.base import role_of
from zijax.frames import Dataset, from_formula
from zijax.frames.censoring import require_recordable
from zijax.frames.formulas import split_formula
from zijax.frames.groups import structure_of
from zijax.frames.rows import RowError
from zijax.inflation.names import INFLATIONS, look_up
from zijax.models.base import Model
from zijax.models.limited import limits_in, refuse_flags, refuse_limits
from zijax.models.pseudo import require_likelihood
from zijax.running.packing import dataset_spreads, scale_spreads
from zijax.running.rowwise import over_rows
from zijax.running.smooth_penalties import is_smoothed
from zijax.running.specification import (
    OPTION_KEYWORDS,
    ROW_KEYWORDS,
    Arguments,
    Options,
    check_options,
)
from zijax.studies.effects import named_variances, true_variances, variance_targets
from zijax.studies.firth import require_summed
from zijax.studies.simulation import Truth, mean_of
from zijax.studies.targets import carried_over

_DATA_KEYS = ("dispersion", "tau", "parts", *(key for key in ROW_KEYWORDS if key != "weights"))
_KEYS = ("formula", "family", "inflation", "link", *_DATA_KEYS, *OPTION_KEYWORDS)
_KEYS += ("weights", "correction", "truth", "estimator", "terms", "estimands")
_CORRECTIONS = {"cox_snell": "The Cox–Snell correction", "firth": "Firth's method"}


class Generator(NamedTuple):
    """The true model."""

    model: Model
    dataset: Dataset
    coefficients: dict[str, np.ndarray]
    variances: np.ndarray
    """The standard deviations and correlations of any group terms."""
    keywords: Mapping[str, Any]
    missing: str = "raise"
    """Ours cannot draw a response for a row with a missing value. The user's generator can."""

    @property
    def parameters(self) -> np.ndarray:
        """The coefficients, and then the variances."""
        return np.concatenate([*self.coefficients.values(), self.variances])


class Candidate(NamedTuple):
    """A model to fit to every replicate."""

    model: Model
    dataset: Dataset
    options: Options
    weigh: Callable | None
    correction: str | None
    truth: np.ndarray
    """What each parameter is compared with, or NaN."""
    aliased: dict[str, np.ndarray]
    """Flags for each part's terms that are aliased in the whole design."""


def _dataset(
    model: Model, keywords: Mapping[str, Any], design: Any, context: Any, missing: str = "raise"
) -> Dataset:
    formula = split_formula(keywords["formula"])
    text = f"~ {formula.base}" + ("" if formula.zero is None else f" | {formula.zero}")
    given: Any = {key: keywords.get(key) for key in (*_DATA_KEYS, "weights")}
    given |= {"missing": missing, "context": context, "with_groups": True}
    try:
        dataset = from_formula(model, text, design, **given)
    except RowError as error:
        advice = "missing='drop' leaves out such rows.", "Drop such rows from the design."
        raise RowError(str(error).replace(*advice)) from error.__cause__
    if dataset.weightless:
        raise InputError("The weights of a study must be positive.")
    return dataset


def _coefficients(values: Any, dataset: Dataset, argument: str) -> dict[str, np.ndarray]:
    """Coefficients by part. They are given as a start is."""
    try:
        given = check_options(dataset.terms, dataset.groups, start=values).start
    except InputError as error:
        raise InputError(str(error).replace("start=", argument)) from None
    return {part: each for part, each in given.items() if part in dataset.terms}


def true_model(keywords: Mapping[str, Any], params: Any, design: Any, context: Any) -> Generator:
    """Check the true model."""
    model = Arguments.among(keywords).model
    require_likelihood(model, "A study")
    refuse_flags(model, "A study's true model")
    dataset = _dataset(model, keywords, design, context)
    given = _coefficients(params, dataset, "params=")
    for part, terms in dataset.terms.items():
        if terms and part not in given:
            raise InputError(
                f"params= needs the {part!r} part, whose terms are {', '.join(terms)}."
            )
    coefficients = {part: given.get(part, np.empty(0)) for part in model.parts}
    return Generator(model, dataset, coefficients, true_variances(params, dataset.groups), keywords)


def _inherited(model: Model, true: Mapping[str, Any]) -> dict[str, Any]:
    """The true model's keywords, less those for parts that this model lacks."""
    has = abilities(model)
    keywords = {
        k: v for k, v in true.items() if k in has or k not in ("dispersion", "tau", "trials")
    }
    if "dispersion" not in has:
        keywords.pop("variance_weights", None)
    for key in ("parts", "offset"):
        if isinstance(keywords[key], Mapping):
            keywords[key] = {part: value for part, value in keywords[key].items() if part in has}
    if "zero" not in has:
        keywords["formula"] = f"~ {split_formula(true['formula']).base}"
    return keywords


def _same_link(first: Any, second: Any) -> bool:
    """Whether the `base` predictors are on one scale: equal values give equal base means."""

    def means(family: Any) -> np.ndarray:
        family = Poisson() if isinstance(family, PseudoPoisson) else family
        at = {part: np.array([0.5, 1.5]) * (role_of(part) == "base") for part in family.parts}
        return over_rows(mean_of, family, rows=at | {"trials": np.ones(2)})

    return np.allclose(means(first), means(second))


def _stated(truth: Any, dataset: Dataset, argument: str = "truth") -> dict[str, np.ndarray]:
    """Some true values by part, with NaN for the terms that they do not name."""
    stated, terms = _coefficients(truth, dataset, argument), dataset.terms
    if not isinstance(truth, Mapping):
        truth = {part: truth[part] for part in stated}
    for part, given in by_part(truth, list(terms), argument).items():
        labelled = isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)
        if part in stated and (labelled or isinstance(given, Mapping)):
            named = np.isfinite(np.array([given.get(name) for name in terms[part]], float))
            stated[part] = np.where(named, stated[part], np.nan)
    return stated


def stated_model(keywords: Mapping[str, Any], params: Any, design: Any, context: Any) -> Generator:
    """The model in whose terms the user states a generator's truth. What is not stated is NaN."""
    model = Arguments.among(keywords).model
    dataset = _dataset(model, keywords, design, context, "drop")
    given = _stated(params, dataset, "params=")
    coefficients = {k: given.get(k, np.full(width, np.nan)) for k, width in dataset.widths.items()}
    variances = named_variances(params, dataset.groups)
    return Generator(model, dataset, coefficients, variances, keywords, "drop")


def _in_common_rows(true: Dataset, fitted: Dataset) -> tuple[Dataset, Dataset]:
    """Each has dropped the rows in which a column that it reads is missing."""
    if np.array_equal(true.kept, fitted.kept):
        return true, fitted
    common = true.kept & fitted.kept
    return true.take(np.flatnonzero(common[true.kept])), fitted.take(
        np.flatnonzero(common[fitted.kept])
    )


def _targets(
    generator: Generator, dataset: Dataset, aliased: Mapping[str, np.ndarray], keywords: Mapping
) -> np.ndarray:
    """The true value of each parameter whose part means the same in both models."""
    families, types = (
        [look_up(each[key], known, key) for each in (keywords, generator.keywords)]
        for key, known in (("family", FAMILIES), ("inflation", INFLATIONS))
    )
    same_family, same_type = eqx.tree_equal(*families), eqx.tree_equal(*types)
    same_base = same_family or _same_link(*families)
    stated = _stated(keywords["truth"], dataset) if "truth" in keywords else {}
    targets, alike = [], set()
    true, fitted = _in_common_rows(generator.dataset, dataset)
    for part, names in dataset.terms.items():
        role = role_of(part)
        comparable = same_type if role in ("zero", "tau") else same_family
        if role == "base":
            comparable = same_base
        values = np.full(len(names), np.nan)
        if comparable and part in generator.coefficients:
            alike.add(part)
            beta = generator.coefficients[part]
            values = carried_over(true, beta, fitted, part, aliased[part])
        given = stated.get(part, values)
        targets.extend(np.where(np.isnan(given), values, given))
    values = variance_targets(generator.dataset.groups, generator.variances, dataset.groups, alike)
    given = named_variances(keywords["truth"], dataset.groups) if "truth" in keywords else values
    return np.array([*targets, *np.where(np.isnan(given), values, given)], float)


def fitted_model(
    generator: Generator, changes: Any, design: Any, context: Any, *, by_user: bool = False
) -> Candidate:
    """Check a fitted model, which is given as its differences from the true one.

    If the user's estimator fits it, it serves only to name the terms and their true values.
    """
    if "l1" in changes:
        raise InputError("A study takes no l1=. Give it an estimator that calls fit on the data.")
    for key in changes.keys() - set(_KEYS):
        raise InputError(f"There is no keyword {key!r}. {suggest(key, _KEYS)}")
    family, inflation, model, *_ = Arguments.among({**generator.keywords, **changes})
    if not by_user:
        require_likelihood(model, "A study", 'Add an "estimator" that calls fit on the data.')
    if model.event_shape != generator.model.event_shape:
        raise InputError("It must have as many responses as the true model.")
    keywords = _inherited(model, generator.keywords) | dict(changes)
    keywords |= {"family": family, "inflation": inflation}
    weigh = keywords.pop("weights") if callable(keywords.get("weights")) else None
    dataset = _dataset(model, keywords, design, context, generator.missing)
    if not by_user:
        require_recordable(model, limits_in(dataset.offsets))
    complete = dataset.usable & generator.dataset.usable
    if not np.array_equal(dataset.kept[complete], generator.dataset.kept[complete]):
        raise InputError(
            "Its exposure must be 0 in the same rows as the true model's, and no others."
        )
    given = {k: changes[k] for k in OPTION_KEYWORDS if k in changes}
    options = check_options(dataset.terms, dataset.groups, dataset.recipe, **given)
    if (correction := keywords.get("correction")) is not None:
        require_choice(correction, _CORRECTIONS, "correction")
        subject = _CORRECTIONS[correction]
        refuse_limits(model, subject)
        if options.penalised or is_smoothed(dataset) or "weights" in changes:
            raise InputError(f"{subject} does not hold with a penalty or with weights.")
        if dataset.groups:
            raise InputError(
                f"{subject} takes the rows as independent, so it does not hold with group terms."
            )
        if correction == "firth":
            require_summed(model)
    scalings = scale_spreads(dataset_spreads(dataset), options.penalty)
    aliased = {part: each.aliased for part, each in scalings.items()}
    truth = _targets(generator, dataset, aliased, keywords)
    return Candidate(model, dataset, options, weigh, correction, truth, aliased)


def _without_addresses(text: str) -> bytes:
    return re.sub(" at 0x[0-9a-fA-F]+", "", text).encode()


def digest(subject: Any, *settings: Any) -> str:
    """Of a model or a text, and some pytrees. A function is known by its name."""
    # Static fields, such as the inflated values, and the keys of dicts are not among the leaves.
    found = hashlib.sha256(_without_addresses(f"{subject!r} {jax.tree.structure(settings)}"))
    for leaf in jax.tree.leaves((subject, settings)):
        if isinstance(leaf, np.ndarray | jax.Array):
            # Single precision forgives the last digits, in which two machines may differ.
            found.update(np.asarray(leaf, np.float32).tobytes())
        else:
            text = leaf.to_dict() if isinstance(leaf, pd.Series) else leaf
            found.update(_without_addresses(getattr(leaf, "__name__", str(text))))
    return found.hexdigest()


def fingerprint(truth: Truth, candidate: Candidate) -> tuple[str, str]:
    """Digests of where the replicates come from, and of how they are fitted."""
    model, dataset, options, weigh, correction, targets, _ = candidate
    others = [weigh, "firth" if correction == "firth" else bool(correction), targets]
    arrays = (dataset.designs, dataset.offsets, dataset.weights, dataset.trials)
    # What a study does not use stays out of its digests, which saved studies have to match.
    source = truth[1:-1] if truth.effects is None else (*truth[1:-1], tuple(truth.effects))
    unused = {"l1", "in_float32"} | (set() if dataset.groups else {"quadrature"})
    settings = {k: v for k, v in vars(options).items() if k not in unused}
    if dataset.groups:
        effects = [(each.codes, each.values) for each in dataset.groups]
        others += [effects, tuple(structure_of(dataset.groups))]
    return digest(truth.model, *source), digest(model, arrays, settings, others)
