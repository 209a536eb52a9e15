"""Types whose shape, τ, is fixed or estimated."""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp

from zijax.errors import InputError
from zijax.families.base import Predictors, Values
from zijax.families.family import ZeroMass
from zijax.inflation.base import ByOmega, Inflation


def _number_or_none(value: float | None, name: str) -> float | None:
    if value is None:
        return None
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be one finite number, or None to estimate it: {value!r}.")
    return number


def _parts(fixed: Sequence[float | None]) -> tuple[str, ...]:
    return ("zero", *(f"tau{k}" for k, value in enumerate(fixed, 1) if value is None))


def _taus(fixed: Sequence[float | None], at: Predictors) -> list[Values | float]:
    return [at[f"tau{k}"] if value is None else value for k, value in enumerate(fixed, 1)]


def _label(name: str, fixed: Sequence[float | None]) -> str:
    if all(value is None for value in fixed):
        return name
    return f"{name}({', '.join('free' if value is None else f'{value:g}' for value in fixed)})"


class Tau(Inflation):
    """ω = γ + τ₁ log π₀ + τ₂ log(1 − π₀). A τ left as None is estimated, as `tau1` or `tau2`.

    (0, 0) is the multiplicative type, (−1, 0) the additive and (−1, 1) the hurdle.
    """

    fixed: tuple[float | None, float | None] = eqx.field(static=True)

    def __init__(self, tau1: float | None = None, tau2: float | None = None) -> None:
        self.fixed = (_number_or_none(tau1, "tau1"), _number_or_none(tau2, "tau2"))

    @property
    def name(self) -> str:
        return _label("tau", self.fixed)

    @property
    def parts(self) -> tuple[str, ...]:
        return _parts(self.fixed)

    @property
    def keeps_concavity(self) -> bool:
        return self.fixed in ((0, 0), (-1, 1))

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        tau1, tau2 = _taus(self.fixed, at)
        return at["zero"] + (1 + tau1) * mass.l0 + (tau2 - 1) * mass.l1

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        tau1, tau2 = _taus(self.fixed, at)
        return at["zero"] + tau1 * mass.l0 + tau2 * mass.l1

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        # The additive type, where g stays moderate however large the means are.
        additive = {"zero": 0.0, "tau1": -1.0, "tau2": 0.0}
        own = {part: jnp.full_like(target, additive[part]) for part in self.parts}
        return {**own, "zero": target - self.log_odds(mass, own, log_mean)}

    def limit(self, part: str, upward: bool) -> str | None:
        if part == "zero":
            return None
        return (
            f"{part} runs to infinity: π₀ varies too little over the rows to show the type. "
            f"Fix it, as in Tau({part.partition(':')[0]}=0), or choose a named type."
        )


class Basis(ByOmega):
    """ω = γ + Σ τ_k f_k(π₀), for functions written with `jax.numpy`.

    `tau` has a number for each τ that is fixed and None for each that is estimated, as the part
    `tau1`, `tau2`, … By default all are estimated.
    """

    functions: tuple[Callable[[Values], Values], ...] = eqx.field(static=True)
    fixed: tuple[float | None, ...] = eqx.field(static=True)

    def __init__(
        self,
        functions: Sequence[Callable[[Values], Values]],
        *,
        tau: Sequence[float | None] | None = None,
    ) -> None:
        if not isinstance(functions, Sequence) or not all(map(callable, functions)):
            raise InputError(f"Basis takes a list of functions of π₀, not {functions!r}.")
        given = [None] * len(functions) if tau is None else tau
        if not hasattr(given, "__len__") or len(given) != len(functions):
            raise InputError(f"tau= needs one entry for each of the {len(functions)} functions.")
        self.functions = tuple(functions)
        self.fixed = tuple(_number_or_none(value, "Each tau") for value in given)

    @property
    def name(self) -> str:
        return _label("basis", self.fixed)

    @property
    def parts(self) -> tuple[str, ...]:
        return _parts(self.fixed)

    @property
    def range_note(self) -> str:
        return "Each basis function must be finite at every π₀, which can round to 0 or 1."

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        terms = zip(_taus(self.fixed, at), self.functions, strict=True)
        return sum((tau * function(jnp.exp(mass.l0)) for tau, function in terms), at["zero"])
