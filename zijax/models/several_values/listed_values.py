"""A list of counts, and how a base family shares its mass among them and the rest."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from zijax.families.base import Predictors, Values
from zijax.families.family import Family
from zijax.models.base import with_a_trial
from zijax.numerics.quadrature import leading, log_sum

TRIALS = "trials"
"""The value that stands for each row's number of trials."""


class Group(NamedTuple):
    """Values that share the predictor `zero:<name>`."""

    name: str
    members: tuple[int | str, ...]

    @property
    def part(self) -> str:
        return f"zero:{self.name}"


class Points(NamedTuple):
    """Counts along the first axis and their log-probabilities. An impossible one has −∞."""

    values: Values
    log_probs: Values


class BaseShares(NamedTuple):
    """How the base family shares its mass among the listed values and the rest."""

    listed: Points
    log_groups: list[Values]
    log_rest: Values
    has_rest: Values
    nearby: Points | None
    use_nearby: Values
    """The rest is too small to find by subtraction, and is the sum over `nearby`."""


def _log_total(log_probs: Values) -> Values:
    """log Σ exp over the first axis, which is −∞ with a zero derivative if every term is."""
    if len(log_probs) == 1:
        return log_probs[0]
    empty = (log_probs == -jnp.inf).all(axis=0)
    return jnp.where(empty, -jnp.inf, log_sum(jnp.where(empty, 0, log_probs)))


class ListedValues(NamedTuple):
    """The inflated values, in their groups."""

    groups: tuple[Group, ...]

    @property
    def _members(self) -> list[int | str]:
        return [member for group in self.groups for member in group.members]

    @property
    def fixed(self) -> list[int]:
        """The listed values that are the same in every row."""
        return [member for member in self._members if isinstance(member, int)]

    def by_group(self, array: Values) -> list[Values]:
        """Cut a first axis that runs over the listed values into their groups."""
        ends = list(itertools.accumulate((len(group.members) for group in self.groups), initial=0))
        return [array[start:end] for start, end in itertools.pairwise(ends)]

    def _values(self, like: Values, trials: Values | None) -> Values:
        """The listed counts. Trials that equal a fixed value yield to it, and become −1."""
        values = leading([-1 if member == TRIALS else member for member in self._members], like)
        if trials is None or TRIALS not in self._members:
            return values
        return jnp.where((values < 0) & ~(values == trials).any(axis=0), trials, values)

    def _nearby_values(self, listed: Values, like: Values, trials: Values | None) -> Values | None:
        """The unlisted counts that hold nearly all of the rest when the base is piled at an end."""
        fixed = self.fixed
        reach = min(6, sum(member != 0 for member in self._members))
        low = [v for v in range(len(fixed) + reach) if v not in fixed][: reach * (1 in fixed)]
        values = leading(low, like)
        if trials is not None and reach:
            high = trials - leading(np.arange(1, reach + 1), like)
            taken = (high[:, None] == listed).any(axis=1) | (high[:, None] == values).any(axis=1)
            values = jnp.broadcast_to(values, (len(low), *high.shape[1:]))
            values = jnp.concatenate([values, jnp.where(taken, -1, high)])
        return values if len(values) else None

    def base_shares(self, family: Family, at: Predictors) -> BaseShares:
        """How the family shares its mass, for predictors of one shape."""
        like, trials = at["base"], at.get("trials")
        values = self._values(like, trials)
        listed = Points(values, family.log_prob(values, at))
        log_groups = [_log_total(piece) for piece in self.by_group(listed.log_probs)]

        # Subtracting from 1 − π₀, which the family knows exactly, spares the commonest loss.
        log_whole, taken = jnp.zeros_like(like), listed.log_probs
        if 0 in self.fixed:
            log_whole = family.zero_mass(with_a_trial(at)).l1
            taken = jnp.where(values == 0, -jnp.inf, taken)
        left = 1 - jnp.exp(taken - log_whole).sum(axis=0)
        eps = float(jnp.finfo(like.dtype).eps)
        log_rest = log_whole + jnp.log(jnp.where(left < eps, eps, left))

        nearby, use_nearby = None, jnp.zeros((), bool)
        if (near := self._nearby_values(values, like, trials)) is not None:
            nearby = Points(near, family.log_prob(near, at))
            log_nearby = _log_total(nearby.log_probs)
            use_nearby = (left < eps**0.5) & (log_nearby > -jnp.inf)
            log_rest = jnp.where(use_nearby, log_nearby, log_rest)
        has_rest = jnp.ones((), bool)
        if trials is not None:
            has_rest = ((values >= 0) & (values <= trials)).sum(
                axis=0, dtype=trials.dtype
            ) <= trials
        return BaseShares(
            listed, log_groups, jnp.where(has_rest, log_rest, 0), has_rest, nearby, use_nearby
        )

    def matches(self, y: Values, trials: Values | None) -> Values:
        """Whether y is each listed value."""
        like = y if trials is None else y + trials
        return self._values(like, trials) == y
