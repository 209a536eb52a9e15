"""What the engine asks of a distribution, and what inflation asks of a base family."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from zijax.numerics.elementary import Values, exponent_limit, log1mexp
from zijax.numerics.loops import call_elementwise
from zijax.numerics.sampling import open_uniform
from zijax.numerics.summation import cumulate, expect_products, invert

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


def untruncated_mean(means: Mapping[str, Values]) -> Values:
    """Nearly the Poisson mean that gives the positive counts their average, and at least 0.1."""
    average = positive_mean(means, "y")
    return jnp.maximum(average * -jnp.expm1(-(average - 1 / average)), 0.1)


def log_variance_ratio(means: Mapping[str, Values]) -> Values:
    """Nearly log(Var[Y]/E[Y]) of the base counts, whatever has happened to the zeros."""
    return jnp.log(jnp.maximum(means["square"] / means["y"] - untruncated_mean(means), 1e-3))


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
    """A base distribution of one response. Its `base` predictor is the log mean, or a logit.

    A count family needs `log_kernel`, `mean` and `variance` alone. The other methods then sum over
    the support, and give NaN where that takes over 100,000 terms. A continuous family also needs
    `cdf`, `sample_positive` and `start`.
    """

    @property
    def has_zero_mass(self) -> bool:
        """Whether π₀ > 0. A continuous family with a mass at zero says so here."""
        return self.discrete

    @property
    def positive(self) -> bool:
        """Whether the support is y > 0, so that only a type of inflation can give a zero."""
        return False

    @property
    def canonical(self) -> bool:
        """Whether the predictors are the natural parameters of an exponential family."""
        return False

    def _log_prob_of(self, count: Values | float, at: Predictors) -> Values:
        return self.log_prob(jnp.full((), count, at["base"].dtype), at)

    def zero_mass(self, at: Predictors) -> ZeroMass:
        """The log-probabilities of a zero and of anything else."""
        if not self.has_zero_mass:
            return ZeroMass(jnp.full_like(at["base"], -jnp.inf), jnp.zeros_like(at["base"]))
        l0 = self._log_prob_of(0, at)
        # Once l₀ has rounded to 0, the next count is all that is known of the rest.
        rounded = l0 >= 0
        rate = jnp.where(rounded, 1, -l0)
        l1 = jnp.where(rounded, self._log_prob_of(1, at), log1mexp(rate, jnp.log(rate)))
        return ZeroMass(l0, l1)

    def log_mean(self, at: Predictors) -> Values:
        """log E[Y]."""
        return jnp.log(self.mean(at))

    def nonzero_moments(self, at: Predictors) -> tuple[Values, Values]:
        """The mean and variance given that Y ≠ 0."""
        l0, l1 = self.zero_mass(at)
        # Below this, 1 − π₀ has no reciprocal. The series for rare counts then takes over.
        floor = -2 * exponent_limit(l1)
        scale = jnp.exp(-jnp.where(l1 < floor, floor, l1))
        mean = jnp.exp(self.log_mean(at) - l1) if self.discrete else self.mean(at) * scale
        variance = self.variance(at) * scale - jnp.exp(l0) * mean * mean
        if not self.discrete:
            return mean, variance
        # That difference cancels when nearly every count is 1, but a few terms then give the sum.
        two, three = (jnp.exp(self._log_prob_of(count, at) - l1) for count in (2, 3))
        cutoff = float(jnp.finfo(l1.dtype).eps) ** (1 / 3)
        series = two + 4 * three - (two + 2 * three) ** 2
        return mean, jnp.where((mean < 1 + cutoff) & (variance < cutoff), series, variance)

    def nonzero_probability(self, at: Predictors) -> Callable[[Values], Values]:
        """P(Y = count) given that Y ≠ 0, with whatever does not depend on the count done once."""
        if not self.discrete:
            raise NotImplementedError(
                f"{type(self).__name__} is continuous, so it must define cdf and sample_positive."
            )
        l1 = self.zero_mass(at).l1
        return lambda count: jnp.exp(self._log_prob_of(count, at) - l1)

    def _summed_cdf(self, arguments: Predictors) -> Values:
        at = broadcast_predictors(arguments)
        y = at.pop("y")
        return jnp.where(jnp.isnan(y), jnp.nan, cumulate(self.nonzero_probability(at), y))

    def cdf_nonzero(self, y: Values, at: Predictors) -> Values:
        """P(Y ≤ y) given that Y ≠ 0."""
        if self.discrete or type(self).cdf is Family.cdf:
            return call_elementwise(self._summed_cdf, {**at, "y": y})
        l0, l1 = self.zero_mass(at)
        return jnp.clip((self.cdf(y, at) - jnp.where(y >= 0, jnp.exp(l0), 0)) / jnp.exp(l1), 0, 1)

    def cdf(self, y: Values, at: Predictors) -> Values:
        l0, l1 = self.zero_mass(at)
        return jnp.where(y >= 0, jnp.exp(l0), 0) + jnp.exp(l1) * self.cdf_nonzero(y, at)

    def sample_positive(self, key: PRNGKeyArray, at: Predictors) -> Values:
        """An exact draw given that Y ≠ 0, in bounded time however near π₀ is to 1."""
        at = jax.lax.stop_gradient(broadcast_predictors(at))
        return invert(self.nonzero_probability(at), open_uniform(key, at["base"]))

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        return self.sample_with_zeros(key, at, self.zero_mass(at).l0)

    def sample_with_zeros(self, key: PRNGKeyArray, at: Predictors, log_zero: Values) -> Values:
        """A draw that is zero with the given log-probability, in place of the family's own."""
        zero_key, count_key = jax.random.split(key)
        positive = jax.lax.stop_gradient(self.sample_positive(count_key, at))
        draw = jnp.where(open_uniform(zero_key, positive) < jnp.exp(log_zero), 0, positive)
        return jnp.where(jnp.isnan(log_zero), jnp.nan, draw)

    def information(self, at: Predictors) -> Values:
        """The expected information of one observation, (..., k, k) in the order of `parts`.

        NaN where it is not known: for a continuous family that gives no formula.
        """
        if self.discrete:
            return summed_information(self, at)
        base, size = broadcast_predictors(at)["base"], len(self.parts)
        return jnp.full((*base.shape, size, size), jnp.nan, base.dtype)

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        """The Poisson's start for a log mean, or the binomial's for a logit, and 0 otherwise."""
        mean = untruncated_mean(means)
        if self.needs_trials:
            mean = mean / jnp.maximum(means["trials"] - mean, 0.05 * means["trials"])
        return {**{part: jnp.zeros_like(mean) for part in self.parts}, "base": jnp.log(mean)}
