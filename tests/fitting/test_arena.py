import math

import jax
import numpy as np
import pytest

from zijax.running.packing import Arena


@pytest.mark.parametrize("shapes", [[(3,), (0, 4), (5, 7), (1,)], [(3, 200_001), (9,), (11, 3)]])
def test_buffers_do_not_overlap_and_jax_adopts_them(shapes):
    arena = Arena(sum(math.prod(shape) + 8 for shape in shapes))
    buffers = [arena.empty(shape) for shape in shapes]
    for number, buffer in enumerate(buffers):
        buffer[...] = number
    for number, (buffer, shape) in enumerate(zip(buffers, shapes, strict=True)):
        np.testing.assert_array_equal(buffer, np.full(shape, float(number)), strict=True)
        if buffer.size:
            adopted = jax.device_put(buffer, jax.devices("cpu")[0])
            assert adopted.unsafe_buffer_pointer() == buffer.ctypes.data
