"""The four iterations, and the models that each applies to. None of them decides when to stop."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from zijax.classical.problem import ClassicalProblem, Column, Stage, Vector, Zeros
from zijax.classical.regressions import fit_counts, logistic_regression, match_zeros, regress_zeros
from zijax.engine.line_search import is_acceptable, value_noise
from zijax.errors import InputError
from zijax.inflation import Additive, Basis, Hurdle, Inflation, Mixture, Multiplicative, Power, Tau

_LINEAR_TYPES = (Multiplicative, Additive, Hurdle, Tau, Basis, Power)
_HALVINGS = 30


class Iterate(NamedTuple):
    """The end of one step, and how it was taken."""

    point: Stage
    length: float = np.nan
    min_weight: float = np.nan


class Algorithm(NamedTuple):
    """An iteration, which yields its start first and ends only if it can go no further."""

    name: str
    iterate: Callable[[ClassicalProblem], Iterator[Iterate]]
    applies_to: Callable[[Inflation], bool]
    needs: str
    """The types that it applies to, completing "… needs"."""


def _alternate(
    problem: ClassicalProblem,
    point: Stage,
    weigh: Callable[[Zeros], Column],
    fit_zeros: Callable[[ClassicalProblem, Vector], Vector],
) -> Iterator[Iterate]:
    """Fit the counts and then the zeros, halving a step in the counts that overshoots.

    The weights are frozen during that step though they depend on β, and at large means the
    undamped iteration diverges.
    """
    while True:
        weights = weigh(point.zeros)
        move = fit_counts(problem, point.coefficients, weights) - point.coefficients
        slope = point.likelihood.score @ move
        noise = value_noise(abs(point.likelihood.value) + problem.size)
        for length in 0.5 ** np.arange(_HALVINGS):
            trial = problem.evaluate(fit_zeros(problem, point.coefficients + length * move))
            # The slope still shows an overshoot when the log-likelihood is lost in rounding.
            overshot = trial.likelihood.score @ move < -0.5 * abs(slope)
            if is_acceptable(trial.likelihood, point.likelihood.value, noise) and not overshot:
                break
        else:
            return
        point = trial
        yield Iterate(point, length, weights.min() + 0.0)  # The sum turns a hurdle's −0 into 0.


def _require_iid(problem: ClassicalProblem) -> None:
    rows = problem.rows
    sources = {f"the {each.part} part has covariates": each.columns.T for each in rows.dense_terms}
    sources |= {f"the {k} part's offset or exposure varies": x for k, x in rows.offsets.items()}
    if rows.trials is not None:
        sources["the number of trials varies"] = rows.trials
    causes = [cause for cause, values in sources.items() if not np.allclose(values, values[0], 0)]
    causes += [f"the {k} part has no intercept" for k, width in rows.widths.items() if not width]
    if causes:
        raise InputError(
            'Rescaling and reweighting fit identically distributed rows, as in "y ~ 1", but '
            f"{causes[0]}. Use fit_alternating, or fit_em for the mixture."
        )


def _iid(problem: ClassicalProblem, weigh: Callable[[Zeros], Column]) -> Iterator[Iterate]:
    _require_iid(problem)
    uninflated = fit_counts(problem, problem.origin, np.ones_like(problem.y))
    point = problem.evaluate(match_zeros(problem, uninflated))
    yield Iterate(point)
    yield from _alternate(problem, point, weigh, match_zeros)


def _rescaling(problem: ClassicalProblem) -> Iterator[Iterate]:
    """μ ← ȳ/ρ."""
    return _iid(problem, lambda zeros: zeros.rho)


def _zero_weights(problem: ClassicalProblem, zeros: Zeros) -> Column:
    return np.exp(np.where(problem.y == 0, -zeros.omega, 0))


def _reweighting(problem: ClassicalProblem) -> Iterator[Iterate]:
    """μ ← Σy/n*, where each zero counts e^−ω towards the effective sample size n*."""
    if problem.y.all():
        raise InputError("The response has no zeros to reweight. Use fit_rescaling.")
    return _iid(problem, lambda zeros: _zero_weights(problem, zeros))


def _alternation(problem: ClassicalProblem) -> Iterator[Iterate]:
    def weigh(zeros: Zeros) -> Column:
        return np.where(problem.y == 0, zeros.phi_psi, zeros.phi)

    point = problem.evaluate(regress_zeros(problem, problem.origin))
    yield Iterate(point)
    yield from _alternate(problem, point, weigh, regress_zeros)


def _em(problem: ClassicalProblem) -> Iterator[Iterate]:
    point = problem.evaluate(problem.origin)
    design = problem.rows.only(["zero"]).dense_terms[0].columns.T
    yield Iterate(point)
    while True:
        weights = _zero_weights(problem, point.zeros)
        # Lambert enters each zero twice, with weights that sum to 1. This is the same regression.
        extra = -np.expm1(np.where(problem.y == 0, -point.zeros.omega, 0))
        gamma = problem.rows.predictors(point.coefficients)["zero"]
        move = logistic_regression(problem, extra, design, gamma, np.ones(design.shape[1]))
        counts = fit_counts(problem, point.coefficients, weights)
        point = problem.evaluate(problem.shifted(counts, ["zero"], move))
        yield Iterate(point, 1.0, weights.min())


def _has_only_gamma(kind: Inflation) -> bool:
    return kind.parts == ("zero",)


_ONLY_GAMMA = "a type whose only parameter is γ, since identical rows cannot show more"

RESCALING = Algorithm("iterative rescaling", _rescaling, _has_only_gamma, _ONLY_GAMMA)
REWEIGHTING = Algorithm("iterative reweighting", _reweighting, _has_only_gamma, _ONLY_GAMMA)
ALTERNATION = Algorithm(
    "alternating regression",
    _alternation,
    lambda kind: type(kind) in _LINEAR_TYPES and getattr(kind, "link", "logit") == "logit",
    "a type whose log odds of a zero are linear in γ and τ: multiplicative, additive, the "
    "hurdle with the logit link, power, Tau or Basis (fit_em takes the mixture)",
)
EM = Algorithm(
    "Lambert's EM",
    _em,
    lambda kind: type(kind) is Mixture and kind.link == "logit",
    "the mixture, whose extra zeros are its missing data, with the logit link",
)
