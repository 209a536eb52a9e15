"""The tasks, in statsmodels. Its default of 35 iterations can stop short of the maximum."""

import data
import patsy
import statsmodels.api as sm
from clock import time_each, with_errors

MIXTURES = {"poisson": sm.ZeroInflatedPoisson, "negbin": sm.ZeroInflatedNegativeBinomialP}


def _fit(model):
    return with_errors(model.fit(maxiter=1000, disp=False))


def large(family, rows):
    y, X, Z = data.large(rows, family, seed=0)
    return time_each(lambda y: _fit(MIXTURES[family](y, X, exog_infl=Z)), [y])


def batch(family, fits, share):
    Y, X, Z = data.batch(fits, family)
    return time_each(lambda y: _fit(MIXTURES[family](y, X, exog_infl=Z)), Y[:share])


def small(family, resamples):
    def fit(frame):
        zero = patsy.dmatrix(data.ZERO_TERMS, frame, return_type="dataframe")
        formula = f"art ~ {data.BASE_TERMS}"
        return _fit(MIXTURES[family].from_formula(formula, frame, exog_infl=zero))

    return time_each(fit, data.small(resamples))
