"""A study's arguments, checked into the data and the models of each point and size."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from zijax.errors import FitWarning, InputError, warn
from zijax.frames.formulas import split_formula
from zijax.frames.limits import check_size
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.tables import as_frame
from zijax.models.resolve import make_model
from zijax.results.fitted import parameter_index
from zijax.running.batches import capacities, check_fits
from zijax.studies.cells import Cell, CellKey
from zijax.studies.device import name_of
from zijax.studies.entries import Declared, StudyEntry
from zijax.studies.estimands import Estimand
from zijax.studies.generators import (
    OwnGenerator,
    OwnReplicates,
    frame_digest,
    further_arguments,
    stated_by_term,
)
from zijax.studies.grid import Grid, GridPoint, read_grid
from zijax.studies.replicates import (
    NO_DESIGN,
    ModelReplicates,
    Replicates,
    array_columns,
    response_names,
)
from zijax.studies.simulation import check_defined, truth_of
from zijax.studies.specification import (
    Candidate,
    Generator,
    digest,
    fingerprint,
    fitted_model,
    stated_model,
    true_model,
)

_ROW_COPIES = 8
"""A replicate's rows are drawn, padded, scaled and packed, by each thread at work."""


@contextlib.contextmanager
def in_model(name: str) -> Iterator[None]:
    """Say which entry of `models=` an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the model {name!r}: {error}") from error.__cause__


class Scenario(NamedTuple):
    """One point of the grid at one size."""

    point: GridPoint
    source: Replicates
    entries: dict[str, StudyEntry]

    def key(self, name: str) -> CellKey:
        return name, *self.point, self.source.size

    def fit(self, numbers: np.ndarray, bar: tqdm) -> dict[CellKey, Cell]:
        """Every model's cell for some replicates, whose data are drawn on the host at most once."""
        stack, cells = functools.cache(lambda: self.source.stack(numbers)), {}
        # The user's estimators go first, so that a fault in one shows before anything is compiled.
        for name in sorted(self.entries, key=lambda k: self.entries[k].declared.estimator is None):
            with in_model(name):
                cells[self.key(name)] = self.entries[name].fit(self.source, numbers, stack, bar)
        return {self.key(name): cells[self.key(name)] for name in self.entries}


def warn_of_learnt_terms(scenarios: list[Scenario]) -> None:
    """An estimator that learns `poly(x, 2)` from other rows estimates other coefficients."""
    found: dict[str, list[str]] = {}
    for scenario in (each for each in scenarios if not each.source.has_learnt_rows):
        for name, entry in scenario.entries.items():
            recipe = entry.candidate.dataset.recipe
            assert isinstance(recipe, FormulaRecipe)
            if entry.declared.estimator is not None:
                found[name] = [
                    factor.text
                    for factor, each in recipe.learnt.items()
                    if each.smooth or not each.rowwise or (each.state and not each.coding)
                ]
    if names := [repr(name) for name, own in found.items() if own]:
        terms = dict.fromkeys(term for own in found.values() for term in own)
        warn(
            f"The true values are for {', '.join(terms)} as the study has learnt them, from other "
            f"rows than a replicate's. If your estimator ({', '.join(names)}) learns them again, "
            "their coefficients and the intercept mean something else, and their bias and coverage "
            "are wrong. Make such terms columns of the data.",
            FitWarning,
        )


class StudyArguments(NamedTuple):
    """What both kinds of truth need. `keywords` describe the true model."""

    keywords: Mapping[str, Any]
    params: Any
    context: Mapping[str, Any]
    models: Mapping[str, Declared]
    estimands: Mapping[str, Estimand | float]
    numbers: np.ndarray
    seed: int

    def candidates(self, generator: Generator, design: Any) -> dict[str, Candidate]:
        found = {}
        for name, declared in self.models.items():
            with in_model(name):
                arguments = generator, declared.changes, design, self.context
                found[name] = fitted_model(*arguments, by_user=declared.estimator is not None)
        return found

    def entries(
        self,
        generator: Generator,
        candidates: Mapping[str, Candidate],
        fingerprints: Mapping[str, tuple[str, str]],
    ) -> dict[str, StudyEntry]:
        estimands, found = {}, {}
        for name, each in self.estimands.items():
            is_function = isinstance(each, Estimand)
            value = each.value(generator.dataset, generator.parameters) if is_function else each
            estimands[name] = each, value
        for name, declared in self.models.items():
            source, fitting = fingerprints[name]
            if further := declared.described(self.estimands):
                fitting = digest(fitting, further)
            with in_model(name):
                own = generator, candidates[name], estimands, (source, fitting)
                found[name] = StudyEntry(declared, *own)
        return found

    def check_room(self, widths: list[int], responses: int, grid: Grid, sizes: np.ndarray) -> None:
        fits = len(self.models) * len(grid.points) * len(sizes) * len(self.numbers)
        advice = "Lower replicates=, or give fewer sizes or models."
        check_fits(fits, max(widths) + len(self.estimands), advice)
        rows, columns = int(sizes[-1]), max(widths) + responses
        subject = f"A replicate of {rows:,} rows"
        check_size(rows * columns, subject, "Lower sizes=.", copies=_ROW_COPIES)


def model_scenarios(
    given: StudyArguments, design: Any, grid: Any, sizes: np.ndarray | None, *, resample: bool
) -> tuple[Grid, list[Scenario]]:
    """For a study in which one of our models is true."""
    design = NO_DESIGN if design is None else design
    base = true_model(given.keywords, given.params, design, given.context)
    index = parameter_index(base.dataset)
    grid = read_grid(grid, index.tolist())
    sizes = np.array([len(base.dataset.index)]) if sizes is None else sizes

    @functools.cache
    def at(point: GridPoint) -> tuple[Generator, Any, dict[str, Candidate]]:
        own = base
        if point:
            params = pd.Series(grid.parameters(base.parameters, point), index)
            own = true_model(given.keywords, params, design, given.context)
        truth = truth_of(own.model, own.dataset, own.parameters, given.seed, resample=resample)
        return own, truth, given.candidates(own, design)

    _, truth, candidates = at(grid.origin)
    widths = [len(each.truth) for each in candidates.values()]
    given.check_room(widths, math.prod(base.model.event_shape), grid, sizes)
    fingerprints = {name: fingerprint(truth, each) for name, each in candidates.items()}
    shapes = list(zip(sizes.tolist(), capacities(sizes, len(given.numbers)).tolist(), strict=True))
    scenarios = []
    for point in grid.points:
        generator, truth, candidates = at(point)
        check_defined(truth)
        entries = given.entries(generator, candidates, fingerprints)
        for shape in shapes:
            scenarios.append(Scenario(point, ModelReplicates(generator, truth, *shape), entries))
    return grid, scenarios


def _with_arrays(design: pd.DataFrame | None, keywords: Mapping[str, Any]) -> pd.DataFrame | None:
    """An array of exposures or the like is a column of each replicate, as from one of ours."""
    for name, values in array_columns(keywords).items():
        if design is None:
            design = pd.DataFrame(index=pd.RangeIndex(len(values)))
        if values.shape != (len(design),):
            continue  # The formula's own check says what is wrong with it.
        if name in design and not pd.Series(values).equals(design[name].reset_index(drop=True)):
            raise InputError(
                f"A replicate's data need the name {name!r}, which is a column of the design. "
                "Rename that column."
            )
        design = design.assign(**{name: values})
    return design


def generator_scenarios(
    given: StudyArguments, design: Any, grid: Any, sizes: np.ndarray | None, function: Callable
) -> tuple[Grid, list[Scenario]]:
    """For a study whose data come from the user's function."""
    keywords, asked = given.keywords, further_arguments(function)
    model = make_model(keywords["family"], keywords["inflation"])
    responses = response_names(keywords["formula"], model)
    if (named := split_formula(keywords["formula"]).responses) and (
        tuple(each.text for each in named) != responses
    ):
        raise InputError(
            f"With a generator, the left of the formula names its {len(responses)} column(s) of "
            "responses as they are. Transform them in the generator."
        )
    settings = [name for name in asked if name not in ("params", "design")]
    labels, stated = stated_by_term(given.params) if "params" in asked else ([], np.empty(0))
    if "params" not in asked and isinstance(grid, Mapping | pd.DataFrame):
        for name in (name for name in grid if name not in settings):
            raise InputError(
                f"grid= varies {name!r}, which would not reach the generator. Give it an argument "
                "of that name, or one called params for the true values."
            )
    grid, design = read_grid(grid, labels, settings), None if design is None else as_frame(design)
    design = _with_arrays(design, keywords)
    sizes = np.array([len(design)]) if sizes is None else sizes
    given.check_room([len(model.parts)], len(responses), grid, sizes)
    own, scenarios = OwnGenerator(function, design, responses, labels, given.seed), []
    fixed = "" if own.design is None else frame_digest(own.design)

    def params_at(point: GridPoint) -> Any:
        if not grid.places:
            return given.params
        return pd.Series(grid.parameters(stated, point), pd.MultiIndex.from_tuples(labels))

    for point in grid.points:
        for size in sizes.tolist():
            source = OwnReplicates(own, size, grid.parameters(stated, point), grid.settings(point))
            rows = source.covariates()
            generator = stated_model(keywords, params_at(point), rows, given.context)
            source.require_references(generator.dataset)
            candidates = given.candidates(generator, rows)
            widths = [len(each.truth) for each in candidates.values()]
            given.check_room(widths, len(responses), grid, sizes)
            # The covariates differ by size, so the digests are of what the user wrote.
            origin = grid.parameters(stated, grid.origin) if grid.places else generator.parameters
            truth = digest(model, name_of(function), fixed, dict(keywords), labels, origin)
            fingerprints = {
                name: (truth, digest(each.model, dict(given.models[name].changes)))
                for name, each in candidates.items()
            }
            entries = given.entries(generator, candidates, fingerprints)
            scenarios.append(Scenario(point, source, entries))
    return grid, scenarios
