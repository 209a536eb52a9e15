"""The types that have no freedom but γ and are linear in it, with none and truncation."""

import jax.numpy as jnp

from zijax.families.base import Predictors
from zijax.families.family import ZeroMass
from zijax.inflation.base import ByMasses, ByOmega, Inflation
from zijax.numerics.elementary import Values


class WithoutPredictors(ByMasses):
    """A type with nothing to estimate."""

    @property
    def always_monotone(self) -> bool:
        return True

    @property
    def parts(self) -> tuple[str, ...]:
        return ()

    @property
    def needs_zero_mass(self) -> bool:
        return False

    @property
    def keeps_concavity(self) -> bool:
        return True

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        return {}


class NoInflation(WithoutPredictors):
    """The base family as it is: ω = 0."""

    @property
    def name(self) -> str:
        return "none"

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        return mass.l0, jnp.zeros_like(mass.l0)

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return jnp.zeros_like(mass.l0)


class Truncated(WithoutPredictors):
    """The base family given that the response is not zero: ω = −∞."""

    @property
    def allows_zero(self) -> bool:
        return False

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        return self.omega(mass, at, log_mean), -mass.l1

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return jnp.full_like(mass.l0, -jnp.inf)


class Multiplicative(ByOmega):
    """ω = γ: the odds of a zero are multiplied by e^γ."""

    @property
    def always_monotone(self) -> bool:
        return True

    @property
    def keeps_concavity(self) -> bool:
        return True

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return at["zero"]


class Additive(Inflation):
    """ω = γ − log π₀."""

    @property
    def always_monotone(self) -> bool:
        return True

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return at["zero"] - mass.l1

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return at["zero"] - mass.l0


class Hurdle(Inflation):
    """logit π̃₀ = γ, whatever π₀ is."""

    @property
    def always_monotone(self) -> bool:
        return True

    @property
    def needs_zero_mass(self) -> bool:
        return False

    @property
    def keeps_concavity(self) -> bool:
        return True

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return at["zero"]
