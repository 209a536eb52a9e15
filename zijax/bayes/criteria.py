"""WAIC and Pareto-smoothed leave-one-out cross-validation, on the deviance scale.

The methods are those of Vehtari, Gelman and Gabry (2017), with the Pareto fit of Zhang and
Stephens (2009). A row of weight w counts as w observations, each left out alone.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from zijax.bayes.layout import merge_duplicates
from zijax.bayes.posterior import Posterior, pointwise
from zijax.errors import InputError
from zijax.results.base import Result, whole_if_possible
from zijax.results.summary import Summary

_HIGHEST_VARIANCE = 0.4


@dataclass(frozen=True, eq=False, repr=False)
class Criterion(Result):
    """An estimate of −2 times the log predictive density of new data. Lower is better.

    A posterior's `waic` and `loo` return it. With p an observation's likelihood, r its
    Pareto-smoothed importance ratio 1/p, and moments taken over the draws,

        WAIC = −2 Σ (log E[p] − Var[log p])        LOO = −2 Σ log(E[rp] / E[r])

    See Vehtari, Gelman and Gabry (2017). A row of weight w counts as w observations, each left out
    alone.

    Attributes:
        name: `"WAIC"` or `"LOO"`.
        estimate: The sum over the n observations.
        se: Its standard error: √n times the standard deviation of the terms.
        n_params: The effective number of parameters.
        pointwise: For one observation of each row: `deviance`, `n_params`, and for LOO `pareto_k`.
        n_doubtful: The number of observations for which the approximation is unreliable.
        notes: That doubt, in words.

    Examples:
        The model has three coefficients:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> options = dict(inflation="mixture", method="laplace", seed=0, progress=False)
        >>> post = zj.fit_bayes("y ~ x", data, **options)
        >>> waic = post.waic()
        >>> waic.name, round(waic.n_params), waic.n_doubtful
        ('WAIC', 3, 0)
    """

    name: str
    estimate: float
    se: float
    n_params: float
    pointwise: pd.DataFrame
    n_doubtful: float = 0
    notes: tuple[str, ...] = ()

    def _summary(self) -> Summary:
        row = {"estimate": self.estimate, "se": self.se, "n_params": self.n_params}
        title = f"{self.name}, on the deviance scale"
        return Summary(title, {}, [pd.DataFrame(row, pd.Index([self.name]))], self.notes)


def total_and_error(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """A sum over observations, and its standard error."""
    count, total = float(weights.sum()), float(weights @ values)
    if count <= 1 or not math.isfinite(total):
        return total, math.nan
    return total, math.sqrt(count / (count - 1) * (weights @ (values - total / count) ** 2))


def _log_sum_exp(values: np.ndarray) -> np.ndarray:
    top = values.max(axis=1)
    return top + np.log(np.exp(values - top[:, None]).sum(axis=1))


def _waic_terms(log_likelihood: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        fitted = _log_sum_exp(log_likelihood) - math.log(log_likelihood.shape[1])
        variance = log_likelihood.var(axis=1, ddof=1)
    return np.column_stack([-2 * (fitted - variance), variance])


def _fit_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape and scale of a generalised Pareto, for each ascending row of exceedances."""
    count = excess.shape[1]
    points = 30 + int(math.sqrt(count))
    spread = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    grid = 1 / excess[:, -1:] + spread / (3 * excess[:, int(count / 4 + 0.5) - 1, None])
    shapes = np.log1p(-grid[..., None] * excess[:, None]).mean(axis=2)
    profile = count * (np.log(-grid / shapes) - shapes - 1)
    best = (special.softmax(profile, axis=1) * grid).sum(axis=1)
    shape = np.log1p(-best[:, None] * excess).mean(axis=1)
    # Ten imaginary exceedances of shape ½ steady the estimate.
    return (count * shape + 5) / (count + 10), -shape / best


def _loo_terms(log_likelihood: np.ndarray, efficiency: float) -> np.ndarray:
    draws = log_likelihood.shape[1]
    count = math.ceil(min(draws / 5, 3 * math.sqrt(draws / efficiency)))
    # Partitioning puts the draws with the largest ratios, 1/likelihood, first.
    values = np.partition(log_likelihood, count, axis=1)
    values[:, :count] = np.sort(values[:, :count], axis=1)[:, ::-1]
    with np.errstate(all="ignore"):
        log_ratios = values[:, count - 1, None] - values
        cutoff = np.exp(log_ratios[:, count, None])
        excess = np.exp(log_ratios[:, :count]) - cutoff
        shape, scale = _fit_pareto(excess)
        levels = -np.log1p(-(np.arange(count) + 0.5) / count)
        quantiles = scale[:, None] * levels * special.exprel(shape[:, None] * levels)
        smooth = np.minimum(np.log(cutoff + quantiles), 0)
        fits = np.isfinite(smooth).all(axis=1)
        log_ratios[fits, :count] = smooth[fits]
        left_out = _log_sum_exp(log_ratios + values) - _log_sum_exp(log_ratios)
        fitted = _log_sum_exp(values) - math.log(draws)
    # Ratios that are all but equal have no tail, and need no smoothing.
    shape = np.where(excess[:, -1] < 1e-3, np.fmin(shape, 0), np.where(fits, shape, np.inf))
    return np.column_stack([-2 * left_out, fitted - left_out, shape])


def _criterion(posterior: Posterior, name: str, terms: np.ndarray, doubts: tuple) -> Criterion:
    dataset, (doubtful, why) = posterior.dataset, doubts
    weights = np.array(dataset.row_weights)
    count, notes = float(weights @ doubtful), ()
    if count:
        first = dataset.index[doubtful].tolist()[0]
        where = f"{count:g} of the {weights.sum():,g} observations, first row {first!r}"
        notes = (f"{name} may be unreliable: for {where}, {why}",)
    columns = ["deviance", "n_params", "pareto_k"][: terms.shape[1]]
    table = pd.DataFrame(terms, dataset.index, columns)
    estimate, error = total_and_error(terms[:, 0], weights)
    whole = whole_if_possible(count)
    return Criterion(name, estimate, error, float(weights @ terms[:, 1]), table, whole, notes)


def waic(posterior: Posterior) -> Criterion:
    """The widely applicable information criterion."""
    distinct, places = merge_duplicates(posterior.dataset)
    terms = pointwise(posterior, distinct, _waic_terms)[places]
    why = f"the log-likelihood's posterior variance is over {_HIGHEST_VARIANCE}. Try loo()."
    return _criterion(posterior, "WAIC", terms, (~(terms[:, 1] <= _HIGHEST_VARIANCE), why))


def loo(posterior: Posterior, efficiency: float) -> Criterion:
    """PSIS-LOO. `efficiency` is the effective sample size over the number of draws."""
    draws = len(posterior.flat)
    if draws < 25:
        raise InputError(f"LOO needs at least 25 draws in all, and this posterior has {draws}.")
    distinct, places = merge_duplicates(posterior.dataset)
    terms = pointwise(posterior, distinct, lambda block: _loo_terms(block, efficiency))[places]
    highest = min(1 - 1 / math.log10(draws), 0.7)
    why = (
        f"the Pareto k is over {highest:.2g}. Such rows sway the fit; a family with a longer tail "
        "often helps. `pointwise` lists every k."
    )
    return _criterion(posterior, "LOO", terms, (~(terms[:, 2] <= highest), why))
