"""A proportion with a mass at 0, at 1, or at both."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.errors import InputError
from zijax.families.base import Data, Predictors, Rule, Values, broadcast_predictors
from zijax.families.continuous.beta import Beta
from zijax.models.base import UnivariateModel
from zijax.numerics.quadrature import log_normalised
from zijax.numerics.sampling import open_uniform


class EndsInflated(UnivariateModel):
    """A hurdle at each listed end: exp(γ) is the odds of that end against the values between."""

    family: Beta  # pyright: ignore[reportIncompatibleVariableOverride]
    ends: tuple[tuple[str, int], ...] = eqx.field(static=True)
    """Each part, and the value that it gives a mass to."""

    def __check_init__(self) -> None:
        parts, values = zip(*self.ends, strict=True)
        if not set(values) <= {0, 1} or len(set(parts)) < len(parts):
            raise InputError(
                "The beta family can be inflated only at 0 and 1, each with its own predictor: "
                "use AtValues([0, 1]), AtValues([1]) or AtValues([0])."
            )

    @property
    def name(self) -> str:
        return f"{self.family.name}, hurdle at {', '.join(str(end) for _, end in self.ends)}"

    @property
    def zero_parts(self) -> tuple[str, ...]:
        return tuple(part for part, _ in self.ends)

    @property
    def single_peaked_parts(self) -> tuple[str, ...]:
        # They are a multinomial regression of their own.
        return self.zero_parts

    def link_name(self, part: str) -> str | None:
        return self.family.link_name(part) if part in self.family.parts else "logit"

    def _log_shares(self, at: Predictors) -> Values:
        """Of the values between, and then of each listed end, along a new first axis."""
        odds = jnp.broadcast_arrays(*(at[part] for part in self.zero_parts))
        return log_normalised(jnp.stack([jnp.zeros_like(odds[0]), *odds]))

    def _shares(self, at: Predictors) -> tuple[Values, Values, Values]:
        """The chances of a 0, of a value between, and of a 1."""
        between, *listed = jnp.exp(self._log_shares(at))
        masses = dict(zip((end for _, end in self.ends), listed, strict=True))
        none = jnp.zeros_like(between)
        return masses.get(0, none), between, masses.get(1, none)

    def _is_listed(self, y: Data) -> Data:
        return (y == self.ends[0][1]) | (y == self.ends[-1][1])

    def _between(self, y: Values) -> Values:
        """The response, with a stand-in at the listed ends."""
        return jnp.where(self._is_listed(y), self.family.placeholder(None), y)

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        log_between, *log_ends = self._log_shares(at)
        kernel = log_between + self.family.log_kernel(self._between(y), at)
        for (_, end), log_end in zip(self.ends, log_ends, strict=True):
            kernel = jnp.where(y == end, log_end, kernel)
        return kernel

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return jnp.where(self._is_listed(y), 0, self.family.log_constant(self._between(y), trials))

    def support_rules(self, y: Data, trials: Data | None) -> list[Rule]:
        rules, unlisted = self.family.support_rules(y, trials), ~self._is_listed(y)
        return [Rule(rule.broken & unlisted, rule.problem) for rule in rules]

    def cdf(self, y: Values, at: Predictors) -> Values:
        zero, between, _ = self._shares(at)
        inside = jnp.minimum(zero + between * self.family.cdf(y, at), 1)
        return jnp.where(y < 0, 0, jnp.where(y >= 1, 1, inside))

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        at = jax.lax.stop_gradient(broadcast_predictors(at))
        end_key, between_key = jax.random.split(key)
        (zero, _, one), level = self._shares(at), open_uniform(end_key, at["base"])
        between = self.family.sample(between_key, at)
        draw = jnp.where(level < zero, 0, jnp.where(level < zero + one, 1, between))
        return jnp.where(jnp.isnan(zero + one), jnp.nan, draw)

    def quantities(self, at: Predictors) -> dict[str, Values]:
        at = broadcast_predictors(at)
        zero, between, one = self._shares(at)
        base_mean, rest = self.family._link.chances(at["base"])
        # The spread among the three kinds of response, by pairs, so that nothing cancels.
        among = zero * one + between * (zero * base_mean**2 + one * rest**2)
        # Given Y > 0 the zero's predictor drops out, however near 1 its chance is.
        ones = [part for part, end in self.ends if end == 1]
        return {
            "mean": one + between * base_mean,
            "variance": between * self.family.variance(at) + among,
            "base_mean": base_mean,
            "positive_mean": base_mean + rest * jax.nn.sigmoid(at[ones[0]]) if ones else base_mean,
            "prob_zero": zero,
            "prob_one": one,
        }

    def expected_information(self, at: Predictors) -> Values:
        """The multinomial's for the ends, and the family's in the share of the rows between."""
        at = broadcast_predictors(at)
        shares, size = jnp.exp(self._log_shares(at)), len(self.parts)
        total = jnp.zeros((*at["base"].shape, size, size), shares.dtype)
        own = jnp.array([self.parts.index(part) for part in self.family.parts])
        family = shares[0][..., None, None] * self.family.information(at)
        total = total.at[..., own[:, None], own].set(family)
        # An end's place among the shares is its place among the parts, which follow `base`.
        for j in range(1, len(shares)):
            for k in range(1, len(shares)):
                others = jnp.delete(shares, j, axis=0).sum(axis=0)
                total = total.at[..., j, k].set(shares[j] * (others if j == k else -shares[k]))
        return total

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        # The family takes both ends for zeros, and ignores them.
        between = self.family.start_statistics(jnp.where(self._is_listed(y), 0, y), trials)
        return between | {part: (y == end).astype(y.dtype) for part, end in self.ends}

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        between = jnp.maximum(1 - means["zero"], 1e-6)
        odds = {part: jnp.maximum(means[part], 1e-3) / between for part in self.zero_parts}
        return self.family.start(means) | {part: jnp.log(each) for part, each in odds.items()}

    def limit(self, part: str, upward: bool) -> str | None:
        if part in self.family.parts:
            return self.family.limit(part, upward)
        if upward:
            return None
        return f"No response is {dict(self.ends)[part]}, so leave that value out of AtValues."
