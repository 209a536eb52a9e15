"""The four named types of inflation, and none."""

import jax.numpy as jnp

from zijax.families.base import Predictors, Values, ZeroMass
from zijax.inflation.base import Inflation
from zijax.numerics.elementary import log_sigmoids, logaddexp


class NoInflation(Inflation):
    """The base family as it is: ω = 0."""

    @property
    def name(self) -> str:
        return "none"

    @property
    def parts(self) -> tuple[str, ...]:
        return ()

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return mass.l0 - mass.l1

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        return mass.l0, jnp.zeros_like(mass.l0)

    def start(self, mass: ZeroMass, log_mean: Values, target: Values) -> dict[str, Values]:
        return {}


class Multiplicative(Inflation):
    """ω = γ: the odds of a zero are multiplied by e^γ."""

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return at["zero"] + mass.l0 - mass.l1


class Additive(Inflation):
    """ω = γ − log π₀."""

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return at["zero"] - mass.l1


class Hurdle(Inflation):
    """logit π̃₀ = γ, whatever π₀ is."""

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return at["zero"]


class Mixture(Inflation):
    """Lambert's mixture: an extra zero with probability σ(γ), and a base count otherwise."""

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return logaddexp(at["zero"], mass.l0) - mass.l1

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        log_extra, log_rho = log_sigmoids(at["zero"])
        return logaddexp(log_extra, log_rho + mass.l0), log_rho

    def start(self, mass: ZeroMass, log_mean: Values, target: Values) -> dict[str, Values]:
        # Stay clear of γ = −∞, where the likelihood is flat and Newton learns nothing.
        extra_odds = jnp.exp(target + mass.l1) - jnp.exp(mass.l0)
        return {"zero": jnp.log(jnp.maximum(extra_odds, 0.1))}

    def limit(self, part: str, upward: bool) -> str | None:
        if upward:
            return None
        return (
            "The data have no more zeros than the base family predicts, so the mixture is the "
            'plain count fit. Try inflation="multiplicative", which can also deflate.'
        )
