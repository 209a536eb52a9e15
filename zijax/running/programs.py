"""The settings under which the checked layers compute: float64, compiler options and threads."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax
import numpy as np

from zijax.frames.machine import core_count
from zijax.numerics.promotion import standard_promotion
from zijax.running.cache.program import Program

Use = Literal["batch", "stack", "small", "mixed", "small mixed", "crossed", "plain"]

# Handing a small kernel from thread to thread costs more than it saves. Where there is work for
# several cores, the host's threads share it out.
_ON_ONE_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
}

# YNNPACK is the quicker for one fit's long products, and the slower for short or thin ones.
_SHORT_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": ""}
_LONG_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# `terms.narrow` needs each sum to stay one loop. Cut into windows, it would not be vectorised.
_PLAIN_SUMS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter"}
# XLA hoists constants out of a loop before it merges repeats. Each derivative's copy of a density
# then reads constants of its own, and so is computed again.
_NO_HOISTING = {
    "xla_disable_hlo_passes": _PLAIN_SUMS["xla_disable_hlo_passes"]
    + ",while-loop-invariant-code-motion"
}
# A small fit's time is mostly compilation, which the older code generator nearly halves.
# LLVM is set up anew for each piece of a program, so there are no more than the cores can share.
_QUICK_TO_COMPILE: dict[str, Any] = {
    "xla_cpu_parallel_codegen_split_count": min(2 * core_count(), 32)
}
if jax.__version_info__ < (0, 12):  # It is then gone, and finding that out takes compilations.
    _QUICK_TO_COMPILE["xla_cpu_use_fusion_emitters"] = False

# These change only the speed, and one that this XLA lacks is left out.
_CPU_OPTIONS: dict[Use, dict[str, Any]] = {
    "stack": _ON_ONE_THREAD | _PLAIN_SUMS | _LONG_PRODUCTS,
    "batch": _ON_ONE_THREAD | _PLAIN_SUMS | _SHORT_PRODUCTS,
    "small": _ON_ONE_THREAD | _PLAIN_SUMS | _LONG_PRODUCTS | _QUICK_TO_COMPILE,
    "mixed": _ON_ONE_THREAD | _NO_HOISTING | _SHORT_PRODUCTS,
    "small mixed": _ON_ONE_THREAD | _NO_HOISTING | _SHORT_PRODUCTS | _QUICK_TO_COMPILE,
    # Its rows cannot be shared out, but its large products can.
    "crossed": _ON_ONE_THREAD
    | _NO_HOISTING
    | _LONG_PRODUCTS
    | {"xla_cpu_multi_thread_eigen": True},
    "plain": {},
}

_lock, _holders, _limit = threading.Lock(), set(), contextlib.ExitStack()


@functools.cache  # Finding them takes some milliseconds.
def _libraries() -> Any:
    """Only those that are loaded are found, and JAX's LAPACK may be SciPy's."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def in_float64(function: Callable) -> Callable:
    """The function under the checked layers' JAX settings: float64, and standard promotion.

    They hold whichever thread calls it. JAX's switches are thread-local.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.enable_x64(True), standard_promotion():
            return function(*args, **kwargs)

    return wrapped


@functools.cache
def _cpu_options(use: Use) -> dict[str, Any]:
    trivial = jax.jit(lambda x: x).lower(np.float32(0))

    def accepted(options: dict[str, Any]) -> bool:
        try:
            trivial.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    wanted = _CPU_OPTIONS[use]
    if accepted(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if accepted({name: value})}


@functools.cache
def _program(function: Callable, platform: str, use: Use) -> Program:
    options = _CPU_OPTIONS[use] if platform == "cpu" else {}
    return Program(function, options, functools.partial(_cpu_options, use))


def compiled(function: Callable, platform: str, use: Use = "batch") -> Callable:
    """A module-level function under jit. The programs of built-in models are kept on disk."""
    with _lock:  # Two threads that each made their own would each compile it.
        return _program(function, platform, use)


def plainly_compiled(function: Callable) -> Callable:
    """`compiled` with the compiler's own options, and so for any platform."""
    return compiled(function, "any", "plain")


@contextlib.contextmanager
def blas_on_one_thread() -> Iterator[None]:
    """The limit holds for the whole process, so it is lifted when its last holder leaves.

    BLAS's idle threads spin for a while after each call, and so would slow every other thread.
    """
    holder = object()
    with _lock:
        if not _holders:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _holders.add(holder)
    try:
        yield
    finally:
        with _lock:
            _holders.remove(holder)
            if not _holders:
                _limit.close()
