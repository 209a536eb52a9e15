"""The stacks of waiting fits, against plain lists."""

import jax
import numpy as np
import pytest

from zijax.engine.waiting import Waiting, count_next

BLOCK, LANES = 21, 4


@pytest.mark.parametrize("has_rough", [False, True])
def test_every_running_fit_gets_its_steps_in_one_precision(has_rough):
    rng = np.random.default_rng(0)
    left = rng.integers(0, 6, BLOCK)
    rough = rng.random(BLOCK) < 0.5 * has_rough
    lists = [np.flatnonzero((left > 0) & (rough == kind)).tolist() for kind in (False, True)]
    waiting = Waiting.of(left > 0, rough if has_rough else None)
    pop, push = jax.jit(Waiting.pop, static_argnums=1), jax.jit(Waiting.push)
    while left.any():
        taller = lists[len(lists[1]) >= len(lists[0])]
        assert count_next(left > 0, rough if has_rough else None) == len(taller)
        expected, taller[:LANES] = taller[:LANES], []
        waiting, fits, busy = jax.device_get(pop(waiting, LANES))
        assert busy == len(expected)
        assert fits.tolist() == expected + expected[:1] * (LANES - busy)

        left[expected] -= 1
        rough[expected] = rng.random(busy) < 0.5 * has_rough
        for fit in (fit for fit in reversed(expected) if left[fit]):
            lists[int(rough[fit])].insert(0, fit)
        running = (np.arange(LANES) < busy) & (left[fits] > 0)
        waiting = push(waiting, fits, running, rough[fits] if has_rough else None)
    assert not waiting.heights.any()
