"""Do the tests hold their 5% size, and is the true type of inflation recovered? Untimed.

Data are drawn in NumPy from the definitions of the types, without zijax's samplers. Every fit uses
one start, to keep the study short.
"""

import argparse
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
from scipy.special import expit, logit

import zijax as zj
from zijax import inference

# The chance of a zero, from the base family's.
TYPES = {
    "multiplicative": lambda p: expit(1.0 + logit(p)),
    "mixture": lambda p: 0.3 + 0.7 * p,
    "additive": lambda p: expit(-0.8 - np.log1p(-p)),
    "hurdle": lambda p: np.full_like(p, 0.4),
}
ROWS = 1000
fit = partial(zj.fit, starts=1)


def draw(rng, eta, inflation):
    mean = np.exp(eta)
    # Given one event, the rest of a Poisson process is Poisson in the time that is left.
    left = mean + np.log1p(rng.random(len(eta)) * np.expm1(-mean))
    return (1 + rng.poisson(left)) * (rng.random(len(eta)) > TYPES[inflation](np.exp(-mean)))


def typed_data(rng, inflation, rows):
    x = rng.uniform(-1, 1, rows)
    return {"x": x, "y": draw(rng, 0.2 + 1.5 * x, inflation)}


def idle_covariates(rng):
    data = typed_data(rng, "mixture", ROWS) | {"z": rng.normal(size=ROWS)}
    full = fit("y ~ x + z | z", data, inflation="mixture")
    yield "Wald, a covariate in both parts", inference.wald_test(full, "z").pvalue
    yield "Score, the same", inference.score_test(full, "z").pvalue
    yield "Likelihood ratio, the same", inference.lr_test(full, "z").pvalue
    yield "Marginal effect, the same", inference.marginal_effects(full, "z").p_value.iloc[0]


def no_inflation(rng):
    x = rng.uniform(-1, 1, ROWS)
    data = {"x": x, "y": rng.poisson(np.exp(0.2 + x))}
    plain = fit("y ~ x", data, inflation="none")
    yield "Zeros, likelihood ratio", inference.zero_test(plain).pvalue
    yield "Zeros, score", inference.zero_test(plain, method="score").pvalue
    mixture = fit("y ~ x", data, inflation="mixture")
    yield "Mixture, on the boundary", inference.mixture_test(mixture).pvalue
    wider = fit("y ~ x", data, family="negbin", inflation="none")
    yield "Poisson within negative binomial", inference.lr_test(wider, plain).pvalue


def named_type(rng):
    truth = rng.choice(["multiplicative", "additive", "hurdle"])
    free = fit("y ~ x", typed_data(rng, truth, ROWS), inflation="tau")
    yield "The true named type, against τ", inference.type_tests(free).p_value[truth]


def clustered(rng):
    cluster = np.arange(ROWS) % 100
    z, shock = rng.normal(size=(2, 100))[:, cluster]
    data = {"z": z, "y": draw(rng, 0.8 + 0.3 * shock, "multiplicative")}
    naive = fit("y ~ z", data)
    robust = inference.with_covariance(naive, cluster=cluster)
    yield "Cluster-robust Wald, 100 clusters", inference.wald_test(robust, "z").pvalue
    yield "Cluster-robust score, the same", inference.score_test(robust, "z").pvalue
    yield "(Wald ignoring the clusters)", inference.wald_test(naive, "z").pvalue


def oversampled_zeros(rng):
    z = rng.normal(size=3 * ROWS)
    y = draw(rng, np.full(len(z), 0.8), "multiplicative")
    chance = np.where(y == 0, 0.7, 0.2)
    kept = rng.random(len(z)) < chance
    weighted = fit("y ~ z", {"y": y[kept], "z": z[kept]}, weights=1 / chance[kept])
    robust = inference.with_covariance(weighted, sampling_weights=True)
    yield "Wald with sampling weights", inference.wald_test(robust, "z, zero:Intercept = 1").pvalue


def equally_wrong(rng):
    a, b = rng.uniform(-1, 1, (2, ROWS))
    data = {"a": a, "b": b, "y": draw(rng, 0.5 + 0.6 * (a + b), "multiplicative")}
    test = inference.vuong_test(fit("y ~ a", data), fit("y ~ b", data))
    yield "Vuong, two equally wrong models", test.pvalue


def size(studies, replicates):
    print(
        f"| Test, on {replicates:,} data sets | Rejected at 5% | Not tested |\n| --- | --- | --- |"
    )
    for seed, study in enumerate(studies):
        rng, pvalues = np.random.default_rng(seed), defaultdict(list)
        for _ in range(replicates):
            try:
                for name, pvalue in study(rng):
                    pvalues[name].append(pvalue)
            except zj.InputError:
                continue  # The table counts what a refusal leaves out.
        for name, values in pvalues.items():
            values = np.array(values)[~np.isnan(values)]
            rate = np.mean(values < 0.05)
            print(f"| {name} | {rate:.1%} | {replicates - len(values)} |", flush=True)


def recovery(types, candidates, sizes, replicates):
    print(f"\n| True type | {' | '.join(f'n = {rows:,}' for rows in sizes)} |")
    print("| --- " * (len(sizes) + 1) + "|")
    options = {"families": "poisson", "inflations": candidates, "starts": 1}
    for seed, truth in enumerate(types):
        rng, cells = np.random.default_rng(100 + seed), []
        for rows in sizes:
            samples = (typed_data(rng, truth, rows) for _ in range(replicates))
            tables = [inference.rank("y ~ x", data, **options).table for data in samples]
            bic, aic = (
                np.mean([table[name].idxmin() == f"poisson, {truth}" for table in tables])
                for name in ("bic", "aic")
            )
            cells.append(f"{bic:.0%} ({aic:.0%})")
        print(f"| {truth} | {' | '.join(cells)} |", flush=True)
    print(f"\nThe share of {replicates} data sets in which BIC (AIC) ranks the true type first.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few replicates of a few cases")
    warnings.simplefilter("ignore", zj.FitWarning)
    if parser.parse_args().quick:
        size([idle_covariates, clustered], 10)
        recovery(["mixture"], ["multiplicative", "mixture"], [200], 10)
    else:
        cases = [idle_covariates, no_inflation, named_type, clustered, oversampled_zeros]
        size([*cases, equally_wrong], 1000)
        recovery(TYPES, [*TYPES, "tau"], [100, 500, 2000, 8000], 100)
