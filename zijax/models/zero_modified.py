"""A base family whose zero probability is moved by a type of inflation."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Family, Predictors, Rule, Values
from zijax.inflation.base import Inflation
from zijax.models.base import Model


class ZeroModified(Model):
    """log π̃_y = ω·1{y = 0} + log ρ + log π_y."""

    family: Family
    inflation: Inflation

    @property
    def name(self) -> str:
        return f"{self.family.name}, {self.inflation.name}"

    @property
    def parts(self) -> tuple[str, ...]:
        base, *others = self.family.parts
        return (base, *self.inflation.parts, *others)

    @property
    def needs_trials(self) -> bool:
        return self.family.needs_trials

    @property
    def discrete(self) -> bool:
        return self.family.discrete

    def log_masses(self, at: Predictors) -> tuple[Values, Values]:
        """log π̃₀ and log ρ."""
        return self.inflation.log_masses(self.family.zero_mass(at), at, self.family.log_mean(at))

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        log_zero, log_rho = self.log_masses(at)
        return jnp.where(y == 0, log_zero, log_rho + self.family.log_kernel(y, at))

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return jnp.where(y == 0, 0, self.family.log_constant(y, trials))

    def support_rules(self, y: Any, trials: Any) -> list[Rule]:
        return self.family.support_rules(y, trials)

    def mean(self, at: Predictors) -> Values:
        return jnp.exp(self.log_masses(at)[1]) * self.family.mean(at)

    def variance(self, at: Predictors) -> Values:
        rho = jnp.exp(self.log_masses(at)[1])
        return rho * self.family.variance(at) + rho * (1 - rho) * self.family.mean(at) ** 2

    def cdf(self, y: Values, at: Predictors) -> Values:
        raise NotImplementedError

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        zero_key, count_key = jax.random.split(key)
        is_zero = jax.random.bernoulli(zero_key, jnp.exp(self.log_masses(at)[0]))
        return jnp.where(is_zero, 0, self.family.sample_positive(count_key, at))

    def quantities(self, at: Predictors) -> dict[str, Values]:
        mass = self.family.zero_mass(at)
        log_zero, log_rho = self.log_masses(at)
        omega = log_zero - mass.l0 - log_rho
        return {
            "mean": self.mean(at),
            "variance": self.variance(at),
            "base_mean": self.family.mean(at),
            "prob_zero": jnp.exp(log_zero),
            "base_prob_zero": jnp.exp(mass.l0),
            "omega": omega,
            "kappa": jnp.expm1(omega),
            "rho": jnp.exp(log_rho),
        }

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        return self.family.start_statistics(y, trials)

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        start = self.family.start(means)
        at = {**start, "trials": means["trials"]} if self.needs_trials else start
        share = jnp.clip(means["zero"], 1e-3, 1 - 1e-6)
        target = jnp.log(share / (1 - share))
        mass, log_mean = self.family.zero_mass(at), self.family.log_mean(at)
        return {**start, **self.inflation.start(mass, log_mean, target)}

    def limit(self, part: str, upward: bool) -> str | None:
        owner = self.family if part in self.family.parts else self.inflation
        return owner.limit(part, upward)
