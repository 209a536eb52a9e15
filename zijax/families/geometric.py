"""The geometric family."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Predictors, Values
from zijax.families.family import LogLinked, ZeroMass, positive_mean
from zijax.numerics.elementary import log_sigmoids, sigmoids
from zijax.numerics.sampling import open_uniform


class Geometric(LogLinked):
    """The geometric family, `family="geometric"`: the negative binomial with θ = 1.

        π_y = μʸ / (1 + μ)^(y + 1)        y = 0, 1, 2, …
        E[Y] = μ        Var[Y] = μ + μ²

    Its one part, `base`, is log μ.

    Examples:
        The probabilities of 0 to 3 at μ = 2:

        >>> import numpy as np
        >>> import zijax as zj
        >>> family = zj.families.Geometric()
        >>> model = dict(family=family, inflation="none")
        >>> print(np.exp(zj.logpmf(np.arange(4), np.log(2), **model)).round(3))
        [0.333 0.222 0.148 0.099]
    """

    @property
    def single_peaked(self) -> bool:
        return True

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        l0, l1 = self.zero_mass(at)
        return l0 + y * l1

    def zero_mass(self, at: Predictors) -> ZeroMass:
        l1, l0 = log_sigmoids(at["base"])
        return ZeroMass(l0, l1)

    def variance(self, at: Predictors) -> Values:
        return self.mean(at) * (1 + self.mean(at))

    def cdf_nonzero(self, y: Values, at: Predictors) -> Values:
        count = jnp.where((y < 0) | (y == jnp.inf), 0, jnp.floor(y))
        return jnp.where(y == jnp.inf, 1, -jnp.expm1(count * self.zero_mass(at).l1))

    def sample_positive(self, key: PRNGKeyArray, at: Predictors) -> Values:
        return 1 + jnp.floor(jnp.log(open_uniform(key, at["base"])) / self.zero_mass(at).l1)

    def information(self, at: Predictors) -> Values:
        return sigmoids(at["base"])[0][..., None, None]

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        return {"base": jnp.log(jnp.maximum(positive_mean(means, "y") - 1, 0.1))}
