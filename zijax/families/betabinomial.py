"""The beta-binomial family."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Predictors, Values, broadcast_predictors
from zijax.families.binomial import Binomial
from zijax.families.family import Family, ZeroMass
from zijax.families.links import Linked
from zijax.numerics import sampling
from zijax.numerics.elementary import (
    capped_exponent,
    exponent_limit,
    log1mexp,
    log_sigmoids,
    sigmoids,
)
from zijax.numerics.fusion import in_one_loop
from zijax.numerics.gamma import log_rising_ratio
from zijax.numerics.logarithm import log, log1p
from zijax.numerics.saddlepoint import stirling_remainder_change
from zijax.numerics.tabulated import Table, add_terms, by_autodiff, from_table

_DIRECT_TERMS = 10


def _log_phi(at: Predictors) -> Values:
    """log φ, held where φ would overflow. The distribution is the binomial long before."""
    return capped_exponent(at["dispersion"])


def _by_stirling(a: Values, b: Values, n: Values) -> Table:
    """Σ log(1 + a/(x + j)) over j < n, where x = b + `_DIRECT_TERMS`. Its table is in log a, log b.

    The sum is log Γ(z + n) − log Γ(z) at z = x + a, less that at x. Stirling's series gives it and
    its derivatives, in pieces that are each proportional to a.
    """
    x, change = b + _DIRECT_TERMS, stirling_remainder_change
    over_x, over_xa, over_xn, over_all = 1 / x, 1 / (x + a), 1 / (x + n), 1 / (x + n + a)
    growth, cross = log1p(n * over_xa), log1p(a * over_x * (n * over_all))
    remainders = [change(x + n, a, order) - change(x, a, order) for order in range(3)]
    # The changes in 1/z: as n is added at x + a, and as a is added at x and at x + n.
    by_n, at_x, at_xn = -n * over_xa * over_all, -a * over_xa * over_x, -a * over_all * over_xn
    squares = at_xn * (over_all + over_xn) - at_x * (over_xa + over_x)
    reciprocals = (b * over_x) * (b * over_xa) * (a * over_xn) * n * (1 + x * over_all)

    in_a = a * (growth - by_n / 2 + change(x + a, n, 1))
    in_b = b * (remainders[1] - cross - (at_xn - at_x) / 2)
    bend = a * (by_n * (1 + (over_xa + over_all) / 2) + change(x + a, n, 2))
    return {
        (): n * log1p(a * over_xn) + a * growth - (x - 0.5) * cross + remainders[0],
        (0,): in_a,
        (1,): in_b,
        (0, 0): in_a + a * bend,
        (0, 1): b * bend,
        (1, 1): in_b + reciprocals + b * (b * (squares / 2 + remainders[2])),
    }


def _later_failures(log_a: Values, log_b: Values, trials: Values) -> Table:
    """Σ log(1 + a/(b + j)) over 0 < j < trials."""
    a, b, trials = jnp.broadcast_arrays(jnp.exp(log_a), jnp.exp(log_b), trials)

    def term(j: Values) -> Table:
        own, rest = jnp.where(j < trials, a, 0), b + j
        over_rest, over_all = 1 / rest, 1 / (own + rest)
        share, others, of_b = own * over_all, rest * over_all, b * over_rest
        return {
            (): log1p(own * over_rest),
            (0,): share,
            (1,): -share * of_b,
            (0, 0): share * others,
            (0, 1): -share * others * of_b,
            (1, 1): share * of_b * (of_b * (1 + others) - 1),
        }

    far = _by_stirling(a, b, jnp.maximum(trials - _DIRECT_TERMS, 0))
    return add_terms(term, 1, _DIRECT_TERMS, in_one_loop(far))


def _rising_ratios(log_theta: Values, count: Values) -> Table:
    log_theta, count = in_one_loop((log_theta, count))
    return in_one_loop(by_autodiff(lambda x: log_rising_ratio(count, x), log_theta))


def _failure_rate(trials: Values, logit: Values, log_phi: Values) -> tuple[Values, Values]:
    """−log P(every trial fails) = Σ log(1 + a/(b + j)) over j < trials, and its log.

    As a difference of log-gamma functions it would be lost to rounding when a is small.
    """
    # Far enough out, the sum is proportional to the odds.
    floor = -exponent_limit(logit) / 2
    held = jnp.where(logit < floor, floor, logit)
    log_p, log_q = log_sigmoids(held)
    rate = from_table(_later_failures, log_phi + log_p, log_phi + log_q, trials) - log_q
    return rate * jnp.exp(logit - held), log(rate) + (logit - held)


class BetaBinomial(Linked, Family):
    """The beta-binomial family, `family="betabinomial"`: a binomial whose chance varies.

    The chance of a success is Beta(a, b), with a = pφ and b = (1 − p)φ:

        π_y = C(n, y) B(y + a, n − y + b) / B(a, b)        y = 0, 1, …, n
        E[Y] = np        Var[Y] = np(1 − p)(φ + n)/(φ + 1)

    The part `base` is logit p, or another link of p, and `dispersion` is log φ. It needs `trials=`,
    which is n, and tends to the binomial as φ → ∞.

    Args:
        link: `"logit"`, `"probit"`, `"cloglog"` or `"loglog"`, for p.

    Raises:
        InputError: If the link is another.

    Examples:
        The probabilities of 0 to 3 at n = 3, p = 0.2 and φ = 5:

        >>> import numpy as np
        >>> import zijax as zj
        >>> family = zj.families.BetaBinomial()
        >>> model = dict(family=family, inflation="none", dispersion=np.log(5), trials=3)
        >>> print(np.exp(zj.logpmf(np.arange(4), np.log(0.2 / 0.8), **model)).round(3))
        [0.571 0.286 0.114 0.029]
    """

    @property
    def needs_trials(self) -> bool:
        return True

    @property
    def parts(self) -> tuple[str, ...]:
        return ("base", "dispersion")

    @property
    def _binomial(self) -> Binomial:
        return Binomial(link=self.link)

    def link_name(self, part: str) -> str | None:
        return self.link if part == "base" else "log"

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        log_p, log_q = self._link.log_chances(at["base"])
        log_phi, trials = _log_phi(at), at["trials"]
        # One call for the three ratios keeps the compiled program small.
        every = jnp.broadcast_arrays(
            y, trials - y, trials, log_phi + log_p, log_phi + log_q, log_phi
        )
        counts, log_shapes = jnp.stack(every[:3]), jnp.stack(every[3:])
        successes, failures, both = from_table(_rising_ratios, log_shapes, counts)
        return y * log_p + (trials - y) * log_q + successes + failures - both

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return self._binomial.log_constant(y, trials)

    def zero_mass(self, at: Predictors) -> ZeroMass:
        rate, log_rate = _failure_rate(at["trials"], self._link.logit(at["base"]), _log_phi(at))
        empty = at["trials"] == 0
        return ZeroMass(
            jnp.where(empty, 0, -rate), jnp.where(empty, -jnp.inf, log1mexp(rate, log_rate))
        )

    def log_mean(self, at: Predictors) -> Values:
        return self._binomial.log_mean(at)

    def mean(self, at: Predictors) -> Values:
        return self._binomial.mean(at)

    def variance(self, at: Predictors) -> Values:
        return self._binomial.variance(at) * (
            1 + (at["trials"] - 1) * sigmoids(at["dispersion"])[1]
        )

    def _spreads_when_rare(self, at: Predictors) -> Values | bool:
        return at["dispersion"] < jnp.inf

    def sample_positive(self, key: PRNGKeyArray, at: Predictors) -> Values:
        # Find the trial of the first success by bisection, then update the beta and draw the rest.
        at = jax.lax.stop_gradient(broadcast_predictors(at))
        trials, logit, log_phi = at["trials"], self._link.logit(at["base"]), _log_phi(at)
        first_key, gamma_key, boost_key, rest_key = jax.random.split(key, 4)
        rate, log_rate = _failure_rate(trials, logit, log_phi)
        log_arrival = log_rate + jnp.log1p(-sampling.time_left(first_key, rate))

        def halve(state: tuple) -> tuple:
            count, low, high = state
            middle = jnp.ceil((low + high) / 2)
            reached = (middle == high) | (_failure_rate(middle, logit, log_phi)[1] >= log_arrival)
            return count + 1, jnp.where(reached, low, middle), jnp.where(reached, middle, high)

        *_, first = jax.lax.while_loop(
            lambda state: (state[2] - state[1] > 1).any() & (state[0] < 64),
            halve,
            (0, jnp.zeros_like(trials), trials),
        )
        a, b = (share * jnp.exp(log_phi) for share in sigmoids(logit))
        b += first - 1
        shapes = jnp.stack([a, b]) + 1
        log_a, log_b = jnp.log(shapes * sampling.relative_gamma(gamma_key, shapes))
        # Gamma(b) is Gamma(b + 1) times U^(1/b), which needs logs when b is small.
        log_b += jnp.log(sampling.open_uniform(boost_key, b)) / b
        return 1 + sampling.binomial(rest_key, trials - first, *sigmoids(log_a - log_b))

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        start = super().start(means)
        base = self._start_at("base", start["base"])
        return {**start, **base, "dispersion": start["dispersion"] + 2}

    def limit(self, part: str, upward: bool) -> str | None:
        if part != "dispersion":
            return None
        if upward:
            return (
                "The counts show no overdispersion, so φ runs to infinity: this is the binomial "
                'limit, and the other estimates are the binomial fit\'s. Use family="binomial".'
            )
        return "φ runs to 0: within a row, the trials all succeed or all fail."
