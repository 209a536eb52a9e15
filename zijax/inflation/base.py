"""What a type of inflation is."""

import equinox as eqx
import jax.numpy as jnp

from zijax.families.base import Predictors, Values
from zijax.families.family import ZeroMass
from zijax.numerics.elementary import log_sigmoids


class Inflation(eqx.Module):
    """The class to extend for a new type, which moves the chance of a zero from π₀ to π̃₀.

        log π̃_y = ω·1{y = 0} + log ρ + log π_y
        ω = logit π̃₀ − logit π₀        ρ = (1 − π̃₀)/(1 − π₀)

    A subclass defines `log_odds`, which is logit π̃₀, with `jax.numpy`. It overrides `parts` if it
    has more predictors than γ, the part `zero`. See Haslett, Parnell and Sweeney (2018), section 2.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, where π₀ is 0.607 and 0.135, at γ = 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> class Tilted(zj.inflation.Inflation):
        ...     def log_odds(self, mass, at, log_mean):
        ...         return at["zero"] - log_mean
        >>> inflation = Tilted()
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, 1.0, inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.845 0.576]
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

    def link_name(self, part: str) -> str | None:
        """The scale of a predictor, which says what the exponential of a coefficient means.

        Args:
            part: The predictor's name.

        Returns:
            `"logit"`, where it is an odds ratio; `"probit"`, `"cloglog"`, `"loglog"` or
            `"identity"`. The default is None, for any other scale.
        """
        return None

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        """The log odds of a zero after inflation.

        Args:
            mass: The family's log π₀ and log(1 − π₀), as `l0` and `l1`.
            at: An array for each of the family's parts and this type's, by name.
            log_mean: The log of the base mean.

        Returns:
            g = logit π̃₀, elementwise.
        """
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
        """Where a fit starts. The default is exact where ∂g/∂γ = 1, and sets other parts to 0.

        Args:
            mass: The family's log π₀ and log(1 − π₀), as `l0` and `l1`.
            log_mean: The log of the base mean.
            target: The g = logit π̃₀ to aim at.
            base: The family's own start, by part.

        Returns:
            A value for each of this type's parts, at which g is near `target`.
        """
        own = {part: jnp.zeros_like(target) for part in self.parts}
        return {**own, "zero": target - self.log_odds(mass, {**(base or {}), **own}, log_mean)}

    def limit(self, part: str, upward: bool) -> str | None:
        """What it means for the whole of a predictor to run to infinity, and what to do.

        Args:
            part: The predictor's name.
            upward: Whether it runs to +∞, and not −∞.

        Returns:
            A sentence for the fit's note, or None.
        """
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
