"""A mass at zero in a continuous response: small values are recorded as zero."""

import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.errors import InputError
from zijax.families.base import Data, Predictors, Rule, Values
from zijax.families.continuous.base import Density
from zijax.families.family import Family, ZeroMass
from zijax.inflation import Hurdle
from zijax.inflation.base import Inflation
from zijax.models.arguments import inflation_type, real_number, require_density
from zijax.models.base import Model, Modifier
from zijax.models.zero_modified import ZeroModified


class Censored(Family):
    """A density whose values under `threshold` become zero, so that π₀ is its cdf there."""

    density: Density
    threshold: float = eqx.field(static=True)

    @property
    def name(self) -> str:
        return f"{self.density.name} with zeros under {self.threshold:g}"

    @property
    def has_log_link(self) -> bool:
        return self.density.has_log_link

    @property
    def discrete(self) -> bool:
        return False

    @property
    def has_zero_mass(self) -> bool:
        return True

    @property
    def parts(self) -> tuple[str, ...]:
        return self.density.parts

    def link_name(self, part: str) -> str | None:
        return self.density.link_name(part)

    def _edge(self, at: Predictors) -> Values:
        return self.density.coordinate(jnp.full((), self.threshold, at["base"].dtype))

    def zero_mass(self, at: Predictors) -> ZeroMass:
        return ZeroMass(*self.density.log_tails(self._edge(at), at))

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        return jnp.where(y == 0, self.zero_mass(at).l0, self.density.log_kernel(y, at))

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return jnp.where(y == 0, 0, self.density.log_constant(y, trials))

    def support_rules(self, y: Data, trials: Data | None) -> list[Rule]:
        problem = f"is under the threshold of {self.threshold:g}, and so should be recorded as 0"
        return [Rule((y != 0) & (y < self.threshold), problem)]

    def _moments_above(self, at: Predictors) -> tuple[Values, Values]:
        return self.density.tail_moments(self._edge(at), True, at)

    def log_mean(self, at: Predictors) -> Values:
        return self.zero_mass(at).l1 + jnp.log(self._moments_above(at)[0])

    def mean(self, at: Predictors) -> Values:
        return jnp.exp(self.log_mean(at))

    def nonzero_moments(self, at: Predictors) -> tuple[Values, Values]:
        mean, square = self._moments_above(at)
        return mean, jnp.maximum(square - mean * mean, 0)

    def variance(self, at: Predictors) -> Values:
        (l0, l1), (mean, variance) = self.zero_mass(at), self.nonzero_moments(at)
        return jnp.exp(l1) * (variance + jnp.exp(l0) * mean * mean)

    def cdf_nonzero(self, y: Values, at: Predictors) -> Values:
        log_area = self.zero_mass(at).l1

        def cdf(u: Values) -> Values:
            return jnp.maximum(-jnp.expm1(self.density.log_tails(u, at)[1] - log_area), 0)

        return self.density.on_whole_line(cdf, y)

    def sample_positive(self, key: PRNGKeyArray, at: Predictors) -> Values:
        at = jax.lax.stop_gradient(dict(at))
        log_area = self.zero_mass(at).l1

        def cdf_and_density(u: Values) -> tuple[Values, Values]:
            cdf = -jnp.expm1(self.density.log_tails(u, at)[1] - log_area)
            return jnp.maximum(cdf, 0), jnp.exp(self.density.log_bell(u, at) - log_area)

        draws = self.density.sample_reshaped(key, cdf_and_density, *self.nonzero_moments(at))
        return jnp.maximum(draws, max(self.threshold, float(jnp.finfo(draws.dtype).tiny)))

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        return self.density.start_statistics(y, trials)

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        return self.density.start(means)

    def limit(self, part: str, upward: bool) -> str | None:
        return self.density.limit(part, upward)


class Threshold(Modifier):
    """An `inflation=` for amounts that are recorded as zero when they are under a limit.

    With F the base cdf and t the threshold, π₀ = F(t). A type of inflation then moves that mass to
    π̃₀:

        P(Y = 0) = π̃₀        π̃(y) = π(y)(1 − π̃₀)/(1 − π₀)  for y ≥ t

    It takes the family `"gamma"`, `"invgauss"`, `"lognormal"` or `"normal"`. With the normal and t
    = 0, the type `"none"` is the tobit and `"hurdle"` is Cragg's model. A positive family has no
    mass under 0, so there t = 0 gives the hurdle. A non-zero response under t is an error. See
    Haslett, Parnell and Sweeney (2018), section 6.3.

    Args:
        threshold: t, in the units of the response.
        inflation: The type that moves the mass at zero, as a name or an `Inflation`.

    Raises:
        InputError: If the threshold is negative or not finite.

    Examples:
        The chance of a zero in a tobit with μ = 1 and σ = 2:

        >>> import numpy as np
        >>> import zijax as zj
        >>> tobit = zj.models.Threshold(0, inflation="none")
        >>> model = dict(family="normal", inflation=tobit, dispersion=np.log(2))
        >>> chance = zj.quantity("prob_zero", 1.0, **model)
        >>> print(f"{chance:.3f}")
        0.309
    """

    threshold: float = eqx.field(static=True)
    inflation: Inflation

    def __init__(self, threshold: float, *, inflation: str | Inflation = "multiplicative") -> None:
        self.threshold = real_number(threshold, "The threshold")
        if not 0 <= self.threshold < math.inf:
            raise InputError(f"The threshold must be finite and not negative, not {threshold!r}.")
        self.inflation = inflation_type(inflation)

    def apply(self, family: eqx.Module) -> Model:
        density = require_density(family, self)
        if density.positive and self.threshold == 0:
            return ZeroModified(
                density, Hurdle() if self.inflation.needs_zero_mass else self.inflation
            )
        return ZeroModified(Censored(density, self.threshold), self.inflation)
