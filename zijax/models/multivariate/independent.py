"""Responses that are independent before inflation, and those that stay so after it."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from zijax.errors import InputError
from zijax.families import FAMILIES
from zijax.families.base import Data, Predictors, Rule, Values, broadcast_predictors, role_of
from zijax.families.family import Family
from zijax.inflation import Hurdle, Inflation, Multiplicative
from zijax.inflation.names import look_up
from zijax.models.arguments import listed
from zijax.models.base import with_a_trial
from zijax.models.multivariate.base import (
    JointFamily,
    JointModel,
    Moments,
    by_response,
    zero_patterns,
)
from zijax.models.zero_modified import ZeroModified
from zijax.numerics.quadrature import log_sum


def _own(named: Mapping[str, Values], index: int) -> dict[str, Values]:
    """One response's entries, without their suffix, and the trials that all share."""
    suffix = f":{index}"
    own = {name.removesuffix(suffix): x for name, x in named.items() if name.endswith(suffix)}
    return {**own, "trials": named["trials"]} if "trials" in named else own


def _suffixed(each: Iterable[Mapping[str, Values]]) -> dict[str, Values]:
    """Every response's entries in one dict, with its number after each name."""
    return {f"{name}:{j}": x for j, named in enumerate(each) for name, x in named.items()}


def _block_diagonal(
    blocks: Sequence[Values], owned: Sequence[Sequence[str]], parts: Sequence[str]
) -> Values:
    """A matrix over `parts` that holds each response's block, and zeros between responses."""
    total = jnp.zeros((*blocks[0].shape[:-2], len(parts), len(parts)), blocks[0].dtype)
    for j, (block, names) in enumerate(zip(blocks, owned, strict=True)):
        where = np.array([parts.index(f"{name}:{j}") for name in names])
        total = total.at[..., where[:, None], where].set(block)
    return total


class _Columns:
    """Models of one response each, taken together."""

    def __init__(self, models: Sequence[ZeroModified]) -> None:
        self.models = models

    def each(
        self, at: Mapping[str, Values]
    ) -> Iterator[tuple[int, ZeroModified, dict[str, Values]]]:
        for j, model in enumerate(self.models):
            own = _own(at, j)
            yield j, model, own if model.needs_trials else {k: own[k] for k in own if k != "trials"}

    def with_trials(self, y: Data, trials: Data | None) -> Iterator[tuple[ZeroModified, Any, Any]]:
        for j, model in enumerate(self.models):
            yield model, y[..., j], trials if model.needs_trials else None

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        kernels = [model.log_kernel(y[..., j], own) for j, model, own in self.each(at)]
        return sum(kernels[1:], kernels[0])

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        constants = [model.log_constant(*data) for model, *data in self.with_trials(y, trials)]
        return sum(constants[1:], constants[0])

    def rules(self, y: Data, trials: Data | None) -> list[Rule]:
        positions = np.arange(len(self.models))
        return [
            Rule(rule.broken[..., None] & (positions == j), rule.problem)
            for j, (model, *data) in enumerate(self.with_trials(y, trials))
            for rule in model.support_rules(*data)
        ]

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        each = _suffixed(m.start_statistics(*data) for m, *data in self.with_trials(y, trials))
        return each if trials is None else {**each, "trials": trials}

    def limit(self, part: str, upward: bool) -> str | None:
        """A margin's note, which says whose it is."""
        name, index = part.rsplit(":", 1)
        note = self.models[int(index)].limit(name, upward)
        return note and f"For response {index}: {note}"


class Independent(JointFamily):
    """A `family=` of several responses that are independent before inflation.

        π_y = π(y₀) · π(y₁) · …

    Each response has the density, mean and variance of its own family, and that family's parts with
    its number after them: `base:0`, `base:1`, `dispersion:1` and so on.

    A plain type of inflation applies to each margin on its own, at a cost that grows only as the
    number of responses. Where the type needs zeros and a margin has none, that margin takes the
    hurdle. `Patterns` makes the zeros dependent.

    Args:
        families: A family for each of two or more responses, as names or `Family` instances.

    Raises:
        InputError: If there are fewer than two, or one is not a family of one response.

    Examples:
        The probability of the pair (0, 3), for means of 1 and 2:

        >>> import numpy as np
        >>> import zijax as zj
        >>> model = dict(family=zj.models.Independent(["poisson", "geometric"]), inflation="none")
        >>> log_prob = zj.logpmf(np.array([0, 3]), (0.0, np.log(2)), **model)
        >>> print(f"{np.exp(log_prob):.3f}")
        0.036
    """

    margins: tuple[Family, ...]

    def __init__(self, families: Iterable[str | Family]) -> None:
        self.margins = tuple(look_up(each, FAMILIES, "family") for each in listed(families))
        if len(self.margins) < 2 or not all(isinstance(each, Family) for each in self.margins):
            raise InputError(
                "Independent takes a list with a family for each of two or more responses, "
                'such as ["poisson", "negbin"].'
            )

    @property
    def size(self) -> int:
        return len(self.margins)

    @property
    def name(self) -> str:
        return " × ".join(margin.name for margin in self.margins)

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(f"{part}:{j}" for j, each in enumerate(self.margins) for part in each.parts)

    @property
    def needs_trials(self) -> bool:
        return any(margin.needs_trials for margin in self.margins)

    @property
    def discrete(self) -> bool:
        return all(margin.discrete for margin in self.margins)

    @property
    def canonical(self) -> bool:
        return all(margin.canonical for margin in self.margins)

    @property
    def range_note(self) -> str | None:
        notes = dict.fromkeys(margin.range_note for margin in self.margins)
        return " ".join(filter(None, notes)) or None

    def link_name(self, part: str) -> str | None:
        name, index = part.rsplit(":", 1)
        return self.margins[int(index)].link_name(name)

    def with_type(self, inflation: Inflation) -> tuple[ZeroModified, ...]:
        """Each margin under this type, or under the hurdle if it has no zeros to change."""
        return tuple(
            ZeroModified(
                m, Hurdle() if inflation.needs_zero_mass and not m.has_zero_mass else inflation
            )
            for m in self.margins
        )

    @property
    def _columns(self) -> _Columns:
        """The margins as models. At γ = 0 they are the base, with even odds where it has none."""
        return _Columns(self.with_type(Multiplicative()))

    def _neutral(self, at: Predictors) -> dict[str, Values]:
        return {**at, **{f"zero:{j}": jnp.zeros_like(at["base:0"]) for j in range(self.size)}}

    def _inflated(
        self, log_shares: Values, at: Predictors
    ) -> Iterator[tuple[int, ZeroModified, dict[str, Values]]]:
        """Each margin after inflation: a hurdle, with the odds of a zero that the patterns give."""
        odds = {
            f"zero:{j}": log_sum(log_shares[zero]) - log_sum(log_shares[~zero])
            for j, zero in enumerate(zero_patterns(self.size).T)
        }
        # Where there are no trials the odds are infinite, and are not used.
        odds = {name: jnp.where(jnp.isfinite(x), x, 0) for name, x in odds.items()}
        return _Columns(self.with_type(Hurdle())).each({**at, **odds})

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        return self._columns.log_kernel(y, self._neutral(at))

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return self._columns.log_constant(y, trials)

    def response_rules(self, y: Data, trials: Data | None) -> list[Rule]:
        return self._columns.rules(y, trials)

    def log_patterns(self, at: Predictors) -> Values:
        total = jnp.zeros_like(at["base:0"])[None]
        for _, model, own in self._columns.each(self._neutral(at)):
            log_zero, log_rho = model.log_masses(own)
            log_positive = log_rho + model.family.zero_mass(with_a_trial(own)).l1
            total = jnp.concatenate([total + log_positive, total + log_zero])
        return total

    def mean(self, at: Predictors) -> Values:
        return by_response([model.family.mean(own) for _, model, own in self._columns.each(at)])

    def moments(self, log_shares: Values, at: Predictors) -> Moments:
        each = [(m.mean(own), m.variance(own)) for _, m, own in self._inflated(log_shares, at)]
        return Moments(*(by_response(moment) for moment in zip(*each, strict=True)))

    def positive_means(self, log_shares: Values, at: Predictors) -> Values | None:
        each = [model.positive_mean(own) for _, model, own in self._columns.each(at)]
        known = [mean for mean in each if mean is not None]
        return by_response(known) if len(known) == len(each) else None

    def positive_totals(self, log_shares: Values, at: Predictors) -> Values:
        return by_response([m.positive_total(own) for _, m, own in self._inflated(log_shares, at)])

    def cdf(self, y: Values, log_shares: Values, at: Predictors) -> Values:
        return by_response([m.cdf(y[..., j], own) for j, m, own in self._inflated(log_shares, at)])

    def sample(self, key: PRNGKeyArray, zeros: Bool[Array, "... size"], at: Predictors) -> Values:
        draws = [
            model.family.sample_positive(jax.random.fold_in(key, j), own)
            for j, model, own in self._columns.each(at)
        ]
        return jnp.where(zeros, 0, by_response(draws))

    def information_within(self, log_shares: Values, at: Predictors) -> Values:
        blocks = []
        for _, model, own in self._inflated(log_shares, at):
            kept = np.array([model.parts.index(part) for part in model.family.parts])
            blocks.append(model.expected_information(own)[..., kept[:, None], kept])
        return _block_diagonal(blocks, [margin.parts for margin in self.margins], self.parts)

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        return self._columns.start_statistics(y, trials)

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        return _suffixed(model.family.start(own) for _, model, own in self._columns.each(means))

    def limit(self, part: str, upward: bool) -> str | None:
        return self._columns.limit(part, upward)


class Margins(JointModel):
    """Independent responses, each inflated on its own. No pattern is enumerated."""

    family: JointFamily
    models: tuple[ZeroModified, ...]

    @property
    def name(self) -> str:
        types = dict.fromkeys(model.inflation.name for model in self.models)
        return f"{self.family.name}, {' and '.join(types)}"

    @property
    def parts(self) -> tuple[str, ...]:
        parts = [f"{part}:{j}" for j, model in enumerate(self.models) for part in model.parts]
        return tuple(sorted(parts, key=lambda part: {"base": 0, "zero": 1}.get(role_of(part), 2)))

    @property
    def concave(self) -> bool:
        return all(model.concave for model in self.models)

    @property
    def mixing_parts(self) -> tuple[str, ...]:
        return tuple(f"{k}:{j}" for j, model in enumerate(self.models) for k in model.mixing_parts)

    @property
    def _columns(self) -> _Columns:
        return _Columns(self.models)

    def link_name(self, part: str) -> str | None:
        name, index = part.rsplit(":", 1)
        return self.models[int(index)].link_name(name)

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        return self._columns.log_kernel(y, at)

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return self._columns.log_constant(y, trials)

    def response_rules(self, y: Data, trials: Data | None) -> list[Rule]:
        return self._columns.rules(y, trials)

    def cdf(self, y: Values, at: Predictors) -> Values:
        return by_response([m.cdf(y[..., j], own) for j, m, own in self._columns.each(at)])

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        each = self._columns.each(broadcast_predictors(at))
        return by_response([m.sample(jax.random.fold_in(key, j), own) for j, m, own in each])

    def positive_total(self, at: Predictors) -> Values:
        return by_response([model.positive_total(own) for _, model, own in self._columns.each(at)])

    def quantities(self, at: Predictors) -> dict[str, Values]:
        each = [model.quantities(own) for _, model, own in self._columns.each(at)]
        all_zero = functools.reduce(jnp.multiply, [known["prob_zero"] for known in each])
        shared = [name for name in each[0] if all(name in known for known in each)]
        named = {name: by_response([known[name] for known in each]) for name in shared}
        return {**named, "prob_all_zero": all_zero}

    def expected_information(self, at: Predictors) -> Values:
        each = self._columns.each(broadcast_predictors(at))
        blocks = [model.expected_information(own) for _, model, own in each]
        return _block_diagonal(blocks, [model.parts for model in self.models], self.parts)

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        return self._columns.start_statistics(y, trials)

    def degeneracy(self, means: dict[str, Values]) -> Values | bool:
        return jnp.stack([m.degeneracy(own) for _, m, own in self._columns.each(means)]).any()

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        return _suffixed(model.start(own) for _, model, own in self._columns.each(means))

    def limit(self, part: str, upward: bool) -> str | None:
        return self._columns.limit(part, upward)
