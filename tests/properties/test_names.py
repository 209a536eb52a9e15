"""What columns and levels are called changes no number."""

from functools import cache

import pandas as pd
from hypothesis import example, given
from hypothesis import strategies as st

from tests.properties.analysis import Names, analyse, analyse_splines, assert_same, sample, seeded
from zijax import inference

AWKWARD = [
    *("base", "zero", "estimate", "status", "part", "term", "C", "np", "I", "offset", "lambda"),
    *("a b", " a", "a:b", "a.b", "a-b", "a + b", "a|b", "a~b", "a = 1", "a,b", "a[T.b]", "a]:b"),
    *("2020", "1", "0", "1e3", "(0,20]", ">60", "$10-$20", "it's", '"a"', "a\\b", "a\nb", "#", "."),
    *("größe", "年龄", "ﬁ", "%", "a`b", "{a}", "_slot0", "nan", "None"),
]
text = st.sampled_from(AWKWARD) | st.text("ab1 _.:,=+-*/|~()[]{}'\"\\$é", min_size=1, max_size=6)


def distinct(count):
    return st.lists(text, min_size=count, max_size=count, unique=True)


@cache
def tidy():
    return analyse(sample()) | analyse_splines(sample())


def test_the_analysis_covers_every_function_of_inference():
    assert {name for name in inference.__all__ if name.islower()} <= tidy().keys()


@seeded(10)
@given(distinct(len(Names._fields)), distinct(3))
@example(["zero", "base", "age group", "a:b", "w w", "2020"], ["(0,20]", "(20,40]", ">60"])
@example(["1", "0", "x[1]", "x", "estimate", "."], pd.IntervalIndex.from_breaks([0, 20, 40, 60]))
def test_renaming(columns, levels):
    names, data = Names(*columns), sample()
    data = data.assign(g=data.g.cat.rename_categories(levels)).set_axis(list(names), axis=1)
    assert_same(analyse(data, names) | analyse_splines(data, names), tidy(), 1e-9)
