"""Batches with group terms, against single fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import zijax as zj
from tests.batches import quietly

TERMS = "~ x + (1 | site)"
MIXTURE = {"inflation": "mixture"}
SITE = np.repeat(np.arange(60), 4)
NEW = pd.DataFrame({"x": [-1.0, 0.0, 1.0], "site": [0, 7, 59]})


def make_frame():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 240)

    def counts(level, deviation, kept=0.75):
        mean = np.exp(level + 0.5 * x + deviation * rng.normal(size=60)[SITE])
        return (rng.poisson(mean) * (rng.random(240) < kept)).astype(float)

    frame = pd.DataFrame({"x": x, "site": SITE, "year": np.arange(240) % 6})
    frame["mild"], frame["wide"] = counts(1, 0.5), counts(-1, 3)
    frame["flat"] = np.tile([0.0, 2, 3, 4], 60)
    frame["no_extra"] = counts(2.5, 0.3, kept=1)
    frame["empty"] = 0.0
    return frame


FRAME = make_frame()
VALID = ["mild", "wide", "flat", "no_extra"]


def single(name, frame=FRAME, terms=TERMS, **options):
    return quietly(zj.fit, f"{name} {terms}", frame, **MIXTURE | options)


def assert_same_fit(many, label, fit):
    assert many.status[label] == fit.status
    for name in ("llf", "aic", "bic", "nobs", "n_params"):
        np.testing.assert_allclose(getattr(many, name)[label], getattr(fit, name), atol=1e-6)
    settled = fit.bse.notna() | (fit.params == 0)
    for params, errors in [
        (many.params.loc[label], many.bse.loc[label]),
        (many[label].params, many[label].bse),
    ]:
        assert params.index.equals(fit.params.index)
        np.testing.assert_allclose(params[settled], fit.params[settled], atol=1e-6)
        np.testing.assert_allclose(errors, fit.bse, rtol=1e-4)
    pd.testing.assert_frame_equal(many[label].group_effects(), fit.group_effects(), atol=1e-4)


@pytest.fixture(scope="module")
def many():
    return quietly(zj.fit_many, TERMS, FRAME, responses=[*VALID, "empty"], **MIXTURE)


@pytest.fixture(scope="module")
def singles():
    return {name: single(name) for name in VALID}


@pytest.mark.parametrize("name", VALID)
def test_each_fit_is_the_single_fit(many, singles, name):
    fit = singles[name]
    assert_same_fit(many, name, fit)
    assert many[name].notes == fit.notes
    assert many[name]._fitted.options.quadrature == "auto"
    ours, theirs = (each._fitted.groups.accuracy for each in (many[name], fit))
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
    columns, table = ["z", "p_value", "lower", "upper"], many.tidy()
    own = table[table["response"] == name]
    np.testing.assert_allclose(own[columns], fit.tidy()[columns], rtol=1e-3, atol=1e-12)


def test_the_notes_tell_a_singular_fit_from_one_that_runs_away(many):
    notes = " ".join(many.notes)
    assert "singular in 1 of 5 fits ('flat')" in notes
    assert "Status boundary in 1 of 5 fits ('no_extra'): some terms run" in notes
    assert "In the fit 'empty', a response is zero in every row" in notes
    assert many.params.loc["empty"].isna().all()
    nodes = many._outcome.groups.accuracy.nodes
    summary = many._summary()
    assert f"7 to {nodes.max()} nodes" in str(summary)
    assert "60 of site" in str(summary)


def test_quadrature_that_does_not_settle_is_counted():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(np.minimum(20 * rng.normal(size=60) - 15, 12))[SITE])
    y *= rng.random(240) < 0.8
    with pytest.warns(zj.FitWarning, match="had not settled in 1 of 1 fits"):
        zj.fit_many(TERMS, FRAME, responses=y[None], **MIXTURE, progress=False)


def test_likelihood_ratios_keep_the_group_terms(many, singles):
    found = many.lr_test("x")
    for name in ("mild", "wide"):
        gain = singles[name].llf - single(name, terms="~ 1 + (1 | site)").llf
        np.testing.assert_allclose(found["statistic"][name], 2 * gain, atol=1e-5)
    table = many.tidy(terms=["x", "sd(site)"], lr=True).set_index("term")
    np.testing.assert_array_equal(table["lr_p_value"]["x"], found["p_value"])
    assert table.loc["sd(site)", ["q_value", "lr_p_value"]].isna().all(axis=None)
    with pytest.raises(zj.InputError, match="belongs to a group term"):
        many.lr_test("sd(site)")


@pytest.mark.parametrize("groups", ["fitted", "zero", "average"])
def test_predictions_are_those_of_the_single_fits(many, singles, groups):
    for data in (None, NEW if groups == "fitted" else NEW[["x"]]):
        found = many.predict(data, groups=groups)
        for name, fit in singles.items():
            np.testing.assert_allclose(found.loc[name], fit.predict(data, groups=groups), 1e-4)


@pytest.mark.parametrize("kind", ["pearson", "quantile"])
def test_residuals_are_those_of_the_single_fits(many, singles, kind):
    found = many.residuals(kind, seed=4)
    for place, (name, fit) in enumerate(singles.items()):
        expected = zj.inference.residuals(fit, kind, seed=4 + place)
        np.testing.assert_allclose(found.loc[name], expected, atol=1e-3)
    with pytest.raises(zj.InputError, match="independent"):
        many.zero_weights()


def test_a_mixed_batch_is_saved(many, tmp_path):
    with pytest.warns(zj.FitWarning, match="1 of the 5 fits"):
        many.save(tmp_path / "bare")
    many.save(tmp_path / "whole", rows=True)
    bare = zj.load(tmp_path / "bare")
    pd.testing.assert_frame_equal(bare.tidy(), many.tidy())
    assert str(bare._summary()) == str(many._summary())
    with pytest.warns(zj.FitWarning, match="'no_extra'"):
        found = bare.predict(NEW, groups="zero")
    pd.testing.assert_frame_equal(found[:3], many.predict(NEW, groups="zero")[:3])
    with pytest.raises(zj.InputError, match="keeps no group effects"):
        bare.predict(NEW)
    for loaded in (zj.load(tmp_path / "whole"), zj.load(tmp_path / "bare", FRAME)):
        pd.testing.assert_frame_equal(loaded.predict(NEW), many.predict(NEW))
        assert str(loaded["wide"].summary()) == str(many["wide"].summary())
    with pytest.raises(zj.InputError, match="not the data"):
        zj.load(tmp_path / "bare", FRAME.assign(site=np.roll(SITE, 1)))


def test_each_fit_has_its_own_gaps_weights_and_offsets():
    rng = np.random.default_rng(1)
    Y = np.tile(FRAME["mild"], (3, 1))
    Y[0, SITE == 7] = Y[2, SITE != 3] = np.nan
    weights, offset = rng.integers(1, 4, Y.shape), rng.normal(0, 0.2, Y.shape)
    weights[1, SITE == 0], Y[1, 100] = 0, np.nan
    with pytest.warns(zj.FitWarning, match="In the fit 2, a group term has only one level"):
        many = zj.fit_many(
            TERMS,
            FRAME,
            responses=sparse.csr_array(Y),
            weights=weights,
            offset=offset,
            quadrature=1,
            progress=False,
            **MIXTURE,
        )
    for k in (0, 1):
        own = {"weights": weights[k], "offset": offset[k], "quadrature": 1}
        assert_same_fit(many, k, single("y", FRAME.assign(y=Y[k]), **own))
    assert "Laplace" in str(many._summary())
    with pytest.warns(zj.FitWarning, match="level that the fit has no rows of"):
        found = many.predict(NEW, offset=0)
    assert found[:2].isna().to_numpy().tolist() == [[False, True, False], [True, False, False]]
    np.testing.assert_allclose(found.loc[0, [0, 2]], many[0].predict(NEW.iloc[[0, 2]], offset=0))


def test_each_group_of_rows_has_its_own_levels_and_laplace_is_checked(tmp_path):
    rng = np.random.default_rng(2)
    # Each region has 60 of the 180 sites, and too few counts in them for Laplace's approximation.
    frame = pd.concat([FRAME.assign(region=k, site=3 * SITE + k) for k in range(3)])
    frame = frame.sample(frac=1, random_state=0, ignore_index=True)
    effects = 3 * rng.normal(size=180)[frame["site"]] + 0.4 * rng.normal(size=6)[frame["year"]]
    frame["y"] = rng.poisson(np.exp(effects - 4))
    frame["x"] *= frame["region"] < 2
    terms, options = "~ 1 + (1 + x | site) + (1 | year)", {"inflation": "none"}
    many = quietly(zj.fit_many, f"y {terms}", frame, by="region", **options)
    fits = [single("y", frame[frame["region"] == k], terms, **options) for k in (0, 1)]
    for k, fit in enumerate(fits):
        assert_same_fit(many, k, fit)
        assert many[k].notes == fit.notes
    notes, poor = " ".join(many.notes), sum(each._fitted.groups.accuracy.matters for each in fits)
    assert poor
    assert f"approximation is poor in {poor} of 3 fits" in notes
    expected = [each._fitted.groups.accuracy for each in fits]
    found = np.transpose(many._outcome.groups.accuracy)[:2]
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    assert "In the fit 2, a group term has only one level, or a slope that is all zero" in notes
    (job,) = many._inputs.source.jobs(many._options)
    assert [each.levels for each in job.example.groups] == [64, 64, 16]
    many.save(tmp_path / "batch", rows=True)
    pd.testing.assert_frame_equal(zj.load(tmp_path / "batch").predict(frame), many.predict())


def test_oversized_factors_and_bad_quadrature_are_refused():
    rows = np.arange(9000)
    frame = pd.DataFrame({"y": rows % 3, "a": rows // 2, "b": rows // 4})
    with pytest.raises(zj.InputError, match="takes nested factors as crossed"):
        zj.fit_many("y ~ (1 | a) + (1 | b)", frame)
    with pytest.raises(zj.InputError, match="needs one grouping factor"):
        zj.fit_many("y ~ (1 | a) + (1 | b)", frame, quadrature=5)
