"""A count family with several inflated values."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Predictors, Values, broadcast_predictors
from zijax.families.family import Family, ZeroMass
from zijax.inflation import Mixture, Multiplicative
from zijax.inflation.base import Inflation
from zijax.models.base import UnivariateModel, with_a_trial
from zijax.models.several_values.listed_values import BaseShares, Group, ListedValues, Points
from zijax.numerics.inversion import bracketed_levels, invert_counts
from zijax.numerics.quadrature import log_normalised


class _InflatedShares(NamedTuple):
    """The inflated distribution: the listed values, their groups' totals, and the rest."""

    base: BaseShares
    listed: Points
    log_groups: list[Values]
    log_rho: Values


def _finite(log_prob: Values) -> Values:
    return jnp.where(log_prob == -jnp.inf, 0, log_prob)


class ValueInflated(UnivariateModel):
    """log π̃_y = ω_k·1{y ∈ group k} + log ρ + log π_y.

    The type sets the odds of each group against the values that are not listed, just as it sets
    the odds of zero against the positive counts in the model with one value.
    """

    family: Family
    inflation: Inflation
    groups: tuple[Group, ...] = eqx.field(static=True)

    @property
    def name(self) -> str:
        values = ", ".join(group.name for group in self.groups)
        return f"{self.family.name}, {self.inflation.name} at {values}"

    @property
    def zero_parts(self) -> tuple[str, ...]:
        return tuple(group.part for group in self.groups)

    @property
    def concave(self) -> bool:
        return self.family.canonical and isinstance(self.inflation, Multiplicative)

    @property
    def mixing_parts(self) -> tuple[str, ...]:
        return self.zero_parts if self.inflation.mixing_parts else ()

    @property
    def range_note(self) -> str | None:
        return self.family.range_note

    @property
    def _listed(self) -> ListedValues:
        return ListedValues(self.groups)

    def link_name(self, part: str) -> str | None:
        return self.family.link_name(part) if part in self.family.parts else "logit"

    def _table(self, at: Predictors) -> _InflatedShares:
        at = broadcast_predictors(at)
        base = self._listed.base_shares(self.family, at)
        log_mean = self.family.log_mean(with_a_trial(at))
        odds = []
        for group, log_group in zip(self.groups, base.log_groups, strict=True):
            mass = ZeroMass(_finite(log_group), base.log_rest)
            log_odds = self.inflation.log_odds(mass, {**at, "zero": at[group.part]}, log_mean)
            odds.append(jnp.where(log_group == -jnp.inf, -jnp.inf, log_odds))
        rest = jnp.where(base.has_rest, jnp.zeros_like(base.log_rest), -jnp.inf)
        log_rest, *log_groups = log_normalised(jnp.stack([rest, *odds]))
        pieces = zip(
            self._listed.by_group(base.listed.log_probs), base.log_groups, log_groups, strict=True
        )
        log_probs = jnp.concatenate([(piece - _finite(old)) + new for piece, old, new in pieces])
        listed = Points(base.listed.values, log_probs)
        return _InflatedShares(base, listed, log_groups, log_rest - base.log_rest)

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        table = self._table(at)
        y = jnp.broadcast_to(y, jnp.broadcast_shapes(y.shape, table.log_rho.shape))
        matches = self._listed.matches(y, at.get("trials"))
        listed = jnp.where(matches, _aligned(table.listed.log_probs, y), 0).sum(axis=0)
        return jnp.where(matches.any(axis=0), listed, table.log_rho + self.family.log_kernel(y, at))

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        is_listed = self._listed.matches(y, trials).any(axis=0)
        return jnp.where(is_listed, 0, self.family.log_constant(y, trials))

    def _expect(
        self, table: _InflatedShares, function: Callable[[Values], Values], whole: Values
    ) -> Values:
        """The mean of a function, given its sum against the base family, less a listed zero."""

        def total(points: Points, log_scale: Values | float = 0.0) -> Values:
            weights = jnp.exp(points.log_probs + log_scale)
            return (_aligned(weights, whole) * function(_aligned(points.values, whole))).sum(axis=0)

        base = table.base
        positive = jnp.where(base.listed.values > 0, base.listed.log_probs, -jnp.inf)
        rest = jnp.exp(table.log_rho) * (whole - total(Points(base.listed.values, positive)))
        if base.nearby is not None:
            rest = jnp.where(base.use_nearby, total(base.nearby, table.log_rho), rest)
        return total(table.listed) + rest

    def _moments(self, table: _InflatedShares, at: Predictors) -> tuple[Values, Values]:
        at = broadcast_predictors(at)
        base_mean = self.family.mean(at)
        mean = self._expect(table, lambda y: y, base_mean)
        square = self._expect(table, jnp.square, self.family.variance(at) + base_mean**2)
        return mean, jnp.maximum(square - mean * mean, 0)

    def mean(self, at: Predictors) -> Values:
        return self._moments(self._table(at), at)[0]

    def variance(self, at: Predictors) -> Values:
        return self._moments(self._table(at), at)[1]

    def _positive_mean(self, table: _InflatedShares, at: Predictors) -> Values:
        """From the positive counts' shares, scaled up so that none is lost beside the zeros'."""
        at = broadcast_predictors(at)
        l1 = self.family.zero_mass(with_a_trial(at)).l1
        values, log_probs = table.listed
        log_probs = jnp.where(values > 0, log_probs, -jnp.inf)
        log_rest = table.log_rho + jnp.minimum(l1, table.base.log_rest)
        shift = _finite(jax.lax.stop_gradient(jnp.maximum(log_probs.max(axis=0), log_rest)))
        scaled = Points(values, log_probs - shift)
        table = table._replace(listed=scaled, log_rho=table.log_rho - shift)
        total = self._expect(table, lambda y: y, self.family.mean(at))
        return total / self._expect(table, lambda y: (y > 0).astype(y.dtype), jnp.exp(l1))

    def _cdf(self, table: _InflatedShares, y: Values, at: Predictors) -> Values:
        l0, l1 = self.family.zero_mass(with_a_trial(at))
        whole = jnp.exp(l1) * self.family.cdf_nonzero(y, with_a_trial(at))
        if 0 not in self._listed.fixed:
            whole += jnp.where(y >= 0, jnp.exp(l0), 0)
        if self.needs_trials:
            whole = jnp.where((at["trials"] == 0) & (y >= 0), 1, whole)
        whole = whole + jnp.zeros_like(table.log_rho)
        return jnp.clip(self._expect(table, lambda v: (v <= y).astype(y.dtype), whole), 0, 1)

    def cdf(self, y: Values, at: Predictors) -> Values:
        return self._cdf(self._table(at), y, at)

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        at = jax.lax.stop_gradient(dict(at))
        table = self._table(at)
        level, low, high = bracketed_levels(key, *self._moments(table, at))
        high = jnp.minimum(high, at["trials"]) if self.needs_trials else high
        return invert_counts(lambda y: self._cdf(table, y, at), level, low, high)

    def quantities(self, at: Predictors) -> dict[str, Values]:
        table = self._table(at)
        mean, variance = self._moments(table, at)
        named = {
            "mean": mean,
            "variance": variance,
            "base_mean": self.family.mean(at),
            "prob_zero": jnp.exp(self.log_prob(jnp.zeros_like(mean), at)),
            "base_prob_zero": jnp.exp(self.family.log_prob(jnp.zeros_like(mean), at)),
            "rho": jnp.exp(table.log_rho),
            "positive_mean": self._positive_mean(table, at),
        }
        for group, old, new in zip(
            self.groups, table.base.log_groups, table.log_groups, strict=True
        ):
            named[f"prob:{group.name}"] = jnp.exp(new)
            named[f"base_prob:{group.name}"] = jnp.exp(old)
            named[f"omega:{group.name}"] = new - old - table.log_rho
        return named

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        matches = self._listed.matches(y, trials)
        # The base starts from the unlisted values: it takes the others for zeros, and ignores them.
        unlisted = self.family.start_statistics(jnp.where(matches.any(axis=0), 0, y), trials)
        shares = [piece.any(axis=0).astype(y.dtype) for piece in self._listed.by_group(matches)]
        return {
            **self.family.start_statistics(y, trials),
            **{f"unlisted {name}": value for name, value in unlisted.items()},
            **{group.part: share for group, share in zip(self.groups, shares, strict=True)},
        }

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        some_unlisted = means["unlisted zero"] < 1
        chosen = {
            name: jnp.where(some_unlisted, means[f"unlisted {name}"], value)
            for name, value in means.items()
            if f"unlisted {name}" in means
        }
        start = self.family.start(chosen)
        at = {**start, "trials": jnp.ceil(means["trials"])} if self.needs_trials else dict(start)
        base, log_mean = self._listed.base_shares(self.family, at), self.family.log_mean(at)
        rest = jnp.maximum(1 - sum(means[group.part] for group in self.groups), 1e-3)
        for group, log_group in zip(self.groups, base.log_groups, strict=True):
            target = jnp.log(jnp.maximum(means[group.part], 1e-3) / rest)
            mass = ZeroMass(_finite(log_group), base.log_rest)
            start[group.part] = self.inflation.start(mass, log_mean, target)["zero"]
        return start

    def limit(self, part: str, upward: bool) -> str | None:
        if part in self.family.parts:
            return self.family.limit(part, upward)
        if upward:
            return None
        if isinstance(self.inflation, Mixture):
            return (
                f"The values of {part} are no commoner than the base family predicts. Leave them "
                'out, or try inflation="multiplicative", which can also deflate.'
            )
        return f"No response takes a value of {part}, so the fit gives it no probability."


def _aligned(stacked: Values, like: Values) -> Values:
    """Keep the first axis first when broadcasting against an array of more dimensions."""
    return jnp.expand_dims(stacked, tuple(range(1, like.ndim + 2 - stacked.ndim)))
