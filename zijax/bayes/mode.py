"""The posterior mode and the curvature there, from which the samplers take their coordinates.

The engine finds the mode under normal priors, which are its ridge penalty. The same Newton
climb, on the host, carries that over to other priors, to group effects and to smooths.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from zijax.bayes.curves import Curves
from zijax.bayes.density import Standardising
from zijax.bayes.effects import Effects, approximate_effects, owners
from zijax.bayes.priors import Prior, default_scale, prior_terms, slope_moments
from zijax.bayes.smoothness import SmoothnessPosterior, deviations_at
from zijax.engine.climb import Climb, ascend
from zijax.engine.line_search import is_finite
from zijax.engine.objective import Evaluation, sum_derivatives
from zijax.engine.status import Status
from zijax.errors import InputError
from zijax.frames import Dataset
from zijax.frames.groups import structure_of
from zijax.models.base import Model
from zijax.results.fitted import Fitted
from zijax.results.maximum import maximum_of
from zijax.running.programs import in_float64, plainly_compiled
from zijax.running.rowwise import derivatives
from zijax.running.specification import Specification
from zijax.terms.designs import Term
from zijax.terms.rows import Rows, by_pair, row_matrices, split_coefficients

_MOST_ROUNDS = 50  # Of updating each σ. Sampling is exact wherever they end.
_NEAR_GAIN, _NEAR_CHANGE = 0.05, 0.02  # A decrement, and a change in log σ, that are near enough.


class Mode(NamedTuple):
    """Coordinates in which the posterior is nearly a standard normal."""

    whitening: Standardising
    effects: Effects | None = None
    curves: Curves | None = None


def _first_smoothness(prior: Prior) -> np.ndarray:
    return np.zeros(0) if prior.smooths is None else prior.smooths.first_guess


@in_float64
def _ridge_fit(specification: Specification, prior: Prior) -> Fitted:
    """The mode, less the prior means, with the default prior in place of any that is not normal."""
    dataset, options = replace(specification.dataset, groups=()), specification.options
    means = split_coefficients(prior.loc, dataset.widths)
    penalty = {
        part: np.where(precision > 0, precision, default_scale(part) ** -2)
        for part, precision in split_coefficients(prior.precision, dataset.widths).items()
    }
    at_means = dataset.predictors(np.asarray(prior.loc))
    shifted = {part: at_means[part] for part, mean in means.items() if mean.any()}
    start = {part: np.asarray(value - means[part]) for part, value in options.start.items()}
    dataset = replace(dataset, offsets=dataset.offsets | shifted)
    options = replace(options, penalty=penalty, start=start)
    with maximum_of(Specification(specification.model, dataset, options)) as maximum:
        return maximum.fitted


_unconstrain = plainly_compiled(Prior.unconstrain)


def _inverse_root(information: np.ndarray) -> np.ndarray:
    """R with RRᵀ the inverse, once any negative curvature is made positive."""
    unit = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-12))
    eigenvalues, basis = np.linalg.eigh(information / unit / unit[:, None])
    return basis / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-14)) / unit[:, None]


class _Expansion(NamedTuple):
    """The log posterior to second order, less the effects' prior, which has σ in it."""

    free: np.ndarray
    effects: np.ndarray
    coefficients: np.ndarray
    slopes: np.ndarray
    """Of the coefficients in their free coordinates."""
    own: Evaluation
    """In the free coordinates."""
    pull: np.ndarray
    """The effects' score."""
    mixed: np.ndarray
    """The information between the effects and the coefficients."""
    inner: Any
    """The effects' information, as a sparse matrix."""


def _expand(
    model: Model, rows: Rows, prior: Prior, free: np.ndarray, effects: np.ndarray
) -> _Expansion:
    width, grouped = len(free), rows.terms[len(model.parts) :]
    found = prior_terms(prior, free, slice(width))
    (values, density), (slope, prior_slope), (bend, prior_bend) = found
    kernel, first, second = derivatives(model, rows.y, rows.predictors(np.r_[values, effects]))
    matrices = row_matrices(model.parts, second)
    if grouped and np.isfinite(matrices).all():
        # The effects are eliminated by a sparse solve, which needs positive curvature.
        eigenvalues, basis = np.linalg.eigh(matrices)
        matrices = (basis * np.minimum(eigenvalues, 0)[:, None]) @ basis.mT
    value, score, dense = sum_derivatives(rows, (kernel, first, by_pair(model.parts, matrices)))
    own = Evaluation(
        value + density.sum(),
        score[:width] * slope + prior_slope,
        dense * slope * slope[:, None] - np.diag(score[:width] * bend + prior_bend),
    )

    def cross(left: Term, right: Term) -> Any:
        curvature = -matrices[:, model.parts.index(left.part), model.parts.index(right.part)]
        return left.cross(rows.weights * curvature, right)

    mixed, inner = np.zeros((0, width)), sparse.csc_array((0, 0))
    if grouped:
        mixed = np.block([[cross(left, right) for right in rows.dense_terms] for left in grouped])
        blocks = [
            [sparse.coo_array(cross(a, b), (a.width, b.width)) for b in grouped] for a in grouped
        ]
        inner = sparse.block_array(blocks, format="csc")
    return _Expansion(free, effects, values, slope, own, score[width:], mixed, inner)


class _Elimination(NamedTuple):
    """The effects integrated out of a quadratic, which leaves its Schur complement."""

    root: np.ndarray
    """Of the covariance of the free coordinates."""
    response: np.ndarray
    """How far the best effects fall as each coefficient rises."""
    step: np.ndarray
    """Newton's, for the effects alone."""
    step_gain: float
    gain: float
    """The decrement in all."""


def _eliminate(here: _Expansion, precision: np.ndarray) -> _Elimination:
    step, response, pull = precision, here.mixed, here.pull - precision * here.effects
    if len(precision):
        solver = splu(sparse.csc_array(here.inner + sparse.diags_array(precision)))
        step, response = solver.solve(pull), solver.solve(here.mixed)
    mixed = here.mixed * here.slopes
    root = _inverse_root(here.own.information - mixed.T @ (response * here.slopes))
    white, gain = (here.own.score - step @ mixed) @ root, float(pull @ step)
    return _Elimination(root, response, step, gain, gain + float(white @ white))


def _climb(
    expand: Callable[..., _Expansion], here: _Expansion, local: _Elimination, precision: np.ndarray
) -> _Expansion:
    """Climb in the coefficients, with the effects following, and along the effects' own step.

    With groups it takes one step, since σ changes after each.
    """
    free, effects = local.root, -(local.response * here.slopes) @ local.root
    if local.step_gain > 0:
        free = np.pad(free, ((0, 0), (0, 1)))
        effects = np.column_stack([effects, local.step / np.sqrt(local.step_gain)])
    # In these coordinates the whole of Newton's step has a length of at most 1.
    free, effects = (each * np.sqrt(max(local.gain, 1)) for each in (free, effects))
    best = tried = here

    def objective(climb: Climb) -> Evaluation:
        nonlocal tried
        if climb.steps:
            tried = expand(here.free + free @ climb.trial, here.effects + effects @ climb.trial)
        shrinkage = precision * tried.effects
        crossed = effects.T @ (tried.mixed * tried.slopes) @ free
        inner = effects.T @ (tried.inner @ effects + precision[:, None] * effects)
        return Evaluation(
            tried.own.value - 0.5 * shrinkage @ tried.effects,
            tried.own.score @ free + (tried.pull - shrinkage) @ effects,
            free.T @ tried.own.information @ free + crossed + crossed.T + inner,
        )

    for climb in ascend(objective, free.shape[1], abs(here.own.value) + 1):
        best = tried if climb.line.length == 1 else best
        if len(precision) and best is not here:
            break
    return best


def _not_finite(model: Model) -> InputError:
    return InputError(
        "The posterior is not finite at any start. Check that offsets are on the log scale and "
        f"that the priors allow the data, or give start=. {model.range_note or ''}".strip()
    )


def _with_curves(mode: Mode, marginal: SmoothnessPosterior) -> Mode:
    """The mode at one smoothness, widened to cover the smooths' σ."""
    centre, root, scale = mode.whitening
    (middle, own), curves = marginal.whitening(), marginal.curves()
    width, count = len(middle), len(curves.skew.mode)
    centre = np.concatenate(
        [middle, centre[width : len(root)], np.zeros(count), centre[len(root) :]]
    )
    root = linalg.block_diag(own, root[width:, width:], np.eye(count))
    return Mode(Standardising(centre, root, scale), mode.effects, curves)


def _refine(model: Model, dataset: Dataset, prior: Prior, coefficients: np.ndarray) -> Mode:
    rows, width, owner = dataset.as_rows(), len(coefficients), owners(dataset.groups)
    # The search takes the effects as uncorrelated. Each σ starts where it moves a predictor by 1.
    pairs, sigma = structure_of(dataset.groups).pairs, 1 / np.hypot(*slope_moments(dataset))
    imaginary, rest = 0.1 * sigma**2, np.r_[np.zeros(len(pairs)), _first_smoothness(prior)]
    free = np.asarray(_unconstrain(prior, np.r_[coefficients, sigma, rest]))
    smoothness = free[prior.smoothing]

    def expansion_at(smoothness: np.ndarray) -> Callable[..., _Expansion]:
        given = prior.given_smoothness(deviations_at(prior, smoothness))
        return functools.partial(_expand, model, rows, given)

    expand = expansion_at(smoothness)
    here = expand(free[:width], np.zeros(len(owner)))
    if not is_finite(here.own):
        raise _not_finite(model)
    if not len(sigma) and not len(smoothness):
        here = _climb(expand, here, _eliminate(here, sigma), sigma)
        return Mode(Standardising(here.free, _eliminate(here, sigma).root, np.zeros(0)))

    settled, rounds = False, 0
    while True:
        precision, rounds = sigma[owner] ** -2, rounds + 1
        local = _eliminate(here, precision)
        determined = 1 - precision / (here.inner.diagonal() + precision)
        if rounds > _MOST_ROUNDS or (settled and local.gain < _NEAR_GAIN):
            break
        here, previous = _climb(expand, here, local, precision), np.r_[np.log(sigma), smoothness]
        if len(smoothness):
            root = _eliminate(here, precision).root
            smoothness = SmoothnessPosterior(prior, smoothness, here.free, root).nearer_mode()
            expand = expansion_at(smoothness)
            here = expand(here.free, here.effects)
        # MacKay's update of σ, held away from 0 by one imaginary effect.
        squares, count = np.bincount(owner, here.effects**2), np.bincount(owner, determined)
        sigma = np.sqrt((squares + imaginary) / (count + 1))
        settled = np.abs(np.r_[np.log(sigma), smoothness] - previous).max() < _NEAR_CHANGE
    if not len(sigma):
        mode = Mode(Standardising(here.free, local.root, np.zeros(0)))
        return _with_curves(mode, SmoothnessPosterior(prior, smoothness, here.free, local.root))

    free = np.asarray(_unconstrain(prior, np.r_[here.coefficients, sigma, rest]))
    log_sigma, partials = np.split(free[width : prior.smoothing.start], [len(sigma)])
    # Each σ is measured in units of about its own standard error.
    informed = np.bincount(owner, determined**2)
    error = (2 + 2 * informed) ** -0.5
    slope = -np.expm1(-1 / error)
    # A correlation's free coordinate is twice Fisher's z.
    spreads = [2 / np.sqrt(4 + min(informed[a], informed[b])) for a, b in pairs]
    root = linalg.block_diag(local.root, np.diag(np.r_[1 / slope, spreads]))
    centre = np.concatenate([here.free, 1 / error + np.log(slope), partials, np.zeros(len(owner))])
    means = {"best": here.effects, "response": local.response, "anchor": here.coefficients}
    log_unit = log_sigma + np.log(error)
    effects = approximate_effects(here.inner, dataset.groups, sigma, log_unit, **means)
    mode = Mode(Standardising(centre, root, np.ones(len(owner))), effects)
    if not len(smoothness):
        return mode
    return _with_curves(mode, SmoothnessPosterior(prior, smoothness, here.free, local.root))


def find_mode(specification: Specification, prior: Prior) -> Mode:
    """The mode of the free coordinates; with groups or smooths, a point near it."""
    model = specification.model
    fitted = _ridge_fit(specification, prior.given_smoothness(_first_smoothness(prior)))
    if fitted.status == Status.INVALID:
        raise _not_finite(model)
    coefficients = fitted.coefficients + prior.loc[: len(fitted.coefficients)]
    if prior.others or fitted.status != Status.CONVERGED:
        with np.errstate(all="ignore"):
            return _refine(model, specification.dataset, prior, coefficients)
    square = np.transpose(np.linalg.qr(fitted.covariance.observed_root.T, mode="r"))
    # The Cholesky factor is unique, so a seed's draws do not jump with the data's rounding.
    square = square * np.sign(np.diag(square))
    return Mode(Standardising(coefficients, square, np.zeros(0)))
