"""A density reweighted over an interval K: log π̃(y) = ω(y)·1{y ∈ K} + log ρ + log π(y)."""

import abc
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.errors import InputError
from zijax.families.base import Predictors, Values, broadcast_predictors
from zijax.families.continuous.base import Density
from zijax.models.base import UnivariateModel
from zijax.numerics.tails import log_complement

Tails = tuple[Values, Values]
"""The logs of the base mass below a point and above it."""


class Weighting(NamedTuple):
    """The inflated law at given predictors. The functions are for points in K."""

    log_rho: Values
    log_inside: Values
    """log P̃(K)."""
    log_factor: Callable[[Values], Values]
    """ω(y) + log ρ."""
    log_mass_to: Callable[[Values], Values]
    """The log of the inflated mass from the start of K to a coordinate."""
    moments: Callable[[], list[Values]]
    """The integrals over K of y π̃(y) and y² π̃(y)."""


def log_between(start: Tails, end: Tails) -> Values:
    """The log of the base mass between two points, from whichever side cancels less."""
    from_below = end[0] < start[1]
    larger = jnp.where(from_below, end[0], start[1])
    return larger + log_complement(jnp.where(from_below, start[0], end[1]) - larger)


class Reweighted(UnivariateModel):
    """What a step in ω and a smooth ω(y) share. K is closed, and neither puts a mass anywhere."""

    family: Density  # pyright: ignore[reportIncompatibleVariableOverride]
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.family.positive and self.high <= 0:
            raise InputError(f"The {self.family.name} family has no values up to {self.high:g}.")
        if self.edges == (-math.inf, math.inf):
            raise InputError("The interval holds every value, so inflating it changes nothing.")

    @property
    def edges(self) -> tuple[float, float]:
        """The ends of K in the family's coordinate."""
        if not self.family.positive:
            return self.low, self.high
        return math.log(self.low) if self.low > 0 else -math.inf, math.log(self.high)

    @abc.abstractmethod
    def weighting(self, at: Predictors) -> Weighting:
        """The inflated law, for predictors of one shape."""

    def tails_at(self, edge: float, at: Predictors) -> Tails:
        """The base family's tails at a coordinate, which may be infinite."""
        everything = jnp.zeros_like(at["base"])
        if math.isinf(edge):
            return (
                (everything, everything - jnp.inf)
                if edge > 0
                else (everything - jnp.inf, everything)
            )
        return self.family.log_tails(jnp.full((), edge, everything.dtype), at)

    def tail_integrals(
        self, edge: float, upper: bool, log_scale: Values, at: Predictors
    ) -> list[Values]:
        """The integrals of y π(y) and y² π(y) over one tail, times exp(`log_scale`)."""
        area = jnp.exp(self.tails_at(edge, at)[upper] + log_scale)
        if math.isinf(edge):
            mean = self.family.mean(at)
            return [area * mean, area * (self.family.variance(at) + mean * mean)]
        moments = self.family.tail_moments(jnp.full((), edge, area.dtype), upper, at)
        return [jnp.where(area == 0, 0, area * moment) for moment in moments]

    def holds(self, y: Values) -> Values:
        """Whether y is in K."""
        return (y >= self.low) & (y <= self.high)

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        law = self.weighting(broadcast_predictors(at))
        factor = jnp.where(self.holds(y), law.log_factor(y), law.log_rho)
        return factor + self.family.log_kernel(y, at)

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return self.family.log_constant(y, trials)

    def _moments(self, law: Weighting, at: Predictors) -> tuple[Values, Values]:
        below = self.tail_integrals(self.edges[0], False, law.log_rho, at)
        above = self.tail_integrals(self.edges[1], True, law.log_rho, at)
        mean, square = (a + b + c for a, b, c in zip(below, law.moments(), above, strict=True))
        return mean, jnp.maximum(square - mean * mean, 0)

    def scaled_tail(self, edge: float, log_scale: Values, at: Predictors) -> Values:
        """The integrals of π(y) and y π(y) above a coordinate, times exp(`log_scale`), stacked."""
        area = jnp.exp(self.tails_at(edge, at)[1] + log_scale)
        return jnp.stack([area, self.tail_integrals(edge, True, log_scale, at)[0]])

    @abc.abstractmethod
    def positive_inside(self, law: Weighting, log_scale: Values, at: Predictors) -> Values:
        """As `scaled_tail`, for e^ω(y) π(y) over the part of K above 0, on the whole line."""

    def _positive_part(self, law: Weighting, at: Predictors) -> tuple[Values, Values]:
        """E[Y·1{Y > 0}] and E[Y | Y > 0]."""
        if self.family.positive:
            mean = self._moments(law, at)[0]
            return mean, mean
        # The sums are relative to the base mass above 0, which may underflow.
        log_above = self.tails_at(0.0, at)[1]
        sums = self.scaled_tail(max(self.high, 0.0), -log_above, at)
        if self.low > 0:
            whole, beyond = (self.scaled_tail(k, -log_above, at) for k in (0.0, self.low))
            sums += whole - beyond
        if self.high > 0:
            sums += self.positive_inside(law, -log_above, at)
        return jnp.exp(law.log_rho + log_above) * sums[1], sums[1] / sums[0]

    def positive_total(self, at: Predictors) -> Values:
        at = broadcast_predictors(at)
        return self._positive_part(self.weighting(at), at)[0]

    def _cdf_function(self, law: Weighting, at: Predictors) -> Callable[[Values], Values]:
        start, end = self.edges
        before = jnp.exp(law.log_rho + self.tails_at(start, at)[0])

        def cdf(u: Values) -> Values:
            lower, upper = self.family.log_tails(u, at)
            outside = jnp.exp(law.log_rho + jnp.where(u < start, lower, upper))
            inside = before + jnp.exp(law.log_mass_to(u))
            return jnp.clip(
                jnp.where(u < start, outside, jnp.where(u > end, 1 - outside, inside)), 0, 1
            )

        return cdf

    def cdf(self, y: Values, at: Predictors) -> Values:
        at = broadcast_predictors({**at, "y": y})
        return self.family.on_whole_line(self._cdf_function(self.weighting(at), at), at["y"])

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        at = jax.lax.stop_gradient(broadcast_predictors(at))
        law = self.weighting(at)
        cdf = self._cdf_function(law, at)

        def cdf_and_density(u: Values) -> tuple[Values, Values]:
            y = self.family.response(u)
            factor = jnp.where(self.holds(y), law.log_factor(y), law.log_rho)
            return cdf(u), jnp.exp(factor + self.family.log_bell(u, at))

        return self.family.sample_reshaped(key, cdf_and_density, *self._moments(law, at))

    def quantities(self, at: Predictors) -> dict[str, Values]:
        at = broadcast_predictors(at)
        law = self.weighting(at)
        mean, variance = self._moments(law, at)
        return {
            "mean": mean,
            "variance": variance,
            "base_mean": self.family.mean(at),
            "prob_interval": jnp.exp(law.log_inside),
            "base_prob_interval": jnp.exp(log_between(*(self.tails_at(u, at) for u in self.edges))),
            "rho": jnp.exp(law.log_rho),
            "positive_mean": self._positive_part(law, at)[1],
        }

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        return {**self.family.start_statistics(y, trials), "inside": self.holds(y).astype(y.dtype)}

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        start = self.family.start(means)
        return {part: start.get(part, jnp.zeros_like(start["base"])) for part in self.parts}

    def limit(self, part: str, upward: bool) -> str | None:
        return self.family.limit(part, upward) if part in self.family.parts else None
