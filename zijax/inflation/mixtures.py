"""Types of the form π̃₀ = 1 − q + qπ₀, in which ρ = q."""

import jax.numpy as jnp

from zijax.families.base import Predictors, Values
from zijax.families.family import ZeroMass
from zijax.families.links import Linked
from zijax.inflation.base import ByMasses
from zijax.numerics.elementary import (
    capped_exp,
    gap_between,
    log1mexp,
    log_sigmoids,
    log_softplus,
    logaddexp,
    logaddexp_with_gap,
    softplus,
)


class ExtraZeros(ByMasses):
    """An extra zero with probability 1 − q, and a base count otherwise."""

    def log_shares(self, gamma: Values, log_mean: Values) -> tuple[Values, Values]:
        """log(1 − q) and log q."""
        raise NotImplementedError

    def gamma_for(self, logit_extra: Values, log_mean: Values) -> Values:
        """A γ at which logit(1 − q) is near the given value, before any change of link."""
        raise NotImplementedError

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        log_extra, log_rho = self.log_shares(at["zero"], log_mean)
        return logaddexp(log_extra, log_rho + mass.l0), log_rho

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        log_extra, log_rho = self.log_shares(at["zero"], log_mean)
        return softplus(jnp.where(log_extra == -jnp.inf, -jnp.inf, log_extra - log_rho - mass.l0))

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        # Stay clear of q = 1, where the likelihood is flat and Newton learns nothing.
        extra_odds = jnp.exp(target + mass.l1) - jnp.exp(mass.l0)
        return {"zero": self.gamma_for(jnp.log(jnp.maximum(extra_odds, 0.1)), log_mean)}

    def limit(self, part: str, upward: bool) -> str | None:
        if upward:
            return None
        return (
            "The data have no more zeros than the base family predicts, so the mixture is the "
            'plain count fit. Try inflation="multiplicative", which can also deflate.'
        )


class Mixture(Linked, ExtraZeros):
    """Lambert's mixture, `inflation="mixture"`: an extra zero, or else a base response.

        π̃₀ = 1 − q + qπ₀        logit(1 − q) = γ        ω = log(1 + exp(γ)/π₀)

    γ is the part `zero`, and ω is the log odds ratio by which the chance of a zero moves from the
    family's π₀ to π̃₀. It cannot deflate, and tends to the plain family as γ → −∞. The sign of γ is
    that of pscl's `zeroinfl`, glmmTMB and statsmodels, and the opposite of that in Haslett, Parnell
    and Sweeney (2018), section 2. With another link F, 1 − q = F(γ), as in pscl.

    Args:
        link: `"logit"`, `"probit"`, `"cloglog"` or `"loglog"`, for the chance of an extra zero.

    Raises:
        InputError: If the link is another.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, where π₀ is 0.607 and 0.135, at γ = 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.Mixture()
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, 1.0, inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.894 0.767]
    """

    @property
    def always_monotone(self) -> bool:
        return True

    @property
    def needs_zero_mass(self) -> bool:
        return False

    @property
    def mixing_parts(self) -> tuple[str, ...]:
        return ("zero",)

    def link_name(self, part: str) -> str | None:
        return self.link

    def log_shares(self, gamma: Values, log_mean: Values) -> tuple[Values, Values]:
        return self._link.log_chances(gamma)

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        if self.link != "logit" or type(self).log_shares is not Mixture.log_shares:
            return super().log_masses(mass, at, log_mean)
        # The odds that a zero is an extra one then need no logarithm.
        log_extra, log_rho = self.log_shares(at["zero"], log_mean)
        log_odds = gap_between(at["zero"], mass.l0)
        return logaddexp_with_gap(log_extra, log_rho + mass.l0, log_odds), log_rho

    def gamma_for(self, logit_extra: Values, log_mean: Values) -> Values:
        return logit_extra

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        return self._start_at("zero", super().start(mass, log_mean, target, base)["zero"])


class SalterTownshend(ExtraZeros):
    """A mixture with more extra zeros at small means, `inflation="salter_townshend"`.

        π̃₀ = 1 − q + qπ₀        q = (μ/(1 + μ))^exp(γ)        ω = log(1 + (1 − q)/(qπ₀))

    γ is the part `zero`, and ω is the log odds ratio by which the chance of a zero moves from the
    family's π₀ to π̃₀. μ is the base mean. It cannot deflate, and tends to the plain family as γ →
    −∞.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, where π₀ is 0.607 and 0.135, at γ = 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.SalterTownshend()
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, 1.0, inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.98  0.713]
    """

    @property
    def name(self) -> str:
        return "salter_townshend"

    @property
    def mixing_parts(self) -> tuple[str, ...]:
        return ("zero",)

    def log_shares(self, gamma: Values, log_mean: Values) -> tuple[Values, Values]:
        log_rate = gamma + log_softplus(-log_mean)
        rate = capped_exp(log_rate)
        return log1mexp(rate, log_rate), -rate

    def gamma_for(self, logit_extra: Values, log_mean: Values) -> Values:
        return log_softplus(logit_extra) - log_softplus(-log_mean)


class ZipTau(ExtraZeros):
    """Lambert's ZIP(τ), `inflation="zip_tau"`: a mixture tied to the base mean μ.

        π̃₀ = 1 − q + qπ₀        logit(1 − q) = γ log μ        ω = log(1 + μ^γ/π₀)

    γ is the part `zero`, and ω is the log odds ratio by which the chance of a zero moves from the
    family's π₀ to π̃₀. Her τ is −γ. It cannot deflate, and where μ < 1 a larger γ means fewer
    zeros.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, where π₀ is 0.607 and 0.135, at γ = 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.ZipTau()
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, 1.0, inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.738 0.712]
    """

    @property
    def name(self) -> str:
        return "zip_tau"

    def log_shares(self, gamma: Values, log_mean: Values) -> tuple[Values, Values]:
        return log_sigmoids(gamma * log_mean)

    def gamma_for(self, logit_extra: Values, log_mean: Values) -> Values:
        # At μ = 1 every γ gives the same q, so the ratio is shrunk there.
        return logit_extra * log_mean / (log_mean * log_mean + 0.25)


class Deflating(ByMasses):
    """A mixture that can also remove zeros, `inflation="deflating"`.

        π̃₀ = 1 − exp(−γ)(1 − π₀)        ω = log(1 + (exp(γ) − 1)/π₀)

    γ is the part `zero`, and ω is the log odds ratio by which the chance of a zero moves from the
    family's π₀ to π̃₀. A negative γ deflates, and 0 gives the plain family. The density is NaN
    where γ < log(1 − π₀), since π̃₀ would be negative. See Haslett, Parnell and Sweeney (2018),
    section 2.1.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, where π₀ is 0.607 and 0.135, at γ = −0.1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.Deflating()
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, -0.1, inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.565 0.044]
    """

    @property
    def range_note(self) -> str:
        return (
            "The deflating mixture needs γ ≥ log(1 − π₀) in every row, or the chance of a zero "
            'would be negative. inflation="multiplicative" deflates with no such bound.'
        )

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        gamma = at["zero"]
        # Of the two equal forms, take the one that does not subtract numbers near 1.
        mostly_zero = mass.l0 > mass.l1
        rare = capped_exp(mass.l0 - gamma) - jnp.expm1(jnp.where(mostly_zero, 0, -gamma))
        zero = jnp.where(mostly_zero, -jnp.expm1(jnp.where(mostly_zero, mass.l1 - gamma, 0)), rare)
        at_edge = jnp.where(gamma == 0, mass.l0, -jnp.inf)
        log_zero = jnp.where(zero > 0, jnp.log(jnp.where(zero > 0, zero, 1)), at_edge)
        return jnp.where(zero >= 0, log_zero, jnp.nan), jnp.where(zero >= 0, -gamma, jnp.nan)

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        # A positive γ is allowed in every row, whatever the offsets are.
        return {"zero": jnp.maximum(mass.l1 + softplus(target), 0.05)}
