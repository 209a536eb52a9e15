"""Running a study in pieces, with a file from which an interrupted run resumes."""

import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from zijax.errors import InputError
from zijax.results.base import stored_result
from zijax.running.batches import progress_bar
from zijax.studies.cells import Cell, CellKey, joined
from zijax.studies.replicates import ModelReplicates
from zijax.studies.result import StudyPlan, StudyResult
from zijax.studies.scenarios import Scenario
from zijax.studies.specification import digest

_STACK_VALUES, _LONGEST_STACK = 1 << 22, 4096  # What the host holds of replicates' data at a time.
_FIRST_PIECE, _GROWTH = 4, 4
_PIECE_SECONDS = 10.0  # About the most work that an interruption should lose.
_WRITING_SHARE = 0.1  # Of the time, at most. A large study is therefore written less often.
_PROBES = 3


class Checkpoint:
    """A saved study that is written again as it grows. Any other file is left alone."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint= takes the path of a file, not {type(path).__name__}.")
        self._path, self._due = os.fspath(path), 0.0
        self._stamp, self.earlier = self._read()

    def refusal(self, cause: str) -> InputError:
        return InputError(
            f"The file {self._path!r} is not a checkpoint of this study, and was left as it is. "
            f"{cause} Give checkpoint= another path, or remove the file."
        )

    def _stamp_now(self) -> tuple[int, ...] | None:
        if not os.path.exists(self._path):
            return None
        found = os.stat(self._path)
        return found.st_ino, found.st_mtime_ns, found.st_size

    def _read(self) -> tuple[tuple[int, ...] | None, StudyResult | None]:
        if (stamp := self._stamp_now()) is None:
            return None, None
        try:
            found = stored_result(self._path)
        except InputError as error:
            raise self.refusal(str(error)) from None
        if not isinstance(found, StudyResult) or found._plan is None:
            raise self.refusal("It holds another result.")
        return stamp, found

    def require(self, plan: StudyPlan | None, found: StudyResult | None) -> None:
        """Refuse a file of any other study."""
        if found is not None and found._plan != plan:
            raise self.refusal(
                "Its seed, truth, design, generator, models, estimands, grid, sizes or replicates "
                "differ."
            )

    def write(self, result: Callable[[], StudyResult], *, now: bool = False) -> None:
        """Save the study so far, if that is due."""
        if not now and time.monotonic() < self._due:
            return
        began, study = time.monotonic(), result()
        if self._stamp_now() != self._stamp:  # Another process has written there.
            self.require(study._plan, self._read()[1])
        study.save(self._path)
        self._stamp = self._stamp_now()
        self._due = began + (time.monotonic() - began) / _WRITING_SHARE


def plan_of(scenarios: Sequence[Scenario], numbers: np.ndarray, seed: int) -> StudyPlan:
    """What identifies a run. Integers go as text, since arrays are rounded to single precision."""
    cells = [
        (str(each.key(name)), each.source.pilot, entry.fingerprint, entry.truth)
        for each in scenarios
        for name, entry in each.entries.items()
    ]
    return StudyPlan(digest(str(seed), str(numbers.tolist()), cells), len(cells) * len(numbers))


def _agree(first: Cell, second: Cell) -> bool:
    """On the replicates of the second, and to well within any Monte Carlo error."""
    rows = np.searchsorted(first.numbers, second.numbers)
    missing = first.missing[rows] | second.missing
    return all(
        np.allclose(np.asarray(a)[rows][~missing], np.asarray(b)[~missing], 1e-5, 1e-8, True)
        for a, b in zip(first.outcome[:2], second.outcome[:2], strict=True)
    ) and bool((first.lacking[rows] == second.lacking).all())


def _probes(
    scenarios: Sequence[Scenario], name: str, cells: Mapping[CellKey, Cell]
) -> Iterator[tuple[Scenario, np.ndarray]]:
    """A few of a model's complete fits, and a few that failed, which a repair alone would alter."""
    begun = [
        each for each in scenarios if each.key(name) in cells and each.entries[name].runs_users_code
    ]
    for lacking in (False, True):
        for scenario in reversed(begun):
            cell = cells[scenario.key(name)]
            if len(numbers := cell.numbers[cell.lacking == lacking]):
                yield scenario, numbers[:_PROBES]
                break


def _check_functions(scenarios: Sequence[Scenario], checkpoint: Checkpoint, cells: Any) -> None:
    """A name does not show that a function is unchanged, so fit a few finished replicates again."""
    with progress_bar(0, shown=False) as bar:
        for name in scenarios[0].entries:
            for scenario, numbers in _probes(scenarios, name, cells):
                alone = scenario._replace(entries={name: scenario.entries[name]})
                again = alone.fit(numbers, bar)[key := scenario.key(name)]
                # An estimator with randomness of its own does not agree even with itself.
                if not _agree(cells[key], again) and _agree(again, alone.fit(numbers, bar)[key]):
                    raise checkpoint.refusal(
                        f"The model {name!r} no longer gives the same estimates."
                    )


def _longest_piece(scenario: Scenario) -> float:
    source = scenario.source
    is_ours = all(each.declared.estimator is None for each in scenario.entries.values())
    if is_ours and isinstance(source, ModelReplicates):
        return math.inf
    return min(max(_STACK_VALUES // (source.size * source.columns), 1), _LONGEST_STACK)


def run_scenarios(
    scenarios: Sequence[Scenario],
    numbers: np.ndarray,
    present: Callable[[dict[CellKey, Cell]], StudyResult],
    checkpoint: Checkpoint | None,
    bar: tqdm,
) -> StudyResult:
    """Fit whatever the checkpoint lacks. A replicate's fit does not depend on its piece."""
    pieces: dict[CellKey, list[Cell]] = {}
    if checkpoint is not None and checkpoint.earlier is not None:
        _check_functions(scenarios, checkpoint, checkpoint.earlier._cells)
        pieces = {key: [cell] for key, cell in checkpoint.earlier._cells.items()}
        bar.update(sum(len(own[0].numbers) for own in pieces.values()))

    def result() -> StudyResult:
        return present({key: joined(key, own) for key, own in pieces.items()})

    length, has_grown = len(numbers) if checkpoint is None else _FIRST_PIECE, False
    try:
        for scenario in scenarios:
            done = pieces.get(scenario.key(next(iter(scenario.entries))))
            left = np.setdiff1d(numbers, done[0].numbers) if done else numbers
            while len(left):
                count, began = int(min(length, _longest_piece(scenario))), time.monotonic()
                cells, left = scenario.fit(left[:count], bar), left[count:]
                # One assignment, so that an interrupt leaves every model with the same replicates.
                pieces = pieces | {key: [*pieces.get(key, ()), cells[key]] for key in cells}
                if checkpoint is not None:
                    has_grown, pace = True, _PIECE_SECONDS / (time.monotonic() - began + 1e-6)
                    fitted = len(next(iter(cells.values())).numbers)
                    length = max(min(int(fitted * pace), _GROWTH * count, len(numbers)), 1)
                    checkpoint.write(result)
    finally:
        if checkpoint is not None and has_grown:
            checkpoint.write(result, now=True)
    return result()
