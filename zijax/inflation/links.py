"""Types that shift π₀ by γ on the scale of a link, and the power type."""

import jax.numpy as jnp

from zijax.families.base import Predictors, Values
from zijax.families.family import ZeroMass
from zijax.inflation.base import ByMasses, Inflation
from zijax.numerics.elementary import capped_exp, log1mexp, log_sigmoids, log_softplus
from zijax.numerics.tails import normal_log_tails, probit


class LinkShift(ByMasses):
    """F⁻¹(π̃₀) = γ + F⁻¹(π₀). The logit link gives the multiplicative type."""

    @property
    def always_monotone(self) -> bool:
        return True

    def link(self, mass: ZeroMass) -> Values:
        """F⁻¹(π₀)."""
        raise NotImplementedError

    def inverse_link(self, x: Values) -> tuple[Values, Values]:
        """log F(x) and log(1 − F(x))."""
        raise NotImplementedError

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        log_zero, log_positive = self.inverse_link(at["zero"] + self.link(mass))
        return log_zero, log_positive - mass.l1

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        return {"zero": self.link(ZeroMass(*log_sigmoids(target))) - self.link(mass)}


class Probit(LinkShift):
    """Shift the chance of a zero by γ on the probit scale, `inflation="probit"`.

        π̃₀ = Φ(γ + Φ⁻¹(π₀))        ω = logit π̃₀ − logit π₀

    γ is the part `zero`, and ω is the log odds ratio by which the chance of a zero moves from the
    family's π₀ to π̃₀. A positive γ inflates, a negative one deflates, and 0 gives the plain
    family.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, where π₀ is 0.607 and 0.135, at γ = 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.Probit()
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, 1.0, inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.898 0.46 ]
    """

    def link_name(self, part: str) -> str | None:
        return "probit"

    def link(self, mass: ZeroMass) -> Values:
        rare = mass.l0 < mass.l1
        quantile = probit(jnp.where(rare, mass.l0, mass.l1))
        return jnp.where(rare, quantile, -quantile)

    def inverse_link(self, x: Values) -> tuple[Values, Values]:
        return normal_log_tails(x)


class Cloglog(LinkShift):
    """Shift the chance of a zero by γ on the complementary log-log scale, `inflation="cloglog"`.

        π̃₀ = 1 − (1 − π₀)^exp(γ)        ω = logit π̃₀ − logit π₀

    γ is the part `zero`, and ω is the log odds ratio by which the chance of a zero moves from the
    family's π₀ to π̃₀. A positive γ inflates, a negative one deflates, and 0 gives the plain
    family.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, where π₀ is 0.607 and 0.135, at γ = 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.Cloglog()
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, 1.0, inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.921 0.327]
    """

    def link_name(self, part: str) -> str | None:
        return "cloglog"

    def link(self, mass: ZeroMass) -> Values:
        return log_softplus(mass.l0 - mass.l1)

    def inverse_link(self, x: Values) -> tuple[Values, Values]:
        rate = capped_exp(x)
        return log1mexp(rate, x), -rate


class Loglog(LinkShift):
    """Shift the chance of a zero by γ on the log-log scale, `inflation="loglog"`.

        π̃₀ = π₀^exp(−γ)        ω = logit π̃₀ − logit π₀

    γ is the part `zero`, and ω is the log odds ratio by which the chance of a zero moves from the
    family's π₀ to π̃₀. A positive γ inflates, a negative one deflates, and 0 gives the plain
    family.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, where π₀ is 0.607 and 0.135, at γ = 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.Loglog()
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, 1.0, inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.832 0.479]
    """

    def link_name(self, part: str) -> str | None:
        return "loglog"

    def link(self, mass: ZeroMass) -> Values:
        return -log_softplus(mass.l1 - mass.l0)

    def inverse_link(self, x: Values) -> tuple[Values, Values]:
        rate = capped_exp(-x)
        return -rate, log1mexp(rate, -x)


class Power(Inflation):
    """Divide the odds of a zero by a power of π₀, `inflation="power"`.

        ω = −γ log π₀        logit π̃₀ = (1 − γ) log π₀ − log(1 − π₀)

    γ is the part `zero`, and ω is the log odds ratio by which the chance of a zero moves from the
    family's π₀ to π̃₀. A positive γ inflates, a negative one deflates, and 0 gives the plain
    family. π̃₀ rises with π₀ everywhere only if γ ≤ 1. The sign of γ is the opposite of that
    printed in Haslett, Parnell and Sweeney (2018), section 2.1.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, where π₀ is 0.607 and 0.135, at γ = 0.5:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.Power()
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, 0.5, inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.664 0.298]
    """

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return (1 - at["zero"]) * mass.l0 - mass.l1

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return -at["zero"] * mass.l0

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        return {"zero": jnp.clip(1 - (target + mass.l1) / mass.l0, -3, 3)}
