"""Types of the form π̃₀ = 1 − q + qπ₀, in which ρ = q."""

import jax.numpy as jnp

from zijax.families.base import Predictors
from zijax.families.family import ZeroMass
from zijax.inflation.base import ByMasses
from zijax.numerics.elementary import (
    Values,
    capped_exp,
    log1mexp,
    log_sigmoids,
    log_softplus,
    logaddexp,
    softplus,
)


class ExtraZeros(ByMasses):
    """An extra zero with probability 1 − q, and a base count otherwise."""

    def log_shares(self, gamma: Values, log_mean: Values) -> tuple[Values, Values]:
        """log(1 − q) and log q."""
        raise NotImplementedError

    def gamma_for(self, logit_extra: Values, log_mean: Values) -> Values:
        """A γ at which logit(1 − q) is near the given value."""
        raise NotImplementedError

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        log_extra, log_rho = self.log_shares(at["zero"], log_mean)
        return logaddexp(log_extra, log_rho + mass.l0), log_rho

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        log_extra, log_rho = self.log_shares(at["zero"], log_mean)
        return softplus(jnp.where(log_extra == -jnp.inf, -jnp.inf, log_extra - log_rho - mass.l0))

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        # Stay clear of q = 1, where the likelihood is flat and Newton learns nothing.
        extra_odds = jnp.exp(target + mass.l1) - jnp.exp(mass.l0)
        return {"zero": self.gamma_for(jnp.log(jnp.maximum(extra_odds, 0.1)), log_mean)}

    def limit(self, part: str, upward: bool) -> str | None:
        if upward:
            return None
        return (
            "The data have no more zeros than the base family predicts, so the mixture is the "
            'plain count fit. Try inflation="multiplicative", which can also deflate.'
        )


class Mixture(ExtraZeros):
    """Lambert's mixture: an extra zero with probability σ(γ), and a base count otherwise."""

    @property
    def always_monotone(self) -> bool:
        return True

    @property
    def needs_zero_mass(self) -> bool:
        return False

    @property
    def mixing_parts(self) -> tuple[str, ...]:
        return ("zero",)

    def log_shares(self, gamma: Values, log_mean: Values) -> tuple[Values, Values]:
        return log_sigmoids(gamma)

    def gamma_for(self, logit_extra: Values, log_mean: Values) -> Values:
        return logit_extra


class SalterTownshend(ExtraZeros):
    """A mixture that keeps the base count with probability q = (μ/(1 + μ))^exp(γ)."""

    @property
    def name(self) -> str:
        return "salter_townshend"

    @property
    def mixing_parts(self) -> tuple[str, ...]:
        return ("zero",)

    def log_shares(self, gamma: Values, log_mean: Values) -> tuple[Values, Values]:
        log_rate = gamma + log_softplus(-log_mean)
        rate = capped_exp(log_rate)
        return log1mexp(rate, log_rate), -rate

    def gamma_for(self, logit_extra: Values, log_mean: Values) -> Values:
        return log_softplus(logit_extra) - log_softplus(-log_mean)


class ZipTau(ExtraZeros):
    """Lambert's ZIP(τ): an extra zero with probability σ(γ log μ). Her τ is −γ."""

    @property
    def name(self) -> str:
        return "zip_tau"

    def log_shares(self, gamma: Values, log_mean: Values) -> tuple[Values, Values]:
        return log_sigmoids(gamma * log_mean)

    def gamma_for(self, logit_extra: Values, log_mean: Values) -> Values:
        # At μ = 1 every γ gives the same q, so the ratio is shrunk there.
        return logit_extra * log_mean / (log_mean * log_mean + 0.25)


class Deflating(ByMasses):
    """The mixture with q = e^−γ, which may exceed 1. It is NaN where q(1 − π₀) > 1."""

    @property
    def range_note(self) -> str:
        return (
            "The deflating mixture needs γ ≥ log(1 − π₀) in every row, or the chance of a zero "
            'would be negative. inflation="multiplicative" deflates with no such bound.'
        )

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        gamma = at["zero"]
        # Of the two equal forms, take the one that does not subtract numbers near 1.
        mostly_zero = mass.l0 > mass.l1
        rare = capped_exp(mass.l0 - gamma) - jnp.expm1(jnp.where(mostly_zero, 0, -gamma))
        zero = jnp.where(mostly_zero, -jnp.expm1(jnp.where(mostly_zero, mass.l1 - gamma, 0)), rare)
        at_edge = jnp.where(gamma == 0, mass.l0, -jnp.inf)
        log_zero = jnp.where(zero > 0, jnp.log(jnp.where(zero > 0, zero, 1)), at_edge)
        return jnp.where(zero >= 0, log_zero, jnp.nan), jnp.where(zero >= 0, -gamma, jnp.nan)

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        # A positive γ is allowed in every row, whatever the offsets are.
        return {"zero": jnp.maximum(mass.l1 + softplus(target), 0.05)}
