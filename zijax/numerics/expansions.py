"""The coefficients of Stirling's series and of Mills' ratio, and Horner's rule to sum them."""

import math
from collections.abc import Sequence

import jax.numpy as jnp

from zijax.numerics.elementary import Values

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
"""B₂ₖ / (2k(2k − 1)), the coefficients of x^(1−2k) in the series for log Γ(x), from k = 1."""

MILLS = tuple((-1.0) ** k * math.prod(range(1, 2 * k, 2)) for k in range(12))
"""(−1)ᵏ (2k − 1)!!, the coefficients of x^(−2k−1) in the series for Φ(−x) / φ(x), from k = 0."""


def horner(x: Values, coefficients: Sequence[float]) -> Values:
    """The polynomial with these coefficients, the constant first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def stirling_plan(x: Values) -> tuple[int, tuple[float, ...]]:
    """How far to shift the argument up, and the terms that then reach the dtype's precision."""
    return (8, STIRLING) if x.dtype == jnp.float64 else (3, STIRLING[:4])
