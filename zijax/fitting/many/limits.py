"""Fits of a batch whose limits hide a part in every row, which a single fit would refuse."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from zijax.engine.problem import Problem
from zijax.frames.censoring import hidden_parts, require_recordable
from zijax.models.base import Model
from zijax.models.limited import limits_in
from zijax.running.batches import Job
from zijax.running.specification import Specification


def _spoiled(model: Model, load: Callable[[np.ndarray], Problem], fits: np.ndarray) -> Problem:
    block: Any = load(fits)
    for rows in hidden_parts(model, limits_in(block.offsets)).values():
        hidden = (rows | (block.weights == 0)).all(axis=-1)
        block.y[np.broadcast_to(hidden, len(fits))] = np.nan
    return block


def recordable_jobs(specification: Specification, jobs: list[Job]) -> list[Job]:
    """The jobs, in which such fits are invalid. Raise if the shared limits make them all so."""
    model = specification.model
    require_recordable(model, limits_in(specification.dataset.offsets))
    return [job._replace(load=functools.partial(_spoiled, model, job.load)) for job in jobs]
