"""Each type against its definition, in mpmath, on a Poisson base."""

import functools
import itertools

import jax
import mpmath as mp
import numpy as np
import pytest

from tests import cases
from tests.numerics.checks import stepwise
from zijax.errors import InputError
from zijax.families.base import slopes, unit_key
from zijax.inflation import INFLATIONS, Basis, Composed, Custom, Tau
from zijax.models.resolve import make_model
from zijax.numerics.promotion import standard_promotion


def logit(p):
    return mp.log(p / (1 - p))


def expit(x):
    return 1 / (1 + mp.exp(-x))


def probit(p):
    return mp.sqrt(2) * mp.erfinv(2 * p - 1)


def shifted(p, omega):
    return expit(logit(p) + omega)


def mixed(p, q):
    return 1 - q + q * p


def bend(t):
    """Its second derivative rises from 0 at −3 to 1 at −1, and is back to 0 at 1."""
    return sum(c * max(t - knot, 0) ** 3 for c, knot in ((1, -3), (-2, -1), (1, 1))) / 12


# π̃₀ from γ, π₀ and μ, with every other predictor at its value in the table of cases.
DEFINITIONS = {
    "multiplicative": lambda g, p, mu: shifted(p, g),
    "mixture": lambda g, p, mu: mixed(p, expit(-g)),
    "hurdle": lambda g, p, mu: expit(g),
    "additive": lambda g, p, mu: shifted(p, g - mp.log(p)),
    "none": lambda g, p, mu: p,
    "tau": lambda g, p, mu: shifted(p, g - mp.log(p) / 2 + 0.4 * mp.log(1 - p)),
    "tau_fixed": lambda g, p, mu: shifted(p, g - mp.log(p) / 2 + mp.log(1 - p) / 2),
    "tau_half": lambda g, p, mu: shifted(p, g - mp.log(p) / 2),
    "learned": lambda g, p, mu: DEFINITIONS["tau"](g + 0.2 * bend(logit(p)), p, mu),
    "power": lambda g, p, mu: shifted(p, -g * mp.log(p)),
    "probit": lambda g, p, mu: mp.ncdf(g + probit(p)),
    "cloglog": lambda g, p, mu: 1 - mp.exp(-mp.exp(g + mp.log(-mp.log(1 - p)))),
    "loglog": lambda g, p, mu: mp.exp(-mp.exp(-(g - mp.log(-mp.log(p))))),
    "deflating": lambda g, p, mu: mixed(p, mp.exp(-g)),
    "salter_townshend": lambda g, p, mu: mixed(p, (mu / (1 + mu)) ** mp.exp(g)),
    "zip_tau": lambda g, p, mu: mixed(p, expit(-g * mp.log(mu))),
    "basis": lambda g, p, mu: shifted(p, g - 1.5 * p + p * p / 2),
    "composed": lambda g, p, mu: mixed(shifted(p, g), expit(1)),
    "loglog_mixture": lambda g, p, mu: mixed(p, -mp.expm1(-mp.exp(-g))),
    "custom": lambda g, p, mu: shifted(p, g - mp.tanh(mp.log(mu)) / 2),
}
MODERATE = list(itertools.product((-35, -9, -1, 0.3, 2, 4.2), (-2, -0.1, 0, 0.7)))
EXTREME = list(itertools.product((-35, -2, 1.5, 7, 25), (-40, 0.5, 40)))


def predictors(name, rows, dtype=np.float64):
    case = cases.case("poisson", name)
    base, zero = np.array(rows, dtype).T
    at = {**case.at(base.shape, dtype), "base": base, "zero": zero}
    return case.model, {part: at[part] for part in case.model.parts}


@functools.cache
def described(name):
    model, at = predictors(name, MODERATE + EXTREME)

    def first(at):
        return slopes(model.log_masses, at, model.parts)

    def describe(at):
        (masses, gradient), (_, second) = slopes(first, at, ["base"])
        omega = model.quantities(at)["omega"]
        return masses, gradient, second, omega, model.slope(at)

    return jax.tree.map(np.asarray, stepwise(describe)(at))


def test_every_named_type_is_in_the_table():
    assert set(INFLATIONS) <= {*cases.TYPES, *cases.PENALISED_TYPES} == {*DEFINITIONS, "truncated"}


@pytest.mark.parametrize("name", DEFINITIONS)
def test_a_type_matches_its_definition(name):
    (log_zero, log_rho), (d_zero, d_rho), _, omega, slope = described(name)
    with mp.workdps(120):
        step = mp.mpf(10) ** -20

        def exact(eta, gamma):
            p = mp.exp(-mp.exp(eta))
            zero = DEFINITIONS[name](mp.mpf(gamma), p, mp.exp(eta))
            return mp.matrix([mp.log(zero), mp.log((1 - zero) / (1 - p)), logit(zero), logit(p)])

        for row, (eta, gamma) in enumerate(MODERATE):
            here = exact(eta, gamma)
            if mp.im(here[0]):
                assert np.isnan([log_zero[row], log_rho[row]]).all()
                continue
            change = (exact(eta + step, gamma) - here) / step
            expected = [here[0], here[1], here[2] - here[3], change[1]]
            found = [log_zero[row], log_rho[row], omega[row], d_rho[0, row]]
            expected += [change[0], change[2] / change[3]]
            found += [d_zero[0, row], slope[row]]
            close = pytest.approx([float(each) for each in expected], rel=1e-9, abs=1e-9)
            assert found == close, (eta, gamma)


@pytest.mark.parametrize("name", DEFINITIONS)
@standard_promotion()
def test_extremes_are_finite_in_both_precisions(name):
    model, at = predictors(name, EXTREME, np.float32)
    allowed = (np.array(EXTREME)[:, 1] > 0) | (name != "deflating")

    def total(at):
        values = model.log_prob(np.array([[0], [3]], np.float32), at)
        return values.sum(), values

    with jax.numpy_dtype_promotion("strict"):
        gradient, values = stepwise(jax.grad(total, has_aux=True))(at)
    assert values.dtype == np.float32
    double = [each[..., len(MODERATE) :] for each in jax.tree.leaves(described(name)[:3])]
    for each in [values, *gradient.values(), *double]:
        assert np.isfinite(np.asarray(each)[..., allowed]).all()


@pytest.mark.parametrize("name", [name for name in DEFINITIONS if name != "none"])
def test_a_larger_gamma_means_more_zeros(name):
    d_zero = described(name)[1][0][1]
    eta = np.array(MODERATE + EXTREME)[:, 0]
    rows = np.isfinite(d_zero) & ((eta > 0) | (name != "zip_tau"))
    assert (d_zero[rows] > -1e-15).all()
    assert (d_zero[rows] > 0).any()


@pytest.mark.parametrize("name", [name for name in DEFINITIONS if name != "none"])
def test_the_start_reproduces_the_share_of_zeros(name):
    model = cases.case("poisson", name).model
    means = {"y": 0.6 * 4.0, "square": 0.6 * 20.0, "zero": 0.4}
    start, log_zero = stepwise(lambda m: (s := model.start(m), model.log_masses(s)[0]))(means)
    assert set(start) - {unit_key("zero")} == set(model.parts)
    assert np.exp(log_zero) == pytest.approx(0.4, abs=0.02 if name == "zip_tau" else 1e-9)


def test_a_custom_start_searches_when_omega_is_not_gamma_plus_something():
    model = make_model("poisson", Custom(lambda gamma, base: -5 * gamma))
    means = {"y": 0.6 * 4.0, "square": 0.6 * 20.0, "zero": 0.4}
    log_zero = stepwise(lambda m: model.log_masses(model.start(m))[0])(means)
    assert np.exp(log_zero) == pytest.approx(0.4, abs=0.1)


def test_the_slope_is_negative_exactly_where_a_type_is_not_monotone():
    eta = np.linspace(-8, 4, 50)[:, None]
    tau1, tau2 = np.array([(-1, 1), (0, 0), (3, -2), (-1.1, 0), (0, 1.1)]).T
    at = {"base": eta, "zero": np.zeros(()), "tau1": tau1, "tau2": tau2}
    lowest = np.asarray(stepwise(make_model("poisson", "tau").slope)(at)).min(axis=0)
    assert (lowest >= 0).tolist() == [True, True, True, False, False]


def test_parts_and_names():
    assert Tau().parts == ("zero", "tau1", "tau2")
    assert (Tau(tau1=-1).parts, Tau(tau1=-1).name) == (("zero", "tau2"), "tau(-1, free)")
    assert Basis([abs, abs, abs], tau=[None, 1, None]).parts == ("zero", "tau1", "tau3")
    nested = Composed(Composed("mixture", Tau(tau2=0)), "hurdle")
    assert nested.parts == ("zero", "zero:2", "tau1:2", "zero:3")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Tau(np.nan), "tau1 must be one finite number"),
        (lambda: Tau(0, [1, 2]), "tau2 must be one finite number"),
        (lambda: Basis(abs), "list of functions"),
        (lambda: Basis([abs], tau=[1, 2]), "one entry for each"),
        (lambda: Custom(3), "takes a function"),
        (lambda: Composed("mixture"), "two or more"),
        (lambda: Composed("mixture", "hurdel"), "Did you mean 'hurdle'"),
        (lambda: Composed("truncated", "additive"), "after truncation"),
        (lambda: make_model("poisson", Tau), r"write Tau\(...\)"),
        (lambda: make_model(Tau(), "hurdle"), "not a family"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
