"""Priors on the coefficients as the user wrote them, and on the variance parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions.transforms import biject_to

from zijax.bayes.correlations import lkj_partials
from zijax.bayes.smooth_priors import SmoothPrior, smooth_prior, smoothing_terms
from zijax.engine.arguments import by_part
from zijax.errors import InputError, first_few, suggest
from zijax.families.base import role_of
from zijax.frames import Dataset
from zijax.frames.groups import Grouping, structure_of, variance_terms
from zijax.inflation.learned import spline_parts
from zijax.running.packing import dataset_spreads, scale_spreads
from zijax.running.programs import plainly_compiled
from zijax.terms.rows import split_coefficients
from zijax.terms.scaling import Scaling, column_penalties, join_scalings
from zijax.terms.spreads import design_spread, deviations, is_intercept
from zijax.terms.structure import Structure

_GROUP_SCALE, _CONCENTRATION = 2.5, 2.0
_SCALES = {"dispersion": 5.0, "tau": 2.0}


def default_scale(part: str) -> float:
    """The standard deviation of the default normal prior on a part's coefficients."""
    return _SCALES.get(role_of(part), 10.0)


class Prior(eqx.Module):
    """Independent priors on the coefficients, the groups' deviations and partial correlations.

    Any smooths' deviations come last. The coefficients that those govern are flat here.

    Samplers move on the real line, and `constrain` maps that to each prior's support. Normal
    priors are two arrays, so that changing them compiles nothing.
    """

    loc: Float[Array, " g"]
    precision: Float[Array, " g"]
    """Zero where the prior is one of `others`."""
    others: tuple[tuple[Array, dist.Distribution], ...]
    smooths: SmoothPrior | None = None

    @property
    def smoothing(self) -> slice:
        """The places of the smooths' deviations."""
        count = 0 if self.smooths is None else len(self.smooths.shapes)
        return slice(len(self.loc) - count, len(self.loc))

    def given_smoothness(self, sigma: Float[np.ndarray, " m"]) -> "Prior":
        """The prior with the smooths' deviations held fixed."""
        if self.smooths is None:
            return self
        precision = np.array(self.precision)
        precision[self.smooths.columns] = self.smooths.precision(sigma)
        return replace(self, precision=precision)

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


@plainly_compiled
def _constrain_twice_differentiated(prior: Prior, free: Any) -> tuple:
    ones = (jnp.ones_like(free),)
    (values, first), (_, second) = jax.jvp(
        lambda x: jax.jvp(prior.constrain, (x,), ones), (free,), ones
    )
    return values, first, second


def prior_terms(prior: Prior, free: np.ndarray, places: slice) -> tuple:
    """`constrain` at some places, and its first and second derivatives, which are elementwise."""
    whole = np.zeros(len(prior.loc))
    whole[places] = free
    found = _constrain_twice_differentiated(prior, whole)
    return jax.tree.map(lambda each: np.asarray(each)[places], found)


class ChosenPriors(NamedTuple):
    """The priors, and the scale of each that was left to the default; NaN for the rest."""

    prior: Prior
    default_scales: np.ndarray
    scaling: Scaling
    """A column is aliased here if only a default prior tells it from the earlier ones."""


def parameter_terms(dataset: Dataset, groupings: Sequence[Grouping]) -> list[tuple[str, str]]:
    """(part, term) for every parameter, in the order of `Prior`."""
    coefficients = [(part, term) for part, terms in dataset.terms.items() for term in terms]
    return coefficients + variance_terms(groupings) + smoothing_terms(dataset)


def slope_moments(dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of what each grouping's effects are multiplied by."""
    means, spreads = np.ones(len(dataset.groups)), np.zeros(len(dataset.groups))
    for place, each in enumerate(dataset.groups):
        if each.values is not None:
            spread = design_spread(each.values[:, None], dataset.row_weights)
            means[place] = spread.mean[0]
            spreads[place] = 0 if is_intercept(spread)[0] else deviations(spread)[0]
    return means, spreads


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


def _correlation_prior(
    law: Any, where: str, structure: Structure, pairs: list[int]
) -> dist.Distribution:
    """The prior on the partial correlations at some places in `structure.pairs`: whole blocks."""
    if isinstance(law, dist.LKJ | dist.LKJCholesky):
        cholesky: Any = law.base_dist if isinstance(law, dist.LKJ) else law
        concentration = np.asarray(cholesky.concentration, np.float64)
        if concentration.size != 1 or not 0 < concentration.item() < np.inf:
            raise InputError(f"The prior for {where} must have one positive concentration.")
        return _checked(lkj_partials(concentration.item(), structure, pairs), where, len(pairs))
    law = _checked(law, where, len(pairs))
    blocks = [structure.blocks[structure.pairs[k][0]] for k in pairs]
    limits = [biject_to(law.support)(np.float64(edge)) for edge in (-30, 30)]
    if len(set(blocks)) < len(blocks) or np.any(np.abs(np.array(limits)) > 1):
        raise InputError(
            f"The prior for {where} must be LKJ, such as LKJ(2, concentration=1.0). For just two "
            "correlated effects it can also be any distribution within -1 and 1."
        )
    return law


def _variance_places(dataset: Dataset, count: int) -> dict[str, list[int]]:
    """Those of the standard deviations and of the correlations, among `count` parameters."""
    structure = structure_of(dataset.groups)
    pairs = range(dataset.width + structure.size, dataset.width + structure.width)
    return {"sd": [k for k in range(dataset.width, count) if k not in pairs], "cor": [*pairs]}


def _governed(where: str, dataset: Dataset) -> InputError:
    named = [f"{term!r} in {part!r}" for part, term in smoothing_terms(dataset)]
    choices = first_few(named, np.ones(len(named), bool))
    return InputError(
        f"priors= names {where}, which is penalised, and so has a normal prior whose standard "
        f"deviation is sampled. Give the prior to that instead: {choices}."
    )


def _assignments(
    priors: Any, dataset: Dataset, terms: list[tuple[str, str]], penalised: set[int]
) -> list[tuple[list[int], dist.Distribution]]:
    """The places of the parameters that each of the user's priors covers."""
    width, structure = dataset.width, structure_of(dataset.groups)
    first_pair = width + structure.size
    kinds = _variance_places(dataset, len(terms))
    blocks = dict(zip(kinds["cor"], (structure.blocks[a] for a, _ in structure.pairs), strict=True))

    def assigned(places: list[int], law: Any, where: str) -> tuple[list[int], dist.Distribution]:
        if places[0] not in blocks:
            return places, _checked(law, where, len(places), positive=places[0] >= width)
        return places, _correlation_prior(law, where, structure, [k - first_pair for k in places])

    if isinstance(priors, dist.Distribution):
        curvatures = {part for parts in spline_parts(dataset.terms) for part in parts}
        priors = {part: priors for part in dataset.terms if part not in curvatures}
    if not isinstance(priors, Mapping):
        raise InputError(
            'priors= takes a NumPyro distribution or a dict by part, such as {"zero": Normal(0, '
            f"2)}}, not {type(priors).__name__}."
        )
    found = []
    given = {key: value for key, value in priors.items() if not kinds.get(key)}
    for part, choice in by_part(given, list(dataset.terms), "priors=").items():
        own = {term: place for place, (owner, term) in enumerate(terms) if owner == part}
        if not isinstance(choice, Mapping):
            columns = [place for place in own.values() if place < width]
            places = [place for place in columns if place not in penalised]
            if columns and not places:
                raise _governed(repr(part), dataset)
            found.append((places, _checked(choice, repr(part), len(places))))
            continue
        for term, law in choice.items():
            if term not in own:
                raise InputError(f"priors= names {term!r} in {part!r}. {suggest(term, own)}")
            if own[term] in penalised:
                raise _governed(f"{term!r} in {part!r}", dataset)
            # A block's correlations have one prior, which any of them can name.
            places = [k for k in blocks if blocks[k] == blocks.get(own[term])] or [own[term]]
            if any(places == earlier for earlier, _ in found):
                raise InputError(f"priors= has two priors for the block of {term!r}. Keep one.")
            found.append(assigned(places, law, f"{term!r} in {part!r}"))
    taken = {place for places, _ in found for place in places}
    for key, covered in kinds.items():
        if key in priors and (places := [place for place in covered if place not in taken]):
            found.append(assigned(places, priors[key], repr(key)))
    return [(places, law) for places, law in found if places]


def choose_priors(
    priors: Any,
    penalty: Mapping[str, np.ndarray],
    dataset: Dataset,
    units: Mapping[str, float] | None = None,
) -> ChosenPriors:
    """The user's priors, then N(0, 1/λ) for the other terms that have a penalty, then defaults.

    `units` are those of any smoothed predictors whose unit is not 1.
    """
    groupings, spreads = dataset.groups, dataset_spreads(dataset)
    terms = parameter_terms(dataset, groupings)
    width, structure = dataset.width, structure_of(groupings)
    first_pair = width + structure.size
    scales = np.array([default_scale(part) for part, _ in terms])
    means, slope_spreads = slope_moments(dataset)
    scales[width:first_pair] = _GROUP_SCALE / np.where(slope_spreads, slope_spreads, np.abs(means))
    smooths, smooth_scales = smooth_prior(dataset, units or {})
    scales[first_pair:] = np.r_[np.full(len(structure.pairs), np.nan), smooth_scales]
    ridge = [column_penalties(each, penalty[part]) for part, each in spreads.items()]
    ridge = np.concatenate([*ridge, np.zeros(len(terms) - width)])
    loc, precision = np.zeros(len(terms)), np.where(ridge > 0, ridge, scales**-2)
    penalised = [] if smooths is None else smooths.columns.tolist()
    scales[ridge > 0] = scales[penalised] = np.nan
    precision[penalised] = 0

    assignments = _assignments({} if priors is None else priors, dataset, terms, set(penalised))
    kinds = _variance_places(dataset, len(terms))
    taken = [place for places, _ in assignments for place in places]
    scales[taken] = np.nan
    if left := [place for place in kinds["sd"] if place not in taken]:
        # A batch of equal scales rounds differently, which would change the draws of a seed.
        scale = _GROUP_SCALE if (scales[left] == _GROUP_SCALE).all() else scales[left]
        half_t = dist.FoldedDistribution(dist.StudentT(3.0, 0.0, scale))
        assignments.append((left, _checked(half_t, "'sd'", len(left))))
    if left := [place for place in kinds["cor"] if place not in taken]:
        lkj = lkj_partials(_CONCENTRATION, structure, [place - first_pair for place in left])
        assignments.append((left, _checked(lkj, "'cor'", len(left))))
    others = []
    for places, law in assignments:
        if type(law) is dist.Normal:
            loc[places], precision[places] = law.loc, np.asarray(law.scale) ** -2
        else:
            precision[places] = 0
            others.append((np.array(places), law))
    chosen = split_coefficients(np.isnan(scales) * dataset.nobs, dataset.widths)
    scaling = join_scalings(list(scale_spreads(spreads, chosen).values()))
    return ChosenPriors(Prior(loc, precision, tuple(others), smooths), scales, scaling)  # pyright: ignore[reportArgumentType]
