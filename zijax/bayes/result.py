"""The result of `fit_bayes`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zijax.bayes import criteria, export, prediction
from zijax.bayes.checks import predictive_check
from zijax.bayes.criteria import Criterion
from zijax.bayes.posterior import Posterior
from zijax.bayes.smooth_priors import basis_columns
from zijax.errors import FitWarning, InputError, warn
from zijax.frames.censoring import Censoring, Truncation
from zijax.frames.extras import Offsets, RowValues
from zijax.frames.limits import checked_count
from zijax.frames.tables import Frame
from zijax.models.limited import refuse_flags
from zijax.results import printing
from zijax.results.base import (
    ModelResult,
    describe_observations,
    interval_labels,
    whole_if_possible,
)
from zijax.results.fitted import coefficient_index
from zijax.results.labels import label_draws, label_rows, shown_values
from zijax.results.prediction import Prediction, limits_wanted, with_wanted_responses
from zijax.results.ratios import on_scales, require_flag, scales_of
from zijax.results.seeds import Seed, generator
from zijax.results.summary import Summary
from zijax.results.wald import normal_quantile
from zijax.running.specification import Specification


def _describe(draws: np.ndarray, alpha: float, index: pd.Index) -> pd.DataFrame:
    normal_quantile(alpha)
    lower, upper, median = np.quantile(draws, [alpha / 2, 1 - alpha / 2, 0.5], axis=0)
    moments = {"estimate": draws.mean(axis=0), "std_error": draws.std(axis=0, ddof=1)}
    return pd.DataFrame(moments | {"lower": lower, "upper": upper, "median": median}, index)


class BayesResult(ModelResult):
    """Draws from a posterior, and what they say, as `fit_bayes` returns them.

    Parameters are indexed by (part, term). A grouping's standard deviation is the term `sd(g)` of
    its part. A slope's is `sd(x|g)`, and their correlation is `cor(Intercept,x|g)`. A smooth's
    is `sd(s(x))`, a surface's are `sd(x|te(x, z))` and `sd(z|te(x, z))`, and a learned type's is
    `sd(curvature)`.

    Attributes:
        samples: An array (chains, draws, terms) for each part, on the user's scale. `(1 | g)` in
            the base part adds `"base|g"`, (chains, draws, levels), and `"sd(base|g)"`.
            `(x | g)` also adds `"base|x|g"`, `"sd(base|x|g)"` and `"cor(base|Intercept,x|g)"`.
            `s(x)` adds `"sd(base|s(x))"`.
        sample_stats: The sampler's record of each draw, as arrays (chains, draws).
        params: Posterior means.
        bse: Posterior standard deviations.
        diagnostics: `r_hat`, `ess_bulk` and `ess_tail` for each parameter; NaN for an
            approximation.
        divergences: The number of draws whose trajectory diverged.
        approximation_error: For `"laplace"` and `"svi"`, about the Kullback–Leibler divergence from
            the posterior. Otherwise None.
        nobs: The total weight of the fitted rows.
        n_dropped: The number of rows left out for a missing value.
        notes: Every doubt about the data and the draws.
        formula: The formula.
        family: The base family, as it was given.
        inflation: The type of inflation, as it was given.

    Examples:
        The posterior probability that the slope is over 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> options = dict(inflation="mixture", method="laplace", seed=0, progress=False)
        >>> post = zj.fit_bayes("y ~ x", data, **options)
        >>> post.samples["base"].shape
        (4, 1000, 2)
        >>> print((post.samples["base"][..., 1] > 1).mean().round(1))
        0.2
    """

    _kind = "posterior"

    def __init__(
        self, posterior: Posterior, convergence: pd.DataFrame, notes: tuple[str, ...]
    ) -> None:
        self._posterior, self._convergence, self._notes = posterior, convergence, notes
        self._model, self._dataset = posterior.model, posterior.dataset
        posterior.draws.natural.flags.writeable = False

    @property
    def _specification(self) -> Specification:
        return self._posterior

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """(chains, draws, terms) for each part, on the user's scale.

        `(1 | g)` in the base part adds `"base|g"`, (chains, draws, levels), and `"sd(base|g)"`.
        `(x | g)` also adds `"base|x|g"`, `"sd(base|x|g)"` and `"cor(base|Intercept,x|g)"`.
        `s(x)` adds `"sd(base|s(x))"`.
        """
        return self._posterior.samples(self._posterior.draws.natural)

    @property
    def sample_stats(self) -> dict[str, np.ndarray]:
        """The sampler's record of each draw, (chains, draws)."""
        return {name: each.copy() for name, each in self._posterior.draws.stats.items()}

    def _table(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Moments, quantiles and diagnostics, with σ and ρ among their part's terms."""
        index = self._posterior.index
        draws = self._posterior.flat[:, : len(index)]
        scales = scales_of(self._posterior, index) if exponentiate else None
        # The ratios of a term that only a vague prior holds can overflow.
        with np.errstate(over="ignore", invalid="ignore"):
            table = _describe(draws if scales is None else on_scales(draws, scales), alpha, index)
        table[self._convergence.columns] = self._convergence.to_numpy()[: len(index)]
        if scales is not None:
            table["scale"] = scales
        terms = {k: tuple(term for part, term in index if part == k) for k in self._model.parts}
        return table.reindex(coefficient_index(terms))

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
        return whole_if_possible(self._dataset.nobs)

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for a missing value."""
        return self._dataset.dropped

    @property
    def notes(self) -> tuple[str, ...]:
        """Every doubt about the data and the draws, as warned and as `summary()` prints them."""
        return (*self._dataset.notes, *self._notes)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals: the alpha/2 and 1 − alpha/2 quantiles of the draws.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            A frame indexed by (part, term), with the columns `lower` and `upper`.
        """
        return self._table(alpha).loc[:, ["lower", "upper"]]

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The parameters as a table, with equal-tailed intervals and diagnostics.

        Ratios are taken in each draw, and then summarised. The diagnostics are the coefficients'.

        Args:
            alpha: One less the level of the intervals.
            exponentiate: Whether to give rate and odds ratios, with a last column `scale` that says
                what each row is. A row whose exponential means nothing is left as it is.

        Returns:
            A row for each parameter, with the columns `part`, `term`, `estimate` (the posterior
            mean), `std_error` (its standard deviation), `lower`, `upper`, `median`, `r_hat`,
            `ess_bulk` and `ess_tail`.
        """
        return self._table(alpha, require_flag(exponentiate, "exponentiate=")).reset_index()

    def group_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """The random intercepts and slopes, with equal-tailed intervals.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            A frame indexed by (part, group, level), with the columns `estimate` (the posterior
            mean), `std_error` (its standard deviation), `lower`, `upper` and `median`. The group
            is `g` for an intercept, and `x|g` for a slope.

        Raises:
            InputError: The model has no group terms.
        """
        posterior = self._posterior
        labels = [(g.part, g.label, level) for g in posterior.groups for level in g.levels]
        if not labels:
            raise InputError("The model has no random intercepts or slopes. Add one as (1 | g).")
        index = pd.MultiIndex.from_tuples(labels, names=["part", "group", "level"])
        return _describe(posterior.flat[:, len(posterior.index) :], alpha, index).sort_index()

    def summary(self, alpha: float = 0.05) -> Summary:
        """The posterior and its notes, laid out for reading. For the numbers, use `tidy`.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            An object that prints as text, and shows as tables in a notebook.
        """
        posterior, (chains, draws) = self._posterior, self._posterior.draws.natural.shape[:2]
        headings = {"estimate": "mean", "std_error": "sd"} | interval_labels(alpha)
        facts = self._facts() | {"Observations": describe_observations(self._dataset)}
        if levels := {f"{len(g.levels):,} of {g.name}": 0 for g in posterior.groups}:
            facts["Groups"] = ", ".join(levels)
        facts["Draws"] = f"{chains} x {draws:,} by {posterior.method}"
        if self.approximation_error is None:
            headings |= {"r_hat": "R-hat", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS"}
        else:
            facts["Approximation error"] = f"{self.approximation_error:.3g}"
        if "diverging" in posterior.draws.stats:
            facts["Divergences"] = str(self.divergences)
        table = self._table(alpha).loc[:, list(headings)].rename(columns=headings)
        if len(hidden := basis_columns(self._dataset)):
            # A smooth's own coefficients mean nothing one by one.
            table = table.drop(posterior.index[hidden])
            facts["Smooths"] = f"{len(hidden):,} basis coefficients, which tidy() lists"
        return Summary(f"zijax posterior: {self._model.name}", facts, [table], self.notes)

    def _summary(self) -> Summary:
        return self.summary()

    def predict(
        self,
        data: Frame | None = None,
        which: str = "mean",
        *,
        by_draw: bool = False,
        quantile: float | None = None,
        counts: ArrayLike | None = None,
        q: ArrayLike | None = None,
        y: RowValues = None,
        groups: str = "fitted",
        seed: Seed = None,
        offset: Offsets = None,
        exposure: RowValues = None,
        trials: RowValues = None,
        variance_weights: RowValues = None,
        censored: Censoring = None,
        truncated: Truncation = None,
    ) -> Any:
        """The posterior mean of anything that `FitResult.predict` gives, or one of its quantiles.

        `"variance"` and `"positive_mean"` are those given the parameters. Two choices describe the
        posterior predictive distribution instead, unless `by_draw` or `quantile` is set:
        `"quantile"` inverts the mean of the cdf over the draws, and `"log_likelihood"` is the log
        of the mean density, or the log pointwise predictive density.

        Args:
            data: A frame of new rows. By default the fitted rows.
            which: `"mean"` (ρμ), `"variance"`, `"base_mean"` (μ), `"prob_zero"` (π̃₀),
                `"base_prob_zero"` (π₀), `"omega"` (ω), `"kappa"` (e^ω − 1), `"rho"` (ρ), `"linear"`
                (a column for each predictor), `"prob"` (a column for each of `counts`),
                `"positive_mean"` (E[Y | Y > 0]), `"quantile"` (a column for each of `q`), or
                `"log_likelihood"` (of each row's response, whatever its weight). Some models have
                quantities of their own.
            by_draw: Whether to give the value at each draw.
            quantile: A probability, for that posterior quantile in place of the mean.
            counts: For `"prob"`, the values of the response. By default 0 to the largest fitted
                count.
            q: For `"quantile"`, a probability or a list of them. The quantile is the least y with
                P(Y ≤ y) ≥ q.
            y: For the `"log_likelihood"` of new rows, their responses. By default the left side of
                the formula is read from `data`.
            groups: Which group effects to use: `"fitted"` for each row's own, `"new"` for fresh
                ones from their normal distribution, or `"zero"`.
            seed: Fixes the fresh effects of `groups="new"`.
            offset: The offset of the new rows, or a mapping by part. It is needed if the fit's was
                an array; a column's name or a number is remembered.
            exposure: Likewise their exposure.
            trials: Likewise their numbers of trials.
            variance_weights: Likewise their variance weights.
            censored: Likewise their censoring, which only simulations and log-likelihoods use.
            truncated: Likewise their truncation.

        Returns:
            A series under the rows' own index, or a frame if each row has several values. With
            `by_draw`, an array (draws, rows, …).
        """
        if quantile is not None and (by_draw or np.ndim(quantile) or not 0 <= quantile <= 1):
            raise InputError("quantile= is one number from 0 to 1, and does not go with by_draw=.")
        extras = {
            "offset": offset,
            "exposure": exposure,
            "trials": trials,
            "variance_weights": variance_weights,
        }
        extras["limits"] = limits_wanted(data, censored, truncated, which)
        setting = prediction.make_setting(self._posterior, data, groups, generator(seed), **extras)
        rows = with_wanted_responses(self._posterior, setting.dataset, which, data, y)
        setting = replace(setting, dataset=rows)
        asked = Prediction.asked_of(self._posterior, rows.size, which, counts, q)
        if by_draw:
            values = prediction.predict_draws(setting, asked, None)
            return shown_values(values, rows, asked.unexposed, new=data is not None).swapaxes(0, 1)
        if quantile is None:
            return asked.labelled(prediction.predict_pooled(setting, asked), rows)
        values = prediction.predict_draws(setting, asked, lambda k: np.quantile(k, quantile, 1))
        return asked.labelled(values, rows)

    def simulate(
        self,
        nsim: int = 1,
        *,
        seed: Seed = None,
        data: Frame | None = None,
        groups: str = "fitted",
        offset: Offsets = None,
        exposure: RowValues = None,
        trials: RowValues = None,
        variance_weights: RowValues = None,
        censored: Censoring = None,
        truncated: Truncation = None,
    ) -> pd.DataFrame:
        """Posterior predictive responses, which include the uncertainty of the parameters.

        Args:
            nsim: The number of simulations. They use evenly spaced draws from the posterior.
            seed: Fixes the draws: an integer, a NumPy generator or a JAX key.
            data: A frame of new rows. By default the fitted rows.
            groups: Which group effects to use: `"fitted"` for each row's own, `"new"` for fresh
                ones from their normal distribution, or `"zero"`.
            offset: The offset of the new rows, or a mapping by part. It is needed if the fit's was
                an array; a column's name or a number is remembered.
            exposure: Likewise their exposure.
            trials: Likewise their numbers of trials.
            variance_weights: Likewise their variance weights.
            censored: Likewise their censoring, which only simulations and log-likelihoods use.
            truncated: Likewise their truncation.

        Returns:
            A frame under the rows' own index, with a column for each simulation, or for each
            simulation and response if there are several responses.
        """
        nsim = checked_count(nsim, 1, "nsim=")
        random, extras = generator(seed), {"offset": offset, "exposure": exposure, "trials": trials}
        extras["variance_weights"] = variance_weights
        refuse_flags(self._model, "A simulation")
        extras["limits"] = limits_wanted(data, censored, truncated)
        setting = prediction.make_setting(self._posterior, data, groups, random, nsim, **extras)
        draws = prediction.replicate(setting, random)
        return label_draws(draws, self._model, self._dataset, setting.dataset)

    def check(
        self,
        statistics: Mapping[str, Callable[[np.ndarray], ArrayLike]] | None = None,
        *,
        nsim: int = 1000,
        alpha: float = 0.05,
        groups: str = "fitted",
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Compare statistics of the response with their values on replicated data.

        For a statistic T and posterior predictive responses y*,

            p = P(T(y*) > T(y)) + ½ P(T(y*) = T(y))

        A value near 0 or 1 shows misfit.

        Args:
            statistics: Functions of the response, by name. By default its share of zeros, mean,
                variance and maximum.
            nsim: The number of replicated data sets.
            alpha: One less the level of the intervals.
            groups: Which group effects to use: `"fitted"` for each row's own, `"new"` for fresh
                ones from their normal distribution, or `"zero"`.
            seed: Fixes the draws: an integer, a NumPy generator or a JAX key.

        Returns:
            A row for each statistic, with the columns `observed`, `replicated` (its mean over the
            replicates), `lower` and `upper` (its quantiles there), and `p_value`.
        """
        nsim = checked_count(nsim, 1, "nsim=")
        normal_quantile(alpha)
        random = generator(seed)
        setting = prediction.make_setting(self._posterior, None, groups, random, nsim)
        return predictive_check(setting, statistics, alpha, random)

    def multiplicity(self, *, by_draw: bool = False, seed: Seed = None) -> Any:
        """M, the number of base observations that each fitted response stands for.

        M is 1 unless the response is zero. For a zero its mean is e^−ω: it is Bernoulli under
        inflation, and geometric from 1 under deflation. Under the mixture that mean is the chance
        that the zero came from the base family. See Haslett, Parnell and Sweeney (2018), sections 2
        and 6.1.

        Args:
            by_draw: Whether to draw M itself, once for each draw of the parameters.
            seed: Fixes the draws: an integer, a NumPy generator or a JAX key.

        Returns:
            E[M | y], as a series under the rows' own index. With `by_draw`, an array (draws, rows).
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
        """The widely applicable information criterion, on the deviance scale.

        With p an observation's likelihood, and its mean and variance taken over the draws,

            WAIC = −2 Σ (log E[p] − Var[log p])

        It warns where it is unreliable, which is where some Var[log p] is over 0.4.

        Returns:
            A `Criterion`. Lower is better.
        """
        return _reported(self._waic)

    def loo(self) -> Criterion:
        """Pareto-smoothed leave-one-out cross-validation, on the deviance scale.

        With p an observation's likelihood, r its smoothed importance ratio 1/p, and means taken
        over the draws,

            LOO = −2 Σ log(E[rp] / E[r])

        It warns where it is unreliable, which is where some Pareto k is over 0.7, or over a lower
        limit with under about 2,200 draws.

        Returns:
            A `Criterion`. Lower is better.

        Raises:
            InputError: There are fewer than 25 draws.
        """
        return _reported(self._loo)

    def to_arviz(
        self, *, log_likelihood: bool = True, predictive: bool = False, seed: Seed = None
    ) -> Any:
        """The draws in ArviZ's format. It needs the extra `zijax[arviz]`.

        Args:
            log_likelihood: Whether to add each observation's log-likelihood at each draw.
            predictive: Whether to add posterior predictive responses.
            seed: Fixes those responses.

        Returns:
            An InferenceData, or from ArviZ 1 a DataTree. The response is named `y`.
        """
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
