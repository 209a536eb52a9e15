"""The positive mean, the quantiles and the log-likelihood of new rows."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import zijax as zj
from tests.bayes import samples as bayes
from tests.cases import CASES, ids
from tests.extension_cases import EXTENSION_CASES, Case
from tests.inference.samples import chemists, chemists_fit, frame, quietly, separated
from tests.mixed.shared_fits import delta_errors, intercepts
from zijax.inference import predict_interval
from zijax.models import AtValues, Independent, Interval, Patterns, Smooth
from zijax.models.resolve import make_model
from zijax.results.quantiles import are_counts, quantiles
from zijax.running.rowwise import cdf, over_rows, quantity

LEVELS = np.array([1e-4, 0.2, 0.5, 0.9, 1 - 1e-6])
NORMAL = {"base": -0.3, "zero": 0.8, "dispersion": 0.2}
MARGINS = {"base:0": 0.7, "base:1": -0.2, "zero:0": 0.3, "zero:1": -1.0, "dispersion:1": 0.4}
SIGNED_CASES = [
    Case("normal-hurdle", "normal", "hurdle", NORMAL),
    *(Case(f"step {k}", "normal", Interval(*k), NORMAL) for k in [(-1, 1), (1, np.inf), (-2, -1)]),
    *(Case(f"bump {k}", "normal", Smooth(*k), NORMAL) for k in [(-1, 1), (0.5, 2)]),
    Case("signed margins", Independent(["poisson", "normal"]), "hurdle", MARGINS),
    Case(
        "signed patterns",
        Independent(["poisson", "normal"]),
        Patterns(order=2),
        MARGINS | {"zero:0,1": 0.6},
    ),
]


def mixture_quantile(q, mean, extra):
    return np.maximum(stats.poisson.ppf(np.maximum(q - extra, 0) / (1 - extra), mean), 0)


def mixture_chance(y, mean, extra):
    return (1 - extra) * stats.poisson.pmf(y, mean) + extra * (y == 0)


def mean_and_extra(fit, rows):
    linear = fit.predict(rows, "linear")
    return np.exp(linear["base"].to_numpy()), special.expit(linear["zero"].to_numpy())


def first_reaching(chances, levels):
    """The quantiles of counts from 0, given their probabilities on the last axis."""
    return np.stack([(chances.cumsum(axis=-1) < q).sum(axis=-1) for q in levels], axis=-1)


def positive_total(model, at):
    return model.positive_total(at)


def test_a_fit_matches_the_closed_forms():
    fit, new = chemists_fit(), chemists().iloc[::9]
    mean, extra = mean_and_extra(fit, new)
    assert_allclose(fit.predict(new, "positive_mean"), mean / -np.expm1(-mean))
    found = fit.predict(new, "quantile", q=LEVELS)
    assert found.index.equals(new.index)
    assert list(found.columns) == list(LEVELS)
    assert_array_equal(found, mixture_quantile(LEVELS, mean[:, None], extra[:, None]))
    assert_array_equal(fit.predict(new, "quantile", q=0.9), found[0.9])
    assert_allclose(
        fit.predict(new, "log_likelihood"), np.log(mixture_chance(new.art, mean, extra))
    )
    assert_allclose(fit.predict(which="log_likelihood").sum(), fit.llf)
    assert fit.predict(new.iloc[:0], "quantile", q=LEVELS).shape == (0, 5)


def test_the_positive_mean_survives_nearly_certain_zeros():
    eta = np.array([-np.inf, -800, -30, 1])
    found = zj.quantity("positive_mean", eta, 900.0, inflation="mixture")
    assert_allclose(found, [1, 1, 1 + np.exp(-30) / 2, np.e / -np.expm1(-np.e)], rtol=1e-14)


def test_quantiles_of_vast_means_and_ties():
    model, mean = make_model("poisson", "mixture"), np.array([1e-200, 1e4, 1e9, 1e11, 1e12, np.nan])
    found = quantiles(model, LEVELS, {"base": np.log(mean), "zero": np.zeros(6)})[..., 0]
    # Half of the responses are extra zeros, so the median is 0 by a tie.
    assert_array_equal(found[:5, :3], 0)
    assert_array_equal(found[:2], mixture_quantile(LEVELS, mean[:2, None], 0.5))
    # Cornish and Fisher's expansion, since SciPy's quantile can be off by one at such means.
    z, vast = stats.norm.ppf(2 * LEVELS[3:] - 1), mean[2:5, None]
    assert_array_equal(found[2:5, 3:], np.ceil(vast + z * vast**0.5 + (z * z - 1) / 6 - 0.5))
    assert np.isnan(found[5]).all()


def test_quantiles_of_signed_amounts_with_a_mass_at_zero():
    mean, sd = np.array([[-3, 0.5, 0, 1e12, 2e-30], [1, 2, 1, 3, 1e-30]])[..., None]
    at = {
        "base": mean[:, 0],
        "zero": np.full(5, special.logit(0.3)),
        "dispersion": np.log(sd[:, 0]),
    }
    found = quantiles(make_model("normal", "hurdle"), LEVELS, at)[..., 0]
    below, above = (
        stats.norm.ppf(np.clip(k / 0.7, 0, 1), mean, sd) for k in (LEVELS, LEVELS - 0.3)
    )
    assert_allclose(found, np.where(below < 0, below, np.maximum(above, 0)), rtol=1e-9)


@pytest.mark.exhaustive
def test_quantiles_of_very_skewed_amounts():
    shape, scale = np.array([[0.02, 1, 1e4], [1, 1e-80, 1e80]])
    at = {"base": np.log(shape * scale), "dispersion": np.log(shape)}
    found = quantiles(make_model("gamma", "none"), LEVELS, at)[..., 0]
    assert_allclose(found, stats.gamma.ppf(LEVELS, shape[:, None], scale=scale[:, None]), rtol=1e-8)


@pytest.mark.exhaustive
def test_quantiles_of_proportions_with_masses_at_both_ends():
    model = make_model("beta", AtValues([0, 1], inflation="hurdle"))
    at = {"base": special.logit(0.4), "zero:0": np.log(0.5), "zero:1": np.log(0.5)}
    at = {name: np.full(1, value) for name, value in (at | {"dispersion": np.log(5)}).items()}
    found = quantiles(model, np.array([0.25, 0.3, 0.7, 0.76]), at).ravel()
    assert_array_equal(found[[0, 3]], [0, 1])
    assert_allclose(found[1:3], stats.beta.ppf([0.1, 0.9], 2, 3), rtol=1e-10)


@pytest.mark.exhaustive
def test_the_positive_mean_of_several_values_ignores_the_zeros():
    options = {"inflation": AtValues([0, 3])}
    found = zj.quantity("positive_mean", 1.0, (np.array([0, 900.0]), np.log(2)), **options)
    counts = np.arange(1, 60)
    chances = stats.poisson.pmf(counts, np.e) * (1 + (counts == 3))
    assert_allclose(found, np.average(counts, weights=chances))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "case",
    [*CASES, *EXTENSION_CASES, *SIGNED_CASES],
    ids=lambda case: case.name if isinstance(case, Case) else ids(case),
)
def test_every_model_agrees_with_its_cdf(case):
    model, predictors = case.model, getattr(case, "predictors", None) or case.at
    found = quantiles(model, LEVELS, predictors(1))[0]
    below = found - np.where(are_counts(model), 1, 1e-6 * np.abs(found) + 1e-200)

    def chances(y):
        y = np.broadcast_to(y, (len(y), found.shape[1]))
        return cdf(model, y.reshape(-1, *model.event_shape), predictors(len(y))).reshape(y.shape)

    assert (chances(found) > LEVELS[:, None] - 1e-11).all()
    assert (chances(below) < LEVELS[:, None]).all()
    # E[Y·1{Y > 0}] is the area above the cdf, here by the midpoint rule.
    step = 1 if model.discrete else 1 / 200
    total = (1 - chances(np.arange(step / 2, 250, step)[:, None])).sum(axis=0) * step
    assert_allclose(over_rows(positive_total, model, rows=predictors(1))[0], total, rtol=2e-5)
    expected = total / (1 - chances(np.zeros((1, 1)))[0])
    assert_allclose(quantity(model, "positive_mean", predictors(1))[0], expected, rtol=2e-5)


def test_new_responses_are_read_as_the_fitted_ones_were():
    data = frame().assign(t=lambda d: d.z)
    fit = zj.fit("np.minimum(y, 6) ~ x", data, inflation="mixture", exposure="t")
    new = pd.DataFrame({"x": [0, np.nan, 1, 1, 1, 1], "y": [9, 1, np.nan, 0, np.nan, 2]})
    new["t"] = [2, 1, 1, 0, 0, 0.5]
    expected = np.log(mixture_chance(np.array([6, 2]), *mean_and_extra(fit, new.iloc[[0, 5]])))
    expected = [expected[0], np.nan, np.nan, 0, np.nan, expected[1]]
    assert_allclose(fit.predict(new, "log_likelihood"), expected)
    assert_allclose(fit.predict(pl.DataFrame(new.to_dict("list")), "log_likelihood"), expected)
    assert_allclose(fit.predict(new[["x", "t"]], "log_likelihood", y=new.y.clip(0, 6)), expected)
    assert_array_equal(fit.predict(new, "quantile", q=0.99).iloc[3:5], 0)
    for changed, problem in [
        (new.assign(y=0.5, t=1), "not a whole number"),
        (new.assign(y=1), "exposure is 0"),
        (new.drop(columns="y"), "no column 'y'.*as y="),
    ]:
        with pytest.raises(zj.InputError, match=problem):
            fit.predict(changed, "log_likelihood")


def test_responses_that_need_more_than_their_own_row_must_be_given():
    data = frame()
    design = np.column_stack([np.ones(400), data.x])
    arrays = zj.fit_arrays(data.y, design, inflation="mixture")
    shifted = zj.fit("I(y - y.min()) ~ x", data, inflation="mixture")
    for fit, rows in ((arrays, design), (shifted, data)):
        with pytest.raises(zj.InputError, match="as y="):
            fit.predict(rows, "log_likelihood")
        assert_allclose(fit.predict(rows, "log_likelihood", y=data.y).sum(), fit.llf)
        with pytest.raises(zj.InputError, match="3 rows in y="):
            fit.predict(rows, "log_likelihood", y=[1, 2, 3])


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"which": "quantile"}, "needs q="),
        *(({"which": "quantile", "q": q}, "q= takes") for q in (0, 1, np.nan, [], "a", [[0.5]])),
        ({"q": 0.5}, "q= goes with"),
        ({"y": [1]}, "y= goes with"),
        ({"which": "log_likelihood", "y": [1]}, "pass those rows"),
    ],
)
def test_bad_requests_are_refused(options, problem):
    with pytest.raises(zj.InputError, match=problem):
        chemists_fit().predict(**options)


def test_what_a_boundary_leaves_open_is_not_predicted():
    fit, new = separated()[1], {"x": [0, 0, 0], "g": ["a", "c", "c"], "y": [1, 0, 1]}
    assert_array_equal(fit.predict(new, "quantile", q=0.9)[1:], 0)
    with pytest.warns(zj.FitWarning, match="1 of the 3 rows"):
        assert list(fit.predict(new, "log_likelihood").isna()) == [False, False, True]
    # In a hurdle, a level of zeros says nothing of its positive counts.
    hurdle = quietly(zj.fit, "y ~ x + g", separated()[0], inflation="hurdle")
    with pytest.warns(zj.FitWarning, match="a quantile"):
        assert list(hurdle.predict(new, "quantile", q=0.99).isna()) == [False, True, True]


def test_an_average_over_groups_describes_the_whole_population():
    fit, new = intercepts(), pd.DataFrame({"x": [-1, 0.5, 2], "y": [0, 3, 40]})
    intercept, slope, zero, sd = fit.params
    effects, counts = np.linspace(-9, 9, 1801), np.arange(2000)
    means = np.exp(intercept + slope * new.x.to_numpy()[:, None, None] + sd * effects)
    chances = mixture_chance(counts[:, None], means, special.expit(zero))
    chances = integrate.simpson(chances * stats.norm.pdf(effects), x=effects)

    def predicted(which, fit=fit, **options):
        return fit.predict(new, which, groups="average", **options)

    assert_array_equal(predicted("quantile", q=LEVELS[:4]), first_reaching(chances, LEVELS[:4]))
    assert_allclose(predicted("log_likelihood"), np.log(chances[[0, 1, 2], new.y]))
    assert_allclose(predicted("positive_mean"), predicted("mean") / (1 - chances[:, 0]))
    table = predict_interval(fit, new, "positive_mean", groups="average")
    errors = delta_errors(fit, lambda moved: predicted("positive_mean", moved))
    assert_allclose(table.std_error, errors, rtol=1e-5)


def test_intervals_for_quantiles_match_those_of_drawn_estimates():
    fit, new = chemists_fit(), chemists().iloc[:3].assign(ment=[0, 60, 150])
    table = predict_interval(fit, new, "quantile", q=[0.6, 0.95])
    drawn = np.random.default_rng(0).multivariate_normal(fit.params, fit.cov_params(), 20_000).T
    rows = fit._fitted.dataset.recipe.build(new).designs
    mean, extra = np.exp(rows["base"] @ drawn[:5]), special.expit(rows["zero"] @ drawn[5:])
    for q in (0.6, 0.95):
        limits = np.quantile(mixture_quantile(q, mean, extra), [0.025, 0.975], axis=1)
        found = np.array([table["lower", q], table["upper", q]])
        assert_array_equal(found[:, :2], limits[:, :2])
        assert (found[0] <= table["estimate", q]).all()
        assert (table["estimate", q] <= found[1]).all()
        assert_allclose(found[:, 2], limits[:, 2], rtol=0.1)


def test_a_posterior_pools_the_cdf_and_the_density_over_its_draws():
    post, new = bayes.mixture(), pd.DataFrame({"x": [-1, 1, 6], "y": [0, 4, 30]})
    mean, extra = bayes.mixture_terms(post, new.x)
    chances = mixture_chance(np.arange(400), mean[..., None], extra[..., None]).mean(axis=0)
    levels = LEVELS[:4]
    assert_array_equal(post.predict(new, "quantile", q=levels), first_reaching(chances, levels))
    each = post.predict(new, "quantile", q=0.9, by_draw=True)
    assert_array_equal(each, mixture_quantile(0.9, mean, extra))
    assert_allclose(post.predict(new, "log_likelihood"), np.log(chances[[0, 1, 2], new.y]))
    assert_allclose(post.predict(new, "positive_mean"), (mean / -np.expm1(-mean)).mean(axis=0))


def test_a_batch_agrees_with_its_members():
    data = frame().assign(u=frame(seed=1).y)
    new = data.iloc[:7].assign(u=[np.nan, *range(6)])
    many = zj.fit_many("y + u ~ x", data, inflation="mixture", progress=False)
    for which, options in [("log_likelihood", {}), ("quantile", {"q": [0.5, 0.9]})]:
        table = many.predict(new, which, **options)
        for name in many:
            assert_allclose(table.loc[name], np.ravel(many[name].predict(new, which, **options)))
    assert table.columns.names == [None, "q"]
    given = many.predict(new[["x"]], "log_likelihood", y=new[["y", "u"]].T)
    assert given.equals(many.predict(new, "log_likelihood"))
    assert_allclose(many.predict(which="log_likelihood").sum(axis=1), many.llf)
    with pytest.warns(zj.FitWarning, match="'u'.*is negative"):
        faulty = many.predict(new.assign(u=-1), "log_likelihood")
    assert list(faulty.isna().all(axis=1)) == [False, True]
    split = zj.fit_many("y + u ~ x", data, by="g", inflation="mixture", progress=False)
    table, own = split.predict(new, "log_likelihood"), new[new.g == "b"]
    assert_allclose(table.loc["u", own.index], split["b", "u"].predict(own, "log_likelihood"))
