"""What inflation asks of a base family, with defaults for a count."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import (
    Distribution,
    Predictors,
    Values,
    broadcast_predictors,
    summed_information,
)
from zijax.numerics.elementary import exponent_limit, log1mexp
from zijax.numerics.loops import call_elementwise
from zijax.numerics.sampling import open_uniform
from zijax.numerics.summation import cumulate, invert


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


class ZeroMass(NamedTuple):
    """A family's chance of a zero, π₀, as the two logs that a type of inflation works from.

    Each is accurate on its own, where the other has rounded to 0. A family's `zero_mass` returns
    this pair, and a type's `log_odds` receives it.

    Args:
        l0: log π₀.
        l1: log(1 − π₀).

    Examples:
        >>> import jax.numpy as jnp
        >>> import zijax as zj
        >>> mass = zj.families.Poisson().zero_mass({"base": jnp.log(2.0)})
        >>> print(f"{mass.l0:.3f} {mass.l1:.3f}")
        -2.000 -0.145
    """

    l0: Values
    l1: Values


class Family(Distribution):
    """The class to extend for a new base distribution of one response.

    A count family needs `log_kernel`, `mean` and `variance` alone. The other methods then sum over
    the support, and give NaN where that takes over 100,000 terms. A continuous family sets
    `discrete` to false, and also needs `cdf`, `sample_positive` and `start`.

    Write each method with `jax.numpy`, elementwise. Its argument `at` holds an array for each of
    the family's `parts`, and `"trials"` if it has them. The first part is `base`, usually a log
    mean or a logit. Array fields are traced under jit, and other fields must be hashable.

    Examples:
        A geometric family, with half of its odds of a zero:

        >>> import jax.numpy as jnp
        >>> import zijax as zj
        >>> class Failures(zj.families.Family):
        ...     def log_kernel(self, y, at):
        ...         return y * at["base"] - (y + 1) * jnp.log1p(self.mean(at))
        ...
        ...     def mean(self, at):
        ...         return jnp.exp(at["base"])
        ...
        ...     def variance(self, at):
        ...         return self.mean(at) * (1 + self.mean(at))
        >>> chance = zj.quantity("prob_zero", jnp.log(2), jnp.log(0.5), family=Failures())
        >>> print(f"{chance:.3f}")
        0.200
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

    @property
    def single_peaked(self) -> bool:
        """Whether a regression with a constant dispersion has one maximum, given enough data."""
        return self.canonical

    def _log_prob_of(self, count: Values | float, at: Predictors) -> Values:
        return self.log_prob(jnp.full((), count, at["base"].dtype), at)

    def zero_mass(self, at: Predictors) -> ZeroMass:
        """The log-probabilities of a zero and of anything else.

        Args:
            at: An array for each part, by name, and `"trials"` if there are any.

        Returns:
            log π₀ and log(1 − π₀). The default takes them from the density at 0.
        """
        if not self.has_zero_mass:
            return ZeroMass(jnp.full_like(at["base"], -jnp.inf), jnp.zeros_like(at["base"]))
        l0 = self._log_prob_of(0, at)
        # Once l₀ has rounded to 0, the next count is all that is known of the rest.
        rounded = l0 >= 0
        rate = jnp.where(rounded, 1, -l0)
        l1 = jnp.where(rounded, self._log_prob_of(1, at), log1mexp(rate, jnp.log(rate)))
        return ZeroMass(l0, l1)

    def log_mean(self, at: Predictors) -> Values:
        """The log of the mean.

        Args:
            at: An array for each part, by name, and `"trials"` if there are any.

        Returns:
            log E[Y].
        """
        return jnp.log(self.mean(at))

    def _spreads_when_rare(self, at: Predictors) -> Values | bool:
        """Whether the positive counts still vary as the mean falls to 0. Usually all become 1."""
        return False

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
        """The cumulative distribution function of the non-zero responses.

        Args:
            y: The responses.
            at: An array for each part, by name, and `"trials"` if there are any.

        Returns:
            P(Y ≤ y) given that Y ≠ 0.
        """
        if self.discrete or type(self).cdf is Family.cdf:
            return call_elementwise(self._summed_cdf, {**at, "y": y})
        l0, l1 = self.zero_mass(at)
        return jnp.clip((self.cdf(y, at) - jnp.where(y >= 0, jnp.exp(l0), 0)) / jnp.exp(l1), 0, 1)

    def cdf(self, y: Values, at: Predictors) -> Values:
        l0, l1 = self.zero_mass(at)
        return jnp.where(y >= 0, jnp.exp(l0), 0) + jnp.exp(l1) * self.cdf_nonzero(y, at)

    def sample_positive(self, key: PRNGKeyArray, at: Predictors) -> Values:
        """Exact draws given that Y ≠ 0, in bounded time however near π₀ is to 1.

        Args:
            key: A JAX random key.
            at: An array for each part, by name, and `"trials"` if there are any.

        Returns:
            One for each element of the predictors.
        """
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
        """The expected information of one observation.

        Args:
            at: An array for each part, by name, and `"trials"` if there are any.

        Returns:
            An array (..., k, k), in the order of `parts`. It is NaN for a continuous family that
            gives no formula.
        """
        if self.discrete:
            return summed_information(self, at)
        base, size = broadcast_predictors(at)["base"], len(self.parts)
        return jnp.full((*base.shape, size, size), jnp.nan, base.dtype)

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        """Where a fit starts.

        Args:
            means: The averages over the rows of `y`, `square` (y²), `zero` (the share of zeros) and
                any `trials`.

        Returns:
            A finite value for each part. The default is the Poisson's for a log mean, or the
            binomial's for a logit, and 0 for other parts.
        """
        mean = untruncated_mean(means)
        if self.needs_trials:
            mean = mean / jnp.maximum(means["trials"] - mean, 0.05 * means["trials"])
        return {**{part: jnp.zeros_like(mean) for part in self.parts}, "base": jnp.log(mean)}


class LogLinked(Family):
    """A family whose `base` is the log of its mean."""

    def link_name(self, part: str) -> str | None:
        return "log" if part in ("base", "dispersion") else None

    def log_mean(self, at: Predictors) -> Values:
        return at["base"]

    def mean(self, at: Predictors) -> Values:
        return jnp.exp(self.log_mean(at))
