"""One safeguarded Newton ascent, as a state machine.

The caller evaluates the objective at `climb.trial` and hands it to `update`. A rejected step and
an accepted one take the same path, so a program holds one copy of the derivative pass, and a fit
can be paused, vmapped, or fed by sums over devices or over a stream.

A finite maximum and one at infinity both drive the Newton decrement to zero. They differ in the
step: near the first it shrinks quadratically, and towards the second it stays about one unit of
the predictor long. That is how they are told apart; the size of a coefficient plays no part.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zijax.engine.derivatives import Evaluation
from zijax.engine.status import Status
from zijax.numerics.matrices import eigh

RUNNING = -1

_SMALL_GAIN = 1e-9  # A decrement, in log-likelihood units, that is not worth pursuing.
_QUIET_STEPS = 3  # Steps with so small a decrement before a climb that still moves is ended.
_BACKTRACK = 0.3
_SHORTEST = 1e-9  # The fraction of a step at which the line search gives up.
_LOOSE = 1e-5  # Information below which a direction of an unfinished fit has no standard error.

# Along a narrow, curved ridge the way to infinity is too slow to finish. A climb that runs out of
# steps is taken to be on one if it has gone this far, and in the later half of its steps went
# this many times further for less than this gain.
_CREEP_STEPS, _CREEP_DISTANCE, _CREEP_GROWTH, _CREEP_GAIN = 1000, 300.0, 1.2, 0.5
_UNSPENT = 1e-3  # A decrement above which a run to infinity has not reached its limit.


class Point(NamedTuple):
    """Coefficients and what is known there. The inverse information is B diag(1/λ) Bᵀ."""

    coefficients: Float[Array, " p"]
    value: Float[Array, ""]
    basis: Float[Array, "p p"]
    eigenvalues: Float[Array, " p"]
    step: Float[Array, " p"]
    decrement: Float[Array, ""]
    """Twice the gain that Newton predicts."""


class Climb(NamedTuple):
    """An ascent from one start."""

    point: Point
    length: Float[Array, ""]
    """The fraction of `point.step` under trial."""
    radius: Float[Array, ""]
    """The longest move along any one eigenvector."""
    steps: Int[Array, ""]
    quiet: Int[Array, ""]
    escaping: Bool[Array, ""]
    """Long steps for a vanishing gain have been seen."""
    halfway: Float[Array, "2"]
    """The value, and the distance from the default start, when half of the steps were spent."""
    status: Int[Array, ""]

    @property
    def trial(self) -> Float[Array, " p"]:
        """Where the objective is needed next."""
        return self.point.coefficients + self.length * self.point.step


class Terrain(NamedTuple):
    """What a climb measures its moves by."""

    origin: Float[Array, " p"]
    """The default start, from which a run to infinity is measured."""
    column_sizes: Float[Array, " p"]
    """Turn a step into its effect on the rows, whatever their weights."""
    strides: Float[Array, " p"]
    """The move in each coefficient that counts as 1 towards the radius."""


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def flat_eigenvalue(dtype: Any) -> float:
    """An eigenvalue of the scaled information that rounding alone could have made."""
    return float(jnp.finfo(dtype).eps) ** 0.75


def loose_directions(basis: Any, eigenvalues: Any) -> Any:
    """The eigenvectors along which the data say next to nothing. NumPy or JAX."""
    curvature = eigenvalues / (basis * basis).sum(axis=0)
    return (eigenvalues < 10 * flat_eigenvalue(basis.dtype)) | (curvature < _LOOSE)


def is_still_rising(point: Point) -> Bool[Array, ""]:
    """Whether Newton predicts a gain that would show in a log-likelihood."""
    return point.decrement > _UNSPENT + 1e-12 * jnp.abs(point.value)


def begin_climb(start: Float[Array, " p"], radius: float) -> Climb:
    """A climb whose first trial is `start`, and whose first step is bounded by `radius`."""
    size, real, count = start.shape[0], jnp.zeros((), start.dtype), jnp.zeros((), jnp.int32)
    identity, zeros = jnp.eye(size, dtype=start.dtype), jnp.zeros_like(start)
    point = Point(start, real - jnp.inf, identity, zeros, zeros, real)
    halfway = jnp.zeros(2, start.dtype)
    return Climb(point, real + 1, real + radius, count, count, count > 0, halfway, count + RUNNING)


def _propose(
    at: Float[Array, " p"],
    objective: Evaluation,
    strides: Float[Array, " p"],
    radius: Array,
    stretch: Array,
    noise: Array,
) -> tuple[Point, Array]:
    """The Newton step from a point, and whether it looks like a run to infinity."""
    # Equilibration keeps a part with little information from drowning in another's rounding.
    scale = jax.lax.rsqrt(jnp.abs(jnp.diagonal(objective.information)) + 1e-3)
    eigenvalues, vectors = eigh(objective.information * scale * scale[:, None])
    basis = vectors * scale[:, None]
    squared_norms = (basis * basis).sum(axis=0)
    pull = (objective.score[:, None] * basis).sum(axis=0)
    flat = flat_eigenvalue(at.dtype)
    # Absolute eigenvalues turn an indefinite Hessian into a direction of ascent.
    newton = pull / jnp.maximum(jnp.abs(eigenvalues), flat)
    decrement = (pull * newton).sum()

    reach = jax.lax.rsqrt(squared_norms)  # The multiple of each eigenvector with unit length.
    squared_strides = ((basis / strides[:, None]) ** 2).sum(axis=0)
    weak = jnp.abs(eigenvalues) < squared_norms * 0.1
    # Until the well-determined directions settle, the curvature of the others is mostly an effect
    # of that, and an undamped step would wander along a ridge. A tail is no ridge.
    damping = 0.03 * jnp.sqrt(jnp.where(weak, 0, pull * newton).sum()) * squared_strides
    # Longer strides are safe only where the value is accurate enough to show their gain.
    in_tail = stretch & (decrement < 1e-2) & (noise < _SMALL_GAIN)
    damping = jnp.where(in_tail, 0, damping)
    newton = jnp.where(weak, pull / (jnp.maximum(jnp.abs(eigenvalues), flat) + damping), newton)
    sliding = weak & (eigenvalues > flat) & (jnp.abs(newton) > 0.02 * reach)
    # On the way to infinity, what is left to gain falls by a factor of e with each Newton step.
    # So once the last step has shown such a tail, three are taken at once, and near the end six.
    stride = jnp.where(in_tail & (decrement < 1e-3), 6, 3)
    moves = jnp.where(sliding & stretch, stride * newton, newton)
    # At a saddle the score vanishes, and only a push along the rising direction leaves it.
    push = (eigenvalues < -(flat**0.5)) & (decrement < 1e-6)
    moves = jnp.where(push, jnp.where(pull < 0, -0.1, 0.1) * reach, moves)
    longest = radius * jax.lax.rsqrt(squared_strides)
    moves = jnp.clip(moves, -longest, longest)
    step = (basis * moves).sum(axis=1)
    escaping = (decrement < 1e-3) & (sliding & (eigenvalues < squared_norms * 1e-3)).any()
    return Point(at, objective.value, basis, eigenvalues, step, decrement), escaping


def _short_step(dtype: Any) -> float:
    """The `_movement` below which a climb is at rest."""
    return max(1e-6, float(jnp.finfo(dtype).eps) ** 0.5)


def _movement(point: Point, column_sizes: Float[Array, " p"]) -> Float[Array, ""]:
    """The step relative to the coefficients, which cannot hide a unit step however large."""
    size = 1 + jnp.minimum(jnp.abs(point.coefficients) * column_sizes, 1e3)
    return jnp.max(jnp.abs(point.step) * column_sizes / size, initial=0)


def _keeps_its_stride(old: Point, new: Point, movement: Array, noise: Array) -> Bool[Array, ""]:
    """Whether the gain is vanishing while the step is not, however few rows the step moves."""
    fading = (new.decrement < 1e-6 + 100 * noise) & (new.decrement < 0.6 * old.decrement)
    steady = (new.step * old.step).sum() > 0.9 * (old.step**2).sum()
    resolved = jnp.min(new.eigenvalues, initial=1) > 10 * flat_eigenvalue(noise.dtype)
    return fading & steady & resolved & (movement > 10 * _short_step(noise.dtype))


def _progress(point: Point, terrain: Terrain) -> Float[Array, "2"]:
    """The value, and the distance from the default start."""
    way = (point.coefficients - terrain.origin) / terrain.strides
    return jnp.stack([point.value, jnp.sqrt((way * way).sum())])


def _creeps(climb: Climb, terrain: Terrain) -> Bool[Array, ""]:
    """Whether a long climb keeps going further out, along a loose direction, for little gain."""
    point = climb.point
    (value, distance), (earlier_value, earlier_distance) = _progress(point, terrain), climb.halfway
    outward = distance > jnp.maximum(_CREEP_DISTANCE, _CREEP_GROWTH * earlier_distance)
    levelling = (climb.steps >= _CREEP_STEPS) & (value - earlier_value < _CREEP_GAIN)
    return outward & levelling & loose_directions(point.basis, point.eigenvalues).any()


def _verdict(
    climb: Climb, movement: Array, terrain: Terrain, noise: Array, max_steps: Array
) -> Int[Array, ""]:
    """The status of a climb, or `RUNNING`."""
    point, origin = climb.point, terrain.origin
    flat, short = flat_eigenvalue(origin.dtype), _short_step(origin.dtype)
    least = jnp.min(point.eigenvalues, initial=1)
    # Standard errors come from before the last step, which must be short in any unit of the
    # response. The noise grows with the rows, so a multiple of it bounds each row's decrement.
    settled = point.decrement < jnp.minimum(10 * _SMALL_GAIN, 50 * noise) + noise
    # On a curved ridge the least eigenvalue shrinks with the step, so the step must be the smaller.
    settled &= (least > 10 * flat) & (movement < jnp.minimum(short, least * short * 1e3))

    stalled = climb.length < _SHORTEST
    # A runaway goes on until its direction is plainly loose, so that its terms can be named.
    unnamed = (movement > 10 * short) & (point.decrement > 1e-3 * _LOOSE * (point.step**2).sum())
    # At large means the likelihood has plateaus, whose edges look like the way to infinity. Going
    # on tells them apart, since only a plateau keeps the least curvature of `derivatives`.
    has_plateaus = (terrain.strides > 1).any()
    ended = climb.quiet >= jnp.where(unnamed | has_plateaus, 10 * _QUIET_STEPS, _QUIET_STEPS)
    ended |= stalled & (point.decrement < 1e-6 + 100 * noise)
    is_flat = point.eigenvalues < 10 * flat
    along = ((point.coefficients - origin)[:, None] * point.basis).sum(axis=0)
    far = (is_flat & (along**2 > 64 * (point.basis**2).sum(axis=0))).any()
    moving = (movement > 10 * short) & ~has_plateaus
    runaway = jnp.where(least < 10 * flat, climb.escaping | far, moving)
    spent = climb.steps >= max_steps
    return jnp.select(
        [
            point.value == -jnp.inf,
            settled,
            ended & runaway,
            ended & (least < 10 * flat),
            ended,
            spent & _creeps(climb, terrain),
            stalled | spent,
        ],
        [
            jnp.int32(status.code)
            for status in (
                Status.INVALID,
                Status.CONVERGED,
                Status.BOUNDARY,
                Status.UNIDENTIFIED,
                Status.CONVERGED,
                Status.BOUNDARY,
                Status.MAX_STEPS,
            )
        ],
        jnp.int32(RUNNING),
    )


def update(
    climb: Climb,
    objective: Evaluation,
    terrain: Terrain,
    noise: Float[Array, ""],
    max_steps: Int[Array, ""],
) -> Climb:
    """Accept or reject the trial, given the objective there and the rounding error of its value."""
    old, length, (origin, column_sizes, strides) = climb.point, climb.length, terrain
    finite = jnp.isfinite(objective.value + objective.score.sum() + objective.information.sum())
    gain = objective.value - old.value
    accepted = finite & (gain >= -noise)
    # LAPACK must not see a NaN, even for a point that is then discarded.
    objective = choose(finite, objective, jax.tree.map(jnp.zeros_like, objective))

    moved = length * jnp.sqrt(((old.step / strides) ** 2).sum())
    radius = jnp.where(length == 1, jnp.maximum(climb.radius, 2 * moved), jnp.maximum(moved, 0.1))
    # An exponential tail gives 1.26 times the gain that a quadratic would.
    stretch = (length == 1) & (old.decrement < 0.1) & (gain > 0.55 * old.decrement)
    stretch &= climb.steps > 0
    point, escaping = _propose(climb.trial, objective, strides, radius, stretch, noise)
    # A decrement that grows, however small, is a plateau being left.
    is_quiet = point.decrement < _SMALL_GAIN + noise
    is_quiet &= point.decrement < 1.5 * old.decrement + noise * 1e-3
    is_quiet &= jnp.min(point.eigenvalues, initial=1) > -(flat_eigenvalue(origin.dtype) ** 0.5)
    escaping |= _keeps_its_stride(old, point, _movement(point, column_sizes), noise)
    advanced = climb._replace(
        point=point,
        length=jnp.ones_like(length),
        radius=radius,
        quiet=jnp.where(is_quiet, climb.quiet + 1, 0),
        escaping=climb.escaping | escaping,
    )
    climb = choose(accepted, advanced, climb._replace(length=length * _BACKTRACK))
    halfway = jnp.where(
        2 * climb.steps <= max_steps, _progress(climb.point, terrain), climb.halfway
    )
    climb = climb._replace(steps=climb.steps + 1, halfway=halfway)
    movement = _movement(climb.point, column_sizes)
    return climb._replace(status=_verdict(climb, movement, terrain, noise, max_steps))
