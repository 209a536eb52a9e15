"""What continuous inflation asks of a family that has a density and no mass anywhere."""

import abc
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Data, Predictors, Rule, Values
from zijax.families.family import LogLinked, positive_mean
from zijax.numerics.inversion import bracketed_levels, invert_smooth


class Density(LogLinked):
    """A family with a density, which is log-concave in its coordinate u.

    The coordinate is log y, and the support y > 0, unless a subclass says otherwise.
    """

    @property
    def discrete(self) -> bool:
        return False

    @property
    def parts(self) -> tuple[str, ...]:
        return ("base", "dispersion")

    @property
    def positive(self) -> bool:
        """Whether the support is y > 0. If not, it is the whole line and u = y."""
        return True

    @abc.abstractmethod
    def log_bell(self, u: Values, at: Predictors) -> Values:
        """The log-density of the coordinate."""

    @abc.abstractmethod
    def peak(self, at: Predictors) -> Values:
        """Where `log_bell` is greatest."""

    @abc.abstractmethod
    def log_tails(self, u: Values, at: Predictors) -> tuple[Values, Values]:
        """log P(U ≤ u) and log P(U > u), each accurate on its own, for finite u."""

    @abc.abstractmethod
    def tail_moments(self, u: Values, upper: bool, at: Predictors) -> tuple[Values, Values]:
        """E[Y] and E[Y²], given that U > u if `upper` and that U ≤ u if not."""

    def coordinate(self, y: Values) -> Values:
        """u, with a harmless value where y is outside the support."""
        return jnp.log(jnp.where(y > 0, y, 1)) if self.positive else y

    def response(self, u: Values) -> Values:
        """y, which is never rounded to zero."""
        return jnp.maximum(jnp.exp(u), jnp.finfo(u.dtype).tiny) if self.positive else u

    def signed_hazard(self, u: Values, upper: bool, at: Predictors) -> Values:
        """The density of U at u over the area of a tail, negated for the lower tail."""
        hazard = jnp.exp(self.log_bell(u, at) - self.log_tails(u, at)[upper])
        return hazard if upper else -hazard

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        return self.log_bell(self.coordinate(y), at)

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return -self.coordinate(y) if self.positive else jnp.zeros_like(y)

    def support_rules(self, y: Data, trials: Data | None) -> list[Rule]:
        if not self.positive:
            return []
        advice = 'is zero, which a density cannot give: use inflation="hurdle" or Threshold'
        return [Rule(y < 0, "is negative"), Rule(y == 0, advice)]

    def placeholder(self, trials: Values | None) -> Values | float:
        return 1.0

    def on_whole_line(self, cdf: Callable[[Values], Values], y: Values) -> Values:
        """A cdf at any y, given it as a function of a finite coordinate."""
        below = (y <= 0) if self.positive else (y == -jnp.inf)
        inside = cdf(self.coordinate(jnp.where(jnp.isinf(y), 1, y)))
        return jnp.where(jnp.isnan(y), y, jnp.where(below, 0, jnp.where(y == jnp.inf, 1, inside)))

    def cdf(self, y: Values, at: Predictors) -> Values:
        return self.on_whole_line(lambda u: jnp.exp(self.log_tails(u, at)[0]), y)

    def cdf_nonzero(self, y: Values, at: Predictors) -> Values:
        return self.cdf(y, at)

    def sample_positive(self, key: PRNGKeyArray, at: Predictors) -> Values:
        return self.sample(key, at)

    def sample_reshaped(
        self,
        key: PRNGKeyArray,
        cdf_and_density: Callable[[Values], tuple[Values, Values]],
        mean: Values,
        variance: Values,
    ) -> Values:
        """Draws from another law on this support, given its cdf and density as functions of u."""
        level, low, high = bracketed_levels(key, mean, variance)
        if self.positive:
            low, high = jnp.log(jnp.maximum(low, jnp.finfo(low.dtype).tiny)), jnp.log(high)
        draws = invert_smooth(cdf_and_density, level, self.coordinate(mean), low, high)
        return jax.lax.stop_gradient(self.response(draws))

    def limit(self, part: str, upward: bool) -> str | None:
        if part != "dispersion":
            return None
        return "The non-zero responses are fitted exactly, so nothing is left to give a variance."


def information_matrix(base: Values, cross: Values | float, dispersion: Values | float) -> Values:
    """The symmetric matrix over `base` and `dispersion` with these entries."""
    base, cross, dispersion = jnp.broadcast_arrays(base, cross, dispersion)
    return jnp.stack([base, cross, cross, dispersion], axis=-1).reshape(*base.shape, 2, 2)


def relative_variance(means: Mapping[str, Values]) -> Values:
    """Var[Y]/E[Y]² among the non-zero responses, kept clear of zero."""
    return jnp.maximum(positive_mean(means, "square") / positive_mean(means, "y") ** 2 - 1, 1e-6)
