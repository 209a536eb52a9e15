"""What a type of inflation is."""

import equinox as eqx
import jax.numpy as jnp

from zijax.families.base import Predictors, Values, ZeroMass
from zijax.numerics.elementary import log_sigmoids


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

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        """g = logit π̃₀."""
        raise NotImplementedError

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        """log π̃₀ and log ρ. A type overrides this where it has a cheaper or more stable form."""
        log_zero, log_positive = log_sigmoids(self.log_odds(mass, at, log_mean))
        return log_zero, log_positive - mass.l1

    def start(self, mass: ZeroMass, log_mean: Values, target: Values) -> dict[str, Values]:
        """Predictors at which g is near `target`. This one is exact where ∂g/∂γ = 1."""
        at = {part: jnp.zeros_like(target) for part in self.parts}
        return {**at, "zero": target - self.log_odds(mass, at, log_mean)}

    def limit(self, part: str, upward: bool) -> str | None:
        """What it means for the whole of a predictor to run to +∞ or −∞, and what to do."""
        return None
