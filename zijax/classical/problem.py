"""A model and its data in the engine's internal coordinates, evaluated from NumPy."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from zijax.engine.derivatives import row_derivatives
from zijax.engine.scaling import join_scalings
from zijax.families.base import Predictors, slopes
from zijax.fitting.options import Options
from zijax.fitting.packing import row_weights, scale_dataset
from zijax.fitting.programs import in_float64
from zijax.fitting.rowwise import over_rows
from zijax.frames import Dataset
from zijax.models.zero_modified import ZeroModified
from zijax.numerics.elementary import Values

Vector = Float[np.ndarray, " _p"]
Matrix = Float[np.ndarray, "_p _q"]
Column = Float[np.ndarray, " n"]


class Objective(NamedTuple):
    """A sum over rows, its gradient, and its negated Hessian."""

    value: float
    score: Vector
    information: Matrix


class Zeros(NamedTuple):
    """What the type of inflation does to each row."""

    log_odds: Any
    """g = logit π̃₀."""
    v: Any
    """∂g/∂γ and ∂g/∂τ, a column for each of the type's parts."""
    omega: Any
    rho: Any
    phi: Any
    phi_psi: Any
    """φψ, which is finite where φ = 0 and ψ is not."""


class Point(NamedTuple):
    """Coefficients, the log-likelihood there, and the weights that the next step needs."""

    coefficients: Vector
    likelihood: Objective
    zeros: Zeros


def _describe(model: ZeroModified, rows: tuple[Values, Predictors]) -> tuple[Any, Zeros]:
    y, at = rows
    mass, log_mean = model.family.zero_mass(at), model.family.log_mean(at)
    kind = model.inflation
    log_odds, v = slopes(lambda at: kind.log_odds(mass, at, log_mean), at, kind.parts)
    log_zero, log_rho = model.log_masses(at)
    rho, slope = jnp.exp(log_rho), model.slope(at)
    # φ = ρ − uπ̃₀ and ψ = 1 + u/φ, where u = (slope − 1)/(1 − π₀).
    phi = rho + (1 - slope) * jnp.exp(log_zero - mass.l1)
    zeros = Zeros(log_odds, v.T, kind.omega(mass, at, log_mean), rho, phi, rho * slope)
    return row_derivatives(model, y, at), zeros


def _survey(model: ZeroModified, rows: tuple[Values, Values | None]) -> tuple[Values, Any]:
    return model.log_constant(*rows), model.start_statistics(*rows)


@eqx.filter_jit
def _start(model: ZeroModified, means: Mapping[str, Any]) -> dict[str, Values]:
    return model.start(means)


class Problem:
    """Each design is orthonormal and the weights average 1, so that tolerances have one meaning."""

    def __init__(self, model: ZeroModified, dataset: Dataset, options: Options) -> None:
        assert dataset.y is not None
        scalings = scale_dataset(dataset, options)
        weights = row_weights(dataset)

        self.model = model
        self.scaling = join_scalings(list(scalings.values()))
        self.y = dataset.y
        self.trials = dataset.trials
        self.unit = float(weights.mean())
        self.weights = weights / self.unit
        self.designs = {k: dataset.designs[k] @ each.to_user for k, each in scalings.items()}
        self.offsets = dataset.offsets
        self._owners = np.repeat(list(self.designs), [x.shape[1] for x in self.designs.values()])

        constant, statistics = over_rows(_survey, model, rows=(self.y, self.trials))
        self.constant = float(self.weights @ constant)
        """The part of the log-likelihood that no coefficient changes."""
        share = weights / weights.sum()
        means = {name: np.asarray(share @ values) for name, values in statistics.items()}
        levels = in_float64(_start)(model, means)
        projections = [
            (share * (float(levels[part]) - self.offsets.get(part, 0.0))) @ design
            for part, design in self.designs.items()
        ]
        self.origin = np.concatenate(projections)
        """The start of `zijax.fit`: each predictor as near as it can be to one sensible value."""

    def positions(self, parts: Sequence[str]) -> np.ndarray:
        """Where the coefficients of some parts are, in the order given."""
        return np.concatenate([np.flatnonzero(self._owners == part) for part in parts])

    def shifted(self, coefficients: Vector, parts: Sequence[str], move: Vector) -> Vector:
        """The coefficients after a move in some parts."""
        result = coefficients.copy()
        result[self.positions(parts)] += move
        return result

    def predictors(self, coefficients: Vector, parts: Sequence[str]) -> dict[str, Column]:
        """Some parts' predictors, and the trials."""
        at = {
            k: self.designs[k] @ coefficients[self._owners == k] + self.offsets.get(k, 0.0)
            for k in parts
        }
        return at if self.trials is None else {**at, "trials": self.trials}

    def effects(self, zeros: Zeros) -> Vector:
        """The scale on which each coefficient acts. A τ's is small if its function of π₀ is."""
        effects = np.ones(len(self._owners))
        for part, v in zip(self.model.inflation.parts, zeros.v.T, strict=True):
            if part != "zero":
                effects[self._owners == part] = min(1, np.abs(v).max())
        return effects

    def total(self, derivatives: Any, parts: Sequence[str]) -> Objective:
        """Sum the output of `row_derivatives` over the rows, by the chain rule."""
        values, first, second = derivatives
        designs, weights, blocks = self.designs, self.weights, {}
        for (left, right), curvature in second.items():
            block = (designs[left].T * (weights * curvature)) @ designs[right]
            blocks[right, left], blocks[left, right] = block.T, block
        return Objective(
            float(weights @ values),
            np.concatenate([(weights * first[part]) @ designs[part] for part in parts]),
            -np.block([[blocks[left, right] for right in parts] for left in parts]),
        )

    def evaluate(self, coefficients: Vector) -> Point:
        """One pass over the data."""
        parts = self.model.parts
        at = self.predictors(coefficients, parts)
        derivatives, zeros = over_rows(_describe, self.model, rows=(self.y, at))
        return Point(coefficients, self.total(derivatives, parts), zeros)
