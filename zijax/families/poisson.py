"""The Poisson family."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Predictors, Values
from zijax.families.classical import Classical, negbin_log_tails
from zijax.families.family import LogLinked, ZeroMass
from zijax.numerics import sampling
from zijax.numerics.elementary import capped_exp, log1mexp
from zijax.numerics.gamma import log_factorial


class Poisson(Classical, LogLinked):
    """The Poisson family, `family="poisson"`, which is the default.

        π_y = μʸ exp(−μ) / y!        y = 0, 1, 2, …
        E[Y] = μ        Var[Y] = μ

    Its one part, `base`, is log μ.

    Examples:
        The probabilities of 0 to 3 at μ = 2:

        >>> import numpy as np
        >>> import zijax as zj
        >>> family = zj.families.Poisson()
        >>> model = dict(family=family, inflation="none")
        >>> print(np.exp(zj.logpmf(np.arange(4), np.log(2), **model)).round(3))
        [0.135 0.271 0.271 0.18 ]
    """

    @property
    def canonical(self) -> bool:
        return True

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        return y * at["base"] - capped_exp(at["base"])

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return -log_factorial(y)

    def zero_mass(self, at: Predictors) -> ZeroMass:
        mean = capped_exp(at["base"])
        return ZeroMass(-mean, log1mexp(mean, at["base"]))

    def variance(self, at: Predictors) -> Values:
        return self.mean(at)

    def log_tails(self, count: Values, at: Predictors) -> tuple[Values, Values]:
        # The negative binomial's, at a θ that no count can tell from infinity.
        mean = capped_exp(at["base"])
        theta = jnp.full_like(mean, 2.0 ** (128 if mean.dtype == jnp.float64 else 54))
        return negbin_log_tails(count, mean / theta, theta)

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        return sampling.poisson(key, self.mean(at))

    def sample_positive(self, key: PRNGKeyArray, at: Predictors) -> Values:
        first_key, rest_key = jax.random.split(key)
        mean = self.mean(at)
        return 1 + sampling.poisson(rest_key, mean * sampling.time_left(first_key, mean))

    def information(self, at: Predictors) -> Values:
        return self.variance(at)[..., None, None]
