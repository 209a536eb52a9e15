"""The tasks, in edi-kernels. Its arrays are put in the order that it needs before it is timed."""

import data
import numpy as np
from clock import time_each
from edi_kernels import fast_zero_augmented_poisson_with_var, fast_zinb_with_var
from scipy.special import gammaln


def _time(optimiser, family, responses, X, Z):
    X, Z = np.asfortranarray(X), np.asfortranarray(Z)
    responses, options = np.asarray(responses, float), {"optimization_alg": optimiser}

    def fit(y):
        if family == "negbin":
            return -fast_zinb_with_var(X, Z, y, **options)["neg_ll"]
        return -fast_zero_augmented_poisson_with_var(X, y, Z, False, **options)["neg_ll"]

    found = time_each(fit, responses)
    # Its Poisson log-likelihood leaves out log y!.
    constants = gammaln(responses + 1).sum(axis=1) * (family == "poisson")
    return found | {"llf": (found["llf"] - constants).tolist()}


def large(optimiser, family, rows):
    y, X, Z = data.large(rows, family, seed=0)
    return _time(optimiser, family, [y], X, Z)


def batch(optimiser, family, fits, share):
    Y, X, Z = data.batch(fits, family)
    return _time(optimiser, family, Y[:share], X, Z)


def small_arrays(optimiser, family, rounds):
    y, X, Z = data.small_arrays()
    return _time(optimiser, family, [y] * rounds, X, Z)


def genes(optimiser, terms, step):
    Y, X, size = data.genes(terms)
    found = _time(optimiser, "negbin", Y[::step], np.column_stack([X, np.log(size)]), X)
    return found | {"seconds": sum(found["times"])}
