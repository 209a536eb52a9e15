"""Simulation-based calibration of `fit_bayes` (Talts, Betancourt, Simpson, Vehtari and Gelman).

    python bench/calibration.py [--replicates 200] [--first-seed 0] [--quick]

Each replicate draws parameters from the prior and data from the model, in NumPy and SciPy alone,
and ranks the truth among 99 thinned posterior draws. A correct sampler gives uniform ranks. The
log-likelihood is ranked too, since a sampler that ignored the data would pass on the parameters.
A model passes if no χ² test of uniformity rejects at 1%, after Bonferroni's correction. The data
keep one shape, so the replicates share one compiled program.
"""

import argparse
import sys
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import special, stats

import zijax as zj

ROWS, GROUPS, RANKED, THIN, BINS = 60, 6, 99, 5, 10
DESIGN = pd.DataFrame({"x": np.linspace(-1.5, 1.5, ROWS), "g": np.arange(ROWS) % GROUPS})
X, G = DESIGN["x"].to_numpy(), DESIGN["g"].to_numpy()


class Mixture:
    """So few rows that the zero part's likelihood is often highest at infinity."""

    label = "Poisson, mixture"
    names = ("base: Intercept", "base: x", "zero: Intercept", "zero: x")
    keys = ("base", "zero")

    def fit(self, data, **options):
        priors = {"base": dist.Normal(np.array([1.0, 0.0]), 0.5), "zero": dist.Normal(-1, 1.5)}
        return zj.fit_bayes("y ~ x | x", data, inflation="mixture", priors=priors, **options)

    def prior(self, random):
        return random.normal([1, 0, -1, -1], [0.5, 0.5, 1.5, 1.5])

    def law(self, p):
        """The base distribution, and the chance of a zero."""
        base, extra = stats.poisson(np.exp(p[:, :1] + p[:, 1:2] * X)), p[:, 2:3] + p[:, 3:4] * X
        return base, special.expit(extra) + special.expit(-extra) * base.pmf(0)


class GroupedNegbin:
    """Inflation or deflation, a prior that is not normal, and random intercepts."""

    label = "Negative binomial, multiplicative, random intercepts"
    names = ("base: Intercept", "base: x", "zero", "dispersion", "sd(g)", "first effect")
    keys = ("base", "zero", "dispersion", "sd(base|g)", "base|g")

    def fit(self, data, **options):
        priors = {
            "base": dist.Normal(np.array([1.0, 0.0]), 0.5),
            "zero": dist.Normal(0, 1),
            "dispersion": dist.Uniform(0, 3),
            "sd": dist.HalfNormal(0.5),
        }
        return zj.fit_bayes("y ~ x + (1 | g)", data, family="negbin", priors=priors, **options)

    def prior(self, random):
        sd = abs(random.normal(0, 0.5))
        fixed = random.normal([1, 0, 0], [0.5, 0.5, 1])
        return np.array([*fixed, random.uniform(0, 3), sd, *random.normal(0, sd, GROUPS)])

    def law(self, p):
        mean, theta = np.exp(p[:, :1] + p[:, 1:2] * X + p[:, 5:][:, G]), np.exp(p[:, 3:4])
        base = stats.nbinom(theta, theta / (theta + mean))
        return base, special.expit(p[:, 2:3] + base.logpmf(0) - base.logsf(0))


def simulate(model, truth, random):
    base, zero = model.law(truth[None])
    positive = base.isf(base.sf(0) * random.random(ROWS))
    return np.where(random.random(ROWS) < zero, 0, positive)[0]


def log_likelihood(model, parameters, y):
    base, zero = model.law(parameters)
    positive = np.log1p(-zero) + base.logpmf(y) - base.logsf(0)
    return np.where(y == 0, np.log(zero), positive).sum(axis=1)


def replicate(model, seed):
    """The truth's ranks, and the number of divergences."""
    random = np.random.default_rng([seed, 1])
    y = np.zeros(ROWS)
    while not y.any():  # Selecting on the data leaves the ranks uniform.
        truth = model.prior(random)
        y = simulate(model, truth, random)
    sizes = {"chains": 1, "warmup": 300, "draws": RANKED * THIN}
    with warnings.catch_warnings():
        # Every replicate counts, whatever its diagnostics say.
        warnings.simplefilter("ignore", zj.FitWarning)
        post = model.fit(DESIGN.assign(y=y), seed=seed, progress=False, **sizes)
    both = np.vstack([truth, np.column_stack([post.samples[k][0, ::THIN] for k in model.keys])])
    values = np.column_stack([both[:, : len(model.names)], log_likelihood(model, both, y)])
    return (values[1:] < values[0]).sum(axis=0), post.divergences


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="five replicates, to see that it runs")
    arguments = parser.parse_args()
    count, verdicts, failed = 5 if arguments.quick else arguments.replicates, [], False
    seeds = range(arguments.first_seed, arguments.first_seed + count)
    print("| Model | Quantity | Ranks by tenth | χ² p | 90% interval's coverage |")
    print("| --- " * 5 + "|")
    for model in (Mixture(), GroupedNegbin()):
        ranks, divergences = zip(*(replicate(model, seed) for seed in seeds), strict=True)
        p_values = []
        for name, own in zip((*model.names, "log-likelihood"), np.transpose(ranks), strict=True):
            tally = np.bincount(own * BINS // (RANKED + 1), minlength=BINS)
            p_values.append(stats.chisquare(tally).pvalue)
            covered = np.mean((own >= 5) & (own < 95))
            cells = model.label, name, " ".join(map(str, tally)), f"{p_values[-1]:.3f}"
            print(f"| {' | '.join(cells)} | {covered:.3f} |", flush=True)
        passed = min(p_values) > 0.01 / len(p_values)
        failed |= not passed
        verdicts.append(
            f"{model.label}: {'passes' if passed else 'FAILS'} over {count} replicates, with "
            f"{sum(divergences)} divergences in {count * RANKED * THIN:,} draws."
        )
    print("", *verdicts, sep="\n")
    sys.exit(failed and not arguments.quick)


if __name__ == "__main__":
    main()
