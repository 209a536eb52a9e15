"""Totals weights, misplaced exposures and stray text, through each way in to a fit."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from zijax.errors import DataWarning, InputError
from zijax.families import PowerSeries
from zijax.fitting import large
from zijax.fitting.many.array_inputs import from_matrices
from zijax.fitting.many.frame_inputs import from_frame
from zijax.frames import from_arrays, from_formula
from zijax.models import Independent
from zijax.models.resolve import make_model
from zijax.running.overview import take_overview
from zijax.running.processes import Processes
from zijax.running.specification import ROW_KEYWORDS, Arguments

from .standins import sample_frame

FRAME, ONES = sample_frame(), np.ones((60, 1))
Y = np.stack([FRAME.y, FRAME.k])
POISSON = make_model("poisson", "none")
NONE = dict.fromkeys(["dispersion", "tau", "parts", *ROW_KEYWORDS])
SURVEY = np.random.default_rng(0).uniform(10_000, 50_000, 60)


def streamed(model, formula, chunks, **arguments):
    given = Arguments(None, None, model, NONE | arguments | {"missing": "drop"}, {})
    read = large._reader(given, formula, chunks, Processes())
    recipe = getattr(read, "recipe", None)
    return take_overview(model, map(read, chunks), Processes(), recipe).examples


def every_way_in(model, name, values, **others):
    """What each way of giving the values for one argument warns of."""
    frame, cuts = FRAME.assign(v=values), [slice(0, 5), slice(5, 60)]
    column, shared = {name: "v", **others}, {name: values, **others}
    own = {name: np.tile(values, (2, 1)), **others}
    chunks = [{"y": Y[0, cut], "X": ONES[cut], name: values[cut]} for cut in cuts]

    def sharded():
        data = from_formula(model, "y ~ x", frame, **column)
        return take_overview(model, [data], Processes(), data.recipe).examples

    for build in (
        lambda: from_formula(model, "y ~ x", frame, **column),
        lambda: from_arrays(model, FRAME.y, ONES, **shared),
        lambda: from_matrices(model, Y, ONES, None, NONE | shared),
        lambda: from_matrices(model, Y, ONES, None, NONE | own),
        lambda: from_matrices(
            model, Y, ONES, None, NONE | own | {name: sparse.csr_array(own[name])}
        ),
        lambda: from_frame(model, "y + k ~ x", frame, None, None, NONE | own),
        lambda: from_frame(model, "~ x", frame, Y, None, NONE | own),
        lambda: from_frame(model, "y ~ x", frame, None, "g", NONE | column),
        lambda: streamed(model, "y ~ x", [frame[cut] for cut in cuts], **column),
        lambda: streamed(model, None, chunks, **others),
        sharded,
    ):
        with warnings.catch_warnings(record=True, action="always") as caught:
            notes = build().notes
        assert notes == tuple(str(each.message) for each in caught)
        assert all(each.category is DataWarning for each in caught)
        yield notes


@pytest.mark.parametrize(
    ("weights", "fault"), [(SURVEY, "small"), (SURVEY / SURVEY.sum(), "large")]
)
def test_survey_weights_warn_once(weights, fault):
    for (note,) in every_way_in(POISSON, "weights", weights):
        assert f"60 rows stand for {weights.sum():,.0f} " in note
        assert f"too {fault}" in note and "sampling_weights=True" in note


@pytest.mark.parametrize(
    "weights",
    [
        SURVEY.round(),
        SURVEY.round() / 7 * 7,
        np.r_[0.5, SURVEY[1:].round()],
        SURVEY / SURVEY.mean(),
        SURVEY / 200_000,
        np.r_[np.full(5, 9.3), np.full(55, 0.25)],
    ],
)
def test_counts_and_rescaled_weights_do_not_warn(weights):
    assert not any(every_way_in(POISSON, "weights", weights))


@pytest.mark.parametrize(("family", "others"), [("normal", {}), ("binomial", {"trials": 20})])
def test_an_exposure_warns_where_the_base_is_no_log_mean(family, others):
    model = make_model(family, "hurdle")
    for (note,) in every_way_in(model, "exposure", FRAME.t.to_numpy(), **others):
        assert "exposure=" in note and "not the log of a mean" in note


@pytest.mark.parametrize("family", ["negbin", "compoisson", "gamma", "lognormal", "tweedie"])
def test_an_exposure_is_silent_under_a_log_link(family):
    assert from_formula(make_model(family, "hurdle"), "y ~ x", FRAME, exposure="t").notes == ()


def test_an_exposure_warns_for_one_margin_or_a_natural_parameter():
    series = PowerSeries(lambda y: 0 * y, natural=True)
    for left, family in (("y + z", Independent(["poisson", "normal"])), ("y", series)):
        with pytest.warns(DataWarning, match="not the log of a mean"):
            from_formula(make_model(family, "hurdle"), f"{left} ~ x", FRAME, exposure="t")


def with_last_row(line, read=pd.read_csv):
    return read(io.StringIO(FRAME[["y", "x", "k"]].to_csv(index=False) + line + "\n"))


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize(
    ("line", "formula"),
    [
        ("Total,,", "y ~ x"),
        ("Total,,", "I(y > 0) ~ x"),
        ("Total,3,1", "y ~ x"),
        (",Total,", "y ~ x"),
        (",Total,", "y ~ scale(x)"),
        ("7,Total,", "y ~ x"),
        ("7,Total,", "y ~ exp(x)"),
    ],
)
def test_a_total_row_is_named(read, line, formula):
    with pytest.raises(InputError, match="'Total'"):
        from_formula(POISSON, formula, with_last_row(line, read))
    chunks = list(with_last_row(line, lambda file: pd.read_csv(file, chunksize=40)))
    with pytest.raises(InputError, match="'Total'"):
        streamed(POISSON, formula, chunks)


def test_a_total_row_is_named_in_warnings_batches_and_new_rows():
    with pytest.warns(DataWarning, match="column 'k', the value 'Total' in row 60"):
        from_formula(POISSON, "y ~ k", with_last_row(",,Total"))
    assert from_formula(POISSON, "y ~ C(k)", with_last_row(",,Total")).notes == ()
    with pytest.warns(DataWarning, match="response 'y', the value 'Total' in row 60"):
        from_formula(POISSON, "y + k ~ x", with_last_row("Total,,"), many=True)
    with pytest.raises(InputError, match="column 'x', the value 'Total' in row 60"):
        from_formula(POISSON, "y ~ x + k", FRAME).recipe.build(with_last_row(",Total,"))


@pytest.mark.parametrize(
    "build", [from_formula, lambda model, formula, frame: streamed(model, formula, [frame])]
)
def test_subtracting_a_misspelt_column(build):
    frame = FRAME[["y", "x"]].assign(income=FRAME.z)
    with pytest.warns(DataWarning, match="subtracts 'incme'.*Did you mean 'income'"):
        assert "income" in build(POISSON, "y ~ . - incme", frame).terms["base"]
    for formula in ("y ~ . - income - y", "y ~ x - income"):
        assert build(POISSON, formula, frame).terms["base"] == ("Intercept", "x")
