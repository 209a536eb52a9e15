"""Plots of a mixed fit."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

import zijax as zj
from tests.mixed.shared_fits import correlated, intercepts, plain, small_groups
from zijax import plots
from zijax.plots import groups


def draw(plot, *arguments, **options):
    ax = Figure().add_subplot()
    assert plot(*arguments, ax=ax, **options) is ax
    return ax


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({}, ("base", "site")),
        ({"group": "x|site"}, ("base", "x|site")),
        ({"part": "zero"}, ("zero", "site")),
    ],
)
def test_a_caterpillar_has_each_level_in_order(options, shown):
    ax = draw(plots.group_effects, correlated(), alpha=0.2, **options)
    table = correlated().group_effects(0.2).loc[shown].sort_values("estimate")
    assert_allclose(ax.lines[0].get_xdata(), table.estimate)
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], table[["lower", "upper"]])
    assert [each.get_text() for each in ax.get_yticklabels()] == list(map(str, table.index))


def test_many_levels_are_thinned_in_the_middle(monkeypatch):
    monkeypatch.setattr(groups, "_MOST_LEVELS", 10)
    x, ranks = draw(plots.group_effects, intercepts()).lines[0].get_data()
    assert 200 < len(x) <= 210
    assert_allclose(x, np.sort(intercepts().group_effects().estimate)[ranks - 1])
    assert {*range(1, 101), *range(201, 301)} <= set(ranks)


def test_a_caterpillar_needs_an_effect_that_exists():
    with pytest.raises(zj.InputError, match=r"Unknown group='x\|site'"):
        plots.group_effects(correlated(), "x|site", part="zero")
    with pytest.raises(zj.InputError, match="no random intercepts"):
        plots.group_effects(plain())
    with pytest.raises(zj.InputError, match="Expected the result"):
        plots.group_effects(correlated().group_effects())


def test_the_qq_plot_draws_the_default_residuals():
    residuals = zj.inference.residuals(intercepts(), "quantile", seed=3)
    assert_allclose(draw(plots.qq, intercepts(), seed=3).lines[0].get_ydata(), np.sort(residuals))


def test_a_rootogram_averages_over_the_effects_given_the_responses():
    fit, data, counts = intercepts(), small_groups(), np.arange(4)[:, None, None]
    intercept, slope, zero, deviation = fit.params
    grid = np.linspace(-6, 6, 121)[:, None]
    mean = np.exp(intercept + slope * data.x.to_numpy() + deviation * grid)

    def chance(y):
        return special.expit(zero) * (y == 0) + special.expit(-zero) * stats.poisson.pmf(y, mean)

    given = chance(data.y.to_numpy()).reshape(len(grid), -1, 3).prod(axis=2) * stats.norm.pdf(grid)
    exact = (chance(counts) * np.repeat(given / given.sum(axis=0), 3, axis=1)).sum(axis=(1, 2))
    drawn = draw(plots.rootogram, fit, max_count=3).lines[0].get_ydata() ** 2
    assert_allclose(drawn, exact, rtol=0.02)
    at_modes = fit.predict(which="prob", counts=range(4)).sum()
    assert not np.allclose(at_modes, exact, rtol=0.05)
