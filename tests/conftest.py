"""Settings shared by every test."""

import os
import tempfile

import jax

jax.config.update("jax_enable_x64", True)

# The tests' data are small, so nearly all their time is compilation. These settings shorten it.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11) and "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"

# Workers and subprocesses inherit this, and so compile each program once between them.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="zijax-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
    jax.config.update("jax_compilation_cache_dir", _cache.name)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


def pytest_unconfigure():
    if "_cache" in globals():
        _cache.cleanup()
