import importlib
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

import zijax as zj
from tests.inference.samples import (
    chemists,
    chemists_fit,
    frame,
    quietly,
    repeated,
    separated,
    unfinished,
)
from tests.inference.test_other_models import data as other_data
from tests.inference.test_other_models import fit_of
from zijax import inference, plots


def draw(plot, *arguments, **options):
    ax = Figure().add_subplot()
    assert plot(*arguments, ax=ax, **options) is ax
    return ax


def line(ax, label):
    return next(each for each in ax.lines if each.get_label().startswith(label)).get_xydata().T


def bars(ax):
    """The observed and the fitted frequencies of a rootogram."""
    return (
        np.array([[bar.get_height(), bar.get_y() + bar.get_height()] for bar in ax.patches]).T ** 2
    )


def test_the_types_are_their_definitions():
    ax = draw(plots.types)
    p, multiplicative = line(ax, "multiplicative")
    assert_allclose(special.logit(multiplicative) - special.logit(p), np.log(8 / 3))
    assert_allclose(line(ax, "mixture")[1], 0.25 + 0.75 * p)
    assert_allclose(line(ax, "hurdle")[1], 0.4)
    assert_allclose(special.logit(line(ax, "additive")[1]), np.log(2 / 3 * 0.8 / (1 - p)), 1e-6)
    x, y = line(draw(plots.types, "multiplicative", scale="logit", through=(0.5, 0.25)), "mult")
    assert_allclose(y - x, -np.log(3))


def test_a_new_figure_is_made_and_rendered_when_no_axes_are_given():
    pyplot.switch_backend("agg")
    ax = plots.zero_probability(chemists_fit(), by="fem", scale="logit")
    ax.figure.canvas.draw()
    pyplot.close(ax.figure)
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["Men", "Women"]


def test_the_zero_plot_shows_the_fitted_curve_and_the_observed_rates():
    data = frame()
    fit = zj.fit("y ~ x + g", data)
    x, y = line(draw(plots.zero_probability, fit, scale="logit"), "fitted")
    assert_allclose(y - x, fit.params["zero", "Intercept"], 1e-6)
    points, _, (intervals,) = draw(plots.zero_probability, fit, bins=4).containers[0]
    order = np.argsort(fit.predict(which="base_prob_zero"))
    zeros = (data.y.to_numpy()[order] == 0).reshape(4, 100).sum(axis=1)
    assert_allclose(points.get_ydata().astype(float), zeros / 100)
    wilson = [stats.binomtest(k, 100).proportion_ci(method="wilson") for k in zeros]
    assert_allclose(np.array(intervals.get_segments())[..., 1], wilson)


def test_a_boundary_fit_is_drawn_and_says_what_has_no_interval():
    with pytest.warns(zj.FitWarning, match="status: boundary"):
        ax = draw(plots.zero_probability, separated()[1], scale="logit")
    assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()


def test_the_rootogram_hangs_observed_from_fitted_frequencies():
    fit = chemists_fit()
    observed, fitted = bars(draw(plots.rootogram, fit, max_count=5))
    assert_allclose(observed, np.bincount(np.minimum(chemists().art, 6)))
    assert_allclose(fitted[:6], fit.predict(which="prob", counts=range(6)).sum())
    assert fitted.sum() == pytest.approx(915)


def test_large_counts_share_bars_but_zero_does_not():
    y = np.random.default_rng(0).poisson(900, 500) * (np.arange(500) % 4 > 0)
    fit = zj.fit("y ~ 1", {"y": y}, inflation="mixture")
    observed, fitted = bars(draw(plots.rootogram, fit, max_count=1200))
    assert (observed[0], fitted[0]) == (pytest.approx(125), pytest.approx(125))
    assert_allclose(
        fitted[1:], 375 * np.diff(stats.poisson.cdf(np.arange(61) * 20, y[y > 0].mean())), atol=1e-5
    )


def test_the_qq_plot_shows_the_quantile_residuals():
    x, y = line(draw(plots.qq, chemists_fit(), seed=3), "residuals")
    assert_allclose(y, np.sort(inference.residuals(chemists_fit(), "quantile", seed=3)))
    assert_allclose(x, stats.norm.ppf((np.arange(915) + 0.5) / 915), atol=1e-9)


def test_frequency_weights_draw_as_repeated_rows():
    fits = zj.fit("y ~ x", frame(), weights="w"), zj.fit("y ~ x", repeated(frame()))
    assert_allclose(*(bars(draw(plots.rootogram, fit)) for fit in fits), rtol=1e-6)
    assert_allclose(*(line(draw(plots.qq, fit, seed=0), "res") for fit in fits), atol=1e-6)
    rates = [draw(plots.zero_probability, fit).containers[0][2][0].get_segments() for fit in fits]
    assert_allclose(*rates, rtol=1e-6)


def test_each_group_gets_a_region_among_the_named_types():
    fit = quietly(zj.fit, "y ~ x + g | g", frame(3000), inflation="tau", tau="~ g")
    ax = draw(plots.tau_region, fit, method="wald")
    for level in "abc":
        region = inference.tau_region(fit, at={"g": level}, method="wald")
        assert_allclose(line(ax, f"g = {level}")[:, 0], region.estimate)
    assert_allclose(line(ax, "hurdle")[:, 0], [-1, 1])
    assert_allclose(line(ax, "additive")[:, 0], [-1, 0])


def test_one_of_several_responses_is_drawn():
    observed, fitted = bars(draw(plots.rootogram, fit_of("pair"), response="b", max_count=3))
    assert_allclose(observed, np.bincount(np.minimum(other_data().b, 4)))
    assert_allclose(fitted, observed, rtol=0.2)


def test_a_posterior_draws_as_its_newton_fit_does():
    data = frame(1000)
    post = zj.fit_bayes("y ~ x | x", data, method="laplace", draws=250, seed=0, progress=False)
    results = post, zj.fit("y ~ x | x", data)
    axes = [draw(plots.zero_probability, each) for each in results]
    assert_allclose(*(line(ax, "fitted") for ax in axes), atol=0.01)
    assert_allclose(*(ax.collections[1].get_paths()[0].vertices for ax in axes), atol=0.015)
    assert_allclose(*(bars(draw(plots.rootogram, each)) for each in results), rtol=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.types("tau"), "no one curve"),
        (lambda: plots.types(through=(0.4, 0.2)), "No γ.*mixture"),
        (lambda: plots.types(through=(0.4, 2)), "two probabilities"),
        (lambda: plots.types(scale="logits"), "Did you mean 'logit'"),
        (lambda: plots.types(ax=[]), "one matplotlib Axes"),
        (lambda: plots.zero_probability(chemists_fit(), by="ment"), "49 groups"),
        (lambda: plots.zero_probability(chemists_fit(), bins=0), "at least 1"),
        (lambda: plots.zero_probability(fit_of("gamma")), "no chance of a zero"),
        (lambda: plots.zero_probability(fit_of("pair")), "one response"),
        (lambda: plots.rootogram(fit_of("gamma")), "use qq"),
        (lambda: plots.rootogram(unfinished()), "did not reach a maximum"),
        (lambda: plots.qq(fit_of("pair")), "Give response="),
        (lambda: plots.tau_region(chemists_fit()), 'inflation="tau"'),
    ],
)
def test_refusals_leave_no_figure_open(call, message):
    before = pyplot.get_fignums()
    with pytest.raises(zj.InputError, match=message):
        call()
    assert pyplot.get_fignums() == before


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "zijax.plots")
    with pytest.raises(ImportError, match=r"zijax\[plot\]"):
        importlib.import_module("zijax.plots")


@pytest.mark.parametrize("plot", [plots.rootogram, plots.zero_probability])
def test_rows_with_no_exposure_are_not_drawn(plot):
    data = chemists().assign(t=lambda rows: np.where((rows.art == 0) & (rows.ment == 0), 0, 1))
    found, without = (
        draw(plot, zj.fit("art ~ ment", rows, exposure="t")) for rows in (data, data[data.t > 0])
    )
    for ours, theirs in zip(found.lines, without.lines, strict=True):
        assert_allclose(ours.get_xydata(), theirs.get_xydata())
