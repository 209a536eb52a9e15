"""What formulas compute, what they warn of, and their limits."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import zijax as zj
from zijax.errors import DataWarning, InputError
from zijax.frames import from_formula

from .standins import COUNTS, PLAIN, sample_frame

FRAME = sample_frame()
WIDE_FRAME = FRAME.assign(**{f"v{j}": FRAME.x + j for j in range(25)})


def design(side, frame=FRAME, **options):
    return from_formula(PLAIN, f"y ~ {side}", frame, **options).designs["base"]


def assert_same_span(first, second):
    for one, other in ((first, second), (second, first)):
        assert_allclose(one @ np.linalg.lstsq(one, other)[0], other, atol=1e-8)


def joined(operator, count):
    return operator.join(f"v{j}" for j in range(count))


def by_operator(v):
    v -= 3
    return v**2


def by_index(v):
    v[:] = v - 3
    return v**2


def by_out(v):
    return np.subtract(v, 3, out=v) ** 2


def by_buffer(v):
    values = v.values
    values.flags.writeable = True
    values -= 3
    return values**2


@pytest.mark.parametrize("sq", [by_operator, by_index, by_out, by_buffer])
def test_a_function_that_works_in_place_changes_no_column(sq):
    frame, x = FRAME.copy(), FRAME.x
    formula = "y ~ 0 + x + sq(x) + I(sq(x) + x) + x.pipe(sq) | 0 + x"
    data = from_formula(COUNTS, formula, frame, context={"sq": sq})
    square = (x - 3) ** 2
    for each in (data, data.recipe.build(frame)):
        assert_allclose(each.designs["base"].T, [x, square, square + x, square])
        assert_array_equal(each.designs["zero"][:, 0], x)
        pd.testing.assert_frame_equal(each.frame, FRAME)
    pd.testing.assert_frame_equal(frame, FRAME)


def test_a_function_that_works_in_place_changes_no_stored_value():
    context = {"sq": by_operator, "shift": np.array([5.0])}
    data = from_formula(PLAIN, "y ~ 0 + I(x + sq(shift)[0])", FRAME, context=context)
    for each in (data, data.recipe.build(FRAME)):
        assert_allclose(each.designs["base"][:, 0], FRAME.x + 4)
    assert context["shift"] == [5]


@pytest.mark.parametrize(
    ("side", "meant"),
    [
        *[(side, "x**2") for side in ("x + x**2", "x^2", "x*x", "x:x", "z:x:x", "x*(x + z)")],
        ("(x)**3", "x**3"),
        ("x**2 - x", "x**2"),
        ("log(t)**2", "log(t)**2"),
        ("{x + z}**2", "(x + z)**2"),
        ("`a b`^2", "`a b`**2"),
        ("1/t", "1/t"),
        ("1 | x**2", "x**2"),
    ],
)
def test_arithmetic_outside_i_warns(side, meant):
    with pytest.warns(DataWarning) as caught:
        data = from_formula(COUNTS, f"y ~ {side}", FRAME.assign(**{"a b": FRAME.t}))
    assert data.notes == (str(caught[0].message),)
    assert data.notes[0].endswith(f"write I({meant}).")


@pytest.mark.parametrize(
    "side", ["(x + z)**2", "(x + z):(x + z)", "x * .", ".**2", "x**1", "g**2", "flag:flag", "x/z"]
)
def test_interactions_do_not_warn(side):
    assert from_formula(PLAIN, f"y ~ {side}", FRAME[["y", "x", "z", "g", "flag"]]).notes == ()


@pytest.mark.parametrize(
    "side",
    [
        "(x:z + g + t:h)**3",
        "(g + x) / z / h",
        "x %in% g - 1",
        "x + -z - -t + z:h - h:z",
        "[x + z]:(g - 1) + 0 + 1",
        "(x + z + t)^(2) * h",
    ],
)
def test_terms_come_in_formulaics_order(side):
    data, expected = from_formula(PLAIN, f"y ~ {side}", FRAME), formulaic.model_matrix(side, FRAME)
    assert data.terms["base"] == tuple(expected.columns)
    assert_allclose(data.designs["base"], expected)


@pytest.mark.parametrize("power", [9, 10**9])
def test_a_power_beyond_the_number_of_terms_is_every_interaction(power):
    names = [
        from_formula(PLAIN, f"y ~ {side}", WIDE_FRAME).terms["base"]
        for side in (f"({joined('+', 8)})**{power}", joined("*", 8))
    ]
    assert len(names[0]) == 2**8 and set(names[0]) == set(names[1])


TOO_LARGE = {
    "power": f"({joined('+', 20)})**9",
    "product": joined("*", 25),
    "order": joined(":", 21),
    "one level": ":".join(f"C(v{j} > 99)" for j in range(20)),
    "steps": "+".join([f"({joined('+', 10)})**10"] * 50),
    "splines": "+".join(f"bs(x, df={df})" for df in range(300, 900)),
    "brackets": "(" * 5000 + "x" + ")" * 5000,
    "chain": "I(" + "x + " * 5000 + "x)",
    "list": "k.isin([" + "1," * 30_000 + "])",
    "tokens": "x+" * 20_000 + "x",
    "characters": "x" * 300_000,
    **{
        term: term
        for term in (
            *("bs(x, df=10**6)", "cr(x, df=10**5)", "cc(x, 10**5)", "poly(x, 10**6)"),
            *("bs(x, df=np.array(10**6))", "bs(x, degree=101)", "poly(x, degree=101, raw=True)"),
            *("bs(x, knots=range(10**9))", "C(k, levels=range(10**9))"),
        )
    },
}


@pytest.mark.parametrize("side", TOO_LARGE.values(), ids=TOO_LARGE)
def test_a_formula_that_is_too_large_is_refused(side):
    with pytest.raises(InputError, match="limit") as caught:
        design(side, WIDE_FRAME)
    assert len(str(caught.value)) < 500


@pytest.mark.parametrize(
    ("side", "message"),
    [
        *[(side, "Cannot read") for side in ("x 0", "x:--z", "x + () z", "-*1", "log(it's)")],
        *[(side, "positive whole") for side in ("x**0.5", "x**-1", "x**0", "x**z", "x**()")],
        *[(side, "number in it") for side in ("x + 0*z", "x - 2")],
        ("(x]", "Cannot read"),
        ("log(x]", "brackets"),
        ("I(\0)", "Cannot read"),
        ("I(x.`z`)", "only a column's name"),
        ("x - (offset(z))", "subtracted"),
        ("I([[1], [1, 2]])", "as numbers or levels"),
        ("bs(x, df=0, degree=0)", "as numbers or levels"),
        ("C(g, levels=[[1]])", "as numbers or levels"),
        ("I([10**400] * 60)", "too large"),
        ("C(h, [[np.nan], [1]])", "not all finite"),
        ("poly(x, z, degree=2)", "takes one column"),
        ("ns(x, 3)", r"ns\(x, df=3\) is cr\(x, df=4\)"),
        ("splines::ns(x, 3)", r"Leave the package out.*cr\(x, df=4\)"),
        ("as.factor(k)", r"Write C\(g\)"),
        ("relevel(g, ref='b')", "Treatment"),
        ("pspline(x)", r"A penalised smooth is s\(x\)"),
        ("cbind(x, z)", "with '[+]'"),
        ("Q(x)", "as a string"),
        ("floor(x)", "np.floor"),
        ("scale(x, scale=FALSE)", "FALSE is False"),
        ("ps(x)", "Define or import it"),
    ],
)
def test_a_bad_term_names_the_cause(side, message):
    with pytest.raises(InputError, match=message):
        design(side)


def test_numbers_mixed_with_booleans_are_numbers():
    assert_allclose(design("0 + x.clip(0, flag)")[:, 0], np.clip(FRAME.x, 0, 1.0 * FRAME.flag))


def test_an_empty_sum_nests_nothing():
    assert_array_equal(design("(z - z) / g"), design("g"))


@pytest.mark.parametrize("spline", ["cr(x, df=4)", "cc(x, df=4)", "cs(x, knots=[0])"])
@pytest.mark.parametrize(
    "side", ["S", "0 + S", "S * h", "S:h", "S:z", "0 + h + S", "S * cr(t, df=3)"]
)
def test_cubic_splines_have_full_rank_and_the_same_span(side, spline):
    side, new = side.replace("S", spline), FRAME[:20].assign(x=np.linspace(-4, 4, 20))
    data, full = from_formula(PLAIN, f"y ~ {side}", FRAME), formulaic.model_matrix(side, FRAME)
    ours = data.designs["base"]
    assert np.linalg.matrix_rank(ours) == ours.shape[1] == len(data.recipe.column_terms["base"])
    assert_same_span(
        np.vstack([ours, data.recipe.build(new).designs["base"]]),
        np.vstack([full, full.model_spec.get_model_matrix(new)]),
    )


def test_a_spline_that_is_zero_outside_its_bounds_keeps_every_column():
    side = "cr(x, df=4, lower_bound=-1, upper_bound=1, extrapolation='zero')"
    assert_allclose(design(side), formulaic.model_matrix(side, FRAME))


def test_the_manuals_spline_fits_without_a_warning():
    fit, whole = (
        zj.fit(f"y ~ {side}", FRAME, inflation="none")
        for side in ("cr(x, df=4)", "0 + cr(x, df=4)")
    )
    assert len(fit.params) == 4 and fit.notes == ()
    assert_allclose(fit.predict(FRAME), whole.predict(FRAME), rtol=1e-6)


@pytest.mark.parametrize(
    ("side", "knots"),
    [
        ("cr(x, df=4)", np.quantile(FRAME.x, [0, 1 / 3, 2 / 3, 1])),
        ("cr(x, knots=[-0.5, 0.4], lower_bound=-1, upper_bound=1)", [-1, -0.5, 0.4, 1]),
    ],
)
def test_the_advice_for_ns_and_rcs_gives_the_natural_spline(side, knots):
    cubes = [np.maximum(FRAME.x - knot, 0) ** 3 for knot in knots]
    d = [(cubes[j] - cubes[3]) / (knots[3] - knots[j]) for j in range(3)]
    assert_same_span(
        design(side), np.column_stack([np.ones(60), FRAME.x, d[0] - d[2], d[1] - d[2]])
    )
