"""The binomial family."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Predictors, Values, slopes
from zijax.families.classical import Classical
from zijax.families.family import ZeroMass
from zijax.families.links import LOGIT, Linked
from zijax.numerics import sampling
from zijax.numerics.beta import log_beta_tails
from zijax.numerics.elementary import log1mexp
from zijax.numerics.gamma import log_factorial


class Binomial(Linked, Classical):
    """The binomial family, `family="binomial"`: successes in a known number of trials.

        π_y = C(n, y) pʸ (1 − p)^(n − y)        y = 0, 1, …, n
        E[Y] = np        Var[Y] = np(1 − p)

    Its one part, `base`, is logit p, or another link of p. It needs `trials=`, which is n. A row
    with no trials is zero for certain.

    Args:
        link: `"logit"`, `"probit"`, `"cloglog"` or `"loglog"`, for p.

    Raises:
        InputError: If the link is another.

    Examples:
        The probabilities of 0 to 3 at n = 3 and p = 0.2:

        >>> import numpy as np
        >>> import zijax as zj
        >>> family = zj.families.Binomial()
        >>> model = dict(family=family, inflation="none", trials=3)
        >>> print(np.exp(zj.logpmf(np.arange(4), np.log(0.2 / 0.8), **model)).round(3))
        [0.512 0.384 0.096 0.008]
    """

    @property
    def needs_trials(self) -> bool:
        return True

    @property
    def canonical(self) -> bool:
        return self._link is LOGIT

    @property
    def single_peaked(self) -> bool:
        return True

    def link_name(self, part: str) -> str | None:
        return self.link

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        log_p, log_q = self._link.log_chances(at["base"])
        return y * log_p + (at["trials"] - y) * log_q

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        assert trials is not None
        return log_factorial(trials) - log_factorial(trials - y) - log_factorial(y)

    def zero_mass(self, at: Predictors) -> ZeroMass:
        rate = at["trials"] * self._link.rate(at["base"])
        return ZeroMass(
            -rate, log1mexp(rate, jnp.log(at["trials"]) + self._link.log_rate(at["base"]))
        )

    def log_mean(self, at: Predictors) -> Values:
        return jnp.log(at["trials"]) + self._link.log_chances(at["base"])[0]

    def mean(self, at: Predictors) -> Values:
        return at["trials"] * self._link.chances(at["base"])[0]

    def variance(self, at: Predictors) -> Values:
        return self.mean(at) * self._link.chances(at["base"])[1]

    def log_tails(self, count: Values, at: Predictors) -> tuple[Values, Values]:
        p, q = self._link.chances(at["base"])
        return log_beta_tails(jnp.maximum(at["trials"] - count, 1), count + 1, q, p)

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        return sampling.binomial(key, at["trials"], *self._link.chances(at["base"]))

    def sample_positive(self, key: PRNGKeyArray, at: Predictors) -> Values:
        first_key, rest_key = jax.random.split(key)
        trials = at["trials"]
        left = sampling.time_left(first_key, trials * self._link.rate(at["base"]))
        after_first = jnp.maximum(jnp.minimum(jnp.floor(trials * left), trials - 1), 0)
        return 1 + sampling.binomial(rest_key, after_first, *self._link.chances(at["base"]))

    def information(self, at: Predictors) -> Values:
        if self.canonical:
            return self.variance(at)[..., None, None]
        # n F′² / (F(1 − F)), as a product of two factors that are accurate in either tail.
        _, (up, down) = slopes(lambda at: self._link.log_chances(at["base"]), at, self.parts)
        return (-at["trials"] * up[0] * down[0])[..., None, None]

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        start = super().start(means)
        return start | self._start_at("base", start["base"])
