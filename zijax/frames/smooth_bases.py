"""Cubic splines in one covariate, in the basis that makes their roughness a sum of squares."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
"""Within an interval. They integrate the square of a second derivative exactly."""

_THIN_PLATE_KNOTS = 100
"""A thin plate spline has a knot at each distinct value. More than this would change it little."""

_CLOSEST_KNOTS = 1e-9
"""Of the covariate's range. Values nearer than this differ only by rounding."""


def _interpolant(knots: np.ndarray, values: np.ndarray, period: float | None) -> Any:
    from scipy.interpolate import CubicSpline

    if period is None:
        return CubicSpline(knots, values, bc_type="natural")
    around = np.append(knots, knots[0] + period), np.vstack([values, values[:1]])
    return CubicSpline(*around, bc_type="periodic")


@dataclass(frozen=True, eq=False)
class Margin:
    """k functions. The first is 1, and unless they are cyclic the second is a line.

    The curve with coefficients β has ∫f″² = Σ roughness·β², over a range of length 1.
    """

    knots: Float[np.ndarray, " knots"]
    period: float | None
    values: Float[np.ndarray, "knots k"]
    """Of each function, in a column, at the knots."""
    roughness: Float[np.ndarray, " k"]

    @property
    def size(self) -> int:
        return len(self.roughness)

    @property
    def span(self) -> tuple[float, float]:
        """The range of the fitted rows, or one whole cycle."""
        first = float(self.knots[0])
        return first, float(self.knots[-1]) if self.period is None else first + self.period

    @cached_property
    def _spline(self) -> Any:
        return _interpolant(self.knots, self.values, self.period)

    def at(self, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n k"]:
        """The functions' values. Beyond the knots they repeat, or else go straight on."""
        if self.period is not None:
            return self._spline(x)
        inside = np.clip(x, *self.span)
        values, beyond = self._spline(inside), inside != x
        values[beyond] += self._spline(inside[beyond], 1) * (x - inside)[beyond, None]
        return values


def distinct_values(x: np.ndarray, period: float | None) -> np.ndarray:
    """In order, and within one cycle from the least if there is a period."""
    values = np.unique(x)
    if period is not None:
        values = np.unique(values[0] + (values - values[0]) % period)
    end = np.inf if period is None else values[0] + period
    return values[np.diff(values, append=end) > _CLOSEST_KNOTS * (period or np.ptp(values))]


def _thin_plate_space(knots: np.ndarray, size: int) -> Float[np.ndarray, "knots size-2"]:
    """The curves, beside a line, that best stand for all splines on these knots (Wood, 2003)."""
    kernel = np.abs(knots[:, None] - knots) ** 3
    values, vectors = np.linalg.eigh(kernel)
    leading = vectors[:, np.argsort(-np.abs(values))[:size]]
    # Only weights with no moment about a line give a curve that ends straight.
    moments = leading.T @ np.vander(knots, 2)
    return kernel @ leading @ np.linalg.qr(moments, mode="complete")[0][:, 2:]


def margin_through(
    distinct: np.ndarray, size: int, period: float | None, *, thin_plate: bool = False
) -> Margin:
    """The margin of `size` functions, with knots at even quantiles of some `distinct_values`."""
    count = min(len(distinct), max(_THIN_PLATE_KNOTS, 2 * size)) if thin_plate else size
    if period is not None:
        distinct = np.append(distinct, distinct[0] + period)
    edges = np.quantile(distinct, np.linspace(0, 1, count + (period is not None)))
    knots, unit = edges[:count], (edges - edges[0]) / np.ptp(edges)

    straight = np.vander(unit[:count], 2 if period is None else 1, increasing=True)
    bent = _thin_plate_space(unit, size) if count > size else np.eye(count)
    axes = np.linalg.qr(np.column_stack([straight, bent]))[0]
    straight, bent = np.split(axes, [straight.shape[1]], axis=1)

    # The roughness of a curve with the coefficients β is |Rβ|², and R's own axes separate it.
    widths = np.diff(unit)[:, None]
    curves = _interpolant(unit[:count], bent, None if period is None else 1.0)
    bends = curves(unit[:-1, None] + widths * _GAUSS_POINTS, 2)
    root = (np.sqrt(widths / 2)[..., None] * bends).reshape(-1, bent.shape[1])
    _, singular, turns = np.linalg.svd(root, full_matrices=False)
    axes = np.column_stack([straight, bent @ turns[::-1].T])
    # Signs that depend on the data alone, and not on LAPACK, and a line that rises.
    axes *= np.where(np.exp(unit[:count]) @ axes < 0, -1, 1)
    roughness = np.concatenate([np.zeros(straight.shape[1]), count * singular[::-1] ** 2])
    return Margin(knots, period, np.sqrt(count) * axes, roughness)
