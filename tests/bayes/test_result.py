import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import zijax as zj
from tests.batches import quietly
from tests.bayes.samples import catches, fit, flat, mixture, mixture_terms
from zijax.bayes import compare
from zijax.bayes.criteria import _loo_terms


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # Its notice of version 1.
        return pytest.importorskip("arviz")


def log_likelihood(post, data):
    mean, extra = mixture_terms(post, data["x"])
    y = data["y"].to_numpy()
    return np.log((y == 0) * extra + (1 - extra) * stats.poisson.pmf(y, mean))


def arviz_loo(arviz, tree, tail):
    """The pointwise deviance and Pareto k, when `tail` of the 4,000 draws are smoothed."""
    # ArviZ 0.23 rounds the tail's length up, as zijax does, and ArviZ 1 rounds it down.
    length = tail + (-0.5 if arviz.__version__.startswith("0.") else 0.5)
    theirs = arviz.loo(tree, pointwise=True, reff=4000 * (3 / length) ** 2)
    each = theirs.elpd_i if hasattr(theirs, "elpd_i") else theirs.loo_i
    return -2 * np.asarray(each), np.asarray(theirs.pareto_k)


def test_tables():
    post = mixture()
    draws = np.hstack([flat(post, "base"), flat(post, "zero")])
    assert list(post.params.index) == [("base", "Intercept"), ("base", "x"), ("zero", "Intercept")]
    np.testing.assert_allclose(post.params, draws.mean(axis=0))
    np.testing.assert_allclose(post.conf_int(0.2).T, np.quantile(draws, [0.1, 0.9], axis=0))
    shared = ["part", "term", "estimate", "std_error", "lower", "upper"]
    assert list(post.tidy().columns[:6]) == shared
    assert f"{post.params['zero', 'Intercept']:.4f}" in str(post.summary())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(post)).tidy(), post.tidy())


def test_predictions_are_the_closed_form_at_every_draw():
    post, data = mixture(), catches()
    mean, extra = mixture_terms(post, data["x"])
    np.testing.assert_allclose(post.predict(by_draw=True), (1 - extra) * mean)
    pd.testing.assert_index_equal(post.predict().index, data.index)
    np.testing.assert_allclose(post.predict(), ((1 - extra) * mean).mean(axis=0))
    np.testing.assert_allclose(post.predict(quantile=0.9), np.quantile((1 - extra) * mean, 0.9, 0))
    np.testing.assert_allclose(post.predict(which="linear")["base"], np.log(mean).mean(axis=0))
    two = (1 - extra) * stats.poisson.pmf(2, mean)
    np.testing.assert_allclose(post.predict(which="prob", counts=[0, 2])[2], two.mean(axis=0))


def test_new_rows_keep_their_gaps():
    post, new = mixture(), pd.DataFrame({"x": [0.5, np.nan]}, index=["a", "b"])
    mean, extra = mixture_terms(post, new["x"])
    np.testing.assert_allclose(post.predict(new, by_draw=True), (1 - extra) * mean)
    assert post.predict(new).isna().to_dict() == {"a": False, "b": True}
    assert post.predict(new[1:]).isna().all()
    assert post.simulate(3, data=new).isna().sum(axis=1).tolist() == [0, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda post: post.predict(which="meen"), "Did you mean 'mean'"),
        (lambda post: post.predict(quantile=5), "quantile="),
        (lambda post: post.predict(counts=[1]), "counts="),
        (lambda post: post.predict(exposure=2), "describes new rows"),
        (lambda post: post.predict(groups="old"), "groups="),
        (lambda post: post.predict({"x": np.zeros(200_000)}, by_draw=True), "over the limit"),
        (lambda post: post.simulate(0), "nsim="),
        (lambda post: post.check({"all": lambda y: y}), "must give a number"),
        (lambda post: post.group_effects(), "no random intercepts"),
        (lambda post: compare([post], criterion="aic"), "Unknown criterion"),
        (lambda post: compare(post), "dict or a list"),
        (lambda post: compare([post, fit(catches(100), method="laplace")]), "different responses"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(zj.InputError, match=message):
        call(mixture())


def test_replicated_responses_follow_the_predictive_distribution():
    post = mixture()
    draws = post.simulate(400, seed=1)
    assert draws.shape == (200, 400)
    expected = post.predict(which="prob", counts=[0, 2]).mean()
    for count in (0, 2):
        assert (draws == count).mean(axis=None) == pytest.approx(expected[count], abs=0.008)
    pd.testing.assert_frame_equal(post.simulate(2, seed=3), post.simulate(2, seed=3))


def test_checks_pass_the_true_model_and_catch_overdispersion():
    table = mixture().check(nsim=200, seed=0)
    assert table.loc["zeros", "observed"] == (catches()["y"] == 0).mean()
    assert table["p_value"].between(0.03, 0.97).all()
    wide = catches().assign(y=lambda frame: frame["y"] ** 2)
    assert fit(wide).check({"sd": np.std}, nsim=200, seed=0).loc["sd", "p_value"] < 0.01


def test_the_mixtures_multiplicity_is_the_chance_of_a_base_zero():
    post, data = mixture(), catches()
    mean, extra = mixture_terms(post, data["x"])
    own = (1 - extra) * np.exp(-mean)
    expected = np.where(data["y"] == 0, (own / (own + extra)).mean(axis=0), 1)
    np.testing.assert_allclose(post.multiplicity(), expected)
    np.testing.assert_allclose(
        post.multiplicity(by_draw=True, seed=0).mean(0), expected, atol=0.035
    )


def test_waic_is_its_definition():
    values = log_likelihood(mixture(), catches())
    penalty = values.var(axis=0, ddof=1)
    each = -2 * (special.logsumexp(values, axis=0, b=1 / len(values)) - penalty)
    waic = mixture().waic()
    expected = each.sum(), np.sqrt(200) * each.std(ddof=1), penalty.sum()
    assert (waic.estimate, waic.se, waic.n_params) == pytest.approx(expected)


def test_export_diagnostics_and_loo_agree_with_arviz(arviz):
    post = mixture()
    tree = post.to_arviz()
    assert list(tree["posterior"]["base_term"].values) == ["Intercept", "x"]
    exported = tree["log_likelihood"]["y"].values.reshape(4000, 200)
    np.testing.assert_allclose(exported, log_likelihood(post, catches()))
    ours = post.diagnostics.loc["base"]
    np.testing.assert_allclose(ours["r_hat"], arviz.rhat(tree)["base"], rtol=1e-6)
    for kind, options in {"bulk": {}, "tail": {"prob": (0.05, 0.95)}}.items():
        theirs = arviz.ess(tree, method=kind, **options)["base"]
        np.testing.assert_allclose(ours[f"ess_{kind}"], theirs, rtol=1e-3)
    deviance, shapes = arviz_loo(arviz, tree, 190)
    np.testing.assert_allclose(post.loo().pointwise["deviance"], deviance, rtol=1e-6)
    # Where a repeated draw straddles the start of the tail of 190, ArviZ 0.23 shortens the tail.
    clear = np.diff(np.sort(exported, axis=0)[189:191], axis=0)[0] > 0
    assert clear.mean() > 0.8
    np.testing.assert_allclose(post.loo().pointwise["pareto_k"][clear], shapes[clear], atol=1e-6)


def test_smoothing_agrees_with_arviz_on_heavy_tails(arviz):
    values = -np.random.default_rng(0).exponential(np.linspace(0.05, 1.5, 200), (4, 1000, 200))
    tree = mixture().to_arviz()
    tree["log_likelihood"]["y"].values[:] = values
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # About the large k that are the point here.
        deviance, shapes = arviz_loo(arviz, tree, 269)
    ours = _loo_terms(values.reshape(4000, 200).T, 0.5)
    np.testing.assert_allclose(ours[:, 0], deviance, rtol=1e-6)
    np.testing.assert_allclose(ours[:, 2], shapes, atol=1e-6)


def test_weights_are_repeated_rows(arviz):
    tally = catches().groupby(["y", "x"], sort=False).size().rename("n").reset_index()
    repeated = tally.loc[tally.index.repeat(tally["n"])]
    ignored = pd.DataFrame({"y": [50], "x": [0.0], "n": [0]}, index=[-1])
    # Laplace's draws are a smooth function of the data, so rounding cannot set the two apart.
    weighted = fit(pd.concat([tally, ignored]), weights="n", method="laplace")
    plain = fit(repeated, method="laplace")
    assert weighted.nobs == plain.nobs == 200
    pd.testing.assert_frame_equal(weighted.tidy(), plain.tidy())
    for name in ("waic", "loo"):
        a, b = getattr(weighted, name)(), getattr(plain, name)()
        assert (a.estimate, a.se, a.n_params) == pytest.approx((b.estimate, b.se, b.n_params))
    pd.testing.assert_frame_equal(weighted.check(nsim=20, seed=0), plain.check(nsim=20, seed=0))
    exported = weighted.to_arviz()["log_likelihood"]["y"].values
    np.testing.assert_allclose(exported.reshape(4000, 200), log_likelihood(plain, repeated))


def test_replicated_responses_export(arviz):
    tree = fit(catches(), method="laplace", chains=2, draws=10).to_arviz(predictive=True, seed=0)
    assert tree["posterior_predictive"]["y"].shape == (2, 10, 200)


def test_an_influential_row_is_named():
    data = catches()
    data.loc[150] = 150, 1.0
    post = fit(data)
    for criterion in (post.waic, post.loo):
        with pytest.warns(zj.FitWarning, match="may be unreliable"):
            assert criterion().pointwise["n_params"].idxmax() == 150


def test_compare_ranks_and_pairs():
    noise = catches().assign(x=lambda frame: frame["x"].to_numpy()[::-1])
    results = {"noise": fit(noise), "true": mixture()}
    table = compare(results)
    assert list(table.index) == ["true", "noise"]
    worse, better = (each.loo().pointwise["deviance"] for each in results.values())
    expected = (worse - better).sum(), np.sqrt(200) * (worse - better).std()
    assert tuple(table.loc["noise", ["difference", "difference_std_error"]]) == pytest.approx(
        expected
    )
    shares = np.linspace(0, 1, 1001)[:, None]
    mixed = shares * np.exp(-better.to_numpy() / 2) + (1 - shares) * np.exp(-worse.to_numpy() / 2)
    best = shares[np.log(mixed).sum(axis=1).argmax(), 0]
    assert list(table["weight"]) == pytest.approx([best, 1 - best], abs=2e-3)


def test_compare_refuses_a_density_at_zero_against_a_probability():
    options = {"family": "normal", "method": "laplace", "chains": 1, "draws": 100}
    plain, hurdle = (fit(catches(), inflation=each, **options) for each in ("none", "hurdle"))
    with pytest.raises(zj.InputError, match="a probability and the other a density"):
        compare([plain, hurdle])
    with pytest.raises(zj.InputError, match="a probability and the other a density"):
        compare([hurdle, mixture()])
    assert quietly(compare, [hurdle, hurdle])["difference"].tolist() == [0, 0]


def test_rows_with_no_exposure_add_nothing_and_predict_zero():
    exposed = catches().assign(t=1.0)
    data = pd.concat([pd.DataFrame({"y": [0], "x": [9.0], "t": [0.0]}), exposed])
    post, without = (fit(rows, exposure="t", method="laplace") for rows in (data, exposed))
    pd.testing.assert_series_equal(post.params, without.params)
    assert (post.nobs, post.n_dropped) == (200, 0)
    for rows in (None, data):
        np.testing.assert_allclose(post.predict(rows), [0, *without.predict()])
        assert (post.predict(rows, "prob_zero", by_draw=True)[:, 0] == 1).all()
        assert not post.simulate(3, data=rows).loc[0].any()
    assert post.predict(data[:1]).tolist() == [0]
    np.testing.assert_allclose(post.multiplicity(), [1, *without.multiplicity()])
