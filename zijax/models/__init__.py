"""Models beyond one inflated zero: several values, continuous responses, several responses."""

from zijax.models.continuous.interval import Interval
from zijax.models.continuous.smooth import Smooth
from zijax.models.continuous.threshold import Threshold
from zijax.models.multivariate.bivariate_poisson import BivariatePoisson
from zijax.models.multivariate.independent import Independent
from zijax.models.multivariate.multinomial import Multinomial
from zijax.models.multivariate.patterns import Patterns
from zijax.models.several_values.value_sets import AtValues, Heaping

__all__ = [
    "AtValues",
    "BivariatePoisson",
    "Heaping",
    "Independent",
    "Interval",
    "Multinomial",
    "Patterns",
    "Smooth",
    "Threshold",
]
