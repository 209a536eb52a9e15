import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, TraceGraph_ELBO, log_likelihood
from numpyro.infer.autoguide import AutoNormal
from scipy import stats

import zijax as zj
from tests.cases import CASES
from tests.extension_cases import CASE_NAMED, EXTENSION_CASES
from tests.strict import strict_promotion
from zijax.bayes import Inflated, ZIPo
from zijax.numerics.promotion import standard_promotion

EVERY = {case.id: case for case in CASES} | {case.name: case for case in EXTENSION_CASES}


def law_of(case, parts=None):
    return Inflated(None, parts=parts or case.truth, trials=case.trials, **case.options)


def zipo_pmf(y, omega, rate):
    kappa = np.expm1(omega)
    return (1 + kappa * (y == 0)) * stats.poisson.pmf(y, rate) / (1 + kappa * np.exp(-rate))


@pytest.mark.parametrize("name", EVERY)
def test_every_model_works_in_a_masked_plate(name):
    case = EVERY[name]
    event = case.model.event_shape
    possible = np.array([2.0, 1.0, 4.0])[: event[0]] if event else 2.0
    possible = 0.4 if name.startswith("beta-") else possible
    y = np.stack([possible, possible * np.nan, possible * -1])

    @jax.jit
    def both(parts):
        def model():
            # The round trip is what jit and scan do to a distribution.
            law = jax.tree.map(lambda leaf: leaf, law_of(case, parts))
            with numpyro.plate("rows", 3), numpyro.handlers.mask(mask=np.arange(3) == 0):
                numpyro.sample("y", law, obs=jnp.asarray(y))

        direct = zj.logpmf(y[0], None, parts=parts, trials=case.trials, **case.options)
        return numpyro.infer.util.log_density(model, (), {}, {})[0], direct

    masked, direct = map(float, both(case.truth))
    assert np.isfinite(direct)
    assert masked == pytest.approx(direct, rel=1e-12)

    def shapes(parts):
        law = law_of(case, parts)
        assert (law.is_discrete, law.event_shape) == (case.model.discrete, event)
        return law.expand((3,)).sample(jax.random.key(0), (2,)), law.mean

    draws, mean = jax.eval_shape(shapes, case.truth)
    assert (draws.shape, mean.shape) == ((2, 3, *event), event)
    assert jnp.issubdtype(draws.dtype, jnp.integer) == case.model.discrete


@pytest.mark.parametrize("name", ["gamma-hurdle", "multinomial"])
def test_masked_rows_leave_gradients_finite(name):
    case = CASE_NAMED[name]
    y = np.full((2, *case.model.event_shape), np.nan)
    y[0] = [2, 1, 4] if case.model.event_shape else 2

    def total(parts, y, mask):
        return law_of(case, parts).expand((2,)).mask(mask).log_prob(y).sum()

    gradient = jax.jit(jax.grad(total))
    masked = gradient(case.truth, y, np.array([True, False]))
    twice = gradient(case.truth, y[[0, 0]], np.array([True, True]))
    for part in case.truth:
        assert 2 * float(masked[part]) == pytest.approx(float(twice[part]))


def test_zipo_is_the_closed_form():
    omega, rate, y = np.array([[-1.5], [0.0], [2.0]]), 1.7, np.arange(40)
    law, pmf = ZIPo(omega, rate), zipo_pmf(y, omega, rate)
    assert law.batch_shape == (3, 1)
    np.testing.assert_allclose(np.exp(law.log_prob(y)), pmf, rtol=1e-10)
    np.testing.assert_allclose(law.mean[:, 0], pmf @ y)
    np.testing.assert_allclose(law.variance[:, 0], pmf @ y**2 - (pmf @ y) ** 2)
    with pytest.raises(ValueError, match="rate"):
        ZIPo(0.0, -1.0)
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert ZIPo(0.0, 1.0, validate_args=True).log_prob(-1) == -np.inf


def test_the_mixture_is_numpyros_own():
    y, ours = np.arange(6), Inflated(0.4, -0.3, inflation="mixture")
    theirs = dist.ZeroInflatedPoisson(1 / (1 + np.exp(0.3)), np.exp(0.4))
    np.testing.assert_allclose(ours.log_prob(y), jax.jit(theirs.log_prob)(y))


def test_the_multiplicity_is_bernoulli_or_geometric():
    omega = np.array([0.8, 0.0, -0.8, -30.0])
    law, y = ZIPo(omega, 1.0), np.zeros((20_000, 1))
    draws = np.asarray(jax.jit(law.sample_multiplicity)(jax.random.key(0), y))
    mean = np.exp(-omega)
    np.testing.assert_allclose(jax.jit(law.expected_multiplicity)(0), mean)
    np.testing.assert_allclose(draws.mean(axis=0), mean, rtol=0.03)
    np.testing.assert_allclose(draws.var(axis=0), np.abs(np.expm1(omega)) * mean**2, rtol=0.08)
    assert set(draws[:, 0]) == {0, 1}
    assert draws[:, 2].min() == 1
    assert (np.asarray(jax.jit(law.sample_multiplicity)(jax.random.key(0), y + 3)) == 1).all()
    with pytest.raises(zj.InputError, match="no latent multiplicity"):
        law_of(CASE_NAMED["gamma-hurdle"]).expected_multiplicity(0)


COUNTS = np.repeat([0, 1, 2, 3], [30, 10, 7, 3])


def known_omega(y=None):
    rate = numpyro.sample("rate", dist.Gamma(1.0, 1.0))
    with numpyro.plate("rows", len(COUNTS)):
        numpyro.sample("y", ZIPo(1.0, rate), obs=y)


@standard_promotion()  # NumPyro's NUTS divides a float by an integer.
def test_nuts_predictive_and_log_likelihood():
    mcmc = MCMC(NUTS(known_omega), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0), COUNTS)
    samples = mcmc.get_samples()
    rate = np.asarray(samples["rate"])[:, None]
    assert (rate.mean(), rate.std()) == pytest.approx((1.048, 0.153), abs=0.02)  # By quadrature.
    pointwise = log_likelihood(known_omega, samples, COUNTS)["y"]
    np.testing.assert_allclose(pointwise, np.log(zipo_pmf(COUNTS, 1.0, rate)), rtol=1e-10)
    draws = np.asarray(Predictive(known_omega, samples)(jax.random.key(1))["y"])
    for count in range(4):
        expected = zipo_pmf(count, 1.0, rate).mean()
        assert (draws == count).mean() == pytest.approx(expected, abs=0.006)


def test_svi():
    def model():
        eta = numpyro.sample("eta", dist.Normal(0.0, 10.0))
        numpyro.sample("y", Inflated(eta, inflation="none"), obs=COUNTS)

    svi = SVI(model, AutoNormal(model), numpyro.optim.Adam(0.01), Trace_ELBO(8))
    params = svi.run(jax.random.key(0), 1500, progress_bar=False).params
    assert params["eta_auto_loc"] == pytest.approx(np.log(COUNTS.mean()), abs=0.07)
    assert params["eta_auto_scale"] == pytest.approx(COUNTS.sum() ** -0.5, rel=0.2)


def test_scan_stacks_the_distribution():
    y, gamma = np.array([[0, 2], [1, 0], [3, 0]]), np.array([0.5, -0.5])

    def model():
        def step(eta, row):
            numpyro.sample("y", Inflated(eta, gamma), obs=row)
            return eta + 0.25, None

        scan(step, 0.0, y)

    total = jax.jit(lambda: numpyro.infer.util.log_density(model, (), {}, {})[0])()
    rate = np.exp([[0.0], [0.25], [0.5]])
    assert total == pytest.approx(np.log(zipo_pmf(y, gamma, rate)).sum())


def test_a_guide_gets_the_score_function_gradient():
    def model():
        count = numpyro.sample("count", dist.Poisson(3.0))
        numpyro.sample("y", dist.Normal(count.astype(float), 1.0), obs=12.0)

    def guide(eta):
        numpyro.sample("count", Inflated(eta, 0.0))

    def loss(eta):
        return TraceGraph_ELBO(100_000).loss(jax.random.key(0), {}, model, lambda: guide(eta))

    k = np.arange(60)
    log_guide = stats.poisson.logpmf(k, np.e)
    excess = log_guide - stats.poisson.logpmf(k, 3) - stats.norm.logpdf(12, k)
    exact = np.exp(log_guide) @ ((k - np.e) * excess)
    assert exact == pytest.approx(-24.1, abs=0.05)
    assert float(jax.jit(jax.grad(loss))(1.0)) == pytest.approx(exact, abs=1.0)


def test_numpyros_mixtures_take_these_components():
    weights, rates, y = np.array([0.3, 0.7]), np.array([0.0, 4.0]), np.arange(5)

    @jax.jit
    def log_probs(y):
        mixing = dist.Categorical(weights)
        laws = [
            dist.MixtureSameFamily(mixing, ZIPo(0.0, rates)),
            dist.MixtureSameFamily(mixing, Inflated(jnp.log(rates), 0.0)),
            dist.MixtureGeneral(mixing, [ZIPo(1.0, 0.0), dist.Poisson(4.0)]),
        ]
        return [law.log_prob(y) for law in laws]

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):  # For NumPyro.
        found = log_probs(y)
        amounts = law_of(CASE_NAMED["gamma-hurdle"]).expand((2,))
        assert dist.MixtureSameFamily(dist.Categorical(weights), amounts).support(0.0)
    np.testing.assert_allclose(np.exp(found), [stats.poisson.pmf(y[:, None], rates) @ weights] * 3)


def test_supports_are_equal_where_they_are_the_same():
    for case in EVERY.values():
        assert law_of(case).support == law_of(case).support
    binomial = {"family": "binomial", "inflation": "truncated"}
    assert (
        Inflated(0.0, trials=3, **binomial).support != Inflated(0.0, trials=4, **binomial).support
    )
    assert Inflated(0.0, inflation="truncated").support == dist.constraints.positive_integer
    assert law_of(CASE_NAMED["tobit"]).support != law_of(CASE_NAMED["tweedie"]).support


def test_a_binomial_support_is_enumerated():
    def total(eta):
        law = Inflated(eta, 0.5, family="binomial", trials=3)
        assert law.enumerate_support(expand=False).shape == (4, 1)
        return jnp.exp(law.log_prob(law.enumerate_support())).sum(axis=0)

    with strict_promotion():
        np.testing.assert_allclose(jax.jit(total)(np.array([-1.0, 2.0])), 1)
    assert not Inflated(0.0, 0.0).has_enumerate_support
    with pytest.raises(NotImplementedError, match="same trials"):
        Inflated(0.0, 0.0, family="binomial", trials=[2, 3]).enumerate_support()
