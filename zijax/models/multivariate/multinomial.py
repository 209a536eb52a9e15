"""The multinomial base."""

import functools
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from zijax.errors import InputError
from zijax.families import Binomial, Poisson
from zijax.families.base import Data, Predictors, Rule, Values
from zijax.models.arguments import whole_number
from zijax.models.multivariate.base import JointFamily, Moments, by_response, zero_patterns
from zijax.numerics.elementary import logaddexp
from zijax.numerics.gamma import log_factorial
from zijax.numerics.quadrature import leading, log_normalised, log_sum
from zijax.numerics.tails import log_complement

_NEVER = -1e30  # The log-probability of no category at all. It must survive subtraction.
_MOST_PROPOSALS = 1000
_MOST_CATEGORIES = 100_000  # Each is a part of its own, with its own name and arrays.


@functools.partial(jax.jit, static_argnums=1)
def _only_to_exactly(log_only: Values, size: int) -> Values:
    """From P(these responses are zero) to P(just these are), by inclusion and exclusion in logs."""
    shape, gap = log_only.shape, float(jnp.finfo(log_only.dtype).eps)
    for j in range(size):
        free, zero = jnp.moveaxis(log_only.reshape(-1, 2, 2**j, *shape[1:]), 1, 0)
        ratio = jnp.where(zero - free < -gap, zero - free, -gap)
        log_only = jnp.stack([free + log_complement(ratio), zero], axis=1).reshape(shape)
    return log_only


class Multinomial(JointFamily):
    """A `family=` of counts in several categories, which add up to each row's trials.

        π_y = n! Π p_j^(y_j) / y_j!
        E[Y_j] = n p_j        Var[Y_j] = n p_j (1 − p_j)

    The part `base:j` is log(p_j/p₀), so response 0 has none. It needs `trials=`, which is n. It
    takes `inflation="multiplicative"` (an ω for each response), `"none"` or `Patterns`. See
    Haslett, Parnell and Sweeney (2018), section 6.4.

    Args:
        categories: The number of responses. A model of them has at most 10.

    Raises:
        InputError: If that is not a whole number from 2 to 100,000.

    Examples:
        The probability of (1, 2, 2), for chances in the ratio 1 : 2 : 3:

        >>> import numpy as np
        >>> import zijax as zj
        >>> model = dict(family=zj.models.Multinomial(3), inflation="none", trials=5)
        >>> log_prob = zj.logpmf(np.array([1, 2, 2]), (np.log(2), np.log(3)), **model)
        >>> print(f"{np.exp(log_prob):.3f}")
        0.139
    """

    categories: int = eqx.field(static=True)

    def __init__(self, categories: int) -> None:
        self.categories = whole_number(categories, 2, "The number of categories")
        if self.categories > _MOST_CATEGORIES:
            raise InputError(f"The number of categories is over the limit of {_MOST_CATEGORIES:,}.")

    @property
    def size(self) -> int:
        return self.categories

    @property
    def name(self) -> str:
        return "multinomial"

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(f"base:{j}" for j in range(1, self.size))

    @property
    def needs_trials(self) -> bool:
        return True

    @property
    def canonical(self) -> bool:
        return True

    @property
    def most_zeros(self) -> int:
        return self.size - 1

    def link_name(self, part: str) -> str | None:
        return "logit"

    def _log_chances(self, at: Predictors) -> Values:
        logits = jnp.stack([jnp.zeros_like(at["base:1"]), *(at[part] for part in self.parts)])
        return log_normalised(logits)

    def _log_allowed(self, at: Predictors) -> Values:
        """For each pattern, the log chance that one trial avoids its zeros."""
        log_chances = self._log_chances(at)
        total = jnp.full_like(log_chances[:1], _NEVER)
        for log_chance in log_chances:
            total = jnp.concatenate([logaddexp(*jnp.broadcast_arrays(total, log_chance)), total])
        return total

    def _log_exactly(self, log_only: Values, trials: Values) -> Values:
        positives = leading((~zero_patterns(self.size)).sum(axis=1), trials)
        possible = (positives <= trials) & ((positives > 0) | (trials == 0))
        return jnp.where(possible, _only_to_exactly(log_only, self.size), -jnp.inf)

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        return (y * jnp.moveaxis(self._log_chances(at), 0, -1)).sum(axis=-1)

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return log_factorial(y.sum(axis=-1)) - log_factorial(y).sum(axis=-1)

    def row_rules(self, y: Data, trials: Data | None) -> list[Rule]:
        return [Rule(y.sum(axis=-1) != trials, "does not add up to its number of trials")]

    def log_patterns(self, at: Predictors) -> Values:
        return self._log_exactly(at["trials"] * self._log_allowed(at), at["trials"])

    def mean(self, at: Predictors) -> Values:
        return jnp.moveaxis(at["trials"] * jnp.exp(self._log_chances(at)), 0, -1)

    def _mixture(self, log_shares: Values, at: Predictors) -> tuple[Values, Values]:
        """The inflated law as a signed mixture of multinomials, one on each subset of categories.

        Gives the weights, and each subset's chances with the categories on the last axis.
        """
        log_allowed = self._log_allowed(at)
        # The shares are linear in the subsets' probabilities, so their slopes are the weights.
        _, pull_back = jax.vjp(
            lambda log_only: self._log_exactly(log_only, at["trials"]), at["trials"] * log_allowed
        )
        weights = pull_back(jnp.exp(log_shares))[0]
        zeros = jnp.moveaxis(leading(zero_patterns(self.size), at["trials"]), 1, -1) == 1
        log_chances = jnp.moveaxis(self._log_chances(at), 0, -1) - log_allowed[..., None]
        return weights[..., None], jnp.exp(jnp.where(zeros, -jnp.inf, jnp.minimum(log_chances, 0)))

    def moments(self, log_shares: Values, at: Predictors) -> Moments:
        weights, chances = self._mixture(log_shares, at)
        means = at["trials"][..., None] * chances
        mean = (weights * means).sum(axis=0)
        variance = (weights * (means * (1 - chances) + (means - mean) ** 2)).sum(axis=0)
        return Moments(mean, jnp.maximum(variance, 0))

    def cdf(self, y: Values, log_shares: Values, at: Predictors) -> Values:
        weights, chances = self._mixture(log_shares, at)
        trials, certain = at["trials"][..., None], (chances == 0) | (chances == 1)
        logit = jax.scipy.special.logit(jnp.where(certain, 0.5, chances))
        binomial = Binomial().cdf(y, {"base": logit, "trials": jnp.maximum(trials, 1)})
        each = jnp.where(certain | (trials == 0), y >= trials * chances, binomial)
        return jnp.where(jnp.isnan(y), y, (weights * each).sum(axis=0))

    def information_within(self, log_shares: Values, at: Predictors) -> Values:
        # The score is the counts, so this is their mean covariance within a pattern.
        def normaliser(free: Predictors) -> Values:
            logits = jnp.stack([jnp.zeros_like(at["trials"]), *free.values()])
            log_patterns = self.log_patterns({**at, **free}) + at["trials"] * log_sum(logits)
            return jnp.where(log_shares == -jnp.inf, 0, jnp.exp(log_shares) * log_patterns).sum()

        free = {part: at[part] for part in self.parts}
        rows = []
        for part in self.parts:
            seed = {name: jnp.full_like(x, name == part) for name, x in free.items()}
            bends = jax.jvp(jax.grad(normaliser), (free,), (seed,))[1]
            rows.append(by_response([bends[name] for name in self.parts]))
        return jnp.stack(rows, axis=-2)

    def sample(self, key: PRNGKeyArray, zeros: Bool[Array, "... size"], at: Predictors) -> Values:
        """Positive Poisson counts given their sum are the wanted law, whatever their common scale.

        The likeliest category takes what the others leave, and its own probability of that decides
        acceptance. With the scale that gives the right mean sum, a few proposals are enough.
        """
        trials = at["trials"][..., None]
        log_chances = jnp.moveaxis(self._log_chances(at), 0, -1)
        largest = jnp.where(zeros, -jnp.inf, log_chances).argmax(axis=-1, keepdims=True)
        is_last = np.arange(self.size) == largest
        log_rates = _matching_rates(
            jnp.where(zeros, 0, log_chances - jnp.take_along_axis(log_chances, largest, -1)),
            zeros,
            trials,
        )
        last_rate = jnp.take_along_axis(log_rates, largest, -1)
        mode = jnp.maximum(jnp.floor(jnp.exp(last_rate)), 1)

        def propose(state: tuple) -> tuple:
            attempt, done, kept = state
            count_key, coin_key = jax.random.split(jax.random.fold_in(key, attempt))
            counts = Poisson().sample_positive(count_key, {"base": log_rates})
            counts = jnp.where(zeros | is_last, 0, counts)
            left = trials - counts.sum(axis=-1, keepdims=True)
            log_odds = (left - mode) * last_rate + log_factorial(mode)
            log_odds -= log_factorial(jnp.maximum(left, 1))
            coin = jnp.log(jax.random.uniform(coin_key, left.shape, left.dtype))
            accepted = ~done & (left >= 1) & (coin < log_odds)
            kept = jnp.where(accepted, jnp.where(is_last, left, counts), kept)
            return attempt + 1, done | accepted, kept

        # With no trials there is nothing to draw, and with undefined predictors no way to.
        idle = ~(trials > 0) | jnp.isnan(last_rate)
        start = (jnp.int32(0), idle, jnp.where(trials == 0, jnp.zeros_like(log_rates), jnp.nan))
        return jax.lax.while_loop(
            lambda state: (state[0] < _MOST_PROPOSALS) & ~state[1].all(), propose, start
        )[2]

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        logs = [jnp.log(means[f"y:{j}"]) for j in range(self.size)]
        return {part: log - logs[0] for part, log in zip(self.parts, logs[1:], strict=True)}


def _matching_rates(log_ratios: Values, zeros: Values, trials: Values) -> Values:
    """Log rates in these ratios, the largest being 1, at which positive counts average `trials`."""

    def halve(_: int, bounds: tuple[Values, Values]) -> tuple[Values, Values]:
        middle = (bounds[0] + bounds[1]) / 2
        rates = jnp.maximum(jnp.exp(middle + log_ratios), 1e-20)
        total = jnp.where(zeros, 0, rates / -jnp.expm1(-rates)).sum(axis=-1, keepdims=True)
        over = total > trials
        return jnp.where(over, bounds[0], middle), jnp.where(over, middle, bounds[1])

    bounds = jnp.full_like(trials, -10), jnp.log1p(trials)
    return jax.lax.fori_loop(0, 30, halve, bounds)[0] + log_ratios
