"""The cache of compiled programs, as whole processes see it."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import zijax as zj

COUNTING = """
import collections, json, sys
import jax
import numpy as np
import zijax as zj

events = collections.Counter()
count = lambda name, *_, **__: events.update([name.split("/")[-1]])
jax.monitoring.register_event_listener(count)
jax.monitoring.register_event_duration_secs_listener(count)
"""

FIT = """
def llf(seed):
    rng, rows = np.random.default_rng(seed), 900 + 100 * seed
    data = dict(y=rng.poisson(1, rows), x=rng.normal(size=rows))
    fit = zj.fit("y ~ x | x", data)
    assert fit.converged and str(fit.summary())
    return [fit.llf, fit.predict(data).sum()]

found = {seed: llf(int(seed)) for seed in sys.argv[1:]}
print(json.dumps([found, events]))
"""

ROOT = """
from zijax.engine.sandwich import symmetric_root
from zijax.running.programs import compiled

jax.config.update("jax_numpy_rank_promotion", "allow")
jax.config.update("jax_numpy_dtype_promotion", "standard")

def root():
    found = compiled(symmetric_root, "cpu")(np.diag(np.float32([4, 9])))
    np.testing.assert_allclose(found, np.diag([2, 3]), rtol=1e-6)
    return found
"""
REPORT = "print(json.dumps(events))"


def run(script, *arguments, **variables):
    usual = {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONPATH": Path(zj.__file__).parents[1]}
    settings = os.environ | usual | variables
    done = subprocess.run(
        [sys.executable, "-P", "-c", COUNTING + script, *arguments],
        env={name: str(value) for name, value in settings.items() if value is not None},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def entries(folder):
    return sorted(folder.glob("programs/*"))


def test_a_second_process_neither_traces_nor_compiles(tmp_path):
    first, events = run(FIT, "0", "1", ZIJAX_CACHE_DIR=tmp_path)
    assert events["backend_compile_duration"] >= len(entries(tmp_path)) > 0
    assert run(FIT, "1", ZIJAX_CACHE_DIR=tmp_path) == [{"1": first["1"]}, {}]


def test_what_jaxs_own_cache_holds_is_stored_whole(tmp_path):
    """XLA leaves the code out when it serialises a program that it loaded."""
    both = {
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "JAX_COMPILATION_CACHE_DIR": tmp_path / "jax",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0,
        "TF_CPP_MIN_LOG_LEVEL": 3,  # In JAX 0.10.0, its own cache logs errors.
    }
    script = f"""{ROOT}
import os
for folder in ["", "", *[{str(tmp_path)!r}] * 2]:
    os.environ["ZIJAX_CACHE_DIR"] = folder
    root()
    jax.clear_caches()
{REPORT}"""
    events = run(script, **both)
    assert (events["cache_hits"], events["jaxpr_to_mlir_module_duration"]) == (1, 3)
    assert len(entries(tmp_path)) == len(list(tmp_path.glob("jax/jit_symmetric*-cache"))) == 1


def test_an_edit_misses_and_one_after_the_import_stores_nothing(tmp_path):
    package = shutil.copytree(Path(zj.__file__).parent, tmp_path / "copy" / "zijax")
    where = {"PYTHONPATH": package.parent, "ZIJAX_CACHE_DIR": tmp_path}
    edit = f"""
root()
open({str(package / "errors.py")!r}, "a").write("# An edit.\\n")
jax.clear_caches()
root()
"""
    run(ROOT + edit + REPORT, **where)
    assert len(entries(tmp_path)) == 1
    assert run(f"{ROOT}root()\n{REPORT}", **where)["backend_compile_duration"]
    assert len(entries(tmp_path)) == 2


def test_lapack_works_in_a_process_that_has_lowered_nothing(tmp_path):
    script = f"{ROOT}root()\n{REPORT}"
    assert run(script, ZIJAX_CACHE_DIR=tmp_path)
    assert run(script, ZIJAX_CACHE_DIR=tmp_path) == {}


@pytest.mark.skipif(sys.platform != "linux", reason="The usual folder is Linux's.")
def test_each_device_has_its_own_entry_in_the_usual_folder(tmp_path):
    script = f"""{ROOT}
program, matrix = compiled(symmetric_root, "cpu"), np.eye(2, dtype=np.float32)
for _ in range(2):
    events.clear()
    for device in jax.devices("cpu"):
        with jax.default_device(device):
            assert root().devices() == {{device}}
        assert program(jax.device_put(matrix, device)).devices() == {{device}}
    jax.clear_caches()
{REPORT}"""
    usual = {"HOME": tmp_path, "XDG_CACHE_HOME": None, "ZIJAX_CACHE_DIR": None}
    assert run(script, JAX_NUM_CPU_DEVICES=2, **usual) == {}
    assert len(entries(tmp_path / ".cache" / "zijax")) == 4


def test_the_import_is_lean_and_leaves_the_collector_on():
    script = "import gc; print(json.dumps([gc.isenabled(), list(sys.modules)]))"
    collecting, modules = run(script)
    heavy = {"formulaic", "matplotlib", "numpyro", "optax", "threadpoolctl", "tqdm"}
    heavy |= {"scipy.linalg", "scipy.sparse", "scipy.special"}
    assert collecting and not heavy.intersection(modules)
