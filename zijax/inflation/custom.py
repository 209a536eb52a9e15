"""Types that a user builds: from a function, or from other types."""

import functools
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from zijax.errors import InputError
from zijax.families.base import Predictors, Values, unit_key
from zijax.families.family import ZeroMass
from zijax.inflation.base import ByMasses, ByOmega, Inflation
from zijax.inflation.names import INFLATIONS, look_up
from zijax.numerics.elementary import log_sigmoids


class Base(NamedTuple):
    """What a custom type can use: π₀, log π₀, log(1 − π₀), the `base` predictor and log μ."""

    pi0: Values
    l0: Values
    l1: Values
    eta: Values
    log_mean: Values


class Custom(ByOmega):
    """A type from your own function for ω.

        ω = omega(γ, base)        logit π̃₀ = ω + logit π₀

    γ is the part `zero`, and ω is the log odds ratio by which the chance of a zero moves from the
    family's π₀ to π̃₀. Build it once and reuse it, since each new function is compiled afresh.

    Args:
        omega: An elementwise function `omega(gamma, base)`, written with `jax.numpy`. `base` has
            the fields `pi0` (π₀), `l0` (log π₀), `l1` (log(1 − π₀)), `eta` (the `base` predictor)
            and `log_mean` (the log of the base mean).
        name: The name shown in summaries.

    Raises:
        InputError: If `omega` is not a function.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, where π₀ is 0.607 and 0.135, at γ = 1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.Custom(lambda gamma, base: gamma - base.l0 / 2)
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, 1.0, inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.843 0.536]
    """

    function: Callable[[Values, Base], Values]
    label: str = eqx.field(static=True)

    def __init__(self, omega: Callable[[Values, Base], Values], *, name: str = "custom") -> None:
        if not callable(omega):
            raise InputError(f"Custom takes a function omega(gamma, base), not {omega!r}.")
        self.function, self.label = omega, name

    @property
    def name(self) -> str:
        return self.label

    @property
    def range_note(self) -> str:
        return f"The function of the type {self.label!r} must give a finite ω in every row."

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        base = Base(jnp.exp(mass.l0), mass.l0, mass.l1, at["base"], log_mean)
        return self.function(at["zero"], base)

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        def miss(gamma: Values) -> Values:
            at = {"base": log_mean, **(base or {}), "zero": gamma}
            return self.log_odds(mass, at, log_mean) - target

        # The answer if ∂ω/∂γ = 1, against a grid in case it is not.
        guess = -miss(jnp.zeros_like(target))
        grid = jnp.sinh(jnp.linspace(-3, 3, 49, dtype=target.dtype))
        candidates = jnp.concatenate([guess[None], jnp.add.outer(grid, jnp.zeros_like(guess))])
        misses = jnp.nan_to_num(jnp.abs(jax.vmap(miss)(candidates)), nan=jnp.inf)
        return {"zero": jnp.take_along_axis(candidates, misses.argmin(axis=0)[None], axis=0)[0]}


class Composed(ByMasses):
    """Several types in turn, each applied to the result of the one before.

        ω = ω₁(γ₁, π₀) + ω₂(γ₂, π̃₀ after the first) + …

    The first stage's γ is the part `zero`, the second's `zero:2`, and so on. Types that use the
    mean see the base family's at every stage. See Haslett, Parnell and Sweeney (2018), section 2.1.

    Args:
        *stages: Two or more types, each a name that `inflation=` takes or an `Inflation`.

    Raises:
        InputError: If there are fewer than two, or a type that needs zeros follows truncation.

    Examples:
        π̃₀ for Poisson means of 0.5 and 2, at γ₁ = 1 and γ₂ = −1:

        >>> import numpy as np
        >>> import zijax as zj
        >>> inflation = zj.inflation.Composed("multiplicative", "mixture")
        >>> eta = np.log([0.5, 2])
        >>> chances = zj.quantity("prob_zero", eta, (1.0, -1.0), inflation=inflation)
        >>> print(np.round(np.asarray(chances), 3))
        [0.859 0.487]
    """

    stages: tuple[Inflation, ...]

    def __init__(self, *stages: str | Inflation) -> None:
        flat = []
        for choice in stages:
            stage = look_up(choice, INFLATIONS, "inflation")
            if not isinstance(stage, Inflation):
                raise InputError(f"{type(stage).__name__} cannot be composed with other types.")
            flat.extend(stage.stages if isinstance(stage, Composed) else [stage])
        if len(flat) < 2:
            raise InputError("Composed takes two or more types.")
        if any(
            not before.allows_zero and after.needs_zero_mass for before, after in pairwise(flat)
        ):
            raise InputError("Only a hurdle or a mixture can put zeros back after truncation.")
        self.stages = tuple(flat)

    def _named_stages(self) -> Iterator[tuple[Inflation, dict[str, str]]]:
        """Each stage, and the name here of each of its parts."""
        for index, stage in enumerate(self.stages, 1):
            yield stage, {part: part if index == 1 else f"{part}:{index}" for part in stage.parts}

    def _steps(
        self, mass: ZeroMass, at: Predictors, log_mean: Values
    ) -> Iterator[tuple[Values, Values, Values]]:
        """log π̃₀ after each stage, and the stage's own log ρ and ω."""
        for stage, names in self._named_stages():
            own = {**at, **{part: at[name] for part, name in names.items()}}
            log_zero, log_rho = stage.log_masses(mass, own, log_mean)
            yield log_zero, log_rho, stage.omega(mass, own, log_mean)
            mass = ZeroMass(log_zero, mass.l1 + log_rho)

    @property
    def name(self) -> str:
        return " then ".join(stage.name for stage in self.stages)

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(name for _, names in self._named_stages() for name in names.values())

    @property
    def mixing_parts(self) -> tuple[str, ...]:
        stages = self._named_stages()
        return tuple(names[part] for stage, names in stages for part in stage.mixing_parts)

    @property
    def needs_zero_mass(self) -> bool:
        changing = [stage for stage in self.stages if stage.parts]
        return bool(changing) and changing[0].needs_zero_mass

    @property
    def allows_zero(self) -> bool:
        changing = [stage for stage in self.stages if stage.parts or not stage.allows_zero]
        return not changing or changing[-1].allows_zero

    @property
    def range_note(self) -> str | None:
        return " ".join(stage.range_note for stage in self.stages if stage.range_note) or None

    def link_name(self, part: str) -> str | None:
        for stage, names in self._named_stages():
            for own, name in names.items():
                if name == part:
                    return stage.link_name(own)
        return None

    def log_masses(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> tuple[Values, Values]:
        log_zeros, log_rhos, _ = zip(*self._steps(mass, at, log_mean), strict=True)
        return log_zeros[-1], functools.reduce(jnp.add, log_rhos)

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        first, *rest = (omega for *_, omega in self._steps(mass, at, log_mean))
        if all(stage.allows_zero for stage in self.stages):
            return sum(rest, first)
        return super().omega(mass, at, log_mean)

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        start = {}
        for index, (stage, names) in enumerate(self._named_stages()):
            # Each stage goes an equal share of the way that is left, on the scale of π₀.
            share = 1 / (len(self.stages) - index)
            goal = (1 - share) * jnp.exp(mass.l0) + share * jnp.exp(log_sigmoids(target)[0])
            own = stage.start(mass, log_mean, jnp.log(goal) - jnp.log1p(-goal), base)
            log_zero, log_rho = stage.log_masses(mass, {**(base or {}), **own}, log_mean)
            mass = ZeroMass(log_zero, mass.l1 + log_rho)
            keys = names | {unit_key(part): unit_key(name) for part, name in names.items()}
            start.update({keys[key]: value for key, value in own.items()})
        return start

    def limit(self, part: str, upward: bool) -> str | None:
        for stage, names in self._named_stages():
            if part in names.values() and not upward and stage.limit("zero", upward):
                return f"The stage {stage.name!r} adds no zeros here, so it can be left out."
        return None
