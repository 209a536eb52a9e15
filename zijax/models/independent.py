"""Responses that are independent before inflation."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from zijax.errors import InputError
from zijax.families import FAMILIES
from zijax.families.base import Predictors, Rule
from zijax.families.family import Family
from zijax.inflation import Hurdle, Multiplicative
from zijax.inflation.names import look_up
from zijax.models.arguments import listed
from zijax.models.base import Model, with_a_trial
from zijax.models.joint import JointFamily, Moments, by_response, zero_patterns
from zijax.models.margins import Columns, Margins, block_diagonal, for_response, suffixed
from zijax.models.zero_modified import ZeroModified
from zijax.numerics.elementary import Values
from zijax.numerics.quadrature import log_sum


class Independent(JointFamily):
    """Independent responses, each with its own family. Response j has the predictor `base:j`.

    With a plain type of inflation each margin takes that type on its own, at a cost that grows
    only as the number of responses. A margin with no mass at zero takes the hurdle.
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

    def _typed(self, inflation: Any) -> tuple[ZeroModified, ...]:
        return tuple(
            ZeroModified(
                m, Hurdle() if inflation.needs_zero_mass and not m.has_zero_mass else inflation
            )
            for m in self.margins
        )

    def with_type(self, inflation: Any) -> Model:
        return Margins(self, self._typed(inflation))

    @property
    def _columns(self) -> Columns:
        """The margins as models. At γ = 0 they are the base, with even odds where it has none."""
        return Columns(self._typed(Multiplicative()))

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
        return Columns(self._typed(Hurdle())).each({**at, **odds})

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        return self._columns.log_kernel(y, self._neutral(at))

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return self._columns.log_constant(y, trials)

    def response_rules(self, y: Any, trials: Any) -> list[Rule]:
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
        return block_diagonal(blocks, [margin.parts for margin in self.margins], self.parts)

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        return self._columns.start_statistics(y, trials)

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        return suffixed(model.family.start(own) for _, model, own in self._columns.each(means))

    def limit(self, part: str, upward: bool) -> str | None:
        name, index = part.rsplit(":", 1)
        return for_response(index, self.margins[int(index)].limit(name, upward))
