"""The gamma family."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Predictors, Values
from zijax.families.continuous.base import Density, information_matrix, relative_variance
from zijax.families.family import positive_mean
from zijax.numerics.saddlepoint import stirling_remainder
from zijax.numerics.tails import gamma_log_tails, log_gamma_bell


def shape_information(log_shape: Values) -> Values:
    """a²ψ′(a) − a, in terms of Stirling's remainder so that it does not cancel at large a."""
    slope = jax.grad(lambda x: stirling_remainder(x).sum())
    first, second = jax.jvp(slope, (log_shape,), (jnp.ones_like(log_shape),))
    return 0.5 + second - first


class Gamma(Density):
    """The gamma family, `family="gamma"`, for positive amounts.

        π(y) = (a/μ)ᵃ y^(a − 1) exp(−ay/μ) / Γ(a)        y > 0
        E[Y] = μ        Var[Y] = μ²/a

    The part `base` is log μ, and `dispersion` is log a, the log of the shape. It has no zeros of
    its own: use `inflation="hurdle"` or `zijax.models.Threshold` for data with zeros, and `"none"`
    for data without.

    Examples:
        The density at 0.5, 1 and 3, for μ = 2 and a = 3:

        >>> import numpy as np
        >>> import zijax as zj
        >>> family = zj.families.Gamma()
        >>> model = dict(family=family, inflation="none", dispersion=np.log(3))
        >>> print(np.exp(zj.logpmf(np.array([0.5, 1, 3]), np.log(2), **model)).round(3))
        [0.199 0.377 0.169]
    """

    def log_bell(self, u: Values, at: Predictors) -> Values:
        return log_gamma_bell(u - at["base"], at["dispersion"])

    def peak(self, at: Predictors) -> Values:
        return at["base"]

    def log_tails(self, u: Values, at: Predictors) -> tuple[Values, Values]:
        return gamma_log_tails(u - at["base"], at["dispersion"])

    def tail_moments(self, u: Values, upper: bool, at: Predictors) -> tuple[Values, Values]:
        # Weighting a gamma density by y adds 1 to its shape and keeps its scale.
        log_scale, log_area = at["base"] - at["dispersion"], self.log_tails(u, at)[upper]
        log_moment, moments = -log_area, []
        log_shape = at["dispersion"]
        for _ in range(2):
            log_moment += log_shape + log_scale
            log_shape = jnp.logaddexp(log_shape, 0)
            log_tails = gamma_log_tails(u - log_scale - log_shape, log_shape)
            moments.append(jnp.exp(log_moment + log_tails[upper]))
        return moments[0], moments[1]

    def variance(self, at: Predictors) -> Values:
        return jnp.exp(2 * at["base"] - at["dispersion"])

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        shape = jnp.exp(at["dispersion"])
        log_draw = jax.random.loggamma(key, shape, dtype=shape.dtype)
        return self.response(log_draw + at["base"] - at["dispersion"])

    def information(self, at: Predictors) -> Values:
        log_shape = at["dispersion"] + jnp.zeros_like(at["base"])
        return information_matrix(jnp.exp(log_shape), 0.0, shape_information(log_shape))

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        return {
            "base": jnp.log(positive_mean(means, "y")),
            "dispersion": -jnp.log(jnp.minimum(relative_variance(means), 10)),
        }
