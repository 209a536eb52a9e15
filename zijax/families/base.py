"""What the engine asks of a distribution."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from zijax.numerics.elementary import Values
from zijax.numerics.summation import expect_products

Predictors = Mapping[str, Values]
"""One array for each of a distribution's `parts`, and `"trials"` if it has them.

The arrays share one floating dtype and broadcast against each other.
"""

Data = Array | np.ndarray
"""Responses, trials or flags on them: NumPy's where they are checked, and JAX's in a program."""


def role_of(part: str) -> str:
    """The argument that gives a part its design: `zero:5` follows `zero`, `tau1` follows `tau`."""
    return part.split(":")[0].rstrip("0123456789")


def unit_key(part: str) -> str:
    """Where `start` puts the unit of a predictor that is on neither a log nor a logit scale.

    Every model hands on the start of its family and its type, and so the unit with it.
    """
    return f"unit of {part}"


def broadcast_predictors(at: Predictors) -> dict[str, Values]:
    """The predictors, all of one shape."""
    return dict(zip(at, jnp.broadcast_arrays(*at.values()), strict=True))


def slopes(function: Callable[[Predictors], Any], at: Predictors, parts: Sequence[str]) -> Any:
    """An elementwise function's value, and its derivatives in `parts` on a new leading axis."""
    value, columns = None, []
    for part in parts:
        value, column = jax.jvp(
            lambda x, part=part: function({**at, part: x}), (at[part],), (jnp.ones_like(at[part]),)
        )
        columns.append(column)
    return value, jax.tree.map(lambda *each: jnp.stack(each), *columns)


def summed_information(law: "Distribution", at: Predictors) -> Values:
    """The variance of the score of one count, by a sum over its support. NaN beyond its reach."""
    at = broadcast_predictors(at)
    mean = law.mean(at)

    def log_prob_and_score(k: Values) -> tuple[Values, Values]:
        return slopes(lambda at: law.log_prob(jnp.full_like(mean, k), at), at, law.parts)

    return expect_products(log_prob_and_score, len(law.parts), mean)


def excludes(law: "Distribution", value: float, trials: float = 1.0) -> np.ndarray:
    """For each response, whether a value is outside its support in a row with these trials."""
    rules = law.support_rules(np.full((1, *law.event_shape), value), np.full(1, trials))
    flags = np.broadcast_arrays(False, *(np.ravel(rule.broken) for rule in rules))
    return np.asarray(np.any(flags, axis=0))


class Rule(NamedTuple):
    """A condition on the response, which a family's `support_rules` returns in a list.

    A response that breaks one is an `InputError` in `fit`, and has a log-probability of −∞ in
    `logpmf`.

    Args:
        broken: True for each response that is outside the support. Compute it with operators and
            array methods alone, so that it serves both NumPy and JAX arrays.
        problem: The words that complete "the value …" in the error, such as "is negative".

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> y = np.array([3, 12])
        >>> rule = zj.families.Rule(y > 9, "is above 9")
        >>> print(y[rule.broken], rule.problem)
        [12] is above 9
    """

    broken: Data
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
    def has_log_link(self) -> bool:
        """Whether `base` is a log. Trials mean a logit, and a response that may be negative has
        no log mean."""
        if self.needs_trials:
            return False
        negative = np.full((1, *self.event_shape), -1.0)
        return any(rule.broken.any() for rule in self.support_rules(negative, None))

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

    @property
    def range_note(self) -> str | None:
        """Why the density is NaN at some finite predictors, if it is. A stalled fit shows it."""
        return None

    def link_name(self, part: str) -> str | None:
        """The scale of a predictor, which says what the exponential of a coefficient means.

        Args:
            part: The predictor's name.

        Returns:
            `"log"`, where it is a ratio; `"logit"`, where it is an odds ratio; `"probit"`,
            `"cloglog"`, `"loglog"` or `"identity"`. The default is None, for any other scale.
        """
        return None

    @abc.abstractmethod
    def log_kernel(self, y: Values, at: Predictors) -> Values:
        """The terms of the log-density that depend on a predictor.

        Args:
            y: The responses.
            at: An array for each part, by name, and `"trials"` if there are any.

        Returns:
            Their sum for each response. It need be right only inside the support.
        """

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        """The rest of the log-density. A fit computes it once, outside Newton's loop.

        Args:
            y: The responses.
            trials: Each row's number of trials, or None.

        Returns:
            The sum of the terms that use no predictor. The default is 0.
        """
        return jnp.zeros(y.shape[: y.ndim - len(self.event_shape)], y.dtype)

    def support_rules(self, y: Data, trials: Data | None) -> list[Rule]:
        """What puts a finite response outside the support.

        Written with operators and array methods alone, so that it serves NumPy and JAX arrays.

        Args:
            y: The responses.
            trials: Each row's number of trials, or None.

        Returns:
            Rules with one flag for each observation. By default a response runs from 0 up to any
            trials, and is whole if it is discrete.
        """
        rules = [Rule(y < 0, "is negative")]
        if self.discrete:
            rules.append(Rule(y != y.round(), "is not a whole number"))
        if self.needs_trials:
            assert trials is not None
            rules.append(Rule(y > trials, "is above its number of trials"))
        return rules

    def in_support(self, y: Values, trials: Values | None) -> Bool[Array, "..."]:
        """Whether each observation is a possible one."""
        inside = jnp.isfinite(y).all(axis=tuple(range(-len(self.event_shape), 0)))
        for rule in self.support_rules(y, trials):
            inside = inside & ~rule.broken
        return inside

    def placeholder(self, trials: Values | None) -> Values | float:
        """A stand-in for responses that are masked out.

        Args:
            trials: Each row's number of trials, or None.

        Returns:
            A response with a finite density. The default is 0.
        """
        return 0.0

    def _added_to_zero(self, at: Predictors) -> dict[str, Values]:
        """For each part that acts only by adding a multiple of itself to γ, that multiple."""
        return {}

    def _only_at(self, at: Predictors) -> "Distribution":
        """A stand-in whose density and its derivatives are right at these predictors alone.

        Each derivative traces the density again. This lets them share one copy of a costly loop.
        """
        return self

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
        """The mean.

        Args:
            at: An array for each part, by name, and `"trials"` if there are any.

        Returns:
            E[Y], for each response if there are several.
        """

    @abc.abstractmethod
    def variance(self, at: Predictors) -> Values:
        """The variance.

        Args:
            at: An array for each part, by name, and `"trials"` if there are any.

        Returns:
            Var[Y], for each response if there are several.
        """

    @abc.abstractmethod
    def cdf(self, y: Values, at: Predictors) -> Values:
        """The cumulative distribution function.

        Args:
            y: The responses.
            at: An array for each part, by name, and `"trials"` if there are any.

        Returns:
            P(Y ≤ y), for each response if there are several.
        """

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        """Exact draws.

        Args:
            key: A JAX random key.
            at: An array for each part, by name, and `"trials"` if there are any.

        Returns:
            One for each element of the predictors, which the caller broadcasts first.
        """

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        """One number for each observation under each name. `start` gets their weighted means."""
        statistics = {"y": y, "square": y * y, "zero": (y == 0).astype(y.dtype)}
        return statistics if trials is None else {**statistics, "trials": trials}

    @abc.abstractmethod
    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        """A finite starting value for each predictor, the same in every row."""

    def limit(self, part: str, upward: bool) -> str | None:
        """What it means for the whole of a predictor to run to infinity, and what to do.

        Args:
            part: The predictor's name.
            upward: Whether it runs to +∞, and not −∞.

        Returns:
            A sentence for the fit's note, or None.
        """
        return None
