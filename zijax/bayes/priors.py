"""Priors on the coefficients as the user wrote them, and on the groups' standard deviations."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions.transforms import biject_to

from zijax.engine.arguments import by_part
from zijax.errors import InputError, suggest
from zijax.families.base import role_of
from zijax.frames import Dataset
from zijax.frames.groups import Grouping
from zijax.running.packing import dataset_spreads, scale_spreads
from zijax.terms.rows import split_coefficients
from zijax.terms.scaling import Scaling, column_penalties, join_scalings

_GROUP_SCALE = 2.5
_SCALES = {"dispersion": 5.0, "tau": 2.0}


def default_scale(part: str) -> float:
    """The standard deviation of the default normal prior on a part's coefficients."""
    return _SCALES.get(role_of(part), 10.0)


class Prior(eqx.Module):
    """Independent priors on the parameters: the coefficients, then the groups' deviations.

    Samplers move on the real line, and `constrain` maps that to each prior's support. Normal
    priors are two arrays, so that changing them compiles nothing.
    """

    loc: Float[Array, " g"]
    precision: Float[Array, " g"]
    """Zero where the prior is one of `others`."""
    others: tuple[tuple[Array, dist.Distribution], ...]

    def constrain(self, free: Float[Array, " g"]) -> tuple[Array, Array]:
        """The parameters, and each one's log prior density on the real line, less a constant."""
        values, density = free, -0.5 * self.precision * (free - self.loc) ** 2
        for places, law in self.others:
            transform = biject_to(law.support)
            inside = transform(free[places])
            jacobian = transform.log_abs_det_jacobian(free[places], inside)
            values = values.at[places].set(inside)
            density = density.at[places].set(law.log_prob(inside) + jacobian)
        return values, density

    def unconstrain(self, values: Float[Array, " g"]) -> Float[Array, " g"]:
        """The inverse of `constrain`, with a point well inside for a value outside the support."""
        for places, law in self.others:
            free = jnp.asarray(biject_to(law.support).inv(values[places]))
            usable = jnp.isfinite(free) & law.support(values[places])  # pyright: ignore[reportOptionalCall]
            values = values.at[places].set(jnp.where(usable, free, 0))
        return values


class ChosenPriors(NamedTuple):
    """The priors, and the scale of each that was left to the default; NaN for the rest."""

    prior: Prior
    default_scales: np.ndarray
    scaling: Scaling
    """A column is aliased here if only a default prior tells it from the earlier ones."""


def parameter_terms(dataset: Dataset, groupings: Sequence[Grouping]) -> list[tuple[str, str]]:
    """(part, term) for every parameter, in the order of `Prior`."""
    coefficients = [(part, term) for part, terms in dataset.terms.items() for term in terms]
    return coefficients + [(each.part, f"sd({each.name})") for each in groupings]


def _checked(law: Any, where: str, count: int, *, positive: bool = False) -> dist.Distribution:
    if not isinstance(law, dist.Distribution):
        raise InputError(
            f"The prior for {where} must be a NumPyro distribution, such as "
            f"numpyro.distributions.Normal(0, 1), not {law!r}."
        )
    if law.event_shape or law.batch_shape not in ((), (1,), (count,)):
        raise InputError(
            f"The prior for {where} has batch shape {law.batch_shape} and event shape "
            f"{law.event_shape}. It must be one scalar distribution, or a batch of {count}."
        )
    if law.is_discrete:
        raise InputError(f"The prior for {where} must be continuous, not {type(law).__name__}.")
    if positive and np.any(biject_to(law.support)(np.float64(-30)) < 0):
        raise InputError(f"The prior for {where} must be positive, as HalfNormal is.")

    def widened(leaf: Any) -> Any:
        # Numbers become arrays, which jit traces: new values then need no compilation.
        return np.asarray(leaf, np.float64) if eqx.is_array_like(leaf) else leaf

    return jax.tree.map(widened, law)


def _assignments(
    priors: Any, dataset: Dataset, terms: list[tuple[str, str]]
) -> list[tuple[list[int], dist.Distribution]]:
    """The places of the parameters that each of the user's priors covers."""
    width = dataset.width
    if isinstance(priors, dist.Distribution):
        priors = dict.fromkeys(dataset.terms, priors)
    if not isinstance(priors, Mapping):
        raise InputError(
            'priors= takes a NumPyro distribution or a dict by part, such as {"zero": Normal(0, '
            f"2)}}, not {type(priors).__name__}."
        )
    found = []
    given = {key: value for key, value in priors.items() if key != "sd" or len(terms) == width}
    for part, choice in by_part(given, list(dataset.terms), "priors=").items():
        own = {term: place for place, (owner, term) in enumerate(terms) if owner == part}
        if not isinstance(choice, Mapping):
            places = [place for place in own.values() if place < width]
            found.append((places, _checked(choice, repr(part), len(places))))
            continue
        for term, law in choice.items():
            if term not in own:
                raise InputError(f"priors= names {term!r} in {part!r}. {suggest(term, own)}")
            law = _checked(law, f"{term!r} in {part!r}", 1, positive=own[term] >= width)
            found.append(([own[term]], law))
    taken = {place for places, _ in found for place in places}
    if "sd" in priors:
        places = [place for place in range(width, len(terms)) if place not in taken]
        found.append((places, _checked(priors["sd"], "'sd'", len(places), positive=True)))
    return [(places, law) for places, law in found if places]


def choose_priors(priors: Any, penalty: Mapping[str, np.ndarray], dataset: Dataset) -> ChosenPriors:
    """The user's priors, then N(0, 1/λ) for the other terms that have a penalty, then defaults."""
    groupings, spreads = dataset.groups, dataset_spreads(dataset)
    terms = parameter_terms(dataset, groupings)
    width = len(terms) - len(groupings)
    scales = np.array([default_scale(part) for part, _ in terms])
    scales[width:] = _GROUP_SCALE
    ridge = [column_penalties(each, penalty[part]) for part, each in spreads.items()]
    ridge = np.concatenate([*ridge, np.zeros(len(groupings))])
    loc, precision = np.zeros(len(terms)), np.where(ridge > 0, ridge, scales**-2)
    scales[ridge > 0] = np.nan

    assignments = _assignments({} if priors is None else priors, dataset, terms)
    for places, _ in assignments:
        scales[places] = np.nan
    if left := [place for place in range(width, len(terms)) if np.isfinite(scales[place])]:
        half_t = dist.FoldedDistribution(dist.StudentT(3.0, 0.0, _GROUP_SCALE))
        assignments.append((left, _checked(half_t, "'sd'", 1)))
    others = []
    for places, law in assignments:
        if type(law) is dist.Normal:
            loc[places], precision[places] = law.loc, np.asarray(law.scale) ** -2
        else:
            precision[places] = 0
            others.append((np.array(places), law))
    chosen = split_coefficients(np.isnan(scales) * dataset.nobs, dataset.widths)
    scaling = join_scalings(list(scale_spreads(spreads, chosen).values()))
    return ChosenPriors(Prior(loc, precision, tuple(others)), scales, scaling)  # pyright: ignore[reportArgumentType]
