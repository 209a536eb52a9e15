"""Choosing a type, and tests, uncertainty, effects and diagnostics after a fit."""

from zijax.inference.chi_squared import HypothesisTest
from zijax.inference.covariances import with_covariance
from zijax.inference.curves import smooth_curve, type_curve
from zijax.inference.diagnostics import (
    Influence,
    effective_sample_size,
    influence,
    residuals,
    zero_weights,
)
from zijax.inference.effects import average_prediction, marginal_effects, prediction_contrast
from zijax.inference.intervals import predict_interval
from zijax.inference.lasso.refit import refit_selected
from zijax.inference.pairwise import pairwise_contrasts
from zijax.inference.profiles import profile_interval
from zijax.inference.ranking import Ranking, compare, rank
from zijax.inference.significance import linear_contrast, lr_test, score_test, vuong_test, wald_test
from zijax.inference.tau import TauRegion, tau_region, type_tests
from zijax.inference.zeros import mixture_test, zero_test

__all__ = [
    "HypothesisTest",
    "Influence",
    "Ranking",
    "TauRegion",
    "average_prediction",
    "compare",
    "effective_sample_size",
    "influence",
    "linear_contrast",
    "lr_test",
    "marginal_effects",
    "mixture_test",
    "pairwise_contrasts",
    "predict_interval",
    "prediction_contrast",
    "profile_interval",
    "rank",
    "refit_selected",
    "residuals",
    "score_test",
    "smooth_curve",
    "tau_region",
    "type_curve",
    "type_tests",
    "vuong_test",
    "wald_test",
    "with_covariance",
    "zero_test",
    "zero_weights",
]
