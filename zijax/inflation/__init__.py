"""Types of inflation."""

from zijax.inflation.base import Inflation
from zijax.inflation.named import Additive, Hurdle, Mixture, Multiplicative, NoInflation

__all__ = ["Additive", "Hurdle", "Inflation", "Mixture", "Multiplicative", "NoInflation"]

INFLATIONS = {
    "multiplicative": Multiplicative,
    "mixture": Mixture,
    "hurdle": Hurdle,
    "additive": Additive,
    "none": NoInflation,
}
