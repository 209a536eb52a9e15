"""The tasks, in edi-kernels."""

import data
import numpy as np
from clock import timed
from edi_kernels import fast_zinb_with_var


def genes(optimiser, terms, step):
    Y, X, size = data.genes(terms)
    base, zero = np.asfortranarray(np.column_stack([X, np.log(size)])), np.asfortranarray(X)

    def fit(y):
        return -fast_zinb_with_var(base, zero, y, optimization_alg=optimiser)["neg_ll"]

    seconds, llf = timed(lambda: [fit(y) for y in Y[::step]])
    return {"seconds": seconds, "llf": llf}
