"""Every number by which the solver decides something, with its reason.

They hold in the solver's coordinates. There a step of length 1 moves a predictor by 1 in root mean
square, and the log-likelihood counts each observation once. The *decrement* is gᵀH⁻¹g, which is
twice the gain that Newton's method predicts. *Curvature* is the information along a unit vector.
"""

import jax.numpy as jnp
from jax.typing import DTypeLike

# Rounding

NOISE_ULPS = 8
"""The rounding error of a log-likelihood, in units of eps times the sum of its absolute terms."""

WEIGHT_RESOLUTION = 2e-8
"""Large weights are scaled down until the absolute terms add up to the inverse of this, or the
weights average 1. The value's rounding is then about 1e-7, which is below `VANISHING_DECREMENT`."""


def _eps(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def eigenvalue_floor(dtype: DTypeLike) -> float:
    """An eigenvalue of the equilibrated information that rounding alone could have made."""
    return _eps(dtype) ** 0.75


def flat_eigenvalue(dtype: DTypeLike) -> float:
    """Below this an eigenvalue is too near the floor to be told from zero."""
    return 10 * eigenvalue_floor(dtype)


def saddle_eigenvalue(dtype: DTypeLike) -> float:
    """Below this an eigenvalue is negative beyond doubt."""
    return -(eigenvalue_floor(dtype) ** 0.5)


def short_step(dtype: DTypeLike) -> float:
    """A step this small beside the coefficients is at rest. Newton's method leaves an error of
    about its square: 1e-12 in float64, and the rounding in float32."""
    return max(1e-6, _eps(dtype) ** 0.5)


def long_step(dtype: DTypeLike) -> float:
    """A step this large is plainly not at rest."""
    return 10 * short_step(dtype)


def least_curvature(dtype: DTypeLike) -> float:
    """The least curvature of a row in a zero part, over its squared slope: 1e-10 in float64."""
    return _eps(dtype) ** 0.64


# The step

EQUILIBRATION_FLOOR = 1e-3
"""Added to the information's diagonal before scaling by it. Without it the vanishing curvature of
a runaway would be scaled up to 1, and pass for that of a maximum."""

IDLE_CURVATURE = 1e3
"""Given to aliased and padding columns. It is enough to keep them out of every test here."""

WEAK_CURVATURE = 0.1
"""Below this a direction's standard error is over 3, and a quadratic describes it poorly."""

NULL_CURVATURE = 1e-5
"""Below this the standard error would be over 300, and the direction is in the null space."""

DAMPING = 0.03
"""Levenberg damping of the weak directions, per standard error that the others have yet to go."""

SLIDING_STEP = 0.02
"""A weak direction whose step is longer than this may be a direction of recession."""

TAIL_DECREMENT, DEEP_TAIL_DECREMENT, FAR_TAIL_DECREMENT = 0.1, 1e-2, 1e-3
"""Below the first a climb may be on an exponential tail. Below the second too little is left to
gain for damping to matter, and below the third too little for a long stride to do harm."""

TAIL_GAIN = 0.55
"""A full step gains 0.5 of the decrement on a quadratic, and 1 − 1/e = 0.63 on an exponential
tail. A share between the two tells them apart."""

TAIL_STRIDE, FAR_TAIL_STRIDE = 3, 6
"""The Newton steps taken at once on a tail. Each one only divides what is left to gain by e."""

RECEDING_CURVATURE = 1e-3
"""A sliding direction with less curvature than this, far down a tail, is one of recession."""

SADDLE_PUSH = 0.1
"""The length of the move that leaves a saddle: enough for a slope to show, and no more."""

# The line search

FIRST_RADIUS, LATER_RADIUS = 0.7, 2.0
"""The longest first move along an eigenvector, in the first climb and in later ones. The first
start is usually near the maximum, and a long step from it would overshoot."""

LEAST_RADIUS = 0.1
"""The radius never shrinks below this, or one bad step would slow all that follow."""

BACKTRACK = 0.3
"""The share of a rejected step that is tried next. Two rejections shorten it about tenfold."""

SHORTEST_LENGTH = 1e-9
"""The share of a step at which the line search gives up."""

# The verdict

SMALL_GAIN = 1e-9
"""A decrement that is not worth pursuing."""

SETTLED_DECREMENT, SETTLED_NOISES = 1e-8, 50
"""The root of the decrement is the distance to the maximum in standard errors, so the first allows
1e-4 of one. With few rows, the second times the value's rounding is less, and is used instead.
That costs a pass or so, and gives the standard errors a digit or two more."""

VANISHING_DECREMENT, VANISHING_NOISES = 1e-6, 100
"""Below the first, plus this many times the value's rounding, a failed step is no surprise."""

TELLING_MOVE = 0.02
"""The share of a coefficient, or else 1, over which a maximum's curvature must show. A tail has
vanished in rounding by 50, whereas a τ can have its maximum at a million."""

STEADY_CURVATURE = 1e-3
"""The relative change in an eigenvalue that counts as none. Rounding gives a flat one 1e-5."""

RIDGE_STEPS = 1e3
"""Beside a flat, curved ridge, both the least eigenvalue and the step are in proportion to the
distance from it. At a true maximum only the step vanishes. So the step, over that eigenvalue, must
be less than this many times `short_step`: 1e-3 in float64."""

LARGEST_SCALE = 1e3
"""Steps are judged beside coefficients up to this size, so that a step of 1 is never short."""

QUIET_STEPS, PATIENT_STEPS = 3, 30
"""Steps with a small gain before a climb that still moves is ended; and the same where going on
could change the verdict."""

QUIET_GROWTH, QUIET_NOISE = 1.5, 1e-3
"""A decrement above the first times the last decrement, plus the second times the value's rounding,
shows a plateau being left. On a convex exponential tail each step multiplies it by e."""

NAMED_CURVATURE = 1e-3 * NULL_CURVATURE
"""A runaway goes on until its curvature is this far into the null space, so that the terms which
it involves can be told from the others."""

FADING, STEADY = 0.6, 0.9
"""On a tail the decrement falls to 1/e of itself at each step, and the step stays as it was. These
shares allow for a mixture of tails. Near a finite maximum the step would shrink too."""

FAR_DISTANCE = 8.0
"""A predictor that has gone this far along a flat direction, in root mean square, has run away and
not merely drifted. In some row its odds or its mean have changed by a factor of about 3,000."""

CREEP_STEPS, CREEP_DISTANCE, CREEP_GROWTH, CREEP_GAIN = 1000, 300.0, 1.2, 0.5
"""Along a narrow, curved ridge the way to infinity is too slow to finish. A climb that runs out of
steps is on one if it took this many, went this far, and in the later half of them went this many
times further for less than this gain."""

UNSPENT_DECREMENT, UNSPENT_SHARE = 1e-3, 1e-12
"""Above the first, plus this share of the value, a run to infinity has not reached its limit."""

# The search among starts

TIE, MATERIAL_GAIN = 1e-7, 1e-4
"""Maxima within the first are the same. One higher by the second shows that there are several."""

TRAILING_STEPS = 200
"""The most steps for a start that has not passed the best so far."""

BEATEN_NEAR, BEATEN_BLIND = (2.0, 1.5, 5e-4), (1e-4, 3.0, 1e-5)
"""A start is given up once its decrement is below the first number, and gaining the second times
the decrement would not put it more than the third above the best so far. What is left to gain is
half the decrement on a quadratic, and all of it on an exponential tail. On a plateau there is no
such bound, so a blind start gets longer than one that began near a maximum."""

# Group terms. A step in the effects is measured in their standard deviations, or by how far it
# moves a predictor if that is more.

FIRST_DEVIATION = 0.6
"""The standard deviation that each effect starts from. At 0 its score would vanish."""

MODE_RADIUS, MODE_PASSES = 2.0, 100
"""The longest step towards a level's mode, and the most steps. From far above its mode, a log mean
falls by 1 with each."""

MODE_STEP, MODE_STALL = 3e-4, 1e-2
"""A step below the first is the last, and leaves an error of about its square. That is far smaller
still near the maximum, where the modes hardly move from one pass to the next. If rejections have
cut down a step that was above the second, the mode has not been found."""

FLAT_MODE, MODE_CORRECTION = 1e-2, 1e-2
"""As a mode's curvature falls to 0, Laplace's approximation rises without bound, and the least
error in the mode swamps it. So it has no value below the first, where the prior alone would give
1, or if allowing for that error changes it by more than the second."""

SPIKE, SPIKE_LENGTH = 5.0, 1e-3
"""A flat mode adds up to 2.3 to Laplace's value. A maximum is preferred to a climb that stalled by
such modes unless it is lower by the first, in which case it is not the best fit. A climb has
stalled there if even the second share of its step has no value."""

MODE_NOISES = 100
"""A level's value may fall by this many times its rounding, since a row's own terms cancel."""

MODE_PREDICTION, NEARBY = 1.0, 0.5
"""The most by which a mode is extrapolated from the last one. A new start takes its modes from the
best fit so far only within the second of it, and otherwise from 0."""

SAME_VALUE, SAME_ESTIMATES = 0.02, 0.01
"""A finer quadrature changes nothing if it moves the log-likelihood by less than the first, and the
estimates by less than the second in standard errors."""

SAME_CURVATURE, FALSE_CURVATURE = 0.1, 0.5
"""Nor may it change the curvature in any direction by more than the first share. A weak direction
that changes by the second is flat: its standard error would be over 3, and itself mostly error."""

UNSETTLED = 5
"""If the finest quadrature still changes the fit by this many times those, a note says so."""

NOTED_VALUE, NOTED_ESTIMATES = 1.0, 0.25
"""An error of integration matters beyond these. The first changes AIC by 2, and a bias of the
second takes 0.7 points from the coverage of a 95% interval."""

# Smoothness. The criterion is a log-likelihood, and its parameters are log λ.

SMOOTHING_GAIN = 2e-4
"""A gain that is not worth another fit. It leaves log λ within 0.02 of a standard error."""

SMOOTHING_ROUNDS, SMOOTHING_SEARCHES = 60, 4
"""The most fits for the smoothness to settle in, and the most times that it may begin again
because a search among starts has found another maximum."""

SMOOTHING_STEPS, SMOOTHING_DECREMENT = 60, 1e-5
"""The most steps in a climb on the local criterion, and the decrement at which it ends."""

SMOOTHING_TETHER = 1e-6
"""A pull towards the present λ. It stops a straight curve's from running to infinity, and vanishes
as the rounds settle."""

STRAIGHT_CURVE = 0.02
"""With fewer degrees of freedom than this beyond its line, a curve is on the criterion's tail."""

VAGUE_PRIOR = 1e-2
"""The curvature that the criterion adds in every direction: a prior of 0 ± 10 on a predictor."""

SMOOTHING_PRIOR = 0.1
"""The same for log λ, when its variance is carried to the estimates: about ±3, beyond which they
are far from linear in it."""

NEAR_SMOOTHNESS = 2.0
"""Once the criterion's slopes are all below this, it matters that the information moves with λ."""

DIFFERENCE_STEP, STILL_ESTIMATES = 1e-4, 1e-5
"""The move in the predictors over which the information is differenced. If a unit of log λ moves
them by less than the second, the change is taken as none."""

DISTINCT_MOVES = 1e-3
"""Two λ whose moves of the estimates are at a smaller angle than this count as one."""

# The levels of a wide design. A step of 1 moves a predictor by 1 in root mean square over the rows
# of its level, and a curvature is per unit of their mean weight if that is below 1.

LEVEL_STEP, LEVEL_PASSES = 1e-3, 300
"""A step below the first is the last. It leaves an error of about its square, which the outer pass
corrects for. The second is the most steps."""

LEVEL_NULL_CURVATURE = 1e-3 * NULL_CURVATURE
"""Below this a direction in a level is in the null space. Its standard error is over 10,000."""

LEVEL_GAIN = 1e-12
"""A level follows a null direction until less than this is left to gain. A million such levels then
leave the log-likelihood within 1e-6 of its limit."""

LEVEL_RUN = 2.0
"""A level that has gone this far along a null direction has run away. A flat direction is never
followed, and the shortest run, on a doubly exponential tail, is about 3."""

LEVEL_PROBE, LEVEL_HOME = 2.0, 0.25
"""Another start for a level is this far from its estimate, and is given up if it comes back within
the second."""

LEVEL_ROUNDS = 30
"""The most times that the outer search resumes because some level has found a higher maximum."""

# What is reported

NULL_VARIANCE_SHARE = 1e-2
"""An estimate has a standard error if the null space adds at most this share to its variance."""
