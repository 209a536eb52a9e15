"""A density inflated by a constant factor over an interval."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp

from zijax.errors import InputError
from zijax.families.base import Predictors, Values, broadcast_predictors
from zijax.families.family import ZeroMass
from zijax.inflation.base import Inflation
from zijax.models.arguments import checked_bounds, inflation_type, require_density
from zijax.models.base import Model, Modifier
from zijax.models.continuous.reweighted import Reweighted, Weighting, log_between
from zijax.numerics.elementary import logaddexp


class IntervalInflated(Reweighted):
    """The interval plays the part of zero: its base mass is π₀, and the type gives ω."""

    inflation: Inflation

    @property
    def name(self) -> str:
        return f"{self.family.name}, {self.inflation.name} from {self.low:g} to {self.high:g}"

    @property
    def zero_parts(self) -> tuple[str, ...]:
        return self.inflation.parts

    def link_name(self, part: str) -> str | None:
        owner = self.family if part in self.family.parts else self.inflation
        return owner.link_name(part)

    def _mass(self, at: Predictors) -> ZeroMass:
        start, end = (self.tails_at(edge, at) for edge in self.edges)
        return ZeroMass(log_between(start, end), logaddexp(start[0], end[1]))

    def weighting(self, at: Predictors) -> Weighting:
        mass = self._mass(at)
        log_inside, log_rho = self.inflation.log_masses(mass, at, self.family.log_mean(at))
        log_factor = log_inside - mass.l0
        start, end = self.edges
        first = self.tails_at(start, at)

        def moments() -> list[Values]:
            from_below = self.tails_at(end, at)[0] < first[1]
            # Tails that the choice of side discards can overflow, so they get no factor.
            below = jnp.where(from_below, log_factor, 0)
            above = jnp.where(from_below, 0, log_factor)
            lower = [self.tail_integrals(edge, False, below, at) for edge in (end, start)]
            upper = [self.tail_integrals(edge, True, above, at) for edge in (start, end)]
            pieces = zip(*lower, *upper, strict=True)
            return [jnp.where(from_below, a - b, c - d) for a, b, c, d in pieces]

        def log_mass_to(u: Values) -> Values:
            return log_factor + log_between(first, self.family.log_tails(u, at))

        return Weighting(log_rho, log_inside, lambda _: log_factor, log_mass_to, moments)

    def positive_inside(self, law: Weighting, log_scale: Values, at: Predictors) -> Values:
        log_scale += law.log_factor(at["base"]) - law.log_rho
        start, end = max(self.low, 0.0), self.high
        # A difference of upper tails would cancel where K lies far below the mean.
        first, last = self.tails_at(start, at), self.tails_at(end, at)
        from_below = last[0] < first[1]
        below, above = jnp.where(from_below, log_scale, 0), jnp.where(from_below, 0, log_scale)
        lower = [self.tail_integrals(edge, False, below, at)[0] for edge in (end, start)]
        upper = [self.tail_integrals(edge, True, above, at)[0] for edge in (start, end)]
        total = jnp.where(from_below, lower[0] - lower[1], upper[0] - upper[1])
        return jnp.stack([jnp.exp(log_between(first, last) + log_scale), total])

    def quantities(self, at: Predictors) -> dict[str, Values]:
        law = self.weighting(broadcast_predictors(at))
        return {**super().quantities(at), "omega": law.log_factor(at["base"]) - law.log_rho}

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        start = self.family.start(means)
        share = jnp.clip(means["inside"], 1e-3, 1 - 1e-3)
        target = jnp.log(share / (1 - share))
        log_mean = self.family.log_mean(start)
        return {**start, **self.inflation.start(self._mass(start), log_mean, target, start)}


class Interval(Modifier):
    """An `inflation=` that multiplies a density by exp(ω) over an interval, and renormalises.

        log π̃(y) = ω·1{low ≤ y ≤ high} + log ρ + log π(y)

    The result is still a density, with no mass at any point. It takes the family `"gamma"`,
    `"invgauss"`, `"lognormal"` or `"normal"`. See Haslett, Parnell and Sweeney (2018), section 6.3.

    Args:
        low: The start of the interval, which may be −∞.
        high: Its end, which may be ∞.
        inflation: The type that gives ω, as a name or an `Inflation`. Its π₀ is the base
            probability of the interval.

    Raises:
        InputError: If the interval is empty, or the type has no part to fit.

    Examples:
        The chance of −1 to 1 under a standard normal, with its odds doubled:

        >>> import numpy as np
        >>> import zijax as zj
        >>> model = dict(family="normal", inflation=zj.models.Interval(-1, 1), dispersion=0.0)
        >>> chance = zj.quantity("prob_interval", 0.0, np.log(2), **model)
        >>> print(f"{chance:.3f}")
        0.811
    """

    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)
    inflation: Inflation

    def __init__(
        self, low: float, high: float, *, inflation: str | Inflation = "multiplicative"
    ) -> None:
        self.low, self.high = checked_bounds(low, high)
        self.inflation = inflation_type(inflation)
        if not self.inflation.parts:
            raise InputError(f"inflation={self.inflation.name!r} gives the interval no ω to fit.")

    def apply(self, family: eqx.Module) -> Model:
        return IntervalInflated(require_density(family, self), self.low, self.high, self.inflation)
