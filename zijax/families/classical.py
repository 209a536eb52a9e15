"""What the Poisson, negative binomial and binomial families share."""

import abc

import jax.numpy as jnp

from zijax.families.base import Predictors, Values
from zijax.families.family import Family
from zijax.numerics.beta import log_beta_tails


class Classical(Family):
    """A count family whose cdf is an incomplete beta function."""

    @abc.abstractmethod
    def log_tails(self, count: Values, at: Predictors) -> tuple[Values, Values]:
        """log P(Y ≤ count) and log P(Y > count), for a whole count below the largest one."""

    def _tails(self, y: Values, at: Predictors) -> tuple[Values, Values]:
        top = at["trials"] if self.needs_trials else jnp.inf
        below, above = y < 0, y >= top
        lower, upper = self.log_tails(jnp.where(below | above, 0, jnp.floor(y)), at)
        return (
            jnp.where(below, -jnp.inf, jnp.where(above, 0, lower)),
            jnp.where(below, 0, jnp.where(above, -jnp.inf, upper)),
        )

    def cdf(self, y: Values, at: Predictors) -> Values:
        return jnp.exp(self._tails(y, at)[0])

    def cdf_nonzero(self, y: Values, at: Predictors) -> Values:
        (lower, upper), (l0, l1) = self._tails(y, at), self.zero_mass(at)
        mostly_zero = l0 > l1
        from_below = (jnp.exp(lower) - jnp.exp(l0)) * jnp.exp(jnp.where(mostly_zero, 0, -l1))
        from_above = -jnp.expm1(jnp.minimum(upper - l1, 0))
        value = jnp.where(mostly_zero | (lower > upper), from_above, from_below)
        return jnp.where(y < 1, 0, value)


def negbin_log_tails(count: Values, odds: Values, theta: Values) -> tuple[Values, Values]:
    """The two tails of a negative binomial with mean θ × odds."""
    return log_beta_tails(theta, count + 1, 1 / (1 + odds), odds / (1 + odds))
