"""Families of continuous responses."""

from zijax.families.continuous.gamma import Gamma
from zijax.families.continuous.invgauss import InverseGaussian
from zijax.families.continuous.normal import LogNormal, Normal
from zijax.families.continuous.tweedie import Tweedie

__all__ = ["Gamma", "InverseGaussian", "LogNormal", "Normal", "Tweedie"]

CONTINUOUS_FAMILIES = {
    "tweedie": Tweedie,
    "gamma": Gamma,
    "invgauss": InverseGaussian,
    "lognormal": LogNormal,
    "normal": Normal,
}
