"""The result of a simulation study."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from zijax.engine.batch import Outcome
from zijax.engine.mixed.batch import has_estimate
from zijax.errors import InputError
from zijax.frames.dataset import TermName
from zijax.results.base import Storable, count_statuses, status_labels
from zijax.results.fitted import coefficient_index
from zijax.results.summary import Summary
from zijax.results.term_names import TermNames
from zijax.running.batches import concatenate
from zijax.studies.measures import MEASURES, group_notes, performance
from zijax.studies.plot import plot_study
from zijax.terms.structure import Structure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Cell(NamedTuple):
    """The replicates of one fitted model at one size."""

    terms: pd.MultiIndex
    column_terms: list[TermName]
    truth: np.ndarray
    numbers: np.ndarray
    outcome: Outcome
    fingerprint: tuple[str, str]
    structure: Structure
    """Of the group terms, if there are any. Their parameters come last."""


def _join(name: Any, size: int, a: Cell, b: Cell) -> Cell:
    if len(common := np.intersect1d(a.numbers, b.numbers)):
        raise InputError(
            f"Both studies have replicate {common[0]} of the model {name!r} at size {size}. "
            "Give each its own range in replicates=."
        )
    both = concatenate([(a.numbers, a.outcome), (b.numbers, b.outcome)])
    order = np.argsort(both[0])
    numbers, outcome = jax.tree.map(lambda leaf: leaf[order], both)
    return a._replace(numbers=numbers, outcome=outcome)


class StudyResult(Storable):
    """The fits of a simulation study, as `study` returns them.

    `tidy` gives their bias, coverage and other measures. `save` keeps it, and it also pickles.

    Attributes:
        params: Every estimate, indexed by (model, size, replicate), with columns (part, term).
        bse: Every standard error, laid out alike. Where one is NaN, `tidy` leaves that estimate
            out, unless it is a variance of 0 or a correlation of ±1.
        llf: Every log-likelihood, with the same index.
        status: How every fit ended, with the same index.
        counts: For each model and size, the number of fits with each status.
        seed: The seed that was given or drawn. Pass it to `study` to repeat or extend this one.
        notes: What the measures leave out.

    Examples:
        A study run in two pieces:

        >>> import numpy as np
        >>> import zijax as zj
        >>> design = {"x": np.linspace(-1, 1, 500)}
        >>> truth = dict(params={"base": [1, 1], "zero": [-1]}, inflation="mixture")
        >>> first, second = (
        ...     zj.studies.study("~ x", design, **truth, replicates=each, seed=0, progress=False)
        ...     for each in (range(200), range(200, 400))
        ... )
        >>> first.merge(second).counts["converged"].tolist()
        [400]
    """

    _kind = "study"

    def __init__(self, cells: dict[tuple[Any, int], Cell], seed: int) -> None:
        self._cells, self._seed = cells, seed

    def _index(self, repeats: Any = 1, replicates: np.ndarray | None = None) -> pd.MultiIndex:
        """(model, size) for each cell. Levels in order of appearance let pandas look them up."""
        names, sizes = (pd.Series(each).repeat(repeats) for each in zip(*self._cells, strict=True))
        found = {"model": pd.factorize(names), "size": pd.factorize(sizes, sort=True)}
        if replicates is not None:
            found["replicate"] = pd.factorize(replicates, sort=True)
        codes, levels = zip(*found.values(), strict=True)
        return pd.MultiIndex(levels, codes, names=list(found))

    def _by_replicate(self, field: str) -> tuple[list[np.ndarray], pd.MultiIndex]:
        numbers = [cell.numbers for cell in self._cells.values()]
        index = self._index([len(each) for each in numbers], np.concatenate(numbers))
        return [getattr(cell.outcome, field) for cell in self._cells.values()], index

    def _by_coefficient(self, field: str) -> pd.DataFrame:
        pieces, index = self._by_replicate(field)
        frames = [
            pd.DataFrame(values, columns=cell.terms)
            for values, cell in zip(pieces, self._cells.values(), strict=True)
        ]
        table, terms = pd.concat(frames, sort=False), {}
        for part, term in table.columns:
            terms[part] = (*terms.get(part, ()), term)
        columns = coefficient_index(terms)
        return pd.DataFrame(table.reindex(columns=columns).to_numpy(), index, columns)

    @property
    def seed(self) -> int:
        """The seed that was given or drawn. Pass it to `study` to repeat or extend this one."""
        return self._seed

    @property
    def params(self) -> pd.DataFrame:
        """Every estimate, indexed by (model, size, replicate), with columns (part, term)."""
        return self._by_coefficient("params")

    @property
    def bse(self) -> pd.DataFrame:
        """Every standard error. Where a coefficient's is NaN, `tidy` leaves that estimate out."""
        return self._by_coefficient("bse")

    @property
    def llf(self) -> pd.Series:
        """Every log-likelihood."""
        pieces, index = self._by_replicate("llf")
        return pd.Series(np.concatenate(pieces), index, name="llf")

    @property
    def status(self) -> pd.Series:
        """How every fit ended."""
        pieces, index = self._by_replicate("status")
        return pd.Series(status_labels(np.concatenate(pieces)), index, name="status")

    @property
    def counts(self) -> pd.DataFrame:
        """For each model and size, the number of fits with each status."""
        counts = [count_statuses(cell.outcome.status) for cell in self._cells.values()]
        return pd.DataFrame(counts, self._index())

    @property
    def notes(self) -> tuple[str, ...]:
        """What the measures leave out, as warned."""
        return (*self._lacking(), *group_notes([each.outcome for each in self._cells.values()]))

    def _lacking(self) -> tuple[str, ...]:
        cells = self._cells.values()
        codes = np.concatenate([each.outcome.status for each in cells])
        lacking = [
            ~has_estimate(each.outcome, each.structure).all(axis=1) | each.outcome.has_null_space
            for each in cells
        ]
        counts = count_statuses(codes[np.concatenate(lacking)])
        if not any(counts.values()):
            return ()
        listed = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        return (
            f"{sum(counts.values()):,} of {len(codes):,} fits lack an estimate of some coefficient "
            f"({listed}). A coefficient's measures are over the fits that estimated it: see "
            ".counts, and the column 'used' of .tidy().",
        )

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The performance of each model's estimates, at each size.

        Over the replicates that gave a coefficient an estimate θ with a standard error s:

            bias            the mean of θ − truth
            empirical_se    the standard deviation of θ
            model_se        the root mean square of s
            rmse            the root mean square of θ − truth
            coverage        the share of Wald intervals that hold the truth
            rejection       the share of Wald tests of zero with p < alpha

        Without a true value, bias, RMSE and coverage are NaN. A standard deviation of 0, or a
        correlation of ±1, has no standard error and still counts, with itself as its interval.

        Args:
            alpha: The size of the tests, and one less the level of the intervals.

        Returns:
            A row for each model, size and coefficient. The columns are `model`, `size`, `part`,
            `term`, `truth`, `replicates`, `used` and `mean`, and then those measures, each followed
            by its Monte Carlo standard error, as in `bias_mcse`.
        """
        tables = []
        for (name, size), cell in self._cells.items():
            labels = {"model": name, "size": size, **cell.terms.to_frame(index=False)}
            measured = performance(cell.outcome, cell.structure, cell.truth, alpha)
            tables.append(pd.DataFrame(labels | measured))
        return pd.concat(tables, ignore_index=True)

    def merge(self, *others: "StudyResult") -> "StudyResult":
        """This study together with other replicates, sizes or models of the same one.

        Args:
            *others: Results of `study`, with the same seed, truth and design.

        Returns:
            A new `StudyResult` that holds them all.

        Raises:
            InputError: The studies have a replicate in common, or differ in their seed, truth or
                design, or in a model of the same name.
        """
        cells = dict(self._cells)
        for other in others:
            if not isinstance(other, StudyResult):
                raise InputError(f"merge takes results of study, not {type(other).__name__}.")
            if other.seed != self.seed:
                raise InputError(
                    f"The studies differ in their seed. Run the other with seed={self.seed}."
                )
            known = {name: cell.fingerprint for (name, _), cell in cells.items()}
            truths = {each[0] for each in known.values()}
            for (name, size), cell in other._cells.items():
                same_truth = cell.fingerprint[0] in truths
                if not same_truth or known.get(name, cell.fingerprint) != cell.fingerprint:
                    raise InputError(
                        f"The studies differ in their truth, design or model {name!r}."
                    )
                old = cells.get((name, size))
                cells[name, size] = cell if old is None else _join(name, size, old, cell)
        names = list(dict.fromkeys(name for name, _ in cells))
        order = sorted(cells, key=lambda key: (names.index(key[0]), key[1]))
        return StudyResult({key: cells[key] for key in order}, self._seed)

    def plot(
        self,
        measures: str | Sequence[str] = ("bias", "rmse", "coverage"),
        *,
        terms: str | Sequence[str | tuple[str, str]] | None = None,
        alpha: float = 0.05,
    ) -> "Figure":
        """Measures against size, with a line for each model. It needs matplotlib.

        Args:
            measures: Any of `"bias"`, `"empirical_se"`, `"model_se"`, `"rmse"`, `"coverage"` and
                `"rejection"`.
            terms: A name, which is sought in every part, or `"part:name"`, or a (part, name) pair,
                or a list of those. By default, the first six that have a true value.
            alpha: The size of the tests, and one less the level of the intervals.

        Returns:
            A new figure, with a row of panels for each measure and a column for each coefficient.
        """
        of_coefficient: dict[tuple[str, str], TermName] = {}
        for cell in self._cells.values():
            of_coefficient.update(zip(cell.terms, cell.column_terms, strict=True))
        index = pd.MultiIndex.from_tuples(of_coefficient, names=["part", "term"])
        names = TermNames(index, list(of_coefficient.values()))
        return plot_study(self.tidy(alpha), measures, terms, names, alpha)

    def _summary(self) -> Summary:
        table = self.tidy().set_index(["model", "size", "part", "term"])
        shown = table.loc[:, ["truth", "used", "bias", "bias_mcse", *MEASURES[1:]]]
        return Summary("zijax study", {"Seed": str(self._seed)}, [shown, self.counts], self.notes)
