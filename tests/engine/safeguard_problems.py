"""Small problems that are hard in one way each, with answers that owe nothing to the solver."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

from bench.torture import judge
from bench.torture.problems import Problem, synthetic
from tests.engine.safeguards import Case, Formula
from tests.fitting.samples import frame


class Known(NamedTuple):
    """A problem and its right answer. What is None is not checked."""

    case: Case | Formula
    status: str
    llf: Any
    """The maximum or the supremum."""
    bse: Any = None
    params: Any = None
    still_rising: bool = False
    effort: dict | None = None

    def fit(self):
        return self.case.fit(**{"max_steps": 200} | (self.effort or {}))


def near(value, tolerance=1e-6):
    return pytest.approx(value, rel=tolerance, abs=0, nan_ok=True)


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def bernoulli(events):
    """The maximum log-likelihood of one probability."""
    return stats.bernoulli.logpmf(events, np.mean(events)).sum()


def truncated_mean(y):
    """The estimate of a Poisson mean from the positive counts alone."""
    average = y[y > 0].mean()
    return average + special.lambertw(-average * np.exp(-average)).real


def truncated(y):
    """The log-likelihood of the positive counts at that estimate."""
    mean = truncated_mean(y)
    return (stats.poisson.logpmf(y[y > 0], mean) - np.log(-np.expm1(-mean))).sum()


def truncated_error(y):
    """The standard error of its log."""
    mean, positive = truncated_mean(y), y[y > 0]
    return (positive.sum() * (1 + mean - positive.mean())) ** -0.5


def judged(family, inflation, y, X, Z):
    """The log-likelihood that the judge climbs to."""
    likelihood = judge.Likelihood(Problem("", family, inflation, np.asarray(y, float), X, Z))
    return judge.climb(likelihood, np.zeros(likelihood.size))[0]


# Finite maxima

COUNTS = np.r_[np.zeros(14), np.tile([1, 2, 3, 4, 5], 8), 2, 2, 3, 3, 4, 4]


def mixture_from(start, weight=1.0, base_error=0.0):
    """Far below its maximum, a mixture's log-likelihood is flat and convex in the zero part."""
    case = Case("poisson", "mixture", COUNTS, weights=np.full(len(COUNTS), weight))
    llf = weight * (bernoulli(COUNTS == 0) + truncated(COUNTS))
    begin = {"base": [np.log(COUNTS.mean()) + base_error], "zero": [start]}
    return Known(case, "converged", near(llf), effort={"start": begin})


def plain_hurdle():
    params = np.log(truncated_mean(COUNTS)), special.logit(np.mean(COUNTS == 0))
    llf = bernoulli(COUNTS == 0) + truncated(COUNTS)
    case, begin = Case("poisson", "hurdle", COUNTS), {"base": [1.0], "zero": [-1.0]}
    return Known(case, "converged", near(llf), params=near(params, 1e-12), effort={"start": begin})


def aliased_column():
    case = Case("poisson", "hurdle", COUNTS, np.ones((len(COUNTS), 2)))
    return Known(case, "converged", near(bernoulli(COUNTS == 0) + truncated(COUNTS)))


def overdispersed():
    data = frame(100, theta=1.0)
    model = "negbin", "hurdle", data.y, with_intercept(data.x), with_intercept(data.z)
    return Known(Case(*model), "converged", near(judged(*model)))


@functools.cache
def large_means(size, rows):
    """The multiplicative type is concave, and with zeros among the counts its maximum is finite.

    At large means it is reached across plateaus, with a γ about as large as the means.
    """
    rng = np.random.default_rng(0)
    X, kept = with_intercept(rng.normal(size=rows)), rng.random(rows) > 0.3
    y = rng.poisson(size * np.exp(X[:, 1])) * kept

    def profile_loss(beta):
        mean = np.exp(X @ beta)

        def excess(gamma):
            return special.expit(gamma - mean).sum() - (y == 0).sum()

        gamma = optimize.brentq(excess, mean.min() - 50, mean.max() + 50)
        kernel = stats.poisson.logpmf(y, mean) + gamma * (y == 0)
        return -(kernel - np.logaddexp(0, gamma - mean)).sum()

    options = {"xatol": 1e-7, "fatol": 1e-5}
    best = optimize.minimize(profile_loss, [np.log(size), 1], method="Nelder-Mead", options=options)
    return Known(Case("poisson", "multiplicative", y, X), "converged", near(-best.fun))


def line_with_error(deviation, unit=1.0):
    """A normal hurdle is least squares on the rows that are not zero."""
    X = with_intercept(np.arange(9.0))
    y = unit * np.r_[1 + X[:8, 1] + deviation * np.random.default_rng(2).normal(size=8), 0]
    variance = np.linalg.lstsq(X[:8], y[:8])[1].item() / 8
    llf = bernoulli(y == 0) - 4 * (np.log(2 * np.pi * variance) + 1)
    errors = np.sqrt(variance * np.diag(np.linalg.inv(X[:8].T @ X[:8])))
    bse = near([*errors, (9 / 8) ** 0.5, 1 / 4], 5e-7)
    return Known(Case("normal", "hurdle", y, X), "converged", near(llf), bse)


def gain_below_rounding():
    """A flat maximum among large counts, where the value happens to round down by five ulps."""

    def value(at):
        return -1e6 - 1e-4 * (at[0] - 1e-3) ** 2 - jnp.where(at[0] > 0, 6e-10, 0)

    return Known(Formula(value, 1), "converged", near(-1e6, 1e-12), params=near([1e-3]))


def clipped_root():
    """A family that clips the argument of a root. Beyond the clip it has a value, but no slope."""

    def value(at):
        return 8 * jnp.minimum(at[0], 1) + 2 * jnp.sqrt(jnp.maximum(1 - at[0], 0))

    return Known(Formula(value, 1), "converged", near(8 + 1 / 8))


# Maxima at infinity


def no_zeros(inflation, mean):
    y = np.random.default_rng(0).poisson(mean, 50)
    bse = near([y.sum() ** -0.5, np.nan], 1e-3)
    return Known(Case("poisson", inflation, y), "boundary", near(truncated(y)), bse)


def separation():
    z = np.linspace(-1, 1, 100)
    y = (1 + np.random.default_rng(0).poisson(20, 100)) * (z < 0.3)
    bse = near([truncated_error(y), np.nan, np.nan], 1e-3)
    case = Case("poisson", "hurdle", y, None, with_intercept(z))
    return Known(case, "boundary", near(truncated(y)), bse)


def level_of_zeros(others=1.0, own=1.0, *, in_base=False):
    """Three more zeros have a level of their own. The two sets of rows have the given weights."""
    y = np.r_[COUNTS, 0, 0, 0]
    level = np.arange(len(y)) >= len(COUNTS)
    Z, weights = with_intercept(level), np.where(level, own, others)
    case = Case("poisson", "hurdle", y, Z if in_base else None, Z, weights=weights)
    errors = np.r_[truncated_error(y), [np.nan] * in_base, (14 * 46 / 60) ** -0.5, np.nan]
    llf = others * (bernoulli(COUNTS == 0) + truncated(COUNTS))
    return Known(case, "boundary", near(llf), near(errors / others**0.5, 1e-3))


def two_ends():
    """Zeros at both ends of z. By symmetry the slope's score is 0, but either end is better."""
    middle = stats.poisson.ppf((np.arange(60) + 0.5) / 60, 2)
    y, z = np.r_[np.zeros(6), middle], np.repeat([-1, 1, 0], [3, 3, 60])
    # In the limit one end is all extra zeros, and the other rows have none.
    llf = stats.poisson.logpmf(y[3:], y[3:].mean()).sum()
    return Known(Case("poisson", "mixture", y, None, with_intercept(z)), "boundary", near(llf))


def poisson_limit(weight):
    y = np.random.default_rng(0).binomial(2000, 0.5, 60) * (np.arange(60) % 3 > 0)
    case = Case("negbin", "hurdle", y, weights=np.full(60, weight))
    return Known(case, "boundary", near(weight * (bernoulli(y == 0) + truncated(y))))


def torture(seed):
    """A torture problem on which the judge, too, finds no finite maximum."""
    problem = synthetic(seed)
    likelihood = judge.Likelihood(problem)
    case = Case(problem.family, problem.inflation, problem.y, problem.X, problem.Z)
    _, end = judge.climb(likelihood, likelihood.from_user(case.fit().params))
    assert not judge.is_finite_maximum(likelihood, end)
    return Known(case, "boundary", near(judge.best_of_many(problem)))


@functools.cache
def tail_to_a_cliff():
    """An exponential tail whose value breaks down with 4e-8 left to gain, as a naive log can."""
    tail = Formula(lambda at: jnp.where(at[0] < 17, -1 - jnp.exp(-at[0]), -2), 1)
    return Known(tail, "boundary", near(-1), effort={"max_steps": 600})


def tail_into_rounding():
    """A tail at large counts, as of log θ. Far down it the score cancels, and the curvature not."""

    def value(at):
        rounding = 1e-12 * (at[0] - jax.lax.stop_gradient(at[0])) ** 2
        return -1e6 - jnp.where(at[0] < 30, jnp.exp(-at[0]), rounding)

    return Known(Formula(value, 1), "boundary", near(-1e6, 1e-12))


@functools.cache
def curved_way_to_infinity():
    """A ridge b = a² that rises to 0 as a grows, as the ridges of an estimated type do."""
    ridge = Formula(lambda at: -((at[1] - at[0] ** 2) ** 2) - 10 * jnp.exp(-jnp.arcsinh(at[0])), 2)
    llf = pytest.approx(0, abs=0.2)
    return Known(ridge, "boundary", llf, still_rising=True, effort={"max_steps": 1000})


# Ridges


def tau_with_a_constant_base(seed):
    """With π₀ the same in every row, τ only shifts the zero part's intercept. It is a hurdle."""
    data = frame(100, seed)
    arrays = data.y, np.ones((100, 1)), with_intercept(data.z)
    llf = judged("poisson", "hurdle", *arrays)
    return Known(Case("poisson", "tau", *arrays), "unidentified", near(llf))


def sum_of_two_rates():
    """A Poisson mean that is the sum of two rates. Only the sum is determined: a curved ridge."""

    def value(at):
        return 2.5 * jax.nn.logsumexp(at) - jnp.exp(at).sum()

    return Known(Formula(value, 2), "unidentified", near(2.5 * np.log(2.5) - 2.5))


def unseen_level_of_large_counts():
    """A hurdle's base part never sees a level of zeros. Its other terms have vast information."""
    level = np.arange(60) % 3
    y = np.random.default_rng(0).poisson(1e10, 60) * (level > 0) * (np.arange(60) % 5 > 0)
    llf = bernoulli(y == 0) + truncated(y[level == 1]) + truncated(y[level == 2])
    case = Case("poisson", "hurdle", y, with_intercept(level == 1, level == 2))
    return Known(case, "unidentified", near(llf, 1e-5))  # Its terms are 2e11 before they cancel.


def from_several_starts():
    return level_of_zeros()._replace(effort={"starts": 6})
