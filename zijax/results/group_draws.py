"""Draws of a mixed fit's effects: for new levels, and for the fitted ones given their responses."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from zijax.frames.dataset import Dataset, response_of
from zijax.frames.deferred import linalg
from zijax.frames.groups import Grouping, structure_of
from zijax.results.determinacy import PartValues
from zijax.results.fitted import Fitted
from zijax.results.group_predictors import effect_covariance
from zijax.running.rowwise import log_prob
from zijax.terms.variances import triangular_root

_WARMUP, _THINNING = 100, 5  # Sweeps over every level.
_SHORTEST, _LONGEST = 0.1, 3.0  # Strides, in conditional SDs. Nested levels need short ones.
_FROM_PRIOR = 4  # One sweep in so many proposes fresh effects, which can reach a second mode.


def _moved(at: PartValues, groups: Sequence[Grouping], effects: np.ndarray) -> PartValues:
    """The predictors, plus the (effects, levels) of one factor."""
    at = dict(at)
    for each, own in zip(groups, effects, strict=True):
        move = own[each.codes]
        at[each.part] = at[each.part] + (move if each.values is None else move * each.values)
    return at


def _factors(fitted: Fitted, rows: Dataset) -> Iterator[tuple[list[int], np.ndarray]]:
    """Each factor's effects, and a root of their covariance."""
    root = triangular_root(effect_covariance(fitted))
    return ((own, root[np.ix_(own, own)]) for own in structure_of(rows.groups).by_factor)


def with_new_effects(fitted: Fitted, rows: Dataset, random: np.random.Generator) -> PartValues:
    """The predictors of some rows, with fresh effects for each of their levels."""
    at = fitted.predictors(replace(rows, groups=()))
    for own, root in _factors(fitted, rows):
        groups = [rows.groups[k] for k in own]
        at = _moved(at, groups, root @ random.standard_normal((len(own), len(groups[0].levels))))
    return at


class _Walk:
    """Metropolis steps for all of one factor's levels at once, in standard normal coordinates."""

    def __init__(self, fitted: Fitted, factor: int, own: list[int], root: np.ndarray) -> None:
        assert fitted.groups is not None
        groupings, varies = fitted.dataset.groups, np.diagonal(root) > 0
        self.groups, self.root = [groupings[k] for k in own], root[:, varies]
        edges = np.cumsum([len(each.levels) for each in groupings])
        modes = np.split(fitted.groups.effects, edges[:-1])
        inverse = linalg.solve_triangular(self.root[varies], np.eye(len(own))[varies], lower=True)
        self.point = inverse @ np.stack([modes[k] for k in own])
        spread = np.einsum("ab,bcl,dc->lad", inverse, fitted.groups.covariances[factor], inverse)
        values, vectors = np.linalg.eigh(spread)
        # At a flat mode the curvature says little, and the prior is the better guide.
        self.scale = vectors * np.sqrt(np.clip(values, 0, 1) / len(self.point))[:, None]

    def step(
        self,
        fitted: Fitted,
        at: PartValues,
        logs: np.ndarray,
        random: np.random.Generator,
        *,
        afresh: bool,
    ) -> tuple[PartValues, np.ndarray]:
        """The predictors and the rows' log-densities, after each level has moved or stayed."""
        rows, codes, levels = fitted.dataset, self.groups[0].codes, self.point.shape[1]
        proposal, gain = random.standard_normal(self.point.shape), np.zeros(levels)
        if not afresh:
            stride = _SHORTEST * (_LONGEST / _SHORTEST) ** random.random(levels)
            proposal = self.point + stride * np.einsum("lab,bl->al", self.scale, proposal)
            gain = (self.point**2 - proposal**2).sum(axis=0) / 2
        there = _moved(at, self.groups, self.root @ (proposal - self.point))
        found = log_prob(fitted.model, response_of(rows), there)
        with np.errstate(invalid="ignore"):
            gain += np.bincount(codes, rows.row_weights * (found - logs), levels)
        taken = gain > -random.standard_exponential(levels)
        self.point, taken = np.where(taken, proposal, self.point), taken[codes]
        return {k: np.where(taken, there[k], at[k]) for k in at}, np.where(taken, found, logs)


def with_drawn_effects(fitted: Fitted, random: np.random.Generator) -> Iterator[PartValues]:
    """The fitted rows' predictors, at successive draws of the effects given the responses.

    Responses and such a draw have the same joint law as responses and the true effects
    (Waagepetersen, 2006). The modes, by contrast, follow each level's noise.
    """
    at = fitted.predictors()
    logs = log_prob(fitted.model, response_of(fitted.dataset), at)
    factors = enumerate(_factors(fitted, fitted.dataset))
    walks = [_Walk(fitted, factor, own, root) for factor, (own, root) in factors if root.any()]
    sweep = 0
    while sweep := sweep + 1:
        for walk in walks:
            at, logs = walk.step(fitted, at, logs, random, afresh=not sweep % _FROM_PRIOR)
        if sweep >= _WARMUP and not sweep % _THINNING:
            yield at
