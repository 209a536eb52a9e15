"""A saved recipe builds the same rows, holds none, and runs only vetted code."""

import math
import types

import numpy as np
import pandas as pd
import pytest
from scipy import special

from tests.saving.files import through_file
from zijax import InputError
from zijax.frames import from_arrays, from_formula
from zijax.models.resolve import make_model
from zijax.saving.recipes import decode_recipe, encode_recipe
from zijax.saving.rows import (
    decode_rows,
    encode_rows,
    fingerprint,
    read_again,
    require_same_rows,
)

MODEL = make_model("negbin", "mixture")
ROWS = 60


def sample():
    rng = np.random.default_rng(0)
    columns = {
        "y": rng.poisson(2, ROWS),
        "x": rng.uniform(1, 9, ROWS),
        "z": rng.normal(size=ROWS),
        "g": np.resize(["a", "b]:", "it's"], ROWS),
        "k": rng.integers(1, 4, ROWS),
        "flag": rng.random(ROWS) < 0.5,
        "my `x`": rng.normal(size=ROWS),
        "np": rng.normal(size=ROWS),
        "ﬁ": rng.normal(size=ROWS),
        "day": pd.Timestamp("2020-01-01", tz="Asia/Tokyo")
        + pd.to_timedelta(np.arange(ROWS) % 3 * 40, "D"),
        "band": pd.cut(rng.random(ROWS), [0, 0.5, 1, 2]),
        "name": [f"patient {number}" for number in range(ROWS)],
        "secret": "private",
    }
    return pd.DataFrame(columns).set_axis(np.arange(ROWS) * 2)


def bend(x, power=2):
    return x**power


helpers = types.ModuleType("helpers")
helpers.math, helpers.dist = math, math.dist
OWN = {"bend": bend, "special": special, "math": math, "helpers": helpers}
CONTEXT = OWN | {"numpy": np, "ln": np.log, "cut": pd.cut, "knots": np.array([3.0, 5.0])}
CONTEXT |= {"rates": {1: 0.5, 2: 0.1, 3: 4}, "limit": 4, "outside": np.arange(ROWS)}
CONTEXT |= {"frame": sample()[:5], "long": list(range(3000))}
CONTEXT |= {"income": dict(zip(sample().name, sample().x, strict=True))}
CONTEXT |= {"initial": lambda text: text.str.startswith("A") | text.str.endswith("t 7")}


def dataset(formula, data=None, **options):
    data = sample() if data is None else data
    return from_formula(MODEL, formula, data, context=CONTEXT, with_groups=True, **options)


def reloaded(recipe, objects=None):
    return decode_recipe(through_file(encode_recipe(recipe, ROWS)), objects)


def assert_same(found, expected):
    for name in ("y", "designs", "offsets", "weights", "trials", "kept", "unexposed", "terms"):
        np.testing.assert_equal(getattr(found, name), getattr(expected, name))
    assert found.source_index.equals(expected.source_index)
    assert (found.weightless, found.responses) == (expected.weightless, expected.responses)
    for one, other in zip(found.groups, expected.groups, strict=True):
        assert one.key == other.key and one.levels.equals(other.levels)
        np.testing.assert_equal((one.codes, one.values), (other.codes, other.values))
        assert one.block == other.block


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "0 + g:C(k) + x*flag | band + C(day)",
        "poly(x, 3) + bs(z, df=5) | cr(x, df=4):g + cc(z, df=3)",
        "scale(x) + center(log(x)) + standardize(z) + cr(x, df=3, constraints='center')",
        "bs(x, knots=knots) + scale(poly(z, 2)) + cr(x, knots=np.linspace(3, 6, 2))",
        "C(g, Sum)*C(k, contr.helmert) | C(k, Poly) + C(g, Treatment('b]:'))",
        "C(k, [[1, 0], [0, 2], [-1, 3]]) + C(k, levels=range(1, 5)) + C(g, contr.diff())",
        "`my ``x``` + I(`my ``x```**2) + Q('x') + np.log(x + np.abs()) + exp(ﬁ)",
        "numpy.sqrt(x) + ln(x) + np.where((x > limit) & ~flag, -x, 2**-1) + sin(2 * np.pi * x)",
        "cut(x, [0, 4, 10]) + pd.cut(z, [-np.inf, 0, np.inf], labels=['lo', 'hi'])",
        "k.map(rates) + g.isin(['a']) + x.clip(2, max(3, 5)) + flag.astype(float) + g.str[0]",
        "{day.dt.month} + g.str.startswith('i') + {(day - pd.Timestamp('2020', tz='UTC')).dt.days}",
        "x + offset(log(x)) + (1 | g/k) | offset(z) + (1 | band)",
        "x + (poly(z, 2) | p | g) + (0 + C(day):x || k:g) | (flag | p | g) + (1 | g:k)",
        "bs(bend(x, power=3), df=4) + special.expit(z) + x.apply(bend) + I(z * math.pi)",
    ],
)
def test_a_recipe_builds_the_same_rows(terms):
    recipe = dataset(f"y ~ {terms}", exposure="x", offset={"zero": 0.5}, dispersion="~ z").recipe
    found, new = reloaded(recipe, OWN if "bend" in terms else None), sample()[::-7]
    assert_same(found.build(new), recipe.build(new))
    for name in ("column_terms", "variables", "levels", "extras", "numeric", "responses"):
        assert getattr(found, name) == getattr(recipe, name)


def test_what_files_rely_on_stays_as_it_is():
    [factor] = encode_recipe(dataset("y ~ scale(log(x) + center(z))").recipe, ROWS)["factors"]
    assert {call: set(learnt) for call, learnt in factor["state"].items()} == dict.fromkeys(
        "13", frozenset(["center", "scale", "ddof"])
    )
    assert factor["state"]["3"]["scale"] is None
    # The weight, trials and response, and then each part's offset and design.
    values = [1, 0, 3, 0, -2, 0, 1, 0, 1]
    terms = [(1 + 100 * math.sqrt(j + math.pi) % 1) * math.asinh(v) for j, v in enumerate(values)]
    waves = [wave(k * sum(terms)) for k in (1, 37) for wave in (math.cos, math.sin)]
    found = fingerprint(from_arrays(MODEL, [3], [[-2]]))
    np.testing.assert_allclose(found, [1, sum(map(abs, terms)), *waves], rtol=1e-9)


def test_an_array_recipe_builds_the_same_rows():
    data = sample()
    fitted = from_arrays(MODEL, data.y, data[["x", "z"]], offset={"zero": 2}, exposure=data.x)
    recipe = reloaded(fitted.recipe)
    assert vars(recipe) == vars(fitted.recipe)
    again = read_again(MODEL, recipe, (data.y, data[["x", "z"]].to_numpy()), None, exposure=data.x)
    assert_same(again, fitted)
    with pytest.raises(InputError, match="an array for exposure="):
        read_again(MODEL, recipe, (data.y, data.x), None)
    with pytest.raises(InputError, match="had 2 columns, and now has 1"):
        read_again(MODEL, recipe, {"y": data.y, "X": data.x, "exposure": data.x}, None)


def test_no_row_and_no_unused_column_is_held():
    fitted = dataset("y ~ scale(x) + name.str.endswith('1') - secret")
    record = encode_recipe(fitted.recipe, ROWS)
    assert not any(word in str(record) for word in ("patient", "secret", "private"))
    again = read_again(MODEL, decode_recipe(record, None), sample(), None)
    assert again.recipe.levels == fitted.recipe.levels


@pytest.mark.parametrize(
    "term",
    [
        *("I(x * outside)", "I(x - frame.x.mean())", "k.isin(long)", "scale(x, center=z)"),
        *("x.apply(lambda v: v)", "I([v for v in x])", "x.transform('abs')", "np.cumsum(x)"),
        "name.map(income)",
    ],
)
def test_what_could_not_be_loaded_or_holds_rows_is_not_saved(term):
    recipe = dataset(f"y ~ {term}").recipe
    with pytest.raises(InputError, match="function of your own, or make it a column"):
        encode_recipe(recipe, ROWS)


def with_code(code, **names):
    record = encode_recipe(dataset("y ~ I(x + np.abs())").recipe, ROWS)
    record["factors"][0] |= {"code": code, "names": names}
    return record


@pytest.mark.parametrize(
    "code",
    [
        *("print(x)", "eval('1')", "x.__class__", "I(__builtins__)", "x.where(_zijax_call)"),
        *("x.to_csv()", "np.load('a')", "pd.read_csv('a')", "np.random.rand()", "np.add.outer(x)"),
        *("x.apply('abs')", "x.agg('sum')", "x.where(x.apply)", "'{}'.format(x)", "f'{x}'"),
        *("'%d' % x", "(lambda: 1)()", "[x][0]()", "[pd][0].mean(x)", "I(a := x)", "I(*x)"),
        *("scale(x, _state={})", "I(**{})", "contr.mro()", "Sum.apply(x)", "bend.__globals__"),
        *("9**9**9", "1 << 99", "[0] * 10**12", "([0] + [0]) * 9", "limit**limit**limit"),
        *("max(range(10**12))", "np.arange(0, 1, 1e-12)", "np.linspace(0, 1, int(1e12))"),
        *("helpers.math.exp(1)", "helpers.dist(x, x)", "I(helpers)", "open(x)", "alias.load(x)"),
    ],
)
def test_other_code_in_a_file_is_refused(code):
    names = {name: {"user_object": name} for name in ("bend", "helpers")}
    names |= {"limit": {"constant": 99}, "open": {"constant": 1}, "alias": {"library": "numpy"}}
    with pytest.raises(InputError, match="in the formula of a saved model"):
        decode_recipe(with_code(code, **names), OWN)


@pytest.mark.parametrize("library", ["pathlib", "numpy.load", "pandas.eval"])
def test_a_file_cannot_name_other_libraries(library):
    with pytest.raises(KeyError):
        decode_recipe(with_code("f(x)", f={"library": library}), None)


def test_own_functions_are_asked_for_and_checked():
    recipe = dataset("y ~ bs(bend(x), df=4) + special.expit(z)").recipe
    with pytest.raises(InputError, match=r"objects=\{'bend': bend, 'special': special\}"):
        reloaded(recipe)
    for wrong in (lambda x: x**2.001, np.sqrt, lambda: 1, lambda x: np.minimum(x, 50) ** 2):
        with pytest.raises(InputError, match="other values than it did"):
            reloaded(recipe, OWN | {"bend": wrong})


def test_a_function_of_text_whose_levels_are_withheld_is_checked():
    recipe = dataset("y ~ initial(name)").recipe
    assert reloaded(recipe, CONTEXT).terms == recipe.terms
    with pytest.raises(InputError, match="other values than it did"):
        reloaded(recipe, {"initial": lambda text: text.str.startswith("B")})


def test_a_function_is_checked_on_every_stored_level():
    data = sample().assign(grade=[f"grade {k % 19:02}" for k in range(ROWS)])
    own = {"tier": lambda grade: grade > "grade 09"}
    recipe = from_formula(MODEL, "y ~ tier(grade)", data, context=own).recipe
    assert reloaded(recipe, own).terms == recipe.terms
    with pytest.raises(InputError, match="other values than it did"):
        reloaded(recipe, {"tier": lambda grade: grade.between("grade 10", "grade 17")})


def test_the_order_of_categories_is_saved_and_reaches_own_functions():
    data = sample().assign(g=lambda d: pd.Categorical(d.g, ["it's", "none", "a", "b]:"], True))
    own = {"rank": lambda g: g.cat.codes}
    recipe = from_formula(MODEL, "y ~ rank(g) + I(g > 'a')", data, context=own).recipe
    design = reloaded(recipe, own).build({"g": ["a", "b]:", "it's"]}).designs["base"]
    np.testing.assert_array_equal(design, [[1, 2, 0], [1, 3, 1], [1, 0, 0]])
    with pytest.raises(InputError, match="other values than it did"):
        reloaded(recipe, {"rank": lambda g: g.cat.codes + 1})


def test_categories_that_name_the_rows_are_not_saved():
    data = sample().astype({"name": "category"})
    assert "patient" not in str(encode_recipe(dataset("y ~ name.str.len()", data).recipe, ROWS))
    with pytest.raises(InputError, match="all 60 categories of 'name'"):
        encode_recipe(dataset("y ~ I(name.cat.codes)", data).recipe, ROWS)


def test_a_response_needs_its_function_only_to_read_rows():
    fitted = dataset("bend(y) ~ x")
    recipe = reloaded(fitted.recipe)
    assert_same(read_again(MODEL, recipe, sample(), OWN), fitted)
    with pytest.raises(InputError, match=r"'bend'.*objects="):
        read_again(MODEL, recipe, sample(), None)


def untidy():
    data = sample().assign(w=np.arange(ROWS) % 7, time=np.arange(ROWS) % 11)
    return data.assign(y=data.y * (data.time > 0), z=data.z.mask(data.x > 8))


@pytest.mark.parametrize(("left", "many"), [("y", False), ("y + time", True)])
def test_rows_come_back_from_a_file_or_from_the_data(left, many):
    terms = "scale(x) + I(z - z.mean()) + g + (log(x) | k)"
    fitted = dataset(
        f"{left} ~ {terms} | {terms}", untidy(), weights="w", exposure="time", many=many
    )
    recipe, record = reloaded(fitted.recipe), through_file(encode_rows(fitted))
    stored = decode_rows(record, recipe, fitted.terms, fitted.responses, ["a note"])
    for found in stored, read_again(MODEL, recipe, untidy(), None, many=many):
        assert_same(found, fitted)
        np.testing.assert_equal(found.unexposed_y, fitted.unexposed_y)
        assert found.recipe is recipe and found.designs["base"] is found.designs["zero"]
    assert [len(each) for each in record["matrices"]] == [len(fitted.y), 1]
    pd.testing.assert_frame_equal(stored.frame, fitted.frame[["x", "z", "g", "k", "time"]])
    for damage in {"y": record["y"][1:]}, {"groups": [each + 1 for each in record["groups"]]}:
        with pytest.raises(ValueError, match=r"shape|levels"):
            decode_rows(record | damage, recipe, fitted.terms, fitted.responses, [])


def test_an_array_of_weights_is_asked_for():
    fitted = dataset("y ~ x", weights=sample().k)
    recipe = reloaded(fitted.recipe)
    with pytest.raises(InputError, match="an array for weights="):
        read_again(MODEL, recipe, sample(), None)
    assert_same(read_again(MODEL, recipe, sample(), None, weights=sample().k), fitted)


def test_a_fingerprint_adds_up_and_sees_each_input():
    fitted = dataset("y ~ poly(x, 2) + (z | k) | z", untidy(), weights="w", exposure="time")

    def of(data):
        return fingerprint(read_again(MODEL, fitted.recipe, data, None))

    data, stored = untidy(), fingerprint(fitted)
    require_same_rows(stored, of(data[:20]) + of(data[:19:-1]))
    row = fitted.index[fitted.frame.k == 1][0]
    for name in ("y", "x", "k", "z", "w", "time"):
        with pytest.raises(InputError, match="values differ"):
            require_same_rows(stored, of(data.assign(**{name: data[name] + (data.index == row)})))
    with pytest.raises(InputError, match="values differ"):
        require_same_rows(stored, of(data.assign(x=data.x.to_numpy()[::-1])))
    with pytest.raises(InputError, match="usable rows"):
        require_same_rows(stored, of(data[:30]))


def test_a_fingerprint_sees_one_value_in_a_million_but_not_rounding():
    rng = np.random.default_rng(1)
    y, X = rng.poisson(2, 10**6), rng.normal(size=(10**6, 2))
    stored = fingerprint(from_arrays(MODEL, y, X))
    require_same_rows(stored, fingerprint(from_arrays(MODEL, y[::-1], X[::-1] * (1 + 1e-14))))
    X[123_456, 1] += 1e-4
    with pytest.raises(InputError, match="values differ"):
        require_same_rows(stored, fingerprint(from_arrays(MODEL, y, X)))
