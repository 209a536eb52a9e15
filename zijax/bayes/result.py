"""The result of `fit_bayes`."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from zijax.bayes import criteria, export, prediction
from zijax.bayes.checks import predictive_check
from zijax.bayes.criteria import Criterion
from zijax.bayes.diagnostics import convergence, diagnose
from zijax.bayes.options import check_count, generator
from zijax.bayes.posterior import Posterior
from zijax.errors import FitWarning, InputError, warn
from zijax.fitting.fitted import coefficient_index
from zijax.fitting.packing import row_weights
from zijax.fitting.prediction import counts_asked_for, label_rows
from zijax.fitting.result import normal_quantile
from zijax.fitting.summary import Summary, format_number


def _describe(draws: np.ndarray, alpha: float, index: pd.Index) -> pd.DataFrame:
    normal_quantile(alpha)
    lower, median, upper = np.quantile(draws, [alpha / 2, 0.5, 1 - alpha / 2], axis=0)
    moments = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1)}
    return pd.DataFrame(moments | {"lower": lower, "median": median, "upper": upper}, index)


class BayesResult:
    """Draws from a posterior, and what they say. Parameters are indexed by (part, term)."""

    def __init__(self, posterior: Posterior, default_scales: np.ndarray, formula: str) -> None:
        self._posterior, self._formula = posterior, formula
        self._model, self._dataset = posterior.model, posterior.data.dataset
        posterior.draws.natural.flags.writeable = False
        self._convergence = convergence(posterior.draws.natural)
        if posterior.draws.approximation_error is not None:
            self._convergence[:] = np.nan
        self._notes = diagnose(posterior, self._convergence, default_scales)

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """(chains, draws, terms) for each part, on the user's scale.

        `(1 | g)` in the base part adds `"base|g"`, (chains, draws, levels), and `"sd(base|g)"`.
        """
        posterior, natural = self._posterior, self._posterior.draws.natural
        samples, keys = posterior.coefficients(natural), [g.key for g in posterior.data.groupings]
        samples.update(
            zip([f"sd({key})" for key in keys], posterior.deviations(natural), strict=True)
        )
        return samples | dict(zip(keys, posterior.effects(natural), strict=True))

    @property
    def sample_stats(self) -> dict[str, np.ndarray]:
        """The sampler's record of each draw, (chains, draws)."""
        return {name: each.copy() for name, each in self._posterior.draws.stats.items()}

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        index = self._posterior.index
        table = _describe(self._posterior.flat[:, : len(index)], alpha, index)
        table[self._convergence.columns] = self._convergence.to_numpy()[: len(index)]
        terms = {k: tuple(t for part, t in index if part == k) for k in self._model.parts}
        return table.reindex(coefficient_index(terms))

    @property
    def params(self) -> pd.Series:
        """Posterior means. A grouping's standard deviation is the term `sd(g)` of its part."""
        return self._table().loc[:, "mean"]

    @property
    def bse(self) -> pd.Series:
        """Posterior standard deviations."""
        return self._table().loc[:, "sd"]

    @property
    def diagnostics(self) -> pd.DataFrame:
        """`r_hat`, `ess_bulk` and `ess_tail` for each parameter; NaN for an approximation."""
        return self._table().loc[:, self._convergence.columns]

    @property
    def divergences(self) -> int:
        """The number of draws whose trajectory diverged."""
        return int(np.sum(self._posterior.draws.stats.get("diverging", 0)))

    @property
    def approximation_error(self) -> float | None:
        """For `"laplace"` and `"svi"`, about the Kullback–Leibler divergence from the posterior."""
        return self._posterior.draws.approximation_error

    @property
    def nobs(self) -> int | float:
        """The number of observations: the sum of the weights of the fitted rows."""
        total = float(row_weights(self._dataset).sum())
        return int(total) if total.is_integer() else total

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for a missing value."""
        return self._dataset.dropped

    @property
    def notes(self) -> tuple[str, ...]:
        """Every doubt about the data and the draws, as warned and as `summary()` prints them."""
        return (*self._dataset.notes, *self._notes)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals, in the columns `lower` and `upper`."""
        return self._table(alpha).loc[:, ["lower", "upper"]]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each parameter: its mean, sd, quantiles and diagnostics."""
        return self._table(alpha).reset_index()

    def group_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """The random intercepts, indexed by (part, group, level)."""
        posterior = self._posterior
        labels = [(g.part, g.name, level) for g in posterior.data.groupings for level in g.levels]
        if not labels:
            raise InputError("The model has no random intercepts. Add one as (1 | group).")
        index = pd.MultiIndex.from_tuples(labels, names=["part", "group", "level"])
        return _describe(posterior.flat[:, len(posterior.index) :], alpha, index).sort_index()

    def summary(self, alpha: float = 0.05) -> Summary:
        """The posterior laid out for reading."""
        posterior, numbers = self._posterior, self._table(alpha)
        table = numbers.loc[:, ["mean", "sd", "lower", "upper"]].map(format_number)
        table.columns = ["mean", "sd", *(f"{100 * p:g}%" for p in (alpha / 2, 1 - alpha / 2))]
        chains, draws = posterior.draws.natural.shape[:2]
        dropped = f" ({self.n_dropped:,} dropped for missing values)" if self.n_dropped else ""
        facts = {"Formula": self._formula, "Observations": f"{self.nobs:,}{dropped}"}
        if levels := {f"{len(g.levels):,} of {g.name}": 0 for g in posterior.data.groupings}:
            facts["Groups"] = ", ".join(levels)
        facts["Draws"] = f"{chains} × {draws:,} by {posterior.method}"
        if self.approximation_error is None:
            table["R-hat"] = [f"{value:.3f}" for value in numbers["r_hat"]]
            for kind in ("bulk", "tail"):
                table[f"{kind} ESS"] = [f"{value:.0f}" for value in numbers[f"ess_{kind}"]]
        else:
            facts["Approximation error"] = f"{self.approximation_error:.3g}"
        if "diverging" in posterior.draws.stats:
            facts["Divergences"] = str(self.divergences)
        return Summary(f"zijax posterior: {self._model.name}", facts, table, self.notes)

    def _setting(
        self, data: Any, groups: str, seed: Any, count: int | None = None, **extras: Any
    ) -> prediction.Setting:
        natural = prediction.spread_draws(self._posterior, count)
        random = generator(seed)
        return prediction.make_setting(self._posterior, data, groups, natural, random, **extras)

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        draws: bool = False,
        quantile: float | None = None,
        counts: Any = None,
        groups: str = "fitted",
        seed: int | None = None,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> Any:
        """The posterior mean of anything that `FitResult.predict` gives, or one of its quantiles.

        With `draws`, an array (draws, rows, …) of its value at each draw. `groups` is `"fitted"`
        for each row's own random intercepts, `"new"` for fresh ones, or `"zero"`.
        """
        if quantile is not None and (draws or np.ndim(quantile) or not 0 <= quantile <= 1):
            raise InputError("quantile= is one number from 0 to 1, and does not go with draws=.")
        if counts is not None and which != "prob":
            raise InputError('counts= goes with which="prob".')
        setting = self._setting(data, groups, seed, offset=offset, exposure=exposure, trials=trials)
        dataset, columns = setting.data.dataset, None
        if which == "prob":
            fitted: Any = SimpleNamespace(model=self._model, dataset=self._dataset)
            counts = counts_asked_for(fitted, counts, setting.data.size)
            columns = pd.MultiIndex.from_arrays(list(counts.T)) if counts.ndim == 2 else counts

        def reduce(values: np.ndarray) -> np.ndarray:
            return values.mean(axis=1) if quantile is None else np.quantile(values, quantile, 1)

        values = prediction.quantity(setting, which, counts, None if draws else reduce)
        if draws:
            if data is not None and not dataset.kept.all():
                values, known = np.full((len(dataset.kept), *values.shape[1:]), np.nan), values
                values[dataset.kept] = known
            return values.swapaxes(0, 1)
        if which == "linear":
            columns = list(self._model.parts)
        elif columns is None and values.shape[1:] == (len(self._dataset.responses),):
            columns = list(self._dataset.responses)
        return label_rows(values, dataset, new=data is not None, columns=columns, name=which)

    def simulate(
        self,
        nsim: int = 1,
        *,
        seed: int | None = None,
        data: Any = None,
        groups: str = "fitted",
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> pd.DataFrame:
        """Posterior predictive responses, a column for each of `nsim` evenly spaced draws."""
        check_count("nsim", nsim, 1)
        random, extras = generator(seed), {"offset": offset, "exposure": exposure, "trials": trials}
        setting = self._setting(data, groups, random, nsim, **extras)
        values = prediction.replicate(setting, random)
        if self._model.discrete and (np.abs(values) < 2**62).all():
            values = values.astype(np.int64)
        columns = pd.RangeIndex(nsim, name="simulation")
        if self._model.event_shape:
            columns = pd.MultiIndex.from_product([columns, list(self._dataset.responses)])
        values, dataset = values.reshape(len(values), len(columns)), setting.data.dataset
        return pd.DataFrame(label_rows(values, dataset, new=data is not None, columns=columns))

    def check(
        self,
        statistics: Any = None,
        *,
        nsim: int = 1000,
        alpha: float = 0.05,
        groups: str = "fitted",
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Compare statistics of the response with their values on replicated data.

        `statistics` maps names to functions of the response, by default its share of zeros, mean,
        variance and maximum. A `p_value` near 0 or 1 shows misfit.
        """
        check_count("nsim", nsim, 1)
        normal_quantile(alpha)
        random = generator(seed)
        return predictive_check(
            self._setting(None, groups, random, nsim), statistics, alpha, random
        )

    def multiplicity(self, *, draws: bool = False, seed: int | None = None) -> Any:
        """E[M | y] for each fitted row, or with `draws` an array (draws, rows) of M itself.

        M is the number of base observations that a response stands for. Under the mixture its
        mean is the chance that a zero came from the base family.
        """
        values = prediction.multiplicity(self._posterior, generator(seed) if draws else None)
        return values.T if draws else pd.Series(values, self._dataset.index, name="multiplicity")

    @cached_property
    def _waic(self) -> Criterion:
        return criteria.waic(self._posterior)

    @cached_property
    def _loo(self) -> Criterion:
        effective = self._convergence["ess_bulk"].to_numpy().mean() / len(self._posterior.flat)
        return criteria.loo(self._posterior, float(np.fmin(effective, 1)))

    def waic(self) -> Criterion:
        """WAIC on the deviance scale. It warns where it is unreliable."""
        return _reported(self._waic)

    def loo(self) -> Criterion:
        """Pareto-smoothed leave-one-out on the deviance scale. It warns where it is unreliable."""
        return _reported(self._loo)

    def to_arviz(
        self, *, log_likelihood: bool = True, predictive: bool = False, seed: int | None = None
    ) -> Any:
        """An InferenceData, or from ArviZ 1 a DataTree. The response is named `y`."""
        random = generator(seed) if predictive else None
        samples = self.samples
        return export.to_arviz(
            self._posterior, samples, log_likelihood=log_likelihood, random=random
        )

    def __repr__(self) -> str:
        chains, draws = self._posterior.draws.natural.shape[:2]
        size = f"{self.nobs:,} observations; {chains} × {draws:,} draws"
        return f"<BayesResult: {self._model.name}; {size} by {self._posterior.method}>"


def _reported(criterion: Criterion) -> Criterion:
    if criterion.notes:
        warn(" ".join(criterion.notes), FitWarning)
    return criterion
