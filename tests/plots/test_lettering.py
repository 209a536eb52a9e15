"""The user's names are drawn as they are."""

import io

import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

import zijax as zj
from tests.inference.samples import frame
from zijax import plots
from zijax.results.fitted import coefficient_index
from zijax.results.term_names import TermNames
from zijax.studies.plot import plot_study

NAMES = ["$", "$$", "$10-$20", "_other", r"\$x^$", "", "a\n\x1b"]
SHOWN = [*NAMES[:-1], r"a\n\x1b"]


def drawn(figure):
    """The text that reaches the page whole. Maths would be cut into glyphs."""
    page = io.StringIO()
    with pyplot.rc_context({"svg.fonttype": "none"}):
        figure.savefig(page, format="svg")
    return page.getvalue()


def assert_entries(figure, legend):
    assert set(SHOWN) <= {text.get_text() for text in legend.get_texts()}
    page = drawn(figure)
    assert [name for name in SHOWN if name and f">{name}</text>" not in page] == []


def test_levels_columns_and_responses():
    data = frame().rename(columns={"y": "$y_$"}).assign(**{"$by$$$": (NAMES * 60)[:400]})
    fit, figure = zj.fit("`$y_$` ~ x + g", data), Figure()
    first, second = figure.subplots(1, 2)
    plots.zero_probability(fit, by="$by$$$", bins=2, ax=first)
    plots.rootogram(fit, ax=second)
    assert_entries(figure, first.get_legend())
    entries = len(first.get_legend().get_texts())
    assert all(f">{name}</text>" in drawn(figure) for name in ("$y_$", "$by$$$"))
    # A legend that the user makes again is as good.
    assert len(first.legend().get_texts()) == entries
    assert ">$10-$20</text>" in drawn(figure)


def test_the_name_of_a_type():
    custom = zj.inflation.Custom(lambda gamma, base: gamma, name="_$$")
    ax = plots.types(custom, ax=Figure().add_subplot())
    assert ">_$$</text>" in drawn(ax.figure)


def test_the_models_and_terms_of_a_study():
    row = {"size": 10, "part": "base", "term": "g[T.$$]", "truth": 0, "used": 5, "replicates": 5}
    table = pd.DataFrame({"model": NAMES, "bias": 0.1, "bias_mcse": 0.1, **row})
    names = TermNames(coefficient_index({"base": ("x", "g[T.$$]")}), [("x",), ("g",)])
    figure = plot_study(table, "bias", "g", names, 0.05)
    pyplot.close(figure)
    assert_entries(figure, figure.legends[0])
    assert ">base: g[T.$$]</text>" in drawn(figure)
