"""New rows, subsets and pickles."""

import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
import scipy.special

from zijax.errors import DataWarning, InputError
from zijax.frames import from_formula

from .standins import BINOMIAL, COUNTS, assert_same, sample_frame

FRAME = sample_frame()
GRADES = ["poor", "fair", "good", "excellent"]
NEW_GRADES = ["excellent", "poor", "good"]


def graded(term, dtype):
    grades = pd.Series(["poor", "good", "excellent"] * 4, dtype=dtype)
    return from_formula(COUNTS, f"y ~ {term}", {"y": np.arange(12), "grade": grades}).recipe


@pytest.mark.parametrize(
    "given", [object, "string", "category", pd.CategoricalDtype(GRADES[::-1], ordered=True)]
)
@pytest.mark.parametrize(
    ("term", "fitted", "expected"),
    [
        ("I(grade > 'poor')", pd.CategoricalDtype(GRADES, ordered=True), [1, 0, 1]),
        ("I(grade > 'fair')", pd.CategoricalDtype(sorted(GRADES), ordered=True), [0, 1, 1]),
        ("I(grade.cat.codes)", pd.CategoricalDtype(GRADES), [3, 0, 2]),
        ("I(grade == 'good')", "category", [0, 0, 1]),
        ("I(grade > 'good')", object, [0, 1, 0]),
    ],
)
def test_a_label_means_what_it_did_in_any_dtype(term, fitted, expected, given):
    recipe = graded(term, fitted)
    for count in (1, 3):
        new = recipe.build({"grade": pd.Series(NEW_GRADES[:count], dtype=given)})
        np.testing.assert_array_equal(new.designs["base"][:, 1], expected[:count])


def test_a_new_label_is_refused_only_where_its_place_matters():
    dtype, new = pd.CategoricalDtype(GRADES, ordered=True), {"grade": ["fair", "superb"]}
    assert graded("I(grade == 'good')", dtype).build(new).designs["base"][:, 1].tolist() == [0, 0]
    with pytest.raises(InputError, match=r"column 'grade', the level 'superb' in row 1"):
        graded("I(grade > 'poor')", dtype).build(new)


@pytest.mark.filterwarnings("ignore:exposure= adds its log")
def test_named_columns_are_read_from_the_new_rows():
    data = from_formula(
        BINOMIAL, "flag ~ g | offset(x)", FRAME, exposure="t", offset="z", trials="k", weights="y"
    )
    row = {"g": "c", "x": 0.5, "t": 2, "z": 1, "k": 7}
    for given in (row, FRAME.assign(**row).iloc[3]):
        new = data.recipe.build(given)
        np.testing.assert_array_equal(new.designs["base"], [[1, 0, 1]])
        np.testing.assert_allclose(new.offsets["base"], [1 + np.log(2)])
        assert (new.offsets["zero"], new.trials, new.weights) == ([0.5], [7], None)
    assert data.recipe.build(row, exposure=1).offsets["base"] == [1]


@pytest.mark.filterwarnings("ignore:exposure= adds its log")
@pytest.mark.parametrize("argument", ["offset", "exposure", "trials"])
def test_an_array_must_be_given_again(argument):
    data = from_formula(BINOMIAL, "flag ~ x", FRAME, **{"trials": 4, argument: FRAME.k})
    with pytest.raises(InputError, match=f"Pass {argument}= again"):
        data.recipe.build(FRAME)
    new = data.recipe.build(FRAME[:2], **{argument: FRAME.k[:2]})
    np.testing.assert_array_equal(new.trials, data.trials[:2])
    np.testing.assert_array_equal(new.offsets.get("base", []), data.offsets.get("base", [])[:2])


def test_new_rows_with_a_gap_keep_their_place():
    data = from_formula(COUNTS, "y ~ scale(x) + g | bs(z, df=4)", FRAME, exposure="t")
    frame = FRAME[10:15].copy()
    frame.loc[10, "x"] = frame.loc[12, "g"] = frame.loc[13, "t"] = None
    new = data.recipe.build(frame.assign(y=np.nan))
    assert new.kept.tolist() == [False, True, False, False, True]
    assert new.source_index.equals(frame.index)
    np.testing.assert_allclose(new.designs["base"], data.designs["base"][[11, 14]])
    for empty in (frame.assign(z=None), frame[:0]):
        assert data.recipe.build(empty).designs["zero"].shape == (0, 5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": "aa"}, "column 'g', the level 'aa' in row 0 .* Did you mean 'a'"),
        ({"g": "unused"}, "column 'g', the level 'unused'"),
        ({"k": 9}, r"'C\(k\)', the level 9 in row 0 .* \(1, 2, 3\)"),
        ({"x": "2"}, "column 'x', the value '2' in row 0 is text"),
        ({"x": np.inf}, "column 'x', the value inf"),
        ({"t": 0.0}, r"'log\(t\)', the value -inf"),
        ({"z": 99.0}, r"'bs\(z, df=4\)'.*extrapolation"),
    ],
)
def test_bad_new_rows_name_the_cause(change, message):
    frame = FRAME.assign(g=FRAME.g.astype("category").cat.add_categories("unused"))
    data = from_formula(COUNTS, "y ~ g + C(k) + I(x == 2) + log(t) | bs(z, df=4)", frame)
    with pytest.raises(InputError, match=message):
        data.recipe.build(FRAME.assign(**change))


def test_levels_are_matched_by_value_and_not_by_code():
    data = from_formula(COUNTS, "y ~ g", FRAME)
    reordered = FRAME.g.astype("category").cat.set_categories(["c", "new", "b", "a"])
    new = data.recipe.build({"g": reordered})
    np.testing.assert_array_equal(new.designs["base"], data.designs["base"])


@pytest.mark.parametrize(
    "term", ["I(x - x.mean())", "I(t / t.max())", "I(x > x.median())", "pd.qcut(x, 3)", "x.rank()"]
)
def test_a_term_that_looks_at_other_rows_fits_but_refuses_new_ones(term):
    data = from_formula(COUNTS, f"y ~ {term}", FRAME)
    with pytest.raises(InputError, match="depends on the other rows"):
        data.recipe.build(FRAME[:9])


def test_variables_and_levels():
    formula = "y ~ bs(x, df=4):C(k) + offset(log(t)) | I(g == 'a') + C(h, Treatment('v')) + flag"
    recipe = from_formula(COUNTS, formula, FRAME).recipe
    assert recipe.variables == {"base": ("x", "k"), "zero": ("g", "h", "flag")}
    assert recipe.levels == {
        "k": (1, 2, 3),
        "g": ("a", "b", "c"),
        "h": ("v", "u"),
        "flag": (False, True),
    }


def test_a_pickle_holds_only_the_names_that_the_formula_uses():
    knots = [0.0]
    context = {"special": scipy.special, "cube": np.cbrt, "knots": knots, "other": lambda: 0}
    formula = "y ~ special.expit(x) + cube(t) + C(g, contr.sum) | bs(z, knots=knots) + I(knots[0])"
    data = from_formula(COUNTS, formula, FRAME, context=context | {"C": 3, "t": 5})
    knots[0] = 1.0
    copy = pickle.loads(pickle.dumps(data))
    assert_same(copy, data)
    for part, design in copy.recipe.build(FRAME).designs.items():
        np.testing.assert_array_equal(design, data.designs[part])
    np.testing.assert_allclose(data.designs["base"][:, 2], FRAME.t ** (1 / 3))


def test_a_lambda_does_not_stop_a_pickle():
    data = from_formula(COUNTS, "y ~ twice(x)", FRAME, context={"twice": lambda x: 2 * x})
    with pytest.warns(DataWarning, match="'twice', which cannot be pickled"):
        copy = pickle.loads(pickle.dumps(data))
    assert_same(copy, data)
    assert data.recipe.build({"x": 2}).designs["base"].tolist() == [[1, 4]]
    with pytest.raises(InputError, match="'twice', which could not be pickled"):
        copy.recipe.build({"x": 2})


def test_later_changes_to_the_input_change_nothing():
    frame, exposure = FRAME.astype({"y": float}).copy(), np.ones(60)
    options = {"weights": "t", "offset": "z"}
    data = from_formula(COUNTS, "y ~ 0 + x | offset(x)", frame, exposure=exposure, **options)
    expected = pickle.loads(pickle.dumps(data))
    frame.loc[:, ["y", "x", "z", "t"]] = exposure[:] = 7.0
    assert_same(data, expected)
    assert data.frame.equals(FRAME.astype({"y": float}))
    np.testing.assert_array_equal(data.weights, FRAME.t)


def test_a_pickle_holds_no_unused_column_and_a_copy_holds_them_all():
    frame = FRAME.assign(name=[f"Patient {number}" for number in range(60)])
    data = from_formula(COUNTS, "y ~ np.exp(x) | g", frame, exposure="t")
    assert b"Patient" not in pickle.dumps(data)
    assert list(pickle.loads(pickle.dumps(data)).frame) == ["x", "t", "g"]
    assert list(deepcopy(data).frame) == list(data.frame) == list(frame)


def test_take_counts_among_the_kept_rows():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.index == 0))
    options = {"weights": "t", "trials": "k", "offset": "z"}
    data = from_formula(BINOMIAL, "flag ~ x", frame, **options)
    taken = data.take([4, 0, 4])
    assert_same(taken, from_formula(BINOMIAL, "flag ~ x", frame.loc[[5, 1, 5]], **options))
    assert taken.index.tolist() == taken.frame.index.tolist() == [5, 1, 5]
    np.testing.assert_array_equal([taken.weights, taken.trials], frame.loc[[5, 1, 5], ["t", "k"]].T)
    assert taken.dropped == 0
    for rows in ([59], [0.5], np.ones(59, bool)):
        with pytest.raises(InputError, match="position"):
            data.take(rows)
