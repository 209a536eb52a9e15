"""The name of a program in the cache: a digest of all that could make it differ from another."""

import contextlib
import functools
import hashlib
import itertools
import os
import platform
import re
import sys
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax.extend import backend
from jaxlib import xla_client

from zijax.running.cache.descriptions import (
    Describer,
    NotDescribable,
    describe_arithmetic,
    describe_modules,
)
from zijax.running.cache.source import source_digest

# Every other setting of JAX's counts, since a new version may add one that matters.
_IDLE_SETTING = re.compile(r"compilation_cache|persistent_cache|log_|logging|traceback|explain_")
_PROCESSOR = re.compile(r"vendor_id|cpu family|model|flags|Features|CPU |isa")
_VARIABLES = ("XLA_", "EQX_", "LIBTPU_", "TF_XLA_", "ONEDNN_", "NVIDIA_TF32", "PJRT_", "NPROC")

# How each module was when this process first looked. `jax.clear_caches()` empties it.
_first_seen = functools.cache(dict[str, str | None])
backend.register_backend_cache(_first_seen, "the modules that zijax has traced")


def _flags_in_force() -> bytes:
    """XLA reads XLA_FLAGS once, so the variable may no longer say what they are."""
    options = xla_client.CompileOptions()
    _ = options.executable_build_options.debug_options  # Asking for them fills them in.
    return options.SerializeAsString()


def _processor() -> list:
    """Its features as NumPy finds them, and on Linux its model and features in full."""
    found: list = [sorted(np._core._multiarray_umath.__cpu_features__.items())]  # pyright: ignore[reportAttributeAccessIssue]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        found += filter(_PROCESSOR.match, itertools.takewhile(str.strip, file))
    return found


@functools.cache
def _machine(device: Any) -> list:
    """The versions and the hardware."""
    client = device.client
    return [
        sys.version,
        [each.__version__ for each in (jax, jaxlib, eqx, np)],
        (sys.platform, platform.machine(), platform.libc_ver()),
        (client.platform, client.platform_version, device.device_kind, device.id),
        xla_client.get_topology_for_devices([device]).fingerprint(),
        _processor(),
        # XLA divides some sums by the number of cores.
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
    ]


def _settings(trace_context: tuple) -> list:
    return [
        sorted(item for item in jax.config.values.items() if not _IDLE_SETTING.search(item[0])),
        re.sub(r" at 0x\w+", "", repr(trace_context)),
        sorted(item for item in os.environ.items() if item[0].startswith(_VARIABLES)),
        _flags_in_force(),
    ]


class Key(NamedTuple):
    """Where a program is to be found, and whether this process may put it there."""

    digest: str
    may_store: bool


def _are_as_first_seen(modules: dict[str, str | None]) -> bool:
    """Once a module has changed, JAX may hold traces of its functions in either state."""
    seen = _first_seen()
    changed = [name for name, text in modules.items() if seen.setdefault(name, text) != text]
    seen.update(dict.fromkeys(changed))
    return not changed


def program_key(call: Any, device: Any, trace_context: tuple) -> Key | None:
    """`call` holds the function and all that is known of its arguments. None means not to cache."""
    describe = Describer()
    try:
        arguments = describe(call)
    except NotDescribable:
        return None
    modules, source = describe_modules(describe.modules) | describe_arithmetic(), source_digest()
    may_store = _are_as_first_seen(modules)
    if source is None or None in modules.values():
        return None
    parts = source, _machine(device), _settings(trace_context), arguments
    text = "\0".join([repr(parts), *(f"{name}\0{modules[name]}" for name in sorted(modules))])
    return Key(hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest(), may_store)
