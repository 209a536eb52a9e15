"""A type of inflation whose shape is a spline."""

import itertools
import math
from collections.abc import Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp

from zijax.errors import InputError
from zijax.families.base import Predictors, Values, role_of
from zijax.families.family import ZeroMass
from zijax.inflation.base import Inflation
from zijax.inflation.tau import Tau

ROLE = "curvature"

_PLANE = Tau()
_KNOTS, _SPAN = 6, (-7.0, 3.5)  # π₀ from 0.001 to 0.97.
_MOST_KNOTS = 12  # Each is a predictor, and the time to compile grows as their square.


def spline_parts(parts: Iterable[str]) -> list[list[str]]:
    """For each learned type in a model, the parts that share its penalty."""
    own = sorted((k.partition(":")[2], n, k) for n, k in enumerate(parts) if role_of(k) == ROLE)
    return [[each[2] for each in group] for _, group in itertools.groupby(own, lambda k: k[0])]


def _bend(t: Values, knot: Values, gap: float) -> Values:
    """The function that is 0 far below a knot, and whose second derivative is a triangle.

    That is 1 at the knot, and falls to 0 a `gap` either side. Beyond, the function is straight.
    """
    u = (t - knot) / gap
    near = jnp.where(u < 0, 1 + u, 1 - u)
    return gap * gap * (jnp.where(u < 0, 0, u) + jnp.where(near > 0, near, 0) ** 3 / 6)


class Learned(Inflation):
    """A type whose shape the data choose, `inflation="learned"`.

        ω = γ + τ₁ log π₀ + τ₂ log(1 − π₀) + f(logit π₀)

    f is a cubic spline, whose second derivatives at evenly spaced knots are the parts `curvature1`,
    `curvature2` and so on. `fit` penalises the sum of their squares, by as much as restricted
    marginal likelihood chooses. So the type is shrunk towards the plane of `Tau`, and leaves it
    only on evidence. `inference.type_curve` and `plots.learned_type` show the result.
    `solve` and `zijax.nn` choose no penalty, and apply only one that you give.

    Args:
        knots: How many there are, up to 12.
        span: The range of logit π₀ that they divide evenly. Outside it, f is straight. The default
            is from π₀ = 0.001 to 0.97.

    Raises:
        InputError: If `knots` or `span` is not of that form.

    Examples:
        >>> import zijax as zj
        >>> zj.inflation.Learned(knots=2, span=(-4, 2)).parts
        ('zero', 'tau1', 'tau2', 'curvature1', 'curvature2')
    """

    knots: int = eqx.field(static=True)
    span: tuple[float, float] = eqx.field(static=True)

    def __init__(self, knots: int = _KNOTS, span: Sequence[float] = _SPAN) -> None:
        if not (hasattr(knots, "__index__") and 1 <= knots <= _MOST_KNOTS):
            raise InputError(f"knots= is a whole number from 1 to {_MOST_KNOTS}, not {knots!r}.")
        try:
            low, high = map(float, span)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise InputError(f"span= is a range of logit π₀, such as (-7, 3.5), not {span!r}.")
        self.knots, self.span = int(knots), (low, high)

    @property
    def _curvatures(self) -> tuple[str, ...]:
        return tuple(f"{ROLE}{number}" for number in range(1, self.knots + 1))

    @property
    def parts(self) -> tuple[str, ...]:
        return (*_PLANE.parts, *self._curvatures)

    def link_name(self, part: str) -> str | None:
        return _PLANE.link_name(part)

    def _bends(self, mass: ZeroMass) -> dict[str, Values]:
        (low, high), t = self.span, mass.l0 - mass.l1
        gap = (high - low) / (self.knots + 1)
        knots = low + gap * jnp.arange(1, self.knots + 1, dtype=t.dtype)
        # All the knots in one array, which keeps the program small.
        bends = _bend(t[None], knots.reshape(-1, *[1] * t.ndim), gap)
        return dict(zip(self._curvatures, bends, strict=True))

    def _spline(self, mass: ZeroMass, at: Predictors) -> Values:
        first, *rest = (at[part] * bend for part, bend in self._bends(mass).items())
        return sum(rest, first)

    def _multiplied(self, mass: ZeroMass) -> dict[str, Values]:
        """What each part but γ multiplies in ω."""
        return {"tau1": mass.l0, "tau2": mass.l1} | self._bends(mass)

    def log_odds(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return _PLANE.log_odds(mass, at, log_mean) + self._spline(mass, at)

    def omega(self, mass: ZeroMass, at: Predictors, log_mean: Values) -> Values:
        return _PLANE.omega(mass, at, log_mean) + self._spline(mass, at)

    def start(
        self, mass: ZeroMass, log_mean: Values, target: Values, base: Predictors | None = None
    ) -> dict[str, Values]:
        straight = dict.fromkeys(self._curvatures, jnp.zeros_like(target))
        return _PLANE.start(mass, log_mean, target, base) | straight

    def limit(self, part: str, upward: bool) -> str | None:
        if part == "zero":
            return None
        return f"{part} runs to infinity: the data do not show the type. Choose a named one."
