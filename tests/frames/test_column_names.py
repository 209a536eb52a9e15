"""Any name for a column gives the numbers that a tidy name does."""

import pickle
import re
import unicodedata

import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

from zijax.fitting.many.frame_inputs import from_frame
from zijax.frames import from_formula
from zijax.frames.quoting import quote
from zijax.running.chunk_formula import FormulaReader
from zijax.running.processes import Processes
from zijax.running.specification import ROW_KEYWORDS

from .standins import COUNTS, PLAIN, sample_frame

FRAME = sample_frame()
NAMES = [
    *("a b", "a.b", "a:b", "a[0]", "(a", "it's", '"', "a|b", "a~b", "#a", "a`b", "a\\", "a\nb"),
    *("class", "True", "2nd", "1", "0", ".", "", "ﬁ", "x²", "e", "s"),
    *("C", "np", "offset", "Intercept", "Sum", "log(t)"),
]
ARGUMENTS = dict.fromkeys(["dispersion", "tau", "parts", *ROW_KEYWORDS])


def design(formula, frame=FRAME, **options):
    return from_formula(PLAIN, formula, frame, **options).designs["base"]


@pytest.mark.parametrize("name", NAMES)
def test_any_name_in_any_place(name):
    tidy = (
        "y ~ x + np.exp(x):g + scale(x):z + I(x * t) + x.clip(0, 1) + log(t) + C(g, Sum):t "
        "+ offset(x) | g + I(g.isin(['a', 'e', 'x'])):x"
    )
    expected = from_formula(COUNTS, tidy, FRAME)
    for column in "xgy":
        frame = FRAME.rename(columns={column: name}).assign(fi=0, x2=0)
        formula = quote(name).join(re.split(rf"(?<![\w']){column}(?![\w'])", tidy))
        data = from_formula(COUNTS, formula, frame)
        rebuilt = pickle.loads(pickle.dumps(data.recipe)).build(frame)
        assert_array_equal(data.y, expected.y)
        for each in (data, rebuilt):
            assert_array_equal(each.offsets["base"], FRAME.x)
            for part in expected.designs:
                assert_array_equal(each.designs[part], expected.designs[part])


@pytest.mark.parametrize("name", [*NAMES, "pd"])
def test_any_name_for_a_group(name):
    frame, formula = FRAME.rename(columns={"g": name}), f"y ~ np.exp(x) + (1 | {quote(name)})"
    (group,) = from_formula(PLAIN, formula, frame, with_groups=True).recipe.build(frame).groups
    assert_array_equal(group.levels[group.codes], FRAME.g)


def test_names_in_a_dot_a_stream_and_a_batch():
    rng = np.random.default_rng(0)
    frame = FRAME[["y"]].assign(**{name: rng.poisson(3, 60) for name in NAMES})
    assert_array_equal(design("y ~ 0 + .", frame), frame[NAMES])
    formula = "y ~ 0 + " + " + ".join(f"I(2 * {quote(name)})" for name in NAMES)
    reader = FormulaReader(PLAIN, formula, ARGUMENTS | {"missing": "drop"}, {})
    reader.learn([frame[:30], frame[30:]], Processes())
    assert_array_equal(reader(frame).designs["base"], 2 * frame[NAMES])
    batch = from_frame(PLAIN, "~ y", frame, NAMES, None, ARGUMENTS)
    assert batch.labels.tolist() == NAMES
    assert_array_equal(batch.source.own.y, frame[NAMES].T)


def test_backticks_leave_strings_and_other_names_alone():
    status = FRAME.g.map({"a": "employed", "b": "unemployed", "c": "retired"})
    frame = FRAME.assign(employed=status, a=FRAME.x, ab=FRAME.z, s=FRAME.t)
    terms = ["I(`employed`.isin(['unemployed', 'retired']))", "np.exp(`x`)", "I(`a` * ab)"]
    terms += ["center(`s`)", "I(g != '`a` (')"]
    data = from_formula(PLAIN, "y ~ 0 + " + " + ".join(terms), frame)
    expected = [FRAME.g != "a", np.exp(FRAME.x), FRAME.x * FRAME.z, FRAME.t - FRAME.t.mean()]
    assert data.terms["base"] == tuple(terms)
    assert_allclose(data.designs["base"], np.column_stack([*expected, np.ones(60)]))


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("`a b`", "a b"),
        ("log( `a b` )", "log(`a b`)"),
        ("log(`t`)", "log(`t`)"),
        ("I(`t`+t)", "I(`t` + `t`)"),
        ('Q("a b")', "Q('a b')"),
        ("{t*2}", "t * 2"),
        ("log(\N{MICRO SIGN})", "log(\N{GREEK SMALL LETTER MU})"),
        ("log(`\N{MICRO SIGN}`)", "log(\N{GREEK SMALL LETTER MU})"),
    ],
)
def test_coefficients_keep_formulaics_names(term, name):
    frame = FRAME.assign(**{"a b": FRAME.t, "\N{MICRO SIGN}": FRAME.t})
    assert from_formula(PLAIN, f"y ~ 0 + {term}", frame).terms["base"] == (name,)


def test_names_that_python_would_merge_stay_apart():
    frame = FRAME.rename(columns={"x": "ﬁ", "z": "fi"})
    data = from_formula(PLAIN, "y ~ 0 + exp(ﬁ) + exp(fi) + I(ﬁ - fi)", frame)
    assert_allclose(data.designs["base"].T, [np.exp(FRAME.x), np.exp(FRAME.z), FRAME.x - FRAME.z])
    assert len(set(data.recipe.column_terms["base"])) == 3
    accented = FRAME[["y", "x", "z"]].rename(columns={"z": unicodedata.normalize("NFD", "âge")})
    assert_array_equal(design("y ~ 0 + . - âge", accented), FRAME[["x"]])


def test_a_column_is_not_the_term_that_it_is_named_after():
    frame = FRAME.rename(columns={"x": "Intercept", "z": "log(t)"})
    data = from_formula(PLAIN, "y ~ Intercept + `log(t)` + log(t)", frame)
    assert_allclose(data.designs["base"].T, [np.ones(60), FRAME.x, FRAME.z, np.log(FRAME.t)])
    expected = (("Intercept",), ("`Intercept`",), ("`log(t)`",), ("log(t)",))
    assert data.recipe.column_terms["base"] == expected


def test_a_column_does_not_hide_a_module_or_a_contrast():
    frame = FRAME.rename(columns={"x": "np", "z": "sp", "g": "Sum", "k": "float"})
    ours = (
        "y ~ np.exp(np) + np.abs() + np.abs(sp) + sp.expit(sp) + C(Sum, Sum) + float.astype(float)"
    )
    tidy = "y ~ exp(x) + abs(x) + abs(z) + I(1 / (1 + exp(-z))) + C(g, Sum) + k"
    assert_allclose(design(ours, frame, context={"sp": scipy.special}), design(tidy))


@pytest.mark.parametrize(
    "term", ["x.map(lambda x: x**2)", "I([x**2 for x in x])", "I((a := x) * a)"]
)
def test_local_names_are_not_columns(term):
    assert_allclose(design(f"y ~ 0 + {term}")[:, 0], FRAME.x**2)
