"""An untidy frame gives the clean frame's result, or a message that names the cause."""

import subprocess
import sys
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from zijax.errors import DataWarning, InputError
from zijax.frames import from_formula, limits
from zijax.models import Threshold
from zijax.models.resolve import make_model

from .standins import BINOMIAL, COUNTS, PLAIN, assert_same, sample_frame

FRAME = sample_frame()
FORMULA = "y ~ scale(x) + g + C(k) + flag + offset(log(t)) | bs(z, df=5)"


def changed(column, row, value, frame=FRAME):
    values = frame[column].tolist()
    values[row] = value
    return frame.assign(**{column: values})


@pytest.mark.parametrize("column", ["y", "x", "g", "k", "flag", "t", "z", "w", "o", "e"])
def test_one_mask_is_applied_before_transforms_learn(column):
    options = {"weights": "w", "offset": "o", "exposure": "e"}
    clean = FRAME.assign(w=FRAME.k, o=FRAME.z, e=FRAME.t).set_axis(np.arange(60) // 2)
    frame = changed(column, 5, None, clean)
    data = from_formula(COUNTS, FORMULA, frame, **options)
    rest = clean[np.arange(60) != 5]
    assert_same(data, from_formula(COUNTS, FORMULA, rest, **options))
    assert data.dropped == 1
    assert data.index.equals(rest.index) and data.frame.index.equals(rest.index)
    with pytest.raises(InputError, match=rf"'{column}'.* row 2 \(position 5\) has a missing"):
        from_formula(COUNTS, FORMULA, frame, missing="raise", **options)


def test_an_unused_column_drops_nothing():
    frame = FRAME.assign(h=None, other=np.inf)
    assert from_formula(COUNTS, FORMULA, frame, missing="raise").dropped == 0


def as_polars(frame):
    return pl.DataFrame(frame.astype(object).where(frame.notna(), None).to_dict("list"))


def arrow_backed(frame):
    return pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype)


CONVERSIONS = {
    "floats": lambda frame: frame.astype({"y": float, "k": np.float32, "flag": float}),
    "nullable": lambda frame: frame.convert_dtypes(),
    "objects": lambda frame: frame.astype(object),
    "decimals": lambda frame: frame.assign(y=frame.y.map(Decimal), x=frame.x.map(Decimal)),
    "categories": lambda frame: frame.astype({"y": "category", "g": "category", "k": "category"}),
    "sparse": lambda frame: frame.astype({"y": pd.SparseDtype(float, 0)}),
    "arrow types": arrow_backed,
    "arrow dictionary": lambda frame: arrow_backed(frame.astype({"g": "category"})),
    "arrow": pa.table,
    "polars": as_polars,
    "polars lazy": lambda frame: as_polars(frame).lazy(),
    "polars categorical": lambda frame: as_polars(frame).cast({"g": pl.Categorical}),
    "polars enum": lambda frame: as_polars(frame).cast({"g": pl.Enum(["a", "b", "c"])}),
    "lists": lambda frame: frame.to_dict("list"),
    "series": lambda frame: dict(frame.items()),
    "records": lambda frame: frame.to_records(index=False),
}


@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
@pytest.mark.parametrize("gaps", [False, True])
def test_every_kind_of_frame_gives_the_same_dataset(convert, gaps):
    frame, columns = FRAME, ["y", "x", "g", "k", "flag"] * gaps
    for row, column in enumerate(columns):
        frame = changed(column, row, None, frame)
    data = from_formula(COUNTS, FORMULA, convert(frame))
    assert_same(data, from_formula(COUNTS, FORMULA, FRAME[len(columns) :]))
    assert data.dropped == len(columns)


def test_polars_needs_no_pyarrow_and_the_import_is_light():
    script = """
import sys
sys.modules["pyarrow"] = None
from zijax.frames.tables import as_frame
assert not {"formulaic", "narwhals"} & set(sys.modules)
import polars as pl
frame = pl.DataFrame({"y": [1, None], "g": ["a", None], "b": [True, None]})
frame = frame.with_columns(c=pl.col("g").cast(pl.Categorical), d=pl.date(2020, 1, 2))
frame = as_frame(frame)
assert frame.iloc[0].tolist()[:4] == [1, "a", True, "a"] and frame.isna().sum().sum() == 4
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_a_boolean_response():
    np.testing.assert_array_equal(from_formula(COUNTS, "flag ~ x", FRAME).y, FRAME.flag * 1.0)


def test_names_with_spaces_and_accents():
    names = {"y": "n visits", "x": unicodedata.normalize("NFD", "âge"), "t": "µg", "z": "a.b c"}
    data = from_formula(
        COUNTS,
        "`n visits` ~ âge + log(µg) | scale(`a.b c`) + Q('a.b c')",
        FRAME.rename(columns=names),
    )
    expected = from_formula(COUNTS, "y ~ x + log(t) | scale(z) + z", FRAME)
    assert data.responses == ("n visits",)
    for part in data.designs:
        np.testing.assert_array_equal(data.designs[part], expected.designs[part])


@pytest.mark.parametrize(
    ("column", "value", "formula", "options", "message"),
    [
        ("y", -1, "y ~ x", {}, "response 'y', the value -1 in ROW is negative"),
        ("y", 1.5, "y ~ x", {}, "response 'y', the value 1.5 in ROW is not a whole number"),
        ("y", np.inf, "y ~ x", {}, "response 'y', the value inf in ROW is not finite"),
        ("y", "1,5", "y ~ x", {}, "response 'y', the value '1,5' in ROW is text"),
        ("y", 51, "y ~ x", {"trials": 50}, "'y', the value 51 in ROW is above its number of"),
        ("k", 0, "flag ~ x", {"trials": "k"}, "'k' .* 0 in ROW is not positive"),
        ("k", 2.5, "flag ~ x", {"trials": "k"}, "'k' .* ROW is not a whole number"),
        ("x", np.inf, "y ~ scale(x)", {}, "column 'x', the value inf in ROW is not finite"),
        ("x", -np.inf, "y ~ 1", {"offset": "x"}, "column 'x' .* ROW is not finite"),
        ("x", 1e200, "y ~ x:I(x)", {}, r"term 'x:I\(x\)'.* ROW is not finite"),
        ("t", -1, "y ~ x", {"weights": "t"}, r"'t' \(weights=\).* ROW is negative"),
        ("t", np.inf, "y ~ x", {"weights": "t"}, "'t' .* ROW is not finite"),
        ("t", -1, "y ~ x", {"exposure": "t"}, r"'t' \(exposure=\).* ROW is negative"),
        ("t", 0, "y ~ offset(log(t))", {}, r"-inf in ROW is not finite \(from t = 0\)"),
        ("t", -2, "y ~ 1 | log(t)", {}, r"'log\(t\)'.* nan in ROW is not finite"),
        ("t", 0, "y ~ scale(log(t))", {}, r"'scale\(log\(t\)\)'.* -inf in ROW"),
        ("t", 9, "y ~ pd.cut(t, [0, 1, 4])", {}, "ROW is not a level"),
    ],
)
def test_a_bad_value_is_named_with_its_column_and_first_row(
    column, value, formula, options, message
):
    frame = changed(column, 30, value, changed(column, 7, value))
    frame = changed("z", 0, None, frame).set_axis([f"r{row}" for row in range(60)])
    model = BINOMIAL if "trials" in options else COUNTS
    with pytest.raises(InputError, match=message.replace("ROW", r"row 'r7' \(position 7\)")):
        from_formula(model, formula + " + z", frame, **options)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME[:0], {}, "no rows"),
        (FRAME.assign(x=np.nan), {}, "No rows are left.*60 in column 'x'"),
        (FRAME, {"weights": np.zeros(60)}, "every weight is zero"),
        (FRAME, {"weights": np.ones(59)}, "59 rows in weights= but 60"),
        (FRAME, {"offset": np.ones((60, 2))}, r"offset=, not shape \(60, 2\)"),
        (FRAME, {"weights": FRAME.k[::-1]}, "index of weights= differs"),
        ({"y": FRAME.y, "x": FRAME.x[::-1]}, {}, "index of column 'x' differs"),
        ({"y": [1, 2], "x": [1]}, {}, "1 rows in column 'x' but 2"),
        (pd.concat([FRAME, FRAME.x], axis=1), {}, "more than one column named 'x'"),
        (FRAME.assign(x=pd.date_range("2020", periods=60)), {}, "dates .* column 'x'"),
        (FRAME.assign(x=FRAME.x + 1j), {}, "column 'x'.* not a number"),
        ("visits.csv", {}, "not str"),
    ],
)
def test_bad_frames_name_the_cause(frame, options, message):
    with pytest.raises(InputError, match=message):
        from_formula(COUNTS, "y ~ x", frame, **options)


@pytest.mark.parametrize(
    "text",
    [
        FRAME.x.astype(str),
        FRAME.x.map("{:.2f}".format).str.replace(".", ","),
        (FRAME.t * 1e3).map("${:,.2f}".format),
        FRAME.t.map("{:.1%}".format),
        changed("x", 3, "unknown").x,
    ],
)
def test_numbers_stored_as_text_are_refused(text):
    with pytest.raises(InputError, match="numbers stored as text in column 'x'"):
        from_formula(COUNTS, "y ~ x", FRAME.assign(x=text))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,5", "2,5"], "numbers stored as text"),
        (["yes", "no", "NA"], "'NA' was taken as a level"),
        (["Male", "male ", "Female"], "'Male' and 'male '"),
        (["\u00cele", "I\u0302le"], "different levels"),
        (["Sud", "\ufeffSud"], "different levels"),
        ([f"id{number}" for number in range(120)], "120 levels"),
    ],
)
def test_doubtful_text_warns_unless_it_is_declared(values, message):
    frame = pd.DataFrame({"y": 1, "g": values})
    with pytest.warns(DataWarning, match=message) as caught:
        data = from_formula(COUNTS, "y ~ g | g", frame)
    assert data.notes == tuple(str(each.message) for each in caught)
    assert len(data.notes) == 1 and "column 'g'" in data.notes[0]
    assert from_formula(COUNTS, "y ~ C(g)", frame).notes == ()


def test_a_factor_with_one_level_warns():
    with pytest.warns(DataWarning, match="only one level in column 'g'"):
        assert from_formula(PLAIN, "y ~ g", FRAME.assign(g="a")).terms == {"base": ("Intercept",)}


@pytest.mark.parametrize("side", ["g", "0 + g", "g * x", "C(g)", "C(g, Treatment)", "C(g, Sum)"])
@pytest.mark.parametrize("order", ["_abc", "a_bc", "abc_"])
def test_an_unused_category_adds_only_zero_columns(side, order):
    frame = FRAME.assign(g=pd.Categorical(FRAME.g, categories=list(order)))
    data = from_formula(PLAIN, f"y ~ {side}", frame)
    reduced = from_formula(PLAIN, f"y ~ {side}", FRAME)
    used = data.designs["base"].any(axis=0)
    assert [not each for each in used] == ["_]" in name for name in data.terms["base"]]
    assert tuple(np.array(data.terms["base"])[used]) == reduced.terms["base"]
    np.testing.assert_array_equal(data.designs["base"][:, used], reduced.designs["base"])


def test_a_row_of_weight_zero_is_a_deleted_row():
    frame = FRAME.assign(w=np.where(FRAME.index < 3, 0, FRAME.t))
    frame = changed("y", 0, -1, changed("x", 1, None, changed("g", 2, "0 only here", frame)))
    data = from_formula(COUNTS, FORMULA, frame, weights="w", missing="raise")
    assert_same(data, from_formula(COUNTS, FORMULA, FRAME[3:]))
    np.testing.assert_array_equal(data.weights, FRAME.t[3:])
    assert (data.dropped, data.weightless) == (0, 3)


def test_transforms_learn_from_whole_weights_as_from_repeated_rows():
    formula = "y ~ scale(x) + poly(t, 2) + center(log(t)):g | bs(z, df=6) + cr(x, df=4)"
    counts = np.arange(60) % 5
    weighted = from_formula(COUNTS, formula, FRAME, weights=counts)
    repeated = from_formula(COUNTS, formula, FRAME.loc[FRAME.index.repeat(counts)])
    assert_same(weighted.take(np.repeat(np.arange(48), counts[counts > 0])), repeated)


def test_huge_weights_are_learnt_in_proportion(monkeypatch):
    monkeypatch.setattr("zijax.frames.variables.MAX_LEARNING_ROWS", 60_000)
    weights = 1e12 * (1 + 9 * (FRAME.x > 0))
    data = from_formula(PLAIN, "y ~ 0 + center(x)", FRAME, weights=weights)
    assert abs(np.average(data.designs["base"][:, 0], weights=weights)) < 0.01


@pytest.mark.parametrize("longest", [5, 12, 365])
def test_raw_time_as_an_offset_warns_and_its_log_does_not(longest):
    rng = np.random.default_rng(1)
    time = rng.uniform(1, longest, 300)
    y = rng.poisson(4 * time / longest) * (rng.random(300) < 0.7)
    frame = pd.DataFrame({"y": y, "time": time, "lt": np.log(time)})
    for formula, options in [("y ~ offset(time)", {}), ("y ~ 1", {"offset": "time"})]:
        with pytest.warns(DataWarning, match="time.*exposure=") as caught:
            data = from_formula(COUNTS, formula, frame, **options)
        assert data.notes == (str(caught[0].message),)
        assert caught[0].filename == __file__
    assert from_formula(COUNTS, "y ~ offset(lt) | offset(time)", frame).notes == ()


def test_a_large_offset_is_doubted_only_under_a_log_link():
    frame = pd.DataFrame({"y": [0.0, 60, 75, 90], "before": [50.0, 55, 70, 95]})
    tobit, logged = (make_model(family, Threshold(1)) for family in ("normal", "lognormal"))
    assert from_formula(tobit, "y ~ offset(before)", frame).notes == ()
    with pytest.warns(DataWarning, match="exposure="):
        from_formula(logged, "y ~ offset(before)", frame)


def test_oversized_designs_are_refused_before_they_are_built(monkeypatch):
    monkeypatch.delattr("zijax.frames.layouts.Layout.fill")
    number = np.arange(6000)
    frame = pd.DataFrame({"y": 0, "id": number, "a": number % 60, "b": number % 1100})
    frame["name"] = "p" + frame.id.astype(str)
    for formula, message in [
        ("y ~ name", "limit is 2,000. There are 6,000 levels in column 'name'"),
        ("y ~ C(id)", r"limit is 2,000.*'C\(id\)'"),
        ("y ~ C(a) * C(b)", r"limit is 2,000.*'C\(a\):C\(b\)'"),
        ("y ~ C(b) | C(b)", r"2,200 coefficients.*'C\(b\)'"),
    ]:
        with pytest.raises(InputError, match=message):
            from_formula(COUNTS, formula, frame)
    monkeypatch.setattr(limits, "physical_memory", lambda: 10**8)
    with pytest.raises(InputError, match=r"0.0528 GB, and the limit is 0.025 GB.*'C\(b\)'"):
        from_formula(COUNTS, "y ~ C(b)", frame)
