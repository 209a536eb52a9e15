"""Families with log π_y = θy + ζZ(y) + w(y) − A(θ, ζ), where A has to be summed."""

import abc
from collections.abc import Callable, Mapping
from numbers import Integral

import equinox as eqx
import jax.numpy as jnp

from zijax.errors import InputError
from zijax.families.base import Predictors, Values, broadcast_predictors, slopes
from zijax.families.family import Family, LogLinked, ZeroMass, log_variance_ratio
from zijax.numerics.elementary import capped_exp
from zijax.numerics.gamma import log_factorial
from zijax.numerics.series import (
    Normalised,
    Series,
    SummedSeries,
    first_guess,
    normalise,
    solve_series,
)


class SummedFamily(LogLinked):
    """The sum stops where its tail is below rounding, and is NaN if that is beyond `max_count`."""

    max_count: int = eqx.field(static=True, default=10_000, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.max_count, Integral) or self.max_count < 32:
            raise InputError(
                f"max_count must be a whole number of at least 32: {self.max_count!r}."
            )

    @property
    @abc.abstractmethod
    def series(self) -> Series:
        """w and Z."""

    @abc.abstractmethod
    def _zeta(self, at: Predictors) -> Values:
        """ζ."""

    def _solve(self, at: Predictors) -> SummedSeries:
        return solve_series(self.series, at["base"], self._zeta(at), natural=self.canonical)

    def normalised(self, at: Predictors) -> Normalised:
        """The series at these predictors."""
        return normalise(self.series, at["base"], self._zeta(at), self._solve(at))

    def _only_at(self, at: Predictors) -> Family:
        # A user's subclass may change the density, or sum the series at other predictors.
        is_own = type(self) in (PowerSeries, COMPoisson, DoublePoisson)
        return _Solved(self, self._solve(at)) if is_own else self

    @property
    def parts(self) -> tuple[str, ...]:
        return ("base",) if self.series.statistic is None else ("base", "dispersion")

    @property
    def range_note(self) -> str:
        return (
            f"The {self.name} family sums its probabilities over counts up to {self.max_count:,}, "
            "and is undefined where they have not died out by then. Raise the limit with "
            f'family={type(self).__name__}(max_count=...), or use family="negbin" for large counts.'
        )

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        here = self.normalised(at)
        l0, l1 = here.zero_mass()
        return jnp.where(y == 0, l0, l1 + here.log_ratio(y))

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return jnp.where(y == 0, 0, self.series.log_weight(y))

    def zero_mass(self, at: Predictors) -> ZeroMass:
        return ZeroMass(*self.normalised(at).zero_mass())

    def variance(self, at: Predictors) -> Values:
        here = self.normalised(at)
        return jnp.exp(here.zero_mass()[1]) * here.covariance(0, 0)

    def nonzero_moments(self, at: Predictors) -> tuple[Values, Values]:
        return self.normalised(at).nonzero_moments()

    def nonzero_probability(self, at: Predictors) -> Callable[[Values], Values]:
        here = self.normalised(at)
        return lambda count: jnp.exp(here.log_ratio(count) + self.series.log_weight(count))

    def information(self, at: Predictors) -> Values:
        at, size = broadcast_predictors(at), len(self.parts)
        here = self.normalised(at)
        _, natural = slopes(lambda at: self.normalised(at)[1:3], at, self.parts)
        total = sum(
            natural[i][:, None] * natural[j][None, :] * here.covariance(i, j)
            for i in range(size)
            for j in range(size)
        )
        return jnp.moveaxis(jnp.exp(here.zero_mass()[1]) * total, (0, 1), (-2, -1))


class _Solved(SummedFamily):
    """A family at the predictors for which its series has been summed."""

    family: SummedFamily
    solution: SummedSeries

    @property
    def series(self) -> Series:
        return self.family.series

    def _zeta(self, at: Predictors) -> Values:
        return self.family._zeta(at)

    def _solve(self, at: Predictors) -> SummedSeries:
        return self.solution

    def log_mean(self, at: Predictors) -> Values:
        return self.family.log_mean(at)


class PowerSeries(SummedFamily):
    """A count family from your own weight function.

        log π_y = θy + ζZ(y) + w(y) − A(θ, ζ)        y = 0, 1, 2, …

    A makes the total 1. It is summed to rounding, as are the mean and the variance. The terms must
    not rise again once they have fallen below rounding, and gaps in the support must be shorter
    than 8. See Haslett, Parnell and Sweeney (2018), section 6.2.

    Args:
        log_weight: w, an elementwise function of the count written with `jax.numpy`. It is −∞ at an
            impossible count.
        statistic: Z, another such function, finite at every count. With it, ζ is the part
            `dispersion`. Without it there is no such term.
        natural: If true, the part `base` is θ. By default it is the log mean, and θ is solved for.
        max_count: The furthest count that the normalising sum may reach, at least 32. The density
            is NaN where its terms have not fallen below rounding by then.

    Raises:
        InputError: If `log_weight` or `statistic` is not a function, or `max_count` is not a whole
            number of at least 32.

    Examples:
        The hyper-Poisson, with π_y ∝ 2ʸ/(y + 2)!:

        >>> import numpy as np
        >>> import zijax as zj
        >>> from jax.scipy.special import gammaln
        >>> family = zj.families.PowerSeries(lambda y: -gammaln(y + 3), natural=True)
        >>> model = dict(family=family, inflation="none")
        >>> print(np.exp(zj.logpmf(np.arange(4), np.log(2), **model)).round(3))
        [0.456 0.304 0.152 0.061]
    """

    log_weight: Callable[[Values], Values] = eqx.field(static=True)
    statistic: Callable[[Values], Values] | None = eqx.field(
        static=True, default=None, kw_only=True
    )
    natural: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        if not callable(self.log_weight) or not (
            self.statistic is None or callable(self.statistic)
        ):
            raise InputError(
                "PowerSeries takes log_weight and statistic as functions of the count."
            )

    @property
    def series(self) -> Series:
        return Series(self.log_weight, self.statistic, self.max_count)

    @property
    def canonical(self) -> bool:
        return self.natural

    @property
    def has_log_link(self) -> bool:
        return not self.natural

    def link_name(self, part: str) -> str | None:
        if part == "base":
            return None if self.natural else "log"
        return "identity"

    def _zeta(self, at: Predictors) -> Values:
        return jnp.zeros_like(at["base"]) if self.statistic is None else at["dispersion"]

    def log_mean(self, at: Predictors) -> Values:
        if not self.natural:
            return at["base"]
        here = self.normalised(at)
        return here.zero_mass()[1] + jnp.log(here.nonzero_moments()[0])

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        start = super().start(means)
        zero = jnp.zeros_like(start["base"])
        # With no weight at zero, only means above 1 exist.
        base = jnp.where(self.log_weight(zero) == -jnp.inf, jnp.log(means["y"]), start["base"])
        return {**start, "base": first_guess(self.series, base, zero) if self.natural else base}


class _PoissonTilt(SummedFamily):
    """ζ = exp(−`dispersion`), so that 0 is the Poisson and Var[Y]/μ is near exp(`dispersion`)."""

    def _zeta(self, at: Predictors) -> Values:
        return capped_exp(-at["dispersion"])

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        return {**super().start(means), "dispersion": jnp.clip(log_variance_ratio(means), -1, 1.5)}

    def limit(self, part: str, upward: bool) -> str | None:
        if part != "dispersion":
            return None
        if upward:
            return (
                f"The counts are more dispersed than the {self.name} family can be. "
                'Use family="negbin".'
            )
        return "Given the covariates, the counts vary as little as whole numbers can."


def _negative_log_factorial(y: Values) -> Values:
    return -log_factorial(y)


class COMPoisson(_PoissonTilt):
    """The Conway–Maxwell–Poisson, `family="compoisson"`, for over- or under-dispersion.

        π_y ∝ λʸ / (y!)^ν        y = 0, 1, 2, …
        E[Y] = μ        Var[Y] ≈ μ/ν

    The part `base` is log μ, and `dispersion` is −log ν. The probabilities are normalised by
    summing them, and λ is solved for so that the mean is exactly μ. It is the Poisson at ν = 1, and
    tends to the geometric as ν → 0. See Haslett, Parnell and Sweeney (2018), section 6.2.

    Args:
        max_count: The furthest count that the normalising sum may reach, at least 32. The density
            is NaN where its terms have not fallen below rounding by then.

    Raises:
        InputError: If `max_count` is not a whole number of at least 32.

    Examples:
        The probabilities of 0 to 3 at μ = 2 and ν = 2:

        >>> import numpy as np
        >>> import zijax as zj
        >>> family = zj.families.COMPoisson()
        >>> model = dict(family=family, inflation="none", dispersion=-np.log(2))
        >>> print(np.exp(zj.logpmf(np.arange(4), np.log(2), **model)).round(3))
        [0.055 0.285 0.367 0.21 ]
    """

    @property
    def series(self) -> Series:
        return Series(jnp.zeros_like, _negative_log_factorial, self.max_count)


def _efron_statistic(y: Values) -> Values:
    return y - y * jnp.log(jnp.where(y > 0, y, 1))


def _efron_weight(y: Values) -> Values:
    return -_efron_statistic(y) - log_factorial(y)


class DoublePoisson(_PoissonTilt):
    """Efron's double Poisson, `family="doublepoisson"`, for over- or under-dispersion.

        π_y ∝ (yʸ exp(−y) / y!) · (eλ/y)^(φy)        y = 0, 1, 2, …
        E[Y] = μ        Var[Y] ≈ μ/φ

    The part `base` is log μ, and `dispersion` is −log φ. The probabilities are normalised by
    summing them, and λ is solved for so that the mean is exactly μ. It is the Poisson at φ = 1.

    Args:
        max_count: The furthest count that the normalising sum may reach, at least 32. The density
            is NaN where its terms have not fallen below rounding by then.

    Raises:
        InputError: If `max_count` is not a whole number of at least 32.

    Examples:
        The probabilities of 0 to 3 at μ = 2 and φ = 2:

        >>> import numpy as np
        >>> import zijax as zj
        >>> family = zj.families.DoublePoisson()
        >>> model = dict(family=family, inflation="none", dispersion=-np.log(2))
        >>> print(np.exp(zj.logpmf(np.arange(4), np.log(2), **model)).round(3))
        [0.028 0.3   0.396 0.207]
    """

    @property
    def series(self) -> Series:
        return Series(_efron_weight, _efron_statistic, self.max_count)
