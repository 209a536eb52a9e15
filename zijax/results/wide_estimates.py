"""From the optimum of a wide design to estimates on the user's scale."""

from dataclasses import fields, replace

import numpy as np

from zijax.engine import tolerances
from zijax.engine.climb import MAX_STEPS
from zijax.engine.estimates import count_coefficients, estimates_of
from zijax.engine.status import Status, reached_maximum
from zijax.frames.deferred import sparse
from zijax.frames.limits import WIDE_COLUMNS
from zijax.frames.wide import SparseMatrix, as_array, sparse_identity
from zijax.results.covariance import Covariance
from zijax.results.fitted import Fitted
from zijax.results.wide_covariance import WideCovariance
from zijax.running.wide.levels import null_axes, null_runs
from zijax.running.wide.problem import WideProblem, block_diagonal
from zijax.running.wide.profile import Profile
from zijax.running.wide.rivals import rival_moves
from zijax.running.wide.search import WideOptimum
from zijax.terms.scaling import Scaling

_FIRST_STARTS = 3  # The default one and an opposite pair. More show a doubtful fit.


def _outer_aliased(problem: WideProblem, otherwise: list[np.ndarray]) -> np.ndarray:
    """Flags for the user's coefficients: the outer ones' own, and given ones for the rest."""
    flags = [each.copy() for each in otherwise]
    for own, (part, each) in zip(flags, problem.rows.parts.items(), strict=True):
        own[each.places] = problem.scalings[part].aliased
    return np.concatenate(flags)


def outer_scaling(problem: WideProblem, profile: Profile) -> Scaling:
    """The solver's scaling, in which the levels follow their maximum and count as aliased."""
    rows, scaling = problem.rows, problem.scaling
    moves = as_array(rows.joined("from_outer") + rows.joined("from_inner") @ profile.slopes)
    inner = [np.ones_like(each.aliased) for each in rows.parts.values()]
    return scaling._replace(
        to_user=np.nan_to_num(moves, copy=False) @ scaling.to_user,
        to_internal=scaling.to_internal @ rows.joined("to_outer"),
        aliased=_outer_aliased(problem, inner),
    )


def _whole_scaling(problem: WideProblem) -> Scaling:
    """Sparse maps to coordinates in which every column of each design is orthonormal."""
    levels, to_user, to_internal, first = problem.rows.levels, [], [], (0, 0)
    for part, own in problem.rows.parts.items():
        scaling, free = problem.scalings[part], own.inner.free.T.ravel()
        last = first[0] + len(free), first[1] + len(own.places)
        block = problem.projection[first[0] : last[0], first[1] : last[1]]
        projection: SparseMatrix = sparse.csr_array(block)
        shares = np.tile(levels.totals / problem.totals.weight, len(own.inner.slots))[free]
        basis = sparse.csr_array(scaling.to_user[:, scaling.free])
        outer = (own.from_outer + own.from_inner @ projection) @ basis
        to_user.append(sparse.hstack([outer, own.from_inner[:, free] * shares**-0.5]))
        outer = sparse.csr_array(scaling.to_internal[scaling.free]) @ own.to_outer
        inner = (own.to_inner - projection @ own.to_outer)[free] * np.sqrt(shares)[:, None]
        to_internal.append(sparse.vstack([outer, inner]))
        first = last
    forward: SparseMatrix = sparse.csr_array(sparse.block_diag(to_user))
    back: SparseMatrix = sparse.csr_array(sparse.block_diag(to_internal))
    parts = problem.rows.parts.values()
    ridge = sparse.diags_array(np.concatenate([each.ridge for each in parts]), format="csr")
    aliased = _outer_aliased(problem, [each.aliased for each in parts])
    penalty = sparse.csr_array(forward.T @ (ridge @ forward))
    return Scaling(forward, back, aliased, np.ones(back.shape[0], bool), penalty)  # pyright: ignore[reportArgumentType]


def _status(outer: Status, profile: Profile, runs: np.ndarray) -> Status:
    """Of the whole fit, given how far each level has gone in its null space."""
    if not reached_maximum(outer):
        return outer
    if not profile.finished.all():
        return Status.MAX_STEPS
    if outer == Status.BOUNDARY or (runs > tolerances.LEVEL_RUN).any():
        return Status.BOUNDARY
    return Status.UNIDENTIFIED if profile.curvature.null.any() else outer


def with_levels(
    outer: Fitted, problem: WideProblem, found: WideOptimum, scaling: Scaling
) -> Fitted:
    """The whole fit, from that of the outer coefficients under their `outer_scaling`."""
    (optimum, profile), parts = found, problem.rows.parts.values()
    rows, curvature = problem.rows.given(profile.outer), profile.curvature
    from_outer, from_inner = problem.rows.joined("from_outer"), problem.rows.joined("from_inner")
    axes = null_axes(rows, curvature)
    run, runs = null_runs(rows, axes, profile.effects - problem.default_effects(profile.outer))
    status, whole = _status(outer.status, profile, runs), _whole_scaling(problem)

    def for_user(outer: np.ndarray, effects: np.ndarray) -> np.ndarray:
        return from_outer @ outer + from_inner @ effects.T.ravel()

    def directions(blocks: np.ndarray) -> SparseMatrix:
        return from_inner @ block_diagonal(blocks)[:, blocks.any(axis=1).T.ravel()]

    moves = rival_moves(rows, profile.effects, profile.values, axes, run)
    rivals = from_inner @ sparse.csr_array(moves.T.reshape(profile.effects.size, len(moves)))
    covariance = WideCovariance(
        **{each.name: getattr(outer.covariance, each.name) for each in fields(Covariance)},
        level_root=directions(curvature.roots[0]),
        level_null_root=directions(curvature.roots[1]),
        level_null_basis=directions(axes),
        rivals=rivals,
        in_levels=np.concatenate([each.in_levels for each in parts]),
    )
    identity = sparse_identity(len(whole.aliased))
    estimable = covariance.is_determined(identity) & ~whole.aliased & reached_maximum(status)

    origin = profile.outer - problem.scaling.to_user @ optimum.drift
    coefficients = for_user(profile.outer, profile.effects)
    coefficients = coefficients * np.nan if status == Status.INVALID else coefficients
    ridge = np.concatenate([each.ridge * each.in_levels for each in parts])
    whole_optimum = optimum._replace(status=np.int32(status.code))
    count = count_coefficients(whole_optimum, scaling, estimates_of(optimum, scaling))
    count += rows.free.sum() - (status == Status.UNIDENTIFIED) * curvature.null.sum()
    shrunk = ridge[ridge > 0] @ covariance.variances(identity[ridge > 0], at_limit=True)
    return replace(
        outer,
        scaling=whole,
        coefficients=coefficients,
        llf=float(outer.llf + ridge @ coefficients**2 / 2),
        status=status,
        n_params=float(count - shrunk),
        covariance=replace(covariance, estimable=estimable),
        trail=outer.trail._replace(
            drift=coefficients - for_user(origin, problem.default_effects(origin))
        ),
        level_size=_level_size(problem, outer.nobs, float(shrunk)),
    )


def _level_size(problem: WideProblem, total: float, shrunk: float) -> float | None:
    """The observations for each level. A penalty has `shrunk` some degrees of freedom away."""
    levels = problem.rows.levels
    if (count := np.count_nonzero(levels.free)) < WIDE_COLUMNS or shrunk >= count:
        return None
    size = max(total, len(levels.codes)) / np.count_nonzero(np.bincount(levels.codes))
    return float(size / (1 - shrunk / count)) if problem.scaling.free.any() else None


def needs_dense_search(fitted: Fitted, problem: WideProblem) -> bool:
    """Whether a dense fit may find more: if this failed, or if its aimed starts would be tried."""
    if not reached_maximum(fitted.status):
        return fitted.options.max_steps >= MAX_STEPS
    has_slopes = any(problem.scalings[k].free.sum() > 1 for k in fitted.model.mixing_parts)
    return has_slopes and fitted.trail.starts > _FIRST_STARTS


def needs_dense_errors(fitted: Fitted, problem: WideProblem) -> bool:
    """Whether a dense fit would alias other columns, or widen its errors for the levels too.

    It aliases the last of some dependent columns, whereas here the levels always come first.
    """
    if not reached_maximum(fitted.status):
        return False
    undetermined = fitted.by_part(~fitted.covariance.estimable & ~fitted.scaling.aliased)
    if any(undetermined[part].any() for part in fitted.model.mixing_parts):
        return True
    for part, own in problem.rows.parts.items():
        later = np.concatenate([np.flatnonzero(own.in_levels), own.places[own.outer[0].width :]])
        if (own.places[problem.scalings[part].aliased] <= later.max(initial=-1)).any():
            return True
    return False
