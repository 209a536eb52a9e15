"""Averages over normal group effects, by the trapezoid rule along each axis in turn.

On the whole line that rule converges geometrically, and halving its step keeps every node. So each
row is refined until it settles. A Gauss–Hermite rule would need thousands of nodes to resolve the
probability of a large count, and could reuse none.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zijax.errors import InputError
from zijax.families.base import Predictors, Values, role_of
from zijax.models.base import Model
from zijax.models.limited import unlimited
from zijax.results.group_predictors import Moments, pairs_in
from zijax.running.rowwise import cdf, log_prob, over_rows, quantity, quantity_of
from zijax.terms.rows import row_matrices

Integrand = Callable[[Moments], np.ndarray]
"""From predictors to (rows, columns, layers). Only the first layer is watched until it settles."""

_SETTLED = 1e-6  # The relative change when the step is halved. What is left is about its square.
_EDGE = 1e-10  # The share of an outermost node, below which those beyond it are left out.
_FIRST_REACH, _MORE_REACH, _MOST_REACH = 7, 2, 37  # In standard deviations. Then φ underflows.
_LARGEST_SHARE = 0.45  # Of one node. A peak with less is wider than the step.
_MOST_NODES = 1 << 18  # Along one axis.
_MOST_PARTS = 3  # Each multiplies the work by 30 or more.
_BLOCK, _CELLS_AT_ONCE = 8192, 1 << 20
_WIDTHS_IN_STEP = 8  # A first step of this many widths of a peak cannot miss it.
_DENSITY_STEP = 1 / 16  # For a density, whose width is unknown.
_INSTEAD = 'Use groups="fitted" or "zero", or summarise simulate(groups="new").'

NEGLIGIBLE_PROBABILITY = 1e-12
"""The absolute error that is allowed in a probability, beside the relative one."""


def _roots(at: Moments, parts: list[str]) -> np.ndarray:
    """(rows, parts, axes): a triangular root of each row's covariance, which may be singular."""
    left = row_matrices(parts, {pair: at[pair] for pair in pairs_in(at)})
    least, columns = 1e-14 * np.abs(np.diagonal(left, axis1=1, axis2=2)), []
    for k in range(len(parts)):
        if (varies := left[:, k, k] > least[:, k]).any():
            column = left[:, :, k] / np.sqrt(np.where(varies, left[:, k, k], np.inf))[:, None]
            left = left - column[:, :, None] * column[:, None]
            columns.append(column * (np.arange(len(parts)) >= k))
    return np.stack(columns, 2) if columns else left[:, :, :0]


class _NodeSums(NamedTuple):
    """Of a function times the normal density, over some nodes."""

    total: np.ndarray
    size: np.ndarray
    """The total of the watched layer's absolute values."""
    largest: np.ndarray

    def plus(self, other: "_NodeSums") -> "_NodeSums":
        largest = np.maximum(self.largest, other.largest)
        return _NodeSums(self.total + other.total, self.size + other.size, largest)


class _Integral(NamedTuple):
    """E f(η + Lz) for standard normal z, where L moves `parts`."""

    function: Integrand
    parts: list[str]
    cells: int
    """In each row of the function's value."""
    floor: float
    reach: float
    """Of the first nodes, in standard deviations."""

    def over(self, at: Moments, roots: np.ndarray, steps: list[float]) -> np.ndarray:
        """The integral along the axes of the roots, each with its first step."""
        if not steps:
            return self.function(at)
        step, rows = steps[0], np.arange(len(roots))

        def sums_at(nodes: np.ndarray) -> _NodeSums:
            pieces = math.ceil(len(nodes) * len(rows) * self.cells / _CELLS_AT_ONCE)
            own = {name: each[rows] for name, each in at.items()}, roots[rows], steps[1:]
            cut = np.array_split(nodes, min(pieces, len(nodes)))
            return functools.reduce(_NodeSums.plus, (self._sums(*own, each) for each in cut))

        half = math.ceil(self.reach / step)
        sums = sums_at(step * np.arange(1 - half, half))
        edge = sums_at(step * np.array([-half, half]))
        sums = sums.plus(edge)
        while (edge.largest > _EDGE * sums.size + self.floor).any():
            if half * step > _MOST_REACH:
                raise _unsettled()
            further = half + math.ceil(_MORE_REACH / step)
            between = step * np.arange(half + 1, further)
            edge, half = sums_at(step * np.array([-further, further])), further
            sums = sums.plus(sums_at(np.concatenate([-between, between]))).plus(edge)

        result = np.empty_like(sums.total)
        while len(rows):
            if 4 * half > _MOST_NODES or not np.isfinite(sums.size).all():
                raise _unsettled()
            middles = sums_at(step * (np.arange(-half, half) + 0.5))
            change = np.abs(middles.total - sums.total)[..., 0]
            sums, step, half = sums.plus(middles), step / 2, 2 * half
            fine = change <= _SETTLED * sums.size + self.floor / step
            fine &= sums.largest <= _LARGEST_SHARE * sums.size + self.floor / step
            done = fine.all(axis=1) & np.isfinite(sums.size).all(axis=1)
            result[rows[done]] = step * sums.total[done]
            rows, sums = rows[~done], _NodeSums(*(each[~done] for each in sums))
        return result

    def _sums(
        self, at: Moments, roots: np.ndarray, steps: list[float], nodes: np.ndarray
    ) -> _NodeSums:
        moved = {name: np.concatenate([each] * len(nodes)) for name, each in at.items()}
        for k, part in enumerate(self.parts):
            moved[part] += np.outer(nodes, roots[:, k, 0]).ravel()
        values = self.over(moved, np.concatenate([roots[:, :, 1:]] * len(nodes)), steps)
        values = values.reshape(len(nodes), len(roots), *values.shape[1:])
        density = np.exp(-(nodes**2) / 2) / math.sqrt(2 * math.pi)
        sizes = density[:, None, None] * np.abs(values[..., 0])
        return _NodeSums(np.tensordot(density, values, 1), sizes.sum(axis=0), sizes.max(axis=0))


def _unsettled() -> InputError:
    return InputError(
        "The average over the group effects does not settle: it is infinite, or the model cannot "
        f"be computed at the effects' extremes. {_INSTEAD}"
    )


def average(
    function: Integrand,
    at: Moments,
    floor: float,
    first_step: Callable[[float], float] = lambda _: 1.0,
    reach: float = _FIRST_REACH,
) -> np.ndarray:
    """A function's mean over normal predictors, in each row that has no NaN.

    `floor` is the absolute error that is allowed. `first_step` takes the largest standard deviation
    of a base predictor along an axis.
    """
    pairs = pairs_in(at)
    parts = [a for a, b in pairs if a == b]
    roots, at = _roots(at, parts), {key: each for key, each in at.items() if key not in pairs}
    if roots.shape[2] > _MOST_PARTS:
        raise InputError(
            f'groups="average" takes effects in up to {_MOST_PARTS} parts, and this fit has them '
            f"in {len(parts)}. {_INSTEAD}"
        )
    shape = function({name: each[:0] for name, each in at.items()}).shape[1:]
    integral = _Integral(function, parts, math.prod(shape), floor, reach)
    result = np.full((len(roots), *shape), np.nan)
    known = np.flatnonzero(~np.isnan([at[part] for part in parts]).any(axis=0))
    is_base = [role_of(part) == "base" for part in parts]
    size = max(1, min(_BLOCK, _CELLS_AT_ONCE // integral.cells))
    for first in range(0, len(known), size):
        rows = known[first : first + size]
        spreads = np.abs(roots[rows][:, is_base]).max(axis=(0, 1), initial=0)
        steps = [min(1.0, first_step(each)) if each else 1.0 for each in spreads]
        with np.errstate(over="ignore", invalid="ignore"):
            result[rows] = integral.over({k: v[rows] for k, v in at.items()}, roots[rows], steps)
    return result


def require_average(which: str) -> None:
    """Refuse a quantity whose average over groups describes no distribution."""
    role = role_of(which)
    if not (role.endswith("mean") or role.startswith(("variance", "prob", "base_prob"))):
        raise InputError(
            f'groups="average" serves means, the variance, quantiles and probabilities. The '
            f"{which!r} of the whole population is not the average of its groups'. Use "
            'groups="fitted" or "zero".'
        )


def probabilities(model: Model, counts: Values, at: Predictors) -> Values:
    """(rows, counts): the probability of each count, before any limits, in JAX."""
    return jnp.exp(jax.vmap(lambda y: unlimited(model).log_prob(y, at), out_axes=1)(counts))


def term_to_average(model: Model, which: str, counts: Values | None, at: Predictors) -> Values:
    """(rows, columns), in JAX. For a variance, `at` holds the overall mean too.

    For `positive_mean` the columns hold E[Y·1{Y > 0}], and then P(Y > 0).
    """
    own = {name: each for name, each in at.items() if name != "mean"}
    if counts is not None:
        return probabilities(model, counts, own)
    value = quantity_of(model, which, own)
    value = value.reshape(len(value), -1)
    if which == "positive_mean":
        total = model.positive_total(own).reshape(value.shape)
        return jnp.concatenate([total, total / jnp.where(value > 0, value, 1)], axis=1)
    if role_of(which) == "variance":
        value += (quantity_of(model, "mean", own).reshape(value.shape) - at["mean"]) ** 2
    return value


def _one_layer(model: Model, which: str, counts: Values | None, at: Predictors) -> Values:
    return term_to_average(model, which, counts, at)[..., None]


def _shape_of(model: Model, which: str, at: Moments) -> tuple[int, ...]:
    """That of a quantity in one row."""
    no_rows = {name: each[:0] for name, each in at.items() if isinstance(name, str)}
    return quantity(model, which, no_rows).shape[1:]


def _first_step_for(model: Model, y: np.ndarray | None) -> Callable[[float], float]:
    """`first_step` for the probabilities of some responses, or for a moment."""

    def first_step(spread: float) -> float:
        if y is None:
            return 1.0
        # A count y has a peak about 1/√y wide, or wider.
        sharpness = spread * math.sqrt(np.abs(y).max(initial=1))
        return _WIDTHS_IN_STEP / sharpness if model.discrete else _DENSITY_STEP

    return first_step


def _ratio(terms: np.ndarray) -> np.ndarray:
    """The first half of the columns over the second, with any derivatives by the quotient rule."""
    above, below = np.split(terms, 2, axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = above[..., :1] / below[..., :1]
        return np.dstack([ratio, (above[..., 1:] - ratio * below[..., 1:]) / below[..., :1]])


def averaged(
    model: Model,
    which: str,
    counts: np.ndarray | None,
    at: Moments,
    layers: Callable[..., Values] = _one_layer,
) -> np.ndarray:
    """(rows, columns, layers): a prediction for a row from a random group.

    `layers` takes the arguments of `term_to_average`, and may stack its derivatives behind it.
    """
    if counts is None:
        _shape_of(model, which, at)  # Its error names what the model can predict.
        require_average(which)
    if role_of(which) == "variance":
        # The law of total variance. The sum is stationary in this centre, which so has no slope.
        at = at | {"mean": averaged(model, "mean", None, at)[..., 0]}
    values: Any = None if counts is None else counts.astype(float)
    largest = _BLOCK if counts is None else max(1, min(1024, _CELLS_AT_ONCE // len(counts)))

    def function(at: Moments) -> np.ndarray:
        return over_rows(layers, model, which, values, rows=at, largest=largest)

    floor = NEGLIGIBLE_PROBABILITY * (model.discrete and counts is not None)
    found = average(function, at, floor, _first_step_for(model, counts))
    return _ratio(found) if which == "positive_mean" else found


def quantity_at(model: Model, which: str, at: Moments) -> np.ndarray:
    """One of the model's quantities in each row: averaged, if the predictors have covariances."""
    if not pairs_in(at):
        return quantity(model, which, at)
    values = averaged(model, which, None, at)
    return values.reshape(len(values), *_shape_of(model, which, at))


def _of_responses(
    function: Callable[[np.ndarray, Moments], np.ndarray], cells: int = 1
) -> Integrand:
    """A function of responses and predictors as an integrand, which finds the first under `y`."""

    def integrand(at: Moments) -> np.ndarray:
        own = {name: each for name, each in at.items() if name != "y"}
        return function(at["y"], own).reshape(len(at["y"]), cells, 1)

    return integrand


def cdf_at(model: Model, y: np.ndarray, at: Moments) -> np.ndarray:
    """P(Y ≤ y) in each row: averaged, if the predictors have covariances."""
    if not pairs_in(at):
        return cdf(model, y, at)
    chances = _of_responses(functools.partial(cdf, model), math.prod(model.event_shape))
    return average(chances, at | {"y": y}, NEGLIGIBLE_PROBABILITY).reshape(y.shape)


def log_likelihood_at(model: Model, y: np.ndarray, at: Moments) -> np.ndarray:
    """Each row's log-density: that of the averaged density, if the predictors have covariances."""
    if not pairs_in(at):
        return log_prob(model, y, at)
    densities = _of_responses(lambda y, at: np.exp(log_prob(model, y, at)))
    at, first_step = at | {"y": y}, _first_step_for(model, y)
    found = average(densities, at, 0.0, first_step)[:, 0, 0]
    # An outlier's density can underflow at all the first nodes, and peak beyond them.
    if (lost := found == 0).any():
        at = {name: each[lost] for name, each in at.items()}
        found[lost] = average(densities, at, 0.0, first_step, _MOST_REACH)[:, 0, 0]
    with np.errstate(divide="ignore"):
        return np.log(found)
