"""The beta family."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Data, Predictors, Rule, Values, broadcast_predictors, slopes
from zijax.families.continuous.base import information_matrix
from zijax.families.continuous.gamma import shape_information
from zijax.families.family import Family, positive_mean
from zijax.families.links import Linked
from zijax.numerics.beta import log_beta_tails
from zijax.numerics.elementary import capped_exponent, exponent_limit, sigmoids
from zijax.numerics.saddlepoint import HALF_LOG_TWO_PI, stirling_remainder

_MASS_AT_ZERO = 'inflation="hurdle", or zijax.models.AtValues([0, 1]) if there are ones too'
_MASS_AT_ONE = "inflation=zijax.models.AtValues([1]), or AtValues([0, 1]) if there are zeros too"


def _log_height(log_shape: Values) -> Values:
    """log(aᵃ e⁻ᵃ / Γ(a)), given log a."""
    return log_shape / 2 - stirling_remainder(log_shape) - HALF_LOG_TWO_PI


def _fall(log_share: Values, log_expected: Values) -> Values:
    """y − μ − μ log(y/μ), which keeps its digits near y = μ and does not overflow at a minute μ."""
    ratio, expected = log_share - log_expected, jnp.exp(log_expected)
    far = ratio > 1
    near = expected * jnp.expm1(jnp.where(far, 0, ratio))
    return jnp.where(far, jnp.exp(log_share) - expected, near) - expected * ratio


class Beta(Linked, Family):
    """The beta family, `family="beta"`, for proportions that are not counts out of a total.

        π(y) = y^(a − 1) (1 − y)^(b − 1) / B(a, b)        0 < y < 1, a = μφ, b = (1 − μ)φ
        E[Y] = μ        Var[Y] = μ(1 − μ)/(1 + φ)

    The part `base` is logit μ, or another link of μ, and `dispersion` is log φ, as in glmmTMB. It
    gives neither 0 nor 1. Use `inflation="none"` for data with neither, `"hurdle"` for data with
    zeros, and `zijax.models.AtValues([1])` or `AtValues([0, 1])` for data with ones or with both.

    Args:
        link: `"logit"`, `"probit"`, `"cloglog"` or `"loglog"`, for μ.

    Raises:
        InputError: If the link is another.

    Examples:
        The density at 0.1, 0.5 and 0.9, for μ = 0.4 and φ = 5:

        >>> import numpy as np
        >>> import zijax as zj
        >>> family = zj.families.Beta()
        >>> model = dict(family=family, inflation="none", dispersion=np.log(5))
        >>> y = np.array([0.1, 0.5, 0.9])
        >>> print(np.exp(zj.logpmf(y, np.log(0.4 / 0.6), **model)).round(3))
        [0.972 1.5   0.108]
    """

    @property
    def discrete(self) -> bool:
        return False

    @property
    def positive(self) -> bool:
        return True

    @property
    def has_log_link(self) -> bool:
        return False

    @property
    def parts(self) -> tuple[str, ...]:
        return ("base", "dispersion")

    def link_name(self, part: str) -> str | None:
        return self.link if part == "base" else "log"

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        # Stirling's form, since the three log-gamma functions cancel at a large φ.
        log_p, log_q = self._link.log_chances(at["base"])
        log_phi = capped_exponent(at["dispersion"])
        heights = _log_height(log_phi + log_p) + _log_height(log_phi + log_q) - _log_height(log_phi)
        return heights - jnp.exp(log_phi) * (_fall(jnp.log(y), log_p) + _fall(jnp.log1p(-y), log_q))

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return -jnp.log(y) - jnp.log1p(-y)

    def support_rules(self, y: Data, trials: Data | None) -> list[Rule]:
        return [
            Rule(y < 0, "is negative"),
            Rule(y > 1, "is above 1, and the beta family takes proportions"),
            Rule(y == 0, f"is zero, which a beta density cannot give: use {_MASS_AT_ZERO}"),
            Rule(y == 1, f"is one, which a beta density cannot give: use {_MASS_AT_ONE}"),
        ]

    def placeholder(self, trials: Values | None) -> Values | float:
        return 0.5

    def log_mean(self, at: Predictors) -> Values:
        return self._link.log_chances(at["base"])[0]

    def mean(self, at: Predictors) -> Values:
        return self._link.chances(at["base"])[0]

    def variance(self, at: Predictors) -> Values:
        p, q = self._link.chances(at["base"])
        return p * q * sigmoids(at["dispersion"])[1]

    def _shapes(self, at: Predictors) -> tuple[Values, Values]:
        """a and b, which are never rounded to zero."""
        log_phi = capped_exponent(at["dispersion"])
        a, b = (
            jnp.exp(jnp.maximum(log_phi + log_share, -exponent_limit(log_phi)))
            for log_share in self._link.log_chances(at["base"])
        )
        return a, b

    def log_tails(self, y: Values, at: Predictors) -> tuple[Values, Values]:
        """log P(Y ≤ y) and log P(Y > y), for 0 < y < 1."""
        inside = jnp.where((y > 0) & (y < 1), y, 0.5)
        return log_beta_tails(*self._shapes(at), inside, 1 - inside)

    def cdf(self, y: Values, at: Predictors) -> Values:
        value = jnp.exp(self.log_tails(y, at)[0])
        return jnp.where(jnp.isnan(y), y, jnp.where(y <= 0, 0, jnp.where(y >= 1, 1, value)))

    def cdf_nonzero(self, y: Values, at: Predictors) -> Values:
        return self.cdf(y, at)

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        shapes = jnp.stack(self._shapes(broadcast_predictors(at)))
        log_a, log_b = jax.random.loggamma(key, shapes, dtype=shapes.dtype)
        # A draw that rounded to either end would pass for one of the masses there.
        limits = jnp.finfo(shapes.dtype)
        return jnp.clip(sigmoids(log_a - log_b)[0], float(limits.tiny), 1 - float(limits.epsneg))

    def sample_positive(self, key: PRNGKeyArray, at: Predictors) -> Values:
        return self.sample(key, at)

    def information(self, at: Predictors) -> Values:
        # In a²ψ′(a) − a and its like, from which the terms of the order of φ have cancelled.
        at = broadcast_predictors(at)
        log_phi = capped_exponent(at["dispersion"])
        logs, changes = slopes(lambda at: self._link.log_chances(at["base"]), at, ["base"])
        log_shapes, rises = log_phi + jnp.stack(logs), jnp.concatenate(changes)
        own = shape_information(log_shapes)
        return information_matrix(
            (rises * rises * (jnp.exp(log_shapes) + own)).sum(axis=0),
            (rises * own).sum(axis=0),
            own.sum(axis=0) - shape_information(log_phi),
        )

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        eps = float(jnp.finfo(means["y"].dtype).eps)
        mean = jnp.clip(positive_mean(means, "y"), eps**2, 1 - eps)
        variance = jnp.maximum(positive_mean(means, "square") - mean * mean, eps * mean * mean)
        phi = jnp.maximum(mean * (1 - mean) / variance - 1, 0.1)
        base = self._start_at("base", jnp.log(mean) - jnp.log1p(-mean))
        return {**base, "dispersion": jnp.log(phi)}

    def limit(self, part: str, upward: bool) -> str | None:
        if part != "dispersion" or not upward:
            return None
        return "The responses inside (0, 1) are fitted exactly, which leaves no variance."
