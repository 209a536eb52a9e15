"""The result of `fit_bayes`."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from zijax.bayes import criteria, export, prediction, tables
from zijax.bayes.checks import predictive_check
from zijax.bayes.criteria import Criterion
from zijax.bayes.diagnostics import convergence, diagnose
from zijax.bayes.posterior import Posterior
from zijax.errors import FitWarning, InputError, warn
from zijax.fitting import printing
from zijax.fitting.labels import label_rows, shown_values
from zijax.fitting.packing import row_weights
from zijax.fitting.prediction import check_which
from zijax.fitting.result import normal_quantile
from zijax.fitting.seeds import Seed, generator
from zijax.fitting.summary import Summary, format_number
from zijax.frames.limits import checked_count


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
        return tables.parameters(self._posterior, self._convergence, alpha)

    @property
    def params(self) -> pd.Series:
        """Posterior means. A grouping's standard deviation is the term `sd(g)` of its part."""
        return self._table().loc[:, "estimate"]

    @property
    def bse(self) -> pd.Series:
        """Posterior standard deviations."""
        return self._table().loc[:, "std_error"]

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
        """A row for each parameter. `estimate` is the posterior mean, and `std_error` its sd."""
        return self._table(alpha).reset_index()

    def group_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """The random intercepts, indexed by (part, group, level)."""
        return tables.group_effects(self._posterior, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The posterior laid out for reading."""
        posterior, numbers = self._posterior, self._table(alpha)
        table = numbers.loc[:, ["estimate", "std_error", "lower", "upper"]].map(format_number)
        table.columns = ["mean", "sd", *(f"{100 * p:g}%" for p in (alpha / 2, 1 - alpha / 2))]
        chains, draws = posterior.draws.natural.shape[:2]
        dropped = f" ({self.n_dropped:,} dropped for missing values)" if self.n_dropped else ""
        facts = {"Formula": self._formula, "Observations": f"{self.nobs:,}{dropped}"}
        if levels := {f"{len(g.levels):,} of {g.name}": 0 for g in posterior.data.groupings}:
            facts["Groups"] = ", ".join(levels)
        facts["Draws"] = f"{chains} x {draws:,} by {posterior.method}"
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
        by_draw: bool = False,
        quantile: float | None = None,
        counts: Any = None,
        groups: str = "fitted",
        seed: Seed = None,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> Any:
        """The posterior mean of anything that `FitResult.predict` gives, or one of its quantiles.

        With `by_draw`, an array (draws, rows, …) of its value at each draw. `groups` is `"fitted"`
        for each row's own random intercepts, `"new"` for fresh ones, or `"zero"`.
        """
        check_which(which)
        if quantile is not None and (by_draw or np.ndim(quantile) or not 0 <= quantile <= 1):
            raise InputError("quantile= is one number from 0 to 1, and does not go with by_draw=.")
        if counts is not None and which != "prob":
            raise InputError('counts= goes with which="prob".')
        setting = self._setting(data, groups, seed, offset=offset, exposure=exposure, trials=trials)
        if by_draw:
            return tables.prediction_by_draw(setting, which, counts)
        return tables.prediction(setting, which, counts, quantile)

    def simulate(
        self,
        nsim: int = 1,
        *,
        seed: Seed = None,
        data: Any = None,
        groups: str = "fitted",
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> pd.DataFrame:
        """Posterior predictive responses, a column for each of `nsim` evenly spaced draws."""
        nsim = checked_count(nsim, 1, "nsim=")
        random, extras = generator(seed), {"offset": offset, "exposure": exposure, "trials": trials}
        setting = self._setting(data, groups, random, nsim, **extras)
        return tables.simulation(setting, random)

    def check(
        self,
        statistics: Any = None,
        *,
        nsim: int = 1000,
        alpha: float = 0.05,
        groups: str = "fitted",
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Compare statistics of the response with their values on replicated data.

        `statistics` maps names to functions of the response, by default its share of zeros, mean,
        variance and maximum. A `p_value` near 0 or 1 shows misfit.
        """
        nsim = checked_count(nsim, 1, "nsim=")
        normal_quantile(alpha)
        random = generator(seed)
        return predictive_check(
            self._setting(None, groups, random, nsim), statistics, alpha, random
        )

    def multiplicity(self, *, by_draw: bool = False, seed: Seed = None) -> Any:
        """E[M | y] for each fitted row, or with `by_draw` an array (draws, rows) of M itself.

        M is the number of base observations that a response stands for. Under the mixture its
        mean is the chance that a zero came from the base family.
        """
        values = prediction.multiplicity(self._posterior, generator(seed) if by_draw else None)
        if by_draw:
            return shown_values(values, self._dataset, 1, new=False).astype(values.dtype).T
        return label_rows(values, self._dataset, 1, new=False, name="multiplicity")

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
        self, *, log_likelihood: bool = True, predictive: bool = False, seed: Seed = None
    ) -> Any:
        """An InferenceData, or from ArviZ 1 a DataTree. The response is named `y`."""
        random = generator(seed) if predictive else None
        samples = self.samples
        return export.to_arviz(
            self._posterior, samples, log_likelihood=log_likelihood, random=random
        )

    def __repr__(self) -> str:
        chains, draws = self._posterior.draws.natural.shape[:2]
        size = f"{self.nobs:,} observations; {chains} x {draws:,} draws"
        return (
            f"<BayesResult: {printing.line(self._model.name)}; {size} by {self._posterior.method}>"
        )


def _reported(criterion: Criterion) -> Criterion:
    if criterion.notes:
        warn(" ".join(criterion.notes), FitWarning)
    return criterion
