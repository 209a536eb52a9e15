"""Limits that hide a part in every row, in each way of fitting."""

import numpy as np
import pandas as pd
import pytest

import zijax as zj
from zijax.models import AtValues

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"y": RANDOM.poisson(2.5, 120).clip(1, 5), "late": np.arange(120) >= 60})
Y, ONES = DATA["y"].to_numpy(), np.ones((120, 1))
HALVES = slice(60), slice(60, None)
QUIET = {"progress": False}

NO_ZERO = {"inflation": "mixture", "truncated": {"min": 1}}, "nothing of the zero part"
NO_SIX = {"inflation": AtValues([2, 6]), "censored": {"right": 5}}, "zero:6 are beyond the limits"


def study(**options):
    model = {"inflation": "none", "params": {"base": [1.0]}, "replicates": 2}
    return zj.studies.study("y ~ 1", DATA, **(options | model), models={"a": options}, **QUIET)


WAYS = {
    "fit": lambda **o: zj.fit("y ~ 1", DATA, **o),
    "arrays": lambda **o: zj.fit_arrays(Y, ONES, **o),
    "lasso": lambda **o: zj.fit("y ~ late", DATA, l1=1.0, **o),
    "bayes": lambda **o: zj.fit_bayes("y ~ 1", DATA, **o),
    "batch of arrays": lambda **o: zj.fit_many(Y[None], ONES, **o),
    "batch of columns": lambda **o: zj.fit_many("y ~ 1", DATA, **o),
    "batch of a matrix": lambda **o: zj.fit_many("~ 1", DATA, responses=Y[None], **o),
    "batch of groups": lambda **o: zj.fit_many("y ~ 1", DATA, by="late", **o),
    "stream": lambda **o: zj.fit_stream("y ~ 1", [DATA[cut] for cut in HALVES], **o),
    "stream of arrays": lambda **o: zj.fit_stream(data=[(Y[c], ONES[c]) for c in HALVES], **o),
    "shards": lambda **o: zj.fit_sharded("y ~ 1", DATA, **o),
    "study": study,
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("options", "message"), [NO_ZERO, NO_SIX], ids=["zero", "six"])
def test_every_way_of_fitting_refuses(way, options, message):
    with pytest.raises(zj.InputError, match=message):
        WAYS[way](**options)


class _Accepted(Exception):
    pass


@pytest.fixture
def checks_only(monkeypatch):
    """A stream stops once its rows have passed the checks."""

    def stop(*_):
        raise _Accepted

    monkeypatch.setattr("zijax.fitting.large.streamed", stop)


@pytest.mark.parametrize("least", [(0, 1), (1, 0)])
def test_a_stream_is_judged_over_all_its_chunks(least, checks_only):
    chunks = [
        {"y": Y[cut], "X": ONES[cut], "truncated": {"min": own}}
        for cut, own in zip(HALVES, least, strict=True)
    ]
    with pytest.raises(_Accepted):
        zj.fit_stream(data=chunks, inflation="mixture")


@pytest.mark.parametrize(("flag", "message"), [(-1, "trace"), (1, "the flag is -1")])
def test_a_stream_doubts_flags_that_no_one_chunk_shows_to_be_odd(flag, message, checks_only):
    chunks = [{"y": [1, 1], "flag": [flag] * 2}, {"y": [0, 2, 3], "flag": [0] * 3}]
    with pytest.warns(zj.DataWarning, match=message), pytest.raises(_Accepted):
        zj.fit_stream("y ~ 1", list(map(pd.DataFrame, chunks)), censored="flag")


def own_limits():
    """The third fit's only row that could be zero is missing."""
    responses = np.array([np.where(np.arange(120) < 20, 0, Y), Y, np.r_[np.nan, Y[1:]]])
    least = np.array([0 * Y, 0 * Y + 1, np.arange(120) > 0])
    return zj.fit_many(responses, ONES, truncated={"min": least}, inflation="mixture", **QUIET)


def test_the_solver_is_not_given_a_fit_whose_own_limits_hide_a_part(monkeypatch):
    usable = {}

    def look(_model, _options, jobs, **_):
        for job in jobs:
            usable.update(zip(job.fits, np.isfinite(job.load(job.fits).y).any(1), strict=True))
        raise _Accepted

    monkeypatch.setattr("zijax.fitting.many.fit.run_jobs", look)
    with pytest.raises(_Accepted):
        own_limits()
    assert usable == {0: True, 1: False, 2: False}


@pytest.mark.exhaustive
def test_such_fits_are_invalid_and_say_why():
    with pytest.warns(zj.FitWarning, match="In 2 fits, first 1, under .* nothing of the zero part"):
        many = own_limits()
    assert many.status.tolist() == ["converged", "invalid", "invalid"]
    with pytest.raises(zj.InputError, match="nothing of the zero part"):
        many[1]


@pytest.mark.exhaustive
def test_so_are_those_of_groups():
    data = DATA.assign(y=np.where(np.arange(120) < 20, 0, Y), least=1 * DATA["late"])
    options = {"inflation": "mixture", "truncated": {"min": "least"}}
    with pytest.warns(zj.FitWarning, match="nothing of the zero part"):
        many = zj.fit_many("y ~ 1", data, by="late", **options, **QUIET)
    assert many.status.tolist() == ["converged", "invalid"]
    alone = zj.fit("y ~ 1", data[:60], **options)
    np.testing.assert_allclose(many.params.iloc[0], alone.params, rtol=1e-6)
