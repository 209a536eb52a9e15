"""What a summary says of a fit's group terms."""

from collections.abc import Sequence

import numpy as np

from zijax.engine.mixed.quadrature import has_quadrature
from zijax.engine.status import Status, reached_maximum
from zijax.frames.groups import Grouping, structure_of, variance_terms
from zijax.results.fitted import Fitted, groupings_of


def group_facts(fitted: Fitted) -> dict[str, str]:
    """The factors' sizes, and how their effects were integrated out."""
    if fitted.groups is None:
        return {}
    groupings, (nodes, value, _) = groupings_of(fitted.dataset), fitted.groups.accuracy
    factors = (groupings[own[0]] for own in structure_of(groupings).by_factor)
    method = "Laplace"
    if nodes > 1:
        method = f"adaptive Gauss–Hermite, {' × '.join([str(nodes)] * len(groupings))} nodes"
    if not np.isnan(value):
        method += f"; estimated error in the log-likelihood {abs(value):.3f}"
    sizes = ", ".join(f"{len(each.levels):,} of {each.name}" for each in factors)
    return {"Groups": sizes, "Integration": method}


def at_limit(fitted: Fitted) -> np.ndarray:
    """Flags for the variance parameters that are at an end of their range, or are not defined."""
    flags = np.zeros(len(fitted.coefficients), bool)
    if fitted.groups is not None:
        structure, width = structure_of(groupings_of(fitted.dataset)), fitted.dataset.width
        deviations, correlations = np.split(fitted.coefficients[width:], [structure.size])
        undefined = np.array([not deviations[list(pair)].all() for pair in structure.pairs], bool)
        flags[width:] = np.concatenate([deviations == 0, undefined | (np.abs(correlations) == 1)])
    return flags


def _singular_block(
    groupings: Sequence[Grouping], block: list[int], values: np.ndarray, limits: np.ndarray
) -> str:
    """What is wrong with one covariance matrix."""
    structure = structure_of(groupings)
    names = [f"{part}: {term}" for part, term in variance_terms(groupings)]
    pairs = [k for k, (a, _) in enumerate(structure.pairs, structure.size) if a in block]
    if ends := [k for k in (*block, *pairs) if limits[k] and (k in block or values[k])]:
        return ", ".join(f"{names[k]} is {values[k]:g}" for k in ends)
    return f"of the effects behind {', '.join(names[k] for k in block)}, one is a sum of the others"


def singular_notes(fitted: Fitted) -> list[str]:
    """A note that names each variance of 0 and each correlation of ±1."""
    if fitted.groups is None or not (
        fitted.groups.singular.any() and reached_maximum(fitted.status)
    ):
        return []
    groupings, own = groupings_of(fitted.dataset), slice(fitted.dataset.width, None)
    blocks = [b for b in structure_of(groupings).by_block if fitted.groups.singular[b].any()]
    values, limits = fitted.coefficients[own], at_limit(fitted)[own]
    faults = "; ".join(_singular_block(groupings, block, values, limits) for block in blocks)
    return [
        f"The best fit has a singular covariance of group effects (status: {fitted.status}): "
        f"{faults}. A parameter at its limit has no standard error. The other estimates stand, and "
        "their standard errors take that limit as known. The data support fewer group terms: drop "
        "one, or use || for uncorrelated effects."
    ]


def unfinished_note(fitted: Fitted) -> str | None:
    """Why a mixed fit stopped short, where its integration is the likely cause."""
    if fitted.groups is None or fitted.status != Status.MAX_STEPS:
        return None
    accuracy = fitted.groups.accuracy
    if accuracy.nodes > 1 and accuracy.matters:
        return (
            f"The quadrature had not settled at {accuracy.nodes} nodes (status: max_steps), so "
            "these are not estimates and have no standard errors. The usual cause is a standard "
            "deviation that runs away, when each group has only zeros or none. Drop that group "
            "term, or use fit_bayes."
        )
    if accuracy.nodes > 1 or fitted.trail.steps >= fitted.options.max_steps:
        return None
    can_integrate = has_quadrature(structure_of(groupings_of(fitted.dataset)))
    remedy = 'Use quadrature="auto"' if can_integrate else 'Use fit_bayes or inflation="hurdle"'
    return (
        "The solver stopped short of a maximum (status: max_steps), so these are not estimates and "
        "have no standard errors. Laplace's approximation jumps or has no bound where a group's "
        f"effect has a flat top or two modes, as a mixture's group of zeros can. {remedy}."
    )


def accuracy_notes(fitted: Fitted) -> list[str]:
    """A note if the error of integration could change a conclusion."""
    if fitted.groups is None or not reached_maximum(fitted.status):
        return []
    accuracy = fitted.groups.accuracy
    size = (
        f"the log-likelihood by about {accuracy.value:+.1f}, and the estimates by up to "
        f"{accuracy.estimates:.2f} standard errors"
    )
    if accuracy.poor_laplace:
        return [
            f"Laplace's approximation is poor here: better integration would move {size}. Groups "
            "with few non-zero responses are the usual cause. Use fit_bayes, or one grouping "
            "factor with at most three effects, which is integrated accurately."
        ]
    if accuracy.unsettled:
        return [
            f"The quadrature had not quite settled at {accuracy.nodes} nodes: more move {size}."
        ]
    return []
