"""The posterior mode and the curvature there, from which the samplers take their coordinates.

The engine finds the mode under normal priors, which are its ridge penalty. Newton's method on the
host carries that over to other priors and to group effects.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from zijax.bayes.density import Whitening
from zijax.bayes.effects import Effects, approximate_effects
from zijax.bayes.groups import level_edges
from zijax.bayes.layout import Data
from zijax.bayes.priors import Prior, default_scale
from zijax.engine.derivatives import row_derivatives, split_coefficients
from zijax.engine.status import Status
from zijax.errors import InputError
from zijax.fitting.fitted import Fitted, fit_dataset, linear_predictors
from zijax.fitting.options import Options
from zijax.fitting.packing import row_weights
from zijax.fitting.rowwise import over_rows
from zijax.frames import Dataset
from zijax.models.base import Model

_MOST_STEPS = 50


class Mode(NamedTuple):
    """Coordinates in which the posterior is nearly a standard normal."""

    whitening: Whitening
    effects: Effects | None


def _ridge_fit(model: Model, dataset: Dataset, prior: Prior, options: Options) -> Fitted:
    """The mode, less the prior means, with the default prior in place of any that is not normal."""
    widths = {part: len(terms) for part, terms in dataset.terms.items()}
    means = split_coefficients(prior.loc, widths)
    penalty = {
        part: np.where(precision > 0, precision, default_scale(part) ** -2)
        for part, precision in split_coefficients(prior.precision, widths).items()
    }
    shifted = {
        part: dataset.offsets.get(part, 0) + dataset.designs[part] @ mean
        for part, mean in means.items()
        if mean.any()
    }
    start = {part: np.asarray(value - means[part]) for part, value in options.start.items()}
    dataset = replace(dataset, offsets=dataset.offsets | shifted)
    return fit_dataset(model, dataset, replace(options, penalty=penalty, start=start))


def _row_terms(model: Model, rows: tuple) -> tuple:
    values, first, second = row_derivatives(model, *rows)
    parts = model.parts
    square = [[second[(a, b) if (a, b) in second else (b, a)] for b in parts] for a in parts]
    return values, jnp.array([first[part] for part in parts]).T, jnp.array(square).T


@eqx.filter_jit
def _prior_terms(prior: Prior, free: Any) -> tuple:
    """`constrain`, and its first and second derivatives, which are elementwise."""
    ones = (jnp.ones_like(free),)
    (values, first), (_, second) = jax.jvp(
        lambda x: jax.jvp(prior.constrain, (x,), ones), (free,), ones
    )
    return values, first, second


_unconstrain: Any = eqx.filter_jit(Prior.unconstrain)


def _inverse_root(information: np.ndarray) -> np.ndarray:
    """R with RRᵀ the inverse, once any negative curvature is made positive."""
    unit = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-12))
    eigenvalues, basis = np.linalg.eigh(information / unit / unit[:, None])
    return basis / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-14)) / unit[:, None]


class _Point(NamedTuple):
    free: np.ndarray
    effects: np.ndarray
    value: float
    """Without the effects' prior, which changes with σ."""
    rows: tuple
    prior: tuple


class _Step(NamedTuple):
    free: np.ndarray
    effects: np.ndarray
    gain: float
    root: np.ndarray
    """Of the coefficients' covariance, with the effects integrated out."""
    information: Any
    """Of the effects, as a sparse matrix."""
    response: np.ndarray
    """How far the best effects fall as each coefficient rises."""


class _Joint:
    """The log posterior of the coefficients and the group effects, given the groups' σ."""

    def __init__(self, model: Model, data: Data, prior: Prior) -> None:
        self.model, self.dataset, self.prior = model, data.dataset, prior
        self.width = len(prior.loc) - len(data.groupings)
        edges, rows = level_edges(data.groupings), np.arange(data.size)
        self.indicators: dict[str, Any] = {}
        for first, each in zip(edges, data.groupings, strict=False):
            entries = np.ones(data.size), (rows, first + each.codes)
            own = sparse.csr_array(entries, (data.size, edges[-1]))
            self.indicators[each.part] = self.indicators.get(each.part, 0) + own

    def at(self, free: np.ndarray, effects: np.ndarray) -> _Point:
        padded = np.pad(free, (0, len(self.prior.loc) - self.width))
        prior = jax.tree.map(
            lambda x: np.asarray(x)[: self.width], _prior_terms(self.prior, padded)
        )
        at = linear_predictors(self.dataset, prior[0][0])
        at |= {part: at[part] + each @ effects for part, each in self.indicators.items()}
        terms = over_rows(_row_terms, self.model, rows=(self.dataset.y, at))
        rows = tuple((row_weights(self.dataset) * each.T).T for each in terms)
        usable = all(np.isfinite(each).all() for each in rows)
        value = rows[0].sum() + prior[0][1].sum() if usable else -np.inf
        return _Point(free, effects, value, rows, prior)

    def step(self, point: _Point, precision: np.ndarray) -> _Step:
        (_, score, second), (_, (slope, prior_slope), (bend, prior_bend)) = point.rows, point.prior
        weight = -second
        if self.indicators:
            # The effects are eliminated by a sparse solve, which needs positive curvature.
            eigenvalues, basis = np.linalg.eigh(weight)
            weight = (basis * np.maximum(eigenvalues, 0)[:, None]) @ basis.mT
        designs = list(enumerate(self.dataset.designs.values()))
        gradient = np.concatenate([score[:, i] @ x for i, x in designs])
        dense = np.block([[(x.T * weight[:, i, j]) @ z for j, z in designs] for i, x in designs])
        own, response, gain = np.zeros(0), np.zeros((0, self.width)), 0.0
        inner: Any = np.zeros((0, 0))
        if groups := [(self.model.parts.index(k), z) for k, z in self.indicators.items()]:
            pull = sum(score[:, i] @ z for i, z in groups) - precision * point.effects
            mixed = np.hstack(
                [sum(z.T @ (x.T * weight[:, i, j]).T for i, z in groups) for j, x in designs]
            )
            inner = sum(a.T * weight[:, i, j] @ b for i, a in groups for j, b in groups)
            solver = splu(sparse.csc_array(inner + sparse.diags_array(precision)))
            own, response = solver.solve(pull), solver.solve(mixed)
            gradient, dense, gain = gradient - own @ mixed, dense - mixed.T @ response, pull @ own
        root = _inverse_root(dense * slope * slope[:, None] - np.diag(gradient * bend + prior_bend))
        white = (gradient * slope + prior_slope) @ root
        move = root @ white
        effects = own - response @ (slope * move)
        return _Step(move, effects, gain + white @ white, root, inner, response)

    def climb(self, point: _Point, step: _Step, precision: np.ndarray) -> _Point:
        """The first of the step's halvings that goes uphill, or the point itself."""

        def height(point: _Point) -> float:
            return point.value - 0.5 * float(precision @ point.effects**2)

        for share in 0.5 ** np.arange(30):
            trial = self.at(point.free + share * step.free, point.effects + share * step.effects)
            if height(trial) > height(point):
                return trial
        return point


def _not_finite(model: Model) -> InputError:
    return InputError(
        "The posterior is not finite at any start. Check that offsets are on the log scale and "
        f"that the priors allow the data, or give start=. {model.range_note or ''}".strip()
    )


def _refine(model: Model, data: Data, prior: Prior, coefficients: np.ndarray) -> Mode:
    joint, width = _Joint(model, data, prior), len(coefficients)
    sigma = np.ones(len(data.groupings))
    owner = np.repeat(np.arange(len(sigma)), np.diff(level_edges(data.groupings)))
    free = np.asarray(_unconstrain(prior, np.concatenate([coefficients, sigma])))
    point = joint.at(free[:width], np.zeros(len(owner)))
    if not np.isfinite(point.value):
        raise _not_finite(model)
    settled, steps = not len(sigma), 0
    while True:
        precision = sigma[owner] ** -2
        step = joint.step(point, precision)
        determined = 1 - precision / (step.information.diagonal() + precision)
        steps += 1
        if steps > _MOST_STEPS or (settled and step.gain < (0.05 if len(sigma) else 1e-8)):
            break
        point, before = joint.climb(point, step, precision), point
        if settled and point is before:
            break
        if len(sigma):
            # MacKay's update of σ, held away from 0 by one imaginary effect.
            squares, count = np.bincount(owner, point.effects**2), np.bincount(owner, determined)
            sigma, previous = np.sqrt((squares + 0.1) / (count + 1)), sigma
            settled = np.abs(np.log(sigma / previous)).max() < 0.02
    if not len(sigma):
        return Mode(Whitening(point.free, step.root, np.zeros(0)), None)

    anchor = point.prior[0][0]
    log_sigma = np.asarray(_unconstrain(prior, np.concatenate([anchor, sigma])))[width:]
    # Each σ is measured in units of about its own standard error.
    error = (2 + 2 * np.bincount(owner, determined**2)) ** -0.5
    slope = -np.expm1(-1 / error)
    root = linalg.block_diag(step.root, np.diag(1 / slope))
    centre = np.concatenate([point.free, 1 / error + np.log(slope), np.zeros(len(owner))])
    means = {"best": point.effects, "response": step.response, "anchor": anchor}
    effects = approximate_effects(
        step.information, owner, sigma, log_sigma + np.log(error), **means
    )
    return Mode(Whitening(centre, root, np.ones(len(owner))), effects)


def find_mode(model: Model, data: Data, prior: Prior, options: Options) -> Mode:
    """The mode of the free coordinates; with groups, a point near it."""
    fitted = _ridge_fit(model, data.dataset, prior, options)
    if fitted.status == Status.INVALID:
        raise _not_finite(model)
    estimates = fitted.estimates
    coefficients = estimates.coefficients + prior.loc[: len(estimates.coefficients)]
    if prior.others or fitted.status != Status.CONVERGED:
        with np.errstate(all="ignore"):
            return _refine(model, data, prior, coefficients)
    square = np.transpose(np.linalg.qr(estimates.limit_root.T, mode="r"))
    # The Cholesky factor is unique, so a seed's draws do not jump with the data's rounding.
    square = square * np.sign(np.diag(square))
    return Mode(Whitening(coefficients, square, np.zeros(0)), None)
