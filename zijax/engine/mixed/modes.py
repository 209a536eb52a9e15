"""The conditional modes: the standardised effects u that maximise h(u) = ℓ(Xβ + ZΛu) − ½|u|².

With one factor each level is a problem of its own, and has its own line search. With more, the
levels of a chunk move together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from zijax.engine import tolerances
from zijax.engine.line_search import value_noise
from zijax.engine.mixed.precision import (
    Roots,
    precision_of,
    times_roots,
    times_transposed_roots,
    uphill_step,
)
from zijax.engine.objective import RowDerivatives, row_derivatives, weigh
from zijax.families.base import Predictors
from zijax.models.base import Model
from zijax.numerics import stacks
from zijax.numerics.arrays import Tree, choose
from zijax.numerics.fusion import in_one_loop
from zijax.terms.factors import ByFactor, Factors
from zijax.terms.rows import Rows


class Integrand(NamedTuple):
    """A chunk of whole groups, at given coefficients and variances."""

    model: Model
    rows: Rows
    """With the dense terms alone."""
    factors: Factors
    fixed: Predictors
    """Xβ + offset."""
    roots: Roots

    @property
    def varying(self) -> list[str]:
        """The parts that have a group term."""
        return self.factors.varying(self.model.parts)

    def predictors(self, standardised: ByFactor) -> Predictors:
        """Xβ + offset + ZΛu."""
        moves = self.factors.moves(times_roots(self.roots, standardised))
        return {**self.fixed, **{part: self.fixed[part] + move for part, move in moves.items()}}

    def weighted(self, per_row: Tree) -> Tree:
        """Values for each row, times the rows' weights."""
        return in_one_loop(jax.tree.map(lambda leaf: weigh(self.rows.weights, leaf), per_row))

    def in_effects(self, standardised: ByFactor) -> RowDerivatives:
        """Each row's weighted log-kernel, and its derivatives in the parts that vary."""
        at = self.predictors(standardised)
        return self.weighted(row_derivatives(self.model, self.rows.y, at, self.varying))

    def by_level(self, values: Array, standardised: ByFactor, factor: int = 0) -> Array:
        """The terms of h that hold each level's effects, given each row's weighted log-kernel."""
        own = standardised[factor]
        return self.factors.indicators[factor].transposed_times(values) - stacks.dot(own, own) / 2

    def slopes(self, standardised: ByFactor, in_effects: ByFactor) -> ByFactor:
        """∂h/∂u, given ∂ℓ/∂b."""
        return jax.tree.map(
            jnp.subtract, times_transposed_roots(self.roots, in_effects), standardised
        )


class _Ascent(NamedTuple):
    """Its values and lengths are for each level of a lone factor, and otherwise scalars."""

    point: ByFactor
    value: Array
    step: ByFactor
    size: Array
    """Of the step, in the prior's standard deviations or in the predictors' units if more."""
    length: Array
    passes: Array

    @property
    def trial(self) -> ByFactor:
        return jax.tree.map(lambda point, step: point + self.length * step, self.point, self.step)


def find_modes(
    integrand: Integrand, start: ByFactor, unit_roots: Roots
) -> tuple[ByFactor, Bool[Array, ""]]:
    """The modes that lie uphill of a start, and whether they were reached.

    `unit_roots` are Λ in the units of the predictors.
    """
    factors, alone = integrand.factors, len(start) == 1

    def size_of(step: ByFactor) -> Array:
        moves = times_roots(unit_roots, step)
        sizes = [
            jnp.maximum(*(stacks.dot(x, x) for x in both)) for both in zip(step, moves, strict=True)
        ]
        return jnp.sqrt(sizes[0] if alone else jnp.concatenate(sizes).max())

    def advance(ascent: _Ascent) -> _Ascent:
        trial = ascent.trial
        values, first, second = integrand.in_effects(trial)
        if alone:
            value = integrand.by_level(values, trial)
        else:
            value = values.sum() - sum((each * each).sum() for each in trial) / 2
        precision = precision_of(integrand.roots, factors.products(second))
        step = uphill_step(factors, precision, integrand.slopes(trial, factors.sums(first)))
        size = size_of(step)
        length = jnp.minimum(1, tolerances.MODE_RADIUS / size)
        noise = tolerances.MODE_NOISES * value_noise(1 + jnp.abs(value))
        accepted = jnp.isfinite(value + size) & (value >= ascent.value - noise)
        old = ascent.point, ascent.value, ascent.step, ascent.size
        return _Ascent(
            *choose(accepted, (trial, value, step, size), old),
            jnp.where(accepted, length, ascent.length * tolerances.BACKTRACK),
            ascent.passes + 1,
        )

    def is_moving(ascent: _Ascent) -> Array:
        moving = (ascent.length * ascent.size > tolerances.MODE_STEP).any()
        return (ascent.passes == 0) | (moving & (ascent.passes < tolerances.MODE_PASSES))

    zero = jnp.zeros_like(start[0][0] if alone else start[0][0, 0])
    still = jax.tree.map(jnp.zeros_like, start)
    ascent = _Ascent(start, zero - jnp.inf, still, zero, zero + 1, jnp.zeros((), jnp.int32))
    ascent = jax.lax.while_loop(is_moving, advance, ascent)
    # The last step is too small to need checking, and squares the error.
    return ascent.trial, (ascent.size < tolerances.MODE_STALL).all()
