"""A compiled program with the form of its result, and the two as bytes."""

import contextlib
import copyreg
import functools
import os
import pickle
import tempfile
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jaxlib.lapack
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout

from zijax.running.cache.descriptions import Describer
from zijax.running.importing import collector_paused

ARRAY = ...
"""Stands for an array among the leaves of a result."""

_diverting = threading.Lock()

# From JAX 0.12 an array's type holds this object, which is compared by identity. With a copy of it,
# a loaded program's results would match no other array's type, and a loop could not carry them.
copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))


class Executable(NamedTuple):
    """A program from flat arrays to a flat list of them, and the pytree that those belong in."""

    run: jax.stages.Compiled
    structure: Any
    leaves: list | None
    """The result's leaves, with `ARRAY` for each array. None if they are all arrays."""

    def __call__(self, arrays: list) -> Any:
        found = self.run(*arrays)
        if found:
            # The program may be reading NumPy's own memory, which the caller is free to reuse.
            found[0].block_until_ready()
        if self.leaves is not None:
            rest = iter(found)
            found = [next(rest) if leaf is ARRAY else leaf for leaf in self.leaves]
        return self.structure.unflatten(found)


@contextlib.contextmanager
def _without_false_alarms() -> Iterator[None]:
    """Older loaders take two of LLVM's tuning hints for missing instructions, and log an error.

    They write straight to the descriptor. Whatever else arrives there meanwhile is passed on.
    """
    if jaxlib.version.__version_info__ >= (0, 10, 2):
        yield
        return
    with _diverting, tempfile.TemporaryFile() as held, open(os.dup(2), "wb") as stderr:
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr.fileno(), 2)
            held.seek(0)
            stderr.writelines(line for line in held if b"feature +prefer-no-" not in line)


@functools.cache
def _find_lapack() -> None:
    """JAX does so only when it lowers a call of LAPACK. Until then such a call would crash."""
    with collector_paused():  # It may import SciPy's.
        jaxlib.lapack.prepare_lapack_call("potrf_ffi", np.float64)


def to_bytes(executable: Executable) -> bytes:
    """It must have been compiled in this process. XLA leaves the code out of one that it loaded."""
    run, structure, leaves = executable
    code, *trees = serialize_executable.serialize(run)
    # The structure of an Equinox module does not survive pickling, but the module itself does.
    result = structure.unflatten(leaves or [ARRAY] * structure.num_leaves)
    restored, describe = jax.tree.flatten(pickle.loads(pickle.dumps(result))), Describer()
    if describe(restored) != describe((leaves or [ARRAY] * structure.num_leaves, structure)):
        raise pickle.PicklingError("The result's form would not be restored.")
    text = run.as_text()
    return pickle.dumps((code, trees, result, text is None or "lapack_" in text))


def from_bytes(content: bytes, device: Any) -> Executable:
    """This unpickles and loads machine code, so the bytes must be trusted."""
    code, trees, result, calls_lapack = pickle.loads(content)
    if calls_lapack:
        _find_lapack()
    with _without_false_alarms():
        run = serialize_executable.deserialize_and_load(
            code, *trees, backend=device.client, execution_devices=[device]
        )
    leaves, structure = jax.tree.flatten(result)
    return Executable(run, structure, None if all(leaf is ARRAY for leaf in leaves) else leaves)
