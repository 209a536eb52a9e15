"""Arrays are used as given, checked, and not copied."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

from zijax.errors import DataWarning, InputError
from zijax.frames import from_arrays

from .standins import BINOMIAL, COUNTS, PAIR, PLAIN, WIDE, sample_frame

FRAME = sample_frame()
Y, X, Z = FRAME.y.to_numpy(float), FRAME[["x", "z"]].to_numpy(), FRAME[["t"]].to_numpy()


def with_value(array, place, value):
    array = np.array(array)
    array[place] = value
    return array


@pytest.mark.parametrize("order", "CF")
def test_clean_float64_is_not_copied(order):
    y, design = np.ones(200_000), np.ones((200_000, 6), order=order)
    tracemalloc.start()
    data = from_arrays(WIDE, y, design, design[:, :3])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes / 2
    assert data.designs["base"] is design and np.shares_memory(data.y, y)
    assert data.designs["zero"] is data.designs["zero:5"]
    assert data.designs["dispersion"].shape == (200_000, 1)
    assert isinstance(data.index, pd.RangeIndex)


def test_term_names():
    data = from_arrays(WIDE, FRAME.y, X, Z[:, 0], tau=FRAME[["x", "x", "k"]], dispersion=FRAME.t)
    assert data.terms["base"] == ("x0", "x1") and data.terms["zero"] == ("z0",)
    assert data.terms["tau2"] == ("x", "x.1", "k") and data.terms["dispersion"] == ("t",)
    assert from_arrays(COUNTS, Y, X).terms["zero"] == ("Intercept",)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        lambda array: array.astype(object),
        lambda array: pd.DataFrame(array).convert_dtypes(),
        lambda array: np.ma.array(np.nan_to_num(array), mask=np.isnan(array)),
        scipy.sparse.csr_array,
        pl.DataFrame,
    ],
)
def test_every_kind_of_array_with_one_mask(convert):
    y, design = with_value(Y[:, None], 1, np.nan), with_value(X, (2, 1), np.nan)
    weights = with_value(FRAME.t, [0, 3], [np.nan, 0])
    data = from_arrays(COUNTS, convert(y), convert(design), Z, weights=weights)
    assert (data.dropped, data.weightless, data.index[0]) == (3, 1, 4)
    np.testing.assert_array_equal(data.y, Y[4:], strict=True)
    np.testing.assert_array_equal(data.designs["base"], X[4:], strict=True)
    np.testing.assert_array_equal(data.designs["zero"], Z[4:])


def test_huge_finite_values_pass():
    assert from_arrays(COUNTS, Y, X * 1e300).dropped == 0


def test_pandas_labels_are_kept():
    frame = FRAME[::-1]
    assert from_arrays(COUNTS, Y[::-1], frame[["x"]], weights=frame.t).index.equals(frame.index)


def test_several_responses():
    data = from_arrays(PAIR, FRAME[["y", "k"]], X)
    assert data.responses == ("y", "k") and data.y.shape == (60, 2)
    assert data.designs["base:0"] is data.designs["base:1"]


def test_a_constant_zero_design_is_accepted_without_inflation():
    assert list(from_arrays(PLAIN, Y, X, np.ones(60)).designs) == ["base"]


def test_raw_time_warns():
    with pytest.warns(DataWarning, match="exposure="):
        assert from_arrays(COUNTS, Y, X, offset=30 * FRAME.t).notes


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (COUNTS, {"y": with_value(Y, 5, -2)}, "'y', the value -2 in row 5 is negative"),
        (COUNTS, {"y": with_value(Y, [5, 9], [0.5, -1])}, "0.5 in row 5 is not a whole"),
        (COUNTS, {"y": with_value(np.ones(70_000), -1, -1), "X": None}, "row 69999"),
        (COUNTS, {"X": with_value(X, (5, 1), np.inf)}, "'x1' of X, the value inf in row 5"),
        (COUNTS, {"Z": with_value(Z, 5, np.nan), "missing": "raise"}, "In Z, row 5 has a missing"),
        (COUNTS, {"X": X[1:]}, "59 rows in X but 60 in y"),
        (COUNTS, {"X": X[:, :, None]}, "vector or a matrix"),
        (COUNTS, {"X": [[1, 2], [3]]}, "Cannot read X"),
        (COUNTS, {"X": X + 1j}, "real numbers in X"),
        (COUNTS, {"X": FRAME[["x", "g"]]}, "column 'g' of X.* is text"),
        (COUNTS, {"X": FRAME.k.astype("category")}, "categories in column 'k' of X"),
        (COUNTS, {"X": np.ones((60, 2001))}, "limit is 2,000.* X "),
        (COUNTS, {"X": np.ones((60, 1500)), "Z": np.ones((60, 501))}, "2,001 coefficients"),
        (COUNTS, {"X": scipy.sparse.coo_array((10**10, 900))}, "GB, and the limit"),
        (COUNTS, {"y": FRAME.y, "X": FRAME[["x"]][::-1]}, "index of X differs"),
        (COUNTS, {"y": FRAME.y, "offset": {"zero": FRAME.x[::-1]}}, "index of offset="),
        (COUNTS, {"y": np.ones((60, 2))}, "takes 1 response, not 2"),
        (COUNTS, {"y": None}, "real numbers in y"),
        (COUNTS, {"y": [], "X": np.ones((0, 2))}, "no rows"),
        (COUNTS, {"weights": "w"}, "no frame"),
        (COUNTS, {"dispersion": Z}, "no dispersion part"),
        (WIDE, {"dispersion": "~ x"}, "Formulas need a frame"),
        (PLAIN, {"Z": Z}, "Z was given.* no zero part"),
        (BINOMIAL, {"trials": 1}, "above its number of trials"),
    ],
)
def test_bad_arrays_name_the_cause(model, arguments, message):
    with pytest.raises(InputError, match=message):
        from_arrays(model, **{"y": Y, "X": X, **arguments})


def test_new_designs_by_part_or_role():
    fitted = from_arrays(
        WIDE, Y, FRAME[["x", "z"]], np.full(60, 2.0), tau=Z, parts={"tau2": X}, exposure=FRAME.t
    )
    recipe = pickle.loads(pickle.dumps(fitted.recipe))
    designs = {"base": FRAME[["t", "z", "x"]][:3], "tau": [1, np.nan, 3], "tau2": X[3:6]}
    new = recipe.build(designs, exposure=[1, 1, np.e])
    assert new.y is None and new.kept.tolist() == [True, False, True]
    expected = {"base": X[[0, 2]], "zero": [[2], [2]], "tau1": [[1], [3]], "tau2": X[[3, 5]]}
    for part, design in expected.items():
        np.testing.assert_array_equal(new.designs[part], design)
    np.testing.assert_allclose(new.offsets["base"], [0, 1])
    for change, message in [
        ({"tau2": None}, "key 'tau2'"),
        ({"base": X[:3, :1]}, "Expected 2 columns"),
        ({"base": FRAME[["x", "t"]][:3]}, "no column 'z'"),
        ({"tau": [1]}, "1 rows in the new tau design"),
        ({"zeros": Z}, "Did you mean 'zero'"),
    ]:
        with pytest.raises(InputError, match=message):
            recipe.build(designs | change, exposure=1)
    with pytest.raises(InputError, match="Pass exposure= again"):
        recipe.build(designs)


def test_a_lone_array_is_the_base_design():
    new = from_arrays(COUNTS, Y, X).recipe.build(X[:1])
    np.testing.assert_array_equal(new.designs["base"], X[:1])
    np.testing.assert_array_equal(new.designs["zero"], [[1]])
