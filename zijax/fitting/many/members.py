"""One fit of a batch, as the dataset and estimates that it would have alone."""

from dataclasses import replace
from functools import cached_property

import jax
import numpy as np
import pandas as pd

from zijax.engine.batch import Outcome
from zijax.engine.mixed.search import Accuracy
from zijax.engine.status import Status
from zijax.fitting.many.inputs import Inputs
from zijax.frames import Dataset, Recipe
from zijax.frames.dataset import AbsentRows
from zijax.frames.groups import Grouping, take_groupings
from zijax.frames.recipe import FormulaRecipe
from zijax.results.fitted import Fitted
from zijax.results.in_memory import fitted_at
from zijax.results.smoothing import smoothed_at
from zijax.running.batch_sources import own_offsets
from zijax.running.programs import in_float64
from zijax.running.smooth_penalties import roughness_of
from zijax.running.specification import Specification


class Narrower:
    """Cuts a dataset down to some of the rows that it was given."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset, self._places = dataset, np.cumsum(dataset.kept) - 1

    def __call__(self, span: np.ndarray, kept: np.ndarray, unexposed: np.ndarray) -> Dataset:
        """As if only the rows at the positions `span` were given. The flags run over those."""
        whole, rows = self._dataset, self._places[span[kept]]
        labels = whole.source_index
        return replace(
            whole if len(rows) == len(whole.index) else whole.take(rows),
            source_index=labels if len(span) == len(labels) else labels[span],
            kept=kept,
            unexposed=unexposed if unexposed.any() else None,
            unexposed_y=None,
        )


def with_own_levels(grouping: Grouping) -> Grouping:
    """The effect with only the levels that have rows, in the order that reading those gives."""
    codes, used = pd.factorize(grouping.codes, sort=len(grouping.columns) == 1)
    return replace(grouping, codes=codes, levels=grouping.levels.take(np.asarray(used)))


class Members:
    """The fits of a batch, each by its position."""

    def __init__(self, specification: Specification, inputs: Inputs, outcome: Outcome) -> None:
        self.specification, self.inputs, self.outcome = specification, inputs, outcome
        self.model, self.options = specification.model, specification.options
        self.recipe = inputs.source.recipe
        self.has_null_space = np.asarray(outcome.has_null_space)

    @cached_property
    def _narrow(self) -> Narrower:
        return Narrower(self.inputs.source.dataset)

    @cached_property
    def _dropped(self) -> np.ndarray:
        return self.inputs.source.dropped()

    @cached_property
    def responses(self) -> tuple[str, ...]:
        """The responses that the formula names, or else the names that `fit_arrays` gives."""
        dataset, shape = self.inputs.source.dataset, self.model.event_shape
        if isinstance(dataset.recipe, FormulaRecipe) and dataset.responses:
            return dataset.responses
        return tuple(f"y{number}" for number in range(shape[0])) if shape else ("y",)

    def _responses_of(self, fit: int) -> tuple[str, ...]:
        names = self.responses
        return names if self.model.event_shape else (names[fit % len(names)],)

    def _recipe_of(self, fit: int, groups: tuple[Grouping, ...]) -> Recipe:
        recipe = self.recipe
        if not isinstance(recipe, FormulaRecipe):
            return recipe
        if groups:
            recipe = replace(recipe, groups=take_groupings(groups, slice(0)))
        if self.model.event_shape or not recipe.responses:
            return recipe
        return replace(recipe, responses=(recipe.responses[fit % len(recipe.responses)],))

    def formula(self, fit: int) -> str | None:
        """The batch's formula, with a fit's own response on the left if it has a name."""
        formula = self.inputs.formula
        if formula is None or not self.inputs.source.dataset.responses:
            return formula
        return f"{' + '.join(self._responses_of(fit))} ~{formula.partition('~')[2]}"

    def status(self, fit: int) -> Status:
        """How a fit ended."""
        return Status.from_code(self.outcome.status[fit])

    def coefficients(self, fit: int) -> np.ndarray:
        """A fit's estimates, with 0 for the aliased ones."""
        return np.where(self.outcome.aliased[fit], 0, self.outcome.params[fit])

    def dataset(self, fit: int) -> Dataset:
        """The rows of a fit that is not invalid, and so needs no checks."""
        source = self.inputs.source
        block = jax.tree.map(lambda values: values[0], source.block(np.array([fit])))
        span, fitted = source.span(fit), block.fitted
        places = np.searchsorted(span, block.positions)
        kept, unexposed = np.zeros((2, len(span)), bool)
        kept[places[fitted]] = unexposed[places[block.unexposed]] = True
        shared = self._narrow(span, kept, unexposed)
        own = jax.tree.map(lambda values: values[fitted], block.own)
        offsets = dict(shared.offsets)
        for part, values in own_offsets(own, shared.terms):
            offsets[part] = offsets.get(part, 0) + values
        groups = tuple(map(with_own_levels, shared.groups))
        return replace(
            shared,
            groups=groups,
            y=own.y,
            designs=shared.designs | dict(own.designs),
            offsets=offsets,
            weights=shared.weights if own.weights is None else own.weights,
            trials=shared.trials if own.trials is None else own.trials,
            responses=self._responses_of(fit),
            recipe=self._recipe_of(fit, groups),
            notes=self.inputs.notes,
            weightless=int(len(span) - (kept | unexposed).sum() - self._dropped[fit]),
        )

    def with_real_designs(self) -> Specification:
        """The specification, with a valid fit's rows if zeros stand in for the fits' designs."""
        shared = self.specification.dataset
        if isinstance(shared, AbsentRows) or all(x.any() for x in shared.designs.values()):
            return self.specification
        for fit in range(len(self.outcome.status)):
            if self.status(fit) != Status.INVALID:
                return replace(self.specification, dataset=self.dataset(fit))
        return self.specification

    def fitted(self, fit: int, dataset: Dataset) -> Fitted:
        """A fit in full, given its dataset. It costs a pass over the rows; a few if it is mixed."""
        specification = replace(self.specification, dataset=dataset, formula=self.formula(fit))
        return fitted_in_batch(specification, self.outcome, fit)


def fitted_in_batch(specification: Specification, outcome: Outcome, fit: int) -> Fitted:
    """One of an outcome's fits in full. The specification holds that fit's own rows."""
    status, options = Status.from_code(outcome.status[fit]), specification.options
    coefficients = np.where(outcome.aliased[fit], 0, outcome.params[fit])
    found = coefficients, status, float(outcome.llf[fit])
    if outcome.smooths is not None and (roughness := roughness_of(specification.dataset)):
        log_smoothing = np.asarray(outcome.smooths.log_smoothing[fit])
        fitted = in_float64(smoothed_at)(specification, roughness, log_smoothing, *found[:2])
        return replace(fitted, coefficients=found[0], status=found[1], llf=found[2])
    if outcome.groups is None:
        return fitted_at(specification, *found)
    nodes, *changes = (each[fit] for each in outcome.groups.accuracy)
    if status == Status.UNIDENTIFIED:  # It takes two rules to show a flat ridge.
        return fitted_at(specification, *found)
    # The estimates are the maximum under the rule that the batch ended with.
    settled = replace(options, quadrature=int(nodes))
    fitted = fitted_at(replace(specification, options=settled), *found)
    assert fitted.groups is not None
    groups = replace(fitted.groups, accuracy=Accuracy._make((int(nodes), *map(float, changes))))
    return replace(fitted, options=options, groups=groups)
