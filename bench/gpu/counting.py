"""Counts of the work that zijax gives a device. They are taken on the host, and compile nothing."""

import collections
import contextlib
import dataclasses
import threading
from unittest import mock

import jax
import numpy as np

from zijax.engine import batch
from zijax.engine.mixed import batch as mixed
from zijax.numerics.devices import accelerator_shapes
from zijax.running import batches
from zijax.running.cache.program import Program


@dataclasses.dataclass
class Passes:
    """A pass is one fit's likelihood and derivatives over its rows."""

    useful: int = 0
    evaluated: int = 0
    rough: int = 0
    """In float32."""
    repeated: int = 0
    """Those that were thrown away."""
    places: int = 0
    """In all the blocks that were sent, with padding."""
    lanes: set = dataclasses.field(default_factory=set)
    """Each is a compiled program."""

    @property
    def ratio(self):
        return self.evaluated / self.useful

    @property
    def rough_share(self):
        return self.rough / (self.useful + self.repeated)


def _steps(state):
    return int(np.sum(jax.device_get(state.steps)))


@contextlib.contextmanager
def counting_passes(shapes=accelerator_shapes):
    """Counts the passes of the batches that run within, by default in a GPU's shapes."""
    passes, lock, compiled = Passes(), threading.Lock(), batches.compiled

    def count(function, arguments, result):
        if function is batch.begin_block:
            passes.places += len(arguments[2].y)
        elif function is batch.run_block:
            _, geometry, _, prepared, *_ = arguments
            passes.useful += _steps(result.search) - _steps(prepared.search)
            passes.evaluated += int(result.rounds) * geometry.lanes
            if result.precision is not None:
                passes.rough += int(np.sum(result.precision.passes - prepared.precision.passes))
                passes.repeated += int(
                    np.sum(result.precision.repeats - prepared.precision.repeats)
                )
            passes.lanes.add(geometry.lanes)
        elif function is mixed.run_lanes:
            _, block, loops, *_ = arguments
            passes.useful += _steps(result.loops.state) - _steps(loops.state)
            passes.evaluated += int(result.rounds) * len(block.y)
            passes.lanes.add(len(block.y))

    def counted(function, *options):
        def program(*arguments):
            result = compiled(function, *options)(*arguments)
            with lock:
                count(function, arguments, result)
            return result

        return program

    with shapes(), mock.patch.object(batches, "compiled", counted):
        yield passes


@dataclasses.dataclass
class Sent:
    """What went from the host to a device, in a GPU's shapes."""

    placed: int = 0
    """The bytes that were put there ahead of a program."""
    arguments: dict = dataclasses.field(default_factory=lambda: collections.defaultdict(list))
    """For each program by name, the bytes of the host's arrays in each call."""


def _host_bytes(tree):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, np.ndarray))


@contextlib.contextmanager
def counting_bytes():
    """Counts the NumPy arrays that `device_put` and zijax's programs are given."""
    sent, lock, put, call = Sent(), threading.Lock(), jax.device_put, Program.__call__

    def counted_put(tree, *others, **options):
        with lock:
            sent.placed += _host_bytes(tree)
        return put(tree, *others, **options)

    def counted_call(program, *arguments):
        with lock:
            sent.arguments[program.function.__name__].append(_host_bytes(arguments))
        return call(program, *arguments)

    with (
        accelerator_shapes(),
        mock.patch.object(jax, "device_put", counted_put),
        mock.patch.object(Program, "__call__", counted_call),
    ):
        yield sent
