"""The result of a simulation study."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from zijax.errors import InputError, first_few, require_choice
from zijax.frames.dataset import TermName
from zijax.results.base import Storable, count_statuses, status_labels
from zijax.results.fitted import coefficient_index
from zijax.results.summary import Summary
from zijax.results.term_names import TermNames
from zijax.studies.cells import Cell, CellKey, joined, notes_about
from zijax.studies.labels import spelt
from zijax.studies.measures import MEASURES, NO_ERROR, performance
from zijax.studies.plot import plot_study
from zijax.studies.replicates import Replicates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StudyPlan(NamedTuple):
    """The whole run that a checkpoint is part of."""

    digest: str
    fits: int


class StudyResult(Storable):
    """The fits of a simulation study, as `study` returns them.

    `tidy` gives their bias, coverage and other measures. `save` keeps it, and it also pickles.

    Attributes:
        params: Every estimate, indexed by (model, size, replicate), with columns (part, term). A
            grid adds its levels before the size, and an estimand's part is `"estimand"`.
        bse: Every standard error, laid out alike. Where one is NaN, `tidy` leaves that estimate
            out, unless it is a variance of 0, a correlation of ±1, or from a method that has none.
        llf: Every log-likelihood, with the same index.
        status: How every fit ended, with the same index.
        counts: For each model and size, the number of fits with each status.
        failures: The fits that lack some estimate, each with its status and the reason.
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

    def __init__(
        self,
        cells: Mapping[CellKey, Cell],
        seed: int,
        grid: tuple[str, ...] = (),
        functions: tuple[str, ...] = (),
        sources: Mapping[tuple[Any, ...], Replicates] | None = None,
        plan: StudyPlan | None = None,
    ) -> None:
        """`functions` are the estimands that are not numbers. `sources` go by point and size."""
        names = list(dict.fromkeys(key[0] for key in cells))
        order = sorted(cells, key=lambda key: (names.index(key[0]), key[1:]))
        self._cells, self._seed = {key: cells[key] for key in order}, seed
        self._grid, self._functions, self._plan = grid, functions, plan
        self._sources = dict(sources or {})

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds what a file does: no design, and none of the user's functions."""
        return vars(self) | {"_sources": {}}

    @property
    def _levels(self) -> list[str]:
        return ["model", *self._grid, "size"]

    def _index(self, repeats: Any = 1, replicates: np.ndarray | None = None) -> pd.MultiIndex:
        """The key of each cell. Levels in order of appearance let pandas look them up."""
        columns = (pd.Series(each).repeat(repeats) for each in zip(*self._cells, strict=True))
        found = {
            name: pd.factorize(column, sort=name != "model")
            for name, column in zip(self._levels, columns, strict=True)
        }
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
            pd.DataFrame(values[:, cell.shown], columns=cell.terms[cell.shown])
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
        """Every standard error. Where a method's is NaN, `tidy` leaves that estimate out."""
        errors = self._by_coefficient("bse")
        return errors.mask(errors == NO_ERROR)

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
    def failures(self) -> pd.DataFrame:
        """The fits that lack some estimate, with their `status`, `lacks` and `message`.

        The message is the exception or the first warning of your own estimator.
        """
        lacks, messages = [], []
        for cell in self._cells.values():
            names, lacking = [spelt(label) for label in cell.terms], cell.lacking
            lacks += [first_few(names, flags) for flags in cell.missing[lacking]]
            messages += [""] * lacking.sum() if cell.messages is None else [*cell.messages[lacking]]
        lacking = np.concatenate([cell.lacking for cell in self._cells.values()])
        return self.status.to_frame().loc[lacking].assign(lacks=lacks, message=messages)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the measures leave out, as warned."""
        notes = notes_about(self._cells, self._functions)
        done = sum(len(cell.numbers) for cell in self._cells.values())
        if self._plan is None or done == self._plan.fits:
            return notes
        return f"This checkpoint has {done:,} of its study's {self._plan.fits:,} fits.", *notes

    def data(
        self, replicate: int, size: int | None = None, point: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """The data of one replicate, as every model saw them. They are drawn again from the seed.

        An exposure, trials or an offset that was an array is a column of that name.

        Args:
            replicate: Its number.
            size: Its size, if the study has several.
            point: Its values in the grid, as in `{"base:x": 0.5}`, if the study has several.

        Returns:
            A frame of the covariates and the response, ready for `zijax.fit`.

        Raises:
            InputError: There is no such replicate, or the result was loaded or unpickled.
        """
        if not isinstance(point := {} if point is None else point, Mapping):
            raise InputError('point= takes a dict such as {"base:x": 0.5}.')
        asked = {spelt(k) if isinstance(k, tuple) else k: each for k, each in point.items()}
        asked |= {} if size is None else {"size": size}
        keys = list(self._cells)
        for name in asked:
            require_choice(name, self._levels[1:], "point")
        for place, name in list(enumerate(self._levels))[1:]:
            values = list(dict.fromkeys(key[place] for key in keys))
            wanted: Any = asked.get(name, values[0] if len(values) == 1 else None)
            if np.ndim(wanted) or wanted not in values:
                raise InputError(f"Choose the replicate's {name} from {values}.")
            keys = [key for key in keys if key[place] == wanted]
        is_number = isinstance(replicate, int | np.integer)
        if not (is_number and any(replicate in self._cells[key].numbers for key in keys)):
            raise InputError(f"The study has no replicate {replicate!r}.")
        if (source := self._sources.get(keys[0][1:])) is None:
            raise InputError(
                "A saved or pickled study holds no design or generator. Call study again with "
                f"replicates=[{replicate}] and seed={self._seed}, and ask that result for the data."
            )
        return source.frame(int(replicate))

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
        correlation of ±1, has no standard error and still counts, with itself as its interval. An
        estimator that returns no standard errors has only the measures that need none.

        Args:
            alpha: The size of the tests, and one less the level of the intervals.

        Returns:
            A row for each model, size and coefficient. The columns are `model`, `size`, `part`,
            `term`, `truth`, `replicates`, `used` and `mean`, and then those measures, each followed
            by its Monte Carlo standard error, as in `bias_mcse`. A grid adds its columns before
            `size`, and each estimand adds a row whose part is `"estimand"`.
        """
        tables = []
        for key, cell in self._cells.items():
            labels = dict(zip(self._levels, key, strict=True)) | {
                **cell.terms.to_frame(index=False)
            }
            measured = performance(cell.outcome, cell.structure, cell.truth, alpha)
            order = np.argsort(cell.is_estimand, kind="stable")
            tables.append(pd.DataFrame(labels | measured).take(order[cell.shown[order]]))
        return pd.concat(tables, ignore_index=True)

    def merge(self, *others: "StudyResult") -> "StudyResult":
        """This study together with other replicates, sizes, points or models of the same one.

        Args:
            *others: Results of `study`, with the same seed, truth and design.

        Returns:
            A new `StudyResult` that holds them all.

        Raises:
            InputError: The studies have a replicate in common, or differ in their seed, truth or
                design, or in a model of the same name.
        """
        cells, sources, functions = dict(self._cells), dict(self._sources), self._functions
        for other in others:
            if not isinstance(other, StudyResult):
                raise InputError(f"merge takes results of study, not {type(other).__name__}.")
            if other.seed != self.seed:
                raise InputError(
                    f"The studies differ in their seed. Run the other with seed={self.seed}."
                )
            if other._grid != self._grid:
                raise InputError("The studies differ in what their grids vary, or in its order.")
            known = {key[0]: cell.fingerprint for key, cell in cells.items()}
            truths = {each[0] for each in known.values()}
            pilots = {key[1:]: cell.pilot for key, cell in cells.items()}
            for key, cell in other._cells.items():
                same_truth = cell.fingerprint[0] in truths
                same_truth &= pilots.get(key[1:], cell.pilot) == cell.pilot
                if not same_truth or known.get(key[0], cell.fingerprint) != cell.fingerprint:
                    raise InputError(
                        f"The studies differ in their truth, design or model {key[0]!r}."
                    )
                cells[key] = joined(key, [cells[key], cell]) if key in cells else cell
            sources = other._sources | sources
            functions = tuple(dict.fromkeys(functions + other._functions))
        return StudyResult(cells, self._seed, self._grid, functions, sources)

    def plot(
        self,
        measures: str | Sequence[str] = ("bias", "rmse", "coverage"),
        *,
        terms: str | Sequence[str | tuple[str, str]] | None = None,
        alpha: float = 0.05,
        against: str | None = None,
    ) -> "Figure":
        """Measures against size or a grid's values, with a line for each model.

        Whatever else varies gets further lines. It needs matplotlib.

        Args:
            measures: Any of `"bias"`, `"empirical_se"`, `"model_se"`, `"rmse"`, `"coverage"` and
                `"rejection"`.
            terms: A name, which is sought in every part, or `"part:name"`, or a (part, name) pair,
                or a list of those. By default, the first six that have a true value.
            alpha: The size of the tests, and one less the level of the intervals.
            against: `"size"` or a name of the grid. By default the first that varies.

        Returns:
            A new figure, with a row of panels for each measure and a column for each coefficient.
        """
        of_coefficient: dict[tuple[str, str], TermName] = {}
        for cell in self._cells.values():
            pairs = zip(cell.terms, cell.column_terms, strict=True)
            of_coefficient.update(itertools.compress(pairs, cell.shown))
        index = pd.MultiIndex.from_tuples(of_coefficient, names=["part", "term"])
        names = TermNames(index, list(of_coefficient.values()))
        table, settings = self.tidy(alpha), ["size", *self._grid]
        varying = [name for name in settings if len(set(table[name])) > 1]
        against = (varying or settings)[0] if against is None else against
        require_choice(against, settings, "against")
        for name in (name for name in varying if name != against):
            table["model"] = table["model"] + [f", {name} = {each}" for each in table[name]]
        return plot_study(table, measures, terms, names, alpha, against)

    def _summary(self) -> Summary:
        table, counts = self.tidy(), self.counts.reset_index()
        for name, each in itertools.product(self._grid, (table, counts)):
            each[name] = [f"{name} = {value}" for value in each[name]]
        table = table.set_index([*self._levels, "part", "term"])
        shown = table.loc[:, ["truth", "used", "bias", "bias_mcse", *MEASURES[1:]]]
        tables = [shown, counts.set_index(self._levels)]
        return Summary("zijax study", {"Seed": str(self._seed)}, tables, self.notes)
