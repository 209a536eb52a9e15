"""The tasks, in zijax."""

import time

import data
import jax
import numpy as np
from clock import peak_megabytes, time_each, timed, with_errors

import zijax as zj


def large(family, inflation, rows, pause_ms=0):
    def fit(y, X, Z):
        result = zj.fit_arrays(y, X, Z, family=family, inflation=inflation)
        assert result.converged
        return with_errors(result)

    arrays = data.large(rows, family, seed=0)
    size, before = sum(array.nbytes for array in arrays) / 1e6, peak_megabytes()
    first, llf = timed(fit, *arrays)
    peak, times = peak_megabytes(), [first]
    for seed in range(1, 6 if rows <= 1_000_000 else 4):
        del arrays
        arrays = data.large(rows, family, seed)
        time.sleep(pause_ms / 1000)
        times.append(timed(fit, *arrays)[0])
    return {"times": times, "llf": [llf], "peak": peak, "input": size, "working": peak - before}


def floor(family, inflation, rows):
    """Reading the arrays once, and one compiled log-likelihood on data already in JAX."""
    jax.config.update("jax_enable_x64", True)
    y, X, Z = data.large(rows, family, seed=0)
    options = {"dispersion": np.log(data.THETA)} if family == "negbin" else {}

    @jax.jit
    def llf(y, X, Z, base, zero):
        return zj.logpmf(y, X @ base, Z @ zero, family=family, inflation=inflation, **options).sum()

    on_device = jax.device_put((y, X, Z, data.BASE, data.ZERO))
    read = min(timed(lambda: (X @ data.BASE, Z @ data.ZERO, y.sum()))[0] for _ in range(6))
    once = min(timed(lambda: llf(*on_device).block_until_ready())[0] for _ in range(6))
    return {"read": read, "once": once}


def batch(family, inflation, fits):
    Y, X, Z = data.batch(fits, family)

    def fit():
        many = zj.fit_many(Y, X, Z, family=family, inflation=inflation, progress=False)
        return many.params, many.bse, many.llf, many.converged

    first, (*_, llf, converged) = timed(fit)
    peak, times = peak_megabytes(), [first, *(timed(fit)[0] for _ in range(5))]
    return {"times": times, "llf": llf.tolist(), "peak": peak, "converged": int(converged.sum())}


def small(family, inflation, resamples):
    formula = f"art ~ {data.BASE_TERMS} | {data.ZERO_TERMS}"

    def fit(frame):
        return with_errors(zj.fit(formula, frame, family=family, inflation=inflation))

    return time_each(fit, data.small(resamples))


def small_arrays(family, inflation, rounds, starts=None):
    def fit(arrays):
        model = {"family": family, "inflation": inflation, "starts": starts}
        return with_errors(zj.fit_arrays(*arrays, **model))

    return time_each(fit, [data.small_arrays()] * (1 + rounds))


def genes(inflation, terms, size_as, step, rounds):
    """The default search and `starts=1` take turns, so that a drift in speed affects both."""
    Y, X, size = data.genes(terms)
    designs = {"X": X, "Z": None if inflation == "none" else X, "exposure": size}
    if size_as == "covariate":
        designs |= {"X": np.column_stack([X, np.log(size)]), "exposure": None}

    def fit(starts):
        model = {"family": "negbin", "inflation": inflation, "starts": starts}
        many = zj.fit_many(Y[::step], **designs, **model, progress=False)
        return many.params, many.bse, many.llf

    first, (*_, llf) = timed(fit, None)
    times = [[timed(fit, starts)[0] for starts in (None, 1)] for _ in range(rounds)]
    seconds, one_start = np.median(times, axis=0)
    return {"first": first, "seconds": seconds, "one start": one_start, "llf": llf.tolist()}


def gene_maxima(terms, step, starts):
    """The mixture's log-likelihoods from one start, the default search, and many starts."""
    Y, X, size = data.genes(terms)
    model = {"family": "negbin", "inflation": "mixture", "exposure": size, "progress": False}
    each = (zj.fit_many(Y[::step], X, X, starts=k, **model) for k in (1, None, starts))
    return {"llf": [many.llf.tolist() for many in each]}
