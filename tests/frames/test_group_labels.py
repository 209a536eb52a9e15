"""The labels of grouping columns: their doubts, their types on new rows, and their order."""

import datetime

import numpy as np
import pandas as pd
import pytest

from zijax.errors import DataWarning, InputError
from zijax.frames import from_formula
from zijax.models.resolve import make_model
from zijax.results.group_errors import sorted_effects

MODEL = make_model("poisson", "mixture")


def frame(labels):
    column = pd.concat([pd.Series(labels)] * 2, ignore_index=True)
    return pd.DataFrame({"y": column.index % 3, "g": column, "h": column.index // len(labels)})


def read(terms, data):
    return from_formula(MODEL, f"y ~ {terms}", data, with_groups=True)


def only_note(terms, data):
    with pytest.warns(DataWarning) as caught:
        (note,) = read(terms, data).notes
    assert [str(each.message) for each in caught] == [note]
    return note


@pytest.mark.parametrize("odd", ["b ", "B", "", "NA"])
@pytest.mark.parametrize("terms", ["(1 | h:g)", "(1 | g/h) | (1 | g)", "g + (1 | g:h)"])
def test_text_is_doubted_once_as_a_fixed_factor_is(terms, odd):
    data = frame(["b", "a", odd])
    note = only_note(terms, data)
    assert note.startswith(only_note("g", data).partition(" Wrap")[0])
    assert "C()" not in note
    assert not read(terms, data.astype({"g": "category"})).notes


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([1.0, np.inf], "inf was taken as a level"),
        (["a", -np.inf], "-inf was taken as a level"),
        ([3, "3", 4], "3 and '3' were taken as different"),
        ([0.0, "0", "a"], "0 and '0' were taken as different"),
        (["1", "2", "2 "], "'2' and '2 ' were taken as different"),
    ],
)
def test_other_doubtful_labels(labels, message):
    assert message in only_note("(1 | g)", frame(labels))


def test_many_labels_are_all_checked_and_their_number_is_not_doubted():
    labels = [str(k) for k in range(100_000)]
    assert not read("(1 | g)", frame(labels)).notes
    assert "'7' and '7 '" in only_note("(1 | g)", frame([*labels, "7 "]))


@pytest.mark.parametrize("terms", ["(1 | g)", "(1 | h:g)"])
@pytest.mark.parametrize(("first", "dtype"), [(2**60, float), (-(2**60), float), (2**30, "f4")])
def test_rounded_floats_do_not_match_integer_levels(terms, first, dtype):
    data = frame([1, 2, first, first + 1])
    recipe, floats = read(terms, data).recipe, data.astype({"g": dtype})
    boxed = floats.assign(g=pd.Series(list(floats.g.to_numpy()), dtype=object))
    for new in (floats, boxed, floats.astype({"g": "category"})):
        with pytest.raises(InputError, match="in row 2 is a float too large"):
            recipe.build(new)
    assert list(recipe.build(floats[:2]).groups[0].codes) == list(
        recipe.build(data[:2]).groups[0].codes
    )


@pytest.mark.parametrize("terms", ["(1 | g)", "(1 | h:g)"])
@pytest.mark.parametrize(
    ("fitted", "new", "message"),
    [
        ([25, 26], ["25"], "'25' has the type str, and the fitted 25 has int"),
        (["025", "026"], [25], "25 has the type int, and the fitted '025' has str"),
        ([0.1, 0.2], np.array([0.1], "f4"), "type float32, and the fitted 0.1 has float64"),
        (np.array([0.1, 0.2], "f4"), [0.1], "type float64, and the fitted .* has float32"),
        ([25, 26], [27], 'groups="zero"'),
        ([25, 26], ["a"], 'groups="zero"'),
    ],
)
def test_a_label_of_another_type(terms, fitted, new, message):
    with pytest.raises(InputError, match=message):
        read(terms, frame(fitted)).recipe.build(frame(new))


@pytest.mark.parametrize(
    "labels", [[2, 9, 10], ["a", "b"], [2.5, 10, "a"], ["a", datetime.date(2020, 1, 2)]]
)
def test_effects_are_listed_in_sorted_order(labels):
    data = frame(labels)
    expected = [("base", "g", g) for g in labels]
    expected += [("base", "g:h", (g, h)) for g in labels for h in (0, 1)]
    for rows in (data, data[::-1]):
        groups = read("(1 | g:h) + (1 | g)", rows).groups
        stored = [(each.part, each.label, level) for each in groups for level in each.levels]
        index, order = sorted_effects(groups)
        assert list(index) == [stored[k] for k in order] == expected
        table = pd.Series(order, index)
        assert list(table.sort_index().index) == expected
        assert len(table["base", "g"]) == len(labels)
