"""Several responses that each have a model of their own."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from zijax.families.base import Predictors, Rule, broadcast_predictors, role_of
from zijax.models.joint import JointFamily, JointModel, by_response
from zijax.models.zero_modified import ZeroModified
from zijax.numerics.elementary import Values


def _own(named: Mapping[str, Values], index: int) -> dict[str, Values]:
    """One response's entries, without their suffix, and the trials that all share."""
    suffix = f":{index}"
    own = {name.removesuffix(suffix): x for name, x in named.items() if name.endswith(suffix)}
    return {**own, "trials": named["trials"]} if "trials" in named else own


def suffixed(each: Iterable[Mapping[str, Values]]) -> dict[str, Values]:
    """Every response's entries in one dict, with its number after each name."""
    return {f"{name}:{j}": x for j, named in enumerate(each) for name, x in named.items()}


def block_diagonal(
    blocks: Sequence[Values], owned: Sequence[Sequence[str]], parts: Sequence[str]
) -> Values:
    """A matrix over `parts` that holds each response's block, and zeros between responses."""
    total = jnp.zeros((*blocks[0].shape[:-2], len(parts), len(parts)), blocks[0].dtype)
    for j, (block, names) in enumerate(zip(blocks, owned, strict=True)):
        where = np.array([parts.index(f"{name}:{j}") for name in names])
        total = total.at[..., where[:, None], where].set(block)
    return total


class Columns:
    """Models of one response each, taken together."""

    def __init__(self, models: Sequence[ZeroModified]) -> None:
        self.models = models

    def each(
        self, at: Mapping[str, Values]
    ) -> Iterator[tuple[int, ZeroModified, dict[str, Values]]]:
        for j, model in enumerate(self.models):
            own = _own(at, j)
            yield j, model, own if model.needs_trials else {k: own[k] for k in own if k != "trials"}

    def with_trials(self, y: Any, trials: Any) -> Iterator[tuple[ZeroModified, Any, Any]]:
        for j, model in enumerate(self.models):
            yield model, y[..., j], trials if model.needs_trials else None

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        kernels = [model.log_kernel(y[..., j], own) for j, model, own in self.each(at)]
        return sum(kernels[1:], kernels[0])

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        constants = [model.log_constant(*data) for model, *data in self.with_trials(y, trials)]
        return sum(constants[1:], constants[0])

    def rules(self, y: Any, trials: Any) -> list[Rule]:
        positions = np.arange(len(self.models))
        return [
            Rule(rule.broken[..., None] & (positions == j), rule.problem)
            for j, (model, *data) in enumerate(self.with_trials(y, trials))
            for rule in model.support_rules(*data)
        ]

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        each = suffixed(m.start_statistics(*data) for m, *data in self.with_trials(y, trials))
        return each if trials is None else {**each, "trials": trials}


def for_response(index: str, note: str | None) -> str | None:
    """A margin's note, which says whose it is."""
    return note and f"For response {index}: {note}"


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
    def _columns(self) -> Columns:
        return Columns(self.models)

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        return self._columns.log_kernel(y, at)

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return self._columns.log_constant(y, trials)

    def response_rules(self, y: Any, trials: Any) -> list[Rule]:
        return self._columns.rules(y, trials)

    def cdf(self, y: Values, at: Predictors) -> Values:
        return by_response([m.cdf(y[..., j], own) for j, m, own in self._columns.each(at)])

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        each = self._columns.each(broadcast_predictors(at))
        return by_response([m.sample(jax.random.fold_in(key, j), own) for j, m, own in each])

    def quantities(self, at: Predictors) -> dict[str, Values]:
        each = [model.quantities(own) for _, model, own in self._columns.each(at)]
        all_zero = functools.reduce(jnp.multiply, [known["prob_zero"] for known in each])
        named = {name: by_response([known[name] for known in each]) for name in each[0]}
        return {**named, "prob_all_zero": all_zero}

    def expected_information(self, at: Predictors) -> Values:
        each = self._columns.each(broadcast_predictors(at))
        blocks = [model.expected_information(own) for _, model, own in each]
        return block_diagonal(blocks, [model.parts for model in self.models], self.parts)

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        return self._columns.start_statistics(y, trials)

    def degeneracy(self, means: dict[str, Values]) -> Values | bool:
        return jnp.stack([m.degeneracy(own) for _, m, own in self._columns.each(means)]).any()

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        return suffixed(model.start(own) for _, model, own in self._columns.each(means))

    def limit(self, part: str, upward: bool) -> str | None:
        name, index = part.rsplit(":", 1)
        return for_response(index, self.models[int(index)].limit(name, upward))
