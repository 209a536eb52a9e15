"""The types that have no freedom but γ and are linear in it, with none and truncation."""

import jax.numpy as jnp

from zijax.families.base import Predictors, Values
from zijax.families.family import ZeroMass
from zijax.families.links import LOGIT, Linked
from zijax.inflation.base import ByMasses, ByOmega, Inflation


class WithoutPredictors(ByMasses):
    """A type with nothing to estimate."""

    @property
    def always_monotone(self) -> bool:
        return True

    @property
    def parts(self) -> tuple[str, ...]:
        return ()

    @property
    def needs_zero_mass(self) -> bool:
        return False

    @property
    def keeps_concavity(self) -> bool:
        return True

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        return {}


class NoInflation(WithoutPredictors):
    """The base family as it is, `inflation="none"`.

        ω = 0        π̃₀ = π₀

    It has no `zero` part.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, where π₀ is 0.607 and 0.135:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.NoInflation()
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.607 0.135]
    """

    @property
    def name(self) -> str:
        return "none"

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        return mass.l0, jnp.zeros_like(mass.l0)

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return jnp.zeros_like(mass.l0)


class Truncated(WithoutPredictors):
    """The base family given that the response is not zero, `inflation="truncated"`.

        ω = −∞        π̃₀ = 0        π̃_y = π_y / (1 − π₀)  for y ≠ 0

    It has no `zero` part, and a zero in the data is an error. See Haslett, Parnell and Sweeney
    (2018), section 2.

    Examples:
        The probabilities of 0 to 3 at μ = 2, for the Poisson:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.Truncated()
        >>> print(np.exp(zj.logpmf(np.arange(4), np.log(2), inflation=inflation)).round(3))
        [0.    0.313 0.313 0.209]
    """

    @property
    def allows_zero(self) -> bool:
        return False

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        return self.omega(mass, at, log_mean), -mass.l1

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return jnp.full_like(mass.l0, -jnp.inf)


class Multiplicative(ByOmega):
    """Multiply the odds of a zero by exp(γ): `inflation="multiplicative"`, the default.

        ω = γ        logit π̃₀ = γ + logit π₀

    γ is the part `zero`, and ω is the log odds ratio by which the chance of a zero moves from the
    family's π₀ to π̃₀. A positive γ inflates, a negative one deflates, and 0 gives the plain
    family. See Haslett, Parnell and Sweeney (2018), section 2.1.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, where π₀ is 0.607 and 0.135, at γ = 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.Multiplicative()
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, 1.0, inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.807 0.298]
    """

    @property
    def always_monotone(self) -> bool:
        return True

    @property
    def keeps_concavity(self) -> bool:
        return True

    def link_name(self, part: str) -> str | None:
        return "logit"

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return at["zero"]


class Additive(Inflation):
    """The additive type, `inflation="additive"`, which keeps zeros where the family has few.

        ω = γ − log π₀        logit π̃₀ = γ − log(1 − π₀)

    γ is the part `zero`, and ω is the log odds ratio by which the chance of a zero moves from the
    family's π₀ to π̃₀. As π₀ falls to 0, π̃₀ falls to 1/(1 + exp(−γ)). It can deflate. See Haslett,
    Parnell and Sweeney (2018), section 2.1.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, where π₀ is 0.607 and 0.135, at γ = 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.Additive()
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, 1.0, inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.874 0.759]
    """

    @property
    def always_monotone(self) -> bool:
        return True

    def link_name(self, part: str) -> str | None:
        return "logit"

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return at["zero"] - mass.l1

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return at["zero"] - mass.l0


class Hurdle(Linked, Inflation):
    """The hurdle, `inflation="hurdle"`, whose chance of a zero ignores the base family.

        ω = γ − logit π₀        logit π̃₀ = γ

    γ is the part `zero`, and ω is the log odds ratio by which the chance of a zero moves from the
    family's π₀ to π̃₀. The other responses follow the family without its zeros, so this also serves
    a family that has none. pscl's `hurdle` has the opposite sign of γ. See Haslett, Parnell and
    Sweeney (2018), section 2.

    With another link F, π̃₀ = F(γ). pscl links the chance of a non-zero, so its `link="cloglog"` is
    `"loglog"` here, again with the opposite sign.

    Args:
        link: `"logit"`, `"probit"`, `"cloglog"` or `"loglog"`, for the chance of a zero.

    Raises:
        InputError: If the link is another.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, where π₀ is 0.607 and 0.135, at γ = 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.Hurdle()
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, 1.0, inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.731 0.731]
    """

    @property
    def always_monotone(self) -> bool:
        return True

    @property
    def needs_zero_mass(self) -> bool:
        return False

    @property
    def keeps_concavity(self) -> bool:
        return True

    def link_name(self, part: str) -> str | None:
        return self.link

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return self._link.logit(at["zero"])

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        if self._link is LOGIT:
            return super().start(mass, log_mean, target, base)
        return self._start_at("zero", target)
