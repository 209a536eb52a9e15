"""Derivatives of a mixed fit in its inputs: `engine.implicit`, with the effects integrated out.

That needs only a log-likelihood which autodiff can follow to any order. The one here takes the
modes û as known, and gives them the derivative that keeps h′(û) at 0. It is far slower than
`marginal`, and shares none of its chain rule, so each is a check on the other.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int

from zijax.engine.implicit import Anchor, Inputs, Local, Outputs, frozen, zeros_for_none
from zijax.engine.mixed.marginal import by_factor, integrand_at
from zijax.engine.mixed.modes import Integrand
from zijax.engine.mixed.precision import eliminate, precision_of, solve, times_roots
from zijax.engine.mixed.quadrature import Placement, Rules, log_term, node_scale, rules_for
from zijax.engine.objective import row_derivatives
from zijax.engine.problem import own_settings
from zijax.families.base import Predictors
from zijax.numerics import stacks
from zijax.terms.designs import Grouped
from zijax.terms.factors import Blocks, ByFactor
from zijax.terms.structure import Structure
from zijax.terms.variances import root_of, variances_at, without_vanished


def _weigh(integrand: Integrand, counted: Bool[Array, " n"], values: Array) -> Array:
    """Unlike the solver's product, this has a derivative in a weight of zero."""
    return integrand.rows.weights * jnp.where(counted, values, 0)


@eqx.filter_jit
def _slopes(integrand: Integrand, usable: Array, point: ByFactor) -> ByFactor:
    """h′."""
    at = integrand.predictors(point)
    first = row_derivatives(integrand.model, integrand.rows.y, at, integrand.varying)[1]
    weighted = {part: _weigh(integrand, usable, each) for part, each in first.items()}
    return integrand.slopes(point, integrand.factors.sums(weighted))


@eqx.filter_jit
def _precision(integrand: Integrand, usable: Array, point: ByFactor) -> Blocks:
    """H = −h″."""
    at = integrand.predictors(point)
    second = row_derivatives(integrand.model, integrand.rows.y, at, integrand.varying)[2]
    weighted = {pair: _weigh(integrand, usable, each) for pair, each in second.items()}
    return precision_of(integrand.roots, integrand.factors.products(weighted))


@eqx.filter_custom_jvp
def _modes(integrand: Integrand, usable: Array, known: ByFactor) -> ByFactor:
    return known


@_modes.def_jvp
def _move_modes(primals: tuple, tangents: tuple) -> tuple[ByFactor, ByFactor]:
    integrand, usable, _ = primals
    with own_settings():
        modes, factors = _modes(*primals), integrand.factors
        _, push = eqx.filter_jvp(
            lambda each: _slopes(each, usable, modes), (integrand,), tangents[:1]
        )
        eliminated = eliminate(factors, _precision(integrand, usable, modes))
        return modes, solve(factors, eliminated, zeros_for_none(modes, push))


@custom_vmap
def _most_in_batch(count: Int[Array, ""]) -> Int[Array, ""]:
    """One number for a whole `vmap`. A branch on it is then still a branch."""
    return count


_most_in_batch.def_vmap(lambda _size, _batched, counts: (_most_in_batch(counts.max()), False))


def _sum_over_nodes(
    term: Callable[[Array], Array], zero: Array, rules: Rules, count: Int[Array, ""]
) -> Array:
    """Σ term(k) over at least k < count. Reverse mode cannot follow a loop with a traced end."""
    needed, most = _most_in_batch(count), int(np.diff(rules.edges).max())

    def total(function: Callable[[Array], Array], places: Array) -> Array:
        # Even a single rule needs this branch. Reverse mode strips the `custom_jvp` rules from the
        # rest of a scan's body, which makes the next derivative silently wrong.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def if_needed(k: Array) -> Array:
            return jax.lax.cond(k < needed, function, lambda _: zero, k)

        return jax.lax.scan(lambda so_far, k: (so_far + if_needed(k), None), zero, places)[0]

    if len(rules.counts) == 1:
        return total(term, jnp.arange(most, dtype=jnp.int32))
    # Skipping is not free in reverse mode, so the nodes are skipped a run at a time.
    run = jnp.arange(math.isqrt(most), dtype=jnp.int32)
    return total(lambda first: total(term, first + run), jnp.arange(0, most, len(run), jnp.int32))


def _log_sums(
    integrand: Integrand, usable: Array, placement: Placement, rules: Rules, rule: Array
) -> Float[Array, " levels"]:
    """The log of each level's sum over the nodes."""
    model, y, dtype = integrand.model, integrand.rows.y, placement.centre.dtype
    nodes, log_weights = (jnp.asarray(each, dtype) for each in (rules.nodes, rules.log_weights))
    first, last = jnp.asarray(rules.edges)[rule], jnp.asarray(rules.edges)[rule + 1]
    (levels,), (still, there) = integrand.factors.indicators, frozen((integrand, placement))

    def add_log(k: Array, total: Array) -> Array:
        return jnp.logaddexp(total, log_term(still, (there.at(nodes[k]),)) + log_weights[k])

    zero = jnp.zeros_like(there.centre[0])
    logs, at_mode = (
        jax.lax.fori_loop(first, last, add_log, zero - jnp.inf),
        still.predictors((there.centre,)),
    )

    def share(place: Array) -> Array:
        k = jnp.minimum(first + place, last - 1)
        # Far from the mode a row's derivatives may not be finite, so those that add nothing stay.
        log_share = log_term(still, (there.at(nodes[k]),)) + log_weights[k] - logs
        has_share = (log_share > 2 * math.log(jnp.finfo(dtype).eps)) & (first + place < last)
        is_finite = jnp.isfinite(model.log_kernel(y, still.predictors((there.at(nodes[k]),))))
        counted = usable & is_finite & levels.times(has_share)
        point = placement.at(nodes[k])
        at = dict(integrand.predictors((point,)))
        at |= {part: jnp.where(counted, at[part], at_mode[part]) for part in integrand.varying}
        value = integrand.by_level(_weigh(integrand, counted, model.log_kernel(y, at)), (point,))
        return jnp.where(
            has_share, jnp.exp(jnp.where(has_share, value + log_weights[k] - logs, 0)), 0
        )

    return logs + jnp.log(_sum_over_nodes(share, zero, rules, last - first))


def integrated_kernel(
    integrand: Integrand, usable: Array, known: ByFactor, rules: Rules | None, rule: Array
) -> Float[Array, ""]:
    """The value of `evaluate_marginal`, given this integrand's modes. `rules` hold NumPy arrays."""
    modes = _modes(integrand, usable, known)
    precision = _precision(integrand, usable, modes)
    if rules is None:
        kernels = integrand.model.log_kernel(integrand.rows.y, integrand.predictors(modes))
        peak = _weigh(integrand, usable, kernels).sum() - sum((u * u).sum() for u in modes) / 2
        return peak - eliminate(integrand.factors, precision).log_determinant / 2
    scale, log_volumes = node_scale(precision[0, 0])
    return (
        _log_sums(integrand, usable, Placement(modes[0], scale), rules, rule) + log_volumes
    ).sum()


def user_modes(
    structure: Structure, parameters: Array, to_user: Float[Array, "q q"], standardised: ByFactor
) -> tuple[Float[Array, "_levels _effects"], ...]:
    """TΛû for each factor, where T is `to_user`."""
    theta = without_vanished(structure, parameters[-structure.width :])
    root = to_user @ root_of(structure, theta)
    return tuple(each.T for each in times_roots(by_factor(structure, root), standardised))


class Integration(eqx.Module):
    """How the solver integrated the effects out. None of it carries a derivative."""

    structure: Structure = eqx.field(static=True)
    quadrature: int | str = eqx.field(static=True)
    nodes: Int[Array, ""]
    units: Float[Array, " q"]
    modes: ByFactor
    """Standardised, and at the optimum."""


class _MixedLocal(Local):
    """Its rows have group terms, and its coefficients end with θ."""

    integration: Integration
    effect_basis: Float[Array, "q q"]

    def integrand(self, parameters: Array) -> Integrand:
        structure, units = self.integration.structure, self.integration.units
        return integrand_at(self.model, self.rows, structure, parameters, units)[0]

    def predictors(self, coefficients: Array) -> Predictors:
        return self.integrand(coefficients).predictors(self.integration.modes)

    @eqx.filter_jit
    def llf(self, coefficients: Array) -> Array:
        how, rows = self.integration, self.rows
        rules = rules_for(how.structure, how.quadrature)
        rule = jnp.int32(0) if rules is None else jnp.argmax(rules.counts == how.nodes)
        kernel = integrated_kernel(
            self.integrand(coefficients), self.usable, how.modes, rules, rule
        )
        return kernel + self.weigh(self.model.log_constant(rows.y, rows.trials)).sum()

    def hessian(self, coefficients: Array) -> Array:
        return jax.jacfwd(self.score)(coefficients)


def _orthonormal_again(
    structure: Structure, terms: tuple[Grouped, ...], basis: Array, weights: Array
) -> tuple[tuple[Grouped, ...], Array]:
    """`orthonormal_effects` near a known basis, by a route that autodiff can follow.

    The basis cannot be held fixed: as it moves it turns the grid of nodes, which changes their sum.
    """
    moved, kinds = list(terms), list(zip(structure.blocks, structure.parts, strict=True))
    for kind in dict.fromkeys(kinds):
        own = np.flatnonzero([each == kind for each in kinds])
        if terms[own[0]].values is None:
            continue
        known = basis[np.ix_(own, own)]
        columns = known.T @ jnp.stack([terms[k].values for k in own])
        # An aliased effect has a column of zeros.
        gram = (columns * weights) @ columns.T / weights.sum() + jnp.diag(~known.any(axis=0))
        correction = stacks.inverse_root(gram[..., None])[0][..., 0]
        for k, values in zip(own, correction @ columns, strict=True):
            moved[k] = replace(terms[k], values=values)
        basis = basis.at[np.ix_(own, own)].set(known @ correction.T)
    return tuple(moved), basis


class MixedAnchor(Anchor):
    """Its optimum is that of the coefficients and θ."""

    integration: Integration
    effect_basis: Float[Array, "q q"]

    def localise(self, inputs: Inputs, usable: Array) -> Local:
        plain, problem = super().localise(inputs, usable), inputs[1]
        terms, basis = _orthonormal_again(
            self.integration.structure, problem.groups, self.effect_basis, problem.weights
        )
        rows = replace(plain.rows, terms=(*plain.rows.terms, *terms))
        return _MixedLocal(rows, plain.penalty, plain.model, usable, self.integration, basis)

    def report(self, local: Local, best: Array, covariance: Array, llf: Array) -> Outputs:
        assert isinstance(local, _MixedLocal)
        how, plain = self.integration, super().report(local, best, covariance, llf)
        count, to_user = how.structure.width, local.effect_basis * how.units
        variances = variances_at(how.structure, best[-count:], to_user)
        slope = jnp.eye(len(best), dtype=best.dtype).at[-count:, -count:].set(variances.jacobian)
        modes = _modes(local.integrand(best), local.usable, how.modes)
        return Outputs(
            plain.coefficients.at[-count:].set(variances.values),
            slope @ plain.covariance @ slope.T,
            llf,
            user_modes(how.structure, best, to_user, modes),
        )
