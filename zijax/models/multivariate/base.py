"""Base distributions of several responses, and the models built on them."""

import abc
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from zijax.errors import InputError
from zijax.families.base import Data, Predictors, Rule, Values
from zijax.models.base import Model


def zero_patterns(size: int) -> Bool[np.ndarray, "patterns size"]:
    """Which responses are zero in each pattern. Bit j of a pattern's number is response j."""
    return (np.arange(2**size)[:, None] >> np.arange(size)) % 2 == 1


def by_response(values: Sequence[Values]) -> Values:
    """One array with the responses on its last axis."""
    return jnp.stack(jnp.broadcast_arrays(*values), axis=-1)


class Moments(NamedTuple):
    """The mean and variance of each response."""

    mean: Values
    variance: Values


class JointFamily(eqx.Module):
    """A base distribution of several responses, as inflating its patterns of zeros needs it.

    Inflation changes the probability of each pattern and leaves the law within a pattern alone.
    `log_shares` are the changed log-probabilities, with the patterns on the first axis. The
    predictors all have one shape.
    """

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of responses."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """The name shown in summaries."""

    @property
    @abc.abstractmethod
    def parts(self) -> tuple[str, ...]:
        """The names of the predictors."""

    @property
    def needs_trials(self) -> bool:
        """Whether each row has a known number of trials."""
        return False

    @property
    def discrete(self) -> bool:
        """Whether every response is a count."""
        return True

    @property
    def canonical(self) -> bool:
        """Whether the predictors are the natural parameters of an exponential family."""
        return False

    @property
    def most_zeros(self) -> int:
        """How many of the responses can be zero at once."""
        return self.size

    @property
    def range_note(self) -> str | None:
        """Why the density is NaN at some finite predictors, if it is."""
        return None

    def link_name(self, part: str) -> str | None:
        """The scale of a predictor, as `Distribution.link_name` gives it."""
        return None

    @abc.abstractmethod
    def log_kernel(self, y: Values, at: Predictors) -> Values:
        """The terms of the log-density that depend on a predictor."""

    @abc.abstractmethod
    def log_constant(self, y: Values, trials: Values | None) -> Values:
        """The rest of the log-density."""

    def response_rules(self, y: Data, trials: Data | None) -> list[Rule]:
        """What puts one response outside its support, with a flag for each response."""
        return [Rule(y < 0, "is negative"), Rule(y != y.round(), "is not a whole number")]

    def row_rules(self, y: Data, trials: Data | None) -> list[Rule]:
        """What puts the responses outside the support together, with a flag for each row."""
        return []

    @abc.abstractmethod
    def log_patterns(self, at: Predictors) -> Values:
        """The base log-probability of each pattern, in the order of `zero_patterns`."""

    @abc.abstractmethod
    def mean(self, at: Predictors) -> Values:
        """The base mean of each response."""

    @abc.abstractmethod
    def moments(self, log_shares: Values, at: Predictors) -> Moments:
        """The moments of the responses after inflation."""

    def positive_means(self, log_shares: Values, at: Predictors) -> Values | None:
        """E[Y | Y > 0] for each response after inflation, or None if that is unknown."""
        shares = jnp.exp(log_shares)
        chances = [shares[~zero].sum(axis=0) for zero in zero_patterns(self.size).T]
        return self.moments(log_shares, at).mean / by_response(chances)

    def positive_totals(self, log_shares: Values, at: Predictors) -> Values:
        """E[Y·1{Y > 0}] for each response after inflation."""
        return self.moments(log_shares, at).mean

    @abc.abstractmethod
    def cdf(self, y: Values, log_shares: Values, at: Predictors) -> Values:
        """The cdf of each response after inflation."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, zeros: Bool[Array, "... size"], at: Predictors) -> Values:
        """A draw given exactly which responses are zero."""

    def information_within(self, log_shares: Values, at: Predictors) -> Values:
        """The expected information about `parts` that remains once the pattern is known."""
        raise InputError(f"The {self.name} base has no expected information. Use the observed one.")

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        """Numbers whose weighted means `start` gets."""
        statistics = {f"y:{j}": y[..., j] for j in range(self.size)}
        return statistics if trials is None else {**statistics, "trials": trials}

    @abc.abstractmethod
    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        """A finite starting value for each predictor."""

    def limit(self, part: str, upward: bool) -> str | None:
        """What it means for the whole of a predictor to run to +∞ or −∞, and what to do."""
        return None


class JointModel(Model):
    """A model of several responses, whose support is that of its base."""

    family: eqx.AbstractVar[JointFamily]

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (self.family.size,)

    @property
    def needs_trials(self) -> bool:
        return self.family.needs_trials

    @property
    def discrete(self) -> bool:
        return self.family.discrete

    @property
    def has_log_link(self) -> bool:
        """Whether every response has one, so that none of them can be negative."""
        if self.needs_trials:
            return False
        rules = self.response_rules(np.full((1, *self.event_shape), -1.0), None)
        return bool(np.any([rule.broken for rule in rules], axis=0).all())

    @property
    def range_note(self) -> str | None:
        return self.family.range_note

    def response_rules(self, y: Data, trials: Data | None) -> list[Rule]:
        """The rules with a flag for each response, which let an error name the column."""
        return self.family.response_rules(y, trials)

    def support_rules(self, y: Data, trials: Data | None) -> list[Rule]:
        return [*self.response_rules(y, trials), *self.family.row_rules(y, trials)]

    def in_support(self, y: Values, trials: Values | None) -> Bool[Array, "..."]:
        inside = jnp.isfinite(y).all(axis=-1)
        for rule in self.response_rules(y, trials):
            inside &= ~rule.broken.any(axis=-1)
        for rule in self.family.row_rules(y, trials):
            inside &= ~rule.broken
        return inside
