"""Base distributions."""

from zijax.families.base import Family, ZeroMass
from zijax.families.negbin import NegativeBinomial
from zijax.families.poisson import Poisson

__all__ = ["Family", "NegativeBinomial", "Poisson", "ZeroMass"]

FAMILIES = {"poisson": Poisson, "negbin": NegativeBinomial}
