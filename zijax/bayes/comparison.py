"""A table that ranks posteriors by their predictive accuracy."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import optimize, special

from zijax.bayes.criteria import total_and_error
from zijax.bayes.result import BayesResult
from zijax.errors import FitWarning, InputError, suggest, warn
from zijax.fitting.packing import row_weights


def _named(results: Mapping[str, BayesResult] | Sequence[BayesResult]) -> dict[str, BayesResult]:
    items = list(results.values()) if isinstance(results, Mapping) else results
    if not (isinstance(items, Sequence) and items and all(type(r) is BayesResult for r in items)):
        raise InputError("compare takes a dict or a list of results from fit_bayes.")
    if isinstance(results, Mapping):
        return dict(results)
    names = [each._model.name for each in items]
    if len(set(names)) < len(names):
        names = [f"{number}: {name}" for number, name in enumerate(names, 1)]
    return dict(zip(names, items, strict=True))


def _require_same_data(results: Mapping[str, BayesResult]) -> None:
    (first_name, first), *others = results.items()
    for name, other in others:
        a, b = first._dataset, other._dataset
        if not (np.array_equal(a.y, b.y) and np.array_equal(row_weights(a), row_weights(b))):  # pyright: ignore[reportArgumentType]
            raise InputError(
                f"{first_name!r} and {name!r} were fitted to different responses or weights "
                f"({first.nobs:,} and {other.nobs:,} observations). Fit both to the same rows."
            )
        if first._model.discrete != other._model.discrete:
            raise InputError(
                f"One of {first_name!r} and {name!r} gives probabilities and the other densities, "
                "so they cannot be compared."
            )


def _stacking_weights(deviances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mixture of the models that predicts best, from (rows, models) deviances."""
    count = deviances.shape[1]
    if not np.isfinite(deviances).all():
        return np.full(count, np.nan)
    densities, share = special.softmax(-deviances / 2, axis=1), weights / weights.sum()

    def loss(mix: np.ndarray) -> tuple[float, np.ndarray]:
        # Adding Σ mix makes the unconstrained optimum sum to 1.
        mixed = densities @ mix
        return mix.sum() - share @ np.log(mixed), 1 - (share / mixed) @ densities

    search = {"bounds": [(1e-12, None)] * count, "options": {"ftol": 1e-15, "gtol": 1e-10}}
    best = optimize.minimize(loss, np.full(count, 1 / count), jac=True, **search).x
    return np.round(best / best.sum(), 9)


def compare(
    results: Mapping[str, BayesResult] | Sequence[BayesResult], *, criterion: str = "loo"
) -> pd.DataFrame:
    """Rank fits of the same rows by `"loo"` or `"waic"`, best first.

    The columns are `estimate`, `se`, `n_params`, `difference` from the best with its paired
    `difference_se`, the stacking `weight`, and `n_doubtful`.
    """
    if criterion not in ("loo", "waic"):
        raise InputError(f"Unknown criterion {criterion!r}. {suggest(criterion, ['loo', 'waic'])}")
    named = _named(results)
    _require_same_data(named)
    scores = {name: getattr(each, f"_{criterion}") for name, each in named.items()}
    if notes := [f"{name}: {note}" for name, each in scores.items() for note in each.notes]:
        warn(" ".join(notes), FitWarning)
    weights = np.array(row_weights(next(iter(named.values()))._dataset))
    deviances = np.column_stack([each.pointwise["deviance"] for each in scores.values()])
    table = pd.DataFrame(
        [(each.estimate, each.se, each.n_params) for each in scores.values()],
        pd.Index(list(scores), name="model"),
        ["estimate", "se", "n_params"],
    )
    best = deviances[:, np.argsort(table["estimate"].to_numpy())[0]]
    table[["difference", "difference_se"]] = [
        total_and_error(d - best, weights) for d in deviances.T
    ]
    table["weight"] = _stacking_weights(deviances, weights)
    table["n_doubtful"] = [each.n_doubtful for each in scores.values()]
    return table.sort_values("estimate", kind="stable")
