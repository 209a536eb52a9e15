"""The Poisson family."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Family, Predictors, Values, ZeroMass, positive_mean
from zijax.numerics.elementary import capped_exp, log1mexp
from zijax.numerics.gamma import log_factorial


class Poisson(Family):
    """Poisson counts with log mean `base`."""

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        return y * at["base"] - capped_exp(at["base"])

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return -log_factorial(y)

    def zero_mass(self, at: Predictors) -> ZeroMass:
        mean = capped_exp(at["base"])
        return ZeroMass(-mean, log1mexp(mean, at["base"]))

    def mean(self, at: Predictors) -> Values:
        return jnp.exp(at["base"])

    def variance(self, at: Predictors) -> Values:
        return self.mean(at)

    def cdf(self, y: Values, at: Predictors) -> Values:
        raise NotImplementedError

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        raise NotImplementedError

    def sample_positive(self, key: PRNGKeyArray, at: Predictors) -> Values:
        raise NotImplementedError

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        return {"base": jnp.log(untruncated_mean(means))}


def untruncated_mean(means: Mapping[str, Values]) -> Values:
    """Nearly the Poisson mean that gives the positive counts their average, and at least 0.1."""
    average = positive_mean(means, "y")
    return jnp.maximum(average * -jnp.expm1(-(average - 1 / average)), 0.1)
