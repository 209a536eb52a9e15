"""Models beyond one inflated zero: several values, continuous responses, several responses."""

from zijax.models.bivariate_poisson import BivariatePoisson
from zijax.models.independent import Independent
from zijax.models.interval import Interval
from zijax.models.multinomial import Multinomial
from zijax.models.patterns import Patterns
from zijax.models.smooth import Smooth
from zijax.models.threshold import Threshold
from zijax.models.value_sets import AtValues, Heaping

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
