"""The batch engine's compiled programs."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

# The host's threads already fill the cores, so XLA should not hand small kernels from thread to
# thread as well. These change only the speed, and one that this XLA lacks is left out.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def _cpu_options() -> dict[str, Any]:
    trivial = jax.jit(lambda x: x).lower(np.float32(0))

    def accepted(options: dict[str, Any]) -> bool:
        try:
            trivial.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if accepted({name: value})}


@functools.cache
def compiled(function: Callable, platform: str) -> Callable:
    """A module-level function under jit, for calling from one thread on each core."""
    options: Any = {"compiler_options": _cpu_options()} if platform == "cpu" else {}
    return eqx.filter_jit(function, **options)
