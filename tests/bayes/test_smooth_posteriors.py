"""Smooths and the learned type in `fit_bayes`."""

import functools
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax import numpy as jnp
from matplotlib.figure import Figure
from numpyro.infer.util import log_density
from scipy import special, stats

import zijax as zj
from tests.bayes.samples import assert_moments, fit, flat, grid_moments
from tests.bayes.test_groups import read
from zijax.bayes.density import Target, potential
from zijax.bayes.layout import pack_rows, shape_for
from zijax.bayes.mode import find_mode
from zijax.bayes.priors import choose_priors
from zijax.models.resolve import make_model
from zijax.numerics.promotion import standard_promotion
from zijax.running.specification import Specification, check_options

TRUTHS = {"straight": lambda x: 0.5 + x, "wiggly": lambda x: 1 + np.sin(3 * np.pi * x)}


def counts(truth, rows=500):
    """Mixture Poisson counts, with a 30% chance of an extra zero."""
    random = np.random.default_rng(0)
    x, z = random.uniform(size=(2, rows))
    y = random.poisson(np.exp(truth(x))) * (random.random(rows) < 0.7)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": random.integers(0, 4, rows)})


@functools.cache
def posterior(truth):
    return fit(counts(TRUTHS[truth]), "y ~ s(x)")


@functools.cache
def long_posterior(method):
    """A straight curve's coefficients have heavy tails, so their deviations need many draws."""
    return fit(counts(TRUTHS["straight"]), "y ~ s(x)", method=method, draws=10_000)


def precision_at_unit_sigma(design, roughness):
    """For each margin, the precisions under which its own functions have a mean square of 1."""
    alone = (roughness > 0) & ((roughness > 0).sum(axis=0) == 1)
    squares = (design**2).mean(axis=0)
    return np.array([r * (squares[a] / r[a]).sum() for r, a in zip(roughness, alone, strict=True)])


@pytest.mark.parametrize("truth", TRUTHS)
def test_chains_mix_and_agree_with_restricted_likelihood(truth):
    post = posterior(truth)
    assert post.divergences == 0
    assert post.diagnostics[["ess_bulk", "ess_tail"]].min(axis=None) > 1500
    ours = zj.inference.smooth_curve(post)
    theirs = zj.inference.smooth_curve(
        zj.fit("y ~ s(x)", counts(TRUTHS[truth]), inflation="mixture")
    )
    assert ours.index.equals(theirs.index)
    assert ours.columns.equals(theirs.columns)
    assert ((ours["estimate"] - theirs["estimate"]).abs() / ours["std_error"]).max() < 0.5
    # A straight fit's band is a line's, but its posterior also holds slight bends.
    assert 0.9 < (ours["std_error"] / theirs["std_error"]).mean() < 1.4


def test_sigma_is_the_size_of_the_departure_from_a_line():
    x = counts(TRUTHS["wiggly"])["x"]
    y = TRUTHS["wiggly"](x)
    departure = np.std(y - np.polyval(np.polyfit(x, y, 1), x))
    straight, wiggly = (flat(posterior(truth), "sd(base|s(x))") for truth in TRUTHS)
    assert np.quantile(straight, 0.975) < departure < np.median(wiggly)


def test_a_curve_is_the_predictor_less_its_mean():
    post = posterior("wiggly")
    table = zj.inference.smooth_curve(post, alpha=0.2)
    new = pd.DataFrame({"x": table.index})
    level = post.predict(which="linear")["base"].mean()
    draws = post.predict(new, "linear", by_draw=True)[..., 0] - level
    expected = [draws.mean(axis=0), draws.std(axis=0, ddof=1), *np.quantile(draws, [0.1, 0.9], 0)]
    np.testing.assert_allclose(table.to_numpy().T, expected, atol=1e-10)
    line = zj.plots.smooth(post, ax=Figure().subplots()).lines[0]
    np.testing.assert_allclose(line.get_ydata(), table["estimate"])


def test_a_prior_on_the_intercept_leaves_the_band_as_wide():
    data = counts(TRUTHS["straight"])
    chosen = {"base": {"Intercept": dist.Normal(0, 10)}}
    tables = (
        zj.inference.smooth_curve(fit(data, "y ~ s(x)", method="laplace", priors=priors))
        for priors in (None, chosen)
    )
    np.testing.assert_allclose(*tables, atol=1e-8)


def test_summary_criteria_export_and_saving(tmp_path):
    post, data = posterior("wiggly"), counts(TRUTHS["wiggly"])
    assert "sd(s(x))" in str(post.summary())
    assert "s(x)[1]" not in str(post.summary())
    assert "s(x)[1]" in set(post.tidy()["term"])
    assert post.loo().n_params == pytest.approx(
        zj.fit("y ~ s(x)", data, inflation="mixture").n_params, abs=1.5
    )
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        pytest.importorskip("arviz")
    exported = post.to_arviz(log_likelihood=False).posterior
    np.testing.assert_array_equal(exported["sd(base|s(x))"], post.samples["sd(base|s(x))"])
    post.save(tmp_path / "post.zijax")
    loaded = zj.load(tmp_path / "post.zijax")
    pd.testing.assert_frame_equal(loaded.tidy(), post.tidy())
    pd.testing.assert_series_equal(loaded.predict(data), post.predict(data))
    pd.testing.assert_frame_equal(*map(zj.inference.smooth_curve, (loaded, post)))


@pytest.mark.parametrize("truth", TRUTHS)
@pytest.mark.parametrize("method", ["laplace", "svi"])
def test_an_approximation_is_near_nuts(method, truth):
    if truth == "straight":
        post, exact = long_posterior(method), long_posterior("nuts")
    else:
        post, exact = fit(counts(TRUTHS[truth]), "y ~ s(x)", method=method), posterior(truth)
    assert ((post.params - exact.params).abs() / exact.bse).max() < 0.3
    np.testing.assert_allclose(post.bse, exact.bse, rtol=0.3)


def test_the_prior_of_sigma_can_be_chosen():
    data, law = counts(TRUTHS["straight"]), dist.Uniform(1.0, 1.1)
    by_name, by_kind = (
        fit(data, "y ~ s(x)", method="laplace", priors=priors).samples["sd(base|s(x))"]
        for priors in ({"base": {"sd(s(x))": law}}, {"sd": law})
    )
    np.testing.assert_array_equal(by_name, by_kind)
    assert 1 < by_name.min() < by_name.max() < 1.1


def test_a_basis_that_is_too_small_is_reported():
    data = counts(lambda x: 1 + np.sin(12 * np.pi * x))
    with pytest.warns(zj.FitWarning, match=r"k is too small in base: s\(x\)"):
        fit(data, "y ~ s(x)", method="laplace")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(x)", {"method": "gibbs"}, "takes no smooths"),
        ("y ~ x", {"method": "gibbs", "inflation": "learned"}, "takes no smooths or learned"),
        ("y ~ s(x) + (1 | g)", {"method": "laplace"}, "takes no group terms"),
        ("y ~ s(x)", {"priors": {"base": {"s(x)[3]": dist.Normal()}}}, r"penalised.*sd\(s\(x\)\)"),
        ("y ~ s(x)", {"priors": {"base": {"sd(s(x))": dist.Normal()}}}, "positive"),
        (
            "y ~ x",
            {"inflation": "learned", "priors": {"curvature2": dist.Normal()}},
            r"penalised.*sd\(curvature\)",
        ),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(zj.InputError, match=message):
        fit(counts(TRUTHS["straight"]), formula, **options)


@standard_promotion()
def test_the_density_is_that_of_a_plain_numpyro_model_times_a_jacobian():
    frame, model = counts(TRUTHS["wiggly"], 150), make_model("poisson", "mixture")
    data = read("y ~ te(x, z, k=3) + (z | g) | s(x, k=4, basis='cyclic')", frame)
    options = check_options(data.terms)
    prior = choose_priors(None, options.penalty, data).prior
    whitening, *coordinates = find_mode(Specification(model, data, options), prior)
    target = Target(model, *pack_rows(data, shape_for(150)), *jax.device_put((prior, *coordinates)))
    base, zero, (z, g) = data.designs["base"], data.designs["zero"], frame[["z", "g"]].T.to_numpy()
    surface, cycle = (
        precision_at_unit_sigma(design[:, 1:], curve.smooth.roughness)
        for design, curve in zip((base, zero), data.recipe.curves, strict=True)
    )

    def plain():
        scales = 2.5 / np.array([1, z.std(), 1, 1, 1])
        sd = numpyro.sample("sd", dist.FoldedDistribution(dist.StudentT(3, 0, scales)))
        rho = numpyro.sample("rho", dist.Uniform(-1, 1))
        numpyro.factor("lkj", jnp.log(1 - rho**2))
        precision = jnp.r_[0, sd[2:4] ** -2 @ surface, 0, sd[4:] ** -2 @ cycle]
        beta = numpyro.sample("beta", dist.Normal(0, jnp.where(precision, precision, 0.01) ** -0.5))
        covariance = jnp.array([[1, rho], [rho, 1]]) * jnp.outer(sd[:2], sd[:2])
        by_g = numpyro.sample("by_g", dist.MultivariateNormal(np.zeros(2), covariance).expand([4]))
        own = by_g[g.astype(int)]
        rate = jnp.exp(base @ beta[:9] + own[:, 0] + own[:, 1] * z)
        law = dist.ZeroInflatedPoisson(jax.nn.sigmoid(zero @ beta[9:]), rate)
        numpyro.sample("y", law, obs=frame["y"].to_numpy())

    natural = jax.jit(lambda white: target.natural(whitening(white))[0])

    @jax.jit
    def textbook(values):
        beta, groups, rho, smooths, effects = jnp.split(values, [13, 15, 16, 19])
        at = {"beta": beta, "sd": jnp.r_[groups, smooths], "rho": rho[0]}
        return log_density(plain, (), {}, at | {"by_g": effects.reshape(2, 4).T})[0]

    def differences(function, white):
        """The derivatives of the change of variables are hand-written, so they are not used."""
        steps = 1e-5 * np.eye(len(white))
        return np.array([function(white + h) - function(white - h) for h in steps]) / 2e-5

    gaps = []
    for white in np.random.default_rng(0).normal(size=(4, len(whitening.centre))):
        value, gradient = potential(target, whitening, white)
        jacobian = np.linalg.slogdet(differences(natural, white))[1]
        gaps.append(float(textbook(natural(white)) + value) + jacobian)
        expected = differences(lambda each: potential(target, whitening, each)[0], white)
        np.testing.assert_allclose(gradient, expected, atol=1e-6)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("bend", [0, 4])
def test_one_bend_against_numerical_integration(bend):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": np.tile(np.linspace(-0.5, 0.5, 5), 20)})
    frame["y"] = random.poisson(np.exp(frame["x"] + bend * (frame["x"] ** 2 - 0.125)))
    formula, priors = "y ~ 0 + s(x, k=3)", {"sd": dist.HalfNormal(0.5)}
    post = fit(frame, formula, inflation="none", priors=priors, draws=5000)
    design, totals = read(formula, frame).designs["base"][:5], frame.groupby("x")["y"].sum()
    size = np.sqrt(np.mean(design[:, 1] ** 2))

    def density(line, curve, sigma):
        total = stats.norm.logpdf(line, 0, 10) + stats.halfnorm.logpdf(sigma, 0, 0.5)
        for (a, b), y in zip(design, totals, strict=True):
            total += stats.poisson.logpmf(y, 20 * np.exp(a * line + b * curve))
        # The prior's mass in each cell, since at a small σ it is narrower than one.
        edges = [(np.abs(curve) + h) * size / sigma for h in np.array([-0.5, 0.5]) * gap]
        return total + np.log(special.ndtr(-edges[0]) - special.ndtr(-edges[1]) + 1e-300)

    curves, gap = np.linspace(-1.2 / size, 1.2 / size, 241, retstep=True)
    lines = np.linspace(-1, 1.5, 41) / np.sqrt(np.mean(design[:, 0] ** 2))
    assert post.divergences == 0
    assert_moments(post, *grid_moments(density, lines, curves, np.arange(0.0025, 2.5, 0.005)))


def test_a_smooth_beside_groups_agrees_with_restricted_likelihood():
    data, random = counts(TRUTHS["wiggly"]), np.random.default_rng(1)
    data["g"] = random.integers(0, 20, len(data))
    rate = np.exp(TRUTHS["wiggly"](data["x"]) + random.normal(0, 0.4, 20)[data["g"]])
    data["y"] = random.poisson(rate) * (random.random(len(data)) < 0.7)
    formula = "y ~ s(x) + (1 | g)"
    post, best = fit(data, formula), zj.fit(formula, data, inflation="mixture")
    assert post.divergences == 0
    assert ((post.params - best.params).abs() / post.bse).max() < 0.6
    fresh = post.predict(data, "linear", groups="new", by_draw=True, seed=0)
    shifts = (fresh - post.predict(data, "linear", groups="zero", by_draw=True))[..., 0]
    sigma = flat(post, "sd(base|g)")
    assert (shifts / sigma[:, None]).std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_a_learned_type_finds_the_mixture(method, tmp_path):
    data = counts(lambda x: 3 * x - 1, 3000)
    post = fit(data, "y ~ x", inflation="learned", method=method)
    assert post.divergences == 0
    table = zj.inference.type_curve(post)
    truth = special.logit(0.3 + 0.7 * table["base_prob_zero"]) - table.index
    assert ((table["estimate"] - truth).abs() / table["std_error"]).max() < 3
    best = zj.inference.type_curve(zj.fit("y ~ x", data, inflation="learned"))
    theirs = np.interp(table.index, best.index, best["estimate"])
    assert ((table["estimate"] - theirs).abs() / table["std_error"]).max() < 1
    line = zj.plots.learned_type(post, ax=Figure().subplots()).lines[0]
    np.testing.assert_allclose(line.get_ydata(), table["prob_zero"])
    post.save(tmp_path / "post.zijax", rows=True)
    pd.testing.assert_frame_equal(zj.inference.type_curve(zj.load(tmp_path / "post.zijax")), table)


def test_a_learned_type_that_is_not_identified_is_reported():
    data = counts(TRUTHS["straight"]).assign(x=lambda frame: frame["x"].round())
    with pytest.warns(zj.FitWarning, match="cannot identify the learned type: π₀ takes only 2"):
        fit(data, "y ~ x", inflation="learned", method="laplace")
