"""Unfilled float64 arrays that JAX can adopt without a copy."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

# In elements. JAX adopts a NumPy buffer only on a boundary of 64 bytes.
_LINE, _HUGE_PAGE = 64 // 8, (2 << 20) // 8


def aligned_together(shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    """An array of each shape, all in one allocation.

    NumPy asks Linux for huge pages only for a large allocation, and touching fresh memory in small
    pages costs more than filling it.
    """
    sizes = [math.prod(shape) for shape in shapes]
    *firsts, total = itertools.accumulate((size + -size % _LINE for size in sizes), initial=0)
    boundary = _HUGE_PAGE if total >= 2 * _HUGE_PAGE else _LINE
    raw = np.empty(total + boundary)
    aligned = raw[-(raw.ctypes.data // 8) % boundary :]
    return [
        aligned[first : first + size].reshape(shape)
        for first, size, shape in zip(firsts, sizes, shapes, strict=True)
    ]


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """One such array."""
    return aligned_together([shape])[0]
