"""10,000 mixture fits of 500 rows and 3 + 2 columns, beside a statsmodels loop.

Both compute standard errors. zijax is timed from the arrays to the data frames: with its defaults,
which try more starts on a weakly determined fit, and with one start, as statsmodels has.
statsmodels runs on the first fits of the same batch, and its time is scaled up, unless --all is
given. The log-likelihoods are compared on every fit that it ran.
"""

import argparse
import time
import warnings

import jax
import numpy as np
from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP, ZeroInflatedPoisson

import zijax as zj

ROWS, BASE, ZERO, THETA = 500, [1.0, 0.3, -0.2], [-0.7, 0.5], 2.0
PEERS = {"poisson": ZeroInflatedPoisson, "negbin": ZeroInflatedNegativeBinomialP}
TOLERANCE = 1e-6


def simulate(family, fits):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 2))])
    Z = np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)])
    mean = np.broadcast_to(np.exp(X @ BASE), (fits, ROWS))
    if family == "negbin":
        mean = mean * rng.gamma(THETA, 1 / THETA, mean.shape)
    extra = rng.random(mean.shape) < 1 / (1 + np.exp(-Z @ ZERO))
    return np.where(extra, 0, rng.poisson(mean)), X, Z


def timed(function, *arguments):
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments)
    return result, time.perf_counter() - wall, time.process_time() - cpu


def compare(family, fits, peer_fits, repeats):
    Y, X, Z = simulate(family, fits)

    def batch(starts):
        model = {"family": family, "inflation": "mixture"}
        many = zj.fit_many(Y, X, Z, starts=starts, progress=False, **model)
        return many.params, many.bse, many.llf, many.converged

    def loop():
        # With its default of 35 iterations, statsmodels can stop short of the maximum.
        results = (PEERS[family](y, X, exog_infl=Z).fit(maxiter=200, disp=0) for y in Y[:peer_fits])
        return np.array([(result.llf, *result.bse) for result in results])[:, 0]

    first = timed(batch, None)[1]
    theirs, peer_wall, _ = timed(loop)
    peer_wall *= fits / peer_fits
    for starts in (None, 1):
        runs = sorted((timed(batch, starts) for _ in range(repeats)), key=lambda run: run[1])
        (*_, llf, converged), wall, cpu = runs[repeats // 2]
        gap = llf.to_numpy()[:peer_fits] - theirs
        worse = np.count_nonzero(np.isfinite(theirs) & ~(gap > -TOLERANCE))
        better = np.count_nonzero(~np.isfinite(theirs) | (gap > 1e-3))
        print(
            f"| {family} | {starts or 'default'} | {'' if starts else f'{first:.1f} s'} "
            f"| {wall:.2f} s | {1e6 * cpu / fits:.0f} µs | {peer_wall:.1f} s "
            f"| {peer_wall / wall:.0f} | {converged.sum():,} | {worse} | {better} |",
            flush=True,
        )
        if starts is None:
            worse_by_default = worse
    return worse_by_default


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
    parser.add_argument("--all", action="store_true", help="run statsmodels on every fit")
    parser.add_argument("--family", choices=PEERS, help="one family alone")
    arguments = parser.parse_args()
    fits, subset, repeats = (200, 20, 1) if arguments.quick else (10_000, 1000, 3)
    peer_fits = fits if arguments.all else subset
    print(f"{fits:,} fits on {jax.default_backend()}; statsmodels ran the first {peer_fits:,}.\n")
    print(
        "| Family | Starts | First call | Compiled | CPU per fit | statsmodels loop | Ratio "
        f"| Converged | Worse by {TOLERANCE:g} | Better by 0.001 |\n" + "| --- " * 10 + "|"
    )
    warnings.simplefilter("ignore")
    families = [arguments.family] if arguments.family else PEERS
    if sum(compare(family, fits, peer_fits, repeats) for family in families):
        raise SystemExit("Some fits are at a worse log-likelihood than statsmodels'.")


if __name__ == "__main__":
    main()
