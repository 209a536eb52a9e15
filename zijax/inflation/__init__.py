"""Types of inflation."""

from zijax.inflation.base import Inflation
from zijax.inflation.custom import Composed, Custom
from zijax.inflation.learned import Learned
from zijax.inflation.links import Cloglog, Loglog, Power, Probit
from zijax.inflation.mixtures import Deflating, Mixture, SalterTownshend, ZipTau
from zijax.inflation.named import Additive, Hurdle, Multiplicative, NoInflation, Truncated
from zijax.inflation.names import INFLATIONS as INFLATIONS
from zijax.inflation.tau import Basis, Tau

__all__ = [
    "Additive",
    "Basis",
    "Cloglog",
    "Composed",
    "Custom",
    "Deflating",
    "Hurdle",
    "Inflation",
    "Learned",
    "Loglog",
    "Mixture",
    "Multiplicative",
    "NoInflation",
    "Power",
    "Probit",
    "SalterTownshend",
    "Tau",
    "Truncated",
    "ZipTau",
]
