"""Types that shift π₀ by γ on the scale of a link, and the power type."""

import jax.numpy as jnp

from zijax.families.base import Predictors
from zijax.families.family import ZeroMass
from zijax.inflation.base import ByMasses, Inflation
from zijax.numerics.elementary import Values, capped_exp, log1mexp, log_sigmoids, log_softplus
from zijax.numerics.tails import normal_log_tails, probit


class LinkShift(ByMasses):
    """F⁻¹(π̃₀) = γ + F⁻¹(π₀). The logit link gives the multiplicative type."""

    @property
    def always_monotone(self) -> bool:
        return True

    def link(self, mass: ZeroMass) -> Values:
        """F⁻¹(π₀)."""
        raise NotImplementedError

    def inverse_link(self, x: Values) -> tuple[Values, Values]:
        """log F(x) and log(1 − F(x))."""
        raise NotImplementedError

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        log_zero, log_positive = self.inverse_link(at["zero"] + self.link(mass))
        return log_zero, log_positive - mass.l1

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        return {"zero": self.link(ZeroMass(*log_sigmoids(target))) - self.link(mass)}


class Probit(LinkShift):
    """π̃₀ = Φ(γ + Φ⁻¹(π₀))."""

    def link(self, mass: ZeroMass) -> Values:
        rare = mass.l0 < mass.l1
        quantile = probit(jnp.where(rare, mass.l0, mass.l1))
        return jnp.where(rare, quantile, -quantile)

    def inverse_link(self, x: Values) -> tuple[Values, Values]:
        return normal_log_tails(x)


class Cloglog(LinkShift):
    """1 − π̃₀ = (1 − π₀)^exp(γ)."""

    def link(self, mass: ZeroMass) -> Values:
        return log_softplus(mass.l0 - mass.l1)

    def inverse_link(self, x: Values) -> tuple[Values, Values]:
        rate = capped_exp(x)
        return log1mexp(rate, x), -rate


class Loglog(LinkShift):
    """π̃₀ = π₀^exp(−γ)."""

    def link(self, mass: ZeroMass) -> Values:
        return -log_softplus(mass.l1 - mass.l0)

    def inverse_link(self, x: Values) -> tuple[Values, Values]:
        rate = capped_exp(-x)
        return -rate, log1mexp(rate, -x)


class Power(Inflation):
    """ω = −γ log π₀. π̃₀ rises with π₀ everywhere only if γ ≤ 1."""

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return (1 - at["zero"]) * mass.l0 - mass.l1

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return -at["zero"] * mass.l0

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        return {"zero": jnp.clip(1 - (target + mass.l1) / mass.l0, -3, 3)}
