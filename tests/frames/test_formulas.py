"""Formulas give the columns that R and statsmodels users expect."""

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest

from zijax.errors import InputError
from zijax.frames import from_formula

from .standins import BINOMIAL, COUNTS, PAIR, PLAIN, WIDE, sample_frame

FRAME = sample_frame()
SIDES = [
    "x + g + h",
    "x:z + g + flag",
    "g * h * x",
    "0 + g + h",
    "g:h - 1",
    "g:h",
    "g:h:C(k)",
    "g / h",
    "x:g + scale(z) + center(t)",
    "(x + z + g)**2 - x:z",
    "bs(x, df=5) * h",
    "bs(x, df=5, include_intercept=True)",
    "0 + cr(x, df=4)",
    "cc(x, df=4, constraints='center')",
    "poly(x, 2) + C(g, Sum)",
    "C(g, Treatment('b')) + C(k, contr.poly)",
    "C(g, contr.helmert):x + C(h, levels=['v', 'u'])",
    "C(g, contr.SAS) + C(h, [[1], [-2]])",
    "np.log(t) + I(x ** 2) + {z * t}",
]


@pytest.mark.parametrize("side", SIDES)
def test_design_matches_formulaic_and_is_rebuilt_row_by_row(side):
    data = from_formula(COUNTS, f"y ~ {side} | z", FRAME)
    expected = formulaic.model_matrix(side, FRAME)
    assert data.terms == {"base": tuple(expected.columns), "zero": ("Intercept", "z")}
    np.testing.assert_allclose(data.designs["base"], expected.to_numpy(float), atol=1e-14)
    for rows in ([7], [9, 2, 2, 30]):
        rebuilt = data.recipe.build(FRAME.iloc[rows].drop(columns="y"))
        assert rebuilt.y is None
        for part, design in data.designs.items():
            np.testing.assert_allclose(rebuilt.designs[part], design[rows], atol=1e-14)


@pytest.mark.parametrize("side", ["g * h + x", "x + g:h", "0 + g:x + h", "h + g:h:C(k)"])
def test_design_matches_patsy_by_name(side):
    data = from_formula(PLAIN, f"y ~ {side}", FRAME)
    expected = patsy.dmatrix(side, FRAME.astype({"g": object, "h": object}))
    names = expected.design_info.column_names
    assert sorted(data.terms["base"]) == sorted(names)
    order = [names.index(name) for name in data.terms["base"]]
    np.testing.assert_allclose(data.designs["base"], np.asarray(expected)[:, order])


def test_parts_follow_their_role_and_share_arrays():
    data = from_formula(WIDE, "y ~ x | z", FRAME, tau="~ x", parts={"zero:5": "~ h"})
    assert data.terms == {
        "base": ("Intercept", "x"),
        "zero": ("Intercept", "z"),
        "zero:5": ("Intercept", "h[T.v]"),
        "dispersion": ("Intercept",),
        "tau1": ("Intercept", "x"),
        "tau2": ("Intercept", "x"),
    }
    for each in (data, data.take([3, 1]), data.recipe.build(FRAME)):
        assert each.designs["base"] is each.designs["tau1"] is each.designs["tau2"]
        assert (each.designs["dispersion"] == 1).all()


def test_a_bar_in_a_call_string_or_name_separates_nothing():
    frame = FRAME.assign(**{"a|b ~ c": FRAME.t})
    data = from_formula(COUNTS, "y ~ I((x > 0) | flag) + `a|b ~ c` + I(g != '|') | z", frame)
    expected = np.column_stack([(FRAME.x > 0) | FRAME.flag, FRAME.t, np.ones(60)])
    np.testing.assert_array_equal(data.designs["base"][:, 1:], expected)
    assert data.terms["zero"] == ("Intercept", "z")


def test_offsets_add_up_in_each_part():
    data = from_formula(
        COUNTS,
        "y ~ x + offset(z) + offset(log(k)) | 0 + offset(x)",
        FRAME,
        exposure="t",
        offset={"base": "x", "zero": 2.0},
    )
    np.testing.assert_allclose(data.offsets["base"], FRAME.z + FRAME.x + np.log(FRAME.k * FRAME.t))
    np.testing.assert_allclose(data.offsets["zero"], FRAME.x + 2)
    assert data.designs["zero"].shape == (60, 0)
    assert data.terms == {"base": ("Intercept", "x"), "zero": ()}


def test_columns_may_share_names_with_functions():
    frame = FRAME.rename(columns={"x": "C", "t": "log", "z": "offset", "k": "scale"})
    data = from_formula(PLAIN, "y ~ C + log(log) + C(scale) + offset(offset)", frame)
    expected = from_formula(PLAIN, "y ~ x + log(t) + C(k) + offset(z)", FRAME)
    np.testing.assert_array_equal(data.designs["base"], expected.designs["base"])
    np.testing.assert_array_equal(data.offsets["base"], FRAME.z)


def test_arithmetic_neither_overflows_nor_turns_logical():
    frame = pd.DataFrame({"y": [0, 1], "n": np.array([200, 3], np.uint8), "a": [True, False]})
    data = from_formula(PLAIN, "y ~ 0 + I(n * n) + I(a + (n > 0)) + I(~a)", frame)
    np.testing.assert_array_equal(data.designs["base"], [[40000, 2, 0], [9, 1, 1]])


def test_a_dot_is_every_column_not_otherwise_named():
    data = from_formula(COUNTS, "y ~ . - z | . + I(0.5 * x)", FRAME[list("yxztk")], weights="k")
    assert data.terms["base"] == ("Intercept", "x", "t")
    assert data.terms["zero"] == ("Intercept", "x", "z", "t", "I(0.5 * x)")


def test_several_responses():
    data = from_formula(PAIR, "y + k ~ x", FRAME, exposure="t")
    np.testing.assert_array_equal(data.y, FRAME[["y", "k"]])
    assert data.responses == ("y", "k")
    assert list(data.offsets) == ["base:0", "base:1"]
    with pytest.raises(InputError, match=r"response 'k'.* -1 in row 4 is negative"):
        from_formula(PAIR, "y + k ~ x", FRAME.assign(k=FRAME.k.mask(FRAME.index == 4, -1)))


def test_a_batch_keeps_bad_responses_in_place():
    frame = pd.DataFrame(
        {"a": [1, None, 2, 0], "b": [-1, 0.5, "?", 3], "c": [0, 1, 2, 3], "x": [1, 2, 3, None]}
    )
    data = from_formula(COUNTS, "a + b + c + I(a > 0) ~ x", frame, many=True)
    expected = [[1, -1, 0, 1], [np.nan, 0.5, 1, np.nan], [2, np.nan, 2, 1]]
    np.testing.assert_array_equal(data.y, expected)
    assert from_formula(COUNTS, "c ~ x", frame, many=True).y.shape == (3, 1)


def test_an_empty_left_side_gives_no_response():
    data = from_formula(BINOMIAL, "~ x | z", FRAME.drop(columns="y"), trials=5)
    assert (data.y, data.responses) == (None, ())
    np.testing.assert_array_equal(data.designs["zero"][:, 1], FRAME.z)
    np.testing.assert_array_equal(data.trials, np.full(60, 5.0))


def test_a_constant_zero_part_is_accepted_without_inflation():
    assert list(from_formula(PLAIN, "y ~ x | 1", FRAME).designs) == ["base"]


@pytest.mark.parametrize(
    ("model", "formula", "options", "message"),
    [
        (COUNTS, None, {}, "must be a string"),
        (COUNTS, "y + x", {}, "one '~'"),
        (COUNTS, "y ~ x | z | t", {}, "more than one '\\|'"),
        (COUNTS, "y ~ x |", {}, "empty"),
        (COUNTS, "y ~ log(x", {}, "brackets"),
        (COUNTS, "y ~ x +", {}, "Cannot read"),
        (COUNTS, "y ~ my column", {}, "backticks"),
        (COUNTS, "y ~ log(my column)", {}, "backticks"),
        (COUNTS, "y ~ x + (1 | g)", {}, "and not in this call"),
        (COUNTS, "y ~ 2:x", {}, "number in it"),
        (COUNTS, "y ~ I(x^2)", {}, r"written \*\*"),
        (COUNTS, "y ~ log(g)", {}, "'g' holds text"),
        (COUNTS, "y ~ y + x", {}, "own covariates"),
        (COUNTS, "y ~ flg", {}, "no column 'flg'. Did you mean 'flag'"),
        (COUNTS, "y ~ scale(flg)", {}, "Did you mean 'flag'"),
        (COUNTS, "y ~ C(id)", {}, "no column 'id'"),
        (COUNTS, "y ~ x", {"weights": "flg"}, "Did you mean 'flag'"),
        (COUNTS, "y ~ centre(x)", {}, "Did you mean 'center'"),
        (COUNTS, "y ~ x:offset(z)", {}, "interaction"),
        (COUNTS, "y ~ x - offset(z)", {}, "subtracted"),
        (COUNTS, "y ~ offset(g)", {}, "one number for each row"),
        (COUNTS, "y ~ C(g, Treatment('d'))", {}, "contrasts of"),
        (COUNTS, "y ~ C(g, levels=['a', 'b'])", {}, "'c' in row .* not among its levels"),
        (COUNTS, "y ~ I(x * s)", {"context": {"s": FRAME.z[::-1]}}, "rows may not match"),
        (COUNTS, "y + k ~ x", {}, "takes 1 response, not 2"),
        (PAIR, "y ~ x", {}, "takes 2 responses, not 1"),
        (PAIR, "y + y ~ x", {}, "more than once"),
        (BINOMIAL, "cbind(y, k) ~ x", {"trials": 9}, "trials="),
        (BINOMIAL, "y ~ x", {}, "needs trials="),
        (COUNTS, "y ~ x", {"trials": 9}, "has no trials"),
        (COUNTS, "y ~ x", {"dispersion": "~ 1"}, "dispersion= .* no dispersion part"),
        (COUNTS, "y ~ x", {"tau": "~ x"}, "no tau part"),
        (PLAIN, "y ~ x | z", {}, "no zero part"),
        (PLAIN, "y ~ x", {"offset": {"zero": "z"}}, "'zero', which this model lacks"),
        (WIDE, "y ~ x", {"parts": {"zero:6": "~ x"}}, "Did you mean 'zero:5'"),
        (WIDE, "y ~ x", {"dispersion": "y ~ x"}, "one-sided"),
        (WIDE, "y ~ x", {"dispersion": np.ones(60)}, "one-sided"),
        (COUNTS, "y ~ x", {"missing": "rase"}, "Did you mean 'raise'"),
    ],
)
def test_bad_formulas_and_arguments_name_the_cause(model, formula, options, message):
    with pytest.raises(InputError, match=message):
        from_formula(model, formula, FRAME, **options)
