"""A base family whose zero probability is moved by a type of inflation."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.errors import InputError
from zijax.families.base import (
    Data,
    Predictors,
    Rule,
    Values,
    broadcast_predictors,
    excludes,
    slopes,
)
from zijax.families.continuous.base import Density
from zijax.families.family import Family, ZeroMass
from zijax.inflation.base import Inflation
from zijax.inflation.learned import Learned
from zijax.inflation.mixtures import Mixture
from zijax.inflation.named import Additive, Hurdle, Multiplicative
from zijax.models.base import UnivariateModel, with_a_trial


class ZeroModified(UnivariateModel):
    """log π̃_y = ω·1{y = 0} + log ρ + log π_y."""

    family: Family
    inflation: Inflation

    def __check_init__(self) -> None:
        if self.inflation.needs_zero_mass and not self.family.has_zero_mass:
            raise InputError(
                f"inflation={self.inflation.name!r} changes the family's own chance of a zero, and "
                f'the {self.family.name} family has none. Use inflation="hurdle", or "none".'
            )
        if self.family.parts[:1] != ("base",):
            raise InputError(f"A family's first part must be 'base', not {self.family.parts!r}.")
        if len(set(self.parts)) < len(self.parts):
            raise InputError(f"The family and the type share the name of a part: {self.parts!r}.")

    @property
    def name(self) -> str:
        return f"{self.family.name}, {self.inflation.name}"

    @property
    def zero_parts(self) -> tuple[str, ...]:
        return self.inflation.parts

    @property
    def concave(self) -> bool:
        return self.family.canonical and self.inflation.keeps_concavity

    @property
    def single_peaked_parts(self) -> tuple[str, ...]:
        kind = self.inflation
        if isinstance(kind, Hurdle) or not self.family.has_zero_mass:
            # The zero part is then a binary regression of its own.
            return self.parts if self.family.single_peaked else kind.parts
        if not self.family.single_peaked:
            return ()
        if not kind.parts:
            return self.parts
        if isinstance(kind, Multiplicative | Additive):
            # An ill-determined base part can trade with the zero part, at quite another dispersion.
            return self.family.parts[1:]
        return self.family.parts if isinstance(kind, Mixture) else ()

    @property
    def mixing_parts(self) -> tuple[str, ...]:
        return self.inflation.mixing_parts if self.family.has_zero_mass else ()

    @property
    def range_note(self) -> str | None:
        return " ".join(filter(None, (self.family.range_note, self.inflation.range_note))) or None

    @property
    def _has_atom(self) -> bool:
        """Whether a zero has a probability, rather than a density or nothing."""
        has_mass = self.family.has_zero_mass or bool(self.inflation.parts)
        return has_mass and self.inflation.allows_zero

    def link_name(self, part: str) -> str | None:
        owner = self.family if part in self.family.parts else self.inflation
        return owner.link_name(part)

    def _unless_empty(self, at: Predictors, value: Values, if_empty: float) -> Values:
        return jnp.where(at["trials"] == 0, if_empty, value) if self.needs_trials else value

    def _arguments(self, at: Predictors) -> tuple[ZeroMass, Predictors, Values]:
        """What every method of a type takes."""
        at = with_a_trial(at)
        return self.family.zero_mass(at), at, self.family.log_mean(at)

    def log_masses(self, at: Predictors) -> tuple[Values, Values]:
        """log π̃₀ and log ρ."""
        log_zero, log_rho = self.inflation.log_masses(*self._arguments(at))
        return self._unless_empty(at, log_zero, 0), self._unless_empty(at, log_rho, -jnp.inf)

    def _off_zero(self, y: Values, trials: Values | None) -> Values:
        """The response, with a stand-in for zeros if the family's density may be NaN there."""
        return y if self.discrete else jnp.where(y == 0, self.family.placeholder(trials), y)

    def _nonzero_kernel(self, y: Values, at: Predictors) -> Values:
        return self.family.log_kernel(y, at)

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        log_zero, log_rho = self.log_masses(at)
        if not self._has_atom:
            return log_rho + self._nonzero_kernel(y, at)
        kernel = self._nonzero_kernel(self._off_zero(y, at.get("trials")), with_a_trial(at))
        return jnp.where(y == 0, log_zero, log_rho + kernel)

    def _added_to_zero(self, at: Predictors) -> dict[str, Values]:
        if not isinstance(self.inflation, Learned):
            return {}
        return self.inflation._multiplied(self._arguments(at)[0])

    def _only_at(self, at: Predictors) -> "ZeroModified":
        family = self.family._only_at(at)
        return self if family is self.family else eqx.tree_at(lambda own: own.family, self, family)

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        if not self._has_atom:
            return self.family.log_constant(y, trials)
        return jnp.where(y == 0, 0, self.family.log_constant(self._off_zero(y, trials), trials))

    def support_rules(self, y: Data, trials: Data | None) -> list[Rule]:
        rules = self.family.support_rules(y, trials)
        if not self.inflation.allows_zero:
            return [*rules, Rule(y == 0, "is zero, which a truncated model excludes")]
        if self._has_atom and not self.family.has_zero_mass:
            return [Rule(rule.broken & (y != 0), rule.problem) for rule in rules]
        if self.family.positive:
            return [*rules, Rule(y == 0, 'is zero, which this family needs inflation="hurdle" for')]
        return rules

    def placeholder(self, trials: Values | None) -> Values | float:
        if self.discrete and not self.inflation.allows_zero:
            return 1.0
        return self.family.placeholder(trials)

    def mean(self, at: Predictors) -> Values:
        log_rho, at = self.log_masses(at)[1], with_a_trial(at)
        if self.discrete:
            return jnp.exp(log_rho + self.family.log_mean(at))
        return jnp.exp(log_rho) * self.family.mean(at)

    def variance(self, at: Predictors) -> Values:
        # A sum of positive terms, where ρσ² + ρ(1 − ρ)μ² would cancel once ρ is large.
        log_zero, log_rho = self.log_masses(at)
        at = with_a_trial(at)
        mean, variance = self.family.nonzero_moments(at)
        nonzero = jnp.exp(log_rho + self.family.zero_mass(at).l1)
        return nonzero * (variance + jnp.exp(log_zero) * mean * mean)

    def cdf(self, y: Values, at: Predictors) -> Values:
        log_zero, log_rho = self.log_masses(at)
        at = with_a_trial(at)
        nonzero = jnp.exp(log_rho + self.family.zero_mass(at).l1) * self.family.cdf_nonzero(y, at)
        total = jnp.where(y >= 0, jnp.exp(log_zero), 0) + nonzero
        return jnp.where(total > 1, 1, total)

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        at = broadcast_predictors(at)
        return self.family.sample_with_zeros(key, with_a_trial(at), self.log_masses(at)[0])

    @property
    def _is_signed(self) -> bool:
        return not excludes(self.family, -1.0).any()

    def positive_mean(self, at: Predictors) -> Values | None:
        """E[Y | Y > 0], which no type changes. A signed family has it only if it is a `Density`."""
        if not self._is_signed:
            mean = self.family.nonzero_moments(with_a_trial(at))[0]
            return self._unless_empty(at, mean, jnp.nan)
        if not isinstance(self.family, Density):
            return None
        return self.family.tail_moments(jnp.zeros_like(at["base"]), True, at)[0]

    def positive_total(self, at: Predictors) -> Values:
        if not (self._is_signed and isinstance(self.family, Density)):
            return self.mean(at)
        zero = jnp.zeros_like(at["base"])
        log_chance = self.log_masses(at)[1] + self.family.log_tails(zero, at)[1]
        return jnp.exp(log_chance) * self.family.tail_moments(zero, True, at)[0]

    def quantities(self, at: Predictors) -> dict[str, Values]:
        at = broadcast_predictors(at)
        log_zero, log_rho = self.log_masses(at)
        arguments = self._arguments(at)
        omega = self._unless_empty(at, self.inflation.omega(*arguments), 0)
        positive_mean = self.positive_mean(at)
        return {
            "mean": self.mean(at),
            "variance": self.variance(at),
            "base_mean": self.family.mean(at),
            "prob_zero": jnp.exp(log_zero),
            "base_prob_zero": self._unless_empty(at, jnp.exp(arguments[0].l0), 1),
            "omega": omega,
            "kappa": jnp.expm1(omega),
            "rho": self._unless_empty(at, jnp.exp(log_rho), 1),
        } | ({} if positive_mean is None else {"positive_mean": positive_mean})

    def slope(self, at: Predictors) -> Values:
        """dg/d(logit π₀) as `base` moves and γ does not. Negative where the type is not monotone.

        It is 0 where there is no π₀ or no π̃₀ to compare.
        """
        at = broadcast_predictors(at)
        if not (self.family.has_zero_mass and self.inflation.allows_zero):
            return jnp.zeros_like(at["base"])

        def both_odds(at: Predictors) -> tuple[Values, Values]:
            mass, at, log_mean = self._arguments(at)
            return self.inflation.log_odds(mass, at, log_mean), mass.l0 - mass.l1

        _, (modified, base) = slopes(both_odds, at, ["base"])
        return self._unless_empty(at, modified[0] / base[0], 0)

    def expected_information(self, at: Predictors) -> Values:
        """A Bernoulli trial's information about g, plus that of the non-zero responses.

        This is G H Gᵀ, rearranged so that each term keeps its accuracy at large means.
        """
        at = broadcast_predictors(at)

        def log_terms(at: Predictors) -> tuple[Values, ...]:
            return *self.log_masses(at), *self._arguments(at)[0]

        (log_zero, log_rho, _, l1), changes = slopes(log_terms, at, self.parts)
        d_zero, d_rho, d_l0, d_l1 = (jnp.moveaxis(change, 0, -1) for change in changes)

        def outer(weight: Values, left: Values, right: Values) -> Values:
            return weight[..., None, None] * left[..., :, None] * right[..., None, :]

        d_odds, rho = d_zero - d_rho - d_l1, jnp.exp(log_rho)
        total = outer(jnp.exp(log_zero + log_rho + l1), d_odds, d_odds) + outer(rho, d_l0, d_l1)
        own = jnp.array([self.parts.index(part) for part in self.family.parts])
        base = self.family.information(with_a_trial(at))
        total = total.at[..., own[:, None], own].add(rho[..., None, None] * base)
        return (total + total.mT) / 2

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        return self.family.start_statistics(y, trials)

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        start = self.family.start(means)
        at = {**start, "trials": means["trials"]} if self.needs_trials else start
        share = jnp.clip(means["zero"], 1e-3, 1 - 1e-6)
        target = jnp.log(share / (1 - share))
        mass, at, log_mean = self._arguments(at)
        return {**start, **self.inflation.start(mass, log_mean, target, at)}

    def limit(self, part: str, upward: bool) -> str | None:
        owner = self.family if part in self.family.parts else self.inflation
        return owner.limit(part, upward)
