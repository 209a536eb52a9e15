"""Effects, plots, batches, studies and files of a smoothed fit."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import zijax as zj
from tests.saving.round_trips import reloaded
from tests.smooths.curved_data import BOTH_PARTS, curved, mixture
from zijax import inference

QUIET = {"inflation": "mixture", "progress": False}


def test_a_marginal_effect_goes_through_the_curve():
    fit, data = mixture(), curved()
    above, below = (fit.predict(data.assign(x=data.x + step)).mean() for step in (1e-5, -1e-5))
    effect = inference.marginal_effects(fit, "x").iloc[0]
    assert_allclose(effect.estimate, (above - below) / 2e-5, rtol=1e-5)
    assert 0 < effect.std_error < 0.5


def test_the_summary_has_a_line_for_each_smooth_and_none_for_its_basis():
    text = str(mixture().summary())
    starts = [line.split()[0] for line in text.splitlines() if line.startswith("  ")]
    assert starts == ["Intercept", "Intercept", "s(x,", "s(z,"]


@pytest.mark.parametrize(
    "use",
    [
        lambda fit: inference.lr_test(zj.fit("y ~ x | z", curved(), inflation="mixture"), fit),
        lambda fit: inference.profile_interval(fit),
        lambda fit: zj.fit_stream(BOTH_PARTS, lambda: [curved()], inflation="mixture"),
        lambda fit: zj.fit_sharded(BOTH_PARTS, curved(), inflation="mixture"),
        lambda fit: zj.classical.fit_em(BOTH_PARTS, curved()),
    ],
)
def test_what_cannot_allow_for_smoothing_refuses_it(use):
    with pytest.raises(zj.InputError, match=r"[Ss]mooth"):
        use(mixture())


def test_a_plot_shows_the_curve_and_its_band():
    ax = zj.plots.smooth(mixture(), part="zero", ax=Figure().subplots())
    band = inference.smooth_curve(mixture(), "s(z,k=5)")
    assert_allclose(ax.lines[0].get_xydata(), np.c_[band.index, band.estimate])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([heights.min(), heights.max()], [band.lower.min(), band.upper.max()])
    assert ax.get_xlabel() == "z"
    with pytest.raises(zj.InputError, match="There is no smooth"):
        zj.plots.smooth(mixture(), "s(w)")


def test_a_surface_is_drawn_and_saved():
    data = curved()
    fit = zj.fit("y ~ te(x, z, k=[6, 3]) | s(z, k=5)", data, inflation="mixture")
    ax = zj.plots.smooth(fit, ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")
    assert inference.smooth_curve(fit).index.names == ["x", "z"]
    np.testing.assert_array_equal(reloaded(fit).predict(data), fit.predict(data))


@pytest.mark.parametrize("rows", [False, True])
def test_a_saved_fit_is_the_same(rows):
    fit, new = mixture(), curved(seed=1)[:20]
    loaded = reloaded(fit, rows=rows)
    assert str(loaded.summary()) == str(fit.summary())
    for table in (
        lambda fit: fit.smooth_tests(),
        lambda fit: fit.edf.to_frame(),
        lambda fit: inference.smooth_curve(fit, part="zero"),
        lambda fit: inference.predict_interval(fit, new),
    ):
        pd.testing.assert_frame_equal(table(loaded), table(fit), rtol=1e-12, atol=0)


def test_each_fit_of_a_batch_chooses_its_own_smoothness():
    data, right = curved().assign(empty=0), BOTH_PARTS.removeprefix("y")
    with pytest.warns(zj.FitWarning, match="invalid"):
        many = zj.fit_many(right, data, responses=["y", "other", "empty"], **QUIET)
    assert list(many.status) == ["converged", "converged", "invalid"]
    for name in ("y", "other"):
        alone = zj.fit(name + right, data, inflation="mixture")
        for batch in (many, reloaded(many, rows=True)):
            assert_allclose(batch.params.loc[name], alone.params, atol=1e-7)
            assert_allclose(batch.bse.loc[name], alone.bse, rtol=1e-6)
            assert_allclose(batch.edf.loc[name], alone.edf, rtol=1e-6)
            assert_allclose(batch.aic[name], alone.aic)
            pd.testing.assert_frame_equal(batch[name].smooth_tests(), alone.smooth_tests())


def test_the_fits_of_groups_are_near_those_of_their_own_rows():
    data = curved(1800)
    many = zj.fit_many(BOTH_PARTS, data, by="g", **QUIET)
    for level, rows in data.groupby("g"):
        alone = zj.fit(BOTH_PARTS, rows, inflation="mixture")
        # The batch places its knots among all the rows.
        assert_allclose(many[level].predict(rows), alone.predict(), rtol=0.02)
        assert_allclose(many.edf.loc[level], alone.edf, atol=0.1)


def test_the_bootstrap_chooses_the_smoothness_again():
    table = zj.studies.bootstrap(mixture(), replicates=30, seed=0, progress=False).tidy()
    ratios = table["std_error"].to_numpy() / mixture().bse.to_numpy()
    assert 0.6 < np.median(ratios) < 1.3


def test_a_wald_test_takes_other_terms_and_refuses_a_smooth():
    fit = zj.fit("y ~ g + s(x, k=8) | s(z, k=5)", curved(), inflation="mixture")
    for null in ("g", mixture()):
        assert_allclose(inference.wald_test(fit, null).pvalue, fit.pvalues.iloc[1], rtol=1e-6)
    for null in ("s(x, k=8)", zj.fit("y ~ g + x | z", curved(), inflation="mixture")):
        with pytest.raises(zj.InputError, match="Use smooth_tests"):
            inference.wald_test(fit, null)


@pytest.mark.filterwarnings("ignore::zijax.DataWarning", "ignore::zijax.FitWarning")
def test_sampling_weights_must_not_have_chosen_the_smoothness_by_their_scale():
    def sampled(weight):
        fit = zj.fit(BOTH_PARTS, curved(), inflation="mixture", weights=weight)
        return inference.with_covariance(fit, sampling_weights=True)

    assert_allclose(sampled(1.0).bse, inference.with_covariance(mixture()).bse, rtol=1e-6)
    for weight in (0.1, 50):
        with pytest.raises(zj.InputError, match="Divide the sampling weights by their mean"):
            sampled(weight)


def test_a_batch_names_the_group_that_has_few_of_the_knots():
    data = curved(1800).query("g == 'a' or x > 0.3")
    with pytest.warns(zj.FitWarning, match=r"Few knots are left in 1 of 2 fits \('b'\)"):
        many = zj.fit_many(BOTH_PARTS, data, by="g", **QUIET)
    assert [any("Few knots" in each for each in many[k].notes) for k in "ab"] == [False, True]
