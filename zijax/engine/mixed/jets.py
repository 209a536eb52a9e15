"""Each row's derivatives in its predictors, up to the fourth.

They come from autodiff. But every order multiplies the size of a program, and the fourth of a large
density, such as one that sums a series, would take many minutes to compile. For those, the third
and fourth are five-point differences of autodiff's second, which agree with it to about
nine digits in the score, and six in the Hessian.
"""

from collections.abc import Callable, Mapping
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from zijax.engine.mixed.directions import with_part
from zijax.engine.mixed.modes import Integrand
from zijax.engine.objective import RowDerivatives
from zijax.families.base import Predictors
from zijax.terms.rows import ByPair

RowFunction = Callable[[Predictors], RowDerivatives]

_MOST_OPERATIONS = 4000
"""Those of a log-kernel, times its parts. A negative binomial mixture has 3,000."""

_STEPS = (-2, -1, 1, 2)


class RowJets(NamedTuple):
    """Each row's log-kernel, and its derivatives in the predictors."""

    values: Array
    first: dict[str, Array]
    second: ByPair
    third: dict[str, ByPair]
    """The derivatives of `second` in each part that varies by group."""
    fourth: dict[tuple[str, str], ByPair]
    """And in each pair of those."""

    @property
    def curvature(self) -> ByPair:
        """`second`, for the pairs that vary."""
        return {pair: self.second[pair] for pair in self.fourth}

    def curvature_slopes(self, pair: tuple[str, str]) -> dict[str, Array]:
        """The derivatives of one of those, in every part."""
        return with_part(self.third[pair[0]], pair[1])


def jets_by_autodiff(derivatives: RowFunction, at: Predictors, varying: list[str]) -> RowJets:
    def with_slope(function: Callable, part: str) -> Callable:
        return lambda at: jax.jvp(
            lambda x: function({**at, part: x}), (at[part],), (jnp.ones_like(at[part]),)
        )

    plain, third, fourth = (), {}, {}
    for a, b in combinations_with_replacement(varying, 2):
        (plain, once), (_, twice) = with_slope(with_slope(derivatives, a), b)(at)
        third[a], fourth[a, b] = once[2], twice[2]
    return RowJets._make((*plain, third, fourth))


def jets_by_differences(
    derivatives: RowFunction, at: Predictors, units: Mapping[str, Array]
) -> RowJets:
    """`units` are those of the parts that vary. A pair of parts is moved together along a line."""
    pairs, dtype = list(combinations_with_replacement(units, 2)), at[next(iter(units))].dtype
    step = {part: float(jnp.finfo(dtype).eps) ** 0.2 * unit for part, unit in units.items()}
    moves = {
        part: np.array([0, *(k * (part in pair) for pair in pairs for k in _STEPS)], dtype)
        for part in units
    }
    found = jax.lax.map(
        lambda move: derivatives({**at, **{k: at[k] + step[k] * move[k] for k in units}}), moves
    )

    def along(pair: tuple[str, str], order: int) -> ByPair:
        weights = np.array([(1, -8, 8, -1), (-1, 16, 16, -1)][order - 1]) / 12
        terms = list(enumerate(weights.tolist(), 1 + len(_STEPS) * pairs.index(pair)))
        return jax.tree.map(lambda f: sum(w * (f[k] - f[0]) for k, w in terms), found[2])

    def fourth(a: str, b: str) -> ByPair:
        own = along((a, b), 2)
        if a != b:
            alone = along((a, a), 2), along((b, b), 2)
            own = jax.tree.map(lambda both, first, second: (both - first - second) / 2, own, *alone)
        return {pair: each / (step[a] * step[b]) for pair, each in own.items()}

    plain = jax.tree.map(lambda f: f[0], found)
    third = {k: {pair: each / step[k] for pair, each in along((k, k), 1).items()} for k in units}
    return RowJets._make((*plain, third, {pair: fourth(*pair) for pair in pairs}))


def _operations(jaxpr: core.Jaxpr) -> int:
    return sum(1 + sum(map(_operations, core.jaxprs_in_params(each.params))) for each in jaxpr.eqns)


def row_jets(
    integrand: Integrand, derivatives: RowFunction, at: Predictors, units: Array
) -> RowJets:
    """The derivatives, times the rows' weights. `units` are those of each effect's predictor."""
    model, varying = integrand.model, integrand.varying
    size = _operations(jax.make_jaxpr(lambda at: model.log_kernel(integrand.rows.y, at))(at).jaxpr)
    if size * len(model.parts) <= _MOST_OPERATIONS:
        return integrand.weighted(jets_by_autodiff(derivatives, at, varying))
    by_part = {part: units[integrand.factors.structure.parts.index(part)] for part in varying}
    return integrand.weighted(jets_by_differences(derivatives, at, by_part))
