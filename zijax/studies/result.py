"""The result of a simulation study."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from zijax.engine.batch import Outcome
from zijax.engine.status import Status
from zijax.errors import InputError
from zijax.frames.dataset import TermName
from zijax.results.base import Storable, count_statuses, status_labels
from zijax.results.fitted import coefficient_index
from zijax.results.summary import Summary
from zijax.results.term_names import TermNames
from zijax.results.wald import normal_quantile
from zijax.running.batches import concatenate
from zijax.studies.measures import MEASURES, performance
from zijax.studies.plot import plot_study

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
    """The fits of a study, as `study` returns them. It pickles."""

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
        """Every standard error. Where one is NaN, `tidy` leaves that estimate out."""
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
        outcomes = [cell.outcome for cell in self._cells.values()]
        codes = np.concatenate([each.status for each in outcomes])
        lacking = np.concatenate([np.isnan(each.bse).any(axis=1) for each in outcomes])
        counts = count_statuses(codes[lacking | (codes != Status.CONVERGED.code)])
        if not any(counts.values()):
            return ()
        listed = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        return (
            f"{sum(counts.values()):,} of {len(codes):,} fits lack an estimate of some coefficient "
            f"({listed}). A coefficient's measures are over the fits that estimated it: see "
            ".counts, and the column 'used' of .tidy().",
        )

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each model, size and coefficient.

        The columns are truth, replicates, used and mean, and then bias, empirical_se, model_se,
        rmse, coverage and rejection, each followed by its Monte Carlo standard error, as in
        bias_mcse. Coverage is that of Wald intervals of level 1 − alpha, and rejection is the
        share of Wald tests of zero with p < alpha.
        """
        quantile, tables = normal_quantile(alpha), []
        for (name, size), cell in self._cells.items():
            labels = {"model": name, "size": size, **cell.terms.to_frame(index=False)}
            measured = performance(cell.outcome.params, cell.outcome.bse, cell.truth, quantile)
            tables.append(pd.DataFrame(labels | measured))
        return pd.concat(tables, ignore_index=True)

    def merge(self, *others: "StudyResult") -> "StudyResult":
        """This study together with other replicates, sizes or models of the same one."""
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
        terms: Any = None,
        alpha: float = 0.05,
    ) -> "Figure":
        """Measures against size, with a line for each model. It needs matplotlib.

        `terms` is as in `ManyResult.lr_test`; by default, the first six that have a true value.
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
