"""Threads, devices, progress and compilation."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import zijax as zj
from tests.batches import MIXTURE, X, Z, mixture_counts, quietly
from zijax.engine import search
from zijax.running import batch_sources, batches, programs
from zijax.running.programs import blas_on_one_thread

ON_TWO_DEVICES = """
import jax, numpy as np, zijax as zj
from zijax.running import batches

jax.config.update("jax_disable_most_optimizations", True)
batches.core_count = lambda: 1
used, resume = set(), batches._resume
batches._resume = lambda new, *rest: used.update(new[0].done.devices()) or resume(new, *rest)
Y = np.random.default_rng(0).poisson(3, (40, 30))
many = zj.fit_many(Y, np.ones(30), inflation="none")
assert len(used) == 2, used
assert not jax.config.jax_enable_x64
np.testing.assert_allclose(many.params.iloc[:, 0], np.log(Y.mean(axis=1)), rtol=1e-10)
"""


def test_every_device_is_used_in_float64_whatever_the_setting():
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_X64": "0",
    }
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], env=environment, check=True, timeout=300)


def test_other_numbers_of_fits_and_rows_do_not_recompile(monkeypatch):
    Y = mixture_counts(9)
    quietly(zj.fit_many, Y[:2], X, Z, **MIXTURE)
    for name in ("begin", "advance"):
        monkeypatch.setattr(search, name, lambda *_: pytest.fail("traced again"))
    many = quietly(zj.fit_many, Y[:, :85], X[:85], Z[:85], **MIXTURE)
    assert many.lr_test("x1")["p_value"].notna().all()


def test_progress_is_shown_only_for_a_long_run(monkeypatch, capsys):
    Y = mixture_counts(2)
    monkeypatch.setattr(batches, "_QUIET_SECONDS", 0)
    zj.fit_many(Y, X, Z, progress=False, **MIXTURE)
    assert not capsys.readouterr().err
    zj.fit_many(Y, X, Z, **MIXTURE)
    assert "/2 " in capsys.readouterr().err
    monkeypatch.setattr(batches, "_QUIET_SECONDS", 1e6)
    zj.fit_many(Y, X, Z, **MIXTURE)
    assert not capsys.readouterr().err


def test_an_error_in_a_thread_reaches_the_caller(monkeypatch):
    combine = batch_sources._combine
    monkeypatch.setattr(
        batch_sources,
        "_combine",
        lambda shared, own: combine(shared, own) if len(own.y) == 1 else 1 / 0,
    )
    with pytest.raises(ZeroDivisionError):
        zj.fit_many(mixture_counts(4), X, Z, **MIXTURE)


def test_padding_is_bounded():
    sizes = np.concatenate([np.random.default_rng(0).integers(1, 60, 50_000), [0, 900, 100_000]])
    lengths = batches.capacities(sizes)
    assert (lengths >= sizes).all() and not (lengths % 16).any()
    assert len(set(lengths)) <= 3 and lengths.sum() < 2 * sizes.sum() + 6e6


def test_a_compiler_option_that_xla_lacks_is_left_out(monkeypatch):
    options = {"xla_no_such_option": True, "xla_disable_hlo_passes": "none"}
    monkeypatch.setitem(programs._CPU_OPTIONS, "small", options)
    assert programs._cpu_options.__wrapped__("small") == {"xla_disable_hlo_passes": "none"}
    assert jax.default_backend() != "cpu" or programs._cpu_options("batch")


def test_blas_gets_its_threads_back_from_overlapping_batches():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    before, first, second = threads(), blas_on_one_thread(), blas_on_one_thread()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert threads() <= {1}
    assert threads() == before


def test_threads_that_ask_at_once_share_one_program(monkeypatch):
    def function(x):
        return x

    monkeypatch.setattr(programs, "Program", lambda *_: time.sleep(0.1) or object())
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: programs.compiled(function, "cpu"), range(2))
    assert first is second


def test_searches_that_wait_for_later_blocks_end_as_they_would_alone(monkeypatch):
    Y, looks, aim = mixture_counts(2500), [], batches.aim
    doubtful = np.arange(3, 2500, 250)
    Y[doubtful] = np.random.default_rng(0).poisson(1.0, (len(doubtful), Y.shape[1]))
    monkeypatch.setattr(batches, "core_count", lambda: 1)
    monkeypatch.setattr(batches, "_LEAST_SHARE_TO_STAY", 0.9)
    monkeypatch.setattr(batches, "aim", lambda *a: looks.append(a[-1].paused.sum()) or aim(*a))
    many = quietly(zj.fit_many, Y, X, Z, **MIXTURE)
    assert looks[0] >= len(doubtful)
    for fit in [*doubtful, 0, 2499]:
        alone = quietly(zj.fit_arrays, Y[fit], X, Z, **MIXTURE)
        assert many.status.iloc[fit] == alone.status
        assert many.llf.iloc[fit] == pytest.approx(alone.llf, abs=1e-6)
