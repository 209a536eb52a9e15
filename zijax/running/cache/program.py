"""A function that is compiled once for each kind of arguments, by this process or another."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax._src import config as jax_config
from jax.extend import backend

from zijax.numerics.devices import accelerator_shapes_forced
from zijax.running.cache.executables import ARRAY, Executable, from_bytes, to_bytes
from zijax.running.cache.folder import cache_folder, read_entry, write_entry
from zijax.running.cache.keys import program_key

_MOST_IN_MEMORY = 2048

# The settings by which jit tells its own programs apart. JAX has no public name for them.
_trace_context = jax_config.trace_context

# Under this, jit reuses only the traces of other stored programs, whose modules were checked. Any
# other trace of an inner function may hold a monkeypatch that has since been lifted.
_for_storing = jax.make_user_context(False)


class _Slot:
    """The place of one executable. Threads that want it wait while the first of them makes it."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.executable: Executable | None = None


@functools.lru_cache(_MOST_IN_MEMORY)
def _slot(*_signature: Any) -> _Slot:
    return _Slot()


backend.register_backend_cache(_slot, "zijax's programs")  # For `jax.clear_caches()`.
_finding = threading.Lock()


class _Static(NamedTuple):
    """A leaf that is not an array. Its type keeps 1, 1.0 and True apart."""

    kind: type
    value: Any


def _is_debugging() -> bool:
    return jax.debug_nans.value or jax.debug_infs.value or jax_config.disable_jit.value


def _device_of(arrays: list) -> Any:
    """The one device on which jit would run, or None if the arrays are on several."""
    placed = {
        device
        for array in arrays
        if isinstance(array, jax.Array) and array.committed
        for device in array.sharding.device_set
    }
    if len(placed) > 1:
        return None
    return placed.pop() if placed else backend.get_default_device()


def _storable(leaf: tuple) -> tuple:
    """A leaf's signature in plain values."""
    if isinstance(leaf, _Static):
        return (leaf.value,)
    shape, dtype, weak, sharding = leaf
    return shape, str(dtype), weak, repr(sharding)


class Program:
    """Like `eqx.filter_jit(function)`: arrays are traced, and other leaves are static.

    `usable` gives those of the compiler's `options` that it knows, and is asked if it refuses them.
    """

    def __init__(
        self, function: Callable, options: dict[str, Any], usable: Callable[[], dict[str, Any]]
    ) -> None:
        self.function, self._options, self._usable = function, options, usable

    @functools.cached_property
    def _under_jit(self) -> Callable:
        return eqx.filter_jit(self.function)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree_util.tree_flatten((args, kwargs))
        arrays, signature = [], []
        for leaf in leaves:
            if isinstance(leaf, (np.ndarray, np.generic)):
                signature.append((leaf.shape, leaf.dtype, False, None))
            elif isinstance(leaf, jax.core.Tracer):
                return self._under_jit(*args, **kwargs)
            elif isinstance(leaf, jax.Array):
                form, sharding = leaf.aval, leaf.sharding if leaf.committed else None
                signature.append((form.shape, form.dtype, form.weak_type, sharding))
            else:
                signature.append(_Static(type(leaf), leaf))
                continue
            arrays.append(leaf)
        if _is_debugging():
            return self._under_jit(*args, **kwargs)
        context = _trace_context(), accelerator_shapes_forced()
        with _finding:
            slot = _slot(self, structure, tuple(signature), context)
        if slot.executable is None:
            with slot.lock:
                slot.executable = slot.executable or self._make(structure, signature, arrays)
        return slot.executable(arrays)

    def _make(self, structure: Any, signature: list, arrays: list) -> Executable:
        """Load it, or else compile and store it. A fault in the cache is never an error."""
        folder, device, key = cache_folder(), _device_of(arrays), None
        if folder is not None and device is not None:
            with contextlib.suppress(Exception):
                leaves = [_storable(leaf) for leaf in signature]
                call = self.function, self._options, structure, leaves, accelerator_shapes_forced()
                key = program_key(call, device, _trace_context())
                if key is not None and (content := read_entry(folder, key.digest)) is not None:
                    return from_bytes(content, device)
        if folder is None or key is None or not (key.may_store and os.access(folder, os.W_OK)):
            return self._compile(structure, signature, arrays)
        return self._compile_and_store(structure, signature, arrays, folder, key.digest)

    def _compile_and_store(
        self, structure: Any, signature: list, arrays: list, folder: Path, key: str
    ) -> Executable:
        # What JAX's persistent cache supplies cannot be stored again. A name that is new makes
        # that cache miss, and the threshold, which holds for this thread, keeps it from filling.
        with jax_config.persistent_cache_min_compile_time_secs(math.inf), _for_storing(True):
            executable = self._compile(structure, signature, arrays, f"_{os.urandom(8).hex()}")
        with contextlib.suppress(Exception):
            write_entry(folder, key, to_bytes(executable))
        return executable

    def _compile(
        self, structure: Any, signature: list, arrays: list, suffix: str = ""
    ) -> Executable:
        forms = []

        def flat(*traced: jax.Array) -> list[jax.Array]:
            rest = iter(traced)
            leaves = [each.value if isinstance(each, _Static) else next(rest) for each in signature]
            args, kwargs = structure.unflatten(leaves)
            found, form = jax.tree.flatten(self.function(*args, **kwargs))
            others = [ARRAY if eqx.is_array(leaf) else leaf for leaf in found]
            forms.append((form, None if all(leaf is ARRAY for leaf in others) else others))
            return [leaf for leaf in found if eqx.is_array(leaf)]

        flat.__name__ = flat.__qualname__ = getattr(self.function, "__name__", "program") + suffix
        lowered = jax.jit(flat).lower(*arrays)
        try:
            run = lowered.compile(self._options or None)
        except jax.errors.JaxRuntimeError:
            if not self._options or (usable := self._usable()) == self._options:
                raise
            run = lowered.compile(usable or None)
        return Executable(run, *forms[-1])
