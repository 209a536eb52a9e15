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
    """A plane of types, `inflation="tau"`, whose shape τ is estimated or fixed.

        ω = γ + τ₁ log π₀ + τ₂ log(1 − π₀)

    γ is the part `zero`, and ω is the log odds ratio by which the chance of a zero moves from the
    family's π₀ to π̃₀. (τ₁, τ₂) = (0, 0) is the multiplicative type, (−1, 0) the additive and (−1,
    1) the hurdle. π̃₀ rises with π₀ everywhere exactly when τ₁ ≥ −1 and τ₂ ≤ 1. See Haslett,
    Parnell and Sweeney (2018), section 2.1, which prints other τ for the last two.

    Args:
        tau1: τ₁, or None to estimate it as the part `tau1`.
        tau2: τ₂, or None to estimate it as the part `tau2`.

    Raises:
        InputError: If a τ is neither a finite number nor None.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, where π₀ is 0.607 and 0.135, at γ = 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.Tau(-0.5, 0.5)
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, 1.0, inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.771 0.518]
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

    def link_name(self, part: str) -> str | None:
        return "logit" if part == "zero" else "identity"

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
    """A type from your own functions of π₀, with a coefficient τ for each.

        ω = γ + τ₁ f₁(π₀) + τ₂ f₂(π₀) + …

    γ is the part `zero`, and ω is the log odds ratio by which the chance of a zero moves from the
    family's π₀ to π̃₀. See Haslett, Parnell and Sweeney (2018), section 2.1.

    Args:
        functions: A list of elementwise functions of π₀, written with `jax.numpy`. Each must be
            finite at every π₀, which can round to 0 or 1.
        tau: An entry for each function: a number to fix its τ, or None to estimate it as the part
            `tau1`, `tau2` and so on. By default all are estimated.

    Raises:
        InputError: If `functions` is not a list of functions, or `tau` does not have a finite
            number or None for each.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, where π₀ is 0.607 and 0.135, at γ = 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.Basis([lambda p: p, lambda p: p**2], tau=[1, -2])
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, 1.0, inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.786 0.32 ]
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

    def link_name(self, part: str) -> str | None:
        return "logit" if part == "zero" else "identity"

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        terms = zip(_taus(self.fixed, at), self.functions, strict=True)
        return sum((tau * function(jnp.exp(mass.l0)) for tau, function in terms), at["zero"])
