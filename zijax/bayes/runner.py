"""Running chains: each on a thread of a CPU, or many at once on each of an accelerator's devices.

XLA runs a loop on one core, so a CPU gains nothing from vectorised chains, and would pay for their
waiting on each other. One chain leaves most of an accelerator idle.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from zijax.bayes.density import Target
from zijax.frames.machine import core_count
from zijax.numerics.devices import default_devices, has_cpu_shapes
from zijax.running.programs import in_float64, plainly_compiled
from zijax.running.threads import ThreadPool

BLOCK = 100
"""The most iterations in one call of a compiled sampler."""

# Rows times iterations times chains. A call cannot be interrupted.
_CPU_WORK_A_CALL, _ACCELERATOR_WORK_A_CALL = 4_000_000, 1 << 27
_CELLS_AT_ONCE = 1 << 23  # In a temporary array of all the chains in one call.

Advance = Callable[[Target, Any, Any, Any], tuple[Any, Any]]
"""From a target, settings, a chain and a number of iterations, to that chain and its record."""


def record_loop(step: Callable, chain: Any, size: Any, blank: Any) -> tuple[Any, Any]:
    """Run `step(chain)`, which gives a chain and a record like `blank`, up to `BLOCK` times."""

    def body(index: Any, carry: tuple) -> tuple:
        chain, record = step(carry[0])
        return chain, jax.tree.map(lambda all, one: all.at[index].set(one), carry[1], record)

    empty = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (BLOCK,)), blank)
    return jax.lax.fori_loop(0, size, body, (chain, empty))


def advance_lanes(
    advance: Advance, target: Target, settings: Any, chains: Any, size: Any
) -> tuple[Any, Any]:
    """`advance` for chains that are stacked along a first axis. They share each pass."""

    def lane(chain: Any) -> tuple[Any, Any]:
        return advance(target, settings, chain, size)

    # A lone chain keeps its branches, which `vmap` would make it take both ways.
    if len(jax.tree.leaves(chains)[0]) == 1:
        alone = lane(jax.tree.map(lambda leaf: leaf[0], chains))
        return jax.tree.map(lambda leaf: leaf[None], alone)
    return jax.vmap(lane)(chains)


_advance_lanes = plainly_compiled(advance_lanes)


def lanes_for(target: Target, chains: int, devices: int) -> int:
    """How many chains one call advances. Those that lack room on the devices take turns."""
    if has_cpu_shapes():
        return 1
    coordinates = len(target.prior.loc) + sum(term.width for term in target.rows.terms)
    matrix = 0 if target.curves is None else target.curves.information.size
    cells = max(target.rows.y.size // len(target.rows.y), BLOCK * coordinates, matrix)
    turns = math.ceil(chains / (devices * max(_CELLS_AT_ONCE // cells, 1)))
    return math.ceil(chains / (devices * turns))


def _copy_to(device: Any, target: Target) -> Target:
    arrays, rest = eqx.partition(target, eqx.is_array)
    return eqx.combine(jax.device_put(arrays, device), rest)


class Runner:
    """Advances chains together in short calls, so that progress shows and interrupts work."""

    def __init__(self, advance: Advance, target: Target, chains: int) -> None:
        self._advance, self._targets = advance, [target]
        if has_cpu_shapes():
            self.lanes, self.threads, work = 1, min(chains, core_count()), _CPU_WORK_A_CALL
        else:
            devices = default_devices()
            self.lanes, work = lanes_for(target, chains, len(devices)), _ACCELERATOR_WORK_A_CALL
            self.threads = min(math.ceil(chains / self.lanes), len(devices))
            if self.threads > 1:
                self._targets = [_copy_to(device, target) for device in devices[: self.threads]]
        rows = int(target.used) * target.rows.weights.shape[1]
        self._block = int(np.clip(work // (rows * self.lanes), 1, BLOCK))

    def _stacks(self, chains: Sequence[Any]) -> list:
        """Spare lanes repeat the last chain, so that one program serves every stack."""
        padded = [*chains, *[chains[-1]] * (-len(chains) % self.lanes)]
        return [
            jax.tree.map(lambda *leaves: np.stack(leaves), *padded[first : first + self.lanes])
            for first in range(0, len(padded), self.lanes)
        ]

    @in_float64
    def _call(self, number: int, stack: Any, settings: Any, size: int) -> tuple[Any, Any]:
        target, count = self._targets[number % len(self._targets)], np.asarray(size, np.int32)
        stack, record = jax.device_get(
            _advance_lanes(self._advance, target, settings, stack, count)
        )
        return stack, jax.tree.map(lambda leaf: leaf[:, :size], record)

    def run(
        self, settings: Any, chains: Sequence[Any], count: int, report: Callable[[int], Any]
    ) -> tuple[Any, Any]:
        """The chains after `count` iterations, stacked, and their record, as (chains, count)."""

        def joined(stacks: Sequence[Any]) -> Any:
            return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(chains)], *stacks)

        stacks, blocks = self._stacks(chains), []
        with ThreadPool(self.threads) as pool:
            for first in range(0, count, self._block):
                size = min(self._block, count - first)

                def one(number: int, stack: Any, size: int = size) -> tuple[Any, Any]:
                    return self._call(number, stack, settings, size)

                stacks, records = zip(*pool.map(one, range(len(stacks)), stacks), strict=True)
                blocks.append(joined(records))
                report(size * len(chains))
        return joined(stacks), jax.tree.map(lambda *leaves: np.concatenate(leaves, 1), *blocks)
