"""Base distributions."""

from zijax.families.base import Rule
from zijax.families.betabinomial import BetaBinomial
from zijax.families.binomial import Binomial
from zijax.families.continuous.beta import Beta
from zijax.families.continuous.gamma import Gamma
from zijax.families.continuous.invgauss import InverseGaussian
from zijax.families.continuous.normal import LogNormal, Normal
from zijax.families.continuous.tweedie import Tweedie
from zijax.families.family import Family, ZeroMass
from zijax.families.genpoisson import GeneralizedPoisson
from zijax.families.geometric import Geometric
from zijax.families.negbin import NegativeBinomial, NegativeBinomial1
from zijax.families.poisson import Poisson
from zijax.families.power_series import COMPoisson, DoublePoisson, PowerSeries
from zijax.families.pseudo import PseudoPoisson

__all__ = [
    "Beta",
    "BetaBinomial",
    "Binomial",
    "COMPoisson",
    "DoublePoisson",
    "Family",
    "Gamma",
    "GeneralizedPoisson",
    "Geometric",
    "InverseGaussian",
    "LogNormal",
    "NegativeBinomial",
    "NegativeBinomial1",
    "Normal",
    "Poisson",
    "PowerSeries",
    "PseudoPoisson",
    "Rule",
    "Tweedie",
    "ZeroMass",
]

FAMILIES = {
    "poisson": Poisson,
    "negbin": NegativeBinomial,
    "geometric": Geometric,
    "binomial": Binomial,
    "negbin1": NegativeBinomial1,
    "genpoisson": GeneralizedPoisson,
    "compoisson": COMPoisson,
    "doublepoisson": DoublePoisson,
    "betabinomial": BetaBinomial,
    "tweedie": Tweedie,
    "gamma": Gamma,
    "invgauss": InverseGaussian,
    "lognormal": LogNormal,
    "normal": Normal,
    "beta": Beta,
    "pseudopoisson": PseudoPoisson,
}
