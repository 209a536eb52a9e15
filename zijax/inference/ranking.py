"""Ranking fits by AIC and BIC."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from zijax.engine.status import reached_maximum
from zijax.errors import FitWarning, InputError, warn
from zijax.inference.nesting import require_same_rows
from zijax.inference.results import refuse_sampling_weights, require_choice, require_result
from zijax.results.base import Result
from zijax.results.fit_result import FitResult
from zijax.results.summary import Summary

CRITERIA = ("aic", "bic")


@dataclass(frozen=True, eq=False, repr=False)
class Ranking(Result):
    """Candidate models, best first, as `rank` and `compare` return them. It prints as a table.

    Attributes:
        table: A frame indexed by `model`. Its columns are `llf`, `n_params`, `aic` and `bic`;
            `delta_aic` and `delta_bic`, their excess Δ over the least; `weight`, which is exp(−Δ/2)
            scaled to add up to 1; `status`; and `note`, which holds the fit's doubts.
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


def tabulate(outcomes: Mapping[str, FitResult | InputError], criterion: str) -> Ranking:
    """Rank fits to the same rows. Those that failed or stopped short come last, unscored."""
    fits = {name: each for name, each in outcomes.items() if isinstance(each, FitResult)}
    for each in fits.values():
        refuse_sampling_weights(each, "Ranking by AIC or BIC")
    finished = [each._fitted for each in fits.values() if reached_maximum(each.status)]
    for other in finished[1:]:
        require_same_rows(finished[0], other)
    table = pd.DataFrame(list(map(_row, outcomes.values())), pd.Index(list(outcomes), name="model"))
    if not finished:
        raise InputError(f"No candidate could be fitted. {table.index[0]}: {table['note'].iloc[0]}")
    for position, name in enumerate(CRITERIA, 4):
        table.insert(position, f"delta_{name}", table[name] - table[name].min())
    support = np.exp(-table[f"delta_{criterion}"] / 2)
    table.insert(6, "weight", support / support.sum())
    # Between equal scores, a fit with nothing to doubt comes first.
    order = np.lexsort((table["note"] != "", table[f"delta_{criterion}"].round(4)))
    table = table.iloc[order]
    return Ranking(table, {name: fits[name] for name in table.index if name in fits})


def warn_of_doubts(ranking: Ranking, *, about_best: bool) -> Ranking:
    """Warn once if the ranking leaves a candidate out, or if the winner has a doubt of its own."""
    table, doubts = ranking.table, []
    if len(unscored := table.index[table["llf"].isna().to_numpy()]):
        doubts.append(f"These candidates are not ranked (see their notes): {'; '.join(unscored)}.")
    if about_best and (note := table["note"].iloc[0]):
        doubts.append(f"The best candidate ({table.index[0]}) is doubtful. {note}")
    if doubts:
        warn(" ".join(doubts), FitWarning)
    return ranking


def compare(
    fits: Sequence[FitResult] | Mapping[str, FitResult], *, criterion: str = "aic"
) -> Ranking:
    """Rank existing fits to the same rows by AIC or BIC.

    With ℓ the log-likelihood, k coefficients and n observations,

        AIC = 2k − 2ℓ        BIC = k log n − 2ℓ        weight ∝ exp(−Δ/2)

    where Δ is a criterion's excess over the least. A fit that stopped short of a maximum comes
    last, with no score and a `FitWarning`.

    Args:
        fits: Results of `fit` or `fit_arrays`, as a list or by name.
        criterion: `"aic"` or `"bic"`, which sets the order and the weights.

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
    require_choice(criterion, CRITERIA, "criterion")
    if not (isinstance(fits, Sequence | Mapping) and fits):
        raise InputError("compare takes a list of fits, or a dict of them by name.")
    results = list(fits.values() if isinstance(fits, Mapping) else fits)
    for each in results:
        require_result(each)
    names = map(str, fits) if isinstance(fits, Mapping) else (r._fitted.model.name for r in results)
    outcomes = dict(zip(distinct_labels(names), results, strict=True))
    return warn_of_doubts(tabulate(outcomes, criterion), about_best=False)
