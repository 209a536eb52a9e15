"""Whether two fits can be compared, and whether one model is a special case of the other."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.families import Tweedie
from zijax.families.base import role_of
from zijax.frames.dataset import response_of
from zijax.inference.group_nesting import AddedGroups, added_groups
from zijax.inference.restrictions import Restriction, Span, confine, orthonormal_design
from zijax.models.base import Model
from zijax.models.continuous.ends import EndsInflated
from zijax.models.limited import MAX, MIN, unlimited
from zijax.models.pseudo import require_likelihood
from zijax.models.several_values import ValueInflated
from zijax.results.fitted import Fitted
from zijax.running.point_masses import masses_at
from zijax.running.rowwise import log_prob

_INFINITE = 40.0
_PROBES = 64
_ADVICE = "Fit both to one frame, after dropping the rows in which either has a missing value."

Embedding = dict[str, str | float]
"""For each part of the larger model, the smaller one's part or the constant that it equals."""


def _values_with_mass(fitted: Fitted, y: np.ndarray) -> set[float]:
    """The responses to which a model that has a density gives a probability."""
    return set(y[masses_at(fitted.model, y, fitted.predictors()) != 0])


def require_same_rows(first: Fitted, second: Fitted) -> None:
    """Refuse fits whose likelihoods are not of the same observations."""
    for each in (first, second):
        require_likelihood(each.model, "A comparison of likelihoods")
    a, b = first.dataset, second.dataset
    if len(a.index) != len(b.index):
        raise InputError(
            f"The fits use different rows: {len(a.index):,} and {len(b.index):,} of them. {_ADVICE}"
        )
    if a.source_index.equals(b.source_index):
        same = np.array_equal(a.kept, b.kept)
    else:
        # Arrays, and a frame whose index was reset, have no labels of their own to compare.
        unlabelled = any(each.index.equals(pd.RangeIndex(len(a.index))) for each in (a, b))
        same = unlabelled or a.index.equals(b.index)
    if not same:
        raise InputError(f"The fits use different rows, though equally many. {_ADVICE}")
    y = response_of(a)
    if not np.array_equal(y, response_of(b)):
        raise InputError("The fits have different responses, or use different rows.")
    if not np.array_equal(a.censoring, b.censoring):
        raise InputError("The fits differ in which responses are censored, and so in their data.")
    if not np.array_equal(a.row_weights, b.row_weights):
        raise InputError("The fits have different weights, and so count different rows.")
    discrete = first.model.discrete
    if discrete != second.model.discrete or not (
        discrete or _values_with_mass(first, y) == _values_with_mass(second, y)
    ):
        raise InputError(
            f"Of the models {first.model.name!r} and {second.model.name!r}, one gives some "
            "responses a probability and the other a density. Their likelihoods are not comparable."
        )


def _inflated_values(model: Model) -> dict[str, set[int | str]]:
    """The values that each part inflates."""
    if isinstance(model, ValueInflated):
        return {group.part: set(group.members) for group in model.groups}
    if isinstance(model, EndsInflated):
        return {part: {end} for part, end in model.ends}
    return {"zero": {0}} if "zero" in model.parts else {}


def _shared_parts(large: Model, small: Model) -> Embedding:
    """The parts that are the same in both: by the values that they inflate, or else by name."""
    ours, theirs = _inflated_values(large), _inflated_values(small)
    shared: Embedding = {k: k for k in large.parts if k in small.parts and k not in ours}
    return shared | {a: b for a in ours for b in theirs if ours[a] <= theirs[b]}


def _embeddings(large: Fitted, small: Fitted) -> Iterator[Embedding]:
    """Every plausible way to see the small model in the large one, those with limits last."""
    shared = _shared_parts(unlimited(large.model), unlimited(small.model))
    extra = [part for part in large.model.parts if part not in shared]
    renamed = [part for part in small.model.parts if part not in shared.values()]
    fixed = getattr(getattr(small.model, "inflation", None), "fixed", ())
    if isinstance(family := getattr(small.model, "family", None), Tweedie):
        fixed = (*fixed, family._fixed_predictor)
    constants = dict.fromkeys([0.0, -1.0, 1.0, *(each for each in fixed if each is not None)])
    choices = [*renamed, *constants, -_INFINITE, _INFINITE]
    # With many parts, those of one role move together.
    key = (lambda part: part) if len(extra) <= 3 else role_of
    keys = list(dict.fromkeys(map(key, extra)))
    options = itertools.product(choices, repeat=len(keys))
    for values in sorted(options, key=lambda each: sum(v in (-_INFINITE, _INFINITE) for v in each)):
        if all(part in values for part in renamed):
            yield shared | {part: values[keys.index(key(part))] for part in extra}


def _find_embedding(large: Fitted, small: Fitted) -> Embedding | None:
    """The embedding under which the two densities agree at arbitrary predictors, if any."""
    candidates = list(_embeddings(large, small))
    if not candidates or large.model.needs_trials != small.model.needs_trials:
        return None
    rng = np.random.default_rng(0)
    rows = rng.integers(len(small.dataset.index), size=_PROBES)
    y = response_of(small.dataset)[rows]
    y[:8] = 0
    at = {part: rng.uniform(0.1, 1.2, _PROBES) for part in small.model.parts}
    known = {} if small.dataset.trials is None else {"trials": small.dataset.trials[rows]}
    wanted = log_prob(unlimited(small.model), y, at | known)
    for embedding in candidates:
        mapped = {
            k: at[v] if isinstance(v, str) else np.full(_PROBES, v) for k, v in embedding.items()
        }
        found = log_prob(unlimited(large.model), y, mapped | known)
        if np.allclose(found, wanted, rtol=1e-8, atol=1e-8, equal_nan=True):
            return embedding
    return None


class Nesting(NamedTuple):
    """What turns one fit's model into another's."""

    restriction: Restriction
    groups: AddedGroups

    @property
    def df(self) -> int:
        return self.restriction.df + self.groups.parameters


def nest(large: Fitted, small: Fitted) -> Nesting | str:
    """How one fit's model is a special case of the other's, or the reason why it is not."""
    embedding = _find_embedding(large, small)
    ours, theirs = (
        [np.asarray(k) for k in (rows.trials, rows.offsets.get(MIN), rows.offsets.get(MAX))]
        for rows in (large.dataset, small.dataset)
    )
    if embedding is None or not all(map(np.array_equal, ours, theirs)):
        return f"{small.model.name!r} is not a special case of {large.model.name!r}"
    limits = tuple(part for part, value in embedding.items() if value in (-_INFINITE, _INFINITE))

    def span(part: str, source: str | float) -> Span:
        if isinstance(source, str):
            offset = small.dataset.offsets.get(source, 0.0)
            return Span(offset, orthonormal_design(small, source), source)
        # No offset keeps a predictor from infinity.
        return Span(source + large.dataset.offsets.get(part, 0.0) if part in limits else source)

    spans = {part: span(part, source) for part, source in embedding.items()}
    restriction = confine(large, spans, f"the smaller model ({small.model.name}) holds")
    if isinstance(restriction, str):
        terms = "terms and offset" if restriction in large.dataset.offsets else "terms"
        return f"the larger one's {terms} for {restriction!r} cannot reproduce the smaller one's"
    groups = added_groups(large, small, embedding)
    return (
        groups if isinstance(groups, str) else Nesting(replace(restriction, limits=limits), groups)
    )
