"""What the engine asks of a distribution, and what inflation asks of a base family."""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from zijax.numerics.elementary import Values

Predictors = Mapping[str, Values]
"""One array for each of a distribution's `parts`, and `"trials"` if it has them.

The arrays share one floating dtype and broadcast against each other.
"""


def role_of(part: str) -> str:
    """The argument that gives a part its design: `zero:5` follows `zero`, `tau1` follows `tau`."""
    return part.split(":")[0].rstrip("0123456789")


def positive_mean(means: Mapping[str, Values], name: str) -> Values:
    """The mean over non-zero responses of a start statistic that is 0 at y = 0."""
    return means[name] / (1 - means["zero"])


class Rule(NamedTuple):
    """A condition on the response. `problem` completes "the value …", as in "is negative"."""

    broken: Any
    problem: str


class Distribution(eqx.Module):
    """The law of one observation, given a few named scalar predictors.

    Every method is pure and elementwise: it broadcasts, keeps its inputs' dtype, never raises on
    values, and couples no two observations. A response has the shape of the predictors followed
    by `event_shape`. Array fields are traced under jit; other fields must be hashable.
    """

    @property
    def needs_trials(self) -> bool:
        """Whether each row has a known number of trials."""
        return False

    @property
    def discrete(self) -> bool:
        """Whether the response is a count."""
        return True

    @property
    def name(self) -> str:
        """The name shown in summaries."""
        return type(self).__name__.lower()

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the predictors, in the order of the coefficient table."""
        return ("base",)

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one observation: `()`, or `(k,)` for k responses."""
        return ()

    @abc.abstractmethod
    def log_kernel(self, y: Values, at: Predictors) -> Values:
        """The terms of the log-density that depend on a predictor, for y in the support."""

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        """The rest of the log-density. A fit computes it once, outside Newton's loop."""
        return jnp.zeros(y.shape[: y.ndim - len(self.event_shape)], y.dtype)

    def support_rules(self, y: Any, trials: Any) -> list[Rule]:
        """What puts a finite response outside the support, with one flag for each observation.

        Written with operators and array methods alone, so that it serves NumPy and JAX arrays.
        """
        rules = [Rule(y < 0, "is negative")]
        if self.discrete:
            rules.append(Rule(y != y.round(), "is not a whole number"))
        if self.needs_trials:
            rules.append(Rule(y > trials, "is above its number of trials"))
        return rules

    def in_support(self, y: Values, trials: Values | None) -> Bool[Array, "..."]:
        """Whether each observation is a possible one."""
        inside = jnp.isfinite(y).all(axis=tuple(range(-len(self.event_shape), 0)))
        for rule in self.support_rules(y, trials):
            inside = inside & ~rule.broken
        return inside

    def placeholder(self, trials: Values | None) -> Values | float:
        """A response with a finite density, to stand in for ones that are masked out."""
        return 0.0

    def log_prob(self, y: Values, at: Predictors) -> Values:
        """The log-density: −∞ outside the support, and NaN for a NaN response."""
        trials = at.get("trials")
        inside = self.in_support(y, trials)
        event_axes = tuple(range(-len(self.event_shape), 0))
        safe = jnp.where(jnp.expand_dims(inside, event_axes), y, self.placeholder(trials))
        value = self.log_kernel(safe, at) + self.log_constant(safe, trials)
        outside = jnp.where(jnp.isnan(y).any(axis=event_axes), jnp.nan, -jnp.inf)
        return jnp.where(inside, value, outside)

    @abc.abstractmethod
    def mean(self, at: Predictors) -> Values:
        """E[Y]."""

    @abc.abstractmethod
    def variance(self, at: Predictors) -> Values:
        """Var[Y], for each response if there are several."""

    @abc.abstractmethod
    def cdf(self, y: Values, at: Predictors) -> Values:
        """P(Y ≤ y), for each response if there are several."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        """One draw for each element of the predictors, which the caller broadcasts first."""

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        """One number for each observation under each name. `start` gets their weighted means."""
        statistics = {"y": y, "square": y * y, "zero": (y == 0).astype(y.dtype)}
        return statistics if trials is None else {**statistics, "trials": trials}

    @abc.abstractmethod
    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        """A finite starting value for each predictor, the same in every row."""

    def limit(self, part: str, upward: bool) -> str | None:
        """What it means for the whole of a predictor to run to +∞ or −∞, and what to do."""
        return None


class ZeroMass(NamedTuple):
    """l₀ = log π₀ and l₁ = log(1 − π₀), each accurate on its own."""

    l0: Values
    l1: Values


class Family(Distribution):
    """A base distribution of one response. Its `base` predictor is the log mean, or a logit."""

    @abc.abstractmethod
    def zero_mass(self, at: Predictors) -> ZeroMass:
        """The log-probabilities of a zero and of anything else."""

    def log_mean(self, at: Predictors) -> Values:
        """log E[Y]. A family whose `base` is not the log mean overrides this."""
        return at["base"]

    @abc.abstractmethod
    def sample_positive(self, key: PRNGKeyArray, at: Predictors) -> Values:
        """An exact draw given that Y ≠ 0, in bounded time however near π₀ is to 1."""
