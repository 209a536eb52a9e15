"""What follows a wide fit: as for the dense fit, or refused, and never with a dense copy."""

import functools
import pickle
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import zijax as zj
from tests.wide.panels import FORMULA, assert_close, dense_fit, panel, quietly, wide_fit
from zijax import classical, inference, plots, studies
from zijax.inference import with_covariance

OPTIONS = {"inflation": "mixture", "weights": "w", "exposure": "t"}
NEW = panel().head(300).assign(x=lambda k: k.x + 1)
HYPOTHESIS = ["base:x = 0.3", "base:C(firm)[T.5]"]


@functools.cache
def pair():
    return tuple(each(FORMULA, panel(), starts=1, **OPTIONS) for each in (wide_fit, dense_fit))


@functools.cache
def large():
    """Its dense design would take 1.2 GB, and its covariance 200 MB."""
    frame = panel(5000, 6)
    return frame, quietly(zj.fit, FORMULA, frame, **OPTIONS)


def outcome(test):
    return [test.statistic, test.pvalue]


AT_ANY_WIDTH = {
    "linear": lambda fit: fit.predict(NEW, "linear"),
    "simulate": lambda fit: fit.simulate(2, seed=0),
    "interval": lambda fit: inference.predict_interval(fit, NEW),
    "intervals": lambda fit: inference.predict_interval(fit, NEW, "prob", counts=[0, 2]),
    "sandwich": lambda fit: with_covariance(fit).bse,
    "sampling": lambda fit: with_covariance(fit, sampling_weights=True).bse,
    "by firm": lambda fit: with_covariance(fit, cluster="firm").bse,
    "by year": lambda fit: inference.predict_interval(with_covariance(fit, cluster="year"), NEW),
    "effects": lambda fit: inference.marginal_effects(fit, ["x", "z"]),
    "each level": lambda fit: inference.marginal_effects(fit, "x", by="firm").iloc[:, :2],
    "average": lambda fit: inference.average_prediction(fit, by="year"),
    "ratio": lambda fit: inference.prediction_contrast(fit, {"firm": 5}, {"firm": 6}, ratio=True),
    "pairs": lambda fit: inference.pairwise_contrasts(fit, {"firm": [5, 6, 7]}, grid="equal"),
    "quantiles": lambda fit: inference.predict_interval(fit, which="quantile", q=0.8),
    "wald": lambda fit: outcome(inference.wald_test(fit, HYPOTHESIS)),
    "robust wald": lambda fit: outcome(inference.wald_test(with_covariance(fit), HYPOTHESIS)),
    "contrast": lambda fit: inference.linear_contrast(fit, "base:C(firm)[T.4] - base:x"),
    "residuals": lambda fit: inference.residuals(fit, "quantile", seed=1),
    "weights": inference.zero_weights,
    "sample size": inference.effective_sample_size,
    "compare": lambda fit: inference.compare([fit]).table.aic,
    "rootogram": lambda fit: plots.rootogram(fit).lines[0].get_ydata(),
    "zeros": lambda fit: plots.zero_probability(fit).get_xlim(),
}

ONLY_IF_NARROW = {
    "covariance": lambda fit: fit.cov_params(),
    "clustered covariance": lambda fit: with_covariance(fit, cluster="year").cov_params(),
    "expected": lambda fit: with_covariance(fit, "expected").bse,
    "expected matrix": lambda fit: fit.cov_params("expected"),
    "influence": lambda fit: inference.influence(fit).leverage,
    "ratio test": lambda fit: outcome(inference.lr_test(fit, "zero:z")),
    "score test": lambda fit: outcome(inference.score_test(fit, "zero:z")),
}

REFUSED = ONLY_IF_NARROW | {
    "profile": lambda fit: inference.profile_interval(fit, "base:x"),
    "zero test": inference.zero_test,
    "mixture test": inference.mixture_test,
    "vuong": lambda fit: inference.vuong_test(fit, fit),
    "types": inference.type_tests,
    "region": inference.tau_region,
    "bootstrap": studies.bootstrap,
    "correction": studies.correct_bias,
}


@pytest.fixture(autouse=True)
def _no_figures_left():
    yield
    plt.close("all")


@pytest.mark.parametrize("name", AT_ANY_WIDTH | ONLY_IF_NARROW)
def test_a_wide_fit_gives_what_the_dense_one_does(name):
    function = (AT_ANY_WIDTH | ONLY_IF_NARROW)[name]
    assert_close(*(quietly(function, each) for each in pair()))


@pytest.mark.parametrize("name", AT_ANY_WIDTH)
def test_nothing_is_made_dense(name):
    fit = large()[1]
    tracemalloc.start()
    try:
        quietly(AT_ANY_WIDTH[name], fit)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", REFUSED)
def test_what_needs_dense_matrices_is_refused(name):
    with pytest.raises(zj.InputError, match=r"5,003 coefficients.*wide fit as dense"):
        quietly(REFUSED[name], large()[1])


@pytest.mark.parametrize(
    "call",
    [
        lambda frame: zj.fit(FORMULA, frame, l1=0.1),
        lambda frame: zj.fit(f"{FORMULA} + (1 | year)", frame),
        lambda frame: zj.fit_many(FORMULA, frame, by="year"),
        lambda frame: zj.fit_stream(FORMULA, [frame]),
        lambda frame: zj.fit_sharded(FORMULA, frame),
        lambda frame: zj.fit_bayes(FORMULA, frame),
        lambda frame: classical.fit_em(FORMULA, frame),
        lambda frame: zj.fit_many(np.ones((2, 3000)), sparse.eye_array(3000)),
    ],
)
def test_other_ways_of_fitting_name_the_limit(call):
    with pytest.raises(zj.InputError, match=r"limit is 2,000.*Only fit, fit_arrays and rank"):
        call(large()[0])


def test_a_narrow_fit_has_profiles_and_a_bootstrap():
    frame, found = panel(empty=()), []
    for route in (wide_fit, dense_fit):
        fit = route("y ~ x + C(firm)", frame, inflation="none")
        smaller = route("y ~ C(firm)", frame, inflation="none")
        interval = inference.profile_interval(fit, "base:x").to_numpy().ravel()
        drawn = quietly(studies.bootstrap, fit, replicates=3, seed=0, progress=False)
        found.append([*interval, *outcome(inference.lr_test(fit, smaller)), *drawn.bse])
    assert_close(*found)


def test_a_second_factor_has_the_usual_limit():
    frame = large()[0].assign(other=np.arange(30_000) % 2500)
    with pytest.raises(zj.InputError, match="beside its widest factor's, and the limit is 2,000"):
        zj.fit("y ~ C(firm) + C(other)", frame)


def test_a_test_of_every_level_is_refused():
    with pytest.raises(zj.InputError, match="at most 1,998 equations, and this has 4,999"):
        inference.wald_test(large()[1], "C(firm)")


def test_rank_keeps_the_factor_sparse():
    frame, fit = large()
    options = {"families": "poisson", "weights": "w", "exposure": "t"}
    ranking = quietly(inference.rank, FORMULA, frame, inflations=["none", "mixture"], **options)
    assert ranking.best.llf == pytest.approx(fit.llf)


def test_a_summary_leaves_out_the_levels():
    fit = large()[1]
    text = str(fit.summary())
    assert "4,999 coefficients, which tidy() lists" in text
    assert len(text.splitlines()) < 50
    assert "\n  z " in text
    assert len(fit.tidy()) == 5003


def test_effects_leave_out_the_factor():
    with pytest.warns(zj.FitWarning, match="'firm' has 5,000 levels"):
        table = inference.marginal_effects(large()[1])
    assert table.index.unique("variable").tolist() == ["x", "z"]


def test_a_jump_between_levels_has_no_slope():
    frame = panel(empty=())
    frame["u"] = frame.firm + np.random.default_rng(0).uniform(0.1, 0.9, len(frame))
    fit = wide_fit("y ~ C(np.floor(u))", frame, inflation="none")
    with pytest.raises(zj.InputError, match="jumps"):
        inference.marginal_effects(fit, "u")


def test_two_clusterings_combine_by_inclusion_and_exclusion():
    fit, frame = pair()[0], panel()
    ways = [frame.firm, frame.year], frame.firm, frame.year, frame.firm * 100 + frame.year
    both, *each = (quietly(with_covariance, fit, cluster=k).cov_params().iloc[1, 1] for k in ways)
    assert both == pytest.approx(each[0] + each[1] - each[2])


@pytest.mark.parametrize("rows", ["absent", "saved", "given"])
def test_saving(rows, tmp_path):
    frame, fit = large()
    fit, path = quietly(with_covariance, fit, cluster="year"), tmp_path / "fit.zijax"
    fit.save(path, rows=rows == "saved")
    loaded = zj.load(path, data=frame if rows == "given" else None)
    assert str(loaded.summary()) == str(fit.summary())
    np.testing.assert_array_equal(loaded.bse, fit.bse)
    for name in ("linear", "interval", "wald") + ("effects", "sandwich") * (rows != "absent"):
        assert_close(*(quietly(AT_ANY_WIDTH[name], each) for each in (loaded, fit)), 1e-10)
    with pytest.raises(zj.InputError, match="not the data"):
        zj.load(path, data=frame.assign(firm=np.roll(frame.firm, 1)))


def test_saving_a_fit_to_a_sparse_design(tmp_path):
    frame, path = panel(), tmp_path / "fit.zijax"
    X = sparse.csr_array(np.column_stack([frame.x, np.eye(210)[frame.firm]]))
    fit = wide_fit(frame.y, X, function=zj.fit_arrays, inflation="mixture")
    fit.save(path)
    for copy in (zj.load(path, data=(frame.y, X)), pickle.loads(pickle.dumps(fit))):
        assert_close(with_covariance(copy).bse, with_covariance(fit).bse, 1e-10)


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
@pytest.mark.parametrize("levels", [60, 300])
def test_a_penalised_level_takes_its_penalty_into_its_cluster(levels):
    """The errors are those of the infinitesimal jackknife, which reweights whole levels."""
    rng = np.random.default_rng(0)
    firm = np.repeat(np.arange(levels), 5)
    frame = pd.DataFrame({"firm": firm, "size": rng.normal(size=levels)[firm]})
    frame["y"] = rng.poisson(np.exp(1 + 0.3 * frame["size"] + rng.normal(size=levels)[firm]))
    ridge = np.r_[0, 0, np.full(levels, 0.2)]
    X = np.column_stack([np.ones(len(firm)), frame["size"], np.eye(levels)[firm]])
    design = sparse.csr_array(X) if levels > 200 else X
    fit = zj.fit_arrays(frame.y, design, inflation="none", penalty={"base": ridge})

    beta, members = fit.params.to_numpy(), X[:, 2:].T
    mean = np.exp(X @ beta)
    scores = members @ (X * (frame.y.to_numpy() - mean)[:, None]) - np.diag(ridge * beta)[2:]
    moves = np.linalg.solve(X.T * mean @ X + np.diag(ridge), scores.T)
    expected = np.sqrt(levels / (levels - 1) * moves[1] @ moves[1])
    error = inference.with_covariance(fit, cluster=firm).bse.iloc[1]
    assert abs(error / expected - 1) < 1e-6
    assert 0.7 < error * np.sqrt(levels) < 1.5  # The levels' own deviation is 1.
