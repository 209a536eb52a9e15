"""A response that is recorded only within limits: censored at them, or truncated to them."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from zijax.errors import InputError
from zijax.families.base import (
    Data,
    Distribution,
    Predictors,
    Rule,
    Values,
    broadcast_predictors,
    role_of,
)
from zijax.models.base import Model
from zijax.models.windows import UNRESOLVED, just_below, log_window
from zijax.numerics.arrays import AnyArray, namespace
from zijax.numerics.inversion import invert_by_bits
from zijax.numerics.sampling import open_uniform
from zijax.numerics.summation import MAX_TERMS, invert

FLAGS = "censored="
LEFT, RIGHT, TRACE = (f"censored= ({side})" for side in ("left", "right", "trace"))
MIN, MAX = (f"truncated= ({end})" for end in ("min", "max"))
LIMITS = (FLAGS, LEFT, RIGHT, TRACE, MIN, MAX)
"""Each is a known value for each row. It travels among the rows' offsets, and reaches a model
among the predictors, under the name that messages give its argument."""

_Law = TypeVar("_Law", bound=Distribution)

_ZEROS_TO_START = 0.1
"""The least share of zeros that a start assumes, where left-censoring may have hidden them."""


def limits_in(values: Mapping[str, Any]) -> dict[str, Any]:
    """Those among some offsets or predictors."""
    return {name: values[name] for name in LIMITS if name in values}


def without_limits(values: Mapping[str, Any]) -> dict[str, Any]:
    """The rest of some offsets or predictors."""
    return {name: each for name, each in values.items() if name not in LIMITS}


def as_recorded(y: AnyArray, limits: Mapping[str, AnyArray]) -> AnyArray:
    """The responses, with each that is beyond a limit of censoring moved to that limit."""
    xp = namespace(y)
    if LEFT in limits:
        y = xp.where(y < limits[LEFT], limits[LEFT], y)
    if TRACE in limits:
        y = xp.where((y > 0) & (y < limits[TRACE]), limits[TRACE], y)
    return xp.where(y > limits[RIGHT], limits[RIGHT], y) if RIGHT in limits else y


def censored_sides(y: AnyArray, limits: Mapping[str, AnyArray]) -> dict[str, AnyArray]:
    """Flags for the responses that are censored, under `LEFT`, `RIGHT` and `TRACE`."""
    if FLAGS in limits:
        return {LEFT: limits[FLAGS] < 0, RIGHT: limits[FLAGS] > 0}
    tests = {
        LEFT: lambda limit: y <= limit,
        RIGHT: lambda limit: y >= limit,
        TRACE: lambda limit: (y > 0) & (y <= limit),
    }
    return {side: test(limits[side]) for side, test in tests.items() if side in limits}


class Window(NamedTuple):
    """A closed range of the response."""

    low: Values
    high: Values


class Limited(Model):
    """A model whose rows have some of the `LIMITS`.

    A response that is only known to lie in [a, b], in a sample that is confined to [l, u], adds

        log P(max(a, l) ≤ Y ≤ min(b, u)) − log P(l ≤ Y ≤ u)

    to the log-likelihood. One that is known exactly has its own log-density as the first term.
    The density, the cdf and draws are those of the recorded response. The `quantities` are those
    of the response before any limit.
    """

    model: Model
    limits: tuple[str, ...] = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.model.event_shape:
            raise InputError(
                f"censored= and truncated= take one response, unlike {self.model.name!r}."
            )

    @property
    def family(self) -> Any:
        return self.model.family  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def inflation(self) -> Any:
        return self.model.inflation  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def is_censored(self) -> bool:
        return bool({FLAGS, LEFT, RIGHT, TRACE} & set(self.limits))

    @property
    def is_truncated(self) -> bool:
        return MIN in self.limits or MAX in self.limits

    @property
    def name(self) -> str:
        changes = ["censored"] * self.is_censored + ["truncated"] * self.is_truncated
        return f"{self.model.name}, {' and '.join(changes)}"

    @property
    def parts(self) -> tuple[str, ...]:
        return self.model.parts

    @property
    def needs_trials(self) -> bool:
        return self.model.needs_trials

    @property
    def discrete(self) -> bool:
        return self.model.discrete

    @property
    def has_log_link(self) -> bool:
        return self.model.has_log_link

    @property
    def _hides_zeros(self) -> bool:
        return bool({FLAGS, LEFT} & set(self.limits))

    @property
    def single_peaked_parts(self) -> tuple[str, ...]:
        # Zeros among the left-censored responses make a mixture of any type.
        return () if self._hides_zeros or self.is_truncated else self.model.single_peaked_parts

    @property
    def mixing_parts(self) -> tuple[str, ...]:
        return self.model.mixing_parts

    @property
    def range_note(self) -> str:
        own = (
            f"The chance of a count within limits is a sum, and may fail past {MAX_TERMS:,} terms."
            if self.discrete
            else f"Some models cannot give a chance under {UNRESOLVED:g} of being within limits."
        )
        return f"{self.model.range_note or ''} {own}".strip()

    def link_name(self, part: str) -> str | None:
        return self.model.link_name(part)

    def limit(self, part: str, upward: bool) -> str | None:
        return self.model.limit(part, upward)

    def support_rules(self, y: Data, trials: Data | None) -> list[Rule]:
        return self.model.support_rules(y, trials)

    def placeholder(self, trials: Values | None) -> Values | float:
        return self.model.placeholder(trials)

    def _added_to_zero(self, at: Predictors) -> dict[str, Values]:
        return self.model._added_to_zero(without_limits(at))

    def _own_limits(self, at: Predictors) -> dict[str, Values]:
        """Rows that have lost their limits fail here, and never pass for rows that had none."""
        return {name: at[name] for name in self.limits}

    def _sampled(self, at: Predictors) -> Window:
        """The range to which the sample is confined."""
        limits, far = self._own_limits(at), jnp.full((), jnp.inf, at[self.parts[0]].dtype)
        return Window(limits.get(MIN, -far), limits.get(MAX, far))

    def _known(self, y: Values, at: Predictors) -> tuple[Bool[Array, "..."], Window]:
        """Whether each response is censored, and the range that it is known to lie in."""
        limits = self._own_limits(at)
        sides, y = censored_sides(y, limits), as_recorded(y, limits)
        none = jnp.zeros((), bool)
        left, right, trace = (sides.get(side, none) for side in (LEFT, RIGHT, TRACE))
        least_positive = 1 if self.discrete else 2 * float(jnp.finfo(y.dtype).tiny)
        low = jnp.where(left, -jnp.inf, jnp.where(trace, least_positive, y))
        high, sampled = jnp.where(right, jnp.inf, y), self._sampled(at)
        within = Window(jnp.maximum(low, sampled.low), jnp.minimum(high, sampled.high))
        return jnp.logical_or(left, right) | trace, within

    def _log_sampled(self, at: Predictors) -> Values:
        low, high = self._sampled(at)
        return log_window(self.model, low, high, at, (low > -jnp.inf) | (high < jnp.inf))

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        value = self.model.log_kernel(y, without_limits(at))
        censored, known = self._known(y, at)
        if self.is_censored:
            # The constant is summed over all the rows, so a censored one takes its own back.
            constant = self.model.log_constant(y, at.get("trials"))
            chance = log_window(self.model, *known, at, censored)
            value = jnp.where(censored, chance - constant, value)
        if not self.is_truncated:
            return value
        return jnp.where(known.low > known.high, -jnp.inf, value - self._log_sampled(at))

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return self.model.log_constant(y, trials)

    def log_prob(self, y: Values, at: Predictors) -> Values:
        return super().log_prob(as_recorded(y, self._own_limits(at)), at)

    def quantities(self, at: Predictors) -> dict[str, Values]:
        return self.model.quantities(without_limits(at))

    def positive_total(self, at: Predictors) -> Values:
        return self.model.positive_total(without_limits(at))

    def expected_information(self, at: Predictors) -> Values:
        raise InputError(
            f"The model ({self.name}) has no expected information. Use the observed one."
        )

    def _cdf_before_censoring(self, y: Values, at: Predictors) -> Values:
        if not self.is_truncated:
            return self.model.cdf(y, without_limits(at))
        low, high = self._sampled(at)
        y = jnp.floor(y) if self.discrete else y
        is_inside = (y >= low) & (y < high)
        share = jnp.exp(log_window(self.model, low, y, at, is_inside) - self._log_sampled(at))
        ends = jnp.where(jnp.isnan(y), y, jnp.where(y < low, 0, 1))
        return jnp.where(is_inside, jnp.minimum(share, 1), ends)

    def cdf(self, y: Values, at: Predictors) -> Values:
        limits = self._own_limits(at)
        moved = jnp.where((y > 0) & (y < limits[TRACE]), 0, y) if TRACE in limits else y
        value = self._cdf_before_censoring(moved, at)
        value = jnp.where(y < limits[LEFT], 0, value) if LEFT in limits else value
        return jnp.where(y >= limits[RIGHT], 1, value) if RIGHT in limits else value

    def cdf_at_ends(self, y: Values, at: Predictors) -> Values:
        """(…, 2): the chance of a response under the range that each is known in, and up to it."""
        low, high = self._known(y, at)[1]
        ends = jnp.stack([just_below(low, discrete=self.discrete), high])
        return jax.vmap(lambda end: self._cdf_before_censoring(end, at), out_axes=-1)(ends)

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        at = jax.lax.stop_gradient(broadcast_predictors(at))
        if self.is_truncated:
            draws = self._sample_truncated(key, at)
        else:
            draws = self.model.sample(key, without_limits(at))
        return as_recorded(draws, self._own_limits(at))

    def _sample_truncated(self, key: PRNGKeyArray, at: Predictors) -> Values:
        level, own = open_uniform(key, at[self.parts[0]]), without_limits(at)
        (low, high), log_total = self._sampled(at), self._log_sampled(at)
        if not self.discrete:

            def cdf(y: Values) -> Values:
                return jnp.exp(log_window(self.model, low, y, at, y >= low) - log_total)

            return invert_by_bits(cdf, level, low, high)
        before = jnp.maximum(low, 0) - 1

        def probability(step: Values) -> Values:
            count = before + step
            return jnp.where(count <= high, jnp.exp(self.model.log_prob(count, own) - log_total), 0)

        return before + invert(probability, level)

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        return self.model.start_statistics(y, trials)

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        start = self.model.start(means)
        if not self._hides_zeros:
            return start
        more = self.model.start({**means, "zero": jnp.maximum(means["zero"], _ZEROS_TO_START)})
        return start | {part: more[part] for part in self.parts if role_of(part) == "zero"}

    def degeneracy(self, means: dict[str, Values]) -> Values | bool:
        return self.model.degeneracy(means)


def unlimited(model: _Law) -> _Law | Model:
    """The model of the response before any censoring or truncation."""
    return model.model if isinstance(model, Limited) else model


def limits_of(model: Model) -> tuple[str, ...]:
    """Those of the `LIMITS` that its rows have."""
    return model.limits if isinstance(model, Limited) else ()


def with_limits(model: Model, names: Iterable[str]) -> Model:
    """The model, for rows that also have whichever of the `LIMITS` are among some names."""
    names = {*names, *limits_of(model)}
    limits = tuple(name for name in LIMITS if name in names)
    return Limited(unlimited(model), limits) if limits else model


def keeps_zeros(model: Model) -> bool:
    """Whether the recorded zeros are as many as the zeros before any limit."""
    return set(limits_of(model)) <= {RIGHT, TRACE}


def refuse_flags(model: Model, subject: str) -> None:
    """Refuse a tool that must know how any other response would have been recorded."""
    if FLAGS in limits_of(model):
        raise InputError(
            f"{subject} needs the limit of every row, and the flags of censored= give only those "
            'of the censored ones. Fit with limits, as in censored={"right": "limit"}.'
        )


def refuse_limits(model: Model, subject: str, advice: str = "") -> None:
    """Refuse a tool that would take a censored or truncated response at face value."""
    if isinstance(model, Limited):
        raise InputError(f"{subject} cannot allow for censored= or truncated=. {advice}".strip())
