"""Ranking fits by AIC, BIC or cross-validation: existing ones, or each family and type."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zijax.engine.arguments import abilities
from zijax.engine.status import reached_maximum
from zijax.errors import DataWarning, FitWarning, InputError, require_choice, suggest, warn, warned
from zijax.families import FAMILIES
from zijax.frames import Dataset
from zijax.frames.columns import as_numbers
from zijax.frames.formulas import split_formula
from zijax.frames.tables import Frame, Table, as_frame
from zijax.inference.group_nesting import integration_doubt
from zijax.inference.held_out import CrossValidation, cross_validation, thread_count
from zijax.inference.nesting import require_same_rows
from zijax.inference.results import covariance_of, refuse_sampling_weights, require_result
from zijax.inflation.names import INFLATIONS, look_up
from zijax.models.resolve import FamilyLike, InflationLike
from zijax.results.base import Result
from zijax.results.diagnosis import diagnose
from zijax.results.fit_result import FitResult
from zijax.results.in_memory import fit_in_memory
from zijax.results.seeds import Seed
from zijax.results.summary import Summary
from zijax.running.specification import DATA_KEYWORDS, SINGLE_FIT_KEYWORDS, Arguments
from zijax.running.threads import ThreadPool

CRITERIA = ("aic", "bic")

_FOLDS = 10
_TYPES = ("none", "multiplicative", "mixture", "additive", "hurdle", "tau")


@dataclass(frozen=True, eq=False, repr=False)
class Ranking(Result):
    """Candidate models, best first, as `rank` and `compare` return them. It prints as a table.

    Attributes:
        table: A frame indexed by `model`. Its columns are `llf`, `n_params`, `aic` and `bic`;
            `delta_aic` and `delta_bic`, their excess Δ over the least; `weight`, which is exp(−Δ/2)
            scaled to add up to 1; `status`; and `note`, which holds the fit's doubts. Under
            `criterion="cv"` it also has `cv`, `delta_cv` and `delta_cv_std_error`.
        fits: The fits under the table's labels. A candidate that could not be fitted has none.
        best: The fit at the top of the table.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> ranking = zj.inference.compare([zj.fit("y ~ x", data), fit])
        >>> list(ranking.fits), ranking.best is fit
        (['poisson, mixture', 'poisson, multiplicative'], True)
    """

    table: pd.DataFrame
    fits: Mapping[str, FitResult]

    @property
    def best(self) -> FitResult:
        """The fit at the top of the table."""
        return self.fits[self.table.index[0]]

    def _summary(self) -> Summary:
        notes = [f"{name}: {note}" for name, note in self.table["note"].items() if len(note)]
        return Summary("Candidates, best first", {}, [self.table.drop(columns="note")], notes)


def distinct_labels(names: Iterable[str]) -> list[str]:
    """The names, with a number after each repeat."""
    names = list(names)
    repeats = [names[:position].count(name) for position, name in enumerate(names)]
    return [f"{name} ({k + 1})" if k else name for name, k in zip(names, repeats, strict=True)]


def _row(outcome: FitResult | InputError) -> dict[str, float | str]:
    scores: dict[str, float] = dict.fromkeys(("llf", "n_params", *CRITERIA), np.nan)
    if isinstance(outcome, InputError):
        return {**scores, "status": "failed", "note": str(outcome)}
    if reached_maximum(outcome.status):
        scores = {name: getattr(outcome, name) for name in scores}
    return {**scores, "status": outcome.status.value, "note": " ".join(outcome._notes)}


def _with_cross_validation(table: pd.DataFrame, found: CrossValidation) -> None:
    scores = pd.Series(found.deviances).reindex(table.index)
    table.insert(6, "cv", scores)
    table.insert(7, "delta_cv", scores - scores.min())
    table.insert(8, "delta_cv_std_error", pd.Series(found.errors).reindex(table.index))
    table["note"] = [
        f"{note} {found.notes.get(str(k), '')}".strip() for k, note in table["note"].items()
    ]


def ranked(
    outcomes: Mapping[str, FitResult | InputError],
    criterion: str,
    folds: Any,
    seed: Seed,
    *,
    about_best: bool,
) -> Ranking:
    """Rank fits to the same rows. Those that failed or stopped short come last, unscored."""
    fits = {name: each for name, each in outcomes.items() if isinstance(each, FitResult)}
    for each in fits.values():
        refuse_sampling_weights(
            each, "Ranking by cross-validation" if criterion == "cv" else "Ranking by AIC or BIC"
        )
    finished = {name: each._fitted for name, each in fits.items() if reached_maximum(each.status)}
    for other in list(finished.values())[1:]:
        require_same_rows(next(iter(finished.values())), other)
    table = pd.DataFrame(list(map(_row, outcomes.values())), pd.Index(list(outcomes), name="model"))
    if not finished:
        raise InputError(f"No candidate could be fitted. {table.index[0]}: {table['note'].iloc[0]}")
    for position, name in enumerate(CRITERIA, 4):
        table.insert(position, f"delta_{name}", table[name] - table[name].min())
    doubts = []
    if criterion == "cv":
        clusters = [codes for name in finished for codes in covariance_of(fits[name]).clusters]
        _with_cross_validation(table, found := cross_validation(finished, folds, seed, clusters))
        doubts += filter(None, [found.doubt])
    support = np.exp(-table[f"delta_{criterion}"] / 2)
    table.insert(table.shape[1] - 2, "weight", support / support.sum())
    # Between equal scores, a fit with nothing to doubt comes first.
    order = np.lexsort((table["note"] != "", table[f"delta_{criterion}"].round(4)))
    table = table.iloc[order]
    ranking = Ranking(table, {name: fits[name] for name in table.index if name in fits})
    _warn_of_doubts(ranking, criterion, doubts, about_best=about_best)
    return ranking


def _warn_of_doubts(
    ranking: Ranking, criterion: str, doubts: list[str], *, about_best: bool
) -> None:
    """Warn once if the ranking leaves a candidate out, or if the winner has a doubt of its own."""
    table = ranking.table
    if len(unscored := table.index[table[criterion].isna().to_numpy()]):
        doubts.append(f"These candidates are not ranked (see their notes): {'; '.join(unscored)}.")
    scored = [fit._fitted for fit in ranking.fits.values() if reached_maximum(fit.status)]
    if doubt := integration_doubt(scored):
        doubts.append(doubt)
    if about_best and (note := table["note"].iloc[0]):
        doubts.append(f"The best candidate ({table.index[0]}) is doubtful. {note}")
    if doubts:
        warn(" ".join(doubts), FitWarning)


def _check_criterion(criterion: str, folds: Any, seed: Seed) -> None:
    require_choice(criterion, (*CRITERIA, "cv"), "criterion")
    if criterion != "cv" and not (seed is None and isinstance(folds, int) and folds == _FOLDS):
        raise InputError('folds= and seed= go with criterion="cv".')


def compare(
    fits: Sequence[FitResult] | Mapping[str, FitResult],
    *,
    criterion: str = "aic",
    folds: int | str | ArrayLike = _FOLDS,
    seed: Seed = None,
) -> Ranking:
    """Rank existing fits to the same rows by AIC, BIC or cross-validation.

    With ℓ the log-likelihood, k coefficients and n observations,

        AIC = 2k − 2ℓ        BIC = k log n − 2ℓ        weight ∝ exp(−Δ/2)

    where Δ is a criterion's excess over the least. A fit that stopped short of a maximum comes
    last, with no score and a `FitWarning`. With group terms ℓ has the effects integrated out, and k
    includes the standard deviations and correlations. For `"cv"`, see `rank`.

    Args:
        fits: Results of `fit` or `fit_arrays`, as a list or by name.
        criterion: `"aic"`, `"bic"` or `"cv"`, which sets the order and the weights.
        folds: For `"cv"`, the number of random folds. Or each row's own, as a column's name or an
            array. A level of a group term stays within one fold, as does a cluster of
            `with_covariance`.
        seed: Fixes the random folds: an integer, a NumPy generator or a JAX key.

    Returns:
        A `Ranking`, with the `table`, the `fits` and the `best` of them.

    Raises:
        InputError: The fits do not all have the same rows, responses and weights; one has a density
            where another has a probability; or one has sampling weights.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> constant = zj.fit("y ~ 1", data, inflation="mixture")
        >>> ranking = zj.inference.compare({"constant": constant, "x": fit}, criterion="bic")
        >>> ranking.table["delta_bic"].round(1).to_dict()
        {'x': 0.0, 'constant': 235.1}
    """
    _check_criterion(criterion, folds, seed)
    if not (isinstance(fits, Sequence | Mapping) and fits):
        raise InputError("compare takes a list of fits, or a dict of them by name.")
    results = list(fits.values() if isinstance(fits, Mapping) else fits)
    for each in results:
        require_result(each)
    names = map(str, fits) if isinstance(fits, Mapping) else (r._fitted.model.name for r in results)
    outcomes = dict(zip(distinct_labels(names), results, strict=True))
    return ranked(outcomes, criterion, folds, seed, about_best=False)


class _Contender(NamedTuple):
    arguments: Arguments
    formula: str


def _attempt(function: Callable, *arguments: Any) -> Any:
    """The function's result, or the error that it or an earlier step met."""
    try:
        failures = (each for each in arguments if isinstance(each, InputError))
        return next(failures, None) or function(*arguments)
    except InputError as error:
        return error


def _linked(bare: Arguments, link: Any) -> Arguments:
    """The candidate with the links that are asked of the parts that it has."""
    if isinstance(link, Mapping):
        link = {part: name for part, name in link.items() if part in abilities(bare.model)} or link
    return Arguments.among({"family": bare.family, "inflation": bare.inflation, "link": link})


def _models(families: Any, inflations: Any, link: Any) -> dict[str, Arguments | InputError]:
    def listed(given: Any, known: Mapping, argument: str) -> list[tuple[Any, str]]:
        several = np.iterable(given) and not isinstance(given, str)
        modules = [(k, look_up(k, known, argument)) for k in (given if several else [given])]
        return [(k, getattr(module, "name", type(module).__name__)) for k, module in modules]

    pairs = list(
        itertools.product(
            listed(families, FAMILIES, "family"), listed(inflations, INFLATIONS, "inflation")
        )
    )
    if not pairs:
        raise InputError("families= and inflations= each need at least one entry.")
    models = [_attempt(Arguments.among, {"family": a, "inflation": b}) for (a, _), (b, _) in pairs]
    linked = [_attempt(_linked, each, link) for each in models]
    refusals = [each for each in linked if isinstance(each, InputError)]
    if link is not None and len(refusals) == len(linked):
        raise refusals[0]
    # A candidate that has no choice of link stays as it is, and its name shows no link.
    models = [a if isinstance(b, InputError) else b for a, b in zip(models, linked, strict=True)]
    names = [
        each.model.name if isinstance(each, Arguments) else f"{family}, {inflation}"
        for each, ((_, family), (_, inflation)) in zip(models, pairs, strict=True)
    ]
    return dict(zip(distinct_labels(names), models, strict=True))


def _tailor(
    bare: Arguments, offered: set[str], formula: str, options: dict[str, Any]
) -> _Contender:
    """Leave out what is meant for other candidates. What suits none stays, and is an error."""
    foreign = offered - abilities(bare.model)
    foreign |= {"variance_weights"} if "dispersion" in foreign else set()
    if "zero" in foreign and (zero := split_formula(formula).zero):
        formula = formula[: formula.rindex(zero)].rstrip().removesuffix("|").rstrip()
    own = {
        name: {k: v for k, v in value.items() if k not in foreign}
        if isinstance(value, Mapping)
        else value
        for name, value in options.items()
        if name not in foreign
    }
    own |= {"family": bare.family, "inflation": bare.inflation}
    return _Contender(Arguments.among(own), formula)


def _datasets(candidates: Mapping[str, Any], data: Any) -> dict[str, Dataset | InputError]:
    """Each candidate's data, on the rows that all of them can use."""

    def build(candidate: _Contender, **changed: Any) -> Dataset:
        arguments, formula = candidate
        return arguments.read(
            formula, data, with_groups=True, wide=arguments.allows_wide, **changed
        )

    def narrow(candidate: _Contender, dataset: Dataset) -> Dataset:
        if not (lost := dataset.kept & ~common).any():
            return dataset
        # A missing weight drops a row before transforms learn, and counts it as dropped.
        given = candidate.arguments.data.get("weights")
        weights = Table(data)[given] if isinstance(given, str) else 1 if given is None else given
        weights = np.where(lost, np.nan, as_numbers(weights, "weights=").ravel())
        narrowed = build(candidate, weights=weights)
        return replace(narrowed, weights=None) if given is None else narrowed

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        datasets = {name: _attempt(build, each) for name, each in candidates.items()}
        for name, candidate in candidates.items():
            if isinstance(datasets[name], InputError) and isinstance(candidate, _Contender):
                # A response can be beyond one candidate. Any other fault is raised here.
                _, base, zero = split_formula(candidate.formula)
                terms = base if zero is None else f"{base} | {zero}"
                build(candidate._replace(formula=f"~ {terms}"))
        common = np.all([each.kept for each in datasets.values() if isinstance(each, Dataset)], 0)
        datasets = {
            name: _attempt(narrow, each, datasets[name]) for name, each in candidates.items()
        }
    warned(note for each in datasets.values() if isinstance(each, Dataset) for note in each.notes)
    return datasets


def _fit(candidate: _Contender, dataset: Dataset) -> FitResult:
    fitted = fit_in_memory(candidate.arguments.specify(dataset, candidate.formula))
    return FitResult(fitted, diagnose(fitted))


def rank(
    formula: str,
    data: Frame,
    *,
    families: FamilyLike | Sequence[FamilyLike] = ("poisson", "negbin"),
    inflations: InflationLike | Sequence[InflationLike] = _TYPES,
    criterion: str = "aic",
    folds: int | str | ArrayLike = _FOLDS,
    seed: Seed = None,
    **options: Any,
) -> Ranking:
    """Fit every pair of a family and a type to the same rows, and rank them.

    With ℓ the log-likelihood, k coefficients and n observations,

        AIC = 2k − 2ℓ        BIC = k log n − 2ℓ        weight ∝ exp(−Δ/2)

    where Δ is a criterion's excess over the least. Types can be told apart only if covariates vary
    the base chance of a zero. A candidate that cannot be fitted is listed last, with its status and
    the reason. There is one `FitWarning` if that happens, or if the best is doubtful.

    `"cv"` is −2 times the log-likelihood of each row under a fit to the other folds, with any group
    effects averaged over. All candidates share the folds. One that fails in any fold is not ranked,
    and a row that one cannot predict is left out of every score, each with the warning.

    Args:
        formula: `"y ~ base terms | zero terms"`. A candidate with no zero part ignores the terms
            after `|`. A formula is Python code, and is run as such.
        data: A pandas, polars or Arrow frame, or a dict of columns. A row with a gap that matters
            to any candidate is dropped from all.
        families: The base distributions, as names or instances.
        inflations: The types of inflation, as names or instances.
        criterion: `"aic"`, `"bic"` or `"cv"`, which sets the order and the weights.
        folds: For `"cv"`, the number of random folds. Or each row's own, as a column's name or an
            array. With group terms, a level stays within one fold.
        seed: Fixes the random folds: an integer, a NumPy generator or a JAX key.
        **options: The other arguments of `fit`, but for `family` and `inflation`. One such as
            `dispersion=`, `variance_weights=` or `link=` goes to the candidates that can take it.

    Returns:
        A `Ranking`, with the `table`, the `fits` and the `best` of them.

    Raises:
        InputError: The data or an argument cannot be used, or no candidate could be fitted.

    Examples:
        The data come from a mixture:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> types = ["none", "multiplicative", "mixture"]
        >>> ranking = zj.inference.rank("y ~ x", data, families="poisson", inflations=types)
        >>> print(ranking.table[["delta_aic", "weight"]].round(1))
                                 delta_aic  weight
        model
        poisson, mixture               0.0     1.0
        poisson, multiplicative      122.7     0.0
        poisson, none                405.2     0.0
    """
    _check_criterion(criterion, folds, seed)
    split_formula(formula)
    known = {"link", *DATA_KEYWORDS, *SINGLE_FIT_KEYWORDS}
    for name in options.keys() - known:
        choices = sorted({*known, "families", "inflations", "criterion", "folds", "seed"})
        raise InputError(f"rank has no argument {name}=. {suggest(name, choices)}")
    models = _models(families, inflations, options.pop("link", None))
    offered = {k for m in models.values() if isinstance(m, Arguments) for k in abilities(m.model)}
    candidates = {k: _attempt(_tailor, m, offered, formula, options) for k, m in models.items()}
    datasets = _datasets(candidates, data if isinstance(data, Mapping) else as_frame(data))

    rows = max(
        (len(each.kept) for each in datasets.values() if isinstance(each, Dataset)), default=0
    )
    with ThreadPool(thread_count(rows)) as pool:
        fits = list(pool.map(lambda k: _attempt(_fit, candidates[k], datasets[k]), candidates))
    return ranked(dict(zip(candidates, fits, strict=True)), criterion, folds, seed, about_best=True)
