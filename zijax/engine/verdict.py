"""Whether a climb has ended, and with which status. NumPy or JAX.

A finite maximum and one at infinity both drive the Newton decrement to zero. They differ in the
step. Near the first it shrinks quadratically. Along a direction of recession it keeps its
length. That is how they are told apart, and a large coefficient is no evidence in itself. Only
where the information is singular, or the steps run out, does the distance travelled count too.
"""

from typing import NamedTuple

import numpy as np

from zijax.engine import tolerances
from zijax.engine.status import Status
from zijax.engine.step import Point, null_directions, squared_lengths
from zijax.numerics.arrays import AnyArray, namespace

RUNNING = -1
"""In place of a status's code, while a climb goes on."""


class Terrain(NamedTuple):
    """What a climb measures its moves by."""

    origin: AnyArray
    """The default start, from which a run to infinity is measured."""
    column_sizes: AnyArray
    """Turn a step into its effect on the rows, whatever their weights."""
    strides: AnyArray
    """The move in each coefficient that counts as 1 towards the radius."""


class Evidence(NamedTuple):
    """What the verdict remembers of a climb's earlier steps."""

    quiet_steps: AnyArray
    """The latest steps in a row that had next to nothing left to gain."""
    receding: AnyArray
    """Some step was long, and its gain vanishing."""
    steady_curvature: AnyArray
    """The last step left the least eigenvalue as it was."""
    halfway: AnyArray
    """The `progress` when half of the allowed steps were spent."""


def progress(point: Point, terrain: Terrain) -> AnyArray:
    """The value, and the distance from the default start."""
    xp, way = namespace(point.basis), (point.coefficients - terrain.origin) / terrain.strides
    return xp.stack([point.value, xp.sqrt((way * way).sum())])


def _relative_step(point: Point, terrain: Terrain) -> AnyArray:
    """The largest change that the step makes to a coefficient, beside that coefficient's size."""
    xp, sizes = namespace(point.step), terrain.column_sizes
    scale = 1 + xp.minimum(xp.abs(point.coefficients) * sizes, tolerances.LARGEST_SCALE)
    return xp.max(xp.abs(point.step) * sizes / scale, initial=0)


def _is_moving(point: Point, terrain: Terrain) -> AnyArray:
    return _relative_step(point, terrain) > tolerances.long_step(point.step.dtype)


def _least_eigenvalue(point: Point) -> AnyArray:
    return namespace(point.eigenvalues).min(point.eigenvalues, initial=1)


def _has_full_rank(point: Point) -> AnyArray:
    return _least_eigenvalue(point) > tolerances.flat_eigenvalue(point.step.dtype)


def _gain_has_vanished(point: Point, noise: AnyArray) -> AnyArray:
    return point.decrement < tolerances.VANISHING_DECREMENT + tolerances.VANISHING_NOISES * noise


def _keeps_its_stride(old: Point, new: Point, terrain: Terrain, noise: AnyArray) -> AnyArray:
    """Whether the gain is vanishing while the step is not, however few rows the step moves."""
    fading = _gain_has_vanished(new, noise) & (new.decrement < tolerances.FADING * old.decrement)
    steady = (new.step * old.step).sum() > tolerances.STEADY * (old.step**2).sum()
    return fading & steady & _has_full_rank(new) & _is_moving(new, terrain)


def _leaves_plateau(old: Point, new: Point, noise: AnyArray) -> AnyArray:
    """Whether the decrement is growing, however small it still is."""
    return new.decrement >= tolerances.QUIET_GROWTH * old.decrement + tolerances.QUIET_NOISE * noise


def _is_saddle(point: Point) -> AnyArray:
    return _least_eigenvalue(point) <= tolerances.saddle_eigenvalue(point.step.dtype)


def after_step(
    evidence: Evidence, old: Point, new: Point, terrain: Terrain, noise: AnyArray
) -> Evidence:
    """The evidence once a step has been accepted."""
    is_quiet = new.decrement < tolerances.SMALL_GAIN + noise
    is_quiet &= ~(_leaves_plateau(old, new, noise) | _is_saddle(new))
    before, after = _least_eigenvalue(old), _least_eigenvalue(new)
    return evidence._replace(
        steady_curvature=abs(after - before) < tolerances.STEADY_CURVATURE * after,
        quiet_steps=namespace(is_quiet).where(is_quiet, evidence.quiet_steps + 1, 0),
        receding=evidence.receding | _keeps_its_stride(old, new, terrain, noise),
    )


def is_off_ridge(relative_step: AnyArray, least_eigenvalue: AnyArray) -> AnyArray:
    """Whether the least eigenvalue is too large to be an effect of missing a flat, curved ridge."""
    ridge_width = tolerances.RIDGE_STEPS * tolerances.short_step(least_eigenvalue.dtype)
    return relative_step < least_eigenvalue * ridge_width


def _is_resolved(point: Point, noise: AnyArray) -> AnyArray:
    """Whether a move in any null direction would lower the value by more than its rounding.

    Far down a tail the score can round to exactly zero, and the curvature to anything that small.
    """
    xp, null = namespace(point.step), null_directions(point.basis, point.eigenvalues)
    moves = xp.maximum(tolerances.TELLING_MOVE * xp.abs(point.coefficients), 1)
    curvatures = point.eigenvalues / squared_lengths(point.basis / moves[:, None])
    return ~(null & (curvatures < tolerances.VANISHING_NOISES * noise)).any()


def _rests_in_null_space(
    point: Point, evidence: Evidence, terrain: Terrain, noise: AnyArray
) -> AnyArray:
    """Whether a climb that never settled has stopped where the least curvature is an artefact.

    Beside a curved ridge it changes with every step. At a maximum, however flat, it does not.
    """
    is_null = null_directions(point.basis, point.eigenvalues).any()
    is_real = evidence.steady_curvature & _is_resolved(point, noise)
    return is_null & ~(is_real | _is_moving(point, terrain) | _has_plateaus(terrain))


def _is_settled(point: Point, terrain: Terrain, noise: AnyArray) -> AnyArray:
    """Whether this is a finite maximum. The standard errors come from here, before a last step."""
    xp, step = namespace(point.step), _relative_step(point, terrain)
    bound = xp.minimum(tolerances.SETTLED_DECREMENT, tolerances.SETTLED_NOISES * noise) + noise
    at_rest = (point.decrement < bound) & (step < tolerances.short_step(point.step.dtype))
    is_curved = _has_full_rank(point) & (_is_resolved(point, noise) | _has_plateaus(terrain))
    return at_rest & is_curved & is_off_ridge(step, _least_eigenvalue(point))


def _has_plateaus(terrain: Terrain) -> AnyArray:
    """At large means the likelihood has plateaus, whose edges look like the way to infinity.

    Going on tells them apart, since only a plateau keeps the objective's least curvature.
    """
    return (terrain.strides > 1).any()


def _is_unnamed_runaway(point: Point, terrain: Terrain) -> AnyArray:
    """Whether the step is long, and its direction not yet plainly in the null space."""
    has_curvature = point.decrement > tolerances.NAMED_CURVATURE * (point.step**2).sum()
    return _is_moving(point, terrain) & has_curvature


def _has_gone_far(point: Point, origin: AnyArray) -> AnyArray:
    """Whether the way from the default start is long in some flat direction."""
    is_flat = point.eigenvalues < tolerances.flat_eigenvalue(point.step.dtype)
    along = ((point.coefficients - origin)[:, None] * point.basis).sum(axis=0)
    return (is_flat & (along**2 > tolerances.FAR_DISTANCE**2 * squared_lengths(point.basis))).any()


def status_at_rest(
    point: Point, origin: AnyArray, moving: AnyArray, receded: AnyArray, flat: AnyArray = np.False_
) -> AnyArray:
    """The code of a point with nothing left to gain, whichever algorithm reached it.

    At full rank it is on a boundary if its step is still long. In a flat direction the step is
    only rounding, so there the climb's past decides. `flat` says that there is one, whatever the
    eigenvalues.
    """
    xp, full_rank = namespace(point.step), _has_full_rank(point) & ~flat
    runaway = xp.where(full_rank, moving, receded | _has_gone_far(point, origin))
    finite = xp.where(full_rank, Status.CONVERGED.code, Status.UNIDENTIFIED.code)
    return xp.where(runaway, Status.BOUNDARY.code, finite)


def _creeps(point: Point, evidence: Evidence, terrain: Terrain, steps: AnyArray) -> AnyArray:
    """Whether a long climb keeps going further out, along a null direction, for little gain."""
    (value, distance), (old_value, old_distance) = progress(point, terrain), evidence.halfway
    outward = distance > tolerances.CREEP_DISTANCE
    outward &= distance > tolerances.CREEP_GROWTH * old_distance
    levelling = (steps >= tolerances.CREEP_STEPS) & (value - old_value < tolerances.CREEP_GAIN)
    return outward & levelling & null_directions(point.basis, point.eigenvalues).any()


def verdict(
    point: Point,
    evidence: Evidence,
    terrain: Terrain,
    noise: AnyArray,
    *,
    stalled: AnyArray,
    steps: AnyArray,
    max_steps: AnyArray,
) -> AnyArray:
    """The code of a climb's status, or `RUNNING`. The first case that holds decides."""
    xp, spent, plateaus = namespace(point.step), steps >= max_steps, _has_plateaus(terrain)
    patient = _is_unnamed_runaway(point, terrain) | plateaus
    patience = xp.where(patient, tolerances.PATIENT_STEPS, tolerances.QUIET_STEPS)
    at_rest = (evidence.quiet_steps >= patience) | (stalled & _gain_has_vanished(point, noise))
    moving = _is_moving(point, terrain) & ~plateaus
    flat = _rests_in_null_space(point, evidence, terrain, noise)
    cases = [
        (point.value == -xp.inf, Status.INVALID.code),
        (_is_settled(point, terrain, noise), Status.CONVERGED.code),
        (at_rest, status_at_rest(point, terrain.origin, moving, evidence.receding, flat)),
        (spent & _creeps(point, evidence, terrain, steps), Status.BOUNDARY.code),
        (stalled | spent, Status.MAX_STEPS.code),
    ]
    codes = [xp.asarray(code, xp.int32) for _, code in cases]
    return xp.select([holds for holds, _ in cases], codes, xp.int32(RUNNING))


def is_still_rising(point: Point) -> AnyArray:
    """Whether Newton's method predicts a gain that would show in a log-likelihood."""
    visible = tolerances.UNSPENT_DECREMENT + tolerances.UNSPENT_SHARE * abs(point.value)
    return point.decrement > visible
