"""What a type of inflation is."""

import equinox as eqx
import jax.numpy as jnp

from zijax.families.base import Predictors
from zijax.families.family import ZeroMass
from zijax.numerics.elementary import Values, log_sigmoids


class Inflation(eqx.Module):
    """A rule that moves a base family's zero probability from π₀ to π̃₀.

    A subclass defines `log_odds`. `at` holds the family's predictors and this type's own, and
    `log_mean` is the log of the base mean.
    """

    @property
    def name(self) -> str:
        """The name shown in summaries."""
        return type(self).__name__.lower()

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of this type's predictors. `zero` is γ."""
        return ("zero",)

    @property
    def needs_zero_mass(self) -> bool:
        """Whether the type only makes sense where π₀ > 0."""
        return True

    @property
    def allows_zero(self) -> bool:
        """Whether a zero is still possible."""
        return True

    @property
    def keeps_concavity(self) -> bool:
        """Whether an exponential family's log-likelihood is proven to stay concave."""
        return False

    @property
    def mixing_parts(self) -> tuple[str, ...]:
        """The parts that add zeros to the family's own, and add none at −∞."""
        return ()

    @property
    def always_monotone(self) -> bool:
        """Whether a higher π₀ never gives a lower π̃₀. Otherwise a fit checks it on its rows."""
        return False

    @property
    def range_note(self) -> str | None:
        """Why the density is NaN at some finite predictors, if it is."""
        return None

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        """g = logit π̃₀."""
        raise NotImplementedError

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        """log π̃₀ and log ρ. A type overrides this where it has a cheaper or more stable form."""
        log_zero, log_positive = log_sigmoids(self.log_odds(mass, at, log_mean))
        return log_zero, log_positive - mass.l1

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        """ω = g − logit π₀. A type overrides this where the subtraction would cancel."""
        return self.log_odds(mass, at, log_mean) - mass.l0 + mass.l1

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        """Predictors at which g is near `target`, given the family's own start, `base`.

        This one is exact where ∂g/∂γ = 1.
        """
        own = {part: jnp.zeros_like(target) for part in self.parts}
        return {**own, "zero": target - self.log_odds(mass, {**(base or {}), **own}, log_mean)}

    def limit(self, part: str, upward: bool) -> str | None:
        """What it means for the whole of a predictor to run to +∞ or −∞, and what to do."""
        return None


class ByOmega(Inflation):
    """A type that is defined by its `omega`."""

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        raise NotImplementedError

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return self.omega(mass, at, log_mean) + mass.l0 - mass.l1


class ByMasses(Inflation):
    """A type that is defined by its `log_masses`."""

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        raise NotImplementedError

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        log_zero, log_rho = self.log_masses(mass, at, log_mean)
        return log_zero - log_rho - mass.l1
