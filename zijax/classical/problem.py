"""A model and its data in the engine's internal coordinates, evaluated from NumPy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from zijax.engine.objective import Evaluation, RowDerivatives, row_derivatives, sum_derivatives
from zijax.engine.totals import statistic_means
from zijax.families.base import Predictors, Values, slopes
from zijax.models.zero_modified import ZeroModified
from zijax.numerics.arrays import AnyArray
from zijax.results.maximum import refuse_empty
from zijax.running.driver import default_start_of
from zijax.running.programs import in_float64
from zijax.running.rowwise import over_rows
from zijax.running.sources import in_memory
from zijax.running.specification import Specification
from zijax.terms.scaling import bases_of, join_scalings, without_idle_columns

Vector = Float[np.ndarray, " _p"]
Matrix = Float[np.ndarray, "_p _q"]
Column = Float[np.ndarray, " n"]


class Zeros(NamedTuple):
    """What the type of inflation does to each row."""

    log_odds: AnyArray
    """g = logit π̃₀."""
    v: AnyArray
    """∂g/∂γ and ∂g/∂τ, a column for each of the type's parts."""
    omega: AnyArray
    rho: AnyArray
    phi: AnyArray
    phi_psi: AnyArray
    """φψ, which is finite where φ = 0 and ψ is not."""


class Stage(NamedTuple):
    """Coefficients, the log-likelihood there, and the weights that the next step needs."""

    coefficients: Vector
    likelihood: Evaluation
    zeros: Zeros


def _describe(model: ZeroModified, rows: tuple[Values, Predictors]) -> tuple[RowDerivatives, Zeros]:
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


class ClassicalProblem:
    """Each design is orthonormal and the weights average 1, so that tolerances have one meaning."""

    @in_float64
    def __init__(self, specification: Specification) -> None:
        model, dataset = specification.model, specification.dataset
        assert isinstance(model, ZeroModified)
        with in_memory(dataset, specification.options) as source:
            totals, origin = default_start_of(source, model)
        if model.degeneracy(statistic_means(totals)):
            refuse_empty(dataset)
        scalings = {k: without_idle_columns(each) for k, each in source.packing.scalings.items()}
        self.model, self.scaling = model, join_scalings(list(scalings.values()))
        self.unit = dataset.nobs / dataset.size
        rows = dataset.as_rows().in_basis(bases_of(scalings))
        self.rows, self.y = replace(rows, weights=rows.weights / self.unit), rows.y
        self.constant = float(totals.constant) / self.unit
        """The part of the log-likelihood that no coefficient changes."""
        self.origin = origin[source.packing.scaling.free]
        """The start of `zijax.fit`: each predictor as near as it can be to one sensible value."""
        self._owners = np.repeat(list(rows.widths), list(rows.widths.values()))

    @property
    def size(self) -> float:
        """With the log-likelihood itself, about the sum of its absolute terms."""
        return abs(self.constant) + len(self.y)

    def positions(self, parts: Sequence[str]) -> np.ndarray:
        """Where the coefficients of some parts are."""
        return np.flatnonzero(np.isin(self._owners, parts))

    def shifted(self, coefficients: Vector, parts: Sequence[str], move: Vector) -> Vector:
        """The coefficients after a move in some parts."""
        result = coefficients.copy()
        result[self.positions(parts)] += move
        return result

    def effects(self, zeros: Zeros) -> Vector:
        """The scale on which each coefficient acts. A τ's is small if its function of π₀ is."""
        effects = np.ones(len(self._owners))
        for part, v in zip(self.model.inflation.parts, zeros.v.T, strict=True):
            if part != "zero":
                effects[self._owners == part] = min(1, np.abs(v).max())
        return effects

    def evaluate(self, coefficients: Vector) -> Stage:
        """One pass over the data."""
        at = self.rows.predictors(coefficients)
        per_row, zeros = over_rows(_describe, self.model, rows=(self.y, at))
        return Stage(coefficients, sum_derivatives(self.rows, per_row), zeros)
