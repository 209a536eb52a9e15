"""Several responses: the bases against SciPy, reductions, information and limits."""

import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import special, stats

import zijax as zj
from tests.extension_cases import CASE_NAMED
from zijax.families.base import slopes
from zijax.models import AtValues, BivariatePoisson, Independent, Multinomial, Patterns
from zijax.models.resolve import make_model
from zijax.numerics.promotion import standard_promotion

PAIRS = np.array(list(itertools.product(range(5), repeat=2)), float)


def test_each_term_multiplies_the_patterns_that_hold_it():
    y = np.array([v for v in itertools.product(range(6), repeat=3) if sum(v) == 5])
    zero = y == 0
    omega = 0.4 * zero[:, 2] - 1.1 * zero[:, :2].all(axis=1)
    wanted = stats.multinomial.logpmf(y, 5, special.softmax([0, 0.3, -0.5])) + omega
    options = {"family": Multinomial(3), "inflation": Patterns(terms=[2, (1, 0)]), "trials": 5}
    found = zj.logpmf(y, (0.3, -0.5), (0.4, -1.1), **options)
    np.testing.assert_allclose(found, wanted - special.logsumexp(wanted), rtol=1e-12)


def test_two_categories_are_the_zero_and_n_binomial():
    trials = np.array([0, 1, 1, 2, 6, 6, 1000, 1000])
    y = np.array([0, 0, 1, 1, 6, 2, 0, 600])
    large = np.where(trials == 1000, 850, 0.7)  # About −log π₀, where π₀ itself has underflowed.
    responses = np.column_stack([trials - y, y])
    joint = zj.logpmf(responses, 0.3, (-0.2, large), family=Multinomial(2), trials=trials)
    options = {"family": "binomial", "inflation": AtValues([0, "trials"]), "trials": trials}
    np.testing.assert_allclose(joint, zj.logpmf(y, 0.3, (large, -0.2), **options), atol=1e-10)


def test_the_bivariate_poisson_is_a_convolution_at_any_size():
    y = np.array([[0, 0], [0, 3], [4, 2], [30, 25], [70, 400], [5000, 5100], [3000, 3000]])
    own, shock = np.array([[1, 2, 3, 5, 9, 2000, 1], [1, 1, 2, 1, 9, 2000, 1.0]]), y.min(axis=1) + 1
    i = np.arange(5001)[:, None]
    logpmf = stats.poisson.logpmf
    terms = logpmf(i, shock) + logpmf(y[:, 0] - i, own[0]) + logpmf(y[:, 1] - i, own[1])
    options = {"family": BivariatePoisson(), "inflation": "none", "parts": {"shock": np.log(shock)}}
    found = zj.logpmf(y, tuple(np.log(own)), **options)
    np.testing.assert_allclose(found, special.logsumexp(terms, axis=0), atol=1e-9)


def test_no_shock_and_no_interaction_leave_the_margins():
    eta, gamma = (0.4, -0.2), (0.8, -0.5)
    wanted = sum(zj.logpmf(PAIRS[:, j], eta[j], gamma[j]) for j in range(2))
    independent = Independent(["poisson"] * 2)
    for found in [
        zj.logpmf(PAIRS, eta, gamma, family=independent),
        zj.logpmf(PAIRS, eta, (*gamma, 0.0), family=independent, inflation=Patterns(order=2)),
        zj.logpmf(PAIRS, eta, gamma, family=BivariatePoisson(), parts={"shock": -40.0}),
    ]:
        np.testing.assert_allclose(found, wanted, rtol=1e-12)


def test_a_margin_with_no_mass_at_zero_takes_the_hurdle():
    options = {"family": Independent(["poisson", "lognormal"]), "dispersion": 0.1}
    terms = (0.4, 0.0), (0.8, -0.5, 1.0)
    found = zj.quantity("prob_patterns", *terms, inflation=Patterns(order=2), **options)
    odds = np.exp(0.8) / np.expm1(np.exp(0.4))
    weights = np.array([1, odds, np.exp(-0.5), odds * np.exp(0.5)])
    np.testing.assert_allclose(found, weights / weights.sum(), rtol=1e-12)


def test_main_effects_on_independent_margins_grow_linearly():
    def operations(size):
        model = make_model(Independent(["poisson"] * size), Patterns(order=1))
        at = {part: np.zeros(3) for part in model.parts}
        jaxpr = jax.make_jaxpr(model.log_kernel)(np.ones((3, size)), at)
        return sum(out.aval.size for equation in jaxpr.eqns for out in equation.outvars)

    assert operations(24) < 2.1 * operations(12)


@pytest.mark.parametrize("name", ["independent-pairs", "multinomial"])
@standard_promotion()
def test_expected_information_is_the_variance_of_the_score(name):
    case = CASE_NAMED[name]
    model = make_model(case.family, Patterns(terms=[0, (1, 2)]))
    y = np.array(list(itertools.product(range(20), repeat=3)), float)
    y = y if case.trials is None else y[y.sum(axis=1) == case.trials]

    @eqx.filter_jit
    def both(at):
        return slopes(
            lambda at: model.log_prob(y, at), at, model.parts
        ), model.expected_information(at)

    (log_prob, score), information = jax.device_get(both(case.predictors()))
    np.testing.assert_allclose(information, (score * np.exp(log_prob)) @ score.T, atol=1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: make_model(Independent(["poisson"] * 11), Patterns(order=2)), "beyond 10"),
        (lambda: make_model(Multinomial(40), "multiplicative"), "beyond 10"),
        (lambda: make_model(Multinomial(7), Patterns(order="all")), "limit of 64"),
        (lambda: make_model(Multinomial(3), Patterns(terms=[(0, 1, 2)])), "never all zero"),
        (lambda: make_model(Multinomial(3), Patterns(terms=[3])), "responses 0 to 2"),
        (lambda: make_model(Multinomial(3), "mixture"), "main effects"),
        (lambda: make_model("poisson", Patterns(order=1)), "several responses"),
        (lambda: Patterns(), "one of order="),
        (lambda: Patterns(order="full"), "order="),
        (lambda: Patterns(terms=[(0, 1), (1, 0)]), "distinct"),
        (lambda: Independent("poisson"), "two or more"),
        (lambda: Independent(["poisson", "negbinn"]), "Did you mean 'negbin'"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(zj.InputError, match=message):
        build()


def test_a_bad_response_is_named():
    data = {"a": [1, 0, 2], "b": [2, 3, -1]}
    with pytest.raises(zj.InputError, match=r"'b'.*negative"):
        zj.fit("a + b ~ 1", data, family=Independent(["poisson", "negbin"]))
    with pytest.raises(zj.InputError, match=r"'a \+ b'.*does not add up"):
        zj.fit("a + b ~ 1", {**data, "b": [2, 3, 2]}, family=Multinomial(2), trials=3)
