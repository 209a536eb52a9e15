"""A table that ranks posteriors by their predictive accuracy."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import optimize, special

from zijax.bayes.criteria import total_and_error
from zijax.bayes.result import BayesResult
from zijax.errors import FitWarning, InputError, require_choice, warn
from zijax.frames.dataset import response_of
from zijax.results.labels import kept_values
from zijax.running.point_masses import POINT_MASSES
from zijax.running.rowwise import quantity_names


def _named(fits: Mapping[str, BayesResult] | Sequence[BayesResult]) -> dict[str, BayesResult]:
    items = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not (isinstance(items, Sequence) and items and all(type(r) is BayesResult for r in items)):
        raise InputError("compare takes a dict or a list of results from fit_bayes.")
    if isinstance(fits, Mapping):
        return dict(fits)
    names = [each._model.name for each in items]
    if len(set(names)) < len(names):
        names = [f"{number}: {name}" for number, name in enumerate(names, 1)]
    return dict(zip(names, items, strict=True))


def _has_probability(fit: BayesResult) -> np.ndarray:
    """Whether the model gives each response a probability, and not a density."""
    model, y = fit._model, response_of(fit._dataset)
    flags = np.full(y.shape, model.discrete)
    for value, name in POINT_MASSES.items():
        if not model.discrete and (y == value).any() and name in quantity_names(model):
            flags |= (y == value) & (kept_values(fit.predict(which=name), fit._dataset) > 0)
    return flags


def _require_same_data(fits: Mapping[str, BayesResult]) -> None:
    (first_name, first), *others = fits.items()
    for name, other in others:
        a, b = first._dataset, other._dataset
        if not (
            np.array_equal(response_of(a), response_of(b))
            and np.array_equal(a.censoring, b.censoring)
            and np.array_equal(a.row_weights, b.row_weights)
        ):
            raise InputError(
                f"{first_name!r} and {name!r} were fitted to different responses or weights "
                f"({first.nobs:,} and {other.nobs:,} observations), or under different censoring. "
                "Fit both to the same rows."
            )
        if not np.array_equal(_has_probability(first), _has_probability(other)):
            raise InputError(
                f"One of {first_name!r} and {name!r} gives some responses a probability and the "
                "other a density, so they cannot be compared."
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
    fits: Mapping[str, BayesResult] | Sequence[BayesResult], *, criterion: str = "loo"
) -> pd.DataFrame:
    """Rank Bayesian fits of the same rows by how well they predict, best first.

    Both criteria estimate −2 times the log predictive density of new data, so lower is better. The
    stacking weights a are those of the mixture of the models that predicts best. With p_k an
    observation's predictive density under model k, they maximise

        Σ log(Σ_k a_k p_k)        a ≥ 0, Σa = 1

    It warns where a criterion is unreliable.

    Args:
        fits: Results of `fit_bayes`, as a list or by name.
        criterion: `"loo"`, for Pareto-smoothed leave-one-out cross-validation, or `"waic"`.

    Returns:
        A frame indexed by `model`. The columns are `estimate`, `std_error`, the effective
        `n_params`, `difference` from the best with its paired `difference_std_error`, the stacking
        `weight`, and `n_doubtful`, the observations for which the criterion is unreliable.

    Raises:
        InputError: The fits differ in their responses or weights, or one has a density where
            another has a probability.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> options = dict(inflation="mixture", method="laplace", seed=0, progress=False)
        >>> post = zj.fit_bayes("y ~ x", data, **options)
        >>> shuffled = zj.fit_bayes("y ~ x", data | {"x": rng.permutation(x)}, **options)
        >>> zj.bayes.compare({"shuffled x": shuffled, "x": post}).index.tolist()
        ['x', 'shuffled x']
    """
    require_choice(criterion, ["loo", "waic"], "criterion")
    named = _named(fits)
    _require_same_data(named)
    scores = {name: getattr(each, f"_{criterion}") for name, each in named.items()}
    if notes := [f"{name}: {note}" for name, each in scores.items() for note in each.notes]:
        warn(" ".join(notes), FitWarning)
    weights = np.array(next(iter(named.values()))._dataset.row_weights)
    deviances = np.column_stack([each.pointwise["deviance"] for each in scores.values()])
    table = pd.DataFrame(
        [(each.estimate, each.se, each.n_params) for each in scores.values()],
        pd.Index(list(scores), name="model"),
        ["estimate", "std_error", "n_params"],
    )
    best = deviances[:, np.argsort(table["estimate"].to_numpy())[0]]
    table[["difference", "difference_std_error"]] = [
        total_and_error(d - best, weights) for d in deviances.T
    ]
    table["weight"] = _stacking_weights(deviances, weights)
    table["n_doubtful"] = [each.n_doubtful for each in scores.values()]
    return table.sort_values("estimate", kind="stable")
