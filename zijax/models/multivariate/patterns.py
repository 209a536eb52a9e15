"""Inflation of the patterns of zeros among several responses."""

import itertools
from collections.abc import Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from zijax.errors import InputError
from zijax.families.base import Predictors, Values, broadcast_predictors, role_of, slopes
from zijax.inflation import Inflation, Multiplicative, NoInflation
from zijax.models.arguments import listed, whole_number
from zijax.models.base import Model, Modifier
from zijax.models.multivariate.base import JointFamily, JointModel, by_response, zero_patterns
from zijax.models.multivariate.independent import Independent, Margins
from zijax.numerics.quadrature import log_normalised, log_sum

MOST_RESPONSES = 10
"""For a model that sums over its 2ᵏ patterns."""
MOST_TERMS = 64
"""Compilation grows with the square of the number of predictors."""

ResponseSet = tuple[int, ...]


def _part(term: ResponseSet) -> str:
    return "zero:" + ",".join(map(str, term))


def _require_enumerable(family: JointFamily) -> None:
    if family.size > MOST_RESPONSES:
        raise InputError(
            f"This model sums over all 2^{family.size} patterns of zeros, which is refused beyond "
            f"{MOST_RESPONSES} responses. Main effects on Independent margins need no such sum."
        )


class PatternInflated(JointModel):
    """log π̃_y = Σ ω_S + log ρ + log π_y, over the terms S whose responses are all zero in y."""

    family: JointFamily
    terms: tuple[ResponseSet, ...] = eqx.field(static=True)

    def __check_init__(self) -> None:
        _require_enumerable(self.family)
        if len(self.terms) > MOST_TERMS:
            raise InputError(
                f"{len(self.terms)} terms for the patterns of zeros is over the limit of "
                f"{MOST_TERMS}. Lower order=, or choose some with terms=."
            )

    @property
    def name(self) -> str:
        order = max(map(len, self.terms), default=0)
        return f"{self.family.name}, {f'zero patterns to order {order}' if order else 'none'}"

    @property
    def parts(self) -> tuple[str, ...]:
        bases = [part for part in self.family.parts if role_of(part) == "base"]
        others = [part for part in self.family.parts if part not in bases]
        return (*bases, *map(_part, self.terms), *others)

    @property
    def concave(self) -> bool:
        return self.family.canonical

    def link_name(self, part: str) -> str | None:
        return self.family.link_name(part) if part in self.family.parts else "logit"

    def _log_weights(self, at: Predictors) -> Values:
        """Each pattern's base log-probability plus its ω."""
        log_patterns = self.family.log_patterns(at)
        if not self.terms:
            return log_patterns
        zeros = zero_patterns(self.family.size)
        holds = np.stack([zeros[:, term].all(axis=1) for term in self.terms], axis=1)
        gammas = jnp.stack([at[_part(term)] for term in self.terms])
        # The floor keeps γ = −∞ from giving NaN in the patterns that its term is not in.
        gammas = jnp.maximum(gammas, jnp.finfo(gammas.dtype).min / (2 * MOST_TERMS))
        holds = jnp.asarray(holds, gammas.dtype)
        return log_patterns + jnp.tensordot(holds, gammas, 1, precision=jax.lax.Precision.HIGHEST)

    def _log_shares(self, at: Predictors) -> Values:
        return log_normalised(self._log_weights(at))

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        at, zero = broadcast_predictors(at), y == 0
        kernel = self.family.log_kernel(y, at)
        for term in self.terms:
            applies = jnp.stack([zero[..., j] for j in term]).all(axis=0)
            kernel += jnp.where(applies, at[_part(term)], 0)
        return kernel - log_sum(self._log_weights(at)) if self.terms else kernel

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return self.family.log_constant(y, trials)

    def cdf(self, y: Values, at: Predictors) -> Values:
        at = broadcast_predictors({**at, "rows": y[..., 0]})
        return jnp.clip(self.family.cdf(y, self._log_shares(at), at), 0, 1)

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        at = jax.lax.stop_gradient(broadcast_predictors(at))
        pattern_key, value_key = jax.random.split(key)
        log_shares = self._log_shares(at)
        pattern = jax.random.categorical(pattern_key, log_shares, axis=0)
        zeros = jnp.asarray(zero_patterns(self.family.size))[pattern]
        undefined = jnp.isnan(log_shares).any(axis=0)[..., None]
        return jnp.where(undefined, jnp.nan, self.family.sample(value_key, zeros, at))

    def positive_total(self, at: Predictors) -> Values:
        at = broadcast_predictors(at)
        return self.family.positive_totals(self._log_shares(at), at)

    def quantities(self, at: Predictors) -> dict[str, Values]:
        at = broadcast_predictors(at)
        log_shares = self._log_shares(at)
        shares, zeros = jnp.exp(log_shares), zero_patterns(self.family.size)
        positive_mean = self.family.positive_means(log_shares, at)
        return {
            **self.family.moments(log_shares, at)._asdict(),
            "base_mean": self.family.mean(at),
            "prob_zero": by_response([shares[column].sum(axis=0) for column in zeros.T]),
            "prob_all_zero": shares[-1],
            "prob_patterns": jnp.moveaxis(shares, 0, -1),
        } | ({} if positive_mean is None else {"positive_mean": positive_mean})

    def expected_information(self, at: Predictors) -> Values:
        """What the pattern tells of the predictors, plus what the responses within it tell."""
        at = broadcast_predictors(at)
        log_shares, scores = slopes(self._log_shares, at, self.parts)
        total = jnp.einsum(
            "ip...,jp...->...ij",
            scores * jnp.exp(log_shares),
            scores,
            precision=jax.lax.Precision.HIGHEST,
        )
        own = np.array([self.parts.index(part) for part in self.family.parts])
        return total.at[..., own[:, None], own].add(self.family.information_within(log_shares, at))

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        zeros = {f"zero:{j}": (y[..., j] == 0).astype(y.dtype) for j in range(self.family.size)}
        return {**self.family.start_statistics(y, trials), **zeros}

    def degeneracy(self, means: dict[str, Values]) -> Values | bool:
        return jnp.stack([means[f"zero:{j}"] >= 1 for j in range(self.family.size)]).any()

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        start = self.family.start(means)
        at = {**start, "trials": jnp.ceil(means["trials"])} if self.needs_trials else dict(start)
        log_patterns, zeros = self.family.log_patterns(at), zero_patterns(self.family.size)
        for term in self.terms:
            # Each main effect alone would give its response the observed share of zeros.
            share, zero = jnp.clip(means[f"zero:{term[0]}"], 1e-3, 1 - 1e-3), zeros[:, term[0]]
            base_odds = log_sum(log_patterns[zero]) - log_sum(log_patterns[~zero])
            gamma = jnp.log(share / (1 - share)) - base_odds
            start[_part(term)] = gamma if len(term) == 1 else jnp.zeros_like(gamma)
        return start

    def limit(self, part: str, upward: bool) -> str | None:
        if part in self.family.parts:
            return self.family.limit(part, upward)
        return (
            f"A pattern of zeros that {part} governs never occurs, so the fit gives it no "
            "probability. Lower order=, or leave the term out with terms=."
        )


def plain_model(family: JointFamily, inflation: Inflation) -> Model:
    """The model for a plain type: on each independent margin, and otherwise as main effects."""
    if isinstance(family, Independent):
        return Margins(family, family.with_type(inflation))
    if type(inflation) not in (Multiplicative, NoInflation):
        raise InputError(
            f'The {family.name} base takes inflation="multiplicative" (main effects), "none" or '
            f"Patterns(...), not {inflation.name!r}."
        )
    return PatternInflated(family, tuple((j,) for j in range(family.size) if inflation.parts))


class Patterns(Modifier):
    """An `inflation=` for several responses, with an ω for each set that can be zero together.

        log π̃_y = Σ ω_S + log ρ + log π_y        over the sets S whose responses are all zero in y

    Responses are numbered from 0, and each ω is a part: `zero:0`, `zero:0,1` and so on. It takes
    the family `Independent`, `Multinomial` or `BivariatePoisson`. Except for main effects on
    independent margins, a model sums over all 2ᵏ patterns, and is refused beyond 10 responses or 64
    sets. See Haslett, Parnell and Sweeney (2018), section 6.4.

    Args:
        order: The size of the largest set: 1 for main effects, 2 to add the pairs, or `"all"`.
        terms: The sets themselves, in place of `order`, as in `[0, 1, (0, 1, 2)]`.

    Raises:
        InputError: Unless exactly one of the two is given, or if a set is empty or listed twice.

    Examples:
        Two Poisson counts with means 1 and 2, with ten times the odds that both are zero:

        >>> import numpy as np
        >>> import zijax as zj
        >>> family = zj.models.Independent(["poisson", "poisson"])
        >>> model = dict(family=family, inflation=zj.models.Patterns(terms=[(0, 1)]))
        >>> chance = zj.quantity("prob_all_zero", (0.0, np.log(2)), np.log(10), **model)
        >>> print(f"{chance:.3f}")
        0.344
    """

    order: int | None = eqx.field(static=True)
    terms: tuple[ResponseSet, ...] | None = eqx.field(static=True)

    def __init__(
        self, *, order: int | str | None = None, terms: Iterable[int | Iterable[int]] | None = None
    ) -> None:
        if (order is None) == (terms is None):
            raise InputError('Patterns takes one of order= (1, 2, … or "all") and terms=.')
        finite = order is not None and order != "all"
        self.order = whole_number(order, 1, 'order=, if not "all",') if finite else None
        self.terms = None if terms is None else _checked_terms(terms)

    def apply(self, family: eqx.Module) -> Model:
        if not isinstance(family, JointFamily):
            raise InputError(
                "Patterns needs a family of several responses: Independent, Multinomial or "
                "BivariatePoisson."
            )
        if self.order == 1:
            return plain_model(family, Multiplicative())
        _require_enumerable(family)
        if self.terms is None:
            sizes = range(1, min(self.order or family.size, family.most_zeros) + 1)
            sets = (itertools.combinations(range(family.size), size) for size in sizes)
            return PatternInflated(family, tuple(itertools.chain(*sets)))
        for term in self.terms:
            if term[-1] >= family.size:
                raise InputError(f"The term {term} is beyond responses 0 to {family.size - 1}.")
            if len(term) > family.most_zeros:
                raise InputError(f"The responses {term} of a {family.name} are never all zero.")
        return PatternInflated(family, self.terms)


def _checked_terms(terms: Iterable[int | Iterable[int]]) -> tuple[ResponseSet, ...]:
    sets = [
        tuple(sorted({whole_number(j, 0, "A response's position") for j in listed(term)}))
        for term in listed(terms)
    ]
    if not sets or not all(sets) or len(set(sets)) < len(sets):
        raise InputError(f"terms= must list distinct sets of responses, none empty, not {terms!r}.")
    return tuple(sets)
