"""What the samplers share: their settings, their starts and their output."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from zijax.bayes.density import Standardising, Target, potential, to_natural
from zijax.frames.machine import core_count
from zijax.running.programs import in_float64
from zijax.running.threads import ThreadPool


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
