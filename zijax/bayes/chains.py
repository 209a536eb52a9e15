"""What the samplers share: their settings, their output, and chains run on host threads."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from zijax.bayes.density import Standardising, Target, potential, to_natural
from zijax.frames.machine import core_count
from zijax.running.programs import in_float64
from zijax.running.threads import ThreadPool

BLOCK = 100
"""The most iterations in one call of a compiled sampler."""


@dataclass(frozen=True)
class SamplingPlan:
    """How much to sample."""

    chains: int
    draws: int
    warmup: int
    target_accept: float | None
    max_tree_depth: int
    svi_steps: int
    progress: bool
    random: np.random.Generator = field(repr=False)

    def seeds(self) -> list[np.ndarray]:
        """A new seed for each chain."""
        return [np.asarray(seed) for seed in self.random.integers(2**62, size=self.chains)]


class Draws(NamedTuple):
    """A sampler's output."""

    natural: np.ndarray
    """(chains, draws, coordinates)."""
    stats: dict[str, np.ndarray]
    """Each is (chains, draws)."""
    approximation_error: float | None = None


@contextlib.contextmanager
def threads(tasks: int) -> Iterator[Callable[..., list]]:
    """A `map` over the cores, in float64. XLA runs a loop on one core only."""
    with ThreadPool(max(1, min(tasks, core_count()))) as pool:
        yield lambda function, *items: list(pool.map(in_float64(function), *items))


def progress_bar(plan: SamplingPlan, total: int, label: str) -> tqdm:
    """A bar that appears only if the work takes over a second."""
    return tqdm(total=total, desc=label, disable=not plan.progress, leave=False, delay=1)


class Runner:
    """Advances chains together in short calls, so that progress shows and interrupts work."""

    def __init__(self, target: Target, each: Callable[..., list], bar: tqdm) -> None:
        rows = int(target.used) * target.rows.weights.shape[1]
        self.block, self.each, self.bar = int(np.clip(4_000_000 // rows, 1, BLOCK)), each, bar

    def run(self, advance: Callable, chains: Sequence[Any], count: int) -> tuple[list, Any]:
        """`advance(chain, size)` gives a chain and a record; these return as (chains, count)."""
        blocks = []
        for first in range(0, count, self.block):
            size = min(self.block, count - first)

            def one(chain: Any, size: int = size) -> tuple:
                chain, record = jax.device_get(advance(chain, np.asarray(size, np.int32)))
                return chain, jax.tree.map(lambda leaf: leaf[:size], record)

            chains, records = zip(*self.each(one, chains), strict=True)
            blocks.append(jax.tree.map(lambda *leaves: np.stack(leaves), *records))
            self.bar.update(size * len(chains))
        return list(chains), jax.tree.map(lambda *leaves: np.concatenate(leaves, 1), *blocks)


def record_loop(step: Callable, chain: Any, size: Any, blank: Any) -> tuple[Any, Any]:
    """Run `step(chain)`, which gives a chain and a record like `blank`, up to `BLOCK` times."""

    def body(index: Any, carry: tuple) -> tuple:
        chain, record = step(carry[0])
        return chain, jax.tree.map(lambda all, one: all.at[index].set(one), carry[1], record)

    empty = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (BLOCK,)), blank)
    return jax.lax.fori_loop(0, size, body, (chain, empty))


def dispersed_starts(
    target: Target, whitening: Standardising, plan: SamplingPlan
) -> list[np.ndarray]:
    """White points twice as spread as the normal approximation, drawn in if they hit a wall."""
    size = len(whitening.centre)
    ceiling = float(potential(target, whitening, np.zeros(size))[0]) + 4 * size + 10
    starts = []
    for white in 2 * plan.random.standard_normal((plan.chains, size)):
        for _ in range(40):
            if float(potential(target, whitening, white)[0]) < ceiling:
                break
            white = white / 2
        starts.append(white)
    return starts


def natural_draws(target: Target, whitening: Standardising, white: np.ndarray) -> np.ndarray:
    """(chains, draws, coordinates) from white to natural coordinates."""
    if not target.prior.others:
        return np.asarray(whitening.centre) + white @ np.asarray(whitening.root).T
    return np.stack([to_natural(target, whitening, chain) for chain in white])
