"""Whether one fit's group terms are among another's, and whether their likelihoods compare."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from zijax.engine.tolerances import SAME_VALUE
from zijax.frames.groups import Grouping, structure_of, variance_terms
from zijax.results.fitted import Fitted

_HARMLESS = 0.05  # An error in a log-likelihood that moves a p-value of 0.05 by under 0.004.


class AddedGroups(NamedTuple):
    """The variance parameters that only the larger of two models has."""

    names: tuple[str, ...]
    effects: int
    """How many are standard deviations, which the smaller model puts on their boundary."""

    @property
    def parameters(self) -> int:
        return len(self.names)


def _is_same_effect(ours: Grouping, theirs: Grouping) -> bool:
    """Whether two effects split the rows alike and multiply the same values, under any names."""
    if (count := len(ours.levels)) != len(theirs.levels):
        return False
    if len(np.unique(ours.codes.astype(np.int64) * count + theirs.codes)) > count:
        return False
    a, b = (np.asarray(1.0 if each.values is None else each.values) for each in (ours, theirs))
    return bool(np.allclose(a, b, rtol=1e-10, atol=0))


def added_groups(
    large: Fitted, small: Fitted, embedding: Mapping[str, str | float]
) -> AddedGroups | str:
    """What the larger fit adds, or the reason why it lacks something of the smaller one's.

    `embedding` has, for each of the larger model's parts, the smaller one's part that it equals.
    """
    ours, places = large.dataset.groups, []
    for each in small.dataset.groups:
        parts = [part for part, source in embedding.items() if source == each.part]
        same = (k for k, g in enumerate(ours) if [g.part] == parts and _is_same_effect(g, each))
        if (place := next((k for k in same if k not in places), None)) is None:
            return f"the larger one lacks {each.part}:sd({each.label})"
        places.append(place)
    pairs, shared = structure_of(ours).pairs, set(places)
    for number, (a, b) in enumerate(structure_of(small.dataset.groups).pairs, len(places)):
        if (pair := (min(places[a], places[b]), max(places[a], places[b]))) not in pairs:
            return "the larger one lacks {}:{}".format(
                *variance_terms(small.dataset.groups)[number]
            )
        shared.add(len(ours) + pairs.index(pair))
    names = (f"{a}:{b}" for k, (a, b) in enumerate(variance_terms(ours)) if k not in shared)
    return AddedGroups(tuple(names), len(ours) - len(places))


def integration_doubt(fits: Sequence[Fitted]) -> str | None:
    """Why some log-likelihoods do not compare, if only some of them carry Laplace's error."""
    accuracies = [each.groups.accuracy for each in fits if each.groups is not None]
    errors = [abs(each.value) for each in accuracies if each.nodes == 1]
    if len(errors) == len(accuracies) or all(error <= _HARMLESS for error in errors):
        return None
    size = "unknown" if np.isnan(errors).any() else f"about {max(errors):.2g}"
    return (
        "These log-likelihoods are not comparable: Laplace's approximation, whose error is "
        f"{size}, gave some, and quadrature the rest. Fit them all with quadrature=1, or all with "
        "quadrature where their group terms allow it."
    )


def integration_slack(*fits: Fitted) -> float:
    """How far different rules alone could set some fits' log-likelihoods apart."""
    accuracies = [each.groups.accuracy for each in fits if each.groups is not None]
    if len({each.nodes for each in accuracies}) < 2:
        return 0.0
    return sum(float(np.fmax(abs(each.value), SAME_VALUE)) for each in accuracies)
