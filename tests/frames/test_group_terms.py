"""Group terms: their effects, blocks and levels, on the fitted rows and on new ones."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from zijax.errors import DataWarning, InputError
from zijax.frames import from_formula
from zijax.frames.groups import structure_of, variance_terms
from zijax.models.resolve import make_model

MODEL, ROWS = make_model("negbin", "mixture"), 90


def sample():
    rng = np.random.default_rng(0)
    columns = {"y": rng.poisson(2, ROWS), "x": rng.normal(size=ROWS), "z": rng.normal(size=ROWS)}
    columns |= {"g": rng.choice(list("dcbae"), ROWS), "h": rng.integers(3, size=ROWS)}
    columns |= {"f": rng.choice(list("uvw"), ROWS), "id": np.arange(ROWS) // 3}
    return pd.DataFrame(columns).assign(nil=0.0, two=2.0, huge=lambda d: 1e200 * d.x)


def read(terms, data=None, **options):
    data = sample() if data is None else data
    return from_formula(MODEL, f"y ~ {terms}", data, with_groups=True, **options)


@pytest.mark.parametrize(
    ("terms", "keys", "blocks"),
    [
        ("(1 + x | g)", "base|g base|x|g", [0, 0]),
        ("(x | g) + (1 + x | g)", "base|g base|x|g", [0, 0]),
        ("(0 + x | g)", "base|x|g", [None]),
        ("(x - 1 | g) + (1 | g)", "base|x|g base|g", [None, None]),
        ("(f || g)", "base|g base|f[T.v]|g base|f[T.w]|g", [None] * 3),
        ("(x | g/h)", "base|g base|x|g base|g:h base|x|g:h", [0, 0, 1, 1]),
        ("(1 | g/h/f) + (1 | g)", "base|g base|g:h base|g:h:f", [None] * 3),
        ("(x | p | g) + (1 | h) | (1 | p | g)", "base|g base|x|g base|h zero|g", [0, 0, None, 0]),
        ("(1 | 2 | g) + (0 + (x + z) | 2 | g)", "base|g base|x|g base|z|g", [0, 0, 0]),
        ("(x | g) | (x | g)", "base|g base|x|g zero|g zero|x|g", [0, 0, 1, 1]),
        ("(1 | p | g)", "base|g", [None]),
    ],
)
def test_the_effects_of_a_term(terms, keys, blocks):
    dataset = read(terms)
    assert dataset.terms["base"] == ("Intercept",)
    for groups in (dataset.groups, dataset.recipe.groups):
        assert [each.key for each in groups] == keys.split()
        assert [each.block for each in groups] == blocks


def test_the_names_of_the_variance_parameters():
    assert variance_terms(read("(x | p | g) | (1 | p | g)").groups) == [
        *[("base", "sd(g)"), ("base", "sd(x|g)"), ("zero", "sd(g)")],
        *[("base", "cor(Intercept,x|g)"), ("base", "cor(Intercept,zero:Intercept|g)")],
        ("base", "cor(x,zero:Intercept|g)"),
    ]


@pytest.mark.parametrize("terms", ["f * x", "0 + f", "0 + bs(x, df=4) + I(z**2)", "scale(x):z"])
def test_slopes_are_coded_as_fixed_terms_are(terms):
    fixed, grouped, new = read(terms), read(f"({terms} | g)"), sample()[5:9]
    assert tuple(each.term for each in grouped.groups) == fixed.terms["base"]
    rebuilt = pickle.loads(pickle.dumps(grouped.recipe)).build(new)
    for dataset, rows in [(grouped, slice(None)), (rebuilt, slice(5, 9))]:
        # If every level has the same effects, they are fixed ones.
        beta = np.arange(1.0, len(dataset.groups) + 1)
        at = dataset.predictors(np.r_[0, 0, 0, beta.repeat(5)])
        np.testing.assert_allclose(at["base"], fixed.designs["base"][rows] @ beta)


def test_a_missing_slope_drops_its_row():
    frame = sample()
    frame.loc[:9, "x"] = np.nan
    dataset = read("(center(x) | g)", frame)
    assert dataset.dropped == 10
    np.testing.assert_allclose(dataset.groups[1].values, (frame.x - frame.x.mean())[10:])


def test_the_columns_that_slopes_use():
    recipe = read("z + (x + f | g)").recipe
    assert set(recipe.used_columns(sample())) == set(recipe.covariates) == set("zxfg")
    assert recipe.variables["base"] == ("z", "x", "f")
    assert recipe.levels == {"f": ("u", "v", "w")}
    plain = replace(recipe, groups=())
    assert plain.variables["base"] == plain.covariates == ("z",)
    assert plain.build({"z": [1.0]}).groups == ()


def test_new_levels():
    recipe, new = read("(x | g:h)").recipe, {"x": [1.0, 2, 3], "g": list("aza"), "h": [0, 1, 0]}
    with pytest.raises(InputError, match=r"""\('z', 1\) in row 1 is not a fitted.*groups="zero"""):
        recipe.build(new)
    intercept, slope = recipe.forgetting_levels().build(new).groups
    assert list(slope.levels[slope.codes]) == [("a", 0), ("z", 1), ("a", 0)]
    assert (intercept.values, list(slope.values), slope.block) == (None, [1, 2, 3], 0)
    for each in (recipe, recipe.forgetting_levels()):
        assert each.build(sample()[:0]).groups[1].values.shape == (0,)


def test_one_factor_has_one_array_of_codes():
    dataset = read("(x | g:h) | (1 | h:g)")
    assert structure_of(dataset.groups).factors == (0, 0, 0)
    for rows in (dataset, dataset.take([3, 1, 3])):
        assert len({id(each.codes) for each in rows.groups}) == 1
    for each in (*dataset.groups, *dataset.recipe.build(sample()).groups):
        assert list(each.levels[each.codes]) == list(sample().set_index([*each.columns]).index)
        np.testing.assert_array_equal(each.codes, dataset.groups[0].codes)


@pytest.mark.parametrize("dtype", [object, "string", pd.CategoricalDtype(list("zedcba"))])
def test_levels_do_not_depend_on_the_dtype(dtype):
    frame = sample().astype({"g": dtype, "h": "Int64"})
    plain, typed = read("(1 | g/h)"), read("(1 | g/h)", frame)
    assert list(typed.groups[0].levels) == list("abcde")
    for found in (typed, plain.recipe.build(frame), typed.recipe.build(sample())):
        for one, other in zip(found.groups, plain.groups, strict=True):
            np.testing.assert_array_equal(one.codes, other.codes)


def test_slopes_in_extreme_units_are_not_taken_for_aliased():
    assert len(read("(huge + I(z + 1e8) | g)").groups) == 3


def test_arithmetic_in_a_slope_is_doubted():
    with pytest.warns(DataWarning, match=r"write I\(x\*\*2\)"):
        read("(x**2 | g)")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 | g) + (x | g)", r"two random intercepts.*\(0 \+ x \| g\)"),
        ("(x | g:h) + (0 + x | h:g)", "slope of 'x' for 'h:g' twice"),
        ("(1 | p | g) | (1 | p | h)", "'p' is used with both 'g' and 'h'"),
        ("(1 | p | g/h)", "both 'g' and 'g:h'"),
        ("(x | p || g)", "Use one or the other"),
        ("(x || p | g)", "Use one or the other"),
        ("(offset(x) | g)", "offset is inside a group term"),
        ("(0 | g)", "has no effects"),
        ("(1 | factor(g))", "Write the column's name"),
        ("(1 | g:C(h))", "Write the column's name"),
        ("(nil | g)", "'nil' for 'g' in the base part.*all zero"),
        ("(two || g)", "'two'.*aliased with 'Intercept'"),
        ("(x + z + I(x - z) | g)", "aliased with 'Intercept', 'x', 'z'"),
        ("(0 + f | p | g) + (1 | p | g)", r"'f\[w\]'.*aliased"),
        ("(I(1 / nil) | g)", "not finite"),
        ("(huge:I(huge) | g)", "random slope of .* not finite"),
        ("(C(id) | g)", "30 effects, and the limit is 20"),
        ("(y | g)", "among its own covariates"),
        ("(xx | g)", "Did you mean 'x'"),
        ("(1 | two)", "need at least two"),
        *[(each, "cannot be read") for each in ("(1 |)", "(1 | g + h)", "(x | g):z", "(1 ||| g)")],
        *[(each, "cannot be used here") for each in ("x - (1 | g)", "((1 | h) | g)", "x:(1 | g)")],
    ],
)
def test_bad_group_terms(terms, message):
    with pytest.raises(InputError, match=message):
        read(terms)
