"""Several CPU devices, and two real processes on 127.0.0.1, against one device."""

import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from scipy import stats

import zijax as zj
from tests.fitting.sharded_worker import CUT, FORMULA, OPTIONS, arrays, frame
from zijax.fitting.large import fit_sharded

DEADLINE = 300
"""Seconds after which a child counts as hanging."""


def run_children(folder, devices, *arguments):
    """Run a child for each number of devices at once, and return what each found."""
    children, paths = [], [folder / str(rank) for rank in range(len(devices))]
    try:
        for rank, count in enumerate(devices):
            flags = f"--xla_force_host_platform_device_count={count}"
            own = [str(each) for each in (rank, *arguments)] if arguments else []
            children.append(
                subprocess.Popen(
                    [sys.executable, "-m", "tests.fitting.sharded_worker", paths[rank], *own],
                    cwd=Path(__file__).parents[2],
                    env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"},
                )
            )
        assert [child.wait(DEADLINE) for child in children] == [0] * len(devices)
    finally:
        for child in children:
            child.kill()
            child.wait()
    return [pickle.loads(path.read_bytes()) for path in paths]


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    alone = run_children(tmp_path_factory.mktemp("devices"), [4])[0]
    return alone, run_children(tmp_path_factory.mktemp("processes"), [2, 2], port)


def assert_same(fit, whole):
    assert_series_equal(fit.params, whole.params, rtol=1e-7)
    assert_series_equal(fit.bse, whole.bse, rtol=1e-6)
    assert str(fit.summary()) == str(whole.summary())


def test_rows_on_four_devices_give_an_ordinary_result(found):
    fit, whole = found[0]["fit"], zj.fit(FORMULA, frame(), **OPTIONS)
    assert_same(fit, whole)
    assert_series_equal(fit.predict(), whole.predict(), rtol=1e-7)


def test_solve_on_a_mesh_has_the_poisson_influence_function(found):
    slopes, sol = found[0]["solve"]
    y, X = arrays(frame().iloc[:400])
    mean = np.exp(X @ sol.params["base"])
    scores, logs = X * (y - mean)[:, None], stats.poisson.logpmf(y, mean)
    covariance = np.linalg.inv((X.T * mean)[:, 100:] @ X[100:])
    assert_allclose(scores[100:].sum(axis=0), 0, atol=1e-8)
    assert_allclose(sol.llf, logs[100:].sum())
    assert_allclose(sol.covariance, covariance, rtol=1e-5)
    assert_allclose(slopes, scores @ covariance[1] + logs, rtol=1e-8)


def test_rows_that_do_not_divide_evenly_count_once_each(found):
    assert found[0]["uneven total"] == (frame().y + 1).sum()


def test_fits_on_four_devices(found):
    means, devices = found[0]["fits"]
    assert devices == 4
    assert_allclose(means, np.log(frame().y.to_numpy()[:400].reshape(8, 50).mean(axis=1)))


@pytest.mark.parametrize("way", ["sharded", "streamed"])
def test_two_processes_with_unequal_rows_and_levels(found, way):
    whole, new = zj.fit(FORMULA, frame(), **OPTIONS), frame().tail()
    for each in found[1]:
        assert_same(each[way], whole)
        assert_series_equal(each[way].predict(new), whole.predict(new), rtol=1e-7)
        with pytest.raises(zj.InputError, match="needs the fitted rows"):
            each[way].predict()


def test_a_process_may_have_no_rows(found):
    for each in found[1]:
        assert_same(each["one is empty"], zj.fit_arrays(*arrays(frame().iloc[CUT:])))


def test_a_fault_in_one_process_is_raised_in_both(found):
    for each in found[1]:
        assert all(issubclass(each[k][0], zj.InputError) for k in ("bad row", "other penalty"))
        assert "is negative" in each["bad row"][1]
        assert "the penalty is 0 in process 0 and 1 in process 1" in each["other penalty"][1]
    assert found[1][0]["bad row"][1].startswith("Process 1")


def test_a_lost_process_is_an_error(found):
    kind, message = found[1][0]["lost"]
    assert kind is RuntimeError
    assert "one of them was lost" in message


def test_the_processes_use_only_the_loopback_address(found):
    assert [each["addresses"] for each in found[1]] == [{"127.0.0.1"}] * 2


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((frame(), FORMULA), {}, "formula and then the data"),
        ((None, frame()), {}, "needs a formula"),
        (("~ x", frame()), {}, "no response"),
        ((FORMULA, frame()), {"mesh": 2}, "takes a jax.sharding.Mesh"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(zj.InputError, match=message):
        fit_sharded(*arguments, **options)
