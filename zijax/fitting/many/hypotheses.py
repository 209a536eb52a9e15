"""Likelihood-ratio tests in every fit of a batch, and false-discovery rates."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from zijax.engine.batch import Outcome
from zijax.engine.problem import Problem
from zijax.engine.status import Status, reached_maximum
from zijax.errors import InputError, require_choice
from zijax.results.hypotheses import LinearHypothesis
from zijax.running.batches import Job
from zijax.terms.rows import split_coefficients

ADJUSTMENTS = ("bh", "by")
_SLACK = 5e-6  # How far a log-likelihood may be off through rounding and stopping alone.


class Ratios(NamedTuple):
    """A likelihood-ratio test in each fit. It is NaN where there is none."""

    statistic: np.ndarray
    df: np.ndarray
    p_value: np.ndarray
    failed: np.ndarray
    """The full fit was usable, but the reduced one was cut short or beat it."""


def zeroed_by(hypothesis: LinearHypothesis) -> np.ndarray:
    """Flags for the coefficients that a hypothesis sets to zero. It may say nothing else."""
    chosen = np.asarray(hypothesis.matrix.any(axis=0))
    # The rank decides, since "a = b = 0" has a row that names both.
    involved = hypothesis.matrix[:, chosen]
    rank = np.linalg.matrix_rank(involved / np.abs(involved).max(axis=0))
    if hypothesis.values.any() or rank < chosen.sum():
        raise InputError(
            f"A batch can test only that coefficients are zero, and not {hypothesis.label}. Write "
            "the model so that this is one coefficient, or test many[label] on its own."
        )
    return chosen


def refuse_variances(chosen: np.ndarray, index: pd.MultiIndex, width: int) -> None:
    """Refuse a test of the parameters that follow the `width` coefficients."""
    for part, term in index[width:][chosen[width:]]:
        raise InputError(
            f"A batch tests only coefficients, and {part}:{term} belongs to a group term, whose "
            "test has no χ² reference. Fit the batch without that term too, and compare the two "
            "fits of each label with zijax.inference.lr_test."
        )


def has_estimates(full: Outcome, chosen: np.ndarray) -> np.ndarray:
    """The usable fits in which some of the chosen coefficients are not aliased."""
    return reached_maximum(full.status) & ~np.asarray(full.aliased)[:, chosen].all(axis=1)


def refuse_if_aliased(full: Outcome, chosen: np.ndarray, index: pd.MultiIndex) -> None:
    """Refuse a test that every usable fit would refuse alone."""
    if reached_maximum(full.status).any() and not has_estimates(full, chosen).any():
        part, term = index[chosen][0]
        raise InputError(f"The term {part}:{term} is aliased in every fit, and so has no estimate.")


def without_terms(job: Job, widths: dict[str, int], chosen: np.ndarray, full: Outcome) -> Job:
    """The job with some columns set to zero. They are then aliased, and no shape changes.

    A column that was aliased goes too, or it could take the place of one that is tested.
    """
    tested, aliased = split_coefficients(chosen, widths), np.asarray(full.aliased)
    usable, kept = job.fits[reached_maximum(full.status)[job.fits]], {}
    for part, flags in split_coefficients(~(chosen | aliased), widths).items():
        if tested[part].any():
            # A design stays shared unless the fits differ in what is aliased.
            patterns = np.unique(flags[usable if len(usable) else job.fits[:1]], axis=0)
            kept[part] = patterns[0] if len(patterns) == 1 else flags

    def load(fits: np.ndarray) -> Problem:
        block = job.load(fits)
        designs = {
            part: block.designs[part] * (flags if flags.ndim == 1 else flags[fits, None])
            for part, flags in kept.items()
        }
        return dataclasses.replace(block, designs=block.designs | designs)

    return job._replace(load=load, example=load(job.fits[:1]))


def _slack(outcome: Outcome) -> np.ndarray | float:
    """How far each log-likelihood may be off. Two mixed fits can end with different rules."""
    if outcome.groups is None:
        return _SLACK
    # The next rule shows most of the error, and not all.
    return _SLACK + 2 * np.abs(np.nan_to_num(outcome.groups.accuracy.value))


def likelihood_ratios(full: Outcome, reduced: Outcome) -> Ratios:
    """Compare each fit with its reduced one. A supremum on a boundary serves as a maximum."""
    gain, df = np.asarray(full.llf - reduced.llf), np.asarray(full.n_params - reduced.n_params)
    # A boundary fit counts its flat terms and an unidentified one does not, so count columns.
    mixed = (full.status == Status.BOUNDARY.code) & (reduced.status == Status.UNIDENTIFIED.code)
    mixed |= (full.status == Status.UNIDENTIFIED.code) & (reduced.status == Status.BOUNDARY.code)
    df = np.where(mixed, reduced.aliased.sum(axis=1) - full.aliased.sum(axis=1), df)
    usable = reached_maximum(full.status)
    failed = usable & (~reached_maximum(reduced.status) | (gain < -_slack(full) - _slack(reduced)))
    statistic = np.where(usable & ~failed & (df > 0), 2 * np.maximum(gain, 0), np.nan)
    return Ratios(statistic, df, special.chdtrc(np.where(df > 0, df, 1), statistic), failed)


def untested(
    full: Outcome, sets: Sequence[np.ndarray], ratios: Sequence[Ratios]
) -> dict[str, np.ndarray]:
    """For each cause of a NaN test, the usable fits in which it holds for any set of terms."""
    estimated = np.array([has_estimates(full, chosen) for chosen in sets])
    failed = estimated & np.array([each.failed for each in ratios])
    missing = np.isnan([each.statistic for each in ratios])
    causes = {
        "the tested terms are aliased, and so have no estimate.": reached_maximum(full.status)
        & ~estimated,
        "the reduced fit failed, or found a higher maximum than the full one. Fit again with more "
        "starts= or max_steps=.": failed,
        "the data do not determine the tested terms, which leaves no degree of freedom.": (
            estimated & missing & ~failed
        ),
    }
    return {cause: np.asarray(flags.any(axis=0)) for cause, flags in causes.items()}


def false_discovery(p_values: np.ndarray, method: str) -> np.ndarray:
    """Adjust each column of p-values over the fits that have one."""
    from scipy.stats import false_discovery_control

    require_choice(method, ADJUSTMENTS, "adjust")
    adjusted = np.full(p_values.shape, np.nan)
    for target, column in zip(adjusted.T, p_values.T, strict=True):
        if (known := ~np.isnan(column)).any():
            target[known] = false_discovery_control(column[known], method=method)
    return adjusted
