"""Bayesian inference: NumPyro distributions, `fit_bayes`, and model comparison."""

from zijax.bayes.comparison import compare
from zijax.bayes.criteria import Criterion
from zijax.bayes.distributions import Inflated, ZIPo
from zijax.bayes.fit import fit_bayes as fit_bayes
from zijax.bayes.result import BayesResult

__all__ = ["BayesResult", "Criterion", "Inflated", "ZIPo", "compare"]
