"""What results have in common."""

import abc
from os import PathLike
from typing import ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd

from zijax.engine.status import Status
from zijax.frames.dataset import Dataset
from zijax.frames.groups import structure_of
from zijax.models.resolve import FamilyLike, InflationLike
from zijax.numerics.arrays import AnyArray
from zijax.results.fitted import groupings_of
from zijax.results.summary import Summary
from zijax.results.wald import parameter_columns
from zijax.running.specification import Specification

_Labelled = TypeVar("_Labelled", pd.Series, pd.DataFrame)


class Result(abc.ABC):
    """Prints as its summary, and shows as tables in a notebook."""

    @abc.abstractmethod
    def _summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


class Storable(Result):
    """A result that `zijax.load` can open again."""

    _kind: ClassVar[str]

    def save(self, path: str | PathLike[str], *, rows: bool = False) -> None:
        """Write the result to a file, which `zijax.load` opens in this or any later version.

        The file holds JSON and arrays, and no code. It appears whole or not at all. Your own
        functions and classes are only named, and `load` takes them as `objects=`.

        Without the rows, a loaded result gives its tables, Wald tests, and predictions for new
        rows. Residuals, effects and other tests need the data again, as do the predictions of a
        batch's doubtful fits. The file still holds levels, knots and the designs' cross-products,
        which give away the covariates of a row that is alone in its level.

        Args:
            path: Where to write. An existing file is replaced, and no suffix is added.
            rows: Whether to store the fitted rows too, with the columns that the model uses. By
                default none is stored. A study has no rows.

        Raises:
            InputError: A formula has code that could not be read back safely, or a label is of a
                kind that cannot be stored.

        Examples:
            >>> import zijax as zj
            >>> zj.fit("y ~ 1", {"y": [0, 0, 1, 0, 3, 2, 0, 5]}).save("visits.zijax")
            >>> zj.load("visits.zijax").nobs
            8
        """
        # An import against the layers: the format covers every kind of result.
        from zijax.saving.results import save

        save(self, path, rows=rows)


def stored_result(path: str | PathLike[str]) -> Storable:
    """What `save` wrote, for a layer that lies above `saving` and resumes its own work."""
    from zijax.saving.results import load

    return load(path)


class ModelResult(Storable):
    """The result of fitting one model, once or many times."""

    @property
    @abc.abstractmethod
    def _specification(self) -> Specification: ...

    @property
    def formula(self) -> str | None:
        """The formula, or None for a fit to arrays."""
        return self._specification.formula

    @property
    def family(self) -> FamilyLike:
        """The base family as it was given: a name or a module."""
        assert self._specification.family is not None
        return self._specification.family

    @property
    def inflation(self) -> InflationLike:
        """The type of inflation as it was given: a name or a module."""
        assert self._specification.inflation is not None
        return self._specification.inflation

    def _facts(self) -> dict[str, str]:
        """The lines above a summary's table."""
        return {"Formula": self.formula} if self.formula else {}


class LikelihoodResult(ModelResult, Generic[_Labelled]):
    """Estimates with standard errors: a series for one fit, and a frame for a batch."""

    @abc.abstractmethod
    def _estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """With their standard errors."""

    def _wald(self, alpha: float = 0.05) -> dict[str, np.ndarray]:
        structure = structure_of(groupings_of(self._specification.dataset))
        return parameter_columns(*self._estimates(), alpha, structure)

    @abc.abstractmethod
    def _labelled(self, values: np.ndarray, name: str) -> _Labelled: ...

    @property
    def params(self) -> _Labelled:
        """The estimates. Aliased terms are NaN; one that runs away is where the solver left it."""
        return self._labelled(self._estimates()[0], "estimate")

    @property
    def bse(self) -> _Labelled:
        """Standard errors; NaN for a term that is aliased, runs away or is unidentified."""
        return self._labelled(self._estimates()[1], "std_error")

    @property
    def tvalues(self) -> _Labelled:
        """Wald z statistics: `params / bse`."""
        return self._labelled(self._wald()["z"], "z")

    @property
    def pvalues(self) -> _Labelled:
        """Two-sided Wald p-values, with no adjustment for their number."""
        return self._labelled(self._wald()["p_value"], "p_value")


def whole_if_possible(count: float) -> int | float:
    """A count as users expect to see it."""
    return int(count) if count.is_integer() else count


def describe_observations(dataset: Dataset) -> str:
    """The number of observations, of those that are censored, and of rows that were dropped."""
    counts = {"censored": dataset.censored, "dropped for missing values": dataset.dropped}
    others = [f"{whole_if_possible(float(count)):,} {k}" for k, count in counts.items() if count]
    return f"{whole_if_possible(dataset.nobs):,}" + f" ({'; '.join(others)})" * bool(others)


def interval_labels(alpha: float) -> dict[str, str]:
    """A summary's headings for the columns `lower` and `upper`."""
    return {"lower": f"{100 * (alpha / 2):g}%", "upper": f"{100 * (1 - alpha / 2):g}%"}


def status_labels(codes: AnyArray) -> pd.Categorical:
    """Status codes as their names."""
    return pd.Categorical.from_codes(codes, pd.Index([status.value for status in Status]))


def count_statuses(codes: AnyArray) -> dict[str, int]:
    """How many fits have each status."""
    counts = np.bincount(codes, minlength=len(Status))
    return {status.value: int(count) for status, count in zip(Status, counts, strict=True)}
