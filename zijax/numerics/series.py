"""The normalising sum of exp(θk + ζZ(k) + w(k)) over counts, with derivatives of every order.

A loop runs once, outside autodiff, and keeps the sums of (k − c)ⁱ(Z − z)ʲ times each term. The
derivative of one such sum is the next one, so autodiff only reads them from a table.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from zijax.numerics.elementary import Values, log_sigmoids
from zijax.numerics.fusion import in_one_loop
from zijax.numerics.promotion import standard_promotion
from zijax.numerics.quadrature import leading
from zijax.numerics.tabulated import Table, from_table, table_at

_BLOCK = 8
_MAX_NEWTON_STEPS = 60

Power = tuple[int, int]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Series:
    """w, Z, and the count at which the sum gives up."""

    log_weight: Callable[[Values], Values]
    statistic: Callable[[Values], Values] | None
    max_count: int

    def z(self, k: Values) -> Values:
        # Stored, or XLA would copy its arithmetic into every kernel that uses it.
        return jnp.zeros_like(k) if self.statistic is None else in_one_loop(self.statistic(k))

    def at_zero(self, like: Values) -> tuple[Values, Values]:
        """Z(0) and w(0)."""
        return _at_zero(self, jnp.zeros((), like.dtype))


@functools.partial(jax.jit, static_argnums=0)  # Traced once, however often it is asked for.
def _at_zero(series: Series, zero: Values) -> tuple[Values, Values]:
    return (zero if series.statistic is None else series.statistic(zero)), series.log_weight(zero)


class _SeriesTerms(NamedTuple):
    """Sums over k ≥ 1 of terms that are divided by exp(`scale` + θ·`centre` + ζ·Z(`centre`))."""

    theta: Values
    zeta: Values
    centre: Values
    z_centre: Values
    scale: Values
    sums: dict[Power, Values]


def _tabulate(
    series: Series,
    theta: Values,
    zeta: Values,
    centre: Values,
    powers: tuple[Power, ...],
    *,
    partial: bool = False,
) -> _SeriesTerms:
    """Add blocks of terms until what is left, taken as a geometric series, is below rounding.

    A sum that passes `max_count` first is NaN, unless a `partial` one will do.
    """
    info = jnp.finfo(theta.dtype)
    steps = jnp.arange(_BLOCK, dtype=theta.dtype).reshape(-1, *[1] * theta.ndim)
    z_centre = series.z(centre)

    def add_block(state: tuple) -> tuple:
        first, going, old_scale, previous, sums = state
        k = first + steps
        z, weight = series.z(k), series.log_weight(k)
        dk, dz = k - centre, z - z_centre
        exponents = theta * dk + zeta * dz + weight
        # Written out term by term, these run three times as fast as a reduction on a CPU.
        scale = jnp.where(going, functools.reduce(jnp.maximum, exponents, old_scale), old_scale)
        terms, shrink = jnp.where(going, jnp.exp(exponents - scale), 0), jnp.exp(old_scale - scale)

        def add_term(n: Values, blocks: dict[Power, Values]) -> dict[Power, Values]:
            term, dk, dz = terms[n], k[n] - centre, z[n] - z_centre
            return in_one_loop({(i, j): blocks[i, j] + term * dk**i * dz**j for i, j in powers})

        blocks = jax.lax.fori_loop(0, _BLOCK, add_term, dict.fromkeys(powers, zeros))
        sums = in_one_loop({power: sums[power] * shrink + blocks[power] for power in powers})
        block, total = blocks[0, 0], sums[0, 0]
        fall = jnp.maximum(previous * shrink - block, 0)
        going &= (block * block > float(info.eps) * total * fall) | (total == 0)
        return first + _BLOCK, going, scale, block, sums

    zeros = jnp.zeros_like(theta)
    going = jnp.isfinite(theta) & jnp.isfinite(zeta)
    _, unfinished, scale, _, sums = jax.lax.while_loop(
        lambda state: state[1].any() & (state[0] <= series.max_count),
        add_block,
        (jnp.ones((), theta.dtype), going, zeros + info.min, zeros, dict.fromkeys(powers, zeros)),
    )
    if not partial:
        sums = {power: jnp.where(going & ~unfinished, sums[power], jnp.nan) for power in powers}
    return _SeriesTerms(theta, zeta, centre, z_centre, scale, sums)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _sum(series: Series, power: Power, theta: Values, zeta: Values, table: _SeriesTerms) -> Values:
    if power in table.sums:
        return table.sums[power]
    return _tabulate(series, table.theta, table.zeta, table.centre, ((0, 0), power)).sums[power]


@_sum.defjvp
@standard_promotion()
def _sum_jvp(series: Series, power: Power, primals: tuple, tangents: tuple) -> tuple:
    i, j = power
    change = _sum(series, (i + 1, j), *primals) * tangents[0]
    if series.statistic is not None:
        change += _sum(series, (i, j + 1), *primals) * tangents[1]
    return _sum(series, power, *primals), change


class Normalised(NamedTuple):
    """A series at given θ and ζ. Its moments are those of the positive counts."""

    series: Series
    theta: Values
    zeta: Values
    table: _SeriesTerms

    def _total(self, power: Power) -> Values:
        return _sum(self.series, power, self.theta, self.zeta, self.table)

    def moment(self, i: int, j: int) -> Values:
        """E[(Y − c)ⁱ(Z − Z(c))ʲ] given that Y > 0, about the table's centre c."""
        return self._total((i, j)) * (1 / self._total((0, 0)))

    def log_ratio(self, y: Values) -> Values:
        """log(π_y / (1 − π₀)) − w(y)."""
        return self._log_ratio(y, self.series.z(y))

    def _log_ratio(self, y: Values | float, z: Values) -> Values:
        tilt = self.theta * (y - self.table.centre) + self.zeta * (z - self.table.z_centre)
        return tilt - self.table.scale - jnp.log(self._total((0, 0)))

    @jax.jit  # Traced and differentiated once, however often it is asked for.
    def zero_mass(self) -> tuple[Values, Values]:
        """log π₀ and log(1 − π₀)."""
        z, log_weight = self.series.at_zero(self.theta)
        return log_sigmoids(in_one_loop(self._log_ratio(0, z) + log_weight))

    def nonzero_moments(self) -> tuple[Values, Values]:
        """The mean and variance given that Y > 0."""
        shift = self.moment(1, 0)
        return self.table.centre + shift, self.moment(2, 0) - shift * shift

    def _raw(self, *which: int) -> Values:
        """The moment of a product, in which 0 stands for Y and 1 for Z."""
        return self.moment(len(which) - sum(which), sum(which))

    def _spread(self, left: int, right: int) -> Values:
        """A covariance given that Y > 0."""
        return self._raw(left, right) - self._raw(left) * self._raw(right)

    def _gap(self, which: int) -> Values:
        """The mean of Y or Z given that Y > 0, less its value at Y = 0."""
        if which == 0:
            return self._raw(0) + self.table.centre
        return self._raw(1) + (self.table.z_centre - self.series.at_zero(self.theta)[0])

    def covariance(self, left: int, right: int) -> Values:
        """The covariance of two of (Y, Z) over all counts, divided by 1 − π₀."""
        between = jnp.exp(self.zero_mass()[0]) * self._gap(left) * self._gap(right)
        return self._spread(left, right) + between

    def third_cumulant(self, a: int, b: int, c: int) -> Values:
        """The same for three of (Y, Z)."""
        zero, positive = map(jnp.exp, self.zero_mass())
        raw, gap = self._raw, self._gap
        total = raw(a, b, c) - raw(a) * raw(b) * raw(c)
        for one, *others in (a, b, c), (b, a, c), (c, a, b):
            total += (zero * gap(one) - raw(one)) * self._spread(*others)
        return total + zero * (zero - positive) * gap(a) * gap(b) * gap(c)


def _rough(series: Series, theta: Values, zeta: Values, centre: Values) -> Normalised:
    table = _tabulate(series, theta, zeta, centre, ((0, 0), (1, 0), (2, 0)), partial=True)
    return Normalised(series, theta, zeta, table)


def _full_table(series: Series, theta: Values, zeta: Values, centre: Values) -> _SeriesTerms:
    """Every sum that a second derivative of the density needs."""
    depth = 1 if series.statistic is None else 4
    powers = tuple((i, j) for j in range(depth) for i in range(4 - j))
    return _tabulate(series, theta, zeta, centre, powers)


def first_guess(series: Series, log_mean: Values, zeta: Values) -> Values:
    """The θ at which π_(μ+1)/π_μ = μ/(1 + μ). It is exact for the classical families."""
    mean = jnp.exp(log_mean)
    whole = jnp.floor(mean)
    k = whole + leading([0, 1, 2], whole + zeta)
    low, middle, high = zeta * series.z(k) + series.log_weight(k)
    rise = middle - low + (mean - whole) * (high - 2 * middle + low)
    return log_sigmoids(log_mean)[0] - jnp.where(jnp.isfinite(rise), rise, 0)


def _table_at_mean(series: Series, log_mean: Values, zeta: Values) -> _SeriesTerms:
    """Newton's method for θ, kept inside a bracket."""
    tolerance = float(jnp.finfo(zeta.dtype).eps) ** 0.5 / 4

    def improve(state: tuple) -> tuple:
        count, going, theta, centre, low, high, reach = state
        here = _rough(series, jnp.where(going, theta, jnp.nan), zeta, centre)
        mean = here.nonzero_moments()[0]
        miss = log_mean - here.zero_mass()[1] - jnp.log(mean)
        step = miss * mean / jnp.maximum(here.covariance(0, 0), tolerance**4)
        low, high = jnp.where(miss > 0, theta, low), jnp.where(miss < 0, theta, high)
        trial = theta + jnp.clip(step, -reach, reach)
        # Near the root the sign of the miss is rounding, so the bracket is not to be trusted.
        far = jnp.abs(miss) > tolerance
        trial = jnp.where(far & ((trial < low) | (trial > high)), (low + high) / 2, trial)
        theta, centre = jnp.where(going, trial, theta), jnp.where(going, jnp.round(mean), centre)
        reach = jnp.where(jnp.abs(step) > reach, 2 * reach, reach)
        return count + 1, going & far, theta, centre, low, high, reach

    mean, far = jnp.exp(log_mean), jnp.full_like(zeta, jnp.inf)
    in_range = mean < series.max_count
    guess = jnp.where(in_range, first_guess(series, log_mean, zeta), jnp.nan)
    _, unfinished, theta, centre, *_ = jax.lax.while_loop(
        lambda state: state[1].any() & (state[0] < _MAX_NEWTON_STEPS),
        improve,
        (0, in_range, guess, jnp.ceil(mean), -far, far, jnp.ones_like(zeta)),
    )
    return _full_table(series, jnp.where(unfinished, jnp.nan, theta), zeta, centre)


def _table_at_theta(series: Series, theta: Values, zeta: Values) -> _SeriesTerms:
    mean = _rough(series, theta, zeta, jnp.ones_like(theta)).nonzero_moments()[0]
    return _full_table(series, theta, zeta, jnp.round(mean))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _table(series: Series, natural: bool, base: Values, zeta: Values) -> _SeriesTerms:
    return (_table_at_theta if natural else _table_at_mean)(series, base, zeta)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _theta_at_mean(series: Series, log_mean: Values, zeta: Values, table: _SeriesTerms) -> Values:
    return table.theta


@_theta_at_mean.defjvp
@standard_promotion()
def _theta_jvp(series: Series, primals: tuple, tangents: tuple) -> tuple:
    # From dμ = Var[Y] dθ + Cov[Y, Z] dζ.
    here = Normalised(series, _theta_at_mean(series, *primals), *primals[1:])
    variance = here.covariance(0, 0)
    change = here.nonzero_moments()[0] / variance * tangents[0]
    if series.statistic is not None:
        change -= here.covariance(0, 1) / variance * tangents[1]
    return here.theta, change


def _theta_table(log_mean: Values, zeta: Values, series: Series, table: _SeriesTerms) -> Table:
    """θ's derivatives, from those of μ = E[Y] in θ and ζ, which are cumulants of Y and Z."""
    here = Normalised(series, _theta_at_mean(series, log_mean, zeta, table), zeta, table)
    inverse = 1 / here.covariance(0, 0)
    in_mean, skew = here.nonzero_moments()[0] * inverse, here.third_cumulant(0, 0, 0) * inverse
    in_zeta = mixed = far = jnp.zeros_like(zeta)
    if series.statistic is not None:
        in_zeta = -here.covariance(0, 1) * inverse
        mixed, far = (here.third_cumulant(0, middle, 1) * inverse for middle in (0, 1))
    drift = skew * in_zeta + mixed
    return in_one_loop(
        {
            (): here.theta,
            (0,): in_mean,
            (1,): in_zeta,
            (0, 0): in_mean * (1 - skew * in_mean),
            (0, 1): -in_mean * drift,
            (1, 1): -in_zeta * (drift + mixed) - far,
        }
    )


class SummedSeries(NamedTuple):
    """The results of a series' loops, which are constants to autodiff."""

    terms: _SeriesTerms
    theta: Table | None


def solve_series(series: Series, base: Values, zeta: Values, *, natural: bool) -> SummedSeries:
    """The costly part of `normalise`."""
    base, zeta = jax.lax.stop_gradient(jnp.broadcast_arrays(base, zeta))
    terms = _table(series, natural, base, zeta)
    return SummedSeries(
        terms, None if natural else table_at(_theta_table, base, zeta, fixed=(series, terms))
    )


@jax.jit
def normalise(series: Series, base: Values, zeta: Values, solution: SummedSeries) -> Normalised:
    """The series at θ = `base` if that is natural, and otherwise where the log mean is `base`."""
    (terms, slopes), (theta, zeta) = solution, jnp.broadcast_arrays(base, zeta)
    if slopes is not None:
        theta = from_table(_theta_table, theta, zeta, fixed=(series, terms), known=slopes)
    return Normalised(series, theta, zeta, terms)
