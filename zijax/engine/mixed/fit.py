"""A mixed model's whole fit as a pure function, for `solve` and for batches."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from zijax.engine.mixed import search
from zijax.engine.mixed.estimates import MixedEstimates, mixed_estimates, with_variance_scaling
from zijax.engine.mixed.laplace_error import laplace_error
from zijax.engine.mixed.marginal import Modes
from zijax.engine.mixed.quadrature import Rules, rules_for
from zijax.engine.mixed.search import Loop, MixedOptimum
from zijax.engine.problem import Problem
from zijax.engine.search import Settings
from zijax.engine.totals import Totals, sum_totals, with_variances
from zijax.models.base import Model
from zijax.numerics.matrices import never_stacked
from zijax.terms.chunks import Shape, pack
from zijax.terms.rows import Rows
from zijax.terms.scaling import Scaling, bases_of, join_scalings, scale_design
from zijax.terms.spreads import traced_spread
from zijax.terms.structure import Structure
from zijax.terms.variances import orthonormal_effects


class MixedFit(NamedTuple):
    """What the solver found, and the coordinates that it worked in."""

    reported: MixedEstimates
    found: MixedOptimum
    modes: Modes
    """With a first axis of one chunk."""
    scaling: Scaling
    effect_basis: Float[Array, "effects effects"]
    totals: Totals


def pack_whole(
    model: Model, problem: Problem, structure: Structure, scalings: Mapping[str, Scaling]
) -> tuple[Rows, Float[Array, "effects effects"]]:
    """The rows as one chunk, since jit does not know the levels' rows; and the effects' basis."""
    rows, weightless = problem.usable_rows(model.parts), problem.weights == 0

    def scale(design: Array) -> Scaling:
        spread = traced_spread(design, problem.weights)
        return never_stacked(scale_design)(spread, jnp.zeros((), design.dtype))

    # A row of zero weight may hold anything.
    groups = jax.tree.map(lambda leaf: jnp.where(weightless, 0, leaf), problem.groups)
    terms, basis = orthonormal_effects(structure, groups, scale)
    rows = replace(rows, terms=(*rows.terms, *terms))
    packed = pack(rows, bases_of(scalings), Shape(1, problem.y.shape[0]))
    return packed, jnp.asarray(basis, problem.y.dtype)


class MixedProblem(NamedTuple):
    """A fit in the solver's coordinates. It lives within one trace."""

    model: Model
    structure: Structure
    quadrature: int | str
    rules: Rules | None
    rows: Rows
    scaling: Scaling
    effect_basis: Float[Array, "effects effects"]
    totals: Totals
    settings: Settings

    def begin(self) -> Loop:
        """The state before the first pass."""
        return search.begin_loop(self.model, self.rows, self.structure, self.totals, self.settings)

    def take_pass(self, loop: Loop) -> Loop:
        """The state after one more."""
        fixed = self.model, self.rows, self.structure, self.rules, self.totals, self.settings
        return search.take_pass(*fixed, loop)

    def conclude(self, loop: Loop) -> MixedFit:
        """The best point found."""
        model, structure = self.model, self.structure
        found = search.conclude(model, structure, self.rules, loop.state, self.totals)
        if self.rules is None and self.quadrature == "auto":
            error = laplace_error(model, self.rows, structure, *found.at_modes, loop.best)
            found = search.with_laplace_error(found, *error)
        reported = mixed_estimates(found, self.scaling, structure, self.effect_basis)
        return MixedFit(reported, found, loop.best, self.scaling, self.effect_basis, self.totals)

    def fit(self) -> MixedFit:
        """All three, in one compiled loop."""
        last = jax.lax.while_loop(lambda loop: ~loop.order.done, self.take_pass, self.begin())
        return self.conclude(last)


def mixed_problem(
    model: Model,
    problem: Problem,
    structure: Structure,
    quadrature: int | str,
    scalings: Mapping[str, Scaling],
    start: Mapping[str, Array],
    effort: tuple,
) -> MixedProblem:
    """`start` is on the user's scale, by part and `VARIANCES`. `effort` is starts and max_steps."""
    rows, basis = pack_whole(model, problem, structure, scalings)
    scalings = with_variance_scaling({part: scalings[part] for part in model.parts}, structure)
    scaling = join_scalings(list(scalings.values()))
    totals = with_variances(sum_totals(model, rows), structure)
    internal = search.internal_mixed_start(model, structure, totals, scalings, basis, start)
    settings = Settings(scaling.free, scaling.penalty, internal, *effort)
    rules = jax.tree.map(jnp.asarray, rules_for(structure, quadrature))
    return MixedProblem(model, structure, quadrature, rules, rows, scaling, basis, totals, settings)
