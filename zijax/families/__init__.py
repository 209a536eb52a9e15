"""Base distributions."""

from zijax.families.base import Family, ZeroMass
from zijax.families.binomial import Binomial
from zijax.families.geometric import Geometric
from zijax.families.negbin import NegativeBinomial
from zijax.families.poisson import Poisson

__all__ = ["Binomial", "Family", "Geometric", "NegativeBinomial", "Poisson", "ZeroMass"]

FAMILIES = {
    "poisson": Poisson,
    "negbin": NegativeBinomial,
    "geometric": Geometric,
    "binomial": Binomial,
}
