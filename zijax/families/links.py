"""Links between a predictor x and a probability F(x), accurate in both tails.

Every F here is log-concave, and so is 1 − F. A binary regression therefore has one maximum.
"""

import abc
import math
import statistics

import equinox as eqx
import jax
import jax.numpy as jnp

from zijax.errors import require_choice
from zijax.families.base import unit_key
from zijax.numerics.elementary import (
    Values,
    capped_exp,
    horner,
    log1mexp,
    log_sigmoids,
    log_softplus,
    sigmoids,
    softplus,
)
from zijax.numerics.tails import normal_log_tails, probit

# log((1 − e⁻ʳ)/r) + r/2, over r², in powers of r². Below `_SMALL_RATE` it is right to rounding.
_RARE_SERIES = (1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800)
_SMALL_RATE = 0.1


class ChanceLink(abc.ABC):
    """A distribution function F, which turns a predictor into a probability."""

    name: str
    unit: float
    """About the move in x that changes the odds by a factor of e, where F or 1 − F is 0.02 and
    falling fastest. The solver measures x in this unit, as it does a logit in a unit of 1."""

    @abc.abstractmethod
    def log_chances(self, x: Values) -> tuple[Values, Values]:
        """log F(x) and log(1 − F(x))."""

    @abc.abstractmethod
    def from_logit(self, logit: Values) -> Values:
        """The x at which F has these log odds."""

    @abc.abstractmethod
    def level(self, logit: float) -> float:
        """`from_logit` for a constant, such as a threshold that was chosen on the logit scale."""

    def logit(self, x: Values) -> Values:
        """The log odds of F(x)."""
        log_p, log_q = self.log_chances(x)
        return log_p - log_q

    def chances(self, x: Values) -> tuple[Values, Values]:
        """F(x) and 1 − F(x)."""
        log_p, log_q = self.log_chances(x)
        return jnp.exp(log_p), jnp.exp(log_q)

    def rate(self, x: Values) -> Values:
        """t = −log(1 − F(x))."""
        return -self.log_chances(x)[1]

    def log_rate(self, x: Values) -> Values:
        """log t, which is right where t has underflowed."""
        return log_softplus(self.logit(x))

    def rate_slopes(self, x: Values) -> tuple[Values, Values]:
        """t′ and t″/t′."""
        ones = jnp.ones_like(x)
        first, second = jax.jvp(lambda x: jax.jvp(self.rate, (x,), (ones,))[1], (x,), (ones,))
        return first, second / first


class _LogitLink(ChanceLink):
    name, unit = "logit", 1.0

    def log_chances(self, x: Values) -> tuple[Values, Values]:
        return log_sigmoids(x)

    def from_logit(self, logit: Values) -> Values:
        return logit

    def level(self, logit: float) -> float:
        return logit

    def logit(self, x: Values) -> Values:
        return x

    def chances(self, x: Values) -> tuple[Values, Values]:
        return sigmoids(x)

    def rate(self, x: Values) -> Values:
        return softplus(x)

    def rate_slopes(self, x: Values) -> tuple[Values, Values]:
        return sigmoids(x)


class _ProbitLink(ChanceLink):
    name, unit = "probit", 0.4

    def log_chances(self, x: Values) -> tuple[Values, Values]:
        return normal_log_tails(x)

    def from_logit(self, logit: Values) -> Values:
        rare = logit < 0
        quantile = probit(jnp.where(rare, *log_sigmoids(logit)))
        return jnp.where(rare, quantile, -quantile)

    def level(self, logit: float) -> float:
        quantile = statistics.NormalDist().inv_cdf(1 / (1 + math.exp(abs(logit))))
        return math.copysign(quantile, logit)


class _CloglogLink(ChanceLink):
    """F(x) = 1 − exp(−eˣ)."""

    name, unit = "cloglog", 0.25

    def log_chances(self, x: Values) -> tuple[Values, Values]:
        rate = capped_exp(x)
        # As a difference from x, log F keeps the digits of its higher derivatives.
        rare = rate < _SMALL_RATE
        small = jnp.where(rare, rate, 0)
        series = x + small * (small * horner(small * small, _RARE_SERIES) - 0.5)
        # Beyond this log F is 0, and the powers of the rate in its derivatives could overflow.
        certain = rate > -math.log(float(jnp.finfo(rate.dtype).tiny))
        direct = log1mexp(jnp.where(rare | certain, 1, rate), jnp.zeros_like(rate))
        return jnp.where(rare, series, jnp.where(certain, 0, direct)), -rate

    def from_logit(self, logit: Values) -> Values:
        return log_softplus(logit)

    def level(self, logit: float) -> float:
        return math.log(math.log1p(math.exp(logit)))

    def log_rate(self, x: Values) -> Values:
        return x


class _LoglogLink(ChanceLink):
    """F(x) = exp(−e⁻ˣ), the mirror image of the complementary log-log."""

    name, unit = "loglog", 0.25

    def log_chances(self, x: Values) -> tuple[Values, Values]:
        log_q, log_p = _CloglogLink().log_chances(-x)
        return log_p, log_q

    def from_logit(self, logit: Values) -> Values:
        return -_CloglogLink().from_logit(-logit)

    def level(self, logit: float) -> float:
        return -_CloglogLink().level(-logit)


LINKS: dict[str, ChanceLink] = {
    each.name: each for each in (_LogitLink(), _ProbitLink(), _CloglogLink(), _LoglogLink())
}
LOGIT = LINKS["logit"]


class Linked(eqx.Module):
    """A family or a type with a probability whose link the user chooses."""

    link: str = eqx.field(static=True, default="logit", kw_only=True)

    def __check_init__(self) -> None:
        require_choice(self.link, LINKS, "link")

    @property
    def _link(self) -> ChanceLink:
        return LINKS[self.link]

    @property
    def name(self) -> str:
        """The name shown in summaries."""
        name = type(self).__name__.lower()
        return name if self._link is LOGIT else f"{name}({self.link})"

    def _start_at(self, part: str, logit: Values) -> dict[str, Values]:
        """The start of the part that has the link, at these log odds, with its unit."""
        if self._link is LOGIT:
            return {part: logit}
        unit = jnp.full_like(logit, self._link.unit)
        return {part: self._link.from_logit(logit), unit_key(part): unit}
