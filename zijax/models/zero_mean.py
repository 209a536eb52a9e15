"""The limit of a model as its base mean falls to 0, which is its value at a `base` of −∞.

The formulas would subtract infinities there. So a finite predictor stands in, far enough out that
whatever converges has done so to rounding, and what has not is then sent to 0 or to infinity.
Fits never meet an infinite predictor, and use the models as they are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families import Tweedie
from zijax.families.base import Predictors, Values, broadcast_predictors, role_of
from zijax.families.family import ZeroMass
from zijax.families.links import LINKS, LOGIT
from zijax.models.base import Model
from zijax.models.continuous.threshold import Censored
from zijax.models.multivariate.independent import Margins
from zijax.models.zero_modified import ZeroModified
from zijax.numerics.elementary import exponent_limit

# Among the predictors, the flag of the rows whose `base` is a stand-in.
_VANISHED = "vanished"

# A type is tried again this many times further out, where even a slow drift shows.
_FURTHER = 1024
# A change under this many roundings of that distance is no drift.
_ROUNDINGS = 64

TypeFunction = Callable[[ZeroMass, Predictors, Values], Values]


def _stand_in(like: Values) -> float:
    """A log mean whose square is still a normal number: −298, or −37 in float32."""
    return -exponent_limit(like)


def _base_stand_in(model: Model, part: str, like: Values) -> float:
    """The predictor that gives about that mean, under the part's link."""
    return LINKS.get(model.link_name(part) or "", LOGIT).level(_stand_in(like))


def _is_negligible(log_value: Values) -> Values:
    """Whether a value is nearer to the stand-in mean than to 1, and so vanishes with the mean."""
    return log_value < _stand_in(log_value) / 2


def _rounded(value: Values, vanished: Values) -> Values:
    """A moment or a probability, which is 0 if it is of the order of the stand-in mean."""
    return jnp.where(vanished & _is_negligible(jnp.log(jnp.abs(value))), 0, value)


class _Counts(ZeroModified):
    """The type has a limiting chance of a zero, and the family a limiting law for the rest."""

    def _finite(self, at: Predictors) -> Predictors:
        if _VANISHED in at:
            return at
        vanished = at["base"] == -jnp.inf
        # A density's limit takes nothing from its value at the stand-in, which may overflow.
        stand_in = _base_stand_in(self, "base", at["base"]) if self.discrete else 0
        return {**at, "base": jnp.where(vanished, stand_in, at["base"]), _VANISHED: vanished}

    def _limit(self, function: TypeFunction, arguments: tuple) -> Values:
        """A function of the type's arguments, made infinite where it drifts as the mean falls."""
        near = function(*arguments)
        if not self.family.has_zero_mass:
            return near
        (l0, l1), at, log_mean = jax.lax.stop_gradient(arguments)
        shift = _FURTHER * _stand_in(near)
        further = {**at, "base": at["base"] + shift}
        far = function(ZeroMass(l0, l1 + shift), further, log_mean + shift)
        drift = jnp.where(at[_VANISHED], far - near, 0)
        drifts = jnp.abs(drift) > _ROUNDINGS * float(jnp.finfo(near.dtype).eps) * -shift
        # The log of a share can be slow to reach 0, and stops there.
        end = jnp.where(far == 0, 0, jnp.where(drift > 0, jnp.inf, -jnp.inf))
        return jnp.where(drifts, end, near)

    def _log_masses(self, arguments: tuple) -> tuple[Values, Values]:
        log_zero, log_rho = self.inflation.log_masses(*arguments)
        mass, at, _ = arguments
        odds = self._limit(self.inflation.log_odds, arguments)
        always, never = (at[_VANISHED] & (odds == end) for end in (jnp.inf, -jnp.inf))
        return (
            jnp.where(always, 0, jnp.where(never, -jnp.inf, log_zero)),
            jnp.where(always, -jnp.inf, jnp.where(never, -mass.l1, log_rho)),
        )

    def log_masses(self, at: Predictors) -> tuple[Values, Values]:
        log_zero, log_rho = self._log_masses(self._arguments(at))
        return self._unless_empty(at, log_zero, 0), self._unless_empty(at, log_rho, -jnp.inf)

    def _nonzero_kernel(self, y: Values, at: Predictors) -> Values:
        kernel = self.family.log_kernel(y, at)
        negligible = _is_negligible(kernel - self.family.zero_mass(at).l1)
        lost = at[_VANISHED] & negligible & jnp.logical_not(self.family._spreads_when_rare(at))
        return jnp.where(lost, -jnp.inf, kernel)

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        return super().log_kernel(y, self._finite(at))

    def mean(self, at: Predictors) -> Values:
        return super().mean(self._finite(at))

    def variance(self, at: Predictors) -> Values:
        at = self._finite(at)
        return _rounded(super().variance(at), at[_VANISHED])

    def cdf(self, y: Values, at: Predictors) -> Values:
        return super().cdf(y, self._finite(at))

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        return super().sample(key, self._finite(at))

    def quantities(self, at: Predictors) -> dict[str, Values]:
        at = broadcast_predictors(self._finite(at))
        named, arguments = super().quantities(at), self._arguments(at)
        omega = self._unless_empty(at, self._limit(self.inflation.omega, arguments), 0)
        log_rho = self._limit(lambda *each: self.inflation.log_masses(*each)[1], arguments)
        return named | {
            "base_mean": _rounded(named["base_mean"], at[_VANISHED]),
            "omega": omega,
            "kappa": _keeping_infinity(jnp.expm1, omega),
            "rho": self._unless_empty(at, _keeping_infinity(jnp.exp, log_rho), 1),
        }


def _keeping_infinity(function: Callable[[Values], Values], x: Values) -> Values:
    """A function that tends to +∞, with a zero derivative there."""
    return jnp.where(x == jnp.inf, jnp.inf, function(jnp.where(x == jnp.inf, 0, x)))


class _Amounts(_Counts):
    """The non-zero responses pile up at the least value that the family has."""

    @property
    def _least(self) -> float:
        return self.family.threshold if isinstance(self.family, Censored) else 0.0

    def _arguments(self, at: Predictors) -> tuple[ZeroMass, Predictors, Values]:
        mass, at, log_mean = super()._arguments(at)
        vanished, stand_in = at[_VANISHED], _stand_in(log_mean)
        if self.family.has_zero_mass:
            mass = ZeroMass(jnp.where(vanished, 0, mass.l0), jnp.where(vanished, stand_in, mass.l1))
        base, log_mean = (jnp.where(vanished, stand_in, x) for x in (at["base"], log_mean))
        return mass, {**at, "base": base}, log_mean

    def _log_masses(self, arguments: tuple) -> tuple[Values, Values]:
        # Where the mean has vanished ρ would scale nothing, so log(1 − π̃₀) takes its place.
        (log_zero, log_rho), (mass, at, _) = super()._log_masses(arguments), arguments
        return log_zero, log_rho + jnp.where(at[_VANISHED], mass.l1, 0)

    def _chances(self, at: Predictors) -> tuple[Values, Values]:
        """Of a zero and of the least value, where the mean has vanished."""
        zero, least = (jnp.exp(jnp.where(at[_VANISHED], x, 0)) for x in self.log_masses(at))
        return zero, least

    def _nonzero_kernel(self, y: Values, at: Predictors) -> Values:
        return jnp.where(at[_VANISHED], -jnp.inf, self.family.log_kernel(y, at))

    def mean(self, at: Predictors) -> Values:
        at = self._finite(at)
        return jnp.where(at[_VANISHED], self._chances(at)[1] * self._least, super().mean(at))

    def variance(self, at: Predictors) -> Values:
        at = self._finite(at)
        zero, least = self._chances(at)
        return jnp.where(at[_VANISHED], zero * least * self._least**2, super().variance(at))

    def cdf(self, y: Values, at: Predictors) -> Values:
        at = self._finite(at)
        limit = jnp.where(y > self._least, 1, jnp.where(y >= 0, self._chances(at)[0], 0))
        return jnp.where(at[_VANISHED] & ~jnp.isnan(y), limit, super().cdf(y, at))

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        at = self._finite(at)
        draws = super().sample(key, at)
        return jnp.where(at[_VANISHED] & (draws > 0), self._least, draws)

    def quantities(self, at: Predictors) -> dict[str, Values]:
        at = self._finite(at)
        named = super().quantities(at)
        limits = {"base_mean": 0, "positive_mean": self._least}
        return named | {k: jnp.where(at[_VANISHED], end, named[k]) for k, end in limits.items()}


class _SeveralCounts(NamedTuple):
    """A model of several inflated values, or of dependent counts.

    Their types are linear, so each result tends to a constant times a whole power of the mean.
    """

    model: Model

    def _finite(self, at: Predictors) -> tuple[Predictors, Values]:
        at = broadcast_predictors(at)
        flags = {part: at[part] == -jnp.inf for part in at if role_of(part) == "base"}
        finite = {
            k: jnp.where(flag, _base_stand_in(self.model, k, at[k]), at[k])
            for k, flag in flags.items()
        }
        return at | finite, jnp.stack(list(flags.values())).any(axis=0)

    def log_prob(self, y: Values, at: Predictors) -> Values:
        at, vanished = self._finite(at)
        value = self.model.log_prob(y, at)
        return jnp.where(vanished & _is_negligible(value), -jnp.inf, value)

    def cdf(self, y: Values, at: Predictors) -> Values:
        return self.model.cdf(y, self._finite(at)[0])

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        return self.model.sample(key, self._finite(at)[0])

    def quantities(self, at: Predictors) -> dict[str, Values]:
        at, vanished = self._finite(at)

        def limit(name: str, value: Values) -> Values:
            rows = jnp.expand_dims(vanished, tuple(range(vanished.ndim, value.ndim)))
            is_log = name.startswith("omega")
            size = jnp.abs(value) if is_log else jnp.log(value)
            end = jnp.where(value > 0, jnp.inf, -jnp.inf)
            value = jnp.where(rows & _is_negligible(-size), end, value)
            return value if is_log else _rounded(value, rows)

        return {name: limit(name, value) for name, value in self.model.quantities(at).items()}


def _for_one_response(model: ZeroModified) -> ZeroModified:
    if model.discrete:
        return _Counts(model.family, model.inflation)
    if model.family.positive or isinstance(model.family, Tweedie | Censored):
        return _Amounts(model.family, model.inflation)
    return model


def with_limits(model: Model) -> Model | _SeveralCounts:
    """The model's `log_prob`, `cdf`, `sample` and `quantities`, with `base` allowed to be −∞."""
    if isinstance(model, ZeroModified):
        return _for_one_response(model)
    if isinstance(model, Margins):
        return Margins(model.family, tuple(map(_for_one_response, model.models)))
    return _SeveralCounts(model) if model.discrete else model
