"""A density inflated by a smooth ω(y) = Σ γ_j b_j(y) over an interval."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from zijax.errors import InputError
from zijax.families.base import Predictors, Values, broadcast_predictors
from zijax.models.arguments import checked_bounds, require_density, whole_number
from zijax.models.base import Model, Modifier
from zijax.models.continuous.reweighted import Reweighted, Weighting
from zijax.numerics.elementary import logaddexp
from zijax.numerics.quadrature import leading, legendre_nodes, log_sum, negligible

Function = Callable[[Values], Values]

# On a log scale ω(y) does its changing near the top of K, which gets a panel to itself.
_TOP_PANEL = 2.5
# Towards y = 0, ω is held constant below e⁻²⁰ of the top of K, so that the range is finite.
_DEEPEST = 20.0


@dataclasses.dataclass(frozen=True)
class _Bump:
    """A raised cosine, 1 at `peak` and 0 at `reach` from it. Equal bumps share a compilation."""

    peak: float
    reach: float

    def __call__(self, y: Values) -> Values:
        return 0.5 + 0.5 * jnp.cos((y - self.peak) * (math.pi / self.reach))


class _BasisTerm(NamedTuple):
    part: str
    function: Function
    spread: float
    """The range of the function's values over K."""


class SmoothInflated(Reweighted):
    """Normalised by the base cdf outside K, and two panels of Gauss–Legendre nodes inside."""

    terms: tuple[_BasisTerm, ...] = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    @property
    def name(self) -> str:
        return f"{self.family.name}, smooth from {self.low:g} to {self.high:g}"

    @property
    def zero_parts(self) -> tuple[str, ...]:
        return tuple(term.part for term in self.terms)

    def _omega(self, y: Values, at: Predictors) -> Values:
        start = _span(self.low, self.high, self.family.positive)[0]
        y = jnp.clip(y, math.exp(start) if self.family.positive else start, self.high)
        terms = [at[term.part] * jnp.asarray(term.function(y), y.dtype) for term in self.terms]
        return sum(terms[1:], terms[0])

    def _window(self, at: Predictors) -> tuple[Values, Values]:
        """The part of K that holds all its mass, which is a small part for a narrow density."""
        at = jax.lax.stop_gradient(dict(at))
        span = _span(self.low, self.high, self.family.positive)
        peak = jnp.clip(self.family.peak(at), *span)
        depth = negligible(peak) + sum(jnp.abs(at[term.part]) * term.spread for term in self.terms)
        floor = self.family.log_bell(peak, at) - depth
        room = leading(span, peak) - peak

        def narrow(step: Values, shrink: Values) -> Values:
            trial = shrink + 16 * 0.5 ** step.astype(peak.dtype)
            beyond = self.family.log_bell(peak + room * jnp.exp(-trial), at) < floor
            return jnp.where(beyond, trial, shrink)

        shrink = jax.lax.fori_loop(jnp.int32(0), jnp.int32(9), narrow, jnp.zeros_like(room))
        start, end = peak + room * jnp.exp(-shrink)
        return start, end

    def _integrand(
        self, start: Values, end: Values, at: Predictors, nodes: int
    ) -> tuple[Values, Values]:
        """Responses at the nodes, and the logs of the terms that sum to ∫ e^ω π."""
        split = (start + end) / 2
        if self.family.positive:
            split = jnp.maximum(split, end - _TOP_PANEL)
        widths = jnp.maximum(jnp.stack([split - start, end - split]), jnp.finfo(end.dtype).tiny)
        u, log_weights = legendre_nodes(jnp.stack([start, split]), widths, nodes // 2)
        y = self.family.response(u)
        terms = log_weights + jnp.log(widths) + self._omega(y, at) + self.family.log_bell(u, at)
        flat = (2 * len(u), *start.shape)
        return y.reshape(flat), terms.reshape(flat)

    def _weighting(self, at: Predictors, nodes: int) -> Weighting:
        start, end = self._window(at)
        y, log_terms = self._integrand(start, end, at, nodes)
        bottom = _span(self.low, self.high, self.family.positive)[0]
        # Where K reaches 0, the sliver under the first panel has a constant ω.
        sliver = -jnp.inf if bottom == self.edges[0] else self._omega(jnp.zeros_like(start), at)
        sliver = jnp.broadcast_to(jnp.asarray(sliver, start.dtype), start.shape)
        log_inside = logaddexp(log_sum(log_terms), sliver + self.tails_at(bottom, at)[0])
        below, above = self.tails_at(self.edges[0], at)[0], self.tails_at(self.edges[1], at)[1]
        log_rho = -logaddexp(log_inside, logaddexp(below, above))

        def log_mass_to(u: Values) -> Values:
            terms = self._integrand(start, jnp.clip(u, start, end), at, nodes)[1]
            if bottom == self.edges[0]:
                return log_rho + log_sum(terms)
            under = sliver + self.family.log_tails(jnp.minimum(u, bottom), at)[0]
            return log_rho + logaddexp(log_sum(terms), under)

        def moments() -> list[Values]:
            weights = jnp.exp(log_terms + log_rho)
            under = self.tail_integrals(bottom, False, sliver + log_rho, at)
            return [(weights * y).sum(axis=0) + under[0], (weights * y * y).sum(axis=0) + under[1]]

        def log_factor(y: Values) -> Values:
            return self._omega(y, at) + log_rho

        return Weighting(log_rho, log_inside + log_rho, log_factor, log_mass_to, moments)

    def weighting(self, at: Predictors) -> Weighting:
        return self._weighting(at, self.nodes)

    def positive_inside(self, law: Weighting, log_scale: Values, at: Predictors) -> Values:
        window = dataclasses.replace(self, low=max(self.low, 0.0))._window(at)
        y, log_terms = self._integrand(*window, at, self.nodes)
        weights = jnp.exp(log_terms + log_scale)
        return jnp.stack([weights.sum(axis=0), (weights * y).sum(axis=0)])

    def quantities(self, at: Predictors) -> dict[str, Values]:
        at = broadcast_predictors(at)
        error = self._weighting(at, 2 * self.nodes).log_rho - self.weighting(at).log_rho
        return {**super().quantities(at), "quadrature_error": jnp.abs(error)}


def _span(low: float, high: float, positive: bool) -> tuple[float, float]:
    """The range of the quadrature, in the family's coordinate."""
    if not positive:
        return low, high
    return math.log(low) if low > 0 else math.log(high) - _DEEPEST, math.log(high)


def _checked_term(part: str, function: Function, model: SmoothInflated) -> _BasisTerm:
    """A term for the user's function, which the nodes must be able to integrate."""
    start, end = _span(model.low, model.high, model.family.positive)
    split = max((start + end) / 2, end - _TOP_PANEL if model.family.positive else -math.inf)
    rules = []
    for count in (model.nodes // 2, model.nodes + 1):
        x, weights = np.polynomial.legendre.leggauss(count)
        halves = np.array([[split - start], [end - split]]) / 2
        u = (np.array([[start], [split]]) + halves * (x + 1)).ravel()
        y = np.exp(u) if model.family.positive else u
        with jax.ensure_compile_time_eval():
            values = np.broadcast_to(np.asarray(function(jnp.asarray(y)), float), y.shape)
        if not np.isfinite(values).all():
            raise InputError(
                f"The basis function of {part} is not finite at {y[~np.isfinite(values)][0]:g}."
            )
        rules.append((values, (halves * weights).ravel() * (y if model.family.positive else 1)))
    least, spread = rules[1][0].min(), float(np.ptp(rules[1][0]))
    coarse, fine = (w @ np.exp(3 * (v - least) / (spread or 1)) for v, w in rules)
    if abs(coarse / fine - 1) > 1e-5:
        raise InputError(
            f"The basis function of {part} is too rough for {model.nodes} nodes: the relative "
            f"error of its integral is {abs(coarse / fine - 1):.0e}. Raise nodes=, or use Interval "
            "for a step."
        )
    return _BasisTerm(part, function, spread)


class Smooth(Modifier):
    """An `inflation=` that reweights a density smoothly over an interval, and renormalises.

        log π̃(y) = (γ₁b₁(y) + γ₂b₂(y) + …)·1{low ≤ y ≤ high} + log ρ + log π(y)

    ρ comes from quadrature, whose error is the quantity `"quadrature_error"`. It takes the family
    `"gamma"`, `"invgauss"`, `"lognormal"` or `"normal"`. See Haslett, Parnell and Sweeney (2018),
    section 6.3.

    Args:
        low: The start of the interval, which is finite.
        high: Its end, also finite.
        basis: b, an elementwise function written with `jax.numpy`, whose γ is the part `zero`. Or a
            dict of them, each with the part `zero:<name>`. The default is a raised cosine that is 1
            in the middle and 0 at the ends. If a positive family's interval starts at 0, it falls
            from 1 there.
        nodes: The number of Gauss–Legendre nodes, from 32 to 1,024.

    Raises:
        InputError: If the interval is empty or infinite, `basis` does not hold functions, or
            `nodes` is out of range.

    Examples:
        The chance of −1 to 1 under a standard normal, with a bump of height γ = 1:

        >>> import zijax as zj
        >>> model = dict(family="normal", inflation=zj.models.Smooth(-1, 1), dispersion=0.0)
        >>> chance = zj.quantity("prob_interval", 0.0, 1.0, **model)
        >>> print(f"{chance:.3f}")
        0.798
    """

    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)
    basis: tuple[tuple[str, Function], ...] = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    def __init__(
        self,
        low: float,
        high: float,
        *,
        basis: Function | Mapping[str, Function] | None = None,
        nodes: int = 64,
    ) -> None:
        self.low, self.high = checked_bounds(low, high)
        if math.isinf(self.high - self.low):
            raise InputError("A smooth inflation needs a finite interval.")
        if isinstance(basis, Mapping):
            self.basis = tuple((f"zero:{name}", each) for name, each in basis.items())
        else:
            self.basis = () if basis is None else (("zero", basis),)
        if basis is not None and not (self.basis and all(callable(f) for _, f in self.basis)):
            raise InputError(f"basis= takes a function of y or a dict of them, not {basis!r}.")
        self.nodes = whole_number(nodes, 32, "nodes=")
        if self.nodes > 1024:
            raise InputError(f"nodes= must be at most 1024, not {nodes}.")

    def apply(self, family: eqx.Module) -> Model:
        density = require_density(family, self)
        half = (self.high - self.low) / 2
        at_zero = density.positive and self.low <= 0
        bump = _Bump(0.0, self.high) if at_zero else _Bump(self.low + half, half)
        model = SmoothInflated(
            density, self.low, self.high, (_BasisTerm("zero", bump, 1.0),), self.nodes
        )
        if not self.basis:
            return model
        terms = tuple(_checked_term(part, function, model) for part, function in self.basis)
        return dataclasses.replace(model, terms=terms)
