"""The log-likelihood that a lasso climbs, with its information in only some of the coefficients.

Cross-validation holds rows out by giving them no weight. So every fold has the shapes and the
coordinates of the whole, and no choice of λ, of columns or of rows compiles anything.
"""

import abc
import contextlib
from collections.abc import Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from zijax.engine.lasso_step import Flags, Vector
from zijax.engine.mixed.marginal import Request, no_modes
from zijax.engine.mixed.quadrature import Rules, rules_for
from zijax.engine.objective import (
    Evaluation,
    RowDerivatives,
    row_derivatives,
    sum_derivatives,
    weigh,
    with_least_curvature,
)
from zijax.families.base import Predictors, Values
from zijax.frames.dataset import Dataset
from zijax.models.base import Model
from zijax.running.lasso.coordinates import Coordinates, column_deviations
from zijax.running.mixed import ClusteredRows, clustered, evaluate_stack
from zijax.running.packing import PackedRows
from zijax.running.rowwise import over_rows, snug_block
from zijax.running.specification import Options
from zijax.terms.rows import split_coefficients
from zijax.terms.scaling import join_scalings
from zijax.terms.variances import variances_at


def _constants(model: Model, rows: tuple[Values, Values | None]) -> Values:
    y, trials = rows
    return model.log_constant(y, trials) + jnp.zeros(len(y))


def _derivatives(model: Model, rows: tuple[Values, Predictors]) -> RowDerivatives:
    return with_least_curvature(row_derivatives(model, *rows))


class Likelihood(abc.ABC):
    """Of some of the rows. Its parameters are the coordinates' own, and then any variances."""

    def __init__(self, model: Model, coordinates: Coordinates, used: np.ndarray | None) -> None:
        rows = coordinates.rows
        self.model, self.coordinates = model, coordinates
        self.weights = rows.weights if used is None else rows.weights * used
        self._block = snug_block({"y": rows.y})
        constants = over_rows(_constants, model, rows=(rows.y, rows.trials), largest=self._block)
        self.constant = float(self.weights @ constants)

    @abc.abstractmethod
    def of_rows(self, used: np.ndarray) -> "Likelihood":
        """The likelihood of the rows that are flagged."""

    @abc.abstractmethod
    def evaluate(self, parameters: Vector, chosen: Flags) -> Evaluation:
        """The value less its constant, with its derivatives in the chosen parameters."""

    @abc.abstractmethod
    def value_and_score(self, parameters: Vector) -> tuple[float, Vector]:
        """The same value, with its slope in every parameter."""

    @abc.abstractmethod
    def value(self, parameters: Vector) -> float:
        """The same value alone."""


class RowLikelihood(Likelihood):
    """Independent rows. Only their derivatives are compiled, so XᵀWZ can skip idle columns."""

    def __init__(
        self, model: Model, coordinates: Coordinates, used: np.ndarray | None = None
    ) -> None:
        super().__init__(model, coordinates, used)
        self._at, self._chosen, self._narrow = np.array(np.nan), np.array(np.nan), coordinates.rows
        self._score: Vector | None = None

    def of_rows(self, used: np.ndarray) -> "RowLikelihood":
        return RowLikelihood(self.model, self.coordinates, used)

    def by_row(self, parameters: Vector) -> RowDerivatives:
        """Each row's value and derivatives, whether or not it is used."""
        # A climb starts where the last one was checked.
        if not np.array_equal(parameters, self._at):
            rows = self.coordinates.rows
            pair, self._at = (rows.y, rows.predictors(parameters)), parameters
            self._latest = over_rows(_derivatives, self.model, rows=pair, largest=self._block)
            self._score = None
        return self._latest

    def evaluate(self, parameters: Vector, chosen: Flags) -> Evaluation:
        if not np.array_equal(chosen, self._chosen):
            self._narrow = replace(self.coordinates.only(chosen), weights=self.weights)
            self._chosen = chosen
        return sum_derivatives(self._narrow, self.by_row(parameters))

    def value_and_score(self, parameters: Vector) -> tuple[float, Vector]:
        _, first, _ = self.by_row(parameters)
        if self._score is None:
            slopes = {part: weigh(self.weights, each) for part, each in first.items()}
            self._score = np.asarray(self.coordinates.rows.column_sums(slopes))
        return self.value(parameters), self._score

    def value(self, parameters: Vector) -> float:
        return weigh(self.weights, self.by_row(parameters)[0]).sum()


def _with_rows(source: ClusteredRows, used: np.ndarray) -> ClusteredRows:
    """The same stacks, in which only the flagged rows keep their weight."""
    flags, stacks = used[source.plan.positions], []
    for rows, chunks in source.stacks:
        weights, (own, flags) = np.array(rows.weights), np.split(flags, [int(chunks)])
        weights[: len(own)] *= own
        stacks.append(PackedRows(replace(rows, weights=jax.device_put(weights)), chunks))
    return replace(source, stacks=stacks)


class MarginalLikelihood(Likelihood):
    """Rows with their group effects integrated out, by the pass that a mixed fit compiles."""

    def __init__(
        self,
        model: Model,
        coordinates: Coordinates,
        source: ClusteredRows,
        rules: Rules | None,
        units: np.ndarray,
        used: np.ndarray | None = None,
    ) -> None:
        super().__init__(model, coordinates, used)
        self._whole, self._rules, self._units, self._rule = source, rules, units, 0
        self._source = source if used is None else _with_rows(source, used)
        to_source = join_scalings(list(source.scalings.values())).to_internal
        width = len(coordinates.scaling.free)
        dense = to_source[:, :width] @ coordinates.scaling.to_user
        self._to_source = np.hstack([dense, to_source[:, width:]])
        self._modes = [no_modes(s.rows, source.structure, len(to_source)) for s in source.stacks]
        self._at, self._modes_at = np.array(np.nan), np.full(len(to_source), np.nan)

    def use_nodes(self, nodes: int) -> None:
        """Integrate by the rule that has this many nodes for each effect."""
        if self._rules is not None:
            self._rule, self._at = self._rules.counts.tolist().index(nodes), np.array(np.nan)

    def variances(self, parameters: Vector) -> np.ndarray:
        """The user's standard deviations and correlations. One that is not defined is 0."""
        structure, basis = self._whole.structure, self._whole.effect_basis * self._units
        return np.nan_to_num(variances_at(structure, parameters[-structure.width :], basis).values)

    def of_rows(self, used: np.ndarray) -> "MarginalLikelihood":
        shared = self.model, self.coordinates, self._whole, self._rules, self._units
        found = MarginalLikelihood(*shared, used)
        found._rule = self._rule
        return found

    def _pass(self, parameters: Vector) -> Evaluation:
        if np.array_equal(parameters, self._at):
            return self._latest
        source, at = self._source, self._to_source @ parameters
        shift = at - self._modes_at
        request = Request._make((at, shift, self._units, np.int32(self._rule), np.False_))
        shared = self.model, source.structure, self._rules, request
        sums, modes = source.each(evaluate_stack, *shared, states=self._modes)
        value, score, information = sums.evaluation
        if np.isfinite(value):
            self._modes, self._modes_at = modes, at
        basis = self._to_source
        self._at = parameters
        self._latest = Evaluation(value, score @ basis, basis.T @ information @ basis)
        return self._latest

    def evaluate(self, parameters: Vector, chosen: Flags) -> Evaluation:
        value, score, information = self._pass(parameters)
        return Evaluation(value, score[chosen], information[np.ix_(chosen, chosen)])

    def value_and_score(self, parameters: Vector) -> tuple[float, Vector]:
        value, score, _ = self._pass(parameters)
        return float(value), score

    def value(self, parameters: Vector) -> float:
        return self.value_and_score(parameters)[0]


@contextlib.contextmanager
def likelihood_of(
    model: Model, dataset: Dataset, options: Options, penalised: Flags, units: dict[str, float]
) -> Iterator[Likelihood]:
    """The likelihood of all the rows. It needs float64."""
    coordinates = Coordinates.of(dataset, penalised, units)
    if not dataset.groups:
        yield RowLikelihood(model, coordinates)
        return
    # The pass has no penalty. This one only keeps its own scaling from aliasing penalised columns.
    squares = column_deviations(dataset, dataset.row_weights) ** 2
    ridge = penalised * dataset.nobs * np.where(squares > 0, squares, 1)
    options = replace(options, penalty=split_coefficients(ridge, dataset.widths))
    with clustered(dataset, options) as source:
        rules = jax.device_put(rules_for(source.structure, options.quadrature))
        by_effect = np.array([units.get(part, 1.0) for part in source.structure.parts])
        yield MarginalLikelihood(model, coordinates, source, rules, by_effect)
