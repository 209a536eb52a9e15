"""The result of a fit whose rows were not kept."""

from dataclasses import replace
from typing import Any, NoReturn

from zijax.engine.estimates import estimates_of
from zijax.engine.search import Optimum
from zijax.errors import InputError
from zijax.fitting.census import Census
from zijax.fitting.fit import present
from zijax.fitting.fitted import Fitted, refuse_if_empty
from zijax.fitting.options import Options
from zijax.fitting.passes import Plan
from zijax.fitting.result import FitResult
from zijax.frames import Dataset


def _refuse(_: Any) -> NoReturn:
    raise InputError(
        "This needs the fitted rows, which a fit to a stream or across processes does not keep. "
        "To predict or simulate, pass some rows as data=."
    )


class AbsentRows(Dataset):
    """A dataset's names and recipe. Any use of its rows is an error, and never a wrong answer."""

    y = designs = offsets = weights = trials = source_index = kept = frame = property(_refuse)  # pyright: ignore[reportAssignmentType, reportIncompatibleVariableOverride]

    def __init__(self, like: Dataset, dropped: int) -> None:
        kept = {name: getattr(like, name) for name in ("terms", "responses", "recipe", "notes")}
        vars(self).update(kept, _dropped=dropped)

    @property
    def dropped(self) -> int:
        """The number of rows left out for a missing value."""
        return vars(self)["_dropped"]

    def __repr__(self) -> str:
        return f"AbsentRows({self.terms})"


class ResultWithoutRows(FitResult):
    """A `FitResult` that serves new rows, and refuses whatever needs the fitted ones."""

    def __init__(self, on_examples: FitResult, dropped: int) -> None:
        fitted = self._on_examples = on_examples._fitted
        rowless = replace(fitted, dataset=AbsentRows(fitted.dataset, dropped))
        super().__init__(rowless, on_examples._notes, on_examples._formula)

    def _serving(self, data: Any) -> Fitted:
        if data is None:
            _refuse(self)
        return self._on_examples


def fitted_from(plan: Plan, census: Census, options: Options, optimum: Optimum) -> Fitted:
    """A fit to all the rows, whose dataset holds only the examples."""
    examples = census.examples
    refuse_if_empty(examples, optimum)
    estimates = estimates_of(optimum, plan.scaling)
    return Fitted(
        plan.model, examples, options, optimum, plan.scaling, estimates, census.tally.weight
    )


def present_without_rows(fitted: Fitted, census: Census, formula: str | None) -> FitResult:
    """The user's view of such a fit, after one warning that holds every doubt."""
    return ResultWithoutRows(present(fitted, formula), census.dropped)
