"""When one start is not enough, and where the others go.

Starts are of two kinds. Blind ones follow a fixed recipe, and serve every model. Aimed ones come
from a look at a mixture's rows, for which the solver pauses: see `fitting.aiming`.
"""

from collections.abc import Container, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zijax.engine.newton import Point, flat_eigenvalue
from zijax.families.base import role_of
from zijax.models.base import Model

AUTOMATIC = 0
"""The value of `starts` that leaves their number to the solver."""

MOST_LOOKS, MOST_AIMED = 4, 6
"""The most looks at the rows, and the most starts from each."""

# A higher maximum is likelier the less well a fit is determined. Above the first of these standard
# errors one opposite pair of starts is tried, and above the second the whole search.
WORTH_A_PAIR, WORTH_A_SEARCH = 0.35, 0.5

# With fewer non-zero responses than either, in all and for each coefficient of the family, even
# a family that usually has one maximum can have several.
_ENOUGH_COUNTS, _ENOUGH_FOR_EACH = 40, 5

# (shift of the predictor, length of the slopes) for the parts that inflate. Steep slopes about a
# low level find the fits in which only one corner of the covariates has extra zeros.
_RECIPES = np.array([(-2, 2), (2, 0.5), (-6, 4), (-12, 6), (-24, 14), (-27, 9), (-4, 4), (-40, 18)])


class Layout(NamedTuple):
    """What the starts need to know of the internal coefficients."""

    level: Float[Array, " p"]
    """The coefficients that make each predictor 1."""
    free: Bool[Array, " p"]


def in_parts(widths: Mapping[str, int], parts: Container[str]) -> np.ndarray:
    """Whether each coefficient belongs to one of the parts."""
    return np.repeat([part in parts for part in widths], list(widths.values()))


def suspect_coefficients(
    model: Model, widths: dict[str, int], free: Bool[Array, " p"], nonzero: Float[Array, ""]
) -> Bool[Array, " p"]:
    """The coefficients whose running away, or being ill determined, may hide a better maximum."""
    if model.concave:
        return jnp.zeros_like(free)
    suspect = jnp.asarray(~in_parts(widths, model.single_peaked_parts))
    for part in (part for part in widths if role_of(part) == "dispersion"):
        # A dispersion with covariates can single out a corner of zeros, as a mixture can.
        own = in_parts(widths, [part])
        suspect |= own & ((free & own).sum() > 1)
    in_family = (free & (_describe(widths)[2] != "zero")).sum()
    return suspect | (nonzero < jnp.maximum(_ENOUGH_COUNTS, _ENOUGH_FOR_EACH * in_family))


def largest_error(
    point: Point, chosen: Bool[Array, " p"], row_weight: Float[Array, ""]
) -> Float[Array, ""]:
    """The largest standard error that any one direction gives the chosen coefficients' predictors.

    Repeating every row would not change which maxima there are, so it is per distinct row.
    """
    squares = jnp.where(chosen[:, None], point.basis**2, 0).sum(axis=0)
    curvatures = jnp.maximum(point.eigenvalues, flat_eigenvalue(squares.dtype))
    return jnp.sqrt(jnp.max(row_weight * squares / curvatures, initial=0))


def _describe(widths: dict[str, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each coefficient's part, as a number, its position within the part, and its role."""
    part = np.repeat(np.arange(len(widths)), list(widths.values()))
    column = np.concatenate([np.arange(width) for width in widths.values()])
    return part, column, np.array([role_of(name) for name in widths])[part]


def patience(layout: Layout, widths: dict[str, int], rows: Float[Array, ""]) -> Int[Array, ""]:
    """How many blind starts in a row must fail to improve a doubtful fit before the search ends.

    Maxima multiply with the covariates of the parts that inflate, and as rows grow scarce.
    """
    _, column, roles = _describe(widths)
    slopes = (layout.free & (roles == "zero") & (column > 0)).sum(dtype=jnp.int32)
    return jnp.minimum(4 + 12 * (slopes + (rows < 100)), 64)


def blind_start(
    number: Int[Array, ""],
    origin: Float[Array, " p"],
    layout: Layout,
    widths: dict[str, int],
) -> Float[Array, " p"]:
    """The start with this number, from 0. Consecutive pairs have opposite slopes."""
    dtype = origin.dtype
    part, column, roles = _describe(widths)
    same_part = (part[:, None] == part).astype(dtype)

    pair, sign = number // 2, (1 - 2 * (number % 2)).astype(dtype)
    # A hash of the position within the part, so that padding columns change nothing.
    phase = (pair + 1).astype(dtype) * (column * 1.618 + part * 0.414 + 0.7).astype(dtype) ** 2
    direction = jnp.where(layout.free, jnp.sin(97 * phase), 0)
    direction -= layout.level * (same_part * direction * layout.level).sum(axis=1)
    direction *= sign / jnp.sqrt((same_part * direction**2).sum(axis=1) + 1e-6)

    shift, steepness = jnp.asarray(_RECIPES, dtype)[pair % len(_RECIPES)]
    inflating = shift * layout.level + steepness * direction
    # The base part and a dispersion move less: most often the default start suits them.
    level = np.where(roles == "base", 0.25, 1.0).astype(dtype) * sign * layout.level
    others = (level + 0.5 * direction) * ((pair + 1) % 3).astype(dtype)
    return origin + jnp.where(roles == "zero", inflating, others)
