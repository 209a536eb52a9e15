"""An entry of `models=`: one of our models or the user's estimator, and how it fills a cell."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from zijax.engine.batch import Outcome
from zijax.engine.problem import Problem
from zijax.errors import InputError, suggest
from zijax.frames.groups import structure_of
from zijax.results.fitted import index_of, parameter_index
from zijax.results.smooth_batches import with_own_smoothness
from zijax.results.term_names import column_terms
from zijax.running.batches import concatenate, run_job
from zijax.running.specification import OPTION_KEYWORDS, Specification
from zijax.studies.cells import Cell
from zijax.studies.cox_snell import correct_block
from zijax.studies.device import name_of
from zijax.studies.estimands import Derived, Estimand, derive, read_estimands, with_estimands
from zijax.studies.estimators import Estimator, Reports, blank_shifted_terms
from zijax.studies.firth import reduce_block
from zijax.studies.labels import ESTIMAND
from zijax.studies.matching import Matcher
from zijax.studies.replicates import Replicates, Stack
from zijax.studies.specification import Candidate, Generator, digest
from zijax.studies.targets import without_shifted_terms


class Declared(NamedTuple):
    """An entry as the user gave it, which is the same at every point and size."""

    changes: Mapping[str, Any]
    """The keywords in which its model differs from the true one."""
    estimator: Estimator | None
    estimands: Mapping[str, Estimand | float]
    """Its own functions for some of the study's estimands."""

    def described(self, estimands: Mapping[str, Estimand | float]) -> list[str]:
        """What it adds to the digest of its model. Functions are known by name."""
        named = [
            f"{name}={name_of(each.function) if isinstance(each, Estimand) else each}"
            for name, each in {**estimands, **self.estimands}.items()
        ]
        own = self.estimator
        return named if own is None else [*named, name_of(own.function), str(own.terms)]


def declare(given: Any, estimands: Mapping[str, Estimand | float]) -> Declared:
    """Sort an entry's keywords. A function alone is an estimator of the true model."""
    if not isinstance(given, Mapping) and not callable(given):
        raise InputError(
            'Give it as a dict of keywords, such as {"inflation": "hurdle"}, or as a function.'
        )
    changes = dict(given) if isinstance(given, Mapping) else {"estimator": given}
    own, estimator = read_estimands(changes.pop("estimands", None)), None
    for name, each in own.items():
        if name not in estimands:
            raise InputError(f"The study has no estimand {name!r}. {suggest(name, estimands)}")
        if not isinstance(each, Estimand):
            raise InputError(f"Its own estimand {name!r} must be a function.")
    if "estimator" in changes:
        estimator = Estimator(changes.pop("estimator"), changes.pop("terms", None))
        for key in changes.keys() & {*OPTION_KEYWORDS, "weights", "correction"}:
            raise InputError(f"{key!r} would not reach your estimator. Apply it in the function.")
    elif "terms" in changes:
        raise InputError('"terms" names the estimates of an "estimator", and there is none.')
    return Declared(changes, estimator, own)


def _applicable(
    estimand: Estimand | float, value: float, generator: Generator, candidate: Candidate
) -> Estimand | None:
    """The study's function, if it means the same of a model's coefficients as of the true ones."""
    if not isinstance(estimand, Estimand):
        return None
    if np.isnan(value):
        same = parameter_index(candidate.dataset).equals(parameter_index(generator.dataset))
        return estimand if same and digest(candidate.model) == digest(generator.model) else None
    return estimand if estimand.means_the_same(candidate.dataset, candidate.truth, value) else None


class StudyEntry:
    """An entry at one point of the grid."""

    def __init__(
        self,
        declared: Declared,
        generator: Generator,
        candidate: Candidate,
        estimands: Mapping[str, tuple[Estimand | float, float]],
        fingerprint: tuple[str, str],
    ) -> None:
        """Each estimand comes with its true value."""
        self.declared, self.candidate, self.fingerprint = declared, candidate, fingerprint
        dataset, self._estimands = candidate.dataset, []
        for name, (estimand, value) in estimands.items():
            if isinstance(own := declared.estimands.get(name), Estimand):
                own.value(dataset, candidate.truth)  # It raises now if it cannot be evaluated.
            self._estimands.append(own or _applicable(estimand, value, generator, candidate))
        labels, added = parameter_index(dataset).tolist(), [(ESTIMAND, name) for name in estimands]

        def spliced(own: Any, further: Any) -> list[Any]:
            return [*own[: dataset.width], *further, *own[dataset.width :]]

        self.terms = index_of(spliced(labels, added), [*dataset.terms, *[ESTIMAND] * bool(added)])
        self._column_terms = spliced(column_terms(dataset), [(name,) for name in estimands])
        self.truth = np.array(spliced(candidate.truth, [each for _, each in estimands.values()]))
        if declared.estimator is not None:
            family = {**generator.keywords, **declared.changes}["family"]
            naming = labels + added, dataset.width, declared.estimator.terms
            self._matcher = Matcher(candidate.model, family, *naming)

    @property
    def runs_users_code(self) -> bool:
        return bool(self.declared.estimator or any(self._estimands) or self.candidate.weigh)

    def _adjust(self, block: Problem, outcome: Outcome, root: Any) -> Outcome:
        each = self.candidate
        if each.correction == "cox_snell":
            outcome = correct_block(each.model, block, outcome, root)
        elif each.correction == "firth":
            steps: Any = np.asarray(each.options.max_steps, np.int32)
            outcome, root = reduce_block(each.model, block, outcome, steps)
        outcome = without_shifted_terms(each.aliased, block, outcome)
        if not self._estimands:
            return outcome
        outcome, root = jax.device_get((outcome, root))
        with np.errstate(invalid="ignore", over="ignore"):
            covariance = None if root is None else root @ root.mT
        derived = derive(self._estimands, each.dataset, outcome, covariance)
        return with_estimands(outcome, derived, each.dataset.width)

    def _fit_ours(
        self, source: Replicates, numbers: np.ndarray, stack: Callable[[], Stack], bar: tqdm
    ) -> Outcome:
        each, pieces = self.candidate, []
        for job in source.jobs(each, numbers, stack):
            job = job._replace(adjust=self._adjust)
            job = with_own_smoothness(job, Specification(each.model, each.dataset, each.options))
            pieces.append((job.fits, run_job(each.model, each.options, job, bar)))
        places, outcome = concatenate(pieces)
        order = np.argsort(places)
        return jax.tree.map(lambda leaf: leaf[order], outcome)

    def _fit_own(
        self, estimator: Estimator, stack: Stack, responses: Sequence[str], bar: tqdm
    ) -> tuple[Outcome, np.ndarray]:
        dataset, width = self.candidate.dataset, len(self.candidate.truth)
        reports = Reports.blank(stack.fits, len(self.truth), with_covariance=any(self._estimands))
        estimator.run(stack, self._matcher, reports, bar)
        blank_shifted_terms(self.candidate, stack, responses, reports)
        outcome = reports.outcome(width, stack.size)
        if self._estimands:
            matrix = None if reports.covariance is None else reports.covariance[:, :width, :width]
            derived = derive(self._estimands, dataset, outcome, matrix, np.asarray(outcome.aliased))
            # An estimand that the estimator returns itself is taken as it is.
            own = Derived._make(each[:, width:] for each in reports[:3])
            chosen = Derived._make(map(functools.partial(np.where, own.absent), derived, own))
            outcome = with_estimands(outcome, chosen, dataset.width)
        return outcome, reports.messages

    def fit(
        self, source: Replicates, numbers: np.ndarray, stack: Callable[[], Stack], bar: tqdm
    ) -> Cell:
        """The cell of some replicates. `stack` gives their data, if those are needed."""
        if self.declared.estimator is None:
            outcome, messages = self._fit_ours(source, numbers, stack, bar), None
        else:
            outcome, messages = self._fit_own(
                self.declared.estimator, stack(), source.responses, bar
            )
        columns = self.terms, self._column_terms, self.truth
        structure = structure_of(self.candidate.dataset.groups)
        return Cell(*columns, numbers, outcome, self.fingerprint, structure, messages, source.pilot)
