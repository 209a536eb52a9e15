"""Fits of a batch that each choose their own smoothness, and so take the single fit's path."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from zijax.engine.batch import GroupOutcome, Outcome, SmoothOutcome
from zijax.engine.mixed.search import Accuracy
from zijax.engine.problem import Problem
from zijax.engine.status import Status, reached_maximum
from zijax.errors import InputError
from zijax.frames.dataset import Dataset
from zijax.frames.group_terms import check_groupings
from zijax.results.fitted import parameter_index
from zijax.results.smooth_freedom import coefficient_freedom
from zijax.results.smooth_tests import TEST_COLUMNS, smooth_rows
from zijax.results.smoothing import Smoothed, fit_smoothed
from zijax.running.batches import Job
from zijax.running.smooth_penalties import curves_of, is_smoothed, roughness_of
from zijax.running.specification import Specification


def _dataset_of(like: Dataset, block: Problem) -> Dataset:
    """The rows of a block of one fit, without its padding."""

    def own(values: Any, dimensions: int = 1) -> np.ndarray:
        return np.asarray(values[0] if values.ndim > dimensions else values)

    rows = np.flatnonzero(own(block.weights))
    groups = []
    for grouping, term in zip(like.groups, block.groups, strict=True):
        levels, codes = np.unique(own(term.codes)[rows], return_inverse=True)
        values = None if term.values is None else own(term.values)[rows]
        groups.append(replace(grouping, levels=pd.Index(levels), codes=codes, values=values))
    return Dataset(
        y=np.asarray(block.y[0], float)[rows],
        designs={part: own(block.designs[part], 2)[rows] for part in like.terms},
        terms=like.terms,
        offsets={part: own(each)[rows] for part, each in block.offsets.items()},
        weights=own(block.weights)[rows],
        trials=None if block.trials is None else own(block.trials)[rows],
        responses=("y",) * block.y[0, 0].size,
        source_index=pd.RangeIndex(len(rows)),
        kept=np.ones(len(rows), bool),
        recipe=like.recipe,
        groups=tuple(groups),
    )


def _attempt(specification: Specification) -> Smoothed | None:
    """The fit, unless its data are invalid. The batch's own checks then say why."""
    model, dataset = specification.model, specification.dataset
    fewest = specification.options.fewest_rows(model, dataset.width)
    is_sound = dataset.size and (dataset.row_weights > 0).all() and np.isfinite(dataset.nobs)
    if not is_sound or max(dataset.size, dataset.nobs) < fewest:
        return None
    try:
        check_groupings(dataset.groups)
        roughness = roughness_of(dataset)
        return roughness and fit_smoothed(specification, roughness)
    except InputError:
        return None


def _invalid(like: Dataset) -> Outcome:
    roughness, unknown = roughness_of(like), np.full(len(parameter_index(like)), np.nan)
    assert roughness is not None
    tests = np.full((len(curves_of(like)), len(TEST_COLUMNS)), np.nan)
    fields: Any = unknown, unknown, np.nan, Status.INVALID.code, 0, 0.0, unknown > 0, np.nan
    groups: Any = Accuracy._make((1, np.nan, np.nan)), False, False
    return Outcome(
        *fields,
        groups=GroupOutcome(*groups) if like.groups else None,
        smooths=SmoothOutcome(np.nan * roughness.first_guess, unknown, tests),
    )


def _outcome_of(smoothed: Smoothed) -> Outcome:
    fitted, aliased, groups = smoothed.fitted, smoothed.fitted.scaling.aliased, None
    if (own := fitted.groups) is not None:
        flags: Any = own.singular.any() and reached_maximum(fitted.status), fitted.has_null_space
        groups = GroupOutcome(own.accuracy, *flags)
    fields: Any = (
        *(np.where(aliased, np.nan, fitted.coefficients), fitted.covariance.errors, fitted.llf),
        *(fitted.status.code, fitted.trail.steps, fitted.nobs, aliased, fitted.n_params),
    )
    own = SmoothOutcome(smoothed.log_smoothing, coefficient_freedom(fitted), smooth_rows(fitted))
    return Outcome(*fields, groups=groups, smooths=own)


def _fit_one(specification: Specification, invalid: Outcome, block: Problem) -> Outcome:
    dataset = _dataset_of(specification.dataset, block)
    smoothed = _attempt(replace(specification, dataset=dataset))
    if smoothed is None or smoothed.fitted.status == Status.INVALID:
        started = 0 if smoothed is None else smoothed.fitted.trail.steps
        outcome = invalid._replace(nobs=dataset.nobs, steps=started)
    else:
        outcome = _outcome_of(smoothed)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], outcome)


def with_own_smoothness(job: Job, specification: Specification) -> Job:
    """The job as it must run if its model has a smooth or a learned type."""
    if not is_smoothed(specification.dataset):
        return job
    invalid = _invalid(specification.dataset)
    return job._replace(fit_one=functools.partial(_fit_one, specification, invalid))
