"""log P(low ≤ Y ≤ high) under a model of one response, accurate far into either tail."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from zijax.families.base import Distribution, Predictors, Values
from zijax.families.continuous.base import Density
from zijax.families.continuous.beta import Beta
from zijax.families.continuous.tweedie import Tweedie
from zijax.families.family import Family
from zijax.models.base import Model
from zijax.models.continuous.ends import EndsInflated
from zijax.models.continuous.threshold import Censored
from zijax.models.zero_modified import ZeroModified
from zijax.numerics.chosen_rows import call_where
from zijax.numerics.loops import Arguments
from zijax.numerics.summation import log_sum_between
from zijax.numerics.tails import log_complement

UNRESOLVED = 1e-9
"""A difference of two cdfs that is a smaller share of them than this has too few digits left."""


def just_below(y: Values, *, discrete: bool) -> Values:
    """The point at which a cdf gives P(Y < y)."""
    if discrete:
        return y - 1
    limits = jnp.finfo(y.dtype)
    return y - jnp.clip(jnp.abs(y) * float(limits.eps), float(limits.tiny), float(limits.max))


def _log_difference(larger: Values, smaller: Values) -> Values:
    """log(eᵃ − eᵇ), which is −∞ unless a > b."""
    is_positive, is_whole = larger > smaller, smaller == -jnp.inf
    gap = jnp.where(is_positive & ~is_whole, smaller - larger, -1)
    value = larger + jnp.where(is_whole, 0, log_complement(gap))
    return jnp.where(larger <= smaller, -jnp.inf, value)


def _between_tails(below: Values, above: Values, ends: Values, least: float) -> Values:
    """From the log tails at both ends, which come first in each array, of a law on y > `least`."""
    is_before, is_after = ends <= least, ends == jnp.inf
    below = jnp.where(is_before, -jnp.inf, jnp.where(is_after, 0, below))
    above = jnp.where(is_before, 0, jnp.where(is_after, -jnp.inf, above))
    # The difference of the two smaller tails keeps the most digits.
    from_below = below[1] < above[0]
    return _log_difference(
        jnp.where(from_below, below[1], above[0]), jnp.where(from_below, below[0], above[1])
    )


def _of_density(density: Density, ends: Values, at: Predictors) -> Values:
    coordinates = density.coordinate(jnp.where(jnp.isinf(ends), 1, ends))
    least = 0.0 if density.positive else -float("inf")
    return _between_tails(*density.log_tails(coordinates, at), ends, least)


def _from_cdf(values: Values) -> Values:
    """For a law that has only a cdf. NaN stands where rounding would give a wrong value."""
    mass = values[1] - values[0]
    value = jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1)), -jnp.inf)
    return jnp.where(mass >= UNRESOLVED * values[0], value, jnp.nan)


class _WindowChance(eqx.Module):
    """A model's log-probability of a window. For a family, it is given that Y ≠ 0."""

    law: Distribution

    def __call__(self, free: Arguments, fixed: Arguments) -> Values:
        at, law = free | fixed, self.law
        low, high = at.pop("low"), at.pop("high")
        if law.discrete:
            return self._of_counts(low, high, at)
        ends = jnp.stack([low, high])
        if isinstance(law, Density):
            return _of_density(law, ends, at)
        if isinstance(law, Censored):
            ends = jnp.maximum(ends, law.threshold)
            return _of_density(law.density, ends, at) - law.zero_mass(at).l1
        if isinstance(law, Tweedie):
            return _between_tails(*law.log_tails_nonzero(ends, at), ends, 0.0)
        if isinstance(law, Beta):
            return _between_tails(*law.log_tails(ends, at), jnp.where(ends < 1, ends, jnp.inf), 0.0)
        ends = jnp.stack([just_below(low, discrete=False), high])
        return _from_cdf((law.cdf_nonzero if isinstance(law, Family) else law.cdf)(ends, at))

    def _of_counts(self, low: Values, high: Values, at: Predictors) -> Values:
        law = self.law
        if not isinstance(law, Family):
            return log_sum_between(lambda count: law.log_prob(count, at), low, high, first=0)
        log_nonzero = law.zero_mass(at).l1
        return log_sum_between(lambda k: law.log_prob(k, at) - log_nonzero, low, high, first=1)


def _with_ends(
    model: EndsInflated, found: Values, low: Values, high: Values, at: Predictors
) -> Values:
    """A window's log-probability, from that under the beta and the masses that it holds."""
    log_between, *log_ends = model._log_shares(at)
    total = log_between + found
    for (_, end), log_end in zip(model.ends, log_ends, strict=True):
        total = _with_mass(total, log_end, (low <= end) & (high >= end))
    return total


def _with_mass(log_chance: Values, log_mass: Values, is_held: Bool[Array, "..."]) -> Values:
    """Add a mass to a chance that may be nil, where the window holds it."""
    is_empty = log_chance == -jnp.inf
    both = jnp.logaddexp(log_mass, jnp.where(is_empty, log_mass, log_chance))
    return jnp.where(is_held, jnp.where(is_empty, log_mass, both), log_chance)


def log_window(
    model: Model, low: Values, high: Values, at: Predictors, needed: Bool[Array, "..."]
) -> Values:
    """log P(low ≤ Y ≤ high) in the rows that need it, and 0 in the others. An end may be ±∞."""
    law = model.family if isinstance(model, ZeroModified | EndsInflated) else model
    fixed = {"low": low, "high": high} | ({"trials": at["trials"]} if law.needs_trials else {})
    found = call_where(needed, _WindowChance(law), {part: at[part] for part in law.parts}, fixed)
    if isinstance(model, EndsInflated):
        return jnp.where(needed, _with_ends(model, found, low, high, at), 0)
    if not isinstance(model, ZeroModified):
        return found
    # Only the family's own parts go through the costly step. The type then scales its result.
    log_zero, log_rho = model.log_masses(at)
    nonzero = log_rho + model.family.zero_mass(at).l1 + found
    if model._has_atom:
        nonzero = jnp.where(found == -jnp.inf, found, nonzero)
        nonzero = _with_mass(nonzero, log_zero, (low <= 0) & (high >= 0))
    return jnp.where(needed, nonzero, 0)
