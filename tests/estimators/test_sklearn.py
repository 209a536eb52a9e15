"""The scikit-learn estimator and its scorer."""

import importlib
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse, special, stats
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator

import zijax as zj
from tests.inference.samples import chemists, chemists_fit
from zijax.sklearn import ZeroInflatedRegressor, log_likelihood_scorer

ROWS, SMOKE = 600, pytest.mark.smoke
_rng = np.random.default_rng(0)
X = pd.DataFrame(_rng.normal(size=(ROWS, 3)), _rng.permutation(ROWS), ["a", "b", "c"])
EXPOSURE, WEIGHTS = _rng.uniform(0.5, 2, ROWS), _rng.integers(0, 4, ROWS)
Y = _rng.poisson(EXPOSURE * np.exp(1 + 0.4 * X.a)) * (_rng.logistic(size=ROWS) > X.b.to_numpy() - 1)
FOLDS = KFold(3)


def mixture(**options):
    return ZeroInflatedRegressor(inflation="mixture", **{"zero_columns": ["b"]} | options)


def by_scipy(model, X, y, exposure):
    """A mixture's log-likelihood in each row, from its coefficients alone."""
    mean = exposure * np.exp(X @ model.coef_ + model.intercept_)
    extra = special.expit(X @ model.zero_coef_ + model.zero_intercept_)
    return np.log(extra * (y == 0) + (1 - extra) * stats.poisson.pmf(y, mean))


def failed_checks(estimator):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    assert sum(each["status"] == "passed" for each in results) > 40
    return {each["check_name"]: each["exception"] for each in results if each["status"] == "failed"}


# The checks' responses have no zeros, and their features are often aliased.
@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_a_count_family_fails_only_the_checks_that_the_docs_list():
    page = (Path(__file__).parents[2] / "docs" / "sklearn.md").read_text("utf-8")
    failed = failed_checks(ZeroInflatedRegressor())
    assert failed.keys() <= set(re.findall(r"`(check_\w+)`", page))
    for error in failed.values():
        assert re.search("is not a whole number|only 27 observations", str(error))


class Rounding(ZeroInflatedRegressor):
    """It makes counts of the checks' responses, so that those checks can run too."""

    def fit(self, X, y, sample_weight=None):
        is_real = y is not None and np.asarray(y).dtype.kind == "f"
        return super().fit(X, np.round(np.asarray(y)) if is_real else y, sample_weight)


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        Rounding(penalty=1.0),
        pytest.param(
            ZeroInflatedRegressor("gamma", "hurdle", penalty=1000.0), marks=pytest.mark.exhaustive
        ),
        pytest.param(
            ZeroInflatedRegressor("pseudopoisson", "none", penalty=1.0),
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["counts", "amounts", "means"],
)
def test_every_check_passes_on_responses_that_the_family_can_give(estimator):
    assert failed_checks(estimator) == {}


@SMOKE
def test_a_pipeline_on_a_real_frame_is_the_formulas_fit():
    data, coding = chemists(), OneHotEncoder(drop="first", sparse_output=False)
    columns = make_column_transformer(
        (coding, ["fem", "mar"]), ("passthrough", ["kid5", "ment"]), verbose_feature_names_out=False
    )
    pipeline = make_pipeline(columns, mixture(zero_columns="ment")).set_output(transform="pandas")
    pipeline = pickle.loads(pickle.dumps(pipeline.fit(data, data.art)))
    result, expected = pipeline[-1].result_, chemists_fit()
    assert list(result.params["base"].index) == [
        "Intercept",
        "fem_Women",
        "mar_Single",
        "kid5",
        "ment",
    ]
    assert_allclose(result.bse, expected.bse, rtol=1e-6)
    assert_allclose(pipeline.predict(data), expected.predict(), rtol=1e-6)
    assert_allclose(pipeline.predict(data, which="prob_zero"), expected.predict(which="prob_zero"))
    assert_allclose(log_likelihood_scorer(pipeline, data, data.art), expected.llf / len(data))
    residuals = data.art - expected.predict()
    assert_allclose(
        pipeline.score(data, data.art), 1 - (residuals**2).mean() / data.art.var(ddof=0)
    )


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_ridge_is_that_of_poisson_regressor(fit_intercept):
    options = {"fit_intercept": fit_intercept}
    theirs = PoissonRegressor(alpha=0.3, solver="newton-cholesky", tol=1e-12, **options)
    ours = ZeroInflatedRegressor(inflation="none", penalty=0.3 * WEIGHTS.sum(), **options)
    for model in (theirs, ours):
        model.fit(X, Y, sample_weight=WEIGHTS)
    assert_allclose([*ours.coef_, ours.intercept_], [*theirs.coef_, theirs.intercept_], atol=1e-8)
    assert ours.zero_coef_.shape == (0, 3)


def test_a_lasso_is_that_of_statsmodels():
    model = ZeroInflatedRegressor(inflation="none", l1=150.0).fit(X, Y)
    glm = sm.GLM(Y, sm.add_constant(X.to_numpy()), sm.families.Poisson())
    theirs = glm.fit_regularized(alpha=np.array([0, 1, 1, 1]) * 150 / ROWS, cnvrg_tol=1e-10).params
    assert_allclose([model.intercept_, *model.coef_], theirs, atol=1e-5)
    assert model.coef_[2] == 0


@pytest.mark.parametrize(
    "columns",
    ["b", ["b"], 1, [-2], slice(1, 2), np.array([False, True, False]), pd.Index(["b"])],
    ids=str,
)
def test_each_way_to_choose_columns(columns):
    model = mixture(base_columns=["c", "a"], zero_columns=columns).fit(X, Y, exposure=EXPOSURE)
    assert list(model.result_.params["zero"].index) == ["Intercept", "b"]
    assert_allclose(by_scipy(model, X, Y, EXPOSURE).sum(), model.result_.llf)


@SMOKE
def test_exposure_and_weights_are_routed_through_a_search():
    exposure = pd.Series(EXPOSURE, X.index[::-1])  # Rows match by position, whatever their labels.
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        model = mixture(zero_columns=[1]).set_fit_request(sample_weight=True)
        pipeline, rows = (
            make_pipeline(scaler, model),
            {"exposure": exposure, "sample_weight": WEIGHTS},
        )
        scores = cross_val_score(
            pipeline, X, Y, cv=FOLDS, scoring=log_likelihood_scorer, params=rows
        )
        grid = {"zeroinflatedregressor__zero_columns": [None, [1]]}
        search = GridSearchCV(pipeline, grid, cv=FOLDS, scoring=log_likelihood_scorer)
        search.fit(X, Y, **rows)
        r_squared = cross_val_score(
            make_pipeline(mixture()), X, Y, cv=FOLDS, params={"exposure": exposure}
        )
        means = search.best_estimator_.predict(X, exposure=2.0)
    for score, r2, (train, test) in zip(scores, r_squared, FOLDS.split(X), strict=True):
        own = mixture().fit(X.iloc[train], Y[train], WEIGHTS[train], exposure=EXPOSURE[train])
        values = by_scipy(own, X.iloc[test], Y[test], EXPOSURE[test])
        assert_allclose(score, np.average(values, weights=WEIGHTS[test]), rtol=1e-7)
        own.fit(X.iloc[train], Y[train], exposure=EXPOSURE[train])
        assert r2 == own.score(X.iloc[test], Y[test], exposure=EXPOSURE[test])
    assert search.best_index_ == 1
    assert_allclose(search.best_score_, scores.mean())
    whole = mixture().fit(X, Y, WEIGHTS, exposure=EXPOSURE)
    assert_allclose(means, 2 * whole.predict(X, exposure=1.0), rtol=1e-6)
    assert_allclose(log_likelihood_scorer(search, X, Y, **rows), whole.result_.llf / WEIGHTS.sum())


def test_a_wide_sparse_matrix_stays_sparse():
    firms = OneHotEncoder(drop="first").fit_transform(np.arange(3000)[:, None] % 250)
    wide, y = sparse.hstack([np.resize(X.a, 3000)[:, None], firms]), np.resize(Y, 3000)
    model = ZeroInflatedRegressor(inflation="none", penalty=3.0).fit(wide, y)
    theirs = PoissonRegressor(alpha=1e-3, solver="newton-cholesky", tol=1e-12).fit(wide, y)
    assert model.result_._fitted.dataset.is_wide
    assert model.result_.params["base", "x0"] == model.coef_[0]
    assert_allclose([*model.coef_, model.intercept_], [*theirs.coef_, theirs.intercept_], atol=1e-7)
    for rows in (wide, wide.toarray()):
        assert_allclose(model.predict(rows), theirs.predict(wide), rtol=1e-6)


@pytest.mark.exhaustive
def test_other_models_are_their_fits_to_arrays():
    design, trials = np.column_stack([np.ones(ROWS), X]), Y + 1 + WEIGHTS
    pair = np.column_stack([Y, np.roll(Y, 1)])
    for y, model, own, theirs, rows in [
        (Y, {"family": "negbin"}, {"dispersion_columns": "all"}, {"dispersion": design}, {}),
        (Y, {"family": "binomial"}, {}, {}, {"trials": trials}),
        (Y, {"inflation": zj.inflation.Mixture(link="probit")}, {}, {}, {"offset": {"zero": X.b}}),
        (pair, {"family": zj.models.Independent(["poisson"] * 2)}, {}, {}, {}),
    ]:
        estimator = sklearn.clone(ZeroInflatedRegressor(**model, **own, penalty=5.0))
        fit = zj.fit_arrays(y, design, **model, **theirs, **rows, penalty=5.0)
        estimator.fit(X, y, **rows)
        assert_allclose(estimator.predict(X, **rows), fit.predict(), rtol=1e-6)
        assert_allclose(log_likelihood_scorer(estimator, X, y, **rows), fit.llf / ROWS)
        assert estimator.coef_.shape == (*y.shape[1:], 3)


def test_the_tags_follow_the_family():
    normal, pair = ZeroInflatedRegressor("normal", "hurdle"), zj.models.BivariatePoisson()
    assert get_tags(mixture()).target_tags.positive_only
    assert not get_tags(normal).target_tags.positive_only
    assert get_tags(ZeroInflatedRegressor(pair, "none")).target_tags.multi_output


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: mixture().fit(X, Y + 0.5), "not a whole number"),
        (lambda: mixture(zero_columns=["bb"]).fit(X, Y), "Did you mean 'b'"),
        (lambda: mixture().fit(X.to_numpy(), Y), "no column names"),
        (lambda: mixture(zero_columns=[3]).fit(X, Y), "of the 3 columns"),
        (lambda: mixture(zero_columns=[True]).fit(X, Y), "of the 3 columns"),
        (lambda: mixture(zero_columns=["a", 1]).fit(X, Y), "of the 3 columns"),
        (lambda: mixture(zero_columns=[1, -2]).fit(X, Y), "more than once"),
        (lambda: mixture(dispersion_columns="all").fit(X, Y), "no dispersion part"),
        (lambda: mixture(fit_intercept="no").fit(X, Y), "True or False"),
        (lambda: mixture(family="poison").fit(X, Y), "Did you mean 'poisson'"),
        (lambda: mixture().fit(X, Y, exposure=EXPOSURE * np.nan), "missing"),
        (lambda: mixture().fit(X, Y, exposure=EXPOSURE).predict(X), "new rows need their own"),
        (lambda: log_likelihood_scorer(StandardScaler(), X, Y), "not a StandardScaler"),
        (lambda: log_likelihood_scorer(mixture().fit(X, Y), X, Y, sample_weight=-WEIGHTS), "neg"),
    ],
)
def test_bad_input_is_named(use, message):
    with pytest.raises(zj.InputError, match=message):
        use()


def test_a_failed_fit_leaves_no_stale_result():
    model = mixture().fit(X, Y)
    with pytest.raises(zj.InputError):
        model.fit(X[["c", "b", "a"]], -Y)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "zijax.sklearn")
    assert "sklearn" not in [*dir(zj), *zj.__all__]
    with pytest.raises(ImportError, match=r"zijax\[sklearn\]"):
        importlib.import_module("zijax.sklearn")


def test_importing_zijax_leaves_scikit_learn_alone():
    program = "import sys, zijax; assert 'sklearn' in dir(zijax) and 'sklearn' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
